"""A book's rows with their claims and any of their columns: what tariffs are set against.

A block is a DataFrame with `exposure`, `years`, `weight`, `size` (years x weight), `claims`, `cost`, the number
of the `row` and of any `policy`; and under `column NAME` each column that was asked for. Claims are of all the
perils that a row has, and a row that one of them dropped is left out.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, sum_by
from ratefit.data.by_peril import ByPeril
from ratefit.data.checks.block_checker import CheckedBlock
from ratefit.data.checks.tags import row_numbers
from ratefit.data.claims_table import ClaimMatches
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.read_plan import ReadPlan, shared_pieces
from ratefit.data.roles import TARIFF_CELL_MIN_YEARS
from ratefit.data.scan import check_block
from ratefit.datasets.grouping import Grouping, GroupingColumn, columns_of, labels_of
from ratefit.datasets.provenance import Provenance
from ratefit.errors import RatefitError, quoted, suggest_name
from ratefit.io.cells import BLOCK_ROWS, CellBlock
from ratefit.io.extract import Extract
from ratefit.io.source import header_spelling
from ratefit.messages import progress
from ratefit.parallel.context import compute, job_executor
from ratefit.parallel.partitions import Partitions, Remote
from ratefit.terms.base import Term
from ratefit.wording import argument


class PortfolioBlock(NamedTuple):
    """What a job sees of a block, to add its own figures to."""

    cells: CellBlock
    book: CheckedBlock  # its rows in use are the book's
    perils: ByPeril[CheckedBlock]  # where claims are known
    columns: Mapping[str, GroupingColumn]


class BlockFigures(NamedTuple):
    columns: Any  # by name, for every row of the block
    faults: Faults | None = None
    job_totals: Any = None  # what else must add up
    matches: ClaimMatches | None = None  # of a join that is still to be judged


@dataclass(frozen=True)
class PortfolioSource:
    """Where a book's rows are, and which they are."""

    extract: Extract
    book_plan: ReadPlan
    peril_plans: ByPeril[ReadPlan]  # that give the claims; empty if those are not known

    @classmethod
    def from_provenance(cls, sources: ByPeril[Provenance]) -> "PortfolioSource":
        opened = sources.map(Provenance.open_sources)
        plans = opened.with_members({peril: each.plan(sources[peril].terms) for peril, each in opened.items()})
        first = plans.first
        whole = plans.unsplit_member or replace(first, roles=replace(first.roles, cover=()), variables={}, offsets=())
        return cls(opened.first.extract, whole, plans)

    def resolve_column(self, named_by: str, name: str, variables: Mapping[str, Term] = {}) -> str:
        """Of the column that an option names, as itself or as a rating variable."""
        column = variables[name].column if name in variables and not self.extract.has_column(name) else name
        if not self.extract.has_column(column):
            advice = suggest_name(name, filter(None, self.extract.header))
            raise RatefitError(f"{named_by}: {self.extract.name} has no column {quoted(name)}. {advice}")
        return header_spelling(self.extract.header, column)

    def holds_dates(self, column: str) -> bool:
        return column in self._columns(lambda term: term.dated) or self.extract.is_date_column(column)

    @contextmanager
    def read(
        self, names: Sequence[str], job: Callable[..., BlockFigures], *arguments: Any, plans: Sequence[ReadPlan] = ()
    ) -> Iterator["Portfolio"]:
        """With those columns, and the figures of `job(block, *arguments)`, which may read by further `plans`."""
        progress("Reading the book")
        dated, every = list(filter(self.holds_dates, names)), [self.book_plan, *self.peril_plans.values(), *plans]
        rated = dict.fromkeys(self._columns(lambda term: term.reads_numbers), True)
        rated |= dict.fromkeys(self._columns(lambda term: not term.reads_numbers), False)
        with job_executor() as workers:
            cells = workers.load(shared_pieces(every, self.extract, more=names, dated=dated))
            columns = columns_of(cells, names, dated, rated, self.extract.spec.decimal)
            blocks = cells.map(_block, self.book_plan, self.peril_plans, columns, job, arguments)
            del cells
            faults, tally, rows = blocks.total(lambda each: (each.faults, each.job_totals, len(each.columns))) or (
                {},
                0,
                0,
            )
            raise_faults(faults)
            if not rows:
                raise RatefitError(
                    f"{self.extract.name}: there are no rows to price. Check the file, and any {argument('where')}."
                )
            matches = blocks.reduce_remote(lambda each: each.matches)
            yield Portfolio(
                blocks.map(lambda each: each.columns), columns, tally, bool(self.book_plan.roles.policy), matches
            )

    def _columns(self, wanted: Callable[[Any], bool]) -> set[str]:
        terms = (term for plan in (self.book_plan, *self.peril_plans.values()) for term in plan.variables.values())
        return {header_spelling(self.extract.header, term.column) for term in terms if wanted(term)}


