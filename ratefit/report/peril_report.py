"""The figures that the report and the workbook show of one frequency model and its severity."""

from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path

import pandas as pd

from ratefit.analysis.components import split_by_component
from ratefit.analysis.diagnostics.drivers import tariff_drivers
from ratefit.analysis.diagnostics.groups import VariableGroups, group_variables, range_cuts
from ratefit.analysis.diagnostics.large_losses import LossDistribution
from ratefit.analysis.diagnostics.one_way import one_way_tables
from ratefit.analysis.diagnostics.protected_groups import protected_exhibits
from ratefit.analysis.diagnostics.residuals import diagnose
from ratefit.analysis.diagnostics.sold_level import sold_level_variance
from ratefit.component import Component
from ratefit.datasets.run_record import RunRecord
from ratefit.datasets.training import TrainingData
from ratefit.errors import listed
from ratefit.experience.bonus_malus import bonus_malus_table, experience_notices
from ratefit.experience.double_counting import double_counting_notice
from ratefit.experience.scale import BonusMalusScale, price_scales
from ratefit.experience.transition_rules import TransitionRules
from ratefit.glm.result import FitStatus
from ratefit.notices import Notice, notice, warn
from ratefit.parallel.context import compute
from ratefit.rate_level.adjustments import peril_adjustments
from ratefit.rate_level.tables import with_peril_column
from ratefit.report.tables import cost_tables, summaries
from ratefit.selected_rates.book import SelectionBook
from ratefit.selected_rates.selector import RateSelection
from ratefit.store.corrections import outdated_run_notice
from ratefit.store.formats.uncoded_warnings import BALANCE_CODES
from ratefit.store.results import PerilResults
from ratefit.store.run_output import COST_TABLES, FIT_ID_KEY, FIT_TABLES, SCALE_TABLES
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import (
    check_premiums,
    model_notices,
    select_and_log_tariffs,
    sort_by_aic,
    tariffs_with_likelihood,
    unusable_reason,
)
from ratefit.tariff.tables.classes import ClassColumns, choose_classes

# The size of a bonus-malus table.
_BONUS_MALUS_CLASSES = 20
_BONUS_MALUS_YEARS = 5
_BONUS_MALUS_CLAIMS = 4


class SeverityReport:
    """The large losses, the residuals and any validation scores of a peril's severity."""

    def __init__(
        self, tariff: FittedTariff, results: PerilResults, training: TrainingData, validation: pd.DataFrame | None
    ) -> None:
        self.tariff = tariff
        self.validation = validation
        self.cap = training.config.cap
        losses = LossDistribution.from_dataset(training.dataset)
        self.cap_table = compute(LossDistribution.cap_table, losses, self.cap)
        self.mean_excess = compute(LossDistribution.mean_excess, losses)
        models = [severity.model for severity in sort_by_aic(results.severities.values())]
        self.quantiles = diagnose([model for model in models if model.status != FitStatus.FAILED], training).quantiles


