"""Test risks for a rating system: every level, both sides of every cut, and every cell of a two-way table."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.conditions import Condition
from ratefit.data.read_plan import shared_pieces
from ratefit.data.scan import scan_block
from ratefit.errors import RatefitError
from ratefit.export.rate_book import RateBook, sources_of
from ratefit.io.extract import Extract
from ratefit.io.parse.dates import is_date, iso_date, to_days, to_years
from ratefit.io.spec import DataSpec
from ratefit.plan.columns import InputColumn
from ratefit.plan.rate_table import NO_ROW, PiecewisePolynomial, RateTable, TableKey
from ratefit.rating.rater import pricing_read_plan, unpriced_value, unseen_cell_faults
from ratefit.tariff.fitted import FittedPlan
from ratefit.values import parse_number, plain_number

Risk = dict[str, str]  # by column

_NEW = "a new level"
_BACKGROUNDS, _MOST_TRIES, _MOST_COVERS = 40, 200_000, 20_000


class _Priced(NamedTuple):
    tabled: Array  # by a rate book
    true: Array  # straight from the coefficients; for a plan on its own, from the tables of its components
    covers: Array  # a row for each peril
    refused: bool  # `predict` would stop at some


class Quotes:
    """Each varies one risk in one column, or in one table's, so a premium that differs points to its fault."""

    def __init__(self, fitted_plan: FittedPlan, book: RateBook) -> None:
        self.fitted_plan, self.book = fitted_plan, book
        self.sources = list(sources_of(book))
        self.values, self.usual = defaultdict[str, list[str]](list), dict[str, str]()
        changes = self._changes()
        risks = [self.usual | each for each in ({}, *changes)]
        priced = self._priced(risks)
        # A change may not go with the usual risk: the fit may have seen no such combination.
        backgrounds = [each for each, own in zip(risks, priced, strict=True) if own]
        backgrounds = backgrounds[:: len(backgrounds) // _BACKGROUNDS + 1]
        lost = [each for each, own in zip(changes, priced[1:], strict=True) if not own][: _MOST_TRIES // _BACKGROUNDS]
        again = [each | change for change in lost for each in backgrounds]
        found = self._priced(again).reshape(len(lost), len(backgrounds))
        kept = [each for each, own in zip(risks, priced, strict=True) if own]
        kept += [backgrounds[int(own.argmax())] | change for change, own in zip(lost, found, strict=True) if own.any()]
        self.risks = (
            pd.DataFrame(kept, columns=list(self.usual), dtype=object).drop_duplicates()
            if self.usual
            else pd.DataFrame(index=[0])
        )
        self._vet()

    def rows(self, book: RateBook) -> Iterator[list[object]]:
        """With the premiums of a rate book that may since have been rounded."""
        yield [*self.risks.columns, "premium"]
        for risk, premium in zip(
            self.risks.to_numpy().tolist(), self._premiums(self.risks, book).tabled.tolist(), strict=True
        ):
            if not np.isnan(premium):
                yield [*risk, premium]

    def _changes(self) -> list[Risk]:
        by_peril = {peril: list[Risk]() for peril in self.book}
        for peril, cover in self.book.items():
            for table in sorted(cover.tables, key=lambda each: len(each.keys)):
                by_peril[peril] += self._of_table(table)
            for source in cover.offsets.values():
                self._add(source, ["1", "0.5"])
        tested = [pair for cover in self.book.values() for pair in cover.conditions]
        for condition, (source, *others) in tested:
            self._add(source, _around(condition, source))
            for other in others:
                dated = other.read_as == "date"
                self._add(other, [iso_date(1), "2199-12-31", "1901-01-01"] if dated else ["1", "1000000", "-1000000"])
        self.usual |= {each.column: "" for each in self.sources if each.column not in self.usual}  # coordinates
        self._improve(source.column for _, sources in tested for source in sources)
        self._improve(self.values if not self._priced([self.usual])[0] else ())
        changes = [*self._alone(self.values), *(change for own in by_peril.values() for change in own)]
        for peril, own in by_peril.items():
            if covered := self._covered(peril):
                columns = [each.column for each in sources_of({peril: self.book[peril]})]
                changes += [covered | change for change in (*self._alone(columns), *own)]
        return [each for each in changes if all(map(self._can_hold, each.items()))]

    def _alone(self, columns: Iterable[str]) -> list[Risk]:
        return [{column: value} for column in dict.fromkeys(columns) for value in dict.fromkeys(self.values[column])]

    def _covered(self, peril: str) -> Risk:
        """What gives the usual risk a peril's cover, if it lacks that. No risk is both a car and a van."""
        values = defaultdict[str, list[str]](list)
        for condition, sources in self.book[peril].conditions:
            values[condition.column] += _around(condition, sources[0])
            values.update({each.column: [*values[each.column], *self.values[each.column][:20]] for each in sources})
        if not values:
            return {}
        choices = (
            [each for each in dict.fromkeys(own) if self._can_hold((name, each))] for name, own in values.items()
        )
        tries = [{}, *(dict(zip(values, each, strict=True)) for each in islice(product(*choices), _MOST_COVERS))]
        priced = self._premiums(pd.DataFrame([self.usual | each for each in tries], dtype=object), self.book)
        return tries[int(np.argmax(priced.covers[list(self.book).index(peril)] * ~np.isnan(priced.tabled)))]

    def _improve(self, columns: Iterable[str]) -> None:
        """The usual risk should have a premium, and as many covers as it can."""
        for column in dict.fromkeys(columns):
            values = [each for each in self.values[column][:200] if self._can_hold((column, each))]
            risks = pd.DataFrame([self.usual, *(self.usual | {column: each} for each in values)], dtype=object)
            priced = self._premiums(risks, self.book)
            covers = np.where(np.isnan(priced.tabled), -1, priced.covers.sum(axis=0))
            self.usual[column] = risks[column][int(np.argmax(covers))]

    def _add(self, source: InputColumn, values: list[str]) -> None:
        self.values[source.column] += values
        if usable := [each for each in values[:50] if self._can_hold((source.column, each))]:
            self.usual.setdefault(source.column, usable[0])

    def _of_table(self, table: RateTable) -> Iterator[Risk]:
        examples = [_examples(key) for key in table.keys]
        gaps = np.nan_to_num(np.abs(table.values.reshape(len(table.cells), -1)[:, 0] - 1), nan=9e9)
        for own, rows in zip(examples, table.cells.T, strict=True):  # the usual risk must be one that a system can hold
            gaps += 1e9 * ~np.isin(rows, [row for row, values in own.items() if values[0] not in (_NEW, "")])
        typical = table.cells[np.argmin(gaps)]
        for key, own, row in zip(table.keys, examples, typical.tolist(), strict=True):
            self._add(
                key.input_column, [*own.get(row, ())[:1], *(value for values in own.values() for value in values)]
            )
            yield from _new_places(key)
        points = {each.input_column.column: _points(each) for each in table.polynomials}
        for polynomial in table.polynomials:
            self._add(polynomial.input_column, points[polynomial.input_column.column])
        if len(table.keys) + len(table.polynomials) > 1:
            for cell in table.cells.tolist():
                if all(row in own for row, own in zip(cell, examples, strict=True)):
                    risk = {
                        k.input_column.column: own[row][0]
                        for k, own, row in zip(table.keys, examples, cell, strict=True)
                    }
                    yield from (risk | {column: own[at] for column, own in points.items()} for at in (1, 2))

    def _can_hold(self, cell: tuple[str, str]) -> bool:
        """A column that several terms read takes only what all of them can."""
        column, value = cell
        kinds, positive, may_be_empty = self._strict[column]
        if not value:
            return may_be_empty
        if "number" in kinds:
            return parse_number(value) > (0 if positive else -np.inf)
        return kinds == {"text"} or is_date(value)

    @cached_property
    def _strict(self) -> Mapping[str, tuple[set[str], bool, bool]]:
        """Of each column: as what it is read, if it must be above 0, and if it may be empty."""
        tables = [table for cover in self.book.values() for table in cover.tables]
        offsets = {each.column for cover in self.book.values() for each in cover.offsets.values()}
        polynomials = [polynomial for table in tables for polynomial in table.polynomials]
        positive = offsets | {
            each.input_column.column
            for each in polynomials
            if each.curve.is_logarithmic and each.input_column.ends[0] <= 0
        }
        filled = offsets | {each.input_column.column for each in polynomials}
        filled |= {key.input_column.column for table in tables for key in table.keys if key.lookup.empty_code is None}
        kinds = defaultdict[str, set[str]](set)
        for source in self.sources:
            kinds[source.column].add(source.read_as)
        return {column: (own, column in positive, column not in filled) for column, own in kinds.items()}

    def _priced(self, risks: list[Risk]) -> Array:
        if not risks or not self.usual:
            return np.ones(len(risks), dtype=bool)
        return np.asarray(~np.isnan(self._premiums(pd.DataFrame(risks, dtype=object), self.book).tabled))

    def _premiums(self, risks: pd.DataFrame, book: RateBook) -> _Priced:
        plans = self.fitted_plan.plan.adjusted.map(pricing_read_plan)
        plans = plans.map(lambda each: replace(each, roles=replace(each.roles, exposure=1.0)))
        spec = DataSpec(decimal=".", missing=next(iter(plans.values())).roles.missing)
        extract, parts, refused = Extract(spec, [], risks.assign(**{"quote number": 1})), [], False
        for cells in (
            cells for piece in shared_pieces(list(plans.values()), extract, more=["quote number"]) for cells in piece()
        ):
            sums, covers = np.zeros((2, len(cells))), []
            for peril, plan in plans.items():
                with np.errstate(all="ignore"):
                    (checked, records), rates = scan_block(cells, plan), self.fitted_plan.plan.adjusted[peril]
                    if tariff := self.fitted_plan.tariffs.get(peril):
                        true = tariff.predicted_premium(records.covariates, records.offsets)
                    else:
                        true = rates.rates(records.covariates, records.offsets).premium
                    true = np.where(checked.is_used, true, unpriced_value(checked))
                    sums += np.where(checked.is_used, book[peril].premiums(records), true), true
                covers.append(checked.is_used)
                refused |= bool(checked.faults or unseen_cell_faults(rates, checked, records))
            parts.append(np.vstack([sums, covers]))
        figures = np.hstack(parts)
        return _Priced(figures[0], figures[1], figures[2:], refused)

    def _vet(self) -> None:
        priced = self._premiums(self.risks, self.book) if len(self.risks) else None
        if not priced:
            raise RatefitError(
                f"{self.fitted_plan.plan.name} gives no premium to any policy that was tried, so nothing is exported.\n"
                "Check its base rates, and that no control is priced at a level without claims."
            )
        if priced.refused or not np.allclose(priced.tabled, priced.true, rtol=1e-9, atol=0):
            raise RatefitError(
                f"The tables of {self.fitted_plan.plan.name} do not give its own premiums for their test quotes, so "
                "nothing is "
                "exported.\nIts figures may be too large or too small to write. See the warnings of the fit, and try "
                "simpler terms."
            )


def _written(source: InputColumn, value: float) -> str:
    return plain_number(value) if source.read_as == "number" else iso_date(to_days(value))


def _below(source: InputColumn, cut: float, step: float) -> str:
    return plain_number(cut - step) if source.read_as == "number" else iso_date(to_days(cut) - 1)


def _examples(key: TableKey) -> dict[int, list[str]]:
    """For each row, the cells that it is tested with."""
    lookup, source, term = key.lookup, key.input_column, key.term
    found: list[tuple[int | None, str]] = []
    if lookup.match_by == "band":
        cuts, codes = np.array(lookup.cuts), list(lookup.codes.values())
        whole = not (np.array([*cuts, term.low or 0, term.high or 0]) % 1).any()
        step = 1.0 if whole else 10 ** np.floor(np.log10(np.diff(cuts).min(initial=abs(cuts[0]) or 1.0))) / 100
        for place, cut in enumerate(lookup.cuts):
            found += [(codes[place], _below(source, cut, step)), (codes[place + 1], _written(source, cut))]
    else:
        low = int(max(term.numeric_column.clip_bounds[0], min(2020, term.numeric_column.clip_bounds[1])))
        forms = {"year": "{0}-07-01", "month": f"{low}-{{0:0>2}}-15"}.get(lookup.match_by, "{0}")
        found += [(code, forms.format(label)) for label, code in lookup.codes.items()]
        found += [(lookup.unlisted_code, _NEW)] * (lookup.match_by == "label")
    examples = defaultdict[int, list[str]](list)
    for code, value in (*found, (lookup.empty_code, "")):
        if key.row(code) != NO_ROW:
            examples[key.row(code)].append(value)
    return examples


def _new_places(key: TableKey) -> Iterator[Risk]:
    centres, stretch, _ = key.lookup.area_map or ((), (1.0, 1.0), 0.0)
    for centre in centres:
        places = zip(key.coordinates, np.divide(centre, stretch), strict=True)
        yield {key.input_column.column: _NEW} | {source.column: f"{value:.8g}" for source, value in places}


def _points(polynomial: PiecewisePolynomial) -> list[str]:
    """Its middle, its ends, its knots and the points between them; and a little beyond, where it is held or runs on."""
    curve = polynomial.curve
    knots = np.unique([curve.low, *(np.exp(polynomial.cuts) if curve.is_logarithmic else polynomial.cuts), curve.high])
    margin = (curve.high - curve.low) / 10
    points = [
        curve.middle,
        curve.low,
        curve.high,
        *knots,
        *(knots[1:] + knots[:-1]) / 2,
        curve.low - margin,
        curve.high + margin,
    ]
    return [
        _written(polynomial.input_column, each if polynomial.term.dated else float(f"{each:.6g}")) for each in points
    ]


def _around(condition: Condition, source: InputColumn) -> list[str]:
    """Values on both sides of it, those that meet it first."""
    dated = source.read_as == "date"
    if not condition.is_ordering:
        own = list(map(iso_date, condition.days)) if dated else list(condition.values)
        others = ["1900-01-01" if dated else "none of these"]
        return own + others if condition.operator == "in" else others + own
    bound = 1.0 if condition.other_column else float(condition.days[0]) if dated else parse_number(condition.values[0])
    values = (bound + np.array([1, 0, -1]) * (1 if condition.operator[0] == ">" else -1)).tolist()
    return [_written(source, to_years(each) if dated else each) for each in values]
