"""The premium of a book with perils: the sum of those of the covers that each policy has."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit.arrays import Array, labels_for_codes
from ratefit.data.class_totals import ClassTotals
from ratefit.data.read_plan import ReadPlan, shared_pieces
from ratefit.data.records import UNSEEN, Covariates, Records
from ratefit.data.scan import check_block, scan_block
from ratefit.datasets.training import TrainingData
from ratefit.io.cells import CellBlock
from ratefit.parallel.partitions import PartitionLoader
from ratefit.rating.rater import EXPERIENCE_COLUMNS, Rater
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tables.classes import CLASS_FIGURE_COLUMNS, COST_COLUMNS, RESERVED_COLUMNS, unique_column_names

Figures = Mapping[str, Array]


def premium_columns(perils: Iterable[str]) -> list[str]:
    return [f"premium_{peril}" for peril in perils]


def joined_model_name(names: Iterable[str]) -> str:
    return " + ".join(dict.fromkeys(names))


def sum_over_perils(by_peril: Mapping[str, Figures]) -> dict[str, Array]:
    """The perils are taken as independent. `severity` and `load` are averages that keep the premium their product."""
    parts = list(by_peril.values())
    whole = {name: np.sum([each[name] for each in parts], axis=0) for name in parts[0]}
    unloaded = np.sum([np.where(each["frequency"] == 0, 0, each["frequency"] * each["severity"]) for each in parts], 0)
    whole |= dict(zip(COST_COLUMNS, (unloaded / whole["frequency"], whole["premium"] / unloaded), strict=True))
    if EXPERIENCE_COLUMNS[0] in whole:
        whole[EXPERIENCE_COLUMNS[0]] = whole[EXPERIENCE_COLUMNS[1]] / whole["premium"]
    return whole | dict(zip(premium_columns(by_peril), (each["premium"] for each in parts), strict=True))


def class_titles(tariffs: Mapping[str, FittedTariff]) -> dict[str, str]:
    """The variables that form classes in some peril, and then the covers that only some policies have."""
    names = list(dict.fromkeys(name for tariff in tariffs.values() for name in tariff.class_factors))
    covers = {_cover(peril): f"cover_{peril}" for peril, tariff in tariffs.items() if tariff.model.roles.cover}
    taken = (*RESERVED_COLUMNS, *COST_COLUMNS, *premium_columns(tariffs), *covers.values())
    return dict(zip(names, unique_column_names(names, taken), strict=True)) | covers


def _cover(peril: str) -> str:
    """No variable's name starts with a space."""
    return f" {peril}"


def total_premiums_table(
    book: TrainingData, tariffs: Mapping[str, FittedTariff], plans: Mapping[str, ReadPlan], load: PartitionLoader
) -> pd.DataFrame:
    """Each class's means over its policies. It has no level of a variable that none of its covers uses."""
    titles = class_titles(tariffs)
    raters = {name: Rater(each.peril_rates, each, plans[name]) for name, each in tariffs.items()}
    users = {name: [each for each in tariffs.values() if name in each.class_factors] for name in titles}
    levels = {
        name: list(dict.fromkeys(x for each in users[name] for x in each.rating_variables[name].levels))
        for name in titles
    }
    levels |= {name: ["no", "yes"] for name in map(_cover, raters) if name in titles}
    cells = load(shared_pieces([book.plan, *(each.read_plan for each in raters.values())], book.extract))
    totals = cells.total(_sums, book.plan, raters, levels).by_factors(list(titles))
    means = {name: moment / totals.exposure for name, moment in totals.value_sums.items()}
    with np.errstate(all="ignore"):
        for peril, column in zip(raters, premium_columns(raters), strict=True):
            for name in (column, *CLASS_FIGURE_COLUMNS[2:]):
                means[name] = np.where(means[f"unpriced {peril}"] > 0, np.nan, means[name])
        unloaded = means["unloaded"]
        costs = dict(zip(COST_COLUMNS, (unloaded / means["frequency"], means["premium"] / unloaded), strict=True))
    classes = {titles[name]: labels_for_codes([*levels[name], ""], codes) for name, codes in totals.codes.items()}
    figures = {"exposure": totals.exposure, "claims": totals.response, **means, **costs}
    columns = {name: figures[name] for name in (*CLASS_FIGURE_COLUMNS, *COST_COLUMNS, *premium_columns(raters))}
    return pd.DataFrame({"model": joined_model_name(each.name for each in tariffs.values()), **classes, **columns})


def _sums(
    cells: CellBlock, book: ReadPlan, raters: Mapping[str, Rater], levels: Mapping[str, list[str]]
) -> ClassTotals:
    """A row is in the level that the first of its covers gives it, and in no class if one of them dropped it."""
    whole, by_peril, unpriced = check_block(cells, book), {}, {}
    kept = whole.is_used.copy()
    codes, claims = {name: np.full(len(cells), UNSEEN) for name in levels}, np.zeros(len(cells))
    for peril, rater in raters.items():
        checked, records = scan_block(cells, rater.read_plan)
        figures = rater.figures(checked, replace(records, offsets={}))
        by_peril[peril] = {name: np.nan_to_num(values) for name, values in figures.items()}
        unpriced[f"unpriced {peril}"] = 1.0 * (checked.is_used & np.isnan(figures["premium"]))
        if checked.is_uncovered is not None:
            codes[_cover(peril)] = (~checked.is_uncovered).astype(np.intp)
        claims += checked.claims * checked.is_used
        kept &= checked.is_accounted_for
        for name in (name for name, term in rater.rates.rating_variables.items() if term.forms_classes):
            own = pd.Index(levels[name]).get_indexer(pd.Index(rater.rates.rating_variables[name].levels))
            open_rows = checked.is_used & (codes[name] == UNSEEN)
            codes[name][open_rows] = own[records.covariates.column(name)[open_rows]]
    figures = sum_over_perils(by_peril) | unpriced
    figures["unloaded"] = np.nan_to_num(figures["frequency"] * figures.pop("severity"))
    risks = Covariates.from_rows(len(cells), codes | {name: np.nan_to_num(each) for name, each in figures.items()})
    return ClassTotals.from_records(Records(claims, whole.exposure, whole.weight, {}, risks).take(np.flatnonzero(kept)))
