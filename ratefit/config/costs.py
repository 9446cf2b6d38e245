"""This module reads and checks the keys for the cost of claims: a claims file, `amount`, `severity` and `perils`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ratefit.component import Component
from ratefit.config import schema
from ratefit.config.models import model_specs
from ratefit.config.spec import ConfigOrigin, KeyPath, ModelSpec
from ratefit.data.conditions import Condition
from ratefit.data.roles import EACH_ROW, ClaimsJoin
from ratefit.errors import quoted
from ratefit.families.registry import GAMMA, SEVERITIES


class KeyFault(NamedTuple):
    """A fault in the config, with the key at which to report it."""

    key: KeyPath
    message: str


def parse_conditions(
    texts: Sequence[str] | None, key: KeyPath, origin: ConfigOrigin, faults: list[str]
) -> tuple[str, ...]:
    """Return the text of each valid condition in a `where` list, and add a fault for each of the others."""
    conditions = []
    for index, text in enumerate(texts or ()):
        try:
            conditions.append(Condition.parse(text).text)
        except ValueError as error:
            faults.append(f"{origin.locate((*key, index))}: {error}")
    return tuple(conditions)


def claims_join(top: schema.TopLevel, peril: str | None, origin: ConfigOrigin, faults: list[str]) -> ClaimsJoin | None:
    """Return how the claims file is joined to the policies, or None if there is no claims file."""
    claims = top.claims
    if not isinstance(claims, schema.ClaimsFile):
        return None
    if isinstance(claims.match, dict):
        key_columns = tuple(claims.match.items())
    else:
        key_columns = tuple((column, column) for column in claims.match)
    groups = top.perils.groups if top.perils else {}
    return ClaimsJoin(
        match=key_columns,
        date=claims.date,
        year=claims.year or (top.period if claims.date else None),
        id=EACH_ROW if claims.id and claims.id.lower() == EACH_ROW else claims.id,
        where=parse_conditions(claims.where, ("claims", "where"), origin, faults),
        drop=top.on_unmatched == "drop",
        peril_column=top.perils.column if top.perils else None,
        peril_groups={label: group for group, labels in groups.items() for label in labels},
        peril=peril,
        count=claims.count,
        duplicates=claims.duplicates,
        reported=claims.reported,
        booked=claims.booked,
    )


def severity_specs(top: schema.TopLevel, origin: ConfigOrigin, faults: list[str]) -> list[ModelSpec]:
    """Return the severity models, of which there are none without `amount`.

    The default is a gamma with an intercept alone. No model key is inherited from the frequency models.
    """
    if not top.amount:
        return []
    section = top.severity or schema.Severity()
    if not section.family:
        section = section.model_copy(update={"family": [GAMMA.name]})
    if section.zero:
        faults.append(
            f"{origin.locate(('severity', 'zero'))}: nil claims are allowed for by the load. Remove this key."
        )
    models, _ = model_specs(section, SEVERITIES, top.rebalance, origin, faults, Component.SEVERITY)
    return models


def check_cost_keys(top: schema.TopLevel, invalid_keys: set[str]) -> Iterator[KeyFault]:
    """Yield a fault for each cost key that conflicts with another key, or lacks a key that it needs.

    `invalid_keys` are the top-level keys that validation removed. They already have a fault, so they are not also
    reported as missing.
    """
    if top.amount and "average_cost" in top.model_fields_set:
        yield KeyFault(("average_cost",), "with `amount`, the cost of a claim is modelled. Remove one of the two.")
    for key in ("severity", "perils", "recoveries"):
        if getattr(top, key) and not top.amount and "amount" not in invalid_keys:
            yield KeyFault((key,), "this needs `amount`, the column with the cost of the claims.")
    has_claims_file = isinstance(top.claims, schema.ClaimsFile)
    for key in ("perils", "on_unmatched"):
        if getattr(top, key) and not has_claims_file and "claims" not in invalid_keys:
            yield KeyFault((key,), "this needs a claims file, as `claims: {path: claims.csv, match: [policy]}`.")
    if top.perils:
        yield from _check_perils(top.perils)
    yield from _check_amount(top)
    if isinstance(top.claims, schema.ClaimsFile):
        yield from _check_claims_file(top, top.claims, invalid_keys)


def _check_perils(perils: schema.Perils) -> Iterator[KeyFault]:
    labels = [label for group in perils.groups.values() for label in set(group)]
    if repeated_label := next((label for label in labels if labels.count(label) > 1), None):
        yield KeyFault(("perils", "groups"), f"{quoted(repeated_label)} is in two groups. Keep one.")
    if not perils.column:
        yield KeyFault(("perils",), "`column` is missing. Name the column of the claims file that gives the peril.")


def _check_amount(top: schema.TopLevel) -> Iterator[KeyFault]:
    amount_columns = [name.removeprefix("-").strip().casefold() for name in top.amount or ()]
    if len(set(amount_columns)) < len(amount_columns):
        yield KeyFault(("amount",), "a column is listed twice, and its cost would count twice. Keep one.")
    if isinstance(top.claims, str) and top.claims.casefold() in amount_columns:
        yield KeyFault(("amount",), f"{quoted(top.claims)} is the claim count. Name the column of claim amounts.")


def _check_claims_file(top: schema.TopLevel, claims: schema.ClaimsFile, invalid_keys: set[str]) -> Iterator[KeyFault]:
    """Yield a fault for each reason why the claims could not be matched to the rows of the policies."""
    if not claims.match:
        yield KeyFault(
            ("claims",), "`match` is missing. List the columns that tie a claim to its policy, as `match: [policy]`."
        )
    if top.weights:
        yield KeyFault(("weights",), "a row that stands for several policies cannot be matched to claims. Remove it.")
    if claims.count and claims.id and claims.id.lower() != EACH_ROW and claims.duplicates != "latest":
        yield KeyFault(
            ("claims", "count"), "with `id`, the rows of a claim number are one claim. Remove one of the two."
        )
    if claims.year and not claims.date:
        yield KeyFault(("claims", "year"), "this needs `date`. If both files have the year, add it to `match` instead.")
    rows_have_period = claims.year or top.period or isinstance(top.exposure, schema.Period)
    if claims.date and not rows_have_period and "exposure" not in invalid_keys:
        yield KeyFault(
            ("claims", "date"),
            "nothing says which period a row of the policies covers. Give `exposure` as {from: COLUMN, to: COLUMN}, "
            "or name the policies' calendar year under `year`.",
        )
