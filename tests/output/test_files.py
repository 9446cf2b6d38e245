"""What scripts rely on: names, columns, bytes and stored runs."""

import inspect
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import ratefit
from tests.support import ROOT, RUN, cli, fit, motor, read, saved, table_of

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


def test_the_public_names_are_pinned():
    assert ratefit.__all__ == ["RatefitError", "Run", "anova", "fit", "load", "mixed_poisson", "select"]
    methods = {name: each for name, each in vars(ratefit.Run).items() if inspect.isfunction(each) and name[0] != "_"}
    functions = methods | {name: getattr(ratefit, name) for name in ratefit.__all__[2:]}
    assert {name: " ".join(inspect.signature(each).parameters) for name, each in functions.items()} == {
        "anova": "config data model interactions",
        "fit": "config data threads scheduler",
        "load": "folder families data",
        "mixed_poisson": "name log_density start",
        "select": "config data model by",
        "bonus_malus": "self years claims model classes",
        "compare": "self others by",
        "diagnose": "self model",
        "predict": "self data model history",
        "report": "self model",
        "save": "self folder",
        "scale": "self levels up down start model",
        "validate": "self folds holdout model",
    }


def test_a_stored_run_of_format_1_opens_whole():
    """Never write this fixture again: a later format gets a migration, and a fixture of its own."""
    stored = Path(shutil.copytree(ROOT / "tests" / "stored" / "format_1", "stored"))
    folder = stored / "run"
    for name, command in {
        "comparison": ["compare", folder],
        "bonus_malus": ["bonus-malus", folder, "--years", 2, "--claims", 1, "--class", "use=trade"],
        "predictions": ["predict", stored / "data.csv", "--run", folder, "--history", stored / "data.csv"],
        "scale": ["scale", folder, "--levels", 4, "--up", 2],
        "counts": ["diagnose", folder],
    }.items():
        wanted = read(folder / f"{name}.csv")
        pd.testing.assert_frame_equal(table_of(*command)[list(wanted)], wanted, rtol=1e-9, check_dtype=False)
    run = ratefit.load(folder)
    for model in run.models:
        assert run.predict(stored / "data.csv", model)["premium"].notna().any()
    assert run.report().stat().st_size > 10_000
