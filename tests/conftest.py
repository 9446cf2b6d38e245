import pytest

pytest.register_assert_rewrite("tests.support", "tests.figures.matching")


@pytest.fixture(autouse=True)
def own_directory(tmp_path, monkeypatch):
    """Commands write under the working directory, so each test gets an empty one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
