"""This module writes the choices of a draft as a commented config, and as a summary for the terminal."""

from typing import Any

import numpy as np

from ratefit.data.checks.amounts import AMOUNT_DECIMALS
from ratefit.data.checks.column_roles import units_per_year
from ratefit.data.columns.hints import Hint
from ratefit.drafting.choices import DraftChoices
from ratefit.drafting.columns import FileColumn
from ratefit.drafting.roles.exposure_columns import ExposureCandidate
from ratefit.drafting.text import where_lines, yaml_comment, yaml_line
from ratefit.drafting.variables.declare import Experience, VariableDraft, declare_variable
from ratefit.drafting.variables.panel import find_past_claims_variable
from ratefit.drafting.variables.review import is_often_protected
from ratefit.drafting.variables.severity import severity_lines
from ratefit.errors import counted, listed
from ratefit.io.parse.dates import iso_date
from ratefit.io.spec import READING_KEYS

_DRAFT_FAMILIES = ("poisson", "nbi", "pig", "piga", "pln")
_FAMILY_TITLES = (
    "Claim count models to compare: Poisson, negative binomial, and Poisson mixed with an inverse Gaussian, an inverse "
    "gamma and a lognormal."
)
_WIDE_FAMILY_TITLES = (
    "Poisson and negative binomial. With so many variables each model takes a while; add pig, piga or pln to compare "
    "heavier tails."
)
_MAX_VARIABLES_FOR_ALL_FAMILIES = 20
_MAX_NAMES_IN_SUMMARY = 30
# An identifier with this many rows for each value, on average, is not suggested as the policy number.
_MAX_ROWS_PER_POLICY = 50


def role_lines(choices: DraftChoices) -> list[str]:
    """Return a line each for the claims, the exposure, any claim amount and any condition on the rows."""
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
    return lines


def summary_lines(choices: DraftChoices) -> list[str]:
    """Return a line for each main choice of a draft, with its reason."""
    lines = role_lines(choices)
    variable_names = [column.name for column in choices.variables.rating_variables]
    lines.append(f"Rating variables: {listed(variable_names, _MAX_NAMES_IN_SUMMARY) or 'none'}.")
    if choices.rows.nets_reversals:
        lines.append(f"`reversals: net`: {_describe_reversals(choices)}.")
    lines += choices.rate_level.summary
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
    if choices.rows.nets_reversals:
        lines.append(yaml_line("reversals", "net", _describe_reversals(choices)))
    lines += where_lines(choices.rows.where)
    lines += _missing_value_lines(choices)
    lines += ["", *_frequency_lines(choices)]
    if choices.amount.columns:
        lines += ["", *_cost_lines(choices)]
    lines += choices.rate_level.lines(bool(choices.amount.columns))
    if variables:
        lines += ["", "variables:"]
        lines += [
            yaml_line(column.name, keys, reason + _caution(choices, column), indent=2)
            for column, (keys, reason) in variables.items()
        ]
    if choices.left_out:
        lines += ["", yaml_comment("Left out:")]
        lines += [yaml_comment(f"  {name}: {reason}") for name, reason in choices.left_out.items()]
    return "\n".join([*lines, ""])


def _caution(choices: DraftChoices, column: FileColumn) -> str:
    """Return a sentence to add to a variable's reason if the user should look at it, or else an empty text."""
    if doubt := choices.variables.doubts.get(column):
        return f". DOUBTFUL: {doubt}"
    return ". OFTEN PROTECTED: check that the law lets you rate on it" if is_often_protected(column) else ""


def _describe_reversals(choices: DraftChoices) -> str:
    rows = counted(((choices.exposure.values < 0) | (choices.rows.claims < 0)).sum(), "negative row")
    scope = f"the same {choices.policy.name} and rating values" if choices.policy else "the same rating values"
    return f"nets off {rows} against the rows with {scope}"


