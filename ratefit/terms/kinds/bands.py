"""Bands: a factor made by cutting a number. Each cut starts a band."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker, VariableColumn
from ratefit.data.records import UNSEEN
from ratefit.terms.base import AUTO, Declaration, LearningContext
from ratefit.terms.kinds.factor import Factor
from ratefit.terms.lookup import LevelLookup, lowered_cuts
from ratefit.terms.numeric_column import NumericColumn, Point
from ratefit.values import PLAIN, WORD, one_or_many

Cuts = Annotated[
    Annotated[list[Point], one_or_many, Field(min_length=1, max_length=limits.LEVELS - 1), Tag(PLAIN)]
    | Annotated[Literal["auto"], Tag(WORD)],
    Discriminator(lambda value: WORD if value == AUTO else PLAIN),
]


@dataclass(frozen=True)
class Bands(Factor):
    keys: ClassVar[Mapping[str, Any]] = {"bands": Cuts}
    marker_key, reads_numbers = "bands", True
    stored_keys: ClassVar[Mapping[str, str]] = {**Factor.stored_keys, "bands": "bands", "low": "low", "high": "high"}

    bands: tuple[float, ...] = ()
    low: float | None = None
    high: float | None = None

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        cuts = () if keys.get("bands") == AUTO else keys.get("bands", ())
        measure = NumericColumn("", dated=any(isinstance(cut, str) for cut in cuts))
        if any(low >= high for low, high in pairwise(map(measure.parse, cuts))):
            yield "bands", "the cuts must rise, as in [26, 40, 65]."

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        term = super().from_declaration(declaration)
        declaration.raise_faults(term.numeric_column.misfits("bands", declaration.keys["bands"]))
        return replace(term, bands=tuple(map(term.numeric_column.parse, declaration.keys["bands"])))

    def label_numbers(self, values: Array, empty: Array, rows: BlockChecker) -> VariableColumn:
        rows.record_range(self.name, values, self.low, self.high)
        codes = self.band_of(values)
        codes[empty] = len(self.band_labels)
        return VariableColumn(codes, [*self.band_labels, ""])

    def band_of(self, values: Array) -> Array:
        return np.searchsorted(self._cuts, values, side="right")

    def learn(self, summary: Any, learning: LearningContext) -> Self:
        low, high = (extreme(learning.extremes, default=None) for extreme in (min, max))
        return replace(super().learn(summary, learning), low=low, high=high)

    def level_of(self, text: str) -> str | None:
        """A number means the band that holds it."""
        if text not in self.level_codes and np.isfinite(value := self.numeric_column.parse_and_clip(text)):
            text = self.band_labels[np.searchsorted(self._cuts, value, side="right")]
        return super().level_of(text)

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        codes = {label: None if (code := self._code_of(label)) == UNSEEN else code for label in self.band_labels}
        return (
            super().lookup(empty_is_level)._replace(match_by="band", codes=codes, unlisted_code=None, cuts=self.bands)
        )

    def order(self, level: str) -> tuple[Any, ...]:
        missing, *rest = super().order(level)
        return missing, self._first_band.get(level, 0), *rest

    @cached_property
    def _cuts(self) -> Array:
        return lowered_cuts(self.bands)

    @cached_property
    def band_labels(self) -> list[str]:
        cuts = [self.numeric_column.format_exact(cut) for cut in self.bands]
        return [f"<{cuts[0]}", *map("{}-<{}".format, cuts, cuts[1:]), f">={cuts[-1]}"]

    @cached_property
    def _first_band(self) -> dict[str, int]:
        return {self.groups.get(label, label): index for index, label in reversed(list(enumerate(self.band_labels)))}
