"""How a policy's cell finds its level, in a form that a program without ratefit can follow."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ratefit.arrays import Array


class AreaMap(NamedTuple):
    """A new level goes to the nearest centre within reach. The codes of those areas follow the levels' own."""

    centres: Sequence[tuple[float, float]]
    stretch: tuple[float, float]  # of a policy's coordinates
    max_distance: float


class LevelLookup(NamedTuple):
    """A code of None is refused. UNSEEN is priced at the collective."""

    match_by: Literal["label", "value", "band", "year", "month"]
    codes: Mapping[str, int | None]  # of each label, members of groups among them; or of each band in turn
    empty_code: int | None
    unlisted_code: int | None
    aliases: Mapping[str, int] = {}  # further spellings of the labels, as databases write them
    cuts: Sequence[float] = ()
    area_map: AreaMap | None = None


# A spreadsheet's 0.95 - 0.25 is a little below the 0.7 that it shows, and must still fall in the band from 0.7.
BAND_EDGE_TOLERANCE = 6e-16


def lowered_cuts(cuts: Sequence[float]) -> Array:
    """Return the starts of some bands, each lowered by the tolerance."""
    return np.asarray(np.asarray(cuts) - BAND_EDGE_TOLERANCE * np.abs(cuts))
