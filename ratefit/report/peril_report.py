"""What the report and the workbook show of one frequency and its severity."""

from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path

import pandas as pd

from ratefit.analysis.components import FREQUENCY, SEVERITY, split
from ratefit.analysis.diagnostics.drivers import drivers
from ratefit.analysis.diagnostics.groups import groups_of
from ratefit.analysis.diagnostics.large_losses import Losses
from ratefit.analysis.diagnostics.one_way import one_ways
from ratefit.analysis.diagnostics.residuals import diagnose
from ratefit.datasets.run_record import RunRecord
from ratefit.datasets.training import TrainingData
from ratefit.errors import listed
from ratefit.experience.bonus_malus import bonus_malus_table, cautions
from ratefit.experience.scale import BonusMalusScale, scale
from ratefit.experience.transition_rules import TransitionRules
from ratefit.glm.result import Status
from ratefit.notices import Notice, notice, warn
from ratefit.parallel.context import compute
from ratefit.report.tables import summaries
from ratefit.store.corrections import outdated
from ratefit.store.formats.uncoded_warnings import BALANCE_CODES
from ratefit.store.results import PerilResults
from ratefit.store.run_output import COST_TABLES, FIT_ID, SCALE_TABLES, TABLES
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import by_aic, check_premiums, model_notices, serving, why_not, with_likelihood
from ratefit.tariff.tables.classes import ClassColumns, choose_classes

_CLASSES = 20  # of a bonus-malus table
_REDONE = "An earlier ratefit stored this run. These tables are worked out again, and correct those in its files."


class SeverityReport:
    def __init__(
        self, severity: FittedTariff, results: PerilResults, training: TrainingData, validation: pd.DataFrame | None
    ) -> None:
        self.severity, self.validation, self.cap = severity, validation, training.config.cap
        losses = Losses.in_book(training.dataset)
        self.caps, self.mean_excess = compute(Losses.caps, losses, self.cap), compute(Losses.mean_excess, losses)
        models = [each.model for each in by_aic(results.severities.values()) if each.model.status != Status.FAILED]
        self.quantiles = diagnose(models, training).quantiles


class PerilReport:
    def __init__(
        self, results: PerilResults, folder: Path, names: Sequence[str], read: Callable[[], TrainingData]
    ) -> None:
        self.results, (self.tariff,) = results, serving(results.tariffs, names, results.declared)
        with_likelihood(results.tariffs, [self.tariff.name])
        tariffs = by_aic(with_likelihood(results.tariffs, []).values())
        ahead = takewhile(lambda each: each is not self.tariff, tariffs)
        self.passed_over = [each for each in ahead if each.model.can_price and not each.has_sane_level]
        check_premiums([self.tariff])
        strays: list[str] = []
        scores = {} if (table := results.derived("validation", strays)) is None else split(table)
        self.validation, self.cost = scores.get(FREQUENCY), None
        training = read()
        groups = groups_of(self.tariff.rated, training.dataset)
        self.one_ways = one_ways(self.tariff.rated, groups, training.dataset, training.config.cap)
        self.drivers = drivers(self.tariff, training.dataset)
        self.diagnosis = diagnose([each.model for each in tariffs], training)
        if self.tariff.cost:
            self.cost = SeverityReport(self.tariff.cost.severity, results, training, scores.get(SEVERITY))
        self.tables = {name: results.table(name) for name in (*TABLES, *(COST_TABLES if self.cost else ()))}

        others = [each for each in tariffs if each is not self.tariff and each.model.family.parameters]
        others = [each for each in others if each.has_sane_level]
        rated = [each for each in (self.tariff, *others) if not why_not(each.model, risk_level=True)]
        columns = ClassColumns(results.tariffs.values())
        classes = [
            choose_classes(each, columns.read(each, self.tables["premiums"]), {}, most=_CLASSES) for each in rated
        ]
        grids = [bonus_malus_table(each, own, 5, 4, columns) for each, own in zip(rated, classes, strict=True)]
        grids = [each for each in grids if summaries.rates_experience(each)]
        self.bonus_malus, self.cautions = (
            pd.concat(grids, ignore_index=True) if grids else None,
            cautions(rated) * bool(grids),
        )
        ladder = [table for name in SCALE_TABLES if (table := results.derived(name, strays)) is not None]
        ladder = [table.drop(columns=FIT_ID, errors="ignore") for table in ladder]
        self.scale = BonusMalusScale(*ladder) if len(ladder) == len(SCALE_TABLES) else None
        if self.scale and outdated(results, "classes"):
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
    return scale(results.tariffs, tariffs, results.table("premiums"), TransitionRules(levels, down, up), start)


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
    doubts = [outdated(results, name) for name in ("parameters", "relativities", "premiums", "tests")]
    redone = notice("outdated-run", _REDONE) if any(doubts) else None
    reviewed = model_notices(each.model for each in results.tariffs.values())
    return list(dict.fromkeys(filter(None, [redone, doubts[0], *kept, *reviewed])))
