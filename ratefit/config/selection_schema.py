"""This module defines the config's keys for selected rates, and for the actuary's own words in the report."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, PlainSerializer, Tag

from ratefit import limits
from ratefit.config.file_schema import Data
from ratefit.config.rate_level_schema import Share
from ratefit.config.section import Section
from ratefit.terms.numeric_column import NumberOrDate
from ratefit.values import MAPPING, PLAIN, WORD, Positive, Text, Texts, by_shape, one_or_many

_Prose = Annotated[str, Field(max_length=limits.REPORT_TEXT)]
_RelativityByLevel = Annotated[dict[Text, Positive], Field(min_length=1)]
# Without the serializer, Pydantic would warn that it cannot tell which of the two forms it is writing out.
_Relativities = Annotated[
    Annotated[Positive, Tag(PLAIN)] | Annotated[_RelativityByLevel, Tag(MAPPING)],
    by_shape,
    PlainSerializer(lambda value: value),
]


class Selection(Section):
    """One change to the relativities of the premium."""

    variable: Text | None = None
    peril: Text | None = None
    levels: Annotated[Texts, Field(min_length=1)] | None = None
    start: NumberOrDate = Field(None, alias="from")
    end: NumberOrDate = Field(None, alias="to")
    set: _Relativities | None = None
    scale: Positive | None = None
    shape: Literal["flat", "linear"] | None = None
    min: Positive | None = None
    max: Positive | None = None
    max_change: Share | None = None
    round: Annotated[int, Field(ge=0, le=limits.DECIMALS)] | None = None
    refit: bool = False
    why: _Prose = ""


class Report(Section):
    """The actuary's own words in the report and the workbook."""

    title: _Prose | None = None
    author: _Prose | None = None
    notes: Annotated[list[_Prose], one_or_many] | None = None


SelectionsOrPath = Annotated[
    Annotated[Text, Tag(WORD)] | Annotated[list[Selection], Field(max_length=limits.SELECTIONS), Tag(PLAIN)],
    Discriminator(lambda value: WORD if isinstance(value, str) else PLAIN),
]
TariffPath = Annotated[Annotated[Text, Tag(PLAIN)] | Annotated[Data, Tag(MAPPING)], by_shape]
Zones = Annotated[int, Field(ge=2, le=limits.ZONES)]
