"""Defines the factor that has a level for each number, with the numbers beyond `clip` pooled at its bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ratefit.terms.kinds.factor import Factor


@dataclass(frozen=True)
class Clipped(Factor):
    """A factor whose levels are the distinct values of a clipped number."""

    marker_key = "clip"
    reads_numbers = True
    keys: ClassVar[Mapping[str, Any]] = {}

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        is_factor = keys.get("type") == "factor" or bool(Factor.identifying_keys(keys))
        has_other_levels = "bands" in keys or "transform" in keys
        return ["clip"] if "clip" in keys and is_factor and not has_other_levels else []

    def find_level(self, text: str) -> str | None:
        """Return the level that a user names. A number beyond `clip` means the level at that bound."""
        value = self.numeric_column.parse_and_clip(text)
        if text not in self.level_codes and not np.isnan(value):
            text = self.numeric_column.format_exact(value)
        return super().find_level(text)
