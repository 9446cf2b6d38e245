"""This module makes the pass over the policies that `overlaps: trim` and `reversals: net` need before they are read."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.rows import select_rows
from ratefit.data.policy_changes.overlaps import BlockSpans, read_spans, trim_overlaps
from ratefit.data.policy_changes.reversals import net_reversals, read_entries
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.data.row_corrections import RowCorrections
from ratefit.io.cells import CellBlock
from ratefit.io.extract import Extract
from ratefit.parallel.context import job_executor, submit
from ratefit.parallel.partitions import Remote


def find_corrections(
    roles: ColumnRoles, rating_columns: Sequence[str], extract: Extract
) -> Remote[RowCorrections] | None:
    """Return the corrections that the roles ask for, or None if they ask for none.

    `rating_columns` are those of the variables and the offsets, which a reversal shares with the row that it reverses.
    """
    if not roles.trims_overlaps and not roles.nets_reversals:
        return None
    # All the perils of a book must see the same rows, whichever of them a row is covered for.
    plan = ReadPlan(replace(roles, cover=()), {})
    cover_columns = [column for condition in roles.conditions[len(roles.where) :] for column in condition.columns]
    rating_columns = [*rating_columns, *cover_columns, *filter(None, [roles.weights])] if roles.nets_reversals else []
    with job_executor() as executor:
        cells = executor.load(plan.pieces(extract, [*roles.risk_columns, *rating_columns]))
        if isinstance(roles.exposure, CoverPeriod):
            return submit(trim_overlaps, cells.reduce_remote(_block_spans, plan.roles), roles.exposure)
        return submit(net_reversals, cells.reduce_remote(_block_entries, plan.roles, rating_columns), roles)


def _block_spans(cells: CellBlock, roles: ColumnRoles) -> list[BlockSpans]:
    assert isinstance(roles.exposure, CoverPeriod)
    checker = BlockChecker(cells, roles)
    select_rows(checker)
    return [read_spans(checker, roles.exposure)]


def _block_entries(cells: CellBlock, roles: ColumnRoles, rating_columns: Sequence[str]) -> list[pd.DataFrame]:
    checker = BlockChecker(cells, roles)
    select_rows(checker)
    return [read_entries(checker, rating_columns)]
