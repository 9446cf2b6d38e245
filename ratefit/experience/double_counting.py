"""Detects rating variables that already charge for past claims, which experience rating would charge for again."""

import re

from ratefit.data.columns.hints import Hint, name_hints, name_words
from ratefit.errors import listed, quoted
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import FittedTariff

# The names and abbreviations of bonus-malus levels and no-claim discounts, in several languages.
_BONUS_MALUS_NAME_PATTERN = (
    r"bonus|malus|\b(bms?|nc[bd]|crm|sfr?|sfk|cu)\b|\bno ?claims?|schaden?(frei|vrij)|\bmerit"
    r"|experience (mod|factor|rat)"
)


def double_counting_notice(tariff: FittedTariff) -> Notice | None:
    """Return a notice if a rating variable or an offset seems to be made from past claims.

    Only the names of variables and columns are examined, since a fit cannot tell where a column came from.
    """
    names_by_variable = {name: [name, term.column] for name, term in tariff.rating_variables.items()}
    names_by_variable |= {name: [name] for name in tariff.offsets}
    suspects = [
        quoted(variable) for variable, names in names_by_variable.items() if any(map(_suggests_past_claims, names))
    ]
    if not suspects:
        return None
    verb = "seems" if len(suspects) == 1 else "seem"
    return notice(
        "claims-charged-twice",
        f"{listed(suspects)} {verb} to charge for past claims already, so experience rating on top of this tariff "
        "would charge for them twice. Use one or the other.",
    )


def _suggests_past_claims(name: str) -> bool:
    return bool(re.search(_BONUS_MALUS_NAME_PATTERN, name_words(name)) or name_hints(name) & {Hint.CLAIM, Hint.EVENT})
