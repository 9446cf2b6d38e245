"""What scripts rely on: formats, columns and bytes."""

import json

import pandas as pd
import pytest

import ratefit
from tests.support import RUN, cli, fit, motor, saved

COLUMNS = {
    "parameters": "model parameter term level estimate std_error z p_value lower upper fixed",
    "comparison": "model family method link status iterations n parameters log_likelihood global_deviance aic sbc "
    "residual_deviance pearson_chi2 residual_df dispersion dispersion_std_error variance_function balance "
    "rebalance_factor difference rank",
    "tests": "model against test statistic df p_value",
    "relativities": "model term level exposure claims relativity lower upper fixed effect",
    "premiums": "model use exposure claims frequency variance premium",
    "bonus_malus": "model use years claims premium_index lower upper premium",
    "anova": "model term parameters log_likelihood residual_deviance residual_df statistic df p_value stage status",
    "selection": "model step parameter action term global_deviance aic sbc",
    "counts": "model claims observed expected or_more",
    "validation": "model log_score poisson_deviance gini balance log_score_std_error poisson_deviance_std_error",
    "scale": "model level share relativity linear_relativity after_0 after_1",
    "predictions": "region use age exposure claims model frequency expected_claims variance premium",
}
COMMANDS = {
    "comparison": ["fit", "config.yaml"],
    "bonus_malus": ["bonus-malus"],
    "anova": ["anova", "config.yaml"],
    "selection": ["select", "config.yaml"],
    "counts": ["diagnose"],
    "validation": ["validate"],
    "scale": ["scale", "--levels", 4, "--up", 2],
    "predictions": ["predict", "data.csv"],
}


def test_every_command_saves_the_table_that_it_prints_in_each_format():
    fit(motor(300), family=["poisson", "piga"], mean=["use"])
    for name, command in COMMANDS.items():
        assert cli(*command, "--format", "csv").out == (RUN / f"{name}.csv").read_text()
        rows = json.loads(cli(*command, "--format", "json").out, parse_constant=pytest.fail)
        assert [list(row) for row in rows] == [list(saved(name))] * len(saved(name))
        assert "nan" not in cli(*command).out.lower()
    for name, columns in COLUMNS.items():
        assert list(saved(name))[: len(columns.split())] == columns.split()


@pytest.mark.parametrize("policy", [None, "policy"])
def test_tables_are_the_same_bytes_for_any_number_of_threads(policy):
    motor(140_000).assign(policy=lambda rows: rows.index % 50_000).to_parquet("book.parquet")
    keys = {"family": ["nbi", "pig"], "exposure": "exposure", "mean": ["region", "age"], "dispersion": ["use"]}
    fit(None, data="book.parquet", policy=policy, **keys)
    cli("fit", "config.yaml", "--threads", 1, "--output", "one")
    cli("fit", "config.yaml", "--threads", 5, "--output", "five")
    names = [path.relative_to(RUN) for path in (*RUN.glob("*.csv"), *RUN.glob("models/*"))]
    assert len(names) == 7
    for name in names:
        assert (RUN / name).read_bytes() == ("one" / name).read_bytes() == ("five" / name).read_bytes()


def test_python_gives_the_commands_tables_and_a_saved_run_opens_as_it_was():
    fit(frame := motor(), family=["poisson", "pln"], mean=["region", "age"])
    run = ratefit.fit("config.yaml", frame)
    for opened in (ratefit.load(RUN), ratefit.load(run.save("other"), data=frame)):
        for name in ("parameters", "comparison", "tests", "relativities", "premiums"):
            pd.testing.assert_frame_equal(getattr(opened, name), getattr(run, name), check_dtype=False)
        pd.testing.assert_frame_equal(opened.bonus_malus(), run.bonus_malus())
        pd.testing.assert_frame_equal(opened.validate(), run.validate())
    assert run.predict(frame[::-1]).index.equals(frame.index[::-1])
