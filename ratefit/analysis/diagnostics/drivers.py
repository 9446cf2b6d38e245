"""Which terms drive a tariff: how widely each spreads the premiums of the book."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.design.effect import Effect, TermKey, term_name
from ratefit.design.matrix import Design
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.tariff.fitted import FittedTariff

_END = 0.1


class Driver(NamedTuple):
    term: str
    spread: float  # the standard deviation of the log of its effect, over the exposure
    low: float  # its mean effect on the tenth of the exposure that it charges least, against its mean on all
    high: float  # and on the tenth that it charges most. A percentile would miss a small level that is very dear

    @classmethod
    def from_log_effects(cls, term: str, logs: Array, exposure: Array) -> "Driver":
        known = np.flatnonzero(np.isfinite(logs) & (exposure > 0))
        if not len(known):
            return cls(term, 0.0, 1.0, 1.0)
        order = known[np.argsort(logs[known], kind="stable")]
        logs, share = logs[order] - logs[order].max(), exposure[order] / exposure[order].sum()
        spread, charged = np.sqrt(share @ (logs - share @ logs) ** 2), np.append(0, np.cumsum(share * np.exp(logs)))
        low, rest = np.interp([_END, 1 - _END], np.append(0, np.cumsum(share)), charged / charged[-1]).tolist()
        return cls(term, float(spread), low / _END, (1 - rest) / _END)


def rank_drivers(found: Sequence[Driver]) -> list[Driver]:
    return sorted(found, key=lambda each: -round(each.spread, 9))


def tariff_drivers(tariff: FittedTariff, policies: Dataset) -> list[Driver]:
    """Strongest first."""
    halves, found = tariff.components, []

    def measured(title: str, names: Sequence[str], terms: Sequence[TermKey], with_rate_factors: bool) -> Driver:
        if not all(tariff.rating_variables[name].levels for name in names):
            return Driver.from_log_effects(
                title, *np.hstack(policies.blocks.total(_over_records, halves, terms, with_rate_factors))
            )
        totals = policies.class_totals.by_factors(names)
        risks = Covariates.from_classes(len(totals), totals.codes)
        return Driver.from_log_effects(
            title, _logs(risks, totals.exposure, halves, terms, with_rate_factors), totals.exposure
        )

    effects = {key: own for half in halves for key, own in half.tables.items() if key}
    others = [effect for each in tariff.varying_rate_parameters for effect in tariff.model.layouts[each.name].effects]
    in_rate_factors = tuple(
        dict.fromkeys(name for effect in others for name in effect.key if name in tariff.rating_variables)
    )
    # A penalised table of levels is centred. In any other, a main effect is that at a base level or a slope's 0.
    crossed = [
        key
        for key, own in effects.items()
        if len(key) > 1
        and not (all(each.is_penalised for each in own) and all(tariff.rating_variables[n].levels for n in key))
    ]
    groups = _connected([*crossed, *filter(None, [in_rate_factors])])
    for names in groups:
        terms = [key for key in effects if set(key) <= set(names)]
        found.append(measured(" and ".join(names), names, terms, not set(in_rate_factors).isdisjoint(names)))
    alone = (key for key in effects if not any(set(key) <= set(names) for names in groups))
    return rank_drivers([*found, *(measured(term_name(key), key, [key], False) for key in alone)])


def _connected(terms: Sequence[TermKey]) -> list[list[str]]:
    groups: list[list[str]] = []
    for term in terms:
        met = [each for each in groups if set(each) & set(term)]
        groups = [each for each in groups if each not in met]
        groups.append(list(dict.fromkeys([*(name for each in met for name in each), *term])))
    return groups


def _over_records(
    records: Records, halves: Sequence[FittedTariff], terms: Sequence[TermKey], with_rate_factors: bool
) -> list[Array]:
    """The effect's values, to a tenth of a per cent, and the exposure at each."""
    exposure = records.exposure * records.weight
    index, logs = pd.factorize(
        _logs(records.covariates, exposure, halves, terms, with_rate_factors).round(3), use_na_sentinel=False
    )
    return [np.array([logs, np.bincount(index, exposure)])]


def _logs(
    risks: Covariates,
    exposure: Array,
    halves: Sequence[FittedTariff],
    terms: Sequence[TermKey],
    with_rate_factors: bool,
) -> Array:
    parts = ([effect for term in terms for effect in half.tables.get(term, ())] for half in halves)
    logs = [_of_half(half, own, risks, exposure) for half, own in zip(halves, parts, strict=True) if own]
    if with_rate_factors:
        model = halves[0].model
        for parameter in halves[0].varying_rate_parameters:
            assert parameter.rate_factor
            design = Design(model.layouts[parameter.name], halves[0].at_controls(risks))
            with np.errstate(divide="ignore"):
                logs.append(
                    np.log(
                        parameter.rate_factor.value(design.matvec(model.coefficients[model.slice_for(parameter.name)]))
                    )
                )
    return np.asarray(sum(logs))


def _of_half(half: FittedTariff, effects: Sequence[Effect], risks: Covariates, exposure: Array) -> Array:
    """An addition is taken as a share of the book's mean rate."""
    model = half.model
    design = Design(model.layouts["mean"], half.at_controls(risks), only=effects)
    effect = design.matvec(model.coefficients[model.slice_for("mean")])
    for probe in model.null_probes[model.slice_for("mean")].T:
        effect[np.abs(design.matvec(probe)) > PROBE_TOLERANCE] = np.nan
    if not model.link.is_additive:
        return effect
    mean = model.statistics.expected_claims / model.statistics.exposure
    return np.asarray(np.log(np.maximum(1 + (effect - np.nansum(effect * exposure) / exposure.sum()) / mean, 0.01)))
