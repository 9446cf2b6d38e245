"""The factorisations and eliminations, each against the dense matrix that it stands for."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from ratefit.design.cell_sums import AxisIndices, choose_cell_sums
from ratefit.glm.likelihood.penalty import PenalisedEffect, VarianceComponents
from ratefit.glm.linalg.cholesky import Cholesky
from ratefit.glm.linalg.hessian import HessianFactor
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE, independent_columns, null_probes
from ratefit.glm.linalg.schur import SchurComplement, SparseBlocks, SparseInformation
from ratefit.glm.smoothing.single_effect import EffectLikelihood, EffectPosterior
from ratefit.terms.prior import Prior


def positive_definite(size, seed=0):
    columns = np.random.default_rng(seed).normal(size=(2 * size + 3, size))
    return columns.T @ columns


@pytest.mark.parametrize("size", [1, 5, 200, 201])
def test_a_cholesky_factor_solves_as_the_inverse_does(size):
    matrix = positive_definite(size)
    vectors = np.random.default_rng(1).normal(size=(size, 3))
    factor = Cholesky(matrix.copy())
    assert factor.solve(vectors) == pytest.approx(np.linalg.inv(matrix) @ vectors, rel=1e-8, abs=1e-13)
    assert factor.lower @ factor.solve_triangular(vectors) == pytest.approx(vectors)
    assert factor.lower.T @ factor.solve_triangular(vectors, back=True) == pytest.approx(vectors)
    assert factor.inverse() @ matrix == pytest.approx(np.eye(size), abs=1e-10)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("size", [3, 201])
@pytest.mark.parametrize("last", [-1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_has_no_factor(size, last):
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(np.diag([*[1.0] * (size - 1), last]))


def test_a_concave_hessian_gives_newtons_step_and_a_long_step_is_shortened():
    information = positive_definite(6)
    gradient = np.arange(6.0) - 2
    factor = HessianFactor(-information, gradient, record_weight=1.0)
    assert factor.is_concave and factor.null_directions().shape == (6, 0)
    assert factor.solve(gradient) == pytest.approx(np.linalg.solve(information, gradient))
    assert factor.inverse() == pytest.approx(np.linalg.inv(information))
    diagonal = HessianFactor(-np.diag([1.0, 4.0]), np.array([9.0, 2.0]), record_weight=1.0)
    assert diagonal.solve(np.array([9.0, 2.0]), max_step=2.0) == pytest.approx([2.0, 0.5])


def test_at_a_saddle_the_step_goes_uphill():
    gradient = np.array([1.0, 3.0])
    factor = HessianFactor(np.diag([-2.0, 6.0]), gradient, record_weight=1.0)
    assert not factor.is_concave
    assert factor.solve(gradient) == pytest.approx([1 / 2, 3 / 6])


def test_a_singular_hessian_has_its_null_space_and_a_generalised_inverse():
    design = np.random.default_rng(2).normal(size=(30, 3))
    design = np.column_stack([design, design[:, 0] - design[:, 2], np.zeros(30)])
    information = design.T @ design
    factor = HessianFactor(-information, np.zeros(5), record_weight=1.0)
    null_space = factor.null_directions()
    assert np.linalg.matrix_rank(null_space) == 2 and information @ null_space == pytest.approx(0, abs=1e-10)
    assert design @ factor.inverse() @ design.T == pytest.approx(design @ np.linalg.pinv(design), abs=1e-10)
    assert independent_columns(information, np.ones(5, dtype=bool)).tolist() == [True, True, True, False, False]
    assert independent_columns(information, np.arange(5) > 0).tolist() == [False, True, True, True, False]

    probes = null_probes(null_space)
    assert np.abs(design @ probes).max() < PROBE_TOLERANCE
    assert (np.abs(np.eye(5) @ probes).max(axis=1) > PROBE_TOLERANCE).tolist() == [True, False, True, True, True]


@pytest.mark.parametrize("crossed", [False, True], ids=["one factor", "two crossed factors"])
@pytest.mark.parametrize("density", [1.0, 0.02], ids=["dense slices", "sparse product"])
def test_the_schur_complement_of_random_effects_is_that_of_the_dense_matrices(crossed, density):
    random = np.random.default_rng(3)
    rows = 400
    size = 4 if density == 1 else 60
    fixed = random.normal(size=(rows, size)) * (random.random((rows, size)) < density)
    levels = [np.eye(count)[random.integers(count, size=rows)] for count in ((300, 7) if crossed else (300,))]
    effects = np.hstack(levels)
    variances = random.uniform(0.05, 0.4, effects.shape[1])
    cross = effects.T @ fixed
    within = effects.T @ effects
    penalised = within + np.diag(1 / variances)

    blocks = SparseBlocks(csr_array(cross), csr_array(within))
    everything = np.ones(len(variances), dtype=bool)
    schur = SchurComplement(SparseInformation(blocks, everything), variances)
    # Crossed factors are solved by conjugate gradients, and a single factor exactly.
    tolerance = {"rel": 1e-4, "abs": 1e-5} if crossed else {"rel": 1e-9, "abs": 1e-12}
    assert schur.schur_term == pytest.approx(cross.T @ np.linalg.solve(penalised, cross), **tolerance)
    if not crossed:
        assert schur.log_determinant == pytest.approx(np.linalg.slogdet(penalised * variances)[1])

    gradient = random.normal(size=len(variances))
    assert schur.solve(gradient) == pytest.approx(np.linalg.solve(penalised, gradient), **tolerance)


def test_both_ways_of_summing_into_cells_give_the_same_digits():
    random = np.random.default_rng(4)
    values = random.normal(size=500)
    row_indices = random.integers(7, size=500)
    column_indices = random.integers(3, size=500)
    expected = np.zeros((7, 3))
    np.add.at(expected, (row_indices, column_indices), values)
    for cell_sums in (choose_cell_sums(1), choose_cell_sums(10_000)):
        assert (
            cell_sums(values, AxisIndices(row_indices, 7), AxisIndices(column_indices, 3)).tolist()
            == expected.ravel().tolist()
        )
        assert cell_sums(values, AxisIndices(row_indices, 7)) == pytest.approx(expected.sum(axis=1))


@pytest.mark.parametrize("size", [6, 210])
@pytest.mark.parametrize("variance", [0.0, 1e-14, 1e-5, 0.02, 5.0])
def test_the_trace_in_remls_gradient_is_that_of_the_marginal_covariance(size, variance):
    """The estimates have the covariance I^-1 + vC, and the trace is that of its inverse times C."""
    information = positive_definite(size)
    component = np.linspace(0, 2, size)
    effect = PenalisedEffect(("mean", "zone", 0), Prior((component,)), np.arange(size))
    posterior = EffectPosterior(EffectLikelihood(effect, information, np.ones(size)), VarianceComponents((variance,)))
    marginal_covariance = np.linalg.inv(information) + variance * np.diag(component)
    expected = np.trace(np.linalg.solve(marginal_covariance, np.diag(component)))
    assert posterior.traces(effect) == pytest.approx([expected], rel=1e-9)
