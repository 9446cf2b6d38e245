"""From an extract to a dataset, with every row accounted for."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.checks.amounts import check_amount_is_total, log_regression_sums
from ratefit.data.checks.block_checker import CheckedBlock
from ratefit.data.checks.file import FileCheckStats
from ratefit.data.checks.rows import EMPTY_CELL
from ratefit.data.checks.totals import Sums, refuse_totals, sums_of
from ratefit.data.claims.reconcile import reconcile_claims
from ratefit.data.claims_table import ClaimsTable
from ratefit.data.costs import ClaimTotals
from ratefit.data.dataset import Dataset
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.read_plan import VariableReader
from ratefit.data.records import Records, join_policies, split_by_policy
from ratefit.data.roles import ColumnRoles
from ratefit.data.scan import encode_block
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.cells import BLOCK_ROWS
from ratefit.io.extract import Extract
from ratefit.notices import Notice, notice
from ratefit.parallel.partitions import Partitions, add_results


class _Tally(NamedTuple):
    faults: Faults
    findings: FileCheckStats
    kept: int
    claims: float
    fractional_weights: int
    set_aside: dict[str, int]
    sums: list[Sums]
    money: dict[str, ClaimTotals]
    growth: Array | None  # only of costs on the row, which may be averages


class ValidatedBlocks:
    """The checked blocks of an extract. Raises every fault in them at once."""

    def __init__(
        self, blocks: Partitions[CheckedBlock], roles: ColumnRoles, extract: Extract, claims_table: ClaimsTable | None
    ) -> None:
        has_exposure = isinstance(roles.exposure, str)
        tally = blocks.total(_tally, has_exposure)
        refuse_totals(tally.sums if tally else [], has_exposure, extract.spec.footer_rows)
        raise_faults(tally and tally.faults)
        set_aside = {reason: rows for reason, rows in tally.set_aside.items() if rows} if tally else {}
        if not tally or not tally.kept:
            reasons = ", ".join(f"{rows:,} with {reason}" for reason, rows in set_aside.items())
            detail = f" once these are set aside: {reasons}" if reasons else " under the header"
            advice = "Check `where`, and that" if roles.conditions else "Check that"
            raise RatefitError(f"{extract.name}: there are no rows{detail}.\n{advice} `data` names the right file.")
        self.name, self.blocks, self.roles, self.tally, self.set_aside = extract.name, blocks, roles, tally, set_aside
        empty = listed([f"{rows:,} in {quoted(column)}" for column, rows in tally.findings.dropped.items() if rows])
        self.notices = [*extract.notices, *tally.findings.check(roles, extract.spec)]
        for reason, rows in set_aside.items():
            detail = f": {empty}" if reason == EMPTY_CELL else ""
            self.notices.append(notice("rows-set-aside", f"Set aside {counted(rows, 'row')} with {reason}{detail}."))
        self.money, aside = tally.money, tally.money.get("set_aside", ClaimTotals())
        if claims_table:
            found = reconcile_claims(
                claims_table, blocks.reduce_remote(lambda block: block.matches), roles, extract.name
            )
            self.notices += [*claims_table.notices, *found.notices]
            self.money = {"in_file": claims_table.in_file, "unmatched": found.unmatched}
            self.money["set_aside"] = add_results(claims_table.set_aside, aside := found.set_aside)
        if any(aside):
            self.notices.append(notice("claims-set-aside", f"Set aside {aside}, with cover that is not fitted."))

    def vet_for_fitting(self) -> Iterator[Notice]:
        if self.roles.join and self.tally.claims == 0:
            raise RatefitError(
                f"{self.name}: no row that is fitted has a claim in {self.roles.claims}, so no rate can be estimated.\n"
                + (
                    "Leave this peril out with `where` under `claims`."
                    if self.roles.peril
                    else "Check `where`, and `match`."
                )
            )
        if self.tally.growth is not None:
            yield from check_amount_is_total(" + ".join(self.roles.amount), self.tally.growth)
        if self.tally.claims == 0:
            raise RatefitError(
                f"{self.name}: there are no claims at all in column {quoted(self.roles.claims)}, so no rate can be "
                "estimated.\nCheck that `claims` names the claim count."
            )
        if self.tally.fractional_weights and self.roles.exposure == 1:
            yield (
                notice(
                    "fractional-weights",
                    f"{quoted(self.roles.weights)} has fractional `weights`, which count records. If it holds time on "
                    "risk, name it under `exposure` instead.",
                )
            )

    def dataset(self, variables: Mapping[str, VariableReader]) -> Dataset:
        records = self.blocks.map(_encode_kept, variables)
        if self.roles.policy:
            records = records.regroup(split_by_policy, join_policies, min(-(-self.tally.kept // BLOCK_ROWS), 64))
        return Dataset(records, self.roles, self.set_aside, self.money)


def _tally(block: CheckedBlock, has_exposure: bool) -> _Tally:
    fractional = int((block.weight > np.floor(block.weight)).sum())
    kept, claims = int(block.is_used.sum()), float(block.claims.sum(where=block.is_used))
    costs = (
        block.cost_account,
        log_regression_sums(block.claim_amounts) if block.claim_amounts and not block.matches else None,
    )
    sums = sums_of(block, has_exposure)
    return _Tally(block.faults, block.file_stats, kept, claims, fractional, block.set_aside, sums, *costs)


def _encode_kept(checked: CheckedBlock, variables: Mapping[str, VariableReader]) -> Records:
    records = encode_block(checked, variables)
    return records if checked.is_used.all() else records.take(np.flatnonzero(checked.is_used))
