"""The meat of the sandwich estimator (HC0, clustered by policy): the sum of the outer products of the units' scores."""

from typing import NamedTuple

from ratefit.arrays import Array, scale_rows, to_array
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.likelihood.elimination import Elimination
from ratefit.glm.likelihood.gram_passes import GramPasses, WeightedBlock
from ratefit.glm.likelihood.information import InformationKind
from ratefit.glm.likelihood.objective import Objective
from ratefit.glm.linalg.schur import SparseInformation


class Meat(NamedTuple):
    """The estimated variance of the score."""

    matrix: Array  # in the retained coordinates
    sparse_overdispersion: float  # its diagonal over the information's, in total over the sparse levels; at least 1


def sandwich_meat(objective: Objective, point: Array, kind: InformationKind, elimination: Elimination) -> Meat:
    """Return the meat, with the priors' precision added to allow for the bias of the penalised estimates.

    With sparse effects, the dense coefficients depend on the efficient score, which is the dense score less R' times
    the sparse one, where R = `schur.sensitivity`. Its variance is M_dd - M_ds R - R' M_sd + R' M_ss R, for the blocks
    of the whole meat M.
    """
    passes = GramPasses(objective.model, objective.blocks.map(_with_score_products, point, kind))
    meat = passes.joint_block(elimination.columns)
    scale = objective.pearson_scale
    sparse_overdispersion = 1.0
    if (schur := elimination.schur) and (sparse_blocks := passes.sparse_blocks(elimination.columns)):
        is_free_level = objective.reparameterisation.is_free_sparse[objective.model.is_sparse]
        sparse_meat = SparseInformation(sparse_blocks, is_free_level)
        sensitivity = schur.sensitivity
        correction = sensitivity.T @ (
            sparse_meat.diagonal_block @ sensitivity / 2
            + scale_rows(sensitivity, scale / 2 / schur.variances)  # the sparse levels' prior precision
            - sparse_meat.cross_block
        )
        correction = to_array(correction)
        meat = meat + correction + correction.T
        sparse_overdispersion = max(sparse_meat.diagonal.sum() / schur.sparse_information.diagonal.sum(), 1.0)
    # This is the meat plus `scale` times the penalty.
    with_penalty = scale * elimination.matrix_from_columns(meat / scale, is_penalised=True)
    return Meat(with_penalty, sparse_overdispersion)


def _with_score_products(block: LikelihoodBlock, point: Array, kind: InformationKind) -> WeightedBlock:
    return WeightedBlock(block, block.score_product_weights(point, kind))
