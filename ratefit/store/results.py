"""These classes hold the results of a fit: for one peril, for a book of several, or for a rating plan alone.

Each presents its results as a mapping of perils, so callers treat a book that is not split as one default peril.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self, cast

import numpy as np
import pandas as pd

from ratefit.analysis.components import stack_tables
from ratefit.config.spec import Config
from ratefit.data.by_peril import ByPeril
from ratefit.datasets.provenance import Provenance
from ratefit.errors import RatefitError
from ratefit.glm.result import CoefficientState, FitStatus
from ratefit.io.extract import Extract
from ratefit.notices import Notice
from ratefit.plan.loadings import Loadings
from ratefit.plan.rating_plan import RatingPlan
from ratefit.rating.peril_totals import class_titles, joined_model_name
from ratefit.selected_rates.current import CurrentRates, CurrentTariff
from ratefit.store import run_folder
from ratefit.store.formats.document import damaged_file_error
from ratefit.store.formats.model_file import dump_model, model_file_name, peril_folder
from ratefit.store.formats.plan_file import dump_plan, parse_plan
from ratefit.store.run_folder import MANIFEST_FILE, RUN_FILE, Manifest
from ratefit.store.run_output import (
    COST_TABLES,
    FIT_TABLES,
    RATE_LEVEL_TABLES,
    SELECTION_TABLES,
    ModelFiles,
    RunOutput,
    is_unchanged_run_file,
    read_stored,
)
from ratefit.tariff.fitted import ClaimCost, FittedTariff, FittedVolume
from ratefit.tariff.model_choice import check_model_name, select_tariff, select_tariff_or_fallback
from ratefit.tariff.tables.classes import ClassColumns
from ratefit.tariff.tables.selected_classes import at_indicated_rates

_FORMAT_1_TABLES = ("parameters", "comparison", "tests", "relativities", "premiums")
_CURRENT_TARIFF_FILE = "current_tariff.json"


@dataclass(eq=False, kw_only=True)
class RunResults(RunOutput):
    """The output of a run, with the fitted models of each of its perils."""

    is_indicated: bool = False  # whether this is the view of a run that leaves out its selected rates

    @property
    @abstractmethod
    def perils(self) -> "ByPeril[PerilResults]": ...

    @abstractmethod
    def variable_titles(self, model: str | None) -> dict[str, str]:
        """Return the rating variables of a model, or of all models, each with its column in `premiums.csv`."""

    @property
    def rate_level_table_names(self) -> list[str]:
        return self.record.rate_level_tables if self.stored_record else []

    @property
    def selection_table_names(self) -> list[str]:
        return self.record.selection_tables if self.stored_record and not self.is_indicated else []

    def add_selection_tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Add tables of selected rates to those of a fit that is not yet saved."""
        if tables:
            self.tables |= tables
            self.stored_record = self.record.with_fields(selection_tables=[*self.record.selection_tables, *tables])

    def table(self, name: str) -> pd.DataFrame:
        table = super().table(name)
        return at_indicated_rates(table) if name == "premiums" and self.is_indicated else table

    @cached_property
    def current_tariff(self) -> CurrentTariff | None:
        """The tariff that the config named as the current one, from the run's own copy of its rates."""
        if not self.stored_record or not self.record.current_tariff:
            return None
        path = (self.folder or Path()) / _CURRENT_TARIFF_FILE
        content = read_stored(path, str(damaged_file_error(str(self.folder), f"{path.name} is missing")))
        if not is_unchanged_run_file(path.name, content, self.record, Manifest.read(path.parent)):
            raise damaged_file_error(str(path), "it has changed since ratefit wrote it")
        return CurrentTariff(self.record.current_tariff, parse_plan(content, str(path)))

    def set_current_tariff(self, current: CurrentTariff) -> None:
        """Keep the current tariff with a fit that is not yet saved, and with each of its perils."""
        for results in (self, *self.perils.values()):
            results.current_tariff = current
            results.stored_record = results.record.with_fields(current_tariff=current.name)

    def mark_saved(self, folder: Path, files: Mapping[str, bytes]) -> None:
        super().mark_saved(folder, files)
        vars(self).pop("indicated", None)  # That view would not know the folder.

    def _other_files(self) -> dict[str, bytes]:
        return {_CURRENT_TARIFF_FILE: dump_plan(self.current_tariff.plan)} if self.current_tariff else {}

    @cached_property
    def indicated(self) -> "RunResults":
        """A view of the run in which every model has its own rates. It is the run itself if none has any others."""
        if not any(tariff.selected for peril in self.perils.values() for tariff in peril.tariffs.values()):
            return self
        view = self._without_selected_rates()
        if self.stored_record:
            # The view has an identifier of its own, so that its saved results cannot pass for those of the run.
            view.fit_id = f"{self.fit_id}-indicated"
            view.current_tariff = self.current_tariff
        return view

    def _without_selected_rates(self) -> Self:
        return replace(self, is_indicated=True, tables=dict(self.tables), impact=None)

    @property
    def loadings(self) -> Loadings | None:
        """The loadings of a whole run. The run of one peril has none, since they apply to the sum over the perils."""
        if self.stored_record is None or self.record.peril:
            return None
        return Loadings.from_settings(self.record.config)

    @property
    def fitted_volume(self) -> FittedVolume:
        perils = self.perils.values()
        claims = sum(peril.selected_tariff.model.statistics.actual_claims for peril in perils)
        records = [peril.stored_record and peril.record.severity for peril in perils]
        moments = [record.cost_moments for record in records if record and record.cost_moments]
        if len(moments) < len(perils):
            return FittedVolume(claims)
        cost, squares = np.sum(moments, axis=0)
        return FittedVolume(claims, float(squares / cost))

    def _loading_facts(self) -> list[object]:
        return [self.loadings.model_dump(exclude_defaults=True)] if self.loadings else []

    @property
    def model_names(self) -> list[str]:
        """The names of the frequency models of all perils, each once."""
        return list(dict.fromkeys(name for peril in self.perils.values() for name in peril.tariffs))

    @property
    def severity_names(self) -> list[str]:
        """The names of the severity models of all perils, each once."""
        return list(dict.fromkeys(name for peril in self.perils.values() for name in peril.severities))

    @property
    def selected_name(self) -> str | None:
        """The names of the perils' selected frequency models, joined into one; None if some peril has none."""
        return _join_names([peril.selected_name for peril in self.perils.values()])

    @property
    def selected_severity_name(self) -> str | None:
        """The names of the perils' selected severity models, joined into one; None if some peril has none."""
        return _join_names([peril.selected_severity_name for peril in self.perils.values()])


