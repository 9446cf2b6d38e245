"""The perils of a book, and a job done on the records of each in turn."""

from collections.abc import Callable
from typing import TypeVar

from ratefit import limits
from ratefit.data.claims.severity_records import account_of
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import DataSources, TrainingData
from ratefit.errors import RatefitError, counted, listed, quoted, raise_together, suggest_name
from ratefit.io.parse.spelling import lookalike_key
from ratefit.notices import notice
from ratefit.parallel.partitions import PartitionLoader

T = TypeVar("T")
_LEAST, _FEW = 5, 30  # claims with a cost
_MERGE = "Merge it with another by `groups` under `perils`, or leave it out with `where` under `claims`."


def for_each_peril(
    book: TrainingData, given: DataOverrides, load: PartitionLoader, job: Callable[[TrainingData], T]
) -> dict[str, T]:
    """The faults of every peril are raised together."""
    assert book.config.peril_config is not None
    opened, done, problems = {}, {}, list[tuple[str, str]]()
    for name in _perils(book):
        try:
            opened[name] = DataSources(book.config.peril_config(name), given)
        except RatefitError as error:
            problems.append(("", str(error)))
    for name in opened if not problems else ():
        try:
            done[name] = job(_vetted(opened[name].read(load)))
        except RatefitError as error:
            problems.append((name, str(error)))
    named = {message: [quoted(name) for name, own in problems if own == message and name] for _, message in problems}
    raise_together([f"Peril {listed(names)}: " * bool(names) + message for message, names in named.items()])
    return done


def _perils(book: TrainingData) -> list[str]:
    assert book.claims is not None
    config, names, file = book.config, book.claims.claims_table.perils, book.claims.claims_table.name
    column, keys = quoted(config.settings["perils"]["column"]), config.settings["perils"]
    if len(names) > limits.PERILS:
        raise RatefitError(
            f"{file}: {column} has {len(names):,} values, past the limit of {limits.PERILS} perils.\n"
            "Name the column of covers, or merge its values with `groups` under `perils`."
        )
    first = dict[str, str]()
    for name in names:
        if (twin := first.setdefault(lookalike_key(name), name)) != name:
            raise RatefitError(
                f"{file}: {column} has both {quoted(twin)} and {quoted(name)}.\nSpell them alike, or join them with "
                "`groups` under `perils`."
            )
    raise_together(
        [
            f"{config.origin.locate(('perils', 'models', name))}: {file} has no claims of a peril {quoted(name)}. "
            f"{suggest_name(name, names)}"
            for name in keys.get("models", ())
            if name not in names
        ]
    )
    return names


def _vetted(peril: TrainingData) -> TrainingData:
    claims = account_of(peril.dataset, None)["modelled"].claims
    if claims < _LEAST:
        raise RatefitError(f"it has {counted(claims, 'claim')} with a cost, too few for a model of its own.\n{_MERGE}")
    few = [
        notice(
            "few-peril-claims",
            f"it has only {counted(claims, 'claim')} with a cost, so its premium is unsure. {_MERGE}",
        )
    ] * (claims < _FEW)
    return peril._replace(notices=[*peril.notices, *few])
