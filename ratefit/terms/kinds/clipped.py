"""A factor with a level for each number, where `clip` pools those at either end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ratefit.terms.kinds.factor import Factor


@dataclass(frozen=True)
class Clipped(Factor):
    keys: ClassVar[Mapping[str, Any]] = {}
    marker_key, reads_numbers = "clip", True

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        plain_factor = keys.get("type") == "factor" or Factor.identifying_keys(keys)
        return ["clip"] * bool("clip" in keys and plain_factor and not {"bands", "transform"} & set(keys))

    def level_of(self, text: str) -> str | None:
        value = self.numeric_column.parse_and_clip(text)
        return super().level_of(
            text if text in self.level_codes or np.isnan(value) else self.numeric_column.format_exact(value)
        )
