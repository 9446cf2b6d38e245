"""Penalised fits, against mgcv, closed forms and likelihoods that are written out independently."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from tests import oracle
from tests.support import EVERY, fit_frame, motor, portfolio, reference, shaped_book

SMOOTH = {"smooth": True}
CREDIBLE = {"credibility": True}


def term_rows(table, term):
    return table.query("term == @term").set_index("level")


def book(size=1500, makes=8, seed=1):
    """Return simulated policies, in which `power` has five values and make M0 has no claims."""
    random = np.random.default_rng(seed)
    frame = motor(size, seed)
    make = random.integers(makes, size=size)
    power = random.integers(5, size=size)
    rate = frame["exposure"] * np.exp(0.4 * np.sin(make) + 0.3 * np.abs(power - 2))
    claims = (frame["claims"] + random.poisson(0.3 * rate)) * (make > 0)
    return frame.assign(make=[f"M{number}" for number in make], power=power, claims=claims, policy=frame.index // 3)


def observed_information(function, estimates):
    return -oracle.slopes(lambda point: oracle.slopes(function, point), estimates)


@pytest.mark.slow
def test_credibility_is_mgcvs_random_effect():
    config = {"claims": "nclaims", "exposure": "expo", "family": "poisson", "mean": ["coverage", "fuel", "postcode"]}
    run = fit_frame(pd.read_csv(portfolio("belgian_motor")), variables={"postcode": CREDIBLE}, **config)
    mgcv = reference("credibility_fits").fillna({"level": ""})
    both = mgcv.merge(run.parameters.fillna({"level": ""}), on=["term", "level"])
    for column, kinds in (("estimate", "coefficient|level_effect"), ("std_error", ".*std_error")):
        rows = both[both["quantity"].str.fullmatch(kinds)]
        assert len(rows) == 9
        assert rows[column].tolist() == pytest.approx(rows["value"].tolist(), abs=2e-5)
    value = mgcv.groupby("quantity")["value"].first()
    term = run.terms.set_index("term").loc["postcode"]
    assert term["level_std_dev"] == pytest.approx(value["level_sd"], abs=1e-5)
    assert term["effective_df"] == pytest.approx(value["edf"], abs=0.01)
    fitted = run.comparison.iloc[0]
    assert fitted["parameters"] == pytest.approx(value["edf_total"], abs=0.01)
    assert fitted["aic"] == pytest.approx(2 * (value["edf_total"] - value["log_likelihood_given_effects"]), abs=0.02)


def test_credibility_gives_buhlmann_and_straubs_weights_and_premiums():
    """The variance between levels is small beside the mean, so that the log scale and the linear formula agree."""
    random = np.random.default_rng(0)
    exposure = np.geomspace(2e4, 2e6, 200)
    claims = random.poisson(0.1 * exposure * random.gamma(1e4, 1e-4, 200))
    frame = pd.DataFrame({"fleet": [f"F{n:03}" for n in range(200)], "exposure": exposure, "claims": claims})
    run = fit_frame(frame, family="poisson", mean=["fleet"], variables={"fleet": CREDIBLE})
    rate = claims.sum() / exposure.sum()
    between_variance = run.terms["level_std_dev"].iloc[-1] ** 2
    weight = exposure / (exposure + 1 / (rate * between_variance))  # k = E[variance] / Var[mean]
    collective = weight @ (claims / exposure) / weight.sum()
    assert between_variance == pytest.approx(1e-4, rel=0.25)
    assert term_rows(run.relativities, "fleet")["credibility"].to_numpy() == pytest.approx(weight, abs=2e-3)
    expected = weight * claims / exposure + (1 - weight) * collective
    assert run.predict(frame)["frequency"].to_numpy() == pytest.approx(expected, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", EVERY)
def test_every_family_reaches_the_penalised_maximum_in_each_of_its_parameters(family):
    frame = book(600)
    penalty_weights = {"power": 7.0, "make": 3.0}
    variables = {"power": SMOOTH | {"penalty": 7, "base": 0}, "make": CREDIBLE | {"penalty": 3}}
    run = fit_frame(
        frame, family=[family], mean=["power", "make"], dispersion=["power"], zero=["power"], variables=variables
    )
    parameters = run.parameters
    rows_by_term = parameters.groupby(["parameter", "term"]).indices
    make = frame["make"].str[1:].astype(int).to_numpy()
    power = frame["power"].to_numpy()
    claims = frame["claims"].to_numpy()

    def likelihood_and_penalty(coefficients):
        tables = {key: coefficients[rows] for key, rows in rows_by_term.items()}
        curves = {name: np.append(0, tables[name, "power"]) for name in set(parameters["parameter"])}
        predictors = {name: tables[name, "intercept"] + curve for name, curve in curves.items()}
        mean = frame["exposure"].to_numpy() * np.exp(predictors["mean"][power] + tables["mean", "make"][make])
        log_likelihood = 0
        for step in range(5):
            dispersion = oracle.natural(family, predictors["dispersion"][step]) if "dispersion" in predictors else None
            zero = special.expit(predictors["zero"][step]) if "zero" in predictors else None
            log_likelihood += oracle.log_pmf(family, claims[power == step], mean[power == step], dispersion, zero).sum()
        curve_penalty = penalty_weights["power"] * sum((np.diff(curve) ** 2).sum() for curve in curves.values())
        return log_likelihood, (curve_penalty + penalty_weights["make"] * (tables["mean", "make"] ** 2).sum()) / 2

    coefficients = parameters["estimate"].to_numpy()
    assert run.comparison["status"].item() == "converged"
    maximum, _ = likelihood_and_penalty(coefficients)
    assert run.comparison["log_likelihood"].item() == pytest.approx(maximum, abs=1e-6)
    assert np.abs(oracle.slopes(lambda point: np.subtract(*likelihood_and_penalty(point)), coefficients)).max() < 1e-3
    assert 0.01 < term_rows(run.relativities, "make")["relativity"]["M0"] < 0.5


@pytest.mark.parametrize("errors", ["observed", "robust"])
@pytest.mark.parametrize("link", ["log", "identity"])
def test_errors_and_effective_parameters_are_those_of_the_penalised_information(link, errors):
    frame = book().query("make != 'M0'")
    variables = {"power": SMOOTH | {"penalty": 40, "base": 0}, "make": CREDIBLE | {"penalty": 25}}
    run = fit_frame(frame, family="poisson", mean=["power", "make"], variables=variables, link=link, std_errors=errors)
    design = np.column_stack([np.ones(len(frame)), np.eye(5)[frame["power"], 1:], pd.get_dummies(frame["make"])])
    coefficients = run.parameters["estimate"].to_numpy()
    exposure = frame["exposure"].to_numpy()
    claims = frame["claims"].to_numpy()
    differences = np.diff(np.eye(5), axis=0)[:, 1:]
    penalty = np.diag([0.0] * 5 + [25.0] * 7)
    penalty[1:5, 1:5] = 40 * differences.T @ differences
    if link == "log":
        rate = np.exp(design @ coefficients)
        score = claims - exposure * rate
        observed_weights = expected_weights = exposure * rate
    else:
        # An additive penalty is on shares of the mean rate.
        penalty = penalty / (claims.sum() / exposure.sum()) ** 2
        rate = design @ coefficients
        score = claims / rate - exposure
        observed_weights = claims / rate**2
        expected_weights = exposure / rate
    assert design.T @ score == pytest.approx(penalty @ coefficients, abs=1e-3)
    posterior = np.linalg.inv(design.T * observed_weights @ design + penalty)
    covariance = posterior if errors == "observed" else posterior @ (design.T * score**2 @ design + penalty) @ posterior
    assert run.parameters["std_error"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)
    information = design.T * expected_weights @ design
    effective_df = np.diag(np.linalg.solve(information + penalty, information))
    assert run.terms["effective_df"].tolist() == pytest.approx(
        [1, effective_df[1:5].sum(), effective_df[5:].sum()], rel=1e-5
    )
    assert run.comparison["sbc"].item() == pytest.approx(
        effective_df.sum() * np.log(len(frame)) - 2 * stats.poisson.logpmf(claims, exposure * rate).sum()
    )


def test_a_panels_penalised_maximum_is_that_of_its_joint_likelihood():
    frame = book()
    keys = {"mean": ["make"], "variables": {"make": CREDIBLE | {"penalty": 3}}, "policy": "policy"}
    run = fit_frame(frame, family="nbi", **keys)
    make = frame["make"].str[1:].astype(int).to_numpy()

    def penalised_likelihood(coefficients):
        intercept, effects, log_dispersion = coefficients[0], coefficients[1:-1], coefficients[-1]
        mean = frame["exposure"] * np.exp(intercept + effects[make])
        shape = np.exp(-log_dispersion)
        claims = frame["claims"]
        total, expected = (column.groupby(frame["policy"]).sum() for column in (claims, mean))
        split = claims * np.log(mean / expected[frame["policy"]].to_numpy())
        log_likelihood = stats.nbinom.logpmf(total, shape, shape / (shape + expected)).sum() + split.sum()
        return log_likelihood - 1.5 * effects @ effects

    coefficients = run.parameters["estimate"].to_numpy()
    assert np.abs(oracle.slopes(penalised_likelihood, coefficients)).max() < 1e-3
    assert run.parameters["std_error"].to_numpy() == pytest.approx(
        np.diag(np.linalg.inv(observed_information(penalised_likelihood, coefficients))) ** 0.5, rel=1e-4
    )


def test_em_ends_where_newton_does():
    keys = {"mean": ["age", "make"], "variables": {"age": SMOOTH, "make": CREDIBLE}}
    run = fit_frame(book(), models={name: {"family": "piga", "method": name} for name in ("mle", "em")}, **keys)
    newton, em = (rows["estimate"].to_numpy() for _, rows in run.parameters.groupby("model"))
    assert em == pytest.approx(newton, abs=1e-3)


def test_a_monotone_curve_with_no_penalty_is_the_isotonic_regression():
    frame = motor(3000)
    run = fit_frame(frame, family="poisson", mean=["age"], variables={"age": {"smooth": "decreasing", "penalty": 0}})
    totals = frame.groupby("age", as_index=False)[["claims", "exposure"]].sum()
    rates = totals["claims"] / totals["exposure"]
    isotonic = optimize.isotonic_regression(rates, weights=totals["exposure"], increasing=False).x
    assert run.predict(totals)["frequency"].to_numpy() == pytest.approx(isotonic, rel=1e-6)


@pytest.mark.parametrize("family", ["poisson", "piga", "zip"])
@pytest.mark.parametrize(("shape", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_monotone_holds_exactly_even_against_the_claims(family, shape, sign):
    frame = motor(3000)
    frame["claims"] += np.random.default_rng(0).poisson(0.5 * frame["age"].between(40, 50))
    run = fit_frame(frame, family=family, mean=["use", "age"], variables={"age": {"smooth": shape}})
    prices = run.predict(pd.DataFrame({"age": range(10, 90), "use": "trade"}))["premium"]
    assert (sign * np.diff(prices) >= 0).all()
    assert (sign * np.diff(term_rows(run.relativities, "age")["relativity"]) >= 0).all()
    assert sign > 0 or prices.iloc[0] > 1.2 * prices.iloc[-1]


def test_a_jump_survives_and_noise_is_flat():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"car_age": random.integers(40, size=40_000), "noise": random.normal(size=40_000)})
    frame["claims"] = random.poisson(np.where(frame["car_age"] == 0, 0.6, 0.2))
    run = fit_frame(frame, family="poisson", mean=list(frame)[:2], variables=dict.fromkeys(list(frame)[:2], SMOOTH))
    cars, noise = (term_rows(run.relativities, name)["relativity"].to_numpy() for name in ("car_age", "noise"))
    assert cars[0] / cars[1] == pytest.approx(3, rel=0.1)
    assert max(np.ptp(cars[1:]), np.ptp(noise)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("policy", [None, "policy"])
@pytest.mark.parametrize("crossed", [False, True])
def test_eliminating_sparse_effects_changes_no_fit(policy, crossed, monkeypatch):
    """One effect is eliminated exactly. With two, REML and the errors are approximate, so the penalties are fixed."""
    frame = book(3000, makes=60).assign(agent=lambda rows: rows.index % 47)
    runs = []
    fixed_penalty = {"penalty": 9} if crossed else {}
    variables = {
        "make": CREDIBLE | fixed_penalty | {"base": "M7"},
        "agent": CREDIBLE | fixed_penalty,
        "age": SMOOTH | fixed_penalty,
    }
    models = {"poisson": {"family": "poisson"}, "nbi": {"family": "nbi", "dispersion": ["use"]}}
    for sparse_threshold in (10**9, 5):
        monkeypatch.setattr("ratefit.design.constraints.SPARSE_LEVELS", sparse_threshold)
        monkeypatch.setattr("ratefit.design.constraints.ALSO_SPARSE_LEVELS", sparse_threshold if crossed else 10**9)
        keys = {"mean": ["use", *variables], "variables": variables, "policy": policy, "rebalance": True}
        runs.append(fit_frame(frame, models=models, **keys))
    dense, sparse = (run.relativities.merge(run.terms, how="left") for run in runs)
    assert sparse["relativity"].to_numpy() == pytest.approx(dense["relativity"].to_numpy(), rel=1e-3)
    for column in ("lower", "upper", "effective_df"):
        assert sparse[column].to_numpy() == pytest.approx(
            dense[column].to_numpy(), rel=0.03 if crossed else 1e-3, nan_ok=True
        )


@pytest.mark.parametrize("levels", [40, 400])
def test_a_level_of_one_record_has_no_residual_to_speak_of_so_its_robust_error_is_the_models(levels):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"fleet": [f"F{n}" for n in range(levels)], "claims": random.poisson(random.gamma(6, 10, levels))}
    )
    models = {name: {"family": "poisson", "std_errors": name} for name in ("observed", "robust")}
    errors = fit_frame(frame, mean=["fleet"], variables={"fleet": CREDIBLE}, models=models).parameters["std_error"]
    assert (errors[levels + 2 :].to_numpy() > 0.99 * errors[1 : levels + 1].to_numpy()).all()


def test_a_large_map_keeps_its_intervals_against_a_base(monkeypatch):
    frame = shaped_book(4000)
    tables = []
    variables = {"town": {"near": ["x", "y"], "base": "T09", "penalty": 10}}
    for sparse_threshold in (10**9, 5):
        monkeypatch.setattr("ratefit.design.constraints.SPARSE_LEVELS", sparse_threshold)
        run = fit_frame(frame, family="poisson", mean=["use", "age", "town"], variables=variables)
        tables.append(run.relativities.drop(columns="credibility"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.parametrize("policies", [False, True])
def test_a_poisson_does_not_take_overdispersion_for_shape(policies):
    """On tariff cells, and on policies that keep their risk level for ten years. Only the slope in age is true."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"age": np.arange(1200) % 60, "make": random.integers(40, size=1200), "policy": range(1200)})
    frame = frame.assign(rate=np.exp(frame["age"] / 100) * random.gamma(2, 0.5, 1200), exposure=1 if policies else 50)
    frame = frame.loc[frame.index.repeat(10 if policies else 1)].reset_index(drop=True)
    frame["claims"] = random.poisson(frame["rate"] * frame["exposure"])
    keys = {"mean": ["age", "make"], "variables": {"age": SMOOTH, "make": CREDIBLE}}
    run = fit_frame(frame, family="poisson", policy="policy" if policies else None, **keys)
    errors = np.log(run.predict(frame)["frequency"]) - frame["age"] / 100
    assert errors.std() < 0.07  # unpenalised factors would err by sqrt(100 * 0.5 / 1200), which is 0.2
    assert run.terms["effective_df"].sum() < 20


