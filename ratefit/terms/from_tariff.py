"""Builds the terms of a tariff that is given as tables, and so has no records to learn its levels from."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ratefit.terms.base import Term
from ratefit.terms.kinds.bands import Bands
from ratefit.terms.kinds.calendar import Calendar
from ratefit.terms.kinds.clipped import Clipped
from ratefit.terms.kinds.credibility import Credibility
from ratefit.terms.kinds.factor import Factor
from ratefit.terms.kinds.linear import Linear
from ratefit.terms.kinds.smooth import Smooth
from ratefit.terms.kinds.spatial import Spatial
from ratefit.terms.kinds.spline import Spline
from ratefit.terms.labels import MISSING
from ratefit.terms.lookup import AreaMap
from ratefit.terms.numeric_column import NumericColumn

ANY_OTHER = "(any other)"
Range = tuple[float, float]  # from is inclusive and to is not; an open end is infinite


def label_term(
    name: str, column: str, labels: Sequence[str], prices_others: bool, groups: Mapping[str, str] = {}
) -> Term:
    """Return a factor of labels. With `prices_others`, any other label has the code `UNSEEN` and is not refused."""
    kind = Credibility if prices_others else Factor
    return kind(name, column, dict(groups), tuple(labels))


def map_term(name: str, column: str, labels: Sequence[str], coordinates: Sequence[str], areas: AreaMap) -> Term:
    """Return a factor of labels, in which any other label is placed in the nearest area."""
    return Spatial(
        name,
        column,
        levels=tuple(labels),
        coordinates=tuple(coordinates),
        places=((None, None),) * len(labels),
        centres=tuple(areas.centres),
        stretch=areas.stretch,
    )


def value_term(name: str, column: NumericColumn, read_as: str, labels: Sequence[str], prices_others: bool) -> Term:
    """Return a factor of numbers, dates, years or months. With `prices_others`, its last level is `ANY_OTHER`."""
    term: Factor
    if read_as in ("year", "month"):
        term = Calendar(name, column.column, transform="year" if read_as == "year" else "month")
    else:
        term = Clipped(name, column.column) if column.clip else Factor(name, column.column)
    term = replace(term, levels=tuple(labels), dated=column.dated, clip=column.clip)
    return replace(term, levels=(*labels, ANY_OTHER), unseen=ANY_OTHER) if prices_others else term


def band_term(
    name: str,
    column: NumericColumn,
    ranges: Collection[Range],
    prices_empty: bool = False,
    fitted_range: Sequence[float] = (),
) -> tuple[Term, dict[Range, list[int]]]:
    """Return bands that are cut at the ends of all the ranges, and the level codes that make up each range.

    A band that lies in none of the ranges is not a level, and so has no rate.
    """
    cuts = sorted({end for ends in ranges for end in ends if np.isfinite(end)}) or [0.0]
    term = Bands(name, column.column, dated=column.dated, clip=column.clip, bands=tuple(cuts))
    starts = np.array([-np.inf, *cuts])
    bands_by_range = {ends: range(*np.searchsorted(starts, ends)) for ends in ranges}
    bands_in_use = sorted({band for bands in bands_by_range.values() for band in bands})
    code_by_band = {band: code for code, band in enumerate(bands_in_use)}
    levels = [term.band_labels[band] for band in bands_in_use]
    if prices_empty:
        levels.append(MISSING)
    low, high = fitted_range or (None, None)
    codes_by_range = {ends: [code_by_band[band] for band in bands] for ends, bands in bands_by_range.items()}
    return replace(term, levels=tuple(levels), low=low, high=high), codes_by_range


def step_term(name: str, curve: Term, cuts: Collection[float]) -> Term:
    """Return steps in the number that a slope or a spline reads, for a table that multiplies that curve."""
    term = Smooth(name, curve.column, dated=curve.dated, bands=tuple(sorted(cuts)))
    return replace(term, levels=tuple(term.band_labels))


def curve_term(
    name: str, column: NumericColumn, is_logarithmic: bool, knots: Sequence[float], fitted_range: Sequence[float]
) -> Term:
    """Return a slope, or with knots a curve that is cubic between them."""
    low, high = fitted_range
    if knots:
        term: Linear = Spline(name, column.column, knots=tuple(knots))
    else:
        term = Linear(name, column.column)
    transform = "log" if is_logarithmic else None
    return replace(term, transform=transform, low=low, high=high, dated=column.dated, clip=column.clip)  # type: ignore[arg-type]


def band_label_ends(label: str) -> tuple[str, str] | None:
    """Return the two ends of a band that is labelled as `<26`, `26-<40` or `>=40`, or None for any other label."""
    number = r"-?\d[\d.e+-]*"
    if match := re.fullmatch(rf"(?:({number})-)?<({number})", label):
        return match[1] or "", match[2]
    if match := re.fullmatch(rf">=({number})", label):
        return match[1], ""
    return None
