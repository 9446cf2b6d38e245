"""Development, trend and the indication on a real Dask scheduler."""

import numpy as np
import pandas as pd
import pytest

from tests.rate_level.books import LOADINGS, config, immature, write_files
from tests.support import cli, read, saved, write

pytestmark = pytest.mark.slow


def test_the_rate_level_is_the_local_one(address):
    book = immature()
    rows = book.transactions().assign(cover=lambda rows: np.where(rows["claim"] % 3, "damage", "injury"))
    keys = write_files(book, rows) | {"data": "part*.parquet", "perils": {"column": "cover"}}
    for number in range(3):
        book.policies[number::3].to_parquet(f"part{number}.parquet")
    severity = {"mean": ["region"], "cap": 6000}
    keys = config(**keys, trend="auto", severity=severity, loadings=LOADINGS, indication={"annual_premium": "premium"})
    for command in ("fit", "indicate"):
        cli(command, write(None, **keys))
        cli(command, "config.yaml", "--scheduler", address, "--output", "remote")
    for name in ("development", "trend", "adjustments", "premiums", "indication"):
        pd.testing.assert_frame_equal(read(f"remote/{name}.csv"), saved(name), rtol=1e-7)
