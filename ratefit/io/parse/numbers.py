"""Numbers as people write them: either decimal mark, grouped thousands, a currency or a percent sign."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ratefit.arrays import Array

# A file's decimal mark is "." or "," once something settles it. Until then it is one of these.
IMPLIED_POINT = "plain"  # the format implies a point, but nothing says that a comma groups thousands
UNKNOWN_MARK = "unknown"

_BLANKS = " \u00a0\u202f\u2009"
_SPACES = f"{_BLANKS}'\u2019"
_SIGN, _POWER = "[-+\u2212]?", r"([eE][-+]?\d+)?"
_SPACED = rf"\d+|\d{{1,3}}([{_SPACES}]\d{{3}})+"


def _pattern(mark: str, thousands: str | None) -> str:
    whole = _SPACED + (rf"|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+" if thousands else "")
    return rf"^{_SIGN}(({whole})([{mark}]\d*)?|[{mark}]\d+){_POWER}$"


NUMBER_PATTERNS = {
    ".": _pattern(".", ","),
    ",": _pattern(",", "."),
    IMPLIED_POINT: _pattern(".", None),
    UNKNOWN_MARK: rf"^{_SIGN}({_SPACED}){_POWER}$",
}
ANY_NUMBER_PATTERN = f"{NUMBER_PATTERNS['.']}|{NUMBER_PATTERNS[',']}"
_WIDE_DIGITS = "[\uff10-\uff19]"  # as East Asian keyboards type them
AMBIGUOUS_NUMBER_PATTERN = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.250 is a number under either mark

_CODES = "EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|CZK|HUF|CAD|AUD|NZD|SGD|HKD|JPY|CNY|INR|ZAR|MYR|BRL|MXN"
_CURRENCY = (
    f"(?:[A-Z]{{0,2}}[$]|[\u00a3\u20ac\u00a5\u20b9\u20a9\u20aa\u20ba\u20bd]|{_CODES}|RM|kr[.]?|Fr[.]|z\u0142|K\u010d)"
)
_DIGITS = rf"[.,]?\d(?:[\d.,{_SPACES}]*\d)?"
_PRICED = f"{_CURRENCY}[{_BLANKS}]*(?:{_SIGN}{_DIGITS}|-)|{_DIGITS}[{_BLANKS}]*(?:{_CURRENCY}|%)"
# Accountants put a negative amount in brackets, and write nil as a dash.
NUMBER_WITH_UNIT_PATTERN = rf"^(?:{_SIGN}(?:{_PRICED})|\((?:{_PRICED})\)|{_CURRENCY}[{_BLANKS}]*\({_DIGITS}\))$"
_DECORATION = f"[{_BLANKS}]*(?:{_CURRENCY}|[%()])[{_BLANKS}]*"


def match_pattern(texts: pa.Array, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False), dtype=bool)


def are_empty(texts: pa.Array) -> Array:
    return np.asarray(pc.equal(texts, "").to_numpy(zero_copy_only=False), dtype=bool)


def strip_unit_sign(cell: str) -> str:
    """One cell without its currency or percent sign."""
    text = cell.strip()[:60]
    return re.sub(_DECORATION, "", text) if re.match(NUMBER_WITH_UNIT_PATTERN, text) else text


def is_number(cell: str) -> bool:
    return bool(re.match(ANY_NUMBER_PATTERN, strip_unit_sign(cell)))


def infer_decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of these cells can only be read with; None if they do not tell."""
    point, comma = re.compile(NUMBER_PATTERNS["."]), re.compile(NUMBER_PATTERNS[","])
    cells = {cell for cell in cells if len(cell) < 60 and ("." in cell or "," in cell)}
    texts = set(map(strip_unit_sign, cells))
    votes = [bool(point.match(text)) - bool(comma.match(text)) for text in texts]
    # Where the sign comes first, a comma groups thousands.
    votes = votes if any(votes) else [1 for cell in cells if re.fullmatch(r"\s*[$\u00a3]\d{1,3},\d{3}\s*", cell)]
    return None if not any(votes) else "." if sum(votes) >= 0 else ","


def extract_unit_signs(texts: pa.Array) -> pa.Array:
    """Each text's currency or percent sign, or nothing."""
    found = pc.struct_field(pc.extract_regex(texts, f"(?P<unit>{_CURRENCY}|%)"), "unit")
    return pc.if_else(pc.match_substring_regex(texts, NUMBER_WITH_UNIT_PATTERN), found, "")


def convert_unit_signs(texts: pa.Array) -> pa.Array:
    plain = pc.replace_substring_regex(pc.replace_substring(texts, "(", "-"), _DECORATION, "")
    plain = pc.replace_substring_regex(plain, "^-$", "0")
    # An exponent, not a division, so that 7% is the very number that 0.07 is.
    plain = pc.binary_join_element_wise(plain, pc.if_else(pc.match_substring(texts, "%"), "e-2", ""), "")
    return pc.if_else(pc.match_substring_regex(texts, NUMBER_WITH_UNIT_PATTERN), plain, texts)


def parse_plain_numbers(texts: pa.Array) -> Array | None:
    """The quick way, if every text is empty or a number as a program writes it."""
    try:
        pc.if_else(pc.equal(texts[:20], ""), None, texts[:20]).cast(pa.float64())  # a long cast is slow to fail
        return np.asarray(
            pc.if_else(pc.equal(texts, ""), None, texts).cast(pa.float64()).to_numpy(zero_copy_only=False)
        )
    except pa.ArrowInvalid:
        return None


def parse_numbers(texts: pa.Array, decimal: str) -> tuple[Array, bool]:
    """The values, NaN where a text is not a number; and whether any had a currency or percent sign."""
    values, decorated = parse_plain_numbers(texts) if decimal in (".", IMPLIED_POINT) else None, False
    if decimal == "," and not pc.any(pc.match_substring(texts, ".")).as_py():
        values = parse_plain_numbers(pc.replace_substring(texts, ",", "."))
    if values is None:
        if match_pattern(texts, _WIDE_DIGITS).any():
            texts = pa.array([unicodedata.normalize("NFKC", text) for text in texts.to_pylist()], pa.string())
        valid = pc.match_substring_regex(texts, NUMBER_PATTERNS[decimal])
        if decorated := bool(match_pattern(texts.filter(pc.invert(valid)), NUMBER_WITH_UNIT_PATTERN).any()):
            texts = convert_unit_signs(texts)
            valid = pc.match_substring_regex(texts, NUMBER_PATTERNS[decimal])
        grouping = f"^[+]|[{'.' if decimal == ',' else ','}{_SPACES}]"
        digits = pc.replace_substring_regex(pc.if_else(valid, texts, None), grouping, "")
        parsed = pc.replace_substring(pc.replace_substring(digits, ",", "."), "\u2212", "-").cast(pa.float64())
        values = parsed.to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan), decorated
