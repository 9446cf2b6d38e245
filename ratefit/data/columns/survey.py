"""This module infers from a column's cells whether it holds labels or numbers."""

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

FEW_DISTINCT_VALUES = 12  # Numbers with no more distinct values than this may be the codes of a factor.
_MAX_DISTINCT_PER_BLOCK = 200  # the distinct numbers, and the distinct words, that are remembered from each block
_SAMPLE_SIZE = 2000  # cells
_RANGE_PATTERN = r"^([<>]=?\s*\d+|\d+\s*(\+|[-\x{2013}]<?\s*\d+))$"
_WHOLE_NUMBER_PATTERN = r"^[-+]?\d+([.,]0{0,2})?$"


class ColumnSurvey(NamedTuple):
    """Counts of the kinds of cell in a column. The surveys of several blocks add up field by field.

    A *word* is any cell that is neither empty nor a number without a unit.
    """

    number_rows: int = 0
    word_rows: int = 0
    label_markers: int = 0  # distinct cells with a leading zero, such as 01, plus 1 if the file types them as labels
    range_rows: int = 0  # words such as 4+ and 10-20
    unit_rows: int = 0  # words such as 12% and $1,200
    fractions: int = 0  # distinct numbers that are not whole
    numbers: set[str] | None = None  # a sample of the distinct numbers
    words: set[str] | None = None  # a sample of the distinct words

    @property
    def distinct_numbers(self) -> int:
        return len(self.numbers or ())

    @property
    def distinct_words(self) -> int:
        return len(self.words or ())

    @property
    def distinct_values(self) -> int:
        return self.distinct_numbers + self.distinct_words

    @property
    def has_labels(self) -> bool:
        """Whether the column holds the labels of a factor, rather than numbers.

        Numbers with a few words among them count as numbers, so that the words are refused rather than guessed at.
        """
        if self.label_markers:
            return True
        if self.word_rows == 0:
            return False
        if self.unit_rows > self.word_rows / 2:
            return self.distinct_values <= FEW_DISTINCT_VALUES
        is_mostly_words = self.distinct_words > self.distinct_numbers or (
            self.word_rows >= self.number_rows and self.distinct_numbers <= FEW_DISTINCT_VALUES
        )
        is_counts_and_ranges = self.range_rows == self.word_rows and not self.fractions  # as in 1, 2, 3, 4+
        return is_mostly_words or is_counts_and_ranges


def survey_columns(cells: CellBlock, columns: Sequence[str]) -> dict[str, ColumnSurvey]:
    return {
        column: _survey_typed_numbers(cells, column) if cells.is_typed_number(column) else _survey_text(cells, column)
        for column in columns
    }


def _survey_typed_numbers(cells: CellBlock, column: str) -> ColumnSurvey:
    """Return the survey of a column that the file itself stores as numbers."""
    # The first rows are usually enough to show that there are many distinct values.
    for sample in (cells.head(_SAMPLE_SIZE), cells):
        values = pd.unique(sample.numbers(column).values)
        distinct = values[~np.isnan(values)]
        if len(distinct) > FEW_DISTINCT_VALUES:
            break
    return ColumnSurvey(
        number_rows=len(cells),
        fractions=int((distinct != np.floor(distinct)).sum()),
        numbers={f"{value:.15g}" for value in distinct[:_MAX_DISTINCT_PER_BLOCK]},
    )


def _survey_text(cells: CellBlock, column: str) -> ColumnSurvey:
    """Return the survey of a column that is read as text. Each distinct text is examined once."""
    codes, texts = cells.labels(column)
    rows_per_text = np.bincount(codes, minlength=len(texts))
    is_present = (rows_per_text > 0) & ~are_empty(texts)
    values = parse_plain_numbers(texts)
    is_number = is_present & (match_pattern(texts, ANY_NUMBER_PATTERN) if values is None else np.isfinite(values))
    is_word = is_present & ~is_number
    numbers = texts.filter(is_number)
    words = texts.filter(is_word)
    rows_per_word = rows_per_text[is_word]
    zero_padded = int(match_pattern(numbers.filter(pc.starts_with(numbers, "0")), r"^0\d+$").sum())
    return ColumnSurvey(
        number_rows=int(rows_per_text[is_number].sum()),
        word_rows=int(rows_per_word.sum()),
        label_markers=zero_padded + int(column in cells.categorical_columns),
        range_rows=int(rows_per_word[match_pattern(words, _RANGE_PATTERN)].sum()),
        unit_rows=int(rows_per_word[match_pattern(words, NUMBER_WITH_UNIT_PATTERN)].sum()),
        fractions=int((~match_pattern(numbers[:_SAMPLE_SIZE], _WHOLE_NUMBER_PATTERN)).sum()),
        numbers=set(numbers[:_MAX_DISTINCT_PER_BLOCK].to_pylist()),
        words=set(words[:_MAX_DISTINCT_PER_BLOCK].to_pylist()),
    )
