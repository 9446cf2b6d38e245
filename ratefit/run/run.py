"""Define `Run`, the public view of a fitted run. Each command that starts from a run is one call on it.

The other modules of this package do the work. A method imports its module only when it is called, so that a quick
command does not wait for the libraries of the slow ones.
"""

import datetime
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
from ratefit.run.sources import NewData, scoring_source
from ratefit.store.corrections import copy_fit_table
from ratefit.store.locations import config_output_folder
from ratefit.store.opening import open_tariff
from ratefit.store.results import PlanResults, RunResults
from ratefit.wording import argument

if TYPE_CHECKING:
    from ratefit.analysis.diagnostics.residuals import Diagnosis
    from ratefit.analysis.monitoring.monitor import Monitoring
    from ratefit.experience.scale import BonusMalusScale
    from ratefit.rating.impact import Impact
    from ratefit.rating.predict import Predictions

PathArgument = str | os.PathLike[str]
NameOrNames = str | Sequence[str] | None
ModelNames = NameOrNames
DateArgument = str | datetime.date | None
ReadingArgument = Mapping[str, Any] | None  # reading keys, such as {"sheet": "2025"}


def _table_property(name: str) -> pd.DataFrame:
    """Return a property that gives a copy of one of the fit's tables. Type checkers see it as a DataFrame."""

    def read_table(run: "Run") -> pd.DataFrame:
        return copy_fit_table(run._full_results, name)

    return cast(pd.DataFrame, property(read_table, doc=f"The table of `{name}.csv`."))


