"""Each term's fitted relativities beside the book's own one-way experience, ready to draw."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.drivers import Driver, rank_drivers
from ratefit.analysis.diagnostics.one_way import OneWay, all_peril_one_ways
from ratefit.arrays import Z_95, Array
from ratefit.design.effect import Effect, TermKey, term_name
from ratefit.errors import RatefitError
from ratefit.io.source import header_spelling
from ratefit.report.data import ReportData
from ratefit.report.peril_report import PerilReport
from ratefit.report.tables import cost_tables, summaries
from ratefit.tariff.fitted import MULTIPLIER, FittedTariff
from ratefit.terms.base import Term
from ratefit.terms.steps import step_boundaries

FIGURES = ["relativity", "lower", "upper"]
_RUNS = 16  # in which fine steps are observed
_WIDEST = 7.0  # a thin level stretches a scale no further from 1, so that it cannot flatten all the others


class Shown(NamedTuple):
    """One term. Its rows are levels or cells, or else points `at` some numbers."""

    name: str
    rows: pd.DataFrame  # level, exposure and the figures; perhaps fixed, observed, frequency and severity
    terms: tuple[Term, ...] = ()
    parts: tuple[Effect, ...] = ()
    observed: pd.DataFrame | None = None  # where that is coarser than the rows: at, and observed
    histogram: tuple[Array, Array] | None = None


class Effects(NamedTuple):
    """Terms that share one scale."""

    subject: str  # premium, frequency or severity
    additive: bool
    shown: list[Shown]

    @property
    def limits(self) -> tuple[float, float]:
        """Wide enough for every fitted figure with some exposure, and never so narrow that 2% looks large."""
        own = [
            each.rows["relativity"][~(each.rows["exposure"] < 0.02 * each.rows["exposure"].mean())]
            for each in self.shown
        ]
        values = np.concatenate([np.zeros(0), *own])
        if self.additive:
            reach = np.nanmax(np.abs(values), initial=1e-9)
            return np.nanmin(values, initial=0) - 0.3 * reach, np.nanmax(values, initial=0) + 0.3 * reach
        low, high = np.nanmin(values, initial=0.75), np.nanmax(values, initial=1.3)
        bulk = [end for each in self.shown for end in _bulk(each.rows)]
        return min([max(low, 1 / _WIDEST), *bulk]) / 1.2, max([min(high, _WIDEST), *bulk]) * 1.2


def _bulk(rows: pd.DataFrame) -> list[float]:
    """The relativities between which lies all but a fiftieth of the exposure on either side."""
    own = rows[(rows["relativity"] > 0) & (rows["exposure"] > 0)].sort_values("relativity")
    share = own["exposure"].cumsum().to_numpy() / own["exposure"].sum()
    return own["relativity"].iloc[np.searchsorted(share, [0.02, 0.98])].tolist() if len(own) else []


def effects_of(peril_report: PerilReport) -> list[Effects]:
    """The premium's if it is a plain product; or else each half's own."""
    tariff, tables = peril_report.tariff, peril_report.tables
    own = summaries.model_rows(tables["relativities"], tariff.name)
    if not tariff.cost:
        return [_effects("frequency", peril_report, [tariff], own, "claims", "exposure")]
    severity = tariff.cost.severity
    costs = summaries.model_rows(tables["severity_relativities"], severity.name)
    if any(half.effect != MULTIPLIER for half in (tariff, severity)):
        return [
            _effects("frequency", peril_report, [tariff], own, "claims", "exposure"),
            _effects("severity", peril_report, [severity], costs, "cost", "costed"),
        ]
    sides = summaries.model_rows(tables["premium_relativities"], tariff.name)
    sides = sides.rename(columns=dict(zip(("premium", "premium_lower", "premium_upper"), FIGURES, strict=True)))
    fixed = pd.concat([own, costs]).groupby(["term", "level"])["fixed"].all()
    return [
        _effects(
            "premium", peril_report, [tariff, severity], sides.join(fixed, on=["term", "level"]), "cost", "exposure"
        )
    ]


def _effects(
    subject: str, peril_report: PerilReport, halves: list[FittedTariff], table: pd.DataFrame, top: str, bottom: str
) -> Effects:
    tariff, additive, shown = peril_report.tariff, halves[0].model.link.is_additive, []
    parts: dict[TermKey, list[Effect]] = {key: own for half in halves[::-1] for key, own in half.tables.items()}
    unit = 1.0 if subject == "severity" else tariff.model.roles.exposure_per_year
    order = {n: at for at, each in enumerate(peril_report.drivers) for n in (*each.term.split(" and "), each.term)}
    for key in sorted(filter(None, parts), key=lambda key: (len(key), order.get(term_name(key), 0))):
        rows, terms = (
            table[table["term"] == term_name(key)].reset_index(drop=True),
            tuple(tariff.rating_variables[n] for n in key),
        )
        each = Shown(term_name(key), rows, terms, tuple(parts[key]))
        if len(key) == 1 and rows["relativity"].notna().any():
            each = _observed(each, peril_report.one_ways[key[0]], top, bottom, unit if additive else None)
        shown += [each] * bool(rows["relativity"].notna().any())
    return Effects(subject, additive, shown)


def _observed(shown: Shown, one_way: OneWay, top: str, bottom: str, unit: float | None) -> Shown:
    """It is put at the same mean as the fitted effect. `unit` makes a rate yearly, for an additive tariff."""
    (term,), rows, totals = shown.terms, shown.rows, one_way.totals
    if term.curve:
        rows = _along(rows, term, unit is None)
    elif len(rows) != len(totals):
        return shown
    fitted = (
        np.interp(totals["middle"], rows["at"], rows["relativity"]) if term.curve else rows["relativity"].to_numpy()
    )
    mean = np.nansum(fitted * totals[bottom]) / totals[bottom][~np.isnan(fitted)].sum()

    def observed(sums: pd.DataFrame) -> "pd.Series[float]":
        rate, whole = sums[top] / sums[bottom].where(sums[bottom] > 0), totals[top].sum() / totals[bottom].sum()
        return pd.Series(rate / whole * mean if unit is None else (rate - whole) * unit + mean)

    if term.curve:
        points = pd.DataFrame({"at": totals["middle"], "observed": observed(totals)})
        return shown._replace(rows=rows, observed=points, histogram=one_way.histogram)
    rows, points = rows.assign(observed=observed(totals)), pd.DataFrame()
    if not term.cuts:
        return shown._replace(rows=rows)
    steps = totals[: len(term.cuts) + 1].assign(at=lambda own: own.index * own["exposure"])
    runs = steps.groupby(
        np.searchsorted(step_boundaries(steps["exposure"].to_numpy(), _RUNS), steps.index, side="right")
    ).sum()
    points = pd.DataFrame({"at": runs["at"] / runs["exposure"], "observed": observed(runs)})
    return shown._replace(rows=rows, observed=points)


def _along(rows: pd.DataFrame, term: Term, multiplicative: bool) -> pd.DataFrame:
    """A curve's points. A straight slope is drawn out over its range, against the middle."""
    assert term.curve is not None
    if term.curve.starts:
        return rows.assign(at=rows["level"].map(term.numeric_column.parse))
    line = summaries.slope_line(rows, term.curve, multiplicative).rename(columns={"level": "at"})
    for half in (each for each in ("frequency", "severity") if each in rows):
        own = rows.assign(**dict.fromkeys(FIGURES, rows[half]))
        line[half] = summaries.slope_line(own, term.curve, multiplicative)["relativity"]
    return line.assign(exposure=np.nan)


