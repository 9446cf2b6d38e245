"""The draft's keys for a claims file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ratefit.arrays import Array
from ratefit.data.columns.hints import name_words
from ratefit.drafting.columns import Column, SampledFile
from ratefit.drafting.roles.amount import amount_of_claims, money_in, named_amount
from ratefit.drafting.roles.exposure import Exposure, find_exposure, periods
from ratefit.drafting.roles.joining import Joining
from ratefit.drafting.text import comment, flow, in_condition, line
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.extract import Extract
from ratefit.io.layout import TotalsRowError
from ratefit.io.spec import READING_KEYS, DataSpec
from ratefit.notices import Notice, notice
from ratefit.wording import in_section

_PERIL = r"peril|cover|guarantee|garanti|cause|\btype\b|section|\bkind\b|nature|sparte"
_CURRENCY = r"\b(currency|ccy|devise|wahrung|waehrung|valuta|moneda)\b"


class ClaimsFile:
    def __init__(self, spec: DataSpec, policies: SampledFile, amount: str | None, exposure: str | None) -> None:
        with in_section("claims"):
            self.spec, self.book = _without_total(spec)
        nothing = Column("", "number", np.zeros(policies.rows))
        spans = (
            [find_exposure(policies, nothing, exposure, None)]
            if exposure
            else periods(policies.columns, nothing.values)
        )
        self.joining = joining = Joining(policies, self.book, [each for each in spans if len(each.columns) == 2])
        taken = [*(other for _, other in joining.link.match), *filter(None, [joining.id])]
        self.amount = amount_of_claims(self.book, taken) if amount is None else named_amount(self.book, amount)
        self.other_money = money_in(self.book, [*taken, *self.amount.parts]) if self.amount.parts else []
        self.where, self.kept = list[tuple[str, str]](), np.ones(self.book.rows, dtype=bool)
        self._leave_out()
        self.exposure = self._exposure(policies, exposure)
        if doubt := next((each.doubt.message for each in self._columns if each.doubt), None):
            raise RatefitError(doubt)

    @property
    def counts(self) -> Column:
        return Column(self.book.name, "number", self.joining.counts(self.kept))

    @property
    def keys(self) -> list[Column]:
        """Those of the policies' columns that it joins on."""
        return [own for own, _ in self.joining.link.match]

    @property
    def reason(self) -> str:
        link = self.joining.link
        within = f"its {link.year.name}" if link.year else "its dates of cover"
        dated = f", and by {link.date.name} within {within}" if link.date else ""
        return f"joined on {' and '.join(each.name for each in self.keys)}{dated}"

    def lines(self) -> list[str]:
        link, number = self.joining.link, self.joining.id
        keys: dict[str, Any] = {key: getattr(self.spec, key) for key in ("path", *READING_KEYS)}
        keys["missing"] = {each.name: each.missing for each in self._columns if each.missing} or None
        lines = ["claims:", *(line(key, value, indent=2) for key, value in keys.items() if value is not None)]
        match = {own.name: other.name for own, other in link.match}
        found = f"{(link.times[self.kept] > 0).sum():,} of its {counted(self.kept.sum(), 'row')} find a policy"
        lines.append(line("match", list(match) if list(match) == list(match.values()) else match, found, 2))
        if link.date:
            lines.append(line("date", link.date.name, "picks the policy's row whose period holds the loss", 2))
        if link.year:
            lines.append(line("year", link.year.name, "taken as the calendar year that a row covers", 2))
        if number:
            lines.append(line("id", number.name, "it repeats, so rows are taken as payments, and added up", 2))
        if self.where:
            lines += ["  where:", *(f"    - {flow(each)}   {comment(why)}" for each, why in self.where)]
        if lost := int((link.times[self.kept] == 0).sum()):
            why = f"{counted(lost, 'row')} with no policy. Their cost is in no premium: mend the files if it should be"
            lines.append(line("on_unmatched", "drop", why))
        return lines

    def doubts(self) -> Iterator[Notice]:
        if self.other_money and not self.amount.is_total:
            names = listed([quoted(each.name) for each in self.other_money])
            parts = ", ".join(each.name for each in (*self.amount.parts, self.other_money[0]))
            yield (
                notice(
                    "other-money",
                    f"{self.book.name} also has money in {names}, which the draft leaves out. If that is part of "
                    "the cost, "
                    f"list it too: `amount: [{parts}]`.",
                )
            )
        for column in self.book.columns:
            if len(column.distinct) > 1 and re.search(_CURRENCY, name_words(column.name)):
                yield notice(
                    "mixed-currencies",
                    f"{quoted(column.name)} varies, and amounts are added as they stand. Convert them first.",
                )

    def peril_lines(self) -> list[str]:
        labels = (each for each in self.book.columns if each.kind == "label" and 1 < len(each.distinct) <= 20)
        column = next((each for each in labels if re.search(_PERIL, name_words(each.name))), None)
        if not column or not self.amount.parts:
            return []
        why = f"would give each of its {len(column.distinct)} values a frequency and a severity of its own"
        return [comment(line("perils", {"column": column.name}, why))]

    @property
    def _columns(self) -> list[Column]:
        link = self.joining.link
        return [*(other for _, other in link.match), *filter(None, [link.date]), *self.amount.parts]

    def _leave_out(self) -> None:
        """A negative payment is netted off against its claim, and stays."""
        if len(self.amount.parts) == 1:
            (amount,), claim = self.amount.parts, self.joining.claim
            self._keep(f"{in_condition(amount.name)} != ''", amount.filled, f"with no {amount.name}")
            totals = np.bincount(claim, np.nan_to_num(amount.values)).round(8)[claim]
            self._keep(f"{in_condition(amount.name)} >= 0", totals >= 0, "of claims whose cost is negative")
        if date := self.joining.link.date:
            self._keep(f"{in_condition(date.name)} != ''", date.filled, f"with no {date.name}")

    def _keep(self, condition: str, rows: Array, what: str) -> None:
        if lost := int((self.kept & ~rows).sum()):
            self.where.append((condition, f"leaves out {counted(lost, 'row')} {what}, from the frequency too"))
            self.kept &= rows

    def _exposure(self, policies: SampledFile, given: str | None) -> Exposure:
        if period := self.joining.link.period:
            return period
        exposure = replace(find_exposure(policies, self.counts, given, None), weights=None)
        if len(exposure.columns) == 2:
            self.joining.within(exposure)
            self._leave_out()
        return exposure


def _without_total(spec: DataSpec) -> tuple[DataSpec, SampledFile]:
    """No option of `init` reaches this file's footer, so a totals row is passed over here, and the draft says so."""
    try:
        book = SampledFile(Extract(spec, ()))
        last = [(each.values[-1], np.nansum(each.values[:-1])) for each in book.columns if each.is_number]
        bare = book.rows > 3 and not all(each.filled[-1] for each in book.columns)
        if not (bare and any(abs(own - rest) < 1 < own for own, rest in last)):
            return spec, book
    except TotalsRowError:
        pass
    spec = replace(spec, footer_rows=1)
    return spec, SampledFile(Extract(spec, ()))
