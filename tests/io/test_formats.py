"""Tests of fixed-width text, the files of statistics packages, Parquet's rarer types, and merged cells."""

import bz2
import datetime
import gzip
import lzma
import pickle
import struct
import zipfile
from decimal import Decimal
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import ratefit
from ratefit.io.extract import Extract
from ratefit.io.spec import DataSpec
from tests.support import RUN, cli, refused, write

# North has 3 claims in 6 years, and South West has 8 in 4, so their rates are 0.5 and 2.
BOOK = pd.DataFrame(
    {
        "policy": [f"P{number}" for number in range(6)],
        "region": ["North", "South West"] * 3,
        "exposure": [1.5, 1.0, 2.0, 2.5, 2.5, 0.5],
        "claims": [1, 2, 0, 5, 2, 1],
    }
)
KEYS = {"claims": "claims", "exposure": "exposure", "family": "poisson", "mean": ["region"]}
RATES = {"North": 0.5, "South West": 2.0}


def rates(data, variable="region", **keys):
    premiums = ratefit.fit(KEYS | {"data": data} | keys).premiums
    return pytest.approx(dict(zip(premiums[variable], premiums["premium"], strict=True)))


def fixed_lines(pattern):
    return [pattern.format(*row) for row in [BOOK.columns, *BOOK.astype(str).to_numpy()]]


@pytest.mark.parametrize("pattern", ["{:8}{:14}{:>9}{:>8}", "{:>7} {:>11} {:>9} {:>7}", "{:9}{:12}{:10}{}"])
@pytest.mark.parametrize("title", [[], ["Motor extract", ""]])
def test_aligned_columns_are_found_from_their_blanks(pattern, title):
    Path("book.txt").write_text("\n".join([*title, *fixed_lines(pattern), ""]))
    assert rates("book.txt") == RATES


def test_a_ruled_line_gives_the_columns_even_with_decimal_commas_and_an_empty_cell():
    header, *records = (line.replace(".", ",") for line in fixed_lines("{:6} {:10} {:>8} {:>6}"))
    records[1] = records[1].replace("P1", "  ")
    rule = "------ ---------- -------- ------"
    Path("book.txt").write_bytes("\r\n".join([header, rule, *records, "", "(6 rows affected)", ""]).encode())
    assert rates("book.txt") == RATES


def test_widths_split_values_that_touch_and_can_name_the_columns():
    records = [f"{policy}{region:10}{exposure}{claims}\n" for policy, region, exposure, claims in BOOK.to_numpy()]
    Path("book.txt").write_text("".join(records))
    assert rates({"path": "book.txt", "widths": {"policy": 2, "region": 10, "exposure": 3, "claims": 1}}) == RATES
    Path("book.txt").write_text("\n".join([*fixed_lines("{:6}{:10}{:8}{:6}"), ""]))
    assert rates({"path": "book.txt", "widths": [6, 10, 8, 6]}) == RATES
    cli("init", "book.txt", "--widths", "6,10,8,6")
    assert "widths: [6, 10, 8, 6]" in Path("config.yaml").read_text()


def test_a_late_line_that_runs_into_the_next_column_is_refused():
    header, *records = fixed_lines("{:6} {:10} {:>8} {:>6}")
    lines = [header, "------ ---------- -------- ------", *records * 400, "P7     North Western    1.0      1", ""]
    refused("fit", write("\n".join(lines), **KEYS), words=["line 2403", "fixed-width", "`widths`"])


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_and_dates_of_stata_and_spss(suffix):
    start = datetime.date(2020, 1, 1)
    frame = BOOK.assign(
        region=[1, 2] * 3,
        start=start,
        end=[start + datetime.timedelta(days) for days in (200, 100, 300, 250, 100, 50)],
        age=[30, 999, 40, 50, 60, 70],
    )
    labels = {"region": {1: "North", 2: "South West"}, "age": {999: "Unknown"}, "claims": dict(enumerate("abcdef"))}
    name = f"book.{suffix}"
    getattr(pyreadstat, f"write_{suffix}")(frame, name, variable_value_labels=labels)
    assert rates(name) == RATES
    by_dates = {"North": 3 / 600 * 365.25, "South West": 8 / 400 * 365.25}
    assert rates(name, exposure={"from": "start", "to": "end"}) == by_dates
    refused("fit", _config(name, mean=["age"]), words=["row 2", "empty"])
    source = Extract(DataSpec(name), ()).sources[0]
    assert len(pickle.dumps(source)) < 1000
    assert pickle.loads(pickle.dumps(source)).frame.equals(source.frame)


