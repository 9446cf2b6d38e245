"""One value in several spellings, as different programs write it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property

from ratefit.io.parse.dates import iso_date, parse_unambiguous_date
from ratefit.io.parse.numbers import AMBIGUOUS_NUMBER_PATTERN

# A spreadsheet writes a boolean in capitals, in the language of its menus.
_TRUE = ("TRUE", "true", "True", "VRAI", "WAHR", "VERDADERO", "VERO", "WAAR", "VERDADEIRO", "SANT", "PRAWDA")
_FALSE = ("FALSE", "false", "False", "FAUX", "FALSCH", "FALSO", "ONWAAR", "FALSKT", "FA\u0141SZ")
_BOOLEANS = dict.fromkeys(_TRUE, "True") | dict.fromkeys(_FALSE, "False")
_FLAGS = dict.fromkeys(("true", "t", "1", "yes", "y"), "True") | dict.fromkeys(("false", "f", "0", "no", "n"), "False")
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,](?:00?|0{4,})")  # three zeros may be thousands
_CODE = re.compile(r"[A-Za-z]{1,2}[0-9]+|[0-9]{1,5}")  # has no other spelling, and may be one of very many
_THREE_PLACES = r"-?(0|[1-9]\d*)\.\d{3}"
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00(:00(\.0+)?)?(Z|[-+]\d\d(:?\d\d)?)?")


def standard_spelling(label: str) -> str:
    """Labels with the same standard spelling are surely one value. Zero-padded codes, and 1.10, are left alone."""
    if _CODE.fullmatch(label):
        return label
    if match := _WHOLE.fullmatch(label) or _MIDNIGHT.fullmatch(label):
        return match[1]
    if re.fullmatch(r"-?[1-9](\.\d{1,2})?e\+(0[5-9]|1[0-4])", label):  # R writes 100000 as 1e+05
        return str(int(Decimal(label)))
    return _BOOLEANS.get(label, label)


def likely_spelling(label: str) -> str:
    """Labels that agree in this are one value unless they are codes: 0.50 and 0,5, or two ways to write a date."""
    label = standard_spelling(label)
    if _CODE.fullmatch(label):
        return label
    if re.fullmatch(r"-?(0|[1-9]\d*)[.,]\d+", label) and not re.match(AMBIGUOUS_NUMBER_PATTERN, label):
        return _trimmed(label.replace(",", "."))
    day = (
        parse_unambiguous_date(label) if not re.search(r"\d:\d", label) or re.search(r" 0?0:00(:00)?$", label) else None
    )
    return label if day is None else iso_date(day)


def other_spellings(label: str, flags: bool = True) -> list[str]:
    """What a database may make of a label that it keeps as a number, a date or a boolean.

    With `flags`, also those that are the same only in a column of yes and no.
    """
    plain = likely_spelling(label)
    found = [standard_spelling(label), plain, unicodedata.normalize("NFD", label)]
    found += [_trimmed(label)] * (flags and bool(re.fullmatch(_THREE_PLACES, label)))
    found += [f"{plain}.0", f"{plain}.00"] * bool(re.fullmatch(r"-?(0|[1-9]\d*)", plain))
    found += [f"{plain}0"] * bool(re.fullmatch(r"-?\d+\.\d", plain))
    found += [f"{plain} 00:00:00"] * bool(re.fullmatch(r"\d{4}-\d\d-\d\d", plain))
    if truth := parse_yes_no(label) if flags else _BOOLEANS.get(label):
        found += [truth, truth.lower(), truth.upper(), str(int(truth == "True"))]
        found += [each for each, own in _BOOLEANS.items() if own == truth]
        found += [
            case(each) for each, own in _FLAGS.items() for case in (str.lower, str.upper, str.title) if own == truth
        ] * flags
    return [each for each in dict.fromkeys(found) if each != label]


def boolean_spellings(label: str) -> list[str]:
    """What it reads as if a database took its column for yes and no. F may be a code, beside which 0 is another."""
    truth = parse_yes_no(label)
    return [truth.lower(), *[str(int(truth == "True"))] * (len(label) > 1)] if truth else []


def lookalike_key(label: str) -> str:
    """Labels that agree in this look the same at a glance. Signs that order or bound a value are kept."""
    if _CODE.fullmatch(label):
        return label.lower() if label[0] != "0" else label.lstrip("0") or "0"
    text = unicodedata.normalize("NFKD", likely_spelling(label)).casefold()
    text = "".join(letter for letter in text if unicodedata.category(letter) not in ("Mn", "Cf"))
    text = re.sub(r"(?<=[^\W\d_])[\s_\-\u2010-\u2015]+(?=[^\W_])|(?<!\d)[.,]|[.,](?!\d)|['\"\u2019;]", "", text)
    return re.sub(r"^0+(?=\d+$)", "", re.sub("[\u2010-\u2015]", "-", " ".join(text.split()))) or label


class LabelMatcher:
    """Finds, among some known labels, the one that another file or a config means."""

    def __init__(self, known: Iterable[str]) -> None:
        self.known_labels = set(known)

    def find_certain(self, label: str) -> str | None:
        return label if label in self.known_labels else self._standard.get(standard_spelling(label))

    def find_likely(self, label: str) -> str | None:
        sure = self.find_certain(label)
        return (
            sure
            if sure is not None
            else self._likely.get(likely_spelling(label)) or self._flags.get(parse_yes_no(label))
        )

    def find_lookalike(self, label: str) -> str | None:
        """A known label that it differs from only as by a slip of the hand."""
        return self._lookalike.get(lookalike_key(label))

    @cached_property
    def _standard(self) -> dict[str, str]:
        return _unique({label: standard_spelling(label) for label in self.known_labels})

    @cached_property
    def _likely(self) -> dict[str, str]:
        """Where every number has three places, those are decimals and not thousands."""
        numbers = {label for label in self.known_labels if re.fullmatch(r"-?[\d.,]+", label)}
        fixed = numbers if all(re.fullmatch(_THREE_PLACES, each) for each in numbers) else set()
        return _unique(
            {label: _trimmed(label) if label in fixed else likely_spelling(label) for label in self.known_labels}
        )

    @cached_property
    def _lookalike(self) -> dict[str, str]:
        return {lookalike_key(label): label for label in sorted(self.known_labels)}

    @cached_property
    def _flags(self) -> dict[str, str]:
        """F is false beside T, but not beside M."""
        flags = {label: parse_yes_no(label) for label in self.known_labels - {"", "missing"}}
        return _unique(flags) if all(flags.values()) else {}


def _trimmed(decimal: str) -> str:
    return decimal.rstrip("0").rstrip(".")


def parse_yes_no(label: str) -> str:
    """True or False, if it is a way to say yes or no."""
    return _FLAGS.get(standard_spelling(label).casefold(), "")


def _unique(keys: dict[str, str]) -> dict[str, str]:
    """The label of each key that has just one."""
    labels = defaultdict(list)
    for label, key in keys.items():
        labels[key].append(label)
    return {key: own[0] for key, own in labels.items() if len(own) == 1}
