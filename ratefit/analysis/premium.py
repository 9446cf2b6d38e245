"""Combine the frequency and severity models into pure premiums: frequency x severity x large-loss load."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import pandas as pd

from ratefit.analysis.components import COMPONENT_TABLES, FREQUENCY, SEVERITY
from ratefit.analysis.review import ComponentReview
from ratefit.config.spec import Config, ModelSpec
from ratefit.data.claims.severity_records import cost_table
from ratefit.data.costs import ClaimTotals
from ratefit.datasets.training import TrainingData
from ratefit.design.effect import term_name
from ratefit.errors import counted, quoted
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import BALANCE_TOLERANCE, ClaimCost, FittedTariff
from ratefit.tariff.load import estimate_claim_costs
from ratefit.tariff.model_choice import select_tariff_or_fallback
from ratefit.tariff.tables.premium_relativities import premium_relativities_table


class PremiumReview(NamedTuple):
    """The tariffs of a run that models cost, with the tables and notices that the severity adds."""

    tariffs: dict[str, FittedTariff]  # each frequency model, combined with the selected severity model
    costs: dict[str, dict[str, ClaimCost]]  # by severity model, and then by frequency model
    tables: dict[str, pd.DataFrame]
    notices: list[Notice]


def combine_components(
    training: TrainingData,
    frequency: ComponentReview,
    severity: ComponentReview,
    cost_account: Mapping[str, ClaimTotals],
) -> PremiumReview:
    """Select the severity model, and attach it and its large-loss load to each frequency model."""
    config, policies = training.config, training.dataset
    frequencies = list(frequency.tariffs.values())
    selected = select_tariff_or_fallback(severity.tariffs, config.severity_tariff)
    costs = {
        name: estimate_claim_costs(frequencies, candidate, policies, config.cap, config.rebalance)
        for name, candidate in severity.tariffs.items()
    }
    tariffs = {tariff.name: replace(tariff, cost=costs[selected.name][tariff.name]) for tariff in frequencies}

    tables = {f"severity_{name}": severity.tables[name] for name in COMPONENT_TABLES}
    tables["premium_relativities"] = premium_relativities_table(
        list(tariffs.values()), frequency.tables["relativities"], severity.tables["relativities"]
    )
    tables["cost"] = cost_table(cost_account)

    notices = []
    if not selected.model.can_price:
        message = f"The premiums are empty, as the severity model {selected.name} cannot price."
        notices.append(notice("severity-cannot-price", message))
    if cost_account["above_cap"].claims:
        notices.append(_capped_claims_notice(config, cost_account["above_cap"]))
    notices += _premium_balance_notices(tariffs.values())
    notices += _fixed_in_one_component_notices(config, selected.name)
    return PremiumReview(tariffs, costs, tables, notices)


def _capped_claims_notice(config: Config, excess: ClaimTotals) -> Notice:
    return notice(
        "claims-capped",
        f"The large-loss cap of {config.cap:,.15g} limits {counted(excess.claims, 'claim')}, and the large-loss load "
        f"adds back the excess of {excess.amount:,.2f}. A capped claim is fitted as if it had cost just the cap, so "
        "the severity's likelihoods, AIC and tests are approximate.",
    )


def _premium_balance_notices(tariffs: Iterable[FittedTariff]) -> Iterator[Notice]:
    """Yield a notice for each tariff whose pure premiums are out of balance, though both components are in balance.

    A component that is out of balance already has a notice of its own.
    """
    for tariff in tariffs:
        assert tariff.cost is not None
        component_error = max(abs(component.balance - 1) for component in tariff.components)
        if abs(tariff.cost.balance - 1) > BALANCE_TOLERANCE and component_error <= BALANCE_TOLERANCE:
            yield notice(
                "premium-out-of-balance",
                f"its pure premiums total {tariff.cost.balance:.4g} times the actual cost. "
                "`rebalance: true` corrects that.",
            ).for_model(tariff.name)


def _fixed_in_one_component_notices(config: Config, severity_name: str) -> Iterator[Notice]:
    """Yield a notice for each term that is fixed in one component but estimated in the other.

    A user who fixes a relativity usually means the relativity of the premium.
    """
    specs: dict[str, Sequence[ModelSpec]] = {
        FREQUENCY: config.models,
        SEVERITY: [spec for spec in config.severity_models if spec.name == severity_name],
    }
    fixed_terms = {component: _fixed_mean_terms(specs[component]) for component in specs}
    for component, other in permutations(specs):
        other_terms = {term_name(term) for spec in specs[other] for term in spec.terms["mean"]}
        estimated_in_other = other_terms - fixed_terms[other]
        for term in sorted(fixed_terms[component] & estimated_in_other):
            yield notice(
                "fixed-in-one-component",
                f"{quoted(term)} is fixed in the {component}, but estimated in the {other}, so its relativity in the "
                f"premium is not the fixed one. Fix it in the {other} too, or leave it out there.",
            )


def _fixed_mean_terms(specs: Iterable[ModelSpec]) -> set[str]:
    return {fixed.term for spec in specs for fixed in spec.fixed_coefficients if fixed.parameter == "mean"}
