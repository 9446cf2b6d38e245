"""Which terms drive a tariff: how widely each spreads the premiums of the book."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratefit.analysis.groups import Groups
from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records, Risks
from ratefit.engine.columns import PROBE_TOLERANCE
from ratefit.pricing.tariff import Tariff
from ratefit.terms.design import Design
from ratefit.terms.effect import Effect, TermKey, term_name

_END = 0.1


class Driver(NamedTuple):
    term: str
    spread: float  # the standard deviation of the log of its effect, over the exposure
    low: float  # its mean effect on the tenth of the exposure that it charges least, against its mean on all
    high: float  # and on the tenth that it charges most. A percentile would miss a small level that is very dear

    @classmethod
    def of(cls, term: str, logs: Array, exposure: Array) -> "Driver":
        known = np.flatnonzero(np.isfinite(logs) & (exposure > 0))
        if not len(known):
            return cls(term, 0.0, 1.0, 1.0)
        order = known[np.argsort(logs[known], kind="stable")]
        logs, share = logs[order] - logs[order].max(), exposure[order] / exposure[order].sum()
        spread, charged = np.sqrt(share @ (logs - share @ logs) ** 2), np.append(0, np.cumsum(share * np.exp(logs)))
        low, rest = np.interp([_END, 1 - _END], np.append(0, np.cumsum(share)), charged / charged[-1]).tolist()
        return cls(term, float(spread), low / _END, (1 - rest) / _END)


def ranked(found: Sequence[Driver]) -> list[Driver]:
    return sorted(found, key=lambda each: -round(each.spread, 9))


def drivers(tariff: Tariff, groups: Sequence[Groups], policies: Dataset) -> list[Driver]:
    """Strongest first. A number is taken at the middle of each tenth of the exposure."""
    halves, found = [tariff, *([tariff.cost.severity] if tariff.cost else [])], []
    ranges = {each.variable: each.middles for each in groups if each.middles is not None}
    terms = list(filter(None, dict.fromkeys(key for half in halves for key in half.tables)))
    for names in _crossed_with_slopes(tariff, terms):
        own = [term for term in terms if set(term) <= set(names)]
        terms = [term for term in terms if term not in own]
        logs, exposure = np.hstack(policies.blocks.total(_together, halves, own))
        found.append(Driver.of(" and ".join(names), logs, exposure))
    for term in terms:
        if all(tariff.rated[name].levels for name in term):
            totals = policies.classes.over(term)
            risks, exposure = Risks.of_classes(len(totals), totals.codes), totals.exposure
        else:
            middles, exposure = ranges[term[0]]
            risks = Risks.of_classes(len(middles), {term[0]: middles})
        found.append(Driver.of(term_name(term), _logs(halves, [term], risks, exposure), exposure))
    return ranked(found)


def _crossed_with_slopes(tariff: Tariff, terms: Sequence[TermKey]) -> list[list[str]]:
    """Such variables act only together: a main effect is then that at a slope's 0, wherever that is."""
    groups: list[list[str]] = []
    for term in terms:
        if len(term) > 1 and not all(tariff.rated[name].levels for name in term):
            met = [each for each in groups if set(each) & set(term)]
            groups = [each for each in groups if each not in met]
            groups.append(list(dict.fromkeys([*(name for each in met for name in each), *term])))
    return groups


def _together(records: Records, halves: Sequence[Tariff], terms: Sequence[TermKey]) -> list[Array]:
    """Their joint effect over the records, to a tenth of a per cent, and the exposure at each value."""
    exposure = records.exposure * records.weight
    logs, index = np.unique(_logs(halves, terms, records.risks, exposure).round(3), return_inverse=True)
    return [np.array([logs, np.bincount(index, exposure)])]


def _logs(halves: Sequence[Tariff], terms: Sequence[TermKey], risks: Risks, exposure: Array) -> Array:
    parts = ([effect for term in terms for effect in half.tables.get(term, ())] for half in halves)
    logs = (_of_half(half, own, risks, exposure) for half, own in zip(halves, parts, strict=True) if own)
    return np.asarray(sum(logs))


def _of_half(half: Tariff, effects: Sequence[Effect], risks: Risks, exposure: Array) -> Array:
    """An addition is taken as a share of the book's mean rate."""
    model = half.model
    design = Design(model.layouts["mean"], half.at_controls(risks), only=effects)
    effect = design.times(model.coefficients[model.part("mean")])
    for probe in model.flat[model.part("mean")].T:
        effect[np.abs(design.times(probe)) > PROBE_TOLERANCE] = np.nan
    if not model.link.additive:
        return effect
    mean = model.statistics.expected_claims / model.statistics.exposure
    return np.asarray(np.log(np.maximum(1 + (effect - np.nansum(effect * exposure) / exposure.sum()) / mean, 0.01)))
