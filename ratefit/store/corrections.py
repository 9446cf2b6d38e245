"""Runs of format 1 hold some figures that are now known to be wrong. Their files open as they are.

What is worked out from such a run is corrected from its records, or else comes with a warning.
"""

from dataclasses import replace
from typing import Literal

import pandas as pd

from ratefit.errors import RatefitError, listed
from ratefit.experience.history import with_off_balance_half_life
from ratefit.experience.rate_spread import with_rate_spread
from ratefit.notices import Notice, notice, warn
from ratefit.store.formats.uncoded_warnings import BALANCE_CODES
from ratefit.store.results import PerilResults, RunResults
from ratefit.store.run_output import COST_TABLES
from ratefit.tariff.fitted import BALANCE_TOLERANCE, FittedTariff
from ratefit.tariff.tables.classes import premiums_table

_REFIT = "Fit the config again to correct them."


def outdated_run_notice(results: RunResults, table: str) -> Notice | None:
    """A warning for one of the run's stored tables, or for experience rated by `classes` or from a `history`."""
    if not results.is_format_1:
        return None
    faults = {
        name: fault
        for name, tariff in results.perils.first.tariffs.items()  # format 1 had no perils
        if tariff.model.can_price and (fault := _fault(tariff, table))
    }
    if not faults:
        return None
    what = "; ".join(dict.fromkeys(faults.values()))
    return notice("outdated-run", f"{listed(list(faults))}: an earlier ratefit stored this run, and {what}. {_REFIT}")


def copy_fit_table(results: RunResults, name: str) -> pd.DataFrame:
    """Return a copy of one of the fit's tables. One that format 1 did not store is worked out from the records."""
    if name in COST_TABLES and name not in results.fit_table_names:
        raise RatefitError(f"This run has no `{name}`, as its config has no `amount`.")
    warn([outdated_run_notice(results, name)])
    return (results if name in results.fit_table_names else correct_format_1(results.perils.first)).table(name).copy()


def correct_format_1(results: PerilResults) -> PerilResults:
    """The run with its tariffs reviewed again, as `fit` would now do it. The fits themselves stay."""
    from ratefit.analysis.review import class_tables, review_tariffs

    if not results.is_format_1:
        return results
    plain = [_without_old_advice(tariff) for tariff in results.tariffs.values()]
    with results.provenance.read() as training:
        tariffs, _, groups, tables = review_tariffs(plain, training.variables, training.dataset)
        tables |= class_tables(list(tariffs.values()), groups, training.dataset)
    return replace(results, tariffs=tariffs, tables=results.tables | tables)


def correct_for_experience_rating(results: PerilResults, job: Literal["classes", "history"]) -> PerilResults:
    """At the release, experience was rated without the records, so it must not now stop for want of them."""
    if not (warning := outdated_run_notice(results, job)):
        return results
    try:
        with results.provenance.read_dataset() as dataset:
            tariffs = {
                name: with_off_balance_half_life(with_rate_spread(t, dataset), dataset)
                for name, t in results.tariffs.items()
            }
            tables = {"premiums": premiums_table(list(tariffs.values()), dataset)} if job == "classes" else {}
    except RatefitError as error:
        warn([replace(warning, message=f"{warning.message} {str(error).splitlines()[0]}")])
        return results
    return replace(results, tariffs=tariffs, tables=results.tables | tables)


def _fault(tariff: FittedTariff, table: str) -> str | None:
    model, rebalanced = tariff.model, abs(tariff.rebalance_factor - 1) > BALANCE_TOLERANCE
    if table in ("premiums", "classes") and tariff.non_class_variables:
        return "its classes are priced at their slopes' means, not over their records"
    if table == "classes" and model.offset:
        return "its ladders leave out the offset"
    if table in ("classes", "history") and rebalanced and model.roles.policy:
        return "its experience premiums may not keep the total"
    if table in ("relativities", "parameters") and model.std_errors == "robust":
        return "its robust intervals are too narrow for any thin level"
    if table == "relativities" and rebalanced:
        return "the interval of its base rate takes the rebalancing as known"
    if table == "tests" and model.std_errors == "robust":
        return "its tests ignore robust errors"
    if table == "tests" and any(layout.size > 1 for name, layout in model.layouts.items() if name != "mean"):
        return "its tests for a dispersion or zero share with slopes or several terms reject too often"
    return None


def _without_old_advice(tariff: FittedTariff) -> FittedTariff:
    kept = tuple(each for each in tariff.model.notices if each.code not in BALANCE_CODES)
    return replace(tariff, model=replace(tariff.model, notices=kept))
