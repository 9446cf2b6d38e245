"""This module builds a `Config` from a YAML file or a Python mapping."""

import copy
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ratefit import limits
from ratefit.config import schema
from ratefit.config.costs import KeyFault, check_cost_keys, claims_join, parse_conditions, severity_specs
from ratefit.config.file_schema import Data
from ratefit.config.groups_file import LevelGroups, read_groups
from ratefit.config.models import model_specs
from ratefit.config.notice_policy import notice_policy
from ratefit.config.perils import apply_peril_overrides
from ratefit.config.rate_level import RATE_LEVEL_KEYS, check_rate_level_keys, rate_level_spec, timing
from ratefit.config.selections import rate_selection_spec, selection_settings
from ratefit.config.spec import Config, ConfigOrigin, ModelSpec
from ratefit.config.yaml_text import read_yaml
from ratefit.data.roles import ClaimsJoin, ColumnRoles, CoverPeriod
from ratefit.design.effect import INTERCEPT
from ratefit.errors import RatefitError, quoted, raise_together, suggest_name
from ratefit.families.base import Family
from ratefit.families.registry import FAMILIES, POISSON
from ratefit.io.spec import READING_KEYS, DataSpec
from ratefit.notices import Notice
from ratefit.terms.base import AUTO, Declaration
from ratefit.terms.registry import declared_kind
from ratefit.values import parse_number
from ratefit.wording import in_section

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]


def read_config(
    source: ConfigSource,
    families: Iterable[Family] = (),
    groups: Mapping[str, LevelGroups] | None = None,
    for_indication: bool = False,
) -> Config:
    """Return the config in a YAML file or a mapping.

    Faults that leave the rest of the config readable are returned in `Config.faults`, and the others are raised.
    `families` are user-defined families that the config may name. `groups` has the contents that each variable's file
    of groups had at the fit; if it is None, those files are read. With `for_indication`, the config
    need not have `indication`, nor name a family.
    """
    known_families = FAMILIES | {family.name: family for family in families}
    faults: list[str] = []
    if isinstance(source, Mapping):
        tree = _to_text_tree(source, known_families)
        origin = ConfigOrigin()
    elif isinstance(source, str | os.PathLike):
        tree, origin, faults = read_yaml(Path(source).expanduser())
    else:
        raise RatefitError(f"A config is the path of a YAML file or a mapping, not {type(source).__name__}.")
    if not isinstance(tree, dict):
        raise RatefitError(
            f"{origin.name}: a config is a mapping of keys such as `data`, `claims` and `family`.\n"
            "`ratefit init DATA` drafts one from a data file."
        )
    if for_indication:
        tree["indication"] = tree.get("indication") or {}
        if not tree.get("family") and not tree.get("models"):
            tree["family"] = POISSON.name  # No model is fitted, but its terms say what a trend holds constant.
    return _build_config(tree, origin, known_families, groups, faults)


def reading_spec(reading: Mapping[str, Any] | None) -> DataSpec:
    """Return the validated reading keys that were given outside a config, for a file to draft from, price or score."""
    if not isinstance(reading, Mapping | None):
        raise RatefitError('`reading` is a mapping of reading keys, such as {"sheet": "2025"}.')
    keys = {key: value for key, value in (reading or {}).items() if value is not None}
    if not keys.get("encoding"):
        keys.pop("encoding", None)
    if unknown_key := next((str(key) for key in keys if key not in READING_KEYS), None):
        raise RatefitError(f"`reading` has no key {quoted(unknown_key)}. {suggest_name(unknown_key, READING_KEYS)}")
    top, faults = schema.validate({"data": _to_text_tree(keys, {})}, ConfigOrigin("reading"))
    raise_together(faults)
    return DataSpec(**keys | top.data.model_dump(exclude_unset=True))


