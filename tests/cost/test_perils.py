"""Each peril is a whole run, and the book's premium is their sum."""

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.cost.book import cost_account, count_and_total, simulate, with_files
from tests.support import RUN, cli, read, refused, saved, table_of

POLICIES, LOSSES = simulate()
JOINED = LOSSES.merge(POLICIES)
GLASS = {"where": "glass == yes", "mean": [], "severity": {"mean": []}}
KEYS = {"mean": ["use"], "severity": {"mean": ["power"]}, "perils": {"column": "cover", "models": {"glass": GLASS}}}


def test_the_premium_is_the_sum_over_the_perils_that_a_policy_is_covered_for():
    cli("fit", with_files(POLICIES, LOSSES, **KEYS))
    glass, third_party = (JOINED[JOINED["cover"] == name] for name in ("glass", "third party"))
    covered = POLICIES["glass"] == "yes"
    paid = third_party[third_party["paid"] > 0]
    frequency = POLICIES["use"].map(third_party.groupby("use").size() / POLICIES.groupby("use")["exposure"].sum())
    severity = POLICIES["power"].map(paid.groupby("power")["paid"].mean())
    expected = {
        "premium_glass": covered * glass["paid"][glass["glass"] == "yes"].sum() / POLICIES["exposure"][covered].sum(),
        "premium_third party": frequency * severity * len(paid) / len(third_party),
    }
    priced = table_of("predict", "data.csv")
    classes = saved("premiums")
    assert np.allclose(priced[[*expected, "premium"]].T, [*expected.values(), sum(expected.values())])
    for table in (priced, classes):
        assert np.allclose(table["premium"], table["frequency"] * table["severity"] * table["load"])
    earned = priced[[*expected, "premium"]].mul(priced["exposure"], axis=0)
    by_class = earned.groupby([priced["use"], priced["power"], priced["glass"]]).sum()
    assert list(classes["cover_glass"]) == ["no", "yes"] * 6
    assert np.allclose(classes[by_class.columns].mul(classes["exposure"], axis=0), by_class)
    assert cost_account()["set_aside"] == count_and_total(glass["paid"][glass["glass"] == "no"])
    assert cost_account(read(RUN / "perils" / "glass" / "cost.csv"))["in_file"] == count_and_total(glass["paid"])
    assert np.allclose(
        table_of("predict", "data.csv", "--run", RUN / "perils" / "glass")["premium"], expected["premium_glass"]
    )
    POLICIES.drop(columns="glass").to_csv("new.csv", index=False)
    refused("predict", "new.csv", words=['"glass"'])


def test_a_cover_or_a_peril_with_a_new_spelling_in_a_later_file_is_warned_of():
    cli("fit", with_files(POLICIES, LOSSES, **KEYS))
    assert "Warning" not in cli("predict", "data.csv").err
    POLICIES.assign(glass=POLICIES["glass"].mask(POLICIES.index < 9, "Y")).to_csv("new.csv", index=False)
    assert 'where glass is "Y", glass is "no"' in cli("predict", "new.csv").err
    LOSSES.assign(cover=LOSSES["cover"].mask(LOSSES.index < 4, "fire")).to_csv("later.csv", index=False)
    stderr = cli("validate", "--holdout", "data.csv", "--claims-file", "later.csv").err
    assert f'4 claims costing {LOSSES["paid"][:4].sum():,.2f} of perils that the fit does not have: "fire"' in stderr


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_every_command_does_its_job_for_each_peril():
    config = with_files(POLICIES, LOSSES, **KEYS, family=["poisson", "nbi"], policy="policy", tariff="nbi")
    cli("fit", config)
    for command in (
        ["compare"],
        ["validate", "--folds", 2],
        ["diagnose"],
        ["bonus-malus"],
        ["scale", "--levels", 4, "--up", 2],
    ):
        peril_table = table_of(*command, RUN / "perils" / "third party").drop(columns="fit_id", errors="ignore")
        rows = table_of(*command).query("peril == 'third party'").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows[peril_table.columns], peril_table, check_dtype=False)
        shown = f"{peril_table['log_score'][0]:.5f}" if command[0] == "validate" else "third party: "
        assert shown in cli(*command).out
    book_premium, first_peril, second_peril = (
        table_of("predict", "data.csv", "--history", "data.csv", "--run", folder)["experience_premium"]
        for folder in (RUN, *(RUN / "perils").iterdir())
    )
    assert np.allclose(book_premium, first_peril + second_peril)
    cli("report")
    assert 'href="perils/third%20party/report.html"' in (RUN / "report.html").read_text()
    assert list(table_of("anova", config, "--model", "gamma")["peril"]) == ["glass", "third party", "third party"]
    cli("select", config)
    glass_run = ratefit.fit(RUN / "selected.yaml").perils["glass"]
    assert glass_run.record["data"]["records"] == (POLICIES["glass"] == "yes").sum()

    merged = {"column": "cover", "groups": {"all": ["glass", "third party"]}}
    assert "still holds" not in cli("fit", with_files(POLICIES, LOSSES, perils=merged)).err
    assert [path.name for path in (RUN / "perils").iterdir()] == ["all"]


def test_dataframes_can_be_given_and_a_perils_variables_apply_to_it_alone():
    peril_models = {"glass": {"variables": {"age": {"bands": [30]}}}}
    keys = {"claims": {"match": "policy"}, "amount": "paid", "family": "poisson", "mean": ["age"], "rebalance": True}
    keys |= {"variables": {"age": {"bands": [45]}}, "perils": {"column": "cover", "models": peril_models}}
    ratefit.fit(keys, POLICIES, claims_file=LOSSES, save="run")
    with pytest.raises(ratefit.RatefitError, match="claims_file=frame"):
        ratefit.load("run", data=POLICIES).validate()
    run = ratefit.load("run", data=POLICIES, claims_file=LOSSES)
    assert list(run.relativities["level"]) == ["", "<30", ">=30", "", "<45", ">=45"]
    assert len(run.validate(2)) == 4
    assert run.predict(POLICIES)["premium"].sum() == pytest.approx(LOSSES["paid"].sum())


@pytest.mark.parametrize(
    ("label", "words"),
    [
        ("hail", ['Peril "hail"', "too few", "`groups`"]),
        ("Glass", ['"Glass" and "glass"']),
        (None, ["line 2", "empty"]),
    ],
)
def test_a_peril_that_is_too_small_respelt_or_missing_is_refused(label, words):
    claims = LOSSES.assign(cover=LOSSES["cover"].mask(LOSSES.index < 3, label))
    refused("fit", with_files(POLICIES, claims, **KEYS), words=words)
    cli("fit", with_files(POLICIES, claims, perils={"column": "cover"}, claims={"where": f"cover != '{label or ''}'"}))
    assert cost_account()["set_aside"] == count_and_total(claims["paid"][:3])


def test_a_perils_name_cannot_leave_its_folder_and_a_level_with_no_rate_empties_the_sum():
    claims = LOSSES.replace({"glass": "../x", "third party": "con"})
    claims = claims[(claims["cover"] == "con") | ~claims["policy"].isin(POLICIES["policy"][POLICIES["power"] == "mid"])]
    cli("fit", with_files(POLICIES, claims, mean=["power"], perils={"column": "cover"}))
    assert sorted(path.name for path in (RUN / "perils").iterdir()) == ["%2E.%2Fx", "%63on"]
    for table in (saved("premiums"), table_of("predict", "data.csv")):
        assert list(table["premium"].isna()) == list(table["power"] == "mid")
        assert table["premium_con"].notna().all()
