"""This module measures the rate impact of a proposed tariff: who would pay more or less than their current premium.

In the output, and in the columns of the rows, `old` is the current premium and `new` is the proposed one.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, extremes
from ratefit.datasets.grouping import Grouping, GroupingColumn
from ratefit.datasets.portfolio import Portfolio
from ratefit.errors import RatefitError, quoted
from ratefit.notices import warn_of
from ratefit.rating.comparison import RateComparison
from ratefit.rating.current_premium import (
    EXPOSURE,
    YEAR,
    on_common_period,
    resolve_premium_period,
    warn_of_outlying_premiums,
)
from ratefit.rating.rate_change import apply_rate_change, solve_scale
from ratefit.wording import argument

COLUMNS = ["by", "level", "policies", "old_premium", "new_premium", "change"]
DOUBLE_LIFT_COLUMNS = ["new_over_old", "exposure", "actual", "old", "new"]

# The summary gives the share of policies whose rate change is beyond each of these.
_LARGE_CHANGE = 0.1
_STEEP_CHANGE = 0.25
_CHANGE_BAND_EDGES = np.array([0.02, 0.05, _LARGE_CHANGE, 0.15, _STEEP_CHANGE, 0.5])  # on each side of 0
_CHANGE_TOLERANCE = 1e-9  # this keeps a policy that is exactly at a limit in the band that ends there

# A group is named among the largest rate changes only if its change, and its share of the policies, reach these.
_MIN_NAMED_CHANGE = 0.005
_MIN_NAMED_GROUP_SHARE = 0.02
_MAX_NAMED_GROUPS = 3  # for rises, and again for falls

_MAX_TOTAL_RATIO = 3  # two total premiums that differ by more than this factor may be in different units


class Impact(pd.DataFrame):
    """The table of `impact.csv`, with the other results of a rate impact study as attributes."""

    _metadata: ClassVar[list[str]] = ["summary", "movers", "double_lift"]
    summary: dict[str, Any]  # the options and the overall figures, as in `impact.json`
    movers: pd.DataFrame  # the groups of the rating variables whose premiums rise and fall most
    double_lift: pd.DataFrame  # empty unless the claims are known

    @classmethod
    def from_tables(cls, table: Any, summary: dict[str, Any], movers: Any, double_lift: Any) -> "Impact":
        """Return an impact whose tables are each given as a DataFrame, a list of records, or None for no rows."""
        impact = cls(table, columns=COLUMNS)
        impact.summary = summary
        impact.movers = pd.DataFrame(movers, columns=COLUMNS)
        impact.double_lift = pd.DataFrame(double_lift, columns=DOUBLE_LIFT_COLUMNS)
        return impact

    def to_document(self) -> dict[str, Any]:
        """Return the summary and the tables in the form in which `impact.json` stores them."""
        tables = {"table": self, "movers": self.movers, "double_lift": self.double_lift}
        return {"summary": self.summary} | {name: table.to_dict("records") for name, table in tables.items()}


class ImpactOptions(NamedTuple):
    """The basis on which the proposed premiums are compared with the current ones."""

    keep_level: bool = (
        False  # whether the proposed premiums keep their own total, and are not scaled to the current one
    )
    limit: float | None = None  # the largest rate change of any policy, where 0.15 is 15%
    per: str | None = None  # the period of the current premium: `YEAR`, `EXPOSURE`, or None to infer it
    rate_change: float | None = None  # the overall change that the proposed premiums are scaled to, where 0.07 is 7%

    def target_total(self, current_total: float, proposed_total: float) -> float:
        """Return the total to which the proposed premiums are scaled."""
        return proposed_total if self.keep_level else current_total * (1 + (self.rate_change or 0.0))

    @property
    def level_argument(self) -> str | None:
        """The name of the option that moves the total from the current one, if any does."""
        if self.keep_level:
            return "keep_level"
        return "rate_change" if self.rate_change else None

    def validate(self) -> None:
        if self.rate_change is not None and self.keep_level:
            raise RatefitError(
                f"Give {argument('rate_change')} or {argument('keep_level')}, since each sets the total."
            )
        if self.rate_change is not None and not (isinstance(self.rate_change, Real) and -1 < self.rate_change < 1):
            raise RatefitError(
                f"{argument('rate_change')} should be a share between -1 and 1, such as 0.07 for 7%; it is "
                f"{self.rate_change}."
            )
        if self.limit is not None and not (isinstance(self.limit, Real) and 0 <= self.limit <= 1):
            raise RatefitError(
                f"{argument('limit')} should be a share from 0 to 1, such as 0.15 for 15%; it is {self.limit}."
            )
        if self.per not in (None, YEAR, EXPOSURE):
            raise RatefitError(f"{argument('per')} should be `{YEAR}` or `{EXPOSURE}`, not {quoted(self.per)}.")


def measure_impact(comparison: RateComparison, options: ImpactOptions, by: Sequence[str]) -> Impact:
    """Return the rate changes overall, by size of change, and by each column or rating variable in `by`."""
    files = comparison.files
    plan = comparison.proposed.plan
    by_columns = list(dict.fromkeys(files.resolve_column(argument("by"), name, plan.variables) for name in by))
    rating_columns = _rating_columns(comparison)
    with comparison.read([*by_columns, *rating_columns]) as (book, has_claims):
        per = resolve_premium_period(book, comparison, options.per)
        book = on_common_period(book, per)
        policies, current_total, proposed_total = book.weighted_totals("policies", "old", "new").tolist()
        target = options.target_total(current_total, proposed_total)
        scale = solve_scale(book, current_total, proposed_total, target, options.limit, options.level_argument)
        _warn_of_current_premium(book, comparison)

        at_current_total = apply_rate_change(book, current_total / proposed_total)
        unlimited = apply_rate_change(book, target / proposed_total)
        book = apply_rate_change(book, scale, options.limit)

        overall = _impact_table(book, Grouping("change", [""], np.zeros(0)), "all")
        by_change = _impact_table(book, _change_bands(), "change")
        tables = [overall, by_change, *(_impact_table(book, book.grouping(name), name) for name in by_columns)]
        by_rating_column = [_impact_table(book, book.grouping(name), name) for name in rating_columns]
        actual_column = _actual_column(comparison)
        double_lift = _double_lift(at_current_total, actual_column) if has_claims else None
        summary = {
            "model": plan.name,
            "against": comparison.current if isinstance(comparison.current, str) else None,
            "data": None if comparison.fitted else Path(files.extract.name).name,
            "keep_level": options.keep_level,
            "limit": options.limit,
            "rate_change": options.rate_change,
            "gross": plan.loadings is not None,
            "per": per,
            "policies": policies,
            "policyholders": _count_policyholders(book),
            "old_premium": current_total,
            "tariff_premium": proposed_total,
            "scale": scale,
            **_change_distribution(book),
            "unlimited": _change_distribution(unlimited),
            "bands": len(by_change),
            "double_lift_of": None if double_lift is None else actual_column,
        }
    if options.keep_level:
        _warn_if_units_differ(proposed_total / current_total)
    # The empty table gives the columns, in case there is no rating variable.
    largest_changes = _largest_changes(pd.concat([overall[:0], *by_rating_column]), policies)
    return Impact.from_tables(pd.concat(tables, ignore_index=True), summary, largest_changes, double_lift)


def _rating_columns(comparison: RateComparison) -> list[str]:
    """Return the columns of the file that the proposed tariff's rating variables read."""
    files = comparison.files
    columns = [term.column for term in comparison.proposed.plan.variables.values() if term.control_value is None]
    present_columns = filter(files.extract.has_column, columns)
    return list(dict.fromkeys(files.resolve_column("The tariff", column) for column in present_columns))


