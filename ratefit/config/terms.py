"""This module resolves the terms of a config, as they were written, into terms of known variables.

A variable's name may itself contain `:` or `*`, so a term can be parsed only once the data's columns are known.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from ratefit import limits
from ratefit.config.spec import Config, KeyPath, ModelSpec
from ratefit.data.claims.layout import is_limit_on_amount
from ratefit.data.conditions import Condition
from ratefit.data.roles import EACH_ROW, CoverPeriod
from ratefit.design.constraints import FixedCoefficient
from ratefit.design.effect import INTERCEPT, TermKey, term_name
from ratefit.errors import quoted, raise_together, suggest_name
from ratefit.terms.base import Declaration


class ColumnReference(NamedTuple):
    """A column that the config names, with the key that names it."""

    column: str
    key: KeyPath


def expected_column_names(config: Config) -> list[str]:
    """Return the names that are likely to be in the data's header row, by which the reader finds that row."""
    names = [column for column, _ in _policy_columns(config)]
    for model in config.all_models:
        for parameter in model.family.parameter_names:
            for text in model.settings[parameter]:
                names += [text, *re.split("[:*]", text)[: limits.TERM_VARIABLES]]
    return list(dict.fromkeys(name.strip() for name in names if name.strip()))


def resolve_terms(config: Config, header: Sequence[str], has_column: Callable[[str], bool], source: str) -> Config:
    """Return the config with its terms resolved, and with exactly the variables in use under `variables`.

    The faults that the config already has are raised together with any that are found here. `source` is the name of
    the data in messages.
    """
    resolver = _TermResolver(config, header, has_column, source)
    resolver.check_columns_exist()
    protected = resolver.protected_variables()
    frequency_models = tuple(map(resolver.resolve_model, config.models))
    severity_models = tuple(map(resolver.resolve_model, config.severity_models))
    all_models = (*frequency_models, *severity_models)
    fitted_names = {name for model in all_models for term in model.terms["mean"] for name in term}
    if unfitted := [name for name in protected if name not in fitted_names]:
        frequency_models = tuple(_with_main_effects(model, unfitted) for model in frequency_models)
        severity_models = tuple(
            _with_main_effects(model, unfitted) if model.terms["mean"] else model for model in severity_models
        )
    names_in_use = dict.fromkeys(name for model in (*frequency_models, *severity_models) for name in model.variables)
    variables = {name: config.variables.get(name, Declaration(name, name)) for name in names_in_use}
    for variable in variables.values():
        resolver.check_is_not_response(variable)
    resolver.check_protected_columns(protected, variables)
    raise_together(resolver.faults)
    config = replace(config, selection=replace(config.selection, protected=protected))
    return replace(config, models=frequency_models, severity_models=severity_models, variables=variables)


def _with_main_effects(model: ModelSpec, names: Sequence[str]) -> ModelSpec:
    """Return the model with more terms in its mean. Left out, a protected variable would act through its proxies."""
    terms = {**model.terms, "mean": (*model.terms["mean"], *((name,) for name in names))}
    return replace(model, terms=terms, settings={**model.settings, "mean": [*model.settings["mean"], *names]})


def claims_file_columns(config: Config) -> Iterator[ColumnReference]:
    """Yield the columns that the config names in the claims file."""
    join = config.roles.join
    claims_data = config.claims_data
    assert join is not None and claims_data is not None
    for _, column in join.match:
        yield ColumnReference(column, ("claims", "match"))
    for column in config.roles.amount:
        yield ColumnReference(column, ("amount",))
    named_columns = {"date": join.date, "reported": join.reported, "booked": join.booked, "count": join.count}
    for key, named_column in named_columns.items():
        if named_column:
            yield ColumnReference(named_column, ("claims", key))
    if join.peril_column:
        yield ColumnReference(join.peril_column, ("perils", "column"))
    if join.id and join.id != EACH_ROW:
        yield ColumnReference(join.id, ("claims", "id"))
    for index, text in enumerate(join.where):
        condition = Condition.parse(text)
        if not is_limit_on_amount(condition, config.roles):
            for column in condition.columns:
                yield ColumnReference(column, ("claims", "where", index))
    if isinstance(claims_data.missing, dict):
        for column in claims_data.missing:
            yield ColumnReference(column, ("claims", "missing", column))


