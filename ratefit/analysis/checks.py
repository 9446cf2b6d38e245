"""The limits that a batch job must hold."""

from collections.abc import Mapping, Sequence

from ratefit.analysis.level import Level
from ratefit.data.dataset import ClassTotals
from ratefit.engine.fitted_model import Status
from ratefit.errors import listed, quoted
from ratefit.terms.base import Term


def failed_checks(
    checks: Mapping[str, float], levels: Sequence[Level], variables: Mapping[str, Term], classes: ClassTotals
) -> list[str]:
    failures = []
    least, allowed = checks.get("min_level_claims"), checks.get("max_balance_error")
    for name, factor in variables.items():
        if least is not None and factor.forms_classes:  # a penalty is the cure for thin levels
            claims = zip(factor.levels, classes.over([name]).response, strict=True)
            if thin := [f"{quoted(level)} ({total:g})" for level, total in claims if total < least]:
                failures.append(
                    f"Check `min_level_claims` failed: {quoted(name)} has fewer than {least:g} claims in "
                    f"{listed(thin)}. Merge thin levels with `groups`."
                )
    if allowed is not None:
        failures += filter(None, (_imbalance(level, allowed) for level in levels))
    return failures


def _imbalance(level: Level, allowed: float) -> str | None:
    tariff, model = level.tariff, level.tariff.model
    # The allowance for rounding lets a Poisson or rebalanced tariff meet a limit of 0.
    if model.status == Status.FAILED or (tariff.has_sane_level and abs(tariff.balance - 1) <= allowed + 1e-8):
        return None
    state = f"its balance is {model.balance:.4g}" if model.can_price else "it has no premiums to balance"
    if model.can_price and not tariff.has_sane_level:
        state += " before any scaling, outside 2/3 to 3/2"
    advice = "Set `rebalance: true`, or leave the model out." if level.scaling_cures else "Leave the model out."
    return f"Check `max_balance_error` of {allowed:g} failed for {model.name}: {state}. {advice}"
