"""Reading the training records, from which each variable's term takes its kind and then learns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ratefit.data.checks.block_checker import CheckedBlock
from ratefit.data.checks.column_roles import screen
from ratefit.data.checks.totals import summing_levels
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES, Survey, survey
from ratefit.data.dataset import Dataset
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.data.scan import check_block
from ratefit.data.validated_blocks import ValidatedBlocks
from ratefit.errors import quoted, raise_together
from ratefit.io.cells import CellBlock
from ratefit.io.extract import Extract
from ratefit.io.parse.spelling import LabelMatcher
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.parallel.partitions import PartitionLoader, Partitions
from ratefit.terms.base import Declaration, LearningContext, Term
from ratefit.terms.registry import default_kind

_FEW_DATES = 100


def learn_terms(
    declarations: Mapping[str, Declaration],
    plan: ReadPlan,
    extract: Extract,
    claims_table: ClaimsTable | None,
    load: PartitionLoader,
) -> tuple[dict[str, Term], Dataset, list[Notice]]:
    """Each variable's term, the records in those terms, and the warnings. The `plan` has no variables yet."""
    roles, notices = plan.roles, list[Notice]()
    declarations = {name: _if_dated(each, roles, extract, notices) for name, each in declarations.items()}
    declared = declarations.values()
    dated = [each.column for each in declared if each.kind and each.kind.from_declaration(each).dated]
    numeric = [each.column for each in declared if (not each.kind or each.kind.reads_numbers) and not each.dated]
    numeric += [column for each in declared if each.kind for column in each.kind.from_declaration(each).coordinates]
    cells = load(plan.pieces(extract, [*(each.column for each in declared), *numeric], numeric, dated))
    terms = _unlearned(declarations, cells, notices)
    blocks = cells.map(check_block, replace(plan, variables=terms))
    del cells
    intake = ValidatedBlocks(blocks, roles, extract, claims_table)
    notices += intake.vet_for_fitting()
    # A number's distinct values, which the steps are learned from, may be nearly as many as the rows.
    terms, said = compute(
        _learned, blocks.reduce_remote(_summaries, terms), terms, declarations, intake.tally.kept, roles
    )
    notices += said
    dataset, levels = intake.dataset(terms), {name: len(term.levels) for name, term in terms.items() if term.levels}
    doubts = screen(dataset, levels, {name: term.low or 0.0 for name, term in terms.items() if not term.levels})
    notices += [each for name in levels for each in summing_levels(dataset, name, terms[name].levels)]
    return terms, dataset, [*intake.notices, *doubts, *notices]


def _learned(
    found: tuple[dict[str, Any], dict[str, list[float]]],
    terms: Mapping[str, Term],
    declarations: Mapping[str, Declaration],
    rows: int,
    roles: ColumnRoles,
) -> tuple[dict[str, Term], list[Notice]]:
    (summaries, extremes), learned, notices, problems = found, {}, list[Notice](), []
    for name, declaration in declarations.items():
        learning = LearningContext(
            declaration.keys, extremes.get(name, ()), rows, roles.policy, notices, declaration.groups_file
        )
        learned[name] = terms[name].learn(summaries[name], learning)
        problems += [f"{declaration.locate_key(key)}: {message}" for key, message in learning.faults]
    raise_together(problems)
    return learned, notices


def _if_dated(declaration: Declaration, roles: ColumnRoles, extract: Extract, notices: list[Notice]) -> Declaration:
    """A date is a slope. A few dates that `variables` says nothing of, such as those of tariffs, are a factor."""
    of_cover = isinstance(roles.exposure, CoverPeriod) and declaration.column in roles.exposure_columns
    said = of_cover or declaration.keys.get("type") == "date"
    dated = said or extract.is_date_column(declaration.column)
    declaration = replace(declaration, dated=dated, date_order=extract.spec.date_order)
    if declaration.kind or not declaration.dated:
        return declaration
    dates = extract.distinct_labels(declaration.column, _FEW_DATES)
    price_at = declaration.keys.get("price_at")
    trend = len(dates) > _FEW_DATES or (
        declaration.is_listed and not (price_at and LabelMatcher(dates).find_likely(price_at))
    )
    if 2 < len(dates) <= (FEW_DISTINCT_VALUES if trend else _FEW_DATES):
        notices.append(
            notice(
                "few-dates",
                f"{quoted(declaration.name)} holds only {len(dates)} dates, and is fitted as a "
                f"{'trend' if trend else 'factor'}. Say which under `variables`: `type: numeric` or `type: factor`.",
            )
        )
    return replace(declaration, kind=default_kind("numeric" if trend else "factor"))


def _unlearned(
    declarations: Mapping[str, Declaration], cells: Partitions[CellBlock], notices: list[Notice]
) -> dict[str, Term]:
    undeclared = [each.column for each in declarations.values() if not each.kind]
    surveys = (cells.total(survey, undeclared) if undeclared else None) or {}
    terms = {}
    for name, declaration in declarations.items():
        found = surveys.get(declaration.column, Survey())
        kind = declaration.kind or default_kind("factor" if found.holds_labels else "numeric")
        assert kind is not None
        terms[name] = kind.from_declaration(declaration)
        if (
            not declaration.kind
            and not found.holds_labels
            and 1 < found.distinct <= FEW_DISTINCT_VALUES
            and not found.fractions
        ):
            notices.append(
                notice(
                    "few-whole-values",
                    f"{quoted(name)} has only {found.distinct} whole values, and is fitted as a slope. If they "
                    "are codes, "
                    f"declare `{name}: {{type: factor}}` under `variables`; if not, `type: numeric`.",
                )
            )
    return terms


def _summaries(block: CheckedBlock, terms: Mapping[str, Term]) -> tuple[dict[str, Any], dict[str, list[float]]]:
    return {name: term.summarise_block(block.columns[name], block) for name, term in terms.items()}, block.extremes
