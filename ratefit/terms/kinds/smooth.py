"""Defines the smooth: a number cut into fine steps, whose effects are shrunk towards those of their neighbours.

`terms/curve_prior.py` has the prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.checks.block_checker import BlockChecker, CheckedBlock, VariableColumn
from ratefit.data.records import UNSEEN
from ratefit.errors import quoted
from ratefit.io.parse.dates import is_date
from ratefit.terms.base import Declaration, LearningContext, Term
from ratefit.terms.curve_prior import CURVE_KEYS, STORED_CURVE_KEYS, CurvePrior, curve_fields
from ratefit.terms.kinds.bands import Bands
from ratefit.terms.kinds.factor import EMPTY_CELL_ADVICE
from ratefit.terms.labels import MISSING
from ratefit.terms.numeric_column import exposure_by_value
from ratefit.terms.prior import PenalisedTable, TableAxis, centred_basis
from ratefit.terms.steps import choose_cuts, step_boundaries

_INTERACTION_STEPS = 8  # about how many rows a smooth has along its axis of a penalised interaction


@dataclass(frozen=True)
class Smooth(Bands):
    """A step function of a number, with a random-walk prior. Its levels are the steps, and then `missing` if needed."""

    kind = "smooth"
    marker_key = "kind"
    noun = "a number"
    type = "numeric"
    is_penalised = True
    keys: ClassVar[Mapping[str, Any]] = CURVE_KEYS
    excluded_keys: ClassVar[tuple[str, ...]] = ("bands", "groups", "unseen")
    stored_keys: ClassVar[Mapping[str, str]] = {**Bands.stored_keys, **STORED_CURVE_KEYS}

    direction: int = 0
    penalty_weight: float | None = None  # None if REML is to estimate the variance components
    has_jitter: bool = True

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["smooth"] if keys.get("smooth") and "order" not in keys else []

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        return cls(
            declaration.name,
            declaration.column,
            dated=declaration.dated,
            clip=declaration.clip,
            **curve_fields(declaration.keys),
        )

    @classmethod
    def unfitted(cls, term: Term, declaration: Declaration) -> Term:
        return cls.from_declaration(replace(declaration, dated=term.dated))

    def read(self, rows: BlockChecker) -> VariableColumn:
        """Return each row's step, or the number itself if the term has yet to learn its steps."""
        if self.levels:
            return super().read(rows)
        numbers = self.numeric_column.read_numbers(rows.cells)
        self._check_for_text(rows, numbers.is_unreadable & rows.block.is_used)
        empty_advice = None if rows.roles.on_missing == "level" else EMPTY_CELL_ADVICE
        values = self.numeric_column.check_and_clip(rows, numbers, empty_advice)
        rows.record_range(self.name, values, None, None)
        return VariableColumn(values)

    def _check_for_text(self, rows: BlockChecker, is_unreadable: Array) -> None:
        """Add a fault that suggests a term for labels, if most cells in use are not numbers and the first is a word."""
        if is_unreadable.sum() <= rows.block.is_used.sum() / 2:
            return
        example = rows.cells.cell_text(self.column, int(is_unreadable.argmax()))
        if any(map(str.isalpha, example)) and not is_date(example):
            # Automatic bands inherit this method, and differ in that their levels are merged after the fit.
            key = "bands: auto" if self.needs_fusing else "smooth"
            advice = (
                f"`{key}` is for numbers. For labels, use `credibility: true` or `groups: auto`, or list their `order`."
            )
            rows.add_fault(self.column, is_unreadable, "{} is text", advice, quote=True)
            rows.faulted_rows[self.column] = is_unreadable  # This spares the same cells a second, vaguer fault.

    def summarise_block(self, column: VariableColumn, block: CheckedBlock) -> Any:
        return self.summarise_records(column.values[block.used_rows], (block.weight * block.exposure)[block.used_rows])

    def summarise_records(self, encoded: Array, exposure: Array) -> list[Array]:
        """Return the distinct values with their exposure.

        They are rounded down, since a cut may fall on one, and all that it stands for must be in the step it starts.
        """
        return [exposure_by_value(encoded, exposure, self.dated, down=True)]

    def learn(self, summary: Any, learning: LearningContext) -> Self:
        """Return the term with steps that are chosen from the exposure of its values."""
        values, exposure = np.hstack(summary)
        is_missing = np.isnan(values)
        distinct, index = np.unique(values[~is_missing], return_inverse=True)
        if len(distinct) < 2:
            learning.faults.append(("", f"{quoted(self.name)} needs two values or more. Take it out of the terms."))
            return self
        cuts = choose_cuts(distinct, np.bincount(index, exposure[~is_missing]), self.dated)
        extremes = learning.extremes or distinct.tolist()
        stepped = replace(self, bands=tuple(cuts), low=min(extremes), high=max(extremes))
        levels = tuple(stepped.band_labels)
        if is_missing.any():
            levels += (MISSING,)
        return replace(stepped, levels=levels).with_declared_levels(learning)

    def encode(self, column: VariableColumn) -> Array:
        """Return each row's step, from its label or its number. A term with no steps yet returns the numbers."""
        if column.labels:
            return super().encode(column)
        if not self.levels:
            return column.values
        codes = self.find_bands(column.values).astype(np.int16)
        return np.where(np.isnan(column.values), np.int16(self.level_codes.get(MISSING, UNSEEN)), codes)

    @property
    def cuts(self) -> tuple[float, ...]:
        return self.bands

    def penalised_tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        curve = CurvePrior(self.step_count, self.direction, self.penalty_weight, self.has_jitter)
        return [curve.table(self.levels, exposure, base)]

    def interaction_axis(self, exposure: Array) -> tuple[TableAxis, Array]:
        """Return an axis of a few coarse steps and any level `missing`, with the basis of a random walk along them."""
        step_count = len(self.cuts) + 1
        first_steps = step_boundaries(exposure[:step_count], _INTERACTION_STEPS)
        coarse_labels = replace(self, bands=tuple(self.bands[step - 1] for step in first_steps)).band_labels
        row_by_code = np.searchsorted([*first_steps, step_count], range(len(self.levels)), "right")
        axis = TableAxis([*coarse_labels, *self.levels[step_count:]], row_by_code)
        cumulative_sums = np.tri(len(axis.labels), len(axis.labels) - 1, -1)
        # The row of `missing` is a deviation from the mean of the coarse steps.
        curve_mean = cumulative_sums[: len(coarse_labels), : len(first_steps)].mean(axis=0)
        cumulative_sums[len(coarse_labels) :, : len(first_steps)] = curve_mean
        return axis, centred_basis(cumulative_sums, axis.sum_by_row(exposure))

    def one_way_groups(self, encoded: Array, exposure: Array) -> tuple[Array, Any]:
        axis, _ = self.interaction_axis(sum_by(encoded, exposure, len(self.levels)))
        return axis.rows(encoded), axis.labels
