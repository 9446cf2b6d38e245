"""A block of cells to checked values. Faults are counted rather than raised, so that a message can total them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ratefit import limits
from ratefit.arrays import Array
from ratefit.config.spec import Roles
from ratefit.data.variables import MISSING, Factor, Slope, Variable
from ratefit.errors import RatefitError, counted, nearest, quoted
from ratefit.reading.cells import ANY_NUMBER, UNKNOWN, Cells, Place, matches

ZERO_EXPOSURE = "zero exposure and no claims"
ZERO_WEIGHT = "zero weight"
EMPTY_CELL = "an empty rating variable"
BLANK = "nothing in them"


@dataclass(frozen=True)
class Fault:
    """The first of some rows that are wrong in the same way."""

    where: str
    what: str
    advice: str
    rows: int

    def __add__(self, later: "Fault") -> "Fault":
        return replace(self, rows=self.rows + later.rows)

    def __str__(self) -> str:
        return f"{self.where}: {self.what} ({counted(self.rows, 'such row')}).\n{self.advice}"


Faults = dict[tuple[str, str], Fault]


def raise_faults(faults: Faults | None) -> None:
    if faults:
        more = [f"... and {counted(len(faults) - 10, 'more fault')}."] if len(faults) > 10 else []
        raise RatefitError("\n".join([*map(str, list(faults.values())[:10]), *more]))


@dataclass(frozen=True)
class Plan:
    """Which columns to read, and as what. Without `claims`, rows are only being priced."""

    roles: Roles
    variables: Mapping[str, Variable]
    offsets: tuple[str, ...] = ()
    refuse_unseen: bool = False

    @property
    def number_columns(self) -> list[str]:
        roles = [self.roles.claims, self.roles.exposure, self.roles.weights, *self.offsets]
        rated = [each.column for each in self.variables.values() if isinstance(each, Slope) or each.bands]
        return list(dict.fromkeys([*(role for role in roles if role and isinstance(role, str)), *rated]))

    @property
    def columns(self) -> list[str]:
        labelled = [*(variable.column for variable in self.variables.values()), *filter(None, [self.roles.policy])]
        return list(dict.fromkeys([*self.number_columns, *labelled]))


class Coded(NamedTuple):
    """A factor's rows, in codes that hold for this block alone."""

    codes: Array
    labels: list[str]


@dataclass
class Checked:
    place: Place
    kept: Array
    claims: Array
    exposure: Array
    weight: Array
    offsets: dict[str, Array] = field(default_factory=dict)
    factors: dict[str, Coded] = field(default_factory=dict)
    slopes: dict[str, Array] = field(default_factory=dict)
    banded: dict[str, Array] = field(default_factory=dict)  # the numbers themselves, or only their extremes
    policy: pa.Array | None = None
    ungrouped: dict[str, set[str]] = field(default_factory=dict)
    set_aside: dict[str, int] = field(default_factory=dict)
    faults: Faults = field(default_factory=dict)


def constant(value: float, size: int) -> Array:
    return np.broadcast_to(np.float64(value), size)


def check(cells: Cells, plan: Plan) -> Checked:
    return _Checker(cells, plan).run()


def too_many_levels(name: str, levels: str) -> RatefitError:
    return RatefitError(
        f"The factor {quoted(name)} has {levels}, so it looks like an identifier rather than a rating variable.\n"
        "Take it out of the terms (a policy number belongs under `policy`), or merge its levels with `groups` or "
        "`bands`."
    )