def _build_config(
    tree: dict[str, Any],
    origin: ConfigOrigin,
    families: Mapping[str, Family],
    stored_groups: Mapping[str, LevelGroups] | None,
    faults: list[str],
    peril: str | None = None,
) -> Config:
    """Return the config of a book, or of one of its perils. Invalid keys are removed from `tree`."""
    written_keys = {key for key, value in tree.items() if value is not None}
    written_sections = copy.deepcopy({key: tree.get(key) for key in RATE_LEVEL_KEYS})
    top, validation_faults = schema.validate(tree, origin)
    faults += validation_faults
    # A key that was removed for a fault of its own must not also be reported as missing.
    invalid_keys = written_keys - set(tree)
    faults += [f"{origin.locate(key)}: {message}" for key, message in check_cost_keys(top, invalid_keys)]

    join = claims_join(top, peril, origin, faults)
    is_split_by_peril = bool(top.perils and join and not peril)
    models: list[ModelSpec] = []
    notices: list[Notice] = []
    if not is_split_by_peril and not invalid_keys & {"family", "models"}:
        models, notices = model_specs(top, families, top.rebalance, origin, faults)
    if top.claims is None and "claims" not in invalid_keys:
        faults.append(f"{origin.name}: `claims` is missing. Name the column of claim counts, as `claims: claims`.")
    roles = _column_roles(top, join, origin, faults)
    faults += [f"{origin.locate(key)}: {message}" for key, message in _check_correction_keys(roles, invalid_keys)]
    settings = _run_settings(top, roles, is_split_by_peril)

    folder = Path(origin.name).parent if origin.path else Path()
    groups = stored_groups
    if groups is None:
        groups = _read_group_files(settings["variables"], folder, origin, faults)
    variables = {
        name: _declaration(name, keys, groups.get(name), origin, faults) for name, keys in settings["variables"].items()
    }
    severity_models = [] if is_split_by_peril else severity_specs(top, origin, faults)
    policy = notice_policy(top, origin, faults)
    rate_level, key_faults = rate_level_spec(top, folder)
    # A key inside a section may have been removed for its own fault too.
    faulty_keys = invalid_keys | {key for key in RATE_LEVEL_KEYS if written_sections.get(key) != tree.get(key)}
    key_faults += check_rate_level_keys(top, faulty_keys)
    faults += [f"{origin.locate(key)}: {message}" for key, message in key_faults]

    selection = rate_selection_spec(top, peril, folder, origin, faults)
    settings |= selection_settings(selection, top.model_dump(exclude_unset=True, by_alias=True))

    def peril_config(name: str) -> Config:
        peril_tree, peril_origin = apply_peril_overrides(copy.deepcopy(tree), origin, name)
        return _build_config(peril_tree, peril_origin, families, stored_groups, [], name)

    return Config(
        origin=origin,
        settings=settings,
        data=DataSpec.from_config(top.data.model_dump(), folder),
        roles=roles,
        variables=variables,
        models=tuple(models),
        severity_models=tuple(severity_models),
        cap=top.severity.cap if top.severity else None,
        claims_data=_claims_file_spec(top, folder),
        peril_config=peril_config if is_split_by_peril else None,
        average_cost=top.average_cost,
        rebalance=top.rebalance,
        output=folder / os.path.expanduser(top.output) if top.output else None,
        seed=top.seed,
        checks=top.checks.model_dump(exclude_none=True, exclude={"fail_on"}),
        notice_policy=policy,
        rate_level=rate_level,
        selection=selection,
        group_files=groups,
        notices=tuple(notices),
        faults=tuple(faults),
    )


def _check_correction_keys(roles: ColumnRoles, invalid_keys: set[str]) -> Iterator[KeyFault]:
    """Yield a fault if `overlaps` or `reversals` lacks a key that it needs."""
    if roles.trims_overlaps and not roles.risk_columns:
        advice = "Name the policy number here, as `by: policy`, or under `policy` at the top level."
        yield KeyFault(("exposure", "overlaps"), f"nothing says which rows belong to one policy. {advice}")
    if roles.nets_reversals and not isinstance(roles.exposure, str) and "exposure" not in invalid_keys:
        advice = "With dates of cover, list a cancellation date under `to`, or set `overlaps: trim`."
        yield KeyFault(("reversals",), f"this needs a column of `exposure`, which is negative on a reversal. {advice}")


def _claims_file_spec(top: schema.TopLevel, folder: Path) -> DataSpec | None:
    if not isinstance(top.claims, schema.ClaimsFile):
        return None
    return DataSpec.from_config(top.claims.model_dump(include=set(Data.model_fields)), folder)


def _column_roles(
    top: schema.TopLevel, join: ClaimsJoin | None, origin: ConfigOrigin, faults: list[str]
) -> ColumnRoles:
    """Return which columns hold the claims, the exposure and the other roles, and which rows are used."""
    if isinstance(top.claims, str):
        claims = top.claims
    elif join:
        claims = "the claims file"
    else:
        claims = ""
    peril = (join and join.peril) or ""
    cover_conditions = top.perils.models[peril].where if top.perils and peril else None
    copied_keys = {"exposure_per_year", "weights", "policy", "on_missing", "empty_claims"}
    return ColumnRoles(
        claims,
        _parse_exposure(top, origin, faults),
        **top.model_dump(include=copied_keys, exclude_none=True),
        missing=DataSpec.from_config(top.data.model_dump(), Path()).missing,
        where=parse_conditions(top.where, ("where",), origin, faults),
        amount=tuple(column.removeprefix("-").strip() for column in top.amount or ()),
        subtracted=tuple(column[1:].strip() for column in top.amount or () if column.startswith("-")),
        nets_recoveries=top.recoveries == "net",
        nets_reversals=top.reversals == "net",
        join=join,
        cover=parse_conditions(cover_conditions, ("perils", "models", peril, "where"), origin, faults),
        timing=timing(top),
    )


