"""This module finds the perils of a book, and runs a job on the records of each in turn."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeVar

from ratefit import limits
from ratefit.data.claims.severity_records import cost_account
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import DataSources, TrainingData
from ratefit.errors import RatefitError, counted, listed, quoted, raise_together, suggest_name
from ratefit.io.parse.spelling import lookalike_key
from ratefit.messages import stage
from ratefit.notices import notice
from ratefit.parallel.partitions import PartitionLoader

T = TypeVar("T")

# With fewer claims that have a cost, a peril is refused, or else gets a warning.
_MIN_CLAIMS_TO_FIT = 5
_MIN_CLAIMS_WITHOUT_WARNING = 30
_MERGE_ADVICE = "Merge it with another by `groups` under `perils`, or leave it out with `where` under `claims`."


def for_each_peril(
    book: TrainingData, overrides: DataOverrides, load: PartitionLoader, job: Callable[[TrainingData], T]
) -> dict[str, T]:
    """Return the result of the job on each peril's records, or raise the faults of all the perils together."""
    results = {}
    perils_by_fault = defaultdict[str, list[str]](list)
    perils = _open_perils(book, overrides)
    for number, (name, sources) in enumerate(perils.items()):
        try:
            with stage(number / len(perils), (number + 1) / len(perils)):
                results[name] = job(_check_claim_volume(sources.read(load)))
        except RatefitError as error:
            perils_by_fault[str(error)].append(quoted(name))
    raise_together([f"Peril {listed(names)}: {fault}" for fault, names in perils_by_fault.items()])
    return results


def _open_perils(book: TrainingData, overrides: DataOverrides) -> dict[str, DataSources]:
    """Return each peril's config checked against the files, or raise the faults of all those configs together."""
    assert book.config.peril_config is not None
    sources = {}
    faults = []
    for name in _peril_names(book):
        try:
            sources[name] = DataSources(book.config.peril_config(name), overrides)
        except RatefitError as error:
            faults.append(str(error))
    raise_together(faults)
    return sources


def _peril_names(book: TrainingData) -> list[str]:
    """Return the perils of the claims file. Raise if they are too many, or if the config names one that is absent."""
    assert book.claims is not None
    claims_table, config = book.claims.claims_table, book.config
    names = claims_table.perils
    peril_settings = config.settings["perils"]
    column = f"{claims_table.name}: {quoted(peril_settings['column'])}"
    if len(names) > limits.PERILS:
        raise RatefitError(
            f"{column} has {len(names):,} values, past the limit of {limits.PERILS} perils.\n"
            "Name the column that holds the perils, or merge its values with `groups` under `perils`."
        )
    _refuse_lookalikes(names, column)
    faults = []
    for name in peril_settings.get("models", ()):
        if name not in names:
            location = config.origin.locate(("perils", "models", name))
            advice = suggest_name(name, names)
            faults.append(f"{location}: {claims_table.name} has no claims of a peril {quoted(name)}. {advice}")
    raise_together(faults)
    return names


def _refuse_lookalikes(names: Sequence[str], column: str) -> None:
    """Raise if two perils differ only in spelling, such as in case."""
    first_spellings: dict[str, str] = {}
    for name in names:
        first_spelling = first_spellings.setdefault(lookalike_key(name), name)
        if first_spelling != name:
            raise RatefitError(
                f"{column} has both {quoted(first_spelling)} and {quoted(name)}.\n"
                "Spell them alike, or join them with `groups` under `perils`."
            )


def _check_claim_volume(peril: TrainingData) -> TrainingData:
    """Return a peril's data, with a warning if it has few claims with a cost. Raise if it has too few to fit."""
    claim_count = cost_account(peril.dataset, None)["modelled"].claims
    claims = counted(claim_count, "claim") if claim_count else "no claims"
    if claim_count < _MIN_CLAIMS_TO_FIT:
        raise RatefitError(f"it has {claims} with a cost, too few for a model of its own.\n{_MERGE_ADVICE}")
    if claim_count >= _MIN_CLAIMS_WITHOUT_WARNING:
        return peril
    message = f"This peril has only {claims} with a cost, so its premium is uncertain. {_MERGE_ADVICE}"
    return peril._replace(notices=[*peril.notices, notice("few-peril-claims", message)])
