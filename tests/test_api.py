"""Python can do all that the command line can."""

import os
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

import ratefit
from tests.support import RUN, cli, fit, fit_frame, motor, saved, write

pytestmark = pytest.mark.usefixtures("no_table_layout")

KEYS = {"family": ["poisson", "nbi"], "exposure": "exposure", "mean": ["region", "use"], "average_cost": 700}
SEMICOLON_CSV = "claims;use;region;exposure\n1;trade;East;1,250\n0;private;North;2,000\n"
TIMED_FILES = ("run.json", "manifest.json")


def read_files(folder):
    """Return the content of each file under a folder, except the files that depend on timings."""
    paths = [path for path in Path(folder).rglob("*") if path.is_file() and path.name not in TIMED_FILES]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@pytest.mark.slow
def test_python_writes_the_very_files_that_the_commands_write():
    Path("commands").mkdir()
    os.chdir("commands")
    write(motor(400), **KEYS)
    Path("odd.csv").write_text(SEMICOLON_CSV)
    shutil.copytree(".", "../python")
    for line in (
        "fit config.yaml --output other",
        "fit config.yaml",
        "anova config.yaml --model nbi --model poisson",
        "select config.yaml --by sbc",
        "compare results/config other",
        "bonus-malus --years 2 --class use=trade",
        "diagnose",
        "validate --holdout odd.csv --decimal ,",
        "scale --levels 5 --up top",
        "predict odd.csv --decimal ,",
        "predict data.csv --run results/config/models/poisson.json --output priced.csv",
        "report",
    ):
        cli(*line.split())

    os.chdir("../python")
    other = ratefit.fit("config.yaml", save="other")
    ratefit.fit("config.yaml", save=True)
    ratefit.anova("config.yaml", model=["nbi", "poisson"], save=True)
    ratefit.select("config.yaml", by="sbc", save=True)
    run = ratefit.load()
    run.compare(other, save=True)
    run.bonus_malus(2, classes={"use": "trade"}, save=True)
    run.diagnose(save=True)
    run.validate(holdout="odd.csv", reading={"decimal": ","}, save=True)
    run.scale(5, "top", save=True)
    assert run.predict_file("odd.csv", reading={"decimal": ","}).path == RUN / "predictions.csv"
    assert ratefit.load_model(RUN / "models" / "poisson.json").predict_file("data.csv", output="priced.csv").rows == 400
    run.report()
    from_python = read_files(".")
    from_commands = read_files("../commands")
    assert len(from_python) > 30
    assert [name for name in from_python | from_commands if from_python.get(name) != from_commands.get(name)] == []


def test_init_writes_what_the_command_writes():
    Path("odd.csv").write_text(SEMICOLON_CSV)
    assert ratefit.init("odd.csv", reading={"decimal": ",", "footer_rows": 0}) == [Path("config.yaml")]
    drafted = Path("config.yaml").rename("drafted.yaml").read_text()
    cli("init", "odd.csv", "--decimal", ",", "--footer-rows", 0)
    assert Path("config.yaml").read_text() == drafted
    assert ratefit.fit("config.yaml").record["data"]["exposure"] == 3.25


@pytest.mark.usefixtures("no_pictures")
def test_a_report_from_a_dataframe_has_the_validation_and_the_bonus_malus_scale_that_were_computed():
    run = fit_frame(motor(400), **KEYS)
    scores = run.validate(3)
    scale = run.scale(4, 2)
    expected_figures = f"{scores['log_score'][0]:.5f}", f"{scale.levels['relativity'][3]:.4f}"
    scores["log_score"] = scale.levels["relativity"] = 0.0  # Changing the caller's copies must not change the report.
    run.save("run")
    page = run.report().read_text()
    assert all(f">{figure}<" in page for figure in expected_figures)
    assert len(pd.read_excel("run/tariff.xlsx", "Ladder", header=1, nrows=4, engine="openpyxl")) == 4
    run.validate(2, save=True)
    run.validate(4)
    assert "2 folds" in run.report().read_text(), "a report must agree with the files beside it"


def test_a_run_can_be_sent_to_another_process():
    run = fit_frame(motor(400), family=["lagrangian", "zip"], mean=["age"], variables={"age": {"bands": [40]}})
    assert pickle.loads(pickle.dumps(run)).predict(motor(20)).equals(run.predict(motor(20)))


def test_without_save_nothing_is_written():
    fit(motor(400), **KEYS)
    before = read_files(".")
    run = ratefit.load(RUN)
    for job in (run.bonus_malus, run.diagnose, run.validate, lambda: run.scale(4, 2), lambda: run.predict("data.csv")):
        job()
    for job in (ratefit.fit, ratefit.anova, ratefit.select):
        job("config.yaml")
    assert read_files(".") == before


def test_a_model_that_a_fold_cannot_fit_is_named_in_python_and_is_exit_1():
    """Two records are too few for the moment estimate beside two coefficients."""
    models = {"plain": {}, "moment": {"family": "nbii", "method": "moment"}}
    fit({"claims": [1, 9, 2], "x": [0.5, 1.5, 2.5]}, mean=["x"], models=models)
    assert ratefit.load().validate(3).attrs["unscored"] == ["moment"]
    assert "moment is not scored" in cli("validate", "--folds", 3, code=1).err
    assert saved("validation")["model"].tolist() == ["plain"]


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (lambda run: run.predict("data.csv", reading={"shet": "A"}), 'Did you mean "sheet"'),
        (lambda run: run.predict("data.csv", reading={"header_row": 0}), "header_row"),
        (lambda run: run.predict("data.csv", reading={"decimal": ";"}), "decimal"),
        (lambda run: run.predict("data.csv", reading="sheet"), "is a mapping"),
        (lambda run: run.bonus_malus(save="elsewhere"), "True or False"),
        (lambda run: ratefit.init(motor(10)), "takes a path"),
        (lambda run: run.variables("nbii"), 'Did you mean "nbi"'),
        (lambda run: ratefit.fit("config.yaml").bonus_malus(save=True), "Call `save` first"),
        (lambda run: ratefit.load_model(RUN / "models" / "nbi.json").bonus_malus(), "can only predict"),
        (lambda run: ratefit.load_model("absent.json"), "no model file absent.json"),
        (
            lambda run: ratefit.fit({"data": "data.csv", "claims": "claims", "family": "nbi"}, save=True),
            "Name the folder",
        ),
    ],
)
def test_a_wrong_call_says_what_to_do(job, words):
    fit(motor(100), **KEYS)
    with pytest.raises(ratefit.RatefitError, match=words):
        job(ratefit.load())
