"""Tabulate actual against expected (A/E) claims and cost, by any column of the book.

The 95% limits of A/E are the exact Poisson limits for A / u claims, where A is the actual total and u is its variance
per unit, Var(A) / A. For Poisson counts u is 1. Otherwise u is estimated from the squared residuals of a level's
policies about the level's own A/E. The expected total E is taken as known.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.arrays import Array, group_rows, sum_by
from ratefit.data.read_plan import ReadPlan
from ratefit.data.records import Records
from ratefit.data.scan import encode_block
from ratefit.datasets.grouping import Grouping
from ratefit.datasets.portfolio import BlockFigures, Portfolio, PortfolioBlock, PortfolioSource
from ratefit.tariff.fitted import FittedPlan, FittedTariff
from ratefit.wording import argument

# Each list names, in this order: the actual, the expected, their ratio, and its lower and upper limits.
CLAIM_AE_COLUMNS = ["claims", "expected", "ratio", "lower", "upper"]
COST_AE_COLUMNS = ["cost", "expected_cost", "cost_ratio", "cost_lower", "cost_upper"]

# This caps the squared coefficient of variation of a claim amount. Beyond it, the fitted distribution is a worse
# guide to the variance than the claims themselves.
_MAX_SQUARED_CV = 3.0


def actual_expected_table(
    source: PortfolioSource, fitted_plans: Sequence[FittedPlan], by: Sequence[str]
) -> pd.DataFrame:
    """Return the table of `actual_expected.csv`: a row for each model, each column in `by`, and each of its levels."""
    variables = {name: term for fitted_plan in fitted_plans for name, term in fitted_plan.plan.variables.items()}
    names = list(dict.fromkeys(source.resolve_column(argument("by"), name, variables) for name in by))
    tables = []
    with source.read(names, fitted_expectations, source.peril_plans, fitted_plans) as book:
        book = book.regroup_by_policy()
        groupings = {name: book.grouping(name) for name in names}
        for plan_index, fitted_plan in enumerate(fitted_plans):
            for name, grouping in groupings.items():
                table = actual_expected_by_level(
                    book.map_rows(select_model_columns, plan_index), grouping, fitted_plan.plan.has_severity
                )
                tables.append(table.assign(model=fitted_plan.plan.name, variable=name))
    columns = ["model", "variable", "level", "exposure", *CLAIM_AE_COLUMNS]
    if fitted_plans[0].plan.has_severity:
        columns += COST_AE_COLUMNS
    return pd.concat(tables, ignore_index=True)[columns]


def fitted_expectations(
    block: PortfolioBlock, read_plans: Mapping[str, ReadPlan], fitted_plans: Sequence[FittedPlan]
) -> BlockFigures:
    """Return the `expectation_columns` of a block's rows under each plan, summed over the perils.

    Each column's name is prefixed with the index of its plan. Control variables keep their observed values. A row in
    a level that had no claims, and so has no rate, expects none. With development and trend, a row expects what should
    have emerged by now, at the prices of its own dates.
    """
    columns: dict[str, Any] = {}
    for peril, checked in block.perils.items():
        records = encode_block(checked, read_plans[peril].variables)
        for plan_index, fitted_plan in enumerate(fitted_plans):
            tariff = fitted_plan.tariffs[peril]
            claims = tariff.expected(records) * records.exposure
            cost_per_claim = tariff.cost.severity.expected(records) * tariff.load if tariff.cost else 0.0
            cost = claims * cost_per_claim * records.severity_offset
            claims, cost = at_selected_rates(tariff, records, claims, cost)
            for name, values in expectation_columns(tariff, records, claims, cost).items():
                key = f"{plan_index} {name}"
                columns[key] = columns.get(key, 0.0) + np.where(checked.is_used, np.nan_to_num(values), 0.0)
    return BlockFigures(columns)


def at_selected_rates(tariff: FittedTariff, records: Records, claims: Array, cost: Array) -> tuple[Array, Array]:
    """Return the expected claims and cost after any selections, which change the claims only if there is no cost."""
    factor = tariff.selection_factor(records)
    return claims if tariff.cost else claims * factor, cost * factor


def expectation_columns(tariff: FittedTariff, records: Records, claims: Array, cost: Array) -> dict[str, Array]:
    """Return each record's expected claims, its expected cost, and the variance of that cost."""
    return {"expected": claims, "expected_cost": cost, "cost_spread": cost_variance(tariff, records, claims, cost)}


