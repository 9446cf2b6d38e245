"""Fit every model of a config, and make the tables of the run."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import pandas as pd

from ratefit.analysis.diagnostics.balance import BalanceCheck
from ratefit.analysis.diagnostics.describe import descriptive_table
from ratefit.analysis.diagnostics.groups import VariableGroups, group_variables
from ratefit.analysis.diagnostics.rate_table_checks import table_cautions
from ratefit.analysis.tests.compare import comparison_table
from ratefit.analysis.tests.parameters import parameters_table
from ratefit.analysis.tests.significance import tests_table
from ratefit.analysis.tests.terms import terms_table
from ratefit.component import Component
from ratefit.config.spec import ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.errors import RatefitError, raise_together
from ratefit.experience.history import with_off_balance_half_life
from ratefit.experience.rate_spread import with_rate_spread
from ratefit.glm.fit import fit_model
from ratefit.glm.model import Model
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.glm.severity_volume import check_claim_volume
from ratefit.messages import progress
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tables.classes import premiums_table
from ratefit.tariff.tables.controls import controls_table
from ratefit.tariff.tables.relativities import relativities_table
from ratefit.terms.base import Term


def build_models(specs: Iterable[ModelSpec], variables: Mapping[str, Term], dataset: Dataset) -> list[Model]:
    """Every model is checked against the data before any is fitted."""
    models, problems = [], []
    for spec in specs:
        try:
            model = Model.from_spec(spec, variables, dataset)
            models.append(check_claim_volume(spec, model, dataset) if spec.component is Component.SEVERITY else model)
        except RatefitError as error:
            problems.append(str(error))
    raise_together(problems)
    return models


def fit_models(
    specs: Sequence[ModelSpec], models: Sequence[Model], workspace: Workspace, seconds: dict[str, float]
) -> Iterator[FittedModel]:
    for number, (spec, model) in enumerate(zip(specs, models, strict=True), 1):
        progress("Fitting %s (%d of %d)", spec.name, number, len(specs))
        with timed(seconds, f"{spec.component.words.model} {spec.name}"):
            yield fit_model(spec, model, workspace)


class ComponentReview(NamedTuple):
    tariffs: dict[str, FittedTariff]  # with their warnings
    balance_checks: list[BalanceCheck]
    groups: list[VariableGroups]
    tables: dict[str, pd.DataFrame]


def review_tariffs(tariffs: Sequence[FittedTariff], terms: Mapping[str, Term], dataset: Dataset) -> ComponentReview:
    """Set one half's tariffs against the records that they were fitted to."""
    progress("Making the tables")
    if dataset.roles.component.has_lasting_risk_level:
        tariffs = [with_off_balance_half_life(with_rate_spread(tariff, dataset), dataset) for tariff in tariffs]
    models, groups = [tariff.model for tariff in tariffs], group_variables(terms, dataset)
    levels = [BalanceCheck.of(tariff, groups, dataset) for tariff in tariffs]
    tables = {
        "parameters": parameters_table(models),
        "comparison": comparison_table(tariffs),
        "tests": tests_table(models, dataset),
        "relativities": relativities_table(tariffs, dataset),
        "controls": controls_table(tariffs, dataset),
        "terms": terms_table(models),
    }
    with_notices = [
        tariff.with_notices([*level.notices(), *table_cautions(tariff, tables["relativities"])])
        if tariff.model.can_price
        else tariff
        for tariff, level in zip(tariffs, levels, strict=True)
    ]
    return ComponentReview({tariff.name: tariff for tariff in with_notices}, levels, groups, tables)


def class_tables(
    tariffs: Sequence[FittedTariff], groups: Sequence[VariableGroups], policies: Dataset
) -> dict[str, pd.DataFrame]:
    """Those that wait for the cost of a claim, and that only the policies have."""
    tables = {"premiums": premiums_table(tariffs, policies), "descriptive": descriptive_table(groups, policies)}
    return tables | {"comparison": comparison_table(tariffs)}


@contextmanager
def timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - started
