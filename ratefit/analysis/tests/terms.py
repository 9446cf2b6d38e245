"""Tabulate each term's number of levels and effective degrees of freedom, with its penalty weight if it has one."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.glm.result import CoefficientState, FitStatus, FittedModel

_NUMERIC_COLUMNS = ["levels", "effective_df", "penalty", "level_std_dev"]


class _TermRow(NamedTuple):
    """A row of `terms.csv`. The names of the fields are its promised columns."""

    model: str
    parameter: str
    term: str
    levels: float
    effective_df: float
    penalty: float = np.nan
    level_std_dev: float = np.nan


def terms_table(models: Sequence[FittedModel]) -> pd.DataFrame:
    """Return the table of `terms.csv`. Models whose fit failed have no rows."""
    rows: list[_TermRow] = []
    for model in models:
        if model.status != FitStatus.FAILED:
            rows += _term_rows(model)
    return pd.DataFrame(rows, columns=list(_TermRow._fields)).astype(dict.fromkeys(_NUMERIC_COLUMNS, float))


def _term_rows(model: FittedModel) -> Iterator[_TermRow]:
    """Yield a row for each term. An unpenalised term has a degree of freedom for each estimated coefficient."""
    shrinkage_by_term = {(shrinkage.parameter, shrinkage.term): shrinkage for shrinkage in model.shrinkage}
    for parameter, layout in model.layouts.items():
        states = model.states[model.slice_for(parameter)]
        is_estimated = ~np.isin(states, [CoefficientState.FIXED, CoefficientState.ALIASED])
        for effect in layout.effect_by_term.values():
            cell_count = effect.size if effect.is_nested else len(effect.cells)
            levels = cell_count if effect.factors else np.nan
            row = _TermRow(model.name, parameter, effect.name, levels, is_estimated[effect.columns].sum())
            if shrinkage := shrinkage_by_term.get((parameter, effect.name)):
                row = row._replace(
                    effective_df=shrinkage.effective_df,
                    penalty=shrinkage.penalty,
                    level_std_dev=shrinkage.level_std_dev,
                )
            yield row
