"""This module assembles the files of an export: the SQL, the CSV tables, the test quotes, the plan and a README."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import jinja2

from ratefit import limits
from ratefit.data.calendar_time import date_at
from ratefit.datasets.portfolio import PortfolioSource
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.export.csv_text import csv_from_lists
from ratefit.export.exported_plan import ExportedPeril, ExportedPlan, flat_variables, input_columns
from ratefit.export.quotes import QuoteSet
from ratefit.export.rounding import round_plan
from ratefit.export.sql import tariff_sql
from ratefit.export.tables import CsvTables
from ratefit.messages import escape_controls, progress
from ratefit.notices import Notice, warn, warn_of
from ratefit.plan.columns import FittedFile
from ratefit.plan.loadings import GROSS_PREMIUM
from ratefit.plan.rating_plan import RatingPlan
from ratefit.store.digests import sha256
from ratefit.store.formats.document import FORMAT_VERSION
from ratefit.store.formats.export_folder import EXPORT_FILE, PLAN_FILE, SQL_FILE
from ratefit.store.formats.plan_file import dump_plan
from ratefit.store.tables import json_bytes
from ratefit.tariff.fitted import FittedPlan, FittedVolume
from ratefit.version import __version__
from ratefit.wording import argument


def check_digits(digits: object) -> None:
    """Raise an error unless the option `round` is None or a valid number of decimals."""
    if digits is None:
        return
    if isinstance(digits, bool) or not isinstance(digits, Integral) or not 0 <= int(digits) <= limits.DECIMALS:
        raise RatefitError(
            f"{argument('round')} takes a number of decimals from 0 to {limits.DECIMALS}, as in "
            f"{argument('round', 3)}; it is {digits}."
        )


def export_files(
    fitted_plan: FittedPlan,
    fit_id: str | None,
    rounding: tuple[int, PortfolioSource] | None,
    serious_notices: Sequence[Notice],
    volume: FittedVolume,
) -> dict[str, bytes]:
    """Return the content of each file of an export, keyed by its path.

    `rounding` gives a number of decimals for the relativities, and the book whose total premium must stay the same.
    `serious_notices` are those of the fit, which the README and `export.json` list. `volume` tells a later
    `monitor` how uncertain the rates are.
    """
    progress("Tabulating the tariff")
    plan = fitted_plan.plan
    exported = plan.adjusted.map(ExportedPeril.from_rates)
    # The quotes are chosen before any rounding, since they also check the tables against the coefficients.
    quotes = QuoteSet(fitted_plan, exported)
    metadata = dict[str, Any](fit_id=fit_id, model=plan.name, ratefit=__version__, round=None)
    flat = flat_variables(plan.adjusted)
    if rounding:
        decimals, book = rounding
        rounded = round_plan(fitted_plan, decimals, book)
        plan = rounded.plan
        exported = plan.adjusted.map(ExportedPeril.from_rates)
        metadata["round"] = decimals
        metadata["base_factors"] = dict(rounded.base_factors.labelled_items())
        metadata["largest_change"] = rounded.largest_change

    # The quotes keep the columns of the flat terms, so that `predict` can price them too.
    exported = exported.map(lambda peril: peril.without_tables_of(flat))
    if flat:
        warn_of(
            "flat-term-left-out", f"The export leaves out {listed(list(map(quoted, flat)))}, which the fit shrank flat."
        )
    loading_notices = _warn_of_columns(plan, exported)
    quote_rows = list(quotes.rows(exported))
    tables = CsvTables(exported)
    metadata["columns"] = list(dict.fromkeys(source.column for source in input_columns(exported.values())))
    metadata["tables"] = sum(len(list(peril.tables)) for peril in exported.values())
    metadata["quotes"] = len(quote_rows) - 1  # The first row is the header.
    metadata["flat_terms"] = flat
    metadata["serious_notices"] = [{"code": item.code, "message": item.message} for item in serious_notices]
    heading = _heading(metadata)
    readme_fields = {
        "heading": heading,
        "columns": list(map(escape_controls, metadata["columns"])),
        "loading_notes": [escape_controls(loading_notice.message) for loading_notice in loading_notices],
        "serious_notices": [escape_controls(f"{item.message} [{item.code}]") for item in serious_notices],
        "flat_terms": list(map(escape_controls, flat)),
        "has_cost": fitted_plan.plan.has_cost,
        "loss_dates": _average_loss_dates(plan),
        "loadings": plan.loadings and plan.loadings.describe(),
        "selections": list(map(escape_controls, _selection_notes(fitted_plan))),
        "from_plan_file": not fitted_plan.tariffs,
        "adjustments": [escape_controls(adjustment.describe()) for adjustment in plan.adjustments],
    }
    files = {
        SQL_FILE: tariff_sql(exported, heading, plan.loadings).encode(),
        "quotes.csv": csv_from_lists(quote_rows),
        **{f"tables/{name}": content for name, content in tables.files.items()},
        **_loadings_file(plan),
        "README.txt": _readme(exported, tables, readme_fields).encode(),
        PLAN_FILE: dump_plan(plan),
    }
    metadata |= {f"fitted_{name}": figure for name, figure in volume._asdict().items()}
    metadata["sha256"] = {name: sha256(content) for name, content in files.items()}  # These show which file is edited.
    return files | {EXPORT_FILE: json_bytes({"format_version": FORMAT_VERSION, **metadata})}


def _selection_notes(fitted_plan: FittedPlan) -> Iterator[str]:
    for peril, tariff in fitted_plan.tariffs.labelled_items():
        for note in tariff.selected.notes if tariff.selected else ():
            yield f"{peril}: {note}" if peril else note


def _average_loss_dates(plan: RatingPlan) -> list[str]:
    """Return the dates to which the perils' claims were developed and trended, each once."""
    projections = [rates.roles.projection for rates in plan.perils.values()]
    return sorted({date_at(projection.loss_time) for projection in projections if projection})


