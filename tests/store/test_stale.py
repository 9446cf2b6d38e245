"""Whatever has happened to a folder, its report shows no table of another fit."""

import json
import shutil
from pathlib import Path

import pytest

import ratefit
from tests.support import RUN, cli, fit, refused, saved, simulated, write

pytestmark = pytest.mark.usefixtures("no_table_layout")

DERIVED = ["validation.csv", "scale.csv", "scale_measures.csv", "scale_drift.csv"]


@pytest.fixture(autouse=True)
def old_fit(own_directory, monkeypatch):
    monkeypatch.setattr("ratefit.report.plots.base.svg", lambda *_: b"")
    fit(simulated("panel")[:500], family="nbi", mean=["region"])
    cli("validate", "--folds", 2)
    cli("scale", "--levels", 6, "--up", 2)
    shutil.copytree(RUN, "old")


def refit():
    return cli("fit", write(None, family="nbi", mean=["year"]))


def shown():
    said, page = cli("report"), (RUN / "report.html").read_text()
    return [heading for heading in ("Validation", "Ladder") if f"<h3>{heading}" in page], said.err


def to_crlf():
    for path in RUN.glob("*.csv"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))


def test_other_line_ends_neither_hide_a_table_nor_save_it_from_a_refit():
    to_crlf()
    assert shown()[0] == ["Validation", "Ladder"]
    refit()
    assert not any((RUN / name).exists() for name in DERIVED)
    assert shown()[0] == []
    cli("validate", "--folds", 2)


def test_an_edited_table_outlasts_a_refit_but_is_named_and_not_shown():
    edited = (RUN / "validation.csv").read_text() + "\n"
    (RUN / "validation.csv").write_text(edited)
    assert "still holds validation.csv from the fit before" in refit().err
    headings, said = shown()
    assert (headings, (RUN / "validation.csv").read_text()) == ([], edited)
    assert "not known to be of this fit: validation.csv" in said


@pytest.mark.parametrize("manifest", ["kept", "merged", "lost"])
def test_tables_that_come_back_from_an_older_fit_are_not_shown(manifest):
    refit()
    for name in DERIVED:
        shutil.copy(Path("old", name), RUN)
    new, old = (json.loads((each / "manifest.json").read_text()) for each in (RUN, Path("old")))
    if manifest == "merged":
        (RUN / "manifest.json").write_text(json.dumps(new | {"files": old["files"] | new["files"]}))
    if manifest == "lost":
        (RUN / "manifest.json").unlink()
    headings, said = shown()
    assert headings == []
    assert all(name in said for name in DERIVED)


@pytest.mark.parametrize("name", ["relativities.csv", "models/nbi.json"])
def test_an_older_fits_own_file_is_refused_even_without_the_manifest(name):
    refit()
    shutil.copy(Path("old", name), RUN / name)
    (RUN / "manifest.json").unlink()
    refused("report", words=[name, "damaged"])


def test_a_derived_table_names_its_fit():
    first = ratefit.load(RUN).record["fit_id"]
    assert {each for name in DERIVED for each in saved(name[:-4])["fit_id"]} == {first}
    assert json.loads((RUN / "manifest.json").read_text())["files"]["scale.csv"]["basis"] == first
    refit()
    assert ratefit.load(RUN).record["fit_id"] != first
