"""Defines the factor that is made by cutting a number or a date into bands."""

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
from ratefit.terms.numeric_column import NumberOrDate, NumericColumn
from ratefit.values import PLAIN, WORD, one_or_many

ConfigCuts = Annotated[
    Annotated[list[NumberOrDate], one_or_many, Field(min_length=1, max_length=limits.LEVELS - 1), Tag(PLAIN)]
    | Annotated[Literal["auto"], Tag(WORD)],
    Discriminator(lambda value: WORD if value == AUTO else PLAIN),
]


@dataclass(frozen=True)
class Bands(Factor):
    """A banded number. Each cut starts a band, so k cuts give k + 1 bands, of which the first and last are open."""

    marker_key = "bands"
    reads_numbers = True
    keys: ClassVar[Mapping[str, Any]] = {"bands": ConfigCuts}
    stored_keys: ClassVar[Mapping[str, str]] = {**Factor.stored_keys, "bands": "bands", "low": "low", "high": "high"}

    bands: tuple[float, ...] = ()  # the cuts, in increasing order
    low: float | None = None
    high: float | None = None

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        cuts = () if keys.get("bands") == AUTO else keys.get("bands", ())
        numeric_column = NumericColumn("", dated=any(isinstance(cut, str) for cut in cuts))
        if any(low >= high for low, high in pairwise(map(numeric_column.parse, cuts))):
            yield "bands", "the cuts must rise, as in [26, 40, 65]."

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        term = super().from_declaration(declaration)
        cuts = declaration.keys["bands"]
        declaration.raise_faults(term.numeric_column.type_faults("bands", cuts))
        return replace(term, bands=tuple(map(term.numeric_column.parse, cuts)))

    def label_numbers(self, values: Array, is_empty: Array, rows: BlockChecker) -> VariableColumn:
        rows.record_range(self.name, values, self.low, self.high)
        codes = self.find_bands(values)
        codes[is_empty] = len(self.band_labels)
        return VariableColumn(codes, [*self.band_labels, ""])

    def find_bands(self, values: Array) -> Array:
        """Return the index of the band that holds each value."""
        return np.searchsorted(self._lowered_cuts, values, side="right")

    def learn(self, summary: Any, learning: LearningContext) -> Self:
        low = min(learning.extremes, default=None)
        high = max(learning.extremes, default=None)
        return replace(super().learn(summary, learning), low=low, high=high)

    def find_level(self, text: str) -> str | None:
        """Return the level that a user names. A number means the band that holds it."""
        if text not in self.level_codes:
            value = self.numeric_column.parse_and_clip(text)
            if np.isfinite(value):
                text = self.band_labels[np.searchsorted(self._lowered_cuts, value, side="right")]
        return super().find_level(text)

    def lookup(self, empty_is_level: bool) -> LevelLookup:
        codes: dict[str, int | None] = {}
        for label in self.band_labels:
            code = self._level_index.code(label)
            codes[label] = None if code == UNSEEN else code
        factor_lookup = super().lookup(empty_is_level)
        return factor_lookup._replace(match_by="band", codes=codes, unlisted_code=None, cuts=self.bands)

    def sort_key(self, level: str) -> tuple[Any, ...]:
        """Return a key that orders the levels by their lowest band, with `missing` last."""
        is_missing, *label_key = super().sort_key(level)
        return is_missing, self._first_band_by_level.get(level, 0), *label_key

    @cached_property
    def band_labels(self) -> list[str]:
        """The label of each band before any grouping, such as `<26`, `26-<40` and `>=40`."""
        cuts = [self.numeric_column.format_exact(cut) for cut in self.bands]
        return [f"<{cuts[0]}", *(f"{low}-<{high}" for low, high in pairwise(cuts)), f">={cuts[-1]}"]

    @cached_property
    def _lowered_cuts(self) -> Array:
        return lowered_cuts(self.bands)

    @cached_property
    def _first_band_by_level(self) -> dict[str, int]:
        first_bands: dict[str, int] = {}
        for band, label in enumerate(self.band_labels):
            first_bands.setdefault(self.groups.get(label, label), band)
        return first_bands