class PerilReport:
    """The in-sample figures of one peril's tariff, with the results of `validate` and `scale` if they were saved.

    Attributes:
        tariff: The frequency model that is reported on, with its severity.
        lower_aic_tariffs: The frequency models that rank above it.
        severity: None if no severity is modelled.
        validation: The frequency's rows of validation.csv, or None.
        tables: The fit's tables, by name. They have the rows of every model.
        rate_level: The config's keys for development, trend and the new rates.
        selection_tables: The reported model's tables of selected rates, by name.
        bonus_malus: The indices of each model under which claims change a premium, or None if there is none.
        scale: The saved bonus-malus scales, or None.
    """

    def __init__(
        self, results: PerilResults, folder: Path, model_names: Sequence[str], read_training: Callable[[], TrainingData]
    ) -> None:
        self.results = results
        self.title = report_title(results.record, folder)
        (self.tariff,) = select_and_log_tariffs(results.tariffs, model_names, results.declared_model)
        tariffs_with_likelihood(results.tariffs, [self.tariff.name])  # This raises if the model has no likelihood.
        ranked_tariffs = sort_by_aic(tariffs_with_likelihood(results.tariffs, []).values())
        self.lower_aic_tariffs = list(takewhile(lambda tariff: tariff is not self.tariff, ranked_tariffs))
        check_premiums([self.tariff])

        stale_files: list[str] = []
        validation = results.derived_table("validation", stale_files)
        scores = {} if validation is None else split_by_component(validation)
        self.validation = scores.get(Component.FREQUENCY)

        training = read_training()
        groups = group_variables(self.tariff.rating_variables, training.dataset)
        self.one_ways = one_way_tables(self.tariff.rating_variables, groups, training.dataset, training.config.cap)
        self.drivers = tariff_drivers(self.tariff, training.dataset)
        self.sold_level_variance = sold_level_variance(self.tariff, training.dataset)
        self.diagnosis = diagnose([tariff.model for tariff in ranked_tariffs], training)
        self.severity = None
        if self.tariff.cost:
            self.severity = SeverityReport(self.tariff.cost.severity, results, training, scores.get(Component.SEVERITY))
        table_names = (*FIT_TABLES, *COST_TABLES) if self.severity else FIT_TABLES
        self.tables = {name: results.table(name) for name in (*table_names, *results.rate_level_table_names)}
        if "adjustments" in self.tables:  # The stored steps are those of the selected model.
            steps = peril_adjustments(self.tariff, training.dataset, results.loadings)
            self.tables["adjustments"] = with_peril_column(steps, results.record.peril)
        self.rate_level = training.config.rate_level
        self.selection_tables = _selection_tables(results, self.tariff, training, groups)

        experience_tariffs = _experience_tariffs(self.tariff, ranked_tariffs)
        self.bonus_malus = _bonus_malus_tables(results, experience_tariffs, self.tables["premiums"])
        self.experience_notices = list(filter(None, [double_counting_notice(self.tariff)]))
        if self.bonus_malus is not None:
            self.experience_notices += experience_notices(experience_tariffs)
        self.scale = _load_scale(results, stale_files)

        stale_notices = stale_file_notices(stale_files)
        warn(stale_notices)
        self.notices = [*stale_notices, *_fit_notices(results)]
        if self.validation is not None and self.validation["note"].iloc[0]:
            self.notices.append(notice("validation-note", self.validation["note"].iloc[0]))

    @property
    def components(self) -> dict[Component, FittedTariff]:
        """The frequency's tariff, and any severity's."""
        return dict(zip(Component, self.tariff.components, strict=False))

    @property
    def load_factors(self) -> cost_tables.LoadFactors:
        return cost_tables.LoadFactors.from_load(
            self.tariff.load, self.tables["cost"], self.results.record.to_document()
        )

    @property
    def model_names(self) -> tuple[str, str | None]:
        """The names of the frequency model and of any severity model."""
        return self.tariff.name, self.severity.tariff.name if self.severity else None

    def priced_values(self, component: Component) -> dict[str, object]:
        """Return the value at which each control variable of a component's model is priced."""
        tariff = self.components[component]
        return {name: value for name, value in tariff.controls.items() if name in tariff.model.variables}

    def component_table(self, name: str, component: Component) -> pd.DataFrame:
        """Return one of a component's tables, with the rows of all its models."""
        return self.tables[component.words.table_prefix + name]

    def tariff_rows(self, name: str, component: Component = Component.FREQUENCY) -> pd.DataFrame:
        """Return the rows of one of a component's tables that belong to the model that is reported on."""
        return summaries.model_rows(self.component_table(name, component), self.components[component].name)


def report_title(record: RunRecord, folder: Path) -> str:
    """Return the peril's name, or else the run's, or the data's if the run has the name that any draft would have."""
    if record.peril:
        return str(record.peril)
    run_name = folder.resolve().name
    if run_name in ("config", "selected"):  # `init` and `select` give their configs these names
        return Path(record.data.files[0].file).name.partition(".")[0]
    return run_name


def stale_file_notices(stale_files: Sequence[str]) -> list[Notice]:
    """Return a notice of the saved files that are not known to be of this fit, if there are any."""
    if not stale_files:
        return []
    message = (
        "Saved results that are not known to be of this fit are left out of the report. "
        f"Move {listed(stale_files)} away, and repeat the command that saved those results."
    )
    return [notice("stale-table", message)]


