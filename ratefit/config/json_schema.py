"""The config's keys as a JSON Schema, for an editor to complete and check them with."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from ratefit.config.schema import TopLevel
from ratefit.families.registry import FAMILIES, SEVERITIES
from ratefit.values import one_or_many

FILE_NAME = "ratefit.schema.json"

_MEANINGS = {
    "data": "The records: a path, folder or glob, relative to the config; or `path` with the reading keys.",
    "path": "A path, folder or glob, relative to the config.",
    "sheet": "The workbook's sheet.",
    "encoding": "The file's encoding, such as cp1250.",
    "separator": "One character, or `tab`.",
    "decimal": "The file's decimal mark.",
    "date_order": "The order of day, month and year in dates such as 01/02/2024.",
    "header_row": "The header's line or row, from 1.",
    "footer_rows": "Rows at the end that are not records. 0 says that a row which looks like a total is a record.",
    "missing": "Codes that mean no value: a list for every column, or a list under each column's name.",
    "claims": "The column of claim counts; or a file with a row for each claim, as {path: FILE, match: [COLUMN]}.",
    "match": "The columns that tie a claim to its policy: a list, or the policies' names mapped to the claims'.",
    "date": "The column with the date of the loss. It picks the policy's row whose period holds it.",
    "year": "The policies' column of calendar years, for `date` to fall in.",
    "id": "The column of claim numbers, whose rows are added up as payments; or `none` if each row is a claim.",
    "amount": "The column with the cost of each claim in a claims file, or else of the row's claims; or its parts.",
    "on_unmatched": "What to do with a claim that matches no row of the policies.",
    "severity": "The models of the cost of a claim, and their `cap`.",
    "cap": "The most that a claim counts for in the severity. The excess comes back as a flat load.",
    "perils": "A frequency and a severity for each level of a `column` of the claims file.",
    "exposure": "Time on risk: a column, one number for every record, or {from: COLUMN, to: COLUMN} for two dates.",
    "from": "The column with the first day of cover.",
    "to": "The column with the end of cover.",
    "inclusive": "Whether the last day is on risk too.",
    "until": "The date of the extract. Cover with no end, or a later one, is cut off there.",
    "exposure_per_year": "Units of exposure in a policy-year: 12 for months, 365.25 for days.",
    "weights": "A column that counts the identical records that a row stands for.",
    "policy": "A column that ties a policyholder's rows together.",
    "where": 'Conditions that a row must meet to be fitted or scored, such as "Year >= 2019".',
    "variables": "How columns become rating variables.",
    "on_missing": "What to do with a row that has an empty rating variable.",
    "empty_claims": "`zero` takes an empty claim count for no claim.",
    "average_cost": "Premium = frequency x this.",
    "rebalance": "Scale each model's premiums so that expected claims equal actual claims.",
    "tariff": "The name of the model that prices.",
    "output": "The run folder, relative to the config.",
    "csv_bom": "Start each CSV file with a byte-order mark, so that Excel shows accents rightly.",
    "seed": "For folds and randomised residuals.",
    "checks": "Limits past which `fit` exits with 1.",
    "fail_on": "Severities or codes of notices. A severity includes those above it.",
    "accept": "Codes of notices, each with the reason why it is accepted. An accepted notice fails no check.",
    "min_level_claims": "The fewest claims that a level may have.",
    "max_balance_error": "How far expected claims may be from actual claims, as a share.",
    "models": "Named models, each with its own model keys. Under `perils`, the keys that each peril overrules.",
    "family": "The law of the claim count, or of the cost: one, or at the top level a list.",
    "mean": "The terms of the claim frequency, or of the expected cost: a, a*b or a:b.",
    "dispersion": "The terms of the dispersion.",
    "zero": "The terms of the share of excess zeros.",
    "screened": "Pairs of the mean that `select --interactions` chose. `validate` chooses again in each fold.",
    "offset": "A column with a known multiplier of each record's rate. Never its log.",
    "link": "`log` for a multiplicative tariff, `identity` for an additive one.",
    "method": "How the model is estimated.",
    "std_errors": "The kind of standard errors. Robust ones are clustered by `policy`.",
    "fixed": "Coefficients held at given values, on the link scale.",
    "relativities": "Relativities of the mean held at given factors.",
    "max_iterations": "Steps that one climb may take.",
    "tolerance": "The Newton decrement below which a fit has converged.",
    "column": "The column to read, if it is not the variable's name. Under `perils`, the one that names the peril.",
    "type": "A factor has a relativity for each level; a numeric variable has a slope; `date` reads numbers as dates.",
    "base": "The level with relativity 1.",
    "groups": "New levels, each with a list of old ones; or a file of two columns, old level and new; or `auto`.",
    "unseen": "The level whose rate a level that the fit did not see takes.",
    "transform": "`log` for a number; `year` or `month` makes a factor of a date.",
    "bands": "Rising cuts, each of which starts a band; or `auto`.",
    "smooth": "Fine steps of a number, each drawn towards its neighbours: true, increasing or decreasing.",
    "credibility": "Draws each level towards the collective, by the variance between levels.",
    "near": "The two columns with a level's coordinates. Draws each level towards its neighbours on the map.",
    "penalty": "Fixes the strength of `smooth`, `credibility` or `near`, which is otherwise estimated.",
    "spline": "A natural cubic spline with this many coefficients.",
    "clip": "The least and the greatest value. Those beyond are taken as these.",
    "price_at": "Makes the variable a control: fitted, then held at this value in all pricing.",
}


class _AsAnEditorReads(GenerateJsonSchema):
    """ratefit takes every value as text, but an editor's YAML has made 2021 a number and NO a boolean."""

    def str_schema(self, schema: Any) -> dict[str, Any]:
        return {"type": ["string", "number", "boolean"]}

    def tagged_union_schema(self, schema: Any) -> dict[str, Any]:
        return {"anyOf": [self.generate_inner(choice) for choice in schema["choices"].values()]}

    def function_before_schema(self, schema: Any) -> dict[str, Any]:
        inner = self.generate_inner(schema["schema"])
        return {"anyOf": [inner, inner["items"]]} if schema["function"]["function"] is one_or_many.func else inner

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def config_schema() -> dict[str, Any]:
    top = TopLevel.model_json_schema(schema_generator=_AsAnEditorReads, ref_template="#/definitions/{model}")
    sections = top.pop("$defs")
    known = ((top, FAMILIES), (sections["Peril"], FAMILIES), (sections["Severity"], SEVERITIES))
    for section, names in (*known, (sections["Model"], FAMILIES | SEVERITIES)):
        family = {"type": "string", "anyOf": [{"enum": list(names)}, {"pattern": "[A-Z]"}]}  # capitals are allowed
        section["properties"]["family"] = {"anyOf": [family, {"type": "array", "items": family}]}
    top["properties"]["data"] = {"anyOf": [{"type": "string"}, {"$ref": "#/definitions/Data"}]}
    for section in (top, *sections.values()):
        section["type"] = ["object", "null"]
        section["properties"] = {key: _described(key, own) for key, own in section["properties"].items()}
    # Draft 7 is the one that every editor knows.
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A ratefit config"}
    return head | top | head | {"type": "object", "required": ["claims"], "definitions": sections}


def _described(key: str, own: dict[str, Any]) -> dict[str, Any]:
    """A key with no value is as if it were not there."""
    default, null = own.get("default"), {"type": "null"}
    rule = {part: value for part, value in own.items() if part != "default"}
    forms = [each for each in (rule["anyOf"] if list(rule) == ["anyOf"] else [rule]) if each != null]
    shown = {"default": default} if isinstance(default, str | int | float) else {}
    return {"description": _MEANINGS.get(key, ""), "anyOf": [*forms, null], **shown}
