"""This module gives the keys of a config as a JSON Schema, with which an editor can complete and check them."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from ratefit.config.schema import TopLevel
from ratefit.families.registry import FAMILIES, SEVERITIES
from ratefit.values import one_or_many

FILE_NAME = "ratefit.schema.json"

_KEY_DESCRIPTIONS = {
    "data": "The policy records: a path, folder or glob relative to the config, or `path` with the reading keys.",
    "path": "A path, folder or glob, relative to the config.",
    "sheet": "The sheet of the workbook to read.",
    "encoding": "The file's encoding, such as cp1250.",
    "separator": "The character between the fields of a text file, or `tab`.",
    "decimal": "The file's decimal mark.",
    "date_order": "The order of day, month and year in dates such as 01/02/2024.",
    "widths": "The width of each column of fixed-width text: a list, or a mapping from names if there is no header.",
    "date_origin": "The origin of dates that are written as counts of days: a date, or a name such as sas, r or excel.",
    "century_start": "The first of the hundred years that two-digit years stand for: one year, or one for each column.",
    "time_zone": "The zone, such as Europe/Paris, to whose calendar dates the file's times are converted.",
    "header_row": "The line or row of the header, counted from 1.",
    "footer_rows": "The number of rows at the end that are not records. With 0, a row that looks like a total is read.",
    "missing": "Codes for a missing value: one list for all columns, or a list under each column's name.",
    "claims": "The column of claim counts, or a file with a row for each claim, as {path: FILE, match: [COLUMN]}.",
    "match": "The columns that join a claim to its policy: a list, or each policy column with its claims column.",
    "date": "The column with the date of loss. A claim is matched to the policy row whose period includes that date.",
    "year": "The column of the policies with the calendar year of each row, against which `date` is matched.",
    "id": "The column of claim numbers, if rows are payments to add up by claim, or `none` if each row is a claim.",
    "amount": (
        "The column of claim amounts: the cost of each claim in a claims file, or else the total for each row. "
        "The columns of a list are added up, and one with a leading minus is subtracted."
    ),
    "count": "The column of a claims file with the number of claims that each row stands for.",
    "duplicates": "`drop` leaves out exact copies, `latest` keeps each claim's latest valuation, and `keep` uses all.",
    "recoveries": "With `net`, a claim with a negative total is allowed, and reduces the cost through the load.",
    "reversals": "With `net`, rows of negative exposure are netted off within their policy and rating values.",
    "overlaps": "`trim` stops a row where its policy's next row starts. `keep` says that rows may run side by side.",
    "by": "The columns that identify one insured risk, whose rows must not overlap. The default is the policy number.",
    "on_unmatched": "What to do with a claim that matches no row of the policies.",
    "severity": "The severity models, which predict the cost of a claim, and their large-loss `cap`.",
    "cap": "The large-loss cap on each claim in the severity model. The excess is added back as a flat load.",
    "perils": "Fits a frequency model and a severity model for each peril in a `column` of the claims file.",
    "exposure": "The exposure: a column, one number for every record, or {from: COLUMN, to: COLUMN} for two dates.",
    "from": "The column with the first day of cover.",
    "to": "The column with the end of cover, or a list of such columns, of which the earliest date counts.",
    "inclusive": "Whether the last day of cover counts towards the exposure.",
    "until": "The date of the extract. Cover with no end date, or with a later one, is cut off at this date.",
    "exposure_per_year": "The units of exposure in a policy-year: 12 for months, 365.25 for days.",
    "weights": "A column with the number of identical records that each row stands for.",
    "policy": "A column that identifies the rows of one policyholder.",
    "where": 'Conditions that a row must meet to be fitted or scored, such as "Year >= 2019".',
    "variables": "How columns become rating variables.",
    "on_missing": "What to do with a row that has an empty rating variable.",
    "empty_claims": "What to do with an empty claim count. `zero` reads it as no claims.",
    "average_cost": "A fixed cost per claim. The premium is the claim frequency times this.",
    "rebalance": "Applies an off-balance factor to each model, so that expected claims equal actual claims.",
    "tariff": "The name of the model that is selected for pricing.",
    "output": "The run folder, relative to the config.",
    "csv_bom": "Starts each CSV file with a byte-order mark, so that Excel shows accented letters correctly.",
    "seed": "The random seed for cross-validation folds and randomised residuals.",
    "checks": "Checks on the fit. If one fails, `fit` exits with code 1.",
    "fail_on": "The notices that fail the fit, by code or by severity. A severity includes all higher ones.",
    "accept": "Codes of notices, each with the reason why it is accepted. An accepted notice fails no check.",
    "min_level_claims": "The fewest claims that a level may have.",
    "max_balance_error": "The largest allowed gap between expected and actual claims, as a share of actual claims.",
    "models": "Named models, each with its own model keys. Under `perils`, the keys that each peril overrides.",
    "family": "The distribution of the claim count, or of the claim amount. At the top level it may be a list.",
    "mean": "The terms of the claim frequency, or of the expected severity: a, a*b or a:b.",
    "dispersion": "The terms of the dispersion.",
    "zero": "The terms of the share of excess zeros.",
    "interactions": "`auto` adds to the mean the two-way interactions that the claims support.",
    "screened": "The interactions in `mean` that `select --interactions` chose. `validate` chooses again in each fold.",
    "offset": "A column with a known multiplier of each record's rate. Give the multiplier itself, not its logarithm.",
    "link": "`log` for a multiplicative tariff, `identity` for an additive one.",
    "method": "The method of estimation: maximum likelihood, the EM algorithm or the method of moments.",
    "std_errors": "The kind of standard errors. Robust ones are clustered by `policy`.",
    "fixed": "Coefficients that are fixed at given values, on the link scale.",
    "relativities": "Relativities of the mean that are fixed at given values.",
    "max_iterations": "The most iterations that one run of the optimiser may take.",
    "tolerance": "The Newton decrement below which a fit has converged.",
    "column": "The column to read, if it is not the variable's name. Under `perils`, the column that gives the peril.",
    "type": "A factor has a relativity for each level; a numeric variable has a slope; `date` reads numbers as dates.",
    "base": "The base level, whose relativity is 1.",
    "groups": "New levels, each with a list of old ones; or a file of two columns, old level and new; or `auto`.",
    "unseen": "The level whose rate is used for any level that was not in the fitted data.",
    "transform": "`log` takes the logarithm of a number. `year` or `month` turns a date into a factor.",
    "bands": "Cut points in increasing order, each of which starts a band, or `auto`.",
    "smooth": "Fits a number in narrow steps, each smoothed towards its neighbours: true, increasing or decreasing.",
    "jitter": "With false, no step of a smoothed curve may move on its own, against both of its neighbours.",
    "order": "The levels of a factor, in their natural order. With `smooth`, each is smoothed towards its neighbours.",
    "credibility": "Shrinks each level towards the overall mean, by an amount set by the variance between levels.",
    "near": "The two columns with a level's coordinates. Each level is smoothed towards its neighbours on the map.",
    "penalty": "Fixes the penalty weight of `smooth`, `credibility` or `near`, which is otherwise estimated.",
    "spline": "A natural cubic spline with this many coefficients.",
    "clip": "A minimum and a maximum. A value outside this range is replaced by the nearer limit.",
    "reported": "The column of a claims file with the date on which each claim was reported.",
    "booked": "The column of a claims file with the date of each transaction, or of each valuation.",
    "period": "The column with each row's calendar year, for development and trend where there are no dates of cover.",
    "development": "Develops the claims to ultimate, from the claims file, a triangle or selected factors.",
    "as_of": "The date at which the claims are valued. It ends the exposure, and later claims are set aside.",
    "triangle": "A file with a cumulative triangle of the cost, or one each for `claims`, `cost` and `capped_cost`.",
    "cost": "Selected factors to ultimate for the cost, by age in months, such as {12: 1.45, 24: 1.12}.",
    "capped_cost": "Selected factors to ultimate for the cost up to the cap. The default is those of the cost.",
    "latest": "The number of latest years whose link ratios are averaged. The default is all of them.",
    "tail": "The development beyond the triangle: a factor, or a curve, `exponential` or `inverse_power`.",
    "trend": "The yearly trends of `frequency` and `severity`, up to the average date of loss under the new rates.",
    "frequency": "The yearly trend of the claim frequency: a rate, `auto`, or {before: RATE, DATE: RATE}.",
    "rates": "When the new rates take effect, how long they stay in force, and the term of a policy.",
    "effective": "The first day of the new rates. The default is the day after `as_of`.",
    "months_in_force": "The months for which policies will be written at the new rates.",
    "term_months": "The term of a policy, in months.",
    "loadings": "The expenses and the profit that take the pure premium to the gross premium.",
    "claims_handling": "The cost of handling claims, as a share of their cost.",
    "variable": "The variable expenses, as a share of the gross premium.",
    "profit": "The underwriting profit, as a share of the gross premium.",
    "minimum": "The lowest gross premium for a policy-year.",
    "round": "The gross premium is rounded to a multiple of this amount.",
    "indication": "The current premium and the choices for `ratefit indicate`.",
    "annual_premium": "The column with each row's premium for a whole year, as it was charged.",
    "earned_premium": "The column with the premium that each row earned over its exposure.",
    "rate_changes": "The past changes in the rates, by the date on which each took effect, such as {2025-01-01: 0.05}.",
    "years": "The number of latest accident years in the indication. The default is all of them.",
    "premium_trend": "The yearly trend of the average premium at current rates: a rate, or {before: RATE, DATE: RATE}.",
    "latest_premium": "For two-step trending, the latest `average` written premium, and the date it was `written` on.",
    "written": "The average date on which the latest premium was written.",
    "fixed_expense_ratio": "The fixed expenses as a share of the premium, in place of `fixed` under `loadings`.",
    "full_credibility": "The number of claims that gives full credibility.",
    "complement": "The complement of credibility: a rate change, or for the pure-premium method a pure premium.",
    "average": "How link ratios are averaged. `medial` leaves out the highest and the lowest.",
    "current_tariff": "Today's rates: a run folder, an export folder, or a simple tariff file as CSV or a workbook.",
    "anchor": "Shrinks each relativity of the premium towards that of the current tariff, by credibility.",
    "protected": "Variables that are fitted, and then averaged out of every premium over the book's mix of them.",
    "zones": "Groups the relativities of the premium into this many rate classes.",
    "selections": "Changes to the relativities of the premium, in order: a list, or the path of a YAML file with it.",
    "peril": "The one peril that a selection applies to. The default is every peril.",
    "levels": "The levels that a selection applies to. The default is all of them.",
    "set": "The relativity of the chosen levels, or a relativity under the name of each level.",
    "scale": "The factor by which the chosen relativities are multiplied.",
    "shape": "`flat` gives the chosen levels their mean, and `linear` joins the first and the last by a straight line.",
    "min": "The lowest relativity.",
    "max": "The highest relativity.",
    "max_change": "The largest change of a relativity from the current tariff's, such as 0.1 for 10%.",
    "refit": "Holds this table at its selected relativities, and estimates the other variables again around it.",
    "why": "The reason for a selection, which the report shows.",
    "report": "The actuary's own words in the report and the workbook.",
    "title": "The title of the report.",
    "author": "The author of the report.",
    "notes": "Notes for the report's first page: one text, or a list of paragraphs.",
    "price_at": "Makes this a control variable, which is fitted and then fixed at this value in all pricing.",
}
# In these sections, a key has another meaning than it has elsewhere.
_DESCRIPTIONS_BY_SECTION = {
    "Development": {
        "claims": "Selected factors to ultimate for the claim count, by age in months, such as {12: 1.08}."
    },
    "Trends": {"severity": "The yearly trend of the cost of a claim: a rate, `auto`, or {before: RATE, DATE: RATE}."},
    "Loadings": {"fixed": "The fixed expenses of a policy-year, as an amount."},
    "Selection": {
        "variable": "The variable whose table is changed, or an interaction such as use:region.",
        "from": "The lowest number or date that the selection applies to.",
        "to": "The number or date from which the selection no longer applies.",
        "round": "The number of decimals to which the relativities are rounded, within any bounds.",
    },
    "LatestPremium": {"average": "The latest average written premium per unit of exposure, at current rates."},
    "Indication": {"method": "Whether the indication compares losses with premium, or with exposure."},
}


class _EditorSchemaGenerator(GenerateJsonSchema):
    """A generator of the schema for a config as an editor parses it, which is not quite as ratefit does."""

    def str_schema(self, schema: Any) -> dict[str, Any]:
        """Allow any scalar for text: ratefit reads 2021 and NO as text, and an editor as a number and a boolean."""
        return {"type": ["string", "number", "boolean"]}

    def tagged_union_schema(self, schema: Any) -> dict[str, Any]:
        return {"anyOf": [self.generate_inner(choice) for choice in schema["choices"].values()]}

    def function_before_schema(self, schema: Any) -> dict[str, Any]:
        """Allow a single item in place of a list, wherever ratefit does."""
        inner = self.generate_inner(schema["schema"])
        if schema["function"]["function"] is one_or_many.func:
            return {"anyOf": [inner, inner["items"]]}
        return inner

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def config_schema() -> dict[str, Any]:
    """Return the JSON Schema of a config, in draft 7, which is the version that every editor knows."""
    top = TopLevel.model_json_schema(schema_generator=_EditorSchemaGenerator, ref_template="#/definitions/{model}")
    sections = top.pop("$defs")
    for section, families in (
        (top, FAMILIES),
        (sections["Peril"], FAMILIES),
        (sections["Severity"], SEVERITIES),
        (sections["Model"], FAMILIES | SEVERITIES),
    ):
        section["properties"]["family"] = _family_schema(list(families))
    top["properties"]["data"] = {"anyOf": [{"type": "string"}, {"$ref": "#/definitions/Data"}]}
    for section in (top, *sections.values()):
        section["type"] = ["object", "null"]
        section["properties"] = {key: _key_schema(key, generated) for key, generated in section["properties"].items()}
    for name, descriptions in _DESCRIPTIONS_BY_SECTION.items():
        for key, description in descriptions.items():
            sections[name]["properties"][key]["description"] = description
    for section in (top, sections["Peril"]):
        section["properties"]["trend"]["anyOf"].insert(0, {"const": "auto"})
    heading = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A ratefit config"}
    # The heading is merged twice: first to lead the file, and then to replace the title that pydantic gives.
    return heading | top | heading | {"type": "object", "required": ["claims"], "definitions": sections}


def _family_schema(names: list[str]) -> dict[str, Any]:
    # ratefit accepts a family's name in any case, so the editor must let a name with capitals pass.
    family = {"type": "string", "anyOf": [{"enum": names}, {"pattern": "[A-Z]"}]}
    return {"anyOf": [family, {"type": "array", "items": family}]}


def _key_schema(key: str, generated: dict[str, Any]) -> dict[str, Any]:
    """Return a key's schema with its description, and with null allowed, since a key with no value is ignored."""
    null = {"type": "null"}
    constraints = {keyword: value for keyword, value in generated.items() if keyword != "default"}
    alternatives = constraints["anyOf"] if list(constraints) == ["anyOf"] else [constraints]
    non_null = [alternative for alternative in alternatives if alternative != null]
    key_schema: dict[str, Any] = {"description": _KEY_DESCRIPTIONS.get(key, ""), "anyOf": [*non_null, null]}
    if isinstance(generated.get("default"), str | int | float):
        key_schema["default"] = generated["default"]
    return key_schema
