"""The severity's half of a run: its tables, the model that prices, and what that makes of each frequency's premium."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import pandas as pd

from ratefit.analysis.components import COMPONENT_TABLES
from ratefit.analysis.diagnostics.nil_claims import uneven_nils
from ratefit.analysis.review import ComponentReview
from ratefit.config.spec import Config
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
    tariffs: dict[str, FittedTariff]  # the frequency's, each with its cost
    costs: dict[str, dict[str, ClaimCost]]  # by severity model, and then by frequency model
    tables: dict[str, pd.DataFrame]
    notices: list[Notice]


def combine_components(
    training: TrainingData, frequency: ComponentReview, severity: ComponentReview, account: Mapping[str, ClaimTotals]
) -> PremiumReview:
    config, policies, own = training.config, training.dataset, list(frequency.tariffs.values())
    chosen, notices = select_tariff_or_fallback(severity.tariffs, config.severity_tariff), []
    if not chosen.model.can_price:
        notices.append(
            notice(
                "severity-cannot-price", f"The premiums are empty, as the severity model {chosen.name} cannot price."
            )
        )
    costs = {
        n: estimate_claim_costs(own, each, policies, config.cap, config.rebalance)
        for n, each in severity.tariffs.items()
    }
    tariffs = {each.name: replace(each, cost=costs[chosen.name][each.name]) for each in own}
    tables = {f"severity_{name}": severity.tables[name] for name in COMPONENT_TABLES}
    halves = (each.tables["relativities"] for each in (frequency, severity))
    tables["premium_relativities"] = premium_relativities_table(list(tariffs.values()), *halves)
    tables["cost"] = cost_table(account)
    if capped := account["above_cap"].claims:
        notices.append(
            notice(
                "claims-capped",
                f"The cap of {config.cap:,.15g} limits {counted(capped, 'claim')}, and the load brings back the excess "
                f"of {account['above_cap'].amount:,.2f}. They are fitted as if they had cost just the cap, so the "
                "severity's likelihoods, AIC and tests are approximate.",
            )
        )
    notices += [*_imbalances(tariffs), *_half_fixed(config, chosen.name)]
    notices += uneven_nils(frequency.groups, policies) if account["nil"].claims else ()
    return PremiumReview(tariffs, costs, tables, notices)


def _half_fixed(config: Config, severity: str) -> Iterator[Notice]:
    """Whoever fixes a relativity mostly means the premium's."""
    halves = {
        "frequency": config.models,
        "severity": [each for each in config.severity_models if each.name == severity],
    }
    fixed = {
        half: {h.term for s in own for h in s.fixed_coefficients if h.parameter == "mean"}
        for half, own in halves.items()
    }
    for half, other in permutations(halves):
        free = {term_name(term) for spec in halves[other] for term in spec.terms["mean"]} - fixed[other]
        for term in sorted(fixed[half] & free):
            yield (
                notice(
                    "fixed-in-one-component",
                    f"{quoted(term)} is fixed in the {half}, but estimated in the {other}, so its relativity in the "
                    f"premium is not the fixed one. Fix it in the {other} too, or leave it out there.",
                )
            )


def _imbalances(tariffs: Mapping[str, FittedTariff]) -> Iterator[Notice]:
    """Where each half is in balance, and so has no warning of its own."""
    for tariff in tariffs.values():
        assert tariff.cost is not None
        halves = max(abs(each.balance - 1) for each in (tariff, tariff.cost.severity))
        if abs(tariff.cost.balance - 1) > BALANCE_TOLERANCE >= halves:
            yield (
                notice(
                    "premium-out-of-balance",
                    f"its premiums come to {tariff.cost.balance:.4g} times the actual cost; "
                    "`rebalance: true` corrects that.",
                ).for_model(tariff.name)
            )
