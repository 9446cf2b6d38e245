"""This module reconciles a claims file with the policies: each claim must match one row, or be reported."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.claims.keys import display_key
from ratefit.data.claims.payments import locate_row
from ratefit.data.claims_table import ClaimMatches, ClaimsTable, CountComparison
from ratefit.data.columns.hints import Hint, is_plain_claim_count, name_hints
from ratefit.data.costs import MATERIAL_SHARE, ClaimTotals
from ratefit.data.roles import ColumnRoles, CoverPeriod
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.io.parse.dates import iso_date, year_and_month
from ratefit.notices import Notice, notice
from ratefit.parallel.context import compute
from ratefit.parallel.partitions import Remote
from ratefit.wording import argument

_MAX_EXAMPLES_SHOWN = 5
_MIN_CLAIMS_TO_NAME_YEAR = 10  # Fewer unmatched claims may all fall in one year by chance.
# Cover beyond the dates of the claims file gets a warning if it exceeds this share, and would expect this many claims.
_MAX_SHARE_BEYOND_CLAIMS = 0.02
_MAX_EXPECTED_CLAIMS_BEYOND = 10
_MAX_COUNT_RATIO = 20  # A column whose total is this many times the joined claims is not a count of those claims.


class Reconciliation(NamedTuple):
    """The claims that are not fitted, and the warnings about the join."""

    unmatched: ClaimTotals
    set_aside: ClaimTotals  # claims that have a policy, on cover that is not fitted
    notices: list[Notice]


def reconcile_claims(
    claims_table: ClaimsTable, matches: Remote[ClaimMatches], roles: ColumnRoles, policies_name: str
) -> Reconciliation:
    """Return the reconciliation of a join, or raise unless every claim is accounted for.

    On a cluster, the work is done on the worker that holds the matches.
    """

    def reconcile(all_matches: ClaimMatches) -> Reconciliation:
        reconciler = _Reconciler(claims_table, all_matches, roles, policies_name)
        reconciler.raise_faults()
        return Reconciliation(reconciler.unmatched, reconciler.set_aside, list(reconciler.notices()))

    return compute(reconcile, matches)


class _Reconciler:
    """The outcome of the join for every claim of the file: matched, set aside or unmatched."""

    def __init__(
        self, claims_table: ClaimsTable, matches: ClaimMatches, roles: ColumnRoles, policies_name: str
    ) -> None:
        assert roles.join is not None
        self._matches = matches
        self._roles = roles
        self._join = roles.join
        self._policies_name = policies_name
        self._claims_name = claims_table.name
        self._claims = claims_table.claims.value
        self._index = claims_table.index.value

        amounts = self._index.amounts
        # For each claim, this is the number of rows in use that it matches.
        self._match_counts = np.bincount(
            np.concatenate([block.claims for block in matches.in_use]), minlength=len(amounts)
        )
        is_unused = self._match_counts == 0
        is_set_aside = is_unused & (np.bincount(np.concatenate(matches.set_aside), minlength=len(amounts)) > 0)
        self._is_unmatched = is_unused & ~is_set_aside
        self.unmatched = self._index.totals(self._is_unmatched)
        self.set_aside = self._index.totals(is_set_aside)

    def raise_faults(self) -> None:
        """Raise if a claim matches several rows, or if claims are unmatched and may not be dropped."""
        self._refuse_multiple_matches()
        self._refuse_near_matches()
        if self._is_unmatched.all() and not self._join.peril:
            message = self._describe_no_match()
            if self._join.has_claims_of_other_policies:
                message += f" Give its claims with {argument('claims_file')}."
            raise RatefitError(message)
        if self._is_unmatched.any() and not self._join.drop:
            advice = "Mend the files, or set `on_unmatched: drop`, which leaves such claims out and counts their cost."
            if self._join.date and (self._is_unmatched & self._has_policy_at_any_date()).any():
                advice += " If the dates are times in UTC, they may be a day out, which `time_zone` corrects."
            raise RatefitError("\n".join([*self._describe_unmatched(), advice]))

    def notices(self) -> Iterator[Notice]:
        """Yield the warnings about the join. A peril of the fit has none, because the whole book has given them."""
        if self._join.peril and not self._join.is_holdout_or_history:
            return
        if self._is_unmatched.any() and not self._join.has_claims_of_other_policies:
            yield self._unmatched_notice()
        if self._matches.repeated_rows:
            yield self._matches.repeated_rows.to_notice("repeated-policy-rows")
        yield from self._check_cover_within_claims()
        for column, comparison in self._matches.count_comparisons.items():
            yield from self._check_count_column(column, comparison)

    def _describe_claim(self, claim: int) -> str:
        row = self._claims.iloc[claim]
        description = f"{locate_row(self._claims, claim)}: the claim of {quoted(display_key(row['key']))}"
        return f"{description} on {iso_date(row['day'])}" if self._join.date else description

    def _refuse_multiple_matches(self) -> None:
        """Raise if a claim matches more than one row in use."""
        claims = np.flatnonzero(self._match_counts > 1)
        if not len(claims):
            return
        first = claims[0]
        locations = []
        for block in self._matches.in_use:
            positions = np.flatnonzero(block.claims == first)[:_MAX_EXAMPLES_SHOWN]
            locations += [block.locations.describe_row(position) for position in positions]
        advice = "Add `date` under `claims`"
        if self._join.date and not self._join.year:
            advice = "Their periods overlap. For mid-term changes, set `overlaps: trim` under `exposure`. Otherwise"
        elif self._join.date:
            advice = "They have the same year: give their dates of cover under `exposure`"
        raise RatefitError(
            f"{self._describe_claim(first)} matches {self._match_counts[first]:,} rows: "
            f"{'; '.join(locations[:_MAX_EXAMPLES_SHOWN])} ({counted(len(claims), 'such claim')}).\n"
            f"{advice}, add a column that tells the rows apart to `match`, or leave all but one out with `where`."
        )

    def _refuse_near_matches(self) -> None:
        """Raise if an unmatched claim's key differs from a policy's only in spelling.

        This holds even under `on_unmatched: drop`, which would silently lose claims that do have a policy.
        """
        # Reversed, so that a claim with several near matches keeps its first.
        by_claim = {
            match.claim: match for match in reversed(self._matches.near_matches) if self._is_unmatched[match.claim]
        }
        if not by_claim:
            return
        first = by_claim[min(by_claim)]
        totals = self._index.totals(list(by_claim))
        raise RatefitError(
            f"{self._describe_claim(first.claim)} has no policy, but {first.policy_location} has "
            f"{quoted(first.policy_key)} ({totals} in all).\n"
            "Keys match as text. Spell them alike in both files: a spreadsheet drops leading zeros."
        )

    def _has_policy_at_any_date(self) -> Array:
        """Return a mask of the claims whose key some policy has, at any dates. It is all false without a `date`."""
        has_policy = np.isin(self._claims["hash"].to_numpy(), np.concatenate(self._matches.policy_hashes))
        return np.asarray(has_policy & bool(self._join.date))

    def _describe_no_match(self) -> str:
        """Return the error message for a join in which no claim matches, which blames the dates or the keys."""
        if self._has_policy_at_any_date().any():
            return "\n".join([*self._describe_unmatched(), "No claim at all matches a row. Check `date` and `year`."])
        return (
            f"{self._claims_name}: no claim matches a policy. It has keys such as "
            f"{quoted(display_key(self._claims['key'].iloc[0]))}, and {self._policies_name} has "
            f"{quoted(self._matches.example_keys[0])}.\nCheck `match`, and spell the keys alike in both files."
        )

    def _describe_unmatched(self) -> Iterator[str]:
        """Yield a sentence on the claims with no policy, one on those outside their cover, and one on their year."""
        has_policy = self._has_policy_at_any_date()
        yield from self._describe_claims(self._is_unmatched & ~has_policy, f"has no policy in {self._policies_name}")

        problem = "is outside the cover of that policy"
        period = self._roles.exposure
        if isinstance(period, CoverPeriod) and not period.inclusive and not self._join.year:
            problem += ", which without `inclusive: true` lacks its last day"
        yield from self._describe_claims(self._is_unmatched & has_policy, problem)

        if self._join.date and self._is_unmatched.sum() >= _MIN_CLAIMS_TO_NAME_YEAR:
            years, _months = year_and_month(self._claims["day"].to_numpy())
            year = years[self._is_unmatched][0]
            is_in_year = years == year
            if is_in_year[self._is_unmatched].all() and not is_in_year.all():
                share = self._is_unmatched[is_in_year].mean()
                yield f"The unmatched claims all date from {year}, and are {share:.0%} of that year's claims."

    def _describe_claims(self, has_problem: Array, problem: str) -> Iterator[str]:
        """Yield a sentence that names the first claim with a problem and totals them all, if there are any."""
        if not has_problem.any():
            return
        details = str(self._index.totals(has_problem))
        lines = self._claims["line"][has_problem]
        if len(lines) > 1:
            details += f", at {listed(list(map(str, lines.tolist())), _MAX_EXAMPLES_SHOWN)}"
        yield f"{self._describe_claim(int(has_problem.argmax()))} {problem} ({details})."

    def _unmatched_notice(self) -> Notice:
        """Return the warning about unmatched claims, with their share of the cost, or of the count if there is none."""
        if total_amount := self._index.amounts.sum():
            share = self.unmatched.amount / total_amount
            total_name = "the cost"
        else:
            share = self.unmatched.claims / self._index.counts.sum()
            total_name = "all claims"
        verb = "matches" if self.unmatched.claims == 1 else "match"
        return notice(
            "many-unmatched-claims" if share > MATERIAL_SHARE else "unmatched-claims",
            f"Left out {self.unmatched}, or {share:.1%} of {total_name}, that {verb} no policy. If unmatched claims "
            f"belong to this book, its premiums are too low. {' '.join(self._describe_unmatched())}",
        )

    def _check_cover_within_claims(self) -> Iterator[Notice]:
        """Yield a warning if much cover lies outside the dates of the claims, where it counts as claim-free."""
        cover = self._matches.cover_days
        days_within = cover.total - (cover.before_first_claim + cover.after_last_claim)
        first_day, last_day = self._index.day_range
        end_remedy = "`until` under `exposure`" if isinstance(self._roles.exposure, CoverPeriod) else "`where`"
        for days_beyond, side, day, remedy in (
            (cover.before_first_claim, "before the first", first_day, "`where`"),
            (cover.after_last_claim, "after the last", last_day, end_remedy),
        ):
            expects_claims = self._match_counts.sum() * days_beyond > _MAX_EXPECTED_CLAIMS_BEYOND * days_within
            if days_beyond > _MAX_SHARE_BEYOND_CLAIMS * cover.total and expects_claims:
                yield notice(
                    "cover-beyond-claims",
                    f"{days_beyond / cover.total:.0%} of the cover lies {side} claim of the claims file, on "
                    f"{iso_date(day)}. If the file does not reach that far, the premiums are too low. In that case, "
                    f"leave out the cover that {self._claims_name} does not reach, with {remedy}.",
                )

    def _check_count_column(self, column: str, comparison: CountComparison) -> Iterator[Notice]:
        """Yield a warning if a column of the policies seems to count the same claims as the join, and disagrees."""
        joined_claims = float(self._match_counts @ self._index.counts)
        # A column that never exceeds 1 may be a flag for "any claim", and is compared as one.
        disagreements = comparison.different_counts if comparison.above_one else comparison.different_flags
        is_count = not comparison.not_counts and comparison.column_total < _MAX_COUNT_RATIO * joined_claims
        is_named_as_count = Hint.CLAIM in name_hints(column) and is_plain_claim_count(column)
        if disagreements and is_count and (is_named_as_count or _follows_joined_counts(comparison)):
            yield notice(
                "claim-counts-disagree",
                f"The policies' column {quoted(column)} totals {comparison.column_total:,.0f}, but the claims file "
                f"gives those rows {counted(joined_claims, 'claim')}, and the two differ in "
                f"{counted(comparison.different_counts, 'row')}. The counts come from the claims file. If it lacks "
                f"claims that had a cost, the premiums are too low. Check {self._claims_name}, under `claims`, against "
                f"{self._policies_name}.",
            )


def _follows_joined_counts(comparison: CountComparison) -> bool:
    """Return whether the column is positive on most rows with a joined claim, and under half as often on the others."""
    claim_rows = comparison.positive_in_join
    agreeing_rows = comparison.positive_in_both
    claim_free_rows = comparison.rows - claim_rows
    false_positives = comparison.positive_in_column - agreeing_rows
    return agreeing_rows > claim_rows / 2 and false_positives * claim_rows < agreeing_rows * claim_free_rows / 2
