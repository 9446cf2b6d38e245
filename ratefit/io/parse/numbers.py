"""This module parses numbers in the forms that people write.

A number may have a decimal point or a decimal comma, thousands separators, and a unit sign: a currency or a percent
sign.
"""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array

# A file's decimal mark is "." or "," once it has been declared or inferred. Until then it is one of these two.
IMPLIED_POINT = "plain"  # The format implies a point, but nothing shows that a comma separates thousands.
UNKNOWN_MARK = "unknown"  # Only numbers with neither a point nor a comma can be parsed.

_MAX_NUMBER_CHARS = 60
_TRIAL_CAST_TEXTS = 20

_SPACES = " \u00a0\u202f\u2009"
_SPACES_AND_APOSTROPHES = f"{_SPACES}'\u2019"  # These separate thousands under either decimal mark.
_PLUS_OR_MINUS = "[-+\u2212]?"
_EXPONENT = r"([eE][-+]?\d+)?"
_INTEGER = rf"\d+|\d{{1,3}}([{_SPACES_AND_APOSTROPHES}]\d{{3}})+"


def _number_pattern(decimal_mark: str, thousands_separator: str | None) -> str:
    integer = _INTEGER
    if thousands_separator:
        integer += rf"|[1-9]\d{{0,2}}([{thousands_separator}]\d{{3}})+"
    return rf"^{_PLUS_OR_MINUS}(({integer})([{decimal_mark}]\d*)?|[{decimal_mark}]\d+){_EXPONENT}$"


# The pattern of a number under each decimal mark.
NUMBER_PATTERNS = {
    ".": _number_pattern(".", ","),
    ",": _number_pattern(",", "."),
    IMPLIED_POINT: _number_pattern(".", None),
    UNKNOWN_MARK: rf"^{_PLUS_OR_MINUS}({_INTEGER}){_EXPONENT}$",
}
ANY_NUMBER_PATTERN = f"{NUMBER_PATTERNS['.']}|{NUMBER_PATTERNS[',']}"
AMBIGUOUS_NUMBER_PATTERN = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.250 is a number under either decimal mark.
_FULL_WIDTH_DIGIT = "[\uff10-\uff19]"  # East Asian keyboards type these.

_CURRENCY_CODES = "EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|CZK|HUF|CAD|AUD|NZD|SGD|HKD|JPY|CNY|INR|ZAR|MYR|BRL|MXN"
_CURRENCY = (
    f"(?:[A-Z]{{0,2}}[$]|[\u00a3\u20ac\u00a5\u20b9\u20a9\u20aa\u20ba\u20bd]|{_CURRENCY_CODES}"
    "|RM|kr[.]?|Fr[.]|z\u0142|K\u010d)"
)
_DIGITS = rf"[.,]?\d(?:[\d.,{_SPACES_AND_APOSTROPHES}]*\d)?"
# Accountants write nil as a dash, and put a negative amount in brackets.
_DIGITS_WITH_UNIT = f"{_CURRENCY}[{_SPACES}]*(?:{_PLUS_OR_MINUS}{_DIGITS}|-)|{_DIGITS}[{_SPACES}]*(?:{_CURRENCY}|%)"
NUMBER_WITH_UNIT_PATTERN = (
    rf"^(?:{_PLUS_OR_MINUS}(?:{_DIGITS_WITH_UNIT})|\((?:{_DIGITS_WITH_UNIT})\)|{_CURRENCY}[{_SPACES}]*\({_DIGITS}\))$"
)
_UNIT_SIGN_OR_BRACKET = f"[{_SPACES}]*(?:{_CURRENCY}|[%()])[{_SPACES}]*"

# A ledger writes a negative amount in brackets, or with a minus, "CR" or a triangle beside it, and a debit with "DR".
_MINUS = "[-\u2212\u2010-\u2014\uff0d]"
_TRIANGLE = "[\u25b2\u25b3]"
_AMOUNT = f"((?:{_CURRENCY}[{_SPACES}]*)?{_DIGITS}(?:[{_SPACES}]*{_CURRENCY})?)"
_GAP = f"[{_SPACES}]*"
_PLAIN_FORM_OF_LEDGER_FORM = {
    rf"^[(<\[]{_GAP}{_AMOUNT}{_GAP}[)>\]]$": r"-\1",
    rf"^{_AMOUNT}{_GAP}(?:{_MINUS}|[Cc][Rr][.]?)$": r"-\1",
    rf"^(?:{_MINUS}|[Cc][Rr]|{_TRIANGLE}){_GAP}{_AMOUNT}$": r"-\1",
    rf"^{_AMOUNT}{_GAP}(?:[+]|[Dd][RrBb][.]?)$": r"\1",
    rf"^({_DIGITS}){_MINUS}{_GAP}({_CURRENCY})$": r"-\1\2",
    rf"^\(({_DIGITS})\){_GAP}({_CURRENCY})$": r"-\1\2",
    rf"^({_CURRENCY}){_GAP}{_MINUS}{_GAP}({_DIGITS})$": r"-\1\2",
}


def match_pattern(texts: pa.Array, pattern: str) -> Array:
    """Return a mask of the texts in which the regular expression is found."""
    return np.asarray(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False), dtype=bool)


def are_empty(texts: pa.Array) -> Array:
    """Return a mask of the texts that are the empty string."""
    return np.asarray(pc.equal(texts, "").to_numpy(zero_copy_only=False), dtype=bool)


