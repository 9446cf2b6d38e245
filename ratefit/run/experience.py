"""Compute a run's bonus-malus tables, and price its bonus-malus scales, for each peril."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ratefit.analysis.components import stack_by_peril
from ratefit.data.by_peril import ByPeril
from ratefit.experience.bonus_malus import tabulate_bonus_malus
from ratefit.experience.scale import BonusMalusScale, price_scales
from ratefit.experience.transition_rules import TransitionRules
from ratefit.run.each_peril import check_frequency_names, on_each_peril
from ratefit.run.plans import prepare_for_experience_rating
from ratefit.store.results import PerilResults, RunResults
from ratefit.store.run_output import SCALE_TABLES
from ratefit.tariff.model_choice import select_and_log_tariffs


def run_bonus_malus_table(
    results: RunResults, years: int, claims: int, model_names: Sequence[str], classes: Mapping[str, object], save: bool
) -> pd.DataFrame:
    """Return the premium indices of each peril, by years observed and claims made.

    `classes` chooses risk classes, with a value or a list of levels for some variables. A peril ignores the variables
    that only other perils have.
    """
    values_by_variable = {name: _as_texts(values) for name, values in classes.items()}
    book_variables = {name for peril in results.perils.values() for name in _variable_names(peril)}

    def tabulate_peril(peril: PerilResults, names: list[str]) -> pd.DataFrame:
        """Return the table of one peril, and save it in that peril's folder."""
        ignored = book_variables - _variable_names(peril)
        peril_classes = {name: values for name, values in values_by_variable.items() if name not in ignored}
        corrected = prepare_for_experience_rating(peril, "classes")
        read_dataset = corrected.provenance.read_dataset
        names = check_frequency_names(peril, names)
        premiums = corrected.table("premiums")
        table = tabulate_bonus_malus(corrected.tariffs, premiums, read_dataset, years, claims, names, peril_classes)
        peril.save_tables({"bonus_malus": table}, save)
        return table

    def combine_perils(tables: ByPeril[pd.DataFrame]) -> pd.DataFrame:
        table = stack_by_peril(tables)
        # The perils may have different variables, and all of those must stand before the figures.
        last_columns = [*table.loc[:, "years":"premium"].columns, "peril"]
        table = table[[*table.columns.drop(last_columns), *last_columns]]
        results.save_tables({"bonus_malus": table}, save)
        return table

    return on_each_peril(results, model_names, tabulate_peril).combine(combine_perils)


def run_bonus_malus_scale(
    results: RunResults, rules: TransitionRules, start: int | None, model_names: Sequence[str], save: bool
) -> BonusMalusScale:
    """Return the relativities and measures of a bonus-malus scale, for each peril. `start` is the entry level."""

    def store(owner: RunResults, scale: BonusMalusScale) -> BonusMalusScale:
        return BonusMalusScale(*owner.store_for_report(dict(zip(SCALE_TABLES, scale, strict=True)), save))

    def price_peril(peril: PerilResults, names: list[str]) -> BonusMalusScale:
        corrected = prepare_for_experience_rating(peril, "classes")
        names = check_frequency_names(peril, names)
        selected = select_and_log_tariffs(corrected.tariffs, names, corrected.declared_model, risk_level=True)
        return store(peril, price_scales(corrected.tariffs, selected, corrected.table("premiums"), rules, start))

    def combine_perils(scales: ByPeril[BonusMalusScale]) -> BonusMalusScale:
        stacked = BonusMalusScale(
            levels=stack_by_peril(scales.map(lambda scale: scale.levels)),
            measures=stack_by_peril(scales.map(lambda scale: scale.measures)),
            drift=stack_by_peril(scales.map(lambda scale: scale.drift)),
        )
        return store(results, stacked)

    return on_each_peril(results, model_names, price_peril).combine(combine_perils)


def _as_texts(values: object) -> list[str]:
    """Return one value, or a list or tuple of values, as a list of texts."""
    return [str(value) for value in values] if isinstance(values, list | tuple) else [str(values)]


def _variable_names(peril: PerilResults) -> set[str]:
    return {name for tariff in peril.tariffs.values() for name in tariff.variables}
