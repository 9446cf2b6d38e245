"""This module adds up the perils of a book. A policy's premium is the sum over the perils for which it has cover."""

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
from ratefit.rating.rater import Rater
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tables.classes import CLASS_FIGURE_COLUMNS, COST_COLUMNS, RESERVED_COLUMNS, unique_column_names

_COVER_LEVELS = ["no", "yes"]


def premium_columns(perils: Iterable[str]) -> list[str]:
    """Return the name of the column that holds each peril's premium."""
    return [f"premium_{peril}" for peril in perils]


def joined_model_name(names: Iterable[str]) -> str:
    """Return one name for the models of several perils, such as "nbi + poisson"."""
    return " + ".join(dict.fromkeys(names))


def sum_over_perils(prices_by_peril: Mapping[str, Mapping[str, Array]]) -> dict[str, Array]:
    """Return each policy's prices for all perils together, followed by the premium of each peril.

    The variances are added, which takes the perils as independent. `severity`, `load` and `experience_factor` are
    weighted averages, so the premium is still frequency x severity x load.
    """
    perils = list(prices_by_peril.values())
    totals = {name: np.sum([prices[name] for prices in perils], axis=0) for name in perils[0]}
    if "severity" in totals:
        # A policy without a peril's cover has a frequency of 0 and no severity.
        costs = [np.where(prices["frequency"] == 0, 0, prices["frequency"] * prices["severity"]) for prices in perils]
        premium_before_load = np.sum(costs, axis=0)
        totals["severity"] = premium_before_load / totals["frequency"]
        totals["load"] = totals["premium"] / premium_before_load
    if "experience_factor" in totals:
        totals["experience_factor"] = totals["experience_premium"] / totals["premium"]
    return totals | dict(zip(premium_columns(prices_by_peril), (prices["premium"] for prices in perils), strict=True))


def class_titles(tariffs: Mapping[str, FittedTariff]) -> dict[str, str]:
    """Return the column name of each factor that defines a risk class of the whole book.

    These are the factors that form classes in some peril, and then a yes/no factor for each peril whose cover only some
    policies have.
    """
    names = list(dict.fromkeys(name for tariff in tariffs.values() for name in tariff.class_factors))
    covers = {_cover_factor(peril): f"cover_{peril}" for peril, tariff in tariffs.items() if tariff.model.roles.cover}
    taken = (*RESERVED_COLUMNS, *COST_COLUMNS, *premium_columns(tariffs), *covers.values())
    return dict(zip(names, unique_column_names(names, taken), strict=True)) | covers


def _cover_factor(peril: str) -> str:
    """Return the internal name of a peril's cover factor. It starts with a space, which no variable's name does."""
    return f" {peril}"


def total_premiums_table(
    book: TrainingData, tariffs: Mapping[str, FittedTariff], plans: Mapping[str, ReadPlan], load: PartitionLoader
) -> pd.DataFrame:
    """Return `premiums.csv` for a book with perils: the exposure-weighted mean rates of each risk class.

    A class has a blank level for a factor that none of its covered perils uses. If a peril has no rate for some policy
    in a class, the class has no premium for that peril, and no totals.
    """
    titles = class_titles(tariffs)
    raters = {peril: Rater(tariff.charged_rates, tariff, plans[peril]) for peril, tariff in tariffs.items()}
    levels = _class_levels(tariffs, titles)
    cells = load(shared_pieces([book.plan, *(rater.read_plan for rater in raters.values())], book.extract))
    totals = cells.total(_class_sums, book.plan, raters, levels).by_factors(list(titles))

    means = {name: value_sum / totals.exposure for name, value_sum in totals.value_sums.items()}
    with np.errstate(all="ignore"):
        for peril, peril_column in zip(raters, premium_columns(raters), strict=True):
            for name in (peril_column, "frequency", "variance", "premium"):
                means[name] = np.where(means[f"unpriced {peril}"] > 0, np.nan, means[name])
        means["severity"] = means["before load"] / means["frequency"]
        means["load"] = means["premium"] / means["before load"]
    figures = {"exposure": totals.exposure, "claims": totals.response, **means}

    model_name = joined_model_name(tariff.name for tariff in tariffs.values())
    # The code UNSEEN (-1) selects the blank label at the end.
    class_columns = {titles[name]: labels_for_codes([*levels[name], ""], codes) for name, codes in totals.codes.items()}
    figure_columns = {name: figures[name] for name in (*CLASS_FIGURE_COLUMNS, *COST_COLUMNS, *premium_columns(raters))}
    return pd.DataFrame({"model": model_name, **class_columns, **figure_columns})


def _class_levels(tariffs: Mapping[str, FittedTariff], factors: Iterable[str]) -> dict[str, list[str]]:
    """Return each class factor's levels from all the perils, which may band or group a variable differently."""
    cover_factors = set(map(_cover_factor, tariffs))
    levels = {}
    for name in factors:
        if name in cover_factors:
            levels[name] = _COVER_LEVELS
        else:
            terms = [tariff.rating_variables[name] for tariff in tariffs.values() if name in tariff.class_factors]
            levels[name] = list(dict.fromkeys(level for term in terms for level in term.levels))
    return levels


def _class_sums(
    cells: CellBlock, book_plan: ReadPlan, raters: Mapping[str, Rater], levels: Mapping[str, list[str]]
) -> ClassTotals:
    """Return the sums of exposure x rate by risk class for one block, before any offset.

    A row takes its level of a factor from the first covered peril that uses the factor. A row that any of its perils
    set aside is in no class.
    """
    book = check_block(cells, book_plan)
    is_used = book.is_used.copy()
    codes = {name: np.full(len(cells), UNSEEN) for name in levels}
    claims = np.zeros(len(cells))
    prices_by_peril, unpriced_flags = {}, {}
    for peril, rater in raters.items():
        checked, records = scan_block(cells, rater.read_plan)
        assert rater.tariff is not None
        prices = rater.prices_with_variance(checked, replace(rater.tariff.with_plan_covariates(records), offsets={}))
        prices_by_peril[peril] = {name: np.nan_to_num(values) for name, values in prices.items()}
        unpriced_flags[f"unpriced {peril}"] = 1.0 * (checked.is_used & np.isnan(prices["premium"]))
        if checked.is_uncovered is not None:
            codes[_cover_factor(peril)] = (~checked.is_uncovered).astype(np.intp)
        claims += checked.claims * checked.is_used
        is_used &= checked.is_accounted_for
        for name, term in rater.tariff.rating_variables.items():
            if term.forms_classes:
                book_code_by_peril_code = pd.Index(levels[name]).get_indexer(pd.Index(term.levels))
                needs_level = checked.is_used & (codes[name] == UNSEEN)
                codes[name][needs_level] = book_code_by_peril_code[records.covariates.column(name)[needs_level]]

    prices = sum_over_perils(prices_by_peril) | unpriced_flags
    prices["before load"] = np.nan_to_num(prices["frequency"] * prices.pop("severity"))
    covariates = Covariates.from_rows(
        len(cells), codes | {name: np.nan_to_num(price) for name, price in prices.items()}
    )
    records = Records(claims, book.exposure, book.weight, {}, covariates)
    return ClassTotals.from_records(records.take(np.flatnonzero(is_used)))
