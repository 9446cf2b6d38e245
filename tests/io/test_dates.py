"""Dates as people write them, and as rating variables."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ratefit
from tests.support import RUN, cli, fit, fit_frame, motor, recalculated, refused, saved, table_of, write

pytestmark = pytest.mark.usefixtures("no_table_layout")

STARTS = pd.to_datetime(["2020-02-03", "2020-12-25", "2021-03-04", "2021-08-01"])
DAYS = [332, 6, 302, 152]  # to the end of the year
PERIOD = {"from": "start", "to": "end"}
STYLES = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%d-%b-%y", "%B %d, %Y"]
STYLES += ["%d%b%Y:00:00:00", "%Y-%m-%dT08:30:00+01:00", "%m/%d/%Y 11:15 PM", "%a, %d %b %Y", "%Y年%m月%d日"]
START_TEXTS = {style: list(STARTS.strftime(style)) for style in STYLES} | {
    "unpadded": ["3/2/2020", "25/12/2020", "4/3/2021", "1/8/2021"],
    "French": ["3 février 2020", "25 déc. 2020", "4 mars 2021", "1er août 2021"],
    "German and Spanish": ["3. Februar 2020", "25 de diciembre de 2020", "4. März 2021", "1st August 2021"],
    "spreadsheet serials": [43864, 44190, 44259, 44409],
    "mixed": ["2020-02-03", "25/12/2020", "04/03/2021", "1 Aug 2021"],
}


def policies_starting(starts):
    return pd.DataFrame({"start": starts, "end": [f"{year}-12-31" for year in STARTS.year], "claims": [1, 0, 2, 1]})


@pytest.mark.parametrize("style", START_TEXTS)
def test_every_way_of_writing_a_date_gives_the_same_days(style):
    fit(policies_starting(START_TEXTS[style]), exposure=PERIOD)
    assert table_of("predict", "data.csv")["expected_claims"].tolist() == pytest.approx(4 * np.array(DAYS) / sum(DAYS))


@pytest.mark.parametrize("kind", ["date", "timestamp", "zoned", "workbook"])
def test_typed_dates_give_the_same_days(kind):
    starts = {"date": STARTS.date, "timestamp": STARTS, "zoned": STARTS.tz_localize("Asia/Tokyo"), "workbook": STARTS}
    frame = policies_starting(starts[kind])
    if kind == "workbook":
        frame.to_excel("data.xlsx", index=False)
    else:
        frame.to_parquet("data.xlsx")  # The format is detected from the bytes, whatever the extension.
    fit(None, data="data.xlsx", exposure=PERIOD)
    assert saved("premiums")["exposure"].item() == pytest.approx(sum(DAYS) / 365.25)


def test_an_ambiguous_date_is_refused_until_the_date_order_is_given():
    frame = policies_starting(["03/02/2020", "05/12/2020", "04/03/2021", "01/08/2021"])
    refused(
        "fit", write(frame, exposure=PERIOD), words=['column "start"', "day-first or month-first", "`date_order: dmy`"]
    )
    for order, days in (("dmy", [332, 26, 302, 152]), ("mdy", [304, 233, 272, 357])):
        fit(None, data={"path": "data.csv", "date_order": order}, exposure=PERIOD)
        assert saved("premiums")["exposure"].item() == pytest.approx(sum(days) / 365.25)
    frame[:1].to_csv("new.csv", index=False)
    for flags, days in (([], 304), (["--date-order", "dmy"], 332)):
        assert table_of("predict", "new.csv", *flags)["expected_claims"].item() == pytest.approx(4 * days / 1166)


def test_a_date_far_down_the_column_determines_its_order():
    frame = pd.DataFrame({"start": ["01/02/2021"] * 3000 + ["01/13/2021"], "end": "2021-12-31", "claims": 1})
    run = fit_frame(frame, family="poisson", exposure=PERIOD)
    assert run.record["data"]["exposure"] == pytest.approx((3000 * 363 + 352) / 365.25)


@pytest.mark.parametrize(
    ("starts", "words"),
    [
        (["25/01/2020", "26/01/2020", "01/27/2021", "02/01/2021"], ["line 4", "order of its column"]),
        (["20/02/03", "20/12/25", "21/03/04", "21/08/01"], ["day-first or year-first"]),
    ],
)
def test_a_column_with_no_single_date_order_is_refused(starts, words):
    refused("fit", write(policies_starting(starts), exposure=PERIOD), words=words)


def test_a_column_in_which_a_spreadsheet_swapped_day_and_month_is_refused():
    days = pd.date_range("2021-03-01", periods=40)
    starts = [datetime.date(2021, day.day, day.month) if day.day <= 12 else f"{day:%d/%m/%Y}" for day in days]
    pd.DataFrame({"start": starts, "end": "2022-01-01", "claims": 1}).to_excel("book.xlsx", index=False)
    refused("fit", write(None, data="book.xlsx", exposure=PERIOD), words=["swapped day and month"])


def daily_policies():
    frame = motor(900).assign(start=lambda rows: pd.Timestamp("2020-01-01") + pd.to_timedelta(rows.index, "D"))
    return frame.assign(days=frame.index)


@pytest.mark.parametrize(
    ("keys", "formula"),
    [
        ({}, "days"),
        ({"clip": ["2020-02-01", 2022]}, "days.clip(31, 731)"),
        ({"transform": "year"}, "C(start.dt.year)"),
        ({"transform": "month"}, "C(start.dt.month)"),
        ({"transform": "year", "clip": [2021, None]}, "C(start.dt.year.clip(2021))"),
        ({"bands": ["1 July 2020", 2022]}, "C(np.digitize(days, [182, 731]))"),
    ],
)
def test_a_date_is_a_slope_or_a_factor_as_statsmodels_fits_it(keys, formula):
    frame = daily_policies()
    reference_fit = smf.poisson(f"claims ~ {formula}", frame, exposure=frame["exposure"]).fit(disp=0)
    fit(
        frame.assign(start=frame["start"].dt.strftime("%d/%m/%Y")),
        exposure="exposure",
        mean=["start"],
        variables={"start": keys},
    )
    priced = ratefit.load_model(RUN / "models" / "poisson.json").predict(frame)
    assert priced["premium"].to_numpy() == pytest.approx(reference_fit.predict(frame), rel=1e-6)
    if keys and "clip" not in keys:
        premiums = saved("premiums")
        premiums[["start"]].to_csv("classes.csv", index=False)
        assert table_of("predict", "classes.csv")["premium"].tolist() == pytest.approx(premiums["premium"].tolist())


def test_a_trend_is_per_year_from_the_latest_year_and_can_be_a_control():
    frame = daily_policies()
    reference_fit = smf.poisson("claims ~ days", frame, exposure=frame["exposure"]).fit(disp=0)
    table = fit_frame(frame, family="poisson", mean=["start"], variables={"start": {}}).relativities
    expected = [
        reference_fit.predict(pd.DataFrame({"days": [731]})).item(),
        np.exp(365.25 * reference_fit.params["days"]),
    ]
    assert table["relativity"].tolist() == pytest.approx(expected, rel=1e-6)
    assert table["level"][1] == "per year from 2022"
    run = fit_frame(frame, family="poisson", mean=["start"], variables={"start": {"price_at": "2023-01-01"}})
    assert run.premiums["premium"].item() == pytest.approx(
        reference_fit.predict(pd.DataFrame({"days": [1096]})).item(), rel=1e-6
    )


@pytest.mark.slow
def test_the_report_and_the_calculator_follow_dates_and_clip():
    variables = {
        "start": {"clip": [None, "2021-01-01"]},
        "bend": {"column": "start", "spline": 2},
        "age": {"clip": [30, 50]},
    }
    fit(daily_policies(), exposure="exposure", mean=list(variables), variables=variables)
    cli("report")
    book = openpyxl.load_workbook(RUN / "tariff.xlsx")
    cells = {row[0].value: row[1] for row in reversed(list(book["Calculator"].iter_rows(max_col=2)))}
    cells["start"].value = cells["bend"].value = datetime.date(2021, 9, 17)
    cells["age"].value = 75
    book.save("edited.xlsx")
    Path("new.csv").write_text("start,age\n2021-09-17,75\n")
    premium = recalculated(["edited.xlsx"])[0]["Calculator"][cells["Premium"].coordinate].value
    assert premium == pytest.approx(table_of("predict", "new.csv")["premium"].item(), rel=1e-9)


MONTHS = [
    "January February March April May June July August September October November December",
    "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC",
    "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "Jän Feb Mrz Apr Mai Jun Jul Aug Sep Okt Nov Dez",
    "ene feb mar abr may jun jul ago sep oct nov dic",
    "gen feb mar apr mag giu lug ago set ott nov dic",
    "jan feb mrt apr mei jun jul aug sep okt nov dec",
    "jan fev março abr maio jun jul ago set out nov dez",
]


@pytest.mark.parametrize("names", MONTHS, ids=range(len(MONTHS)))
def test_each_months_name_is_that_month(names):
    frame = pd.DataFrame({"start": [f"15 {name} 2021" for name in names.split()], "claims": range(1, 13)})
    table = fit_frame(frame, family="poisson", mean=["start"], variables={"start": {"transform": "month"}}).premiums
    assert table["frequency"].tolist() == pytest.approx(table["start"].astype(int).tolist())


@pytest.mark.parametrize("style", ["serial", "%Y%m%d"])
def test_dates_that_are_written_as_numbers_are_warned_of_until_they_are_declared(style):
    frame = daily_policies()
    expected = fit_frame(frame, family="poisson", mean=["start"]).relativities["relativity"].tolist()
    frame["date"] = frame["days"] + 43831 if style == "serial" else frame["start"].dt.strftime(style).astype(int)
    assert "`type: date`" in fit_frame(frame, family="poisson", mean=["date"]).warnings[0]
    run = fit_frame(frame, family="poisson", mean=["date"], variables={"date": {"type": "date"}})
    assert run.relativities["relativity"].tolist() == pytest.approx(expected)


def test_the_fits_order_is_not_assumed_for_a_file_that_shows_another():
    fit(policies_starting(START_TEXTS["%d/%m/%Y"]), data={"path": "data.csv", "date_order": "dmy"}, exposure=PERIOD)
    Path("new.csv").write_text("start,end\n07/01/2025,12/31/2025\n")
    refused("predict", "new.csv", words=['"07/01/2025"', "--date-order"])


def test_a_factor_of_dates_follows_the_order_of_each_file():
    fit("x,claims\n04/01/2024,1\n01/04/2024,2\n", data={"path": "data.csv", "date_order": "dmy"}, mean=["x"])
    Path("new.csv").write_text("x\n04/01/2024\n2024-01-04\n")
    assert table_of("predict", "new.csv", "--date-order", "mdy")["premium"].tolist() == pytest.approx([2, 1])
