import contextlib
import gc
import math
import os

import pytest

from ratefit.cli.process import tune_process

pytest.register_assert_rewrite("tests.support", "tests.figures.matching")

# What the real command sets for itself. The libraries read these on import, so they come before any test module.
tune_process()


def pytest_collection_finish():
    """The libraries and the collected tests stay to the end, so the collector need not walk them."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def no_waiting_on_the_system():
    """Each job would search the loaded libraries for a BLAS again, and wait for the disk after each file."""
    from ratefit.parallel import partitions

    with partitions.one_blas_thread(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(partitions, "one_blas_thread", contextlib.nullcontext)
        patch.setattr(os, "fsync", lambda _: None)
        yield


@pytest.fixture(autouse=True)
def no_progress_lines(monkeypatch):
    """A step that is slow prints a line of progress, so a command's output would depend on the machine's load."""
    monkeypatch.setattr("ratefit.cli.console._PROGRESS_INTERVAL_SECONDS", math.inf)


@pytest.fixture(autouse=True)
def own_directory(tmp_path, monkeypatch):
    """Commands write under the working directory, so each test gets an empty one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture
def no_pictures(monkeypatch):
    """For a test of a report's words and tables. Drawing takes most of its time."""
    monkeypatch.setattr("ratefit.report.plots.base.svg", lambda *_: b"")


@pytest.fixture
def no_table_layout(monkeypatch):
    """For tests that never read a printed table. Every cell is still formatted, but rich does not lay them out."""
    monkeypatch.setattr("rich.console.Console.render_lines", lambda *_, **__: [])
