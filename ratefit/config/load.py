"""A config file or mapping to a `Config`."""

import copy
import math
import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ratefit import limits
from ratefit.config import schema
from ratefit.config.costs import conditions_of, cost_faults, join_of, severity_specs
from ratefit.config.groups_file import Groups, read_groups
from ratefit.config.models import model_specs
from ratefit.config.notice_policy import notice_policy
from ratefit.config.perils import overlaid
from ratefit.config.spec import Config, ConfigOrigin
from ratefit.config.yaml_text import read_yaml
from ratefit.data.roles import ClaimsJoin, ColumnRoles, CoverPeriod
from ratefit.design.effect import INTERCEPT
from ratefit.errors import RatefitError, quoted, raise_together, suggest_name
from ratefit.families.base import Family
from ratefit.families.registry import FAMILIES
from ratefit.io.spec import READING_KEYS, DataSpec
from ratefit.terms.base import AUTO, Declaration
from ratefit.terms.registry import declared_kind
from ratefit.values import parse_number
from ratefit.wording import in_section

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]


def read_config(
    source: ConfigSource, families: Iterable[Family] = (), groups: Mapping[str, Groups] | None = None
) -> Config:
    """Faults that leave the rest readable come back in `Config.problems`; the others raise.

    `groups` is what each variable's file of groups held at the fit.
    """
    known = FAMILIES | {family.name: family for family in families}
    if isinstance(source, Mapping):
        tree, origin, problems = _as_text(source, known), ConfigOrigin(), list[str]()
    elif isinstance(source, str | os.PathLike):
        tree, origin, problems = read_yaml(Path(source).expanduser())
    else:
        raise RatefitError(f"A config is the path of a YAML file or a mapping, not {type(source).__name__}.")
    if not isinstance(tree, dict):
        raise RatefitError(
            f"{origin.name}: a config is a mapping of keys such as `data`, `claims` and `family`.\n"
            "`ratefit init DATA` drafts one from a data file."
        )
    return _config(tree, origin, known, groups, problems)


def _config(
    tree: dict[str, Any],
    origin: ConfigOrigin,
    known: Mapping[str, Family],
    groups: Mapping[str, Groups] | None,
    problems: list[str],
    peril: str | None = None,
) -> Config:
    given = {key for key, value in tree.items() if value is not None}
    top, faults = schema.validate(tree, origin)
    faulty = given - set(tree)  # a key with a fault of its own is not also missing
    problems += faults
    problems += [f"{origin.locate(key)}: {message}" for key, message in cost_faults(top, faulty)]
    folder, join = Path(origin.name).parent if origin.path else Path(), join_of(top, peril, origin, problems)
    in_perils = bool(top.perils and join and not peril)
    unfit = in_perils or faulty & {"family", "models"}
    models, notices = ([], []) if unfit else model_specs(top, known, top.rebalance, origin, problems)
    if top.claims is None and "claims" not in faulty:
        problems.append(f"{origin.name}: `claims` is missing. Name the column of claim counts, as `claims: claims`.")
    roles, settings = _roles(top, join, origin, problems), _settings(top, in_perils)
    read = _group_files(settings["variables"], folder, origin, problems) if groups is None else groups
    claims = (
        top.claims.model_dump(include=set(schema.Data.model_fields)) if isinstance(top.claims, schema.Data) else None
    )

    def of_peril(name: str) -> Config:
        return _config(*overlaid(copy.deepcopy(tree), origin, name), known, groups, [], name)

    return Config(
        origin=origin,
        settings=settings if isinstance(roles.exposure, CoverPeriod) else settings | {"exposure": roles.exposure},
        data=DataSpec.from_config(top.data.model_dump(), folder),
        roles=roles,
        variables={
            name: _declaration(name, keys, read.get(name), origin, problems)
            for name, keys in settings["variables"].items()
        },
        models=tuple(models),
        severity_models=() if in_perils else tuple(severity_specs(top, origin, problems)),
        cap=top.severity.cap if top.severity else None,
        claims_data=None if claims is None else DataSpec.from_config(claims, folder),
        peril_config=of_peril if in_perils else None,
        average_cost=top.average_cost,
        rebalance=top.rebalance,
        output=folder / os.path.expanduser(top.output) if top.output else None,
        seed=top.seed,
        checks=top.checks.model_dump(exclude_none=True, exclude={"fail_on"}),
        notice_policy=notice_policy(top, origin, problems),
        group_files=read,
        notices=tuple(notices),
        faults=tuple(problems),
    )


