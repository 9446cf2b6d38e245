"""A fitted run, as a program sees it. Each command that starts from a run is one call here.

Methods import their jobs when they are called, so that a quick command does not wait for the slow ones' libraries.
"""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from ratefit.analysis.compare import compare
from ratefit.config.spec import Config
from ratefit.engine.fitted_model import Status
from ratefit.errors import RatefitError
from ratefit.families.base import Family
from ratefit.messages import log, progress, warn
from ratefit.pricing.choice import choose, known, serving, with_likelihood
from ratefit.pricing.classes import ClassColumns
from ratefit.reading.spec import DataSpec
from ratefit.store.corrections import corrected, for_experience, outdated
from ratefit.store.locations import find_run, folder_for
from ratefit.store.model_file import parse_model
from ratefit.store.results import FIT_ID, SCALE_TABLES, TABLES, Results, open_results, read_stored
from ratefit.store.tables import csv_bytes, csv_chunks
from ratefit.training import Data

if TYPE_CHECKING:
    from ratefit.analysis.diagnose import Diagnosis
    from ratefit.pricing.predict import Predictions
    from ratefit.pricing.scale import Scale

Folder = str | os.PathLike[str]
Models = str | Sequence[str] | None
Reading = Mapping[str, Any] | None


def _table(name: str) -> pd.DataFrame:
    def read(run: "Run") -> pd.DataFrame:
        results = run._whole_run
        warn([outdated(results, name)])
        return (results if name in results.own_tables else corrected(results)).table(name).copy()

    return cast(pd.DataFrame, property(read, doc=f"`{name}.csv`"))


