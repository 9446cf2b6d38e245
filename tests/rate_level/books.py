"""Books for the tests of the rate level."""

import functools

import numpy as np
import pandas as pd

import ratefit
from benchmarks import immature_book

SELECTED_TRENDS = {"frequency": -0.01, "severity": 0.05}  # the true ones of the immature book
LOADINGS = {"claims_handling": 0.06, "fixed": 40, "variable": 0.18, "profit": 0.05, "minimum": 700, "round": 5}


@functools.cache
def immature(policies=20_000, **options):
    return immature_book.simulate(policies, np.random.default_rng(1), **options)


def config(**keys):
    """The immature book's config with its true trends. A key that is given as None is left out."""
    keys = immature_book.CONFIG | {"trend": SELECTED_TRENDS} | keys
    return {key: value for key, value in keys.items() if value is not None}


def fit_book(book, transactions=None, **keys):
    transactions = book.transactions() if transactions is None else transactions
    return ratefit.fit(config(**keys), book.policies, claims_file=transactions)


def fit_at_ultimate(book, last_day="2025-12-31", **keys):
    """The fit that the same losses give once they are all settled, which needs no development."""
    settled = book.all_transactions.query("loss_date <= @last_day")
    claims = {key: immature_book.CLAIMS[key] for key in ("match", "date", "id")}
    exposure = {"from": "start", "to": "end", "until": last_day}
    return fit_book(book, settled, claims=claims, exposure=exposure, development=None, **keys)


def premium_by_region(run, book):
    return run.predict(book.policies[["age", "region"]])["premium"].groupby(book.policies["region"]).mean().to_numpy()


def yearly_triangle(transactions, value="change", last_year=2025):
    """A cumulative triangle by calendar year, by plain pandas. Its columns are ages in months."""
    year = transactions["loss_date"].dt.year
    age = 12 * (transactions["booked_date"].dt.year - year + 1)
    cells = transactions[value].groupby([year, age]).sum().unstack()
    cells = cells.reindex(columns=range(12, 12 * len(cells) + 1, 12)).fillna(0).cumsum(axis=1)
    return cells.where(np.add.outer(cells.index, cells.columns // 12 - 1) <= last_year)


def valuations(transactions, dates):
    """A row for each claim at each date, with its total so far."""
    details = ["claim", "policy", "loss_date", "report_date"]
    return pd.concat(
        transactions.query("booked_date <= @date")
        .groupby(details)["change"]
        .sum()
        .round(2)
        .reset_index(name="incurred")
        .assign(booked_date=date)
        for date in pd.to_datetime(dates)
    )


def yearly_totals(cost, first_year=2021, **columns):
    years = first_year + np.arange(len(cost))
    return pd.DataFrame({"year": years, "exposure": 1000.0, "claims": 400, "cost": cost, "premium": 1e6} | columns)


def yearly_config(**keys):
    return {"period": "year", "exposure": "exposure", "claims": "claims", "amount": "cost", "family": "poisson"} | keys


def write_files(book, transactions=None):
    """Write the book, and return the keys that name its files."""
    book.policies.to_parquet("policies.parquet")
    (book.transactions() if transactions is None else transactions).to_parquet("claims.parquet")
    return {"data": "policies.parquet", "claims": immature_book.CLAIMS | {"path": "claims.parquet"}}
