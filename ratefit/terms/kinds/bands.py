"""Defines the factor that is made by cutting a number or a date into bands."""

from collections.abc import Collection, Iterator, Mapping, Sequence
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
from ratefit.terms.base import AUTO, Declaration, LearningContext, SplitTerm
from ratefit.terms.kinds.factor import Factor
from ratefit.terms.labels import MISSING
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

    @property
    def band_cuts(self) -> tuple[float, ...]:
        return self.bands

    @property
    def grouped_labels(self) -> list[str]:
        return []  # The members of a group are bands, and not labels of the data.

    @property
    def level_starts(self) -> Array:
        starts = [-np.inf, *self.bands, np.nan]
        return np.array([starts[self._first_band_by_level.get(level, -1)] for level in self.levels])

    def label_for(self, codes: Sequence[int]) -> str:
        """Return the range that some levels cover, if they are neighbouring bands."""
        bands = [self._first_band_by_level.get(self.levels[code], -2) for code in codes]
        if len(bands) == 1 or self.groups or bands != list(range(bands[0], bands[-1] + 1)):
            return super().label_for(codes)
        ends = self.bands[max(bands[0] - 1, 0) : bands[0]] + self.bands[bands[-1] : bands[-1] + 1]
        return replace(self, bands=ends).band_labels[min(bands[0], 1)] if ends else "any"

    def split(self, cuts: Collection[float], labels: Collection[str]) -> SplitTerm:
        """Return ungrouped bands with further cuts. A `clip` is dropped if it would hide one of those."""
        low, high = self.numeric_column.clip_bounds
        clip = self.clip if all(low < cut <= high for cut in cuts) else ()
        term = replace(self, bands=tuple(sorted({*self.bands, *cuts})), groups={}, clip=clip)
        fitted_bands = self.find_bands(np.clip([-np.inf, *term.bands], low, high))
        fitted_labels = [*(self.band_labels[band] for band in fitted_bands), MISSING]
        all_codes = dict(zip([*term.band_labels, MISSING], map(self._level_index.code, fitted_labels), strict=True))
        fitted_codes = {level: code for level, code in all_codes.items() if code != UNSEEN}
        term = replace(term, levels=tuple(fitted_codes), base=None, unseen=None)
        return SplitTerm(term, np.array(list(fitted_codes.values())))

    def read_raw(self, rows: BlockChecker, column: VariableColumn) -> Array:
        return self.numeric_column.read_numbers(rows.cells).values

    def encode_raw(self, raw: Array) -> Array:
        code_by_band = np.array([self.level_codes.get(label, UNSEEN) for label in self.band_labels])
        codes = code_by_band.take(self.find_bands(np.clip(raw, *self.numeric_column.clip_bounds) if self.clip else raw))
        return np.where(np.isnan(raw), UNSEEN, codes)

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
