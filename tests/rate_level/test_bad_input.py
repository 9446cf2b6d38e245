"""Each mistake in the keys of the rate level is refused, with its place and a remedy."""

from pathlib import Path

import pandas as pd
import pytest

from benchmarks.immature_book import CLAIMS
from tests.rate_level.books import config, immature, valuations, write_files, yearly_config, yearly_totals
from tests.support import refused, write

PREMIUM = {"earned_premium": "premium"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"loadings": {"variable": 18}}, ["loadings.variable", "write 0.18"]),
        ({"trend": {"severity": 5}}, ["trend.severity", "write 0.05"]),
        ({"trend": {"severity": 1.05}}, ["If it is a factor, write 0.05"]),
        ({"trend": 0.05}, ["severity: 0.05"]),
        ({"indication": PREMIUM | {"rate_changes": {"2024-01-01": 8}}}, ["write 0.08"]),
        ({"loadings": {"variable": 0.7, "profit": 0.3}}, ["100%", "nothing for the claims"]),
        ({"trend": {"severity": 0.05}, "rates": {"effective": "2025-07-01"}}, ["before the data ends on 2025-12-31"]),
        ({"trend": "auto"}, ["too few years for a trend", "select the trend"]),
        ({"trend": {"severity": {"2024-01-01": 0.05}}}, ["before: 0.02"]),
        ({"trend": {"severity": 0.05}, "period": None}, ["nothing says when"]),
        ({"development": {"cost": {"12": 1.4}}}, ["`as_of` is missing"]),
        ({"development": {"as_of": "2025-12-31", "cost": {"1": 1.4, "2": 1.1}}}, ["ages are in months"]),
        ({"development": {"as_of": "2025-12-31", "cost": {"2025": 1.4}}}, ["an age in months"]),
        ({"development": {"as_of": "2025-12-31", "cost": {"24": 1.1}}}, ["start at 24 months"]),
        ({"development": {"as_of": "2025-12-31", "cost": {"12": 1.4}, "tail": 1.1}}, ["include the tail"]),
        ({"development": {"as_of": "2025-12-31", "claims": {"12": 1.4}, "tail": 1.1}}, ["extends a triangle"]),
    ],
)
def test_a_key_that_cannot_be_meant(keys, words):
    refused("fit", write(yearly_totals([6e5, 7e5], 2024), **yearly_config(**keys)), words=words)


@pytest.mark.parametrize(
    ("indication", "words"),
    [
        ({"years": 2}, ["needs the current premium"]),
        ({"earned_premium": "premum"}, ["premium"]),
        (PREMIUM | {"rate_changes": {"2026-06-01": 0.05}}, ["comes after the new rates"]),
        (PREMIUM | {"method": "pure_premium", "complement": 1.05}, ["read as a pure premium"]),
        ({"method": "pure_premium"}, ["credibility of 86%", "complement"]),
    ],
)
def test_an_indication_that_lacks_what_it_needs(indication, words):
    refused("indicate", write(yearly_totals([6e5, 7e5], 2024), **yearly_config(indication=indication)), words=words)


@pytest.mark.parametrize(
    ("text", "as_of", "words"),
    [
        ("year,12,24,36\n2023,10,,21\n2024,11,19,\n2025,12,,\n", "2025-12-31", ["hole", "2023", "age 24"]),
        ("year,12,24,36\n2023,100,40,10\n2024,110,45,\n2025,120,,\n", "2025-12-31", ["increments", "110 to 45"]),
        (
            "year,12,24,36,48\n2022,40,100,80,65\n2023,45,110,90,\n2024,42,105,,\n2025,50,,,\n",
            "2025-12-31",
            ["increments"],
        ),
        ("year,1,2,3\n2023,10,20,21\n2024,11,19,\n2025,12,,\n", "2025-06-30", ["which month", "6, 18 and 30"]),
        ("year,age,value\n2024,12,1\n2024,24,2\n2025,12,1\n2025,12,3\n", "2025-12-31", ["line 5", "second value"]),
        ("year,12,24\n2024,10,many\n2025,12,\n", "2025-12-31", ["line 2", "many"]),
        ("year,12,24,3 1/2\n2024,10,20,\n2025,12,,\n", "2025-12-31", ['"3 1/2" is not an age']),
        ("year,age,value\n2025,12,5\n", "2025-12-31", ["too few valuations"]),
    ],
)
def test_a_triangle_that_is_not_sound(text, as_of, words):
    Path("triangle.csv").write_text(text)
    keys = yearly_config(development={"as_of": as_of, "triangle": "triangle.csv"})
    refused("fit", write(yearly_totals([6e5, 7e5], 2024), **keys), words=["triangle.csv", *words])


def test_a_loss_after_its_report():
    book = immature(2000)
    rows = book.transactions().copy()
    rows.loc[rows["claim"] == rows["claim"].iloc[0], "report_date"] = rows["loss_date"].iloc[0] - pd.Timedelta(days=9)
    refused("fit", write(None, **config(**write_files(book, rows))), words=["claims.parquet", "report_date", "before"])


def test_a_latest_valuation_with_none_a_year_before_it():
    book = immature(2000)
    rows = valuations(book.transactions(), ["2022-12-31", "2023-12-31", "2024-12-31", "2025-06-30"])
    keys = write_files(book, rows) | {"claims": CLAIMS | {"path": "claims.parquet", "duplicates": "latest"}}
    keys = config(**keys, amount="incurred", development={"as_of": "2025-06-30"})
    refused("fit", write(None, **keys), words=["as_of: 2024-12-31"])
