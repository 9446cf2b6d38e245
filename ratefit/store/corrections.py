"""Correct, or warn of, the figures in runs of format 1 that are known to be wrong.

The files of such a run open as they are. Whatever is computed from the run is corrected from its records, or else
comes with a warning.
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
from ratefit.store.run_output import COST_TABLES, RATE_LEVEL_TABLES, SELECTION_TABLES
from ratefit.tariff.fitted import BALANCE_TOLERANCE, FittedTariff
from ratefit.tariff.tables.classes import premiums_table


def outdated_run_notice(results: RunResults, use: str) -> Notice | None:
    """Return a warning if the run is of format 1, and its figures are wrong for a use.

    `use` is the name of a stored table, or "classes" for the experience rating of risk classes, or "history" for
    the experience rating of policies from their own claims.
    """
    if not results.is_format_1:
        return None
    error_by_model = {}
    for name, tariff in results.perils.first.tariffs.items():  # Format 1 had no perils.
        if tariff.model.can_price and (error := _describe_known_error(tariff, use)):
            error_by_model[name] = error
    if not error_by_model:
        return None
    errors = "; ".join(dict.fromkeys(error_by_model.values()))
    return notice(
        "outdated-run",
        f"{listed(list(error_by_model))}: an earlier ratefit stored this run, and {errors}. "
        "Run `ratefit fit` again to correct the figures.",
    )


def copy_fit_table(results: RunResults, name: str) -> pd.DataFrame:
    """Return a copy of one of the fit's tables. A table that format 1 did not store is computed from the records."""
    if name in COST_TABLES and name not in results.fit_table_names:
        raise RatefitError(f"This run has no `{name}`, as its config has no `amount`.")
    if name in RATE_LEVEL_TABLES and name not in results.fit_table_names:
        raise RatefitError(f"This run has no `{name}`, as its config lacks the keys for that part of the rate level.")
    if name in SELECTION_TABLES and name not in results.fit_table_names:
        raise RatefitError(
            f"This run has no `{name}`, as its config lacks the keys for that part of the selected rates."
        )
    warn([outdated_run_notice(results, name)])
    if name not in results.fit_table_names:
        results = correct_format_1(results.perils.first)
    return results.table(name).copy()


def correct_format_1(results: PerilResults) -> PerilResults:
    """Return a run of format 1 with its tables and notices computed again from its records, as `fit` computes them.

    The models are not refitted. A run of a later format is returned as it is.
    """
    from ratefit.analysis.review import class_tables, review_tariffs

    if not results.is_format_1:
        return results
    unreviewed = [_without_balance_notices(tariff) for tariff in results.tariffs.values()]
    with results.provenance.read() as training:
        tariffs, _, groups, tables = review_tariffs(unreviewed, training.variables, training.dataset)
        tables |= class_tables(list(tariffs.values()), groups, training.dataset)
    return replace(results, tariffs=tariffs, tables=results.tables | tables)


def correct_for_experience_rating(results: PerilResults, use: Literal["classes", "history"]) -> PerilResults:
    """Return a run with what experience rating needs and format 1 lacks: the rate spread and the off-balance half-life.

    If the records cannot be read, warn and return the run as it is. The release that wrote format 1 rated experience
    without the records, so their absence must not stop the job.
    """
    warning = outdated_run_notice(results, use)
    if not warning:
        return results
    try:
        with results.provenance.read_dataset() as dataset:
            tariffs = {
                name: with_off_balance_half_life(with_rate_spread(tariff, dataset), dataset)
                for name, tariff in results.tariffs.items()
            }
            tables = {"premiums": premiums_table(list(tariffs.values()), dataset)} if use == "classes" else {}
    except RatefitError as error:
        warn([replace(warning, message=f"{warning.message} {str(error).splitlines()[0]}")])
        return results
    return replace(results, tariffs=tariffs, tables=results.tables | tables)


def _describe_known_error(tariff: FittedTariff, use: str) -> str | None:
    """Return a clause that says what format 1 got wrong for this tariff and use, or None if it got nothing wrong."""
    model = tariff.model
    has_off_balance = abs(tariff.rebalance_factor - 1) > BALANCE_TOLERANCE
    is_robust = model.std_errors == "robust"
    if use in ("premiums", "classes") and tariff.non_class_variables:
        return "its risk classes are priced at their continuous variables' means, not averaged over their records"
    if use == "classes" and model.offset:
        return "its bonus-malus scales leave out the offset"
    if use in ("classes", "history") and has_off_balance and model.roles.policy:
        return "its experience-rated premiums may not keep the total premium"
    if use in ("relativities", "parameters") and is_robust:
        return "its robust intervals are too narrow for any low-volume level"
    if use == "relativities" and has_off_balance:
        return "the interval of its base rate ignores the uncertainty of the off-balance factor"
    if use == "tests" and is_robust:
        return "its tests ignore the robust standard errors"
    if use == "tests" and any(layout.size > 1 for name, layout in model.layouts.items() if name != "mean"):
        return "its tests for a dispersion or zero share with continuous variables or several terms reject too often"
    return None


def _without_balance_notices(tariff: FittedTariff) -> FittedTariff:
    """Return a tariff without its notices on the overall A/E, in which format 1 gave wrong advice."""
    notices = tuple(stored for stored in tariff.model.notices if stored.code not in BALANCE_CODES)
    return replace(tariff, model=replace(tariff.model, notices=notices))