@dataclass(eq=False, kw_only=True)
class PerilResults(RunResults):
    """The models and tables of one peril. For a book that is not split, they are the whole run."""

    tariffs: dict[str, FittedTariff]  # the frequency models by name, each with the selected severity if there is one
    severities: dict[str, FittedTariff] = field(default_factory=dict)  # the severity models by name

    @property
    def perils(self) -> "ByPeril[PerilResults]":
        return ByPeril.from_unsplit_book(self)

    @property
    def fit_table_names(self) -> tuple[str, ...]:
        if self.is_format_1:
            return _FORMAT_1_TABLES
        return (
            *FIT_TABLES,
            *(COST_TABLES if self.severities else ()),
            *self.rate_level_table_names,
            *self.selection_table_names,
        )

    def _without_selected_rates(self) -> Self:
        tariffs = {name: replace(tariff, selected=None) for name, tariff in self.tariffs.items()}
        return replace(super()._without_selected_rates(), tariffs=tariffs)

    @property
    def provenance(self) -> Provenance:
        models = [tariff.model for tariff in (*self.tariffs.values(), *self.severities.values())]
        terms = {name: term for model in models for name, term in model.variables.items()}
        families = [tariff.model.family for tariff in self.tariffs.values()]
        frames = self.frames
        if self.record.current_tariff:
            frames = frames._replace(current_tariff=self._current_rates)
        return Provenance(self.record, self.folder, families, frames, terms)

    def _current_rates(self, config: Config, extract: Extract) -> CurrentRates | None:
        assert self.current_tariff is not None
        return self.current_tariff.peril_reader(config, extract)

    @property
    def declared_model(self) -> str | None:
        """The name of the frequency model that the config's `tariff` key selects, if it has that key."""
        name: str | None = self.record.config.get("tariff") if self.stored_record else None
        return name

    @property
    def selected_tariff(self) -> FittedTariff:
        """The tariff of the selected model. If no model can price, it is a tariff whose premiums are empty."""
        return select_tariff_or_fallback(self.tariffs, self.declared_model)

    @property
    def selected_name(self) -> str | None:
        """The name of the selected frequency model, or None if it cannot price."""
        try:
            return select_tariff(self.tariffs, self.declared_model).tariff.name
        except RatefitError:
            return None

    @property
    def selected_severity_name(self) -> str | None:
        """The name of the severity model in the premiums, or None if there is none or it cannot price."""
        cost = next(iter(self.tariffs.values())).cost  # Every tariff of a peril has the same severity model.
        return cost.severity.name if cost and cost.severity.model.can_price else None

    @property
    def ok(self) -> bool:
        """Whether no model failed and every check held."""
        tariffs = (*self.tariffs.values(), *self.severities.values())
        has_failed_model = any(tariff.model.status == FitStatus.FAILED for tariff in tariffs)
        return not has_failed_model and not self.record.failed_checks

    def tariff_with_severity(self, tariff: FittedTariff, severity: str) -> FittedTariff:
        """Return a tariff with the named severity model, and the load for that pair, in place of the selected one."""
        assert tariff.cost is not None and self.record.severity is not None
        load = self.record.severity.loads[severity][tariff.name]
        cost = ClaimCost(self.severities[severity], np.nan if load is None else load, tariff.cost.load_variance)
        return replace(tariff, cost=cost)

    def variable_titles(self, model: str | None) -> dict[str, str]:
        titles = ClassColumns(self.tariffs.values()).titles
        names = self.tariffs[check_model_name(model, self.tariffs)].variables if model else titles
        return {name: titles[name] for name in names}

    def _identifying_facts(self) -> list[object]:
        """Return each model's specification and estimates, rounded so that floating-point noise leaves them equal."""
        facts: list[object] = []
        for name, tariff in (*self.tariffs.items(), *self.severities.items()):
            model = tariff.model
            coefficients = np.where(model.states == CoefficientState.UNDETERMINED, 0.0, model.coefficients)
            rounded = coefficients.round(5) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
            figures = f"{model.statistics.log_likelihood:.7g} {tariff.yearly_factor:.7g}"
            facts += [name, model.family.name, model.link.name, model.is_panel, model.offset, model.labels]
            facts += [rounded.tolist(), figures, tariff.controls]
            if tariff.cost:
                facts.append(f"{tariff.cost.severity.name} {tariff.load:.7g}")
            for part in tariff.selected.premium if tariff.selected else ():
                facts += [f"{part.base:.7g}", *((table.values.round(6) + 0.0).tolist() for table in part.tables)]
        return [*facts, *self._loading_facts()]

    def _class_columns(self) -> Mapping[str, bool]:
        return ClassColumns(self.tariffs.values()).holds_text

    def _model_files(self, folder: Path) -> ModelFiles:
        files = {model_file_name(name): dump_model(tariff) for name, tariff in self.tariffs.items()}
        for name, severity in self.severities.items():
            files[model_file_name(name, is_severity=True)] = dump_model(severity)
        return ModelFiles(files, names_in_record=list(files))


