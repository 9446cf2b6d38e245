"""This module reads a book with the claims and the cost that a tariff expects of each row.

With development and trend, a row expects what should have emerged by the date of the claims, at the prices of its own
dates. The rows gain these columns:

    expected, expected_cost   0 where the tariff does not predict them
    cost_spread               the variance of the cost, or 0 without a severity model
    premium                   per policy-year, and NaN if the row has no rate
    earned_premium            for the row's exposure
    emerged_premium           the part of that whose cost should have emerged
    segment NAME              the row's level of each variable that is monitored by its levels
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.actual_expected import cost_variance
from ratefit.analysis.monitoring.emergence import smoothed_pattern
from ratefit.analysis.monitoring.segments import NO_COVER, Segmentation, level_key
from ratefit.arrays import Array
from ratefit.data.checks.block_checker import CheckedBlock
from ratefit.data.faults import Faults
from ratefit.data.read_plan import ReadPlan
from ratefit.data.records import UNSEEN, Records
from ratefit.data.roles import ColumnRoles
from ratefit.data.scan import scan_block
from ratefit.data.times import project_rows
from ratefit.datasets.portfolio import BlockFigures, Portfolio, PortfolioBlock, PortfolioSource
from ratefit.errors import RatefitError, listed, quoted
from ratefit.io.extract import Extract
from ratefit.rating.rater import Rater, pricing_read_plan, with_missing_codes
from ratefit.tariff.fitted import FittedPlan, FittedTariff


@contextmanager
def read_expectations(
    source: PortfolioSource, tariff: FittedPlan, segmentations: Sequence[Segmentation]
) -> Iterator[Portfolio]:
    """Yield the book's rows. Its `job_totals` has the variables in which some row has a level with no rate."""
    raters = {}
    for peril, rates in tariff.plan.adjusted.items():
        plan = pricing_read_plan(rates).for_extract(source.extract)
        plan = replace(plan, roles=replace(plan.roles, exposure=1.0), refuse_unseen=False)
        if missing := [quoted(column) for column in plan.columns if not source.extract.has_column(column)]:
            raise RatefitError(f"The tariff prices by {listed(missing)}, which {source.extract.name} does not have.")
        raters[peril] = Rater(rates, tariff.tariffs.get(peril), plan)
    columns = list(dict.fromkeys(entry.column for entry in segmentations if entry.column))
    by_levels = [entry for entry in segmentations if not entry.column]
    claims_roles = {peril: _with_smoothed_pattern(plan.roles) for peril, plan in source.peril_plans.items()}
    control_plans = {peril: _control_plan(rater, source.extract) for peril, rater in raters.items()}
    plans = [*(rater.read_plan for rater in raters.values()), *control_plans.values()]
    with source.read(columns, _block_figures, raters, by_levels, claims_roles, control_plans, plans=plans) as book:
        yield book


def _with_smoothed_pattern(roles: ColumnRoles) -> ColumnRoles:
    if not roles.projection:
        return roles
    pattern = smoothed_pattern(roles.projection.development)
    return roles.with_timing(projection=roles.projection.model_copy(update={"development": pattern}))


def _control_plan(rater: Rater, extract: Extract) -> ReadPlan:
    """Return the plan that reads those of a model's control variables that a file has."""
    terms = rater.tariff.variables if rater.tariff else {}
    controls = {
        name: term for name, term in terms.items() if term.price_at is not None and extract.has_column(term.column)
    }
    return ReadPlan(rater.read_plan.roles, controls).for_extract(extract)


