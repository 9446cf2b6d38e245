"""What the tables say, rounding, and the export's folder."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.cost.book import simulate, with_files
from tests.export.systems import SYSTEMS, assert_premiums, premiums, quotes_of
from tests.support import ROOT, RUN, cli, fit, fit_frame, motor, read, refused, saved, table_of

FOLDER, BOOK = RUN / "export", motor()
VARIABLES = {"area": {"column": "REGION", "groups": {"Coast": ["East", "South"]}}, "age": {"bands": [30, 60]}}


def table(name):
    return read(FOLDER / "tables" / f"{name}.csv")


def test_the_tables_are_the_rate_table_keyed_by_the_files_own_columns():
    fit(
        BOOK.assign(size=BOOK["age"] % 9 + 1.5),
        mean=["area", "age", "size"],
        variables=VARIABLES | {"size": {"transform": "log"}},
        average_cost=900,
    )
    said, rates = cli("export"), saved("relativities").fillna({"level": ""}).set_index(["term", "level"])["relativity"]
    assert "3 tables in tables/" in said.out
    area = table("area").set_index("region")
    assert area["group"].dropna().to_dict() == {"Coast": "Coast", "East": "Coast", "North": "North", "South": "Coast"}
    assert area["relativity"][["East", "North"]].tolist() == pytest.approx(rates["area"][["Coast", "North"]].tolist())
    assert np.isnan(area["relativity"]["(any other)"])
    assert table("age")[["from", "to"]].values.tolist() == [[-np.inf, 30], [30, 60], [60, np.inf]]
    assert table("age")["relativity"].tolist() == pytest.approx(rates["age"].tolist())
    slope = table("size")["relativity"].item().removeprefix("exp(").removesuffix(" * ln(size))")
    assert float(slope) == pytest.approx(np.log(rates["size", ""]))
    assert table("base")["base"].item() == pytest.approx(900 * rates["intercept", ""])
    assert 'p."region"' in (FOLDER / "tariff.sql").read_text()


def test_a_label_that_looks_like_a_mark_keeps_its_own_row():
    fit(BOOK.replace({"East": "(any other)"}), mean=["region"], variables={"region": {"unseen": "North"}})
    cli("export")
    assert table("region")["region"].tolist() == ["(any other)", "North", "South", "((any other))"]
    assert "the row ((any other))" in (FOLDER / "README.txt").read_text()


@pytest.mark.parametrize("system", SYSTEMS)
def test_rounding_keeps_the_total_and_tells_the_largest_change(system):
    frame = BOOK.assign(count=1 + BOOK.index % 3)
    fit(frame, exposure="exposure", weights="count", mean=["area", "age", "use"], variables=VARIABLES, average_cost=900)
    said, exact = cli("export", "--round", 1), table_of("predict", "data.csv")["premium"]
    rates = saved("relativities").set_index(["term", "level"])["relativity"].round(1)
    levels = {"area": frame["region"].where(frame["region"] == "North", "Coast"), "use": frame["use"]}
    levels["age"] = pd.cut(frame["age"], [0, 30, 60, 99], right=False, labels=["<30", "30-<60", ">=60"]).astype(str)
    wanted, size = (
        np.prod([own.map(rates[name]) for name, own in levels.items()], axis=0),
        frame["exposure"] * frame["count"],
    )
    wanted *= size @ exact / (size @ wanted)
    assert_premiums(system, FOLDER, frame, wanted)
    assert_premiums(system, FOLDER, *quotes_of(FOLDER))
    assert table("age")["relativity"].tolist() == rates["age"].tolist()
    largest = max(wanted / exact - 1, key=abs)
    assert f"largest change in a premium is {largest:+.3%}" in said.out
    assert json.loads((FOLDER / "export.json").read_text())["largest_change"] == pytest.approx(largest)


def test_each_peril_keeps_its_total_and_a_formula_is_not_rounded():
    policies, claims = simulate()
    perils = {"column": "cover", "models": {"glass": {"where": "glass == yes", "link": "identity"}}}
    cli("fit", with_files(policies, claims, mean=["use", "age"], severity={"mean": ["power"]}, perils=perils))
    formula = cli("export") and table("third_party_age")["relativity"].item()
    cli("export", "--round", 2)
    assert table("third_party_age")["relativity"].item() == formula
    found, exact = premiums("sqlite", FOLDER, policies), table_of("predict", "data.csv")
    assert not np.allclose(found, exact["premium"], rtol=1e-4)
    assert found @ policies["exposure"] == pytest.approx(exact["premium"] @ policies["exposure"], rel=1e-12)
    without_glass = premiums("sqlite", FOLDER, policies.assign(glass="no"))
    assert without_glass @ policies["exposure"] == pytest.approx(
        exact["premium_third party"] @ policies["exposure"], rel=1e-12
    )


def test_rounding_that_cannot_be_done():
    fit(BOOK.assign(claims=BOOK["claims"] * (BOOK["use"].eq("private") | (BOOK.index % 9 == 0))), mean=["use"])
    refused("export", "--round", 0, words=['relativity of "use" 0', "Keep more digits"])
    refused("export", "--round", -1, words=["from 0 to 12"])
    Path("data.csv").write_text("moved")
    refused("export", "--round", 2, words=["has changed since the fit"])
    cli("export")


@pytest.mark.parametrize("output", [[], ["--output", "rates"]])
def test_an_export_replaces_the_last_and_nothing_else(output):
    folder, models = (
        Path(output[-1]) if output else FOLDER,
        {"large": {"mean": ["use", "region"]}, "small": {"mean": ["use"]}},
    )
    fit(BOOK, models=models)
    cli("export", "--model", "large", *output)
    (folder / "tables/mine.csv").write_text("mine")
    cli("export", "--model", "small", *output)
    assert sorted(each.name for each in (folder / "tables").iterdir()) == [
        "base.csv",
        "index.csv",
        "mine.csv",
        "use.csv",
    ]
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
    said = " ".join(cli("export", "run", "--output", "out").err.split())
    for words in ('Load "value" (such as "', ',5") as numbers', 'Load "start" (such as "01/02/2021") as dates'):
        assert words in said
        assert words in Path("out/README.txt").read_text()
    assert "expected NUMBER of claims" in Path("out/README.txt").read_text()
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
    dated = str(cells[0])[0] in "24"
    rows = pd.DataFrame({"own": cells, "day": ["2020-01-01", "2020-01-02"], "age": [1.5, 2], "claims": [1, 2]})
    getattr(pd.concat([rows] * 5), f"to_{form}")(f"book.{form}", index=False)
    variables = {"own": {"type": "date" if dated else "numeric"}, "day": {"type": "date"}}
    config = {"data": f"book.{form}", "claims": "claims", "family": "poisson", "variables": variables}
    ratefit.fit(config | {"mean": ["own", "day", "age"]}).export("out")
    (said,) = (each for each in caplog.messages if "The SQL reads" in each)
    assert re.search(rf'Load "own" \(such as "[^"]+"\) as {"dates" if dated else "numbers"}', said)


def test_what_a_refit_or_another_export_replaces_is_named():
    fit(BOOK, mean=["use"])
    cli("export")
    cli("export", "--output", "out")
    assert "Warning" not in cli("export", "--output", "out", "--round", 2).err
    assert "Removed the last fit's export/" in fit(BOOK, mean=["region"]).err
    assert "held the export of another fit" in cli("export", "--output", "out").err
