"""Tests of how invalid or empty cells, and unusual labels and column names, become records or faults."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.support import RUN, cli, fit, fit_frame, motor, read, refused, saved, table_of, write


def run_record():
    return json.loads((RUN / "run.json").read_text())


def test_zero_exposure_without_claims_is_set_aside_with_a_warning():
    output = fit("claims,years\n1,1\n0,0\n2.0,2\n0,0\n", exposure="years")
    assert "Set aside 2 rows with zero exposure" in output.err
    assert run_record()["data"]["rows_set_aside"] == {"zero exposure and no claims": 2}
    assert (saved("comparison")["n"].item(), saved("premiums")["frequency"].item()) == (2, pytest.approx(1))


@pytest.mark.parametrize(
    ("row", "column", "words"),
    [
        ("1,0,30", "years", "exposure is 0"),
        ("0,-0.5,30", "years", "-0.5 is negative"),
        ("1.5,1,30", "claims", "1.5 is not a whole number"),
        ("-1,1,30", "claims", "-1 is negative"),
        ("two,1,30", "claims", '"two" is not a number'),
        ("1,inf,30", "years", '"inf" is not a number'),
        ("1,1,unknown", "age", '"unknown" is not a number'),
        (",1,30", "claims", "empty"),
    ],
)
def test_a_bad_value_is_located_and_counted(row, column, words):
    good = [f"{age % 2},1,{age}" for age in range(20, 60)]
    config = write("\n".join(["claims,years,age", *good[:3], row, *good[3:], row, ""]), exposure="years", mean=["age"])
    refused("fit", config, words=[f'data.csv, line 5, column "{column}"', words, "2 such rows"])


def test_a_bad_row_is_located_in_a_workbook_and_deep_in_a_large_file():
    pd.DataFrame({"claims": [0, 1, -2]}).to_excel("book.xlsx", sheet_name="Motor", startrow=2, index=False)
    refused("fit", write(None, data="book.xlsx"), words=['book.xlsx, sheet "Motor", row 6, column "claims"'])
    text = "claims,note\n" + f"1,{'x' * 50}\n" * 200_000 + "0.5,x\n"
    refused("fit", write(text), words=["line 200002", "1 such row"])


@pytest.mark.parametrize(("on_missing", "records"), [("drop", 1490), ("level", 1500)])
def test_empty_cells_are_handled_as_on_missing_says_and_alike_for_all_models(on_missing, records):
    frame = motor()
    models = {"with": {"mean": ["use"]}, "without": {"mean": []}}
    frame.loc[:9, "use"] = None
    refused("fit", write(frame, models=models), words=["line 2", '"use"', "10 such rows", "`on_missing`"])
    output = fit(frame, models=models, on_missing=on_missing)
    assert saved("comparison")["n"].tolist() == [records, records]
    assert ("Set aside 10 rows" in output.err) == (on_missing == "drop")
    assert ("missing" in set(saved("relativities")["level"])) == (on_missing == "level")
    priced = table_of("predict", "data.csv", "--model", "with")
    assert (len(priced), priced["premium"].count()) == (1500, records)


def test_labels_that_look_like_numbers_or_nothing_stay_as_typed():
    labels = ["NA", "None", "01", "1", "001"]
    fit({"code": labels, "claims": [1, 2, 3, 4, 5]}, mean=["code"])
    assert sorted(saved("relativities")["level"].dropna()) == sorted(labels)
    for name in ("out.csv", "out.parquet", "out.xlsx"):
        cli("predict", "data.csv", "--run", RUN / "models" / "poisson.json", "--output", name)
        repriced = json.loads(cli("predict", name, "--format", "json").out)
        premiums = {row["code"]: row["premium"] for row in repriced}
        assert premiums == pytest.approx(dict(zip(labels, range(1, 6), strict=True)))


def test_outer_spaces_are_trimmed_and_labels_that_differ_only_in_case_are_named():
    output = fit("use,claims\n Trade ,1\nTrade,3\ntrade,5\n", mean=["use"])
    assert saved("premiums").set_index("use")["frequency"].to_dict() == pytest.approx({"Trade": 2, "trade": 5})
    assert '"Trade" and "trade"' in output.err


@pytest.mark.parametrize("size", [400, 60_000])
def test_a_policy_number_is_refused_as_a_factor(size):
    data = {"number": [f"P{row}" for row in range(size)], "claims": np.arange(size) % 7 == 0}
    refused("fit", write(pd.DataFrame(data).astype({"claims": int}), mean=["number"]), words=['"number"', "identifier"])


def test_an_unseen_level_is_never_priced():
    fit(motor(), mean=["region"])
    Path("new.csv").write_text("region\nNorth\nNorht\nNorht\n")
    words = ['line 3, column "region"', '"Norht"', "2 such rows", 'Did you mean "North"']
    refused("predict", "new.csv", "--output", "out.csv", words=words)


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("model", "variable_model"),
        ("premium", "variable_premium"),
        ("years", "variable_years"),
        ("level", "level"),
        ("driver age", "driver age"),
        ("a:b", "a:b"),
        ("Région", "Région"),
        ("=x", "'=x"),
    ],
)
def test_any_name_works_for_a_rating_variable(name, title):
    fit(motor().rename(columns={"use": name}), family="nbi", mean=[name, "region"], dispersion=[name])
    assert set(saved("premiums")[title]) == {"private", "trade"}
    assert set(table_of("bonus-malus", "--class", f"{name}=trade")[title]) == {"trade"}
    assert table_of("predict", "data.csv")["premium"].notna().all()
    assert table_of("scale", "--levels", 3, "--up", 1)["share"].sum() == pytest.approx(1)


def test_a_few_whole_values_and_fractional_weights_are_warned_of():
    output = fit(motor().assign(zone=lambda rows: rows.index % 4), mean=["zone"], weights="exposure")
    assert "type: factor" in output.err
    assert "name it under `exposure`" in output.err


def test_a_glob_unites_its_files_whatever_their_format_and_column_order():
    frame = motor()
    fit(frame, mean=["region"])
    expected = read(RUN / "premiums.csv")
    frame = frame.sort_values("region")
    frame[:500].to_parquet("part1.parquet")
    frame[500:1000].iloc[:, ::-1].to_csv("part2.csv", sep=";", index=False)
    frame[1000:].to_excel("part3.xlsx", index=False)
    fit(None, data="part*", mean=["region"])
    pd.testing.assert_frame_equal(saved("premiums"), expected)
    assert [file["format"] for file in run_record()["data"]["files"]] == ["parquet", "text", "workbook"]


def test_a_dataframes_durations_are_refused_and_its_intervals_are_labels():
    frame = motor().assign(band=lambda rows: pd.cut(rows["age"], [0, 30, 100]))
    assert fit_frame(frame, family="poisson", mean=["band"]).premiums["band"].tolist() == ["(0, 30]", "(30, 100]"]
    with pytest.raises(ratefit.RatefitError, match="is not a number"):
        fit_frame(frame.assign(exposure=pd.to_timedelta(frame["age"], unit="D")), family="poisson")
