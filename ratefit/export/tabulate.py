"""From a tariff to its rate book. Both halves of a premium share a table wherever both are products."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array, group_rows
from ratefit.data.conditions import Condition
from ratefit.data.records import UNSEEN, Covariates
from ratefit.design.effect import BASE, Effect, TermKey, term_name
from ratefit.errors import RatefitError
from ratefit.export.fitted_file import FittedFile
from ratefit.export.rate_book import NO_ROW, PRODUCT, SUM, ZERO_SHARE, Bend, Cover, Key, Part, Source, Table
from ratefit.glm.linalg.null_space import PROBE_TOLERANCE
from ratefit.tariff.fitted import FittedTariff, references
from ratefit.terms.base import Term

_FAR = 20.0  # a formula's log at the middle of its range, past which the base takes that over
_MOST_SUMS = 200_000


class _Share(NamedTuple):
    """What one effect adds to a table."""

    effect: Effect
    layers: Array  # its coefficients, and then each of their drifts


def cover_of(tariff: FittedTariff, file: FittedFile) -> Cover:
    return _Tabulator(tariff, file).cover()


class _Tabulator:
    def __init__(self, tariff: FittedTariff, file: FittedFile) -> None:
        self.tariff, self.file, self.roles = tariff, file, tariff.model.roles
        levelled = {name: term for name, term in tariff.rated.items() if term.levels}
        self.lookups = {name: term.lookup(self.roles.on_missing == "level") for name, term in levelled.items()}

    def cover(self) -> Cover:
        tariff = self.tariff
        halves = {"frequency": tariff} | ({"severity": tariff.cost.severity} if tariff.cost else {})
        products = [each for each in halves.values() if not each.model.link.additive]
        level = float(np.prod([each.yearly_factor for each in products]))
        level *= tariff.load if tariff.cost else tariff.average_cost
        parts = [self._part("premium", PRODUCT, products, "mean", level)]
        for name, half in halves.items():
            if half.model.link.additive:
                own = self._part(name, SUM, [half], "mean", half.yearly_factor)
                parts.append(replace(own, floor=half.model.zero_rate * half.yearly_factor))
        if "zero" in tariff.model.layouts:
            zero = self._part("zero", ZERO_SHARE, [tariff], "zero", 1.0)
            parts.append(replace(zero, floor=tariff.model.family.parameters[-1].threshold))
        constant = [each for each in parts[1:] if not each.tables]
        base = parts[0].base * float(np.prod([each.factor(Covariates.of_classes(1, {})) for each in constant]))
        if not 0 < base < np.inf:
            raise RatefitError(
                f"{tariff.name} has no base rate, so it cannot be exported. See the warnings of the fit."
            )
        parts = [replace(parts[0], base=base), *(each for each in parts[1:] if each.tables)]
        parts[0] = replace(parts[0], tables=(*parts[0].tables, *self._neutral(parts)))
        times = [model.offset for model in tariff.models if model.offset]
        conditions = tuple((each, self._tested(each)) for each in map(Condition.parse, self.roles.cover))
        return Cover(tuple(parts), {each: self._source(each, "number") for each in times}, times, conditions)

    def _part(self, name: str, combine: str, halves: Sequence[FittedTariff], parameter: str, scale: float) -> Part:
        shares, shifts = defaultdict[frozenset[str], list[_Share]](list), defaultdict[frozenset[str], float](float)
        flats = [half.model.flat[half.model.part(parameter)].T for half in halves]
        flats = [each[each.any(axis=1)] for each in flats]
        depth, start = 1 + sum(map(len, flats)), 1
        for half, flat in zip(halves, flats, strict=True):
            model = half.model
            layers = np.zeros((depth, flat.shape[1]))
            layers[0], layers[start : start + len(flat)] = model.coefficients[model.part(parameter)], flat
            layers[0], start = layers[0] * (scale if combine == SUM else 1.0), start + len(flat)
            for effect in model.layouts[parameter].effects:
                shares[frozenset(self._rated(effect))].append(_Share(effect, layers[:, effect.columns]))
            # As in the rate table, a declared base level is at 1.
            for term, row in references(half).items() if parameter == "mean" else ():
                shifts[frozenset(term)] += float((row @ model.coefficients)[0]) * (scale if combine == SUM else 1.0)
        base = self._table((), shares.pop(frozenset(), []), depth)
        constant, tables = float(base.values[0]), []
        for names, own in shares.items():
            table = self._table(self._rated(own[0].effect), own, depth)
            shift = shifts[names] + (_far_middle(table) if combine == PRODUCT else 0.0)
            constants: Any = (slice(None), *(slice(None), 0) * len(table.bends))
            table.values[constants] -= shift
            constant += shift
            with np.errstate(over="ignore"):
                plain = combine == PRODUCT and not table.bends
                tables.append(replace(table, values=np.exp(table.values)) if plain else table)
        value = float(np.exp(constant) * scale) if combine == PRODUCT else constant
        part = Part(name, combine, value, tuple(tables), drifts=tuple(float(each[0]) for each in base.drifts))
        return part if combine == ZERO_SHARE else _without_drifts(part)

    def _neutral(self, parts: Sequence[Part]) -> Iterator[Table]:
        """The dispersion changes no premium, but a policy whose level it lacks is refused all the same."""
        listed = [{each.term.name for each in t.sides} for part in parts for t in part.tables]
        layouts = [model.layouts["dispersion"] for model in self.tariff.models if "dispersion" in model.layouts]
        own = [
            (self._rated(e), [_Share(e, np.zeros((1, e.size)))])
            for each in layouts
            for e in each.plain.effects
            if e.empty_cells
        ]
        for term, shares in (*own, *(((name,), []) for name in self.tariff.rated)):
            if term and not any(set(term) <= each for each in listed):
                listed.append(set(term))
                table = self._table(term, shares, 1)
                drifts = tuple(np.zeros_like(table.values) for _ in parts[0].drifts)
                yield replace(table, values=table.values + (not table.bends), drifts=drifts)

    def _rated(self, effect: Effect) -> TermKey:
        return tuple(name for name in effect.key if name in self.tariff.rated)

    def _table(self, names: TermKey, shares: Sequence[_Share], depth: int) -> Table:
        terms = [self.tariff.rated[name] for name in names]
        keys = tuple(self._key(term, [each.effect for each in shares]) for term in terms if term.levels)
        bends = tuple(Bend(term, self._measured(term), curve) for term in terms if (curve := term.curve))
        cells = _cells(keys, [each.effect for each in shares])
        codes = {key.term.name: _first_codes(key)[rows] for key, rows in zip(keys, cells.T, strict=True)}
        shape = [size for each in bends for size in _polynomials(each).shape[1:]]
        figures = np.zeros((depth, len(cells), *shape))
        for share in shares:
            figures += self._figures(share, Covariates.of_classes(len(cells), codes), bends)
        return Table(term_name(names), keys, bends, cells, figures[0], tuple(figures[1:]))

    def _figures(self, share: _Share, risks: Covariates, bends: Sequence[Bend]) -> Array:
        effect, layers = share
        risks = risks.priced({term.name: term for term in effect.terms})
        cell, curved = effect.cell_of(risks.codes, len(risks)), [each for each in effect.terms if each.curve]
        by_slot = np.pad(layers.reshape(len(layers), -1, effect.width), [(0, 0), (0, 1), (0, 0)])
        figures = by_slot[:, np.append(effect.slots, BASE)[cell]]
        if not effect.penalised:
            figures[0, cell < 0] = np.nan
        figures = figures.reshape(len(layers), len(risks), *(len(each.basis_labels) for each in curved))
        operands: list[Any] = [figures, list(range(figures.ndim))]
        places = {bend.term.name: [20 + 2 * number, 21 + 2 * number] for number, bend in enumerate(bends)}
        for axis, term in enumerate(curved, 2):
            if term.name in places:
                own = _polynomials(next(each for each in bends if each.term.name == term.name))
                operands += [own, [axis, *places[term.name]]]
            else:
                operands += [np.array(term.basis(risks))[:, 0], [axis]]
        return np.asarray(np.einsum(*operands, [0, 1, *(axis for pair in places.values() for axis in pair)]))

    def _key(self, term: Term, effects: Sequence[Effect]) -> Key:
        """Codes share a row where no effect tells them apart."""
        lookup = self.lookups[term.name]
        codes = np.array([*range(len(term.levels) + len(lookup.map.centres if lookup.map else ())), UNSEEN])
        sides = [
            e.axes[[each.name for each in e.factors].index(term.name)].rows(codes) if e.axes else codes for e in effects
        ]
        rows = group_rows(sides, len(codes))[0]
        rows[-1] = rows[-1] if lookup.other == UNSEEN else NO_ROW
        places = tuple(self._source(each, "number") for each in term.coordinates if lookup.map)
        source = self._source(term.column, "text") if lookup.by == "label" else self._measured(term)
        source = source._replace(read_as=lookup.by) if lookup.by in ("year", "month") else source
        return Key(term, source, lookup, rows, places)

    def _measured(self, term: Term) -> Source:
        return self._source(term.column, "date" if term.dated else "number")._replace(ends=term.measure.ends)

    def _tested(self, condition: Condition) -> tuple[Source, ...]:
        rated = any(term.dated and term.column in condition.columns for term in self.tariff.variables.values())
        dated = condition.names_dates or (condition.orders and (rated or self.file.holds_dates(condition.column)))
        kind = "date" if dated else "number" if condition.orders else "text"
        return tuple(self._source(column, kind) for column in condition.columns)

    def _source(self, column: str, read_as: Any) -> Source:
        return self.file.source(column, read_as, self.roles.missing)


def _cells(keys: Sequence[Key], effects: Sequence[Effect]) -> Array:
    """Those that a plain effect observed, or else all."""
    if keys and (plain := next((each for each in effects if not each.penalised), None)):
        names = [each.name for each in plain.factors]
        return np.unique(
            np.transpose([key.of_code[plain.cells[:, names.index(key.term.name)]] for key in keys]), axis=0
        )
    sides = [np.unique(key.of_code[key.of_code != NO_ROW]) for key in keys]
    grid = np.meshgrid(*sides, indexing="ij")
    return np.transpose([each.ravel() for each in grid]) if keys else np.zeros((1, 0), dtype=np.intp)


def _first_codes(key: Key) -> Array:
    """A code that stands for each row."""
    codes, first = np.append(np.arange(len(key.of_code) - 1), UNSEEN), np.zeros(key.of_code.max() + 2, dtype=np.intp)
    first[key.of_code[::-1]] = codes[::-1]
    return first


def _polynomials(bend: Bend) -> Array:
    """By column of its term, by piece, and by power from 0 up."""
    return np.transpose(bend.curve.cubics, (0, 2, 1))[..., ::-1] if bend.curve.starts else np.array([[[0.0, 1.0]]])


def _far_middle(table: Table) -> float:
    """A slope in a calendar year, measured from 0, would leave a base rate too small to write."""
    if not table.bends:
        return 0.0
    codes = {key.term.name: _first_codes(key)[table.cells[:1, at]] for at, key in enumerate(table.keys)}
    middles = {each.term.name: np.array([float(each.curve.middle)]) for each in table.bends}
    value = float(table.at(table.values, Covariates.of_classes(1, codes | middles))[0])
    return value if abs(value) > _FAR else 0.0


def _without_drifts(part: Part) -> Part:
    """Mostly no drift can be undone by another table's, and then each of those rows simply has no rate."""
    if not part.drifts:
        return part
    if np.abs(part.drifts).max() > PROBE_TOLERANCE or any(t.bends and np.any(t.drifts) for t in part.tables):
        return part
    sums, tables = np.zeros((0, len(part.drifts))), []
    for table in part.tables:
        own = np.reshape(table.drifts, (len(part.drifts), len(table.cells), -1))[..., 0].T
        loose = np.abs(own).max(axis=1) > PROBE_TOLERANCE
        distinct = np.unique(own[loose], axis=0)
        if len(sums) * len(distinct) > _MOST_SUMS:
            return part
        sums = np.vstack([sums, distinct, (sums[:, None] + distinct).reshape(-1, len(part.drifts))])
        values = table.values.copy()
        values[loose] = np.nan
        tables.append(replace(table, values=values, drifts=()))
    return (
        part if (np.abs(sums).max(axis=1) <= PROBE_TOLERANCE).any() else replace(part, tables=tuple(tables), drifts=())
    )
