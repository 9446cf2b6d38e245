"""Values as people write them: the types of config keys, which all arrive as text, and numbers in labels."""

import math
from typing import Annotated, Any

from pydantic import BeforeValidator, Discriminator, Field, StringConstraints

from ratefit import limits

Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(ge=1 / limits.MAGNITUDE, le=limits.MAGNITUDE)]
PenaltyWeight = Annotated[Number, Field(ge=0, le=limits.MAGNITUDE)]
one_or_many = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Texts = Annotated[list[Text], one_or_many]

# Tags for a key that takes either a mapping or a plain value. Pydantic then validates only the form that was given,
# and so reports one fault in place of one for each form.
PLAIN, MAPPING, WORD = "[plain]", "[mapping]", "[word]"
by_shape = Discriminator(lambda value: PLAIN if isinstance(value, str | list | int) else MAPPING)


def parse_number(text: Any) -> float:
    """Return the number that a config value spells, or NaN if it spells none."""
    try:
        return float(text.replace("\u2212", "-")) if isinstance(text, str) and "_" not in text else math.nan
    except ValueError:
        return math.nan


def plain_number(value: float) -> str:
    """Return a number as a label: 15 significant digits at most, and no trailing zeros."""
    return f"{value:.15g}"


def short_number(value: float) -> str:
    """Return a number for a message: four significant digits, or a whole number with commas from 10,000."""
    return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.4g}"


def actual_over_expected(balance: float) -> float:
    """Return the A/E that people read, from a balance as ratefit stores it, which is expected over actual."""
    return 1 / balance if balance else math.inf
