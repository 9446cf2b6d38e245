"""The current tariff: its forms, the re-rating of a book with it, and the faults that it may have."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ratefit
from tests.selected_rates.books import (
    KEYS,
    TARIFF,
    book,
    fit_book,
    premiums,
    relativities,
    tariff_premiums,
    write_tariff,
)
from tests.support import cli, notices_of, refused, write


def test_a_simple_file_prices_as_it_reads():
    prices = ratefit.load(write_tariff()).predict(book())
    assert_allclose(prices["premium"], tariff_premiums(book()), rtol=1e-12)
    assert prices[["frequency", "variance"]].isna().all(axis=None)


def test_a_workbook_as_a_person_would_type_it():
    workbook = openpyxl.Workbook()
    rows = [
        ["Motor tariff, from January"],
        [],
        ["Variable", "Level", "From", "To", "Relativity"],
        ["Base", None, None, None, 0.25],
        [],
        ["Region", "East", None, None, 1],
        [None, "North ", None, None, 1.2],
        [None, "South", None, None, 0.9],
        [None, "any other", None, None, 1.1],
        ["use", "private", None, None, 1],
        [None, "work", None, None, 1.1],
        ["age", "Young", None, 30, 1.4],
        [None, "Middle", 30, 65, 1],
        [None, "Old", 65, None, 0.9],
    ]
    for row in rows:
        workbook.active.append(row)
    workbook.save("rates.xlsx")
    assert_allclose(premiums(ratefit.load("rates.xlsx")), tariff_premiums(book()), rtol=1e-12)


def test_semicolons_and_decimal_commas():
    write_tariff(TARIFF.replace(",", ";").replace(".", ","))
    assert_allclose(premiums(ratefit.load("rates.csv")), tariff_premiums(book()), rtol=1e-12)


def test_a_current_relativity_is_the_mean_over_the_policies_of_the_new_band():
    run = fit_book(current_tariff=write_tariff())
    frame = book().assign(current=lambda frame: np.select([frame["age"] < 30, frame["age"] < 65], [1.4, 1], 0.9))
    bands = frame.groupby(np.searchsorted([25, 40, 60], frame["age"], side="right"))
    means = [np.average(rows["current"], weights=rows["exposure"]) for _, rows in bands]
    assert_allclose(relativities(run, "age", "current"), means)
    assert_allclose(relativities(run, "region", "current"), [1, 1.2, 0.9, 1.1])
    assert_allclose(premiums(run), premiums(fit_book()))


@pytest.mark.parametrize("form", ["last year", "last year/export"])
def test_a_run_or_its_export_is_a_current_tariff(form):
    last_year = fit_book(book(seed=1), selections=[{"variable": "region", "max": 1.3}])
    last_year.save("last year")
    last_year.export()
    run = fit_book(current_tariff=form)
    assert_allclose(run.selections["current"], last_year.selections["selected"])
    total = premiums(last_year).sum()
    assert run.impact()["old_premium"][0] == pytest.approx(total)


def test_the_book_is_reconciled_with_its_column_of_premiums():
    frame = book().assign(current_premium=tariff_premiums(book()))
    run = fit_book(frame, current_tariff=write_tariff())
    assert_allclose(run.reconciliation[["ratio", "share_matching"]], 1)
    assert not notices_of(run, "current-premium-differs")

    frame.loc[frame["use"] == "work", "current_premium"] *= 0.9
    run = fit_book(frame, current_tariff="rates.csv")
    (row,) = run.reconciliation.to_dict("records")
    assert row["share_matching"] == pytest.approx((frame["use"] == "private").mean())
    assert row["charged"] == pytest.approx(frame["current_premium"] @ frame["exposure"])
    assert notices_of(run, "current-premium-differs")


def test_a_saved_run_keeps_its_own_copy_of_the_current_tariff():
    cli("fit", write(book(), exposure="exposure", current_tariff=write_tariff(), anchor=True, **KEYS))
    Path("rates.csv").unlink()
    assert "rates.csv" in cli("impact").out
    cli("report")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("age,,30,65", "age,,31,65", ["rates.csv, line 10", "gap from 30 to 31"]),
        ("age,,30,65", "age,,28,65", ["rates.csv, line 10", "overlaps"]),
        ("region,West,,,1.1\n", "", ["data.csv, line", "West", "current tariff"]),
        ("age,,,30", "age,,21,30", ["data.csv, line", "no rate"]),
        ("region,West,,,1.1", "region,West,,,", ["rates.csv, line 6", "empty"]),
        ("region,West,,,1.1", "region,West,,,-1", ["rates.csv, line 6", "not above 0"]),
        ("region,West", "region,South", ["rates.csv, line 6", "already has a row"]),
        ("West,,,1.1", "West,,,+10%", ["rates.csv, line 6", "1.2"]),
        (
            "age,,,30,1.4\nage,,30,65,1\nage,,65,,0.9",
            "age,18-29,,,1.4\nage,any other,,,1",
            ["no rate", "`from` and `to`"],
        ),
        ("base,,,,0.25\n", "", ["no base rate"]),
        ("use,", "usage,", ["usage", "data.csv does not have"]),
    ],
)
def test_a_fault_in_the_tariff_is_refused_with_its_line(old, new, words):
    write(book(), current_tariff=write_tariff(TARIFF.replace(old, new)), **KEYS)
    refused("fit", "config.yaml", words=words)


def test_a_fit_never_replaces_the_export_that_it_starts_from():
    cli("fit", write(book(), **KEYS))
    cli("export")
    write(None, current_tariff="results/config/export", **KEYS)
    refused("fit", "config.yaml", words=["would replace", "output"])


def test_an_edited_export_prices_at_its_edited_rates():
    run = fit_book()
    folder = run.export("export")
    table = pd.read_csv(folder / "tables" / "use.csv")
    factor = 1.5 / table["relativity"].iloc[1]
    table.loc[1, "relativity"] = 1.5
    table.to_csv(folder / "tables" / "use.csv", index=False)
    assert_allclose(premiums(ratefit.load(folder)), premiums(run) * np.where(book()["use"] == "work", factor, 1))


def test_a_variable_without_a_declared_base_takes_that_of_the_current_tariff():
    text = TARIFF.replace("East,,,1", "East,,,0.8").replace("West,,,1.1", "West,,,1")
    run = fit_book(current_tariff=write_tariff(text), variables={"age": {"bands": [30, 65]}})
    assert_allclose(relativities(run, "region", "current"), [0.8, 1.2, 0.9, 1])
    assert relativities(run, "region", "indicated")["West"] == 1


def test_a_misspelt_level_beside_a_rate_for_any_other_gets_a_notice():
    text = TARIFF.replace("region,West", "region,any other")
    assert not notices_of(fit_book(current_tariff=write_tariff(text)), "tariff-row-unused")
    run = fit_book(current_tariff=write_tariff(text.replace("North", "Nroth")))
    assert '"Nroth"' in notices_of(run, "tariff-row-unused")[0]


def test_a_table_for_all_perils_multiplies_each():
    text = "peril,variable,level,relativity\nglass,base,,100\ntheft,base,,350\nall,use,work,2\nall,use,private,1\n"
    risks = pd.DataFrame({"use": ["private", "work"]})
    assert_allclose(premiums(ratefit.load(write_tariff(text)), risks), [450, 900])
    with pytest.raises(ratefit.RatefitError, match="line 4: this row has no peril"):
        ratefit.load(write_tariff(text.replace("all,", ",")))


def test_an_export_that_has_been_through_a_spreadsheet(caplog):
    run = fit_book()
    table = run.export("export") / "tables" / "age.csv"
    table.write_text(table.read_text().replace("-inf", "#NAME?"))
    table.with_suffix(".xlsx").write_bytes(b"")
    assert_allclose(premiums(ratefit.load("export")), premiums(run))
    assert "age.xlsx, which index.csv does not list" in caplog.text