def cost_variance(tariff: FittedTariff, records: Records, claims: Array, cost: Array) -> Array:
    """Return the variance of each record's cost as a compound Poisson, which is cost^2 / claims x (1 + CV^2).

    CV is the coefficient of variation of a claim amount. A severity that has no variance is taken as exponential.
    """
    squared_cv: Array | float = 0.0
    if tariff.cost:
        severity = tariff.cost.severity.prediction(records.covariates, records.offsets)
        squared_cv = np.nan_to_num(severity.variance / severity.mean**2, nan=1.0, posinf=1.0).clip(max=_MAX_SQUARED_CV)
    return np.asarray(cost * cost / claims * (1 + squared_cv))


def select_model_columns(rows: pd.DataFrame, plan_index: int) -> pd.DataFrame:
    """Return the rows with one plan's columns from `fitted_expectations` under their unprefixed names."""
    return rows.rename(columns=lambda name: name.removeprefix(f"{plan_index} "))


def actual_expected_by_level(book: Portfolio, grouping: Grouping, has_severity: bool) -> pd.DataFrame:
    """Return a row for each level of a grouping, with the A/E of the claims and of any cost, and their 95% limits.

    `claims_unit_variance` and any `cost_unit_variance` have the variance per unit, on which those limits rest.
    """
    table = book.sums_by_group(grouping, ["exposure", "claims", "expected", "cost", "expected_cost", "cost_spread"])
    measures = [CLAIM_AE_COLUMNS, COST_AE_COLUMNS] if has_severity else [CLAIM_AE_COLUMNS]
    for actual_name, expected_name, *ratio_names in measures:
        actual, expected = table[[actual_name, expected_name]].to_numpy().T
        products = book.rows.total(_product_sums, grouping, actual_name, expected_name, book.has_policies)
        actual_squares, cross_products, expected_squares = products[:, table.index]
        with np.errstate(all="ignore"):
            ratio = np.where(expected > 0, actual / expected, np.nan)
            # This is the sum over a level's policies of (actual - ratio x expected)^2.
            residual_squares = np.maximum(actual_squares - 2 * ratio * cross_products + ratio**2 * expected_squares, 0)
            # The residuals of a low-volume level say little, so the whole book's overdispersion sets a floor.
            if actual_name == "claims":
                floor = _claim_variance_floor(residual_squares, actual, expected, expected_squares)
            else:
                floor = _cost_variance_floor(residual_squares, expected, table["cost_spread"].to_numpy())
            unit_variance = np.fmax(floor, residual_squares / np.where(actual > 0, actual, np.nan))
            lower, upper = _scaled_poisson_limits(actual, expected, unit_variance)
        table[ratio_names] = np.where(expected > 0, [ratio, lower, upper], np.nan).T
        table[f"{actual_name}_unit_variance"] = unit_variance
    return table.reset_index(drop=True)


def _claim_variance_floor(residual_squares: Array, actual: Array, expected: Array, expected_squares: Array) -> Array:
    """Return each level's variance per claim if Var = mu + alpha mu^2, with the whole book's moment estimate alpha."""
    alpha = max((np.nansum(residual_squares) - actual.sum()) / expected_squares.sum(), 0)
    return np.asarray(1 + alpha * expected_squares / expected)


def _cost_variance_floor(residual_squares: Array, expected: Array, model_variance: Array) -> Array:
    """Return each level's compound Poisson variance per unit of cost, raised by the whole book's overdispersion."""
    overdispersion = max(np.nansum(residual_squares) / model_variance.sum(), 1.0)
    return np.asarray(overdispersion * model_variance / expected)


def _scaled_poisson_limits(actual: Array, expected: Array, unit_variance: Array) -> tuple[Array, Array]:
    """Return the lower and upper exact 95% limits of A/E, taking actual / `unit_variance` as a Poisson count."""
    count = actual / unit_variance
    lower = np.where(actual > 0, special.gammaincinv(count, 0.025), 0.0) * unit_variance / expected
    upper = special.gammaincinv(count + 1, 0.975) * unit_variance / expected
    return lower, upper


def _product_sums(
    rows: pd.DataFrame, grouping: Grouping, actual_name: str, expected_name: str, has_policies: bool
) -> Array:
    """Return the sums of actual^2, actual x expected and expected^2 over each level's policies, as (3, levels)."""
    codes = grouping.codes(rows)
    weight, actual, expected = (rows[name].to_numpy() for name in ("weight", actual_name, expected_name))
    if has_policies:
        # A policy's rows are correlated, so those in the same level are summed first.
        unit, first_row = group_rows([codes, pd.factorize(rows["policy"])[0]], len(rows))
        codes, weight = codes[first_row], weight[first_row]
        actual = sum_by(unit, actual, len(first_row))
        expected = sum_by(unit, expected, len(first_row))
    products = (actual * actual, actual * expected, expected * expected)
    return np.array([sum_by(codes, weight * product, len(grouping.labels)) for product in products])
