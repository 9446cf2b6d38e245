"""Terms as written, to terms of known variables. A name may hold `:` or `*`, so this needs the data's columns."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from ratefit import limits
from ratefit.config.spec import Config, KeyPath, ModelSpec
from ratefit.data.claims.read import is_limit_on_amount
from ratefit.data.conditions import Condition
from ratefit.data.roles import EACH_ROW
from ratefit.design.constraints import FixedCoefficient
from ratefit.design.effect import INTERCEPT, TermKey, term_name
from ratefit.errors import quoted, raise_together, suggest_name
from ratefit.terms.base import Declaration


def expected_column_names(config: Config) -> list[str]:
    """Names that should be in the data's header row, by which the reader finds it."""
    names = [column for column, _ in _named_columns(config)]
    for model in config.all_models:
        for parameter in model.family.parameter_names:
            for text in model.settings[parameter]:
                names += [text, *re.split("[:*]", text)[: limits.TERM_VARIABLES]]
    return list(dict.fromkeys(name.strip() for name in names if name.strip()))


def resolve_terms(config: Config, header: Sequence[str], has_column: Callable[[str], bool], source: str) -> Config:
    """The config with its terms resolved and `variables` holding exactly those in use. Raises every fault at once."""
    problems = list(config.faults)

    def unknown(name: str, key: KeyPath, others: Sequence[str] = ()) -> None:
        advice = suggest_name(name, [*filter(None, header), *others])
        problems.append(f"{config.origin.locate(key)}: {source} has no column {quoted(name)}. {advice}")

    for column, key in _named_columns(config):
        if not has_column(column):
            unknown(column, key)
    for key, condition in _conditions(config):
        if condition.other_column is not None and not has_column(condition.other_column):
            problems.append(
                f"{config.origin.locate(key)}: {quoted(condition.other_column)} should be a number, a date or a "
                f"column, as `{condition.operator}` needs an order. For labels use `in [a, b]`."
            )

    def is_variable(name: str) -> bool:
        return name in config.variables or has_column(name)

    spelling = {name.casefold(): name for name in config.variables}

    def canonical(name: str) -> str:
        # Columns are found whatever their case, so `Age` must not slip past what `age` declares.
        exact = name in config.variables or (name in header and spelling.get(name.casefold()) in header)
        return name if exact else spelling.setdefault(name.casefold(), name)

    models = []
    for model in config.all_models:
        terms: dict[str, tuple[TermKey, ...]] = {}
        for parameter in model.family.parameter_names:
            found: dict[frozenset[str], TermKey] = {}
            for index, text in enumerate(model.settings[parameter]):
                key = (*model.key_paths[parameter], index)
                if len(re.findall("[:*]", text)) >= limits.TERM_VARIABLES and not is_variable(text):
                    problems.append(
                        f"{config.origin.locate(key)}: a term is limited to {limits.TERM_VARIABLES} variables."
                    )
                    continue
                for written in _expand(text, is_variable):
                    term = tuple(dict.fromkeys(map(canonical, written)))
                    for name in term:
                        if name == INTERCEPT:
                            problems.append(
                                f"{config.origin.locate(key)}: the intercept is implied; leave it out. To use a column "
                                "of that name, declare a variable with `column: intercept`."
                            )
                        elif not is_variable(name):
                            unknown(name, key, list(config.variables))
                    found.setdefault(frozenset(term), term)
            terms[parameter] = tuple(found.values())
        chosen = {
            frozenset(map(canonical, term))
            for text in model.settings.get("screened", ())
            if text.count("*") < limits.TERM_VARIABLES
            for term in _expand(text, is_variable)
        }
        model = replace(
            model, terms=terms, screened=tuple(t for t in terms["mean"] if len(t) == 2 and frozenset(t) in chosen)
        )
        models.append(replace(model, fixed_coefficients=tuple(_held_in_use(model, problems))))

    used = dict.fromkeys(name for model in models for name in model.variables)
    variables = {name: config.variables.get(name, Declaration(name, name)) for name in used}
    for variable in variables.values():
        for column, role in _outcomes(config):
            if variable.column.casefold() == column.casefold():
                what = "claim count" if role == "claims" else "cost of the claims"
                problems.append(
                    f"{config.origin.locate((role,))}: {quoted(variable.column)} is the {what}, so it cannot also be a "
                    "rating variable. Take it out of the terms."
                )
    raise_together(problems)
    counts = len(config.models)
    return replace(config, models=tuple(models[:counts]), severity_models=tuple(models[counts:]), variables=variables)


