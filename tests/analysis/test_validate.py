import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests import oracle
from tests.support import cli, fit, fit_frame, motor, saved


def gini(frame, rate):
    curve = frame[["exposure", "claims"]].groupby(rate).sum().cumsum()
    return 1 - 2 * np.trapezoid(*(np.append(0, curve[name] / curve[name].iloc[-1]) for name in ("claims", "exposure")))


def test_hold_out_scores_match_a_direct_calculation_and_their_errors_a_bootstrap():
    run, later = fit_frame(motor(), family=["poisson", "nbi"], mean=["use", "region"]), motor(seed=2)
    table = run.validate(holdout=later).set_index("model")
    each = {
        name: oracle.log_likelihoods(name, later, own, own["estimate"]) for name, own in run.parameters.groupby("model")
    }
    later["rate"] = run.predict(later, "poisson")["frequency"]

    def scores(rows):
        claims, expected = rows["claims"], rows["rate"] * rows["exposure"]
        log_score = stats.poisson.logpmf(claims, expected)
        deviance = 2 * (stats.poisson.logpmf(claims, claims) - log_score)
        return [log_score.mean(), deviance.mean(), gini(rows, rows["rate"]), expected.sum() / claims.sum()]

    names = ["log_score", "poisson_deviance", "gini", "balance"]
    resampled = [scores(later.sample(frac=1, replace=True, random_state=n, ignore_index=True)) for n in range(400)]
    poisson, gap = table.loc["poisson"], each["poisson"] - each["nbi"]
    assert poisson[names].tolist() == pytest.approx(scores(later))
    assert poisson[[f"{name}_std_error" for name in names]].tolist() == pytest.approx(
        np.std(resampled, axis=0), rel=0.12
    )
    assert poisson[["log_score_difference", "log_score_difference_std_error"]].tolist() == pytest.approx(
        [gap.mean(), stats.sem(gap)]
    )


def test_a_fold_for_each_policy_is_leave_one_policy_out():
    frame = motor(60).assign(policy=lambda rows: rows.index % 12)
    found = fit_frame(frame, family="poisson", policy="policy").validate(12)["log_score"].item()
    rest = frame[["claims", "exposure"]].sum() - frame.groupby("policy")[["claims", "exposure"]].transform("sum")
    assert found == pytest.approx(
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


def test_a_rare_level_is_left_out_openly_and_for_every_model():
    frame = motor(300)
    frame.loc[0, ["region", "claims"]] = ["Island", 2]
    fit(frame, models={"with": {"mean": ["region"]}, "without": {}})
    assert 'region "Island"' in cli("validate").err
    assert saved("validation")["n"].tolist() == [299, 299]


def test_a_hold_out_that_holds_the_training_records_or_other_units_is_warned_of():
    frame = motor().assign(policy=lambda rows: rows.index % 300)
    plain, panel = (fit_frame(frame[:1200], family="nbi", policy=policy) for policy in (None, "policy"))
    assert "not out of sample" in plain.validate(holdout=frame[:1200])["note"][0]
    assert "not out of sample" in panel.validate(holdout=frame)["note"][0]
    assert panel.validate(holdout=frame[1200:])["note"][0] == ""
    assert "units" in plain.validate(holdout=frame.assign(exposure=12 * frame["exposure"]))["note"][0]


def test_a_hold_out_of_newcomers_is_scored_without_experience():
    frame = motor().assign(policy=lambda rows: rows.index // 5)
    table = fit_frame(frame[:1200], family="nbi", policy="policy").validate(holdout=frame[1200:])
    assert "experience changes nothing" in table["note"][0]
    assert table["log_score"].tolist() == pytest.approx([table["log_score"][0]] * 2)
