import gc
import os

import pytest

pytest.register_assert_rewrite("tests.support", "tests.figures.matching")

# What the real command sets for itself. The libraries read these on import, so they come before any test module.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(200_000)


def pytest_collection_finish():
    """The libraries and the collected tests stay to the end, so the collector need not walk them."""
    gc.freeze()


@pytest.fixture(autouse=True)
def own_directory(tmp_path, monkeypatch):
    """Commands write under the working directory, so each test gets an empty one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
