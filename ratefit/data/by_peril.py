"""`ByPeril` holds one value for each peril of a book.

A book that is not split into perils has a single default peril, which stands for all of its claims.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

ALL_PERILS = "all perils"  # The default peril's name is never shown, and a real peril may have the same name.


@dataclass(frozen=True, eq=False)
class ByPeril(Mapping[str, T]):
    """A mapping from the name of each peril to a value, which also says whether the book is split into perils."""

    members: Mapping[str, T]
    is_split: bool = True  # the config has `perils`, even if the claims turn out to be of only one peril

    @staticmethod
    def from_unsplit_book(member: U) -> "ByPeril[U]":
        """Return the mapping of a book that is not split, with `member` under the default peril."""
        return ByPeril({ALL_PERILS: member}, is_split=False)

    def __getitem__(self, peril: str) -> T:
        return self.members[peril]

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def first(self) -> T:
        """The first peril's member, for reading something that all perils share."""
        return next(iter(self.members.values()))

    @property
    def unsplit_member(self) -> T | None:
        """The default peril's member, or None if the book is split."""
        return None if self.is_split else self.members.get(ALL_PERILS)

    @property
    def named_perils(self) -> Mapping[str, T]:
        """The members of the perils that the user named, which are none if the book is not split."""
        return self.members if self.is_split else {}

    def labelled_items(self) -> Iterator[tuple[str, T]]:
        """Yield each peril's label for a text or a table, with its member. The default peril's label is empty."""
        for peril, member in self.members.items():
            yield (peril if self.is_split else ""), member

    def with_members(self, members: Mapping[str, U]) -> "ByPeril[U]":
        """Return a mapping for the same book with other members, for all of its perils or for some."""
        return ByPeril(members, self.is_split)

    def map(self, function: Callable[[T], U]) -> "ByPeril[U]":
        return self.with_members({peril: function(member) for peril, member in self.members.items()})

    def combine(self, combine_perils: Callable[["ByPeril[T]"], T]) -> T:
        """Return the result for the whole book: `combine_perils(self)` if it is split, or else its only member."""
        return combine_perils(self) if self.is_split else self.first
