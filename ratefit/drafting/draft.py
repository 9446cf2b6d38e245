"""A first config for a file. Each choice stands beside its reason, and the file is read by it before it is offered."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.config.load import read_config
from ratefit.config.yaml_text import parse_yaml
from ratefit.data.checks.column_roles import units_per_year
from ratefit.data.columns.hints import Hint
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import read_training
from ratefit.drafting.columns import Column, SampledFile
from ratefit.drafting.roles.amount import Amount, amount_on_rows, named_amount
from ratefit.drafting.roles.claims import find_claims
from ratefit.drafting.roles.claims_file import ClaimsFile
from ratefit.drafting.roles.exposure import Exposure, find_exposure
from ratefit.drafting.text import comment, flow, in_condition, line
from ratefit.drafting.variables.declare import Variable, declare
from ratefit.drafting.variables.leave_out import Sieve
from ratefit.drafting.variables.severity import severity_lines
from ratefit.errors import RatefitError, advised_keys, counted, faulty_columns, listed, quoted
from ratefit.io.extract import Extract
from ratefit.io.parse.dates import iso_date
from ratefit.io.spec import READING_KEYS, DataSpec
from ratefit.notices import Notice, notice
from ratefit.wording import argument

FAMILIES = ("poisson", "nbi", "pig", "piga", "pln")


class NamedColumns(NamedTuple):
    """The columns that the user has named."""

    claims: str | None = None
    exposure: str | None = None
    amount: str | None = None


@dataclass
class _Rows:
    """Those that can be fitted, and the conditions that leave out the rest."""

    claims: Array
    kept: Array
    where: list[tuple[str, str]] = field(default_factory=list)

    def keep(self, condition: str, rows: Array, what: str) -> None:
        if (lost := self.kept & ~rows).any():
            claims = counted(self.claims[lost].clip(0).sum(), "claim")
            self.where.append((condition, f"leaves out {counted(lost.sum(), 'row')} {what}, and {claims} with them"))
            self.kept &= rows


class Draft:
    def __init__(self, spec: DataSpec, flags: NamedColumns, claims_spec: DataSpec | None = None) -> None:
        self.spec, self.book = spec, SampledFile(Extract(spec, ()))
        self.file = ClaimsFile(claims_spec, self.book, flags.amount, flags.exposure) if claims_spec else None
        named = named_amount(self.book, None if self.file else flags.amount)
        amount = next(iter(named.parts), None)
        if self.file:
            self.claims, self.claims_reason, self.exposure = self.file.counts, self.file.reason, self.file.exposure
        else:
            self.claims, self.claims_reason = find_claims(self.book, flags.claims, amount)
            if self.claims in named.parts:
                raise RatefitError(f"{argument('amount')}: {quoted(self.claims.name)} is the claim count.")
            self.exposure = find_exposure(self.book, self.claims, flags.exposure, amount)
        self.roles = [self.claims, *self.exposure.columns, *filter(None, [self.exposure.weights])]
        if doubt := next((column.doubt.message for column in self.roles if column.doubt), None):
            raise RatefitError(doubt)
        self.empty_is_none = not self.claims.filled.all() and self.claims.distinct[0] > 0
        self.rows = self._rows(self.exposure, amount if len(named.parts) == 1 else None)
        kept = self.rows.kept
        if not self.rows.claims[kept].any():
            raise RatefitError(
                f"{self.book.name}: no row has both a claim and some exposure. Check {argument('exposure')}."
            )
        self.amount = self.file.amount if self.file else named
        if not self.file and flags.amount is None:
            self.amount = amount_on_rows(self.book, self.claims, kept, self.roles)
        self.roles += () if self.file else self.amount.parts
        # The cost stays among the others, so that what follows from it is known for an outcome too.
        others = [
            c.on(kept) for c in self.book.columns if c not in self.roles or (c in self.amount.parts and not amount)
        ]
        self.sieve = Sieve(others, self.rows.claims[kept], self.exposure.values[kept], bool(self.exposure.weights))
        if self.sieve.joined and flags.claims is None and not self.file:
            raise RatefitError(
                f"{self.book.name}: {quoted(self.sieve.joined.name)} repeats only on rows with a claim, as when "
                "policies are joined to claims. Exposure would be counted again for each claim, and the rates would "
                "be too low.\n"
                "Give one row for each policy and period, with its number of claims. To draft for the file as it is, "
                f"name the count: {argument('claims', self.claims.name)}."
            )
        roles, key = {column.name for column in self.roles}, self.file.keys[0].name if self.file else None
        self.sieve.reasons |= {c: "the key of the claims file" for c in others if c.name == key or c.name in roles}
        self.left_out = {
            c.name: self.sieve.reasons[c] for c in others if c in self.sieve.reasons and c.name not in roles
        }
        self.left_out |= dict.fromkeys(self.book.unusable, "its name is duplicated, or is not in every file")
        self.policy = self.sieve.joined or (self.sieve.panel and self.sieve.panel[0])
        self.decimal, self._named = spec.decimal, amount is not None
        self.rows_in_a_year = 1 if self.exposure.columns or flags.exposure else self.sieve.periods_in_a_year
        if self.rows_in_a_year > 1:
            period = "month" if self.rows_in_a_year == 12 else "quarter"
            self.exposure = replace(self.exposure, reason=f"a policy has a row for each {period}")
        self.notices = [*self._doubts(), *self._tried()]

    @property
    def summary(self) -> list[str]:
        exposure = " to ".join(column.name for column in self.exposure.columns) or "1"
        unit = f", in {self.exposure.unit}" if self.exposure.unit else ""
        lines = [
            f"Claims: {self.claims.name} ({self.claims_reason}).",
            f"Exposure: {exposure}{unit} ({self.exposure.reason}).",
        ]
        lines += [f"Cost: {self.amount.name} ({self.amount.reason})."] if self.amount.parts else []
        lines += [f"`where: {condition}` {reason}." for condition, reason in self.rows.where]
        lines.append(f"Rating variables: {listed([column.name for column in self.sieve.kept], 30) or 'none'}.")
        return lines + [f"Left out, each with its reason in the draft: {listed(list(self.left_out), 30)}."] * bool(
            self.left_out
        )

    def to_yaml(self) -> str:
        lines = [comment("Drafted from the file's values and column names. Check each choice against its reason.")]
        lines += [*self._data(), *self._roles(), "", line("family", FAMILIES)]
        pairs = "`ratefit select config.yaml --interactions` adds the pairs that earn their place"
        lines += [comment(pairs)] * (len(self.sieve.kept) > 1)
        lines.append(line("mean", [column.name for column in self.sieve.kept]))
        lines.append(
            line("dispersion", [], "`ratefit select config.yaml` chooses terms for the mean and the dispersion")
        )
        variables = self._variables()
        lines += ["", *self._cost({c: each.keys for c, each in variables.items()})] if self.amount.parts else []
        lines += (
            ["", "variables:", *(line(c.name, *each, indent=2) for c, each in variables.items())] if variables else []
        )
        if self.left_out:
            lines += ["", comment("Left out:"), *(comment(f"  {name}: {why}") for name, why in self.left_out.items())]
        return "\n".join([*lines, ""])

    def _rows(self, exposure: Exposure, amount: Column | None) -> _Rows:
        claims, name = self.claims, in_condition(self.claims.name)
        rows = _Rows(np.nan_to_num(claims.values), np.ones(self.book.rows, dtype=bool))
        needed = exposure.columns[: None if exposure.until is None else 1]
        for column in needed if self.empty_is_none else (claims, *needed):
            rows.keep(f"{in_condition(column.name)} != ''", column.filled, f"with no {column.name}")
        rows.keep(f"{name} >= 0", rows.claims >= 0, "with a negative count: net off such reversals if you can")
        if amount and (amount.values < 0).any() and amount.filled.all():
            rows.keep(f"{in_condition(amount.name)} >= 0", amount.values >= 0, "with a negative cost")
        # `fit` itself sets aside rows with no exposure and no claims.
        idle = exposure.values == 0
        if (rows.kept & ((exposure.values < 0) | (idle & (rows.claims > 0)))).any():
            names = [in_condition(column.name) for column in exposure.columns]
            condition = f"{names[0]} > 0" if len(names) == 1 else f"{names[1]} >{'=' * exposure.inclusive} {names[0]}"
            if exposure.until is not None:  # an ordering would leave out the rows with no end too
                condition = f"{names[0]} < {iso_date(exposure.until)}"
            rows.keep(condition, exposure.values > 0, "with no exposure or less")
        rows.kept &= ~idle & (exposure.weights.values > 0 if exposure.weights else True)
        return rows

    def _data(self) -> list[str]:
        keys: dict[str, Any] = {key: getattr(self.spec, key) for key in ("path", *READING_KEYS)} | {
            "decimal": self.decimal
        }
        keys = {key: value for key, value in keys.items() if value is not None}
        coordinates = self.sieve.map.coordinates if self.sieve.map else ()
        coded = [column for column in (*self.roles, *self.sieve.kept, *coordinates) if column.missing]
        if len(keys) == 1 and not coded:
            return [line("data", keys["path"])]
        lines = ["data:", *(line(key, value, indent=2) for key, value in keys.items())]
        if coded:
            lines.append("  missing:   # these stand apart from the other values, and are taken for no value")
        return lines + [line(column.name, column.missing, indent=4) for column in coded]

    def _roles(self) -> list[str]:
        exposure, lines = (
            self.exposure,
            self.file.lines() if self.file else [line("claims", self.claims.name, self.claims_reason)],
        )
        if self.empty_is_none:
            empty = counted((~self.claims.filled).sum(), "empty cell")
            lines.append(line("empty_claims", "zero", f"it is never 0, so its {empty} must mean no claim"))
        if len(exposure.columns) == 2:
            period: dict[str, Any] = {"from": exposure.columns[0].name, "to": exposure.columns[1].name}
            period |= {} if exposure.until is None else {"until": iso_date(exposure.until)}
            last = "; a full year ends on the eve of its anniversary, so the last day counts" * exposure.inclusive
            lines.append(line("exposure", period | ({"inclusive": True} if last else {}), exposure.reason + last))
        elif exposure.columns:
            (column,) = exposure.columns
            span = f"it runs from {column.distinct[0]:.6g} to {column.distinct[-1]:.6g}"
            lines.append(line("exposure", column.name, exposure.reason))
            if exposure.unit:
                lines.append(line("exposure_per_year", units_per_year(exposure.unit), f"in {exposure.unit}: {span}"))
            else:
                lines.append(
                    comment(line("exposure_per_year", 12, f"for months, or 365.25 for days. Taken as years: {span}"))
                )
        elif self.rows_in_a_year > 1:
            lines.append(line("exposure_per_year", self.rows_in_a_year, exposure.reason))
        else:
            lines.append(comment(line("exposure", "COLUMN", exposure.reason)))
        if exposure.weights:
            lines.append(line("weights", exposure.weights.name, "each row stands for this many identical records"))
        lines += self._policy()
        if self.rows.where:
            lines += ["where:", *(f"  - {flow(each)}   {comment(why)}" for each, why in self.rows.where)]
        if gaps := [f"{(~c.filled).sum():,} in {c.name}" for c in self.sieve.kept if not c.filled.all()]:
            lines.append(line("on_missing", "level", f"empty cells form a level of their own: {listed(gaps, 6)}"))
        return lines

    def _policy(self) -> list[str]:
        if self.policy:
            why = f"it comes once in each {self.sieve.panel[1].name}" if self.sieve.panel else "it repeats"
            return [line("policy", self.policy.name, f"{why}, so its rows are taken as one policyholder's")]
        identifiers = (column for column in self.sieve.reasons if column.named(Hint.IDENTIFIER) and column.filled.all())
        repeating = next((each for each in identifiers if 1 < len(each.values) / len(each.distinct) < 50), None)
        why = "it repeats: use this if its rows are one policyholder's"
        return [comment(line("policy", repeating.name, why))] if repeating else []

    def _variables(self) -> dict[Column, Variable]:
        kept = self.rows.kept
        weight = self.exposure.weights.values[kept] if self.exposure.weights else 1.0
        claims, places = self.sieve.claims * weight, self.sieve.map
        period: Column | None = self.sieve.panel[1] if self.sieve.panel else None
        return {each: declare(each, claims, each is period, places) for each in self.sieve.kept}

    def _cost(self, variables: dict[Column, dict[str, Any]]) -> list[str]:
        names, values, kept = [each.name for each in self.amount.parts], self.amount.values, self.rows.kept
        if self.file:
            rows, amounts = self.file.joining.entries(self.file.kept, values)
            claims = np.ones(len(rows))
        else:
            rows = np.flatnonzero(self.rows.claims > 0)
            claims, amounts = self.rows.claims[rows], np.nan_to_num(values[rows])
        own, lines = kept[rows], [line("amount", names if len(names) > 1 else names[0], self.amount.reason)]
        if (amounts[own] > 0).any():
            lines += severity_lines(np.cumsum(kept)[rows[own]] - 1, claims[own], amounts[own], variables)
        lines.append(
            line("rebalance", True, "so that the premiums sum to the cost, which a penalised gamma does not ensure")
        )
        return lines + (self.file.peril_lines() if self.file else [])

    def _doubts(self) -> Iterator[Notice]:
        yield from self.file.doubts() if self.file else ()
        if self.amount.reason and not self.amount.parts:
            yield notice(
                "draft-without-cost",
                f"The draft has no cost of claims: {self.amount.reason}. Mend that, or name the column with "
                f"{argument('amount')}.",
            )
        if self.exposure.unit is None and not self.sieve.cells and np.median(self.sieve.exposure) > 10:
            yield (
                notice(
                    "large-exposure",
                    f"{quoted(self.exposure.flag)} is large for one policy, and rates will be per unit of it. If "
                    "it is a "
                    "time, set `exposure_per_year`.",
                )
            )
        if self.exposure.until is not None:
            yield (
                notice(
                    "cover-cut-off",
                    f"Cover with no end is cut off at {iso_date(self.exposure.until)}, the latest date in the file. "
                    "Set `until` "
                    "to the date of the extract.",
                )
            )
        start, end = (column.values for column in self.exposure.columns) if len(self.exposure.columns) == 2 else (0, 0)
        for column in self.book.columns:
            ends = column.kind == "date" and column.named(Hint.LATER) and column not in self.roles
            if ends and (early := int(((column.values >= start) & (column.values < end)).sum())):
                yield (
                    notice(
                        "cover-may-end-early",
                        f"{quoted(column.name)} falls within the cover in {counted(early, 'row')}. If cover ended "
                        "then, "
                        "their exposure is too long: give a column with the true end.",
                    )
                )

    def _tried(self) -> list[Notice]:
        """The warnings of reading the file by the draft. What stands in the way is mended, or else raised."""
        try:
            with read_training(read_config(parse_yaml(self.to_yaml(), "the draft")[0]), DataOverrides()) as training:
                return training.notices
        except RatefitError as error:
            faulty = faulty_columns(error)
            mark = self.book.extract.sources[0].decimal
            if "decimal" in advised_keys(error) and self.decimal is None and mark in (".", ","):
                self.decimal = mark  # only a column that is left out had settled it
            elif not (self.file or self._named) and any(c.name in faulty for c in self.amount.parts):
                self.left_out |= {
                    each.name: "the cost, which cannot be read as it stands" for each in self.amount.parts
                }
                self.amount = Amount((), "")
            elif self.policy and self.policy.name in faulty:
                self.policy = None
            elif self.sieve.map and any(c.name in faulty for c in self.sieve.map.coordinates):
                self.left_out |= {each.name: "a coordinate that cannot be read" for each in self.sieve.map.coordinates}
                self.sieve.map = None
            elif spoilt := next((c for c in self.sieve.kept if c.name in faulty), None):
                fault = faulty[spoilt.name]
                self.sieve.reasons[spoilt] = self.left_out[spoilt.name] = f"it cannot be read as it stands: {fault}"
            else:
                raise
        return self._tried()
