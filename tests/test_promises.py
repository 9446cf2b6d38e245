"""The two promises, against what released versions really wrote. Nothing under `stored/` is ever written again."""

import inspect
import json
import re
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import ratefit
from ratefit.cli.app import app
from ratefit.config import schema
from ratefit.store.formats import model_file
from tests.support import ROOT, cli, read, table_of

STORED = ROOT / "tests" / "stored"
RELEASE, SECOND_RELEASE = STORED / "release_101406b", STORED / "release_eb1e20e"

# Figures that the release got wrong for these books. `tests/figures` holds their right values.
LADDER = [
    "share",
    "relativity",
    "linear_relativity",
    "rsal",
    "coefficient_of_variation",
    "efficiency",
    "mean_frequency",
]
LADDER += ["start", "mean_level", "mean_relativity", "premium_over_claims", "linear_premium_over_claims"]
CORRECTED = {
    "premiums": ["frequency", "variance", "premium"],
    "bonus_malus": ["premium_index", "lower", "upper", "premium"],
    "relativities": ["lower", "upper"],
    "parameters": ["std_error", "z", "p_value", "lower", "upper"],
    "anova": ["statistic", "p_value"],
    "predictions": ["experience_factor", "experience_premium"],
    **dict.fromkeys(("scale", "scale_measures", "scale_drift"), LADDER),
}
# The sections of a config, under the names that the stored interfaces give them.
CONFIG_SECTIONS = {
    "Top": schema.TopLevel,
    "Model": schema.Model,
    "Data": schema.Data,
    "Variable": schema.Variable,
    "Checks": schema.Checks,
}


def interface():
    """All that a program can name. `interface.json` is this function's result at the release."""

    def arguments(function):
        parameters = inspect.signature(function).parameters.values()
        return [f"{parameter.name} {parameter.kind.name} {parameter.default!r}" for parameter in parameters]

    def describe_option(option):
        return f"{option.opts[0]} {option.required} {getattr(option.default, 'value', option.default)}"

    members = {f"Run.{name}": member for name, member in vars(ratefit.Run).items() if name[0] != "_"}
    members |= {name: getattr(ratefit, name) for name in ratefit.__all__}
    commands = typer.main.get_command(app).commands
    return {
        "python": {name: arguments(member) if inspect.isfunction(member) else [] for name, member in members.items()},
        "commands": {
            name: [describe_option(option) for option in command.params] for name, command in commands.items()
        },
        "keys": {name: list(section.model_fields) for name, section in CONFIG_SECTIONS.items()},
    }


def assert_same_table(actual, expected, corrected=(), rtol=1e-7):
    """Later releases may add columns at the end."""
    assert list(actual)[: expected.shape[1]] == list(expected)
    # The solver's path, and so its count of steps, is not promised.
    same = [name for name in expected if name not in (*corrected, "iterations")]
    pd.testing.assert_frame_equal(actual[same], expected[same], rtol=rtol, atol=1e-9, check_dtype=False)


@pytest.mark.parametrize("release", [RELEASE, SECOND_RELEASE], ids=lambda folder: folder.name)
def test_every_name_argument_and_default_of_a_release_is_still_there(release):
    released, now = json.loads((release / "interface.json").read_text()), interface()
    for name, arguments in released["python"].items():
        # An argument may gain a default.
        assert all(
            map(str.startswith, now["python"][name], (argument.partition(" <class")[0] for argument in arguments))
        )
        assert len(now["python"][name]) >= len(arguments)
        assert not [added for added in now["python"][name][len(arguments) :] if "_empty" in added]
    for part in ("commands", "keys"):
        assert {name: set(names) - set(now[part][name]) for name, names in released[part].items()} == {
            name: set() for name in released[part]
        }


@pytest.mark.parametrize("refit", [False, True], ids=["its stored run", "its whole script"])
def test_the_releases_commands_give_its_tables_and_exit_codes(refit, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, "stored"))
    if refit:
        shutil.rmtree("run")
    script = json.loads(Path("script.json").read_text())
    for command, code in list(script.items())[0 if refit else 1 :]:
        cli(*command.split(), code=code)
    assert {path.name for path in Path("run").rglob("*")} >= {path.name for path in (RELEASE / "run").rglob("*")}
    for path in (RELEASE / "run").glob("*.csv"):
        assert_same_table(read(f"run/{path.name}"), read(path), CORRECTED.get(path.stem, ()))


@pytest.mark.usefixtures("no_pictures")
def test_what_is_worked_out_from_the_releases_run_is_corrected_or_warned_of(monkeypatch, caplog):
    monkeypatch.chdir(shutil.copytree(RELEASE, "stored"))
    old, new = ratefit.load("run"), ratefit.fit("config.yaml")
    assert_same_table(old.scale(4, 2).levels, new.scale(4, 2).levels)
    assert_same_table(old.bonus_malus(2, 1), new.bonus_malus(2, 1), ["lower", "upper"])
    page = ratefit.load("run").report().read_text()
    assert f"{new.scale(4, 2).levels['relativity'][0]:.4f}" in page
    assert "These tables are worked out again" in page
    assert "earlier ratefit" not in caplog.text

    assert_same_table(old.premiums[["premium"]], read("run/premiums.csv")[["premium"]])
    assert "nbi, pln: an earlier ratefit stored this run, and its risk classes are priced at their" in caplog.text
    vuong = [
        [line for line in cli("compare", run).out.splitlines() if "Vuong" in line] for run in ("run", new.save("new"))
    ]
    assert vuong[0] == vuong[1] != []
    Path("data.csv").unlink()
    assert "Run `ratefit fit` again" in cli("scale", "run", "--levels", 4, "--up", 2).err


