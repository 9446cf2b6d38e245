"""What a reviewer asks for: the data, what was left out, each choice that someone made, and the versions."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ratefit.config import schema
from ratefit.errors import listed
from ratefit.report.data import ReportData
from ratefit.report.findings import findings
from ratefit.report.html.elements import table_of
from ratefit.report.tables import cost_tables
from ratefit.report.tables.formats import format_value
from ratefit.tariff.fitted import FittedTariff

_LETTERS = 400
_MEANINGS = {
    "claims": "The claim count",
    "amount": "The cost of the claims",
    "exposure": "The time on risk",
    "family": "The law of the claims",
    "type": "How the column is read",
    "where": "Only these rows",
    "missing": "Codes taken as empty",
    "on_missing": "An empty rating variable",
    "empty_claims": "An empty claim count",
    "on_unmatched": "A claim with no policy",
    "tariff": "The model that prices",
    "fail_on": "Notices that fail the fit",
    "policy": "Rows of one policyholder",
    "match": "Ties a claim to its policy",
    "date": "The date of the loss",
    "year": "The year that a row covers",
    "id": "Payments of one claim are added up",
    "column": "The column that is read",
    "from": "Cover starts",
    "to": "Cover ends",
    "until": "Cover is cut off",
    "exposure_per_year": "Units of exposure in a year",
    "weights": "Records that a row stands for",
    "link": "Effects multiply (log) or add (identity)",
    "transform": "What is taken of the value",
    "spline": "A curve of so many coefficients",
    "std_errors": "How intervals are worked out",
    "cap": "Claims are capped, and the excess spread",
    "rebalance": "The level is scaled to the actual total",
    "average_cost": "The cost of a claim",
    "offset": "Rates are multiplied by this column",
    "relativities": "Fixed, not estimated",
    "fixed": "Fixed, not estimated",
    "screened": "Pairs that a search chose",
    "groups": "Levels that share a rate",
    "bands": "Each cut starts a band",
    "clip": "Values are held within",
    "unseen": "A new level takes the rate of",
    "price_at": "Fitted, but priced at",
    "penalty": "Smoothing set by hand",
    "smooth": "A learned curve",
    "credibility": "Thin levels are drawn to the collective",
    "near": "Levels are drawn to their neighbours",
    "base": "Relativities are against",
    "mean": "Terms of the mean",
    "dispersion": "Terms of the dispersion",
    "zero": "Terms of the zero share",
}
_DEFAULTS = {
    name: field.default
    for section in (schema.TopLevel, schema.Data, schema.Period)
    for name, field in section.model_fields.items()
}


def audit_trail(report: ReportData) -> dict[str, Any]:
    record = report.results.record
    choices = pd.DataFrame(_choices(report), columns=["key", "value", "meaning"])
    context = {
        "data": list(_data(report)),
        "choices": table_of(choices, {"key": "config key", "value": "set to", "meaning": "meaning"}),
        **_notices(report),
        "versions": ", ".join(f"{name} {version}" for name, version in record.versions.items()),
        "fit_id": report.results.fit_id,
        "peril": record.peril,
        "config": record.config_file and Path(record.config_file).name,
        "config_sha256": record.config_sha256,
    }
    if report.fitted_plan.plan.has_severity:
        context["account"] = table_of(
            cost_tables.cost_reconciliation(report.results.table("cost")), cost_tables.RECONCILIATION_HEADINGS
        )
    return context


def _data(report: ReportData) -> Iterator[tuple[str, str]]:
    record = report.results.record
    data, per_year = record.data, report.exposure_per_year
    for title, source in (("Source", data), ("Claims file", record.claims_file)):
        if source:
            names = listed([Path(each.file).name for each in source.files], 3)
            yield title, f"{names} (fingerprint {source.fingerprint[:16]})"
    yield "Rows read", format_value(data.rows_read)
    for peril, own in report.set_aside():
        told = "; ".join(f"{rows:,} with {why}" for why, rows in own.items())
        yield f"Also set aside in {peril}" if peril else "Rows set aside", told or "none"
    yield "Records fitted", format_value(data.records, "n")
    unit = f". Plots and tables show it in the file's own unit, {per_year:g} to a year." * (per_year != 1)
    yield "Exposure", f"{format_value(data.exposure / per_year, 'exposure')} policy-years{unit}"
    frequency = format_value(data.claims / data.exposure * per_year)
    yield "Claims", f"{format_value(data.claims, 'claims')}, or {frequency} per policy-year"


def _choices(report: ReportData) -> Iterator[tuple[str, str, str]]:
    """Every key that is not at its default, but for the models that do not price."""
    record = report.results.record
    config = {key: value for key, value in record.config.items() if key not in ("output", "csv_bom", "accept")}
    config = _only(config, report.single.tariff) if report.single else config
    used = {name for each in report.fitted_plan.tariffs.values() for name in each.variables}
    config["variables"] = {name: keys for name, keys in config.get("variables", {}).items() if name in used}
    for path, value in _leaves(config, ()):
        yield ".".join(path), _written(value), _MEANINGS.get(path[-1], "")
    for peril, peril_report in report.perils.labelled_items():
        own, prefix = peril_report.results.record, f"{peril}: " * bool(peril)
        for name, groups in own.group_files.items():
            yield f"{prefix}variables.{name}.groups", _written(groups), "What that file held"
        for name, keys in own.auto.items():
            yield f"{prefix}variables.{name}", _written(keys), "What `auto` chose"


def _only(config: Mapping[str, Any], tariff: FittedTariff) -> dict[str, Any]:
    own = {**config["models"][tariff.name], **config, "models": {}}
    return own | ({"severity": _only(config["severity"], tariff.cost.severity)} if tariff.cost else {})


def _leaves(tree: Mapping[str, Any], path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    names = path[-1:] in (("variables",), ("models",))  # its keys are the user's own
    for key, value in tree.items():
        if isinstance(value, dict) and (names or key not in ("groups", "relativities", "fixed", "missing", "match")):
            yield from _leaves(value, (*path, key))
        elif value not in (None, [], {}) and value != _DEFAULTS.get(key) and key != "path":
            yield (*path, key), value


def _written(value: Any) -> str:
    text = _flow(value)
    return text if len(text) <= _LETTERS else f"{text[:_LETTERS]}\u2026 (the rest is in run.json)"


def _flow(value: Any, inner: bool = False) -> str:
    if isinstance(value, dict):
        text = "; ".join(f"{key}: {_flow(each, True)}" for key, each in value.items())
    elif isinstance(value, list | tuple):
        text = ", ".join(_flow(each, True) for each in value)
    else:
        return (
            f"{value:.15g}"
            if isinstance(value, float)
            else str(value).lower()
            if isinstance(value, bool)
            else str(value)
        )
    return ("{%s}" if isinstance(value, dict) else "[%s]") % text if inner else text


def _notices(report: ReportData) -> dict[str, Any]:
    """Return every notice once. Those that were accepted stand apart, each with its reason."""
    reasons = report.results.notice_policy.accepted
    distinct = {each.message: each for each in (*findings(report), *report.notices)}.values()
    return {
        "notices": [each for each in distinct if each.code not in reasons],
        "accepted": [(each, reasons[each.code]) for each in distinct if each.code in reasons],
    }
