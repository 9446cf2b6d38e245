"""The output of commands in pipes, in narrow terminals and in ASCII locales."""

import logging
import os
import re
import subprocess
import time

import pytest

from ratefit.cli.app import app
from ratefit.cli.progress_bar import ProgressBar
from ratefit.report.tables.formats import format_value
from tests.support import COMMAND, cli, fit, fit_frame, motor, saved


def test_a_pipe_that_is_closed_early_gives_no_error():
    fit(motor(20_000), mean=["age"])
    command = [*COMMAND, "predict", "data.csv", "--format", "csv"]
    job = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert job.stdout.readline().startswith("region,")
    job.stdout.close()
    assert not re.search("Error|Exception", job.stderr.read())
    assert job.wait() == 0


def test_an_ascii_locale_without_a_terminal_gets_plain_text():
    fit(motor().replace({"North": "Île-de-Françe 北"}), family="nbi", mean=["region", "use"])
    ascii_locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    job = subprocess.run([*COMMAND, "fit", "config.yaml"], capture_output=True, env=os.environ | ascii_locale)
    # On a busy machine the command prints lines of progress, each of which ends in three dots.
    messages = [line for line in job.stderr.splitlines() if not line.endswith(b" ...")]
    assert (job.returncode, messages) == (0, [])
    assert job.stderr.isascii()
    assert job.stdout.isascii()
    assert b"\x1b" not in job.stdout
    assert "Île-de-Françe 北" in set(saved("premiums")["region"])


def test_a_slow_step_prints_its_progress_to_standard_error_alone(monkeypatch):
    monkeypatch.setattr("ratefit.cli.console._PROGRESS_INTERVAL_SECONDS", -1)
    output = fit(motor())
    assert any(line.endswith("Reading the data ...") for line in output.err.splitlines())
    assert "Reading the data" not in output.out


def test_the_stages_of_a_fit_are_named_and_come_in_order(caplog):
    caplog.set_level(logging.DEBUG, "ratefit.progress")
    fit_frame(motor(), family=["poisson", "nbi"], mean=["age"], variables={"age": {"smooth": True}})
    records = [record for record in caplog.records if record.levelname == "DEBUG" and record.share_done is not None]
    texts = [record.getMessage() for record in records]
    shares = [record.share_done for record in records if not record.is_detail]
    assert {"Fitting nbi (2 of 2)", "estimating the penalty weights, round 1", "Making the tables"} <= set(texts)
    assert list(shares) == sorted(shares) and 0 < shares[0] < 0.8 < shares[-1] < 1


def test_the_bar_shows_the_time_and_the_stage_as_plain_text(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    bar = ProgressBar(time.monotonic() - 65)
    bar.show("Fitting [bold]a[/bold]", 0.5)
    bar.stop()
    assert re.search(r"━.* 1:0\d Fitting \[bold\]a\[/bold\]", capsys.readouterr().err)


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_no_color_on_a_terminal():
    import pty

    fit(motor().assign(age=lambda rows: rows["age"] % 3), mean=["age"])
    reading_end, writing_end = pty.openpty()
    environment = os.environ | {"NO_COLOR": "1", "TERM": "xterm"}
    subprocess.run(
        [*COMMAND, "fit", "config.yaml"], stdout=writing_end, stderr=writing_end, env=environment, check=True
    )
    os.close(writing_end)
    shown = b""
    while b"Saved in" not in shown:
        shown += os.read(reading_end, 2**16)
    assert b"Warning" in shown
    assert not re.search(rb"\x1b\[(\d+;)*[349]\d[;m]", shown)


@pytest.mark.parametrize("width", [40, 80])
def test_no_figure_is_cut_short(width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    frame = motor().assign(weight=10**6).replace({"North": "a very long name for a region " * 3})
    shown = fit(frame, family=["poisson", "nbi"], mean=["region"], weights="weight").out + cli("compare").out
    for _, row in saved("comparison").iterrows():
        assert all(f"{row[name]:,.2f}" in shown for name in ("log_likelihood", "aic", "sbc", "pearson_chi2"))
    assert "\u2026" not in shown
    assert width < 80 or all(len(line) <= 80 for line in shown.splitlines() if "  " in line)


def test_a_figure_that_rounds_to_zero_has_no_sign():
    assert [format_value(value, "difference") for value in (-0.004, -0.006)] == ["0.00", "-0.01"]


def test_a_long_table_is_cut_with_a_pointer_to_its_file():
    output = fit(motor(), mean=["age"], variables={"age": {"type": "factor"}}).out
    assert re.search(r"more rows in \S*relativities.csv", output)


def test_without_a_cost_the_rates_are_called_claim_frequencies():
    output = fit(motor(), family="nbi", mean=["use"]).out + cli("bonus-malus").out
    assert "A priori claim frequencies of nbi" in output
    assert "Its claim frequency averages" in output
    assert "(a priori claim frequency " in output


def test_each_family_is_named_in_full_once():
    models = {"poisson": {"family": "poisson"}, "flat": {"family": "pig"}, "by_use": {"family": "pig", "mean": ["use"]}}
    for output in (fit(motor(), models=models).out, cli("compare").out):
        assert output.count("Poisson-inverse Gaussian") == 1
        assert "Families: Poisson-inverse Gaussian (by_use, flat).\n" in output


@pytest.mark.parametrize("name", [command.callback.__name__.replace("_", "-") for command in app.registered_commands])
def test_each_commands_help_has_an_example(name):
    assert f"ratefit {name}" in cli(name, "--help").out.partition("Example:")[2]