def _outcomes(config: Config) -> Iterator[tuple[str, str]]:
    return (
        (column, "amount" if column in config.roles.amount else "claims") for column in config.roles.outcome_columns
    )


def _conditions(config: Config) -> Iterator[tuple[KeyPath, Condition]]:
    roles = config.roles
    keys: list[KeyPath] = [("where", index) for index in range(len(roles.where))]
    keys += [("perils", "models", roles.peril or "", "where", index) for index in range(len(roles.cover))]
    return zip(keys, roles.conditions, strict=True)


def _named_columns(config: Config) -> Iterator[tuple[str, KeyPath]]:
    roles = config.roles
    yield from ((column, (role,)) for column, role in _outcomes(config))
    yield from ((column, (role,)) for role in ("weights", "policy") if (column := getattr(roles, role)))
    year = roles.join and roles.join.year
    yield from ((column, ("claims", "year" if column == year else "match")) for column in roles.key_columns)
    yield from ((column, ("exposure",)) for column in roles.exposure_columns)
    yield from ((each.column, key) for key, each in _conditions(config))
    yield from ((column, ("data", "missing", column)) for column in roles.missing if isinstance(roles.missing, dict))
    yield from ((model.offset, model.key_paths["offset"]) for model in config.all_models if model.offset)
    yield from ((variable.column, ("variables", name, "column")) for name, variable in config.variables.items())
    for name, variable in config.variables.items():
        for key in variable.kind.column_keys if variable.kind else ():
            yield from (
                (column, ("variables", name, key)) for column in variable.keys[key] if len(variable.keys[key]) > 1
            )


def _expand(text: str, is_variable: Callable[[str], bool]) -> Iterator[TermKey]:
    """`a*b:c` gives a, b:c and a:b:c. The longest run of pieces that names a variable is taken whole."""
    pieces = re.split("([:*])", text)
    crossed: list[list[str]] = [[]]
    start = 0
    while start < len(pieces):
        ends = range(len(pieces), start, -2)
        end = next((end for end in ends if is_variable("".join(pieces[start:end]).strip())), start + 1)
        crossed[-1].append("".join(pieces[start:end]).strip())
        if pieces[end : end + 1] == ["*"]:
            crossed.append([])
        start = end + 1
    for size in range(1, len(crossed) + 1):
        for parts in combinations(crossed, size):
            yield tuple(name for part in parts for name in part)


def _held_in_use(model: ModelSpec, problems: list[str]) -> Iterator[FixedCoefficient]:
    for held in model.fixed_coefficients:
        names = [INTERCEPT, *map(term_name, model.terms[held.parameter])]
        if held.term in names:
            yield held
        else:
            problems.append(
                f"{held.location}: {quoted(held.term)} is not a term of the {held.parameter} of model "
                f"{quoted(model.name)}. Add it under `{held.parameter}`. {suggest_name(held.term, names)}"
            )


def claims_file_columns(config: Config) -> Iterator[tuple[str, KeyPath]]:
    """Those that the config names in the claims file."""
    join, spec = config.roles.join, config.claims_data
    assert join is not None and spec is not None
    yield from ((column, ("claims", "match")) for _, column in join.match)
    yield from ((column, ("amount",)) for column in config.roles.amount)
    named: dict[KeyPath, str | None] = {("claims", "date"): join.date}
    named |= {("perils", "column"): join.peril_column, ("claims", "id"): None if join.id == EACH_ROW else join.id}
    yield from ((column, key) for key, column in named.items() if column)
    for index, text in enumerate(join.where):
        if not is_limit_on_amount(condition := Condition.parse(text), config.roles.amount):
            yield from ((column, ("claims", "where", index)) for column in condition.columns)
    yield from ((column, ("claims", "missing", column)) for column in spec.missing if isinstance(spec.missing, dict))
