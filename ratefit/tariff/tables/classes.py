"""This module handles risk classes: their a priori premiums, their columns in a table, and a user's choice of them.

A risk class is the set of records with the same levels of the factors in `FittedTariff.class_factors`. Other rating
variables vary within a class, so a class's rate is the exposure-weighted mean of the rates of its records.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit.arrays import Array, labels_for_codes
from ratefit.data.class_totals import ClassTotals
from ratefit.data.dataset import Dataset
from ratefit.data.records import UNSEEN, Covariates, Records, raw_key
from ratefit.errors import RatefitError, listed, quoted, suggest_name
from ratefit.notices import warn_of
from ratefit.tariff.fitted import FittedTariff
from ratefit.terms.base import Term
from ratefit.wording import argument

MAX_CLASSES_BY_DEFAULT = 200

CLASS_FIGURE_COLUMNS = ("exposure", "claims", "frequency", "variance", "premium")
COST_COLUMNS = ("severity", "load")
# These are the columns of `premiums.csv` and `bonus_malus.csv`, so a variable's column cannot have one of these names.
RESERVED_COLUMNS = (
    "model",
    *CLASS_FIGURE_COLUMNS,
    "years",
    "premium_index",
    "lower",
    "upper",
    "gross_premium",
    "indicated_premium",
)

ClassFilter = Mapping[str, Array]  # the encoded values that the user asked for, by variable
DatasetOpener = Callable[[], AbstractContextManager[Dataset]]  # reads the fitted records again


class RiskClasses(NamedTuple):
    """Some risk classes, with their exposure and their mean rates per policy-year."""

    # A numeric variable is at its mean in the class, and a penalised variable is at no particular level.
    covariates: Covariates
    exposure: Array
    frequency: Array
    premium: Array


class _ClassRates(NamedTuple):
    """The rates per policy-year of some risk classes, or of the records that are averaged into them."""

    frequency: Array
    variance: Array  # of the claim count
    premium: Array
    severity: Array | float
    load: Array | float

    @classmethod
    def from_records(cls, tariff: FittedTariff, records: Records) -> "_ClassRates":
        """Return the rates that the tariff charges before any offset, with the variance from its model."""
        rates = tariff.charged_rates.rates(tariff.with_plan_covariates(records).covariates)
        variance = tariff.prediction(records.covariates).variance
        return cls(
            rates.frequency, variance, rates.premium, rates.severity, rates.load if tariff.selected else tariff.load
        )

    @classmethod
    def from_tariff(cls, tariff: FittedTariff, covariates: Covariates) -> "_ClassRates":
        ones = np.ones(len(covariates))
        return cls.from_records(tariff, Records(ones, ones, ones, {}, covariates))


def unique_column_names(names: Iterable[str], taken: Collection[str]) -> list[str]:
    """Return the names, with the prefix `variable_` on any that is in `taken` or repeats an earlier name."""
    names = list(names)
    unique_names: list[str] = []
    for name in names:
        candidate = name
        while candidate in taken or candidate in unique_names or (candidate != name and candidate in names):
            candidate = f"variable_{candidate}"
        unique_names.append(candidate)
    return unique_names


class ClassColumns:
    """The columns that identify a risk class in a run's tables: one for each variable of any of the run's models.

    Attributes:
        cost_columns: `COST_COLUMNS` if some tariff has a severity, and otherwise empty.
        titles: The name of each variable's column.
        holds_text: Whether each of those columns holds levels, and not numbers.
    """

    def __init__(self, tariffs: Iterable[FittedTariff]) -> None:
        tariffs = list(tariffs)
        self.variables: dict[str, Term] = {name: term for tariff in tariffs for name, term in tariff.variables.items()}
        self.cost_columns = COST_COLUMNS if any(tariff.cost for tariff in tariffs) else ()
        taken = [*RESERVED_COLUMNS, *self.cost_columns]
        if any(tariff.model.roles.peril for tariff in tariffs):
            taken.append("peril")
        self.titles = dict(zip(self.variables, unique_column_names(self.variables, taken), strict=True))
        self.holds_text = {self.titles[name]: bool(term.levels) for name, term in self.variables.items()}

    def write(self, tariff: FittedTariff, covariates: Covariates, repeat: int = 1) -> dict[str, Any]:
        """Return the column `model` and each variable's column, with `repeat` rows for each class.

        A variable that this tariff does not use is blank.
        """
        covariates = tariff.at_controls(covariates)
        rows = np.repeat(np.arange(len(covariates)), repeat)
        columns = {"model": labels_for_codes([tariff.name], np.zeros(len(rows), dtype=np.intp))}
        for name, term in self.variables.items():
            if name in tariff.variables:
                encoded = covariates.column(name)[rows]
            else:
                encoded = np.full(len(rows), term.unknown_value)
            columns[self.titles[name]] = term.to_table_column(encoded)
        return columns

    def read(self, tariff: FittedTariff, premiums: pd.DataFrame) -> RiskClasses:
        """Return one tariff's risk classes, read back from the table of `premiums.csv`."""
        rows = premiums[premiums["model"] == tariff.name]
        columns = {name: term.encode_table_column(rows[self.titles[name]]) for name, term in tariff.variables.items()}
        exposure, frequency, premium = rows[["exposure", "frequency", "premium"]].to_numpy(float).T
        return RiskClasses(Covariates.from_classes(len(rows), columns), exposure, frequency, premium)


