"""This module gives each row of a penalised rate table its credibility: the weight of its own experience, from 0 to 1.

Let w be the Fisher information of the row, which for a Poisson model is its expected claims.

- If the levels are independent a priori, with variance v, the credibility is Buhlmann and Straub's wv / (1 + wv). Here
  w is taken at the collective rate, and is divided by the Pearson scale.
- For any other penalised term it is the row's leverage: w times the variance of its fitted effect.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, group_rows, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.design.effect import NO_SLOT, TermKey, term_name
from ratefit.design.matrix import Design
from ratefit.glm.inference.contrasts import TermContrasts
from ratefit.glm.result import FittedModel
from ratefit.tariff.fitted import FittedTariff
from ratefit.terms.prior import TableAxis, cell_indices


class _RecordInformation(NamedTuple):
    """What each record would tell about its own linear predictor if it shared its risk level with no other record."""

    information: Array
    expected: Array  # the expected value of its response
    risk_level_variance: Array  # empty unless the model is a panel


def credibility_by_term(
    tariff: FittedTariff, tables: Mapping[TermKey, TermContrasts], dataset: Dataset
) -> dict[TermKey, Array]:
    """Return the credibility of each row, for those of `tables` that are penalised in all their variables."""
    model = tariff.model
    axes = {term: rows.axes for term, rows in tables.items() if term and len(rows.axes) == len(term)}
    nested = {term: effects[0] for term, effects in tariff.tables.items() if effects[0].is_nested}
    nested = {term: effect for term, effect in nested.items() if term in tables and effect.key == term}
    axes |= {term: dict(zip(term, effect.axes, strict=True)) for term, effect in nested.items()}
    if not axes:
        return {}
    random_effects: set[TermKey] = {term for term in axes if len(term) == 1 and model.variables[term[0]].has_collective}
    random_effects.update(nested)
    information_by_term = dataset.blocks.total(_information_by_term, model.without_covariance(), axes, random_effects)
    for term, effect in nested.items():  # only the observed cells are listed
        information_by_term[term] = information_by_term[term][effect.slots != NO_SLOT]
    shrinkage_by_name = {shrinkage.term: shrinkage for shrinkage in model.shrinkage if shrinkage.parameter == "mean"}

    credibilities = {}
    for term, information in information_by_term.items():
        shrinkage = shrinkage_by_name.get(term_name(term))
        if not shrinkage or not shrinkage.level_std_dev or not information.any():
            credibility = np.zeros(len(information))
        elif term in random_effects:
            credibility = 1 - 1 / (1 + information * shrinkage.level_std_dev**2 / model.statistics.pearson_scale)
        else:
            # Each row's effect is measured from the information-weighted mean of all the rows.
            contrasts = tables[term].contrasts
            mean_contrast = information @ contrasts / information.sum()
            credibility = information * model.variances(contrasts, -1.0, mean_contrast)
            if model.variables[term[0]].direction:
                # The variances of a monotone term ignore its active constraints, so the leverages are scaled down to
                # sum to no more than its effective degrees of freedom.
                credibility *= min(shrinkage.effective_df / credibility.sum(), 1.0)
        credibilities[term] = np.clip(credibility, 0, 1)
    return credibilities


def _information_by_term(
    records: Records, model: FittedModel, axes: Mapping[TermKey, Mapping[str, TableAxis]], random_effects: set[TermKey]
) -> dict[TermKey, Array]:
    """Return the information that a block of records gives about each row of each term's table."""
    covariates = records.covariates
    designs = model.designs(covariates)
    linear = model.linear_predictors(designs)
    at_fitted_rates = _record_information(records, model, model.predictors(covariates, designs, linear))
    information_by_term = {}
    for term, term_axes in axes.items():
        by_record = at_fitted_rates
        if term in random_effects:
            at_collective_rate = _without_term(model, covariates, linear, term)
            by_record = _record_information(records, model, model.predictors(covariates, designs, at_collective_rate))
        # Cells are numbered from 1, so that 0 collects the records that are outside the table.
        cell_by_class = cell_indices(list(term_axes.values()), [covariates.codes[name] for name in term_axes]) + 1
        cell = cell_by_class.take(covariates.class_by_row)
        information = by_record.information
        if model.is_panel and records.policy is not None:
            information = _panel_information(records, records.policy, cell, by_record)
        cell_count = int(np.prod([len(axis.labels) for axis in term_axes.values()]))
        information_by_term[term] = sum_by(cell, np.nan_to_num(records.weight * information), cell_count + 1)[1:]
    return information_by_term


def _without_term(model: FittedModel, covariates: Covariates, linear: list[Array], term: TermKey) -> list[Array]:
    """Return the linear predictors less every effect that has all the variables of a term."""
    result = []
    for values, layout, part in zip(linear, model.layouts.values(), model.slices, strict=True):
        if effects := [effect for effect in layout.effects if set(term) <= set(effect.key)]:
            result.append(values - Design(layout, covariates, only=effects).matvec(model.coefficients[part]))
        else:
            result.append(values)
    return result


@np.errstate(all="ignore")
def _record_information(records: Records, model: FittedModel, predictors: list[Array]) -> _RecordInformation:
    """Return the Fisher information of each record about the linear predictor of its mean."""
    log_rate, *other_predictors = predictors
    mu = np.exp(log_rate) * records.exposure_with_offset(model.offset)
    link_slope = model.link.slope(log_rate)
    expected = model.family.expected_value(mu, *other_predictors)
    if not model.is_panel:
        information = model.family.information_about_mean(records.exposure, mu, *other_predictors) * link_slope**2
        return _RecordInformation(information, expected, np.zeros(0))
    # This is the Poisson information. `_panel_information` reduces it for the shared risk level.
    risk_level_variance = (model.family.variance(mu, *other_predictors) - expected) / expected**2
    return _RecordInformation(expected * link_slope**2, expected, risk_level_variance)


def _panel_information(records: Records, policy: Array, cell: Array, by_record: _RecordInformation) -> Array:
    """Return each record's information, reduced because records that share a risk level are not independent.

    The factor is 1 - m / (1 / v + M), where v is the variance of the risk level, M is the policy's expected claims, and
    m is the part of M that lies in the record's cell of the table.
    """
    policy_cell = group_rows([policy, cell], len(records))[0]
    expected_in_cell = np.bincount(policy_cell, by_record.expected)[policy_cell]
    expected_in_policy = records.sum_by_unit(by_record.expected)[policy]
    with np.errstate(all="ignore"):
        reduction = expected_in_cell / (1 / by_record.risk_level_variance + expected_in_policy)
        return np.asarray(by_record.information * (1 - reduction))