def _declare_variables(choices: DraftChoices) -> dict[FileColumn, VariableDraft]:
    """Return the declaration of each rating variable, in file order."""
    variables = choices.variables
    weights = choices.exposure.weights
    weight = weights.values[choices.rows.is_fitted] if weights else 1.0
    severity = choices.severity_records
    severity_has_terms = severity.can_have_terms(len(variables.rating_variables))
    experience = Experience(
        variables.claims * weight,
        variables.exposure * weight,
        severity,
        severity_has_terms,
        choices.exposure.is_activity,
    )
    panel_period = variables.panel.period if variables.panel else None
    return {
        column: declare_variable(column, experience, column is panel_period, variables.geography)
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
        lines = [_cover_dates_line(exposure, needs_until=not choices.rate_level.develops)]
    elif exposure.columns:
        lines = _exposure_column_lines(exposure)
    elif choices.rows_per_year > 1:
        lines = [yaml_line("exposure_per_year", choices.rows_per_year, exposure.reason)]
    else:
        lines = [yaml_comment(yaml_line("exposure", "COLUMN", exposure.reason))]
    if exposure.weights:
        lines.append(yaml_line("weights", exposure.weights.name, "each row stands for this many identical records"))
    return lines


def _cover_dates_line(exposure: ExposureCandidate, *, needs_until: bool) -> str:
    """Return the line for an exposure between two dates. With development, `as_of` does the work of `until`."""
    start, end = exposure.columns
    keys: dict[str, Any] = {"from": start.name, "to": end.name}
    if exposure.further_ends:
        keys["to"] = [column.name for column in (end, *exposure.further_ends)]
    reason = exposure.reason
    if exposure.until is not None and needs_until:
        keys["until"] = iso_date(exposure.until)
    if exposure.is_inclusive:
        keys["inclusive"] = True
        reason += "; a full year ends on the day before its anniversary, so the last day counts"
    if exposure.risk_columns:
        keys["by"] = [column.name for column in exposure.risk_columns]
    if exposure.trimmed_rows:
        keys["overlaps"] = "trim"
        reason += f"; {counted(exposure.trimmed_rows, 'row')} stop where a mid-term change starts the next"
    return yaml_line("exposure", keys, reason)


def _exposure_column_lines(exposure: ExposureCandidate) -> list[str]:
    """Return the lines for a column of exposure and its unit, which is commented out if it is taken to be years."""
    (column,) = exposure.columns
    value_range = f"it runs from {column.minimum:.6g} to {column.maximum:.6g}"
    if exposure.is_activity:
        reason = f"would price 1,000 units. Without it, a premium is for one unit of {column.name}: {value_range}"
        unit_line = yaml_comment(yaml_line("exposure_per_year", 1000, reason))
    elif exposure.unit:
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


def _frequency_lines(choices: DraftChoices) -> list[str]:
    """Return the lines for the families and the terms of the frequency models."""
    variables = choices.variables
    variable_names = [column.name for column in variables.rating_variables]
    lines = [yaml_comment(_FAMILY_TITLES), yaml_line("family", _DRAFT_FAMILIES)]
    if len(variable_names) > _MAX_VARIABLES_FOR_ALL_FAMILIES:
        lines = [yaml_comment(_WIDE_FAMILY_TITLES), yaml_line("family", _DRAFT_FAMILIES[:2])]
    period = variables.panel.period if variables.panel else None
    if choices.policy and (
        past_claims := find_past_claims_variable(variables.rating_variables, choices.policy, period, variables.claims)
    ):
        reason = (
            f"{past_claims.name} seems to be made from past claims. The other families would give each policy a risk "
            "level, which would take over part of its effect"
        )
        lines = [
            yaml_line("family", ["poisson"], reason),
            yaml_line("std_errors", "robust", "they allow for the rows of one policy being alike"),
        ]
    lines.append(yaml_line("mean", variable_names))
    if len(variable_names) > 1:
        lines.append(yaml_line("interactions", "auto", "adds the pairs of variables that the claims support"))
    selection_advice = "`ratefit select config.yaml` chooses terms for the mean and the dispersion"
    return [*lines, yaml_line("dispersion", [], selection_advice)]


def _cost_lines(choices: DraftChoices) -> list[str]:
    """Return the lines for the claim amount, recoveries, the severity model, rebalancing and perils."""
    claims_file = choices.claims_file
    names = choices.amount.config_names
    lines = [yaml_line("amount", names if len(names) > 1 else names[0], choices.amount.reason)]
    amounts = choices.amount.values
    if claims_file:
        amounts = np.bincount(claims_file.join.claim_codes, np.nan_to_num(amounts) * claims_file.is_included)
    is_negative = amounts.round(AMOUNT_DECIMALS) < 0
    if choices.rows.nets_reversals and not claims_file:
        is_negative &= choices.rows.is_fitted
    if is_negative.any():
        totals = counted(is_negative.sum(), "negative total")
        lines.append(yaml_line("recoveries", "net", f"{totals} reduce the cost by {-amounts[is_negative].sum():,.2f}"))
    records = choices.severity_records
    if (records.amounts > 0).any():
        lines += severity_lines(records, [column.name for column in choices.variables.rating_variables])
    reason = "makes the premiums add up to the cost of the claims, which a penalised gamma model does not ensure"
    lines.append(yaml_line("rebalance", True, reason))
    if claims_file:
        lines += claims_file.peril_lines()
    return lines
