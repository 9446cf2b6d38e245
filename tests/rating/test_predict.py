import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import RUN, cli, fit, motor, refused, table_of, write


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


@pytest.mark.parametrize("variable", [{}, {"bands": [30]}, {"spline": 2}])
def test_values_beyond_the_fitted_range_are_warned_of(variable):
    fit(motor().assign(discount=[0.9, 1] * 750), mean=["age"], offset="discount", variables={"age": variable})
    Path("new.csv").write_text("age,discount\n40,90\n120,1\n")
    result = cli("predict", "new.csv")
    assert '"age" is beyond the fitted range of 18 to 79 in 1 row' in result.err
    assert '"discount" is beyond the fitted range of 0.9 to 1 in 1 row' in result.err


def test_a_whole_number_finds_its_level_however_it_is_written():
    fit("excess,claims\n500.0,1\n1000.0,3\n", mean=["excess"], variables={"excess": {"base": 500}})
    Path("new.csv").write_text("excess;note\n1000;a\n500,0;b\n")
    assert table_of("predict", "new.csv")["premium"].tolist() == pytest.approx([3, 1])
    assert '"500" and "500.0"' in fit("x,claims\n500.0,1\n500,3\n", mean=["x"], variables={"x": {"type": "factor"}}).err


def test_numbers_stay_numbers_and_earlier_price_columns_are_renamed():
    fit(motor(), mean=["age"], exposure="exposure")
    Path("new.csv").write_text("id;age;exposure;experience_premium\n007;40;0,5;9\n")
    cli("predict", "new.csv", "--output", "out.parquet")
    expected = {"id": "007", "age": 40, "exposure": 0.5, "variable_experience_premium": "9"}
    assert pd.read_parquet("out.parquet").iloc[0, :4].to_dict() == expected
    assert "007,40,0.5,9," in cli("predict", "new.csv", "--format", "csv").out


def test_an_edited_config_is_warned_of():
    fit(motor(50))
    assert "edited" not in cli("predict", "data.csv").err
    write(None, average_cost=5000)
    assert "config.yaml has been edited since this run" in cli("predict", "data.csv").err


def test_the_selected_model_is_named_and_its_warnings_repeated():
    fit(motor(), family=["poisson", "piga"], exposure="exposure", relativities={"intercept": 0.5})
    result = cli("predict", "data.csv")
    assert "Using the last run" in result.err
    assert "Using model piga" in result.err
    assert "piga: it expects" in result.err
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
    shutil.copy("data.csv", "new.csv")
    refused("predict", "new.csv", *arguments, words=[words])
