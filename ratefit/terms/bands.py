"""Bands: a factor made by cutting a number. Each cut starts a band."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from ratefit import limits
from ratefit.data.checks import Checker, Column
from ratefit.terms.base import Declaration, Learning
from ratefit.terms.factor import Factor
from ratefit.values import Number, one_or_many, plain_number

_FEW_CUTS = 20


@dataclass(frozen=True)
class Bands(Factor):
    keys: ClassVar[Mapping[str, Any]] = {
        "bands": Annotated[list[Number], one_or_many, Field(min_length=1, max_length=limits.LEVELS - 1)]
    }
    marked_by, reads_numbers = "bands", True

    bands: tuple[float, ...] = ()
    low: float | None = None
    high: float | None = None

    @classmethod
    def faults(cls, keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        if any(low >= high for low, high in pairwise(keys.get("bands", ()))):
            yield "bands", "the cuts must rise, as in [26, 40, 65]."

    @classmethod
    def declared(cls, declaration: Declaration) -> Self:
        return replace(super().declared(declaration), bands=tuple(declaration.keys["bands"]))

    def labels(self, rows: Checker) -> Column:
        values, empty = numbers = rows.cells.numbers(self.column)
        rows.note_range(self.name, values, self.low, self.high)
        labels = [*self._bands, ""]
        if len(self.bands) > _FEW_CUTS:
            codes = np.searchsorted(self.bands, values, side="right")
        else:  # several times quicker than a search
            codes = (values >= np.array(self.bands)[:, None]).sum(axis=0, dtype=np.int16)
        codes[empty] = len(labels) - 1
        if (unread := numbers.unreadable).any():
            # ratefit's own tables hold the band's label in place of a number.
            own, texts = rows.cells.labels(self.column)
            labels += [level for level in self.levels if level not in labels]
            named = np.array([labels.index(text) if text in labels else -1 for text in texts.to_pylist()])[own]
            codes = np.where(unread & (named >= 0), named, codes)
            rows.unreadable(self.column, unread & (named < 0), rated=True)
        return Column(codes, labels)

    def learn(self, summary: Any, learning: Learning) -> Self:
        low, high = (extreme(learning.extremes, default=None) for extreme in (min, max))
        return replace(super().learn(summary, learning), low=low, high=high)

    def level_of(self, text: str) -> str | None:
        """A number means the band that holds it."""
        if text not in self.code and re.fullmatch(r"[-+]?\d+\.?\d*", text):
            text = self._bands[np.searchsorted(self.bands, float(text), side="right")]
        return super().level_of(text)

    def order(self, level: str) -> tuple[Any, ...]:
        missing, *rest = super().order(level)
        return missing, self._first_band.get(level, 0), *rest

    @cached_property
    def _bands(self) -> list[str]:
        cuts = [plain_number(cut) for cut in self.bands]
        return [f"<{cuts[0]}", *map("{}-<{}".format, cuts, cuts[1:]), f">={cuts[-1]}"]

    @cached_property
    def _first_band(self) -> dict[str, int]:
        return {self._level(label): index for index, label in reversed(list(enumerate(self._bands)))}