def _roles(top: schema.TopLevel, join: ClaimsJoin | None, origin: ConfigOrigin, problems: list[str]) -> ColumnRoles:
    plain = {"exposure_per_year", "weights", "policy", "on_missing", "empty_claims"}
    claims = top.claims if isinstance(top.claims, str) else "the claims file" * bool(join)
    peril = (join and join.peril) or ""
    cover = top.perils.models[peril].where if top.perils and peril else None
    return ColumnRoles(
        claims,
        _exposure(top, origin, problems),
        **top.model_dump(include=plain, exclude_none=True),
        missing=DataSpec.from_config(top.data.model_dump(), Path()).missing,
        where=conditions_of(top.where, ("where",), origin, problems),
        amount=tuple(top.amount or ()),
        join=join,
        cover=conditions_of(cover, ("perils", "models", peril, "where"), origin, problems),
    )


def _settings(top: schema.TopLevel, in_perils: bool) -> dict[str, Any]:
    """Under `perils` the model keys stay as they were written, since they are only defaults."""
    model_keys, given = {"models", *schema.Model.model_fields}, top.model_dump(exclude_unset=True, by_alias=True)
    apart = {"variables", "severity", "perils", *["average_cost"] * bool(top.amount)}
    settings = top.model_dump(exclude=model_keys | apart, exclude_none=True, by_alias=True)
    settings["variables"] = given.get("variables", {})
    written = {"claims", "perils", *([*model_keys, "severity"] if in_perils else [])}
    if top.severity:
        settings["severity"] = top.severity.model_dump(include={"cap", "tariff"}, exclude_none=True)
    return settings | {key: value for key, value in given.items() if key in written}


def reading_spec(reading: Mapping[str, Any] | None) -> DataSpec:
    """Reading keys given apart from a config, for a file to draft from, price or score."""
    if not isinstance(reading, Mapping | None):
        raise RatefitError('`reading` is a mapping of reading keys, such as {"sheet": "2025"}.')
    given = {key: value for key, value in (reading or {}).items() if value is not None and (value or key != "encoding")}
    if strange := next((str(key) for key in given if key not in READING_KEYS), None):
        raise RatefitError(f"`reading` has no key {quoted(strange)}. {suggest_name(strange, READING_KEYS)}")
    top, problems = schema.validate({"data": _as_text(given, {})}, ConfigOrigin("reading"))
    raise_together(problems)
    return DataSpec(**given | top.data.model_dump(exclude_unset=True))


def _as_text(value: Any, families: dict[str, Family], depth: int = 0) -> Any:
    """A Python mapping as the tree that its YAML would give. A user's family is replaced by its name."""
    if depth > limits.CONFIG_DEPTH:
        raise RatefitError(f"config: nesting is limited to {limits.CONFIG_DEPTH} levels.")
    if isinstance(value, Family):
        if families.setdefault(value.name, value) is not value:
            raise RatefitError(f"config: two families are named {quoted(value.name)}. Give each law its own name.")
        return value.name
    if isinstance(value, Mapping):
        return {str(key): _as_text(item, families, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_as_text(item, families, depth + 1) for item in value]
    return None if value is None else str(value)


def _exposure(top: schema.TopLevel, origin: ConfigOrigin, problems: list[str]) -> str | float | CoverPeriod:
    if (text := top.exposure) is None:
        return 1.0
    if isinstance(text, schema.Period):
        if top.exposure_per_year != 1:
            problems.append(
                f"{origin.locate(('exposure_per_year',))}: exposure from dates is in years. Remove this key."
            )
        return CoverPeriod(text.start, text.end, text.inclusive, text.until)
    value = parse_number(text)
    if math.isnan(value):
        return text
    if not 1 / limits.MAGNITUDE <= value <= limits.MAGNITUDE:
        problems.append(f"{origin.locate(('exposure',))}: {text} should be a positive number, or the name of a column.")
    return value


def _group_files(
    variables: Mapping[str, Any], folder: Path, origin: ConfigOrigin, problems: list[str]
) -> dict[str, Groups]:
    found = {}
    for name, keys in variables.items():
        if isinstance(path := keys.get("groups"), str) and path != AUTO:
            try:
                with in_section(None):
                    found[name] = read_groups(path, folder)
            except RatefitError as error:
                found[name] = {}
                problems.append(f"{origin.locate(('variables', name, 'groups'))}: {error}")
    return found


def _declaration(
    name: str, keys: Mapping[str, Any], groups: Groups | None, origin: ConfigOrigin, problems: list[str]
) -> Declaration:
    file, keys = (None, keys) if groups is None else (keys["groups"], {**keys, "groups": groups})
    kind, faults = declared_kind(keys)
    if name == INTERCEPT:
        advice = "Give it another name, with `column: intercept`."
        faults.append(("column", f"a variable cannot be named `intercept`. {advice}"))
    declaration = Declaration(
        name,
        keys.get("column", name),
        kind,
        keys,
        partial(origin.locate, ("variables", name)),
        is_listed=True,
        groups_file=file,
    )
    problems += [f"{declaration.locate_key(key)}: {message}" for key, message in faults]
    return declaration
