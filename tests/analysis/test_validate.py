import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests import oracle
from tests.support import cli, fit, fit_frame, motor, saved, simulated


def gini(frame, rate):
    curve = frame[["exposure", "claims"]].groupby(rate).sum().cumsum()
    claim_share = np.append(0, curve["claims"] / curve["claims"].iloc[-1])
    exposure_share = np.append(0, curve["exposure"] / curve["exposure"].iloc[-1])
    return 1 - 2 * np.trapezoid(claim_share, exposure_share)


def test_hold_out_scores_match_a_direct_calculation_and_their_errors_a_bootstrap():
    run = fit_frame(motor(), family=["poisson", "nbi"], mean=["use", "region"])
    later = motor(seed=2)
    table = run.validate(holdout=later).set_index("model")
    log_likelihoods = {
        name: oracle.log_likelihoods(name, later, parameters, parameters["estimate"])
        for name, parameters in run.parameters.groupby("model")
    }
    later["rate"] = run.predict(later, "poisson")["frequency"]

    def scores(rows):
        claims, expected = rows["claims"], rows["rate"] * rows["exposure"]
        log_score = stats.poisson.logpmf(claims, expected)
        deviance = 2 * (stats.poisson.logpmf(claims, claims) - log_score)
        return [log_score.mean(), deviance.mean(), gini(rows, rows["rate"]), expected.sum() / claims.sum()]

    names = ["log_score", "poisson_deviance", "gini", "balance"]
    resampled = [scores(later.sample(frac=1, replace=True, random_state=n, ignore_index=True)) for n in range(400)]
    poisson = table.loc["poisson"]
    difference = log_likelihoods["poisson"] - log_likelihoods["nbi"]
    assert poisson[names].tolist() == pytest.approx(scores(later))
    assert poisson[[f"{name}_std_error" for name in names]].tolist() == pytest.approx(
        np.std(resampled, axis=0), rel=0.12
    )
    assert poisson[["log_score_difference", "log_score_difference_std_error"]].tolist() == pytest.approx(
        [difference.mean(), stats.sem(difference)]
    )


def test_a_fold_for_each_policy_is_leave_one_policy_out():
    frame = motor(60).assign(policy=lambda rows: rows.index % 12)
    log_score = fit_frame(frame, family="poisson", policy="policy").validate(12)["log_score"].item()
    rest = frame[["claims", "exposure"]].sum() - frame.groupby("policy")[["claims", "exposure"]].transform("sum")
    assert log_score == pytest.approx(
        stats.poisson.logpmf(frame["claims"], frame["exposure"] * rest["claims"] / rest["exposure"]).mean()
    )


def test_folds_are_seeded_and_share_out_the_records_of_a_frequency_table():
    table = pd.DataFrame({"claims": [0, 1, 2, 3], "records": [7000, 2000, 800, 200]})
    first, again, other = (fit_frame(table, family="poisson", weights="records", seed=s).validate() for s in (0, 0, 1))
    in_sample = np.average(stats.poisson.logpmf(table["claims"], 0.42), weights=table["records"])
    assert first.equals(again)
    assert not first.equals(other)
    assert first["n"].item() == 10_000
    assert in_sample - 1e-3 < first["log_score"].item() < in_sample


def test_a_rare_level_is_left_out_for_every_model_with_a_notice():
    frame = motor(300)
    frame.loc[0, ["region", "claims"]] = ["Island", 2]
    fit(frame, models={"with": {"mean": ["region"]}, "without": {}})
    assert 'region "Island"' in cli("validate").err
    assert saved("validation")["n"].tolist() == [299, 299]


def test_a_hold_out_that_holds_the_training_records_or_other_units_is_warned_of():
    frame = motor().assign(policy=lambda rows: rows.index % 300)
    independent, panel = (fit_frame(frame[:1200], family="nbi", policy=policy) for policy in (None, "policy"))
    assert "not out of sample" in independent.validate(holdout=frame[:1200])["note"][0]
    assert "not out of sample" in panel.validate(holdout=frame)["note"][0]
    assert panel.validate(holdout=frame[1200:])["note"][0] == ""
    assert "units" in independent.validate(holdout=frame.assign(exposure=12 * frame["exposure"]))["note"][0]


def test_a_hold_out_of_newcomers_is_scored_without_experience():
    frame = motor().assign(policy=lambda rows: rows.index // 5)
    table = fit_frame(frame[:1200], family="nbi", policy="policy").validate(holdout=frame[1200:])
    assert "experience changes nothing" in table["note"][0]
    assert table["log_score"].tolist() == pytest.approx([table["log_score"][0]] * 2)


def test_the_joint_score_rewards_a_panel_models_shared_risk_level():
    frame = simulated("panel")
    fit(frame, family=["poisson", "nbi"], mean=["region"], policy="policy")
    assert "rows scored together" in cli("validate").out
    table = saved("validation").set_index("model")
    # Folds by policy number give -0.825 a row, and other folds move that in the third place.
    assert table["joint_log_score"]["nbi"] == pytest.approx(-0.825, abs=0.002)
    assert table["log_score"].round(4).to_dict() == {"nbi": -0.9097, "poisson": -0.9677}
    assert table["joint_log_score"]["poisson"] == pytest.approx(table["log_score"]["poisson"])


@pytest.mark.parametrize("family", ["nbi", "piga"])
def test_a_policys_held_out_years_are_scored_together_with_and_without_its_history(family):
    frame = simulated("panel").query("policy <= 80").assign(exposure=lambda rows: rows["year"] / 3)
    past, later = frame.query("year <= 3 and policy > 5"), frame.query("year > 3")
    run = fit_frame(past, family=family, policy="policy")
    rate, dispersion = np.exp(run.parameters["estimate"])
    z, mass = oracle.risk_levels(family, dispersion)

    def joint(rows):
        conditional = pd.DataFrame(stats.poisson.pmf(rows[["claims"]], rows[["exposure"]].to_numpy() * rate * z))
        return np.log(conditional.groupby(rows["policy"].to_numpy()).prod() @ mass)

    a_priori = joint(later)
    with_history = joint(pd.concat([past, later])).sub(joint(past), fill_value=0)
    table = run.validate(holdout=later).set_index("experience").sort_index()
    assert table["joint_log_score"].tolist() == pytest.approx([a_priori.mean() / 2, with_history.mean() / 2])
    assert table["joint_log_score_std_error"].tolist() == pytest.approx([a_priori.sem() / 2, with_history.sem() / 2])
    difference = table.loc[False, ["joint_log_score_difference", "joint_log_score_difference_std_error"]]
    assert difference.tolist() == pytest.approx(
        [(a_priori - with_history).mean() / 2, (a_priori - with_history).sem() / 2]
    )


@pytest.mark.usefixtures("no_pictures")
def test_the_report_says_in_words_why_a_fold_could_not_be_fitted():
    fit({"claims": [0, 4, 1], "zone": list("aab")}, family="nbi", method="moment", mean=["zone"])
    messages = cli("report").err
    assert "nbi is not scored: without fold 2, its fit failed." in messages
    assert "Notice(" not in messages
