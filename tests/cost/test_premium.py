"""Tests of the pure premium against closed forms.

With one factor in the frequency and one in the severity, the fitted values of both are the means of their levels.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ratefit
from tests.cost.book import cost_account, count_and_total, on_rows, simulate, with_files
from tests.support import RUN, cli, fit_frame, refused, saved, table_of, write

POLICIES, LOSSES = simulate()
JOINED = LOSSES.merge(POLICIES)
CAP = 6000
PAID = JOINED[JOINED["paid"] > 0].assign(capped=lambda rows: rows["paid"].clip(upper=CAP))
FREQUENCY = JOINED.groupby("use").size() / POLICIES.groupby("use")["exposure"].sum()
SEVERITY = PAID.groupby("power")["capped"].mean()
LOAD = PAID["paid"].sum() / PAID["capped"].sum() * len(PAID) / len(JOINED)
KEYS = {"mean": ["use"], "severity": {"mean": ["power"], "cap": CAP}}


def test_the_premium_is_frequency_x_severity_x_load_wherever_it_is_shown():
    months = POLICIES.assign(exposure=12 * POLICIES["exposure"])
    output = cli("fit", with_files(months, LOSSES, **KEYS, exposure_per_year=12))
    assert cost_account() == {
        "in_file": count_and_total(JOINED["paid"]),
        "unmatched": (0, 0),
        "set_aside": (0, 0),
        "nil": (len(JOINED) - len(PAID), 0),
        "above_cap": count_and_total(PAID["paid"][PAID["paid"] > CAP] - CAP),
        "modelled": count_and_total(PAID["capped"]),
    }
    nil_claim = len(PAID) / len(JOINED)
    assert f"x large-loss load ({LOAD / nil_claim:.4f}) x nil-claim adjustment ({nil_claim:.4f})" in output.out
    assert "approximate" in output.err
    alone = ratefit.load_model(RUN / "models" / "poisson.json").predict(POLICIES)
    for table in (saved("premiums"), table_of("predict", "data.csv"), alone):
        severity = table["power"].map(SEVERITY)
        assert list(table.columns[-3:]) == ["premium", "severity", "load"]
        assert np.allclose(table[["severity", "load"]].T, [severity, np.full(len(table), LOAD)], rtol=1e-9)
        assert np.allclose(table["premium"], table["use"].map(FREQUENCY) * severity * LOAD, rtol=1e-9)

    rates = saved("severity_relativities").set_index("level").iloc[1:]
    assert np.allclose(rates["relativity"], SEVERITY / SEVERITY["low"])
    totals = [
        months.groupby("power")["exposure"].sum(),
        PAID.groupby("power").size(),
        PAID.groupby("power")["capped"].sum(),
    ]
    assert np.allclose(rates[["exposure", "claims", "amount"]].T, totals)
    refused("predict", "data.csv", "--run", RUN / "models" / "severity" / "gamma.json", words=["frequency model"])


def test_the_product_adds_the_variances_of_frequency_and_severity():
    cli("fit", with_files(POLICIES, LOSSES, mean=["use", "power"], severity={"mean": ["use"], "cap": CAP}))
    relativities = saved("premium_relativities").set_index("level")
    parameter_tables = [saved(name) for name in ("parameters", "severity_parameters")]
    trade_rows = [table[table["level"] == "trade"][["estimate", "std_error"]].iloc[0] for table in parameter_tables]
    estimate, error = np.transpose(trade_rows)
    expected = np.exp(estimate.sum() + stats.norm.ppf([0.5, 0.025, 0.975]) * np.hypot(*error))
    assert list(relativities.loc["trade", "premium":]) == pytest.approx(expected)
    assert relativities.loc["high", "severity"] == 1
    assert list(relativities.loc["high", "premium":]) == pytest.approx(
        list(relativities.loc["high", "frequency":"frequency_upper"])
    )
    assert relativities["premium"].iloc[0] == pytest.approx(
        relativities["frequency"].iloc[0] * relativities["severity"].iloc[0] * LOAD
    )


def test_rebalanced_premiums_sum_to_the_uncapped_cost_under_every_pair_of_models():
    policies = POLICIES.assign(discount=1 - POLICIES.index % 3 / 10, value=1 + POLICIES.index % 5)
    severity = {"family": ["gamma", "lognormal"], "mean": ["age", "power"], "cap": CAP, "offset": "value"}
    keys = {"family": ["zip", "piga"], "mean": ["use", "age"], "offset": "discount", "severity": severity}
    cli("fit", with_files(policies, LOSSES, **keys, rebalance=True))
    priced = table_of("predict", "data.csv", *(f"--model={name}" for name in ("zip", "piga", "gamma", "lognormal")))
    totals = (priced["premium"] * priced["exposure"]).groupby(priced["model"]).sum()
    assert totals.to_dict() == pytest.approx(
        {f"{a} x {b}": JOINED["paid"].sum() for a in keys["family"] for b in severity["family"]}
    )

    policies.assign(discount=1, value=1).to_csv("plain.csv", index=False)
    priced, classes = table_of("predict", "plain.csv", "--model", "zip"), saved("premiums", "zip")
    means = (priced["premium"] * priced["exposure"]).groupby([priced["use"], priced["power"]]).sum()
    assert np.allclose(classes["premium"] * classes["exposure"], means)
    assert np.allclose(classes["premium"], classes["frequency"] * classes["severity"] * classes["load"])


def test_a_rows_total_is_capped_at_its_claims_times_the_cap_and_weights_repeat_it():
    rows = on_rows(POLICIES, LOSSES).assign(times=1 + POLICIES.index % 3)
    run = fit_frame(rows, family="poisson", amount="paid", weights="times", **KEYS)
    repeated = rows.loc[rows.index.repeat(rows["times"])]
    paid = repeated[repeated["paid"] > 0].assign(capped=lambda rows: rows["paid"].clip(upper=CAP * rows["claims"]))
    assert cost_account(run.cost)["modelled"] == (paid["claims"].sum(), round(paid["capped"].sum(), 2))
    means = paid.groupby("power")["capped"].sum() / paid.groupby("power")["claims"].sum()
    assert np.allclose(run.premiums["severity"], run.premiums["power"].map(means))
    unweighted = fit_frame(repeated, family="poisson", amount="paid", **KEYS)
    pd.testing.assert_frame_equal(run.severity_parameters, unweighted.severity_parameters, rtol=1e-6)


def test_amount_alone_is_a_constant_gamma_and_leaves_the_frequency_as_it_was():
    rows = on_rows(POLICIES, LOSSES)
    keys = {"family": ["poisson", "nbi"], "mean": ["use", "age"]}
    run = fit_frame(rows, amount="paid", **keys)
    before = fit_frame(rows, **keys)
    assert np.allclose(
        run.premiums["premium"], before.premiums["frequency"] * rows["paid"].sum() / rows["claims"].sum()
    )
    for name in ("parameters", "relativities", "comparison", "tests", "descriptive"):
        pd.testing.assert_frame_equal(getattr(run, name)[getattr(before, name).columns], getattr(before, name))
    assert (run.severity_models, before.severity_models, before.severity_tariff) == (["gamma"], [], None)


def test_a_fixed_relativity_holds_and_a_control_variable_is_priced_at_its_price_at():
    severity = {"mean": ["power", "glass"], "relativities": {"power": {"high": 2, "mid": 1}}}
    cli("fit", with_files(POLICIES, LOSSES, severity=severity, variables={"glass": {"price_at": "no"}}))
    base_severity = (PAID["paid"] / np.where(PAID["power"] == "high", 2, 1)).groupby(PAID["glass"]).mean()
    POLICIES[["power"]].to_csv("new.csv", index=False)
    priced = table_of("predict", "new.csv")
    assert np.allclose(priced["severity"], base_severity["no"] * np.where(priced["power"] == "high", 2, 1))
    assert saved("severity_controls")["relativity"][1] == pytest.approx(base_severity["yes"] / base_severity["no"])


def test_a_relativity_that_is_fixed_in_only_one_component_is_warned_of():
    fixed_use = {"mean": ["use"], "relativities": {"use": {"trade": 1}}}
    output = cli("fit", with_files(POLICIES, LOSSES, **fixed_use, severity={"mean": ["use"]}))
    assert '"use" is fixed in the frequency, but estimated in the severity' in output.err
    assert "is fixed in" not in cli("fit", with_files(POLICIES, LOSSES, **fixed_use, severity=fixed_use)).err
    assert saved("premium_relativities")["premium"].iloc[-1] == 1


def test_experience_multiplies_the_pure_premium():
    keys = {"family": "nbi", "policy": "policy", **KEYS}
    cli("fit", with_files(POLICIES, LOSSES, **keys))
    table = table_of("bonus-malus")
    classes = saved("premiums").set_index(["use", "power"])["premium"]
    assert np.allclose(
        table["premium"],
        table["premium_index"] / 100 * classes[zip(table["use"], table["power"], strict=True)].to_numpy(),
    )

    output = cli("predict", "data.csv", "--history", "data.csv", "--format", "csv")
    priced = output.table
    claims = on_rows(POLICIES, LOSSES)["claims"]
    dispersion = saved("comparison")["dispersion"][0]
    posterior_mean = (1 + dispersion * claims) / (1 + dispersion * priced["expected_claims"])
    assert np.allclose(priced["experience_premium"], priced["premium"] * posterior_mean)
    assert "--claims-file" in output.err
    LOSSES[:1].to_csv("one.csv", index=False)
    priced = table_of("predict", "data.csv", "--history", "data.csv", "--claims-file", "one.csv")
    assert (priced["experience_factor"] > 1).sum() == 1


def test_a_pareto_without_a_mean_is_passed_over_or_leaves_no_premium():
    heavy = LOSSES.assign(paid=stats.lomax(0.7, scale=500).rvs(len(LOSSES), 1))
    cli("fit", with_files(POLICIES, heavy, severity={"family": ["pareto", "gamma"]}))
    assert saved("premiums")["severity"].item() == pytest.approx(heavy["paid"].mean())
    output = cli("fit", with_files(POLICIES, heavy, severity={"family": "pareto"}, rebalance=True))
    assert "mean does not exist" in output.err
    assert saved("severity_comparison")["status"].item() == "boundary"
    assert saved("premiums")[["premium", "severity"]].isna().all(axis=None)
    for command in (["predict", "data.csv"], ["report"]):
        refused(*command, words=["no premiums", "`cap`"])


def test_claims_too_few_for_a_level_or_too_coarse_for_a_family_are_refused():
    policies = POLICIES.assign(
        power=POLICIES["power"].mask(~POLICIES["policy"].isin(PAID["policy"]) & (POLICIES.index < 9), "rare")
    )
    refused(
        "fit", with_files(policies, LOSSES, **KEYS), words=['"power" has no claims with a cost in "rare"', "`groups`"]
    )
    cli("fit", with_files(policies, LOSSES, **KEYS, variables={"power": {"credibility": True}}))
    assert table_of("predict", "data.csv")["premium"].gt(0).all()

    single = PAID.groupby("policy").filter(lambda claims: len(claims) == 1)["policy"].iloc[0]
    policies.loc[policies["policy"] == single, "power"] = "rare"
    assert 'few claims in "rare" (1)' in cli("fit", with_files(policies, LOSSES, **KEYS)).err
    refused(
        "fit",
        with_files(policies, LOSSES, severity={"dispersion": ["power"]}),
        words=["too few claims for a dispersion"],
    )
    refused("fit", with_files(POLICIES, LOSSES.assign(paid=0)), words=["No claim", "has a cost"])
    rows = on_rows(POLICIES, LOSSES)
    refused("fit", write(rows, amount="paid", severity={"family": "lognormal"}), words=["needs single claims"])


def test_the_checks_reach_the_severity_and_the_premiums():
    keys = {
        "severity": {"family": "lognormal", "mean": ["power"]},
        "checks": {"max_balance_error": 1e-4, "min_level_claims": 400},
    }
    stderr = cli("fit", with_files(POLICIES, LOSSES, **keys), code=1).err
    assert "failed for lognormal" in stderr
    assert "times the actual cost. Set `rebalance: true`" in stderr
    assert f'"high" ({(PAID["power"] == "high").sum()})' in stderr


def test_nil_claims_that_concentrate_in_one_level_are_warned_of():
    assert "are nil" not in cli("fit", with_files(POLICIES, LOSSES, mean=["use"])).err
    trade = LOSSES["policy"].map(POLICIES.set_index("policy")["use"]) == "trade"
    claims = LOSSES.assign(paid=LOSSES["paid"].mask(trade & (LOSSES.index % 2 == 0), 0))
    stderr = cli("fit", with_files(POLICIES, claims, mean=["use"])).err
    trade_share, book_share = (claims["paid"][trade] == 0).mean(), (claims["paid"] == 0).mean()
    assert f'{trade_share:.0%} of the claims are nil for use "trade", against {book_share:.0%}' in stderr
    assert f"premiums there are about {(1 - book_share) / (1 - trade_share) - 1:.0%} too high" in stderr