class _TermResolver:
    """A matcher of the names in a config to the columns of the data, which collects what is wrong in `faults`."""

    def __init__(self, config: Config, header: Sequence[str], has_column: Callable[[str], bool], source: str) -> None:
        self.config = config
        self.header = header
        self.has_column = has_column
        self.source = source
        self.faults = list(config.faults)
        # This has the first spelling of each variable, by its name in lower case.
        self._spellings = {name.casefold(): name for name in config.variables}

    def check_columns_exist(self) -> None:
        """Add a fault for each column that the config names outside its terms, and that the data lacks."""
        for column, key in _policy_columns(self.config):
            if not self.has_column(column):
                self._add_unknown_column(column, key)
        for key, condition in _conditions_by_key(self.config).items():
            if condition.other_column is not None and not self.has_column(condition.other_column):
                self._add_fault(
                    key,
                    f"{quoted(condition.other_column)} should be a number, a date or a column, as "
                    f"`{condition.operator}` needs an order. For labels use `in [a, b]`.",
                )

    def resolve_model(self, model: ModelSpec) -> ModelSpec:
        """Return a model with its terms and screened interactions, and with the fixed coefficients of those terms."""
        terms = {parameter: self._parameter_terms(model, parameter) for parameter in model.family.parameter_names}
        screened_sets: set[frozenset[str]] = set()
        for text in model.settings.get("screened", ()):
            if text.count("*") < limits.TERM_VARIABLES:
                for term in _expand_term(text, self._is_variable):
                    screened_sets.add(frozenset(map(self._canonical_name, term)))
        screened = tuple(term for term in terms["mean"] if len(term) == 2 and frozenset(term) in screened_sets)
        model = replace(model, terms=terms, screened=screened)
        return replace(model, fixed_coefficients=tuple(self._valid_fixed_coefficients(model)))

    def protected_variables(self) -> tuple[str, ...]:
        """Return the name of each protected variable. A column stands for the variables that read it."""
        names = []
        for index, text in enumerate(self.config.selection.protected):
            readers = [name for name, variable in self.config.variables.items() if _is_same(variable.column, text)]
            for name in readers or [self._canonical_name(text)]:
                self._check_variable(name, ("protected", index))
                names.append(name)
        return tuple(dict.fromkeys(names))

    def check_protected_columns(self, protected: Sequence[str], variables: Mapping[str, Declaration]) -> None:
        """Add a fault if a premium would still depend on a protected column, or if such a variable has no rates."""
        config = self.config
        columns_in_use = [variable.column for name, variable in variables.items() if name not in protected]
        columns_in_use += [model.offset for model in config.all_models if model.offset]
        columns_in_use += [column for text in config.roles.cover for column in Condition.parse(text).columns]
        for name, variable in variables.items():
            if name in protected and any(_is_same(column, variable.column) for column in columns_in_use):
                problem = f"another variable, an offset or a condition of cover also reads {quoted(variable.column)}"
                self._add_fault(("protected",), f"{problem}, so the premium would still depend on it. Remove that.")
            if "price_at" in variable.keys and name in protected:
                problem = f"{quoted(name)} has `price_at`, so it is held at one value and not averaged."
                self._add_fault(("protected",), f"{problem} Keep one of the two.")
            if "zones" in variable.keys and (name in protected or "price_at" in variable.keys):
                self._add_fault(
                    ("variables", name, "zones"), f"the premium does not depend on {quoted(name)}. Remove it."
                )

    def check_is_not_response(self, variable: Declaration) -> None:
        """Add a fault if a rating variable reads the column of claim counts or of claim amounts."""
        for column, key in _response_columns(self.config):
            if variable.column.casefold() == column.casefold():
                role = "claim count" if key == ("claims",) else "cost of the claims"
                self._add_fault(
                    key,
                    f"{quoted(variable.column)} is the {role}, so it cannot also be a rating variable. Take it out of "
                    "the terms.",
                )

    def _parameter_terms(self, model: ModelSpec, parameter: str) -> tuple[TermKey, ...]:
        """Return the distinct terms of one parameter, in the order written. `a:b` and `b:a` are the same term."""
        terms: dict[frozenset[str], TermKey] = {}
        for index, text in enumerate(model.settings[parameter]):
            key = (*model.key_paths[parameter], index)
            if len(re.findall("[:*]", text)) >= limits.TERM_VARIABLES and not self._is_variable(text):
                self._add_fault(key, f"a term is limited to {limits.TERM_VARIABLES} variables.")
                continue
            for written_names in _expand_term(text, self._is_variable):
                term = tuple(dict.fromkeys(map(self._canonical_name, written_names)))
                for name in term:
                    self._check_variable(name, key)
                terms.setdefault(frozenset(term), term)
        return tuple(terms.values())

    def _check_variable(self, name: str, key: KeyPath) -> None:
        """Add a fault if a name in a term is the intercept, or is neither a declared variable nor a column."""
        if name == INTERCEPT:
            self._add_fault(
                key,
                "the intercept is implied; leave it out. To use a column of that name, declare a variable with "
                "`column: intercept`.",
            )
        elif not self._is_variable(name):
            self._add_unknown_column(name, key, list(self.config.variables))

    def _valid_fixed_coefficients(self, model: ModelSpec) -> Iterator[FixedCoefficient]:
        """Yield the fixed coefficients that belong to a term of the model, and add a fault for each of the others."""
        for fixed in model.fixed_coefficients:
            term_names = [INTERCEPT, *map(term_name, model.terms[fixed.parameter])]
            if fixed.term in term_names:
                yield fixed
            else:
                self.faults.append(
                    f"{fixed.location}: {quoted(fixed.term)} is not a term of the {fixed.parameter} of model "
                    f"{quoted(model.name)}. Add it under `{fixed.parameter}`. {suggest_name(fixed.term, term_names)}"
                )

    def _is_variable(self, name: str) -> bool:
        return name in self.config.variables or self.has_column(name)

    def _canonical_name(self, name: str) -> str:
        """Return the one spelling under which a variable is known, unless two columns differ only in case.

        Columns are found in any case, so a term `Age` must not escape what is declared for `age`.
        """
        first_spelling = self._spellings.get(name.casefold())
        if name in self.config.variables or (name in self.header and first_spelling in self.header):
            return name
        return self._spellings.setdefault(name.casefold(), name)

    def _add_unknown_column(self, name: str, key: KeyPath, other_choices: Sequence[str] = ()) -> None:
        advice = suggest_name(name, [*filter(None, self.header), *other_choices])
        self._add_fault(key, f"{self.source} has no column {quoted(name)}. {advice}")

    def _add_fault(self, key: KeyPath, message: str) -> None:
        self.faults.append(f"{self.config.origin.locate(key)}: {message}")


