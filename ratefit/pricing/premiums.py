"""A priori premiums by risk class, and the classes as table columns."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.records import ClassTotals
from ratefit.data.variables import Factor, Risks, Variable
from ratefit.engine.model import FittedModel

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
        self.variables: dict[str, Variable] = {name: each for m in models for name, each in m.variables.items()}
        self.titles = dict(zip(self.variables, free_names(self.variables, _OWN_COLUMNS), strict=True))
        self.text_titles = [self.titles[name] for name, each in self.variables.items() if isinstance(each, Factor)]

    def write(self, model: FittedModel, risks: Risks, repeat: int = 1) -> dict[str, Any]:
        """The model's name and variables for each row; blank for a variable that it does not use."""
        risks, rows = risks.priced(model.variables), np.repeat(np.arange(len(risks)), repeat)
        blank = np.zeros(len(rows), dtype=np.intp)
        columns = {"model": labelled([model.name], blank)}
        for name, variable in self.variables.items():
            used = name in model.variables
            if isinstance(variable, Factor):
                column = labelled(variable.levels, risks.row_codes(name)[rows]) if used else labelled([""], blank)
            else:
                column = risks.values[name][rows] if used else np.full(len(rows), np.nan)
            columns[self.titles[name]] = column
        return columns

    def read(self, model: FittedModel, premiums: pd.DataFrame) -> tuple[Risks, Array]:
        """The model's classes and their exposures, back from the table of premiums."""
        own = premiums[premiums["model"] == model.name]
        codes, values = {}, {}
        for name, variable in model.variables.items():
            if isinstance(variable, Factor):
                codes[name] = pd.Index(variable.levels).get_indexer(pd.Index(own[self.titles[name]]))
            else:
                values[name] = own[self.titles[name]].to_numpy(float)
        return Risks.of_classes(len(own), codes, values), own["exposure"].to_numpy(float)

    def empty(self, *figures: str) -> pd.DataFrame:
        return pd.DataFrame(columns=["model", *self.titles.values(), *figures])


def labelled(labels: Sequence[str], codes: Array) -> Any:
    return pd.Series(labels).array.take(codes)


def tariff_factors(variables: Mapping[str, Variable]) -> list[str]:
    return [name for name, each in variables.items() if isinstance(each, Factor) and each.price_at is None]


def premiums_table(models: Sequence[FittedModel], classes: ClassTotals) -> pd.DataFrame:
    columns, tables = ClassColumns(models), []
    for model in models:
        if model.can_price:
            totals = classes.over(tariff_factors(model.variables))
            risks = totals.risks()
            figures = {"exposure": totals.exposure, "claims": totals.claims, **model.rates(risks)._asdict()}
            tables.append(pd.DataFrame(columns.write(model, risks) | figures))
    if not tables:
        return columns.empty("exposure", "claims", "frequency", "variance", "premium")
    return pd.concat(tables, ignore_index=True)
