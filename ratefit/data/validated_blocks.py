"""This module validates the checked blocks of an extract as a whole, accounts for every row, and makes the dataset."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.amounts import (
    check_amount_is_total,
    dropped_recovery_notices,
    log_regression_sums,
    lost_claim_notices,
)
from ratefit.data.checks.block_checker import CheckedBlock, DroppedRows
from ratefit.data.checks.file import FileCheckStats
from ratefit.data.checks.latest_year import latest_year_notices
from ratefit.data.checks.rows import EMPTY_CELL
from ratefit.data.checks.totals import BlockRowSums, refuse_totals_rows, summarise_row_sums
from ratefit.data.claims.payments import largest_claim_locations
from ratefit.data.claims.reconcile import reconcile_claims
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.costs import LOCATED_CLAIMS, MATERIAL_SHARE, ClaimTotals, largest_amounts
from ratefit.data.dataset import Dataset
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.policy_changes.overlaps import overlap_notices
from ratefit.data.policy_changes.reversals import dropped_reversal_notice
from ratefit.data.read_plan import VariableReader
from ratefit.data.records import MAX_POLICY_BUCKETS, Records, concatenate_policies, split_by_policy
from ratefit.data.roles import ColumnRoles
from ratefit.data.scan import encode_block
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.cells import BLOCK_ROWS
from ratefit.io.extract import Extract
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.parallel.partitions import Partitions, add_results


class _BlockSummary(NamedTuple):
    """The figures of a checked block that validation needs. Those of several blocks add up field by field."""

    faults: Faults
    file_stats: FileCheckStats
    rows_used: int
    claims: float  # in the rows in use, without their weights
    fractional_weights: int  # the number of rows whose weight is not whole
    set_aside: dict[str, int]
    row_sums: list[BlockRowSums]
    cost_account: dict[str, ClaimTotals]
    exposure: float  # of the rows in use, without their weights
    reversals_left_out: DroppedRows | None
    reversals_unmatched: DroppedRows | None
    recoveries_left_out: DroppedRows | None
    claims_left_out: float
    monthly_sums: Array | None
    amount_regression_sums: Array | None  # only for amounts on the policy's row, which may be averages


class ValidatedBlocks:
    """The checked blocks of an extract, once they are known to have no faults.

    The constructor raises all the faults of the blocks in one error, and reconciles the policies with any claims file.

    Attributes:
        rows_used: The number of rows that were not set aside.
        set_aside: The number of rows that were set aside, by reason.
        cost_account: The claims in the file, and those that were set aside or are unmatched.
        notices: The warnings about the files, and about what was set aside.
    """

    def __init__(
        self, blocks: Partitions[CheckedBlock], roles: ColumnRoles, extract: Extract, claims_table: ClaimsTable | None
    ) -> None:
        self._name = extract.name
        self._blocks = blocks
        self._roles = roles
        self._summary = summary = _validated_summary(blocks, roles, extract)
        self.rows_used = summary.rows_used
        self.set_aside = _nonzero(summary.set_aside)
        self.notices = [*extract.notices, *summary.file_stats.check(roles, extract.spec), *self._set_aside_notices()]
        self.notices += self._negative_row_notices()
        if roles.checks_overlaps:
            spans = blocks.reduce_remote(lambda block: block.spans)
            self.notices += compute(lambda all_spans: list(overlap_notices(all_spans, roles)), spans)
        self.cost_account = summary.cost_account
        self._claims_table = claims_table
        if claims_table:
            claims_set_aside = self._reconcile(claims_table)
        else:
            claims_set_aside = summary.cost_account.get("set_aside", ClaimTotals())
        if claims_set_aside.claims or claims_set_aside.amount:
            message = f"Set aside {claims_set_aside}, on cover that is not fitted."
            self.notices.append(notice("claims-set-aside", message))

    def _set_aside_notices(self) -> Iterator[Notice]:
        for reason, row_count in self.set_aside.items():
            message = f"Set aside {counted(row_count, 'row')} with {reason}"
            if reason == EMPTY_CELL:
                by_column = _nonzero(self._summary.file_stats.empty_rows)
                message += f": {listed([f'{count:,} in {quoted(column)}' for column, count in by_column.items()])}"
            yield notice("rows-set-aside", f"{message}.")

    def _negative_row_notices(self) -> Iterator[Notice]:
        """Yield a notice of any material negative exposure or negative amount that is left out, and not netted off."""
        summary = self._summary
        for dropped, is_by_condition in ((summary.reversals_left_out, True), (summary.reversals_unmatched, False)):
            if dropped and dropped.total > MATERIAL_SHARE * summary.exposure:
                yield dropped_reversal_notice(dropped, is_by_condition, summary.exposure)
        if summary.recoveries_left_out:
            fitted_cost = summary.cost_account["in_file"].amount - summary.cost_account["set_aside"].amount
            yield from dropped_recovery_notices(summary.recoveries_left_out, fitted_cost)

    def _reconcile(self, claims_table: ClaimsTable) -> ClaimTotals:
        """Account for every claim of the claims file, and return the claims that fall on cover that is not fitted."""
        matches = self._blocks.reduce_remote(lambda block: block.matches)
        reconciliation = reconcile_claims(claims_table, matches, self._roles, self._name)
        self.notices += [*claims_table.notices, *reconciliation.notices]
        self.cost_account = {
            "in_file": claims_table.in_file,
            "unmatched": reconciliation.unmatched,
            "set_aside": add_results(claims_table.set_aside, reconciliation.set_aside),
        }
        return reconciliation.set_aside

    def check_for_fitting(self) -> Iterator[Notice]:
        """Yield the warnings about amounts and weights that matter only to a fit, or raise if there are no claims."""
        roles, summary = self._roles, self._summary
        if summary.claims == 0:
            raise RatefitError(self._no_claims_message())
        if summary.amount_regression_sums is not None:
            yield from check_amount_is_total(roles.amount_formula, summary.amount_regression_sums)
        if summary.monthly_sums is not None:
            yield from latest_year_notices(summary.monthly_sums)
        if lost_claims := summary.claims_left_out:
            remedy = "Give those rows their true exposure, or add their claims to another row of the policy."
            yield from lost_claim_notices(lost_claims, summary.claims, "are on rows with no exposure", remedy)
        if summary.fractional_weights and roles.exposure == 1:
            yield notice(
                "fractional-weights",
                f"The weights in {quoted(roles.weights)} are not all whole numbers, though a weight counts identical "
                "records. If the column holds exposure, name it under `exposure` instead of `weights`.",
            )

    def _no_claims_message(self) -> str:
        """Return the error message for records with no claims at all."""
        roles = self._roles
        if not roles.join:
            return (
                f"{self._name}: there are no claims at all in column {quoted(roles.claims)}, so no rate can be "
                "estimated.\nCheck that `claims` names the claim count."
            )
        advice = "Leave this peril out with `where` under `claims`." if roles.peril else "Check `where`, and `match`."
        problem = f"no row that is fitted has a claim in {roles.claims}, so no rate can be estimated"
        return f"{self._name}: {problem}.\n{advice}"

    def to_dataset(self, variables: Mapping[str, VariableReader]) -> Dataset:
        """Return the rows in use, encoded by these terms. All the rows of a policy are moved into one block."""
        records = self._blocks.map(_encode_used_rows, variables)
        if self._roles.policy:
            bucket_count = min(-(-self.rows_used // BLOCK_ROWS), MAX_POLICY_BUCKETS)
            records = records.regroup(split_by_policy, concatenate_policies, bucket_count)
        return Dataset(records, self._roles, self.set_aside, self.cost_account)

    def largest_claim_locations(self) -> dict[float, str]:
        """Return the file and line of each of the largest claim amounts, by that amount."""
        if self._claims_table:
            return compute(largest_claim_locations, self._claims_table.claims)
        return dict(sorted(self._blocks.total(_largest_amounts_on_rows), reverse=True)[:LOCATED_CLAIMS])


def _validated_summary(blocks: Partitions[CheckedBlock], roles: ColumnRoles, extract: Extract) -> _BlockSummary:
    """Return the summary of all the blocks, or raise if they have a totals row, a fault, or no row in use."""
    has_exposure_column = isinstance(roles.exposure, str)
    summary: _BlockSummary | None = blocks.total(_summarise_block, has_exposure_column)  # None if there is no block
    if summary:
        refuse_totals_rows(summary.row_sums, has_exposure_column, extract.spec.footer_rows)
        raise_faults(summary.faults)
        if summary.rows_used:
            return summary
    set_aside = _nonzero(summary.set_aside) if summary else {}
    reasons = ", ".join(f"{row_count:,} with {reason}" for reason, row_count in set_aside.items())
    detail = f"once these are set aside: {reasons}" if reasons else "under the header"
    advice = "Check `where`, and that" if roles.conditions else "Check that"
    raise RatefitError(f"{extract.name}: there are no rows {detail}.\n{advice} `data` names the right file.")


def _summarise_block(block: CheckedBlock, has_exposure_column: bool) -> _BlockSummary:
    """Return the figures of one block that `ValidatedBlocks` sums."""
    amounts_on_row = None if block.matches else block.claim_amounts
    return _BlockSummary(
        faults=block.faults,
        file_stats=block.file_stats,
        rows_used=int(block.is_used.sum()),
        claims=float(block.claims.sum(where=block.is_used)),
        fractional_weights=int((block.weight > np.floor(block.weight)).sum()),
        set_aside=block.set_aside,
        row_sums=summarise_row_sums(block, has_exposure_column),
        cost_account=block.cost_account,
        exposure=float(block.exposure.sum(where=block.is_used)),
        reversals_left_out=block.reversals_left_out,
        reversals_unmatched=block.reversals_unmatched,
        recoveries_left_out=block.recoveries_left_out,
        claims_left_out=block.claims_left_out,
        monthly_sums=block.monthly_sums,
        amount_regression_sums=log_regression_sums(amounts_on_row) if amounts_on_row else None,
    )


def _largest_amounts_on_rows(block: CheckedBlock) -> list[tuple[float, str]]:
    """Return a block's largest amounts, each with the location of the first row that has it."""
    assert block.claim_amounts is not None
    rows, _, amounts, _ = block.claim_amounts
    return [(amount, block.place.describe_row(int(rows[entry]))) for amount, entry in largest_amounts(amounts)]


def _nonzero(counts: Mapping[str, int]) -> dict[str, int]:
    return {key: count for key, count in counts.items() if count}


def _encode_used_rows(checked: CheckedBlock, variables: Mapping[str, VariableReader]) -> Records:
    records = encode_block(checked, variables)
    return records if checked.is_used.all() else records.take(np.flatnonzero(checked.is_used))
