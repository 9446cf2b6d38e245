"""This module recognises one label under the different spellings that programs give it.

Labels are compared by three keys, from the strictest to the loosest:

- `standard_spelling`: labels that share it are certainly one value, as 1000 and 1000.0 are.
- `likely_spelling`: labels that share it are probably one value, as 0.5 and 0,50 are.
- `lookalike_key`: labels that share it only look alike, as "North" and "north" do.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property

from ratefit.io.parse.dates import iso_date, parse_unambiguous_date
from ratefit.io.parse.numbers import AMBIGUOUS_NUMBER_PATTERN

# A spreadsheet writes a boolean in capitals, in the language of its menus.
_TRUE_WORDS = ("TRUE", "true", "True", "VRAI", "WAHR", "VERDADERO", "VERO", "WAAR", "VERDADEIRO", "SANT", "PRAWDA")
_FALSE_WORDS = ("FALSE", "false", "False", "FAUX", "FALSCH", "FALSO", "ONWAAR", "FALSKT", "FA\u0141SZ")
_BOOLEAN_WORDS = dict.fromkeys(_TRUE_WORDS, "True") | dict.fromkeys(_FALSE_WORDS, "False")
# These words are booleans only in a column that holds nothing but yes and no.
_YES_WORDS = ("true", "t", "1", "yes", "y")
_NO_WORDS = ("false", "f", "0", "no", "n")
_YES_NO_WORDS = dict.fromkeys(_YES_WORDS, "True") | dict.fromkeys(_NO_WORDS, "False")
_BOOLEAN_DIGITS = {"True": "1", "False": "0"}

# A short code has no other spelling. It is tested first, because a column may hold very many codes.
_SHORT_CODE = re.compile(r"[A-Za-z]{1,2}[0-9]+|[0-9]{1,5}")
# Exactly three zeros are not matched, because 1.000 may be a thousand.
_INTEGER_WITH_ZERO_DECIMALS = re.compile(r"(?P<standard>-?(?:0|[1-9]\d*))[.,](?:00?|0{4,})")
_DATE_AT_MIDNIGHT = re.compile(r"(?P<standard>\d{4}-\d\d-\d\d)[ T]00:00(:00(\.0+)?)?(Z|[-+]\d\d(:?\d\d)?)?")
_R_SCIENTIFIC_INTEGER = re.compile(r"-?[1-9](\.\d{1,2})?e\+(0[5-9]|1[0-4])")  # R writes 100000 as 1e+05.
_DECIMAL_ZERO = re.compile(r"0E-\d\d?")  # Java and Python write a decimal 0 with ten places as 0E-10.
_THREE_DECIMAL_PLACES = re.compile(r"-?(0|[1-9]\d*)\.\d{3}")
_IGNORED_PUNCTUATION = re.compile(
    r"(?<=[^\W\d_])[\s_\-\u2010-\u2015]+(?=[^\W_])"  # spaces, underscores and dashes that follow a letter
    r"|(?<!\d)[.,]|[.,](?!\d)"  # points and commas, except between digits
    r"|['\"\u2019;]"
)
_ACCENT_AND_INVISIBLE_CATEGORIES = ("Mn", "Cf")  # in Unicode


def standard_spelling(label: str) -> str:
    """Return a spelling that two labels share only if they are certainly one value.

    Zero-padded codes are left as they are, and so are decimals such as 1.10, which may be another code than 1.1.
    """
    if _SHORT_CODE.fullmatch(label):
        return label
    if match := _INTEGER_WITH_ZERO_DECIMALS.fullmatch(label) or _DATE_AT_MIDNIGHT.fullmatch(label):
        return match["standard"]
    if _R_SCIENTIFIC_INTEGER.fullmatch(label) or _DECIMAL_ZERO.fullmatch(label):
        return str(int(Decimal(label)))
    return _BOOLEAN_WORDS.get(label, label)


def likely_spelling(label: str) -> str:
    """Return a spelling that two labels share if they are one value, provided that they are not codes.

    For example, 0.50 and 0,5 share one, and so do two ways to write a date.
    """
    label = standard_spelling(label)
    if _SHORT_CODE.fullmatch(label):
        return label
    if re.fullmatch(r"-?(0|[1-9]\d*)[.,]\d+", label) and not re.match(AMBIGUOUS_NUMBER_PATTERN, label):
        return _strip_trailing_zeros(label.replace(",", "."))
    has_time_after_midnight = re.search(r"\d:\d", label) and not re.search(r" 0?0:00(:00)?$", label)
    if has_time_after_midnight:
        return label
    day = parse_unambiguous_date(label)
    return label if day is None else iso_date(day)


def typed_spelling(label: str) -> str:
    """Return the likely spelling with every kind of space made an ordinary one, since a pasted label may have any."""
    return likely_spelling(" ".join(label.split()))


def other_spellings(label: str, flags: bool = True) -> list[str]:
    """Return the other spellings that a label may have in a database that stores it as a number, date or boolean.

    With `flags`, include those that hold only in some columns: y for 1 in a column of yes and no, and 1.25 for 1.250.
    """
    likely = likely_spelling(label)
    spellings = [standard_spelling(label), likely, unicodedata.normalize("NFD", label)]
    if flags and _THREE_DECIMAL_PLACES.fullmatch(label):
        spellings.append(_strip_trailing_zeros(label))
    if re.fullmatch(r"-?(0|[1-9]\d*)", likely):
        spellings += [f"{likely}.0", f"{likely}.00"]
    if re.fullmatch(r"-?\d+\.\d", likely):
        spellings.append(f"{likely}0")
    if re.fullmatch(r"\d{4}-\d\d-\d\d", likely):
        spellings.append(f"{likely} 00:00:00")
    boolean = parse_yes_no(label) if flags else _BOOLEAN_WORDS.get(label)
    if boolean:
        spellings += _words_for_boolean(boolean, include_yes_no=flags)
    return [spelling for spelling in dict.fromkeys(spellings) if spelling != label]


def boolean_spellings(label: str) -> list[str]:
    """Return the spellings that a label has if a database stores its column as boolean; none unless it is yes or no.

    A label of one character gets no digit: F may be a code, in a column where 0 is another code.
    """
    boolean = parse_yes_no(label)
    if not boolean:
        return []
    if len(label) == 1:
        return [boolean.lower()]
    return [boolean.lower(), _BOOLEAN_DIGITS[boolean]]


def lookalike_key(label: str) -> str:
    """Return a key that labels share if they differ only in case, accents, spacing, punctuation or leading zeros.

    Signs that order or bound a value, as in 5+ or <5, stay in the key.
    """
    if _SHORT_CODE.fullmatch(label):
        if label.startswith("0"):
            return label.lstrip("0") or "0"
        return label.lower()
    text = unicodedata.normalize("NFKD", likely_spelling(label)).casefold()
    text = "".join(letter for letter in text if unicodedata.category(letter) not in _ACCENT_AND_INVISIBLE_CATEGORIES)
    text = " ".join(_IGNORED_PUNCTUATION.sub("", text).split())
    text = re.sub("[\u2010-\u2015]", "-", text)
    return re.sub(r"^0+(?=\d+$)", "", text) or label


def parse_yes_no(label: str) -> str:
    """Return "True" or "False" if a label is a way to write yes or no, and otherwise the empty string."""
    return _YES_NO_WORDS.get(standard_spelling(label).casefold(), "")


class LabelMatcher:
    """A set of known labels, in which a label from another file or from a config is looked up by its spelling."""

    def __init__(self, known_labels: Iterable[str]) -> None:
        self.known_labels = set(known_labels)

    def find_certain(self, label: str) -> str | None:
        """Return the label if it is known, or else the only known label with its standard spelling, or None."""
        return label if label in self.known_labels else self._by_standard_spelling.get(standard_spelling(label))

    def find_likely(self, label: str) -> str | None:
        """Return the only known label that is certainly or probably the same value, or None."""
        certain = self.find_certain(label)
        if certain is not None:
            return certain
        return self._by_likely_spelling.get(likely_spelling(label)) or self._by_yes_no.get(parse_yes_no(label))

    def find_typed(self, label: str) -> str | None:
        """Return the only known label that a user can have meant by a label in a config or an argument, or None."""
        return self.find_likely(label) or self._by_typed_spelling.get(typed_spelling(label))

    def find_lookalike(self, label: str) -> str | None:
        """Return a known label that differs from this one by no more than a likely typing slip, or None."""
        return self._by_lookalike_key.get(lookalike_key(label))

    @cached_property
    def _by_standard_spelling(self) -> dict[str, str]:
        return _invert_unique({label: standard_spelling(label) for label in self.known_labels})

    @cached_property
    def _by_likely_spelling(self) -> dict[str, str]:
        """Return the known labels by their likely spelling."""
        spellings = {label: likely_spelling(label) for label in self.known_labels}
        numbers = {label for label in self.known_labels if re.fullmatch(r"-?[\d.,]+", label)}
        # If every number has three digits after a point, those digits are decimals and not thousands.
        if all(map(_THREE_DECIMAL_PLACES.fullmatch, numbers)):
            spellings |= {number: _strip_trailing_zeros(number) for number in numbers}
        return _invert_unique(spellings)

    @cached_property
    def _by_typed_spelling(self) -> dict[str, str]:
        return _invert_unique({label: typed_spelling(label) for label in self.known_labels})

    @cached_property
    def _by_lookalike_key(self) -> dict[str, str]:
        return {lookalike_key(label): label for label in sorted(self.known_labels)}

    @cached_property
    def _by_yes_no(self) -> dict[str, str]:
        """Return the known labels by their boolean value, if all have one: F is false beside T, but not beside M."""
        booleans = {label: parse_yes_no(label) for label in self.known_labels - {"", "missing"}}
        return _invert_unique(booleans) if all(booleans.values()) else {}


def _words_for_boolean(boolean: str, include_yes_no: bool) -> list[str]:
    """Return the ways to write "True" or "False", which may repeat."""
    words = [boolean, boolean.lower(), boolean.upper(), _BOOLEAN_DIGITS[boolean]]
    words += [word for word, meaning in _BOOLEAN_WORDS.items() if meaning == boolean]
    if include_yes_no:
        for word in _YES_WORDS if boolean == "True" else _NO_WORDS:
            words += [word.lower(), word.upper(), word.title()]
    return words


def _strip_trailing_zeros(decimal: str) -> str:
    return decimal.rstrip("0").rstrip(".")


def _invert_unique(key_by_label: dict[str, str]) -> dict[str, str]:
    """Return the label of each key, leaving out any key that several labels share."""
    labels_by_key = defaultdict(list)
    for label, key in key_by_label.items():
        labels_by_key[key].append(label)
    return {key: labels[0] for key, labels in labels_by_key.items() if len(labels) == 1}
