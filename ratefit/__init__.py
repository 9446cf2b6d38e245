"""Claim-frequency ratemaking. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ratefit.errors import RatefitError

if TYPE_CHECKING:
    from ratefit.api.choosing import anova, select
    from ratefit.api.fitting import fit
    from ratefit.api.run import Run, load
    from ratefit.families.user_law import mixed_poisson

__version__ = "0.1.0"
__all__ = ["RatefitError", "Run", "anova", "fit", "load", "mixed_poisson", "select"]

# Resolved on first use, so that `ratefit --help` does not wait for NumPy and pandas.
_HOMES = {
    "fit": "api.fitting",
    "load": "api.run",
    "Run": "api.run",
    "mixed_poisson": "families.user_law",
    "anova": "api.choosing",
    "select": "api.choosing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ratefit' has no attribute {name!r}")
    return getattr(import_module(f"ratefit.{_HOMES[name]}"), name)
