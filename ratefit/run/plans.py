"""Which of a run's models price, for each peril."""

from collections.abc import Sequence

from ratefit.analysis.components import FREQUENCY, SEVERITY, halves
from ratefit.data.by_peril import ByPeril
from ratefit.errors import RatefitError
from ratefit.messages import about
from ratefit.notices import warn
from ratefit.plan.columns import FittedFile
from ratefit.rating.peril_totals import model_name
from ratefit.run.each_peril import names_in
from ratefit.store.corrections import for_experience
from ratefit.store.results import PerilResults, PlanResults, Results
from ratefit.tariff.fitted import FittedPlan, FittedTariff
from ratefit.tariff.model_choice import check_premiums, known, model_notices, serving


def plans_of(results: Results, names: Sequence[str], risk_level: bool = False) -> list[FittedPlan]:
    """Return what prices under each model named, or else under the run's `tariff`.

    A peril that lacks a model that is named takes its own `tariff`. `risk_level` asks for models that rate experience.
    """
    if isinstance(results, PlanResults):
        for name in names:
            known(name, results.model_names, "plan")
        return [FittedPlan(results.plan, ByPeril({}))]
    files = results.perils.map(lambda peril: FittedFile.of(peril.stored_record))
    if only := results.perils.unsplit:
        return [FittedPlan.of(name, ByPeril.one(tariff), files) for name, tariff in _tariffs(only, names, risk_level)]
    fitted_plans = []
    for wanted in [[known(name, names_in(results))] for name in names] or [[]]:
        chosen = {}
        for name, peril in results.perils.items():
            with about(name):
                (chosen[name],) = _tariffs(peril, [each for each in wanted if each in names_in(peril)], risk_level)
        by_peril = results.perils.like(chosen)
        fitted_plans.append(
            FittedPlan.of(model_name(name for name, _ in chosen.values()), by_peril.map(lambda each: each[1]), files)
        )
    return fitted_plans


def plan_of(results: Results, model: str | None) -> FittedPlan:
    if not (model is None or isinstance(model, str)):
        raise RatefitError("`model` is one name here.")
    return plans_of(results, [] if model is None else [model])[0]


def _tariffs(peril: PerilResults, names: Sequence[str], risk_level: bool) -> list[tuple[str, FittedTariff]]:
    """Return each frequency that is named, or else the one that prices; and under it, the same of the severities."""
    run = for_experience(peril, "history") if risk_level else peril
    wanted = halves(names, run.tariffs, run.severities)
    severities = [name for name in wanted.get(SEVERITY, ()) if name not in run.tariffs]
    tariffs = serving(run.tariffs, wanted.get(FREQUENCY, ()), run.declared, risk_level)
    found = [(f"{each.name} x {name}", run.under(each, name)) for each in tariffs for name in severities]
    warn(model_notices(run.severities[name].model for name in severities))
    found = found or [(each.name, each) for each in tariffs]
    check_premiums(tariff for _, tariff in found)
    return found
