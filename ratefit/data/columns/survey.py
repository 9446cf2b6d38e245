"""Labels or numbers? What a column holds, judged from its cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ratefit.io.cells import CellBlock
from ratefit.io.parse.numbers import (
    ANY_NUMBER_PATTERN,
    NUMBER_WITH_UNIT_PATTERN,
    are_empty,
    match_pattern,
    parse_plain_numbers,
)

FEW_DISTINCT_VALUES = 12
_ENOUGH = 200  # distinct cells remembered from each block
_RANGE = r"^([<>]=?\s*\d+|\d+\s*(\+|[-\x{2013}]<?\s*\d+))$"


class Survey(NamedTuple):
    """What a column holds. Surveys of blocks add up."""

    number_rows: int = 0
    word_rows: int = 0
    padded: int = 0  # cells such as 01, or a column that the file itself types as labels
    ranges: int = 0  # rows such as 4+ and 10-20
    decorated: int = 0  # rows such as 12% and $1,200
    fractions: int = 0
    numbers: set[str] | None = None
    words: set[str] | None = None

    @property
    def distinct(self) -> int:
        return len(self.numbers or ()) + len(self.words or ())

    @property
    def holds_labels(self) -> bool:
        """Numbers with a few words among them are a slope with faults, which is refused rather than guessed at."""
        if self.padded or self.word_rows == 0:
            return bool(self.padded)
        if self.decorated > self.word_rows / 2:
            return self.distinct <= FEW_DISTINCT_VALUES
        words, numbers = len(self.words or ()), len(self.numbers or ())
        mostly_words = words > numbers or (self.word_rows >= self.number_rows and numbers <= FEW_DISTINCT_VALUES)
        return mostly_words or (self.ranges == self.word_rows and not self.fractions)


def survey(cells: CellBlock, columns: Sequence[str]) -> dict[str, Survey]:
    return {column: _survey(cells, column) for column in columns}


def _survey(cells: CellBlock, column: str) -> Survey:
    if cells.is_typed_number(column):
        # The first rows mostly show enough.
        for part in (cells.head(10 * _ENOUGH), cells):
            values = pd.unique(part.numbers(column).values)
            if len(distinct := values[~np.isnan(values)]) > FEW_DISTINCT_VALUES:
                break
        fractions = int((distinct != np.floor(distinct)).sum())
        return Survey(len(cells), fractions=fractions, numbers={f"{value:.15g}" for value in distinct[:_ENOUGH]})
    codes, texts = cells.labels(column)
    rows = np.bincount(codes, minlength=len(texts))
    used = (rows > 0) & ~are_empty(texts)
    plain = parse_plain_numbers(texts)
    number = used & (match_pattern(texts, ANY_NUMBER_PATTERN) if plain is None else np.isfinite(plain))
    numbers, words, word_rows = texts.filter(number), texts.filter(used & ~number), rows[used & ~number]
    return Survey(
        int(rows[number].sum()),
        int(word_rows.sum()),
        int(match_pattern(numbers.filter(pc.starts_with(numbers, "0")), r"^0\d+$").sum())
        + (column in cells.categorical_columns),
        int(word_rows[match_pattern(words, _RANGE)].sum()),
        int(word_rows[match_pattern(words, NUMBER_WITH_UNIT_PATTERN)].sum()),
        int((~match_pattern(numbers[: 10 * _ENOUGH], r"^[-+]?\d+([.,]0{0,2})?$")).sum()),
        set(numbers[:_ENOUGH].to_pylist()),
        set(words[:_ENOUGH].to_pylist()),
    )
