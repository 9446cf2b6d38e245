"""A model: everything about a fit but the values of its free coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ratefit.arrays import Array
from ratefit.config.spec import ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates
from ratefit.design.constraints import lay_out_model
from ratefit.design.layout import Layout
from ratefit.design.matrix import Design
from ratefit.design.penalised import pooled_level_notices
from ratefit.errors import RatefitError, quoted
from ratefit.families.base import Family
from ratefit.glm.link import LINKS, MeanLink
from ratefit.notices import Notice
from ratefit.terms.base import Term

_WIDE_COEFFICIENTS = 1000


@dataclass(frozen=True, eq=False)
class Model:
    """A family, a link, and the layout of each parameter's coefficients.

    The coefficients form one vector: those of the mean first, and then those of each further parameter of the family.
    """

    family: Family
    link: MeanLink
    is_panel: bool  # the rows of a policy share one risk level
    offset: str | None  # the name of the offset's column
    variables: Mapping[str, Term]
    layouts: Mapping[str, Layout]  # by parameter
    fixed: Array  # the value at which the config fixes each coefficient; NaN where it is free
    notices: tuple[Notice, ...]

    @staticmethod
    def from_spec(spec: ModelSpec, variables: Mapping[str, Term], dataset: Dataset) -> "Model":
        """Return the model that a config specifies, with a coefficient for each level that the dataset has."""
        used_variables = {name: variables[name] for name in spec.variables}
        penalised_names = [name for name, term in used_variables.items() if term.is_penalised]
        if spec.method == "moment" and penalised_names:
            raise RatefitError(
                f"Model {quoted(spec.name)}: `method: moment` has no likelihood from which to estimate the penalty of "
                f"{quoted(penalised_names[0])}.\nUse `method: mle`, or give that variable plain `bands` or `groups`."
            )
        is_panel = bool(dataset.roles.policy and spec.family.law) and spec.method != "moment"
        can_reduce = _can_reduce(spec.family, LINKS[spec.link])
        layouts, fixed, notices = lay_out_model(
            spec.name, spec.terms, spec.fixed_coefficients, used_variables, dataset.policy_totals, can_reduce
        )
        notices += tuple(pooled_level_notices(layouts["mean"].effects, spec.screened))
        return Model(spec.family, LINKS[spec.link], is_panel, spec.offset, used_variables, layouts, fixed, notices)

    def with_family(self, family: Family) -> "Model":
        """Return the model with the same terms for a simpler family, whose parameters must be among this one's."""
        layouts = {name: self.layouts[name] for name in family.parameter_names}
        fixed = np.concatenate([self.fixed[self.slice_for(name)] for name in layouts])
        is_panel = self.is_panel and bool(family.law)
        return Model(family, self.link, is_panel, self.offset, self.variables, layouts, fixed, ())

    @cached_property
    def slices(self) -> list[slice]:
        """Each parameter's part of the vector of coefficients."""
        ends = np.cumsum([0, *(layout.size for layout in self.layouts.values())]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def slice_for(self, parameter: str) -> slice:
        """Return one parameter's part of the vector of coefficients."""
        return self.slices[self.family.parameter_names.index(parameter)]

    @cached_property
    def dense_slices(self) -> list[slice]:
        """Each parameter's rows in a Hessian or a covariance matrix, which leaves out the sparse coefficients."""
        ends = np.cumsum([0, *((~layout.is_sparse).sum() for layout in self.layouts.values())]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def dense_size(self) -> int:
        """The number of coefficients that are not sparse."""
        return int(self.dense_slices[-1].stop)

    @property
    def has_edges(self) -> bool:
        """Whether its parameter space has an edge. The shortest step there can change everything."""
        return _has_edges(self.family, self.link)

    @property
    def relative_width(self) -> float:
        """Its number of dense coefficients, over the number above which a model is wide."""
        return self.dense_size / _WIDE_COEFFICIENTS

    @cached_property
    def is_wide(self) -> bool:
        """Whether it has so many dense coefficients that `likelihood/reduction.py` applies to its mean."""
        has_reducible = any(effect.is_reducible for effect in self.layouts["mean"].effects)
        return has_reducible and self.relative_width > 1 and _can_reduce(self.family, self.link)

    @property
    def offsets(self) -> tuple[str, ...]:
        return (self.offset,) if self.offset else ()

    @property
    def is_mean(self) -> Array:
        """Which coefficients belong to the mean."""
        return np.asarray(np.arange(len(self.fixed)) < self.slices[0].stop)

    @cached_property
    def is_penalised(self) -> Array:
        """Which coefficients belong to a penalised effect."""
        return np.concatenate([layout.is_penalised for layout in self.layouts.values()])

    @cached_property
    def is_in_table(self) -> Array:
        """Which coefficients have a column of zeros and ones, as an intercept and a factor's levels do."""
        effects = [effect for layout in self.layouts.values() for effect in layout.effects]
        return np.repeat([effect.is_table for effect in effects], [effect.size for effect in effects])

    @cached_property
    def is_sparse(self) -> Array:
        """A mask of the coefficients of the sparse effects, which have too many levels for a dense Hessian."""
        return np.concatenate([layout.is_sparse for layout in self.layouts.values()])

    @property
    def labels(self) -> list[tuple[str, str, str]]:
        """Each coefficient's parameter, term and level."""
        return [(name, *label) for name, layout in self.layouts.items() for label in layout.labels]

    @property
    def signature(self) -> tuple[object, ...]:
        """A cache key that is equal for models with the same likelihood and priors."""
        layouts = tuple(layout.signature for layout in self.layouts.values())
        return self.family.name, self.link.name, self.is_panel, self.offset, layouts, self.fixed.tobytes()

    def designs(self, covariates: Covariates) -> list[Design]:
        """Return each parameter's design matrix for these rows."""
        return [Design(layout, covariates) for layout in self.layouts.values()]


def _has_edges(family: Family, link: MeanLink) -> bool:
    return link.is_additive or family.has_barrier


def _can_reduce(family: Family, link: MeanLink) -> bool:
    """Return whether an information of reduced rank is a safe guide to the maximum."""
    return not (_has_edges(family, link) or family.needs_exact_information)
