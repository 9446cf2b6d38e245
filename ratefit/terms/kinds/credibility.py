"""Defines the credibility factor: a random effect that shrinks each level towards the collective rate.

The effects of the levels are independent, b_i ~ N(0, 1 / s), which is a ridge penalty of s sum(b_i^2) / 2 with penalty
weight s. A level with information w keeps about the share w / (w + s) of its own experience, which is Bühlmann and
Straub's credibility factor.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ratefit import limits
from ratefit.arrays import Array
from ratefit.data.checks.block_checker import BlockChecker
from ratefit.errors import quoted
from ratefit.notices import notice
from ratefit.terms.base import Declaration, LearningContext
from ratefit.terms.kinds.factor import IDENTIFIER_LEVELS, Factor
from ratefit.terms.level_index import list_examples
from ratefit.terms.prior import PenalisedTable, Prior, TableAxis, fixed_variances
from ratefit.values import PenaltyWeight

_IDENTIFIER_LEVELS_PER_ROW = 0.95  # above this, nearly every row has a level to itself


@dataclass(frozen=True)
class Credibility(Factor):
    """A factor whose levels have independent normal random effects."""

    kind = "credibility"
    is_penalised = True
    has_collective = True
    can_price_new_levels = True
    max_levels = limits.PENALISED_LEVELS
    keys: ClassVar[Mapping[str, Any]] = {"credibility": bool, "penalty": PenaltyWeight}
    excluded_keys: ClassVar[tuple[str, ...]] = ("clip",)
    stored_keys: ClassVar[Mapping[str, str]] = {**Factor.stored_keys, "strength": "penalty_weight"}

    penalty_weight: float | None = None  # None if REML is to estimate it

    @classmethod
    def identifying_keys(cls, keys: Mapping[str, Any]) -> list[str]:
        return ["credibility"] if keys.get("credibility") else []

    @classmethod
    def from_declaration(cls, declaration: Declaration) -> Self:
        return replace(super().from_declaration(declaration), penalty_weight=declaration.keys.get("penalty"))

    @property
    def takes_collective(self) -> bool:
        return self.has_collective and not self.unseen

    def penalised_tables(self, exposure: Array, base: int) -> list[PenalisedTable]:
        """Return one table in which every level has a coefficient, since the collective serves as the base."""
        return [PenalisedTable(TableAxis.from_levels(self.levels), self.independent_prior(len(self.levels)))]

    def independent_prior(self, count: int) -> Prior:
        return Prior((np.ones(count),), variances=fixed_variances(self.penalty_weight, 1.0))

    def check_for_identifier(self, claims_by_level: Mapping[str, float], learning: LearningContext) -> None:
        """Add a notice if the factor looks like an identifier.

        It is not a fault, since credibility is meant for low-volume levels and the fit comes to no harm.
        """
        level_count = len(claims_by_level)
        # A row for each level is no sign of an identifier if the rows are tariff cells, nearly all of which have
        # claims.
        has_claim_free_levels = sum(claims == 0 for claims in claims_by_level.values()) > level_count / 4
        is_nearly_unique = level_count > _IDENTIFIER_LEVELS_PER_ROW * learning.row_count and has_claim_free_levels
        if level_count > IDENTIFIER_LEVELS and (is_nearly_unique or self.column == learning.policy_column):
            learning.notices.append(
                notice(
                    "identifier-variable",
                    f"{quoted(self.name)} has {level_count:,} levels in {learning.row_count:,} rows. If it is an "
                    "identifier, take it out of the terms: it would rate each policy on its own claims.",
                )
            )

    def warn_of_new_levels(self, rows: BlockChecker, is_new: Array, new_labels: list[str]) -> None:
        rate = "the rate of any other level" if rows.has_listed_levels else "the collective rate"
        problem = f"{rows.new_level_phrase} takes {rate}"
        rows.add_notice("new-level", self.column, is_new, problem, f"Such levels include {list_examples(new_labels)}.")
