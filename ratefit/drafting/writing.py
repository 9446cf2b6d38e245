"""This module writes the choices of a draft as a commented config, and as a summary for the terminal."""

from typing import Any

import numpy as np

from ratefit.data.checks.column_roles import units_per_year
from ratefit.data.columns.hints import Hint
from ratefit.drafting.choices import DraftChoices
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.roles.exposure_columns import ExposureCandidate
from ratefit.drafting.text import where_lines, yaml_comment, yaml_line
from ratefit.drafting.variables.declare import VariableDraft, declare_variable
from ratefit.drafting.variables.severity import severity_lines
from ratefit.errors import counted, listed
from ratefit.io.parse.dates import iso_date
from ratefit.io.spec import READING_KEYS

_DRAFT_FAMILIES = ("poisson", "nbi", "pig", "piga", "pln")
_FAMILY_TITLES = (
    "Claim count models to compare: Poisson, negative binomial, and Poisson mixed with an inverse Gaussian, an inverse "
    "gamma and a lognormal."
)
_MAX_NAMES_IN_SUMMARY = 30
# An identifier with this many rows for each value, on average, is not suggested as the policy number.
_MAX_ROWS_PER_POLICY = 50


def summary_lines(choices: DraftChoices) -> list[str]:
    """Return a line for each main choice of a draft, with its reason."""
    exposure = choices.exposure
    exposure_name = " to ".join(column.name for column in exposure.columns) or "1"
    if exposure.unit:
        exposure_name += f", in {exposure.unit}"
    lines = [
        f"Claims: {choices.claims.name} ({choices.claims_reason}).",
        f"Exposure: {exposure_name} ({exposure.reason}).",
    ]
    if choices.amount.columns:
        lines.append(f"Claim amount: {choices.amount.name} ({choices.amount.reason}).")
    lines += [f"`where: {condition}` {reason}." for condition, reason in choices.rows.where]
    variable_names = [column.name for column in choices.variables.rating_variables]
    lines.append(f"Rating variables: {listed(variable_names, _MAX_NAMES_IN_SUMMARY) or 'none'}.")
    if choices.left_out:
        left_out = listed(list(choices.left_out), _MAX_NAMES_IN_SUMMARY)
        lines.append(f"Left out, each with its reason in the draft: {left_out}.")
    return lines


def config_yaml(choices: DraftChoices) -> str:
    """Return the text of the config, with the reason for each choice in a comment beside it."""
    variables = _declare_variables(choices)
    lines = [yaml_comment("Drafted from the file's values and column names. Check each choice against its reason.")]
    lines += _data_lines(choices)
    lines += _claims_lines(choices)
    lines += _exposure_lines(choices)
    lines += _policy_lines(choices)
    lines += where_lines(choices.rows.where)
    lines += _missing_value_lines(choices)
    lines += ["", *_frequency_lines([column.name for column in variables])]
    if choices.amount.columns:
        lines += ["", *_cost_lines(choices, variables)]
    if variables:
        lines += ["", "variables:"]
        lines += [yaml_line(column.name, keys, reason, indent=2) for column, (keys, reason) in variables.items()]
    if choices.left_out:
        lines += ["", yaml_comment("Left out:")]
        lines += [yaml_comment(f"  {name}: {reason}") for name, reason in choices.left_out.items()]
    return "\n".join([*lines, ""])


def _declare_variables(choices: DraftChoices) -> dict[FileColumn, VariableDraft]:
    """Return the declaration of each rating variable, in file order."""
    variables = choices.variables
    weights = choices.exposure.weights
    claims = variables.claims * (weights.values[choices.rows.is_fitted] if weights else 1.0)
    panel_period = variables.panel.period if variables.panel else None
    return {
        column: declare_variable(column, claims, column is panel_period, variables.geography)
        for column in variables.rating_variables
    }


def _data_lines(choices: DraftChoices) -> list[str]:
    """Return `data` as a path alone, or as a section if there are reading keys or codes for missing values."""
    keys: dict[str, Any] = {key: getattr(choices.spec, key) for key in ("path", *READING_KEYS)}
    keys["decimal"] = choices.decimal
    keys = {key: value for key, value in keys.items() if value is not None}
    geography = choices.variables.geography
    columns_in_use = [*choices.role_columns, *choices.variables.rating_variables]
    if geography:
        columns_in_use += geography.coordinates
    columns_with_codes = [column for column in columns_in_use if column.missing_codes]
    if len(keys) == 1 and not columns_with_codes:
        return [yaml_line("data", keys["path"])]
    lines = ["data:", *(yaml_line(key, value, indent=2) for key, value in keys.items())]
    if columns_with_codes:
        lines.append("  missing:   # these are unlike the column's other values, so they are read as missing")
        lines += [yaml_line(column.name, column.missing_codes, indent=4) for column in columns_with_codes]
    return lines


def _claims_lines(choices: DraftChoices) -> list[str]:
    """Return the lines for the claim count or the claims file, and for `empty_claims`."""
    if choices.claims_file:
        lines = choices.claims_file.claims_lines()
    else:
        lines = [yaml_line("claims", choices.claims.name, choices.claims_reason)]
    if choices.empty_means_zero:
        empty_cells = counted((~choices.claims.is_filled).sum(), "empty cell")
        lines.append(
            yaml_line("empty_claims", "zero", f"the count is never 0, so its {empty_cells} must mean no claim")
        )
    return lines


