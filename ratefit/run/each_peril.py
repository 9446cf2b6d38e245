"""Doing one job for each peril of a run."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from ratefit.data.by_peril import ByPeril
from ratefit.errors import RatefitError, quoted
from ratefit.messages import about
from ratefit.store.results import PerilResults, Results
from ratefit.tariff.model_choice import known

T = TypeVar("T")


def on_each_peril(results: Results, names: Sequence[str], job: Callable[[PerilResults, list[str]], T]) -> ByPeril[T]:
    """Return the job's result for each peril that has some of the models named, or for all if none is named."""
    perils, done = results.perils, {}
    if not perils.is_split:  # the job itself has more to say of a wrong name
        return perils.map(lambda peril: job(peril, list(names)))
    names = [known(name, names_in(results)) for name in names]
    for name, peril in perils.items():
        if (own := [each for each in names if each in names_in(peril)]) or not names:
            with about(name):
                done[name] = job(peril, own)
    return perils.like(done)


def names_in(results: Results) -> list[str]:
    return [*results.model_names, *results.severity_names]


def frequency_names(peril: PerilResults, names: Sequence[str]) -> list[str]:
    """Return the names, once it is sure that none is of a severity model."""
    for name in names:
        if name in peril.severities and name not in peril.tariffs:
            raise RatefitError(
                f"{quoted(name)} is a severity model, and this takes a frequency model.\n"
                f"To have it in every premium, set `tariff: {name}` under `severity`, and fit again."
            )
    return list(names)