def _config(path, **keys):
    write(None, **KEYS | keys)
    Path("config.yaml").write_text(Path("config.yaml").read_text().replace("data.csv", path))
    return "config.yaml"


@pytest.mark.parametrize("suffix", ["xport", "por"])
def test_transport_files_have_true_zeros(suffix):
    getattr(pyreadstat, f"write_{suffix}")(BOOK, "book.dat")
    assert rates("book.dat") == RATES


def test_a_damaged_file_names_its_format():
    pyreadstat.write_sav(BOOK, "book.sav")
    Path("book.sav").write_bytes(Path("book.sav").read_bytes()[:300])
    refused("fit", _config("book.sav"), words=["SPSS file cannot be read"])


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("head", [b"X\n\0\0\0\3\0\4\3\1", b"RDX3\nX\n\0\0\0\3"])
def test_an_r_file_is_named(pack, head):
    Path("book.rds").write_bytes(pack(head + bytes(100)))
    assert "encoding" not in refused("fit", _config("book.rds"), words=["R data file", "CSV or Parquet"])


DECIMAL_TYPES = [pa.decimal128(38, 10), pa.decimal128(9, 3), pa.decimal256(50, 18)]
DECIMAL_TYPES += [getattr(pa, name)(9, 2) for name in ("decimal32", "decimal64") if hasattr(pa, name)]


@pytest.mark.parametrize("decimal_type", DECIMAL_TYPES, ids=str)
def test_a_decimal_is_one_level_in_the_fit_a_quote_and_the_sql(decimal_type):
    table = pa.table(BOOK).append_column("ncd", pa.array([Decimal(0), Decimal("1.5")] * 3, decimal_type))
    table = table.set_column(2, "exposure", pa.array(map(Decimal, BOOK["exposure"]), decimal_type))
    pq.write_table(table, "book.parquet")
    cli("fit", _config("book.parquet", mean=["ncd"], variables={"ncd": {"type": "factor"}}))
    run = ratefit.load("config.yaml")
    assert list(run.premiums["ncd"]) == ["0", "1.5"]
    assert list(run.predict(pd.DataFrame({"ncd": ["0", "1.5", "0E-10"]}))["premium"]) == pytest.approx([0.5, 2, 0.5])
    cli("export")
    database = duckdb.connect()
    places = decimal_type.scale
    database.execute(
        f"CREATE TABLE policies AS SELECT ncd::DECIMAL(38, {places}) AS ncd FROM (VALUES (0), (1.5)) t(ncd)"
    )
    priced = database.execute((RUN / "export" / "tariff.sql").read_text()).fetchall()
    assert sorted(row[-1] for row in priced) == pytest.approx([0.5, 2])


def test_a_string_view_column_is_a_factor():
    table = pa.table(BOOK).set_column(1, "region", pa.array(list(BOOK["region"]), pa.string_view()))
    run = ratefit.fit(KEYS, table.to_pandas(types_mapper=pd.ArrowDtype))
    assert list(run.premiums["premium"]) == pytest.approx([0.5, 2])


LAST_INSTANT = datetime.datetime(9999, 12, 31, 23, 59, 59)


