"""A `Portfolio` holds a book's rows with their claims and any of their columns, for comparing tariffs with them.

Each block is a DataFrame with these columns, and with any that the job adds:

    exposure, weight   as in the file
    years              the exposure in years
    size               years x weight
    claims, cost       the claim count and the claim amount, over all the perils that the row is covered for
    row, policy        an ID of the row, and a hash of its policy if it has one
    column NAME        each column of the file that was asked for

A row that any one of the perils sets aside is left out, unless it only lacks that peril's cover.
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
from ratefit.data.checks.tags import row_ids
from ratefit.data.claims_table import ClaimMatches
from ratefit.data.faults import Faults, raise_faults
from ratefit.data.read_plan import ReadPlan, VariableReader, shared_pieces
from ratefit.data.records import MAX_POLICY_BUCKETS
from ratefit.data.roles import TARIFF_CELL_MIN_YEARS
from ratefit.data.scan import check_block
from ratefit.datasets.grouping import Grouping, GroupingColumn, distinct_labels, infer_grouping_columns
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
    """A block of the book as a job receives it, to compute its own figures from."""

    cells: CellBlock
    book: CheckedBlock  # its rows in use are those of the whole book
    perils: ByPeril[CheckedBlock]  # with each peril's claims; empty if the claims are not known
    columns: Mapping[str, GroupingColumn]


class BlockFigures(NamedTuple):
    """The figures that a job returns for a block."""

    columns: Any  # by name, each with a value for every row of the block
    faults: Faults | None = None
    job_totals: Any = None  # anything else that is to be summed over the blocks
    matches: ClaimMatches | None = None  # of a join that is still to be reconciled


@dataclass(frozen=True)
class PortfolioSource:
    """The files that hold a book's rows, and the plans that select and read them."""

    extract: Extract
    book_plan: ReadPlan
    peril_plans: ByPeril[ReadPlan]  # the plans that read the claims; empty if the claims are not known

    @classmethod
    def from_provenance(cls, provenances: ByPeril[Provenance]) -> "PortfolioSource":
        """Return the source of the rows that a run was fitted to."""
        sources = provenances.map(Provenance.open_sources)
        plans = sources.with_members({peril: sources[peril].plan(provenances[peril].terms) for peril in sources})
        return cls.from_peril_plans(sources.first.extract, plans)

    @classmethod
    def from_peril_plans(cls, extract: Extract, plans: ByPeril[ReadPlan]) -> "PortfolioSource":
        book_plan = plans.unsplit_member
        if book_plan is None:
            # The whole book has the roles that its perils share, and no peril's cover, variables or offsets.
            book_plan = replace(plans.first, roles=replace(plans.first.roles, cover=()), variables={}, offsets=())
        return cls(extract, book_plan, plans)

    def resolve_column(self, named_by: str, name: str, variables: Mapping[str, Term] = {}) -> str:
        """Return the header of the column that is called `name`, or else that the variable of that name reads.

        If there is none, raise an error that starts with `named_by`, the option that gave the name.
        """
        column = variables[name].column if name in variables and not self.extract.has_column(name) else name
        if not self.extract.has_column(column):
            advice = suggest_name(name, filter(None, self.extract.header))
            raise RatefitError(f"{named_by}: {self.extract.name} has no column {quoted(name)}. {advice}")
        return header_spelling(self.extract.header, column)

    def holds_dates(self, column: str, plans: Sequence[ReadPlan] = ()) -> bool:
        return column in self._model_columns(lambda term: term.dated, plans) or self.extract.is_date_column(column)

    @contextmanager
    def read(
        self, names: Sequence[str], job: Callable[..., BlockFigures], *arguments: Any, plans: Sequence[ReadPlan] = ()
    ) -> Iterator["Portfolio"]:
        """Yield the portfolio with the named columns, and with the figures of `job(block, *arguments)`.

        `plans` are any further plans by which the job reads the block's cells.
        """
        progress("Reading the book")
        date_columns = [name for name in names if self.holds_dates(name, plans)]
        all_plans = [self.book_plan, *self.peril_plans.values(), *plans]
        is_numeric_in_model = dict.fromkeys(self._model_columns(lambda term: term.reads_numbers, plans), True)
        is_numeric_in_model |= dict.fromkeys(self._model_columns(lambda term: not term.reads_numbers, plans), False)
        with job_executor() as executor:
            cells = executor.load(shared_pieces(all_plans, self.extract, more=names, dated=date_columns))
            columns = infer_grouping_columns(cells, names, date_columns, is_numeric_in_model, self.extract.spec.decimal)
            blocks = cells.map(_read_block, self.book_plan, self.peril_plans, columns, job, arguments)
            del cells
            job_totals = self._check_blocks(blocks)
            matches = blocks.reduce_remote(lambda block: block.matches)
            rows = blocks.map(lambda block: block.columns)
            yield Portfolio(rows, columns, job_totals, bool(self.book_plan.roles.policy), matches)

    def _check_blocks(self, blocks: Partitions[BlockFigures]) -> Any:
        """Return the sum of the job's totals, or raise if the blocks have faults or no rows."""
        totals = blocks.total(lambda block: (block.faults, block.job_totals, len(block.columns)))
        faults, job_totals, row_count = totals or ({}, 0, 0)
        raise_faults(faults)
        if not row_count:
            raise RatefitError(
                f"{self.extract.name}: there are no rows to price. Check the file, and any {argument('where')}."
            )
        return job_totals

    def _model_columns(self, is_included: Callable[[VariableReader], bool], plans: Sequence[ReadPlan]) -> set[str]:
        """Return the headers of the columns that some of the terms read, in any peril or in any of `plans`."""
        terms = (
            term for plan in (self.book_plan, *self.peril_plans.values(), *plans) for term in plan.variables.values()
        )
        return {header_spelling(self.extract.header, term.column) for term in terms if is_included(term)}