class Run:
    """The result of `ratefit.fit` or `ratefit.load`. Its tables have the columns of the CSV files.

    With `save=True`, a method also writes into the run folder what its command writes. `threads` and `scheduler` say
    where a method runs: on that many threads, or on a Dask cluster. A method uses the selected rates, or with
    `indicated=True` the model's own.
    """

    parameters = _table_property("parameters")
    comparison = _table_property("comparison")
    tests = _table_property("tests")
    relativities = _table_property("relativities")
    premiums = _table_property("premiums")
    controls = _table_property("controls")
    descriptive = _table_property("descriptive")
    terms = _table_property("terms")

    # Only a run whose config has an `amount` has these tables.
    severity_parameters = _table_property("severity_parameters")
    severity_comparison = _table_property("severity_comparison")
    severity_tests = _table_property("severity_tests")
    severity_relativities = _table_property("severity_relativities")
    severity_controls = _table_property("severity_controls")
    severity_terms = _table_property("severity_terms")
    premium_relativities = _table_property("premium_relativities")
    cost = _table_property("cost")

    # Only a run whose config has keys for the rate level has these tables.
    development = _table_property("development")
    triangles = _table_property("triangles")
    ultimates = _table_property("ultimates")
    trend = _table_property("trend")
    trend_points = _table_property("trend_points")
    adjustments = _table_property("adjustments")

    # Only a run whose config has keys for selected rates has these tables.
    selections = _table_property("selections")
    selection_costs = _table_property("selection_costs")
    zones = _table_property("zones")
    protected = _table_property("protected")
    proxies = _table_property("proxies")
    reconciliation = _table_property("reconciliation")

    def __init__(self, results: RunResults, config: Config | None = None) -> None:
        self._results = results
        self._config = config

    def __repr__(self) -> str:
        contents = f"the perils {', '.join(self.perils)}" if self.perils else ", ".join(self.models)
        return f"<ratefit.Run of {contents}>"

    @property
    def models(self) -> list[str]:
        """The names of the frequency models."""
        return self._results.model_names

    @property
    def tariff(self) -> str | None:
        """The name of the selected frequency model, which prices unless another is named; None if it cannot price."""
        return self._results.selected_name

    @property
    def severity_models(self) -> list[str]:
        """The names of the severity models."""
        return self._results.severity_names

    @property
    def severity_tariff(self) -> str | None:
        """The name of the severity model in the premiums; None if there is none, or if it cannot price."""
        return self._results.selected_severity_name

    @property
    def perils(self) -> dict[str, "Run"]:
        """The run of each peril, by its name. It is empty for a book that is not split into perils."""
        return {name: Run(peril) for name, peril in self._results.perils.named_perils.items()}

    @property
    def ok(self) -> bool:
        """Whether no model failed and every check held."""
        return not self._results.record.failed_checks and all(peril.ok for peril in self._results.perils.values())

    @property
    def warnings(self) -> list[str]:
        """The messages of the fit's warnings."""
        return list(self._results.record.warnings)

    @property
    def notices(self) -> list[dict[str, Any]]:
        """The warnings of the fit as data, each with its `code`, `severity`, `peril`, `model` and `message`."""
        return [notice.to_document() for notice in self._results.record.notices or ()]

    @property
    def record(self) -> dict[str, Any]:
        """The content of `run.json`."""
        return self._results.record.to_document()

    @property
    def folder(self) -> Path | None:
        """The run folder, or None if the run has not been saved."""
        return self._results.folder

    def variables(self, model: str | None = None) -> dict[str, str]:
        """Return the rating variables of a model, or of all models, each with the name of its column in `premiums`."""
        return self._results.variable_titles(model)

    def compare(self, *others: "Run", by: str = "aic", save: bool = False, severity: bool = False) -> pd.DataFrame:
        """Rank this run's frequency models, with those of any other runs on the same records.

        `by` is "aic", "sbc" or "deviance". With `severity`, the severity models are ranked instead.
        """
        from ratefit.run.ranking import rank_runs

        if not all(isinstance(other, Run) for other in others):
            raise RatefitError("`compare` takes other runs, each as an argument of its own: run.compare(a, b).")
        component = Component.SEVERITY if severity else Component.FREQUENCY
        return rank_runs([run._full_results for run in (self, *others)], by, component, _check_save_flag(save))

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
        as_of: DateArgument = None,
        explain: bool = False,
        indicated: bool = False,
    ) -> pd.DataFrame:
        """Price the rows of a DataFrame or a file, by default with the selected model.

        A `history` of past claims adds experience factors, and `intervals` adds a 95% interval for each premium.
        `as_of` is the date at which the history's claims are valued. `explain` adds the base rate and the factors whose
        product is the premium.
        """
        from ratefit.run.pricing import predict_rows

        results = self._rates(indicated)
        with job_executor(threads, scheduler):
            source = scoring_source(results, NewData(reading, claims_file, as_of))
            predictions = predict_rows(
                results, data, as_name_list(model), history, source, bool(intervals), bool(explain)
            )
            return predictions.to_frame(data)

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
        as_of: DateArgument = None,
        explain: bool = False,
        indicated: bool = False,
    ) -> "Predictions":
        """Price a file of any size one block at a time, and write it to `output`, or else into any run folder.

        The result has `path`, `rows` and `columns`, and yields the blocks as Arrow tables.
        """
        from ratefit.run.pricing import predict_to_file

        results = self._rates(indicated)
        with ExitStack() as stack:
            executor = make_executor(threads, scheduler)
            stack.callback(executor.close)
            with use_executor(executor):
                source = scoring_source(results, NewData(reading, claims_file, as_of))
                predictions = predict_to_file(
                    results,
                    data,
                    as_name_list(model),
                    history,
                    source,
                    bool(intervals),
                    bool(explain),
                    _as_path(output),
                    bom,
                )
            if executor.is_remote:
                # The caller may still ask for the rows, and any history lives on the workers. So the cluster stays
                # connected for as long as the result is in use.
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
        indicated: bool = False,
    ) -> pd.DataFrame:
        """Return premium indices by years observed and claims made, where 100 is the a priori premium.

        `classes` chooses the risk classes. It maps a variable to a value, or to a list of levels.
        """
        from ratefit.run.experience import run_bonus_malus_table

        results = self._full_rates(indicated)
        return run_bonus_malus_table(results, years, claims, as_name_list(model), classes or {}, _check_save_flag(save))

    def scale(
        self,
        levels: int,
        up: int | str,
        *,
        down: int = 1,
        start: int | None = None,
        model: ModelNames = None,
        save: bool = False,
        indicated: bool = False,
    ) -> "BonusMalusScale":
        """Price a bonus-malus scale, and return the tables `levels`, `measures` and `drift`.

        A policy enters at level `start`. It moves `up` levels for each claim, or to the top for "top", and `down`
        levels for a claim-free year.
        """
        from ratefit.experience.transition_rules import TransitionRules
        from ratefit.run.experience import run_bonus_malus_scale

        results = self._full_rates(indicated)
        rules = TransitionRules.from_arguments(levels, down, up)
        return run_bonus_malus_scale(results, rules, start, as_name_list(model), _check_save_flag(save))

    def diagnose(
        self,
        model: ModelNames = None,
        *,
        save: bool = False,
        by: NameOrNames = None,
        threads: int | None = None,
        scheduler: str | None = None,
        indicated: bool = False,
    ) -> "Diagnosis":
        """Return the observed and expected claim counts, and the quantile residuals.

        The result has the tables `counts`, `residuals`, `quantiles`, `moments` and `severity_residuals`. With `by`, it
        also has `actual_expected`, which gives A/E by those columns of the data.
        """
        from ratefit.run.evaluation import diagnose_run

        results = self._full_rates(indicated)
        with job_executor(threads, scheduler):
            return diagnose_run(results, as_name_list(model), as_name_list(by), _check_save_flag(save))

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
        as_of: DateArgument = None,
        indicated: bool = False,
    ) -> pd.DataFrame:
        """Score the models out of sample, by default by cross-validation in five folds.

        `holdout` scores them on other records instead. `holdout_where` scores them on the fit's own records that meet
        the conditions, after a refit to the rest. `as_of` is the date at which the claims of `holdout` are valued.
        """
        from ratefit.run.evaluation import validate_run

        names = as_name_list(model)
        conditions = as_name_list(holdout_where)
        with job_executor(threads, scheduler):
            return validate_run(
                self._full_rates(indicated),
                names,
                folds,
                holdout,
                conditions,
                NewData(reading, claims_file, as_of),
                _check_save_flag(save),
            )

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
        rate_change: float | None = None,
        as_of: DateArgument = None,
        indicated: bool = False,
    ) -> "Impact":
        """Compare this run's proposed premiums with the current ones, on `data` or else on the fitted book.

        The current premiums are in the column `against`, or come from `against_run`, or else from the config's
        `current_tariff`. The result is the table of
        `impact.csv`, with the attributes `summary`, `movers` and `double_lift`. With `rate_change`, the proposed
        premiums are scaled to that share above the current total.
        """
        from ratefit.rating.impact import ImpactOptions
        from ratefit.run.pricing import run_rate_impact

        results = self._rates(indicated)
        sources_given = [source for source in (against, against_run) if source is not None]
        if len(sources_given) > 1 or not (sources_given or results.current_tariff):
            raise RatefitError(
                f"Give the current premium as a column, with {argument('against')}, or else as another run, with "
                f"{argument('against_run')}."
            )
        current: str | RunResults | None = None if against is None else str(against)
        if against_run is not None:
            current = _resolve_run(against_run)
        options = ImpactOptions(bool(keep_level), limit, per, rate_change)
        columns = as_name_list(by)
        conditions = as_name_list(where)
        with job_executor(threads, scheduler):
            save = _check_save_flag(save)
            return run_rate_impact(
                results,
                model,
                current,
                data,
                options,
                columns,
                conditions,
                NewData(reading, claims_file, as_of),
                save,
            )

    def monitor(
        self,
        data: DataInput,
        *,
        claims_file: DataInput | None = None,
        as_of: DateArgument = None,
        by: NameOrNames = None,
        fail_over: float | None = None,
        where: NameOrNames = None,
        model: str | None = None,
        indicated: bool = False,
        loss_ratio: float | None = None,
        claims: str | None = None,
        exposure: str | None = None,
        amount: str | None = None,
        reading: ReadingArgument = None,
        save: bool = False,
        output: PathArgument | None = None,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Monitoring":
        """Compare the tariff with the claims of a new period, by every rating variable and by the columns `by`.

        The result is the table of `monitor.csv`, with the attributes `summary`, `alarms`, `mix` and `ok`. An alarm is a
        segment whose A/E is significantly further from 1 than `fail_over`. `claims`, `exposure`, `amount` and `where`
        replace those of the fit. With `output`, the files are saved in that folder.
        """
        from ratefit.drafting.arguments import NamedColumns
        from ratefit.run.monitoring import MonitorOptions, monitor_run, save_monitoring

        results = self._rates(indicated)
        columns = NamedColumns(claims, exposure, amount)
        options = MonitorOptions(as_name_list(by), fail_over, loss_ratio, as_name_list(where), columns)
        save = _check_save_flag(save) or output is not None
        with job_executor(threads, scheduler):
            monitoring = monitor_run(results, model, data, NewData(reading, claims_file, as_of), options)
        if save:
            save_monitoring(monitoring, results, _as_path(output))
        return monitoring

    def report(
        self,
        model: str | None = None,
        *,
        folds: int | None = None,
        threads: int | None = None,
        scheduler: str | None = None,
        indicated: bool = False,
    ) -> Path:
        """Write `report.html` and `tariff.xlsx` into the run folder, and return the path of the first.

        The tariff is cross-validated in `folds` folds: by default 2, or 10 for few rows, and 0 leaves that out. Both
        files show the folder's rate impact, validation and bonus-malus scale, or else the last computed on this object.
        """
        from ratefit.run.reporting import write_report

        with job_executor(threads, scheduler):
            return write_report(self._full_rates(indicated), model, folds, threads)

    def export(
        self,
        output: PathArgument | None = None,
        *,
        round: int | None = None,
        model: str | None = None,
        indicated: bool = False,
    ) -> Path:
        """Write the rating plan for a rating system, and return its folder.

        The folder is `output`, or else `export/` in the run folder. `round` rounds the relativities to that many
        decimals, and resets the base rate to keep the fitted book's total premium.
        """
        from ratefit.run.pricing import export_run

        return export_run(self._rates(indicated), model, round, _as_path(output))

    def save(self, folder: PathArgument | None = None) -> Path:
        """Write the run folder all at once, and return it. By default it is where `ratefit fit` would put it."""
        if folder is not None:
            target = Path(folder or ".")
        elif self._config is not None:
            target = config_output_folder(self._config)
        else:
            raise RatefitError("Name the folder to save the run in.")
        self._full_results.save(target)
        return target

    @property
    def _full_results(self) -> RunResults:
        """The results, for a job that needs a whole run. It raises for a model file or a rating plan on its own."""
        self._results.require_record()
        return self._results

    def _rates(self, indicated: bool) -> RunResults:
        """Return the results with the selected rates, or else with the model's own."""
        if indicated and isinstance(self._results, PlanResults):
            raise RatefitError(
                f"{self._results.file} holds only the rates that are charged. For {argument('indicated')}, name the "
                "run folder instead."
            )
        return self._results.indicated if indicated else self._results

    def _full_rates(self, indicated: bool) -> RunResults:
        """Return what `_rates` does, for a job that needs a whole run."""
        self._results.require_record()
        return self._rates(indicated)


def as_name_list(names: NameOrNames) -> list[str]:
    """Return one name, several names or None as a list."""
    return [names] if isinstance(names, str) else list(names or ())


def _resolve_run(run: Run | PathArgument) -> RunResults:
    """Return the results of a `Run`, or of the run folder, config, model file or rating plan at a path."""
    if isinstance(run, Run):
        return run._results
    if not isinstance(run, str | os.PathLike):
        raise RatefitError(f"A run is a ratefit.Run or a path, not {type(run).__name__}.")
    return open_tariff(Path(run).expanduser())


def _as_path(path: PathArgument | None) -> Path | None:
    return None if path is None else Path(path).expanduser()


def _check_save_flag(save: object) -> bool:
    """Return `save` as a boolean, or raise if it names a folder, as only `fit`, `anova` and `select` allow."""
    if isinstance(save, str | os.PathLike):
        raise RatefitError("Here `save` is True or False: the tables go into the run's own folder.")
    return bool(save)
