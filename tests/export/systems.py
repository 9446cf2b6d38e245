"""An export's premiums for some policies: on three databases, by a separate program from its tables, and read back."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import psycopg
import pytest

import ratefit

DATABASES = ["sqlite", "duckdb", "postgres"]
SYSTEMS = [*DATABASES, "tables", "read back"]
_TYPES = {"i": "BIGINT", "f": "DOUBLE PRECISION", "b": "BOOLEAN", "M": "DATE"}


def premiums(system, folder, policies):
    policies = policies.reset_index(drop=True)
    if system == "read back":
        return _read_back(ratefit.load(folder), policies.assign(place=1))
    if system == "tables":
        policies.assign(place=1).to_csv("policies for tables.csv", index=False)
        program = [
            sys.executable,
            "-I",
            Path(__file__).with_name("rating_system.py"),
            folder / "tables",
            "policies for tables.csv",
        ]
        return np.array(subprocess.run(program, check=True, stdout=subprocess.PIPE).stdout.split(), float)
    policies = policies.assign(place=policies.index)
    result = run_query(system, policies, (folder / "tariff.sql").read_bytes().decode())
    assert list(result) == [*policies, "premium"]
    assert len(result) == len(policies)
    return result.sort_values("place")["premium"].to_numpy(float)


def _read_back(tariff, policies):
    """The premiums of `predict`, with NaN for each policy that it refuses."""
    try:
        return tariff.predict(policies)["premium"].to_numpy(float)
    except ratefit.RatefitError:
        if len(policies) == 1:
            return np.array([np.nan])
        middle = len(policies) // 2
        return np.append(_read_back(tariff, policies[:middle]), _read_back(tariff, policies[middle:]))


def assert_premiums(system, folder, policies, expected):
    assert len(expected) and np.isfinite(expected).any()
    np.testing.assert_allclose(premiums(system, folder, policies), np.asarray(expected, float), rtol=1e-9, atol=0)


def read_quotes(folder):
    """Return the test risks of an export, as text, and their premiums."""
    table = pd.read_csv(folder / "quotes.csv", dtype=str, keep_default_na=False)
    return table.iloc[:, :-1], table["premium"].to_numpy(float)


def run_query(database, policies, query):
    return {"sqlite": _sqlite, "duckdb": _duckdb, "postgres": _postgres}[database](policies, query)


def _sqlite(policies, query):
    with closing(sqlite3.connect(":memory:")) as database:
        policies.to_sql("policies", database, index=False)
        return pd.read_sql(query, database)


def _duckdb(policies, query):
    with duckdb.connect() as database:
        database.register("given", policies)
        database.execute("CREATE TABLE policies AS SELECT * FROM given")
        return database.execute(query).df()


def _postgres(policies, query):
    if not (address := os.environ.get("RATEFIT_POSTGRES")):
        pytest.skip("RATEFIT_POSTGRES does not name a PostgreSQL server")
    columns = ", ".join(
        '"{}" {}'.format(name.replace('"', '""'), _TYPES.get(kind.kind, "TEXT"))
        for name, kind in policies.dtypes.items()
    )
    with psycopg.connect(address) as database, database.cursor() as cursor:
        cursor.execute(f"CREATE TEMPORARY TABLE policies ({columns})")
        with cursor.copy("COPY policies FROM STDIN (FORMAT csv)") as copy:
            copy.write(policies.to_csv(index=False, header=False))
        cursor.execute(query)
        return pd.DataFrame(cursor.fetchall(), columns=[column.name for column in cursor.description])
