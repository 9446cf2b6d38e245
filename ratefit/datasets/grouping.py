"""Any column of a book, in the model or not, as groups of its rows: labels, bands of a number, or periods."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array, equal_exposure_groups
from ratefit.data.columns.survey import Survey, survey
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

Holds = Literal["labels", "numbers", "dates", "numbers and words"]

_EVERY_VALUE = 24


@dataclass(frozen=True)
class GroupingColumn:
    name: str
    content: Holds
    decimal: str | None = None  # its own mark, which must not change how the model's columns are read

    def with_decimal_mark(self, cells: CellBlock) -> CellBlock:
        return replace(cells, decimal=self.decimal) if self.decimal else cells

    def read(self, cells: CellBlock) -> "Array | pd.Categorical[str]":
        """In a column of dates, or of numbers that a model reads, any other cell is missing."""
        if self.content in ("labels", "numbers and words"):
            codes, texts = cells.labels(self.name)
            own, labels = pd.factorize(
                np.array([standard_spelling(each) or MISSING for each in texts.to_pylist()], object)
            )
            return pd.Categorical.from_codes(own[codes], pd.Index(labels, dtype=object))
        if self.content == "dates":
            return np.asarray(to_years(cells.days(self.name).values))
        return self.with_decimal_mark(cells).numbers(self.name).values


def columns_of(
    cells: Partitions[CellBlock],
    names: Sequence[str],
    dated: Collection[str],
    rated: Mapping[str, bool],
    decimal: str | None,
) -> dict[str, GroupingColumn]:
    """`rated` says of a model's columns if it reads numbers there. `decimal` is the mark that the user gave, if any."""
    undated = [name for name in names if name not in dated]
    surveys: Mapping[str, Survey] = (cells.total(survey, undated) if undated else None) or {}
    found = {name: GroupingColumn(name, "dates") for name in dated}
    for name in undated:
        own = surveys.get(name, Survey())
        mark = decimal or infer_decimal_mark(own.numbers or own.words or ())
        found[name] = GroupingColumn(name, _holds(own, rated.get(name)), mark)
    return {name: found[name] for name in names}


def _holds(own: Survey, rated_as_numbers: bool | None) -> Holds:
    if rated_as_numbers is not None:
        return "numbers" if rated_as_numbers else "labels"
    worded = own.word_rows > own.decorated
    if worded and not own.padded and len(own.words or ()) <= _EVERY_VALUE < len(own.numbers or ()):
        return "numbers and words"
    return "labels" if worded or own.holds_labels else "numbers"


@dataclass(frozen=True)
class Grouping:
    """Of one column of a book's rows."""

    key: str
    labels: Sequence[str]
    cuts: Array | None = None  # the start of each group but the first, for numbers and dates
    of_label: Mapping[str, int] | None = None  # where a label is not its own group

    @classmethod
    def from_rows(cls, rows: Partitions[pd.DataFrame], key: str, column: GroupingColumn, bands: int = 10) -> "Grouping":
        if column.content == "labels":
            return cls(key, sorted(rows.total(labels_of, key), key=label_sort_key))
        if column.content == "numbers and words":
            return compute(cls._with_words, key, rows.reduce_remote(_sizes, key), column, bands)
        dated = column.content == "dates"
        found = submit(np.hstack, rows.reduce_remote(_distinct, key, dated))
        return compute(lambda own: cls._of_values(key, own[0], own[1], dated, bands), found)

    @classmethod
    def _with_words(cls, key: str, sizes: Mapping[str, float], column: GroupingColumn, bands: int) -> "Grouping":
        """The numbers fall in bands, and each word, such as 30000+, has a group of its own."""
        labels, size = np.array(list(sizes), dtype=object), np.array(list(sizes.values()))
        values = parse_numbers(pa.array(labels, pa.string()), column.decimal or IMPLIED_POINT)[0]
        read = ~np.isnan(values)
        own, words = (
            cls._of_values(key, values[read], size[read], False, bands),
            sorted(labels[~read], key=label_sort_key),
        )
        codes = dict(zip(labels[read], own.codes(pd.DataFrame({key: values[read]})).tolist(), strict=True))
        codes |= {word: code for code, word in enumerate(words, len(own.labels) - 1)}
        return cls(key, [*own.labels[:-1], *words], None, codes)

    @classmethod
    def _of_values(cls, key: str, values: Array, size: Array, dated: bool, bands: int) -> "Grouping":
        distinct, index = np.unique(values, return_inverse=True)
        if not len(distinct):
            return cls(key, [MISSING], np.zeros(0))
        if dated:
            labels, cuts = _periods(distinct)
        elif len(distinct) <= _EVERY_VALUE:
            labels, cuts = list(map(plain_number, distinct)), distinct[1:]
        else:
            labels, cuts = _bands(distinct, np.bincount(index, size), bands)
        return cls(key, [*labels, MISSING], cuts - 1e-14 * np.abs(cuts))

    def codes(self, rows: pd.DataFrame) -> Array:
        if self.cuts is None:
            own = rows[self.key].astype("category").cat
            if self.of_label:
                return np.array([self.of_label.get(each, -1) for each in own.categories], dtype=np.intp)[own.codes]
            return np.asarray(pd.Index(self.labels).get_indexer(own.categories)[own.codes])
        values = rows[self.key].to_numpy()
        return np.where(np.isnan(values), len(self.labels) - 1, np.searchsorted(self.cuts, values, side="right"))


def labels_of(rows: pd.DataFrame, key: str) -> set[str]:
    return set(rows[key].unique().tolist())


def _sizes(rows: pd.DataFrame, key: str) -> dict[str, float]:
    return {str(label): size for label, size in rows.groupby(key, observed=True)["size"].sum().items()}


def _distinct(rows: pd.DataFrame, key: str, dated: bool) -> list[Array]:
    own = rows[rows[key].notna()]
    return [exposure_by_value(own[key].to_numpy(), own["size"].to_numpy(), dated, down=True)]


def _bands(values: Array, size: Array, bands: int) -> tuple[list[str], Array]:
    """About equal in size, with cuts as round as that allows."""
    group, share = equal_exposure_groups(values, size, bands)[0], np.cumsum(size) / size.sum()
    cuts = set[float]()
    for last in np.flatnonzero(np.diff(group)).tolist() or [len(values) // 2]:
        near = np.flatnonzero(np.abs(share[:-1] - share[last]) <= 0.15 / bands)
        cuts.add(roundest_between(float(values[near[0]]), float(values[near[-1] + 1])))
    texts = list(map(plain_number, sorted(cuts)))
    return [f"<{texts[0]}", *map("{}-<{}".format, texts, texts[1:]), f">={texts[-1]}"], np.array(sorted(cuts))


def _periods(years: Array) -> tuple[list[str], Array]:
    """Months within a year, else calendar years, or runs of five or ten of them."""
    year, month = year_and_month(to_days(years))
    span = next(each for each in (1, 5, 10, 100, 10**4) if len(np.unique(year // each)) <= _EVERY_VALUE)
    if np.ptp(year) == 0:
        named = [f"{own}-{each:02}" for own, each in zip(year, month, strict=True)]
    else:
        named = [f"{own}" + f"-{own + span - 1}" * (span > 1) for own in year // span * span]
    labels, first = np.unique(named, return_index=True)
    return labels.tolist(), years[first[1:]]
