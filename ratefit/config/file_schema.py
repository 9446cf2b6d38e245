"""This module declares the keys that name a file and say how to read it."""

from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, Tag
from pydantic_core import PydanticCustomError

from ratefit import limits
from ratefit.config.section import Section
from ratefit.io.parse.date_conventions import NAMED_ORIGINS, parse_origin
from ratefit.values import MAPPING, PLAIN, Text, by_shape, one_or_many

# An empty item of this list stands for an empty cell.
_LabelList = Annotated[list[Annotated[str, BeforeValidator(lambda value: value or "")]], one_or_many]
_MissingCodes = Annotated[Annotated[_LabelList, Tag(PLAIN)] | Annotated[dict[Text, _LabelList], Tag(MAPPING)], by_shape]


def _check_origin(text: str) -> str:
    if parse_origin(text) is None:
        raise PydanticCustomError("origin", f"Input should be a date, or one of {', '.join(NAMED_ORIGINS)}")
    return text


def _check_time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise PydanticCustomError("zone", "Input should name a time zone, such as Europe/Paris or UTC") from None
    return name


def _split_commas(value: Any) -> Any:
    """Return a text such as "8,15,10", which is how a command line gives a list, as that list."""
    return value.split(",") if isinstance(value, str) else value


_Width = Annotated[int, Field(ge=1, le=limits.LINE_BYTES)]
_WidthList = Annotated[list[_Width], Field(min_length=2), BeforeValidator(_split_commas)]
_Widths = Annotated[Annotated[_WidthList, Tag(PLAIN)] | Annotated[dict[Text, _Width], Tag(MAPPING)], by_shape]
_Year = Annotated[int, Field(ge=1800, le=2100)]
_Years = Annotated[Annotated[_Year, Tag(PLAIN)] | Annotated[dict[Text, _Year], Tag(MAPPING)], by_shape]


class Data(Section):
    """A data file, and the keys that say how to read it."""

    path: Text | None = None
    sheet: str | None = None
    encoding: Text | None = None
    separator: str | None = None
    widths: _Widths | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    date_origin: Annotated[Text, AfterValidator(_check_origin)] | None = None
    century_start: _Years | None = None
    time_zone: Annotated[Text, AfterValidator(_check_time_zone)] | None = None
    header_row: Annotated[int, Field(ge=1, le=10**6)] | None = None
    footer_rows: Annotated[int, Field(ge=0, le=1000)] | None = None
    missing: _MissingCodes = []
