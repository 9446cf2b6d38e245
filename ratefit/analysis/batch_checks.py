"""Apply the limits under `checks` in the config, which make a batch job exit with code 1."""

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

# This allowance for rounding lets a Poisson or rebalanced tariff meet a tolerance of 0.
_ROUNDING_ALLOWANCE = 1e-8


def component_check_failures(checks: Mapping[str, float], review: ComponentReview, dataset: Dataset) -> list[Notice]:
    """Return a notice for each failure of `min_level_claims` or `max_balance_error` in one component's models."""
    failures: list[Notice] = []
    if (min_claims := checks.get("min_level_claims")) is not None:
        failures += _low_volume_failures(review.tariffs.values(), dataset, min_claims)
    if (tolerance := checks.get("max_balance_error")) is not None:
        for balance_check in review.balance_checks:
            if failure := _model_balance_failure(balance_check, tolerance):
                failures.append(failure)
    return failures


def premium_check_failures(checks: Mapping[str, float], tariffs: Iterable[FittedTariff]) -> Iterator[Notice]:
    """Yield a notice for each tariff whose pure premiums miss the actual cost by more than `max_balance_error`."""
    tolerance = checks.get("max_balance_error", np.inf)
    for tariff in tariffs:
        if tariff.cost and abs(tariff.cost.balance - 1) > tolerance + _ROUNDING_ALLOWANCE:
            finding = f"its pure premiums total {tariff.cost.balance:.4g} times the actual cost"
            yield _balance_failure_notice(tariff.name, tolerance, finding, "Set `rebalance: true`.")


def _low_volume_failures(tariffs: Iterable[FittedTariff], dataset: Dataset, min_claims: float) -> Iterator[Notice]:
    """Yield a notice for each unpenalised factor that has a level with fewer than `min_claims` claims."""
    component = dataset.roles.component
    variables = {name: term for tariff in tariffs for name, term in tariff.variables.items()}
    for name, term in variables.items():
        # A penalised factor is exempt, since its penalty is already the remedy for low volume.
        if not term.forms_classes:
            continue
        exposure, response = dataset.class_totals.by_level(name, len(term.levels))
        claim_counts = component.claim_count(exposure, response)
        low_volume_levels = [
            f"{quoted(level)} ({count:g})"
            for level, count in zip(term.levels, claim_counts, strict=True)
            if count < min_claims
        ]
        if low_volume_levels:
            yield notice(
                "thin-level",
                f"The check on claim volume failed: {quoted(name)} has fewer than {min_claims:g} "
                f"{component.words.claims} in {listed(low_volume_levels)}. Merge low-volume levels with `groups`. "
                "The minimum is set by `min_level_claims`.",
            )


def _model_balance_failure(balance_check: BalanceCheck, tolerance: float) -> Notice | None:
    """Return a notice if |expected / actual - 1| exceeds the tolerance, or else None.

    A model whose balance is unacceptable before rebalancing fails at any tolerance. A failed fit has its own notice.
    """
    tariff = balance_check.tariff
    model = tariff.model
    if model.status == FitStatus.FAILED:
        return None
    if tariff.has_acceptable_balance and abs(tariff.balance - 1) <= tolerance + _ROUNDING_ALLOWANCE:
        return None
    if model.can_price:
        finding = f"it expects {model.balance:.4g} times the actual {model.component.words.response}"
        if not tariff.has_acceptable_balance:
            finding += " before any off-balance factor, which is outside the acceptable range of 2/3 to 3/2"
    else:
        finding = "it has no premiums to balance"
    remedy = "Set `rebalance: true`, or leave the model out." if balance_check.can_rebalance else "Leave the model out."
    return _balance_failure_notice(model.name, tolerance, finding, remedy)


def _balance_failure_notice(model_name: str, tolerance: float, finding: str, remedy: str) -> Notice:
    message = (
        f"The balance check, with a tolerance of {tolerance:g}, failed for {model_name}: {finding}. {remedy} "
        "The tolerance is set by `max_balance_error`."
    )
    return replace(notice("balance-beyond-limit", message), model=model_name)
