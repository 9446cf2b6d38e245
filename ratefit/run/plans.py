"""Build the rating plans that price for a run, from the selected or the named models of each peril."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from ratefit.analysis.components import FREQUENCY, SEVERITY, model_names_by_component
from ratefit.data.by_peril import ByPeril
from ratefit.errors import RatefitError
from ratefit.messages import prefix_messages
from ratefit.notices import warn
from ratefit.plan.columns import FittedFile
from ratefit.rating.peril_totals import joined_model_name
from ratefit.run.each_peril import all_model_names
from ratefit.selected_rates.book import SelectionBook
from ratefit.store.corrections import correct_for_experience_rating
from ratefit.store.results import PerilResults, PlanResults, RunResults
from ratefit.tariff.fitted import FittedPlan, FittedTariff
from ratefit.tariff.model_choice import check_model_name, check_premiums, model_notices, select_and_log_tariffs


class _NamedTariff(NamedTuple):
    """A tariff with the name that outputs give it: "nbi", or "nbi x gamma" if the user named the severity model."""

    name: str
    tariff: FittedTariff


def select_plans(results: RunResults, model_names: Sequence[str], needs_risk_level: bool = False) -> list[FittedPlan]:
    """Return a rating plan for each model named, or else the one plan of the selected model.

    A peril that lacks a named model uses its own selected model. `needs_risk_level` allows only the models that can
    rate experience.
    """
    if isinstance(results, PlanResults):
        for name in model_names:
            check_model_name(name, results.model_names, "plan")
        return [FittedPlan(results.plan, ByPeril({}))]
    plans = _select_pure_premium_plans(results, model_names, needs_risk_level)
    return [fitted._replace(plan=replace(fitted.plan, loadings=results.loadings)) for fitted in plans]


def _select_pure_premium_plans(
    results: RunResults, model_names: Sequence[str], needs_risk_level: bool
) -> list[FittedPlan]:
    files = results.perils.map(lambda peril: FittedFile.from_run_record(peril.stored_record))
    if only_peril := results.perils.unsplit_member:
        return [
            FittedPlan.from_tariffs(name, ByPeril.from_unsplit_book(tariff), files)
            for name, tariff in _select_tariffs(only_peril, model_names, needs_risk_level)
        ]
    if not model_names:
        return [_select_book_plan(results, None, needs_risk_level, files)]
    checked_names = [check_model_name(name, all_model_names(results)) for name in model_names]
    return [_select_book_plan(results, name, needs_risk_level, files) for name in checked_names]


def select_plan(results: RunResults, model: str | None) -> FittedPlan:
    """Return the rating plan of one named model, or else of the selected model."""
    if not (model is None or isinstance(model, str)):
        raise RatefitError("`model` is one name here.")
    return select_plans(results, [] if model is None else [model])[0]


def _select_book_plan(
    results: RunResults, model: str | None, needs_risk_level: bool, files: ByPeril[FittedFile]
) -> FittedPlan:
    """Return one plan for a book of perils. A peril that lacks the named model uses its selected one."""
    selections = {}
    for peril_name, peril in results.perils.items():
        names = [model] if model is not None and model in all_model_names(peril) else []
        with prefix_messages(peril_name):
            (selections[peril_name],) = _select_tariffs(peril, names, needs_risk_level)
    plan_name = joined_model_name(selection.name for selection in selections.values())
    tariffs = results.perils.with_members(selections).map(lambda selection: selection.tariff)
    return FittedPlan.from_tariffs(plan_name, tariffs, files)


def prepare_for_experience_rating(peril: PerilResults, use: Literal["classes", "history"]) -> PerilResults:
    """Return a peril with what experience rating needs, and repeat the fit's notice about the size of the claims."""
    fit_notices = peril.notices if peril.stored_record else ()
    warn(item for item in fit_notices if item.code == "experience-ignores-claim-size")
    return correct_for_experience_rating(peril, use)


def _select_tariffs(peril: PerilResults, model_names: Sequence[str], needs_risk_level: bool) -> list[_NamedTariff]:
    """Return a tariff for each pair of a named frequency model and a named severity model, and log their notices.

    If no model of a component is named, its selected model is used. A name that both components have means the
    frequency model.
    """
    if needs_risk_level:
        peril = prepare_for_experience_rating(peril, "history")
    names_by_component = model_names_by_component(model_names, peril.tariffs, peril.severities)
    frequency_names = names_by_component.get(FREQUENCY, ())
    severity_names = [name for name in names_by_component.get(SEVERITY, ()) if name not in peril.tariffs]
    tariffs = select_and_log_tariffs(peril.tariffs, frequency_names, peril.declared_model, needs_risk_level)
    if severity_names:
        selections = [
            _NamedTariff(f"{tariff.name} x {severity}", _with_severity(peril, tariff, severity))
            for tariff in tariffs
            for severity in severity_names
        ]
        warn(model_notices(peril.severities[name].model for name in severity_names))
    else:
        selections = [_NamedTariff(tariff.name, tariff) for tariff in tariffs]
    check_premiums(selection.tariff for selection in selections)
    return selections


def _with_severity(peril: PerilResults, tariff: FittedTariff, severity: str) -> FittedTariff:
    """Return a tariff with a named severity model. Any rates are selected again for that pair, from the records."""
    if not tariff.selected:
        return peril.tariff_with_severity(tariff, severity)
    if severity == peril.selected_severity_name:
        return tariff
    from ratefit.selected_rates.selector import with_selected_rates

    with peril.provenance.read() as training:
        return with_selected_rates(SelectionBook.from_training(training, peril.tariff_with_severity(tariff, severity)))
