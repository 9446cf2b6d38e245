"""Workbooks and Parquet files, with what their writers put in them."""

import datetime
import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

import ratefit
from tests.support import cli, fit, motor, recalculated, refused, saved, saved_by_libreoffice, table_of, write

pytestmark = pytest.mark.usefixtures("no_table_layout")

ROWS = [["region", "years", "claims"], ["North", 2, 1], ["North", 2, 2], ["South", 1, 0], ["South", 3, 5]]
KEYS = {"data": "book.xlsx", "exposure": "years", "mean": ["region"]}


def workbook_and_sheet(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book, book.active


def save_workbook(rows, path="book.xlsx"):
    book, _ = workbook_and_sheet(rows)
    book.save(path)


def frequencies():
    return saved("premiums")["frequency"].tolist()


def test_merged_labels_and_headings_hold_for_each_of_their_rows_and_merged_numbers_are_refused():
    book, sheet = workbook_and_sheet([["region", "Experience"], [None, *ROWS[0][1:]], *ROWS[1:]])
    for span in ("A1:A2", "B1:C1", "A3:A4", "A5:A6"):
        sheet.merge_cells(span)
    book.save("book.xlsx")
    fit(None, **KEYS, on_missing="level")
    assert frequencies() == pytest.approx([0.75, 1.25])
    sheet.merge_cells("B3:B4")
    book.save("book.xlsx")
    refused("fit", "config.yaml", words=['row 4, column "years"', "merged"])


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_a_merged_label_is_read_from_the_formats_that_libreoffice_writes(suffix):
    book, sheet = workbook_and_sheet(ROWS)
    for span in ("A2:A3", "A4:A5"):
        sheet.merge_cells(span)
    book.save("book.xlsx")
    fit(None, **KEYS | {"data": str(saved_by_libreoffice(["book.xlsx"], suffix)[0])})
    assert frequencies() == pytest.approx([0.75, 1.25])


def test_a_row_of_units_and_a_repeated_header_are_skipped_with_a_notice():
    save_workbook([ROWS[0], [None, "policy-years", "number"], *ROWS[1:3], ROWS[0], *ROWS[3:]])
    warnings = fit(None, **KEYS).err
    assert frequencies() == pytest.approx([0.75, 1.25])
    assert all(words in warnings for words in ("row 2", "part of the header", "1 row with a repeated header"))


def test_an_error_value_may_be_declared_to_mean_no_value():
    save_workbook([*ROWS, ["#N/A", 4, 1]])
    fit(None, **KEYS | {"data": {"path": "book.xlsx", "missing": "#N/A"}}, on_missing="level")
    assert frequencies() == pytest.approx([0.75, 1.25, 0.25])


def test_formulas_with_no_stored_result_are_refused_until_a_spreadsheet_has_saved_them():
    save_workbook([*ROWS, ["=A2", 4, "=C2+C3"]])
    refused("fit", write(None, **KEYS, on_missing="drop"), words=['row 6, column "claims"', "=C2+C3", '"region"'])
    recalculated(["book.xlsx"])
    shutil.copy("done/book.xlsx", "book.xlsx")
    fit(None, **KEYS)
    assert frequencies() == pytest.approx([0.75, 1.25])


@pytest.mark.parametrize(
    ("formula", "code"), [("=C4*2", 0), ("=SUM(C4:C4)", 0), ("=C2-1", 0), ("=C2", 2), ("=MAX(C2,C3)", 2)]
)
def test_a_scripts_stored_zero_is_accepted_only_where_it_is_the_true_result(formula, code):
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([*ROWS, ["North", 2, formula]]):
            sheet.write_row(number, 0, row)
    assert ("formula" in fit(None, **KEYS, code=code).err) == bool(code)
    if code == 0:
        assert frequencies() == pytest.approx([0.5, 1.25])


def test_a_hidden_sheet_is_read_only_when_named_and_a_far_value_is_refused():
    book, sheet = workbook_and_sheet(ROWS)
    book.create_sheet("Notes").append(["See the other sheet"])
    sheet.sheet_state = "hidden"
    book.save("book.xlsx")
    refused("fit", write(None, **KEYS), words=['"Sheet" is hidden', "`sheet`"])
    fit(None, **KEYS | {"data": {"path": "book.xlsx", "sheet": "Sheet"}})
    assert frequencies() == pytest.approx([0.75, 1.25])
    sheet["CV1048576"] = 1
    book.save("book.xlsx")
    refused("fit", "config.yaml", words=["CV1048576", "50,000,000 cells"])


ON_CUTS = ["0.1", "0.3", "0.7", "0.95", "1.1", "2.3"]
NUMBERS = {
    "float32": pa.array(np.array(ON_CUTS, "float32")),
    "float16": pa.array(np.array(ON_CUTS, "float16")),
    "decimal": pa.array(map(Decimal, ON_CUTS), pa.decimal128(9, 2)),
    "long decimal": pa.array(map(Decimal, ON_CUTS), pa.decimal128(38, 25)),
    "wide decimal": pa.array(map(Decimal, ON_CUTS), pa.decimal256(50, 18)),
    "large text": pa.array(ON_CUTS, pa.large_string()),
    "bytes": pa.array([text.encode() for text in ON_CUTS]),
    "worked out": pa.array([0.3 - 0.2, 0.7 - 0.4, 0.95 - 0.25, 0.95, 1.1, 2.3]),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_a_value_on_a_cut_starts_its_band_in_every_type(name):
    pq.write_table(pa.table({"x": NUMBERS[name], "claims": pa.array(range(1, 7), pa.uint8())}), "book.parquet")
    fit(None, data="book.parquet", mean=["x"], variables={"x": {"bands": ON_CUTS}})
    assert frequencies() == pytest.approx([1, 2, 3, 4, 5, 6])
    assert saved("premiums")["x"][0] == "0.1-<0.3"


PANDAS = {
    "categories of numbers": (pd.Categorical([10, 20, 30]), ["10", "20", "30"]),
    "periods": (pd.period_range("2021Q1", periods=3, freq="Q"), ["2021Q1", "2021Q2", "2021Q3"]),
    "intervals": (pd.interval_range(0, 3, closed="left"), ["[0, 1)", "[1, 2)", "[2, 3)"]),
    "nullable booleans": (pd.array([False, True, None]), ["False", "True", "missing"]),
    "times": ([datetime.time(hour) for hour in (1, 2, 3)], [f"0{hour}:00:00.000000" for hour in (1, 2, 3)]),
}


@pytest.mark.parametrize("name", PANDAS)
def test_what_pandas_holds_as_labels_is_a_factor_from_its_file_as_from_memory(name):
    values, levels = PANDAS[name]
    frame = pd.DataFrame({"x": values, "claims": [1, 2, 3]})
    frame.to_parquet("book.parquet")
    config = {"claims": "claims", "family": "poisson", "mean": "x", "on_missing": "level"}
    expected = dict(zip(levels, [1, 2, 3], strict=True))
    for data in (frame, "book.parquet"):
        table = ratefit.fit(config, data).premiums
        assert dict(zip(table["x"], table["frequency"], strict=True)) == pytest.approx(expected)


def test_an_index_is_a_column_even_where_pandas_stores_only_its_range():
    pd.DataFrame({"claims": [1, 2, 4]}, pd.RangeIndex(20, 50, 10, name="age")).to_parquet("book.parquet")
    fit(None, data="book.parquet", mean=["age"])
    assert saved("relativities")["relativity"][1] == pytest.approx(2**0.1)


def test_a_partitioned_folder_is_one_table_whose_folder_names_are_part_of_the_data():
    frame = motor(300).replace({"East": "Île/Est", "South": None})
    pq.write_to_dataset(pa.table(frame), "book", partition_cols=["region", "use"])
    Path("book/_SUCCESS").touch()
    fit(None, data="book", exposure="exposure", mean=["region"], on_missing="level")
    sums = frame.fillna("missing").groupby("region")[["claims", "exposure"]].sum()
    fitted = saved("premiums").set_index("region")["frequency"].to_dict()
    assert fitted == pytest.approx((sums["claims"] / sums["exposure"]).to_dict())
    assert table_of("predict", "book")["expected_claims"].sum() == pytest.approx(frame["claims"].sum())
    Path("book/region=North").rename("book/region=Nord")
    refused("diagnose", words=["has changed since the fit"])
    Path("book/_delta_log").mkdir()
    refused("fit", "config.yaml", words=["_delta_log"])


def test_a_column_is_number_or_text_as_a_whole_and_not_block_by_block(monkeypatch):
    for name in ("io.excel.workbook.BLOCK_ROWS", "io.columnar.BLOCK_ROWS"):
        monkeypatch.setattr(f"ratefit.{name}", 2)
    monkeypatch.setattr("ratefit.io.text.streams.CHUNK_BYTES", 16)
    fit(motor(200), mean=["use"])
    frame = pd.DataFrame({"use": "trade", "code": [1, 2, 3, 4, "007"], "count": range(5)})
    frame.to_csv("new.csv", index=False)
    cli("predict", "new.csv", "--output", "out.xlsx")
    codes_and_counts = [row[1:3] for row in openpyxl.load_workbook("out.xlsx").active.values]
    assert codes_and_counts[1::4] == [("1", 0), ("007", 4)]
    frame.to_excel("new.xlsx", index=False)
    for data in ("new.xlsx", frame):
        ratefit.load().predict_file(data, output="out.parquet")
        assert pq.read_table("out.parquet")["code"].to_pylist() == ["1", "2", "3", "4", "007"]


def test_a_workbooks_cells_pass_through_predict_as_they_are():
    fit(motor(200), mean=["use"])
    noon = datetime.datetime(2024, 5, 6, 12, 30)
    rows = [["use", "text", "mixed", "when", "flag", "id"], ["trade", "12", 1.5, noon, True, 123456789012345]]
    rows.append(["private", "13", "n/a", datetime.datetime(2024, 5, 7), False, 2])
    save_workbook(rows, "new.xlsx")
    cli("predict", "new.xlsx", "--output", "out.xlsx")
    out = openpyxl.load_workbook("out.xlsx").active
    assert [list(row[:6]) for row in out.values] == rows
    assert out["E2"].data_type == "b"
    assert out["F2"].number_format == "0"


def test_text_past_a_cells_limit_is_refused_and_not_cut():
    fit(motor(200))
    Path("new.csv").write_text(f"exposure,note\n1,{'x' * 32_768}\n")
    refused("predict", "new.csv", "--output", "out.xlsx", words=["row 2 and column 2", "32,767"])


def test_long_whole_numbers_with_gaps_keep_their_digits_in_a_dataframe():
    fit(motor(200))
    times = pa.array([1, 2], pa.time64("ns"))
    pq.write_table(
        pa.table({"id": [2**62 + 1, None], "small": pa.array([1, None], pa.uint8()), "time": times}), "new.parquet"
    )
    assert ratefit.load().predict("new.parquet")["id"][0] == 2**62 + 1