def _selection_tables(
    results: PerilResults, tariff: FittedTariff, training: TrainingData, groups: Sequence[VariableGroups]
) -> dict[str, pd.DataFrame]:
    """Return a model's tables of selected rates. A run stores only those of its selected model."""
    names = [name for name in results.selection_table_names if name != "reconciliation"]
    if not names or tariff.name == results.selected_name:
        return {name: results.table(name) for name in names}
    tables = RateSelection(SelectionBook.from_training(training, tariff, range_cuts(groups, tariff.variables))).tables()
    if protected := training.config.selection.protected:
        tables |= protected_exhibits(tariff, protected, groups, training.dataset)
    return {name: with_peril_column(table, results.record.peril) for name, table in tables.items()}


def _experience_tariffs(reported: FittedTariff, ranked_tariffs: Sequence[FittedTariff]) -> list[FittedTariff]:
    """Return the tariffs that can rate experience: the reported one first, and then the sound alternatives."""
    alternatives = [
        tariff
        for tariff in ranked_tariffs
        if tariff is not reported and tariff.model.family.parameters and tariff.has_acceptable_balance
    ]
    return [tariff for tariff in (reported, *alternatives) if not unusable_reason(tariff.model, risk_level=True)]


def _bonus_malus_tables(
    results: PerilResults, tariffs: Sequence[FittedTariff], premiums: pd.DataFrame
) -> pd.DataFrame | None:
    """Return the bonus-malus indices of the largest risk classes, or None if claims change no tariff's premium."""
    columns = ClassColumns(results.tariffs.values())
    classes = [
        choose_classes(tariff, columns.read(tariff, premiums), {}, most=_BONUS_MALUS_CLASSES) for tariff in tariffs
    ]
    tables = [
        bonus_malus_table(tariff, tariff_classes, _BONUS_MALUS_YEARS, _BONUS_MALUS_CLAIMS, columns)
        for tariff, tariff_classes in zip(tariffs, classes, strict=True)
    ]
    tables = [table for table in tables if summaries.has_experience_rating(table)]
    return pd.concat(tables, ignore_index=True) if tables else None


def _load_scale(results: PerilResults, stale_files: list[str]) -> BonusMalusScale | None:
    """Return the saved bonus-malus scales if all their tables are of this fit, and add any others to `stale_files`."""
    saved = [results.derived_table(name, stale_files) for name in SCALE_TABLES]
    tables = [table.drop(columns=FIT_ID_KEY, errors="ignore") for table in saved if table is not None]
    if len(tables) < len(SCALE_TABLES):
        return None
    scale = BonusMalusScale(*tables)
    return _reprice_scale(results, scale) if outdated_run_notice(results, "classes") else scale


def _reprice_scale(results: PerilResults, saved: BonusMalusScale) -> BonusMalusScale:
    """Return the scales of an outdated run, priced again under the same transition rules."""
    levels, down, up, start = (int(saved.measures[name].iloc[0]) for name in ("levels", "down", "up", "start"))
    tariffs = [results.tariffs[name] for name in saved.measures["model"].unique()]
    return price_scales(results.tariffs, tariffs, results.table("premiums"), TransitionRules(levels, down, up), start)


def _fit_notices(results: PerilResults) -> list[Notice]:
    """Return the notices of the fit. For format 1, those on balance come from the tariffs as reviewed again."""
    if results.record.format_version > 1:
        return results.notices
    outdated = {
        table: outdated_run_notice(results, table) for table in ("parameters", "relativities", "premiums", "tests")
    }
    notices: list[Notice | None] = []
    if any(outdated.values()):
        message = (
            "An earlier version of ratefit stored this run. These tables are worked out again, and correct those in "
            "its files."
        )
        notices.append(notice("outdated-run", message))
    notices.append(outdated["parameters"])  # The standard errors cannot be corrected without a refit.
    notices += [stored for stored in results.notices if stored.code not in BALANCE_CODES]
    notices += model_notices(tariff.model for tariff in results.tariffs.values())
    return list(dict.fromkeys(filter(None, notices)))