def _exposure_lines(choices: DraftChoices) -> list[str]:
    """Return the lines for the exposure, its unit and the weights."""
    exposure = choices.exposure
    if exposure.is_from_dates:
        lines = [_cover_dates_line(exposure)]
    elif exposure.columns:
        lines = _exposure_column_lines(exposure)
    elif choices.rows_per_year > 1:
        lines = [yaml_line("exposure_per_year", choices.rows_per_year, exposure.reason)]
    else:
        lines = [yaml_comment(yaml_line("exposure", "COLUMN", exposure.reason))]
    if exposure.weights:
        lines.append(yaml_line("weights", exposure.weights.name, "each row stands for this many identical records"))
    return lines


def _cover_dates_line(exposure: ExposureCandidate) -> str:
    """Return the line for an exposure between two dates."""
    start, end = exposure.columns
    keys: dict[str, Any] = {"from": start.name, "to": end.name}
    reason = exposure.reason
    if exposure.until is not None:
        keys["until"] = iso_date(exposure.until)
    if exposure.is_inclusive:
        keys["inclusive"] = True
        reason += "; a full year ends on the day before its anniversary, so the last day counts"
    return yaml_line("exposure", keys, reason)


def _exposure_column_lines(exposure: ExposureCandidate) -> list[str]:
    """Return the lines for a column of exposure and its unit, which is commented out if it is taken to be years."""
    (column,) = exposure.columns
    value_range = f"it runs from {column.minimum:.6g} to {column.maximum:.6g}"
    if exposure.unit:
        reason = f"the exposure is in {exposure.unit}: {value_range}"
        unit_line = yaml_line("exposure_per_year", units_per_year(exposure.unit), reason)
    else:
        reason = f"for months, or 365.25 for days. The exposure is taken as years: {value_range}"
        unit_line = yaml_comment(yaml_line("exposure_per_year", 12, reason))
    return [yaml_line("exposure", column.name, exposure.reason), unit_line]


def _policy_lines(choices: DraftChoices) -> list[str]:
    """Return the line for `policy`. If there is only an identifier that repeats, it is suggested in a comment."""
    if choices.policy:
        panel = choices.variables.panel
        evidence = f"each value occurs once in each {panel.period.name}" if panel else "it repeats"
        reason = f"{evidence}, so the rows with one value are taken as one policyholder's"
        return [yaml_line("policy", choices.policy.name, reason)]
    for column in choices.variables.reasons:
        is_identifier = column.has_hint(Hint.IDENTIFIER) and column.is_filled.all()
        if is_identifier and 1 < len(column.values) / column.distinct_count < _MAX_ROWS_PER_POLICY:
            reason = "it repeats: use this line if the rows with one value are one policyholder's"
            return [yaml_comment(yaml_line("policy", column.name, reason))]
    return []


def _missing_value_lines(choices: DraftChoices) -> list[str]:
    """Return `on_missing: level` if a rating variable has empty cells, and otherwise no lines."""
    empty_counts = [
        f"{(~column.is_filled).sum():,} in {column.name}"
        for column in choices.variables.rating_variables
        if not column.is_filled.all()
    ]
    if not empty_counts:
        return []
    return [yaml_line("on_missing", "level", f"empty cells form a level of their own: {listed(empty_counts, 6)}")]


def _frequency_lines(variable_names: list[str]) -> list[str]:
    """Return the lines for the families and the terms of the frequency models."""
    lines = [yaml_comment(_FAMILY_TITLES), yaml_line("family", _DRAFT_FAMILIES)]
    if len(variable_names) > 1:
        lines.append(
            yaml_comment("`ratefit select config.yaml --interactions` adds the interactions that improve the fit")
        )
    selection_advice = "`ratefit select config.yaml` chooses terms for the mean and the dispersion"
    return [*lines, yaml_line("mean", variable_names), yaml_line("dispersion", [], selection_advice)]


def _cost_lines(choices: DraftChoices, variables: dict[FileColumn, VariableDraft]) -> list[str]:
    """Return the lines for the claim amount, the severity model, rebalancing and perils."""
    claims_file = choices.claims_file
    # A severity record is a claim of the claims file, or else a row of the policies that has claims.
    if claims_file:
        policy_rows, amounts = claims_file.join.matched_claims(claims_file.is_included, choices.amount.values)
        claim_counts = np.ones(len(policy_rows))
    else:
        policy_rows = np.flatnonzero(choices.rows.claims > 0)
        claim_counts = choices.rows.claims[policy_rows]
        amounts = np.nan_to_num(choices.amount.values[policy_rows])

    names = [column.name for column in choices.amount.columns]
    lines = [yaml_line("amount", names if len(names) > 1 else names[0], choices.amount.reason)]
    is_on_fitted_row = choices.rows.is_fitted[policy_rows]
    if (amounts[is_on_fitted_row] > 0).any():
        # The columns of the variables have only the fitted rows, so the rows are renumbered among those.
        rows = np.cumsum(choices.rows.is_fitted)[policy_rows[is_on_fitted_row]] - 1
        lines += severity_lines(rows, claim_counts[is_on_fitted_row], amounts[is_on_fitted_row], variables)
    reason = "makes the premiums add up to the cost of the claims, which a penalised gamma model does not ensure"
    lines.append(yaml_line("rebalance", True, reason))
    if claims_file:
        lines += claims_file.peril_lines()
    return lines
