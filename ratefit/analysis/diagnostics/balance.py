"""Whether a tariff's price level is right: in all, and in each large part of the book."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ratefit.analysis.diagnostics.groups import VariableGroups
from ratefit.arrays import Array, equal_exposure_groups, sum_by
from ratefit.component import Component
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import quoted
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import BALANCE_TOLERANCE, MAX_OFF_BALANCE, FittedTariff

_LARGE = 0.1  # of the exposure, or of the claims
_CERTAIN = 4.0  # standard errors: many parts are looked at
_HARM = 0.04  # how much further from its claims, in the log, scaling must put most of the book
_REACH, _BINS = 12.0, 1200  # predicted rates are binned by their log, this far either side of the book's own rate
_BY_RATE = "predicted rates"
_ADVICE = "Try other terms or another family."


class Segment(NamedTuple):
    name: str
    share: float  # of the exposure
    actual: float
    expected: float  # by the fit itself
    error: float  # of the difference, if the fit scaled to the actual total is right
    scatter: float  # of the actual claims, about the fit scaled to this part's own
    money: bool  # its figures are costs, of which no count of claims gives the noise
    by_rate: bool  # it is a range of predicted rates, and not of a variable

    def gap(self, factor: float) -> float:
        """The size of the log of expected over actual claims, with the fit scaled by a factor."""
        return abs(float(np.log(max(self.expected * factor, 1e-300) / max(self.actual, 1e-300))))

    def beyond_chance(self, factor: float) -> bool:
        noise = self.error if self.money else np.sqrt(self.expected * factor)
        return bool(abs(self.expected * factor - self.actual) > _CERTAIN * noise)

    def is_far_out(self, factor: float) -> bool:
        """Where rows are few, as tariff cells are, a common misfit swells `error`, and only `scatter` shows it."""
        by_error = abs(self.expected * factor - self.actual) > _CERTAIN * self.error
        by_scatter = self.share >= _LARGE and self.gap(factor) * max(self.actual, 1e-9) >= (_CERTAIN + 2) * self.scatter
        return self.gap(factor) > np.log(MAX_OFF_BALANCE) and self.beyond_chance(factor) and (by_error or by_scatter)

    def told(self, factor: float) -> str:
        expected = self.expected * factor
        figure = f"{expected:,.{0 if expected >= 100 else 1}f}"
        figure, size = (f"a cost of {figure}", "claims") if self.money else (f"{figure} claims", "exposure")
        share = f"{self.share:.{0 if 0.01 <= self.share <= 0.99 else 2}%}"
        return f"{figure} against {self.actual:,.0f} for the {share} of the {size} with {self.name}"


@dataclass(frozen=True)
class BalanceCheck:
    tariff: FittedTariff
    far_out: Segment | None  # the worst large part that the tariff misprices, whatever its total
    harmed: Segment | None  # most of the book, if scaling to the total would misprice it

    @classmethod
    def of(cls, tariff: FittedTariff, groups: Sequence[VariableGroups], dataset: Dataset) -> "BalanceCheck":
        if not tariff.model.can_price or not tariff.model.balance > 0:
            return cls(tariff, None, None)
        own, to_total = [each for each in groups if each.variable in tariff.model.variables], 1 / tariff.model.balance
        sums = dataset.blocks.total(_sums, tariff, own, dataset.response / dataset.exposure)
        parts = list(_parts(own, *sums, dataset.roles.component is Component.SEVERITY))
        # A rate that rests on a record's own claims sorts the records by those, and shrinkage then looks like misfit.
        if sum(each.effective_df for each in tariff.model.shrinkage) > dataset.claims / 200:
            parts = [each for each in parts if not each.by_rate]
        if dataset.roles.policy:  # a few policies' lasting levels can look like a common misfit
            parts = [each._replace(scatter=np.inf) for each in parts]
        far = [each for each in parts if each.is_far_out(to_total) and each.is_far_out(tariff.rebalance_factor)]
        most = [each for each in parts if each.share >= 0.5 and each.beyond_chance(to_total)]
        harmed = [each for each in most if each.gap(to_total) > each.gap(1.0) + _HARM]

        def worst(parts: list[Segment]) -> Segment | None:
            return max(parts, key=lambda each: each.gap(to_total) * each.share, default=None)

        return cls(tariff, worst(far), worst(harmed))

    @property
    def scaling_cures(self) -> bool:
        return self.tariff.has_acceptable_balance and not self.harmed and not self.far_out

    def notices(self) -> Iterator[Notice]:
        balance, factor = self.tariff.model.balance, self.tariff.rebalance_factor
        meaning = self.tariff.model.component.words.balance
        stated = f"its balance is {balance:.4g}: it expects {meaning}."
        if factor != 1:
            stated = f"the fit's own balance is {balance:.4g}, so `rebalance` scales premiums by {factor:.4g}."
        if not self.tariff.has_acceptable_balance:
            hidden = " That only hides the fault." * (factor != 1)
            yield notice(
                "model-far-out",
                f"{stated}{hidden} A model this far out should not price. Check any fixed values. {_ADVICE}",
            )
        elif abs(balance - 1) > BALANCE_TOLERANCE:
            if self.harmed:
                told = self.harmed.told(1 / balance)
                stated += f" `rebalance` is no cure here: scaled to the total, it expects {told}. {_ADVICE}"
            elif factor == 1 and self.scaling_cures:
                stated += " Its price level is off by as much; `rebalance: true` corrects that."
            yield notice("out-of-balance" if factor == 1 else "rebalanced", stated)
        if self.far_out and (self.tariff.has_acceptable_balance or factor != 1):
            yield notice(
                "segment-far-out",
                f"it is far out for a large part of the book: it expects {self.far_out.told(factor)}. {_ADVICE}",
            )


def _sums(
    records: Records, tariff: FittedTariff, groups: Sequence[VariableGroups], rate: float
) -> tuple[Array, dict[str, Array]]:
    """By predicted rate and by each variable: exposure, actual and expected claims, variance, and cross products."""
    model, risks, (mean, others) = tariff.model, records.covariates, tariff.forecast(records)
    mean = np.nan_to_num(mean / tariff.rebalance_factor) * records.exposure
    expected = np.nan_to_num(model.family.expected_value(mean, *others))
    claims, scaled = records.response, expected / model.balance
    # A policy's rows err together.
    pooled = [
        each if records.policy is None else records.sum_by_unit(each)[records.policy] for each in (claims, scaled)
    ]
    products = (claims * pooled[0], claims * pooled[1] + scaled * pooled[0], scaled * pooled[1])
    stated: Array | float = np.inf
    if others and records.policy is None and not model.family.sensitive_to_large_values:
        stated = np.where(expected > 0, model.family.variance(mean / model.balance, *others), 0.0)
    columns = [records.weight * each for each in (records.exposure, claims, expected, stated, *products)]

    place = np.clip(np.log(expected / records.exposure / rate) / _REACH, -1, 1)
    bins, by_class = ((place + 1) * _BINS / 2).astype(np.intp), VariableGroups.by_class(risks, columns)
    by_rate = np.array([sum_by(bins, each, _BINS + 1) for each in columns])
    return by_rate, {each.variable: each.totals(risks, columns, by_class) for each in groups}


def _parts(
    groups: Sequence[VariableGroups], by_rate: Array, by_variable: dict[str, Array], money: bool
) -> Iterator[Segment]:
    exposure, claims, expected = by_rate[:3].sum(axis=1)

    def large(name: str, sums: Array, is_by_rate: bool = False) -> Iterator[Segment]:
        (size, actual, own, stated), products = np.split(sums.sum(axis=1), [4])
        if max(size / exposure, actual / claims) >= _LARGE and size / exposure < 1 - 1e-9 and own > 0:
            ratio = actual / (own * claims / expected)
            observed, scatter = (max(products @ [1, -each, each**2], 0.0) for each in (1.0, ratio))
            yield Segment(
                name,
                size / exposure,
                actual,
                own,
                np.sqrt(np.fmin(observed, stated)),
                np.sqrt(scatter),
                money,
                is_by_rate,
            )

    for each in groups:
        sums, count = by_variable[each.variable], len(each.labels)
        big = np.flatnonzero(np.maximum(sums[0] / exposure, sums[1] / claims) >= _LARGE).tolist()
        spans = [(at, at + 1) for at in big] if each.ends is None else combinations(range(count + 1), 2)
        for first, end in spans:
            level = each.label(first, end - 1)
            yield from large(f"{each.variable} {level if each.ends is not None else quoted(level)}", sums[:, first:end])
    used = np.flatnonzero(by_rate[0])
    tenth = equal_exposure_groups(used, by_rate[0, used])[0]
    for first, end in combinations(range(tenth.max() + 2), 2):
        rank = "the lowest" if not first else "the highest" if end > tenth.max() else "middling"
        yield from large(f"{rank} {_BY_RATE}", by_rate[:, used[(first <= tenth) & (tenth < end)]], is_by_rate=True)
