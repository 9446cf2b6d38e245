"""A priori premiums by risk class, and the classes as table columns."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array, labelled
from ratefit.data.records import ClassTotals
from ratefit.data.risks import Risks
from ratefit.pricing.tariff import Tariff
from ratefit.terms.base import Term

_OWN_COLUMNS = (
    *("model", "exposure", "claims", "frequency", "variance", "premium"),
    *("years", "premium_index", "lower", "upper"),
)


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
        self.text_titles = [self.titles[name] for name, each in self.variables.items() if each.levels]

    def write(self, tariff: Tariff, risks: Risks, repeat: int = 1) -> dict[str, Any]:
        """The model's name and variables for each row; blank for a variable that it does not use."""
        risks, rows = tariff.held(risks), np.repeat(np.arange(len(risks)), repeat)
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

    def empty(self, *figures: str) -> pd.DataFrame:
        return pd.DataFrame(columns=["model", *self.titles.values(), *figures])


def premiums_table(tariffs: Sequence[Tariff], classes: ClassTotals) -> pd.DataFrame:
    columns, tables = ClassColumns(tariffs), []
    for tariff in tariffs:
        if tariff.model.can_price:
            totals = classes.over(tariff.class_factors)
            risks = totals.risks()
            figures = {"exposure": totals.exposure, "claims": totals.response, **tariff.rates(risks)._asdict()}
            tables.append(pd.DataFrame(columns.write(tariff, risks) | figures))
    if not tables:
        return columns.empty("exposure", "claims", "frequency", "variance", "premium")
    return pd.concat(tables, ignore_index=True)
