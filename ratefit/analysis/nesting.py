"""Whether one fitted model is a special case of another."""

import numpy as np

from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.engine.fitted_model import FittedModel, State
from ratefit.terms.design import Design
from ratefit.terms.layout import Layout


def boundary_coefficients(small: FittedModel, large: FittedModel, dataset: Dataset) -> int | None:
    """How many of `large`'s coefficients `small` puts on a boundary; None if it is not nested in `large`."""
    kin = small.family is large.family or small.family.name in large.family.nests
    alike = small.offset == large.offset and (small.panel == large.panel or not small.family.parameters)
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
        fixed = large.states[large.part(parameter.name)] == State.FIXED
        if fixed[0] or (fixed.any() and not np.isinf(parameter.absent)):
            return None
    return sum(int(_free(large, parameter.name).sum()) for parameter in further if np.isinf(parameter.absent))


def _link_free(model: FittedModel, name: str) -> bool:
    """A free value for each cell of one term is the same model under any link."""
    terms = model.layouts[name].effects
    return len(terms) <= 2 and terms[-1].is_table and not (model.states[model.part(name)] == State.FIXED).any()


def _free(model: FittedModel, name: str) -> Array:
    return ~np.isin(model.states[model.part(name)], [State.FIXED, State.ALIASED])


def _held(model: FittedModel, name: str) -> Array:
    return np.asarray(np.nan_to_num(model.fixed[model.part(name)]))


def _spans(large: FittedModel, small: FittedModel, name: str, dataset: Dataset) -> bool:
    """Whether `large`'s free columns can make up `small`'s, and the difference in what the two hold fixed."""
    outer, inner, free = large.layouts[name], small.layouts[name], _free(large, name)
    if not (_held(large, name).any() or _held(small, name).any()):
        available = {label for label, is_free in zip(outer.labels, free, strict=True) if is_free}
        if available >= {label for label, is_free in zip(inner.labels, _free(small, name), strict=True) if is_free}:
            return True
    if _free(small, name).sum() > free.sum():
        return False
    gram = dataset.blocks.total(_joint_gram, outer, inner)
    gap = np.append(-_held(large, name), _held(small, name))
    wanted = np.column_stack([np.eye(len(gram))[:, outer.size :][:, _free(small, name)], gap])
    basis, norm = np.flatnonzero(free), np.sqrt(np.diag(gram))
    overlap = gram[basis] @ wanted / norm[basis, None]
    explained = overlap * np.linalg.solve(gram[np.ix_(basis, basis)] / norm[basis] / norm[basis, None], overlap)
    unexplained = (wanted * (gram @ wanted)).sum(axis=0) - explained.sum(axis=0)
    return bool((unexplained <= 1e-10 * (norm @ np.abs(wanted)) ** 2).all())


def _joint_gram(records: Records, first: Layout, second: Layout) -> Array:
    left, right, ones = Design(first, records.risks), Design(second, records.risks), np.ones(len(records))
    between = left.cross(ones, right)
    return np.block([[left.cross(ones, left), between], [between.T, right.cross(ones, right)]])
