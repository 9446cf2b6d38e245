"""This module reads the training records, infers the kind of each variable's term, and lets the terms learn from them.

A term learns whatever depends on the data, such as its levels, its range or its knots.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ratefit.data.checks.block_checker import CheckedBlock
from ratefit.data.checks.column_roles import check_column_roles
from ratefit.data.checks.totals import check_subtotal_levels
from ratefit.data.columns.survey import FEW_DISTINCT_VALUES, ColumnSurvey, survey_columns
from ratefit.data.dataset import Dataset
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.data.scan import check_block
from ratefit.data.validated_blocks import ValidatedBlocks
from ratefit.errors import quoted, raise_together
from ratefit.io.cells import CellBlock
from ratefit.io.extract import Extract, PieceReader
from ratefit.io.parse.spelling import LabelMatcher
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.parallel.partitions import PartitionLoader, Partitions
from ratefit.terms.base import Declaration, LearningContext, Term
from ratefit.terms.registry import default_kind

_MAX_DATES_AS_FACTOR = 100


class _VariableSummaries(NamedTuple):
    """The summaries that terms learn from, by variable. Those of several blocks add up field by field."""

    summaries: dict[str, Any]
    extremes: dict[str, list[float]]


def learn_terms(
    declarations: Mapping[str, Declaration], plan: ReadPlan, extract: Extract, load: PartitionLoader
) -> tuple[dict[str, Term], Dataset, list[Notice]]:
    """Return each variable's term, the records encoded by those terms, and the warnings about the data.

    The `plan` has no variables yet.
    """
    roles = plan.roles
    notices: list[Notice] = []
    declarations = {
        name: _resolve_dates(declaration, roles, extract, notices) for name, declaration in declarations.items()
    }
    cells = load(_piece_readers(declarations.values(), plan, extract))
    terms = _unlearned_terms(declarations, cells, notices)
    blocks = cells.map(check_block, replace(plan, variables=terms))
    del cells
    validated = ValidatedBlocks(blocks, roles, extract, plan.claims_table)
    notices += validated.check_for_fitting()
    # The summaries stay with the workers, because a number may have nearly as many distinct values as there are rows.
    terms, learning_notices = compute(
        _learn, blocks.reduce_remote(_summarise_variables, terms), terms, declarations, validated.rows_used, roles
    )
    notices += learning_notices

    dataset = validated.to_dataset(terms)
    if roles.amount:
        dataset.claim_locations = validated.largest_claim_locations()
    level_counts = {name: len(term.levels) for name, term in terms.items() if term.levels}
    lowest_values = {name: term.low or 0.0 for name, term in terms.items() if not term.levels}
    for name in level_counts:
        notices += check_subtotal_levels(dataset, name, terms[name].levels)
    return terms, dataset, [*validated.notices, *check_column_roles(dataset, level_counts, lowest_values), *notices]


def _resolve_dates(
    declaration: Declaration, roles: ColumnRoles, extract: Extract, notices: list[Notice]
) -> Declaration:
    """Return the declaration marked with whether its column holds dates, and with a kind for dates that have none.

    Dates are a linear trend by default. A few dates, such as those of past tariffs, are a factor instead if the
    variable is not listed under `variables`, or if its `price_at` is one of them. A doubtful choice adds a notice.
    """
    is_cover_date = isinstance(roles.exposure, CoverPeriod) and declaration.column in roles.exposure_columns
    is_date = is_cover_date or declaration.keys.get("type") == "date" or extract.is_date_column(declaration.column)
    declaration = replace(declaration, dated=is_date, date_order=extract.spec.date_order)
    if declaration.kind or not is_date:
        return declaration
    dates = extract.distinct_labels(declaration.column, _MAX_DATES_AS_FACTOR)
    price_at = declaration.keys.get("price_at")
    is_trend = len(dates) > _MAX_DATES_AS_FACTOR
    if not is_trend and declaration.is_listed:
        is_trend = not (price_at and LabelMatcher(dates).find_likely(price_at))
    if 2 < len(dates) <= (FEW_DISTINCT_VALUES if is_trend else _MAX_DATES_AS_FACTOR):
        message = (
            f"{quoted(declaration.name)} holds only {len(dates)} dates, and is fitted as a "
            f"{'trend' if is_trend else 'factor'}. Say which it should be under `variables`: `type: numeric` or "
            "`type: factor`."
        )
        notices.append(notice("few-dates", message))
    return replace(declaration, kind=default_kind("numeric" if is_trend else "factor"))


def _piece_readers(declarations: Iterable[Declaration], plan: ReadPlan, extract: Extract) -> Sequence[PieceReader]:
    """Return readers for the plan's columns and the variables' columns. A variable with no kind may hold numbers."""
    columns: list[str] = []
    numeric_columns: list[str] = []
    date_columns: list[str] = []
    coordinate_columns: list[str] = []
    for declaration in declarations:
        kind = declaration.kind
        columns.append(declaration.column)
        if not declaration.dated and (not kind or kind.reads_numbers):
            numeric_columns.append(declaration.column)
        if kind:
            term = kind.from_declaration(declaration)
            coordinate_columns += term.coordinates
            if term.dated:
                date_columns.append(declaration.column)
    return plan.pieces(extract, [*columns, *coordinate_columns], [*numeric_columns, *coordinate_columns], date_columns)


def _unlearned_terms(
    declarations: Mapping[str, Declaration], cells: Partitions[CellBlock], notices: list[Notice]
) -> dict[str, Term]:
    """Return each variable's term before it has learned. One with no kind is a factor or linear, as its cells suggest.

    A notice is added for each linear term whose numbers could be codes.
    """
    undeclared = [declaration.column for declaration in declarations.values() if not declaration.kind]
    surveys = (cells.total(survey_columns, undeclared) if undeclared else None) or {}
    terms = {}
    for name, declaration in declarations.items():
        survey = surveys.get(declaration.column, ColumnSurvey())
        kind = declaration.kind or default_kind("factor" if survey.has_labels else "numeric")
        assert kind is not None
        terms[name] = kind.from_declaration(declaration)
        may_be_codes = 1 < survey.distinct_values <= FEW_DISTINCT_VALUES and not survey.fractions
        if not declaration.kind and not survey.has_labels and may_be_codes:
            message = (
                f"{quoted(name)} has only {survey.distinct_values} whole values, and is fitted as a slope. If they are "
                f"codes, declare `{name}: {{type: factor}}` under `variables`; if not, `type: numeric`."
            )
            notices.append(notice("few-whole-values", message))
    return terms


def _summarise_variables(block: CheckedBlock, terms: Mapping[str, Term]) -> _VariableSummaries:
    summaries = {name: term.summarise_block(block.columns[name], block) for name, term in terms.items()}
    return _VariableSummaries(summaries, block.extremes)


def _learn(
    variables: _VariableSummaries,
    terms: Mapping[str, Term],
    declarations: Mapping[str, Declaration],
    row_count: int,
    roles: ColumnRoles,
) -> tuple[dict[str, Term], list[Notice]]:
    """Return the terms once they have learned from the summaries, and their notices, or raise all their faults."""
    learned = {}
    notices: list[Notice] = []
    faults = []
    for name, declaration in declarations.items():
        extremes = variables.extremes.get(name, ())
        context = LearningContext(declaration.keys, extremes, row_count, roles.policy, notices, declaration.groups_file)
        learned[name] = terms[name].learn(variables.summaries[name], context)
        faults += [f"{declaration.locate_key(key)}: {message}" for key, message in context.faults]
    raise_together(faults)
    return learned, notices
