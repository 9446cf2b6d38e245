"""A priori premiums by risk class, and the classes as table columns."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array, labelled
from ratefit.data.records import ClassTotals
from ratefit.data.risks import Risks
from ratefit.engine.fitted_model import FittedModel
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

    def __init__(self, models: Iterable[FittedModel]) -> None:
        self.variables: dict[str, Term] = {name: each for m in models for name, each in m.variables.items()}
        self.titles = dict(zip(self.variables, free_names(self.variables, _OWN_COLUMNS), strict=True))
        self.text_titles = [self.titles[name] for name, each in self.variables.items() if each.levels]

    def write(self, model: FittedModel, risks: Risks, repeat: int = 1) -> dict[str, Any]:
        """The model's name and variables for each row; blank for a variable that it does not use."""
        risks, rows = risks.priced(model.variables), np.repeat(np.arange(len(risks)), repeat)
        columns = {"model": labelled([model.name], np.zeros(len(rows), dtype=np.intp))}
        for name, term in self.variables.items():
            encoded = risks.column(name)[rows] if name in model.variables else np.full(len(rows), term.unknown)
            columns[self.titles[name]] = term.to_table(encoded)
        return columns

    def read(self, model: FittedModel, premiums: pd.DataFrame) -> tuple[Risks, Array]:
        """The model's classes and their exposures, back from the table of premiums."""
        own = premiums[premiums["model"] == model.name]
        columns = {name: term.from_table(own[self.titles[name]]) for name, term in model.variables.items()}
        return Risks.of_classes(len(own), columns), own["exposure"].to_numpy(float)

    def empty(self, *figures: str) -> pd.DataFrame:
        return pd.DataFrame(columns=["model", *self.titles.values(), *figures])


def tariff_factors(variables: Mapping[str, Term]) -> list[str]:
    return [name for name, each in variables.items() if each.levels and each.price_at is None]


def premiums_table(models: Sequence[FittedModel], classes: ClassTotals) -> pd.DataFrame:
    columns, tables = ClassColumns(models), []
    for model in models:
        if model.can_price:
            totals = classes.over(tariff_factors(model.variables))
            risks = totals.risks()
            figures = {"exposure": totals.exposure, "claims": totals.response, **model.rates(risks)._asdict()}
            tables.append(pd.DataFrame(columns.write(model, risks) | figures))
    if not tables:
        return columns.empty("exposure", "claims", "frequency", "variance", "premium")
    return pd.concat(tables, ignore_index=True)
