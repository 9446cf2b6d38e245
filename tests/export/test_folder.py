"""The content of the exported tables, rounding, and the export's folder."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.cost.book import simulate, with_files
from tests.export.systems import SYSTEMS, assert_premiums, premiums, read_quotes
from tests.support import ROOT, RUN, cli, fit, fit_frame, motor, read, refused, saved, table_of

FOLDER = RUN / "export"
BOOK = motor()
VARIABLES = {"area": {"column": "REGION", "groups": {"Coast": ["East", "South"]}}, "age": {"bands": [30, 60]}}


def exported_table(name):
    return read(FOLDER / "tables" / f"{name}.csv")


def test_the_tables_are_the_rate_table_keyed_by_the_files_own_columns():
    fit(
        BOOK.assign(size=BOOK["age"] % 9 + 1.5),
        mean=["area", "age", "size"],
        variables=VARIABLES | {"size": {"transform": "log"}},
        average_cost=900,
    )
    result = cli("export")
    rates = saved("relativities").fillna({"level": ""}).set_index(["term", "level"])["relativity"]
    assert "3 tables in tables/" in result.out
    area = exported_table("area").set_index("region")
    assert area["group"].dropna().to_dict() == {"Coast": "Coast", "East": "Coast", "North": "North", "South": "Coast"}
    assert area["relativity"][["East", "North"]].tolist() == pytest.approx(rates["area"][["Coast", "North"]].tolist())
    assert np.isnan(area["relativity"]["(any other)"])
    assert exported_table("age")[["from", "to"]].values.tolist() == [[-np.inf, 30], [30, 60], [60, np.inf]]
    assert exported_table("age")["relativity"].tolist() == pytest.approx(rates["age"].tolist())
    slope = exported_table("size")["relativity"].item().removeprefix("exp(").removesuffix(" * ln(size))")
    assert float(slope) == pytest.approx(np.log(rates["size", ""]))
    assert exported_table("base")["base"].item() == pytest.approx(900 * rates["intercept", ""])
    assert 'p."region"' in (FOLDER / "tariff.sql").read_text()


def test_a_label_that_looks_like_a_special_label_keeps_its_own_row():
    fit(BOOK.replace({"East": "(any other)"}), mean=["region"], variables={"region": {"unseen": "North"}})
    cli("export")
    assert exported_table("region")["region"].tolist() == ["(any other)", "North", "South", "((any other))"]
    assert "the row ((any other))" in (FOLDER / "README.txt").read_text()


@pytest.mark.parametrize("system", SYSTEMS)
def test_rounding_keeps_the_total_and_reports_the_largest_change(system):
    frame = BOOK.assign(count=1 + BOOK.index % 3)
    fit(frame, exposure="exposure", weights="count", mean=["area", "age", "use"], variables=VARIABLES, average_cost=900)
    result = cli("export", "--round", 1)
    exact = table_of("predict", "data.csv")["premium"]
    rates = saved("relativities").set_index(["term", "level"])["relativity"].round(1)
    levels = {"area": frame["region"].where(frame["region"] == "North", "Coast"), "use": frame["use"]}
    levels["age"] = pd.cut(frame["age"], [0, 30, 60, 99], right=False, labels=["<30", "30-<60", ">=60"]).astype(str)
    expected = np.prod([column.map(rates[name]) for name, column in levels.items()], axis=0)
    exposure = frame["exposure"] * frame["count"]
    expected *= exposure @ exact / (exposure @ expected)
    assert_premiums(system, FOLDER, frame, expected)
    assert_premiums(system, FOLDER, *read_quotes(FOLDER))
    assert exported_table("age")["relativity"].tolist() == rates["age"].tolist()
    largest = max(expected / exact - 1, key=abs)
    assert f"largest change in a premium is {largest:+.3%}" in result.out
    assert json.loads((FOLDER / "export.json").read_text())["largest_change"] == pytest.approx(largest)


def test_each_peril_keeps_its_total_and_a_formula_is_not_rounded():
    policies, claims = simulate()
    perils = {"column": "cover", "models": {"glass": {"where": "glass == yes", "link": "identity"}}}
    cli("fit", with_files(policies, claims, mean=["use", "age"], severity={"mean": ["power"]}, perils=perils))
    cli("export")
    formula = exported_table("third_party_age")["relativity"].item()
    cli("export", "--round", 2)
    assert exported_table("third_party_age")["relativity"].item() == formula
    rounded = premiums("sqlite", FOLDER, policies)
    exact = table_of("predict", "data.csv")
    assert not np.allclose(rounded, exact["premium"], rtol=1e-4)
    assert rounded @ policies["exposure"] == pytest.approx(exact["premium"] @ policies["exposure"], rel=1e-12)
    without_glass = premiums("sqlite", FOLDER, policies.assign(glass="no"))
    assert without_glass @ policies["exposure"] == pytest.approx(
        exact["premium_third party"] @ policies["exposure"], rel=1e-12
    )


def test_rounding_that_cannot_be_done_is_refused():
    fit(BOOK.assign(claims=BOOK["claims"] * (BOOK["use"].eq("private") | (BOOK.index % 9 == 0))), mean=["use"])
    refused("export", "--round", 0, words=['relativity of "use" would be rounded to 0', "Keep more digits"])
    refused("export", "--round", -1, words=["from 0 to 12"])
    Path("data.csv").write_text("moved")
    refused("export", "--round", 2, words=["has changed since the fit"])
    cli("export")


@pytest.mark.parametrize("output", [[], ["--output", "rates"]])
def test_an_export_replaces_the_last_and_nothing_else(output):
    folder = Path(output[-1]) if output else FOLDER
    fit(BOOK, models={"large": {"mean": ["use", "region"]}, "small": {"mean": ["use"]}})
    cli("export", "--model", "large", *output)
    (folder / "tables/mine.csv").write_text("mine")
    cli("export", "--model", "small", *output)
    file_names = sorted(path.name for path in (folder / "tables").iterdir())
    assert file_names == ["base.csv", "index.csv", "mine.csv", "use.csv"]
    (folder / "tables/region.csv").write_text("mine too")
    refused("export", "--model", "large", *output, words=["region.csv", "did not write"])
    (folder / "tables/use.csv").write_text("edited")
    refused("export", "--model", "small", *output, words=["use.csv", "edits that would be lost"])


def test_a_refit_takes_the_old_export_away():
    fit(BOOK, mean=["use"])
    cli("export")
    fit(BOOK, mean=["region"])
    assert not FOLDER.exists()


def test_a_model_file_or_an_unsaved_run_needs_a_folder():
    fit(BOOK, mean=["use"])
    refused("export", RUN / "models/poisson.json", words=["--output"])
    cli("export", RUN / "models/poisson.json", "--output", "rates")
    assert_premiums("sqlite", Path("rates"), BOOK, table_of("predict", "data.csv")["premium"])
    with pytest.raises(ratefit.RatefitError, match="no folder"):
        fit_frame(BOOK, family="poisson").export()


def test_every_model_of_the_first_release_exports_the_premiums_that_it_gave():
    shutil.copytree(ROOT / "tests/stored/format_1", "old")
    run, policies = ratefit.load("old/run"), pd.read_csv("old/data.csv")
    for name in run.models:
        assert_premiums("duckdb", run.export(model=name), policies, run.predict(policies, name)["premium"])
    stored = read("old/run/predictions.csv")
    assert_premiums("sqlite", run.export(model=stored["model"][0]), policies, stored["premium"])


def test_a_file_that_the_sql_cannot_read_as_text_is_pointed_out():
    rows = BOOK.assign(value=BOOK["age"] + 0.5, start=["25/01/2020", "01/02/2021"] * 750)
    rows.to_csv("local.csv", sep=";", decimal=",", index=False)
    variables = {"start": {"bands": ["2021-01-01"]}}
    ratefit.fit(
        {
            "data": "local.csv",
            "claims": "claims",
            "family": "poisson",
            "mean": ["value", "start"],
            "variables": variables,
        },
        save="run",
    )
    warnings = " ".join(cli("export", "run", "--output", "out").err.split())
    readme = Path("out/README.txt").read_text()
    for words in ('Load "value" (such as "', ',5") as numbers', 'Load "start" (such as "01/02/2021") as dates'):
        assert words in warnings
        assert words in readme
    notes = [line.strip() for line in readme.splitlines() if "The SQL reads" in line]
    assert len(notes) == 2
    assert all(note in warnings for note in notes)
    assert "expected NUMBER of claims" in readme
    ranges = read("out/tables/index.csv")[["fitted_from", "fitted_to"]].astype(str).to_numpy().tolist()
    assert ranges == [[str(rows["value"].min()), str(rows["value"].max())], ["2020-01-25", "2021-02-01"]]


@pytest.mark.parametrize(
    "cells",
    [
        ["6,361.91", "980.50"],
        ["74%", "80%"],
        [20210824, 20220131],
        [44432, 44592],
        ["2021/08/24", "2022/01/31"],
        ["24Aug2021", "31Jan2022"],
        pd.to_datetime(["2021-08-24", "2022-01-31"]).tz_localize("Europe/Paris"),
    ],
    ids=lambda cells: str(cells[0]),
)
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_each_form_that_the_sql_would_not_read_is_pointed_out(cells, form, caplog):
    is_date = str(cells[0])[0] in "24"
    rows = pd.DataFrame({"value": cells, "day": ["2020-01-01", "2020-01-02"], "age": [1.5, 2], "claims": [1, 2]})
    getattr(pd.concat([rows] * 5), f"to_{form}")(f"book.{form}", index=False)
    variables = {"value": {"type": "date" if is_date else "numeric"}, "day": {"type": "date"}}
    config = {"data": f"book.{form}", "claims": "claims", "family": "poisson", "variables": variables}
    ratefit.fit(config | {"mean": ["value", "day", "age"]}).export("out")
    (warning,) = (message for message in caplog.messages if "The SQL reads" in message)
    assert re.search(rf'Load "value" \(such as "[^"]+"\) as {"dates" if is_date else "numbers"}', warning)


def test_what_a_refit_or_another_export_replaces_is_named():
    fit(BOOK, mean=["use"])
    cli("export")
    cli("export", "--output", "out")
    assert "Warning" not in cli("export", "--output", "out", "--round", 2).err
    assert "Removed the last fit's export/" in fit(BOOK, mean=["region"]).err
    assert "held the export of another fit" in cli("export", "--output", "out").err
