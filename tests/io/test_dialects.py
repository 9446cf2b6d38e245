"""The same records, as different systems and locales write them."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from ratefit import limits
from tests.support import RUN, cli, fit, refused, saved, table_of, write

pytestmark = pytest.mark.usefixtures("no_table_layout")

ROWS = [
    ["Région", "exposure", "claims"],
    ["Île", "1250.5", "140"],
    ["Nord", "980.25", "75"],
    ["Île", "2000", "190"],
    ["Nord", "19.75", "5"],
]
RATES = {"Nord": 80 / 1000, "Île": 330 / 3250.5}
KEYS = {"exposure": "exposure", "mean": ["Région"]}


def csv_text(separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in ROWS)


def zipped(content, *names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ["extract.csv"]:
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


DIALECTS = {
    "clean": csv_text(),
    **{name: csv_text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{name: csv_text(separator) for name, separator in {"semicolons": ";", "tabs": "\t", "pipes": "|"}.items()},
    "sep line": "sep=;\n" + csv_text(";"),
    "decimal commas": csv_text(";").replace(".", ","),
    "thousands after commas": csv_text(";").replace(".", ",").replace("1250", "1.250").replace("2000", "2.000"),
    "thousands in quotes": csv_text().replace("1250.5", '"1,250.5"').replace("2000", '"2,000"'),
    "thousands as spaces": csv_text().replace("1250", "1\u202f250"),
    "title rows": "Motor extract, 2025\n\n" + csv_text(),
    "blank rows": csv_text(end="\n\n") + ",,\n",
    "trailing empty columns": csv_text(end=",,\n"),
    "windows": csv_text(end="\r\n"),
    "old mac": csv_text(end="\r"),
    "no last line end": csv_text()[:-1],
    "header case and spaces": csv_text().replace("Région,exposure,claims", " RÉGION , Exposure,CLAIMS "),
    "decomposed accents": csv_text().replace("Île", "I\u0302le", 1),
    "R": '"Région" "exposure" "claims"\n'
    + "".join(
        f'"{name}" "{region}" {exposure} {claims}\n' for name, (region, exposure, claims) in enumerate(ROWS[1:], 7)
    ),
    "pandas index": "".join(f"{n - 1 if n else ''},{','.join(row)}\n" for n, row in enumerate(ROWS)),
    "sqlcmd": csv_text().replace("claims\n", "claims\n------,--------,------\n") + "\n(4 rows affected)\n",
    "psql": csv_text(" | ").replace("claims\n", "claims\n-------+----------+-------\n") + "(4 rows)\n",
    "mysql": "+---+---+---+\n| "
    + csv_text(" | ", " |\n| ").replace("claims |\n", "claims |\n+---+---+---+\n")[:-2]
    + "+---+---+---+\n",
    "wrapped titles": csv_text(end=",x,y\n").replace("x,y", '"Sum\ninsured","a\nb"', 1),
    "a wrapped title in use": csv_text().replace("exposure", '"expo\nsure"'),
    "header again": csv_text().replace("140\n", "140\n\ufeffRégion,exposure,claims\n"),
    "row of units": csv_text().replace("claims\n", "claims\n,(years),(number)\n"),
    "padded with NULs": csv_text().encode() + bytes(5 * 2**20),
    "gzip": gzip.compress(csv_text().encode()),
    "zip": zipped(csv_text()),
    "workbook": workbook(Notes=[["See the next sheet"]], Data=[["Motor extract"], [], *ROWS]),
    "parquet": pd.read_csv(io.StringIO(csv_text())).to_parquet(),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_every_dialect_gives_the_clean_files_result_in_every_command(name):
    fit(DIALECTS[name], **KEYS)
    assert saved("premiums").set_index("Région")["frequency"].to_dict() == pytest.approx(RATES)
    assert table_of("predict", "data.csv")["expected_claims"][0] == pytest.approx(1250.5 * RATES["Île"])
    assert table_of("validate", "--holdout", "data.csv")["balance"].item() == pytest.approx(1)


def test_a_draft_skips_a_sheet_of_notes():
    Path("book.xlsx").write_bytes(
        workbook(Notes=[["See the next sheet"]], Data=[["use", "claims"], ["a", 1], ["b", 2]])
    )
    cli("init", "book.xlsx")
    assert table_of("fit", "config.yaml")["n"][0] == 2


def test_what_was_detected_is_recorded():
    fit(("Title\n" + DIALECTS["decimal commas"]).encode("cp1252"), **KEYS)
    (settings,) = json.loads((RUN / "run.json").read_text())["data"]["files"]
    assert settings.items() >= {"encoding": "cp1252", "separator": ";", "decimal": ",", "header_row": 2}.items()


@pytest.mark.parametrize("content", ["claims;years\n1;1,234\n2;2,000\n", 'claims,years\n1,"1,234"\n2,"2,000"\n'])
def test_an_ambiguous_number_is_refused_until_the_decimal_mark_is_given(content):
    refused("fit", write(content, exposure="years"), words=['"1,234"', "thousands separator", "`decimal"])
    for mark, total in ((",", 3.234), (".", 3234)):
        fit(None, data={"path": "data.csv", "decimal": mark}, exposure="years")
        assert saved("premiums")["exposure"].item() == pytest.approx(total)


def test_two_likely_sheets_are_refused_until_one_is_named():
    refused("fit", write(workbook(A=ROWS, B=ROWS[:3]), **KEYS), words=['"A", "B"', "`sheet`"])
    fit(None, data={"path": "data.csv", "sheet": "B"}, **KEYS)
    assert saved("comparison")["n"].item() == 2
    assert len(table_of("predict", "data.csv", "--sheet", "A")) == 4


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (csv_text() + "Total,4250.5,410\n", ["line 6", "totals row", "footer_rows"]),
        (csv_text() + ",4250.5,410\n", ["line 6", "totals row"]),
        (workbook(Data=[*ROWS, ["Grand Total", 4250.5, 410]]), ["row 6", "totals row"]),
        ("claims," + csv_text().replace("\n", "\n0,").removesuffix("0,"), ['"claims" is duplicated', "1, 4"]),
        (csv_text() + "Nord,12", ["line 6", "cut off"]),
        (csv_text().replace("Nord,980", '"Nord,980'), ["line 3", "quote"]),
        (csv_text().replace("980.25", "980,25"), ["line 3", "4 cells"]),
        (gzip.compress(csv_text().encode())[:-12], ["damaged"]),
        (zipped(csv_text(), "a.csv", "b.csv"), ["a.csv, b.csv"]),
        (DIALECTS["parquet"][:-30], ["damaged"]),
        (bytes(range(256)), ["data.csv"]),
        (csv_text().replace("Nord,980", "\0" * 512 + "Nord,980"), ["line 3", "NUL bytes"]),
        (csv_text().replace("Nord,980", "x" * 3 * 10**6 + ",980"), ["line 3", "1,000,000 bytes"]),
        (csv_text().replace("Nord", '"Nord'), ["line 3", "quote"]),
        ("id,exposure,Région,claims\n1,0,5,a,1\n2,0,25,b,0\n3,1,5,a,1\n", ["line 2", "5 cells"]),
    ],
    ids=range(15),
)
def test_what_is_not_a_record_is_named_and_never_fitted(content, words):
    refused("fit", write(content, **KEYS), words=words)


def test_footer_rows_leaves_a_totals_row_out():
    fit(csv_text() + "Total,4250.5,410\n", data={"path": "data.csv", "footer_rows": 1}, **KEYS)
    assert saved("premiums")["claims"].sum() == 410
    assert len(cli("predict", "data.csv", "--format", "csv").table) == 4


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_a_file_that_unpacks_past_the_limit_is_refused(pack, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    refused("fit", write(pack(b"claims\n" + b"1\n" * 2**22)), words=["unpacks to more than", "limit"])


@pytest.mark.parametrize("content", ["id,x,y\nP1,5+,4+\nP2,1,1\nP3,1,2\nP4,1,1\n", "x\n---\n1\n1\n1\n"])
def test_a_first_record_that_is_unlike_the_others_is_still_a_record(content):
    fit({"x": ["1", "5+", "---"], "claims": [1, 2, 2]}, mean=["x"])
    Path("new.csv").write_text(content)
    assert table_of("predict", "new.csv")["premium"].tolist() == pytest.approx([2, 1, 1, 1])