def parse_classes(values_by_variable: Mapping[str, Sequence[str]], variables: Mapping[str, Term]) -> ClassFilter:
    """Encode the values that the user gave to choose classes. Raise an error for what is not a rating variable."""
    class_filter = {}
    for name, texts in values_by_variable.items():
        if name not in variables:
            raise RatefitError(
                f"{argument('classes')}: {quoted(name)} is not a rating variable. {suggest_name(name, variables)}"
            )
        variable = variables[name]
        if variable.price_at is not None:
            raise RatefitError(
                f"{argument('classes')}: {quoted(name)} is a control variable, which is always priced at its "
                "`price_at`. Leave it out."
            )
        if texts:
            class_filter[name] = variable.encode_class_values(texts)
    return class_filter


def choose_classes(
    tariff: FittedTariff,
    classes: RiskClasses,
    class_filter: ClassFilter,
    records: DatasetOpener | None = None,
    most: int = MAX_CLASSES_BY_DEFAULT,
) -> RiskClasses:
    """Return the observed classes that match a filter, in decreasing order of exposure.

    An empty filter gives the `most` largest classes. If no observed class matches, the filter must give one level of
    every factor, and that one class is returned with no exposure. A non-class variable in the filter is fixed at its
    value, and `records` is then used to average the rates over the other non-class variables.
    """
    rows = _matching_rows(tariff, classes, class_filter)
    if not class_filter:
        rows = rows[:most]
    fixed_values = {name: class_filter[name] for name in tariff.non_class_variables if name in class_filter}
    is_observed = len(rows) > 0
    if is_observed:
        columns = {name: classes.covariates.column(name)[rows] for name in tariff.rating_variables}
        exposure = classes.exposure[rows]
    else:
        _check_class_is_complete(tariff, class_filter)
        fixed_values |= {name: class_filter[name] for name in tariff.class_factors}
        columns = _portfolio_means(classes) | _penalised_at_no_level(tariff, 1)
        exposure = np.zeros(1)
    columns |= {name: np.repeat(value, len(exposure)) for name, value in fixed_values.items()}
    covariates = tariff.at_controls(Covariates.from_classes(len(exposure), columns))
    if is_observed and not fixed_values:
        return RiskClasses(covariates, exposure, classes.frequency[rows], classes.premium[rows])

    # The table of premiums has no mean over only some of the non-class variables, and none for an unobserved class.
    if mean_rates := _mean_rates_from_records(tariff, records, fixed_values):
        # Every factor of an unobserved class is fixed, so all the records are averaged into that one class.
        positions = rows if is_observed else [0]
        return RiskClasses(covariates, exposure, mean_rates.frequency[positions], mean_rates.premium[positions])
    rates = _ClassRates.from_tariff(tariff, covariates)
    return RiskClasses(covariates, exposure, rates.frequency, rates.premium)


def _matching_rows(tariff: FittedTariff, classes: RiskClasses, class_filter: ClassFilter) -> Array:
    """Return the indices of the classes whose levels are in the filter, in decreasing order of exposure."""
    is_match = np.ones(len(classes.covariates), dtype=bool)
    for name in set(tariff.class_factors) & set(class_filter):
        is_match &= np.isin(classes.covariates.codes[name], class_filter[name])
    rows = np.flatnonzero(is_match)
    return rows[np.argsort(-classes.exposure[rows], kind="stable")]


def _check_class_is_complete(tariff: FittedTariff, class_filter: ClassFilter) -> None:
    """Raise an error unless the filter gives exactly one level of every factor."""
    if unspecified := [name for name in tariff.class_factors if len(class_filter.get(name, ())) != 1]:
        raise RatefitError(
            f"{argument('classes')}: no risk class of the portfolio has those levels. To price such a class anyway, "
            f"also give one level each of {', '.join(map(quoted, unspecified))}."
        )


def _portfolio_means(classes: RiskClasses) -> dict[str, Array]:
    """Return the exposure-weighted mean of each numeric variable over all classes, as an array of length 1."""
    return {
        name: np.atleast_1d(np.average(class_means, weights=classes.exposure))
        for name, class_means in classes.covariates.values.items()
    }


def _mean_rates_from_records(
    tariff: FittedTariff, records: DatasetOpener | None, fixed_values: ClassFilter
) -> _ClassRates | None:
    """Return each class's mean rates with some variables fixed, by reading the fitted records again.

    Return None if no variable is left to average over, or if the records are not available. Warn if reading fails.
    """
    averaged_variables = [name for name in tariff.non_class_variables if name not in fixed_values]
    if not averaged_variables or not records:
        return None
    try:
        with records() as dataset:
            return _mean_rates([tariff], dataset, fixed_values)[0]
    except RatefitError as error:
        warn_of(
            "class-at-base",
            f"{tariff.name}: the table takes {listed(averaged_variables)} at the class's mean or at the base level, so "
            "each premium is for that one risk, and is not the mean of its class. To choose the risk, give each of "
            f"those variables a value with {argument('classes')}. {error}",
        )
        return None


