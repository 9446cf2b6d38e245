"""Show what each protected group pays and claims, and how far the other rating variables stand in for it."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ratefit.analysis.diagnostics.groups import VariableGroups
from ratefit.arrays import Array, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.selected_rates.current import table_columns
from ratefit.tariff.fitted import FittedTariff

GROUP_COLUMNS = ["variable", "level", "exposure", "actual", "expected", "ratio", "indicated_premium", "premium"]
PROXY_COLUMNS = ["protected", "variable", "cramers_v", "premium_gap", "highest", "lowest"]
_MIN_GROUP_SHARE = 0.01  # of the exposure, for a group to count in a premium gap


def protected_exhibits(
    tariff: FittedTariff, protected: Sequence[str], groups: Sequence[VariableGroups], policies: Dataset
) -> dict[str, pd.DataFrame]:
    """Return the tables of `protected.csv` and `proxies.csv`, by those names.

    A group's A/E is its cost, or else its claims, over what its selected premiums expect. For each other variable,
    Cramér's V measures its association with the protected one. Its premium gap is the highest group's mean relativity
    of that variable over the lowest group's, less 1.
    """
    rated = [variable for variable in groups if variable.variable in tariff.rating_variables]
    others = [variable for variable in rated if variable.variable not in protected]
    # A tariff cell stands for as many policies as it has policy-years.
    sample_size = max(policies.total_weight, policies.exposure / policies.roles.exposure_per_year)
    group_tables, proxy_rows = [], []
    for variable in (variable for variable in rated if variable.variable in protected):
        sums, by_other = policies.blocks.total(_block_sums, tariff, variable, others)
        exposure = sums["exposure"]
        with np.errstate(all="ignore"):
            figures = {name: sums[name] / exposure for name in ("indicated_premium", "premium")}
            figures["ratio"] = sums["actual"] / sums["expected"]
        group_tables.append(pd.DataFrame({"variable": variable.variable, "level": variable.labels, **sums, **figures}))
        is_material = exposure >= _MIN_GROUP_SHARE * exposure.sum()
        labels = np.array(variable.labels)[is_material]
        for name, (cross_table, relativities) in by_other.items():
            means = relativities[is_material] / exposure[is_material]
            gap = (means.max() / means.min() - 1, labels[means.argmax()], labels[means.argmin()])
            proxy_rows.append((variable.variable, name, _cramers_v(cross_table, sample_size), *gap))
    group_table = pd.concat(group_tables)[GROUP_COLUMNS] if group_tables else pd.DataFrame(columns=GROUP_COLUMNS)
    proxies = pd.DataFrame(proxy_rows, columns=PROXY_COLUMNS).sort_values(
        ["protected", "cramers_v"], ascending=[True, False]
    )
    return {"protected": group_table.reset_index(drop=True), "proxies": proxies.reset_index(drop=True)}


def _block_sums(
    records: Records, tariff: FittedTariff, protected: VariableGroups, others: Sequence[VariableGroups]
) -> tuple[Mapping[str, Array], Mapping[str, tuple[Array, Array]]]:
    """Return sums by protected group, and for each other variable its cross-table and its sums of relativities."""
    group, group_count = protected.row_codes(records.covariates).astype(np.intp), len(protected.labels)
    exposure = records.weight * records.exposure
    premium = np.nan_to_num(tariff.charged_premiums(records))
    expected = premium * exposure * records.claims_offset / tariff.model.roles.exposure_per_year
    for component in tariff.components:
        expected = expected * component.control_factor(records)
    actual = records.response
    if tariff.cost and (amounts := records.claim_amounts):
        actual, expected = sum_by(amounts.row, amounts.amount, len(records)), expected * records.severity_offset
    else:
        expected = expected / tariff.average_cost
    columns = {
        "exposure": exposure,
        "actual": records.weight * actual,
        "expected": expected,
        "indicated_premium": exposure * np.nan_to_num(tariff.peril_rates.premiums(records.covariates, records.offsets)),
        "premium": exposure * premium,
    }

    plan_covariates = tariff.with_plan_covariates(records).covariates
    by_other = {}
    for other in others:
        cell = group * len(other.labels) + other.row_codes(records.covariates)
        cross_table = sum_by(cell, exposure, group_count * len(other.labels)).reshape(group_count, -1)
        relativity = np.ones(len(records))
        for table in tariff.charged_rates.premium_parts()[0].tables:
            if table_columns(table) == {tariff.variables[other.variable].column.casefold()}:
                relativity *= np.nan_to_num(table.relativities(plan_covariates))
        by_other[other.variable] = cross_table, sum_by(group, exposure * relativity, group_count)
    return {name: sum_by(group, column, group_count) for name, column in columns.items()}, by_other


def _cramers_v(cross_table: Array, row_count: float) -> float:
    """Return Cramér's V of a table of exposures, less the part that chance alone would give (Bergsma 2013)."""
    shares = cross_table[cross_table.sum(axis=1) > 0][:, cross_table.sum(axis=0) > 0] / cross_table.sum()
    rows, columns = shares.shape
    independent = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    phi_squared = ((shares - independent) ** 2 / independent).sum() - (rows - 1) * (columns - 1) / max(row_count - 1, 1)
    return float(np.sqrt(max(phi_squared, 0.0) / max(min(rows, columns) - 1, 1)))
