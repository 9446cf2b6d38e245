"""This module holds the columns that a user names in the arguments of `init`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ratefit.errors import RatefitError
from ratefit.wording import argument

MatchArgument = str | Sequence[str] | Mapping[str, str] | None


class NamedColumns(NamedTuple):
    """The columns that the user named. Those that are None or empty are inferred."""

    claims: str | None = None
    exposure: str | None = None
    amount: str | None = None
    match: Mapping[str, str] = {}  # the claims' column for each column of the policies


def parse_match(match: MatchArgument) -> dict[str, str]:
    """Return the claims' column for each column of the policies, from texts such as "policy=pol_no,vehicle"."""
    if isinstance(match, Mapping):
        return {str(policy_column): str(claims_column) for policy_column, claims_column in match.items()}
    if not isinstance(match, str | Sequence | None):
        raise RatefitError(f"{argument('match')} takes the names of columns, not {type(match).__name__}.")
    texts = [match] if isinstance(match, str) else match or ()
    pairs = (item.partition("=") for text in texts for item in str(text).split(","))
    return {
        policy_column.strip(): (claims_column or policy_column).strip() for policy_column, _, claims_column in pairs
    }
