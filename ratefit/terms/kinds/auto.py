"""`bands: auto` and `groups: auto`. Each is fitted once with a penalty, and then fused into a plain factor."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ratefit.arrays import Array
from ratefit.terms.base import AUTO, Declaration, FusedFactor, Term
from ratefit.terms.kinds.bands import Bands
from ratefit.terms.kinds.credibility import Credibility
from ratefit.terms.kinds.factor import Factor
from ratefit.terms.kinds.smooth import Smooth

ALL = "all"


@dataclass(frozen=True)
class AutoBands(Smooth):
    kind, needs_fusing = "auto bands", True
    keys: ClassVar[Mapping[str, Any]] = {}
    excluded_keys: ClassVar[tuple[str, ...]] = ("groups", "unseen", "penalty")

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["bands"] * (keys.get("bands") == AUTO)

    def fuse_levels(self, group: Array) -> FusedFactor:
        steps = len(self.bands) + 1
        cuts = [self.bands[step] for step in np.flatnonzero(np.diff(group[:steps]))]
        # `bands` needs a cut, so one band is two that are joined.
        term = Bands(self.name, self.column, dated=self.dated, clip=self.clip, bands=tuple(cuts or self.bands[:1]))
        keys: dict[str, Any] = {"bands": [self.numeric_column.to_config_value(cut) for cut in term.bands]}
        if not cuts:
            keys["groups"] = {ALL: term.band_labels}
            term = replace(term, groups=dict.fromkeys(term.band_labels, ALL))
        levels = (*(term.band_labels if cuts else [ALL]), *self.levels[steps:])
        of_code = np.append(group[:steps], np.full(len(self.levels) - steps, len(levels) - 1))
        return _finished(self, replace(term, levels=levels, low=self.low, high=self.high), of_code, keys)


@dataclass(frozen=True)
class AutoGroups(Credibility):
    kind, needs_fusing = "auto groups", True
    keys: ClassVar[Mapping[str, Any]] = {}
    excluded_keys: ClassVar[tuple[str, ...]] = ("clip", "penalty")

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["groups"] * (keys.get("groups") == AUTO)

    @classmethod
    def unfitted(cls, term: Term, declaration: Declaration) -> Term:
        assert isinstance(term, Factor)
        opened = cls(term.name, term.column, levels=tuple(term.groups), dated=term.dated)
        named: dict[str, Any] = {key: opened.level_of(declaration.keys.get(key, "")) for key in Factor.choices}
        return replace(opened, **named)

    def fuse_levels(self, group: Array) -> FusedFactor:
        """A small group is named by its members, and a large one by its place from the lowest rate."""
        members = defaultdict[int, list[str]](list)
        for level, number in zip(self.levels, group.tolist(), strict=True):
            members[number].append(level)
        names = ["+".join(members[number]) for number in range(len(members))]
        if len(names) == 1:
            names = [ALL]
        elif max(map(len, names)) > 30 or len({*names, *self.levels}) < len(self.levels) + sum(
            len(each) > 1 for each in members.values()
        ):
            stem = next(
                each
                for each in ("group ", "auto group ", "auto group #")
                if not any(level.startswith(each) for level in self.levels)
            )
            names = [f"{stem}{number + 1}" for number in range(len(members))]
        groups = {level: names[number] for level, number in zip(self.levels, group.tolist(), strict=True)}
        term = Factor(self.name, self.column, groups, dated=self.dated)
        term = replace(term, levels=tuple(sorted(names, key=term.order)))
        keys = {"groups": {name: members[number] for number, name in enumerate(names)}}
        return _finished(self, term, np.array([term.level_codes[name] for name in names])[group], keys)


def _finished(fine: Factor, term: Factor, of_code: Array, keys: dict[str, Any]) -> FusedFactor:
    """A level that the config names stands for the band or group that holds it."""
    named: dict[str, Any] = {key: level for key in Factor.choices if (level := getattr(fine, key))}
    named = {key: term.levels[of_code[fine.level_codes[level]]] for key, level in named.items()}
    return FusedFactor(replace(term, chosen_by_claims=True, **named), of_code, keys)
