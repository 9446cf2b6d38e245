"""Which column counts the claims."""

from typing import NamedTuple

import numpy as np

from ratefit.data.columns.hints import Hint, is_plain_claim_count
from ratefit.drafting.column_stats import growth, is_money, is_serial, same_rows
from ratefit.drafting.columns import Column, SampledFile
from ratefit.drafting.roles.exposure import periods, time_like
from ratefit.errors import RatefitError, listed, quoted
from ratefit.wording import argument

_NAMES = (Hint.CLAIM, Hint.EVENT, Hint.FREQUENCY)  # the surest first


class Claims(NamedTuple):
    column: Column
    reason: str


def find_claims(book: SampledFile, given: str | None, amount: Column | None) -> Claims:
    if given is not None:
        column = book.column(given, argument("claims"))
        if not _could_count(column):
            raise RatefitError(f"{argument('claims')}: {column.doubt.message if column.doubt else _no_count(column)}")
        return Claims(column, f"as {argument('claims')} says")
    counts = [each for each in book.columns if each is not amount and _could_count(each) and not _is_other(each)]
    amounts = [amount] if amount else [each for each in book.columns if is_money(each) and not each.named(Hint.PAST)]
    costs = {each: next((cost for cost in amounts if _costs(cost, each)), None) for each in counts}
    echoes = _echoes(counts)
    counts = [each for each in counts if each in echoes]
    times = [each for each in book.columns if each.is_number and (each.named(Hint.EXPOSURE) or time_like(each))]
    spans = [each.values for each in times] + [each.values for each in periods(book.columns, np.zeros(book.rows))]
    growths = {
        each: [growth(np.nan_to_num(each.values), span) for span in spans if span is not each.values] for each in counts
    }
    costed = [each for each in counts if costs[each] and _dwindles(each)]
    growing = [each for each in counts if _dwindles(each) and any(found.exceeds(0.15, 3) for found in growths[each])]
    # Claim-free years and past claims are named for claims too, but do not grow with the time on risk.
    flat = [each for each in counts if not costs[each] and growths[each] and all(g.below(0.15) for g in growths[each])]
    flat += [each for each in counts if costed and not costs[each] and not _dwindles(each)]
    # The name of a flag vouches for the count behind it.
    tiers = ([c for c in counts if c not in flat and any(echo.named(hint) for echo in echoes[c])] for hint in _NAMES)
    if named := next(filter(None, tiers), []):
        chosen, reason = _among_named(named)
        rivals = []
        if chosen and not costs[chosen] and (costed or chosen not in growing):
            rivals = [each for each in costed or growing if not _within(each, chosen)]
        if not chosen or rivals:
            raise _ask(book, "each of {} could be the claim count", list(dict.fromkeys([*named, *rivals])))
        flag = "; it is only ever 0 or 1, so give the count instead if a policy can have more" * bool(
            chosen.distinct[-1] == 1
        )
        return Claims(chosen, reason + (f", and {cost.name} is its cost" if (cost := costs[chosen]) else "") + flag)
    if len(costed) == 1 and (costed[0].distinct[-1] > 1 or amount) and (cost := costs[costed[0]]):
        return Claims(costed[0], f"a count, with a cost in {cost.name} just where it is not 0")
    if len(growing) == 1 and not costed:
        return Claims(growing[0], "the one count that grows with the time on risk")
    likely = costed or growing or [c for c in counts if _dwindles(c) or c.named(Hint.TARGET, Hint.COUNT, *_NAMES)]
    spoilt = next((c for c in book.columns if c.named(Hint.CLAIM) and not _is_other(c) and not _could_count(c)), None)
    hint = ""
    if spoilt:
        hint = spoilt.doubt.message if spoilt.doubt else _no_count(spoilt)
    if likely:
        raise _ask(book, "no column is plainly the claim count. It could be {}", likely, hint)
    raise _ask(book, "no column looks like a claim count, with whole numbers from 0 up. It has {}", book.columns, hint)


