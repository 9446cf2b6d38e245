"""Whatever has happened to a folder, its report shows no table of another fit."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

import ratefit
from tests.support import RUN, cli, fit, refused, saved, simulated, write

pytestmark = pytest.mark.usefixtures("no_table_layout")

DERIVED_FILES = ["validation.csv", "scale.csv", "scale_measures.csv", "scale_drift.csv"]
HEADINGS = ["Validation", "Bonus-malus scale"]


class ReportOutcome(NamedTuple):
    headings: list[str]
    warnings: str


@pytest.fixture(autouse=True)
def old_fit(own_directory, monkeypatch):
    monkeypatch.setattr("ratefit.report.plots.base.svg", lambda *_: b"")
    fit(simulated("panel")[:500], family="nbi", mean=["region"])
    cli("validate", "--folds", 2)
    cli("scale", "--levels", 6, "--up", 2)
    shutil.copytree(RUN, "old")


def refit():
    return cli("fit", write(None, family="nbi", mean=["year"]))


def write_report():
    """Write the report, and return which of the derived tables' headings it has, and its warnings."""
    warnings = cli("report").err
    page = (RUN / "report.html").read_text()
    return ReportOutcome([heading for heading in HEADINGS if f"<h3>{heading}" in page], warnings)


def convert_tables_to_crlf():
    for path in RUN.glob("*.csv"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))


def test_other_line_ends_neither_hide_a_table_nor_save_it_from_a_refit():
    convert_tables_to_crlf()
    assert write_report().headings == HEADINGS
    refit()
    assert not any((RUN / name).exists() for name in DERIVED_FILES)
    assert write_report().headings == []
    cli("validate", "--folds", 2)


def test_an_edited_table_outlasts_a_refit_but_is_named_and_not_shown():
    edited = (RUN / "validation.csv").read_text() + "\n"
    (RUN / "validation.csv").write_text(edited)
    assert "still holds validation.csv from the fit before" in refit().err
    headings, warnings = write_report()
    assert (headings, (RUN / "validation.csv").read_text()) == ([], edited)
    assert "of this fit are left out of the report. Move validation.csv away" in warnings


@pytest.mark.parametrize("manifest", ["kept", "merged", "lost"])
def test_tables_that_come_back_from_an_older_fit_are_not_shown(manifest):
    refit()
    for name in DERIVED_FILES:
        shutil.copy(Path("old", name), RUN)
    new, old = (json.loads((folder / "manifest.json").read_text()) for folder in (RUN, Path("old")))
    if manifest == "merged":
        (RUN / "manifest.json").write_text(json.dumps(new | {"files": old["files"] | new["files"]}))
    if manifest == "lost":
        (RUN / "manifest.json").unlink()
    headings, warnings = write_report()
    assert headings == []
    assert all(name in warnings for name in DERIVED_FILES)


@pytest.mark.parametrize("name", ["relativities.csv", "models/nbi.json"])
def test_an_older_fits_own_file_is_refused_even_without_the_manifest(name):
    refit()
    shutil.copy(Path("old", name), RUN / name)
    (RUN / "manifest.json").unlink()
    refused("report", words=[name, "damaged"])


def test_a_derived_table_names_its_fit():
    first_fit_id = ratefit.load(RUN).record["fit_id"]
    assert {fit_id for name in DERIVED_FILES for fit_id in saved(Path(name).stem)["fit_id"]} == {first_fit_id}
    assert json.loads((RUN / "manifest.json").read_text())["files"]["scale.csv"]["basis"] == first_fit_id
    refit()
    assert ratefit.load(RUN).record["fit_id"] != first_fit_id
