"""Every job turns a block of cells into records here: the rows are checked, and then the variables are encoded."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ratefit.arrays import Array
from ratefit.data.checks.amounts import read_amounts, warn_of_unused_recoveries
from ratefit.data.checks.block_checker import BlockChecker, CheckedBlock
from ratefit.data.checks.cells import check_defects
from ratefit.data.checks.cover import warn_of_earlier_end
from ratefit.data.checks.latest_year import sum_by_start_month
from ratefit.data.checks.row_times import place_amounts_in_time, read_row_times
from ratefit.data.checks.rows import (
    check_empty_variables,
    read_claims,
    read_exposure,
    read_offset,
    read_policy_ids,
    read_weights,
    select_rows,
)
from ratefit.data.checks.tags import row_ids
from ratefit.data.claims.join import ClaimMatcher
from ratefit.data.policy_changes.overlaps import read_spans
from ratefit.data.read_plan import ReadPlan, VariableReader
from ratefit.data.records import Covariates, Records, raw_key, with_policies
from ratefit.data.roles import CoverPeriod
from ratefit.data.row_corrections import RowCorrections
from ratefit.io.cells import CellBlock


class ScannedBlock(NamedTuple):
    """A block's checked values, and its rows as records. The records include the rows that were set aside."""

    checked: CheckedBlock
    records: Records


def scan_block(cells: CellBlock, plan: ReadPlan, among: Array | None = None) -> ScannedBlock:
    """Return a block checked and encoded by a plan whose terms have already learned their levels."""
    checked = check_block(cells, plan, among)
    return ScannedBlock(checked, encode_block(checked, plan.variables))


def check_block(cells: CellBlock, plan: ReadPlan, among: Array | None = None) -> CheckedBlock:
    """Return a block's values with its faults counted. If the mask `among` is given, only those rows are in use.

    The order of the steps matters, because a row that one step sets aside has no faults in the later steps.
    """
    roles = plan.roles
    checker = BlockChecker(cells, roles, among, plan.refuse_unseen)
    checker.has_listed_levels = plan.has_listed_levels
    block = checker.block
    select_rows(checker)
    _check_defects_in_use(checker, plan)
    if plan.corrections:
        _apply_corrections(checker, plan.corrections.value)
    if roles.weights:
        block.weight = read_weights(checker, roles.weights)
    matcher = None
    if roles.join and plan.claims_table:
        matcher = ClaimMatcher(checker, roles.join, plan.claims_table.index.value)
    if roles.claims:
        block.claims = matcher.claim_counts if matcher else read_claims(checker, roles.claims)
    _read_time_on_risk(checker, plan)
    check_empty_variables(checker, (variable.column for variable in plan.variables.values()))
    block.offsets = {column: read_offset(checker, column) for column in plan.offsets}
    block.columns = {name: variable.read(checker) for name, variable in plan.variables.items()}
    if roles.policy:
        block.policy = read_policy_ids(checker, roles.policy)
    if plan.tag:
        block.tag = plan.tag.read(checker)
    if matcher:
        matcher.record_matches(plan.count_columns)
    elif roles.amount:
        read_amounts(checker)
    if roles.timing:
        place_amounts_in_time(checker, roles.timing)
    _check_other_columns(checker, plan)
    _read_extra_columns(checker, plan)
    return block


def _read_extra_columns(checker: BlockChecker, plan: ReadPlan) -> None:
    """Store what the selection of rates needs of each row, beyond what the models need."""
    block = checker.block
    for name in plan.raw_variables:
        if name in plan.variables and (raw := plan.variables[name].read_raw(checker, block.columns[name])) is not None:
            block.extra[raw_key(name)] = raw
    if plan.current_tariff:
        block.extra |= plan.current_tariff.read(checker)


def _read_time_on_risk(checker: BlockChecker, plan: ReadPlan) -> None:
    """Store the rows' exposure, and their days on risk if their claims are to be developed or trended."""
    roles = plan.roles
    if roles.exposure_columns:
        checker.block.exposure = read_exposure(checker)
    if isinstance(roles.exposure, CoverPeriod):
        _check_cover(checker, roles.exposure, plan.possible_end_columns)
    if roles.timing and roles.claims:
        checker.block.times = read_row_times(checker, roles.timing)


def _check_other_columns(checker: BlockChecker, plan: ReadPlan) -> None:
    """Look at the columns that the plan reads only to check the records by."""
    for column in plan.possible_recovery_columns:
        warn_of_unused_recoveries(checker, column, plan.roles)
    if plan.start_column:
        checker.block.monthly_sums = sum_by_start_month(checker, plan.start_column)


def _apply_corrections(checker: BlockChecker, corrections: RowCorrections) -> None:
    checker.corrections = corrections.for_rows(row_ids(checker.cells))
    for reason, rows in checker.corrections.set_aside.items():
        checker.set_aside(reason, rows)


def _check_cover(checker: BlockChecker, period: CoverPeriod, possible_end_columns: Sequence[str]) -> None:
    """Count the rows whose cover may end before the config says, and keep what the check of overlaps needs."""
    for column in possible_end_columns:
        warn_of_earlier_end(checker, period, column)
    if checker.roles.checks_overlaps:
        checker.block.spans = [read_spans(checker, period)]


def _check_defects_in_use(checker: BlockChecker, plan: ReadPlan) -> None:
    """Count the defects in the plan's columns.

    `select_rows` has checked the columns of the conditions. One of those is checked again only if its numbers are
    summed, because a merged cell is then a fault too.
    """
    roles = plan.roles
    condition_columns = [column for condition in roles.conditions for column in condition.columns]
    summed = [value for value in (*roles.outcome_columns, roles.exposure, roles.weights) if isinstance(value, str)]
    columns = [column for column in plan.columns if column not in condition_columns or column in summed]
    check_defects(checker, columns, summed)


def encode_block(checked: CheckedBlock, variables: Mapping[str, VariableReader]) -> Records:
    """Return every row of a checked block as records, including the rows that were set aside."""
    covariates = Covariates.from_rows(
        len(checked.is_used), {name: variables[name].encode(column) for name, column in checked.columns.items()}
    )
    records = Records(
        checked.claims,
        checked.exposure,
        checked.weight,
        checked.offsets,
        covariates,
        claim_amounts=checked.claim_amounts,
        tag=checked.tag,
        times=checked.times,
        extra=checked.extra,
    )
    return records if checked.policy is None else with_policies(records, checked.policy)
