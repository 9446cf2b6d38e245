"""Read an export folder back as a rating plan, with any edits that were made to its tables or to its `plan.json`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from ratefit.data.by_peril import ByPeril
from ratefit.data.conditions import Condition
from ratefit.data.roles import ClaimsJoin, ColumnRoles
from ratefit.errors import RatefitError, listed, pydantic_requirement, quoted
from ratefit.io.source import column_missing_codes
from ratefit.notice_codes import FIT_CODES
from ratefit.notices import Notice, notice, warn_of
from ratefit.plan.columns import ColumnReading, FittedFile
from ratefit.plan.loadings import Loadings
from ratefit.plan.part import PRODUCT, VALUE_COLUMN_BY_COMBINE, Part
from ratefit.plan.peril_rates import PerilRates
from ratefit.plan.rating_plan import RatingPlan
from ratefit.store.digests import has_digest
from ratefit.store.formats.document import parse_document
from ratefit.store.formats.export_csv import ExportRow, read_export_csv
from ratefit.store.formats.export_table import ExportTableReader
from ratefit.store.formats.plan_file import parse_plan
from ratefit.tariff.fitted import FittedVolume

EXPORT_FILE = "export.json"
PLAN_FILE = "plan.json"
SQL_FILE = "tariff.sql"
_NO_COST_PHRASE = "NUMBER of claims"  # An export of format 2 says only in its README that it has no cost per claim.


class ExportedTariff(NamedTuple):
    """The plan of an export, with what it records of the fit: the volume of its claims, and its serious notices."""

    plan: RatingPlan
    volume: FittedVolume
    serious_notices: list[Notice]


def is_export(folder: Path) -> bool:
    return (folder / "tables" / "index.csv").is_file() or (folder / EXPORT_FILE).is_file()


def read_export(folder: Path) -> ExportedTariff:
    """Return the tariff in an export's tables, or in its `plan.json` if only that has been edited.

    Otherwise `plan.json` gives only the roles of the columns, such as which holds the exposure.
    """
    metadata: dict[str, Any] = {}
    if (folder / EXPORT_FILE).is_file():
        metadata = parse_document((folder / EXPORT_FILE).read_bytes(), str(folder / EXPORT_FILE))
    stored_plan = None
    if (folder / PLAN_FILE).is_file():
        stored_plan = parse_plan((folder / PLAN_FILE).read_bytes(), str(folder / PLAN_FILE))
    edited = _edited_files(folder, metadata.get("sha256"))
    _check_edits(folder, edited)
    if stored_plan and PLAN_FILE in edited:
        plan = stored_plan.premium_only()
    else:
        plan = _read_tables(folder, str(metadata.get("model") or folder.name), stored_plan)
    figures = (metadata.get(f"fitted_{name}") for name in FittedVolume._fields)
    volume = FittedVolume(*(figure if isinstance(figure, int | float) else None for figure in figures))
    return ExportedTariff(plan, volume, list(_serious_notices(metadata.get("serious_notices"))))


def _serious_notices(entries: object) -> Iterator[Notice]:
    for entry in entries if isinstance(entries, list) else ():
        if isinstance(entry, dict) and entry.get("code") in FIT_CODES:
            yield notice(entry["code"], str(entry.get("message")))


def _edited_files(folder: Path, digests: object) -> list[str]:
    if not isinstance(digests, dict):
        return []
    names = (PLAN_FILE, SQL_FILE, "loadings.csv", *(f"tables/{path.name}" for path in (folder / "tables").glob("*")))
    present = [name for name in sorted(names) if name in digests and (folder / name).is_file()]
    return [name for name in present if not has_digest([(folder / name).read_bytes()], digests[name])]


def _check_edits(folder: Path, edited: Sequence[str]) -> None:
    """Raise if two forms of the tariff were edited, and warn that an edit to one form does not reach the others."""
    rate_files = [name for name in edited if name != SQL_FILE]
    if PLAN_FILE in rate_files and len(rate_files) > 1:
        raise RatefitError(
            f"{folder} has edits in {listed(rate_files)}, so it holds two tariffs.\nTo price with the plan, name "
            f"{folder / PLAN_FILE}. To price with the tables, restore the plan from a copy."
        )
    if rate_files:
        warn_of(
            "export-edited",
            f"{folder} is priced with the edits in {listed(rate_files)}, which its SQL and its quotes do not have. "
            "To bring them up to date, export it again to a new folder.",
        )
    elif edited:
        warn_of(
            "export-edited", f"{folder / SQL_FILE} has been edited. The premiums come from the tables, not the SQL."
        )


def _read_tables(folder: Path, name: str, stored_plan: RatingPlan | None) -> RatingPlan:
    tables_folder = folder / "tables"
    index = _by_column(
        read_export_csv(tables_folder, "index.csv", ["peril", "part", "table", "key", "column"]), "peril"
    )
    bases = _by_column(read_export_csv(tables_folder, "base.csv", ["peril", "part", "combine", "base"]), "peril")
    covers: Mapping[str, list[ExportRow]] = {}
    if (tables_folder / "covers.csv").is_file():
        covers = _by_column(read_export_csv(tables_folder, "covers.csv", ["peril", "condition", "column"]), "peril")
    if not bases or ("" in bases and len(bases) > 1):
        raise RatefitError(f"{tables_folder / 'base.csv'} should have a base for each peril. Restore it from a copy.")
    for peril, rows in (*index.items(), *covers.items()):
        if peril not in bases:
            raise rows[0].error("peril", f"base.csv has no base for {quoted(peril)}.")

    _warn_of_unlisted_files(tables_folder, [row for rows in index.values() for row in rows])

    stored_perils = dict(stored_plan.perils.labelled_items()) if stored_plan else {}
    has_cost = stored_plan.has_cost if stored_plan else _readme_has_cost(folder)
    perils = {}
    for peril, base_rows in bases.items():
        index_rows, cover_rows = index.get(peril, []), covers.get(peril, [])
        reading = _reading(peril, index_rows, cover_rows, stored_perils.get(peril))
        reader = ExportTableReader(tables_folder, reading)
        parts = _read_parts(reader, base_rows, index_rows)
        perils[peril] = PerilRates(name, reading, reader.terms, frequency=None, premium=parts, premium_is_cost=has_cost)
    by_peril = ByPeril.from_unsplit_book(perils[""]) if "" in perils else ByPeril(perils)
    return RatingPlan(name, by_peril, loadings=_read_loadings(folder, stored_plan))


def _warn_of_unlisted_files(tables_folder: Path, index_rows: Sequence[ExportRow]) -> None:
    used = {"index.csv", "base.csv", "covers.csv"}
    used |= {row.text(column) for row in index_rows for column in ("table", "classes", "areas")}
    if unused := sorted(
        path.name for path in tables_folder.iterdir() if path.name not in used and path.name[0] not in ".~"
    ):
        warn_of(
            "export-file-unused",
            f"{tables_folder} has {listed(unused)}, which index.csv does not list, and so no premium depends on. Save "
            "an edited table as CSV, under its own name.",
        )


def _by_column(rows: Sequence[ExportRow], column: str) -> dict[str, list[ExportRow]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.text(column)].append(row)
    return dict(grouped)


def _readme_has_cost(folder: Path) -> bool:
    readme = folder / "README.txt"
    return not (readme.is_file() and _NO_COST_PHRASE.encode() in readme.read_bytes())


def _reading(
    peril: str, index_rows: Sequence[ExportRow], cover_rows: Sequence[ExportRow], stored: PerilRates | None
) -> ColumnReading:
    """Return how a peril's columns are read: as its tables say, and otherwise as the fit read them if that is known."""
    roles = ColumnRoles("", join=ClaimsJoin((), peril=peril) if peril else None)
    reading = stored.reading if stored else ColumnReading(roles, FittedFile((), ()))
    roles, header = reading.roles, reading.file.header
    missing = {column: codes for column in header if (codes := column_missing_codes(roles.missing, header, column))}
    for row in (*index_rows, *cover_rows):
        if row.text("missing"):
            missing[row.text("column")] = tuple(row.text("missing").split("|"))
    prices_empty = any(row.text("empty") in ("own row", "as unlisted") for row in index_rows)
    roles = replace(
        roles,
        missing=missing or (),
        on_missing="level" if prices_empty else roles.on_missing,
        cover=tuple(map(_condition_text, _by_column(cover_rows, "condition").values())),
    )
    return reading._replace(roles=roles)


