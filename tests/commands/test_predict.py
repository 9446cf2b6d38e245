import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import RUN, cli, fit, motor, refused, table_of


def test_a_model_file_alone_prices_rows_in_order_across_blocks():
    fit(
        {"use": ["a", "b"], "months": [24, 12], "claims": [1, 3]}, mean=["use"], exposure="months", exposure_per_year=12
    )
    shutil.copy(RUN / "models" / "poisson.json", "model.json")
    shutil.rmtree(RUN)
    Path("data.csv").unlink()
    rows = pd.DataFrame({"premium": np.arange(300_000), "use": np.random.default_rng(0).choice(["a", "b"], 300_000)})
    rows.assign(months=6, note="x" * 10).to_csv("new.csv", index=False)
    for name, reader in (("out.csv.gz", pd.read_csv), ("out.parquet", pd.read_parquet)):
        cli("predict", "new.csv", "--run", "model.json", "--output", name)
        priced = reader(name)
        assert list(priced)[4:] == ["model", "frequency", "expected_claims", "variance", "premium"]
        assert (priced["variable_premium"].astype(int) == rows["premium"]).all()
        np.testing.assert_allclose(priced["premium"], np.where(rows["use"] == "a", 0.5, 3))
        np.testing.assert_allclose(priced["expected_claims"], priced["frequency"] / 2)


def test_values_beyond_the_fitted_range_are_warned_of():
    fit(motor(), mean=["age"])
    Path("new.csv").write_text("age\n40\n120\n")
    assert '"age" is beyond the fitted range of 18 to 79 in 1 row' in cli("predict", "new.csv").err


def test_the_best_model_is_named_and_its_warnings_repeated():
    fit(motor(), family=["poisson", "piga"], exposure="exposure", relativities={"intercept": 0.5})
    said = cli("predict", "data.csv")
    assert "Using the last run" in said.err
    assert "Using model piga" in said.err
    assert "piga: its balance" in said.err
    assert len(table_of("predict", "data.csv", "--run", "config.yaml", "--model", "poisson", "--model", "piga")) == 3000


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--output", "data.csv"], "would be overwritten"),
        (["--output", "out.txt"], ".parquet"),
        (["--model", "x"], "poisson"),
    ],
)
def test_a_wrong_option_is_refused(arguments, words):
    fit(motor(50))
    refused("predict", "data.csv", *arguments, words=[words])