def _is_same(name: str, other_name: str) -> bool:
    return name.casefold() == other_name.casefold()


def _expand_term(text: str, is_variable: Callable[[str], bool]) -> Iterator[TermKey]:
    """Yield the terms that a formula stands for: `a*b:c` gives a, b:c and a:b:c.

    A name may contain an operator, so the longest run of tokens that names a variable is taken as one name.
    """
    tokens = re.split("([:*])", text)  # Names and operators alternate.
    operands: list[list[str]] = [[]]  # Each operand of `*` is a list of the names that `:` joins.
    start = 0
    while start < len(tokens):
        longest_first = range(len(tokens), start, -2)
        end = next((end for end in longest_first if is_variable("".join(tokens[start:end]).strip())), start + 1)
        operands[-1].append("".join(tokens[start:end]).strip())
        if tokens[end : end + 1] == ["*"]:
            operands.append([])
        start = end + 1
    for size in range(1, len(operands) + 1):
        for subset in combinations(operands, size):
            yield tuple(name for operand in subset for name in operand)


def _conditions_by_key(config: Config) -> dict[KeyPath, Condition]:
    """Return the conditions on the policies: those of `where`, and then those of a peril's cover."""
    roles = config.roles
    keys: list[KeyPath] = [("where", index) for index in range(len(roles.where))]
    keys += [("perils", "models", roles.peril or "", "where", index) for index in range(len(roles.cover))]
    return dict(zip(keys, roles.conditions, strict=True))


def _policy_columns(config: Config) -> Iterator[ColumnReference]:
    """Yield the columns that the config names in the policy data, other than in its terms."""
    yield from _role_columns(config)
    for model in config.all_models:
        if model.offset:
            yield ColumnReference(model.offset, model.key_paths["offset"])
    for name, variable in config.variables.items():
        yield ColumnReference(variable.column, ("variables", name, "column"))
    for name, variable in config.variables.items():
        column_keys = variable.kind.column_keys if variable.kind else ()
        for key in column_keys:
            if len(variable.keys[key]) > 1:
                for column in variable.keys[key]:
                    yield ColumnReference(column, ("variables", name, key))


def _role_columns(config: Config) -> Iterator[ColumnReference]:
    """Yield the columns of the policy data that have a role, are in a condition or have codes under `missing`."""
    roles = config.roles
    yield from _response_columns(config)
    if roles.weights:
        yield ColumnReference(roles.weights, ("weights",))
    if roles.policy:
        yield ColumnReference(roles.policy, ("policy",))
    yield from _rate_level_columns(config)
    yield from _key_columns(config)
    for column in roles.exposure_columns:
        yield ColumnReference(column, ("exposure",))
    if isinstance(roles.exposure, CoverPeriod):
        for column in roles.exposure.by:
            yield ColumnReference(column, ("exposure", "by"))
    if isinstance(config.data.century_start, dict):
        for column in config.data.century_start:
            yield ColumnReference(column, ("data", "century_start", column))
    for key, condition in _conditions_by_key(config).items():
        yield ColumnReference(condition.column, key)
    if isinstance(roles.missing, dict):
        for column in roles.missing:
            yield ColumnReference(column, ("data", "missing", column))


def _key_columns(config: Config) -> Iterator[ColumnReference]:
    """Yield the policies' columns that the join reads, apart from a year that `period` names."""
    year_column = config.roles.join and config.roles.join.year
    for column in config.roles.key_columns:
        if column != config.settings.get("period"):
            yield ColumnReference(column, ("claims", "year" if column == year_column else "match"))


def _rate_level_columns(config: Config) -> Iterator[ColumnReference]:
    """Yield the columns of the calendar year and of the current premium."""
    if period := config.settings.get("period"):
        yield ColumnReference(period, ("period",))
    indication = config.rate_level.indication
    if indication and indication.premium_column:
        key = "annual_premium" if indication.keys.annual_premium else "earned_premium"
        yield ColumnReference(indication.premium_column, ("indication", key))


def _response_columns(config: Config) -> Iterator[ColumnReference]:
    """Yield the columns of claim counts and claim amounts in the policy data."""
    for column in config.roles.outcome_columns:
        yield ColumnReference(column, ("amount",) if column in config.roles.amount else ("claims",))
