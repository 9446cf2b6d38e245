"""The keys that bring in the cost of claims: a claims file, `amount` and `severity`."""

from collections.abc import Iterator, Sequence

from ratefit.component import Component
from ratefit.config import schema
from ratefit.config.models import model_specs
from ratefit.config.spec import ConfigOrigin, KeyPath, ModelSpec
from ratefit.data.conditions import Condition
from ratefit.data.roles import EACH_ROW, ClaimsJoin
from ratefit.errors import quoted
from ratefit.families.registry import GAMMA, SEVERITIES


def conditions_of(
    texts: Sequence[str] | None, key: KeyPath, origin: ConfigOrigin, problems: list[str]
) -> tuple[str, ...]:
    conditions = []
    for index, text in enumerate(texts or ()):
        try:
            conditions.append(Condition.parse(text).text)
        except ValueError as error:
            problems.append(f"{origin.locate((*key, index))}: {error}")
    return tuple(conditions)


def join_of(top: schema.TopLevel, peril: str | None, origin: ConfigOrigin, problems: list[str]) -> ClaimsJoin | None:
    if not isinstance(keys := top.claims, schema.ClaimsFile):
        return None
    groups = top.perils.groups if top.perils else {}
    return ClaimsJoin(
        match=tuple(keys.match.items() if isinstance(keys.match, dict) else zip(keys.match, keys.match, strict=True)),
        date=keys.date,
        year=keys.year,
        id=EACH_ROW if keys.id and keys.id.lower() == EACH_ROW else keys.id,
        where=conditions_of(keys.where, ("claims", "where"), origin, problems),
        drop=top.on_unmatched == "drop",
        peril_column=top.perils.column if top.perils else None,
        peril_groups={label: group for group, labels in groups.items() for label in labels},
        peril=peril,
    )


def severity_specs(top: schema.TopLevel, origin: ConfigOrigin, problems: list[str]) -> list[ModelSpec]:
    """They take no key from the frequency's."""
    if not top.amount:
        return []
    keys = top.severity or schema.Severity()
    keys = keys if keys.family else keys.model_copy(update={"family": [GAMMA.name]})
    if keys.zero:
        problems.append(f"{origin.locate(('severity', 'zero'))}: nil claims are allowed for by the load. Remove it.")
    return model_specs(keys, SEVERITIES, top.rebalance, origin, problems, Component.SEVERITY)[0]


def cost_faults(top: schema.TopLevel, faulty: set[str]) -> Iterator[tuple[KeyPath, str]]:
    """Keys that do not go together. Those in `faulty` have a fault of their own, and are not also missing."""
    in_a_file, claims = isinstance(top.claims, schema.ClaimsFile), top.claims
    if top.amount and "average_cost" in top.model_fields_set:
        yield ("average_cost",), "with `amount`, the cost of a claim is modelled. Remove one of the two."
    for key in ("severity", "perils"):
        if getattr(top, key) and not top.amount and "amount" not in faulty:
            yield (key,), "this needs `amount`, the column with the cost of the claims."
    for key in ("perils", "on_unmatched"):
        if getattr(top, key) and not in_a_file and "claims" not in faulty:
            yield (key,), "this needs a claims file, as `claims: {path: claims.csv, match: [policy]}`."
    if top.perils:
        labels = [label for own in top.perils.groups.values() for label in set(own)]
        if twice := next((label for label in labels if labels.count(label) > 1), None):
            yield ("perils", "groups"), f"{quoted(twice)} is in two groups. Keep one."
        if not top.perils.column:
            yield ("perils",), "`column` is missing. Name the column of the claims file that tells the perils apart."
    amounts = [name.casefold() for name in top.amount or ()]
    if len(set(amounts)) < len(amounts):
        yield ("amount",), "a column is listed twice, and its cost would count twice. Keep one."
    if isinstance(claims, str) and claims.casefold() in amounts:
        yield ("amount",), f"{quoted(claims)} is the claim count. Name the column with their cost."
    if not isinstance(claims, schema.ClaimsFile):
        return
    if not claims.match:
        yield ("claims",), "`match` is missing. List the columns that tie a claim to its policy, as `match: [policy]`."
    if top.weights:
        yield ("weights",), "a row that stands for several policies cannot be matched to claims. Remove it."
    if claims.year and not claims.date:
        yield ("claims", "year"), "this needs `date`. If both files have the year, add it to `match` instead."
    if claims.date and not claims.year and not isinstance(top.exposure, schema.Period) and "exposure" not in faulty:
        advice = "Give `exposure` as {from: COLUMN, to: COLUMN}, or name the policies' calendar year under `year`."
        yield ("claims", "date"), f"nothing says which period a row of the policies covers. {advice}"
