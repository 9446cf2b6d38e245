"""This module groups a book's rows by any column, in the model or not: by its labels, in bands, or in periods."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array, equal_exposure_groups
from ratefit.data.columns.survey import ColumnSurvey, survey_columns
from ratefit.io.cells import CellBlock
from ratefit.io.parse.dates import to_days, to_years, year_and_month
from ratefit.io.parse.numbers import IMPLIED_POINT, infer_decimal_mark, parse_numbers
from ratefit.io.parse.spelling import standard_spelling
from ratefit.parallel.context import compute, submit
from ratefit.parallel.partitions import Partitions
from ratefit.terms.labels import MISSING, label_sort_key
from ratefit.terms.numeric_column import exposure_by_value
from ratefit.terms.steps import roundest_between
from ratefit.values import plain_number

ColumnContent = Literal["labels", "numbers", "dates", "numbers and words"]

_MAX_UNBANDED_VALUES = 24  # With up to this many distinct values, each is a group of its own.
_CUT_TOLERANCE = 1e-14  # Cuts are lowered by this share, so that rounding cannot put a value at a cut below it.
_MAX_CUT_SHIFT = 0.15  # To land on a rounder number, a cut may move by this share of a band's exposure.
_PERIOD_LENGTHS_IN_YEARS = (1, 5, 10, 100, 10**4)


@dataclass(frozen=True)
class GroupingColumn:
    """A column to group rows by, and what it holds."""

    name: str
    content: ColumnContent
    decimal: str | None = None  # this column's own decimal mark, which must not affect the model's columns

    def with_decimal_mark(self, cells: CellBlock) -> CellBlock:
        return replace(cells, decimal=self.decimal) if self.decimal else cells

    def read(self, cells: CellBlock) -> "Array | pd.Categorical[str]":
        """Return the column as labels, as numbers, or as dates in years. An unreadable number or date is NaN."""
        if self.content in ("labels", "numbers and words"):
            codes, texts = cells.labels(self.name)
            spellings = np.array([standard_spelling(text) or MISSING for text in texts.to_pylist()], object)
            label_of_text, labels = pd.factorize(spellings)
            return pd.Categorical.from_codes(label_of_text[codes], pd.Index(labels, dtype=object))
        if self.content == "dates":
            return np.asarray(to_years(cells.days(self.name).values))
        return self.with_decimal_mark(cells).numbers(self.name).values


def infer_grouping_columns(
    cells: Partitions[CellBlock],
    names: Sequence[str],
    date_columns: Collection[str],
    is_numeric_in_model: Mapping[str, bool],
    decimal: str | None,
) -> dict[str, GroupingColumn]:
    """Return what each named column holds, as a model reads it or else as its cells suggest.

    `is_numeric_in_model` has an entry for each column that a model reads. `decimal` is the user's mark, if any.
    """
    undated = [name for name in names if name not in date_columns]
    surveys: Mapping[str, ColumnSurvey] = (cells.total(survey_columns, undated) if undated else None) or {}
    columns = {}
    for name in names:
        if name in date_columns:
            columns[name] = GroupingColumn(name, "dates")
        else:
            survey = surveys.get(name, ColumnSurvey())
            mark = decimal or infer_decimal_mark(survey.numbers or survey.words or ())
            columns[name] = GroupingColumn(name, _infer_content(survey, is_numeric_in_model.get(name)), mark)
    return columns


def _infer_content(survey: ColumnSurvey, is_numeric_in_model: bool | None) -> ColumnContent:
    if is_numeric_in_model is not None:
        return "numbers" if is_numeric_in_model else "labels"
    has_words = survey.word_rows > survey.unit_rows
    has_few_words_among_numbers = survey.distinct_words <= _MAX_UNBANDED_VALUES < survey.distinct_numbers
    if has_words and has_few_words_among_numbers and not survey.label_markers:
        return "numbers and words"
    return "labels" if has_words or survey.has_labels else "numbers"


@dataclass(frozen=True)
class Grouping:
    """A division of a portfolio's rows into labelled groups by one column.

    With `cuts`, the column holds numbers or dates, and a NaN goes to the last group.
    """

    key: str  # the column's name in the portfolio's blocks
    labels: Sequence[str]
    cuts: Array | None = None  # the start of each group but the first
    group_of_label: Mapping[str, int] | None = None  # for a column whose labels are not each a group

    @classmethod
    def from_rows(cls, rows: Partitions[pd.DataFrame], key: str, column: GroupingColumn, bands: int = 10) -> "Grouping":
        """Return the groups of a column. Numbers with many values fall into about `bands` bands of equal exposure."""
        if column.content == "labels":
            return cls(key, sorted(rows.total(distinct_labels, key), key=label_sort_key))
        if column.content == "numbers and words":
            return compute(cls._from_numbers_and_words, key, rows.reduce_remote(_exposure_by_label, key), column, bands)
        is_date = column.content == "dates"

        def from_table(values_and_exposure: Array) -> "Grouping":
            values, exposure = values_and_exposure
            return cls._from_values(key, values, exposure, is_date, bands)

        return compute(from_table, submit(np.hstack, rows.reduce_remote(_exposure_by_number, key, is_date)))

    @classmethod
    def _from_numbers_and_words(
        cls, key: str, exposure_by_label: Mapping[str, float], column: GroupingColumn, bands: int
    ) -> "Grouping":
        """Return bands for the labels that are numbers, followed by a group for each word, such as 30000+."""
        labels = np.array(list(exposure_by_label), dtype=object)
        exposure = np.array(list(exposure_by_label.values()))
        values, _has_unit_signs = parse_numbers(pa.array(labels, pa.string()), column.decimal or IMPLIED_POINT)
        is_number = ~np.isnan(values)
        number_groups = cls._from_values(key, values[is_number], exposure[is_number], is_date=False, bands=bands)
        band_labels = number_groups.labels[:-1]  # The last group is for missing values, which count as a word here.
        band_codes = number_groups.codes(pd.DataFrame({key: values[is_number]}))
        words = sorted(labels[~is_number], key=label_sort_key)
        group_of_label = dict(zip(labels[is_number], band_codes.tolist(), strict=True))
        group_of_label |= {word: code for code, word in enumerate(words, len(band_labels))}
        return cls(key, [*band_labels, *words], None, group_of_label)

    @classmethod
    def _from_values(cls, key: str, values: Array, exposure: Array, is_date: bool, bands: int) -> "Grouping":
        """Return periods for dates, a group for each of a few numbers, or else bands; and a last group for NaN."""
        distinct, index = np.unique(values, return_inverse=True)
        if not len(distinct):
            return cls(key, [MISSING], np.zeros(0))
        if is_date:
            labels, cuts = _periods(distinct)
        elif len(distinct) <= _MAX_UNBANDED_VALUES:
            labels = list(map(plain_number, distinct))
            cuts = distinct[1:]
        else:
            labels, cuts = _bands(distinct, np.bincount(index, exposure), bands)
        return cls(key, [*labels, MISSING], cuts - _CUT_TOLERANCE * np.abs(cuts))

    @property
    def has_bands(self) -> bool:
        """Whether the groups are bands of a number, and so hold any value that another book may have."""
        return self.cuts is not None and self.labels[0].startswith("<")

    def codes(self, rows: pd.DataFrame) -> Array:
        """Return each row's group, as an index into `labels`, or -1 for a label that has no group."""
        if self.cuts is not None:
            values = rows[self.key].to_numpy()
            return np.where(np.isnan(values), len(self.labels) - 1, np.searchsorted(self.cuts, values, side="right"))
        column = rows[self.key].astype("category").cat
        if self.group_of_label:
            groups = np.array([self.group_of_label.get(label, -1) for label in column.categories], dtype=np.intp)
        else:
            groups = pd.Index(self.labels).get_indexer(column.categories)
        return np.asarray(groups[column.codes])


