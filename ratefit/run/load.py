"""A `Run` for what a fit left behind."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ratefit.datasets.sources import DataOverrides
from ratefit.families.base import Family
from ratefit.run.run import PathArgument, Run
from ratefit.store.locations import find_run
from ratefit.store.opening import open_model, open_results


def load(
    folder: PathArgument | None = None,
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
    return Run(results)


def load_model(file: PathArgument, *, families: Iterable[Family] = ()) -> Run:
    """Open one file of a run's `models` folder, or an export's `plan.json`, on its own, to predict with."""
    return Run(open_model(Path(file).expanduser(), families))
