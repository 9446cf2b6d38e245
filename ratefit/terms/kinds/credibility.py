"""A factor whose levels are drawn towards the collective, each by as little as its own experience allows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.errors import listed, quoted
from ratefit.notices import notice
from ratefit.terms.base import Declaration, LearningContext
from ratefit.terms.kinds.factor import Factor
from ratefit.terms.prior import PenalisedTable, Prior, TableAxis, fixed
from ratefit.values import PenaltyWeight


@dataclass(frozen=True)
class Credibility(Factor):
    kind = "credibility"
    keys: ClassVar[Mapping[str, Any]] = {"credibility": bool, "penalty": PenaltyWeight}
    excluded_keys: ClassVar[tuple[str, ...]] = ("clip",)
    is_penalised = has_collective = prices_new_levels = True
    most_levels = limits.PENALISED_LEVELS
    stored_keys: ClassVar[Mapping[str, str]] = {**Factor.stored_keys, "strength": "penalty_weight"}

    penalty_weight: float | None = None

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["credibility"] * bool(keys.get("credibility"))

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        return replace(super().from_declaration(declaration), penalty_weight=declaration.keys.get("penalty"))

    @property
    def takes_collective(self) -> bool:
        return self.has_collective and not self.unseen

    def penalised_tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        """No level is a base: the collective is."""
        prior = Prior((np.ones(len(self.levels)),), variances=fixed(self.penalty_weight, 1.0))
        return [PenalisedTable(TableAxis.from_levels(self.levels), prior)]

    def vet_levels(self, claims: Mapping[str, float], learning: LearningContext) -> None:
        """Thin levels are what it is for, so an identifier does no harm to the fit."""
        if len(claims) > 100 and (len(claims) > 0.95 * learning.row_count or self.column == learning.policy_column):
            learning.notices.append(
                notice(
                    "identifier-variable",
                    f"{quoted(self.name)} has {len(claims):,} levels in {learning.row_count:,} rows. If it is an "
                    "identifier, "
                    "take it out of the terms: it would rate each policy on its own claims.",
                )
            )

    def tell_of_new(self, rows: BlockChecker, own: Array, labels: list[str]) -> None:
        what = "a level that the fit did not see takes the collective rate"
        rows.add_notice(
            "new-level", self.column, own, what, f"Such levels include {listed(list(map(quoted, labels[:5])))}."
        )
