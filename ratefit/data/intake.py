"""From an extract to a dataset, with every row accounted for."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ratefit.data.checks import Checked, Faults, raise_faults
from ratefit.data.dataset import Dataset
from ratefit.data.partitions import Partitions
from ratefit.data.plan import Roles, Variable
from ratefit.data.records import Records, encode, join_policies, split_by_policy
from ratefit.errors import RatefitError, counted, quoted
from ratefit.reading.cells import BLOCK_ROWS
from ratefit.reading.extract import TOTALS_ADVICE, Extract


class _End(NamedTuple):
    """A block's sums and its last row, to recognise a totals row that carries no label."""

    file: str
    where: str
    rows: int
    sums: np.ndarray
    last: np.ndarray
    largest: float


class _Tally(NamedTuple):
    faults: Faults
    kept: int
    claims: float
    fractional_weights: int
    set_aside: dict[str, int]
    ends: list[_End]


class Intake:
    """The checked blocks of an extract. Raises every fault in them at once."""

    def __init__(self, blocks: Partitions[Checked], roles: Roles, extract: Extract) -> None:
        tally = blocks.total(_tally)
        if tally and extract.spec.footer_rows is None:
            _refuse_totals_row(tally.ends, isinstance(roles.exposure, str))
        raise_faults(tally and tally.faults)
        set_aside = {reason: rows for reason, rows in tally.set_aside.items() if rows} if tally else {}
        if not tally or not tally.kept:
            aside = ", ".join(f"{rows:,} with {reason}" for reason, rows in set_aside.items())
            detail = f" once these are set aside: {aside}" if aside else " under the header"
            raise RatefitError(f"{extract.name}: there are no rows{detail}.\nCheck that `data` names the right file.")
        self.name, self.blocks, self.roles, self.tally, self.set_aside = extract.name, blocks, roles, tally, set_aside
        self.warnings = extract.warnings + [f"Set aside {counted(n, 'row')} with {r}." for r, n in set_aside.items()]

    def vet_for_fitting(self) -> Iterator[str]:
        if self.tally.claims == 0:
            raise RatefitError(
                f"{self.name}: there are no claims at all in column {quoted(self.roles.claims)}, so no rate can be "
                "estimated.\nCheck that `claims` names the claim count."
            )
        if self.tally.fractional_weights and self.roles.exposure == 1:
            yield (
                f"{quoted(self.roles.weights)} has fractional `weights`, which count records. If it holds time on "
                "risk, name it under `exposure` instead."
            )

    def dataset(self, variables: Mapping[str, Variable]) -> Dataset:
        records = self.blocks.map(_encode_kept, variables)
        if self.roles.policy:
            records = records.regroup(split_by_policy, join_policies, min(-(-self.tally.kept // BLOCK_ROWS), 64))
        return Dataset(records, self.roles, self.set_aside)


def _tally(block: Checked) -> _Tally:
    size, ends = len(block.kept), []
    if size:
        columns = (block.claims, block.exposure)
        sums, last = np.array([np.nansum(c) for c in columns]), np.array([c[-1] for c in columns])
        largest = float(np.fmax.reduce(block.claims[:-1], initial=0))
        ends = [_End(block.place.file, block.place.at(size - 1), size, sums, last, largest)]
    fractional = int((block.weight > np.floor(block.weight)).sum())
    claims = float(block.claims.sum(where=block.kept))
    return _Tally(block.faults, int(block.kept.sum()), claims, fractional, block.set_aside, ends)


def _refuse_totals_row(ends: list[_End], has_exposure: bool) -> None:
    for file in dict.fromkeys(end.file for end in ends):
        own = [end for end in ends if end.file == file]
        last, rows = own[-1].last, sum(end.rows for end in own)
        above = sum(end.sums for end in own) - last
        if has_exposure:
            matching = rows > 3 and last[1] > 0 and abs(above[1] - last[1]) <= 0.005 * last[1]
        else:
            matching = rows > 10 and last[0] >= max(10, 3 * max(end.largest for end in own))
        if matching and above[0] == last[0] > 0:
            raise RatefitError(
                f"{own[-1].where}: its {last[0]:,.0f} claims are the sum of all the rows above, so it looks like a "
                f"totals row.\n{TOTALS_ADVICE}"
            )


def _encode_kept(checked: Checked, variables: Mapping[str, Variable]) -> Records:
    records = encode(checked, variables)
    return records if checked.kept.all() else records.take(np.flatnonzero(checked.kept))