def test_the_releases_run_opens_whole_in_python_and_each_model_file_prices_alone():
    folder = Path(shutil.copytree(RELEASE, "stored")) / "run"
    run, priced = ratefit.load(folder), read(folder / "predictions.csv")
    assert (run.ok, run.warnings) == (False, json.loads((folder / "run.json").read_text())["warnings"])
    again = ratefit.load(run.save("again"))
    for name in ("parameters", "comparison", "tests", "relativities", "premiums"):
        assert (folder / f"{name}.csv").read_bytes() == Path("again", f"{name}.csv").read_bytes()
    assert_same_table(
        again.compare()[["model", "aic", "balance"]], read(folder / "comparison.csv")[["model", "aic", "balance"]]
    )
    for model, rows in priced.groupby("model"):
        for place in (folder, Path("again")):
            actual = table_of("predict", "stored/renewals.csv", "--run", place / "models" / f"{model}.json")
            assert_same_table(actual, rows.reset_index(drop=True))
    page = ratefit.load(folder).report().read_text()
    assert "<h3>Validation" in page
    assert "<h3>Bonus-malus scale" in page


def test_a_stored_panel_of_format_1_opens_whole():
    stored = Path(shutil.copytree(STORED / "format_1", "stored"))
    folder = stored / "run"
    for name, command in {
        "comparison": ["compare", folder],
        "bonus_malus": ["bonus-malus", folder, "--years", 2, "--claims", 1, "--class", "use=trade"],
        "predictions": ["predict", stored / "data.csv", "--run", folder, "--history", stored / "data.csv"],
        "scale": ["scale", folder, "--levels", 4, "--up", 2],
        "counts": ["diagnose", folder],
    }.items():
        expected = read(folder / f"{name}.csv")
        assert_same_table(table_of(*command), expected, CORRECTED.get(name, ()), rtol=1e-9)
    run = ratefit.load(folder)
    for model in run.models:
        assert run.predict(stored / "data.csv", model)["premium"].notna().any()
    assert run.report().stat().st_size > 10_000


def test_a_model_file_of_format_1_no_longer_recommends_rebalancing_an_absurd_level():
    document = json.loads((RELEASE / "run" / "models" / "pln.json").read_text())
    document["statistics"]["expected_claims"] *= 100
    document["warnings"] = ["its balance is 104. Its price level is off by as much; `rebalance: true` corrects that."]
    Path("old.json").write_text(json.dumps(document | {"checksum": model_file._checksum(document)}))
    output = cli("predict", RELEASE / "renewals.csv", "--run", "old.json")
    assert "rebalance" not in output.err
    assert "should not price" in output.err


def test_a_stored_run_is_judged_in_its_own_terms_though_a_new_fit_would_learn_others():
    """The release fitted 1 and 1.0 apart, and its dates as a factor."""
    folder = Path(shutil.copytree(STORED / "spellings_101406b", "stored")) / "run"
    scores = ["log_score", "poisson_deviance", "balance"]
    expected = read(folder / "validation.csv")[scores]
    assert_same_table(table_of("validate", folder, "--folds", 2)[scores], expected)
    priced, rows = table_of("predict", "stored/simulated.csv", "--run", folder), read("stored/simulated.csv", dtype=str)
    sums = priced[["premium", "claims"]].groupby(rows["zone"]).sum()
    assert sums["premium"].tolist() == pytest.approx(sums["claims"].tolist())


def released_tables(folder):
    """Yield the name of every CSV table that the second release wrote under one of its run folders."""
    for path in sorted((SECOND_RELEASE / folder).rglob("*.csv")):
        yield path.relative_to(SECOND_RELEASE)


def stored_keys(document, path=""):
    """Return the path of every key in a JSON document, with the entries of a list taken together."""
    if isinstance(document, list):
        return {key for entry in document for key in stored_keys(entry, path)}
    if not isinstance(document, dict):
        return set()
    return {
        key for name, entry in document.items() for key in (f"{path}/{name}", *stored_keys(entry, f"{path}/{name}"))
    }


# These notices are true of the second release's book, although its `fit` did not make the checks.
ADDED_NOTICES = {"predictive-column-left-out"}


def notice_codes(folder):
    notices = [notice for notice in ratefit.load(folder).notices if notice["code"] not in ADDED_NOTICES]
    return [(notice["code"], notice["peril"], notice["model"]) for notice in notices]


def without_added_notices(messages, folder):
    added = [notice["message"] for notice in ratefit.load(folder).notices if notice["code"] in ADDED_NOTICES]
    # Only the run as a whole puts the name of the peril before a message.
    return [message for message in messages if not any(text.endswith(message) for text in added)]


