"""A fitted run, as a program sees it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from ratefit.api import comparing, rating
from ratefit.api.locating import find_run, folder_for
from ratefit.api.reading import Data
from ratefit.api.results import Results, open_results
from ratefit.config.spec import Config
from ratefit.errors import RatefitError
from ratefit.families.base import Family
from ratefit.pricing.ladder import Ladder
from ratefit.pricing.scale import Scale
from ratefit.reading.spec import DataSpec

if TYPE_CHECKING:
    from ratefit.analysis.diagnostics import Diagnosis

Folder = str | os.PathLike[str]
Models = str | Sequence[str] | None


class Run:
    """The result of `ratefit.fit` or `ratefit.load`. Its tables have the columns of the CSV files."""

    def __init__(self, results: Results, config: Config | None = None) -> None:
        self._results, self._config = results, config

    def __repr__(self) -> str:
        return f"<ratefit.Run of {', '.join(self.models)}>"

    @property
    def models(self) -> list[str]:
        return list(self._results.tariffs)

    @property
    def ok(self) -> bool:
        """No model failed and every check held."""
        return self._results.ok

    @property
    def warnings(self) -> list[str]:
        return list(self._results.record["warnings"])

    @property
    def parameters(self) -> pd.DataFrame:
        return self._results.table("parameters").copy()

    @property
    def comparison(self) -> pd.DataFrame:
        return self._results.table("comparison").copy()

    @property
    def tests(self) -> pd.DataFrame:
        return self._results.table("tests").copy()

    @property
    def relativities(self) -> pd.DataFrame:
        return self._results.table("relativities").copy()

    @property
    def premiums(self) -> pd.DataFrame:
        return self._results.table("premiums").copy()

    def compare(self, *others: "Run", by: str = "aic") -> pd.DataFrame:
        """Rank this run's models, and those of other runs on the same records."""
        if not all(isinstance(other, Run) for other in others):
            raise RatefitError("`compare` takes other runs, each as an argument of its own: run.compare(a, b).")
        return comparing.compare([run._results for run in (self, *others)], by)

    def predict(self, data: Data, model: Models = None, *, history: Data | None = None) -> pd.DataFrame:
        """Price the rows of a DataFrame or file, by default with the best model."""
        from ratefit.api.predicting import Predictions

        predictions = Predictions(self._results, data, _names(model), history, DataSpec())
        if not isinstance(data, pd.DataFrame):
            parts: list[pd.DataFrame] = [part.to_pandas() for part in predictions.parts(typed=True)]
            return pd.concat(parts, ignore_index=True)
        given = data.shape[1]
        prices = pa.concat_tables(part.select(range(given, part.num_columns)) for part in predictions).to_pandas()
        rows = pd.concat([data.set_axis(predictions.titles[:given], axis=1)] * (len(prices) // len(data)))
        return rows.assign(**{name: prices[name].to_numpy() for name in prices})

    def bonus_malus(
        self, years: int = 5, claims: int = 4, model: Models = None, *, classes: Mapping[str, object] | None = None
    ) -> pd.DataFrame:
        """Premium indices by years and claims. `classes` maps a variable to a value, or to a list of levels."""
        wanted = {
            name: [str(each) for each in value] if isinstance(value, list | tuple) else [str(value)]
            for name, value in (classes or {}).items()
        }
        return rating.bonus_malus(self._results, years, claims, _names(model), wanted)

    def scale(
        self, levels: int, up: int | str, *, down: int = 1, start: int | None = None, model: Models = None
    ) -> Scale:
        """Price a ladder. The result has the tables `levels`, `measures` and `drift`."""
        return rating.scale(self._results, Ladder.of(levels, down, up), start, _names(model))

    def diagnose(self, model: Models = None) -> "Diagnosis":
        """The result has the tables `counts`, `residuals` and `quantiles`."""
        from ratefit.api.assessing import diagnose

        return diagnose(self._results, _names(model))

    def validate(self, folds: int | None = None, *, holdout: Data | None = None, model: Models = None) -> pd.DataFrame:
        """Score the models out of sample: in folds, five by default, or on further records."""
        from ratefit.api.assessing import validate

        return validate(self._results, folds, holdout, _names(model), DataSpec()).table

    def report(self, model: str | None = None) -> Path:
        """Write `report.html` and `tariff.xlsx` into the saved run's folder. Returns the path of the first."""
        from ratefit.api.reporting import report

        if self._results.folder is None:
            raise RatefitError("A report goes into the run folder. Call `save` first.")
        return report(self._results, model)

    def save(self, folder: Folder | None = None) -> Path:
        """Write the run folder, all at once. By default it is where `ratefit fit` would put it."""
        if folder is None and self._config is None:
            raise RatefitError("Name the folder to save the run in.")
        target = folder_for(self._config) if folder is None and self._config else Path(folder or ".")
        self._results.save(target)
        return target


def load(folder: Folder, *, families: Iterable[Family] = (), data: pd.DataFrame | None = None) -> Run:
    """Open a run folder, or the run of a config.

    `families` gives again any mixing laws of your own, and `data` the DataFrame that the run was fitted to.
    """
    results = open_results(find_run(Path(folder)), families)
    results.frame = data
    return Run(results)


def _names(model: Models) -> list[str]:
    return [model] if isinstance(model, str) else list(model or ())
