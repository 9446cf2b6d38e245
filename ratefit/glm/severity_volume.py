"""The check that each level of a severity model has enough claims to be estimated."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.config.spec import ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.effect import NO_SLOT, Effect
from ratefit.errors import RatefitError, counted, listed, quoted, raise_together
from ratefit.glm.model import Model
from ratefit.notices import notice

MIN_CLAIMS_PER_LEVEL = 10  # with fewer, a relativity is mostly noise, and gets a notice
_MIN_RECORDS_PER_LEVEL = {"mean": 1, "dispersion": 3}  # with fewer, the level cannot be estimated at all
_ADVICE = "Merge levels with `groups`, declare `credibility: true`, or take the term out of `severity`."


class _Volumes(NamedTuple):
    """The size of each cell of the effects that `_unpenalised_factors` yields, one effect after another."""

    rows_with_several_claims: int
    records: Array
    claims: Array


def check_claim_volume(spec: ModelSpec, model: Model, costs: Dataset) -> Model:
    """Return the model with a notice for each term that has few claims. Raise if it cannot be estimated at all."""
    volumes = costs.blocks.total(_count_claims, model)
    if spec.family.needs_single_claims and volumes.rows_with_several_claims:
        raise RatefitError(
            f"Severity model {quoted(spec.name)}: the {spec.family.title} needs single claims, and "
            f"{counted(volumes.rows_with_several_claims, 'row')} hold the total of several.\nGive a file with a row "
            "for each claim under `claims`, or use gamma or inverse_gaussian, which can take totals."
        )

    problems, notices = [], []
    first_cell = 0
    for parameter, effect in _unpenalised_factors(model):
        cells = slice(first_cell, first_cell + len(effect.cells))
        first_cell = cells.stop
        records = volumes.records[cells]
        claims = volumes.claims[cells]
        is_estimated = _is_estimated(model, parameter, effect)
        not_estimable = np.flatnonzero(is_estimated & (records < _MIN_RECORDS_PER_LEVEL[parameter]))
        low_volume = np.flatnonzero(is_estimated & (claims < MIN_CLAIMS_PER_LEVEL))
        if len(not_estimable):
            lack = "no claims with a cost" if parameter == "mean" else "too few claims for a dispersion of its own"
            levels = _list_levels(effect, not_estimable, claims)
            problems.append(f"Severity: {quoted(effect.name)} has {lack} in {levels}.\n{_ADVICE}")
        elif len(low_volume):
            levels = _list_levels(effect, low_volume, claims)
            message = f"in the {parameter}, {quoted(effect.name)} rests on few claims in {levels}. {_ADVICE}"
            notices.append(notice("thin-severity-level", message))
    raise_together(problems)
    _check_residual_df(spec, model, costs)
    return replace(model, notices=(*model.notices, *notices))


def _check_residual_df(spec: ModelSpec, model: Model, costs: Dataset) -> None:
    """Raise if the mean would fit every record exactly, which leaves nothing to estimate a dispersion from."""
    is_free = np.isnan(model.fixed) & ~model.is_penalised
    mean_size = int(is_free[model.is_mean].sum())
    if is_free[~model.is_mean].any() and costs.total_weight <= mean_size:
        raise RatefitError(
            f"Severity model {quoted(spec.name)} has {counted(mean_size, 'coefficient')} in its mean, and only "
            f"{counted(costs.total_weight, 'record')} with a cost: too few to tell how costs vary.\n"
            "Use fewer terms, or give `average_cost` in place of `amount`."
        )


def _unpenalised_factors(model: Model) -> Iterator[tuple[str, Effect]]:
    """Yield each effect that has levels and no penalty, with its parameter. A penalised level needs no claims."""
    for parameter, layout in model.layouts.items():
        for effect in layout.effects:
            if effect.factors and effect.size and not effect.is_penalised:
                yield parameter, effect


def _is_estimated(model: Model, parameter: str, effect: Effect) -> Array:
    """Return which cells of an effect are estimated from their own claims: the base, and any that is not fixed."""
    fixed_values = model.fixed[model.slice_for(parameter)][effect.first_column + effect.slots * effect.basis_size]
    return np.asarray(np.isnan(fixed_values) | (effect.slots == NO_SLOT))


def _count_claims(records: Records, model: Model) -> _Volumes:
    """Return one block's share of the volumes. A severity's record has its number of claims as its exposure."""
    covariates = records.covariates
    record_counts, claim_counts = [np.zeros(0)], [np.zeros(0)]
    for _, effect in _unpenalised_factors(model):
        cell = effect.find_cells(covariates.codes, covariates.class_count)[covariates.class_by_row]
        record_counts.append(sum_by(cell, records.weight, len(effect.cells)))
        claim_counts.append(sum_by(cell, records.weight * records.exposure, len(effect.cells)))
    return _Volumes(int((records.exposure > 1).sum()), np.concatenate(record_counts), np.concatenate(claim_counts))


def _list_levels(effect: Effect, cells: Array, claims: Array) -> str:
    """Return the labels of some cells for a message, each with its number of claims if it has any."""
    labels = []
    for cell in cells.tolist():
        label = quoted(effect.label(cell))
        labels.append(f"{label} ({claims[cell]:g})" if claims[cell] else label)
    return listed(labels)
