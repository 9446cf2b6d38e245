"""Risk classes: their a priori premiums, their columns in a table, and a user's choice among them."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, labels_for_codes
from ratefit.data.class_totals import ClassTotals
from ratefit.data.dataset import Dataset
from ratefit.data.records import UNSEEN, Covariates, Records
from ratefit.errors import RatefitError, listed, quoted, suggest_name
from ratefit.notices import warn_of
from ratefit.tariff.fitted import FittedTariff
from ratefit.terms.base import Term
from ratefit.wording import argument

MAX_CLASSES_BY_DEFAULT = 200

CLASS_FIGURE_COLUMNS, COST_COLUMNS = ("exposure", "claims", "frequency", "variance", "premium"), ("severity", "load")
RESERVED_COLUMNS = ("model", *CLASS_FIGURE_COLUMNS, "years", "premium_index", "lower", "upper")

ClassFilter = Mapping[str, Array]  # variable -> its encoded values
DatasetOpener = Callable[[], AbstractContextManager[Dataset]]  # of the fitted records


class RiskClasses(NamedTuple):
    risks: Covariates  # each slope at the class's mean, and each penalised variable at no level
    exposure: Array
    frequency: Array  # the mean of its records' yearly rates
    premium: Array


class _ClassRates(NamedTuple):
    frequency: Array
    variance: Array
    premium: Array
    severity: Array | float

    @classmethod
    def of(cls, tariff: FittedTariff, risks: Covariates) -> "_ClassRates":
        """Return the plan's rates, with the model's variance."""
        rates = tariff.peril_rates.rates(risks)
        return cls(rates.frequency, tariff.prediction(risks).variance, rates.premium, rates.severity)


def unique_column_names(names: Iterable[str], taken: Collection[str]) -> list[str]:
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

    def __init__(self, tariffs: Iterable[FittedTariff]) -> None:
        tariffs = list(tariffs)
        self.variables: dict[str, Term] = {name: each for t in tariffs for name, each in t.variables.items()}
        self.cost = COST_COLUMNS if any(each.cost for each in tariffs) else ()
        taken = (*RESERVED_COLUMNS, *self.cost, *["peril"] * any(each.model.roles.peril for each in tariffs))
        self.titles = dict(zip(self.variables, unique_column_names(self.variables, taken), strict=True))
        self.holds_text = {self.titles[name]: bool(term.levels) for name, term in self.variables.items()}

    def write(self, tariff: FittedTariff, risks: Covariates, repeat: int = 1) -> dict[str, Any]:
        """The model's name and variables for each row; blank for a variable that it does not use."""
        risks, rows = tariff.at_controls(risks), np.repeat(np.arange(len(risks)), repeat)
        columns = {"model": labels_for_codes([tariff.name], np.zeros(len(rows), dtype=np.intp))}
        for name, term in self.variables.items():
            encoded = risks.column(name)[rows] if name in tariff.variables else np.full(len(rows), term.unknown_value)
            columns[self.titles[name]] = term.to_table_column(encoded)
        return columns

    def read(self, tariff: FittedTariff, premiums: pd.DataFrame) -> RiskClasses:
        """The model's classes, back from the table of premiums."""
        own = premiums[premiums["model"] == tariff.name]
        columns = {name: term.encode_table_column(own[self.titles[name]]) for name, term in tariff.variables.items()}
        return RiskClasses(
            Covariates.from_classes(len(own), columns), *own[["exposure", "frequency", "premium"]].to_numpy(float).T
        )


def parse_classes(given: Mapping[str, Sequence[str]], variables: Mapping[str, Term]) -> ClassFilter:
    wanted = {}
    for name, texts in given.items():
        if name not in variables:
            raise RatefitError(
                f"{argument('classes')}: {quoted(name)} is not a rating variable. {suggest_name(name, variables)}"
            )
        variable = variables[name]
        if variable.price_at is not None:
            raise RatefitError(
                f"{argument('classes')}: {quoted(name)} is a control, always priced at its `price_at`. Leave it out."
            )
        if texts:
            wanted[name] = variable.encode_class_values(texts)
    return wanted


