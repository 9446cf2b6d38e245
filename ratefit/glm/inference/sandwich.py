"""The meat of the sandwich estimator (HC0, clustered by policy): the sum of the outer products of the units' scores."""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.information import InformationKind
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.linalg.schur import SchurComplement, SparseBlocks, SparseInformation


class Meat(NamedTuple):
    """The estimated variance of the score."""

    matrix: Array  # in the dense free coordinates
    sparse_overdispersion: float  # its diagonal over the information's, in total over the sparse levels; at least 1


def sandwich_meat(objective: Objective, point: Array, kind: InformationKind, schur: SchurComplement | None) -> Meat:
    """Return the meat, with the priors' precision added to allow for the bias of the penalised estimates.

    With sparse effects, the dense coefficients depend on the efficient score, which is the dense score less R' times
    the sparse one, where R = `schur.sensitivity`. Its variance is M_dd - M_ds R - R' M_sd + R' M_ss R, for the blocks
    of the whole meat M.
    """
    triangle, sparse_blocks = objective.blocks.total(LikelihoodBlock.score_products, point, kind)
    meat = triangle + triangle.T
    scale = objective.pearson_scale
    sparse_overdispersion = 1.0
    if schur and sparse_blocks:
        # `SparseInformation` expects the blocks of a Hessian, and changes their sign.
        negated = SparseBlocks(-sparse_blocks.cross_block, -sparse_blocks.diagonal_block)
        sparse_meat = SparseInformation(negated, objective.model.is_sparse, objective.reparameterisation.is_free_sparse)
        sensitivity = schur.sensitivity
        correction = sensitivity.T @ (
            sparse_meat.diagonal_block @ sensitivity / 2
            + sensitivity * (scale / 2 / schur.variances)[:, None]  # the sparse levels' prior precision
            - sparse_meat.cross_block
        )
        if not isinstance(correction, np.ndarray):
            correction = correction.toarray()
        meat = meat + correction + correction.T
        sparse_overdispersion = max(sparse_meat.diagonal.sum() / schur.sparse_information.diagonal.sum(), 1.0)
    # This is the meat plus `scale` times the penalty.
    with_penalty = scale * objective.reparameterisation.information_to_free(meat / scale, objective.penalty)
    return Meat(with_penalty, sparse_overdispersion)