def _condition_text(rows: Sequence[ExportRow]) -> str:
    """Return the condition of cover in some rows of `covers.csv`, as a config would write it."""

    def in_quotes(text: str) -> str:
        mark = next((mark for mark in "\"'`" if mark not in text), '"')
        return f"{mark}{text}{mark}"

    first = rows[0]
    operator = first.choice("operator", ("<", "<=", ">", ">=", "in", "not in"))
    operand = ", ".join(in_quotes(row.text("other_column") or row.text("value")) for row in rows)
    text = f"{in_quotes(first.text('column'))} {operator} {f'[{operand}]' if 'in' in operator else operand}"
    try:
        return Condition.parse(text).text
    except ValueError as error:
        raise RatefitError(f"{first.location}: {error}") from None


def _read_parts(
    reader: ExportTableReader, base_rows: Sequence[ExportRow], index_rows: Sequence[ExportRow]
) -> tuple[Part, ...]:
    """Return the parts of one peril's premium, of which the first is a product."""
    index_by_part = _by_column(index_rows, "part")
    parts: list[Part] = []
    for position, row in enumerate(base_rows):
        combine = row.choice("combine", list(VALUE_COLUMN_BY_COMBINE) if position else [PRODUCT])
        base = row.number("base")
        if not np.isfinite(base) or (combine == PRODUCT and base <= 0):
            raise row.error("base", f"{row.text('base')} should be a number above 0.")
        if any(part.name == row.text("part") for part in parts):
            raise row.error("part", "this part already has a base. Keep one row.")
        drift_columns = list(takewhile(row.text, (f"drift_{number}" for number in count(1))))
        rows_by_table = _by_column(index_by_part.pop(row.text("part"), []), "table")
        tables = tuple(reader.read(rows, combine, drift_columns) for rows in rows_by_table.values())
        drifts = tuple(map(row.number, drift_columns))
        parts.append(Part(row.text("part"), combine, base, tables, row.number("floor", 0.0), drifts))
    for part_name, rows in index_by_part.items():
        raise rows[0].error("part", f"base.csv has no base for {quoted(part_name)}.")
    return tuple(parts)


def _read_loadings(folder: Path, stored_plan: RatingPlan | None) -> Loadings | None:
    if not (folder / "loadings.csv").is_file() and not (stored_plan and stored_plan.loadings):
        return None
    rows = read_export_csv(folder, "loadings.csv", ["loading", "value"])
    try:
        return Loadings.model_validate({row.text("loading"): row.number("value") for row in rows})
    except ValidationError as error:
        fault = error.errors()[0]
        subject = quoted(fault["loc"][0]) if fault["loc"] else "the file"
        problem = "is not a loading" if fault["type"] == "extra_forbidden" else pydantic_requirement(fault)
        raise RatefitError(f"{folder / 'loadings.csv'}: {subject} {problem}.") from None
