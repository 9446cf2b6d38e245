"""One block's share of the log-likelihood, its gradient and its Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.records import Records
from ratefit.families.base import Derivatives, Family, log_factorial
from ratefit.terms.design import Design, Scaling
from ratefit.terms.layout import Layout

# Which derivatives to take of a family, at some claims and predictors.
Rule = Callable[[Family, Array, list[Array]], Derivatives]


def observed(family: Family, claims: Array, predictors: list[Array]) -> Derivatives:
    return family.derivatives(claims, *predictors)


def complete(family: Family, claims: Array, predictors: list[Array]) -> Derivatives:
    return family.expectation_step(claims, *predictors)


def expected(family: Family, claims: Array, predictors: list[Array]) -> Derivatives:
    """Only the Hessian means anything. The score is such that a policy's split of its claims is averaged too."""
    information = family.expected_information(*predictors)
    zeros = np.zeros(len(claims))
    score = (claims - np.exp(predictors[0]), *(zeros for _ in predictors[1:]))
    return Derivatives(zeros, score, {pair: -entry for pair, entry in information.items()})


def quasi(family: Family, claims: Array, predictors: list[Array]) -> Derivatives:
    """The estimating equation for the mean that uses only the variance function."""
    mean, zeros = np.exp(predictors[0]), np.zeros(len(claims))
    weight = mean / family.variance(mean, *predictors[1:])
    return Derivatives(zeros, ((claims - mean) * weight, *(zeros for _ in predictors[1:])), {(0, 0): -mean * weight})


@dataclass(frozen=True)
class Form:
    """Everything about a model but the values of its coefficients."""

    family: Family
    layouts: tuple[Layout, ...]
    link: str
    offset: str | None
    panel: bool  # the rows of a policy share one risk level
    scalings: tuple[Scaling, ...] | None = None
    rate_unit: float = 1.0  # under the identity link, what a predictor of 1 stands for

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *(layout.size for layout in self.layouts)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]


class Sums(NamedTuple):
    log_likelihood: float
    value: float  # what is maximised: the log-likelihood, plus the barrier if there is one
    gradient: Array
    hessian: Array
    collapsing: int


