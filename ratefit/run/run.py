"""A fitted run, as a program sees it. Each command that starts from a run is one call here.

Methods import their jobs when they are called, so that a quick command does not wait for the slow ones' libraries.
"""

import copy
import os
import weakref
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from ratefit import limits
from ratefit.analysis.components import FREQUENCY, SEVERITY, halves, split
from ratefit.analysis.tests.compare import compare
from ratefit.config.spec import Config
from ratefit.datasets.sources import Data
from ratefit.errors import RatefitError, check_within, quoted
from ratefit.glm.result import FittedModel, Status
from ratefit.io.spec import DataSpec
from ratefit.messages import about, progress
from ratefit.notices import warn, warn_of
from ratefit.parallel.context import make_executor, use_executor, working
from ratefit.store.corrections import corrected, for_experience, outdated
from ratefit.store.formats.stored_keys import to_stored
from ratefit.store.locations import folder_for
from ratefit.store.results import COST_TABLES, FIT_ID, SCALE_TABLES, TABLES, Results
from ratefit.store.run_folder import relative
from ratefit.store.tables import csv_bytes, csv_chunks
from ratefit.tariff.model_choice import check_premiums, choose, known, model_notices, serving, with_likelihood
from ratefit.tariff.tables.classes import ClassColumns
from ratefit.wording import argument

if TYPE_CHECKING:
    from ratefit.analysis.diagnostics.residuals import Diagnosis
    from ratefit.datasets.portfolio import PortfolioSource
    from ratefit.datasets.scoring import ScoringSource
    from ratefit.experience.scale import BonusMalusScale
    from ratefit.rating.impact import Impact
    from ratefit.rating.predict import Offer, Predictions
    from ratefit.report.data import ReportData

Folder = str | os.PathLike[str]
Names = str | Sequence[str] | None
Models = Names
Reading = Mapping[str, Any] | None


def _table(name: str) -> pd.DataFrame:
    def read(run: "Run") -> pd.DataFrame:
        results = run._whole_run
        if name in COST_TABLES and name not in results.own_tables:
            raise RatefitError(f"This run has no `{name}`, as its config has no `amount`.")
        warn([outdated(results, name)])
        return (results if name in results.own_tables else corrected(results)).table(name).copy()

    return cast(pd.DataFrame, property(read, doc=f"`{name}.csv`"))


