"""Check a tariff's rate tables for anything that could mislead a reader, such as an extreme relativity."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ratefit.design.effect import TermKey, term_name
from ratefit.errors import quoted
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tabulate import base_level_rows

# Each of these is a factor on either side of 1.
_DOUBTFUL_RELATIVITY = 1e2
_ABSURD_RELATIVITY = 1e4
_MAX_COLLECTIVE_RATIO = 1.25
_MIN_TOOTH_RATIO = 1.15

_MIN_TEETH = 3

_MAX_PRECISE_INTERVAL_RATIO = 10  # the upper 95% limit over the lower


def rate_table_notices(tariff: FittedTariff, relativities: pd.DataFrame) -> Iterator[Notice]:
    """Yield the notices about one tariff's rate tables. `relativities` may also hold the rows of other models."""
    if tariff.model.link.is_additive:
        yield notice(
            "additive-tariff",
            "the tariff is additive, not a product: its relativities are amounts to add to the base rate.",
        )
    else:
        relativities = relativities[relativities["model"] == tariff.name]
        yield from _extrapolation_notices(tariff, relativities)
        yield from _weak_penalty_notices(relativities)
        yield from _sawtooth_notices(tariff, relativities)
        yield from _collective_rate_notices(tariff, relativities)
    for parameter in tariff.varying_rate_parameters:
        yield notice(
            "zero-share-varies",
            f"the {parameter.title} varies, so the tariff is not a plain product: base rate x relativities must still "
            f"be multiplied by 1 - the {parameter.title}. The premiums and `predict` include that.",
        )


def _estimable_rows(relativities: pd.DataFrame, term: TermKey) -> pd.DataFrame:
    return relativities[relativities["term"] == term_name(term)].dropna(subset="relativity")


def _extrapolation_notices(tariff: FittedTariff, relativities: pd.DataFrame) -> Iterator[Notice]:
    """Yield a notice for an extreme base rate, and for each curve that has an extreme relativity.

    A curve is listed at set points, and a slope is measured from 0, whether or not any record is near those values.
    """
    numeric_variables = {name for name, term in tariff.rating_variables.items() if term.curve}
    if not numeric_variables:
        return
    statistics = tariff.model.statistics
    book_rate = statistics.actual_claims / statistics.exposure * tariff.model.roles.exposure_per_year
    for term in tariff.tables:
        is_base_rate = not term
        if not is_base_rate and numeric_variables.isdisjoint(term):
            continue
        rows = _estimable_rows(relativities, term)
        with np.errstate(all="ignore"):
            abs_log = np.abs(np.log(rows["relativity"].to_numpy() / (book_rate if is_base_rate else 1.0)))
            is_precise = (rows["upper"] / rows["lower"]).to_numpy() < _MAX_PRECISE_INTERVAL_RATIO
        is_absurd = abs_log > np.log(_ABSURD_RELATIVITY)
        if is_base_rate and is_absurd.any():
            yield notice(
                "extreme-base-rate",
                f"the base rate of {rows['relativity'].item():.2g} is for slopes at 0, far from any record. Premiums "
                "are not affected, but do not round the table. Measure each slope from a typical value.",
            )
        is_doubtful = (abs_log > np.log(_DOUBTFUL_RELATIVITY)) & ~is_precise & ~rows["fixed"].to_numpy(bool)
        is_extreme = is_absurd | is_doubtful
        # The points along a curve are the rows that have no exposure of their own.
        if rows["exposure"].isna().any() and is_extreme.any():
            worst = rows.iloc[int(np.argmax(abs_log * is_extreme))]
            yield notice(
                "extreme-relativity",
                f"{quoted(term_name(term))} has a relativity of {worst['relativity']:.2g} at {worst['level']}, where "
                "there are few records or none to support its curve. Premiums near that value are unreliable. Use "
                "fewer spline coefficients, or `bands`.",
            )


def _weak_penalty_notices(relativities: pd.DataFrame) -> Iterator[Notice]:
    """Yield a notice for each penalised term that lets the relativity of a claim-free level fall almost to 0."""
    is_near_zero = (
        relativities["credibility"].notna()
        & (relativities["claims"] == 0)
        & (relativities["relativity"] < 1 / _DOUBTFUL_RELATIVITY)
    )
    for term, rows in relativities[is_near_zero].groupby("term", sort=False):
        worst = rows.iloc[int(np.argmin(rows["relativity"]))]
        yield notice(
            "weak-penalty",
            f"{quoted(str(term))} has a relativity of {worst['relativity']:.2g} at {worst['level']}, which has no "
            "claims. Its penalty is too weak to shrink that level towards the others. Set a higher `penalty`.",
        )


def _sawtooth_notices(tariff: FittedTariff, relativities: pd.DataFrame) -> Iterator[Notice]:
    """Yield a notice for each smoothed curve with several teeth: steps far above, or far below, both neighbours."""
    for term in tariff.tables:
        step_count = tariff.variables[term[0]].step_count if len(term) == 1 else 0
        rows = relativities[relativities["term"] == term_name(term)].iloc[:step_count]
        with np.errstate(all="ignore"):
            changes = np.diff(np.log(rows["relativity"].to_numpy()))
        heights = np.where(changes[:-1] * changes[1:] < 0, np.minimum(np.abs(changes[:-1]), np.abs(changes[1:])), 0.0)
        if np.count_nonzero(heights > np.log(_MIN_TOOTH_RATIO)) >= _MIN_TEETH:
            has_jitter = tariff.variables[term[0]].has_jitter
            remedy = "Set `jitter: false` for this variable, or use" if has_jitter else "Set a `penalty`, or use"
            # The message has no figure of the model's own, so that several models can share it.
            yield notice(
                "sawtooth-curve",
                f"the curve of {quoted(term[0])} is a sawtooth: several of its steps are more than "
                f"{_MIN_TOOTH_RATIO - 1:.0%} above or below both neighbours. It may be fitting single risks that recur "
                f"in the data. {remedy} a `spline`.",
            )


def _collective_rate_notices(tariff: FittedTariff, relativities: pd.DataFrame) -> Iterator[Notice]:
    """Yield a notice for each random effect whose collective rate is far from its exposure-weighted mean relativity.

    The two can differ because the collective is the middle of the levels on the log scale, where each level has
    about the same weight.
    """
    model = tariff.model
    base_rows = base_level_rows(model)
    for term in tariff.tables:
        if len(term) != 1 or not model.variables[term[0]].takes_collective:
            continue
        rows = _estimable_rows(relativities, term)
        # The collective has a relativity of 1, unless the table is stated against a `base` level.
        collective = np.exp(-(base_rows[term] @ model.coefficients)[0]) if term in base_rows else 1.0
        ratio = collective / np.average(rows["relativity"], weights=rows["exposure"]) if len(rows) else 1.0
        if not 1 / _MAX_COLLECTIVE_RATIO < ratio < _MAX_COLLECTIVE_RATIO:
            yield notice(
                "collective-far-out",
                f"a new level of {quoted(term[0])} would take the collective rate, which is {ratio:.2g} times the "
                "book's average over its levels. Use `unseen` to name a level whose rate it should take instead.",
            )
