"""Actual against expected claims and cost, by any column of the book."""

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

CLAIM_AE_COLUMNS = ["claims", "expected", "ratio", "lower", "upper"]
COST_AE_COLUMNS = ["cost", "expected_cost", "cost_ratio", "cost_lower", "cost_upper"]
_MOST_SCATTER = 3.0  # a claim's squared coefficient of variation. Past it a fitted law says less than the claims do
COLUMNS = ["model", "variable", "level", "exposure", *CLAIM_AE_COLUMNS]


def actual_expected_table(
    files: PortfolioSource, fitted_plans: Sequence[FittedPlan], by: Sequence[str]
) -> pd.DataFrame:
    variables = {name: term for fitted_plan in fitted_plans for name, term in fitted_plan.plan.variables.items()}
    names = list(dict.fromkeys(files.resolve_column(argument("by"), name, variables) for name in by))
    with files.read(names, fitted_expectations, files.peril_plans, fitted_plans) as book:
        book = book.regroup_by_policy()
        groupings = {name: book.grouping(name) for name in names}
        tables = [
            actual_expected_by_level(
                book.map_rows(select_model_columns, number), grouping, fitted_plan.plan.has_severity
            ).assign(model=fitted_plan.plan.name, variable=name)
            for number, fitted_plan in enumerate(fitted_plans)
            for name, grouping in groupings.items()
        ]
    return pd.concat(tables, ignore_index=True)[COLUMNS + COST_AE_COLUMNS * fitted_plans[0].plan.has_severity]


def fitted_expectations(
    block: PortfolioBlock, plans: Mapping[str, ReadPlan], fitted_plans: Sequence[FittedPlan]
) -> BlockFigures:
    """With controls at their own values. Where a level has no claims, none are expected."""
    columns: dict[str, Any] = {}
    for peril, checked in block.perils.items():
        records = encode_block(checked, plans[peril].variables)
        for number, tariff in enumerate(fitted_plan.tariffs[peril] for fitted_plan in fitted_plans):
            claims = tariff.expected(records) * records.exposure
            each = tariff.cost.severity.expected(records) * tariff.load if tariff.cost else 0.0
            for name, values in expectation_columns(tariff, records, claims, claims * each).items():
                own = np.where(checked.is_used, np.nan_to_num(values), 0.0)
                columns[f"{number} {name}"] = columns.get(f"{number} {name}", 0.0) + own
    return BlockFigures(columns)


def expectation_columns(tariff: FittedTariff, records: Records, claims: Array, cost: Array) -> dict[str, Array]:
    """`cost_spread` is the variance of the cost under Poisson counts. A law with none is taken as exponential."""
    scatter: Array | float = 0.0
    if tariff.cost:
        each = tariff.cost.severity.prediction(records.covariates, records.offsets)
        scatter = np.nan_to_num(each.variance / each.mean**2, nan=1.0, posinf=1.0).clip(max=_MOST_SCATTER)
    return {"expected": claims, "expected_cost": cost, "cost_spread": cost * cost / claims * (1 + scatter)}


def select_model_columns(rows: pd.DataFrame, number: int) -> pd.DataFrame:
    return rows.rename(columns=lambda name: name.removeprefix(f"{number} "))


def actual_expected_by_level(book: Portfolio, grouping: Grouping, in_money: bool) -> pd.DataFrame:
    """A row for each level. The limits are a Poisson's exact ones, for as many claims as its scatter is worth."""
    table = book.sums_by_group(grouping, ["exposure", *CLAIM_AE_COLUMNS[:2], *COST_AE_COLUMNS[:2], "cost_spread"])
    for names in (CLAIM_AE_COLUMNS, COST_AE_COLUMNS)[: 1 + in_money]:
        actual, expected = table[names[:2]].to_numpy().T
        aa, ae, ee = book.rows.total(_products, grouping, names[:2], book.has_policies)[:, table.index]
        with np.errstate(all="ignore"):
            ratio = np.where(expected > 0, actual / expected, np.nan)
            scatter = np.maximum(aa - 2 * ratio * ae + ratio**2 * ee, 0)
            # A thin level's own scatter says little, so the whole book's is the least that it is given.
            if names is CLAIM_AE_COLUMNS:
                least = 1 + max((np.nansum(scatter) - actual.sum()) / ee.sum(), 0) * ee / expected
            else:
                spread = table["cost_spread"].to_numpy()
                least = max(np.nansum(scatter) / spread.sum(), 1.0) * spread / expected
            unit = np.fmax(least, scatter / np.where(actual > 0, actual, np.nan))
            lower = np.where(actual > 0, special.gammaincinv(actual / unit, 0.025), 0.0) * unit / expected
            upper = special.gammaincinv(actual / unit + 1, 0.975) * unit / expected
        table[names[2:]] = np.where(expected > 0, [ratio, lower, upper], np.nan).T
    return table.reset_index(drop=True)


def _products(rows: pd.DataFrame, grouping: Grouping, names: Sequence[str], has_policies: bool) -> Array:
    """Of actual and expected, over the policies in each level."""
    codes, (weight, actual, expected) = grouping.codes(rows), (rows[name].to_numpy() for name in ("weight", *names))
    if has_policies:
        unit, first = group_rows([codes, pd.factorize(rows["policy"])[0]], len(rows))
        codes, weight, actual, expected = (
            codes[first],
            weight[first],
            *(sum_by(unit, each, len(first)) for each in (actual, expected)),
        )
    products = (actual * actual, actual * expected, expected * expected)
    return np.array([sum_by(codes, weight * each, len(grouping.labels)) for each in products])
