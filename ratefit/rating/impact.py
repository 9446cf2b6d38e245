"""What a new tariff changes for whom."""

from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, extremes
from ratefit.datasets.grouping import Grouping, GroupingColumn
from ratefit.datasets.portfolio import Portfolio
from ratefit.errors import RatefitError, counted, quoted
from ratefit.notices import warn_of
from ratefit.rating.comparison import RateComparison
from ratefit.wording import argument

COLUMNS = ["by", "level", "policies", "old_premium", "new_premium", "change"]
DOUBLE_LIFT = ["new_over_old", "exposure", "actual", "old", "new"]
YEAR, EXPOSURE = "year", "exposure"
NOTABLE, STEEP = 0.1, 0.25  # changes

_EDGES = np.array([0.02, 0.05, NOTABLE, 0.15, STEEP, 0.5])
_HAIR = 1e-9  # a policy that is held at a limit stays in the band that ends there
_LARGE = 0.02  # of the policies: a smaller group is not named as a mover
_MOVERS, _FAR = 3, 50


class Impact(pd.DataFrame):
    """The table of `impact.csv`, with what goes with it."""

    _metadata: ClassVar[list[str]] = ["summary", "movers", "double_lift"]
    summary: dict[str, Any]
    movers: pd.DataFrame  # the groups of the rating variables whose premiums rise and fall most
    double_lift: pd.DataFrame  # empty unless the claims are known

    @classmethod
    def from_tables(cls, table: Any, summary: dict[str, Any], movers: Any, double_lift: Any) -> "Impact":
        impact = cls(table, columns=COLUMNS)
        impact.summary, impact.movers = summary, pd.DataFrame(movers, columns=COLUMNS)
        impact.double_lift = pd.DataFrame(double_lift, columns=DOUBLE_LIFT)
        return impact

    def to_document(self) -> dict[str, Any]:
        tables = {"table": self, "movers": self.movers, "double_lift": self.double_lift}
        return {"summary": self.summary} | {name: each.to_dict("records") for name, each in tables.items()}


class ImpactOptions(NamedTuple):
    """On which the new premiums are set against the old."""

    keep_level: bool = False
    limit: float | None = None
    per: str | None = None  # what the old premium is for: a year, or the row's exposure

    def validate(self) -> None:
        if self.limit is not None and not (isinstance(self.limit, Real) and 0 <= self.limit <= 1):
            raise RatefitError(f"{argument('limit')} is a share from 0 to 1, as 0.15 is for 15%; it is {self.limit}.")
        if self.per not in (None, YEAR, EXPOSURE):
            raise RatefitError(f"{argument('per')} is `{YEAR}` or `{EXPOSURE}`, not {quoted(self.per)}.")


