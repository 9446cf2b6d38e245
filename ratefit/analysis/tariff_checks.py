"""Check the selected tariff of a fit for what would make its premiums wrong, although every model has converged.

The checks run on the selected tariff alone, and in sample, so that they add little to the time of a fit.
"""

from collections.abc import Iterator

from ratefit.analysis.diagnostics.claim_amounts import claim_amount_notices
from ratefit.analysis.diagnostics.claim_size import claim_size_notices
from ratefit.analysis.diagnostics.fitted_claims import fit_claims
from ratefit.analysis.diagnostics.flat_load import flat_load_notices
from ratefit.analysis.diagnostics.groups import VariableGroups
from ratefit.analysis.diagnostics.missed_interactions import missed_interaction_notices
from ratefit.analysis.diagnostics.omitted_columns import omitted_column_notices
from ratefit.analysis.diagnostics.periods import period_notices
from ratefit.analysis.diagnostics.time_on_risk import time_on_risk_notices
from ratefit.data.dataset import Dataset
from ratefit.datasets.training import TrainingData
from ratefit.notices import Notice
from ratefit.tariff.fitted import FittedTariff


def selected_tariff_notices(
    tariff: FittedTariff, training: TrainingData, groups: list[VariableGroups], compact_policies: Dataset
) -> Iterator[Notice]:
    """Yield the notices about a tariff's claim amounts, its load, its frequency and the rate level that it sells.

    `compact_policies` gives the same sums as the training records, from what may be fewer rows, but has no amounts.
    """
    policies, cap = training.dataset, training.config.cap
    if tariff.cost:
        severity = tariff.cost.severity
        yield from claim_amount_notices(severity, groups, policies, cap)
        yield from flat_load_notices(groups, severity.variables, policies, cap)
    if not tariff.has_premiums or not tariff.has_acceptable_balance:
        return
    fitted_claims, overdispersion = fit_claims(tariff, compact_policies)
    yield from time_on_risk_notices(fitted_claims, policies.roles)
    yield from missed_interaction_notices(tariff, groups, fitted_claims)
    yield from omitted_column_notices(tariff, training, overdispersion)
    yield from period_notices(tariff, policies, cap)
    yield from claim_size_notices(tariff, policies, cap)