def of_perils(report: ReportData) -> tuple[Effects, list[Driver]]:
    """Each column's effect on the whole premium: the perils' own, each against its mean and weighed by its share."""
    files, shares = (
        report.files,
        {peril: cost_tables.fitted_totals(each.tables["cost"])[1] for peril, each in report.perils.items()},
    )
    by_column: dict[str, list[tuple[str, Shown]]] = {}
    for peril, peril_report in report.perils.items():
        for shown in (
            each for own in effects_of(peril_report) if not own.additive for each in own.shown if len(each.terms) == 1
        ):
            by_column.setdefault(header_spelling(files.extract.header, shown.terms[0].column), []).append(
                (peril, shown)
            )
    caps = {peril: each.cost.cap if each.cost else None for peril, each in report.perils.items()}
    tables = all_peril_one_ways(files, list(by_column), caps) if by_column else {}
    whole = {name: Shown(name, _combined(own, by_column[name], shares)) for name, own in tables.items()}
    found = rank_drivers(
        [
            Driver.from_log_effects(n, np.log(e.rows["relativity"].to_numpy()), e.rows["exposure"].to_numpy())
            for n, e in whole.items()
        ]
    )
    return Effects("premium", False, [whole[each.term] for each in found]), found


def _combined(totals: pd.DataFrame, parts: list[tuple[str, Shown]], shares: Mapping[str, float]) -> pd.DataFrame:
    weight = totals["exposure"].to_numpy() / totals["exposure"].sum()
    effects, variances = ({peril: np.full(len(totals), start) for peril in shares} for start in (1.0, 0.0))
    for peril, shown in parts:
        value, lower, upper = np.transpose(list(_figures_at(shown, totals)))
        known = ~np.isnan(value)
        if known.any():
            effects[peril] *= np.where(known, value / (weight[known] @ value[known]) * weight[known].sum(), 1.0)
            variances[peril] += np.nan_to_num(np.log(upper / lower) / 2 / Z_95) ** 2
    own = {peril: effects[peril] * share / sum(shares.values()) for peril, share in shares.items()}
    relativity = sum(own.values())
    margin = np.exp(Z_95 * np.sqrt(sum(own[peril] ** 2 * variances[peril] for peril in own)) / relativity)
    observed = totals["cost"] / totals["exposure"] * totals["exposure"].sum() / totals["cost"].sum()
    figures = {
        "relativity": relativity,
        "lower": relativity / margin,
        "upper": relativity * margin,
        "observed": observed,
    }
    return totals.assign(**figures).reset_index(drop=True)


def _figures_at(shown: Shown, totals: pd.DataFrame) -> Iterator[Array]:
    """At each label, or at the middle of each band. NaN where the peril has no such level."""
    (term,), figures = shown.terms, shown.rows[FIGURES].to_numpy(float)
    for label, middle in zip(totals["level"], totals.get("middle", [np.nan] * len(totals)), strict=True):
        found = np.full(len(FIGURES), np.nan)
        with suppress(RatefitError, IndexError):
            at = term.encode_class_values(
                [label if np.isnan(middle) else term.numeric_column.format_exact(float(f"{middle:.12g}"))]
            )[0]
            found = (
                np.array([np.interp(at, shown.rows["at"], each) for each in figures.T]) if term.curve else figures[at]
            )
        yield found