class Run:
    """The result of `ratefit.fit` or `ratefit.load`. Its tables have the columns of the CSV files.

    With `save=True`, a method also writes into the run folder what its command does.
    """

    parameters, comparison, tests, relativities, premiums, controls, descriptive, terms = map(_table, TABLES)

    def __init__(self, results: Results, config: Config | None = None) -> None:
        self._results, self._config, self._tariffs = results, config, results.tariffs

    def __repr__(self) -> str:
        return f"<ratefit.Run of {', '.join(self.models)}>"

    @property
    def models(self) -> list[str]:
        return list(self._tariffs)

    @property
    def tariff(self) -> str | None:
        """The model that prices unless another is named; None if it cannot."""
        try:
            return choose(self._tariffs, self._results.declared).tariff.name
        except RatefitError:
            return None

    @property
    def ok(self) -> bool:
        """No model failed and every check held."""
        failed = any(tariff.model.status == Status.FAILED for tariff in self._tariffs.values())
        return not failed and not self._whole_run.record["failed_checks"]

    @property
    def warnings(self) -> list[str]:
        return list(self._whole_run.record["warnings"])

    @property
    def record(self) -> dict[str, Any]:
        """What `run.json` holds."""
        return copy.deepcopy(self._whole_run.record)

    @property
    def folder(self) -> Path | None:
        return self._results.folder

    def variables(self, model: str | None = None) -> dict[str, str]:
        """The rating variables of a model, or of them all, each with its column in `premiums`."""
        titles = ClassColumns(self._tariffs.values()).titles
        own = self._tariffs[known(model, self._tariffs)].model.variables if model else titles
        return {name: titles[name] for name in own}

    def compare(self, *others: "Run", by: str = "aic", save: bool = False) -> pd.DataFrame:
        """Rank this run's models, and those of other runs on the same records."""
        if not all(isinstance(other, Run) for other in others):
            raise RatefitError("`compare` takes other runs, each as an argument of its own: run.compare(a, b).")
        table = compare([(str(run.folder), run._whole_run.record["data"], run._tariffs) for run in (self, *others)], by)
        self._keep(_asked(save) and bool(others), comparison_of_runs=table)
        return table

    def predict(
        self, data: Data, model: Models = None, *, history: Data | None = None, reading: Reading = None
    ) -> pd.DataFrame:
        """Price the rows of a DataFrame or file, by default with the run's `tariff`."""
        return self._predictions(data, model, history, reading).frame(data)

    def predict_file(
        self,
        data: Data,
        model: Models = None,
        *,
        output: Folder | None = None,
        history: Data | None = None,
        reading: Reading = None,
        bom: bool = False,
    ) -> "Predictions":
        """Price any number of rows a block at a time, into `output`, or else into the run folder if it can."""
        from ratefit.store.prediction_files import check_destination, write_predictions

        if output is not None:
            output = os.path.expanduser(output)
            inputs = [DataSpec(os.fsdecode(each)) for each in (data, history) if isinstance(each, str | os.PathLike)]
            tables = [self.folder / f"{name}.csv" for name in TABLES if self.folder]
            check_destination(Path(output), filter(None, [self._training_spec, *inputs]), tables)
        predictions, name = self._predictions(data, model, history, reading), "predictions.csv"
        progress("Writing the predictions")
        if output is not None:
            predictions.path = Path(output)
            write_predictions(predictions.path, predictions, bom or self._results.bom)
        elif self.folder and self.folder.resolve() / name not in [path.resolve() for path in predictions.extract.paths]:
            try:
                self._results.add({name: csv_chunks(predictions)}, bom)
                predictions.path = self.folder / name
            except RatefitError as error:
                log.warning("The predictions are not saved. %s", error)
        return predictions

    def bonus_malus(
        self,
        years: int = 5,
        claims: int = 4,
        model: Models = None,
        *,
        classes: Mapping[str, object] | None = None,
        save: bool = False,
    ) -> pd.DataFrame:
        """Premium indices by years and claims. `classes` maps a variable to a value, or to a list of levels."""
        from ratefit.pricing.bonus_malus import bonus_malus

        listed = {name: each if isinstance(each, list | tuple) else [each] for name, each in (classes or {}).items()}
        wanted = {name: list(map(str, each)) for name, each in listed.items()}
        run = for_experience(self._whole_run, "classes")
        table = bonus_malus(
            run.tariffs, run.table("premiums"), run.provenance.records, years, claims, names_of(model), wanted
        )
        self._keep(save, bonus_malus=table)
        return table

    def scale(
        self,
        levels: int,
        up: int | str,
        *,
        down: int = 1,
        start: int | None = None,
        model: Models = None,
        save: bool = False,
    ) -> "Scale":
        """Price a ladder. The result has the tables `levels`, `measures` and `drift`."""
        from ratefit.pricing.ladder import Ladder
        from ratefit.pricing.scale import Scale, scale

        ladder, run = Ladder.of(levels, down, up), for_experience(self._whole_run, "classes")
        chosen = serving(run.tariffs, names_of(model), run.declared, risk_level=True)
        priced = scale(run.tariffs, chosen, run.table("premiums"), ladder, start)
        return Scale(*self._for_report(save, **dict(zip(SCALE_TABLES, priced, strict=True))))

    def diagnose(self, model: Models = None, *, save: bool = False) -> "Diagnosis":
        """The result has the tables `counts`, `residuals`, `quantiles` and `moments`."""
        from ratefit.analysis.diagnose import diagnose

        models = [tariff.model for tariff in with_likelihood(self._tariffs, names_of(model)).values()]
        with self._whole_run.provenance.read() as training:
            found = diagnose(models, training.dataset, training.config.seed)
        if _asked(save):
            from ratefit.report.plots import png, qq_plot

            tables = {"counts.csv": csv_bytes(found.counts), "qq.csv": csv_bytes(found.quantiles)}
            self._results.add(tables | {"qq.png": png(qq_plot, found.quantiles)})
        return found

    def validate(
        self,
        folds: int | None = None,
        *,
        holdout: Data | None = None,
        model: Models = None,
        reading: Reading = None,
        save: bool = False,
    ) -> pd.DataFrame:
        """Score the models out of sample: in folds, five by default, or on further records."""
        from ratefit.analysis.validate import validate
        from ratefit.config.load import reading_spec

        run = self._whole_run if holdout is None else for_experience(self._whole_run, "history")
        table = validate(run.tariffs, names_of(model), run.provenance, folds, holdout, reading_spec(reading))
        return self._for_report(save, validation=table)[0]

    def report(self, model: str | None = None) -> Path:
        """Write `report.html` and `tariff.xlsx` into the run folder, and return the path of the first.

        They show the folder's validation and ladder, or if it has none, the last that were worked out on this object.
        """
        from ratefit.report.exhibits import Exhibits
        from ratefit.report.page import render
        from ratefit.report.workbook import workbook

        if (folder := self._whole_run.folder) is None:
            raise RatefitError("A report goes into the run folder. Call `save` first.")
        exhibits = Exhibits(corrected(self._results), folder, [model] if model else [])
        self._results.add({"report.html": render(exhibits), "tariff.xlsx": workbook(exhibits)})
        return folder / "report.html"

    def save(self, folder: Folder | None = None) -> Path:
        """Write the run folder, all at once. By default it is where `ratefit fit` would put it."""
        if folder is None and self._config is None:
            raise RatefitError("Name the folder to save the run in.")
        target = folder_for(self._config) if folder is None and self._config else Path(folder or ".")
        self._whole_run.save(target)
        return target

    @property
    def _whole_run(self) -> Results:
        if not self._results.record:
            raise RatefitError("A model file on its own can only predict. Open its run folder with ratefit.load.")
        return self._results

    @property
    def _training_spec(self) -> DataSpec | None:
        return self._results.provenance.spec if self._results.record else None

    def _predictions(self, data: Data, model: Models, history: Data | None, reading: Reading) -> "Predictions":
        from ratefit.config.load import reading_spec
        from ratefit.pricing.predict import Predictions

        run = self._results if history is None else for_experience(self._results, "history")
        tariffs = serving(run.tariffs, names_of(model), run.declared, risk_level=history is not None)
        return Predictions(tariffs, data, history, reading_spec(reading), self._training_spec)

    def _for_report(self, save: bool, **tables: pd.DataFrame) -> list[pd.DataFrame]:
        """Each table names its fit, so that no later fit's report can show it."""
        tables = {name: table.assign(**{FIT_ID: self._results.fit_id}) for name, table in tables.items()}
        self._results.tables |= {name: table.copy() for name, table in tables.items()}
        self._keep(save, **tables)
        return list(tables.values())

    def _keep(self, save: bool, **tables: pd.DataFrame) -> None:
        if _asked(save):
            self._results.add({f"{name}.csv": csv_bytes(table) for name, table in tables.items()})


def load(folder: Folder | None = None, *, families: Iterable[Family] = (), data: pd.DataFrame | None = None) -> Run:
    """Open a run folder, the run of a config, or by default the last run that was fitted and saved from here.

    `families` gives again any mixing laws of your own, and `data` the DataFrame that the run was fitted to.
    """
    results = open_results(find_run(None if folder is None else Path(folder).expanduser()), families)
    results.frame = data
    return Run(results)


def load_model(file: Folder, *, families: Iterable[Family] = ()) -> Run:
    """Open one file of a run's `models` folder on its own, to predict with."""
    tariff = parse_model(read_stored(Path(file).expanduser(), f"There is no model file {file}."), str(file), families)
    return Run(Results({}, {tariff.name: tariff}))


def _asked(save: object) -> bool:
    if isinstance(save, str | os.PathLike):
        raise RatefitError("Here `save` is True or False: the tables go into the run's own folder.")
    return bool(save)


def names_of(model: Models) -> list[str]:
    return [model] if isinstance(model, str) else list(model or ())