def strip_unit_sign(cell: str) -> str:
    """Return a cell's trimmed text, without the unit sign and brackets if it is a number that has a unit sign."""
    text = cell.strip()[:_MAX_NUMBER_CHARS]
    return re.sub(_UNIT_SIGN_OR_BRACKET, "", text) if re.match(NUMBER_WITH_UNIT_PATTERN, text) else text


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark, with or without a unit sign."""
    return bool(re.match(ANY_NUMBER_PATTERN, strip_unit_sign(cell)))


def infer_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark, "." or ",", that the cells imply, or None if they imply neither.

    Each distinct number that is valid under only one mark is a vote for that mark. A tie goes to the point.
    """
    with_point = re.compile(NUMBER_PATTERNS["."])
    with_comma = re.compile(NUMBER_PATTERNS[","])
    marked_cells = {cell for cell in cells if len(cell) < _MAX_NUMBER_CHARS and ("." in cell or "," in cell)}
    signed_cells = convert_ledger_signs(pa.array([cell.strip() for cell in marked_cells], pa.string()))
    texts = set(map(strip_unit_sign, signed_cells.to_pylist()))
    votes_for_point = [bool(with_point.match(text)) - bool(with_comma.match(text)) for text in texts]  # 1, 0 or -1
    if any(votes_for_point):
        return "." if sum(votes_for_point) >= 0 else ","
    # After a leading dollar or pound sign, as in $1,250, a comma separates thousands.
    if any(re.fullmatch(r"\s*[$\u00a3]\d{1,3},\d{3}\s*", cell) for cell in marked_cells):
        return "."
    return None


def extract_unit_signs(texts: pa.Array) -> pa.Array:
    """Return the currency or percent sign of each text, or "" where the text is not a number with one."""
    signs = pc.struct_field(pc.extract_regex(texts, f"(?P<unit>{_CURRENCY}|%)"), "unit")
    return pc.if_else(pc.match_substring_regex(texts, NUMBER_WITH_UNIT_PATTERN), signs, "")


def convert_unit_signs(texts: pa.Array) -> pa.Array:
    """Return the texts with each number that has a unit sign rewritten without it.

    For example, "($12)" becomes "-12", "$ -" becomes "0", and "7%" becomes "7e-2".
    """
    converted = pc.replace_substring_regex(pc.replace_substring(texts, "(", "-"), _UNIT_SIGN_OR_BRACKET, "")
    converted = pc.replace_substring_regex(converted, "^-$", "0")
    # A percentage gets an exponent and is not divided by 100, so that 7% is exactly the same double as 0.07.
    converted = pc.binary_join_element_wise(converted, pc.if_else(pc.match_substring(texts, "%"), "e-2", ""), "")
    return pc.if_else(pc.match_substring_regex(texts, NUMBER_WITH_UNIT_PATTERN), converted, texts)


def convert_ledger_signs(texts: pa.Array) -> pa.Array:
    """Return the texts with a ledger's signs rewritten, so that "(12.50)", "12.50-" and "12.50 CR" give "-12.50"."""
    for ledger_form, plain_form in _PLAIN_FORM_OF_LEDGER_FORM.items():
        texts = pc.replace_substring_regex(texts, ledger_form, plain_form)
    return texts


def parse_plain_numbers(texts: pa.Array) -> Array | None:
    """Return the values by a fast cast, with NaN for an empty text.

    The result is None unless every text is empty or a number as a program writes it.
    """
    try:
        _cast_to_doubles(texts[:_TRIAL_CAST_TEXTS])  # A short cast comes first, because a long one is slow to fail.
        return np.asarray(_cast_to_doubles(texts).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


def parse_numbers(texts: pa.Array, decimal: str) -> tuple[Array, bool]:
    """Return the values under this decimal mark, and whether any text had a unit sign.

    A value is NaN where its text is not a finite number.
    """
    values = None
    has_unit_signs = False
    if decimal in (".", IMPLIED_POINT):
        values = parse_plain_numbers(texts)
    elif decimal == "," and not pc.any(pc.match_substring(texts, ".")).as_py():
        values = parse_plain_numbers(pc.replace_substring(texts, ",", "."))
    if values is None:
        values, has_unit_signs = _parse_formatted_numbers(texts, decimal)
    return np.where(np.isfinite(values), values, np.nan), has_unit_signs


def _cast_to_doubles(texts: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(texts, ""), None, texts).cast(pa.float64())


def _parse_formatted_numbers(texts: pa.Array, decimal: str) -> tuple[Array, bool]:
    """Return the values, and whether any had a unit sign, for texts that the fast cast cannot parse."""
    if match_pattern(texts, _FULL_WIDTH_DIGIT).any():
        texts = pa.array([unicodedata.normalize("NFKC", text) for text in texts.to_pylist()], pa.string())
    is_valid = pc.match_substring_regex(texts, NUMBER_PATTERNS[decimal])
    has_unit_signs = bool(match_pattern(texts.filter(pc.invert(is_valid)), NUMBER_WITH_UNIT_PATTERN).any())
    if has_unit_signs:
        texts = convert_unit_signs(texts)
        is_valid = pc.match_substring_regex(texts, NUMBER_PATTERNS[decimal])
    thousands_separator = "." if decimal == "," else ","
    plus_or_separator = f"^[+]|[{thousands_separator}{_SPACES_AND_APOSTROPHES}]"
    digits = pc.replace_substring_regex(pc.if_else(is_valid, texts, None), plus_or_separator, "")
    values = pc.replace_substring(pc.replace_substring(digits, ",", "."), "\u2212", "-").cast(pa.float64())
    return values.to_numpy(zero_copy_only=False), has_unit_signs
