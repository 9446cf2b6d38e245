"""A `Run` for what a fit left behind."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ratefit.component import Component
from ratefit.config.spec import Config
from ratefit.datasets.sources import DataOverrides
from ratefit.errors import RatefitError
from ratefit.families.base import Family
from ratefit.run.perils import RunOfPerils
from ratefit.run.run import Folder, Run
from ratefit.store.formats.model_file import parse_model
from ratefit.store.locations import find_run
from ratefit.store.opening import open_results
from ratefit.store.results import Results, read_stored


def run_of(results: Results, config: Config | None = None) -> Run:
    return (RunOfPerils if results.perils else Run)(results, config)


def load(
    folder: Folder | None = None,
    *,
    families: Iterable[Family] = (),
    data: pd.DataFrame | None = None,
    claims_file: pd.DataFrame | None = None,
) -> Run:
    """Open a run folder, the run of a config, or by default the last run that was fitted and saved from here.

    `families` gives again any mixing laws of your own, and `data` and `claims_file` the DataFrames of the fit.
    """
    results = open_results(find_run(None if folder is None else Path(folder).expanduser()), families)
    for each in (results, *results.perils.values()):
        each.frames = DataOverrides(data, claims_file)
    return run_of(results)


def load_model(file: Folder, *, families: Iterable[Family] = ()) -> Run:
    """Open one file of a run's `models` folder on its own, to predict with."""
    tariff = parse_model(read_stored(Path(file).expanduser(), f"There is no model file {file}."), str(file), families)
    if tariff.model.component is Component.SEVERITY:
        raise RatefitError(
            f"{file} is a severity model, which gives no premium alone.\nName the file of a frequency model, which "
            "holds its severity too."
        )
    return Run(Results({}, {tariff.name: tariff}))


def opened(run: Run | Folder | None) -> Run:
    """A run, or what names one: a folder, a config or a model file."""
    if isinstance(run, Run):
        return run
    if run is not None and not isinstance(run, str | os.PathLike):
        raise RatefitError(f"A run is a ratefit.Run or a path, not {type(run).__name__}.")
    return load_model(run) if run and Path(run).suffix.lower() == ".json" and Path(run).is_file() else load(run)