def _actual_column(comparison: RateComparison) -> str:
    """Return the column that the double lift takes as the actual: `cost` if modelled and known, or else `claims`."""
    claims_plans = comparison.files.peril_plans
    has_amounts = bool(claims_plans) and all(read_plan.roles.amount for read_plan in claims_plans.values())
    return "cost" if comparison.proposed.plan.has_severity and has_amounts else "claims"


def _warn_of_current_premium(book: Portfolio, comparison: RateComparison) -> None:
    """Warn of outliers in a column of current premiums, or of a current tariff that has no cost per claim."""
    if isinstance(comparison.current, str):
        warn_of_outlying_premiums(book, comparison.current)
    elif not (comparison.proposed.plan.is_from_fit and comparison.current.plan.is_from_fit):
        return  # A typed tariff does not say whether it has expenses.
    elif bool(comparison.proposed.plan.loadings) != bool(comparison.current.plan.loadings):
        gross, pure = ("proposed", "current") if comparison.proposed.plan.loadings else ("current", "proposed")
        warn_of(
            "gross-against-pure",
            f"The {gross} premiums include expenses and profit, and the {pure} ones do not. A fixed expense or a "
            "minimum premium then shows as a rate change. Give both runs their `loadings`.",
        )
    elif comparison.proposed.plan.has_severity and not comparison.current.plan.has_cost:
        warn_of(
            "premium-units-differ",
            "The current tariff has no cost per claim, so its premiums are numbers of claims, while the proposed "
            f"premiums are amounts. Check the run that {argument('against_run')} names.",
        )


def _warn_if_units_differ(proposed_over_current: float) -> None:
    if not 1 / _MAX_TOTAL_RATIO < proposed_over_current < _MAX_TOTAL_RATIO:
        warn_of(
            "premium-units-differ",
            f"The proposed premiums total {proposed_over_current:.3g} times the current ones, so they may be in "
            "different units. Without `amount` or `average_cost`, a premium is a number of claims. Leave out "
            f"{argument('keep_level')}.",
        )


def _count_policyholders(book: Portfolio) -> int | None:
    """Return the number of distinct policy numbers, or None if that is unknown or within 1% of the number of rows."""
    if not book.has_policies:
        return None
    policy_count, row_count = book.regroup_by_policy().rows.total(lambda rows: (rows["policy"].nunique(), len(rows)))
    return int(policy_count) if policy_count < 0.99 * row_count else None


