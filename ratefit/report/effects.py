"""Each term's fitted relativities beside the observed one-way, ready to plot."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.one_way import OneWay
from ratefit.arrays import Array
from ratefit.component import Component
from ratefit.design.effect import Effect, TermKey, term_name
from ratefit.report.peril_report import PerilReport
from ratefit.report.tables import summaries
from ratefit.tariff.fitted import MULTIPLIER, FittedTariff
from ratefit.terms.base import Term
from ratefit.terms.steps import step_boundaries

RELATIVITY_COLUMNS = ["relativity", "lower", "upper"]

_OBSERVED_STEP_GROUPS = 16  # a single fine step has too few claims to be observed alone
_MIN_EXPOSURE_RATIO = 0.02  # of a term's mean level; a level with less exposure does not set the axis
_TAIL_EXPOSURE_SHARE = 0.02  # at most this much exposure lies off the axis, on either side
_MAX_RELATIVITY_SHOWN = 7.0  # so that a low-volume level cannot stretch the axis and flatten all the others
_NARROWEST_AXIS = (0.75, 1.3)  # so that an effect of 2% does not look large
_LOG_AXIS_MARGIN = 1.2
_ADDITIVE_AXIS_MARGIN = 0.3


class TermEffect(NamedTuple):
    """One term's fitted and observed relativities.

    Attributes:
        rows: A row for each level or cell, or for each point `at` a value of a numeric variable. The columns are
            `level`, `exposure` and `RELATIVITY_COLUMNS`, and perhaps `fixed`, `observed`, `frequency` and `severity`.
        terms: The term's variables. It is empty for the combined effect of several perils.
        effects: The model's effects that make up the term.
        observed: The one-way, as `at` and `observed`, where it is coarser than the rows.
        histogram: A numeric variable's exposure in each bin, and the edges of the bins.
    """

    name: str
    rows: pd.DataFrame
    terms: tuple[Term, ...] = ()
    effects: tuple[Effect, ...] = ()
    observed: pd.DataFrame | None = None
    histogram: tuple[Array, Array] | None = None


class EffectGroup(NamedTuple):
    """The terms whose plots share one vertical axis."""

    subject: str  # premium, frequency or severity
    is_additive: bool
    terms: list[TermEffect]

    @property
    def axis_limits(self) -> tuple[float, float]:
        """The range that shows every relativity with some exposure behind it."""
        relativities = np.concatenate([np.zeros(0), *(_relativities_with_exposure(term.rows) for term in self.terms)])
        if self.is_additive:
            margin = _ADDITIVE_AXIS_MARGIN * np.nanmax(np.abs(relativities), initial=1e-9)
            return np.nanmin(relativities, initial=0) - margin, np.nanmax(relativities, initial=0) + margin
        low = max(np.nanmin(relativities, initial=_NARROWEST_AXIS[0]), 1 / _MAX_RELATIVITY_SHOWN)
        high = min(np.nanmax(relativities, initial=_NARROWEST_AXIS[1]), _MAX_RELATIVITY_SHOWN)
        central_ends = [end for term in self.terms for end in _central_range(term.rows)]
        return min([low, *central_ends]) / _LOG_AXIS_MARGIN, max([high, *central_ends]) * _LOG_AXIS_MARGIN


class _ObservedRate(NamedTuple):
    """The two columns of a one-way whose ratio is the observed rate."""

    numerator: str
    denominator: str


_OBSERVED_RATES = {
    "frequency": _ObservedRate("claims", "effective_exposure"),
    "severity": _ObservedRate("cost", "costed"),
    "premium": _ObservedRate("cost", "effective_exposure"),
}


def _relativities_with_exposure(rows: pd.DataFrame) -> Array:
    # A curve's points have an exposure of NaN, and must be kept.
    is_low_volume = rows["exposure"] < _MIN_EXPOSURE_RATIO * rows["exposure"].mean()
    return np.asarray(rows["relativity"][~is_low_volume])


def _central_range(rows: pd.DataFrame) -> list[float]:
    """Return the two relativities that leave `_TAIL_EXPOSURE_SHARE` on either side, or none without exposure."""
    ordered = rows[(rows["relativity"] > 0) & (rows["exposure"] > 0)].sort_values("relativity")
    if not len(ordered):
        return []
    cumulative_share = ordered["exposure"].cumsum().to_numpy() / ordered["exposure"].sum()
    ends = np.searchsorted(cumulative_share, [_TAIL_EXPOSURE_SHARE, 1 - _TAIL_EXPOSURE_SHARE])
    return ordered["relativity"].iloc[ends].tolist()


def effect_groups(peril_report: PerilReport) -> list[EffectGroup]:
    """Return the effects on the premium if it is a plain product of relativities, or else those on each component."""
    tariff = peril_report.tariff
    frequency_rows = peril_report.tariff_rows("relativities")
    if not tariff.cost:
        return [_effect_group("frequency", peril_report, [tariff], frequency_rows)]
    severity = tariff.cost.severity
    severity_rows = peril_report.tariff_rows("relativities", Component.SEVERITY)
    if tariff.effect != MULTIPLIER or severity.effect != MULTIPLIER:
        return [
            _effect_group("frequency", peril_report, [tariff], frequency_rows),
            _effect_group("severity", peril_report, [severity], severity_rows),
        ]
    premium_rows = peril_report.tariff_rows("premium_relativities").rename(
        columns={"premium": "relativity", "premium_lower": "lower", "premium_upper": "upper"}
    )
    is_fixed = pd.concat([frequency_rows, severity_rows]).groupby(["term", "level"])["fixed"].all()
    premium_rows = premium_rows.join(is_fixed, on=["term", "level"])
    return [_effect_group("premium", peril_report, [tariff, severity], premium_rows)]


def _effect_group(
    subject: str, peril_report: PerilReport, components: list[FittedTariff], rate_table: pd.DataFrame
) -> EffectGroup:
    """Return the terms of a rate table: the main effects and then the interactions, with the strongest first."""
    tariff = peril_report.tariff
    is_additive = components[0].model.link.is_additive
    additive_unit = None
    if is_additive:
        additive_unit = 1.0 if subject == "severity" else tariff.model.roles.exposure_per_year
    effects_by_key: dict[TermKey, list[Effect]] = {}
    for component in reversed(components):  # A term of both components takes the frequency's effects.
        effects_by_key |= component.tables
    ranks: dict[str, int] = {}
    for rank, driver in enumerate(peril_report.drivers):
        ranks |= dict.fromkeys([*driver.term.split(" and "), driver.term], rank)

    term_effects = []
    for key in sorted(filter(None, effects_by_key), key=lambda key: (len(key), ranks.get(term_name(key), 0))):
        rows = rate_table[rate_table["term"] == term_name(key)].reset_index(drop=True)
        if not rows["relativity"].notna().any():
            continue
        terms = tuple(tariff.rating_variables[name] for name in key)
        effect = TermEffect(term_name(key), rows, terms, tuple(effects_by_key[key]))
        if len(key) == 1:
            effect = _with_one_way(effect, peril_report.one_ways[key[0]], _OBSERVED_RATES[subject], additive_unit)
        term_effects.append(effect)
    return EffectGroup(subject, is_additive, term_effects)


def _with_one_way(effect: TermEffect, one_way: OneWay, rate: _ObservedRate, additive_unit: float | None) -> TermEffect:
    """Return a main effect with its observed one-way, rescaled to the same weighted mean as the fitted relativities.

    `additive_unit` is None for a multiplicative tariff. For an additive one it makes an observed rate yearly.
    """
    (term,) = effect.terms
    rows, totals = effect.rows, one_way.totals
    if term.curve:
        rows = _curve_points(rows, term, is_multiplicative=additive_unit is None)
        fitted = np.interp(totals["middle"], rows["at"], rows["relativity"])
    elif len(rows) == len(totals):
        fitted = rows["relativity"].to_numpy()
    else:
        return effect
    weights = totals[rate.denominator]
    fitted_mean = np.nansum(fitted * weights) / weights[~np.isnan(fitted)].sum()
    book_rate = totals[rate.numerator].sum() / weights.sum()

    def observed_relativities(sums: pd.DataFrame) -> "pd.Series[float]":
        rates = sums[rate.numerator] / sums[rate.denominator].where(sums[rate.denominator] > 0)
        if additive_unit is None:
            return pd.Series(rates / book_rate * fitted_mean)
        return pd.Series((rates - book_rate) * additive_unit + fitted_mean)

    if term.curve:
        points = pd.DataFrame({"at": totals["middle"], "observed": observed_relativities(totals)})
        return effect._replace(rows=rows, observed=points, histogram=one_way.histogram)
    rows = rows.assign(observed=observed_relativities(totals))
    if not term.cuts:
        return effect._replace(rows=rows)
    groups = _group_steps(totals[: len(term.cuts) + 1])
    points = pd.DataFrame({"at": groups["at"], "observed": observed_relativities(groups)})
    return effect._replace(rows=rows, observed=points)


def _group_steps(steps: pd.DataFrame) -> pd.DataFrame:
    """Return the totals of neighbouring steps in groups of about equal exposure, `at` their mean step number."""
    boundaries = step_boundaries(steps["exposure"].to_numpy(), _OBSERVED_STEP_GROUPS)
    group_numbers = np.searchsorted(boundaries, steps.index, side="right")
    groups = steps.assign(at=steps.index * steps["exposure"]).groupby(group_numbers).sum()
    return groups.assign(at=groups["at"] / groups["exposure"])


def _curve_points(rows: pd.DataFrame, term: Term, is_multiplicative: bool) -> pd.DataFrame:
    """Return a numeric variable's relativities `at` points across its range. A slope's are relative to the middle."""
    assert term.curve is not None
    if term.curve.starts:
        return rows.assign(at=rows["level"].map(term.numeric_column.parse))
    line = summaries.slope_line(rows, term.curve, is_multiplicative).rename(columns={"level": "at"})
    for component in ("frequency", "severity"):
        if component in rows:
            component_row = rows.assign(**dict.fromkeys(RELATIVITY_COLUMNS, rows[component]))
            line[component] = summaries.slope_line(component_row, term.curve, is_multiplicative)["relativity"]
    return line.assign(exposure=np.nan)
