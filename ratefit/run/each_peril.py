"""Do one job for each peril of a run, with the models that the user named in that peril."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from ratefit.data.by_peril import ByPeril
from ratefit.errors import RatefitError, quoted
from ratefit.messages import prefix_messages
from ratefit.store.results import PerilResults, RunResults
from ratefit.tariff.model_choice import check_model_name

T = TypeVar("T")


def on_each_peril(
    results: RunResults, model_names: Sequence[str], job: Callable[[PerilResults, list[str]], T]
) -> ByPeril[T]:
    """Return the job's result for each peril that has some of the models named, or for all perils if none is named.

    The job is given a peril's results, and those of the names that are models of that peril.
    """
    perils = results.perils
    if not perils.is_split:  # The job checks the names itself, and can give better advice on a wrong one.
        return perils.map(lambda peril: job(peril, list(model_names)))
    model_names = [check_model_name(name, all_model_names(results)) for name in model_names]
    outcomes = {}
    for peril_name, peril in perils.items():
        names_in_peril = [name for name in model_names if name in all_model_names(peril)]
        if names_in_peril or not model_names:
            with prefix_messages(peril_name):
                outcomes[peril_name] = job(peril, names_in_peril)
    return perils.with_members(outcomes)


def all_model_names(results: RunResults) -> list[str]:
    """Return the names of the frequency models, and then those of the severity models."""
    return [*results.model_names, *results.severity_names]


def check_frequency_names(peril: PerilResults, model_names: Sequence[str]) -> list[str]:
    """Return the names as a list, or raise if one of them is only the name of a severity model."""
    for name in model_names:
        if name in peril.severities and name not in peril.tariffs:
            raise RatefitError(
                f"{quoted(name)} is a severity model, and this takes a frequency model.\n"
                f"To have it in every premium, set `tariff: {name}` under `severity`, and fit again."
            )
    return list(model_names)
