"""Columns that come with a type, as the numbers and the text that a person would have typed."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array

_POWERS = 10.0 ** np.arange(23)  # the powers of ten that a double holds exactly


def is_numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def as_doubles(values: pa.Array) -> Array:
    """A plain cast would make a 32-bit 0.7 into 0.69999999, which is below a band's cut at 0.7."""
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string())
    elif pa.types.is_floating(values.type) and not pa.types.is_float64(values.type):
        return _shortest(values.to_numpy(zero_copy_only=False))
    return np.asarray(values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _shortest(narrow: Array) -> Array:
    """The decimal with fewest digits that would have been stored as each of these."""
    wide, sure = narrow.astype(float), np.finfo(narrow.dtype).precision
    with np.errstate(all="ignore"):
        places = (sure - 1 - np.floor(np.log10(np.abs(narrow)))).astype(np.int8)
        unsettled = (narrow != np.floor(narrow)) & (np.abs(wide) > 1e-14)
        for more in range(3):
            if unsettled.any():
                scale = _POWERS.take(places + more, mode="clip")
                rounded = np.rint(wide * scale) / scale
                same = unsettled & (rounded.astype(narrow.dtype) == narrow)
                wide, unsettled = np.where(same, rounded, wide), unsettled ^ same
    return wide


def as_text(values: pa.Array) -> pa.Array:
    """7.0 is "7"."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_boolean(values.type):
        return pc.if_else(values, "True", "False")
    if pa.types.is_floating(values.type):
        wide = pa.array(as_doubles(values), from_pandas=True)
        whole = pc.and_(pc.equal(pc.floor(wide), wide), pc.less(pc.abs(wide), 1e18))
        digits = pc.if_else(whole, wide, 0.0).cast(pa.int64(), safe=False).cast(pa.string())
        return pc.if_else(whole, digits, wide.cast(pa.string()))
    # The ticks of a duration, or what an extension type is stored as, would pass for a number.
    if not pa.types.is_duration(values.type) and not isinstance(values.type, pa.BaseExtensionType):
        with suppress(pa.ArrowException):
            return values.cast(pa.string())
    return pa.array([None if value is None else str(value) for value in values.to_pylist()], pa.string())


def compact_column(column: pa.Array) -> pa.Array:
    """The same values in less memory, since every block is held until the columns' kinds are known."""
    if pa.types.is_integer(column.type):
        size = max(abs(end.as_py() or 0) for end in pc.min_max(column).values())
        narrow = next((kind for kind in (pa.int8(), pa.int16(), pa.int32()) if size < 2 ** (kind.bit_width - 1)), None)
        return column.cast(narrow, safe=False) if narrow else column
    kept = is_numeric(column.type) or pa.types.is_dictionary(column.type)
    return column if kept else as_text(column).dictionary_encode()
