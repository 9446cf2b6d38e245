"""`jitter: false` gives a curve that could be filed, and `order` lets labels form a curve."""

import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.support import cli, fit, fit_frame, notices_of, refused, write

DEDUCTIBLES = ["none", "low", "medium", "high"]


def test_risks_that_recur_make_a_sawtooth_which_jitter_false_removes():
    random = np.random.default_rng(1)
    sites = pd.DataFrame({"height": random.integers(30, 90, 240), "risk": random.gamma(2, 0.5, 240)})
    book = sites.loc[sites.index.repeat(8)]
    book = book[["height"]].assign(claims=random.poisson(4 * book["risk"] * np.exp(0.01 * (book["height"] - 60))))
    keys = {"family": "poisson", "mean": ["height"]}
    jagged = fit_frame(book, variables={"height": {"smooth": True}}, **keys)
    assert "`jitter: false`" in notices_of(jagged, "sawtooth-curve")[0]
    smooth = fit_frame(book, variables={"height": {"smooth": True, "jitter": False}}, **keys)

    def error(run):
        heights = np.arange(30, 90)
        premiums = run.predict(pd.DataFrame({"height": heights}))["premium"]
        return np.abs(np.log(premiums / (4 * np.exp(0.01 * (heights - 60))))).mean()

    assert error(smooth) < error(jagged)
    assert smooth.comparison["parameters"].item() < jagged.comparison["parameters"].item()


def book_of_deductibles():
    """Return a book whose true rate falls with the deductible, but whose few policies with none had few claims."""
    random = np.random.default_rng(2)
    deductible = random.choice(DEDUCTIBLES, 20_000, p=[0.01, 0.5, 0.3, 0.19])
    rate = pd.Series(deductible).map({"none": 0.15, "low": 0.3, "medium": 0.22, "high": 0.12})
    return pd.DataFrame(
        {"deductible": deductible, "noise": random.integers(0, 50, 20_000), "claims": random.poisson(rate)}
    )


def test_an_ordered_factor_is_monotone_in_the_premiums_and_the_sql():
    book = book_of_deductibles()
    fit(book, mean=["deductible"], variables={"deductible": {"order": DEDUCTIBLES, "smooth": "decreasing"}})
    quotes = pd.DataFrame({"deductible": DEDUCTIBLES})
    premiums = ratefit.load().predict(quotes)["premium"]
    assert premiums.is_monotonic_decreasing
    # Pooling the two levels that are out of order is the isotonic regression, which the smoothing moves only a little.
    observed = book.replace({"none": "low"}).groupby("deductible")["claims"].mean()
    assert premiums.tolist() == pytest.approx(observed[["low", "low", "medium", "high"]].tolist(), rel=0.03)
    cli("export", "--output", "rates")
    assert pd.read_csv("rates/tables/deductible.csv")["deductible"].tolist()[:4] == DEDUCTIBLES
    with sqlite3.connect(":memory:") as database:
        quotes.to_sql("policies", database, index=False)
        priced = pd.read_sql(Path("rates/tariff.sql").read_text(), database)
    assert priced["premium"].tolist() == pytest.approx(premiums.tolist())


@pytest.mark.parametrize(
    ("variable", "words"),
    [
        ({"order": DEDUCTIBLES[1:], "smooth": True}, ['does not list "none"']),
        ({"order": [*DEDUCTIBLES, "low"], "smooth": True}, ['"low"']),
        ({"jitter": False}, ["jitter", "smooth"]),
    ],
)
def test_an_order_must_list_each_level_once_and_jitter_needs_a_smooth(variable, words):
    config = write(book_of_deductibles(), mean=["deductible"], variables={"deductible": variable})
    refused("fit", config, words=words)


def test_a_term_that_is_shrunk_flat_is_left_out_of_the_export_and_named():
    book = pd.DataFrame({"use": ["a", "b"] * 2000, "noise": np.arange(4000) // 80})
    book["claims"] = np.where(book["use"] == "a", book.index % 8 == 0, book.index % 4 == 1).astype(int)
    fit(book, mean=["use", "noise"], variables={"noise": {"smooth": True}})
    assert '"noise"' in cli("export", "--output", "rates").err
    assert not Path("rates/tables/noise.csv").exists()
    with sqlite3.connect(":memory:") as database:
        pd.DataFrame({"use": ["a", "b"]}).to_sql("policies", database, index=False)
        priced = pd.read_sql(Path("rates/tariff.sql").read_text(), database)
    assert priced["premium"].tolist() == pytest.approx([0.25, 0.5])
