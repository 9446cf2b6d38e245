"""This module reads the columns that tie a claim to its policy, as one text and one hash for each row."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import HASH_MULTIPLIER, Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import read_identifiers
from ratefit.io.cells import ParsedLabels
from ratefit.io.parse.dates import iso_date

_COLUMN_SEPARATOR = "\x1f"  # ASCII's unit separator
_WORD_BYTES = 8
_MASK_OF_FIRST_BYTES = np.array([256**count - 1 for count in range(_WORD_BYTES + 1)], np.uint64)


class JoinKeys(NamedTuple):
    """The key of each row of a block."""

    texts: pa.Array  # the key's columns, joined into one text
    hashes: Array  # equal for keys that differ only in spelling, and now and then by chance
    is_empty: Array  # whether any of the key's columns is empty


def read_join_keys(checker: BlockChecker, columns: Sequence[str], date_columns: Collection[str]) -> JoinKeys:
    """Return the rows' keys. The `date_columns` are written as ISO dates, so that any spelling of a date matches."""
    key_columns = [
        _read_iso_dates(checker, column) if column in date_columns else read_identifiers(checker, column)
        for column in columns
    ]
    hashes = np.zeros(len(checker.cells), np.uint64)
    for codes, texts in key_columns:
        hashes = hashes * HASH_MULTIPLIER + _hash_texts(normalise_keys(texts))[codes]
    row_texts = [texts.take(codes) for codes, texts in key_columns]
    keys = row_texts[0] if len(row_texts) == 1 else pc.binary_join_element_wise(*row_texts, _COLUMN_SEPARATOR)
    return JoinKeys(keys, hashes, np.any([labels.is_empty for labels in key_columns], axis=0))


def hash_rows(checker: BlockChecker, columns: Sequence[str], are_identifiers: bool) -> tuple[Array, Array]:
    """Return a hash of each row's exact texts in some columns, and a mask of the rows in which any of them is empty."""
    hashes = np.zeros(len(checker.cells), np.uint64)
    has_empty_cell = np.zeros(len(checker.cells), dtype=bool)
    for column in columns:
        labels = read_identifiers(checker, column) if are_identifiers else checker.cells.labels(column)
        hashes = (hashes ^ hashes >> np.uint64(29)) * HASH_MULTIPLIER + _hash_texts(labels.texts)[labels.codes]
        has_empty_cell |= labels.is_empty
    return hashes, has_empty_cell


def display_key(key: str) -> str:
    return key.replace(_COLUMN_SEPARATOR, ", ")


def normalise_keys(texts: pa.Array) -> pa.Array:
    """Return keys without what often differs between systems: capitals, leading zeros, and a mark after a letter."""
    is_all_digits = not bytes(texts.buffers()[2] or b"").strip(b"0123456789")
    if is_all_digits:
        return pc.utf8_ltrim(texts, "0")
    texts = pc.replace_substring_regex(pc.utf8_lower(texts), r"([a-z])[\s\-_/]+", r"\1")
    return pc.replace_substring_regex(texts, f"(^|[a-z{_COLUMN_SEPARATOR}])0+", r"\1")


def _read_iso_dates(checker: BlockChecker, column: str) -> ParsedLabels:
    row_days = checker.check_numbers(column, checker.cells.days(column), None, dated=True)
    days, codes = np.unique(row_days, return_inverse=True)
    return ParsedLabels(codes, pa.array(["" if np.isnan(day) else iso_date(day) for day in days.tolist()], pa.string()))


def _hash_texts(texts: pa.Array) -> Array:
    """Return a 64-bit hash of each text, computed eight bytes at a time straight from Arrow's buffers.

    pandas would first make a Python string of each text, at many times the cost.
    """
    _validity, offsets_buffer, text_buffer = texts.buffers()
    offsets = np.frombuffer(offsets_buffer, np.int32, len(texts) + 1, 4 * texts.offset)
    padded_bytes = bytes(text_buffer or b"") + bytes(_WORD_BYTES)
    # The words overlap: word_at[i] holds the eight bytes that start at byte i.
    word_at = np.ndarray(len(padded_bytes) - _WORD_BYTES + 1, "<u8", padded_bytes, strides=(1,))
    hashes = np.zeros(len(texts), np.uint64)
    rows = np.arange(len(texts))
    position, bytes_left = offsets[:-1], np.diff(offsets)
    while len(rows):
        word = word_at[position] & _MASK_OF_FIRST_BYTES[np.minimum(bytes_left, _WORD_BYTES)]
        hashes[rows] = (hashes[rows] + word) * HASH_MULTIPLIER
        hashes[rows] ^= hashes[rows] >> np.uint64(32)
        has_more = bytes_left > _WORD_BYTES
        rows = rows[has_more]
        position = position[has_more] + _WORD_BYTES
        bytes_left = bytes_left[has_more] - _WORD_BYTES
    return hashes
