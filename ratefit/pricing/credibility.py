"""How far each row of a penalised rate table rests on its own experience, from 0 to 1."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import UNSEEN, Records
from ratefit.engine.fitted_model import FittedModel, State
from ratefit.pricing.table_rows import Rows
from ratefit.pricing.tariff import Tariff
from ratefit.terms.effect import TermKey, term_name
from ratefit.terms.prior import Axis, cells_of


def credibilities(tariff: Tariff, tables: Mapping[TermKey, Rows], dataset: Dataset) -> dict[TermKey, Array]:
    """With w for a row's information, which under a Poisson is its expected claims.

    For levels that are independent beforehand, with variance v, it is Buhlmann and Straub's wv / (1 + wv), and w is
    taken at the collective rate. Elsewhere it is the row's leverage: w times the variance of its fitted effect.
    """
    model, result = tariff.model, {}
    axes = {term: rows.axes for term, rows in tables.items() if term and len(rows.axes) == len(term)}
    collective = {term for term in axes if len(term) == 1 and model.variables[term[0]].has_collective}
    informations = dataset.blocks.total(_informations, model.without_covariance(), axes, collective) if axes else {}
    deviations = {each.term: each.level_std_dev for each in model.shrinkage if each.parameter == "mean"}
    for term, own in informations.items():
        contrasts = tables[term].contrasts
        if term in collective:
            weight = 1 - 1 / (1 + own * deviations.get(term_name(term), 0.0) ** 2)
        elif deviations.get(term_name(term)):
            weight = own * model.variances(contrasts, -1.0, own @ contrasts / own.sum())
        else:
            weight = np.zeros(len(own))
        result[term] = np.where(abs(contrasts) @ (1.0 * (model.states == State.FIXED)) > 0, 0.0, np.clip(weight, 0, 1))
    return result


def _informations(
    records: Records, model: FittedModel, axes: Mapping[TermKey, Mapping[str, Axis]], collective: set[TermKey]
) -> dict[TermKey, Array]:
    def information(own: Records) -> Array:
        log_rate, *others = model.predictors(own.risks)
        mean = np.exp(log_rate) * own.size(model.offset)
        slope = mean * model.family.claim_share(*others) * model.link.slope(log_rate)
        return np.asarray(np.nan_to_num(own.weight * slope**2 / model.family.variance(mean, *others), posinf=0.0))

    fitted, risks, result = information(records), records.risks, {}
    for term, own in axes.items():
        by_row = information(replace(records, risks=risks.held({term[0]: UNSEEN}))) if term in collective else fitted
        cell = cells_of(list(own.values()), [risks.codes[name] for name in own]) + 1
        size = int(np.prod([len(axis.labels) for axis in own.values()]))
        result[term] = sum_by(cell.take(risks.classes), by_row, size + 1)[1:]
    return result
