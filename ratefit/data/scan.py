"""The one path from a block of cells to records: its rows are checked, and then its variables encoded."""

from collections.abc import Mapping
from typing import NamedTuple

from ratefit.arrays import Array
from ratefit.data.checks.amounts import read_amounts
from ratefit.data.checks.block_checker import BlockChecker, CheckedBlock
from ratefit.data.checks.cells import check_defects, policy_numbers
from ratefit.data.checks.rows import (
    ZERO_WEIGHT,
    check_empty_variables,
    read_claims,
    read_exposure,
    read_multiplier,
    select_rows,
)
from ratefit.data.claims.join import Matcher
from ratefit.data.read_plan import ReadPlan, VariableReader
from ratefit.data.records import Covariates, Records, with_policies
from ratefit.io.cells import CellBlock


class ScannedBlock(NamedTuple):
    """A block's checked values, and its rows as records. Those that were set aside are still among the records."""

    checked: CheckedBlock
    records: Records


def scan_block(cells: CellBlock, plan: ReadPlan, among: Array | None = None) -> ScannedBlock:
    """Return a block checked and encoded by a plan whose terms have already learned their levels."""
    checked = check_block(cells, plan, among)
    return ScannedBlock(checked, encode_block(checked, plan.variables))


def check_block(cells: CellBlock, plan: ReadPlan, among: Array | None = None) -> CheckedBlock:
    """Return a block's values with its faults counted. Only the rows `among` are in use, if that is given."""
    rows = BlockChecker(cells, plan.roles, among, plan.refuse_unseen)
    roles, out = plan.roles, rows.block
    select_rows(rows)
    tested = [column for condition in roles.conditions for column in condition.columns]
    summed = [each for each in (*roles.outcome_columns, roles.exposure, roles.weights) if isinstance(each, str)]
    check_defects(rows, [column for column in plan.columns if column not in tested or column in summed], summed)
    if roles.weights:
        out.weight = read_multiplier(rows, roles.weights, "A weight counts identical records, from 0 up.")
        rows.set_aside(ZERO_WEIGHT, out.weight == 0)
    matcher = Matcher(rows, roles.join, plan.claims_table.index.value) if roles.join and plan.claims_table else None
    if roles.claims:
        out.claims = matcher.counts if matcher else read_claims(rows, roles.claims)
    if roles.exposure_columns:
        out.exposure = read_exposure(rows)
    check_empty_variables(rows, (variable.column for variable in plan.variables.values()))
    for column in plan.offsets:
        advice = "An offset is a positive multiplier of the rate, never its log."
        out.offsets[column] = read_multiplier(rows, column, advice)
        rows.add_fault(column, out.offsets[column] == 0, "{} is not positive", advice)
    out.columns = {name: variable.read(rows) for name, variable in plan.variables.items()}
    if roles.policy:
        numbers = policy_numbers(rows, roles.policy)
        out.policy = numbers.texts.take(numbers.codes)
        if roles.claims:
            rows.add_fault(roles.policy, numbers.is_empty, "the cell is empty", "Give each row its policy.")
    out.tag = plan.tag.read(rows) if plan.tag else None
    if matcher:
        matcher.settle(plan.count_columns)
    elif roles.amount:
        read_amounts(rows, roles.amount)
    return out


def encode_block(checked: CheckedBlock, variables: Mapping[str, VariableReader]) -> Records:
    """Every row of a block, those that were set aside too."""
    risks = Covariates.from_rows(
        len(checked.is_used), {n: variables[n].encode(each) for n, each in checked.columns.items()}
    )
    records = Records(
        checked.claims,
        checked.exposure,
        checked.weight,
        checked.offsets,
        risks,
        claim_amounts=checked.claim_amounts,
        tag=checked.tag,
    )
    return records if checked.policy is None else with_policies(records, checked.policy)
