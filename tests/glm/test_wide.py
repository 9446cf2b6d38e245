"""Wide models, whose information has a reduced rank: against a separate dense fit, and against the exact method."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ratefit
from ratefit.glm.linalg.block_matrix import Block, BlockMatrix, unit_blocks
from ratefit.glm.linalg.cholesky import Cholesky
from ratefit.glm.linalg.reduced_covariance import EffectCovariance, ReducedCovariance
from tests.support import fit_frame, refused, write

CURVES = [f"x{number}" for number in range(11)]
STEPS, MAKES, PENALTY, MAKE_PENALTY = 100, 320, 3000.0, 20.0
WIDE_SIZE = "ratefit.glm.model._WIDE_COEFFICIENTS"


def wide_book(size=12_000, seed=0):
    """Simulated. Eleven numbers of 100 values, of which two nearly coincide and a third follows the make."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.integers(STEPS, size=(size, len(CURVES))), columns=CURVES)
    make = random.integers(MAKES, size=size)
    frame["x1"] = (frame["x0"] + random.integers(-3, 4, size)).clip(0, STEPS - 1)
    frame["x2"] = make % STEPS
    log_rate = -0.5 + np.exp(-frame["x0"] / 15) + frame["x2"] / 200 + 0.3 * np.sin(frame["x3"] / 12)
    log_rate += 0.4 * (frame["x4"] > 60) + random.normal(0, 0.25, MAKES)[make]
    policy = np.arange(size) // 3
    claims = random.poisson(np.exp(log_rate) * random.gamma(8, 1 / 8, size)[policy])
    return frame.assign(make=[f"M{code:03}" for code in make], year=2020 + policy % 4, policy=policy, claims=claims)


def keys(**changes):
    variables = {name: {"smooth": True} for name in CURVES} | {"make": {"credibility": True}}
    return {"family": "poisson", "mean": [*CURVES, "make", "year"], "variables": variables} | changes


def width(table, prefix=""):
    return np.log(table[f"{prefix}upper"] / table[f"{prefix}lower"]).to_numpy()


@pytest.fixture(scope="module")
def fixed_penalties():
    """The book, its fit at fixed penalties, and the same fit by Newton's method on the whole design matrix."""
    frame = wide_book()
    variables = {name: {"smooth": True, "penalty": PENALTY, "base": 0} for name in CURVES}
    run = fit_frame(frame, **keys(variables=variables | {"make": {"credibility": True, "penalty": MAKE_PENALTY}}))
    # Each column of a curve is the difference between two neighbouring steps.
    curves = [frame[name].to_numpy()[:, None] >= np.arange(1, STEPS) for name in CURVES]
    design = np.column_stack([np.ones(len(frame)), frame["year"] - 2021.0, *curves, pd.get_dummies(frame["make"])])
    penalty = np.diag(np.repeat([0, PENALTY, MAKE_PENALTY], [2, len(CURVES) * (STEPS - 1), MAKES]))
    coefficients = np.zeros(design.shape[1])
    for _ in range(8):
        mean = np.exp(design @ coefficients)
        information = design.T * mean @ design
        step = np.linalg.solve(information + penalty, design.T @ (frame["claims"] - mean) - penalty @ coefficients)
        coefficients += step
    assert np.abs(step).max() < 1e-9
    return frame, run, design, coefficients, information, np.linalg.inv(information + penalty)


def test_at_given_penalties_the_premiums_are_those_of_the_full_model(fixed_penalties):
    frame, run, design, coefficients, *_ = fixed_penalties
    assert run.predict(frame)["premium"].to_numpy() == pytest.approx(np.exp(design @ coefficients), rel=1e-5)


def test_the_intervals_and_the_degrees_of_freedom_are_close_to_those_of_the_full_model(fixed_penalties):
    frame, run, design, _, information, covariance = fixed_penalties
    std_errors = np.sqrt((design[:300] @ covariance * design[:300]).sum(axis=1))
    # A very large factor keeps only some covariances, so a premium's interval is never exact beside one.
    assert width(run.predict(frame[:300], intervals=True), "premium_") == pytest.approx(3.92 * std_errors, rel=0.05)
    degrees_of_freedom = np.diag(covariance @ information)
    for number, name in enumerate(CURVES):
        columns = slice(2 + number * (STEPS - 1), 2 + (number + 1) * (STEPS - 1))
        variances = np.diag(covariance[columns, columns].cumsum(axis=0).cumsum(axis=1))
        assert width(run.relativities.query(f"term == '{name}'"))[1:] == pytest.approx(3.92 * variances**0.5, rel=0.02)
        fitted_df = run.terms.query(f"term == '{name}'")["effective_df"].item()
        excess = fitted_df - degrees_of_freedom[columns].sum()
        if name == "x2":
            # The make determines this variable, so the directions that are not crossed with it are counted twice.
            ratios = np.linalg.eigvalsh(information[columns, columns]) / PENALTY
            assert 0 < excess < ratios[ratios < 0.08].sum()
        else:
            assert abs(excess) < 0.03 * fitted_df


