"""What the report and the workbook show of one frequency and its severity."""

from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path

import pandas as pd

from ratefit.analysis.components import FREQUENCY, SEVERITY, split_by_component
from ratefit.analysis.diagnostics.drivers import tariff_drivers
from ratefit.analysis.diagnostics.groups import group_variables
from ratefit.analysis.diagnostics.large_losses import LossDistribution
from ratefit.analysis.diagnostics.one_way import one_way_tables
from ratefit.analysis.diagnostics.residuals import diagnose
from ratefit.datasets.run_record import RunRecord
from ratefit.datasets.training import TrainingData
from ratefit.errors import listed
from ratefit.experience.bonus_malus import bonus_malus_table, experience_notices
from ratefit.experience.scale import BonusMalusScale, price_scales
from ratefit.experience.transition_rules import TransitionRules
from ratefit.glm.result import FitStatus
from ratefit.notices import Notice, notice, warn
from ratefit.parallel.context import compute
from ratefit.report.tables import summaries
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

_CLASSES = 20  # of a bonus-malus table
_REDONE = "An earlier ratefit stored this run. These tables are worked out again, and correct those in its files."


class SeverityReport:
    def __init__(
        self, severity: FittedTariff, results: PerilResults, training: TrainingData, validation: pd.DataFrame | None
    ) -> None:
        self.severity, self.validation, self.cap = severity, validation, training.config.cap
        losses = LossDistribution.from_dataset(training.dataset)
        self.caps, self.mean_excess = (
            compute(LossDistribution.cap_table, losses, self.cap),
            compute(LossDistribution.mean_excess, losses),
        )
        models = [
            each.model for each in sort_by_aic(results.severities.values()) if each.model.status != FitStatus.FAILED
        ]
        self.quantiles = diagnose(models, training).quantiles


class PerilReport:
    def __init__(
        self, results: PerilResults, folder: Path, names: Sequence[str], read: Callable[[], TrainingData]
    ) -> None:
        self.results, (self.tariff,) = results, select_and_log_tariffs(results.tariffs, names, results.declared_model)
        tariffs_with_likelihood(results.tariffs, [self.tariff.name])
        tariffs = sort_by_aic(tariffs_with_likelihood(results.tariffs, []).values())
        ahead = takewhile(lambda each: each is not self.tariff, tariffs)
        self.passed_over = [each for each in ahead if each.model.can_price and not each.has_acceptable_balance]
        check_premiums([self.tariff])
        strays: list[str] = []
        scores = {} if (table := results.derived_table("validation", strays)) is None else split_by_component(table)
        self.validation, self.cost = scores.get(FREQUENCY), None
        training = read()
        groups = group_variables(self.tariff.rating_variables, training.dataset)
        self.one_ways = one_way_tables(self.tariff.rating_variables, groups, training.dataset, training.config.cap)
        self.drivers = tariff_drivers(self.tariff, training.dataset)
        self.diagnosis = diagnose([each.model for each in tariffs], training)
        if self.tariff.cost:
            self.cost = SeverityReport(self.tariff.cost.severity, results, training, scores.get(SEVERITY))
        self.tables = {name: results.table(name) for name in (*FIT_TABLES, *(COST_TABLES if self.cost else ()))}

        others = [each for each in tariffs if each is not self.tariff and each.model.family.parameters]
        others = [each for each in others if each.has_acceptable_balance]
        rated = [each for each in (self.tariff, *others) if not unusable_reason(each.model, risk_level=True)]
        columns = ClassColumns(results.tariffs.values())
        classes = [
            choose_classes(each, columns.read(each, self.tables["premiums"]), {}, most=_CLASSES) for each in rated
        ]
        grids = [bonus_malus_table(each, own, 5, 4, columns) for each, own in zip(rated, classes, strict=True)]
        grids = [each for each in grids if summaries.has_experience_rating(each)]
        self.bonus_malus, self.cautions = (
            pd.concat(grids, ignore_index=True) if grids else None,
            experience_notices(rated) * bool(grids),
        )
        ladder = [table for name in SCALE_TABLES if (table := results.derived_table(name, strays)) is not None]
        ladder = [table.drop(columns=FIT_ID_KEY, errors="ignore") for table in ladder]
        self.scale = BonusMalusScale(*ladder) if len(ladder) == len(SCALE_TABLES) else None
        if self.scale and outdated_run_notice(results, "classes"):
            self.scale = _priced_again(results, self.scale)
        warn(stale := stale_notices(strays))
        self.notices = [*stale, *_fit_notices(results)]
        if self.validation is not None and (note := self.validation["note"].iloc[0]):
            self.notices.append(notice("validation-note", note))
        self.title = title_of(results.record, folder)


def title_of(record: RunRecord, folder: Path) -> str:
    """The run's name, unless that is only one that `init` or `select` gives every config."""
    name, data = folder.resolve().name, Path(record.data.files[0].file).name
    return str(record.peril or (data.partition(".")[0] if name in ("config", "selected") else name))


def _priced_again(results: PerilResults, old: BonusMalusScale) -> BonusMalusScale:
    levels, down, up, start = (int(old.measures[name].iloc[0]) for name in ("levels", "down", "up", "start"))
    tariffs = [results.tariffs[name] for name in old.measures["model"].unique()]
    return price_scales(results.tariffs, tariffs, results.table("premiums"), TransitionRules(levels, down, up), start)


def stale_notices(strays: Sequence[str]) -> list[Notice]:
    if not strays:
        return []
    return [
        notice(
            "stale-table",
            f"Left out of the report, as not known to be of this fit: {listed(strays)}. Move that away, and run "
            "its command again.",
        )
    ]


def _fit_notices(results: PerilResults) -> list[Notice]:
    """Return the notices of the fit. For format 1 the advice on balance is that of the tariffs as reviewed again."""
    if results.record.format_version > 1:
        return results.notices
    kept = [each for each in results.notices if each.code not in BALANCE_CODES]
    doubts = [outdated_run_notice(results, name) for name in ("parameters", "relativities", "premiums", "tests")]
    redone = notice("outdated-run", _REDONE) if any(doubts) else None
    reviewed = model_notices(each.model for each in results.tariffs.values())
    return list(dict.fromkeys(filter(None, [redone, doubts[0], *kept, *reviewed])))
