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
from ratefit.errors import RatefitError, quoted
from ratefit.families.base import Family
from ratefit.glm.link import LINKS, MeanLink
from ratefit.notices import Notice
from ratefit.terms.base import Term


@dataclass(frozen=True, eq=False)
class Model:
    family: Family
    link: MeanLink
    is_panel: bool  # the rows of a policy share one risk level
    offset: str | None
    variables: Mapping[str, Term]
    layouts: Mapping[str, Layout]  # by parameter
    fixed: Array  # a value for each coefficient of each parameter in turn; NaN where it is free
    notices: tuple[Notice, ...]

    @staticmethod
    def from_spec(spec: ModelSpec, variables: Mapping[str, Term], dataset: Dataset) -> "Model":
        own = {name: variables[name] for name in spec.variables}
        if spec.method == "moment" and (shrunk := [name for name, term in own.items() if term.is_penalised]):
            raise RatefitError(
                f"Model {quoted(spec.name)}: `method: moment` has no likelihood to set the penalty of "
                f"{quoted(shrunk[0])} by.\nUse `method: mle`, or give that variable plain `bands` or `groups`."
            )
        panel = bool(dataset.roles.policy and spec.family.law) and spec.method != "moment"
        laid_out = lay_out_model(spec.name, spec.terms, spec.fixed_coefficients, own, dataset.policy_totals)
        return Model(spec.family, LINKS[spec.link], panel, spec.offset, own, *laid_out)

    def with_family(self, family: Family) -> "Model":
        """The same terms for a family with some of this one's parameters."""
        layouts = {name: self.layouts[name] for name in family.parameter_names}
        fixed = np.concatenate([self.fixed[self.slice_for(name)] for name in layouts])
        panel = self.is_panel and bool(family.law)
        return Model(family, self.link, panel, self.offset, self.variables, layouts, fixed, ())

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *(layout.size for layout in self.layouts.values())]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def slice_for(self, parameter: str) -> slice:
        return self.slices[self.family.parameter_names.index(parameter)]

    @property
    def offsets(self) -> tuple[str, ...]:
        return (self.offset,) if self.offset else ()

    @property
    def is_mean(self) -> Array:
        """Which coefficients are the mean's."""
        return np.asarray(np.arange(len(self.fixed)) < self.slices[0].stop)

    @cached_property
    def is_penalised(self) -> Array:
        return np.concatenate([layout.is_penalised for layout in self.layouts.values()])

    @cached_property
    def is_sparse(self) -> Array:
        return np.concatenate([layout.is_sparse for layout in self.layouts.values()])

    @cached_property
    def dense_slices(self) -> list[slice]:
        """Each parameter's part of a matrix, which leaves out the sparse coefficients."""
        ends = np.cumsum([0, *((~layout.is_sparse).sum() for layout in self.layouts.values())]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def labels(self) -> list[tuple[str, str, str]]:
        """Each coefficient's parameter, term and level."""
        return [(name, *label) for name, layout in self.layouts.items() for label in layout.labels]

    @property
    def signature(self) -> tuple[object, ...]:
        """Equal for models with the same objective."""
        layouts = tuple(layout.signature for layout in self.layouts.values())
        return self.family.name, self.link.name, self.is_panel, self.offset, layouts, self.fixed.tobytes()

    def designs(self, risks: Covariates) -> list[Design]:
        return [Design(layout, risks) for layout in self.layouts.values()]
