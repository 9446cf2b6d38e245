"""The limits that a batch job must hold."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ratefit.analysis.diagnostics.balance import BalanceCheck
from ratefit.analysis.review import ComponentReview
from ratefit.data.dataset import Dataset
from ratefit.errors import listed, quoted
from ratefit.glm.result import FitStatus
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import FittedTariff


def component_check_failures(checks: Mapping[str, float], half: ComponentReview, dataset: Dataset) -> list[Notice]:
    failures, component = [], dataset.roles.component
    least, allowed = checks.get("min_level_claims"), checks.get("max_balance_error")
    for name, factor in {n: term for each in half.tariffs.values() for n, term in each.variables.items()}.items():
        if least is not None and factor.forms_classes:  # a penalty is the cure for thin levels
            totals = component.claim_count(*dataset.class_totals.by_level(name, len(factor.levels))[:2])
            if thin := [
                f"{quoted(level)} ({n:g})" for level, n in zip(factor.levels, totals, strict=True) if n < least
            ]:
                failures.append(
                    notice(
                        "thin-level",
                        f"Check `min_level_claims` failed: {quoted(name)} has fewer than {least:g} "
                        f"{component.words.claims} in {listed(thin)}. Merge thin levels with `groups`.",
                    )
                )
    if allowed is not None:
        failures += filter(None, (_imbalance(level, allowed) for level in half.balance_checks))
    return failures


def premium_check_failures(checks: Mapping[str, float], tariffs: Iterable[FittedTariff]) -> Iterator[Notice]:
    allowed = checks.get("max_balance_error", np.inf)
    for tariff in tariffs:
        if tariff.cost and abs(tariff.cost.balance - 1) > allowed + 1e-8:
            failure = (
                f"Check `max_balance_error` of {allowed:g} failed for {tariff.name}: its premiums come to "
                f"{tariff.cost.balance:.4g} times the actual cost. Set `rebalance: true`."
            )
            yield replace(notice("balance-beyond-limit", failure), model=tariff.name)


def _imbalance(level: BalanceCheck, allowed: float) -> Notice | None:
    tariff, model = level.tariff, level.tariff.model
    # The allowance for rounding lets a Poisson or rebalanced tariff meet a limit of 0.
    if model.status == FitStatus.FAILED or (
        tariff.has_acceptable_balance and abs(tariff.balance - 1) <= allowed + 1e-8
    ):
        return None
    state = f"its balance is {model.balance:.4g}" if model.can_price else "it has no premiums to balance"
    if model.can_price and not tariff.has_acceptable_balance:
        state += " before any scaling, outside 2/3 to 3/2"
    advice = "Set `rebalance: true`, or leave the model out." if level.scaling_cures else "Leave the model out."
    failure = f"Check `max_balance_error` of {allowed:g} failed for {model.name}: {state}. {advice}"
    return replace(notice("balance-beyond-limit", failure), model=model.name)
