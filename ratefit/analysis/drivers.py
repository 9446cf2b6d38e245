"""Which terms drive a tariff: how widely each spreads the premiums of the book."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratefit.analysis.groups import Groups
from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Risks
from ratefit.engine.columns import PROBE_TOLERANCE
from ratefit.pricing.tariff import Tariff
from ratefit.terms.design import Design
from ratefit.terms.effect import TermKey, term_name


class Driver(NamedTuple):
    term: str
    spread: float  # the standard deviation of the log of its effect, over the exposure
    low: float  # its effect against its own mean, with a twentieth of the exposure below
    high: float  # and a twentieth above

    @classmethod
    def of(cls, term: str, logs: Array, exposure: Array) -> "Driver":
        known = np.flatnonzero(np.isfinite(logs) & (exposure > 0))
        if not len(known):
            return cls(term, 0.0, 1.0, 1.0)
        order = known[np.argsort(logs[known], kind="stable")]
        logs, share = logs[order] - logs[order].max(), exposure[order] / exposure[order].sum()
        ends = logs[np.searchsorted(np.cumsum(share), [0.05 - 1e-9, 0.95 - 1e-9])]
        spread = np.sqrt(share @ (logs - share @ logs) ** 2)
        return cls(term, float(spread), *(np.exp(ends) / (share @ np.exp(logs))).tolist())


def ranked(found: Sequence[Driver]) -> list[Driver]:
    return sorted(found, key=lambda each: -round(each.spread, 9))


def drivers(tariff: Tariff, groups: Sequence[Groups], policies: Dataset) -> list[Driver]:
    """Strongest first. A number is taken at the middle of each tenth of the exposure, and crossed with nothing."""
    halves, found = [tariff, *([tariff.cost.severity] if tariff.cost else [])], []
    ranges = {each.variable: each.middles for each in groups if each.middles is not None}
    for term in filter(None, dict.fromkeys(key for half in halves for key in half.tables)):
        if all(tariff.rated[name].levels for name in term):
            totals = policies.classes.over(term)
            risks, exposure = Risks.of_classes(len(totals), totals.codes), totals.exposure
        elif len(term) == 1:
            middles, exposure = ranges[term[0]]
            risks = Risks.of_classes(len(middles), {term[0]: middles})
        else:
            continue
        logs = sum(_logs(half, term, risks, exposure) for half in halves if term in half.tables)
        found.append(Driver.of(term_name(term), np.asarray(logs), exposure))
    return ranked(found)


def _logs(half: Tariff, term: TermKey, risks: Risks, exposure: Array) -> Array:
    """An addition is taken as a share of the book's mean rate."""
    model = half.model
    design = Design(model.layouts["mean"], half.at_controls(risks), only=half.tables[term])
    effect = design.times(model.coefficients[model.part("mean")])
    for probe in model.flat[model.part("mean")].T:
        effect[np.abs(design.times(probe)) > PROBE_TOLERANCE] = np.nan
    if not model.link.additive:
        return effect
    mean = model.statistics.expected_claims / model.statistics.exposure
    return np.asarray(np.log(np.maximum(1 + (effect - np.nansum(effect * exposure) / exposure.sum()) / mean, 0.01)))
