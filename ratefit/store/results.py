"""The results of a fit. They always hold a mapping of perils, by default one."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ratefit.analysis.components import stacked
from ratefit.data.by_peril import ByPeril
from ratefit.datasets.provenance import Provenance
from ratefit.errors import RatefitError
from ratefit.glm.result import State, Status
from ratefit.plan.rating_plan import RatingPlan
from ratefit.rating.peril_totals import class_titles, model_name
from ratefit.store import run_folder
from ratefit.store.formats.model_file import dump_model, file_name, peril_folder
from ratefit.store.run_folder import MANIFEST, RUN, Manifest
from ratefit.store.run_output import COST_TABLES, TABLES, RunOutput
from ratefit.tariff.fitted import Cost, FittedTariff
from ratefit.tariff.model_choice import choose, known, pricing
from ratefit.tariff.tables.classes import ClassColumns


class Results(RunOutput):
    @property
    @abstractmethod
    def perils(self) -> "ByPeril[PerilResults]": ...

    @abstractmethod
    def variable_titles(self, model: str | None) -> dict[str, str]:
        """Return the rating variables of a model, or of them all, each with its column in `premiums.csv`."""

    @property
    def model_names(self) -> list[str]:
        """The frequency models of all perils."""
        return list(dict.fromkeys(name for peril in self.perils.values() for name in peril.tariffs))

    @property
    def severity_names(self) -> list[str]:
        return list(dict.fromkeys(name for peril in self.perils.values() for name in peril.severities))

    @property
    def chosen_name(self) -> str | None:
        """The name of the frequency model that prices, joined over the perils; None if some peril's cannot."""
        return _joined([peril.chosen_name for peril in self.perils.values()])

    @property
    def chosen_severity_name(self) -> str | None:
        return _joined([peril.chosen_severity_name for peril in self.perils.values()])


@dataclass(eq=False, kw_only=True)
class PerilResults(Results):
    """The models and tables of one peril. For a book that is not split, they are the whole run."""

    tariffs: dict[str, FittedTariff]
    severities: dict[str, FittedTariff] = field(default_factory=dict)

    @property
    def perils(self) -> "ByPeril[PerilResults]":
        return ByPeril.one(self)

    @property
    def own_tables(self) -> tuple[str, ...]:
        if self.severities:
            return (*TABLES, *COST_TABLES)
        return TABLES[:5] if self.is_of_format_1 else TABLES

    @property
    def provenance(self) -> Provenance:
        models = [each.model for each in (*self.tariffs.values(), *self.severities.values())]
        terms = {name: term for model in models for name, term in model.variables.items()}
        families = [each.model.family for each in self.tariffs.values()]
        return Provenance(self.record, self.folder, families, self.frames, terms)

    @property
    def declared(self) -> str | None:
        """The config's `tariff`."""
        name: str | None = self.record.config.get("tariff") if self.stored_record else None
        return name

    @property
    def pricing(self) -> FittedTariff:
        return pricing(self.tariffs, self.declared)

    @property
    def chosen_name(self) -> str | None:
        """The name of the frequency model that prices, or None if it cannot."""
        try:
            return choose(self.tariffs, self.declared).tariff.name
        except RatefitError:
            return None

    @property
    def chosen_severity_name(self) -> str | None:
        """The name of the severity in the premiums, or None if there is none or it cannot price."""
        cost = next(iter(self.tariffs.values())).cost
        return cost.severity.name if cost and cost.severity.model.can_price else None

    @property
    def ok(self) -> bool:
        """Whether no model failed and every check held."""
        tariffs = (*self.tariffs.values(), *self.severities.values())
        return not any(each.model.status == Status.FAILED for each in tariffs) and not self.record.failed_checks

    def under(self, tariff: FittedTariff, severity: str) -> FittedTariff:
        """Return a tariff with another of the run's severities than the one that prices."""
        assert tariff.cost is not None and self.record.severity is not None
        load = self.record.severity.loads[severity][tariff.name]
        cost = Cost(self.severities[severity], np.nan if load is None else load, tariff.cost.load_variance)
        return replace(tariff, cost=cost)

    def variable_titles(self, model: str | None) -> dict[str, str]:
        titles = ClassColumns(self.tariffs.values()).titles
        names = self.tariffs[known(model, self.tariffs)].variables if model else titles
        return {name: titles[name] for name in names}

    def _identifying_facts(self) -> list[object]:
        facts: list[object] = []
        for name, tariff in (*self.tariffs.items(), *self.severities.items()):
            model, log_likelihood = tariff.model, tariff.model.statistics.log_likelihood
            values = np.where(model.states == State.UNDETERMINED, 0.0, model.coefficients).round(5) + 0.0
            facts += [name, model.family.name, model.link.name, model.panel, model.offset, model.labels]
            facts += [values.tolist(), f"{log_likelihood:.7g} {tariff.yearly_factor:.7g}", tariff.controls]
            if tariff.cost:
                facts.append(f"{tariff.cost.severity.name} {tariff.load:.7g}")
        return facts

    def _class_columns(self) -> Mapping[str, bool]:
        return ClassColumns(self.tariffs.values()).holds_text

    def _model_files(self, folder: Path) -> tuple[dict[str, bytes], list[str]]:
        files = {file_name(name): dump_model(tariff) for name, tariff in self.tariffs.items()}
        files |= {file_name(name, True): dump_model(tariff) for name, tariff in self.severities.items()}
        return files, list(files)