def _loadings_file(plan: RatingPlan) -> dict[str, bytes]:
    """Return the file of the loadings by its path, or nothing if the plan has none."""
    if plan.loadings is None:
        return {}
    loadings = plan.loadings.model_dump(exclude_none=True)
    return {"loadings.csv": csv_from_lists([["loading", "value"], *map(list, loadings.items())])}


def _warn_of_columns(plan: RatingPlan, exported: ExportedPlan) -> list[Notice]:
    """Warn of columns of the fitted data that need care in the SQL, and return the notices on how to load them."""
    fitted_files = [rates.reading.file for rates in plan.perils.values()]
    file_records = [record for fitted_file in fitted_files for record in fitted_file.files]
    all_perils = FittedFile(fitted_files[0].header, file_records)
    names = {name.strip().lower() for name in all_perils.header}
    if plan.loadings and (clashes := names & {"premium", GROSS_PREMIUM}):
        warn_of(
            "premium-column-clash",
            f"The data already has a column {quoted(max(clashes))}. In the result of the SQL and in the quotes, the "
            "premium and the gross premium of this tariff are the last two columns.",
        )
    elif "premium" in names:
        warn_of(
            "premium-column-clash",
            'The data already has a column "premium". In the result of the SQL and in the quotes, the premium of this '
            "tariff is the last column.",
        )
    loading_notices = list(all_perils.typed_column_notices(input_columns(exported.values())))
    warn(loading_notices)
    return loading_notices


def _heading(metadata: Mapping[str, Any]) -> list[str]:
    """Return the opening lines of the README and the SQL, which identify the tariff and describe any rounding."""
    tariff = escape_controls(metadata["model"])
    if metadata["fit_id"]:
        tariff += f" of {metadata['fit_id']}"
    lines = [f"The tariff {tariff}, exported by ratefit {metadata['ratefit']}."]
    if metadata["round"] is not None:
        percentage = 100 * metadata["largest_change"]
        lines += [
            f"Relativities are rounded to {counted(metadata['round'], 'decimal')}.",
            "The base rate is reset so that the total premium of the fitted book stays the same.",
            f"The largest resulting change in a premium of that book is {percentage:.3g} per cent.",
        ]
    return lines


def _readme(exported: ExportedPlan, tables: CsvTables, fields: Mapping[str, Any]) -> str:
    """Return the README, which explains only the features that this export has."""
    parts = [part for peril in exported.values() for part in peril.parts]
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "templates"), trim_blocks=True)
    return environment.get_template("README.txt.j2").render(
        fields,
        special_label=tables.special_labels.format,
        has_perils=exported.is_split,
        combines={part.combine for part in parts},
        has_drifts=any(part.drifts for part in parts),
        has_covers="covers.csv" in tables.files,
        has_areas=any("areas" in row for row in tables.index),
        has_classes=any("classes" in row for row in tables.index),
    )
