"""The report's audit trail: the data, what was left out, each setting, every notice in full, and the versions.

It is the only part of the report that names config keys, commands and files.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ratefit.config import schema
from ratefit.config.file_schema import Data
from ratefit.errors import listed
from ratefit.report.data import ReportData
from ratefit.report.findings import findings
from ratefit.report.html.elements import html_table
from ratefit.report.tables import cost_tables, impact_tables
from ratefit.report.tables.formats import format_value
from ratefit.report.tables.summaries import format_setting
from ratefit.tariff.fitted import FittedTariff

_MAX_VALUE_CHARACTERS = 400
_MAX_FILES_LISTED = 3
_FINGERPRINT_DIGITS = 16
_KEYS_NOT_LISTED = ("output", "csv_bom", "accept")
_KEYS_SHOWN_WHOLE = ("groups", "relativities", "fixed", "missing", "match")  # each holds one mapping, not more keys
_KEY_MEANINGS = {
    "claims": "The claim count",
    "amount": "The claim amount",
    "exposure": "The exposure",
    "family": "The distribution that is fitted",
    "type": "How the column is read",
    "where": "Only rows that meet these conditions are fitted",
    "missing": "Codes that are taken as empty",
    "on_missing": "The treatment of an empty rating variable",
    "empty_claims": "The treatment of an empty claim count",
    "on_unmatched": "The treatment of a claim with no policy",
    "tariff": "The selected model",
    "fail_on": "Notices that fail the fit",
    "policy": "Identifies the rows of one policyholder",
    "match": "Links a claim to its policy",
    "date": "The date of the loss",
    "year": "The year that a row covers",
    "id": "The claim number, by which payments are added up",
    "column": "The column that is read",
    "from": "The start of cover",
    "to": "The end of cover",
    "until": "The date at which cover is cut off",
    "exposure_per_year": "Units of exposure in a year",
    "weights": "The number of records that a row stands for",
    "link": "Whether effects multiply (log) or add (identity)",
    "transform": "The transformation of the value",
    "spline": "The degrees of freedom of a regression spline",
    "std_errors": "The kind of standard errors",
    "cap": "The large-loss cap",
    "rebalance": "An off-balance factor matches the actual total",
    "average_cost": "The assumed cost of a claim",
    "offset": "Rates are multiplied by this column",
    "relativities": "Fixed, not estimated",
    "fixed": "Fixed, not estimated",
    "interactions": "The fit searched for two-way interactions",
    "screened": "Interactions that a search selected",
    "groups": "Levels that share a relativity",
    "bands": "The value at which each band starts",
    "clip": "The bounds within which values are kept",
    "unseen": "The level whose rate a new level takes",
    "price_at": "The value at which a control variable is priced",
    "penalty": "A penalty weight that is fixed, not estimated",
    "smooth": "A penalised smooth",
    "credibility": "Low-volume levels are shrunk towards the collective",
    "near": "Levels are smoothed towards their neighbours",
    "base": "The base level",
    "mean": "Terms of the mean",
    "dispersion": "Terms of the dispersion",
    "zero": "Terms of the zero share",
}
_DEFAULTS = {
    name: field.default
    for section in (schema.TopLevel, Data, schema.Period)
    for name, field in section.model_fields.items()
}


class _Setting(NamedTuple):
    """One row of the table of settings."""

    key: str
    value: str
    meaning: str


def audit_trail_section(report: ReportData) -> dict[str, Any]:
    """Return the content of the audit trail's template."""
    record = report.results.record
    settings = pd.DataFrame(_settings(report), columns=["key", "value", "meaning"])
    section = {
        "data": [*_describe_data(report), *_describe_other_inputs(report)],
        "settings": html_table(settings, {"key": "config key", "value": "set to", "meaning": "meaning"}),
        **_all_notices(report),
        "versions": ", ".join(f"{name} {version}" for name, version in record.versions.items()),
        "fit_id": report.results.fit_id,
        "config_file": record.config_file and Path(record.config_file).name,
        "config_sha256": record.config_sha256,
    }
    if report.fitted_plan.plan.has_severity:
        reconciliation = cost_tables.cost_reconciliation(report.results.table("cost"))
        section["reconciliation"] = html_table(reconciliation, cost_tables.RECONCILIATION_HEADINGS)
    return section