def _ask(book: SampledFile, what: str, columns: list[Column], hint: str = "") -> RatefitError:
    names = listed([quoted(column.name) for column in columns], 30)
    return RatefitError(
        f"{book.name}: {what.format(names)}.\n{hint}{' ' * bool(hint)}Name the column with {argument('claims')}."
    )


def _could_count(column: Column) -> bool:
    """A few reversals are allowed for."""
    return (
        column.is_whole
        and column.distinct[-1] > 0
        and column.counts[column.distinct < 0].sum() <= 0.02 * column.counts.sum()
    )


def _no_count(column: Column) -> str:
    if column.is_number:
        odd = column.distinct[(column.distinct % 1 != 0) | (column.distinct < 0)]
        found = f"has {odd[0]:g}" if len(odd) else "is 0 throughout"
    else:
        words = [label for label in column.labels if label and not label.isdigit()]
        found = f"has {quoted(words[0])}" if words else f"holds {column.kind}s" if len(column.distinct) else "is empty"
    return f"{quoted(column.name)} {found}, and a count is a whole number from 0 up: recode it if it is the one."


def _is_other(column: Column) -> bool:
    """Past claims, money, a reference or a date, whatever its name has of claims."""
    if column.named(Hint.PAST, Hint.PREMIUM, Hint.EXPOSURE) or column.kind == "date":
        return True
    if not column.named(Hint.CLAIM) and column.named(Hint.NOT_TIME):
        return True
    if is_serial(column) and column.distinct[0] > 0:  # a frequency table counts up from 0
        return True
    if not column.is_number:
        return column.named(Hint.IDENTIFIER, Hint.AMOUNT)
    none, large = (column.values == 0).mean() + (~column.filled).mean(), is_money(column) and column.distinct[-1] > 30
    counted = column.named(Hint.COUNT) or (column.named(Hint.EVENT) and not large)
    return column.named(Hint.IDENTIFIER) or (column.named(Hint.AMOUNT) and not counted) or bool(large and none > 0.3)


def _dwindles(column: Column) -> bool:
    """Many rows with none, and ever fewer with more."""
    values = np.nan_to_num(column.values).clip(0, 3).astype(np.intp)
    none, one, two, _ = np.bincount(values, minlength=4)
    return bool(none >= 0.25 * len(values) and one >= 0.8 * two and one > 0 and (none >= 0.5 * one))


def _costs(cost: Column, count: Column) -> bool:
    return cost is not count and same_rows(count.values, cost.values)


def _within(part: Column, whole: Column) -> bool:
    return bool((np.nan_to_num(part.values) <= np.nan_to_num(whole.values)).all())


def _echoes(counts: list[Column]) -> dict[Column, list[Column]]:
    """Each distinct count under its best name, with itself and its copies, flags and capped forms."""
    found: dict[Column, list[Column]] = {}
    for column in sorted(counts, key=lambda c: (-c.distinct[-1], not c.named(*_NAMES), not c.named(Hint.COUNT))):
        own, cap = np.nan_to_num(column.values), column.distinct[-1]
        behind = (each for each in found if np.array_equal(np.minimum(np.nan_to_num(each.values), cap), own))
        found.setdefault(next(behind, column), []).append(column)
    return found


def _among_named(named: list[Column]) -> tuple[Column | None, str]:
    if len(named) == 1:
        return named[0], "a count, named for claims"
    for column in named:
        others = [each for each in named if each is not column]
        names, total = listed([each.name for each in others], 4), np.nansum([each.values for each in others], axis=0)
        if len(others) > 1 and np.array_equal(total, np.nan_to_num(column.values)):
            return column, f"the sum of {names}"
        if is_plain_claim_count(column.name) and all(
            _within(c, column) and not is_plain_claim_count(c.name) for c in others
        ):
            return column, f"the count of all claims, which takes in {names}"
    return None, ""
