"""Reading the training records, from which each variable's term takes its kind and then learns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ratefit.data.checks import Checked, check
from ratefit.data.dataset import Dataset
from ratefit.data.intake import Intake
from ratefit.data.partitions import Loader, Partitions
from ratefit.data.plan import Plan, Roles
from ratefit.data.survey import FEW, Survey, survey
from ratefit.errors import quoted, raise_together
from ratefit.reading.cells import Cells
from ratefit.reading.extract import Extract
from ratefit.terms.base import Declaration, Learning, Term
from ratefit.terms.registry import plain_kind


def learn_terms(
    declarations: Mapping[str, Declaration], roles: Roles, offsets: tuple[str, ...], extract: Extract, load: Loader
) -> tuple[dict[str, Term], Dataset, list[str]]:
    """Each variable's term, the records in those terms, and the warnings."""
    plan, declared = Plan(roles, {}, offsets), declarations.values()
    numeric = [*plan.number_columns, *(each.column for each in declared if not each.kind or each.kind.reads_numbers)]
    cells = load(extract.pieces(dict.fromkeys([*plan.columns, *(each.column for each in declared)]), numeric))
    terms, warnings = _unlearned(declarations, cells)
    blocks = cells.map(check, replace(plan, variables=terms))
    del cells
    intake = Intake(blocks, roles, extract)
    warnings += intake.vet_for_fitting()
    summaries, extremes = blocks.total(_summaries, terms)
    problems = []
    for name, declaration in declarations.items():
        learning = Learning(declaration.keys, extremes.get(name, ()), intake.tally.kept, roles.policy, warnings)
        terms[name] = terms[name].learn(summaries[name], learning)
        problems += [f"{declaration.where(key)}: {message}" for key, message in learning.faults]
    raise_together(problems)
    return terms, intake.dataset(terms), [*intake.warnings, *warnings]


def _unlearned(declarations: Mapping[str, Declaration], cells: Partitions[Cells]) -> tuple[dict[str, Term], list[str]]:
    undeclared = [each.column for each in declarations.values() if not each.kind]
    surveys = (cells.total(survey, undeclared) if undeclared else None) or {}
    terms, warnings = {}, []
    for name, declaration in declarations.items():
        found = surveys.get(declaration.column, Survey())
        kind = declaration.kind or plain_kind("factor" if found.holds_labels else "numeric")
        assert kind is not None
        terms[name] = kind.declared(declaration)
        if not declaration.kind and not found.holds_labels and 1 < found.distinct <= FEW and not found.fractions:
            warnings.append(
                f"{quoted(name)} has only {found.distinct} whole values, and is fitted as a slope. If they are codes, "
                f"declare `{name}: {{type: factor}}` under `variables`; if not, `type: numeric`."
            )
    return terms, warnings


def _summaries(block: Checked, terms: Mapping[str, Term]) -> tuple[dict[str, Any], dict[str, list[float]]]:
    return {name: term.summary(block.columns[name], block) for name, term in terms.items()}, block.extremes
