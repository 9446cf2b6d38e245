"""Rating variables as learned from the training records: the encoding that new data reuses."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ratefit.arrays import Array, group_rows

MISSING = "missing"


def plain_number(value: float) -> str:
    return f"{value:.15g}"


def short_number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.4g}"


def whole_spelling(label: str) -> str:
    """1000.0 as 1000: programs differ in how they write a whole number. Zero-padded codes are left alone."""
    match = re.fullmatch(r"(-?(?:0|[1-9]\d*))[.,]00?", label)
    return match[1] if match else label


@dataclass(frozen=True)
class Factor:
    name: str
    column: str
    bands: tuple[float, ...] = ()
    groups: Mapping[str, str] = field(default_factory=dict)  # label -> its group
    levels: tuple[str, ...] = ()
    base: str | None = None  # as declared
    price_at: str | None = None
    low: float | None = None  # the range of the numbers that were banded
    high: float | None = None

    @cached_property
    def band_labels(self) -> list[str]:
        cuts = [plain_number(cut) for cut in self.bands]
        return [f"<{cuts[0]}", *map("{}-<{}".format, cuts, cuts[1:]), f">={cuts[-1]}"] if cuts else []

    @cached_property
    def code(self) -> dict[str, int]:
        return {level: index for index, level in enumerate(self.levels)}

    @cached_property
    def _by_spelling(self) -> dict[str, set[str]]:
        known = defaultdict(set)
        for label in (*self.levels, *self.groups):
            known[whole_spelling(label)].add(label)
        return dict(known)

    def respelt(self, label: str) -> str:
        """The fit's own spelling of a whole number, if it has just one."""
        same = self._by_spelling.get(whole_spelling(label), ())
        return min(same) if len(same) == 1 else label

    def level_of(self, text: str) -> str | None:
        """The level that a user means by a label, by a member of a group, or by a number in a band."""
        if self.bands and text not in self.code and re.fullmatch(r"[-+]?\d+\.?\d*", text):
            text = self.band_labels[np.searchsorted(self.bands, float(text), side="right")]
        text = self.respelt(text)
        text = text if text in self.code else self.groups.get(text, text)
        return text if text in self.code else None

    def in_order(self, labels: Sequence[str]) -> tuple[str, ...]:
        """Bands and numbers by size, words by alphabet, and `missing` last."""
        band = {self.groups.get(label, label): index for index, label in reversed(list(enumerate(self.band_labels)))}

        def key(label: str) -> tuple[object, ...]:
            parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", label.casefold())
            natural = [float(part) if index % 2 else part for index, part in enumerate(parts)]
            return label == MISSING, band.get(label, 0), natural, label

        return tuple(sorted(labels, key=key))


@dataclass(frozen=True)
class Slope:
    """A number with a straight-line effect, or with a natural cubic spline through `knots`."""

    name: str
    column: str
    transform: str | None = None
    low: float = 0.0
    high: float = 0.0
    knots: tuple[float, ...] = ()
    price_at: float | None = None

    @property
    def base_knot(self) -> int:
        return (len(self.knots) - 1) // 2

    @property
    def basis_labels(self) -> list[str]:
        return [plain_number(knot) for index, knot in enumerate(self.knots) if index != self.base_knot] or [""]

    def transformed(self, values: Array) -> Array:
        return np.log(values) if self.transform else values

    def spline(self) -> Any:
        """One curve per coefficient, which is the spline's height at a knot against its height at the middle knot."""
        from scipy.interpolate import CubicSpline

        heights = np.delete(np.eye(len(self.knots)), self.base_knot, axis=1)
        return CubicSpline(self.transformed(np.array(self.knots)), heights, bc_type="natural")

    def basis(self, values: Array) -> list[Array]:
        """One column per coefficient. Beyond its end knots, a spline goes straight on."""
        at = self.transformed(values)
        if not self.knots:
            return [at]
        spline = self.spline()
        inside = np.clip(at, spline.x[0], spline.x[-1])
        heights, beyond = spline(inside), np.flatnonzero(at != inside)
        heights[beyond] += spline(inside[beyond], 1) * (at - inside)[beyond, None]
        return list(np.ascontiguousarray(heights.T))


Variable = Factor | Slope


@dataclass(frozen=True)
class Risks:
    """The rating variables of some rows. Rows with the same factor levels share a class, coded once."""

    classes: Array  # row -> class
    class_count: int
    codes: Mapping[str, Array]  # factor -> level of each class
    values: Mapping[str, Array]  # slope -> value of each row

    def __len__(self) -> int:
        return len(self.classes)

    @classmethod
    def of_rows(cls, size: int, codes: Mapping[str, Array], values: Mapping[str, Array]) -> "Risks":
        classes, first = group_rows(list(codes.values()), size)
        return cls(classes, len(first), {name: code[first] for name, code in codes.items()}, values)

    @classmethod
    def of_classes(cls, size: int, codes: Mapping[str, Array], values: Mapping[str, Array]) -> "Risks":
        """Rows that are already one to a class."""
        return cls(np.arange(size), size, codes, values)

    def row_codes(self, name: str) -> Array:
        return self.codes[name].take(self.classes)

    def take(self, rows: Array | slice) -> "Risks":
        values = {name: column[rows] for name, column in self.values.items()}
        classes = self.classes[rows]
        if 4 * len(classes) >= self.class_count:
            return Risks(classes, self.class_count, self.codes, values)
        return Risks.of_classes(len(classes), {name: code[classes] for name, code in self.codes.items()}, values)

    def completed(self, variables: Mapping[str, Variable]) -> "Risks":
        """With the controls that it lacks at their `price_at`."""
        return self.priced({name: each for name, each in variables.items() if name not in {*self.codes, *self.values}})

    def priced(self, variables: Mapping[str, Variable]) -> "Risks":
        """With each control held at its `price_at`."""
        codes, values = dict(self.codes), dict(self.values)
        for name, variable in variables.items():
            if isinstance(variable, Factor) and variable.price_at is not None:
                codes[name] = np.full(self.class_count, variable.code[variable.price_at])
            elif variable.price_at is not None:
                values[name] = np.full(len(self), variable.price_at)
        return Risks(self.classes, self.class_count, codes, values)
