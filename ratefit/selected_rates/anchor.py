"""This module makes the current tariff the complement of credibility for every relativity of the premium.

Each log relativity is the current one plus a random deviation, and all the deviations are estimated together. The
likelihood is a quasi-Poisson one for the claim counts, whose expected value is the premium over the fitted severity.
Where the severity has a table's variables too, that table's information is divided by 1 + CV^2, with CV the
coefficient of variation of a claim, as in the credibility of a pure premium.

Each pass over the records gives the score and the information of all the tables. The tables are then updated in turn
on that quadratic, by backfitting. `docs/methods/selected-rates.md` has the reasons.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Covariates, Records
from ratefit.data.roles import TARIFF_CELL_MIN_YEARS
from ratefit.errors import RatefitError, quoted
from ratefit.messages import progress
from ratefit.notices import Notice, notice
from ratefit.plan.rate_table import RateTable
from ratefit.selected_rates.bases import base_codes
from ratefit.selected_rates.book import SelectionBook, is_one_way, with_row_per_level
from ratefit.selected_rates.current import CurrentRates, table_columns
from ratefit.selected_rates.figures import cell_figures
from ratefit.selected_rates.refit import HeldTables
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.selected import SelectedRates
from ratefit.tariff.tabulate import basis_polynomials

_MAX_PASSES = 25
_PASSES_THAT_ESTIMATE_PRIORS = 4
_ESTIMATING_SWEEPS = 3  # in each of those passes
_MAX_SWEEPS = 100
_TOLERANCE = 1e-6  # of a log relativity
_MAX_STEP = 2.0  # of a log relativity in one pass, beyond which the quadratic is not to be trusted
_MAX_SQUARED_CV = 10.0
# A thin level's severity may be far out, and would then imply too many or too few claims. A severity beyond this
# multiple of the average therefore carries no more information than one at it.
_SEVERITY_RANGE = 2.0


class _DesignBlock(NamedTuple):
    """A block of records, whose expected claims are `volume` x exp(`design` @ coefficients)."""

    design: Any  # sparse; its first column is the intercept
    claims: Array
    volume: Array
    weight: Array
    policy: Array | None

    def policy_totals(self, values: Array) -> Array:
        """Return, for each row, the sum of the values over its policy's rows."""
        return values if self.policy is None else np.bincount(self.policy, values)[self.policy]


@dataclass(eq=False)
class _AnchoredTable:
    """A table that is being estimated.

    Its coefficients are the log relativities of its cells, or for a curve those of a correction to the fitted one.
    """

    table: RateTable
    columns: slice  # its coefficients among all
    complement: Array  # the coefficients that would give the current relativities
    has_complement: Array  # False for a cell that has no current relativity, such as an area of a map
    noise: float  # the factor by which the severity raises the variance of its estimates
    blocks: list[Any] = field(default_factory=list)


