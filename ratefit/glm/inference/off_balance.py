"""The sampling error of the off-balance factor, which is actual over expected claims, by its influence function."""

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.information import InformationKind
from ratefit.glm.likelihood.objective import ObjectiveSums
from ratefit.glm.optimise.evaluator import Evaluator
from ratefit.glm.result import OffBalanceError


def off_balance_error(
    evaluator: Evaluator,
    point: Array,
    kind: InformationKind,
    sums: ObjectiveSums,
    bread: Array,
    meat: Array,
) -> OffBalanceError:
    """Return the error of log(A / E), as a part that follows the coefficients' error and a part that does not.

    With V for the `bread` and d for the gradient of log E, a unit with the score s has the influence

        actual / A  -  expected / E  -  d' V s.

    That influence is regressed on the units' scores. The regression gives the first part, and its residual sum of
    squares the second. For a Poisson the terms cancel, and both parts are 0.
    """
    objective = evaluator.objective
    reparameterisation = objective.reparameterisation
    total_expected, gradient = objective.blocks.total(_expected_total_and_gradient, point)
    log_gradient = reparameterisation.gradient_to_free(gradient) / total_expected
    elimination = sums.elimination
    assert elimination
    direction = elimination.back_substitute(log_gradient, bread @ elimination.reduce(log_gradient))
    sum_of_squares, with_scores = objective.blocks.total(
        _influence_sums,
        point,
        kind,
        reparameterisation.from_free(direction),
        total_expected,
        objective.dataset.response,
    )

    with_scores = elimination.reduce(reparameterisation.gradient_to_free(with_scores))
    regression = evaluator.factorise(sums._replace(hessian=-meat, elimination=None)).inverse() @ with_scores
    # The total score is the information times the coefficients' error, so this is the slope on that error.
    slopes = objective.scaling.unscale_gradient(elimination.gradient_to_coefficients(-sums.hessian @ regression))
    is_rounding_error = np.abs(slopes) < 1e-7
    slopes = np.where(is_rounding_error, 0.0, slopes)
    return OffBalanceError(slopes.tolist(), variance=max(sum_of_squares - with_scores @ regression, 0.0))


def _expected_and_slopes(block: LikelihoodBlock, coefficients: Array) -> tuple[Array, list[Array | float]]:
    """Return each row's expected response, and the derivative of its log with respect to each linear predictor."""
    predictors = block.family.clip(*block.row_predictors(coefficients))
    log_mean, *others = predictors
    mean = np.exp(log_mean)
    slopes = block.family.expected_value_slopes(mean, *others)
    slopes["mean"] = slopes["mean"] * block.link_slope(predictors)
    return block.family.expected_value(mean, *others), [slopes.get(name, 0.0) for name in block.model.layouts]


def _expected_total_and_gradient(block: LikelihoodBlock, coefficients: Array) -> tuple[float, Array]:
    """Return a block's total expected response, and its gradient with respect to the coefficients."""
    expected, slopes = _expected_and_slopes(block, coefficients)
    expected = expected * block.records.weight
    gradient = [design.rmatvec(expected * slope) for design, slope in zip(block.designs, slopes, strict=True)]
    return float(expected.sum()), np.concatenate(gradient)


def _influence_sums(
    block: LikelihoodBlock,
    point: Array,
    kind: InformationKind,
    direction: Array,
    total_expected: float,
    total_actual: float,
) -> tuple[float, Array]:
    """Return a block's sum of squared influences, and its sum of influence times score.

    `direction` is V d, in the notation of `off_balance_error`.
    """
    records = block.records
    scores = block.scores(point, kind)
    through_coefficients = sum(
        score * design.matvec(direction[part])
        for score, design, part in zip(scores, block.designs, block.model.slices, strict=True)
    )
    expected, _ = _expected_and_slopes(block, point)
    influence = records.sum_by_unit(records.response / total_actual - expected / total_expected - through_coefficients)
    by_row = records.weight * (influence if records.policy is None else influence[records.policy])
    with_scores = [design.rmatvec(by_row * score) for design, score in zip(block.designs, scores, strict=True)]
    return float(records.unit_weight() @ influence**2), np.concatenate(with_scores)