def test_a_saved_model_is_small_and_gives_the_same_intervals(fixed_penalties):
    frame, run, *_ = fixed_penalties
    run.save("run")
    assert Path("run/models/poisson.json").stat().st_size < 2e6  # the whole covariance would take 13 MB
    before, after = (source.predict(frame[:200], intervals=True) for source in (run, ratefit.load("run")))
    pd.testing.assert_frame_equal(before, after, rtol=1e-5)


def test_a_damaged_covariance_is_refused(fixed_penalties):
    frame, run, *_ = fixed_penalties
    run.save("run")
    document = json.loads(Path("run/models/poisson.json").read_text())
    document["packed_covariance"]["effects"].pop()
    Path("model.json").write_text(json.dumps(document))
    frame[:5].to_csv("quotes.csv", index=False)
    refused("predict", "quotes.csv", "--run", "model.json", words=["model.json", "checksum"])


def test_the_digits_do_not_depend_on_the_threads():
    frame = wide_book(6000)
    serial, threaded = (ratefit.fit({"claims": "claims"} | keys(), frame, threads=count) for count in (1, 2))
    pd.testing.assert_frame_equal(serial.parameters, threaded.parameters, check_exact=True)


def test_one_claim_in_a_nearly_empty_tail_is_no_jump():
    frame = wide_book(6000).assign(exposure=1.0)
    frame.loc[0, ["x9", "exposure", "claims"]] = [140, 0.002, 1]
    assert fit_frame(frame, **keys()).relativities.query("term == 'x9'")["relativity"].max() < 1.5


def test_a_book_with_millions_of_claims_in_each_level_recovers_the_true_rates():
    frame, random = wide_book().assign(exposure=1e5), np.random.default_rng(1)
    make_effects = random.normal(0, 0.5, MAKES)[frame["make"].str[1:].astype(int)]
    rate = np.exp(-0.5 + np.exp(-frame["x0"] / 15) + 0.3 * np.sin(frame["x3"] / 12) + make_effects)
    run = fit_frame(frame.assign(claims=random.poisson(1e5 * rate)), **keys())
    predicted = run.predict(frame.assign(exposure=1.0), intervals=True)
    assert predicted["premium"].to_numpy() == pytest.approx(rate, rel=0.01)
    assert rate.between(predicted["premium_lower"], predicted["premium_upper"]).mean() == pytest.approx(0.95, abs=0.04)


def severity_book(seed):
    """Simulated. Lognormal claims, whose mean varies a hundredfold with three of the numbers."""
    frame = wide_book(seed=seed).assign(claims=1)
    log_mean = 5 + 3 * np.exp(-frame["x0"] / 15) + 1.2 * np.sin(frame["x3"] / 12) + 1.6 * (frame["x4"] > 60)
    return frame.assign(paid=np.random.default_rng(seed).lognormal(log_mean - 0.72, 1.2)), log_mean


@pytest.mark.parametrize("seed", [1, 2])
def test_strong_curves_in_a_severity_are_not_taken_for_a_heavy_tail(seed):
    frame, log_mean = severity_book(seed)
    severity = {"family": "pareto", "mean": [*CURVES, "make"]}
    run = fit_frame(frame, **keys(mean=[], amount="paid", severity=severity))
    assert np.std(np.log(run.predict(frame)["severity"]) - log_mean) < 0.15  # flat curves would give 1.3


@pytest.mark.slow
def test_an_inverse_gaussian_is_fitted_by_the_exact_method(monkeypatch):
    frame, _ = severity_book(0)
    frame["paid"] **= 0.3
    config = keys(mean=[], amount="paid", severity={"family": "inverse_gaussian", "mean": CURVES})
    config["variables"].pop("make")
    wide = fit_frame(frame, **config).parameters
    monkeypatch.setattr(WIDE_SIZE, 10**9)
    pd.testing.assert_frame_equal(wide, fit_frame(frame, **config).parameters, check_exact=True)


