"""Whether there are claims enough for a model of their cost."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.config.spec import ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.effect import NO_SLOT, Effect
from ratefit.errors import RatefitError, counted, listed, quoted, raise_together
from ratefit.glm.model import Model
from ratefit.notices import notice

MIN_CLAIMS_PER_LEVEL = 10  # claims, below which a relativity is mostly noise
_LEAST = {"mean": 1, "dispersion": 3}  # records in a level
_ADVICE = "Merge levels with `groups`, declare `credibility: true`, or take the term out of `severity`."


def check_claim_volume(spec: ModelSpec, model: Model, costs: Dataset) -> Model:
    """With a warning for each thin term. Raises for what cannot be estimated at all."""
    name, (several, by_cell) = quoted(spec.name), costs.blocks.total(_tally, model)
    if spec.family.needs_single_claims and several:
        raise RatefitError(
            f"Severity model {name}: the {spec.family.title} needs single claims, and {counted(several, 'row')} hold "
            "the total of several.\nGive a file with a row for each claim under `claims`, or use gamma or "
            "inverse_gaussian, which can take totals."
        )
    problems, notices = [], []
    for (parameter, effect), (records, claims) in zip(_tables(model), np.split(by_cell, _ends(model), 1), strict=False):
        fixed = ~np.isnan(
            model.fixed[model.slice_for(parameter)][effect.first_column + effect.slots * effect.basis_size]
        )
        free = ~(fixed & (effect.slots != NO_SLOT))
        if len(lacking := np.flatnonzero(free & (records < _LEAST[parameter]))):
            lack = "no claims with a cost" if parameter == "mean" else "too few claims for a dispersion of its own"
            levels = _levels(effect, lacking, claims)
            problems.append(f"Severity: {quoted(effect.name)} has {lack} in {levels}.\n{_ADVICE}")
        elif len(thin := np.flatnonzero(free & (claims < MIN_CLAIMS_PER_LEVEL))):
            levels = _levels(effect, thin, claims)
            notices.append(
                notice(
                    "thin-severity-level",
                    f"in the {parameter}, {quoted(effect.name)} rests on few claims in {levels}. {_ADVICE}",
                )
            )
    raise_together(problems)
    free = np.isnan(model.fixed) & ~model.is_penalised
    if free[~model.is_mean].any() and costs.total_weight <= (size := int(free[model.is_mean].sum())):
        raise RatefitError(
            f"Severity model {name} has {counted(size, 'coefficient')} in its mean, and only "
            f"{counted(costs.total_weight, 'record')} with a cost: too few to tell how costs vary.\n"
            "Use fewer terms, or give `average_cost` in place of `amount`."
        )
    return replace(model, notices=(*model.notices, *notices))


def _tables(model: Model) -> Iterator[tuple[str, Effect]]:
    """A penalty is the cure for thin levels, so only the plain ones count."""
    for name, layout in model.layouts.items():
        yield from ((name, each) for each in layout.effects if each.factors and each.size and not each.is_penalised)


def _ends(model: Model) -> Array:
    return np.cumsum([len(effect.cells) for _, effect in _tables(model)], dtype=np.intp)


def _tally(records: Records, model: Model) -> tuple[int, Array]:
    risks, sums = records.covariates, [np.zeros((2, 0))]
    for _, effect in _tables(model):
        cell = effect.find_cells(risks.codes, risks.class_count)[risks.classes]
        sums.append(np.array([sum_by(cell, records.weight * n, len(effect.cells)) for n in (1, records.exposure)]))
    return int((records.exposure > 1).sum()), np.hstack(sums)


def _levels(effect: Effect, cells: Array, claims: Array) -> str:
    return listed([quoted(effect.label(cell)) + f" ({claims[cell]:g})" * bool(claims[cell]) for cell in cells.tolist()])