def premiums_table(tariffs: Sequence[FittedTariff], dataset: Dataset) -> pd.DataFrame:
    """Return the table of `premiums.csv`, with a row for each observed risk class of each model that can price."""
    columns = ClassColumns(tariffs)
    figure_columns = (*CLASS_FIGURE_COLUMNS, *columns.cost_columns)
    usable = [tariff for tariff in tariffs if tariff.model.can_price]
    varying_within_class = [tariff for tariff in usable if tariff.non_class_variables or tariff.selected]
    mean_rates = dict(zip(varying_within_class, _mean_rates(varying_within_class, dataset, {}), strict=True))
    tables = []
    for tariff in usable:
        totals = dataset.class_totals.by_factors(tariff.class_factors)
        classes = totals.covariates()
        classes = replace(classes, codes={**classes.codes, **_penalised_at_no_level(tariff, len(classes))})
        rates = mean_rates[tariff] if tariff in mean_rates else _ClassRates.from_tariff(tariff, classes)
        figures = {"exposure": totals.exposure, "claims": totals.response, **rates._asdict()}
        tables.append(pd.DataFrame(columns.write(tariff, classes) | {name: figures[name] for name in figure_columns}))
    if not tables:
        tables = [pd.DataFrame(columns=["model", *columns.titles.values(), *figure_columns])]
    return pd.concat(tables, ignore_index=True)


def _penalised_at_no_level(tariff: FittedTariff, class_count: int) -> dict[str, Array]:
    """Return the code UNSEEN for each penalised variable, since a class is not at any one level of such a variable.

    That code is priced at the base level, or at the collective rate.
    """
    return {name: np.full(class_count, UNSEEN) for name, term in tariff.rating_variables.items() if term.is_penalised}


def _mean_rates(tariffs: Sequence[FittedTariff], dataset: Dataset, fixed_values: ClassFilter) -> list[_ClassRates]:
    """Return each tariff's exposure-weighted mean rates by class, with some variables fixed, from one pass."""
    if not tariffs:
        return []
    sums = dataset.blocks.total(_rate_sums, tariffs, fixed_values)
    mean_rates = []
    for position, tariff in enumerate(tariffs):
        value_sums = {name: sums.value_sums[f"{position} {name}"] for name in _averaged_rate_names(tariff)}
        totals = replace(sums, value_sums=value_sums).by_factors(tariff.class_factors)
        has_rate = totals.value_sums["frequency"] > 0
        means = {name: np.where(has_rate, total / totals.exposure, np.nan) for name, total in totals.value_sums.items()}
        frequency = means["frequency"]
        premium = frequency * tariff.average_cost
        if "premium" in means:
            premium_sums = totals.value_sums["premium"]
            premium = np.where(premium_sums > 0, premium_sums / totals.exposure, np.nan)
        # As in `predict`, the effect of any selections is shown in the load.
        load = premium / means["before_load"] if tariff.selected else tariff.load
        mean_rates.append(_ClassRates(frequency, means["variance"], premium, premium / frequency / load, load))
    return mean_rates


def _averaged_rate_names(tariff: FittedTariff) -> tuple[str, ...]:
    """Return the rates that are averaged over records. The other fields of `_ClassRates` follow from these."""
    if tariff.selected:
        return ("frequency", "variance", "premium", "before_load")
    return ("frequency", "variance", "premium") if tariff.cost else ("frequency", "variance")


def _rate_sums(records: Records, tariffs: Sequence[FittedTariff], fixed_values: ClassFilter) -> ClassTotals:
    """Return a block's sums of exposure x rate by class, under keys such as "0 frequency" for the first tariff."""
    covariates = records.covariates.with_fixed_values({name: values[0].item() for name, values in fixed_values.items()})
    extra = {key: column for key, column in records.extra.items() if key not in map(raw_key, fixed_values)}
    record_rates = {}
    for position, tariff in enumerate(tariffs):
        rates = _ClassRates.from_records(tariff, replace(records, covariates=covariates, extra=extra))
        columns = rates._asdict() | {"before_load": np.nan_to_num(rates.frequency * rates.severity)}
        for name in _averaged_rate_names(tariff):
            # A record that has no rate counts as a rate of 0 in the mean of its class.
            has_no_rate = np.isnan(rates.premium if name == "premium" else rates.frequency)
            record_rates[f"{position} {name}"] = np.where(has_no_rate, 0.0, columns[name])
    codes = {name: covariates.codes[name] for tariff in tariffs for name in tariff.class_factors}
    records = replace(records, covariates=replace(covariates, codes=codes, values=record_rates))
    return ClassTotals.from_records(records).by_factors(list(codes))