def _change_bands() -> Grouping:
    """Return the bands of rate change. A change that is exactly on an edge is in the band nearer to 0."""
    rises = _CHANGE_BAND_EDGES
    falls = -rises[::-1]
    edges = [f"{edge:+.0%}" for edge in (*falls, *rises)]
    labels = [f"below {edges[0]}", *(f"from {low} to {high}" for low, high in pairwise(edges)), f"above {edges[-1]}"]
    return Grouping("change", labels, np.concatenate([falls - _CHANGE_TOLERANCE, rises + _CHANGE_TOLERANCE]))


def _impact_table(book: Portfolio, grouping: Grouping, by: str) -> pd.DataFrame:
    """Return the rows of `impact.csv` for one grouping: each group's policies, total premiums and rate change."""
    sums = book.sums_by_group(grouping, ["policies", "old", "new"])
    return sums.assign(
        by=by,
        old_premium=sums["old"],
        new_premium=sums["new"],
        level=sums["level"].replace("", "all"),
        change=(sums["new"] / sums["old"] - 1).round(12) + 0.0,  # Adding 0.0 turns -0.0 into 0.0.
    )[COLUMNS]


def _change_distribution(book: Portfolio) -> dict[str, float]:
    """Return the shares of policies with each kind of rate change, and the lowest and highest change."""

    def count_changes(rows: pd.DataFrame) -> tuple[Array, list[float]]:
        """Return a block's policies in total and of each kind, and its lowest and highest change."""
        change = rows["change"]
        indicators = [
            np.ones(len(rows)),
            change > _CHANGE_TOLERANCE,
            change < -_CHANGE_TOLERANCE,
            change > _LARGE_CHANGE + _CHANGE_TOLERANCE,
            change < -_LARGE_CHANGE - _CHANGE_TOLERANCE,
            change > _STEEP_CHANGE + _CHANGE_TOLERANCE,
            rows["at_limit"] > 0,
            rows["at_limit"] < 0,
        ]
        return np.array(indicators) @ rows["size"].to_numpy(), extremes(change.to_numpy())

    (all_policies, *counts), extreme_changes = book.rows.total(count_changes)
    keys = ("up", "down", "far_up", "far_down", "steep", "held_up", "held_down")  # in the order of the indicators
    shares = {key: float(count / all_policies) for key, count in zip(keys, counts, strict=True)}
    return shares | {"least": min(extreme_changes), "most": max(extreme_changes)}


def _largest_changes(groups: pd.DataFrame, policies: float) -> pd.DataFrame:
    """Return the groups whose premiums rise most and then those that fall most, with one of each per variable."""
    is_material = groups["policies"].between(_MIN_NAMED_GROUP_SHARE * policies, (1 - _MIN_NAMED_GROUP_SHARE) * policies)
    by_change = groups[is_material].sort_values("change")
    rises = by_change[by_change["change"] >= _MIN_NAMED_CHANGE][::-1]
    falls = by_change[by_change["change"] <= -_MIN_NAMED_CHANGE]
    return pd.concat([side.drop_duplicates("by").head(_MAX_NAMED_GROUPS) for side in (rises, falls)], ignore_index=True)


def repriced_double_lift(
    comparison: RateComparison, per: str, repriced: Callable[[Portfolio], Portfolio]
) -> pd.DataFrame | None:
    """Return the double lift on the fitted book with other proposed premiums, such as out-of-fold ones.

    `repriced` adds those to the book as the column `premium`.
    """
    plan = comparison.proposed.plan
    with comparison.read([]) as (book, _):
        book = repriced(book).map_rows(lambda rows: rows.assign(new=plan.charged(rows["premium"].to_numpy())))
        book = on_common_period(book, per)
        current_total, proposed_total = book.weighted_totals("old", "new").tolist()
        actual_column = "cost" if comparison.proposed.plan.has_severity else "claims"
        return _double_lift(apply_rate_change(book, current_total / proposed_total), actual_column)


def _double_lift(book: Portfolio, actual_column: str) -> pd.DataFrame | None:
    """Return the actual total and both premiums in groups of proposed over current premium, or None without claims.

    Both premiums are earned over each row's exposure, and are scaled to the actual total. With development and trend,
    each row counts by the share of its cost that should have emerged.
    """

    def earn_premiums(rows: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that have exposure, with their earned premiums and the ratio that groups them."""
        earned = rows.assign(
            old=rows["old"] * rows["earned_share"] * rows["emerged"],
            new=rows["new"] * rows["earned_share"] * rows["emerged"],
            actual=rows[actual_column],
            size=rows["weight"] * rows["years"],
            ratio=(1 + rows["change"]).round(9),
        )
        return earned[rows["earned_share"] > 0]

    book = book.map_rows(earn_premiums)
    if not book.weighted_totals("actual")[0] > 0:
        return None
    grouping = Grouping.from_rows(book.rows, "ratio", GroupingColumn("", "numbers"))
    table = book.sums_by_group(grouping, ["exposure", "actual", "old", "new"])
    table[["old", "new"]] *= table["actual"].sum() / table[["old", "new"]].sum()
    return table.rename(columns={"level": "new_over_old"}).reset_index(drop=True)