@pytest.mark.parametrize("seed", [1, 2])
def test_curves_in_a_weak_dispersion_leave_the_mean_near_its_truth(seed):
    frame, random = wide_book(8000, seed), np.random.default_rng(seed)
    rate = np.exp(-1 + np.exp(-frame["x0"] / 15) + 0.3 * np.sin(frame["x3"] / 12))
    frame["claims"] = random.poisson(rate * random.gamma(20, 1 / 20, len(frame)))
    run = fit_frame(frame, **keys(family="nbi", dispersion=["x0", "x5", "x6"]))
    assert np.std(np.log(run.predict(frame)["premium"] / rate)) < np.std(np.log(rate)) / 3


SLOW_VARIANTS = {
    "a dispersion with a curve": {"family": "nbi", "dispersion": ["x0"]},
    "a panel": {"family": "pig", "policy": "policy"},
    "robust errors": {"std_errors": "robust", "rebalance": True, "policy": "policy"},
    "monotone curves": {"variables": keys()["variables"] | {"x0": {"smooth": "decreasing"}}},
    "a two-way table": {"mean": [*keys()["mean"], "x0:x3"]},
}


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({}, id="Poisson"),
        *(pytest.param(SLOW_VARIANTS[name], id=name, marks=pytest.mark.slow) for name in SLOW_VARIANTS),
    ],
)
def test_estimated_penalties_give_the_premiums_of_the_exact_method(changes, monkeypatch):
    frame = wide_book()
    reduced = fit_frame(frame, **keys(**changes)).predict(frame[:1000], intervals=True)
    monkeypatch.setattr(WIDE_SIZE, 10**9)
    exact = fit_frame(frame, **keys(**changes)).predict(frame[:1000], intervals=True)
    assert reduced["premium"].to_numpy() == pytest.approx(exact["premium"].to_numpy(), rel=0.005)
    assert width(reduced, "premium_") == pytest.approx(width(exact, "premium_"), rel=0.03)


@pytest.mark.parametrize(
    ("curve_count", "changes", "words"),
    [(260, {}, ["25,741 coefficients", "limit of 25,000"]), (90, {"link": "identity"}, ["8,911", "limit of 8,000"])],
)
def test_a_model_past_either_limit_on_coefficients_is_refused(curve_count, changes, words):
    names = [f"x{number}" for number in range(curve_count)]
    frame = pd.DataFrame(dict.fromkeys(names, np.arange(200) % STEPS)).assign(claims=1)
    refused(
        "fit", write(frame, mean=names, variables={name: {"smooth": True} for name in names}, **changes), words=words
    )


def test_a_block_matrix_multiplies_as_its_entries_do():
    random = np.random.default_rng(0)
    entries = random.normal(size=(3, 2))
    matrix = BlockMatrix((7, 5), [*unit_blocks(np.array([0, 1, 6]), np.array([0, 1, 4])), Block(3, 2, entries)])
    dense = np.zeros((7, 5))
    dense[[0, 1, 6], [0, 1, 4]] = 1
    dense[3:6, 2:4] = entries
    symmetric = np.cov(random.normal(size=(7, 20)))
    assert matrix @ np.eye(5) == pytest.approx(dense)
    assert matrix.T @ np.eye(7) == pytest.approx(dense.T)
    assert matrix.to_sparse().toarray() == pytest.approx(dense)
    assert matrix.congruence(symmetric) == pytest.approx(dense.T @ symmetric @ dense)


def test_a_reduced_covariance_acts_as_the_matrix_that_it_stands_for():
    random = np.random.default_rng(1)
    joint, residual = np.cov(random.normal(size=(4, 20))), np.cov(random.normal(size=(5, 20)))
    loading = random.normal(size=(5, 2))
    whole_loading = np.zeros((7, 4))
    whole_loading[0, 0] = whole_loading[6, 3] = 1
    whole_loading[1:6, 1:3] = loading
    expected = whole_loading @ joint @ whole_loading.T + np.pad(residual, 1)
    covariance = ReducedCovariance(joint, [EffectCovariance(1, loading, residual)])
    left, right = random.normal(size=(2, 3, 7))
    assert covariance.to_matrix() == pytest.approx(expected)
    assert covariance.diagonal() == pytest.approx(np.diag(expected))
    assert covariance.times(left.T) == pytest.approx(expected @ left.T)
    assert covariance.paired_forms(left, right) == pytest.approx(np.diag(left @ expected @ right.T))


@pytest.mark.parametrize("size", [30, 1100])
def test_whitened_rows_solve_the_triangular_system(size):
    random = np.random.default_rng(2)
    factor = Cholesky(np.cov(random.normal(size=(size, 2 * size))))
    rows = random.normal(size=(9, size))
    assert factor.whiten_rows(rows.copy()) @ factor.lower.T == pytest.approx(rows)
