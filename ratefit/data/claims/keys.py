"""The columns that tie a claim to its policy, as one text for each row, and as a number to look that up by."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.data.checks.cells import policy_numbers
from ratefit.io.cells import ParsedLabels
from ratefit.io.parse.dates import iso_date

_BETWEEN = "\x1f"
_MIX = np.uint64(0x9E3779B97F4A7C15)
_MASKS = np.array([256**size - 1 for size in range(9)], np.uint64)


class Keys(NamedTuple):
    texts: pa.Array
    hashes: Array  # equal for keys that differ only in their spelling, and now and then by chance
    empty: Array  # in some column

    def shown(self, row: int) -> str:
        return shown(self.texts[row].as_py())


def keys_of(rows: BlockChecker, columns: Sequence[str], dated: Collection[str]) -> Keys:
    parts = [_dates(rows, column) if column in dated else policy_numbers(rows, column) for column in columns]
    hashes = np.zeros(len(rows.cells), np.uint64)
    for codes, texts in parts:
        hashes = hashes * _MIX + _hashed(normalise_keys(texts))[codes]
    whole = [texts.take(codes) for codes, texts in parts]
    joined = whole[0] if len(whole) == 1 else pc.binary_join_element_wise(*whole, _BETWEEN)
    return Keys(joined, hashes, np.any([each.is_empty for each in parts], axis=0))


def shown(key: str) -> str:
    return key.replace(_BETWEEN, ", ")


def normalise_keys(texts: pa.Array) -> pa.Array:
    """Without what one system adds and another drops: capitals, leading zeros, and a mark after a letter."""
    if not bytes(texts.buffers()[2] or b"").strip(b"0123456789"):
        return pc.utf8_ltrim(texts, "0")
    texts = pc.replace_substring_regex(pc.utf8_lower(texts), r"([a-z])[\s\-_/]+", r"\1")
    return pc.replace_substring_regex(texts, f"(^|[a-z{_BETWEEN}])0+", r"\1")


def _dates(rows: BlockChecker, column: str) -> ParsedLabels:
    days, codes = np.unique(rows.check_numbers(column, rows.cells.days(column), None, dated=True), return_inverse=True)
    return ParsedLabels(codes, pa.array(["" if np.isnan(day) else iso_date(day) for day in days.tolist()], pa.string()))


def _hashed(texts: pa.Array) -> Array:
    """Eight bytes at a time. pandas would make a Python string of each text, at many times the cost."""
    ends = np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)
    letters = bytes(texts.buffers()[2] or b"") + bytes(8)
    words, hashes = np.ndarray(len(letters) - 7, "<u8", letters, strides=(1,)), np.zeros(len(texts), np.uint64)
    rows, at, left = np.arange(len(texts)), ends[:-1], np.diff(ends)
    while len(rows):
        hashes[rows] = (hashes[rows] + (words[at] & _MASKS[np.minimum(left, 8)])) * _MIX
        hashes[rows] ^= hashes[rows] >> np.uint64(32)
        longer = left > 8
        rows, at, left = rows[longer], at[longer] + 8, left[longer] - 8
    return hashes
