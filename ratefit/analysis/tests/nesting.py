"""Whether one fitted model is a special case of another."""

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.layout import Layout
from ratefit.design.matrix import Design
from ratefit.glm.result import CoefficientState, FittedModel

_CLEARLY = 4.0


def boundary_coefficients(small: FittedModel, large: FittedModel, dataset: Dataset) -> int | None:
    """How many of `large`'s coefficients `small` puts on a boundary; None if it is not nested in `large`."""
    kin = small.family is large.family or small.family.name in large.family.nests
    alike = small.offset == large.offset and (small.is_panel == large.is_panel or not small.family.parameters)
    if not (kin and alike):
        return None
    links = [{"mean": m.link.name} | {p.name: p.link.name for p in m.family.parameters} for m in (small, large)]
    for name in small.layouts:
        same_link = links[0][name] == links[1][name] or _link_free(small, name)
        if not same_link or not _spans(large, small, name, dataset):
            return None
    further = [parameter for parameter in large.family.parameters if parameter.name not in small.layouts]
    for parameter in further:
        # A free intercept can run to a boundary whatever else is fixed.
        fixed = large.states[large.slice_for(parameter.name)] == CoefficientState.FIXED
        if fixed[0] or (fixed.any() and not np.isinf(parameter.null_value)):
            return None
    return sum(int(_free(large, parameter.name).sum()) for parameter in further if np.isinf(parameter.null_value))


def unidentified(small: FittedModel, large: FittedModel, dataset: Dataset) -> str | None:
    """A parameter with terms in `large` that mean nothing where it is absent, as it may be under `small`.

    The likelihood ratio is then a maximum over those terms (Davies 1977). For one table of levels a chi-square still
    bounds it, but not for slopes or a sum of tables.
    """
    for parameter in large.family.parameters:
        name, layout = parameter.name, large.layouts[parameter.name]
        effects = [effect for effect in layout.effects if _free(large, name)[effect.columns].any()]
        variables = {variable for effect in effects for variable in effect.key}
        one_table = all(effect.is_table for effect in effects) and variables in [set(each.key) for each in effects]
        if not np.isinf(parameter.null_value) or one_table or not effects:
            continue
        if name not in small.layouts:
            return name
        if _free(large, name).sum() > _free(small, name).sum() and not _clearly_present(small, name, dataset):
            return name
    return None


def _clearly_present(model: FittedModel, name: str, dataset: Dataset) -> bool:
    """Whether a parameter is several standard errors from 0, at the book's average risk."""
    layout, part, gradient = model.layouts[name], model.slice_for(name), np.zeros((1, len(model.coefficients)))
    totals = dataset.blocks.total(lambda own: Design(layout, own.covariates).rmatvec(own.weight * own.exposure))
    gradient[0, part] = totals / dataset.exposure
    power = abs(model.family.law.variance_power) if model.family.law else 1.0
    determined = not (model.states[part] == CoefficientState.UNDETERMINED).any()
    return determined and bool(power * np.sqrt(model.variances(gradient)[0]) < 1 / _CLEARLY)


def restrictions(small: FittedModel, large: FittedModel, dataset: Dataset) -> tuple[Array, Array]:
    """The combinations of `large`'s coefficients that `small` holds, and how far its fit is from those values."""
    rows, gaps = [], []
    for name, outer in large.layouts.items():
        inner, free, kept = small.layouts[name], np.flatnonzero(_free(large, name)), _free(small, name)
        values, labels = large.coefficients[large.slice_for(name)], {inner.labels[j] for j in np.flatnonzero(kept)}
        if _by_label(large, small, name):
            own = np.eye(outer.size)[[j for j in free if outer.labels[j] not in labels]]
        else:
            gram = dataset.blocks.total(_joint_gram, outer, inner)
            wanted, norm = _wanted(large, small, name), np.sqrt(np.diag(gram))[free, None]
            made = np.linalg.solve(gram[np.ix_(free, free)] / norm / norm.T, gram[free] @ wanted / norm)
            own, values = np.zeros((len(free) - kept.sum(), outer.size)), values.copy()
            across = np.linalg.svd(made[:, :-1] / np.linalg.norm(made[:, :-1], axis=0))[0][:, kept.sum() :]
            own[:, free] = (np.where(np.abs(across) < 1e-9, 0.0, across) * norm).T
            values[free] -= made[:, -1] / norm[:, 0]
        rows.append(np.zeros((len(own), len(large.coefficients))))
        rows[-1][:, large.slice_for(name)] = own
        gaps.append(own @ values)
    return np.vstack(rows), np.concatenate(gaps)


def _link_free(model: FittedModel, name: str) -> bool:
    """A free value for each cell of one term is the same model under any link."""
    terms = model.layouts[name].effects
    return (
        len(terms) <= 2
        and terms[-1].is_table
        and not (model.states[model.slice_for(name)] == CoefficientState.FIXED).any()
    )


def _free(model: FittedModel, name: str) -> Array:
    return ~np.isin(model.states[model.slice_for(name)], [CoefficientState.FIXED, CoefficientState.ALIASED])


def _held(model: FittedModel, name: str) -> Array:
    return np.asarray(np.nan_to_num(model.fixed[model.slice_for(name)]))


def _by_label(large: FittedModel, small: FittedModel, name: str) -> bool:
    """The usual case: `large` has every column of `small`, and neither holds a value other than 0."""
    if _held(large, name).any() or _held(small, name).any():
        return False
    outer, inner = ({m.layouts[name].labels[j] for j in np.flatnonzero(_free(m, name))} for m in (large, small))
    return outer >= inner


def _wanted(large: FittedModel, small: FittedModel, name: str) -> Array:
    """In the columns of both models: each free one of `small`, then the difference in what the two hold fixed."""
    gap = np.append(-_held(large, name), _held(small, name))
    return np.column_stack([np.eye(len(gap))[:, large.layouts[name].size :][:, _free(small, name)], gap])


def _spans(large: FittedModel, small: FittedModel, name: str, dataset: Dataset) -> bool:
    """Whether `large`'s free columns can make up all that is wanted."""
    if _by_label(large, small, name):
        return True
    if large.layouts[name].is_penalised.any() or small.layouts[name].is_penalised.any():
        return False
    if _free(small, name).sum() > (free := _free(large, name)).sum():
        return False
    gram = dataset.blocks.total(_joint_gram, large.layouts[name], small.layouts[name])
    wanted = _wanted(large, small, name)
    basis, norm = np.flatnonzero(free), np.sqrt(np.diag(gram))
    overlap = gram[basis] @ wanted / norm[basis, None]
    explained = overlap * np.linalg.solve(gram[np.ix_(basis, basis)] / norm[basis] / norm[basis, None], overlap)
    unexplained = (wanted * (gram @ wanted)).sum(axis=0) - explained.sum(axis=0)
    return bool((unexplained <= 1e-10 * (norm @ np.abs(wanted)) ** 2).all())


def _joint_gram(records: Records, first: Layout, second: Layout) -> Array:
    left, right, ones = Design(first, records.covariates), Design(second, records.covariates), np.ones(len(records))
    between = left.cross_product(ones, right)
    return np.block([[left.cross_product(ones, left), between], [between.T, right.cross_product(ones, right)]])
