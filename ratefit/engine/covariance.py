"""The covariance of a fit's coefficients, and the error of the factor that would rebalance it."""

from dataclasses import replace

import numpy as np

from ratefit.arrays import Array
from ratefit.engine.block import Block, Sums
from ratefit.engine.fitted_model import FittedModel, Rebalancing
from ratefit.engine.information import Rule, expected, observed, quasi
from ratefit.engine.objective import Objective
from ratefit.engine.solution import Solution
from ratefit.engine.thin import floored
from ratefit.errors import listed, quoted


def with_covariance(model: FittedModel, objective: Objective, solution: Solution, rebalanced: bool) -> FittedModel:
    at, moment, robust = solution.coefficients, model.method == "moment", model.std_errors == "robust"
    rule, sums = quasi if moment else observed, solution.sums
    if objective.free.any() and (moment or model.std_errors == "expected"):
        sums = objective(at, quasi if moment else expected)
        if sums.value == -np.inf:
            return model
    sums = sums._replace(gradient=np.zeros(len(sums.gradient)))
    inverse = objective.curvature(sums).inverse()
    model = replace(model, covariance=_as_written(objective, inverse, moment))
    if not robust and not rebalanced:
        return model

    meat = objective.narrow(objective.blocks.total(Block.score_products, at, rule))
    meat, thin = floored(objective, at, -sums.hessian, meat)
    if rebalanced:
        model = replace(model, rebalancing=_rebalancing(objective, at, rule, sums, inverse, meat))
    if not robust:
        return model
    names = [
        f"{quoted(term)} ({listed([*dict.fromkeys(own)], 6)})" if own else quoted(term) for term, own in thin.items()
    ]
    warning = (
        f"too few records stand behind {listed(names, 6)} for a robust error. The model's own is used there, raised "
        "by any excess variance of the whole book."
    )
    return replace(
        model,
        covariance=_as_written(objective, inverse @ meat @ inverse, moment),
        model_covariance=model.covariance,
        thin_terms=tuple(thin),
        warnings=(*model.warnings, *[warning] * bool(thin)),
    )


def _as_written(objective: Objective, matrix: Array, moment: bool) -> Array:
    half = objective.unscaled(objective.widen(matrix))
    covariance = objective.unscaled(objective.widen(half.T))
    covariance = np.asarray((covariance + covariance.T) / 2)
    if moment:
        covariance[-1] = covariance[:, -1] = np.nan
    return covariance


def _rebalancing(objective: Objective, at: Array, rule: Rule, sums: Sums, inverse: Array, meat: Array) -> Rebalancing:
    """Each record moves log(actual / expected claims) directly, and again through the coefficients.

    That influence is regressed on the records' scores. For a Poisson the two ways cancel, and both parts are 0.
    """
    total, slope = objective.blocks.total(_expected_claims, at)
    through = objective.widen(inverse @ objective.along(slope) / total)
    variance, cross = objective.blocks.total(_influence, at, rule, through, total, objective.dataset.response)
    cross = objective.along(cross)
    weights = objective.curvature(sums._replace(hessian=-meat)).inverse() @ cross
    gradient = objective.scaled(np.eye(len(at))).T @ objective.widen(-sums.hessian @ weights)
    return Rebalancing(np.where(np.abs(gradient) < 1e-7, 0.0, gradient).tolist(), max(variance - cross @ weights, 0.0))


def _expectations(block: Block, coefficients: Array) -> tuple[Array, list[Array]]:
    """Each row's expected claims, and the slope of their log along each predictor."""
    log_mean, *others = predictors = block.family.clip(*block.row_predictors(coefficients))

    def log_share(moved: int, step: float) -> Array:
        return np.asarray(np.log(block.family.claim_share(*(x + step * (j == moved) for j, x in enumerate(others)))))

    slopes = [(log_share(j, 1e-4) - log_share(j, -1e-4)) / 2e-4 for j in range(len(others))]
    return np.exp(log_mean) * block.family.claim_share(*others), [block.link_slope(predictors), *slopes]


def _expected_claims(block: Block, coefficients: Array) -> tuple[float, Array]:
    claims, slopes = _expectations(block, coefficients)
    claims = claims * block.records.weight
    gradient = [design.totals(claims * slope) for design, slope in zip(block.designs, slopes, strict=True)]
    return float(claims.sum()), np.concatenate(gradient)


def _influence(block: Block, at: Array, rule: Rule, through: Array, total: float, actual: float) -> tuple[float, Array]:
    records, scores = block.records, block.scores(at, rule)
    moved = sum(
        s * d.times(through[part]) for s, d, part in zip(scores, block.designs, block.model.slices, strict=True)
    )
    influence = records.by_unit(records.response / actual - _expectations(block, at)[0] / total - moved)
    by_row = records.weight * (influence if records.policy is None else influence[records.policy])
    cross = [design.totals(by_row * score) for design, score in zip(block.designs, scores, strict=True)]
    return float(records.unit_weight() @ influence**2), np.concatenate(cross)
