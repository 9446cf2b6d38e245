"""Defines the terms of `bands: auto` and `groups: auto`, whose levels the claims choose.

Each is first fitted with a penalty, as a smooth or a credibility factor. `analysis/selection/auto_binning.py` then
groups its levels, and `fuse_levels` makes an unpenalised factor of those groups.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ratefit.arrays import Array
from ratefit.terms.base import AUTO, Declaration, FusedFactor, Term
from ratefit.terms.kinds.bands import Bands
from ratefit.terms.kinds.credibility import Credibility
from ratefit.terms.kinds.factor import Factor
from ratefit.terms.kinds.smooth import Smooth

_SINGLE_LEVEL = "all"  # the name of the only level, where the claims support no split
_MAX_GROUP_NAME_LENGTH = 30  # characters
_GROUP_PREFIXES = ("group ", "auto group ", "auto group #")  # the first with which no level starts is used


@dataclass(frozen=True)
class AutoBands(Smooth):
    """A smooth whose neighbouring steps are to be fused into bands."""

    kind = "auto bands"
    needs_fusing = True
    keys: ClassVar[Mapping[str, Any]] = {}
    excluded_keys: ClassVar[tuple[str, ...]] = ("groups", "unseen", "penalty")

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["bands"] if keys.get("bands") == AUTO else []

    def fuse_levels(self, group: Array) -> FusedFactor:
        """Return bands that are cut wherever the group changes. Any level `missing` stays a level of its own."""
        step_count = len(self.bands) + 1
        cuts = [self.bands[step] for step in np.flatnonzero(np.diff(group[:step_count]))]
        # The config's `bands` needs at least one cut, so a single band is declared as two bands in one group.
        term = Bands(self.name, self.column, dated=self.dated, clip=self.clip, bands=tuple(cuts or self.bands[:1]))
        config_keys: dict[str, Any] = {"bands": [self.numeric_column.to_config_value(cut) for cut in term.bands]}
        band_levels = term.band_labels
        if not cuts:
            config_keys["groups"] = {_SINGLE_LEVEL: term.band_labels}
            term = replace(term, groups=dict.fromkeys(term.band_labels, _SINGLE_LEVEL))
            band_levels = [_SINGLE_LEVEL]
        levels = (*band_levels, *self.levels[step_count:])
        new_codes = np.append(group[:step_count], np.full(len(self.levels) - step_count, len(levels) - 1))
        term = replace(term, levels=levels, low=self.low, high=self.high)
        return _fused_factor(self, term, new_codes, config_keys)


@dataclass(frozen=True)
class AutoGroups(Credibility):
    """A credibility factor whose levels are to be fused into groups with similar rates."""

    kind = "auto groups"
    needs_fusing = True
    keys: ClassVar[Mapping[str, Any]] = {}
    excluded_keys: ClassVar[tuple[str, ...]] = ("clip", "penalty")

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["groups"] if keys.get("groups") == AUTO else []

    @classmethod
    def unfitted(cls, term: Term, declaration: Declaration) -> Term:
        """Return the term with the members of the fitted groups as its levels again."""
        assert isinstance(term, Factor)
        ungrouped = cls(term.name, term.column, levels=tuple(term.groups), dated=term.dated)
        declared_levels: dict[str, Any] = {
            key: ungrouped.find_level(declaration.keys.get(key, "")) for key in Factor.level_keys
        }
        return replace(ungrouped, **declared_levels)

    def fuse_levels(self, group: Array) -> FusedFactor:
        """Return a factor with a level for each group. The groups are numbered from the lowest rate."""
        members_by_number = defaultdict[int, list[str]](list)
        for level, number in zip(self.levels, group.tolist(), strict=True):
            members_by_number[number].append(level)
        members = [members_by_number[number] for number in range(len(members_by_number))]
        names = self._name_groups(members)
        groups = {level: names[number] for level, number in zip(self.levels, group.tolist(), strict=True)}
        term = Factor(self.name, self.column, groups, dated=self.dated)
        term = replace(term, levels=tuple(sorted(names, key=term.sort_key)))
        new_codes = np.array([term.level_codes[name] for name in names])[group]
        return _fused_factor(self, term, new_codes, {"groups": dict(zip(names, members, strict=True))})

    def _name_groups(self, members: Sequence[list[str]]) -> list[str]:
        """Return a name for each group: its members joined by `+`, or a number if any such name is long or taken."""
        if len(members) == 1:
            return [_SINGLE_LEVEL]
        names = ["+".join(levels) for levels in members]
        merged_count = sum(len(levels) > 1 for levels in members)
        has_clash = len({*names, *self.levels}) < len(self.levels) + merged_count
        if not has_clash and max(map(len, names)) <= _MAX_GROUP_NAME_LENGTH:
            return names
        prefix = next(
            prefix for prefix in _GROUP_PREFIXES if not any(level.startswith(prefix) for level in self.levels)
        )
        return [f"{prefix}{number}" for number in range(1, len(members) + 1)]


def _fused_factor(fine: Factor, coarse: Factor, new_codes: Array, config_keys: dict[str, Any]) -> FusedFactor:
    """Return the coarse factor, with `base`, `price_at` and `unseen` set to the levels that hold the fine factor's."""
    declared_levels: dict[str, Any] = {}
    for key in Factor.level_keys:
        if fine_level := getattr(fine, key):
            coarse_code = new_codes[fine.level_codes[fine_level]]
            declared_levels[key] = coarse.levels[coarse_code]
    return FusedFactor(replace(coarse, chosen_by_claims=True, **declared_levels), new_codes, config_keys)