def assert_same_findings(messages, released_messages):
    """The wording of a warning is not promised, but it must still give each figure and each label that it gave."""
    figure_or_label = r'\d(?:[\d,.]*\d)?|"[^"]*"'
    for message, released in zip(messages, released_messages, strict=True):
        assert set(re.findall(figure_or_label, released)) <= set(re.findall(figure_or_label, message)), message


def assert_same_formulas(actual, expected):
    """An exported formula is text, in which the numbers may differ by rounding."""
    number = r"-?\d+\.\d+(?:e[-+]\d+)?"
    assert (
        actual.str.replace(number, "#", regex=True).tolist() == expected.str.replace(number, "#", regex=True).tolist()
    )
    figures = [column.str.findall(number).explode().astype(float).tolist() for column in (actual, expected)]
    assert figures[0] == pytest.approx(figures[1], rel=1e-6)


@pytest.mark.parametrize("refit", [False, True], ids=["its stored runs", "its whole script"])
def test_the_second_releases_commands_give_its_tables_exports_and_exit_codes(refit, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SECOND_RELEASE, "stored"))
    for folder in ("run", "perils") if refit else ():
        shutil.rmtree(folder)
    for command, code in json.loads(Path("script.json").read_text()).items():
        if refit or not command.startswith("fit"):
            cli(*command.split(), code=code)
    for name in (*released_tables("run"), *released_tables("perils")):
        actual, expected = read(name), read(SECOND_RELEASE / name)
        if "relativity" in expected and not pd.api.types.is_numeric_dtype(expected["relativity"]):
            assert_same_formulas(actual.pop("relativity"), expected.pop("relativity"))
        assert_same_table(actual, expected, ["fit_id"] if refit else [], rtol=1e-5 if refit else 1e-9)
    for path in SECOND_RELEASE.glob("*/**/*.json"):
        actual, expected = (json.loads(file.read_text()) for file in (path.relative_to(SECOND_RELEASE), path))
        assert stored_keys(actual) >= stored_keys(expected), path
        if refit:
            warnings = without_added_notices(actual.get("warnings", []), path.relative_to(SECOND_RELEASE).parts[0])
            assert_same_findings(warnings, expected.get("warnings", []))
        else:
            assert actual.get("warnings") == expected.get("warnings")
    if refit:
        for folder in ("run", "perils"):
            assert notice_codes(folder) == notice_codes(SECOND_RELEASE / folder)


@pytest.mark.parametrize("folder", ["run", "perils"])
@pytest.mark.usefixtures("no_pictures")
def test_the_second_releases_runs_open_whole_and_are_saved_again_unchanged(folder, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SECOND_RELEASE, "stored"))
    run, record = ratefit.load(folder), json.loads(Path(folder, "run.json").read_text())
    assert {key: run.record[key] for key in record} == record
    assert (run.ok, run.warnings) == (not record["failed_checks"], record["warnings"])
    again = ratefit.load(run.save("again"))
    for name in (name for name in record["files"] if name.endswith(".csv")):
        assert Path("again", name).read_bytes() == Path(folder, name).read_bytes()
    expected = read(f"{folder}/predictions.csv")["premium"][:40]
    assert again.predict("renewals.csv")["premium"].tolist() == pytest.approx(expected.tolist(), rel=1e-12)
    assert 'id="impact"' in ratefit.load(folder).report(folds=0).read_text()


def test_the_second_releases_export_still_gives_the_premiums_of_its_run():
    with sqlite3.connect(":memory:") as database:
        read(SECOND_RELEASE / "renewals.csv").to_sql("policies", database, index=False)
        exported = pd.read_sql((SECOND_RELEASE / "run" / "export" / "tariff.sql").read_text(), database)
    priced = ratefit.load_model(SECOND_RELEASE / "run" / "models" / "nbi.json").predict(SECOND_RELEASE / "renewals.csv")
    np.testing.assert_allclose(priced["premium"], exported["premium"], rtol=1e-9)


@pytest.mark.parametrize("folder", ["run", "perils"])
def test_the_second_releases_export_is_read_back_with_the_premiums_of_its_sql(folder):
    export = SECOND_RELEASE / folder / "export"
    with sqlite3.connect(":memory:") as database:
        read(SECOND_RELEASE / "renewals.csv").to_sql("policies", database, index=False)
        exported = pd.read_sql((export / "tariff.sql").read_text(), database)
    priced = ratefit.load(export).predict(SECOND_RELEASE / "renewals.csv")
    np.testing.assert_allclose(priced["premium"], exported["premium"], rtol=1e-9)


def test_a_whole_number_of_threads_may_be_a_float_as_at_the_first_release():
    config = {"claims": "claims", "family": "poisson"}
    frame = pd.DataFrame({"claims": [0, 1, 2, 5]})
    assert ratefit.fit(config, frame, threads=2.0).premiums["frequency"].item() == pytest.approx(2)
    with pytest.raises(ratefit.RatefitError, match="whole number"):
        ratefit.fit(config, frame, threads=2.5)
