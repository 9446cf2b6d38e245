"""A fitted run, as a program sees it. Each command that starts from a run is one call here.

The work is done by the other modules of this package. A method imports its own when it is called, so that a quick
command does not wait for the slow ones' libraries.
"""

import os
import weakref
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from ratefit.component import Component
from ratefit.config.spec import Config
from ratefit.datasets.sources import DataInput
from ratefit.errors import RatefitError
from ratefit.parallel.context import job_executor, make_executor, use_executor
from ratefit.store.corrections import copy_fit_table
from ratefit.store.locations import config_output_folder
from ratefit.store.opening import open_run_or_model
from ratefit.store.results import RunResults
from ratefit.store.run_output import COST_TABLES, FIT_TABLES
from ratefit.wording import argument

if TYPE_CHECKING:
    from ratefit.analysis.diagnostics.residuals import Diagnosis
    from ratefit.experience.scale import BonusMalusScale
    from ratefit.rating.impact import Impact
    from ratefit.rating.predict import Predictions

PathArgument = str | os.PathLike[str]
NameOrNames = str | Sequence[str] | None
ModelNames = NameOrNames
ReadingArgument = Mapping[str, Any] | None


def _table(name: str) -> pd.DataFrame:
    def read(run: "Run") -> pd.DataFrame:
        return copy_fit_table(run._whole_run, name)

    return cast(pd.DataFrame, property(read, doc=f"`{name}.csv`"))


