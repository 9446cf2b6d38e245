"""This module reconciles the current tariff with a column of the premiums that were charged."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ratefit.config.spec import Config
from ratefit.data.by_peril import ByPeril
from ratefit.data.columns.hints import TOTAL_PREMIUM_PATTERN, Hint, name_hints
from ratefit.data.read_plan import ReadPlan
from ratefit.data.roles import CoverPeriod
from ratefit.datasets.grouping import Grouping
from ratefit.datasets.portfolio import BlockFigures, Portfolio, PortfolioBlock, PortfolioSource
from ratefit.datasets.training import TrainingData
from ratefit.errors import counted, listed, quoted
from ratefit.io.extract import Extract
from ratefit.notices import Notice, notice
from ratefit.selected_rates.current import CurrentRates, CurrentTariff, Rerater

COLUMNS = ["column", "period", "policies", "exposure", "charged", "rerated", "ratio", "share_matching"]
ALL_PERIODS = "all"
_MATCH_TOLERANCE = 0.01  # A premium matches if it is within this share of the re-rated one.
_MIN_MATCHING_SHARE = 0.9  # of the latest period's policies


def reconcile_current_tariff(
    current: CurrentTariff, config: Config, plan: ReadPlan, extract: Extract
) -> tuple[pd.DataFrame | None, list[Notice]]:
    """Return the table of `reconciliation.csv`, or None if the data has no premium, and the notices on the tariff.

    Both premiums are earned over the exposure. Earlier periods were charged at earlier rates, so only the latest is
    expected to match. This raises if the tariff has no rate for some policy.
    """
    rerater = Rerater(current.plan, current.readers(config, extract))
    notices = list(_basis_notices(current, config))
    column, is_annual = _premium_column(config, extract)
    if column is None:
        return None, notices
    source = PortfolioSource(extract, plan, ByPeril({}))
    roles = plan.roles
    period_column = roles.exposure.start if isinstance(roles.exposure, CoverPeriod) else roles.period_column
    names = [column, *filter(None, [period_column])]
    with source.read(names, _rerate_block, rerater, column, plans=rerater.read_plans) as book:
        book = book.map_rows(lambda rows: rows[rows["premium"] > 0])
        bases = (True, False) if is_annual is None else (is_annual,)
        by_basis = [book.map_rows(_with_earned_premiums, basis) for basis in bases]
        book = min(by_basis, key=lambda book: float(book.weighted_totals("log_gap")[0]))
        table = _reconciliation(book, period_column).assign(column=column)[COLUMNS]
    if not len(table):
        return None, notices
    return table, [*notices, *_mismatch_notices(table, current)]


def _premium_column(config: Config, extract: Extract) -> tuple[str | None, bool | None]:
    """Return the column of premiums, by the config or else by its name, and whether it is annual, if that is known."""
    indication = config.rate_level.indication
    if indication and indication.premium_column:
        return indication.premium_column, bool(indication.keys.annual_premium)
    columns = [name for name in extract.shared_columns if Hint.PREMIUM in name_hints(name) and extract.can_read(name)]
    if len(columns) > 1:
        columns = [name for name in columns if re.search(TOTAL_PREMIUM_PATTERN, name)]
    return (columns[0] if len(columns) == 1 else None), None


def _rerate_block(block: PortfolioBlock, rerater: Rerater, column: str) -> BlockFigures:
    annual, faults = rerater.annual_premiums(block.cells, block.book.is_used)
    charged = block.columns[column].with_decimal_mark(block.cells).numbers(column).values
    return BlockFigures({"annual": annual, "premium": charged}, faults)


def _with_earned_premiums(rows: pd.DataFrame, is_annual: bool) -> pd.DataFrame:
    rerated = rows["annual"] * rows["years"]
    charged = rows["premium"] * rows["years"] if is_annual else rows["premium"]
    ratio = (rerated / charged).where(rerated > 0, 1e-9)
    matches = 1.0 * ((ratio - 1).abs() <= _MATCH_TOLERANCE)
    return rows.assign(policies=1.0, rerated=rerated, charged=charged, matches=matches, log_gap=np.abs(np.log(ratio)))


def _reconciliation(book: Portfolio, period_column: str | None) -> pd.DataFrame:
    groupings = [book.grouping(period_column)] if period_column else []
    groupings.append(Grouping("years", [ALL_PERIODS], np.zeros(0)))
    names = ["policies", "exposure", "charged", "rerated", "matches"]
    table = pd.concat([book.sums_by_group(grouping, names) for grouping in groupings], ignore_index=True)
    return table.assign(
        period=table["level"],
        ratio=table["rerated"] / table["charged"],
        share_matching=table["matches"] / table["policies"],
    )


def unmatched_row_notices(training: TrainingData) -> Iterator[Notice]:
    """Yield a notice for each table of a typed tariff that has an unused row, and prices some policy as any other."""
    current = training.current_tariff
    if not isinstance(current, CurrentRates) or current.rates.roles.claims:
        return
    for name, term in current.rates.variables.items():
        if not term.takes_collective:
            continue
        other_rows, *rows_by_level = training.dataset.blocks.total(current.rows_by_level, name)
        unused = [quoted(level) for level, rows in zip(term.levels, rows_by_level, strict=True) if not rows]
        if unused and other_rows:
            yield notice(
                "tariff-row-unused",
                f"The current tariff {current.name} has a rate for {listed(unused)} of {quoted(name)}, which no policy "
                f"has, and {counted(other_rows, 'row')} take its rate for any other level. Check the spelling there.",
            )


def _basis_notices(current: CurrentTariff, config: Config) -> Iterator[Notice]:
    if "loadings" in config.settings and current.plan.is_from_fit and not current.plan.loadings:
        yield notice(
            "current-tariff-is-pure",
            f"The current tariff {current.name} has no expenses or profit, so a rate change from it is overstated. "
            "Export it with its `loadings`, or type it as a simple file with the base rate that is charged.",
        )


def _mismatch_notices(table: pd.DataFrame, current: CurrentTariff) -> Iterator[Notice]:
    latest = table.iloc[max(len(table) - 2, 0)]
    if latest["share_matching"] < _MIN_MATCHING_SHARE:
        policies = "the policies" if len(table) == 1 else f"the policies that start in {latest['period']}"
        cause = "Unless the rates have changed since, it lacks a discount or a loading."
        if current.plan.is_from_fit and not current.plan.loadings:
            cause = "It is a pure premium, with no expenses or profit."
        yield notice(
            "current-premium-differs",
            f"The current tariff {current.name} gives the premium in {quoted(latest['column'])}, to within 1%, for "
            f"only {latest['share_matching']:.0%} of {policies}, and its total for them is {latest['ratio']:.3f} times "
            f"that column's. {cause} `reconciliation.csv` has the figures.",
        )