def measure_impact(renewal: RateComparison, terms: ImpactOptions, by: Sequence[str]) -> Impact:
    files, variables = renewal.files, renewal.new.plan.variables
    by = list(dict.fromkeys(files.resolve_column(argument("by"), name, variables) for name in by))
    rated = (term.column for term in variables.values() if term.control_value is None)
    rated_columns = list(
        dict.fromkeys(files.resolve_column("The tariff", each) for each in rated if files.extract.has_column(each))
    )
    with renewal.read([*by, *rated_columns]) as (book, has_claims):
        per = _period(book, renewal, terms.per)
        book = _comparable(book, per)
        policies, old, own = book.weighted_totals("policies", "old", "new").tolist()
        scale = _scale(book, terms, old, own)
        if isinstance(renewal.old, str):
            _doubt_extremes(book, renewal.old)
        elif renewal.new.plan.has_severity and not renewal.old.plan.has_cost:
            warn_of(
                "premium-units-differ",
                f"The run of {argument('against_run')} has no cost of a claim, so its premiums are numbers of claims.",
            )
        level = book.map_rows(_charged, old / own, None)
        unlimited, book = (
            book.map_rows(_charged, 1.0 if terms.keep_level else old / own, None),
            book.map_rows(_charged, scale, terms.limit),
        )
        tables = [_table(book, Grouping("change", [""], np.zeros(0)), "all"), _table(book, _bands(), "change")]
        tables += [_table(book, book.grouping(name), name) for name in by]
        groups = pd.concat([tables[0][:0], *(_table(book, book.grouping(name), name) for name in rated_columns)])
        in_money = (
            renewal.new.plan.has_severity
            and bool(files.peril_plans)
            and all(p.roles.amount for p in files.peril_plans.values())
        )
        lifted = _double_lift(level, "cost" if in_money else "claims") if has_claims else None
        summary = {
            "model": renewal.new.plan.name,
            "against": renewal.old if isinstance(renewal.old, str) else None,
            "data": None if renewal.fitted else Path(files.extract.name).name,
            "keep_level": terms.keep_level,
            "limit": terms.limit,
            "per": per,
            "policies": policies,
            "policyholders": _policyholders(book),
            "old_premium": old,
            "tariff_premium": own,
            "scale": scale,
            **_spread(book),
            "unlimited": _spread(unlimited),
            "bands": len(tables[1]),
            "double_lift_of": None if lifted is None else "cost" if in_money else "claims",
        }
    if terms.keep_level and not 1 / 3 < own / old < 3:
        advice = (
            f"Without `amount` or `average_cost`, a premium is a number of claims. Leave out {argument('keep_level')}."
        )
        warn_of(
            "premium-units-differ",
            f"The new premiums total {own / old:.3g} times the old, so they may not be in one unit. {advice}",
        )
    return Impact.from_tables(pd.concat(tables, ignore_index=True), summary, _movers(groups, policies), lifted)


def _policyholders(book: Portfolio) -> int | None:
    """How many stand behind the rows, if more than a few have several."""
    if not book.has_policies:
        return None
    distinct, rows = book.regroup_by_policy().rows.total(lambda rows: (rows["policy"].nunique(), len(rows)))
    return int(distinct) if distinct < 0.99 * rows else None


def _period(book: Portfolio, renewal: RateComparison, given: str | None) -> str:
    """A premium that was earned over a row's exposure grows in step with it. A yearly one does not."""
    if not isinstance(renewal.old, str):
        if given:
            raise RatefitError(
                f"{argument('per')} says what the column of {argument('against')} holds. Two runs both price a "
                "policy-year."
            )
        return YEAR
    timeless = book.rows.total(lambda rows: int((~(rows["years"] > 0)).sum()))
    if given == EXPOSURE and timeless:
        raise RatefitError(
            f"{argument('per', EXPOSURE)} needs an exposure above 0 in every row. Leave out the others with "
            f"{argument('where')}."
        )
    if given == EXPOSURE and not renewal.timed:
        raise RatefitError(
            f"{argument('per', EXPOSURE)}: {renewal.files.extract.name} does not have the run's `exposure`."
        )
    if given:
        return given
    either = f"{argument('per', EXPOSURE)} or {argument('per', YEAR)}"
    if book.has_tariff_cells:
        raise RatefitError(
            f"The rows are tariff cells, so {quoted(renewal.old)} could be a rate for one policy-year, or all that a "
            f"cell paid.\nSay which, with {either}."
        )
    (size, x, y), (_, xx, xy), (*_, yy) = book.rows.total(_products)
    xx, xy, yy = xx - x * x / (size or 1), xy - x * y / (size or 1), yy - y * y / (size or 1)
    if size < 10 or xx < 1e-4 * size:
        return YEAR
    slope = xy / xx
    error, column = np.sqrt(max(yy / xx - slope**2, 0) / (size - 2)), quoted(renewal.old)
    doubt = abs(slope - 0.5) < 2 * error and xx > 0.01 * size
    earned = (slope - 2 * error > 0.5 or (doubt and "earn" in renewal.old.casefold())) and not timeless
    if earned:
        said = "seems to grow in step with the exposure, so it is taken as the premium for the row's exposure"
        warn_of("premium-period-assumed", f"{column} {said}. Say which it is with {either}.")
    elif doubt or slope - 3 * error > 0.25:
        said = "is taken as the premium for a year, but it may grow with the exposure"
        warn_of("premium-period-assumed", f"{column} {said}. Say which it is with {either}.")
    return EXPOSURE if earned else YEAR


