"""Describes how a cell is given its level, as plain data that an export can follow without ratefit."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ratefit.arrays import Array

# The tolerance is relative. A spreadsheet's 0.95 - 0.25 is a little below the 0.7 that it shows, and must still fall
# in the band that starts at 0.7.
BAND_EDGE_TOLERANCE = 6e-16


class AreaMap(NamedTuple):
    """The areas of a spatial term, by which a new level is priced.

    A new level goes to the area with the nearest centre, if that is within `max_distance`. Its code is the number of
    levels plus the index of the area.
    """

    centres: Sequence[tuple[float, float]]  # already multiplied by `stretch`
    stretch: tuple[float, float]  # what a policy's two coordinates are multiplied by
    max_distance: float


class LevelLookup(NamedTuple):
    """The rule that gives a cell its level code.

    A code of None means that the row is refused, and `UNSEEN` that it is priced at the collective rate.
    """

    match_by: Literal["label", "value", "band", "year", "month"]
    codes: Mapping[str, int | None]  # for each label, the members of groups included; or for each band in order
    empty_code: int | None  # for an empty cell
    unlisted_code: int | None  # for any label that is in neither `codes` nor `aliases`
    aliases: Mapping[str, int] = {}  # further spellings of the labels, as databases write them
    cuts: Sequence[float] = ()  # the start of each band but the first
    area_map: AreaMap | None = None


def lowered_cuts(cuts: Sequence[float]) -> Array:
    """Return the starts of some bands, each lowered by `BAND_EDGE_TOLERANCE`."""
    return np.asarray(np.asarray(cuts) - BAND_EDGE_TOLERANCE * np.abs(cuts))
