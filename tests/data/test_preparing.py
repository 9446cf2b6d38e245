"""Tests of the keys that prepare records: `where`, dated exposure, `missing`, `groups` files, `unseen` and `clip`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ratefit
from tests.support import RUN, cli, fit, fit_frame, motor, refused, saved, table_of, write

pytestmark = pytest.mark.usefixtures("no_table_layout")


def book():
    frame = motor(600).assign(year=lambda rows: 2018 + rows.index % 4)
    frame["status"] = np.array(["live", "cancelled", "in arrears", None, "live"])[frame.index % 5]
    frame["start"] = pd.Timestamp("2019-01-01") + pd.to_timedelta(frame.index * 2, "D")
    return frame.assign(garage=frame.index % 3 == 0)


def claim_frequency(rows):
    return rows["claims"].sum() / rows["exposure"].sum()


@pytest.mark.parametrize(
    ("where", "query"),
    [
        (
            ["year >= 2019", "status != cancelled", "region in [North, South]"],
            "year >= 2019 and status != 'cancelled' and region != 'East'",
        ),
        ("year==2019.0", "year == 2019"),
        ("Year <> 2019", "year != 2019"),
        ("status = in arrears", "status == 'in arrears'"),
        ("status not in ['in arrears', \"\"]", "status in ['live', 'cancelled']"),
        (["age < 30", "`exposure` <= 1.5"], "age < 30 and exposure <= 1.5"),
        ("start > 2020-06-30", "start > '2020-06-30'"),
        ("start in [3 Jan 2019, 2019-01-05]", "index in [1, 2]"),
        ("garage == TRUE", "garage"),
        ("claims < exposure", "claims < exposure"),
    ],
)
def test_where_fits_and_scores_the_rows_that_meet_it_and_prices_them_all(where, query):
    frame = book()
    fit(frame, exposure="exposure", where=where)
    rows = frame.query(query)
    data = json.loads((RUN / "run.json").read_text())["data"]
    assert saved("premiums")["frequency"].item() == pytest.approx(claim_frequency(rows))
    assert (data["rows_used"], sum(data["rows_set_aside"].values())) == (len(rows), 600 - len(rows))
    assert table_of("validate", "--holdout", "data.csv")["balance"].item() == pytest.approx(1)
    frame[["exposure"]].to_csv("new.csv", index=False)
    assert table_of("predict", "new.csv")["premium"].count() == 600


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("yaer > 2019", ["line 4", 'no column "yaer"', 'Did you mean "year"']),
        ("year > 2018 and age < 30", ["more than one comparison"]),
        ("__import__('os').getcwd()", ["not a condition"]),
        ("year => 2019", ["not a condition"]),
        ("region > East", ["a number, a date or a column"]),
        ("region > 3", ['column "region"', "not a number"]),
        ("start >= 2020", ["holds dates", "2019-01-01"]),
        ("start >= 01/02/2020", ["day-first or month-first"]),
        ("year > 2030", ["no rows", '600 with "where" not met']),
    ],
)
def test_a_faulty_condition_is_named(where, words):
    refused("fit", write(book(), where=where), words=words)


def test_a_condition_that_misses_by_its_spelling_is_warned_of():
    stderr = fit(book(), where="status != Cancelled").err
    assert 'no row has "Cancelled"' in stderr
    assert '"cancelled" is not matched' in stderr


def test_rows_that_where_leaves_out_need_not_be_valid():
    fit(
        "status,claims,years\nlive,1,2\nvoid,n/a,-1\nlive,2,4\n",
        exposure="years",
        where=["years > 0", "status == live"],
    )
    assert saved("premiums")["frequency"].item() == pytest.approx(0.5)


COVER = "start,end,claims\n2020-01-01,2020-12-31,1\n2021-03-01,2021-03-11,2\n2021-05-05,2021-05-05,0\n"


@pytest.mark.parametrize(("inclusive", "days"), [(False, [365, 10, 0]), (True, [366, 11, 1])])
def test_exposure_is_the_days_between_two_dates(inclusive, days):
    fit(COVER, exposure={"from": "start", "to": "end", "inclusive": inclusive})
    assert saved("premiums")["frequency"].item() == pytest.approx(3 / sum(days) * 365.25)
    priced = table_of("predict", "data.csv", "--run", RUN / "models" / "poisson.json")
    assert priced["expected_claims"].tolist() == pytest.approx([3 * row_days / sum(days) for row_days in days])
    assert table_of("diagnose").shape[0]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2021-02-01,2021-01-01,0", ["line 5", 'before the date in "start"']),
        ("2021-02-01,,0", ["line 5", "empty", "still runs"]),
        ("2021-02-01,9999-12-31,0", ["line 5", "over 100 years"]),
        ("2021-02-30,2021-03-31,0", ["line 5", '"2021-02-30" is not a date']),
        ("2021-02-01,2021-02-01,1", ["line 5", "inclusive: true"]),
    ],
)
def test_faulty_dates_of_cover_are_located(row, words):
    refused("fit", write(f"{COVER}{row}\n", exposure={"from": "start", "to": "end"}), words=words)


def test_cover_that_still_runs_is_cut_off_at_the_date_of_the_extract():
    running_cover = "2021-06-01,,1\n2021-06-11,9999-12-31,0\n2021-08-01,2022-08-01,0\n"
    output = fit(COVER + running_cover, exposure={"from": "start", "to": "end", "until": "30 June 2021"})
    assert saved("premiums")["exposure"].item() == pytest.approx((365 + 10 + 29 + 19) / 365.25)
    assert "cut off at 2021-06-30 (3 such rows)" in output.err
    refused(
        "fit", write(None, exposure={"from": "start", "to": "end", "until": 2021}), words=["exposure.until", "a date"]
    )


def test_a_period_needs_both_dates_and_no_unit():
    assert "claims" not in refused("fit", write(COVER, exposure={"from": "start"}), words=["`to` is missing"])
    refused("fit", write(COVER, exposure={"from": "start", "to": "end"}, exposure_per_year=12), words=["in years"])


def test_missing_value_codes_may_be_given_by_column():
    frame = motor(400)
    frame.loc[:9, "age"] = -1
    frame.loc[10:14, "age"] = 999
    frame["zone"] = np.where(frame.index % 2, -1, 999)
    keys = {"mean": ["age", "zone"], "variables": {"zone": {"type": "factor"}}, "on_missing": "drop"}
    output = fit(frame, data={"path": "data.csv", "missing": {"AGE": [-1, 999]}}, **keys)
    assert 'Set aside 15 rows with an empty rating variable: 15 in "age"' in output.err
    assert table_of("predict", "data.csv", "--run", RUN / "models" / "poisson.json")["premium"].count() == 385
    refused(
        "fit", write(None, data={"path": "data.csv", "missing": {"agee": -1}}, **keys), words=['Did you mean "age"']
    )


@pytest.mark.parametrize(
    "content",
    [
        "region,zone\nEast,Coast\nSouth,Coast\nNorth,Inland\nWest,Inland\n",
        "East,Coast\r\nSouth,Coast\r\nNorth,Inland\r\nWest,Inland",
        "\ufeffZones for 2025\n\nold;new\n East ;Coast\nSouth;Coast\nNorth;Inland\nWest;Inland\nEast;Coast\n;\n",
    ],
)
def test_groups_come_from_a_file_and_stay_with_the_run(content):
    Path("zones.csv").write_text(content, newline="")
    frame = motor()
    fit(frame, exposure="exposure", mean=["region"], variables={"region": {"groups": "zones.csv"}})
    expected = {
        "Coast": claim_frequency(frame[frame["region"] != "North"]),
        "Inland": claim_frequency(frame[frame["region"] == "North"]),
    }
    assert saved("premiums").set_index("region")["frequency"].to_dict() == pytest.approx(expected)
    cli("select", "config.yaml")
    assert ratefit.fit(RUN / "selected.yaml").ok
    Path("zones.csv").unlink()
    priced = ratefit.load().predict(pd.DataFrame({"region": ["West"]}))
    assert priced["premium"].item() == pytest.approx(expected["Inland"])
    cli("validate", "--folds", 2)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("old,new\nEast,A\nNorth,B\nEast,B\n", ["line 4", "line 2", '"East"']),
        ("old,new\nEast,A\nNorth,\nSouth,B\n", ["line 3", "empty"]),
        ("old,new,note\nEast,A,x\n", ["3 columns"]),
        ("new,old\nA,East\nA,North\n", ['"A"']),
        ("old,new\nOst,A\n", ["lists no level"]),
        (None, ["zones.csv", "no such"]),
    ],
)
def test_a_faulty_file_of_groups_is_named(content, words):
    if content:
        Path("zones.csv").write_text(content)
    config = write(motor(200), mean=["region"], variables={"region": {"groups": "zones.csv"}})
    refused("fit", config, words=["variables.region.groups", *words])


def test_a_level_that_the_file_of_groups_omits_stays_and_is_named():
    pd.DataFrame({"old": ["East", "South"], "new": "Coast"}).to_excel("zones.xlsx", index=False)
    output = fit(motor(200), mean=["region"], variables={"region": {"groups": "zones.xlsx"}})
    assert 'no group for "North"' in output.err
    assert saved("premiums")["region"].tolist() == ["Coast", "North"]


def test_a_new_level_takes_the_rate_that_unseen_names_and_is_counted():
    frame = motor()
    fit(frame, exposure="exposure", mean=["region"], variables={"region": {"unseen": "East"}})
    Path("new.csv").write_text("region\nNorth\nWest\nWales\nWest\n")
    output = cli("predict", "new.csv", "--run", RUN / "models" / "poisson.json", "--format", "csv")
    north, east = (claim_frequency(frame[frame["region"] == name]) for name in ("North", "East"))
    assert output.table["premium"].tolist() == pytest.approx([north, east, east, east])
    assert all(word in output.err for word in ('rate of "East"', "3 such rows", '"West", "Wales"'))
    Path("new.csv").write_text("region\nnorth\n")
    refused("predict", "new.csv", words=['Did you mean "North"'])
    refused("fit", write(None, mean=["region"], variables={"region": {"unseen": "Other"}}), words=['no level "Other"'])


@pytest.mark.parametrize(
    ("keys", "formula"),
    [
        ({"clip": [25, 70]}, "age.clip(25, 70)"),
        ({"clip": [None, 60], "transform": "log"}, "np.log(age.clip(upper=60))"),
        ({"clip": [30, 33], "type": "factor"}, "C(age.clip(30, 33))"),
        ({"clip": [45, None], "bands": [30, 60]}, "C(age >= 60)"),
    ],
)
def test_clip_keeps_a_number_within_its_bounds_in_the_fit_and_in_pricing(keys, formula, caplog):
    frame = motor()
    new = pd.DataFrame({"age": [1, 31, 50, 110]})
    reference = smf.poisson(f"claims ~ {formula}", frame, exposure=frame["exposure"]).fit(disp=0)
    run = ratefit.load(fit_frame(frame, family="poisson", mean=["age"], variables={"age": keys}).save("run"))
    assert run.predict(new)["premium"].to_numpy() == pytest.approx(reference.predict(new), rel=1e-6)
    assert ("beyond the fitted range" in caplog.text) == (None in keys["clip"])


@pytest.mark.parametrize("clip", [[85, 18], [18], 18, ["a", "b"], ["2020-01-01", None]])
def test_a_faulty_clip_is_named(clip):
    refused("fit", write(motor(100), mean=["age"], variables={"age": {"clip": clip}}), words=["variables.age.clip"])


@pytest.mark.parametrize(("where", "claims"), [("x != N", 62), ("x == 1", 4), ("x == 1.10", 16), ("x == 2.5", 32)])
def test_a_condition_keeps_codes_apart_that_elsewhere_spell_one_value(where, claims):
    fit({"x": ["N", "F", "1", "1.1", "1.10", "2.50"], "claims": [1, 2, 4, 8, 16, 32]}, where=where)
    assert saved("premiums")["claims"].item() == claims


def test_a_condition_on_dates_that_are_written_as_numbers_compares_them_as_dates():
    keys = {"exposure": {"from": "start", "to": "end"}}
    fit(COVER.replace("-", ""), where="start < 20210101", **keys)
    assert saved("premiums")["claims"].item() == 1
    refused("fit", write(None, where="start >= 2021", **keys), words=["whole date"])


def test_a_missing_value_code_does_not_match_another_label_with_the_same_numeric_value():
    fit(
        {"x": ["1.1", "1.10", "a"] * 2, "claims": [1, 2, 3] * 2},
        data={"path": "data.csv", "missing": "1.10"},
        mean=["x"],
        variables={"x": {"type": "factor"}},
        on_missing="drop",
    )
    assert saved("premiums")["claims"].tolist() == [2, 6]


def test_a_file_of_groups_leaves_alone_a_label_that_it_does_not_list():
    Path("zones.csv").write_text("N,North\nY,York\nT,Tyne\n")
    fit({"x": ["F", "T"], "claims": [1, 2]}, mean=["x"], variables={"x": {"groups": "zones.csv"}})
    assert saved("premiums")["x"].tolist() == ["F", "Tyne"]


def test_a_code_that_lost_its_zero_or_shares_a_groups_name_is_not_silently_priced():
    variables = {"x": {"type": "factor", "groups": {"7": ["03"]}, "unseen": "01"}}
    fit({"x": ["01", "02", "03"], "claims": [1, 2, 3]}, mean=["x"], variables=variables)
    Path("new.csv").write_text("x\n2\n")
    refused("predict", "new.csv", words=['Did you mean "02"'])
    Path("new.csv").write_text("x\n7\n")
    assert "taken for the group of that name" in cli("predict", "new.csv").err
