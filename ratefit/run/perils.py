"""A run of a book with perils. Each peril is a whole run; a job is done on each, and their tables are stacked."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import pandas as pd

from ratefit.analysis.components import stacked
from ratefit.datasets.sources import Data
from ratefit.messages import about
from ratefit.parallel.context import working
from ratefit.rating.peril_totals import class_titles, model_name
from ratefit.run.run import Models, Names, Reading, Run, names_of
from ratefit.store.results import FIT_ID, SCALE_TABLES
from ratefit.tariff.model_choice import known

if TYPE_CHECKING:
    from ratefit.analysis.diagnostics.residuals import Diagnosis
    from ratefit.datasets.scoring import ScoringSource
    from ratefit.experience.scale import BonusMalusScale
    from ratefit.rating.predict import Offer
    from ratefit.report.data import ReportData

T = TypeVar("T")


class RunOfPerils(Run):
    def __repr__(self) -> str:
        return f"<ratefit.Run of the perils {', '.join(self.perils)}>"

    @property
    def models(self) -> list[str]:
        return list(dict.fromkeys(name for run in self.perils.values() for name in run.models))

    @property
    def severity_models(self) -> list[str]:
        return list(dict.fromkeys(name for run in self.perils.values() for name in run.severity_models))

    @property
    def tariff(self) -> str | None:
        return _together([run.tariff for run in self.perils.values()])

    @property
    def severity_tariff(self) -> str | None:
        return _together([run.severity_tariff for run in self.perils.values()])

    @property
    def ok(self) -> bool:
        return all(run.ok for run in self.perils.values())

    def variables(self, model: str | None = None) -> dict[str, str]:
        own = {name: title for run in self.perils.values() for name, title in run.variables().items()}
        titles = class_titles({name: each.pricing for name, each in self._results.perils.items()})
        return {name: titles.get(name, title) for name, title in own.items()}

    def compare(self, *others: Run, by: str = "aic", save: bool = False, severity: bool = False) -> pd.DataFrame:
        self._check_rivals(others)
        tables = {}
        for name, run in self.perils.items():
            with about(name):
                tables[name] = run.compare(*(other.perils[name] for other in others), by=by, severity=severity)
        return self._compared(stacked(tables, "peril"), bool(others), severity, save)

    def bonus_malus(
        self,
        years: int = 5,
        claims: int = 4,
        model: Models = None,
        *,
        classes: Mapping[str, object] | None = None,
        save: bool = False,
    ) -> pd.DataFrame:
        def job(run: Run, names: list[str]) -> pd.DataFrame:
            others = self.variables().keys() - run.variables().keys()
            own = {name: value for name, value in (classes or {}).items() if name not in others}
            return run.bonus_malus(years, claims, names, classes=own, save=save)

        table = stacked(self._each(model, job), "peril")
        figures = list(table.loc[:, "years":"premium"].columns)
        table = table[[*table.columns.drop([*figures, "peril"]), *figures, "peril"]]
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
        from ratefit.experience.scale import BonusMalusScale

        found = self._each(model, lambda run, own: run.scale(levels, up, down=down, start=start, model=own, save=save))
        tables = (stacked({name: each[at] for name, each in found.items()}, "peril") for at in range(len(SCALE_TABLES)))
        return BonusMalusScale(*self._for_report(save, **dict(zip(SCALE_TABLES, tables, strict=True))))

    def diagnose(
        self,
        model: Models = None,
        *,
        save: bool = False,
        by: Names = None,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Diagnosis":
        from ratefit.analysis.diagnostics.residuals import Diagnosis

        with working(threads, scheduler):
            whole = self._actual_expected(model, by)
            found = Diagnosis.of_perils(self._each(model, lambda run, names: run.diagnose(names, save=save, by=by)))
        found.actual_expected = whole
        self._keep(
            save, counts=found.counts, qq=found.quantiles, **({} if whole is None else {"actual_expected": whole})
        )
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
        def job(run: Run, names: list[str]) -> pd.DataFrame:
            return run.validate(
                folds,
                holdout=holdout,
                claims_file=claims_file,
                model=names,
                reading=reading,
                save=save,
                holdout_where=holdout_where,
            )

        with working(threads, scheduler):
            self._further(reading, claims_file)
            found = self._each(model, job)
        table = stacked({name: each.drop(columns=FIT_ID) for name, each in found.items()}, "peril")
        table.attrs["unscored"] = [f"{peril}: {name}" for peril, own in found.items() for name in own.attrs["unscored"]]
        return self._for_report(save, validation=table)[0]

    def _report_data(self, model: str | None, folds: int) -> "ReportData":
        """Each peril's own report is written on the way."""
        from ratefit.report.data import ReportData

        if model:
            known(model, self.models)
        own = {}
        for name, run in self.perils.items():
            with about(name):
                own[name] = run._report_data(model if model in run.models else None, folds)
                run._write_report(own[name])
        report = ReportData(self._results, {name: each.perils[""] for name, each in own.items()})
        if failed := next((name for name, each in own.items() if not each.evidence), None):
            report.no_evidence = f"{failed}: " * bool(folds) + own[failed].no_evidence
        else:
            report.weigh([part for each in own.values() for part in each.held_out], folds)
        return report

    def _further(self, reading: Reading, claims_file: Data | None) -> "ScoringSource":
        further, perils = super()._further(reading, claims_file), self._results.perils
        further.tell_of_other_perils(next(iter(perils.values())).pricing.model.roles, perils)
        return further

    def _offers(self, names: Sequence[str], risk_level: bool) -> list["Offer"]:
        """A peril that lacks a model that is named takes its own `tariff`."""
        from ratefit.rating.predict import Offer

        offers = []
        for wanted in [[known(name, _names(self))] for name in names] or [[]]:
            own = {}
            for peril, run in self.perils.items():
                with about(peril):
                    (own[peril],) = run._offers([name for name in wanted if name in _names(run)], risk_level)
            tariffs = {peril: each.tariffs[""] for peril, each in own.items()}
            offers.append(Offer(model_name(each.name for each in own.values()), tariffs))
        return offers

    def _each(self, model: Models, job: Callable[[Run, list[str]], T]) -> dict[str, T]:
        """On the perils that have some of the models named."""
        names, done = [known(name, _names(self)) for name in names_of(model)], {}
        for peril, run in self.perils.items():
            if (own := [name for name in names if name in _names(run)]) or not names:
                with about(peril):
                    done[peril] = job(run, own)
        return done


def _names(run: Run) -> list[str]:
    return [*run.models, *run.severity_models]


def _together(names: Sequence[str | None]) -> str | None:
    return model_name(filter(None, names)) if all(names) else None