@dataclass(eq=False, kw_only=True)
class BookResults(Results):
    """The totals of a book that is split into perils. Each peril has a run folder of its own inside the book's."""

    members: dict[str, PerilResults]

    @property
    def perils(self) -> ByPeril[PerilResults]:
        return ByPeril(self.members)

    @property
    def own_tables(self) -> tuple[str, ...]:
        return (*TABLES, *COST_TABLES)

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.record, self.folder, [], self.frames, {})

    def table(self, name: str) -> pd.DataFrame:
        if name in ("premiums", "cost"):
            return super().table(name)
        return stacked(self.perils.map(lambda peril: peril.table(name)), "peril")

    def variable_titles(self, model: str | None) -> dict[str, str]:
        in_book = class_titles(self.perils.map(lambda peril: peril.pricing))
        titles = (each for peril in self.members.values() for each in peril.variable_titles(None).items())
        return {name: in_book.get(name, title) for name, title in titles}

    def saved_as(self, folder: Path, files: Mapping[str, bytes]) -> None:
        super().saved_as(folder, files)
        for name, peril in self.members.items():
            peril.saved_as(folder / peril_folder(name), {RUN: files[f"{peril_folder(name)}/{RUN}"]})

    def _identifying_facts(self) -> list[object]:
        return [(name, peril.fit_id) for name, peril in self.members.items()]

    def _class_columns(self) -> Mapping[str, bool]:
        return dict.fromkeys(class_titles(self.perils.map(lambda peril: peril.pricing)).values(), True)

    def _model_files(self, folder: Path) -> tuple[dict[str, bytes], list[str]]:
        files, config = dict[str, bytes](), self.record.config_file
        for name, peril in self.members.items():
            inside = peril_folder(name)
            own = peril.files(folder / inside)
            config_from_peril = config and run_folder.relative(Path(config), folder / inside)
            own[MANIFEST] = Manifest.of(own, config_from_peril, peril.fit_id).dumped()
            files |= {f"{inside}/{file}": content for file, content in own.items()}
        return files, [f"{peril_folder(name)}/{RUN}" for name in self.members]


@dataclass(eq=False, kw_only=True)
class PlanResults(Results):
    """A rating plan that was opened on its own. It has no fitted models, no tables and no folder."""

    plan: RatingPlan
    file: Path

    @property
    def perils(self) -> ByPeril[PerilResults]:
        return ByPeril({}, is_split=False)

    @property
    def model_names(self) -> list[str]:
        return [self.plan.name]

    @property
    def chosen_name(self) -> str:
        return self.plan.name

    @property
    def own_tables(self) -> tuple[str, ...]:
        return ()

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.record, None, [], self.frames, {})

    def variable_titles(self, model: str | None) -> dict[str, str]:
        return {name: name for name in self.plan.variables}

    def _identifying_facts(self) -> list[object]:
        return []

    def _class_columns(self) -> Mapping[str, bool]:
        return {}

    def _model_files(self, folder: Path) -> tuple[dict[str, bytes], list[str]]:
        return {}, []


def _joined(names: Sequence[str | None]) -> str | None:
    return model_name(filter(None, names)) if names and all(names) else None
