"""Tests of day numbers, centuries, time zones and a ledger's signs, against dates and sums worked out by hand."""

import datetime

import pandas as pd
import pyarrow as pa
import pytest

import ratefit
from ratefit.io.parse.date_conventions import DateConventions, find_shifted_midnight
from ratefit.io.parse.dates import iso_date
from tests.support import cli, refused, write


def parse(text, order=None, **conventions):
    return iso_date(DateConventions(**conventions).parse(pa.array([text]), order)[0])


@pytest.mark.parametrize(
    ("origin", "text"),
    [
        ("excel", "45000"),
        ("excel_1904", "43538"),
        ("sas", "23084"),
        ("Stata", "23084.0"),
        ("r", "19431"),
        ("1970-01-01", "19431"),
        ("sas", "20230315"),
        ("sas", "2023-03-15"),
        ("sas_seconds", "1994500800"),
        ("unix_seconds", "1678924799"),
        ("unix_milliseconds", "1678838400000"),
        ("spss", "13898217600"),
    ],
)
def test_each_origin(origin, text):
    assert parse(text, origin=origin) == "2023-03-15"


def test_a_day_before_the_origin_and_an_early_serial_number():
    assert (parse("-1", origin="sas"), parse("18264", origin="excel")) == ("1959-12-31", "1950-01-01")


@pytest.mark.parametrize(
    ("text", "date"),
    [("01/02/35", "1935-02-01"), ("1FEB24", "2024-02-01"), ("29/02/28", "1928-02-29"), ("01/02/2035", "2035-02-01")],
)
def test_a_two_digit_year_falls_in_the_given_century(text, date):
    assert parse(text, "dmy", century_start=1925) == date


@pytest.mark.parametrize(
    ("text", "zone", "date"),
    [
        ("2021-12-31T23:00:00Z", "Europe/Paris", "2022-01-01"),
        ("2022-06-30 22:00:00.000", "Europe/Paris", "2022-07-01"),
        ("2021-12-31T22:59:59Z", "Europe/Paris", "2021-12-31"),
        ("2022-01-01T00:00:00+01:00", "Europe/Paris", "2022-01-01"),
        ("2022-01-01 04:59:59+00", "America/New_York", "2021-12-31"),
        ("2022-01-01", "America/New_York", "2022-01-01"),
        ("9999-12-31T23:00:00Z", "Europe/Paris", "9999-12-31"),
    ],
)
def test_a_time_takes_its_date_in_the_zone(text, zone, date):
    assert parse(text, time_zone=zone) == date


@pytest.mark.parametrize(
    ("times", "is_shifted"),
    [
        (["T23:00:00Z", "T22:00:00Z"], True),
        ([" 00:00:00", " 23:00:00"], True),
        (["T18:30:00+00:00"], True),
        (["T04:59:59Z"], True),
        (["T00:00:00Z"], False),
        (["T12:00:00Z"], False),
        (["T23:59:59Z"], False),
        (["T05:00:00Z"], False),
        ([" 16:00"], False),
        (["T23:00:00+01:00"], False),
        ([f"T{hour}:00:00Z" for hour in range(10, 24)], False),
    ],
)
def test_which_times_look_shifted(times, is_shifted):
    assert bool(find_shifted_midnight({f"2024-03-31{time}" for time in times})) is is_shifted


def test_day_numbers_are_refused_with_their_key_and_a_later_file_inherits_it():
    days = [(datetime.date(year, 1, 1) - datetime.date(1960, 1, 1)).days for year in (2022, 2023)]
    keys = {"mean": ["year"], "variables": {"year": {"column": "start", "transform": "year"}}}
    book = {"start": days, "claims": [2, 5]}
    refused("fit", write(book, **keys), words=['"22646" is not a date', "2022-01-01 under `sas`"])
    run = ratefit.fit(
        {"data": {"path": "data.csv", "date_origin": "sas"}, "claims": "claims", "family": "poisson"} | keys
    )
    assert list(run.predict(pd.DataFrame({"start": [days[1] + 9, "2022-05-05"]}))["premium"]) == pytest.approx([5, 2])


@pytest.mark.parametrize(("key", "words"), [("date_origin", "unix_seconds"), ("time_zone", "Europe/Paris")])
def test_a_wrong_value_lists_right_ones(key, words):
    pd.DataFrame({"claims": [1]}).to_csv("data.csv")
    assert words in cli("init", "data.csv", f"--{key.replace('_', '-')}", "../nowhere", code=2).err


@pytest.mark.parametrize(
    "negative",
    [
        *("(1,250.50)", "( 1,250.50 )", "1,250.50-", "1,250.50 CR", "1250.5cr", "CR 1,250.50", "<1,250.50>"),
        *("\u20131,250.50", "- 1,250.50", "$1,250.50-", "-$ 1,250.50", "$ (1,250.50)", "\u25b21,250.50"),
    ],
)
def test_a_negative_payment_in_each_notation(negative):
    claims = pd.DataFrame({"policy": "A", "claim": [1, 1, 2], "paid": ["2,000.50 DR", negative, "100.00+"]})
    keys = {"claims": {"match": ["policy"], "id": "claim"}, "amount": "paid", "family": "poisson"}
    run = ratefit.fit(keys, pd.DataFrame({"policy": ["A", "B"]}), claims_file=claims)
    assert run.cost.set_index("item")["amount"]["in_file"] == 850


def test_a_rating_variable_has_no_ledger_signs():
    book = {"age": ["25-", *map(str, range(26, 60))], "claims": 1}
    refused("fit", write(book, mean=["age"], variables={"age": {"type": "numeric"}}), words=['"25-" is not a number'])
