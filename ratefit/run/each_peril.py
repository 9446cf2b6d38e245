"""Doing one job for each peril of a run."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from ratefit.data.by_peril import ByPeril
from ratefit.errors import RatefitError, quoted
from ratefit.messages import naming_peril
from ratefit.store.results import PerilResults, RunResults
from ratefit.tariff.model_choice import check_model_name

T = TypeVar("T")


def on_each_peril(results: RunResults, names: Sequence[str], job: Callable[[PerilResults, list[str]], T]) -> ByPeril[T]:
    """Return the job's result for each peril that has some of the models named, or for all if none is named."""
    perils, done = results.perils, {}
    if not perils.is_split:  # the job itself has more to say of a wrong name
        return perils.map(lambda peril: job(peril, list(names)))
    names = [check_model_name(name, all_model_names(results)) for name in names]
    for name, peril in perils.items():
        if (own := [each for each in names if each in all_model_names(peril)]) or not names:
            with naming_peril(name):
                done[name] = job(peril, own)
    return perils.with_members(done)


def all_model_names(results: RunResults) -> list[str]:
    return [*results.model_names, *results.severity_names]


def check_frequency_names(peril: PerilResults, names: Sequence[str]) -> list[str]:
    """Return the names, once it is sure that none is of a severity model."""
    for name in names:
        if name in peril.severities and name not in peril.tariffs:
            raise RatefitError(
                f"{quoted(name)} is a severity model, and this takes a frequency model.\n"
                f"To have it in every premium, set `tariff: {name}` under `severity`, and fit again."
            )
    return list(names)
