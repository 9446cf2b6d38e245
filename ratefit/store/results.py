"""The results of a fit. They always hold a mapping of perils, by default one."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ratefit.analysis.components import stack_tables
from ratefit.data.by_peril import ByPeril
from ratefit.datasets.provenance import Provenance
from ratefit.errors import RatefitError
from ratefit.glm.result import CoefficientState, FitStatus
from ratefit.plan.rating_plan import RatingPlan
from ratefit.rating.peril_totals import class_titles, joined_model_name
from ratefit.store import run_folder
from ratefit.store.formats.model_file import dump_model, model_file_name, peril_folder
from ratefit.store.run_folder import MANIFEST_FILE, RUN_FILE, Manifest
from ratefit.store.run_output import COST_TABLES, FIT_TABLES, RunOutput
from ratefit.tariff.fitted import ClaimCost, FittedTariff
from ratefit.tariff.model_choice import check_model_name, select_tariff, select_tariff_or_fallback
from ratefit.tariff.tables.classes import ClassColumns


class RunResults(RunOutput):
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
    def selected_name(self) -> str | None:
        """The name of the frequency model that prices, joined over the perils; None if some peril's cannot."""
        return _joined([peril.selected_name for peril in self.perils.values()])

    @property
    def selected_severity_name(self) -> str | None:
        return _joined([peril.selected_severity_name for peril in self.perils.values()])


@dataclass(eq=False, kw_only=True)
class PerilResults(RunResults):
    """The models and tables of one peril. For a book that is not split, they are the whole run."""

    tariffs: dict[str, FittedTariff]
    severities: dict[str, FittedTariff] = field(default_factory=dict)

    @property
    def perils(self) -> "ByPeril[PerilResults]":
        return ByPeril.from_unsplit_book(self)

    @property
    def fit_table_names(self) -> tuple[str, ...]:
        if self.severities:
            return (*FIT_TABLES, *COST_TABLES)
        return FIT_TABLES[:5] if self.is_format_1 else FIT_TABLES

    @property
    def provenance(self) -> Provenance:
        models = [each.model for each in (*self.tariffs.values(), *self.severities.values())]
        terms = {name: term for model in models for name, term in model.variables.items()}
        families = [each.model.family for each in self.tariffs.values()]
        return Provenance(self.record, self.folder, families, self.frames, terms)

    @property
    def declared_model(self) -> str | None:
        """The config's `tariff`."""
        name: str | None = self.record.config.get("tariff") if self.stored_record else None
        return name

    @property
    def selected_tariff(self) -> FittedTariff:
        return select_tariff_or_fallback(self.tariffs, self.declared_model)

    @property
    def selected_name(self) -> str | None:
        """The name of the frequency model that prices, or None if it cannot."""
        try:
            return select_tariff(self.tariffs, self.declared_model).tariff.name
        except RatefitError:
            return None

    @property
    def selected_severity_name(self) -> str | None:
        """The name of the severity in the premiums, or None if there is none or it cannot price."""
        cost = next(iter(self.tariffs.values())).cost
        return cost.severity.name if cost and cost.severity.model.can_price else None

    @property
    def ok(self) -> bool:
        """Whether no model failed and every check held."""
        tariffs = (*self.tariffs.values(), *self.severities.values())
        return not any(each.model.status == FitStatus.FAILED for each in tariffs) and not self.record.failed_checks

    def tariff_with_severity(self, tariff: FittedTariff, severity: str) -> FittedTariff:
        """Return a tariff with another of the run's severities than the one that prices."""
        assert tariff.cost is not None and self.record.severity is not None
        load = self.record.severity.loads[severity][tariff.name]
        cost = ClaimCost(self.severities[severity], np.nan if load is None else load, tariff.cost.load_variance)
        return replace(tariff, cost=cost)

    def variable_titles(self, model: str | None) -> dict[str, str]:
        titles = ClassColumns(self.tariffs.values()).titles
        names = self.tariffs[check_model_name(model, self.tariffs)].variables if model else titles
        return {name: titles[name] for name in names}

    def _identifying_facts(self) -> list[object]:
        facts: list[object] = []
        for name, tariff in (*self.tariffs.items(), *self.severities.items()):
            model, log_likelihood = tariff.model, tariff.model.statistics.log_likelihood
            values = np.where(model.states == CoefficientState.UNDETERMINED, 0.0, model.coefficients).round(5) + 0.0
            facts += [name, model.family.name, model.link.name, model.is_panel, model.offset, model.labels]
            facts += [values.tolist(), f"{log_likelihood:.7g} {tariff.yearly_factor:.7g}", tariff.controls]
            if tariff.cost:
                facts.append(f"{tariff.cost.severity.name} {tariff.load:.7g}")
        return facts

    def _class_columns(self) -> Mapping[str, bool]:
        return ClassColumns(self.tariffs.values()).holds_text

    def _model_files(self, folder: Path) -> tuple[dict[str, bytes], list[str]]:
        files = {model_file_name(name): dump_model(tariff) for name, tariff in self.tariffs.items()}
        files |= {model_file_name(name, True): dump_model(tariff) for name, tariff in self.severities.items()}
        return files, list(files)


@dataclass(eq=False, kw_only=True)
class BookResults(RunResults):
    """The totals of a book that is split into perils. Each peril has a run folder of its own inside the book's."""

    members: dict[str, PerilResults]

    @property
    def perils(self) -> ByPeril[PerilResults]:
        return ByPeril(self.members)

    @property
    def fit_table_names(self) -> tuple[str, ...]:
        return (*FIT_TABLES, *COST_TABLES)

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.record, self.folder, [], self.frames, {})

    def table(self, name: str) -> pd.DataFrame:
        if name in ("premiums", "cost"):
            return super().table(name)
        return stack_tables(self.perils.map(lambda peril: peril.table(name)), "peril")

    def variable_titles(self, model: str | None) -> dict[str, str]:
        in_book = class_titles(self.perils.map(lambda peril: peril.selected_tariff))
        titles = (each for peril in self.members.values() for each in peril.variable_titles(None).items())
        return {name: in_book.get(name, title) for name, title in titles}

    def mark_saved(self, folder: Path, files: Mapping[str, bytes]) -> None:
        super().mark_saved(folder, files)
        for name, peril in self.members.items():
            peril.mark_saved(folder / peril_folder(name), {RUN_FILE: files[f"{peril_folder(name)}/{RUN_FILE}"]})

    def _identifying_facts(self) -> list[object]:
        return [(name, peril.fit_id) for name, peril in self.members.items()]

    def _class_columns(self) -> Mapping[str, bool]:
        return dict.fromkeys(class_titles(self.perils.map(lambda peril: peril.selected_tariff)).values(), True)

    def _model_files(self, folder: Path) -> tuple[dict[str, bytes], list[str]]:
        files, config = dict[str, bytes](), self.record.config_file
        for name, peril in self.members.items():
            inside = peril_folder(name)
            own = peril.fit_files(folder / inside)
            config_from_peril = config and run_folder.relative_path(Path(config), folder / inside)
            own[MANIFEST_FILE] = Manifest.from_files(own, config_from_peril, peril.fit_id).to_json()
            files |= {f"{inside}/{file}": content for file, content in own.items()}
        return files, [f"{peril_folder(name)}/{RUN_FILE}" for name in self.members]


@dataclass(eq=False, kw_only=True)
class PlanResults(RunResults):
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
    def selected_name(self) -> str:
        return self.plan.name

    @property
    def fit_table_names(self) -> tuple[str, ...]:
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
    return joined_model_name(filter(None, names)) if names and all(names) else None
