"""Something for each peril of a book. A book that is not split into perils has one, which stands for them all."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")
ALL_PERILS = "all perils"  # the name of the default peril. It is never shown, and a real peril may have it too.


@dataclass(frozen=True, eq=False)
class ByPeril(Mapping[str, T]):
    members: Mapping[str, T]
    is_split: bool = True  # the config has `perils`, though the claims may turn out to be of only one

    @staticmethod
    def from_unsplit_book(member: U) -> "ByPeril[U]":
        """Return the mapping of a book that is not split."""
        return ByPeril({ALL_PERILS: member}, is_split=False)

    def __getitem__(self, peril: str) -> T:
        return self.members[peril]

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def first(self) -> T:
        """Any one member, for what all perils share."""
        return next(iter(self.members.values()))

    @property
    def unsplit_member(self) -> T | None:
        """The default peril's member, or None if the book is split."""
        return None if self.is_split else self.members.get(ALL_PERILS)

    @property
    def named_perils(self) -> Mapping[str, T]:
        """The members that users know as perils: none, if the book is not split."""
        return self.members if self.is_split else {}

    def labelled_items(self) -> Iterator[tuple[str, T]]:
        """Yield each member with what a text or a table shows for its peril, which is nothing for the default one."""
        for peril, member in self.members.items():
            yield (peril if self.is_split else ""), member

    def with_members(self, members: Mapping[str, U]) -> "ByPeril[U]":
        """Return other members, for the same perils or for some of them."""
        return ByPeril(members, self.is_split)

    def map(self, function: Callable[[T], U]) -> "ByPeril[U]":
        return self.with_members({peril: function(member) for peril, member in self.members.items()})

    def combine(self, combine: Callable[["ByPeril[T]"], T]) -> T:
        """Return the result for the whole book: the default peril's own, or else what `combine` makes of them all."""
        return combine(self) if self.is_split else self.first