def _describe_data(report: ReportData) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for the fit's files, its rows, its exposure and its claims."""
    record = report.results.record
    data, per_year = record.data, report.exposure_per_year
    for label, source in (("Source", data), ("Claims file", record.claims_file)):
        if source:
            names = listed([Path(entry.file).name for entry in source.files], _MAX_FILES_LISTED)
            yield label, f"{names} (fingerprint {source.fingerprint[:_FINGERPRINT_DIGITS]})"
    yield "Rows read", format_value(data.rows_read)
    for peril, rows_by_reason in report.rows_set_aside():
        label = f"Also set aside in {peril}" if peril else "Rows set aside"
        yield label, "; ".join(f"{rows:,} with {reason}" for reason, rows in rows_by_reason.items()) or "none"
    yield "Records fitted", format_value(data.records, "n")
    exposure = f"{format_value(data.exposure / per_year, 'exposure')} policy-years"
    if per_year != 1:
        exposure += f". Plots and tables show it in the file's own unit, {per_year:g} to a year."
    yield "Exposure", exposure
    frequency = format_value(data.claims / data.exposure * per_year)
    yield "Claims", f"{format_value(data.claims, 'claims')}, or {frequency} per policy-year"


def _describe_other_inputs(report: ReportData) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for the inputs of the rate impact and the validation, whose files the body omits."""
    if report.impact is not None:
        summary = report.impact.summary
        yield (
            "Rate impact",
            f"{impact_tables.book_name(summary)}, against {impact_tables.current_premium_name(summary)}",
        )
    validations = [peril.validation for peril in report.perils.values() if peril.validation is not None]
    if validations:
        yield "Validation", "; ".join(dict.fromkeys(scheme for table in validations for scheme in table["scheme"]))


def _settings(report: ReportData) -> Iterator[_Setting]:
    """Yield each config key that is not at its default, and what files of groups and `auto` supplied.

    Variables that the tariff does not use are left out. So are the other models, unless the book has perils.
    """
    config = {key: value for key, value in report.results.record.config.items() if key not in _KEYS_NOT_LISTED}
    if report.unsplit_book:
        config = _with_only_tariff(config, report.unsplit_book.tariff)
    used_variables = {name for tariff in report.fitted_plan.tariffs.values() for name in tariff.variables}
    config["variables"] = {name: keys for name, keys in config.get("variables", {}).items() if name in used_variables}
    for path, value in _changed_keys(config, ()):
        yield _Setting(".".join(path), _format_config_value(value), _KEY_MEANINGS.get(path[-1], ""))
    for name, peril in report.perils.labelled_items():
        prefix = f"{name}: variables" if name else "variables"
        for variable, groups in peril.results.record.group_files.items():
            yield _Setting(f"{prefix}.{variable}.groups", _format_config_value(groups), "The content of that file")
        for variable, keys in peril.results.record.auto.items():
            yield _Setting(f"{prefix}.{variable}", _format_config_value(keys), "What `auto` chose")
        for model in peril.tariff.models:
            if model.screened:
                key = " ".join(filter(None, [name and f"{name}:", f"{model.component.value} pairs"]))
                yield _Setting(key, ", ".join(model.screened), "The interactions that a search chose")


def _with_only_tariff(config: Mapping[str, Any], tariff: FittedTariff) -> dict[str, Any]:
    """Return a config with the keys of the tariff's own models in place of each section of `models`."""
    flattened = {**config["models"][tariff.name], **config, "models": {}}
    if tariff.cost:
        flattened["severity"] = _with_only_tariff(config["severity"], tariff.cost.severity)
    return flattened


def _changed_keys(section: Mapping[str, Any], path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the path and the value of each key in a section of the config that is set and is not at its default."""
    has_user_names = path[-1:] in (("variables",), ("models",))
    for key, value in section.items():
        if isinstance(value, dict) and (has_user_names or key not in _KEYS_SHOWN_WHOLE):
            yield from _changed_keys(value, (*path, key))
        elif value not in (None, [], {}) and value != _DEFAULTS.get(key) and key != "path":
            yield (*path, key), value


def _format_config_value(value: Any) -> str:
    text = _format_inline(value)
    if len(text) <= _MAX_VALUE_CHARACTERS:
        return text
    return f"{text[:_MAX_VALUE_CHARACTERS]}\u2026 (the rest is in run.json)"


def _format_inline(value: Any, is_nested: bool = False) -> str:
    """Return a value on one line, much as in YAML's flow style. Only nested mappings and lists have brackets."""
    if isinstance(value, dict):
        text = "; ".join(f"{key}: {_format_inline(item, is_nested=True)}" for key, item in value.items())
        return f"{{{text}}}" if is_nested else text
    if isinstance(value, list | tuple):
        text = ", ".join(_format_inline(item, is_nested=True) for item in value)
        return f"[{text}]" if is_nested else text
    return format_setting(value)


def _all_notices(report: ReportData) -> dict[str, Any]:
    """Return every notice once and in full. Those that were accepted stand apart, each with its reason."""
    reasons = report.results.notice_policy.accepted
    experience_notices = [notice for peril in report.perils.values() for notice in peril.experience_notices]
    distinct = {notice.message: notice for notice in (*findings(report), *report.notices, *experience_notices)}.values()
    return {
        "notices": [notice for notice in distinct if notice.code not in reasons],
        "accepted_notices": [(notice, reasons[notice.code]) for notice in distinct if notice.code in reasons],
    }
