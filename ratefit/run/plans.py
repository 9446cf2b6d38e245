"""Which of a run's models price, for each peril."""

from collections.abc import Sequence

from ratefit.analysis.components import FREQUENCY, SEVERITY, model_names_by_component
from ratefit.data.by_peril import ByPeril
from ratefit.errors import RatefitError
from ratefit.messages import naming_peril
from ratefit.notices import warn
from ratefit.plan.columns import FittedFile
from ratefit.rating.peril_totals import joined_model_name
from ratefit.run.each_peril import all_model_names
from ratefit.store.corrections import correct_for_experience_rating
from ratefit.store.results import PerilResults, PlanResults, RunResults
from ratefit.tariff.fitted import FittedPlan, FittedTariff
from ratefit.tariff.model_choice import check_model_name, check_premiums, model_notices, select_and_log_tariffs


def select_plans(results: RunResults, names: Sequence[str], risk_level: bool = False) -> list[FittedPlan]:
    """Return what prices under each model named, or else under the run's `tariff`.

    A peril that lacks a model that is named takes its own `tariff`. `risk_level` asks for models that rate experience.
    """
    if isinstance(results, PlanResults):
        for name in names:
            check_model_name(name, results.model_names, "plan")
        return [FittedPlan(results.plan, ByPeril({}))]
    files = results.perils.map(lambda peril: FittedFile.from_run_record(peril.stored_record))
    if only := results.perils.unsplit_member:
        return [
            FittedPlan.from_tariffs(name, ByPeril.from_unsplit_book(tariff), files)
            for name, tariff in _tariffs(only, names, risk_level)
        ]
    fitted_plans = []
    for wanted in [[check_model_name(name, all_model_names(results))] for name in names] or [[]]:
        chosen = {}
        for name, peril in results.perils.items():
            with naming_peril(name):
                (chosen[name],) = _tariffs(
                    peril, [each for each in wanted if each in all_model_names(peril)], risk_level
                )
        by_peril = results.perils.with_members(chosen)
        fitted_plans.append(
            FittedPlan.from_tariffs(
                joined_model_name(name for name, _ in chosen.values()), by_peril.map(lambda each: each[1]), files
            )
        )
    return fitted_plans


def select_plan(results: RunResults, model: str | None) -> FittedPlan:
    if not (model is None or isinstance(model, str)):
        raise RatefitError("`model` is one name here.")
    return select_plans(results, [] if model is None else [model])[0]


def _tariffs(peril: PerilResults, names: Sequence[str], risk_level: bool) -> list[tuple[str, FittedTariff]]:
    """Return each frequency that is named, or else the one that prices; and under it, the same of the severities."""
    run = correct_for_experience_rating(peril, "history") if risk_level else peril
    wanted = model_names_by_component(names, run.tariffs, run.severities)
    severities = [name for name in wanted.get(SEVERITY, ()) if name not in run.tariffs]
    tariffs = select_and_log_tariffs(run.tariffs, wanted.get(FREQUENCY, ()), run.declared_model, risk_level)
    found = [(f"{each.name} x {name}", run.tariff_with_severity(each, name)) for each in tariffs for name in severities]
    warn(model_notices(run.severities[name].model for name in severities))
    found = found or [(each.name, each) for each in tariffs]
    check_premiums(tariff for _, tariff in found)
    return found