@dataclass(eq=False, kw_only=True)
class BookResults(RunResults):
    """The totals of a book that is split into perils. Each peril has a run folder of its own inside the book's."""

    members: dict[str, PerilResults]  # by the name of the peril

    @property
    def perils(self) -> ByPeril[PerilResults]:
        return ByPeril(self.members)

    @property
    def fit_table_names(self) -> tuple[str, ...]:
        return (*FIT_TABLES, *COST_TABLES, *self.rate_level_table_names, *self.selection_table_names)

    def _without_selected_rates(self) -> Self:
        members = {name: cast(PerilResults, peril.indicated) for name, peril in self.members.items()}
        return replace(super()._without_selected_rates(), members=members)

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.record, self.folder, [], self.frames, {})

    def table(self, name: str) -> pd.DataFrame:
        """Return a table that the book has of its own, or else the perils' tables one below another."""
        if name in ("premiums", "cost", *RATE_LEVEL_TABLES, *SELECTION_TABLES):
            return super().table(name)
        return stack_tables(self.perils.map(lambda peril: peril.table(name)), "peril")

    def variable_titles(self, model: str | None) -> dict[str, str]:
        book_titles = self._class_titles()
        titles = {}
        for peril in self.members.values():
            for name, peril_title in peril.variable_titles(None).items():
                titles[name] = book_titles.get(name, peril_title)
        return titles

    def mark_saved(self, folder: Path, files: Mapping[str, bytes]) -> None:
        super().mark_saved(folder, files)
        for name, peril in self.members.items():
            subfolder = peril_folder(name)
            peril.mark_saved(folder / subfolder, {RUN_FILE: files[f"{subfolder}/{RUN_FILE}"]})

    def _class_titles(self) -> Mapping[str, str]:
        """Return the column in the book's `premiums.csv` of each variable that defines its risk classes."""
        return class_titles(self.perils.map(lambda peril: peril.selected_tariff))

    def _identifying_facts(self) -> list[object]:
        facts: list[object] = [(name, peril.fit_id) for name, peril in self.members.items()]
        return [*facts, *self._loading_facts()]

    def _class_columns(self) -> Mapping[str, bool]:
        return dict.fromkeys(self._class_titles().values(), True)

    def _model_files(self, folder: Path) -> ModelFiles:
        """Return the complete run folder of each peril, with a manifest of its own."""
        files: dict[str, bytes] = {}
        config_file = self.record.config_file
        for name, peril in self.members.items():
            subfolder = peril_folder(name)
            peril_files = peril.fit_files(folder / subfolder)
            config_from_peril = config_file and run_folder.relative_path(Path(config_file), folder / subfolder)
            peril_files[MANIFEST_FILE] = Manifest.from_files(peril_files, config_from_peril, peril.fit_id).to_json()
            files |= {f"{subfolder}/{file}": content for file, content in peril_files.items()}
        return ModelFiles(files, names_in_record=[f"{peril_folder(name)}/{RUN_FILE}" for name in self.members])


@dataclass(eq=False, kw_only=True)
class PlanResults(RunResults):
    """A rating plan, an export or a tariff file. It has no fitted models, no tables and no folder."""

    plan: RatingPlan
    file: Path
    stored_volume: FittedVolume = field(default_factory=FittedVolume)
    serious_notices: Sequence[Notice] = ()  # those of the fit, which an export records

    @property
    def perils(self) -> ByPeril[PerilResults]:
        return ByPeril({}, is_split=False)

    @property
    def fitted_volume(self) -> FittedVolume:
        return self.stored_volume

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

    def _model_files(self, folder: Path) -> ModelFiles:
        return ModelFiles({}, names_in_record=[])


def _join_names(names: Sequence[str | None]) -> str | None:
    """Return one name for the models of all perils, or None if there are no perils or a name is missing."""
    return joined_model_name(filter(None, names)) if names and all(names) else None