class Portfolio(NamedTuple):
    """A book's rows in blocks, with the columns that the module's docstring lists."""

    rows: Partitions[pd.DataFrame]
    columns: Mapping[str, GroupingColumn]
    job_totals: Any
    has_policies: bool
    matches: Remote[Any]  # the sum of the `BlockFigures.matches`

    @property
    def has_tariff_cells(self) -> bool:
        """Whether the rows are tariff cells rather than policies, going by their mean exposure."""
        weight, years = self.rows.total(lambda rows: (rows["weight"].sum(), (rows["weight"] * rows["years"]).sum()))
        return bool(years > TARIFF_CELL_MIN_YEARS * weight)

    def grouping(self, name: str, bands: int = 10) -> Grouping:
        return Grouping.from_rows(self.rows, _column_key(name), self.columns[name], bands)

    def has_few_groups(self, name: str, max_groups: float) -> bool:
        """Return False for a column of more than `max_groups` labels. Numbers and dates are banded, and so are few."""
        if self.columns[name].content != "labels":
            return True
        return compute(len, self.rows.reduce_remote(distinct_labels, _column_key(name))) <= max_groups

    def sums_by_group(self, grouping: Grouping, names: Sequence[str]) -> pd.DataFrame:
        """Return the weighted sums of some columns for each group that has rows, with its label under `level`."""
        row_counts, *sums = self.rows.total(_sum_block_by_group, grouping, names)
        table = pd.DataFrame({"level": grouping.labels, **dict(zip(names, sums, strict=True))})
        return pd.DataFrame(table[row_counts > 0])

    def weighted_totals(self, *names: str) -> Array:
        return np.asarray(self.rows.total(lambda rows: rows["weight"].to_numpy() @ rows[list(names)].to_numpy()))

    def map_rows(self, function: Callable[..., pd.DataFrame], *arguments: Any) -> "Portfolio":
        """Return the portfolio with each block replaced by `function(block, *arguments)`."""
        return self._replace(rows=self.rows.map(function, *arguments))

    def regroup_by_policy(self) -> "Portfolio":
        """Return the portfolio with all the rows of each policy in one block."""
        if not self.has_policies:
            return self
        bucket_count = min(-(-self.rows.total(len) // BLOCK_ROWS), MAX_POLICY_BUCKETS)
        rows = self.rows.regroup(_split_by_policy, lambda blocks: pd.concat(blocks, ignore_index=True), bucket_count)
        return self._replace(rows=rows)


def _column_key(name: str) -> str:
    return f"column {name}"


def _split_by_policy(rows: pd.DataFrame, bucket_count: int) -> list[pd.DataFrame]:
    row_bucket = rows["policy"].to_numpy() % np.uint64(bucket_count)
    return [pd.DataFrame(rows[row_bucket == bucket]) for bucket in range(bucket_count)]


def _read_block(
    cells: CellBlock,
    book_plan: ReadPlan,
    peril_plans: ByPeril[ReadPlan],
    columns: Mapping[str, GroupingColumn],
    job: Callable[..., BlockFigures],
    arguments: Sequence[Any],
) -> BlockFigures:
    """Return the job's figures for a block, in which `columns` is the finished DataFrame of the rows in use."""
    book = check_block(cells, book_plan)
    perils = peril_plans.map(lambda plan: book if plan is book_plan else check_block(cells, plan, book.is_used))
    block = PortfolioBlock(cells, book, perils, columns)
    standard_columns = _standard_columns(block, book_plan.roles.exposure_per_year)
    figures = job(block, *arguments)
    file_columns = {_column_key(name): column.read(cells) for name, column in columns.items()}
    is_used = np.all([book.is_used, *(peril.is_accounted_for for peril in perils.named_perils.values())], axis=0)
    rows = pd.DataFrame({**standard_columns, **file_columns, **figures.columns})[is_used].reset_index(drop=True)
    return BlockFigures(rows, book.faults | (figures.faults or {}), figures.job_totals, figures.matches)


def _standard_columns(block: PortfolioBlock, exposure_per_year: float) -> dict[str, Array]:
    """Return the columns that every portfolio has, for all the rows of a block."""
    book, row_count = block.book, len(block.cells)
    claims, cost = np.zeros((2, row_count))
    for peril in block.perils.values():
        claims += np.where(peril.is_used, peril.claims, 0.0)
        if peril.claim_amounts:
            cost += sum_by(peril.claim_amounts.row, peril.claim_amounts.amount, row_count)
    years = book.exposure / exposure_per_year
    columns = {
        "exposure": book.exposure,
        "years": years,
        "weight": book.weight,
        "size": book.weight * years,
        "claims": claims,
        "cost": cost,
        "row": row_ids(block.cells),
    }
    if book.policy is not None:
        columns["policy"] = pd.util.hash_array(book.policy.to_numpy(zero_copy_only=False))
    return columns


def _sum_block_by_group(rows: pd.DataFrame, grouping: Grouping, names: Sequence[str]) -> Array:
    """Return each group's number of rows and then its weighted sums, with shape (1 + len(names), groups)."""
    codes = grouping.codes(rows)
    weight = rows["weight"].to_numpy()
    columns = [np.ones(len(rows)), *(weight * rows[name].to_numpy() for name in names)]
    return np.array([sum_by(codes, column, len(grouping.labels)) for column in columns])
