"""The terms' penalties, as a part of the objective."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ratefit.arrays import Array
from ratefit.engine.block import Sums
from ratefit.terms.layout import Layout


@dataclass(frozen=True)
class Penalty:
    """b'Sb / 2, where S has a block for each penalised effect and is 0 elsewhere."""

    blocks: Sequence[tuple[slice, Array]]

    @classmethod
    def of(cls, layouts: Iterable[Layout], units: Array) -> "Penalty":
        """On coefficients that `units` take to those of the terms as written."""
        blocks, start = [], 0
        for layout in layouts:
            for effect in layout.effects:
                if effect.penalty is not None:
                    own = slice(start + effect.first, start + effect.columns.stop)
                    blocks.append((own, effect.penalty * np.outer(units[own], units[own])))
            start += layout.size
        return cls(blocks)

    def value(self, coefficients: Array) -> float:
        return float(sum(coefficients[own] @ matrix @ coefficients[own] for own, matrix in self.blocks) / 2)

    def taken_from(self, sums: Sums, coefficients: Array) -> Sums:
        for own, matrix in self.blocks:
            sums.gradient[own] -= matrix @ coefficients[own]
            sums.hessian[own, own] -= matrix
        cost = self.value(coefficients)
        return sums._replace(log_likelihood=sums.log_likelihood - cost, value=sums.value - cost)
