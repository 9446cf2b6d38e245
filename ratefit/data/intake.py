"""From an extract to a portfolio, with every row accounted for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit.config.spec import Config, raise_together
from ratefit.config.terms import bind, likely_columns
from ratefit.data.checking import BLANK, Checked, Faults, Plan, check, raise_faults
from ratefit.data.kinds import choose_kinds
from ratefit.data.learning import learn
from ratefit.data.partitions import Loader, Partitions
from ratefit.data.portfolio import Portfolio
from ratefit.data.records import Records, encode_kept, join_policies, split_by_policy
from ratefit.data.variables import Variable
from ratefit.errors import RatefitError, counted, quoted
from ratefit.reading.cells import BLOCK_ROWS
from ratefit.reading.extract import TOTALS_ADVICE, Extract


@dataclass(frozen=True)
class Intake:
    portfolio: Portfolio
    rows_read: int
    set_aside: Mapping[str, int]
    warnings: list[str]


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
    rows: int
    kept: int
    claims: float
    fractional_weights: int
    set_aside: dict[str, int]
    ends: list[_End]


def open_extract(config: Config, frame: pd.DataFrame | None = None) -> tuple[Config, Extract]:
    """The data's files, and the config bound to their columns."""
    try:
        extract = Extract(config.data, likely_columns(config), frame)
    except RatefitError as error:
        if config.problems:
            raise_together([*config.problems, *([str(error)] if config.data.path else [])])
        raise
    return bind(config, extract.header, extract.has_column, extract.name), extract


def read_portfolio(config: Config, extract: Extract, load: Loader) -> Intake:
    """Training records: the variables learn their kinds and levels from them."""
    offsets = tuple(dict.fromkeys(model.offset for model in config.models if model.offset))
    roles_only = Plan(config.roles, {}, offsets)
    specs = config.variables.values()
    columns = dict.fromkeys([*roles_only.columns, *(spec.column for spec in specs)])
    numeric = [*roles_only.number_columns, *(spec.column for spec in specs if spec.type != "factor" or spec.bands)]
    cells = load(extract.pieces(columns, numeric))
    variables, warnings = choose_kinds(config.variables, cells)
    blocks = cells.map(check, Plan(config.roles, variables, offsets))
    del cells
    tally = _tally_up(blocks, extract, isinstance(config.roles.exposure, str))
    if tally.claims == 0:
        raise RatefitError(
            f"{extract.name}: there are no claims at all in column {quoted(config.roles.claims)}, so no rate can be "
            "estimated.\nCheck that `claims` names the claim count."
        )
    if tally.fractional_weights and config.roles.exposure == 1:
        warnings.append(
            f"{quoted(config.roles.weights)} has fractional `weights`, which count records. If it holds time on risk, "
            "name it under `exposure` instead."
        )
    variables, doubts = learn(config, variables, blocks, tally.kept)
    return _finish(blocks, tally, Plan(config.roles, variables), extract, [*warnings, *doubts])


def read_more(plan: Plan, extract: Extract, load: Loader) -> Intake:
    """Further records, such as a hold-out file, in an encoding that is already learned."""
    blocks = load(extract.pieces(plan.columns, plan.number_columns)).map(check, plan)
    return _finish(blocks, _tally_up(blocks, extract, isinstance(plan.roles.exposure, str)), plan, extract, [])


def _finish(blocks: Partitions[Checked], tally: _Tally, plan: Plan, extract: Extract, warnings: list[str]) -> Intake:
    variables: Mapping[str, Variable] = plan.variables
    records: Partitions[Records] = blocks.map(encode_kept, variables)
    if plan.roles.policy:
        records = records.regroup(split_by_policy, join_policies, min(-(-tally.kept // BLOCK_ROWS), 64))
    set_aside = {reason: rows for reason, rows in tally.set_aside.items() if rows}
    notes = [f"Set aside {counted(rows, 'row')} with {reason}." for reason, rows in set_aside.items()]
    portfolio = Portfolio.of(records, plan.roles, variables)
    return Intake(portfolio, tally.rows + set_aside.get(BLANK, 0), set_aside, [*extract.warnings, *notes, *warnings])


def _tally_up(blocks: Partitions[Checked], extract: Extract, has_exposure: bool) -> _Tally:
    tally = blocks.total(_tally)
    if tally and extract.spec.footer_rows is None:
        _refuse_totals_row(tally.ends, has_exposure)
    raise_faults(tally and tally.faults)
    if not tally or not tally.kept:
        aside = [f"{rows:,} with {reason}" for reason, rows in tally.set_aside.items() if rows] if tally else []
        detail = f" once these are set aside: {', '.join(aside)}" if aside else " under the header"
        raise RatefitError(f"{extract.name}: there are no rows{detail}.\nCheck that `data` names the right file.")
    return tally


def _tally(block: Checked) -> _Tally:
    size, ends = len(block.kept), []
    if size:
        columns = (block.claims, block.exposure)
        sums, last = np.array([np.nansum(c) for c in columns]), np.array([c[-1] for c in columns])
        largest = float(np.fmax.reduce(block.claims[:-1], initial=0))
        ends = [_End(block.place.file, block.place.at(size - 1), size, sums, last, largest)]
    fractional = int((block.weight > np.floor(block.weight)).sum())
    claims = float(block.claims.sum(where=block.kept))
    return _Tally(block.faults, size, int(block.kept.sum()), claims, fractional, block.set_aside, ends)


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