def distinct_labels(rows: pd.DataFrame, key: str) -> set[str]:
    return set(rows[key].unique().tolist())


def _exposure_by_label(rows: pd.DataFrame, key: str) -> dict[str, float]:
    return {str(label): exposure for label, exposure in rows.groupby(key, observed=True)["size"].sum().items()}


def _exposure_by_number(rows: pd.DataFrame, key: str, is_date: bool) -> list[Array]:
    """Return a list of one array of shape (2, values), with a block's distinct values and the exposure of each."""
    filled = rows[rows[key].notna()]
    return [exposure_by_value(filled[key].to_numpy(), filled["size"].to_numpy(), is_date, down=True)]


def _bands(values: Array, exposure: Array, band_count: int) -> tuple[list[str], Array]:
    """Return the labels and the cuts of bands of about equal exposure, with cuts as round as that allows.

    `values` are distinct and in ascending order.
    """
    band = equal_exposure_groups(values, exposure, band_count)[0]
    cumulative_share = np.cumsum(exposure) / exposure.sum()
    band_ends = np.flatnonzero(np.diff(band)).tolist() or [len(values) // 2]
    distinct_cuts = set[float]()
    for end in band_ends:
        nearby = np.flatnonzero(np.abs(cumulative_share[:-1] - cumulative_share[end]) <= _MAX_CUT_SHIFT / band_count)
        distinct_cuts.add(roundest_between(float(values[nearby[0]]), float(values[nearby[-1] + 1])))
    cuts = sorted(distinct_cuts)
    texts = list(map(plain_number, cuts))
    inner_labels = [f"{low}-<{high}" for low, high in pairwise(texts)]
    return [f"<{texts[0]}", *inner_labels, f">={texts[-1]}"], np.array(cuts)


def _periods(dates: Array) -> tuple[list[str], Array]:
    """Return the labels and the cuts of periods, for distinct dates in ascending order, given in years.

    Dates within one calendar year are grouped by month. Others are grouped by calendar year, or by the shortest run of
    years, such as five or ten, that gives few enough groups.
    """
    years, months = year_and_month(to_days(dates))
    length = next(
        length for length in _PERIOD_LENGTHS_IN_YEARS if len(np.unique(years // length)) <= _MAX_UNBANDED_VALUES
    )
    if np.ptp(years) == 0:
        date_labels = [f"{year}-{month:02}" for year, month in zip(years, months, strict=True)]
    elif length == 1:
        date_labels = [f"{year}" for year in years]
    else:
        date_labels = [f"{start}-{start + length - 1}" for start in years // length * length]
    labels, first_dates = np.unique(date_labels, return_index=True)
    return labels.tolist(), dates[first_dates[1:]]
