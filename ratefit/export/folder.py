"""The files of an export."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import jinja2

from ratefit.datasets.portfolio import PortfolioSource
from ratefit.errors import RatefitError
from ratefit.export.quotes import Quotes
from ratefit.export.rate_book import Cover, RateBook, sources_of
from ratefit.export.rounding import rounded
from ratefit.export.sql import tariff_sql
from ratefit.export.tables import Tables, lines_of
from ratefit.messages import escape_controls, progress
from ratefit.notices import warn, warn_of
from ratefit.plan.adjustments import MAX_DECIMALS
from ratefit.plan.columns import FittedFile
from ratefit.store.formats.document import FORMAT_VERSION
from ratefit.store.formats.plan_file import dump_plan
from ratefit.store.tables import json_bytes
from ratefit.tariff.fitted import FittedPlan
from ratefit.version import __version__
from ratefit.wording import argument


def check_digits(digits: object) -> None:
    if digits is not None and (
        isinstance(digits, bool) or not isinstance(digits, Integral) or not 0 <= int(digits) <= MAX_DECIMALS
    ):
        raise RatefitError(
            f"{argument('round')} takes a number of decimals from 0 to {MAX_DECIMALS}, as in "
            f"{argument('round', 3)}; it is {digits}."
        )


def export_files(
    fitted_plan: FittedPlan,
    fit_id: str | None,
    rounding: tuple[int, PortfolioSource] | None,
) -> dict[str, bytes]:
    """Return the files by their paths. `rounding` gives the decimals, and the book whose total they keep."""
    progress("Tabulating the tariff")
    plan = fitted_plan.plan
    files = [rates.reading.file for rates in plan.perils.values()]
    whole = FittedFile(files[0].header, [each for own in files for each in own.files])
    book = plan.adjusted.map(Cover.of)
    quotes = Quotes(fitted_plan, book)
    facts = dict[str, Any](fit_id=fit_id, model=plan.name, ratefit=__version__, round=None)
    if rounding:
        plan, factors, changes = rounded(plan, *rounding)
        book = plan.adjusted.map(Cover.of)
        facts |= {
            "round": rounding[0],
            "base_factors": dict(factors.labelled_items()),
            "largest_change": max(changes, key=abs),
        }
    if any(each.strip().lower() == "premium" for each in whole.header):
        warn_of(
            "premium-column-clash",
            'The data has a column "premium". In the SQL and the quotes, the new premium is the last column.',
        )
    warn(cautions := list(whole.typed_column_notices(sources_of(book))))
    rows, tables, heading = list(quotes.rows(book)), Tables(book), _heading(facts)
    columns = list(dict.fromkeys(each.column for each in sources_of(book)))
    facts |= {
        "columns": columns,
        "tables": sum(len(list(each.tables)) for each in book.values()),
        "quotes": len(rows) - 1,
    }
    readme_fields = {
        "heading": heading,
        "columns": list(map(escape_controls, columns)),
        "cautions": list(map(escape_controls, cautions)),
        "in_money": fitted_plan.plan.has_cost,
        "from_plan_file": not fitted_plan.tariffs,
        "adjustments": [escape_controls(each.describe()) for each in plan.adjustments],
    }
    return {
        "tariff.sql": tariff_sql(book, heading).encode(),
        "quotes.csv": lines_of(rows),
        **{f"tables/{name}": content for name, content in tables.files.items()},
        "README.txt": _readme(book, tables, readme_fields).encode(),
        "plan.json": dump_plan(plan),
        "export.json": json_bytes({"format_version": FORMAT_VERSION, **facts}),
    }


def _heading(facts: Mapping[str, Any]) -> list[str]:
    fit = f" of {facts['fit_id']}" * bool(facts["fit_id"])
    lines = [f"The tariff {escape_controls(facts['model'])}{fit}, exported by ratefit {facts['ratefit']}."]
    if facts["round"] is not None:
        lines.append(f"Relativities are rounded to {facts['round']} decimals, and the base keeps the fitted total.")
        lines.append(f"The largest change in a fitted premium is {100 * facts['largest_change']:.3g} per cent.")
    return lines


def _readme(book: RateBook, tables: Tables, fields: Mapping[str, Any]) -> str:
    parts = [part for cover in book.values() for part in cover.parts]
    loader = jinja2.PackageLoader(__package__, "templates")
    return (
        jinja2.Environment(loader=loader, trim_blocks=True)
        .get_template("README.txt.j2")
        .render(
            fields,
            mark=tables.mark,
            perils=book.is_split,
            combines={part.combine for part in parts},
            drifts=any(part.drifts for part in parts),
            covers="covers.csv" in tables.files,
            **{name: any(name in row for row in tables.index) for name in ("areas", "classes")},
        )
    )
