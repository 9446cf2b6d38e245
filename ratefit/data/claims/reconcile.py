"""The verdict on a join: every claim has one policy, or the user is told where its money went."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.claims.keys import shown
from ratefit.data.claims.payments import place_of
from ratefit.data.claims_table import ClaimMatches, ClaimsTable
from ratefit.data.columns.hints import Hint, is_plain_claim_count, name_hints
from ratefit.data.costs import MATERIAL_SHARE, ClaimTotals
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.parse.dates import iso_date, year_and_month
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.parallel.partitions import Remote
from ratefit.wording import argument


class Reconciliation(NamedTuple):
    unmatched: ClaimTotals
    set_aside: ClaimTotals
    notices: list[Notice]


def reconcile_claims(
    claims_table: ClaimsTable, matches: Remote[ClaimMatches], roles: ColumnRoles, policies: str
) -> Reconciliation:
    """Raises, unless every claim is accounted for."""

    def judged(matches: ClaimMatches) -> Reconciliation:
        found = _Judgement(claims_table, matches, roles, policies)
        return Reconciliation(found.unmatched, found.set_aside, list(found.notices()))

    return compute(judged, matches)


class _Judgement:
    def __init__(self, claims_table: ClaimsTable, matches: ClaimMatches, roles: ColumnRoles, policies: str) -> None:
        assert roles.join is not None
        self.claims_table, self.matches, self.roles, self.join, self.policies = (
            claims_table,
            matches,
            roles,
            roles.join,
            policies,
        )
        self.file = claims_table.name
        self.claims, self.index = claims_table.claims.value, claims_table.index.value
        amounts = self.index.amounts
        self.times = np.bincount(np.concatenate([claims for claims, _ in matches.kept]), minlength=len(amounts))
        aside = (np.bincount(np.concatenate(matches.set_aside), minlength=len(amounts)) > 0) & (self.times == 0)
        self.lost = (self.times == 0) & ~aside
        self.unmatched, self.set_aside = (
            ClaimTotals.from_amounts(amounts[self.lost]),
            ClaimTotals.from_amounts(amounts[aside]),
        )
        self._refuse_twice()
        self._refuse_respelt()
        if self.lost.all() and not self.join.peril:
            raise RatefitError(
                self._none_match() + f" Give its claims with {argument('claims_file')}." * self.join.partial
            )
        if self.lost.any() and not self.join.drop:
            advice = "Mend the files, or set `on_unmatched: drop`, which leaves such claims out and counts their cost."
            raise RatefitError("\n".join([*self._unmatched(), advice]))

    def notices(self) -> Iterator[Notice]:
        """A peril's are those of the whole book."""
        if self.join.peril and not self.join.further:
            return
        if self.lost.any() and not self.join.partial:
            whole = self.index.amounts.sum()
            lost = self.unmatched.amount / whole if whole else self.lost.mean()
            share = f"{lost:.1%} of {'the cost' if whole else 'them'}"
            yield (
                notice(
                    "many-unmatched-claims" if lost > MATERIAL_SHARE else "unmatched-claims",
                    f"Left out {self.unmatched}, or {share}, that match no policy. If they belong to this book, its "
                    f"premiums are too low. {' '.join(self._unmatched())}",
                )
            )
        if self.matches.repeats:
            yield self.matches.repeats.to_notice("repeated-policy-rows")
        yield from self._unreported()
        for column, sums in self.matches.counts.items():
            yield from self._disagreement(column, sums)

    def _unreported(self) -> Iterator[Notice]:
        """Cover beyond the dates of the claims file would count as free of claims."""
        whole, *outside = self.matches.days.tolist()
        running = "`until` under `exposure`" if isinstance(self.roles.exposure, CoverPeriod) else "`where`"
        sides = (("before the first", "`where`"), ("after the last", running))
        for days, (side, remedy), day in zip(outside, sides, self.index.span, strict=True):
            if days > 0.02 * whole and self.times.sum() * days > 10 * (whole - sum(outside)):
                yield (
                    notice(
                        "cover-beyond-claims",
                        f"{days / whole:.0%} of the cover lies {side} claim of {self.file}, on {iso_date(day)}. If the "
                        f"file does not reach that far, the premiums are too low: leave that cover out with {remedy}.",
                    )
                )

    def _claim(self, claim: int) -> str:
        own = self.claims.iloc[claim]
        return f"{place_of(self.claims, claim)}: the claim of {quoted(shown(own['key']))}" + (
            f" on {iso_date(own['day'])}" if self.join.date else ""
        )

    def _refuse_twice(self) -> None:
        if len(twice := np.flatnonzero(self.times > 1)):
            rows = [
                place.describe_row(row)
                for claims, place in self.matches.kept
                for row in np.flatnonzero(claims == twice[0])[:5]
            ]
            advice = "Their periods overlap: correct the dates" if self.join.date else "Add `date` under `claims`"
            raise RatefitError(
                f"{self._claim(twice[0])} matches {self.times[twice[0]]:,} rows: {'; '.join(rows[:5])} "
                f"({counted(len(twice), 'such claim')}).\n"
                f"{advice}, add a column that tells the rows apart to `match`, or leave all but one out with `where`."
            )

    def _refuse_respelt(self) -> None:
        """Even under `drop`, which would quietly lose claims that do have a policy."""
        if near := {claim: rest for claim, *rest in reversed(self.matches.respelt) if self.lost[claim]}:
            key, where = near[first := min(near)]
            raise RatefitError(
                f"{self._claim(first)} has no policy, but {where} has {quoted(key)} "
                f"({ClaimTotals.from_amounts(self.index.amounts[list(near)])} in all).\n"
                "Keys match as text. Spell them alike in both files: a spreadsheet drops leading zeros."
            )

    def _none_match(self) -> str:
        if self._has_policy.any():
            return "\n".join([*self._unmatched(), "No claim at all matches a row. Check `date` and `year`."])
        return (
            f"{self.file}: no claim matches a policy. It has keys such as "
            f"{quoted(shown(self.claims['key'].iloc[0]))}, and {self.policies} has "
            f"{quoted(self.matches.examples[0])}.\nCheck `match`, and spell the keys alike in both files."
        )

    @property
    def _has_policy(self) -> Array:
        known = np.isin(self.claims["hash"].to_numpy(), np.concatenate(self.matches.known))
        return np.asarray(known & bool(self.join.date))

    def _unmatched(self) -> Iterator[str]:
        period, covered = self.roles.exposure, self._has_policy
        exclusive = isinstance(period, CoverPeriod) and not period.inclusive and not self.join.year
        outside = (
            "is outside the cover of that policy" + ", which without `inclusive: true` lacks its last day" * exclusive
        )
        for rows, what in ((self.lost & ~covered, f"has no policy in {self.policies}"), (self.lost & covered, outside)):
            if rows.any():
                money, lines = ClaimTotals.from_amounts(self.index.amounts[rows]), self.claims["line"][rows]
                which = f", at {listed(list(map(str, lines.tolist())), 5)}" * (len(lines) > 1)
                yield f"{self._claim(int(rows.argmax()))} {what} ({money}{which})."
        if self.join.date and self.lost.sum() >= 10:
            years = year_and_month(self.claims["day"].to_numpy())[0]
            own = years == (year := years[self.lost][0])
            if own[self.lost].all() and not own.all():
                yield f"They are all of {year}, and {self.lost[own].mean():.0%} of its claims."

    def _disagreement(self, column: str, sums: Array) -> Iterator[Notice]:
        total, rows, differ, flags_differ, several, odd, some, claimed, both = sums.tolist()
        follows = both > claimed / 2 and (some - both) * claimed < both * (rows - claimed) / 2
        named = Hint.CLAIM in name_hints(column) and is_plain_claim_count(column)
        if not odd and (differ if several else flags_differ) and (follows or named) and total < 20 * self.times.sum():
            yield (
                notice(
                    "claim-counts-disagree",
                    f"{quoted(column)} of {self.policies} totals {total:,.0f}, but {self.file} gives those rows "
                    f"{counted(self.times.sum(), 'claim')}, and they differ in {counted(differ, 'row')}. The counts "
                    "come from the claims file. If it lacks claims that had a cost, the premiums are too low.",
                )
            )
