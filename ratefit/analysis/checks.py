"""The limits that a batch job must hold."""

from collections.abc import Mapping, Sequence

from ratefit.data.dataset import ClassTotals
from ratefit.engine.fitted_model import Status
from ratefit.errors import listed, quoted
from ratefit.pricing.tariff import Tariff
from ratefit.terms.base import Term


def failed_checks(
    checks: Mapping[str, float], tariffs: Sequence[Tariff], variables: Mapping[str, Term], classes: ClassTotals
) -> list[str]:
    failures = []
    least, allowed = checks.get("min_level_claims"), checks.get("max_balance_error")
    for name, factor in variables.items():
        if least is not None and factor.levels:
            claims = zip(factor.levels, classes.over([name]).response, strict=True)
            if thin := [f"{quoted(level)} ({total:g})" for level, total in claims if total < least]:
                failures.append(
                    f"Check `min_level_claims` failed: {quoted(name)} has fewer than {least:g} claims in "
                    f"{listed(thin)}. Merge thin levels with `groups`."
                )
    for tariff in tariffs:
        model, balance = tariff.model, tariff.balance
        # The allowance for rounding lets a Poisson or rebalanced tariff meet a limit of 0.
        if allowed is not None and model.status != Status.FAILED and not abs(balance - 1) <= allowed + 1e-8:
            state = f"its balance is {balance:.4g}" if model.can_price else "it has no premiums to balance"
            failures.append(
                f"Check `max_balance_error` of {allowed:g} failed for {model.name}: {state}. "
                "Set `rebalance: true`, or leave the model out."
            )
    return failures
