"""Behaviour that matters on Windows and with Excel: locked files, byte-order marks and globs."""

import codecs
import os
import subprocess
import sys
from pathlib import Path

import pytest

import ratefit
from ratefit.cli import app
from tests.support import COMMAND, RUN, cli, fit, motor, saved, write


def run_files():
    return {path: path.read_bytes() for path in RUN.rglob("*") if path.is_file()}


def hold_open(monkeypatch, from_attempt):
    """Mimic Windows, which cannot swap folders, with premiums.csv open in Excel from the nth try to replace it."""
    real_replace = os.replace
    attempts = []

    def replace_unless_open(source, target):
        if Path(target).name == "premiums.csv":
            attempts.append(target)
            if len(attempts) >= from_attempt:
                raise PermissionError(13, "Access is denied", source, None, target)
        real_replace(source, target)

    monkeypatch.setattr("ratefit.store.atomic._can_swap", lambda folder: False)
    monkeypatch.setattr(os, "replace", replace_unless_open)


def test_a_file_that_is_open_elsewhere_stops_the_change_before_it_starts(monkeypatch):
    fit(motor(200))
    before = run_files()
    hold_open(monkeypatch, 1)
    error = fit(None, family="nbi", code=2).err
    assert all(words in error for words in ("premiums.csv", "as it was", "Excel"))
    assert run_files() == before


def test_a_file_that_is_opened_part_of_the_way_through_is_reported_and_the_change_is_finished_later(monkeypatch):
    fit(motor(200))
    with monkeypatch.context() as patch:
        hold_open(patch, 2)
        error = fit(None, family="nbi", code=2).err
        assert "as it was" not in error
        assert all(words in error for words in ("premiums.csv", "some are old"))
        assert "premiums.csv" in cli("compare", code=2).err
    assert ratefit.load().models == saved("premiums")["model"].tolist() == ["nbi"]


def test_a_byte_order_mark_is_written_only_when_asked_for():
    fit(motor(200).replace("East", "Île"), family="nbi", mean=["region"])
    unmarked = run_files()
    assert cli("predict", "data.csv", "--output", "plain.csv").out
    assert not any(content.startswith(codecs.BOM_UTF8) for content in unmarked.values())
    cli("predict", "data.csv", "--output", "marked.csv", "--bom")
    assert Path("marked.csv").read_bytes() == codecs.BOM_UTF8 + Path("plain.csv").read_bytes()
    fit(None, family="nbi", mean=["region"], csv_bom=True)
    for command in ("bonus-malus", "predict data.csv", "anova config.yaml", "scale --levels 3 --up 1"):
        cli(*command.split())
    marked = {path: content for path, content in run_files().items() if path.suffix == ".csv"}
    assert all(content == codecs.BOM_UTF8 + unmarked.get(path, content[3:]) for path, content in marked.items())
    assert "Île" in ratefit.load().premiums["region"].tolist()


def test_a_glob_reaches_ratefit_unexpanded_where_the_shell_leaves_it(monkeypatch):
    for part in "ab":
        motor(100).to_csv(f"part_{part}.csv", index=False)
    app_options = {}
    monkeypatch.setattr(app, "tune_process", lambda: None)
    monkeypatch.setattr(app, "app", lambda **options: app_options.update(options))
    monkeypatch.setattr("gc.freeze", lambda: None)
    app.main()
    assert app_options["windows_expand_args"] is False
    for family in ("poisson", "nbi"):
        cli("fit", write(None, family=family), "--data", "part_*.csv", "--output", f"runs/{family}")
    assert cli("compare", "runs/*", "--format", "csv").table["n"].tolist() == [200, 200]


@pytest.mark.skipif(sys.platform == "win32", reason="it completes for bash")
def test_the_shell_is_offered_completions():
    environment = {"_RATEFIT_COMPLETE": "complete_bash", "COMP_WORDS": "ratefit init --ex", "COMP_CWORD": "2"}
    offered = subprocess.run(COMMAND, env=os.environ | environment, capture_output=True, text=True).stdout
    assert offered.split() == ["--example", "--exposure"]
