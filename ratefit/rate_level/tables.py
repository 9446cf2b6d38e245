"""This module makes a run's tables of development and of trend."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ratefit.component import Component
from ratefit.data.projection import Trend
from ratefit.rate_level.development.chain_ladder import DevelopmentFactors
from ratefit.rate_level.development.factors import Development
from ratefit.rate_level.development.triangle import MEASURE_NAMES
from ratefit.rate_level.trend_regression import TrendFit

ALL_YEARS = "all"
_COLUMNS = {
    "development": ["measure", "age", "link_ratio", "to_ultimate", "std_error"],
    "triangles": ["measure", "year", "age", "value"],
    "ultimates": ["measure", "accident_year", "age", "reported", "ultimate", "std_error"],
    "trend": ["measure", "rate", "lower", "upper", "selected"],
    "trend_points": ["measure", "year", "time", "observed", "lower", "upper", "fitted"],
}


def development_tables(development: Development) -> dict[str, pd.DataFrame]:
    """Return the tables of `development.csv`, `triangles.csv` and `ultimates.csv`, without their column `peril`."""
    parts: dict[str, list[pd.DataFrame]] = {"development": [], "triangles": [], "ultimates": []}
    for measure in MEASURE_NAMES:
        if measure in development.factors:
            for name, table in _measure_tables(development.factors[measure]).items():
                parts[name].append(table.assign(measure=measure))
    return {name: _stack(name, tables) for name, tables in parts.items()}


def _measure_tables(factors: DevelopmentFactors) -> dict[str, pd.DataFrame]:
    """Return one measure's part of each table. A factor's `std_error` is that of the year now at its age."""
    by_age = pd.DataFrame(
        {
            "age": factors.ages,
            "link_ratio": factors.link_ratios,
            "to_ultimate": factors.to_ultimate,
            "std_error": np.nan,
        }
    )
    triangle = factors.triangle
    year_errors = factors.year_errors
    if triangle is None or year_errors is None:
        return {"development": by_age}
    reported, columns = triangle.latest, triangle.latest_columns
    ultimate = reported * factors.to_ultimate[columns]
    std_errors = np.full(len(factors.ages), np.nan)
    std_errors[columns] = year_errors[:-1] / np.where(reported > 0, reported, np.nan)
    row, column = np.nonzero(~np.isnan(triangle.values))
    cells = {"year": triangle.years[row], "age": triangle.ages[column], "value": triangle.values[row, column]}
    by_year = {
        "accident_year": [*map(str, triangle.years), ALL_YEARS],
        "age": np.append(triangle.ages[columns], np.nan),
        "reported": np.append(reported, reported.sum()),
        "ultimate": np.append(ultimate, ultimate.sum()),
        "std_error": year_errors,
    }
    return {
        "development": by_age.assign(std_error=std_errors),
        "triangles": pd.DataFrame(cells),
        "ultimates": pd.DataFrame(by_year),
    }


def trend_tables(
    fits: Mapping[Component, TrendFit | None], trends: Mapping[Component, Trend]
) -> dict[str, pd.DataFrame]:
    """Return the tables of `trend.csv` and `trend_points.csv`, without their column `peril`."""
    rows, points = [], []
    for component, fit in fits.items():
        estimate = (fit.rate, *fit.limits) if fit else (np.nan,) * 3
        rows.append((component.value, *estimate, trends[component].rates[-1]))
        if fit:
            points.append(fit.points.assign(measure=component.value))
    return {"trend": pd.DataFrame(rows, columns=_COLUMNS["trend"]), "trend_points": _stack("trend_points", points)}


def _stack(name: str, tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, ignore_index=True)[_COLUMNS[name]] if tables else pd.DataFrame(columns=_COLUMNS[name])


def with_peril_column(table: pd.DataFrame, peril: str | None) -> pd.DataFrame:
    """Return a table with a first column `peril`, which is empty for a whole book."""
    return table.assign(peril=peril or "")[["peril", *table.columns]]
