"""Helpers that run ratefit on a copy of one of the made-up books in `files`."""

import shutil
from pathlib import Path

import ratefit
from tests.support import cli

FILES = Path(__file__).parent / "files"


def copy_case(case):
    shutil.copytree(FILES / case, ".", dirs_exist_ok=True)


def fit_and_load(config):
    cli("fit", f"{config}.yaml")
    return ratefit.load(f"{config}.yaml")


def edit_config(config, old, new):
    path = Path(f"{config}.yaml")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return config


def fitted_log_likelihood(run):
    return run.comparison["log_likelihood"].item()


def has_warning(run, *words):
    return any(all(word in warning for word in words) for warning in run.warnings)
