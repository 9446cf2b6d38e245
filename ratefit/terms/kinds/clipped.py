"""A factor with a level for each number, where `clip` pools those at either end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ratefit.terms.kinds.factor import Factor


@dataclass(frozen=True)
class Clipped(Factor):
    keys: ClassVar[Mapping[str, Any]] = {}
    marked_by, reads_numbers = "clip", True

    @classmethod
    def asked_by(cls, keys: Mapping[str, Any]) -> list[str]:
        plain_factor = keys.get("type") == "factor" or Factor.asked_by(keys)
        return ["clip"] * bool("clip" in keys and plain_factor and not {"bands", "transform"} & set(keys))

    def level_of(self, text: str) -> str | None:
        value = self.measure.value(text)
        return super().level_of(text if text in self.code or np.isnan(value) else self.measure.exact(value))