def choose_classes(
    tariff: FittedTariff,
    classes: RiskClasses,
    wanted: ClassFilter,
    records: DatasetOpener | None = None,
    most: int = MAX_CLASSES_BY_DEFAULT,
) -> RiskClasses:
    """The observed classes that match, most exposure first; or the one class that `wanted` spells out in full."""
    factors, (risks, exposure, frequency, premium) = tariff.class_factors, classes
    matching = np.ones(len(risks), dtype=bool)
    for name in set(factors) & set(wanted):
        matching &= np.isin(risks.codes[name], wanted[name])
    rows = np.flatnonzero(matching)
    rows = rows[np.argsort(-exposure[rows], kind="stable")][: None if wanted else most]
    held = {name: wanted[name] for name in tariff.non_class_variables if name in wanted}
    columns = {name: risks.column(name)[rows] for name in tariff.rating_variables}
    if not len(rows):
        if unnamed := [name for name in factors if len(wanted.get(name, ())) != 1]:
            raise RatefitError(
                f"{argument('classes')}: no class of the portfolio has those levels. To price one all the same, "
                "also give one level "
                f"each of {', '.join(map(quoted, unnamed))}."
            )
        columns = {name: np.atleast_1d(np.average(each, weights=exposure)) for name, each in risks.values.items()}
        columns |= _at_no_level(tariff, 1)
        held |= {name: wanted[name] for name in factors}
    size = max(len(rows), 1)
    chosen = tariff.at_controls(
        Covariates.from_classes(size, columns | {n: np.repeat(v, size) for n, v in held.items()})
    )
    if not held and len(rows):
        return RiskClasses(chosen, exposure[rows], frequency[rows], premium[rows])
    # The table of premiums has no mean over just some of the slopes, nor any for a class that the book lacks.
    rates, own = _ClassRates.of(tariff, chosen), np.arange(size)
    if (free := [name for name in tariff.non_class_variables if name not in held]) and records:
        try:
            with records() as dataset:
                rates, own = _mean_rates([tariff], dataset, held)[0], rows if len(rows) else own
        except RatefitError as error:
            effect = f"{listed(free)} at the class's mean, or base: the premiums are that one risk's, not the class's"
            warn_of(
                "class-at-base",
                f"{tariff.name}: the table takes {effect}. Give each a value with {argument('classes')}. {error}",
            )
    return RiskClasses(chosen, exposure[rows] if len(rows) else np.zeros(1), rates.frequency[own], rates.premium[own])


def premiums_table(tariffs: Sequence[FittedTariff], dataset: Dataset) -> pd.DataFrame:
    columns, tables = ClassColumns(tariffs), []
    sloped = [tariff for tariff in tariffs if tariff.model.can_price and tariff.non_class_variables]
    means = dict(zip(sloped, _mean_rates(sloped, dataset, {}), strict=True))
    for tariff in tariffs:
        if tariff.model.can_price:
            totals = dataset.class_totals.by_factors(tariff.class_factors)
            risks = totals.covariates()
            risks = replace(risks, codes={**risks.codes, **_at_no_level(tariff, len(risks))})
            rates = means[tariff] if tariff.non_class_variables else _ClassRates.of(tariff, risks)
            figures = {"exposure": totals.exposure, "claims": totals.response, **rates._asdict(), "load": tariff.load}
            own = {name: figures[name] for name in (*CLASS_FIGURE_COLUMNS, *columns.cost)}
            tables.append(pd.DataFrame(columns.write(tariff, risks) | own))
    tables = tables or [pd.DataFrame(columns=["model", *columns.titles.values(), *CLASS_FIGURE_COLUMNS, *columns.cost])]
    return pd.concat(tables, ignore_index=True)


def _at_no_level(tariff: FittedTariff, size: int) -> dict[str, Array]:
    """A class is not at any one level of a penalised variable. No level is priced as the base, or the collective."""
    return {name: np.full(size, UNSEEN) for name, term in tariff.rating_variables.items() if term.is_penalised}


def _mean_rates(tariffs: Sequence[FittedTariff], dataset: Dataset, held: ClassFilter) -> list[_ClassRates]:
    """Each class's means over its records, with some variables held at one value."""
    means, sums = [], dataset.blocks.total(_rate_sums, tariffs, held) if tariffs else None
    for number, tariff in enumerate(tariffs):
        assert sums is not None
        own = replace(sums, value_sums={name: sums.value_sums[f"{number} {name}"] for name in _averaged(tariff)})
        totals = own.by_factors(tariff.class_factors)
        priced = totals.value_sums["frequency"] > 0
        frequency, variance, *cost = (
            np.where(priced, each / totals.exposure, np.nan) for each in totals.value_sums.values()
        )
        premium = np.where(cost[0] > 0, cost[0], np.nan) if cost else frequency * tariff.average_cost
        means.append(_ClassRates(frequency, variance, premium, premium / frequency / tariff.load))
    return means


def _averaged(tariff: FittedTariff) -> tuple[str, ...]:
    return _ClassRates._fields[: 3 if tariff.cost else 2]


def _rate_sums(records: Records, tariffs: Sequence[FittedTariff], held: ClassFilter) -> ClassTotals:
    risks, figures = records.covariates.with_fixed_values({name: values[0].item() for name, values in held.items()}), {}
    for number, tariff in enumerate(tariffs):
        rates = _ClassRates.of(tariff, risks)
        # Among records that have a rate, one that has none is at a rate of 0.
        for name, values in zip(_averaged(tariff), rates, strict=False):
            figures[f"{number} {name}"] = np.where(
                np.isnan(values if name == "premium" else rates.frequency), 0.0, values
            )
    codes = {name: risks.codes[name] for tariff in tariffs for name in tariff.class_factors}
    return ClassTotals.from_records(
        replace(records, covariates=replace(risks, codes=codes, values=figures))
    ).by_factors(list(codes))
