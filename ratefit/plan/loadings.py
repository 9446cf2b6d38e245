"""Loadings take a policy's pure premium, summed over its perils, to its gross premium.

The field names are keys of `plan.json`, and must never change.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator
from pydantic_core import PydanticCustomError

from ratefit import limits
from ratefit.arrays import Array
from ratefit.notices import Notice, notice
from ratefit.values import plain_number

GROSS_PREMIUM = "gross_premium"  # the name of its column in every output
# A premium this share of a rounding unit below a half is rounded up too, so that floating-point error cannot decide.
ROUNDING_TOLERANCE = 1e-9
MAX_ROUNDED_DECIMALS = 10
_MIN_FIXED_SHARE = 0.005

_Share = Annotated[float, Field(ge=0, lt=1, strict=True)]
_Money = Annotated[float, Field(ge=0, le=limits.MAGNITUDE, strict=True)]


class Loadings(BaseModel, frozen=True, extra="forbid", defer_build=True):
    """The expenses, the profit, the minimum premium and the rounding, under the names of the config's keys."""

    claims_handling: _Share = 0.0
    fixed: _Money = 0.0
    variable: _Share = 0.0
    profit: Annotated[float, Field(gt=-1, lt=1, strict=True)] = 0.0
    minimum: _Money = 0.0
    round: Annotated[float, Field(gt=0, le=limits.MAGNITUDE, strict=True)] | None = None

    @model_validator(mode="after")
    def _check_total(self) -> Self:
        if self.permissible_ratio < 1e-9:
            raise PydanticCustomError("total", "Input should have `variable` and `profit` that add up to less than 1")
        return self

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self | None:
        """Return the loadings of a config's settings, or None if it has none."""
        return cls.model_validate(settings["loadings"]) if "loadings" in settings else None

    @property
    def permissible_ratio(self) -> float:
        """The share of the gross premium that is left for claims, their handling and the fixed expenses."""
        return 1 - self.variable - self.profit

    def steps(self, premium: Array) -> dict[str, Array]:
        """Return the premium after each step in turn, of which the last gives the gross premium. NaN stays NaN."""
        steps = {"claims_handling": premium * (1 + self.claims_handling)}
        steps["fixed"] = steps["claims_handling"] + self.fixed
        loaded = steps["fixed"] / self.permissible_ratio
        steps["variable"] = steps["fixed"] + loaded * self.variable
        steps["profit"] = loaded
        steps["minimum"] = steps["round"] = np.maximum(loaded, self.minimum)
        if self.round:
            units = np.floor(steps["minimum"] / self.round + 0.5 + ROUNDING_TOLERANCE)
            steps["round"] = (units * self.round).round(MAX_ROUNDED_DECIMALS)
        return steps

    def gross_premium(self, premium: Array) -> Array:
        """Return max(minimum, (premium x (1 + claims handling) + fixed) / (1 - variable - profit)), rounded."""
        return self.steps(premium)["round"]

    def fixed_expense_notices(self, pure_premium: float) -> Iterator[Notice]:
        """Yield a notice if the fixed expense is so small beside the average pure premium that it may be a share."""
        if 0 < self.fixed < min(1, _MIN_FIXED_SHARE * pure_premium):
            yield notice(
                "fixed-expense-tiny",
                f"`fixed` under `loadings` is an amount for a policy-year, so it adds only {self.fixed:g} to a pure "
                f"premium of {pure_premium:,.2f}. If it means {self.fixed:.0%}, give the amount instead.",
            )

    def describe(self) -> str:
        """Return a sentence with the formula of the gross premium, in figures."""
        handling, fixed, variable, minimum = map(
            plain_number, (self.claims_handling, self.fixed, self.variable, self.minimum)
        )
        profit = f"{'-' if self.profit >= 0 else '+'} {plain_number(abs(self.profit))}"
        sentence = f"The gross premium is (premium x (1 + {handling}) + {fixed}) / (1 - {variable} {profit})"
        if self.minimum:
            sentence += f", and at least {minimum}"
        if self.round:
            sentence += f", then rounded to a multiple of {plain_number(self.round)}"
        return f"{sentence}."
