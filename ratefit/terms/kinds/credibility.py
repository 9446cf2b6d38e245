"""A factor whose levels are drawn towards the collective, each by as little as its own experience allows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.checks.collector import Collector
from ratefit.errors import listed, quoted
from ratefit.notices import notice
from ratefit.terms.base import Declaration, Learning
from ratefit.terms.kinds.factor import Factor
from ratefit.terms.prior import Axis, PenalisedTable, Prior, fixed
from ratefit.values import PenaltyWeight


@dataclass(frozen=True)
class Credibility(Factor):
    kind = "credibility"
    keys: ClassVar[Mapping[str, Any]] = {"credibility": bool, "penalty": PenaltyWeight}
    excludes: ClassVar[tuple[str, ...]] = ("clip",)
    penalised = has_collective = prices_new_levels = True
    most_levels = limits.PENALISED_LEVELS
    stored_keys: ClassVar[Mapping[str, str]] = {**Factor.stored_keys, "strength": "penalty_weight"}

    penalty_weight: float | None = None

    @classmethod
    def asked_by(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["credibility"] * bool(keys.get("credibility"))

    @classmethod
    def declared(cls, declaration: Declaration) -> Self:
        return replace(super().declared(declaration), penalty_weight=declaration.keys.get("penalty"))

    @property
    def takes_collective(self) -> bool:
        return self.has_collective and not self.unseen

    def tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        """No level is a base: the collective is."""
        prior = Prior((np.ones(len(self.levels)),), variances=fixed(self.penalty_weight, 1.0))
        return [PenalisedTable(Axis.of_levels(self.levels), prior)]

    def vet_levels(self, claims: Mapping[str, float], learning: Learning) -> None:
        """Thin levels are what it is for, so an identifier does no harm to the fit."""
        if len(claims) > 100 and (len(claims) > 0.95 * learning.rows or self.column == learning.policy):
            learning.notices.append(
                notice(
                    "identifier-variable",
                    f"{quoted(self.name)} has {len(claims):,} levels in {learning.rows:,} rows. If it is an "
                    "identifier, "
                    "take it out of the terms: it would rate each policy on its own claims.",
                )
            )

    def tell_of_new(self, rows: Collector, own: Array, labels: list[str]) -> None:
        what = "a level that the fit did not see takes the collective rate"
        rows.remark(
            "new-level", self.column, own, what, f"Such levels include {listed(list(map(quoted, labels[:5])))}."
        )
