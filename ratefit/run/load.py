"""Open a saved run, a model file or a rating plan as a `Run`. Both functions here are public."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ratefit.datasets.sources import DataOverrides
from ratefit.families.base import Family
from ratefit.run.run import PathArgument, Run
from ratefit.store.locations import find_run
from ratefit.store.opening import open_model, open_rates, open_results


def load(
    folder: PathArgument | None = None,
    *,
    families: Iterable[Family] = (),
    data: pd.DataFrame | None = None,
    claims_file: pd.DataFrame | None = None,
) -> Run:
    """Open a run folder, the run of a config, or by default the last run that was saved from the working directory.

    An export folder or a simple tariff file opens too. It holds rates alone, so it can only predict, measure the rate
    impact on a file, monitor, or export without rounding.

    A saved run holds neither code nor records. So pass any mixing laws of your own again as `families`, and if the
    fit was given DataFrames, pass those again as `data` and `claims_file`.
    """
    path = None if folder is None else Path(folder).expanduser()
    if path is not None and (rates := open_rates(path)):
        return Run(rates)
    results = open_results(find_run(path), families)
    for book_or_peril in (results, *results.perils.values()):
        book_or_peril.frames = DataOverrides(data, claims_file)
    return Run(results)


def load_model(file: PathArgument, *, families: Iterable[Family] = ()) -> Run:
    """Open one file of a run's `models` folder, or an export's `plan.json`, on its own.

    The result can only predict, measure the rate impact on a file, or export without rounding.
    """
    return Run(open_model(Path(file).expanduser(), families))
