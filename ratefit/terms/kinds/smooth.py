"""A smooth: a number in fine steps, each drawn towards its neighbours.

The curve is a sum of a random walk, a trend that bends slowly, and a jitter that is each step's own. The fit finds how
much of each the claims support, and frees any single difference that they show to be a jump.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator

from ratefit.arrays import Array, sum_by
from ratefit.data.checks.block_checker import BlockChecker, CheckedBlock, VariableColumn
from ratefit.data.records import UNSEEN
from ratefit.errors import quoted
from ratefit.io.parse.dates import is_date
from ratefit.terms.base import Declaration, LearningContext, Term
from ratefit.terms.kinds.bands import Bands
from ratefit.terms.kinds.factor import IF_EMPTY
from ratefit.terms.labels import MISSING
from ratefit.terms.numeric_column import exposure_by_value
from ratefit.terms.prior import PenalisedTable, Prior, TableAxis, centred, fixed
from ratefit.terms.steps import cuts_of, step_boundaries
from ratefit.values import PenaltyWeight

_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_SWITCH = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)
_COARSE = 8  # steps along one side of a two-way table
_BEND = 0.3  # of the steps: how far a trend keeps its slope
_PRICES = (0.5, 0.5, 2.0)  # of the walk, the trend and the jitter

Shape = Annotated[
    Literal[True, False, "increasing", "decreasing"],
    BeforeValidator(lambda text: _SWITCH.get(str(text).lower(), str(text).lower())),
]


@dataclass(frozen=True)
class Smooth(Bands):
    kind, marker_key, noun, type = "smooth", "kind", "a number", "numeric"
    keys: ClassVar[Mapping[str, Any]] = {"smooth": Shape, "penalty": PenaltyWeight}
    excluded_keys: ClassVar[tuple[str, ...]] = ("bands", "groups", "unseen")
    is_penalised = True
    stored_keys: ClassVar[Mapping[str, str]] = {
        **Bands.stored_keys,
        "direction": "direction",
        "strength": "penalty_weight",
    }

    direction: int = 0
    penalty_weight: float | None = None

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["smooth"] * bool(keys.get("smooth"))

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        keys, name, column = declaration.keys, declaration.name, declaration.column
        shape: dict[str, Any] = {
            "direction": _DIRECTIONS.get(keys.get("smooth", ""), 0),
            "penalty_weight": keys.get("penalty"),
        }
        return cls(name, column, dated=declaration.dated, clip=declaration.clip, **shape)

    @classmethod
    def unfitted(cls, term: Term, declaration: Declaration) -> Term:
        return cls.from_declaration(replace(declaration, dated=term.dated))

    def read(self, rows: BlockChecker) -> VariableColumn:
        """Until it has steps, it keeps the numbers themselves."""
        if self.levels:
            return super().read(rows)
        numbers = self.numeric_column.numbers(rows.cells)
        if (unread := numbers.is_unreadable & rows.block.is_used).sum() > rows.block.is_used.sum() / 2:
            text = rows.cells.cell_text(self.column, int(unread.argmax()))
            if any(map(str.isalpha, text)) and not is_date(text):
                key = "bands: auto" if self.needs_fusing else "smooth"
                advice = f"`{key}` is for numbers. For labels, use `credibility: true` or `groups: auto`."
                rows.add_fault(self.column, unread, "{} is text", advice, quote=True)
                rows.faulted_rows[self.column] = unread
        values = self.numeric_column.vetted(rows, numbers, IF_EMPTY if rows.roles.on_missing != "level" else None)
        rows.record_range(self.name, values, None, None)
        return VariableColumn(values)

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> Any:
        return self.summarise_records(column.values[block.used_rows], (block.weight * block.exposure)[block.used_rows])

    def summarise_records(self, encoded: Array, exposure: Array) -> list[Array]:
        """Rounded down, since a cut may fall on a value, which must then be in the step that it starts."""
        return [exposure_by_value(encoded, exposure, self.dated, down=True)]

    def learn(self, summary: Any, learning: LearningContext) -> Self:
        values, exposure = np.hstack(summary)
        distinct, index = np.unique(values[~np.isnan(values)], return_inverse=True)
        if len(distinct) < 2:
            learning.faults.append(("", f"{quoted(self.name)} needs two values or more. Take it out of the terms."))
            return self
        cuts = cuts_of(distinct, np.bincount(index, exposure[~np.isnan(values)]), self.dated)
        low, high = (extreme(learning.extremes or distinct.tolist()) for extreme in (min, max))
        cut = replace(self, bands=tuple(cuts), low=low, high=high)
        return replace(cut, levels=(*cut.band_labels, *[MISSING] * bool(np.isnan(values).any()))).with_choices(learning)

    def encode(self, column: VariableColumn) -> Array:
        if column.labels:
            return super().encode(column)
        if not self.levels:
            return column.values
        codes = self.band_of(column.values).astype(np.int16)
        return np.where(np.isnan(column.values), np.int16(self.level_codes.get(MISSING, UNSEEN)), codes)

    @property
    def cuts(self) -> tuple[float, ...]:
        return self.bands

    def penalised_tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        steps, size = len(self.bands), len(self.levels) - 1
        rises = np.tri(size + 1, size, -1)
        if size > steps:  # an empty cell is drawn towards the average of the curve
            rises[-1, :steps] = np.average(rises[:-1, :steps], axis=0, weights=exposure[:-1])
        gap = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
        trend = np.exp(-gap / (_BEND * (steps + 1)))
        jitter = np.select([gap == 0, gap == 1], [1.0, -0.5])
        shapes = [np.ones(steps), trend, jitter][
            : 1 if steps == 1 or self.penalty_weight is not None else 3 - abs(self.direction)
        ]
        components = [np.pad(each, (0, size - steps)) for each in shapes] + [np.eye(size)[-1]] * (size > steps)
        prior = Prior(
            tuple(components),
            basis=np.delete(rises - rises[base], base, axis=0),
            variances=fixed(self.penalty_weight, *[1.0] * len(components)),
            difference_count=steps,
            direction=self.direction,
            inclusion_penalties=_PRICES[: len(shapes)],
            exposure=np.append(np.delete(exposure, base), exposure[base]),
        )
        return [PenalisedTable(TableAxis.from_levels(self.levels), prior, base)]

    def interaction_axis(self, exposure: Array) -> tuple[TableAxis, Array]:
        steps = len(self.bands) + 1
        firsts = step_boundaries(exposure[:steps], _COARSE)
        labels = replace(self, bands=tuple(self.bands[first - 1] for first in firsts)).band_labels
        axis = TableAxis(
            [*labels, *self.levels[steps:]], np.searchsorted([*firsts, steps], range(len(self.levels)), "right")
        )
        rises = np.tri(len(axis.labels), len(axis.labels) - 1, -1)
        rises[len(labels) :, : len(firsts)] = rises[: len(labels), : len(firsts)].mean(axis=0)
        return axis, centred(rises, axis.totals(exposure))

    def one_way_groups(self, encoded: Array, exposure: Array) -> tuple[Array, Any]:
        axis = self.interaction_axis(sum_by(encoded, exposure, len(self.levels)))[0]
        return axis.rows(encoded), axis.labels