def _run_settings(top: schema.TopLevel, roles: ColumnRoles, is_split_by_peril: bool) -> dict[str, Any]:
    """Return the keys that are not model keys, with defaults applied.

    A book that is split by peril also keeps its model keys as they were written, since they are only the defaults
    for its perils.
    """
    model_keys = {"models", *schema.Model.model_fields}
    written = top.model_dump(exclude_unset=True, by_alias=True)
    keys_without_defaults = model_keys | {"variables", "severity", "perils"}
    if top.amount:
        keys_without_defaults.add("average_cost")
    settings = top.model_dump(exclude=keys_without_defaults, exclude_none=True, by_alias=True)
    settings["variables"] = written.get("variables", {})
    if top.severity:
        settings["severity"] = top.severity.model_dump(include={"cap", "tariff"}, exclude_none=True)
    verbatim_keys = {"claims", "perils", *RATE_LEVEL_KEYS}
    if is_split_by_peril:
        verbatim_keys |= {*model_keys, "severity"}
    settings |= {key: value for key, value in written.items() if key in verbatim_keys}
    if not isinstance(roles.exposure, CoverPeriod):
        settings["exposure"] = roles.exposure
    return settings


def _to_text_tree(value: Any, families: dict[str, Family], depth: int = 0) -> Any:
    """Return a Python value as the tree of text, lists and mappings that its YAML would give.

    A user-defined family is replaced by its name, and is added to `families`.
    """
    if depth > limits.CONFIG_DEPTH:
        raise RatefitError(f"config: nesting is limited to {limits.CONFIG_DEPTH} levels.")
    if isinstance(value, Family):
        if families.setdefault(value.name, value) is not value:
            raise RatefitError(f"config: two families are named {quoted(value.name)}. Give each its own name.")
        return value.name
    if isinstance(value, Mapping):
        return {str(key): _to_text_tree(item, families, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_to_text_tree(item, families, depth + 1) for item in value]
    return None if value is None else str(value)


def _parse_exposure(top: schema.TopLevel, origin: ConfigOrigin, faults: list[str]) -> str | float | CoverPeriod:
    """Return the exposure as the name of a column, one number for every record, or two columns of dates."""
    exposure = top.exposure
    if exposure is None:
        return 1.0
    if isinstance(exposure, schema.Period):
        if top.exposure_per_year != 1:
            faults.append(f"{origin.locate(('exposure_per_year',))}: exposure from dates is in years. Remove this key.")
        end, *further_ends = [exposure.end] if isinstance(exposure.end, str) else exposure.end
        by = tuple(exposure.by or ())
        return CoverPeriod(
            exposure.start, end, exposure.inclusive, exposure.until, tuple(further_ends), exposure.overlaps, by
        )
    number = parse_number(exposure)
    if math.isnan(number):
        return exposure
    if not 1 / limits.MAGNITUDE <= number <= limits.MAGNITUDE:
        faults.append(
            f"{origin.locate(('exposure',))}: {exposure} should be a positive number, or the name of a column."
        )
    return number


def _read_group_files(
    variables: Mapping[str, Any], folder: Path, origin: ConfigOrigin, faults: list[str]
) -> dict[str, LevelGroups]:
    """Return the groups of each variable whose `groups` key names a file. A file with a fault gives no groups."""
    groups = {}
    for name, keys in variables.items():
        path = keys.get("groups")
        if isinstance(path, str) and path != AUTO:
            try:
                with in_section(None):
                    groups[name] = read_groups(path, folder)
            except RatefitError as error:
                groups[name] = {}
                faults.append(f"{origin.locate(('variables', name, 'groups'))}: {error}")
    return groups


def _declaration(
    name: str, keys: Mapping[str, Any], file_groups: LevelGroups | None, origin: ConfigOrigin, faults: list[str]
) -> Declaration:
    """Return the declaration of a variable under `variables`, with the groups from a file in place of its path."""
    groups_file = None
    if file_groups is not None:
        groups_file = keys["groups"]
        keys = {**keys, "groups": file_groups}
    kind, key_faults = declared_kind(keys)
    if name == INTERCEPT:
        advice = "Give it another name, with `column: intercept`."
        key_faults.append(("column", f"a variable cannot be named `intercept`. {advice}"))
    declaration = Declaration(
        name,
        keys.get("column", name),
        kind,
        keys,
        partial(origin.locate, ("variables", name)),
        is_listed=True,
        groups_file=groups_file,
    )
    faults += [f"{declaration.locate_key(key)}: {message}" for key, message in key_faults]
    return declaration
