"""The formats, columns and bytes of the files, on which users' scripts rely."""

import json
from pathlib import Path

import pandas as pd
import pytest

import ratefit
from ratefit.store.formats import model_file
from tests.properties.strategies import set_at_path
from tests.support import RUN, cli, fit, motor, refused, saved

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


@pytest.mark.slow
def test_every_command_saves_the_table_that_it_prints_in_each_format():
    fit(motor(300), family=["poisson", "piga"], mean=["use"])
    for name, command in COMMANDS.items():
        assert cli(*command, "--format", "csv").out == (RUN / f"{name}.csv").read_text()
        rows = json.loads(cli(*command, "--format", "json").out, parse_constant=pytest.fail)
        assert [list(row) for row in rows] == [list(saved(name))] * len(saved(name))
        assert "nan" not in cli(*command).out.lower()
    for name, columns in COLUMNS.items():
        assert list(saved(name))[: len(columns.split())] == columns.split()


@pytest.mark.slow
@pytest.mark.parametrize("policy", [None, "policy"])
def test_tables_are_the_same_bytes_for_any_number_of_threads(policy):
    motor(140_000).assign(policy=lambda rows: rows.index % 50_000).to_parquet("book.parquet")
    keys = {"family": ["nbi", "pig"], "exposure": "exposure", "mean": ["region", "age"], "dispersion": ["use"]}
    fit(None, data="book.parquet", policy=policy, **keys)
    cli("fit", "config.yaml", "--threads", 1, "--output", "one")
    cli("fit", "config.yaml", "--threads", 5, "--output", "five")
    names = [path.relative_to(RUN) for path in (*RUN.glob("*.csv"), *RUN.glob("models/*"))]
    assert len(names) == 10
    for name in names:
        assert (RUN / name).read_bytes() == ("one" / name).read_bytes() == ("five" / name).read_bytes()


def test_python_gives_the_commands_tables_and_a_saved_run_opens_as_it_was():
    frame = motor()
    fit(frame, family=["poisson", "pln"], mean=["region", "age"])
    run = ratefit.fit("config.yaml", frame)
    for loaded in (ratefit.load(RUN), ratefit.load(run.save("other"), data=frame)):
        for name in ("parameters", "comparison", "tests", "relativities", "premiums"):
            pd.testing.assert_frame_equal(getattr(loaded, name), getattr(run, name), check_dtype=False)
        pd.testing.assert_frame_equal(loaded.bonus_malus(), run.bonus_malus())
        pd.testing.assert_frame_equal(loaded.validate(), run.validate())
    assert run.predict(frame[::-1]).index.equals(frame.index[::-1])


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (["average_cost"], -1, "average_cost: Input should be greater than 0"),
        (["panel"], "perhaps", "panel: Input should be a valid boolean"),
        (["coefficients", 1, "state"], "loose", "coefficients.1.state"),
        (["statistics", "parameters"], "many", "statistics.parameters"),
        (["encoding", "roles", "exposure_per_year"], "many", "encoding.roles.exposure_per_year"),
        (["encoding", "variables", 0, "levels"], 3, "encoding.variables.0.levels"),
        (["encoding", "variables", 0, "kind"], "lattice", "unknown kind of term"),
        (["encoding", "terms", "mean", 1, "has_coefficient"], [True, True], "do not fit the terms"),
    ],
)
def test_a_malformed_model_file_is_refused_naming_the_key_even_if_its_checksum_holds(path, value, words):
    fit(motor(100), mean=["use"])
    document = json.loads((RUN / "models" / "poisson.json").read_text())
    set_at_path(document, path, value)
    Path("model.json").write_text(json.dumps(document | {"checksum": model_file._checksum(document)}))
    refused("predict", "data.csv", "--run", "model.json", words=["model.json is damaged", words])