class Block:
    """Records with their designs."""

    def __init__(self, records: Records, form: Form) -> None:
        self.records, self.form = records, form
        scalings = form.scalings or (None,) * len(form.layouts)
        self.designs = [Design(each, records.risks, s) for each, s in zip(form.layouts, scalings, strict=True)]
        self.log_size = np.log(records.size(form.offset) * form.rate_unit)
        self.weighted = bool(len(records)) and not (records.weight.strides == (0,) and records.weight[0] == 1)

    def row_predictors(self, coefficients: Array) -> list[Array]:
        """Each row's log mean, and its other predictors: in a panel, those of its policy."""
        mean, *others = (d.times(coefficients[part]) for d, part in zip(self.designs, self.form.slices, strict=True))
        if self.form.link == "identity":
            mean = np.log(np.maximum(mean, 0.0))
        if self.form.panel:
            others = [self.records.by_unit(self._exposure_share * other)[self.records.policy] for other in others]
        return [mean + self.log_size, *others]

    def log_likelihoods(self, coefficients: Array, saturated: bool = False) -> Array:
        """One for each independent unit, unweighted. `saturated` puts every row's mean at its count."""
        family, records = self.form.family, self.records
        raw = self.row_predictors(coefficients)
        log_mean, *others = family.clip(*raw)
        claims, split = records.response, np.zeros(1)
        if self.form.panel:
            claims, (total, *others) = self._pool([log_mean, *others])
            share = records.response / claims[records.policy] if saturated else np.exp(log_mean - total[records.policy])
            log_mean, split = total, self._split(claims, share)
        if saturated:
            rows, values = np.flatnonzero(claims > 0), np.zeros(len(claims))
            values[rows] = family.saturated(claims[rows], *(other[rows] for other in others))
        else:
            values = family.log_probability(claims, log_mean, *others)
        values = values + split if self.form.panel else records.by_unit(values)
        impossible = records.by_unit(np.isneginf(raw[0]) & (records.response > 0)) > 0
        return values if saturated else np.where(impossible, -np.inf, values)

    def sums(self, coefficients: Array, rule: Rule, barrier: float) -> Sums:
        """`barrier` weighs the log-distance to the edge of what is allowed, to keep the solver inside it."""
        family, records = self.form.family, self.records
        raw = self.row_predictors(coefficients)
        additive = self.form.link == "identity"
        if additive and np.isneginf(raw[0] if barrier else raw[0][records.response > 0]).any():
            size = len(coefficients)
            return Sums(-np.inf, -np.inf, np.zeros(size), np.zeros((size, size)), 0)
        predictors, rows, pooled = self._derivatives(raw, rule)
        log_likelihood = float(self._weigh(rows.log_probability).sum())
        value, score, curvature = log_likelihood, list(rows.score), dict(rows.hessian)

        edge = family.edge(records.response, *predictors) if barrier else None
        if edge is not None:
            value += barrier * self._weigh(edge.log_probability).sum()
            score = [own + barrier * extra for own, extra in zip(score, edge.score, strict=True)]
            curvature = {pair: own + barrier * edge.hessian[pair] for pair, own in curvature.items()}
        stretch = self._stretch(predictors[0])
        if additive:
            # A row with claims keeps its own rate r from 0. The others get log(r / (1 + r)) to do so: a plain log
            # has no ceiling, and would outbid a heavy-tailed likelihood on the way to infinity.
            push, pull = barrier * np.exp(self.log_size) * (records.response == 0), stretch / (1 + stretch)
            value -= self._weigh(push * np.log1p(stretch)).sum()
            curvature[0, 0] = curvature[0, 0] - push * pull * (2 - pull) - (score[0] if rule is observed else 0)
            curvature = {(j, k): entry * stretch ** ((j == 0) + (k == 0)) for (j, k), entry in curvature.items()}
            score[0] = (score[0] + push * pull) * stretch

        gradient = np.concatenate([d.totals(self._weigh(s)) for d, s in zip(self.designs, score, strict=True)])
        hessian = self._cross(curvature)
        if pooled:
            shares = [pooled[0] * stretch, *(self._exposure_share for _ in predictors[1:])]
            hessian += self._cross_policies(shares, pooled[1])
        collapsing = family.collapsing(records.response, *predictors)
        return Sums(log_likelihood, float(value), gradient, hessian, 0 if collapsing is None else int(collapsing.sum()))

    def score_products(self, coefficients: Array, rule: Rule) -> Array:
        """The sum of the outer products of the units' scores: the meat of the sandwich."""
        predictors, rows, _ = self._derivatives(self.row_predictors(coefficients), rule)
        score = [rows.score[0] * self._stretch(predictors[0]), *rows.score[1:]]
        pairs = list(combinations_with_replacement(range(len(score)), 2))
        if self.records.policy is None:
            return self._cross({(j, k): score[j] * score[k] for j, k in pairs})
        return self._cross_policies(score, dict.fromkeys(pairs, np.ones(1)))

    def _derivatives(
        self, raw: list[Array], rule: Rule
    ) -> tuple[list[Array], Derivatives, tuple[Array, dict[tuple[int, int], Array]] | None]:
        """Derivatives row by row. A panel adds each row's share of its policy's mean, and a Hessian per policy."""
        family, records = self.form.family, self.records
        predictors = family.clip(*raw)
        if not self.form.panel:
            return predictors, _still_where_clipped(rule(family, records.response, predictors), raw, predictors), None
        # A policy's likelihood is the family's at its total count and mean, times a multinomial for the split.
        claims, totals = self._pool(predictors)
        policy = records.policy
        value, score, hessian = _still_where_clipped(rule(family, claims, totals), self._pool(raw)[1], totals)
        share, pull = np.exp(predictors[0] - totals[0][policy]), score[0] - claims
        rows = Derivatives(
            (value + self._split(claims, share))[policy] * self._exposure_share,
            (records.response + pull[policy] * share, *(entry[policy] * self._exposure_share for entry in score[1:])),
            {(0, 0): pull[policy] * share},
        )
        return predictors, rows, (share, hessian | {(0, 0): hessian[0, 0] - pull})

    def _pool(self, predictors: list[Array]) -> tuple[Array, list[Array]]:
        records = self.records
        totals = [np.log(records.by_unit(np.exp(predictors[0]))), *(each[self._one_row] for each in predictors[1:])]
        return records.by_unit(records.response), totals

    def _split(self, totals: Array, share: Array) -> Array:
        claims = self.records.response
        terms = claims * np.log(np.where(claims > 0, share, 1.0)) - log_factorial(claims)
        return np.asarray(log_factorial(totals) + self.records.by_unit(terms))

    def _stretch(self, log_mean: Array) -> Any:
        """The derivative of the log mean with respect to the mean's linear predictor."""
        return np.exp(self.log_size - log_mean) if self.form.link == "identity" else 1.0

    def _weigh(self, values: Array) -> Array:
        return values * self.records.weight if self.weighted else values

    def _cross(self, entries: dict[tuple[int, int], Array]) -> Array:
        designs = self.designs
        return self._assemble({(j, k): designs[j].cross(self._weigh(e), designs[k]) for (j, k), e in entries.items()})

    def _cross_policies(self, row_factors: list[Array], entries: dict[tuple[int, int], Array]) -> Array:
        from scipy.sparse import csr_array

        order, starts, matrices = self._sparse
        shape, weight = (len(starts) - 1, len(order)), self.records.unit_weight()
        pooled = [csr_array((f[order], order, starts), shape) @ x for f, x in zip(row_factors, matrices, strict=True)]
        blocks = {}
        for (j, k), entry in entries.items():
            scaled = pooled[k].copy()
            scaled.data *= np.repeat(weight * entry, np.diff(scaled.indptr))
            blocks[j, k] = (pooled[j].T @ scaled).toarray()
        return self._assemble(blocks)

    def _assemble(self, blocks: dict[tuple[int, int], Array]) -> Array:
        slices = self.form.slices
        matrix = np.zeros((slices[-1].stop, slices[-1].stop))
        for (j, k), block in blocks.items():
            matrix[slices[k], slices[j]] = block.T
            matrix[slices[j], slices[k]] = block
        return matrix

    @cached_property
    def _exposure_share(self) -> Array:
        records = self.records
        return np.asarray(records.exposure / records.by_unit(records.exposure)[records.policy])

    @cached_property
    def _one_row(self) -> Array:
        rows = np.empty(len(self.records.unit_weight()), dtype=np.intp)
        rows[self.records.policy] = np.arange(len(self.records))
        return rows

    @cached_property
    def _sparse(self) -> tuple[Array, Array, list[Any]]:
        policy = self.records.policy
        assert policy is not None
        starts = np.append(0, np.cumsum(np.bincount(policy)))
        return np.argsort(policy, kind="stable"), starts, [design.sparse() for design in self.designs]


def _still_where_clipped(derivatives: Derivatives, raw: list[Array], clipped: list[Array]) -> Derivatives:
    """Beyond its bounds, a predictor no longer moves the likelihood."""
    value, score, hessian = derivatives
    for index in range(1, len(raw)):
        free = raw[index] == clipped[index]
        if not free.all():
            score = tuple(entry * free if j == index else entry for j, entry in enumerate(score))
            hessian = {pair: entry * free if index in pair else entry for pair, entry in hessian.items()}
    return Derivatives(value, score, hessian)
