"""Ratemaking, from claim counts to pure premiums. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ratefit.errors import RatefitError
from ratefit.version import __version__ as __version__

if TYPE_CHECKING:
    from ratefit.api import anova, fit, indicate, init, schema, select
    from ratefit.families.user_law import mixed_poisson
    from ratefit.run.load import load, load_model
    from ratefit.run.run import Run


__all__ = [
    "RatefitError",
    "Run",
    "anova",
    "fit",
    "indicate",
    "init",
    "load",
    "load_model",
    "mixed_poisson",
    "schema",
    "select",
]

# Resolved on first use, so that `ratefit --help` does not wait for NumPy and pandas.
_MODULE_BY_NAME = dict.fromkeys(("anova", "fit", "indicate", "init", "schema", "select"), "api")
_MODULE_BY_NAME |= dict.fromkeys(("load", "load_model"), "run.load") | {"Run": "run.run"}
_MODULE_BY_NAME |= {"mixed_poisson": "families.user_law"}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module 'ratefit' has no attribute {name!r}")
    return getattr(import_module(f"ratefit.{_MODULE_BY_NAME[name]}"), name)