@pytest.mark.parametrize(
    ("open_end", "options"),
    [
        (pa.array([LAST_INSTANT], pa.timestamp("us")), {"use_deprecated_int96_timestamps": True}),
        (pa.array([LAST_INSTANT], pa.timestamp("ms", "UTC")).cast(pa.timestamp("ms", "Asia/Tokyo")), {}),
        (pa.array([2**63 - 1], pa.timestamp("us")), {}),
        (pa.array([2**63 - 1], pa.timestamp("ns")), {}),
        (pa.array([2**31 - 1], pa.date32()), {}),
        (pa.array(["infinity"]), {}),
        (pa.array([2958465]), {}),
    ],
)
def test_open_cover_is_cut_off_however_its_end_is_stored(open_end, options):
    pq.write_table(pa.table({"start": ["2024-01-01"], "end": open_end, "claims": [2]}), "book.parquet", **options)
    keys = KEYS | {
        "data": "book.parquet",
        "mean": [],
        "exposure": {"from": "start", "to": "end", "until": "2024-12-31"},
    }
    assert ratefit.fit(keys).premiums["premium"].item() == pytest.approx(2 / 365 * 365.25)


@pytest.mark.parametrize("pattern", ["table/*/*.parquet", "table/**/*.parquet", "table/year=2024/*"])
def test_a_glob_into_a_delta_table_is_refused(pattern):
    for folder in ("_delta_log", "year=2024"):
        Path("table", folder).mkdir(parents=True)
    BOOK.to_parquet("table/year=2024/part.parquet")
    with pytest.raises(ratefit.RatefitError, match="log of its changes"):
        rates(pattern)


def xlsb_record(number, body=b""):
    """A record of [MS-XLSB], for a body under 128 bytes."""
    return (bytes([number]) if number < 128 else bytes([number & 127 | 128, number >> 7])) + bytes([len(body)]) + body


def wide_text(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def test_a_merged_label_in_xlsb_holds_for_each_of_its_rows():
    rows = [["region", "exposure", "claims"], ["North", 4, 1], [None, 2, 2], ["South West", 1, 3], [None, 3, 5]]
    sheet = xlsb_record(129) + xlsb_record(148, struct.pack("<4I", 0, 4, 0, 2)) + xlsb_record(145)
    for index, row in enumerate(rows):
        sheet += xlsb_record(0, struct.pack("<I", index) + bytes(13))
        for column, cell in enumerate(row):
            position = struct.pack("<II", column, 0)
            if isinstance(cell, str):
                sheet += xlsb_record(6, position + wide_text(cell))
            elif cell is not None:
                sheet += xlsb_record(5, position + struct.pack("<d", cell))
    sheet += xlsb_record(146) + b"".join(xlsb_record(176, struct.pack("<4I", top, top + 1, 0, 0)) for top in (1, 3))
    listing = xlsb_record(156, bytes(8) + wide_text("rId1") + wide_text("Data"))
    with zipfile.ZipFile("book.xlsb", "w") as archive:
        archive.writestr(
            "xl/workbook.bin", xlsb_record(131) + xlsb_record(143) + listing + xlsb_record(144) + xlsb_record(132)
        )
        link = '<Relationships><Relationship Id="rId1" Target="worksheets/sheet1.bin"/></Relationships>'
        archive.writestr("xl/_rels/workbook.bin.rels", link)
        archive.writestr("xl/worksheets/sheet1.bin", sheet + xlsb_record(130))
    assert rates("book.xlsb") == RATES


def test_a_right_aligned_title_of_two_words_stays_whole():
    frame = pd.DataFrame({"fuel": ["Diesel", "Petrol"] * 4, "Claim Count": [1, 2] * 4, "Start Date": "2024-01-31"})
    Path("book.txt").write_text(frame.to_string(index=False) + "\n")
    run = ratefit.fit({"data": "book.txt", "claims": "Claim Count", "family": "poisson", "mean": ["fuel"]})
    assert run.premiums["premium"].tolist() == pytest.approx([1, 2])