class Run:
    """The result of `ratefit.fit` or `ratefit.load`. Its tables have the columns of the CSV files.

    With `save=True`, a method also writes into the run folder what its command does.
    """

    parameters, comparison, tests, relativities, premiums, controls, descriptive, terms = map(_table, TABLES)
    severity_parameters, severity_comparison, severity_tests, severity_relativities = map(_table, COST_TABLES[:4])
    severity_controls, severity_terms, premium_relativities, cost = map(_table, COST_TABLES[4:])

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
    def severity_models(self) -> list[str]:
        return list(self._results.severities)

    @property
    def severity_tariff(self) -> str | None:
        """The severity in the premiums; None if there is none, or it cannot price."""
        cost = next(iter(self._tariffs.values())).cost
        return cost.severity.name if cost and cost.severity.model.can_price else None

    @property
    def perils(self) -> dict[str, "Run"]:
        """Each peril's own run."""
        return {name: Run(each) for name, each in self._results.perils.items()}

    @property
    def ok(self) -> bool:
        """No model failed and every check held."""
        tariffs = (*self._tariffs.values(), *self._results.severities.values())
        failed = any(tariff.model.status == Status.FAILED for tariff in tariffs)
        return not failed and not self._whole_run.record["failed_checks"]

    @property
    def warnings(self) -> list[str]:
        return list(self._whole_run.record["warnings"])

    @property
    def notices(self) -> list[dict[str, Any]]:
        """The warnings of the fit as data, each with its `code`, `severity`, `peril`, `model` and `message`."""
        return list(map(to_stored, self._whole_run.notices))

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
        own = self._tariffs[known(model, self._tariffs)].variables if model else titles
        return {name: titles[name] for name in own}

    def compare(self, *others: "Run", by: str = "aic", save: bool = False, severity: bool = False) -> pd.DataFrame:
        """Rank this run's models, and those of other runs on the same records. `severity` ranks those instead."""
        self._check_rivals(others)
        runs = [(str(run.folder), run._whole_run) for run in (self, *others)]
        if severity and (lacking := next((name for name, each in runs if not each.severities), None)):
            raise RatefitError(f"{lacking} has no severity to rank, as its config has no `amount`.")
        key = "severity" if severity else "data"
        table = compare(
            [(name, each.record[key], each.severities if severity else each.tariffs) for name, each in runs], by
        )
        return self._compared(table, bool(others), severity, save)

    def predict(
        self,
        data: Data,
        model: Models = None,
        *,
        history: Data | None = None,
        reading: Reading = None,
        claims_file: Data | None = None,
        intervals: bool = False,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> pd.DataFrame:
        """Price the rows of a DataFrame or file, by default with the run's `tariff`."""
        with working(threads, scheduler):
            return self._predictions(data, model, history, self._further(reading, claims_file), intervals).frame(data)

    def predict_file(
        self,
        data: Data,
        model: Models = None,
        *,
        output: Folder | None = None,
        history: Data | None = None,
        reading: Reading = None,
        bom: bool = False,
        claims_file: Data | None = None,
        intervals: bool = False,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Predictions":
        """Price any number of rows a block at a time, into `output`, or else into the run folder if it can."""
        with ExitStack() as stack:
            stack.callback((workers := make_executor(threads, scheduler)).close)
            with use_executor(workers):
                further = self._further(reading, claims_file)
                predictions = self._predicted(data, model, output, history, further, bom, intervals)
            if workers.remote:  # the rows may yet be asked for, and a history is with the workers
                weakref.finalize(predictions, stack.pop_all().close)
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
        from ratefit.experience.bonus_malus import bonus_malus

        listed = {name: each if isinstance(each, list | tuple) else [each] for name, each in (classes or {}).items()}
        wanted = {name: list(map(str, each)) for name, each in listed.items()}
        run = for_experience(self._whole_run, "classes")
        table = bonus_malus(
            run.tariffs, run.table("premiums"), run.provenance.records, years, claims, self._of_frequency(model), wanted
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
    ) -> "BonusMalusScale":
        """Price a ladder. The result has the tables `levels`, `measures` and `drift`."""
        from ratefit.experience.scale import BonusMalusScale, scale
        from ratefit.experience.transition_rules import TransitionRules

        ladder, run = TransitionRules.of(levels, down, up), for_experience(self._whole_run, "classes")
        chosen = serving(run.tariffs, self._of_frequency(model), run.declared, risk_level=True)
        priced = scale(run.tariffs, chosen, run.table("premiums"), ladder, start)
        return BonusMalusScale(*self._for_report(save, **dict(zip(SCALE_TABLES, priced, strict=True))))

    def diagnose(
        self,
        model: Models = None,
        *,
        save: bool = False,
        by: Names = None,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Diagnosis":
        """The result has the tables `counts`, `residuals`, `quantiles`, `moments` and `severity_residuals`.

        With `by`, it also has `actual_expected` for those columns of the data.
        """
        from ratefit.analysis.diagnostics.residuals import diagnose

        run, models = self._whole_run, list[FittedModel]()
        for part, names in halves(names_of(model), run.tariffs, run.severities).items():
            tariffs = run.tariffs if part == FREQUENCY else run.severities
            if part == FREQUENCY or names or any(each.model.status != Status.FAILED for each in tariffs.values()):
                models += [tariff.model for tariff in with_likelihood(tariffs, names).values()]
        with working(threads, scheduler):
            by_column = self._actual_expected(model, by)
            with run.provenance.read() as training:
                found = diagnose(models, training)
        found.actual_expected = by_column
        if _asked(save):
            from ratefit.report.plots.base import png, qq_plot

            files = {"counts.csv": csv_bytes(found.counts), "qq.csv": csv_bytes(found.quantiles)}
            files |= {} if by_column is None else {"actual_expected.csv": csv_bytes(by_column)}
            for part, points in split(found.quantiles).items():
                own = [] if part == FREQUENCY else ["Quantile residual"]
                files["severity_qq.png" if own else "qq.png"] = png(qq_plot, points, *own)
            self._results.add(files)
        return found

    def validate(
        self,
        folds: int | None = None,
        *,
        holdout: Data | None = None,
        model: Models = None,
        reading: Reading = None,
        save: bool = False,
        claims_file: Data | None = None,
        holdout_where: Names = None,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> pd.DataFrame:
        """Score the models out of sample: in folds, five by default; on further records; or on some of its own."""
        from ratefit.analysis.validation.validate import validate

        run = self._whole_run if holdout is None else for_experience(self._whole_run, "history")
        with working(threads, scheduler):
            further = self._further(reading, claims_file)
            table = validate(
                run.tariffs, run.severities, names_of(model), folds, holdout, names_of(holdout_where), further
            )
        return self._for_report(save, validation=table)[0]

    def impact(
        self,
        data: Data | None = None,
        *,
        against: str | None = None,
        against_run: "Run | Folder | None" = None,
        by: Names = None,
        limit: float | None = None,
        keep_level: bool = False,
        per: str | None = None,
        where: Names = None,
        model: str | None = None,
        reading: Reading = None,
        claims_file: Data | None = None,
        save: bool = False,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Impact":
        """New premiums against those of a column or of another run, on `data` or else on the fitted book.

        The result is the table of `impact.csv`. It also has `summary`, `movers` and `double_lift`.
        """
        from ratefit.data.conditions import parsed
        from ratefit.rating.comparison import RateComparison
        from ratefit.rating.impact import ImpactOptions, impact
        from ratefit.run.load import opened

        if (against is None) == (against_run is None):
            raise RatefitError(
                f"Give the current premium as a column, with {argument('against')}, or else as another run, with "
                f"{argument('against_run')}."
            )
        if data is None and (claims_file is not None or any((reading or {}).values())):
            raise RatefitError(
                f"{argument('claims_file')} and {argument('reading')} go with {argument('data')}. The fit's own "
                "files are read as they were."
            )
        (terms := ImpactOptions(bool(keep_level), limit, per)).vet()
        conditions, new, other = (
            parsed(argument("where"), names_of(where)),
            self._offer(model),
            None if against_run is None else opened(against_run),
        )
        with about(argument("against_run")):
            old = other._offer(None) if other else str(against)
        with working(threads, scheduler):
            further = self._further(reading, claims_file)
            renewal = (
                RateComparison(self._files, new, old, True)
                if data is None
                else RateComparison.of_file(data, further, new, old)
            )
            found = impact(renewal.where(conditions), terms, names_of(by))
        name = other and (other.folder.resolve().name if other.folder else old if isinstance(old, str) else old.name)
        found.summary |= {"against_run": name, "where": [each.text for each in conditions]}
        place = other and other.folder and self.folder and relative(other.folder, self.folder)
        found.summary |= {"against_folder": place, "against_fit": other._results.fit_id if other and place else None}
        self._results.keep_impact(found, _asked(save))
        return found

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
        from ratefit.analysis.validation.out_of_fold import default_folds
        from ratefit.report.plots.painter import painter_for

        data = self.record["data"]
        if folds is None:
            folds = default_folds(data["rows_read"] - sum(data["rows_set_aside"].values()))
        elif folds:
            check_within("folds", folds, 2, limits.FOLDS, whole=True)
        with working(threads, scheduler), painter_for(data["rows_read"], threads):
            self._write_report(self._report_data(model, folds))
        return self._report_folder / "report.html"

    def export(self, output: Folder | None = None, *, round: int | None = None, model: str | None = None) -> Path:
        """Write the tariff for a rating system into `output`, or else `export/` in the run folder, and return that."""
        from ratefit.export.folder import check_digits, export_files

        check_digits(round)
        offer, records = self._offer(model), {peril: each.record for peril, each in self._results.by_peril.items()}
        fit_id = self._results.fit_id if self._results.record else None
        files = export_files(offer, records, fit_id, None if round is None else (int(round), self._files))
        return self._results.put_export(files, None if output is None else Path(output).expanduser())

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
            raise RatefitError(
                "A model file on its own can only predict, or export without rounding. Open its run folder instead."
            )
        return self._results

    @property
    def _report_folder(self) -> Path:
        if (folder := self._whole_run.folder) is None:
            raise RatefitError("A report goes into the run folder. Call `save` first.")
        return folder

    def _report_data(self, model: str | None, folds: int) -> "ReportData":
        from ratefit.report.build import build_report

        return build_report(self._results, self._report_folder, self._of_frequency(model), folds)

    def _write_report(self, report: "ReportData") -> None:
        from ratefit.report.excel.workbook import workbook
        from ratefit.report.html.page import render

        if (impact := report.find_impact()) is not None and impact.summary["data"] is None:
            report.lift_against(impact.summary["against"] or self._compared_with(impact.summary))
        self._results.add({"report.html": render(report), "tariff.xlsx": workbook(report)})

    def _compared_with(self, summary: Mapping[str, Any]) -> "Offer | None":
        """The tariff of an impact's other run, if that is still where it was and as it was."""
        from ratefit.run.load import load

        with suppress(RatefitError), about(argument("against_run")):
            other = load(self._report_folder / summary["against_folder"]) if summary["against_folder"] else None
            return other._offer(None) if other and other._results.fit_id == summary["against_fit"] else None
        return None

    def _of_frequency(self, model: Models) -> list[str]:
        if name := next((n for n in names_of(model) if n in self._results.severities and n not in self._tariffs), None):
            raise RatefitError(
                f"{quoted(name)} is a severity model, and this takes a frequency model.\n"
                f"To have it in every premium, set `tariff: {name}` under `severity`, and fit again."
            )
        return names_of(model)

    def _check_rivals(self, others: Sequence["Run"]) -> None:
        if not all(isinstance(other, Run) for other in others):
            raise RatefitError("`compare` takes other runs, each as an argument of its own: run.compare(a, b).")
        if any(list(other.perils) != list(self.perils) for other in others):
            raise RatefitError("These runs have different perils, so their likelihoods cannot be compared.")

    def _compared(self, table: pd.DataFrame, of_runs: bool, severity: bool, save: bool) -> pd.DataFrame:
        self._keep(_asked(save) and of_runs, **{"severity_" * severity + "comparison_of_runs": table})
        return table

    def _further(self, reading: Reading, claims_file: Data | None) -> "ScoringSource":
        from ratefit.config.load import reading_spec
        from ratefit.datasets.scoring import ScoringSource

        return ScoringSource(
            reading_spec(reading), self._results.provenance if self._results.record else None, claims_file
        )

    def _offer(self, model: str | None) -> "Offer":
        if not (model is None or isinstance(model, str)):
            raise RatefitError("`model` is one name here.")
        return self._offers(names_of(model), False)[0]

    def _offers(self, names: Sequence[str], risk_level: bool) -> list["Offer"]:
        """Each frequency that is named, or else the one that prices; and under it, the same of the severities."""
        from ratefit.rating.predict import Offer

        run = for_experience(self._results, "history") if risk_level else self._results
        wanted = halves(names, run.tariffs, run.severities)
        severities = [name for name in wanted.get(SEVERITY, ()) if name not in run.tariffs]
        tariffs = serving(run.tariffs, wanted.get(FREQUENCY, ()), run.declared, risk_level)
        offers = [
            Offer(f"{each.name} x {name}", {"": run.under(each, name)}) for each in tariffs for name in severities
        ]
        warn(model_notices(run.severities[name].model for name in severities))
        offers = offers or [Offer(each.name, {"": each}) for each in tariffs]
        check_premiums(each.tariffs[""] for each in offers)
        return offers

    @property
    def _files(self) -> "PortfolioSource":
        from ratefit.datasets.portfolio import PortfolioSource

        return PortfolioSource.fitted({peril: each.provenance for peril, each in self._whole_run.by_peril.items()})

    def _actual_expected(self, model: Models, by: Names) -> pd.DataFrame | None:
        """Of the models named; or else of the one that prices, and then of the others that can."""
        from ratefit.analysis.diagnostics.actual_expected import actual_expected

        if not (by := names_of(by)):
            return None
        others = [name for name, each in self._tariffs.items() if each.has_premiums and name != self.tariff]
        names = names_of(model) or [*filter(None, [self.tariff]), *others] * bool(others)
        return actual_expected(self._files, self._offers(names, False), by)

    def _predictions(
        self, data: Data, model: Models, history: Data | None, further: "ScoringSource", intervals: bool
    ) -> "Predictions":
        from ratefit.rating.predict import Predictions

        return Predictions(self._offers(names_of(model), history is not None), data, history, further, bool(intervals))

    def _predicted(
        self,
        data: Data,
        model: Models,
        output: Folder | None,
        history: Data | None,
        further: "ScoringSource",
        bom: bool,
        intervals: bool,
    ) -> "Predictions":
        from ratefit.store.prediction_files import check_destination, write_predictions

        if output is not None:
            output = os.path.expanduser(output)
            paths = [each for each in (data, history, further.claims) if isinstance(each, str | os.PathLike)]
            inputs = [each.spec for each in further.fitted.sources.values()] if further.fitted else []
            tables = [self.folder / f"{name}.csv" for name in (*TABLES, *COST_TABLES) if self.folder]
            check_destination(Path(output), [*inputs, *(DataSpec(os.fsdecode(each)) for each in paths)], tables)
        predictions, name = self._predictions(data, model, history, further, intervals), "predictions.csv"
        progress("Writing the predictions")
        if output is not None:
            predictions.path = Path(output)
            write_predictions(predictions.path, predictions, bom or self._results.bom)
        elif self.folder and self.folder.resolve() / name not in [path.resolve() for path in predictions.extract.paths]:
            try:
                self._results.add({name: csv_chunks(predictions)}, bom)
                predictions.path = self.folder / name
            except RatefitError as error:
                warn_of("predictions-not-saved", f"The predictions are not saved. {error}")
        return predictions

    def _for_report(self, save: bool, **tables: pd.DataFrame) -> list[pd.DataFrame]:
        """Each table names its fit, so that no later fit's report can show it."""
        tables = {name: table.assign(**{FIT_ID: self._results.fit_id}) for name, table in tables.items()}
        self._results.tables |= {name: table.copy() for name, table in tables.items()}
        self._keep(save, **tables)
        return list(tables.values())

    def _keep(self, save: bool, **tables: pd.DataFrame) -> None:
        if _asked(save):
            self._results.add({f"{name}.csv": csv_bytes(table) for name, table in tables.items()})


def _asked(save: object) -> bool:
    if isinstance(save, str | os.PathLike):
        raise RatefitError("Here `save` is True or False: the tables go into the run's own folder.")
    return bool(save)


def names_of(given: Names) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())