class Portfolio(NamedTuple):
    rows: Partitions[pd.DataFrame]
    columns: Mapping[str, GroupingColumn]
    job_totals: Any
    has_policies: bool
    matches: Remote[Any]

    @property
    def has_tariff_cells(self) -> bool:
        """Its rows are tariff cells, and not policies."""
        weight, years = self.rows.total(lambda rows: (rows["weight"].sum(), (rows["weight"] * rows["years"]).sum()))
        return bool(years > TARIFF_CELL_MIN_YEARS * weight)

    def grouping(self, name: str, bands: int = 10) -> Grouping:
        return Grouping.from_rows(self.rows, f"column {name}", self.columns[name], bands)

    def has_few_groups(self, name: str, most: float) -> bool:
        """Groups. A column of labels may have as many as there are rows."""
        if self.columns[name].content != "labels":
            return True
        return compute(len, self.rows.reduce_remote(labels_of, f"column {name}")) <= most

    def sums_by_group(self, grouping: Grouping, names: Sequence[str]) -> pd.DataFrame:
        """Of some columns times the rows' weight, for each group that has rows."""
        rows, *sums = self.rows.total(_sums, grouping, names)
        table = pd.DataFrame({"level": grouping.labels, **dict(zip(names, sums, strict=True))})
        return pd.DataFrame(table[rows > 0])

    def weighted_totals(self, *names: str) -> Array:
        return np.asarray(self.rows.total(lambda rows: rows["weight"].to_numpy() @ rows[list(names)].to_numpy()))

    def map_rows(self, change: Callable[..., pd.DataFrame], *arguments: Any) -> "Portfolio":
        return self._replace(rows=self.rows.map(change, *arguments))

    def regroup_by_policy(self) -> "Portfolio":
        """With each policy's rows in one block."""
        if not self.has_policies:
            return self
        buckets = min(-(-self.rows.total(len) // BLOCK_ROWS), 64)
        return self._replace(rows=self.rows.regroup(_split, lambda parts: pd.concat(parts, ignore_index=True), buckets))


def _split(rows: pd.DataFrame, buckets: int) -> list[pd.DataFrame]:
    bucket = rows["policy"].to_numpy() % np.uint64(buckets)
    return [pd.DataFrame(rows[bucket == each]) for each in range(buckets)]


def _block(
    cells: CellBlock,
    plan: ReadPlan,
    perils: ByPeril[ReadPlan],
    columns: Mapping[str, GroupingColumn],
    job: Callable[..., BlockFigures],
    arguments: Sequence[Any],
) -> BlockFigures:
    whole = check_block(cells, plan)
    checked = perils.map(lambda own: whole if own is plan else check_block(cells, own, whole.is_used))
    claims, cost = np.zeros((2, len(cells)))
    for each in checked.values():
        claims += np.where(each.is_used, each.claims, 0.0)
        cost += sum_by(each.claim_amounts.row, each.claim_amounts.amount, len(cells)) if each.claim_amounts else 0.0
    years = whole.exposure / plan.roles.exposure_per_year
    own = {"exposure": whole.exposure, "years": years, "weight": whole.weight, "size": whole.weight * years}
    own |= {"claims": claims, "cost": cost, "row": row_numbers(cells)}
    if whole.policy is not None:
        own["policy"] = pd.util.hash_array(whole.policy.to_numpy(zero_copy_only=False))
    figures = job(PortfolioBlock(cells, whole, checked, columns), *arguments)
    read = {f"column {name}": column.read(cells) for name, column in columns.items()}
    kept = np.all([whole.is_used, *(each.is_accounted_for for each in checked.named_perils.values())], axis=0)
    rows = pd.DataFrame({**own, **read, **figures.columns})[kept].reset_index(drop=True)
    return BlockFigures(rows, whole.faults | (figures.faults or {}), figures.job_totals, figures.matches)


def _sums(rows: pd.DataFrame, grouping: Grouping, names: Sequence[str]) -> Array:
    codes, weight = grouping.codes(rows), rows["weight"].to_numpy()
    columns = [np.ones(len(rows)), *(weight * rows[name].to_numpy() for name in names)]
    return np.array([sum_by(codes, each, len(grouping.labels)) for each in columns])
