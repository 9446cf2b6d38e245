"""What stands in and around a table: its header, and the lines that are not records."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from ratefit.errors import RatefitError
from ratefit.io.parse.numbers import is_number
from ratefit.wording import under_section

Rows = Sequence[Sequence[str]]

MISSING_VALUE_WORDS = frozenset(
    ("na", "n/a", "n.a.", "null", "nan", "nat", "none", "<na>", "\\n", "(null)", ".", "-", "--", "?")
)
ERROR_VALUE_PATTERN = (
    r"^(#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|NV|N/B|N/D|WERT!|BEZUG!|ZAHL!|VALEUR!|NOM\?|NOMBRE!"
    r"|\x{a1}[A-Z/0]+!|VALORE!|WAARDE!|DEEL/0!)|#{4,}|Err:5\d\d)$"
)

_TOTAL = r"((grand|sub|sous|overall)[ -]?)?(totals?|totale|totaal|totalt|sum|summe|somme|suma|gesamt\w*|insgesamt)"
TOTALS_LABEL = re.compile(rf"\W*{_TOTAL}( (general|g\u00e9n\u00e9ral|result))?\W*", re.IGNORECASE)
SUBTOTAL_LABEL = re.compile(rf"\b({_TOTAL}|ergebnis|zwischensumme|result|all)\b", re.IGNORECASE)

_RULE = re.compile(r"[-+|:= ]*(---|===)[-+|:= ]*")
_ROW_COUNT = re.compile(
    r"\(\d+ (rows?|row\(s\)|lignes?|Zeilen?)( \w+)?\)|\d+ (rows?|record\(s\)) (selected\.?|in set\b.*)"
    r"|Completion time: .*|```\w*"
)


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


@lru_cache(maxsize=4096)
def loose(name: str) -> str:
    return re.sub(r"[\s_\u200b\ufeff]+", "", folded(name))


def clean_header(row: Sequence[str]) -> list[str]:
    header = [re.sub(r"^'(?='*[-=+@])", "", title.strip().lstrip("\ufeff")) for title in row]
    while header and not header[-1]:
        header.pop()
    return header


def find_header(rows: Rows, wanted: Sequence[str] | None) -> tuple[int, tuple[int, int]]:
    """The likeliest header row, and a score for it: wanted names found, then columns that the rows below share.

    With `wanted` None the table may have no header, and its first full row is taken.
    """
    names = {loose(name) for name in wanted or ()} - {""}
    found = [len(names & {loose(cell) for cell in row if len(cell) < 500}) for row in rows[:200]] if names else []
    widths = [0 if is_furniture(row) else sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = max(Counter(filter(None, widths)).most_common(), key=lambda item: item[::-1], default=(0, 0))[0]
    if any(found):
        best = max(range(len(found)), key=lambda index: (found[index], min(widths[index], usual), -index))
        return best, (found[best], widths[best])
    for index, row in enumerate(rows[:200]):
        numbers = sum(map(is_number, row))
        # R and pandas give no title to their column of row names.
        untitled = widths[index] == usual - 1 > 1 and not numbers and (len(row) < usual or not row[0].strip())
        if untitled or (widths[index] >= max(usual, 1) and (wanted is None or numbers < usual / 2)):
            return index, (0, usual)
    return next((index for index, width in enumerate(widths) if width), 0), (0, 0)


def is_furniture(row: Sequence[str], header: Sequence[str] = ()) -> bool:
    """A ruled line or a count of rows, as SQL tools print them, or the header again."""
    text = "".join(row).strip()
    if text[:1] in ("-", "+", "=", ":") and len(header) != 1:
        # Dashes may also stand for no value, in each cell of a record.
        return bool(_RULE.fullmatch(text[:2000])) and any(len(cell.strip()) > 2 for cell in row)
    if _ROW_COUNT.fullmatch(" ".join(row).strip()[:200]):
        return True
    return len(header) > 1 and header[-1] in text and [title.strip('"') for title in clean_header(row)] == header


def number_positions(rows: Rows, width: int) -> list[int]:
    """The columns that hold mostly numbers."""
    whole = [row for row in rows[:40] if len(row) >= width]
    return [at for at in range(width) if sum(is_number(row[at]) for row in whole) > len(whole) / 2]


def subheadings(rows: Rows, header: Sequence[str]) -> int:
    """How many of the rows under a header are more of it: units, types or descriptions."""
    for count, row in enumerate(rows[:4]):
        cells = [cell.strip() for cell in row[: len(header)]]
        if any(map(is_number, cells)) or len(cells) < len(header) or len(rows) < count + 3:
            return count
        below = rows[count + 1 :]
        words = [
            cells[at] for at in number_positions(below, len(header)) if cells[at].casefold() not in MISSING_VALUE_WORDS
        ]
        plain = len(words) > 1 and any(words) and not re.search(r"[\d#]", "".join(cells))
        recurs = any(
            cell and cell == other[at].strip() for other in below for at, cell in enumerate(cells[: len(other)])
        )
        dashes = set(cells) <= {"", "-"} and "-" in cells and "" in cells
        if not dashes and (recurs or not (plain or any(word.startswith(("(", "[")) for word in words))):
            return count
    return 0


class TotalsRowError(RatefitError):
    """The last row of a file is a total, and not a record."""

    _reading_keys = ("footer_rows",)


def totals_row_error(finding: str) -> RatefitError:
    advice = f"Delete it or set `footer_rows: 1`{under_section()}. If it is a record, set `footer_rows: 0`."
    return TotalsRowError(f"{finding}\n{advice}")
