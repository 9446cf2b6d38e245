"""Terms that already charge for a policyholder's past claims, which experience rating would charge for again."""

import re

from ratefit.data.columns.hints import Hint, name_hints, name_words
from ratefit.errors import listed, quoted
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import FittedTariff

_SCALES = r"bonus|malus|\b(bms?|nc[bd]|crm|sfr?|sfk|cu)\b|\bno ?claims?|schaden?(frei|vrij)|\bmerit"
_SCALES += "|experience (mod|factor|rat)"


def double_counting_notice(tariff: FittedTariff) -> Notice | None:
    """By their names, since a fit cannot tell where a column came from."""
    names = {name: (name, term.column) for name, term in tariff.rating_variables.items()} | {
        name: (name,) for name in tariff.offsets
    }
    if not (found := [quoted(name) for name, own in names.items() if any(map(_tells_of_claims, own))]):
        return None
    return notice(
        "claims-charged-twice",
        f"{listed(found)} {'seems' if len(found) == 1 else 'seem'} to charge for past claims already, so experience "
        "rating on top of this tariff would charge for them twice. Use one or the other.",
    )


def _tells_of_claims(name: str) -> bool:
    own = name_hints(name)
    return bool(re.search(_SCALES, name_words(name)) or own & {Hint.CLAIM, Hint.EVENT})