def anchor_rates(
    book: SelectionBook, rates: SelectedRates, held: HeldTables | None
) -> tuple[SelectedRates, list[Notice]]:
    """Return the credibility-weighted rates, before they are rescaled. Any `held` tables are an offset.

    Tables with fixed values or with a protected variable keep the model's own relativities.
    """
    from ratefit.selected_rates.anchor_blocks import curve_block, level_blocks

    current = book.current
    if current is None:
        message = "The current tariff has no rates for this peril alone, so its relativities are not anchored."
        if not book.config.roles.peril:
            raise RatefitError("the current tariff is split into perils, and this config is not. Add `perils` to it.")
        return rates, [notice("not-anchored", message)]
    if not current.is_multiplicative or any(model.link.is_additive for model in book.tariff.models):
        raise RatefitError(
            "both tariffs must be plain products of relativities, and one is additive or has a zero share."
        )
    progress("Anchoring %s to the current tariff", book.tariff.name)

    held_variables = held.fitted_variables if held else set()
    rates = rates.with_tables(tuple(map(with_row_per_level, rates.tables)))
    tables = [table for table in rates.tables if _is_anchored(book, table) and table.variables not in held_variables]
    offset_tables = [table for table in rates.tables if table not in tables or table.polynomials]
    offset = rates.with_tables(tuple(table for table in offset_tables if table.variables not in held_variables))
    anchored = list(_anchored_tables(book, rates, tables))
    coefficients = np.concatenate([[0.0], *(_fitted_coefficients(entry) for entry in anchored)])
    blocks = book.dataset.blocks.map(_design_block, book.tariff, offset, held, tables, _average_severity(book.tariff))
    # What the model leaves unexplained in large tariff cells is no reason to doubt their claims, unless its family says
    # so.
    has_cells = (
        book.dataset.exposure > TARIFF_CELL_MIN_YEARS * book.dataset.roles.exposure_per_year * book.dataset.total_weight
    )
    alpha = 0.0 if has_cells and not book.tariff.model.family.parameters else _overdispersion(blocks, coefficients)

    _, information = blocks.total(_score_and_information, coefficients, alpha)
    for entry in anchored:
        if entry.table.polynomials:
            entry.complement = _curve_complement(book, current, entry.table)
            gram = information.tocsr()[entry.columns, entry.columns].toarray()
            entry.blocks = [curve_block(gram, len(gram) // len(entry.table.cells) - 1)]
        else:
            codes = base_codes(book, rates, entry.table.keys[0].term.name)
            entry.blocks = level_blocks(book, entry.table, entry.complement, codes)
    coefficients = _maximise(blocks, anchored, coefficients, alpha)

    new_tables = {
        entry.table.name: _finished_table(book, rates, entry, coefficients[entry.columns]) for entry in anchored
    }
    rates = rates.with_tables(tuple(new_tables.get(table.name, table) for table in rates.tables))
    return rates, list(_discount_notices(anchored))


def _is_anchored(book: SelectionBook, table: RateTable) -> bool:
    is_protected = not table.variables.isdisjoint(book.config.selection.protected)
    return not (is_protected or table.has_fixed or len(table.polynomials) > 1 or np.any(table.drifts))


def _anchored_tables(
    book: SelectionBook, rates: SelectedRates, tables: Sequence[RateTable]
) -> Iterator[_AnchoredTable]:
    """Yield each table with its place among the coefficients and, unless it is a curve, its complement."""
    figures = cell_figures(book, rates, rates.tables)
    squared_cv = book.dataset.blocks.total(_squared_cv_sum, book.tariff) / book.dataset.response
    first_column = 1
    for table in tables:
        size = len(table.cells) * _columns_per_cell(table)
        complement = np.zeros(size) if table.polynomials else np.log(figures[table.name].current)
        noise = 1 + squared_cv * _severity_share(book.tariff, table)
        columns = slice(first_column, first_column + size)
        yield _AnchoredTable(table, columns, np.nan_to_num(complement), ~np.isnan(complement), noise)
        first_column += size


def _columns_per_cell(table: RateTable) -> int:
    return 1 + len(table.polynomials[0].term.basis_labels) if table.polynomials else 1


def _fitted_coefficients(entry: _AnchoredTable) -> Array:
    """Return the coefficients of the model's own table. A level without claims takes its current relativity."""
    if entry.table.polynomials:
        return np.zeros(len(entry.complement))
    return np.where(np.isnan(entry.table.values), entry.complement, np.log(entry.table.values))


def _squared_cv_sum(records: Records, tariff: FittedTariff) -> float:
    """Return the sum over a block's claims of the squared coefficient of variation of their amounts."""
    if not tariff.cost:
        return 0.0
    rows = np.flatnonzero(records.response)
    mean, variance = tariff.cost.severity.prediction(records.covariates.take(rows))
    squared_cv = np.nan_to_num(variance / mean**2, nan=1.0).clip(max=_MAX_SQUARED_CV)
    return float(records.weight[rows] * records.response[rows] @ squared_cv)


def _severity_share(tariff: FittedTariff, table: RateTable) -> float:
    """Return how freely the severity fits a table's variables, from 0 (not at all) to 1 (as the frequency does)."""
    if not tariff.cost or table.variables not in map(frozenset, tariff.cost.severity.tables):
        return 0.0
    frequency_df, severity_df = (
        sum(term.effective_df for term in model.shrinkage if term.parameter == "mean" and term.term == table.name)
        for model in tariff.models
    )
    if not any(key.term.is_penalised for key in table.keys):
        return 1.0
    return float(min(severity_df / max(frequency_df, 1.0), 1.0))


def _average_severity(tariff: FittedTariff) -> float:
    statistics = tariff.cost.severity.model.statistics if tariff.cost else None
    return statistics.actual_claims / statistics.exposure if statistics else tariff.average_cost


def _table_design(table: RateTable, covariates: Covariates) -> Any:
    """Return a sparse matrix with the columns of one table. A row that is in no cell is all 0."""
    from scipy import sparse

    basis = [np.ones(len(covariates))]
    if table.polynomials:
        basis += [column for column in table.polynomials[0].term.basis(covariates) if column is not None]
    cell = table.cell_by_row(covariates)
    columns = np.maximum(cell, 0)[:, None] * len(basis) + np.arange(len(basis))
    values = np.transpose(basis) * (cell >= 0)[:, None]
    row_starts = np.arange(len(cell) + 1) * len(basis)
    return sparse.csr_matrix((values.ravel(), columns.ravel(), row_starts), (len(cell), len(table.cells) * len(basis)))


def _design_block(
    records: Records,
    tariff: FittedTariff,
    offset: SelectedRates,
    held: HeldTables | None,
    tables: Sequence[RateTable],
    average_severity: float,
) -> _DesignBlock:
    """Return a block's design. `offset` has the part of the premium that the coefficients do not give."""
    from scipy import sparse

    rates = tariff.peril_rates
    severity = np.full(len(records), rates.average_cost)
    relative_severity = np.ones(len(records))
    if rates.severity:
        relative_severity = np.nan_to_num(rates.severity.rate(records.covariates, {}) / average_severity, nan=1.0)
        severity = relative_severity * average_severity * records.offset(rates.severity.offset)
    premium = offset.premiums(records.covariates, records.offsets) * (held.relativities(records) if held else 1.0)
    years = records.effective_exposure / rates.roles.exposure_per_year
    volume = np.nan_to_num(premium / severity / rates.load * years * tariff.control_factor(records))
    # The expected claims are the premium over the severity. This weight limits that severity to `_SEVERITY_RANGE`.
    limited_severity = np.clip(relative_severity, 1 / _SEVERITY_RANGE, _SEVERITY_RANGE)
    weight = records.weight * (volume > 0) * relative_severity / limited_severity
    designs = [sparse.csr_matrix(np.ones((len(records), 1)))]
    designs += [_table_design(table, records.covariates) for table in tables]
    return _DesignBlock(sparse.hstack(designs, format="csr"), records.response, volume, weight, records.policy)


def _overdispersion(blocks: Any, coefficients: Array) -> float:
    """Return the moment estimate of alpha in Var(claims) = mean + alpha x mean^2, for a policy's total claims."""

    def sums(block: _DesignBlock) -> Array:
        mean = block.volume * np.exp(block.design @ coefficients)
        residual = block.claims - mean
        squares = residual * block.policy_totals(residual)
        return np.array([block.weight @ (squares - block.claims), block.weight @ (mean * block.policy_totals(mean))])

    excess, squares = blocks.total(sums)
    return max(float(excess / squares), 0.0)


def _score_and_information(block: _DesignBlock, coefficients: Array, alpha: float) -> tuple[Array, Any]:
    mean = block.volume * np.exp(block.design @ coefficients)
    weight = block.weight / (1 + alpha * block.policy_totals(mean))
    weighted_design = block.design.multiply((weight * mean)[:, None]).tocsr()
    return block.design.T @ (weight * (block.claims - mean)), block.design.T @ weighted_design


def _curve_complement(book: SelectionBook, current: CurrentRates, table: RateTable) -> Array:
    """Return the correction that brings a fitted curve nearest to the current relativities, by least squares."""
    gram, moments = book.dataset.blocks.total(_curve_moments, current, table)
    scale = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    return np.asarray(np.linalg.lstsq(gram / scale / scale[:, None], moments / scale, rcond=1e-12)[0] / scale)


def _curve_moments(records: Records, current: CurrentRates, table: RateTable) -> tuple[Array, Array]:
    relativities = current.relativities(current.tables_on(table_columns(table)), records)
    gap = np.log(relativities / table.relativities(records.covariates))
    design = _table_design(table, records.covariates)
    weighted_design = design.multiply((records.weight * records.exposure * ~np.isnan(gap))[:, None]).tocsr()
    return (design.T @ weighted_design).toarray(), weighted_design.T @ np.nan_to_num(gap)


def _maximise(blocks: Any, tables: Sequence[_AnchoredTable], start: Array, alpha: float) -> Array:
    """Return the coefficients at the posterior mode, by Fisher scoring with backfitting in each step."""
    expansion_point = start
    coefficients = np.concatenate([[0.0], *(entry.complement for entry in tables)])
    is_level = np.zeros(len(start), dtype=bool)
    for entry in tables:
        is_level[entry.columns] = not entry.table.polynomials
    for number in range(_MAX_PASSES):
        score, information = blocks.total(_score_and_information, expansion_point, alpha)
        backfitter = _Backfitter(tables, score, information.tocsr(), expansion_point, coefficients)
        estimates_priors = number < _PASSES_THAT_ESTIMATE_PRIORS
        for sweep in range(_MAX_SWEEPS):
            if backfitter.sweep(estimates_priors and 0 < sweep <= _ESTIMATING_SWEEPS) < _TOLERANCE and sweep:
                break
        coefficients = backfitter.coefficients
        step = coefficients - expansion_point
        has_records = information.diagonal() > 0
        if not estimates_priors and np.abs(step[has_records]).max() < 10 * _TOLERANCE:
            break
        longest_step = np.abs(step[is_level & has_records]).max(initial=0)
        expansion_point = expansion_point + step / max(longest_step / _MAX_STEP, 1)
    return coefficients


class _Backfitter:
    """An updater of one block of deviations after another, on a quadratic log-likelihood."""

    def __init__(
        self, tables: Sequence[_AnchoredTable], score: Array, information: Any, expansion_point: Array, start: Array
    ) -> None:
        self._tables = tables
        self._score_at_zero = score + information @ expansion_point
        self._intercept_row = information[[0]].toarray()[0]
        self._rows = [information[entry.columns] for entry in tables]
        self._block_information = [
            [block.information(rows[:, entry.columns]) for block in entry.blocks]
            for entry, rows in zip(tables, self._rows, strict=True)
        ]
        self.coefficients = start.copy()

    def sweep(self, estimates_priors: bool) -> float:
        """Update every block once, and return the largest change in a deviation."""
        coefficients, largest_change = self.coefficients, 0.0
        for entry, rows, informations in zip(self._tables, self._rows, self._block_information, strict=True):
            for block, information in zip(entry.blocks, informations, strict=True):
                intercept_score = self._score_at_zero[0] - self._intercept_row @ coefficients
                coefficients[0] += intercept_score / self._intercept_row[0]
                before = block.deviations
                score = block.to_coefficients.T @ (self._score_at_zero[entry.columns] - rows @ coefficients)
                score += information * before if information.ndim == 1 else information @ before
                if estimates_priors:
                    block.estimate_prior(score / entry.noise, information / entry.noise)
                coefficients[0] += block.update(score / entry.noise, information / entry.noise)
                coefficients[entry.columns] += block.to_coefficients @ (block.deviations - before)
                largest_change = max(largest_change, float(np.abs(block.deviations - before).max()))
        return largest_change


def _finished_table(book: SelectionBook, rates: SelectedRates, entry: _AnchoredTable, coefficients: Array) -> RateTable:
    """Return the table with its anchored relativities, at 1 in any base level, and in order if it must be monotone."""
    table = entry.table
    if table.polynomials:
        by_cell = coefficients.reshape(len(table.cells), -1)
        values = table.values + np.einsum("cb,bpk->cpk", by_cell[:, 1:], basis_polynomials(table.polynomials[0].curve))
        values[:, :, 0] += by_cell[:, [0]] - by_cell[0, 0]
        return replace(table, values=values)

    # A cell without policies or a current rate, such as an area of a map, has only the model's relativity to go by.
    values = np.where(entry.has_complement, np.exp(coefficients), table.values)
    if is_one_way(table):
        term = table.keys[0].term
        if term.direction:
            from scipy.optimize import isotonic_regression

            exposure, _ = book.dataset.policy_totals.by_level(term.name, len(term.levels))
            steps = slice(term.step_count)
            values[steps] = isotonic_regression(values[steps], weights=exposure[steps], increasing=term.direction > 0).x
        if len(codes := base_codes(book, rates, term.name)):
            values = values / values[codes[0]]
    return replace(table, values=values)


def _discount_notices(tables: Sequence[_AnchoredTable]) -> Iterator[Notice]:
    for entry in tables:
        for block in entry.blocks:
            if block.is_discounted:
                yield notice(
                    "complement-discounted",
                    "The claims clearly contradict the spread of the current relativities of "
                    f"{quoted(entry.table.name)}. Those are raised to the power {1 - block.discount:.2f} before they "
                    "are given any weight.",
                )
