"""This module reads a book with the claims and the cost that a tariff expects of each row, as it is charged.

With development and trend, a row expects what should have emerged by the date of the claims, at the prices of its own
dates. The rows gain these columns:

    expected, expected_cost   0 where the tariff does not predict them
    cost_spread               the variance of the cost, or 0 without a severity model
    premium                   per policy-year, and NaN if the row has no rate
    segment NAME              the row's level of each variable that is monitored by its levels
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.actual_expected import cost_variance
from ratefit.analysis.monitoring.segments import NO_COVER, Segmentation, level_key
from ratefit.arrays import Array
from ratefit.data.checks.block_checker import CheckedBlock
from ratefit.data.faults import Faults
from ratefit.data.projection import Timing
from ratefit.data.records import UNSEEN, Records
from ratefit.data.scan import scan_block
from ratefit.data.times import project_rows
from ratefit.datasets.portfolio import BlockFigures, Portfolio, PortfolioBlock, PortfolioSource
from ratefit.errors import RatefitError, listed, quoted
from ratefit.rating.rater import Rater, pricing_read_plan, with_missing_codes
from ratefit.tariff.fitted import FittedPlan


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
    timings = {peril: plan.roles.timing for peril, plan in source.peril_plans.items()}
    plans = [rater.read_plan for rater in raters.values()]
    with source.read(columns, _block_figures, raters, by_levels, timings, plans=plans) as book:
        yield book


def _block_figures(
    block: PortfolioBlock,
    raters: Mapping[str, Rater],
    segmentations: Sequence[Segmentation],
    timings: Mapping[str, Timing | None],
) -> BlockFigures:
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
        figures = _peril_figures(rater, checked, records, block.perils[claims_key], timings[claims_key])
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
    rater: Rater, checked: CheckedBlock, records: Records, with_claims: CheckedBlock, timing: Timing | None
) -> dict[str, Array]:
    """Return one peril's part of each column. A row without its cover has 0 in all of them."""
    prices = rater.prices(checked, records)
    premium = prices["premium"]
    years = np.where(with_claims.is_used, with_claims.exposure, 0.0) / rater.read_plan.roles.exposure_per_year
    emerged_years, cost_share = years, np.ones(len(years))
    if with_claims.times and timing:
        times = project_rows(with_claims.times, timing)
        emerged_years, cost_share = years * times.claims_offset, times.severity_offset

    claims = cost = variance = np.zeros(len(premium))
    if rater.tariff and rater.tariff.cost:
        claims, cost = prices["frequency"] * emerged_years, premium * emerged_years * cost_share
        covariates = rater.tariff.at_controls(rater.tariff.model_covariates(records.covariates))
        _, covariates = next(iter(rater.tariff.over_protected_mix(covariates)))
        variance = np.nan_to_num(cost_variance(rater.tariff, replace(records, covariates=covariates), claims, cost))
    elif rater.rates.frequency or not rater.rates.has_cost:
        claims = premium / rater.rates.average_cost * emerged_years
    else:
        cost = premium * emerged_years * cost_share
    return {"expected": claims, "expected_cost": cost, "cost_spread": variance, "premium": premium}