def _block_figures(
    block: PortfolioBlock,
    raters: Mapping[str, Rater],
    segmentations: Sequence[Segmentation],
    claims_roles: Mapping[str, ColumnRoles],
    control_plans: Mapping[str, ReadPlan],
) -> BlockFigures:
    """Return the columns that the module's docstring lists, for one block, summed over the perils."""
    columns: dict[str, Any] = {}
    faults = Faults()
    unrated_variables = set()
    for peril, rater in raters.items():
        checked, records = scan_block(
            with_missing_codes(block.cells, rater.read_plan), rater.read_plan, block.book.is_used
        )
        faults |= checked.faults
        # A tariff that was typed by hand does not say which claims are of which peril, so they are read together.
        claims_key = peril if block.perils.is_split else next(iter(block.perils))
        figures = _peril_figures(rater, checked, records, block.perils[claims_key], claims_roles[claims_key])
        if rater.tariff and control_plans[peril].variables:
            figures = _at_observed_controls(figures, rater.tariff, records, block, control_plans[peril])
        for name, values in figures.items():
            columns[name] = columns.get(name, 0.0) + values
        has_no_rate = checked.is_used & np.isnan(figures["premium"])
        for name in rater.rates.rating_variables.keys() & records.covariates.codes.keys():
            if np.any(records.covariates.column(name)[has_no_rate] == UNSEEN):
                unrated_variables.add(name)
        covariates = rater.tariff.model_covariates(records.covariates) if rater.tariff else records.covariates
        for entry in segmentations:
            if entry.peril == peril:
                codes = np.where(checked.is_used, entry.codes(covariates), entry.labels.index(NO_COVER))
                columns[level_key(entry.variable)] = pd.Categorical.from_codes(
                    codes, pd.Index(list(entry.labels), dtype=object)
                )
    return BlockFigures(columns, faults, unrated_variables)


def _peril_figures(
    rater: Rater, checked: CheckedBlock, records: Records, with_claims: CheckedBlock, roles: ColumnRoles
) -> dict[str, Array]:
    """Return one peril's part of each column. A row without its cover has 0 in all of them."""
    prices = rater.prices(checked, records)
    premium = prices["premium"]
    years = np.where(with_claims.is_used, with_claims.exposure, 0.0) / roles.exposure_per_year
    emerged_years, cost_share = years, np.ones(len(years))
    if with_claims.times and roles.timing:
        times = project_rows(with_claims.times, roles.timing)
        emerged_years, cost_share = years * times.claims_offset, times.severity_offset

    claims = cost = variance = np.zeros(len(premium))
    if rater.tariff and rater.tariff.cost:
        claims, cost = prices["frequency"] * emerged_years, premium * emerged_years * cost_share
        covariates = rater.tariff.at_controls(rater.tariff.model_covariates(records.covariates))
        covariates = rater.tariff.in_first_protected_group(covariates)
        variance = np.nan_to_num(cost_variance(rater.tariff, replace(records, covariates=covariates), claims, cost))
    elif rater.rates.frequency or not rater.rates.has_cost:
        claims = premium / rater.rates.average_cost * emerged_years
    else:
        cost = premium * emerged_years * cost_share
    figures = {"expected": claims, "expected_cost": cost, "cost_spread": variance, "premium": premium}
    return figures | {"earned_premium": premium * years, "emerged_premium": premium * emerged_years * cost_share}


def _at_observed_controls(
    figures: Mapping[str, Array], tariff: FittedTariff, records: Records, block: PortfolioBlock, plan: ReadPlan
) -> dict[str, Array]:
    """Return a peril's figures with each control variable at the row's own value, if the fit saw such a value.

    A new year therefore stays at its `price_at`, and a sales channel does not put the other variables out.
    """
    checked, controls = scan_block(block.cells, plan, block.book.is_used)
    columns = {}
    for name in plan.variables:
        term, values = tariff.variables[name], controls.covariates.column(name)
        lowest, highest = (0, len(term.levels) - 1) if term.levels else (term.low, term.high)
        is_seen = checked.is_used & (values >= lowest) & (values <= highest)
        columns[name] = np.where(is_seen, values, np.array(term.control_value))
    covariates = tariff.in_first_protected_group(tariff.model_covariates(records.covariates))
    records = replace(records, covariates=covariates.with_columns(columns))
    frequency, *severity = (component.control_factor(records) for component in tariff.components)
    cost = frequency * (severity[0] if severity else 1.0)
    factors = {"expected": frequency, "expected_cost": cost, "cost_spread": cost**2 / frequency}
    return {name: values * factors.get(name, 1.0) for name, values in figures.items()}
