"""Risk classes: their a priori premiums, their columns in a table, and a user's choice among them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array, labelled
from ratefit.data.dataset import ClassTotals
from ratefit.data.records import Risks
from ratefit.errors import RatefitError, nearest, quoted
from ratefit.pricing.tariff import Tariff
from ratefit.terms.base import Term

MOST_CLASSES = 200

_FIGURES = ("exposure", "claims", "frequency", "variance", "premium")
_OWN_COLUMNS = ("model", *_FIGURES, "years", "premium_index", "lower", "upper")

Wanted = Mapping[str, Array]  # variable -> its encoded values


def free_names(names: Iterable[str], taken: Collection[str]) -> list[str]:
    """The names, with `variable_` before any that an output column, or an earlier name, already has."""
    names, result = list(names), list[str]()
    for name in names:
        candidate = name
        while candidate in taken or candidate in result or (candidate != name and candidate in names):
            candidate = f"variable_{candidate}"
        result.append(candidate)
    return result


class ClassColumns:
    """The columns that name a risk class in a run's tables: one for each variable of any model."""

    def __init__(self, tariffs: Iterable[Tariff]) -> None:
        self.variables: dict[str, Term] = {name: each for t in tariffs for name, each in t.model.variables.items()}
        self.titles = dict(zip(self.variables, free_names(self.variables, _OWN_COLUMNS), strict=True))
        self.holds_text = {self.titles[name]: bool(term.levels) for name, term in self.variables.items()}

    def write(self, tariff: Tariff, risks: Risks, repeat: int = 1) -> dict[str, Any]:
        """The model's name and variables for each row; blank for a variable that it does not use."""
        risks, rows = tariff.at_controls(risks), np.repeat(np.arange(len(risks)), repeat)
        columns = {"model": labelled([tariff.name], np.zeros(len(rows), dtype=np.intp))}
        for name, term in self.variables.items():
            encoded = risks.column(name)[rows] if name in tariff.model.variables else np.full(len(rows), term.unknown)
            columns[self.titles[name]] = term.to_table(encoded)
        return columns

    def read(self, tariff: Tariff, premiums: pd.DataFrame) -> tuple[Risks, Array]:
        """The model's classes and their exposures, back from the table of premiums."""
        own = premiums[premiums["model"] == tariff.name]
        columns = {name: term.from_table(own[self.titles[name]]) for name, term in tariff.model.variables.items()}
        return Risks.of_classes(len(own), columns), own["exposure"].to_numpy(float)


def parse_classes(given: Mapping[str, Sequence[str]], variables: Mapping[str, Term]) -> Wanted:
    wanted = {}
    for name, texts in given.items():
        if name not in variables:
            raise RatefitError(f"--class: {quoted(name)} is not a rating variable. {nearest(name, variables)}")
        variable = variables[name]
        if variable.price_at is not None:
            raise RatefitError(f"--class: {quoted(name)} is a control, always priced at its `price_at`. Leave it out.")
        if texts:
            wanted[name] = variable.chosen(texts)
    return wanted


def choose_classes(tariff: Tariff, risks: Risks, exposure: Array, wanted: Wanted) -> Risks:
    """The observed classes that match, most exposure first; or the one class that `wanted` spells out in full."""
    factors = tariff.class_factors
    matching = np.ones(len(risks), dtype=bool)
    for name in set(factors) & set(wanted):
        matching &= np.isin(risks.codes[name], wanted[name])
    rows = np.flatnonzero(matching)
    rows = rows[np.argsort(-exposure[rows], kind="stable")][: None if wanted else MOST_CLASSES]
    codes = {name: risks.codes[name][rows] for name in factors}
    values = {name: column[rows] for name, column in risks.values.items()}
    if not len(rows):
        if unnamed := [name for name in factors if len(wanted.get(name, ())) != 1]:
            raise RatefitError(
                f"--class: no class of the portfolio has those levels. To price one all the same, also give one level "
                f"each of {', '.join(map(quoted, unnamed))}."
            )
        codes = {name: wanted[name] for name in factors}
        values = {name: np.atleast_1d(np.average(column, weights=exposure)) for name, column in risks.values.items()}
    size = max(len(rows), 1)
    values |= {name: np.full(size, wanted[name][0]) for name in values if name in wanted}
    return tariff.at_controls(Risks.of_classes(size, codes | values))


def premiums_table(tariffs: Sequence[Tariff], classes: ClassTotals) -> pd.DataFrame:
    columns, tables = ClassColumns(tariffs), []
    for tariff in tariffs:
        if tariff.model.can_price:
            totals = classes.over(tariff.class_factors)
            risks = totals.risks()
            figures = {"exposure": totals.exposure, "claims": totals.response, **tariff.rates(risks)._asdict()}
            tables.append(pd.DataFrame(columns.write(tariff, risks) | figures))
    tables = tables or [pd.DataFrame(columns=["model", *columns.titles.values(), *_FIGURES])]
    return pd.concat(tables, ignore_index=True)
