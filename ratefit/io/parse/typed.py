"""This module converts typed Arrow columns to the numbers and the text that a person would have entered."""

from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array

_EXACT_POWERS_OF_TEN = 10.0 ** np.arange(23)  # A double holds no higher power of ten exactly.
_MIN_ROUNDED_MAGNITUDE = 1e-14  # The digits of a smaller value could need a higher power of ten than those.
_MAX_INTEGER_MAGNITUDE = 1e18  # A smaller whole number fits a 64-bit integer.
# These are 0001-01-01 and 9999-12-31, in days since 1970.
_FIRST_DAY_SINCE_1970, _LAST_DAY_SINCE_1970 = -719_162, 2_932_896
_TICKS_PER_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6}  # Nanoseconds reach only to the year 2262.


def to_ordinary_type(column: pa.Array) -> pa.Array:
    """Return a column in a type that all of Arrow's functions accept, with its dates within the years 1 to 9999.

    Databases write an infinite date, or the last instant of 9999, as the end of cover that is still open.
    """
    data_type = column.type
    if pa.types.is_dictionary(data_type):
        return pa.DictionaryArray.from_arrays(column.indices, to_ordinary_type(column.dictionary))
    if pa.types.is_decimal(data_type) and data_type.bit_width < 128:
        return column.cast(pa.decimal128(data_type.precision, data_type.scale))
    if pa.types.is_string_view(data_type):
        return column.cast(pa.string())
    if pa.types.is_binary_view(data_type):
        return column.cast(pa.binary())
    if pa.types.is_date32(data_type):
        return _clip_dates(column, pa.int32(), ticks_per_day=1)
    if pa.types.is_date64(data_type):
        return _clip_dates(column, pa.int64(), _TICKS_PER_DAY["ms"])
    if pa.types.is_timestamp(data_type) and data_type.unit in _TICKS_PER_DAY:
        return _clip_dates(column, pa.int64(), _TICKS_PER_DAY[data_type.unit])
    return column


def _clip_dates(column: pa.Array, integer_type: pa.DataType, ticks_per_day: int) -> pa.Array:
    """Return dates or times with those before the year 1, or after the start of 9999-12-31, moved to that limit."""
    first, last = (
        pa.scalar(day * ticks_per_day, integer_type) for day in (_FIRST_DAY_SINCE_1970, _LAST_DAY_SINCE_1970)
    )
    ticks = pc.max_element_wise(column.view(integer_type), first, skip_nulls=False)
    return pc.min_element_wise(ticks, last, skip_nulls=False).view(column.type)


def is_numeric(data_type: pa.DataType) -> bool:
    return bool(pa.types.is_integer(data_type) or pa.types.is_floating(data_type) or pa.types.is_decimal(data_type))


def as_doubles(values: pa.Array) -> Array:
    """Return a numeric column as the doubles that are nearest to its decimal values, with NaN for null.

    A simple cast would turn a 32-bit 0.7 into 0.69999999, which falls below a band's cut point at 0.7.
    """
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.string())
    elif pa.types.is_floating(values.type) and not pa.types.is_float64(values.type):
        return _shortest_decimals(values.to_numpy(zero_copy_only=False))
    return np.asarray(values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _shortest_decimals(floats: Array) -> Array:
    """Return, as a double, the decimal with the fewest digits that rounds to each 16-bit or 32-bit float.

    Each value is rounded to the significant digits that its type guarantees, and then to one and two more, until the
    result converts back to the same float. A value for which none does is simply cast.
    """
    doubles = floats.astype(float)
    guaranteed_digits = np.finfo(floats.dtype).precision
    with np.errstate(all="ignore"):
        decimal_places = (guaranteed_digits - 1 - np.floor(np.log10(np.abs(floats)))).astype(np.int8)
        is_pending = (floats != np.floor(floats)) & (np.abs(doubles) > _MIN_ROUNDED_MAGNITUDE)
        for extra_digits in range(3):
            if is_pending.any():
                scale = _EXACT_POWERS_OF_TEN.take(decimal_places + extra_digits, mode="clip")
                rounded = np.rint(doubles * scale) / scale
                converts_back = is_pending & (rounded.astype(floats.dtype) == floats)
                doubles = np.where(converts_back, rounded, doubles)
                is_pending = is_pending ^ converts_back
    return doubles


def as_text(values: pa.Array) -> pa.Array:
    """Return a column of any type as text. A whole number has no decimals, so 7.0 becomes "7"."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_boolean(values.type):
        return pc.if_else(values, "True", "False")
    if pa.types.is_floating(values.type):
        doubles = pa.array(as_doubles(values), from_pandas=True)
        is_integer = pc.and_(pc.equal(pc.floor(doubles), doubles), pc.less(pc.abs(doubles), _MAX_INTEGER_MAGNITUDE))
        integer_texts = pc.if_else(is_integer, doubles, 0.0).cast(pa.int64(), safe=False).cast(pa.string())
        return pc.if_else(is_integer, integer_texts, doubles.cast(pa.string()))
    if pa.types.is_decimal(values.type):
        return _decimals_as_text(values)
    # A cast would give the ticks of a duration, or the storage of an extension type, which would pass for a number.
    if not pa.types.is_duration(values.type) and not isinstance(values.type, pa.BaseExtensionType):
        with suppress(pa.ArrowException):
            return values.cast(pa.string())
    return pa.array([None if value is None else str(value) for value in values.to_pylist()], pa.string())


def _decimals_as_text(values: pa.Array) -> pa.Array:
    """Return decimals with no exponent and no trailing zeros, whatever the number of places in the column's type."""
    texts = values.cast(pa.string())
    has_exponent = pc.fill_null(pc.match_substring(texts, "E"), False)
    in_full = [format(Decimal(text), "f") for text in texts.filter(has_exponent).to_pylist()]
    texts = pc.replace_with_mask(texts, has_exponent, pa.array(in_full, pa.string()))
    return pc.replace_substring_regex(texts, r"\.0*$|(\.\d*[1-9])0+$", r"\1")


def compact_column(column: pa.Array) -> pa.Array:
    """Return the same values in less memory: integers in their narrowest type, and non-numbers as encoded text.

    This matters because every block stays in memory until the kind of term for each column is known.
    """
    if pa.types.is_integer(column.type):
        magnitude = max(abs(extreme.as_py() or 0) for extreme in pc.min_max(column).values())
        for integer_type in (pa.int8(), pa.int16(), pa.int32()):
            if magnitude < 2 ** (integer_type.bit_width - 1):
                return column.cast(integer_type, safe=False)
        return column
    if is_numeric(column.type) or pa.types.is_dictionary(column.type):
        return column
    return as_text(column).dictionary_encode()
