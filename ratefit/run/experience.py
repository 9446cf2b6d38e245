"""A run's bonus-malus tables and ladders."""

from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter

import pandas as pd

from ratefit.analysis.components import stack_by_peril
from ratefit.data.by_peril import ByPeril
from ratefit.experience.bonus_malus import tabulate_bonus_malus
from ratefit.experience.scale import BonusMalusScale, price_scales
from ratefit.experience.transition_rules import TransitionRules
from ratefit.run.each_peril import check_frequency_names, on_each_peril
from ratefit.store.corrections import correct_for_experience_rating
from ratefit.store.results import PerilResults, RunResults
from ratefit.store.run_output import SCALE_TABLES
from ratefit.tariff.model_choice import select_and_log_tariffs


def run_bonus_malus_table(
    results: RunResults, years: int, claims: int, names: Sequence[str], classes: Mapping[str, object], save: bool
) -> pd.DataFrame:
    """Return the premium indices of each peril. A peril passes over the classes of variables that only others have."""
    listed = {name: each if isinstance(each, list | tuple) else [each] for name, each in classes.items()}
    everyones = {name for peril in results.perils.values() for name in _variables(peril)}

    def of_peril(peril: PerilResults, own_names: list[str]) -> pd.DataFrame:
        others = everyones - _variables(peril)
        wanted = {name: list(map(str, each)) for name, each in listed.items() if name not in others}
        run = correct_for_experience_rating(peril, "classes")
        records, own_names = run.provenance.read_dataset, check_frequency_names(peril, own_names)
        table = tabulate_bonus_malus(run.tariffs, run.table("premiums"), records, years, claims, own_names, wanted)
        peril.save_tables({"bonus_malus": table}, save)
        return table

    def of_book(tables: ByPeril[pd.DataFrame]) -> pd.DataFrame:
        table = stack_by_peril(tables)
        figures = list(table.loc[:, "years":"premium"].columns)
        table = table[[*table.columns.drop([*figures, "peril"]), *figures, "peril"]]
        results.save_tables({"bonus_malus": table}, save)
        return table

    return on_each_peril(results, names, of_peril).combine(of_book)


def run_bonus_malus_scale(
    results: RunResults, rules: TransitionRules, start: int | None, names: Sequence[str], save: bool
) -> BonusMalusScale:
    """Return the relativities and measures of a ladder, for each peril."""

    def kept(owner: RunResults, tables: Iterable[pd.DataFrame]) -> BonusMalusScale:
        return BonusMalusScale(*owner.store_for_report(dict(zip(SCALE_TABLES, tables, strict=True)), save))

    def of_peril(peril: PerilResults, own_names: list[str]) -> BonusMalusScale:
        run = correct_for_experience_rating(peril, "classes")
        chosen = select_and_log_tariffs(
            run.tariffs, check_frequency_names(peril, own_names), run.declared_model, risk_level=True
        )
        return kept(peril, price_scales(run.tariffs, chosen, run.table("premiums"), rules, start))

    def of_book(scales: ByPeril[BonusMalusScale]) -> BonusMalusScale:
        return kept(results, (stack_by_peril(scales.map(itemgetter(at))) for at in range(len(SCALE_TABLES))))

    return on_each_peril(results, names, of_peril).combine(of_book)


def _variables(peril: PerilResults) -> set[str]:
    return {name for tariff in peril.tariffs.values() for name in tariff.variables}