class Run:
    """The result of `ratefit.fit` or `ratefit.load`. Its tables have the columns of the CSV files.

    With `save=True`, a method also writes into the run folder what its command does.
    """

    parameters, comparison, tests, relativities, premiums, controls, descriptive, terms = map(_table, FIT_TABLES)
    severity_parameters, severity_comparison, severity_tests, severity_relativities = map(_table, COST_TABLES[:4])
    severity_controls, severity_terms, premium_relativities, cost = map(_table, COST_TABLES[4:])

    def __init__(self, results: RunResults, config: Config | None = None) -> None:
        self._results, self._config = results, config

    def __repr__(self) -> str:
        contents = f"the perils {', '.join(self.perils)}" if self.perils else ", ".join(self.models)
        return f"<ratefit.Run of {contents}>"

    @property
    def models(self) -> list[str]:
        return self._results.model_names

    @property
    def tariff(self) -> str | None:
        """The model that prices unless another is named; None if it cannot."""
        return self._results.selected_name

    @property
    def severity_models(self) -> list[str]:
        return self._results.severity_names

    @property
    def severity_tariff(self) -> str | None:
        """The severity in the premiums; None if there is none, or it cannot price."""
        return self._results.selected_severity_name

    @property
    def perils(self) -> dict[str, "Run"]:
        """Each peril's own run. It is empty for a book that is not split into perils."""
        return {name: Run(each) for name, each in self._results.perils.named_perils.items()}

    @property
    def ok(self) -> bool:
        """No model failed and every check held."""
        return not self._results.record.failed_checks and all(peril.ok for peril in self._results.perils.values())

    @property
    def warnings(self) -> list[str]:
        return list(self._results.record.warnings)

    @property
    def notices(self) -> list[dict[str, Any]]:
        """The warnings of the fit as data, each with its `code`, `severity`, `peril`, `model` and `message`."""
        return [each.to_document() for each in self._results.record.notices or ()]

    @property
    def record(self) -> dict[str, Any]:
        """What `run.json` holds."""
        return self._results.record.to_document()

    @property
    def folder(self) -> Path | None:
        return self._results.folder

    def variables(self, model: str | None = None) -> dict[str, str]:
        """The rating variables of a model, or of them all, each with its column in `premiums`."""
        return self._results.variable_titles(model)

    def compare(self, *others: "Run", by: str = "aic", save: bool = False, severity: bool = False) -> pd.DataFrame:
        """Rank this run's models, and those of other runs on the same records. `severity` ranks those instead."""
        from ratefit.run.ranking import rank_runs

        if not all(isinstance(other, Run) for other in others):
            raise RatefitError("`compare` takes other runs, each as an argument of its own: run.compare(a, b).")
        component = Component.SEVERITY if severity else Component.FREQUENCY
        return rank_runs([run._whole_run for run in (self, *others)], by, component, _asked(save))

    def predict(
        self,
        data: DataInput,
        model: ModelNames = None,
        *,
        history: DataInput | None = None,
        reading: ReadingArgument = None,
        claims_file: DataInput | None = None,
        intervals: bool = False,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> pd.DataFrame:
        """Price the rows of a DataFrame or file, by default with the run's `tariff`."""
        from ratefit.run.pricing import predict_rows
        from ratefit.run.sources import scoring_source

        with job_executor(threads, scheduler):
            source = scoring_source(self._results, reading, claims_file)
            return predict_rows(self._results, data, as_name_list(model), history, source, bool(intervals)).to_frame(
                data
            )

    def predict_file(
        self,
        data: DataInput,
        model: ModelNames = None,
        *,
        output: PathArgument | None = None,
        history: DataInput | None = None,
        reading: ReadingArgument = None,
        bom: bool = False,
        claims_file: DataInput | None = None,
        intervals: bool = False,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Predictions":
        """Price any number of rows a block at a time, into `output`, or else into the run folder if it can."""
        from ratefit.run.pricing import predict_to_file
        from ratefit.run.sources import scoring_source

        with ExitStack() as stack:
            stack.callback((workers := make_executor(threads, scheduler)).close)
            with use_executor(workers):
                source = scoring_source(self._results, reading, claims_file)
                predictions = predict_to_file(
                    self._results, data, as_name_list(model), history, source, bool(intervals), _path(output), bom
                )
            if workers.is_remote:  # the rows may yet be asked for, and a history is with the workers
                weakref.finalize(predictions, stack.pop_all().close)
        return predictions

    def bonus_malus(
        self,
        years: int = 5,
        claims: int = 4,
        model: ModelNames = None,
        *,
        classes: Mapping[str, object] | None = None,
        save: bool = False,
    ) -> pd.DataFrame:
        """Premium indices by years and claims. `classes` maps a variable to a value, or to a list of levels."""
        from ratefit.run.experience import run_bonus_malus_table

        return run_bonus_malus_table(self._whole_run, years, claims, as_name_list(model), classes or {}, _asked(save))

    def scale(
        self,
        levels: int,
        up: int | str,
        *,
        down: int = 1,
        start: int | None = None,
        model: ModelNames = None,
        save: bool = False,
    ) -> "BonusMalusScale":
        """Price a ladder. The result has the tables `levels`, `measures` and `drift`."""
        from ratefit.experience.transition_rules import TransitionRules
        from ratefit.run.experience import run_bonus_malus_scale

        return run_bonus_malus_scale(
            self._whole_run, TransitionRules.from_arguments(levels, down, up), start, as_name_list(model), _asked(save)
        )

    def diagnose(
        self,
        model: ModelNames = None,
        *,
        save: bool = False,
        by: NameOrNames = None,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Diagnosis":
        """The result has the tables `counts`, `residuals`, `quantiles`, `moments` and `severity_residuals`.

        With `by`, it also has `actual_expected` for those columns of the data.
        """
        from ratefit.run.evaluation import diagnose_run

        with job_executor(threads, scheduler):
            return diagnose_run(self._whole_run, as_name_list(model), as_name_list(by), _asked(save))

    def validate(
        self,
        folds: int | None = None,
        *,
        holdout: DataInput | None = None,
        model: ModelNames = None,
        reading: ReadingArgument = None,
        save: bool = False,
        claims_file: DataInput | None = None,
        holdout_where: NameOrNames = None,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> pd.DataFrame:
        """Score the models out of sample: in folds, five by default; on further records; or on some of its own."""
        from ratefit.run.evaluation import validate_run

        names, where = as_name_list(model), as_name_list(holdout_where)
        with job_executor(threads, scheduler):
            return validate_run(self._whole_run, names, folds, holdout, where, reading, claims_file, _asked(save))

    def impact(
        self,
        data: DataInput | None = None,
        *,
        against: str | None = None,
        against_run: "Run | PathArgument | None" = None,
        by: NameOrNames = None,
        limit: float | None = None,
        keep_level: bool = False,
        per: str | None = None,
        where: NameOrNames = None,
        model: str | None = None,
        reading: ReadingArgument = None,
        claims_file: DataInput | None = None,
        save: bool = False,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Impact":
        """New premiums against those of a column or of another run, on `data` or else on the fitted book.

        The result is the table of `impact.csv`. It also has `summary`, `movers` and `double_lift`.
        """
        from ratefit.rating.impact import ImpactOptions
        from ratefit.run.pricing import run_rate_impact

        if (against is None) == (against_run is None):
            raise RatefitError(
                f"Give the current premium as a column, with {argument('against')}, or else as another run, with "
                f"{argument('against_run')}."
            )
        old = str(against) if against_run is None else _results_of(against_run)
        options, columns, conditions = (
            ImpactOptions(bool(keep_level), limit, per),
            as_name_list(by),
            as_name_list(where),
        )
        with job_executor(threads, scheduler):
            return run_rate_impact(
                self._results, model, old, data, options, columns, conditions, reading, claims_file, _asked(save)
            )

    def report(
        self,
        model: str | None = None,
        *,
        folds: int | None = None,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> Path:
        """Write `report.html` and `tariff.xlsx` into the run folder, and return the path of the first.

        The tariff is refitted in `folds` for the evidence out of sample: by default 2, or 10 for a few rows; 0 leaves
        that out. They show the folder's impact, validation and ladder, or else the last worked out on this object.
        """
        from ratefit.run.reporting import write_report

        with job_executor(threads, scheduler):
            return write_report(self._whole_run, model, folds, threads)

    def export(self, output: PathArgument | None = None, *, round: int | None = None, model: str | None = None) -> Path:
        """Write the tariff for a rating system into `output`, or else `export/` in the run folder, and return that."""
        from ratefit.run.pricing import export_run

        return export_run(self._results, model, round, _path(output))

    def save(self, folder: PathArgument | None = None) -> Path:
        """Write the run folder, all at once. By default it is where `ratefit fit` would put it."""
        if folder is None and self._config is None:
            raise RatefitError("Name the folder to save the run in.")
        target = config_output_folder(self._config) if folder is None and self._config else Path(folder or ".")
        self._whole_run.save(target)
        return target

    @property
    def _whole_run(self) -> RunResults:
        """The results, for a job that a model file on its own cannot do."""
        self._results.require_record()
        return self._results


def as_name_list(given: NameOrNames) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def _results_of(run: Run | PathArgument) -> RunResults:
    if isinstance(run, Run):
        return run._results
    if not isinstance(run, str | os.PathLike):
        raise RatefitError(f"A run is a ratefit.Run or a path, not {type(run).__name__}.")
    return open_run_or_model(Path(run).expanduser())


def _path(given: PathArgument | None) -> Path | None:
    return None if given is None else Path(given).expanduser()


def _asked(save: object) -> bool:
    if isinstance(save, str | os.PathLike):
        raise RatefitError("Here `save` is True or False: the tables go into the run's own folder.")
    return bool(save)
