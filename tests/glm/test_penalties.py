"""Penalised fits, against mgcv, closed forms and likelihoods that are written out apart."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from tests import oracle
from tests.support import EVERY, fit_frame, motor, portfolio, reference, shaped_book

SMOOTH, CREDIBLE = {"smooth": True}, {"credibility": True}


def rows_of(table, term):
    return table.query("term == @term").set_index("level")


def book(size=1500, makes=8, seed=1):
    """`power` has five values, and make M0 has no claims."""
    random, frame = np.random.default_rng(seed), motor(size, seed)
    make, power = random.integers(makes, size=size), random.integers(5, size=size)
    rate = frame["exposure"] * np.exp(0.4 * np.sin(make) + 0.3 * np.abs(power - 2))
    claims = (frame["claims"] + random.poisson(0.3 * rate)) * (make > 0)
    return frame.assign(make=[f"M{each}" for each in make], power=power, claims=claims, policy=frame.index // 3)


def curvature(function, at):
    return -oracle.slopes(lambda point: oracle.slopes(function, point), at)


@pytest.mark.slow
def test_credibility_is_mgcvs_random_effect():
    config = {"claims": "nclaims", "exposure": "expo", "family": "poisson", "mean": ["coverage", "fuel", "postcode"]}
    run = fit_frame(pd.read_csv(portfolio("belgian_motor")), variables={"postcode": CREDIBLE}, **config)
    wanted, own = reference("credibility_fits").fillna({"level": ""}), run.parameters.fillna({"level": ""})
    both = wanted.merge(own, on=["term", "level"])
    for column, kinds in (("estimate", "coefficient|level_effect"), ("std_error", ".*std_error")):
        rows = both[both["quantity"].str.fullmatch(kinds)]
        assert len(rows) == 9
        assert rows[column].tolist() == pytest.approx(rows["value"].tolist(), abs=2e-5)
    value, term = wanted.groupby("quantity")["value"].first(), run.terms.set_index("term").loc["postcode"]
    assert term["level_std_dev"] == pytest.approx(value["level_sd"], abs=1e-5)
    assert term["effective_df"] == pytest.approx(value["edf"], abs=0.01)
    fitted = run.comparison.iloc[0]
    assert fitted["parameters"] == pytest.approx(value["edf_total"], abs=0.01)
    assert fitted["aic"] == pytest.approx(2 * (value["edf_total"] - value["log_likelihood_given_effects"]), abs=0.02)


def test_credibility_gives_buhlmann_and_straubs_weights_and_premiums():
    """With a variance between levels that is small beside the mean, so that the log and the line agree."""
    random = np.random.default_rng(0)
    exposure = np.geomspace(2e4, 2e6, 200)
    claims = random.poisson(0.1 * exposure * random.gamma(1e4, 1e-4, 200))
    frame = pd.DataFrame({"fleet": [f"F{n:03}" for n in range(200)], "exposure": exposure, "claims": claims})
    run = fit_frame(frame, family="poisson", mean=["fleet"], variables={"fleet": CREDIBLE})
    rate, between = claims.sum() / exposure.sum(), run.terms["level_std_dev"].iloc[-1] ** 2
    weight = exposure / (exposure + 1 / (rate * between))  # k = E[variance] / Var[mean]
    collective = weight @ (claims / exposure) / weight.sum()
    assert between == pytest.approx(1e-4, rel=0.25)
    assert rows_of(run.relativities, "fleet")["credibility"].to_numpy() == pytest.approx(weight, abs=2e-3)
    wanted = weight * claims / exposure + (1 - weight) * collective
    assert run.predict(frame)["frequency"].to_numpy() == pytest.approx(wanted, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", EVERY)
def test_every_family_reaches_the_penalised_maximum_in_each_of_its_parameters(family):
    frame, strengths = book(600), {"power": 7.0, "make": 3.0}
    variables = {"power": SMOOTH | {"penalty": 7, "base": 0}, "make": CREDIBLE | {"penalty": 3}}
    run = fit_frame(
        frame, family=[family], mean=["power", "make"], dispersion=["power"], zero=["power"], variables=variables
    )
    own, make, power = run.parameters, frame["make"].str[1:].astype(int).to_numpy(), frame["power"].to_numpy()

    places, claims = own.groupby(["parameter", "term"]).indices, frame["claims"].to_numpy()

    def parts(at):
        tables = {key: at[rows] for key, rows in places.items()}
        curves = {name: np.append(0, tables[name, "power"]) for name in set(own["parameter"])}
        lines = {name: tables[name, "intercept"] + curve for name, curve in curves.items()}
        mean, height = frame["exposure"].to_numpy() * np.exp(lines["mean"][power] + tables["mean", "make"][make]), 0
        for step in range(5):
            spread = oracle.natural(family, lines["dispersion"][step]) if "dispersion" in lines else None
            zero = special.expit(lines["zero"][step]) if "zero" in lines else None
            height += oracle.log_pmf(family, claims[power == step], mean[power == step], spread, zero).sum()
        cost = strengths["power"] * sum((np.diff(curve) ** 2).sum() for curve in curves.values())
        return height, (cost + strengths["make"] * (tables["mean", "make"] ** 2).sum()) / 2

    at = own["estimate"].to_numpy()
    assert run.comparison["status"].item() == "converged"
    assert run.comparison["log_likelihood"].item() == pytest.approx(parts(at)[0], abs=1e-6)
    assert np.abs(oracle.slopes(lambda point: np.subtract(*parts(point)), at)).max() < 1e-3
    assert 0.01 < rows_of(run.relativities, "make")["relativity"]["M0"] < 0.5


@pytest.mark.parametrize("errors", ["observed", "robust"])
@pytest.mark.parametrize("link", ["log", "identity"])
def test_errors_and_effective_parameters_are_those_of_the_penalised_information(link, errors):
    frame = book().query("make != 'M0'")
    variables = {"power": SMOOTH | {"penalty": 40, "base": 0}, "make": CREDIBLE | {"penalty": 25}}
    run = fit_frame(frame, family="poisson", mean=["power", "make"], variables=variables, link=link, std_errors=errors)
    design = np.column_stack([np.ones(len(frame)), np.eye(5)[frame["power"], 1:], pd.get_dummies(frame["make"])])
    at, size, claims = run.parameters["estimate"].to_numpy(), frame["exposure"].to_numpy(), frame["claims"].to_numpy()
    unit = 1 if link == "log" else claims.sum() / size.sum()  # an additive penalty is on shares of the mean rate
    differences, penalty = np.diff(np.eye(5), axis=0)[:, 1:], np.diag([0.0] * 5 + [25.0] * 7)
    penalty[1:5, 1:5] = 40 * differences.T @ differences
    penalty, rate = penalty / unit**2, np.exp(design @ at) if link == "log" else design @ at
    score, bend = (claims - size * rate, size * rate) if link == "log" else (claims / rate - size, claims / rate**2)
    assert design.T @ score == pytest.approx(penalty @ at, abs=1e-3)
    posterior = np.linalg.inv(design.T * bend @ design + penalty)
    wanted = posterior if errors == "observed" else posterior @ (design.T * score**2 @ design + penalty) @ posterior
    assert run.parameters["std_error"].to_numpy() == pytest.approx(np.sqrt(np.diag(wanted)), rel=1e-5)
    information = design.T * (size * rate if link == "log" else size / rate) @ design
    shares = np.diag(np.linalg.solve(information + penalty, information))
    assert run.terms["effective_df"].tolist() == pytest.approx([1, shares[1:5].sum(), shares[5:].sum()], rel=1e-5)
    assert run.comparison["sbc"].item() == pytest.approx(
        shares.sum() * np.log(len(frame)) - 2 * stats.poisson.logpmf(claims, size * rate).sum()
    )


def test_a_panels_penalised_maximum_is_that_of_its_joint_likelihood():
    frame = book()
    keys = {"mean": ["make"], "variables": {"make": CREDIBLE | {"penalty": 3}}, "policy": "policy"}
    run, make = fit_frame(frame, family="nbi", **keys), frame["make"].str[1:].astype(int).to_numpy()

    def height(at):
        mean, shape, claims = frame["exposure"] * np.exp(at[0] + at[1:-1][make]), np.exp(-at[-1]), frame["claims"]
        total, expected = (each.groupby(frame["policy"]).sum() for each in (claims, mean))
        split = claims * np.log(mean / expected[frame["policy"]].to_numpy())
        return (
            stats.nbinom.logpmf(total, shape, shape / (shape + expected)).sum()
            + split.sum()
            - 1.5 * at[1:-1] @ at[1:-1]
        )

    at = run.parameters["estimate"].to_numpy()
    assert np.abs(oracle.slopes(height, at)).max() < 1e-3
    assert run.parameters["std_error"].to_numpy() == pytest.approx(
        np.diag(np.linalg.inv(curvature(height, at))) ** 0.5, rel=1e-4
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
    wanted = optimize.isotonic_regression(rates, weights=totals["exposure"], increasing=False).x
    assert run.predict(totals)["frequency"].to_numpy() == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("family", ["poisson", "piga", "zip"])
@pytest.mark.parametrize(("shape", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_monotone_holds_exactly_even_against_the_claims(family, shape, sign):
    frame = motor(3000)
    frame["claims"] += np.random.default_rng(0).poisson(0.5 * frame["age"].between(40, 50))
    run = fit_frame(frame, family=family, mean=["use", "age"], variables={"age": {"smooth": shape}})
    prices = run.predict(pd.DataFrame({"age": range(10, 90), "use": "trade"}))["premium"]
    assert (sign * np.diff(prices) >= 0).all()
    assert (sign * np.diff(rows_of(run.relativities, "age")["relativity"]) >= 0).all()
    assert sign > 0 or prices.iloc[0] > 1.2 * prices.iloc[-1]


def test_a_jump_survives_and_noise_is_flat():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"car_age": random.integers(40, size=40_000), "noise": random.normal(size=40_000)})
    frame["claims"] = random.poisson(np.where(frame["car_age"] == 0, 0.6, 0.2))
    run = fit_frame(frame, family="poisson", mean=list(frame)[:2], variables=dict.fromkeys(list(frame)[:2], SMOOTH))
    cars, noise = (rows_of(run.relativities, name)["relativity"].to_numpy() for name in ("car_age", "noise"))
    assert cars[0] / cars[1] == pytest.approx(3, rel=0.1)
    assert max(np.ptp(cars[1:]), np.ptp(noise)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("policy", [None, "policy"])
@pytest.mark.parametrize("crossed", [False, True])
def test_eliminating_large_tables_changes_no_fit(policy, crossed, monkeypatch):
    """One table is eliminated exactly. For two, the strengths and errors are approximate, so strengths are held."""
    frame, runs, held = (
        book(3000, makes=60).assign(agent=lambda rows: rows.index % 47),
        [],
        {"penalty": 9} if crossed else {},
    )
    variables = {"make": CREDIBLE | held | {"base": "M7"}, "agent": CREDIBLE | held, "age": SMOOTH | held}
    models = {"poisson": {"family": "poisson"}, "nbi": {"family": "nbi", "dispersion": ["use"]}}
    for least in (10**9, 5):
        monkeypatch.setattr("ratefit.design.constraints.SPARSE_LEVELS", least)
        monkeypatch.setattr("ratefit.design.constraints.ALSO_SPARSE_LEVELS", least if crossed else 10**9)
        keys = {"mean": ["use", *variables], "variables": variables, "policy": policy, "rebalance": True}
        runs.append(fit_frame(frame, models=models, **keys))
    dense, wide = (run.relativities.merge(run.terms, how="left") for run in runs)
    assert wide["relativity"].to_numpy() == pytest.approx(dense["relativity"].to_numpy(), rel=1e-3)
    for column in ("lower", "upper", "effective_df"):
        assert wide[column].to_numpy() == pytest.approx(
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
    frame, tables = shaped_book(4000), []
    variables = {"town": {"near": ["x", "y"], "base": "T09", "penalty": 10}}
    for least in (10**9, 5):
        monkeypatch.setattr("ratefit.design.constraints.SPARSE_LEVELS", least)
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
    assert errors.std() < 0.07  # plain factors would err by sqrt(100 * 0.5 / 1200), which is 0.2
    assert run.terms["effective_df"].sum() < 20


def test_a_covariate_of_the_levels_is_tested_by_marginal_likelihood():
    """The levels would take up its effect, and leave the likelihood where it was."""
    random = np.random.default_rng(1)
    town, density = random.integers(200, size=20_000), random.normal(size=200)
    claims = random.poisson(0.2 * np.exp(random.normal(0, 0.3, 200) + 0.2 * density)[town])
    frame, heights = pd.DataFrame({"town": town, "density": density[town], "claims": claims}), []
    models = {"without": {"mean": ["town"]}, "with": {"mean": ["town", "density"]}}
    run = fit_frame(frame, family="poisson", models=models, variables={"town": CREDIBLE})
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    for name in models:
        own = run.parameters[run.parameters["model"] == name].groupby("term")["estimate"].first()
        deviation = run.terms[run.terms["model"] == name]["level_std_dev"].iloc[1]
        means = np.exp(own["intercept"] + own.get("density", 0) * density[town, None] + deviation * nodes)
        by_town = pd.DataFrame(stats.poisson.logpmf(claims[:, None], means)).groupby(town).sum()
        heights.append(special.logsumexp(by_town.to_numpy(), b=weights, axis=1).sum())
    assert run.tests["statistic"].item() == pytest.approx(2 * (heights[1] - heights[0]), rel=0.01)
    assert run.tests["p_value"].item() < 1e-8


def test_a_panels_credibility_is_that_of_its_policies_totals():
    frame = book(3000).assign(make=lambda rows: rows["make"][rows["policy"] * 3].to_numpy())
    totals = frame.groupby(["policy", "make"], as_index=False)[["exposure", "claims"]].sum()
    keys = {"family": "nbi", "mean": ["make"], "variables": {"make": CREDIBLE | {"penalty": 50}}}
    panel, summed = fit_frame(frame, policy="policy", **keys), fit_frame(totals, **keys)
    pd.testing.assert_series_equal(panel.relativities["credibility"], summed.relativities["credibility"], rtol=1e-5)
