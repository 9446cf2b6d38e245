"""How far each row of a penalised rate table rests on its own experience, from 0 to 1."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ratefit.arrays import Array, group_rows, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import UNSEEN, Records
from ratefit.design.effect import TermKey, term_name
from ratefit.glm.inference.contrasts import TermContrasts
from ratefit.glm.result import FittedModel
from ratefit.tariff.fitted import FittedTariff
from ratefit.terms.prior import TableAxis, cell_indices


def credibilities(
    tariff: FittedTariff, tables: Mapping[TermKey, TermContrasts], dataset: Dataset
) -> dict[TermKey, Array]:
    """With w for a row's information, which under a Poisson is its expected claims.

    For levels that are independent beforehand, with variance v, it is Buhlmann and Straub's wv / (1 + wv), and w is
    taken at the collective rate. Elsewhere it is the row's leverage: w times the variance of its fitted effect.
    """
    model, result = tariff.model, {}
    axes = {term: rows.axes for term, rows in tables.items() if term and len(rows.axes) == len(term)}
    collective = {term for term in axes if len(term) == 1 and model.variables[term[0]].has_collective}
    informations = dataset.blocks.total(_informations, model.without_covariance(), axes, collective) if axes else {}
    shrunk = {each.term: each for each in model.shrinkage if each.parameter == "mean"}
    for term, own in informations.items():
        contrasts, fitted = tables[term].contrasts, shrunk.get(term_name(term))
        if not fitted or not fitted.level_std_dev:
            weight = np.zeros(len(own))
        elif term in collective:
            weight = 1 - 1 / (1 + own * fitted.level_std_dev**2 / model.statistics.pearson_scale)
        else:
            weight = own * model.variances(contrasts, -1.0, own @ contrasts / own.sum())
            if model.variables[term[0]].direction:  # its variances take no account of ties
                weight *= min(fitted.effective_df / weight.sum(), 1.0)
        result[term] = np.clip(weight, 0, 1)
    return result


def _informations(
    records: Records, model: FittedModel, axes: Mapping[TermKey, Mapping[str, TableAxis]], collective: set[TermKey]
) -> dict[TermKey, Array]:
    @np.errstate(all="ignore")
    def rows(own: Records) -> tuple[Array, Array, Array]:
        """Return each row's information about its linear predictor if alone, its expected value, and overdispersion."""
        log_rate, *others = model.predictors(own.covariates)
        mean, slope = np.exp(log_rate) * own.exposure_with_offset(model.offset), model.link.slope(log_rate)
        expected = model.family.expected_value(mean, *others)
        if not model.is_panel:
            return model.family.information_about_mean(own.exposure, mean, *others) * slope**2, expected, np.zeros(0)
        # This is a Poisson's information, from which the shared risk level's part is taken below.
        return expected * slope**2, expected, (model.family.variance(mean, *others) - expected) / expected**2

    fitted, risks, result = rows(records), records.covariates, {}
    for term, own in axes.items():
        held = term in collective
        plain, mean, spread = (
            rows(replace(records, covariates=risks.with_fixed_values({term[0]: UNSEEN}))) if held else fitted
        )
        cell = (cell_indices(list(own.values()), [risks.codes[name] for name in own]) + 1).take(risks.classes)
        if model.is_panel and records.policy is not None:  # rows that share a risk level say less than if apart
            group = group_rows([records.policy, cell], len(records))[0]
            inside, total = np.bincount(group, mean)[group], records.sum_by_unit(mean)[records.policy]
            with np.errstate(all="ignore"):
                plain = plain * (1 - inside / (1 / spread + total))
        by_row = np.nan_to_num(records.weight * plain)
        result[term] = sum_by(cell, by_row, int(np.prod([len(axis.labels) for axis in own.values()])) + 1)[1:]
    return result
