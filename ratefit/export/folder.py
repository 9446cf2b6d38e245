"""The files of an export."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import jinja2

from ratefit.data.by_peril import ByPeril
from ratefit.datasets.portfolio import PortfolioSource
from ratefit.datasets.run_record import RunRecord
from ratefit.errors import RatefitError
from ratefit.export.fitted_file import FittedFile
from ratefit.export.quotes import Quotes
from ratefit.export.rate_book import RateBook, sources_of
from ratefit.export.rounding import rounded
from ratefit.export.sql import tariff_sql
from ratefit.export.tables import Tables, lines_of
from ratefit.export.tabulate import cover_of
from ratefit.messages import progress, visible
from ratefit.notices import warn, warn_of
from ratefit.rating.predict import Offer
from ratefit.store.formats.document import FORMAT_VERSION
from ratefit.store.tables import json_bytes
from ratefit.version import __version__
from ratefit.wording import argument

_MOST_DIGITS = 12


def check_digits(digits: object) -> None:
    if digits is not None and (
        isinstance(digits, bool) or not isinstance(digits, Integral) or not 0 <= int(digits) <= _MOST_DIGITS
    ):
        raise RatefitError(
            f"{argument('round')} takes a number of decimals from 0 to {_MOST_DIGITS}, as in "
            f"{argument('round', 3)}; it is {digits}."
        )


def export_files(
    offer: Offer,
    records: ByPeril[RunRecord | None],
    fit_id: str | None,
    rounding: tuple[int, PortfolioSource] | None,
) -> dict[str, bytes]:
    """`records` has each peril's run.json. `rounding` gives the decimals, and the book whose total they keep."""
    progress("Tabulating the tariff")
    files = {peril: FittedFile.of(each) for peril, each in records.items()}
    book = offer.tariffs.like({peril: cover_of(tariff, files[peril]) for peril, tariff in offer.tariffs.items()})
    whole = FittedFile(next(iter(files.values())).header, [each for own in files.values() for each in own.files])
    quotes, facts = (
        Quotes(offer, book),
        dict[str, Any](fit_id=fit_id, model=offer.name, ratefit=__version__, round=None),
    )
    if rounding:
        book, factors, changes = rounded(book, *rounding)
        facts |= {
            "round": rounding[0],
            "base_factors": dict(factors.labelled()),
            "largest_change": max(changes, key=abs),
        }
    if any(each.strip().lower() == "premium" for each in whole.header):
        warn_of(
            "premium-column-clash",
            'The data has a column "premium". In the SQL and the quotes, the new premium is the last column.',
        )
    warn(cautions := list(whole.cautions(sources_of(book))))
    rows, tables, heading = list(quotes.rows(book)), Tables(book), _heading(facts)
    columns = list(dict.fromkeys(each.column for each in sources_of(book)))
    facts |= {
        "columns": columns,
        "tables": sum(len(list(each.tables)) for each in book.values()),
        "quotes": len(rows) - 1,
    }
    told = {"heading": heading, "columns": list(map(visible, columns)), "cautions": list(map(visible, cautions))}
    return {
        "tariff.sql": tariff_sql(book, heading).encode(),
        "quotes.csv": lines_of(rows),
        **{f"tables/{name}": content for name, content in tables.files.items()},
        "README.txt": _readme(book, tables, told | {"in_money": offer.has_cost}).encode(),
        "export.json": json_bytes({"format_version": FORMAT_VERSION, **facts}),
    }


def _heading(facts: Mapping[str, Any]) -> list[str]:
    fit = f" of {facts['fit_id']}" * bool(facts["fit_id"])
    lines = [f"The tariff {visible(facts['model'])}{fit}, exported by ratefit {facts['ratefit']}."]
    if facts["round"] is not None:
        lines.append(f"Relativities are rounded to {facts['round']} decimals, and the base keeps the fitted total.")
        lines.append(f"The largest change in a fitted premium is {100 * facts['largest_change']:.3g} per cent.")
    return lines


def _readme(book: RateBook, tables: Tables, told: Mapping[str, Any]) -> str:
    parts = [part for cover in book.values() for part in cover.parts]
    loader = jinja2.PackageLoader(__package__, "templates")
    return (
        jinja2.Environment(loader=loader, trim_blocks=True)
        .get_template("README.txt.j2")
        .render(
            told,
            mark=tables.mark,
            perils=book.is_split,
            combines={part.combine for part in parts},
            drifts=any(part.drifts for part in parts),
            covers="covers.csv" in tables.files,
            **{name: any(name in row for row in tables.index) for name in ("areas", "classes")},
        )
    )