def test_a_covariate_of_the_levels_is_tested_by_marginal_likelihood():
    """The random effects would absorb the covariate's effect, and leave the conditional likelihood unchanged."""
    random = np.random.default_rng(1)
    town = random.integers(200, size=20_000)
    density = random.normal(size=200)
    claims = random.poisson(0.2 * np.exp(random.normal(0, 0.3, 200) + 0.2 * density)[town])
    frame = pd.DataFrame({"town": town, "density": density[town], "claims": claims})
    marginal_log_likelihoods = []
    models = {"without": {"mean": ["town"]}, "with": {"mean": ["town", "density"]}}
    run = fit_frame(frame, family="poisson", models=models, variables={"town": CREDIBLE})
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    for name in models:
        estimates = run.parameters[run.parameters["model"] == name].groupby("term")["estimate"].first()
        deviation = run.terms[run.terms["model"] == name]["level_std_dev"].iloc[1]
        means = np.exp(estimates["intercept"] + estimates.get("density", 0) * density[town, None] + deviation * nodes)
        by_town = pd.DataFrame(stats.poisson.logpmf(claims[:, None], means)).groupby(town).sum()
        marginal_log_likelihoods.append(special.logsumexp(by_town.to_numpy(), b=weights, axis=1).sum())
    assert run.tests["statistic"].item() == pytest.approx(
        2 * (marginal_log_likelihoods[1] - marginal_log_likelihoods[0]), rel=0.01
    )
    assert run.tests["p_value"].item() < 1e-8


def test_a_panels_credibility_is_that_of_its_policies_totals():
    frame = book(3000).assign(make=lambda rows: rows["make"][rows["policy"] * 3].to_numpy())
    totals = frame.groupby(["policy", "make"], as_index=False)[["exposure", "claims"]].sum()
    keys = {"family": "nbi", "mean": ["make"], "variables": {"make": CREDIBLE | {"penalty": 50}}}
    panel, summed = fit_frame(frame, policy="policy", **keys), fit_frame(totals, **keys)
    pd.testing.assert_series_equal(panel.relativities["credibility"], summed.relativities["credibility"], rtol=1e-5)