def _products(rows: pd.DataFrame) -> Array:
    own = rows[(rows["years"] > 0) & (rows["new"] > 0)]
    columns = np.array([np.ones(len(own)), np.log(own["years"]), np.log(own["old"] / own["new"])])
    return np.asarray(columns @ columns.T)


def _doubt_extremes(book: Portfolio, column: str) -> None:
    """One 9999999 would pass for most of the book's premium, and make everyone else seem to pay more."""

    def logs(rows: pd.DataFrame) -> Array:
        return np.log((rows["old"] / rows["new"])[rows["new"] > 0].to_numpy())

    total, size = book.rows.total(lambda rows: (logs(rows).sum(), len(logs(rows))))
    far = book.rows.total(lambda rows: int((np.abs(logs(rows) - total / size) > np.log(_FAR)).sum()))
    if far:
        warn_of(
            "extreme-current-premium",
            f"In {counted(far, 'row')}, {quoted(column)} is over {_FAR} times or under 1/{_FAR} of what the other "
            "rows would suggest. If that is a placeholder, it distorts every change: leave it out with "
            f"{argument('where')}.",
        )


def _comparable(book: Portfolio, per: str) -> Portfolio:
    """A row is one policy at a year's premium, unless it is a tariff cell or its premium was earned."""
    cells = book.has_tariff_cells

    def comparable(rows: pd.DataFrame) -> pd.DataFrame:
        time = rows["years"].fillna(0.0)
        term = time if cells or per == EXPOSURE else pd.Series(1.0, rows.index)
        old, policies = rows["old"] * (1.0 if per == EXPOSURE else term), time if cells else 1.0
        own = rows.assign(old=old, new=rows["new"] * term, earned=time / term, policies=policies)
        return own.assign(size=own["weight"] * policies)[term > 0]

    return book.map_rows(comparable)


def _charged(rows: pd.DataFrame, scale: float, limit: float | None) -> pd.DataFrame:
    wanted = (scale * rows["new"] / rows["old"] - 1).to_numpy()
    change = wanted if limit is None else np.clip(wanted, -limit, limit)
    return rows.assign(new=rows["old"] * (1 + change), change=change, held=np.sign(wanted - change))


def _scale(book: Portfolio, terms: ImpactOptions, old: float, own: float) -> float:
    """What multiplies the new premiums, before any limit, so that they come to the total that is wanted."""
    if not own > 0:
        raise RatefitError("The new tariff charges nothing for these rows. Check that they have some cover.")
    total, limit = own if terms.keep_level else old, terms.limit
    if limit is None:
        return total / own

    def gap(log_scale: float) -> float:
        return float(
            book.map_rows(_charged, np.exp(log_scale) * total / own, limit).weighted_totals("new")[0] / total - 1
        )

    if abs(gap(0.0)) < 1e-13:
        return total / own
    least, most = gap(-60.0), gap(60.0)
    if not least <= 1e-13 >= -most:
        reach = f"{(1 + least) * total / old - 1:+.1%} to {(1 + most) * total / old - 1:+.1%}"
        advice = f"Raise the limit, or leave out {argument('keep_level')}." if terms.keep_level else "Raise the limit."
        raise RatefitError(
            f"{argument('limit', limit)} cannot keep the total of {total:,.2f}, which is {total / old - 1:+.1%} "
            "on the old "
            f"premiums: within that limit, their total can move only from {reach}.\n{advice}"
        )
    from scipy.optimize import brentq

    found = -60.0 if least >= 0 else 60.0 if most <= 0 else brentq(gap, -60, 60, xtol=1e-14)
    return float(np.exp(found) * total / own)


