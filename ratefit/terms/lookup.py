"""How a policy's cell finds its level, in a form that a program without ratefit can follow."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple


class Map(NamedTuple):
    """A new level goes to the nearest centre within reach. The codes of those areas follow the levels' own."""

    centres: Sequence[tuple[float, float]]
    stretch: tuple[float, float]  # of a policy's coordinates
    reach: float


class Lookup(NamedTuple):
    """A code of None is refused. UNSEEN is priced at the collective."""

    by: Literal["label", "value", "band", "year", "month"]
    codes: Mapping[str, int | None]  # of each label, members of groups among them; or of each band in turn
    empty: int | None
    other: int | None
    aliases: Mapping[str, int] = {}  # further spellings of the labels, as databases write them
    cuts: Sequence[float] = ()
    map: Map | None = None
