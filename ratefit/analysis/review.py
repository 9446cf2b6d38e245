"""Check the fitted models of one component (frequency or severity), and make the run's tables from them."""

from collections.abc import Mapping, Sequence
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
from ratefit.data.dataset import Dataset
from ratefit.experience.history import with_off_balance_half_life
from ratefit.experience.rate_spread import with_rate_spread
from ratefit.messages import progress
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tables.classes import premiums_table
from ratefit.tariff.tables.controls import controls_table
from ratefit.tariff.tables.relativities import relativities_table
from ratefit.terms.base import Term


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