def _bands() -> Grouping:
    ends = [f"{edge:+.0%}" for edge in (*-_EDGES[::-1], *_EDGES)]
    labels = [f"below {ends[0]}", *map("from {} to {}".format, ends, ends[1:]), f"above {ends[-1]}"]
    return Grouping("change", labels, np.concatenate([-_EDGES[::-1] - _HAIR, _EDGES + _HAIR]))


def _table(book: Portfolio, grouping: Grouping, by: str) -> pd.DataFrame:
    table = book.sums_by_group(grouping, ["policies", "old", "new"])
    table = table.assign(
        by=by, old_premium=table["old"], new_premium=table["new"], level=table["level"].replace("", "all")
    )
    return table.assign(change=(table["new"] / table["old"] - 1).round(12) + 0.0)[COLUMNS]


def _spread(book: Portfolio) -> dict[str, float]:
    """Shares of the policies, and the ends of the changes."""

    def tally(rows: pd.DataFrame) -> tuple[Array, list[float]]:
        change, held = rows["change"], rows["held"]
        sides = (
            change > _HAIR,
            change < -_HAIR,
            change > NOTABLE + _HAIR,
            change < -NOTABLE - _HAIR,
            change > STEEP + _HAIR,
            held > 0,
            held < 0,
        )
        return np.array([np.ones(len(rows)), *sides]) @ rows["size"].to_numpy(), extremes(change.to_numpy())

    (whole, *sizes), ends = book.rows.total(tally)
    shares = zip(("up", "down", "far_up", "far_down", "steep", "held_up", "held_down"), sizes, strict=True)
    return {name: float(size / whole) for name, size in shares} | {"least": min(ends), "most": max(ends)}


def _movers(groups: pd.DataFrame, policies: float) -> pd.DataFrame:
    """Of each variable, only the group that rises most and the one that falls most."""
    large = groups[groups["policies"].between(_LARGE * policies, (1 - _LARGE) * policies)].sort_values("change")
    sides = (large[large["change"] >= 0.005][::-1], large[large["change"] <= -0.005])
    return pd.concat([each.drop_duplicates("by").head(_MOVERS) for each in sides], ignore_index=True)


def repriced_double_lift(
    renewal: RateComparison, per: str, repriced: Callable[[Portfolio], Portfolio]
) -> pd.DataFrame | None:
    """On the fitted book, with the `premium` that `repriced` gives in place of the tariff's own."""
    with renewal.read([]) as (book, _):
        book = _comparable(repriced(book).map_rows(lambda rows: rows.assign(new=rows["premium"])), per)
        old, own = book.weighted_totals("old", "new").tolist()
        return _double_lift(
            book.map_rows(_charged, old / own, None), "cost" if renewal.new.plan.has_severity else "claims"
        )


def _double_lift(book: Portfolio, actual: str) -> pd.DataFrame | None:
    """By new over old premium. Both are earned over the time on risk, and scaled to the actual total."""

    def earned(rows: pd.DataFrame) -> pd.DataFrame:
        own = rows.assign(old=rows["old"] * rows["earned"], new=rows["new"] * rows["earned"], actual=rows[actual])
        return own.assign(size=rows["weight"] * rows["years"], ratio=(1 + rows["change"]).round(9))[rows["earned"] > 0]

    book = book.map_rows(earned)
    if not book.weighted_totals("actual")[0] > 0:
        return None
    table = book.sums_by_group(Grouping.from_rows(book.rows, "ratio", GroupingColumn("", "numbers")), DOUBLE_LIFT[1:])
    table[["old", "new"]] *= table["actual"].sum() / table[["old", "new"]].sum()
    return table.rename(columns={"level": DOUBLE_LIFT[0]}).reset_index(drop=True)
