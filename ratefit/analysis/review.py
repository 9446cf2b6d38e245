"""Build and fit the models of one component (frequency or severity), and make the run's tables from them."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import pandas as pd

from ratefit.analysis.diagnostics.balance import BalanceCheck
from ratefit.analysis.diagnostics.describe import descriptive_table
from ratefit.analysis.diagnostics.groups import VariableGroups, group_variables
from ratefit.analysis.diagnostics.rate_table_checks import rate_table_notices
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
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel
from ratefit.glm.severity_volume import check_claim_volume
from ratefit.messages import progress, stage
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tables.classes import premiums_table
from ratefit.tariff.tables.controls import controls_table
from ratefit.tariff.tables.relativities import relativities_table
from ratefit.terms.base import Term


def build_models(specs: Iterable[ModelSpec], variables: Mapping[str, Term], dataset: Dataset) -> list[Model]:
    """Return an unfitted model for each spec, or raise one error with the faults of all of them.

    Every model is thus checked against the data before any is fitted.
    """
    models, faults = [], []
    for spec in specs:
        try:
            model = Model.from_spec(spec, variables, dataset)
            if spec.component is Component.SEVERITY:
                model = check_claim_volume(spec, model, dataset)
            models.append(model)
        except RatefitError as error:
            faults.append(str(error))
    raise_together(faults)
    return models


def fit_models(
    specs: Sequence[ModelSpec],
    models: Sequence[Model],
    workspace: Workspace,
    starts: Mapping[tuple[Component, str], WarmStart],
    seconds: dict[str, float],
) -> list[FittedModel]:
    """Return the fit of each model, from any of `starts`, and record the time that it took in `seconds`."""
    fits = []
    for number, (spec, model) in enumerate(zip(specs, models, strict=True), 1):
        with stage((number - 1) / len(specs), number / len(specs)):
            progress("Fitting %s (%d of %d)", spec.name, number, len(specs))
            with timed(seconds, f"{spec.component.words.model} {spec.name}"):
                fits.append(fit_model(spec, model, workspace, starts.get((spec.component, spec.name))))
    return fits


class ComponentReview(NamedTuple):
    """The fitted models of one component, with their checks and tables."""

    tariffs: dict[str, FittedTariff]  # by model name, with the notices of the checks added
    balance_checks: list[BalanceCheck]
    groups: list[VariableGroups]
    tables: dict[str, pd.DataFrame]


def review_tariffs(tariffs: Sequence[FittedTariff], terms: Mapping[str, Term], dataset: Dataset) -> ComponentReview:
    """Check one component's tariffs against the records that they were fitted to, and make their tables."""
    progress("Making the tables")
    if dataset.roles.component.has_lasting_risk_level:
        tariffs = [with_off_balance_half_life(with_rate_spread(tariff, dataset), dataset) for tariff in tariffs]
    models = [tariff.model for tariff in tariffs]
    groups = group_variables(terms, dataset)
    balance_checks = [BalanceCheck.from_tariff(tariff, groups, dataset) for tariff in tariffs]
    tables = {
        "parameters": parameters_table(models),
        "comparison": comparison_table(tariffs),
        "tests": tests_table(models, dataset),
        "relativities": relativities_table(tariffs, dataset),
        "controls": controls_table(tariffs, dataset),
        "terms": terms_table(models),
    }
    reviewed = {}
    for tariff, check in zip(tariffs, balance_checks, strict=True):
        if tariff.model.can_price:
            tariff = tariff.with_notices([*check.notices(), *rate_table_notices(tariff, tables["relativities"])])
        reviewed[tariff.name] = tariff
    return ComponentReview(reviewed, balance_checks, groups, tables)


def class_tables(
    tariffs: Sequence[FittedTariff], groups: Sequence[VariableGroups], policies: Dataset
) -> dict[str, pd.DataFrame]:
    """Return the tables that need the policies, or that must wait until any severity is attached to the tariffs.

    The comparison is made again here, since it then gains the load and the balance of the premium.
    """
    return {
        "premiums": premiums_table(tariffs, policies),
        "descriptive": descriptive_table(groups, policies),
        "comparison": comparison_table(tariffs),
    }


@contextmanager
def timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    """Record the duration of the `with` block as `seconds[name]`."""
    started = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - started