class _Checker:
    def __init__(self, cells: Cells, plan: Plan) -> None:
        self.cells, self.plan, self.roles = cells, plan, plan.roles
        size = len(cells)
        fixed = 1.0 if isinstance(self.roles.exposure, str) else self.roles.exposure
        self.out = Checked(
            cells.place, np.ones(size, bool), constant(0, size), constant(fixed, size), constant(1, size)
        )
        self.out.set_aside[BLANK] = cells.blank_rows

    def run(self) -> Checked:
        roles, out = self.roles, self.out
        if roles.weights:
            out.weight = self._multiplier(roles.weights, "A weight counts identical records, from 0 up.")
            self._set_aside(ZERO_WEIGHT, out.weight == 0)
        if roles.claims:
            out.claims = self._claims(roles.claims)
        if isinstance(roles.exposure, str):
            out.exposure = self._exposure(roles.exposure)
        if roles.on_missing == "drop":
            for variable in self.plan.variables.values():
                codes, texts = self.cells.labels(variable.column)
                self._set_aside(EMPTY_CELL, matches(texts, "^$").take(codes))
        for column in self.plan.offsets:
            advice = "An offset is a positive multiplier of the rate, never its log."
            out.offsets[column] = self._multiplier(column, advice)
            self._fault(column, out.offsets[column] == 0, "{} is not positive", advice)
        for name, variable in self.plan.variables.items():
            if isinstance(variable, Factor):
                out.factors[name] = self._factor(variable)
            else:
                out.slopes[name] = self._slope(variable)
        if roles.policy:
            codes, texts = self.cells.labels(roles.policy)
            out.policy = texts.take(codes)
            if roles.claims:
                self._fault(roles.policy, matches(texts, "^$")[codes], "the cell is empty", "Give each row its policy.")
        return out

    def _claims(self, column: str) -> Array:
        claims = self._numbers(column, "Give 0 where there was no claim, and delete notes and totals.")
        self._fault(column, claims < 0, "{} is negative", "A claim count is 0 or more: net off reversals first.")
        advice = "If this column holds rates, give the claim count and name the exposure under `exposure`."
        self._fault(column, claims > np.floor(claims), "{} is not a whole number", advice)
        advice = "Is this column a claim amount? `claims` takes the number of claims."
        self._fault(column, claims > limits.CLAIMS, f"{{}} is past the limit of {limits.CLAIMS:,} claims", advice)
        return claims + 0.0  # no negative zero

    def _exposure(self, column: str) -> Array:
        advice = "Give the raw exposure, never its log, and net off cancellations first."
        exposure = self._multiplier(column, advice, required=bool(self.roles.claims))
        if self.roles.claims:
            advice = "A claim needs some exposure. Correct the exposure, or remove the row."
            self._fault(column, (exposure == 0) & (self.out.claims > 0), "the exposure is 0, but has a claim", advice)
            self._set_aside(ZERO_EXPOSURE, exposure == 0)
        return exposure

    def _multiplier(self, column: str, advice: str, required: bool = True) -> Array:
        values = self._numbers(column, "Fill it in, or remove the row." if required else None)
        self._fault(column, values < 0, "{} is negative", advice)
        tiny = (values > 0) & (values < 1 / limits.MAGNITUDE)
        self._fault(column, tiny, f"{{}} is below the limit of {1 / limits.MAGNITUDE:g}", "Round it to 0.")
        return values

    def _slope(self, slope: Slope) -> Array:
        advice = "Fill it in, or set `on_missing: drop`. Only a factor can have a level `missing`; `bands` makes one."
        values = self._numbers(slope.column, advice, rated=True)
        if slope.transform:
            advice = f"Remove `transform` from {quoted(slope.name)}, or use `bands`."
            self._fault(slope.column, values <= 0, "{} has no logarithm", advice)
        return np.where(self.out.kept & ((values > 0) if slope.transform else np.isfinite(values)), values, 1.0)

    def _factor(self, factor: Factor) -> Coded:
        if factor.bands:
            codes, labels = self._bands(factor)
        else:
            codes, texts = self.cells.labels(factor.column)
            if not factor.levels and not factor.groups and np.count_nonzero(np.bincount(codes)) > 2 * limits.LEVELS:
                raise too_many_levels(factor.name, f"more than the limit of {limits.LEVELS:,} levels")
            labels = list(map(factor.respelt, texts.to_pylist())) if factor.levels else texts.to_pylist()
        if factor.groups:
            self.out.ungrouped[factor.name] = set(labels)
            labels = [factor.groups.get(label, label) for label in labels]
        if "" in labels and self.roles.on_missing == "level":
            labels = [label or factor.groups.get(MISSING, MISSING) for label in labels]
        elif "" in labels:
            advice = "Fill it in, or set `on_missing` to `drop` or `level`."
            self._fault(factor.column, np.array([not label for label in labels])[codes], "the cell is empty", advice)
        if self.plan.refuse_unseen:
            self._unseen(factor, codes, labels)
        return Coded(codes.astype(np.min_scalar_type(len(labels))), labels)

    def _unseen(self, factor: Factor, codes: Array, labels: list[str]) -> None:
        present = np.flatnonzero(np.bincount(codes[self.out.kept])).tolist()
        strange = dict.fromkeys(labels[code] for code in present if labels[code] and labels[code] not in factor.code)
        for label in list(strange)[:10]:
            advice = f"{nearest(label, factor.levels)} Recode it, or refit on data that has it."
            rows = np.array([each == label for each in labels])[codes]
            self._fault(factor.column, rows, f"the level {quoted(label)} was not seen in the fit", advice)

    def _bands(self, factor: Factor) -> tuple[Array, list[str]]:
        values, empty = numbers = self.cells.numbers(factor.column)
        kept = values[self.out.kept & ~np.isnan(values)]
        self.out.banded[factor.name] = kept if factor.levels or not len(kept) else np.array([kept.min(), kept.max()])
        labels = [*factor.band_labels, ""]
        if len(factor.bands) > 20:
            codes = np.searchsorted(factor.bands, values, side="right")
        else:  # several times quicker than a search
            codes = (values >= np.array(factor.bands)[:, None]).sum(axis=0, dtype=np.int16)
        codes[empty] = len(labels) - 1
        unread = numbers.unreadable
        if unread.any():
            # ratefit's own tables hold the band's label in place of a number.
            own, texts = self.cells.labels(factor.column)
            labels += [level for level in factor.levels if level not in labels]
            named = np.array([labels.index(text) if text in labels else -1 for text in texts.to_pylist()])[own]
            codes = np.where(unread & (named >= 0), named, codes)
            self._unreadable(factor.column, unread & (named < 0), rated=True)
        return codes, labels

    def _numbers(self, column: str, if_empty: str | None, rated: bool = False) -> Array:
        values, empty = numbers = self.cells.numbers(column)
        if if_empty:
            self._fault(column, empty, "the cell is empty", if_empty)
        self._unreadable(column, numbers.unreadable, rated)
        huge = np.abs(values) > limits.MAGNITUDE
        self._fault(column, huge, f"{{}} is past the limit of {limits.MAGNITUDE:g}", "Correct it, or change its unit.")
        return values

    def _unreadable(self, column: str, rows: Array, rated: bool) -> None:
        rows = rows & self.out.kept
        if not rows.any():
            return
        text = self.cells.text_at(column, int(rows.argmax()))
        if re.match(ANY_NUMBER, text[:60]) and re.search("[.,]", text):
            twofold = self.cells.decimal == UNKNOWN or re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text)
            what = "could hold a decimal mark or a thousands separator" if twofold else "has another decimal mark"
            advice = 'Say which mark the file uses: `decimal: "."` or `decimal: ","` under `data`.'
        else:
            what = "is not a number"
            advice = "Correct it, or list it under `missing` in `data` if it means no value."
            advice += " If the column holds labels, declare `type: factor`." if rated else ""
        self._fault(column, rows, f"{{}} {what}", advice, quote=True)

    def _set_aside(self, reason: str, rows: Array) -> None:
        self.out.set_aside[reason] = self.out.set_aside.get(reason, 0) + int((rows & self.out.kept).sum())
        self.out.kept &= ~rows

    def _fault(self, column: str, rows: Array, what: str, advice: str, quote: bool = False) -> None:
        rows = rows & self.out.kept
        if rows.any():
            first = int(rows.argmax())
            text = self.cells.text_at(column, first)
            where = f"{self.cells.place.at(first)}, column {quoted(column)}"
            value = quoted(text) if quote else text[:60]
            self.out.faults[column, what] = Fault(
                where, value + what[2:] if what.startswith("{}") else what, advice, int(rows.sum())
            )
