"""Tests on made-up books, as untidy as spreadsheets, R, SQL tools and people leave them.

In each folder of `files`, `clean` holds the same records without the fault. The expected figures come from statsmodels,
and for panels from a separate maximiser.
"""

import datetime
from decimal import Decimal

import openpyxl
import pyarrow.parquet
import pytest

from tests.as_found.cases import copy_case, edit_config, fit_and_load, fitted_log_likelihood, has_warning
from tests.support import cli, read, refused, table_of


@pytest.mark.parametrize(
    ("case", "config", "records", "log_likelihood"),
    [
        ("config-as-typed", "nbsp", 120, -104.201312),
        ("config-as-typed", "null", 120, -104.201312),
        ("currency-percent", "config", None, -153.237410),
        ("date-trend", "config", None, -352.849650),
        ("date-trend", "numeric", None, -352.849650),
        ("float32-band-edge", "config", None, -233.249659),
        ("missing-code-spelling", "config", 116, -109.076184),
        ("missing-code-spelling", "comma", 116, -109.076184),
        ("multi-line-quoted", "config", 120, -117.664003),
        ("nul-byte", "config", 120, -110.848235),
        ("parquet-integer-categories", "config", None, -107.166679),
        ("partitioned-parquet", "config", 150, -149.197794),
        ("partitioned-parquet", "glob", 150, -149.197794),
        ("r-row-names", "config", 120, -116.670003),
        ("r-row-names", "spaces", 120, -116.670003),
        ("sheet-dimension", "config", 120, -107.338373),
        ("sheet-dimension", "formatted", 120, -107.338373),
    ],
)
def test_an_untidy_file_is_fitted_as_the_clean_file_is(case, config, records, log_likelihood):
    copy_case(case)
    run = fit_and_load(config)
    assert fitted_log_likelihood(run) == pytest.approx(log_likelihood, abs=1e-6)
    assert records in (None, run.record["data"]["records"])


@pytest.mark.parametrize(
    ("case", "config", "words"),
    [
        ("config-as-typed", "hash", ["line 3", "`#` starts a comment", '"#NA"']),
        ("config-as-typed", "backslash", ["single quotes", "forward slashes"]),
        ("config-as-typed", "tab", ["single quotes", "forward slashes"]),
        ("excel-error-cells", "config", ['row 8, column "region"', '"#N/A"', "6 such rows"]),
        ("excel-error-cells", "exposure", ['row 8, column "exposure"', '"#DIV/0!"', "6 such rows"]),
        ("nul-byte", "one", ["line 41", "NUL byte"]),
        ("policy-ids-scientific", "config", ['line 2, column "policy"', "1.23456E+11", "spreadsheet", "dropped"]),
        ("subtotals", "config", ["line 5", "subtotal", "3 such rows"]),
        ("subtotals", "inner", ["line 5", "subtotal", "3 such rows"]),
        ("thousands-dot-as-text", "config", ['"mileage"', "`decimal"]),
        ("thousands-dot-as-text", "semicolon", ['"mileage"', "`decimal"]),
        ("uncalculated-formulas", "config", ['row 72, column "claims"', "formula", "save"]),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause_alone(case, config, words):
    copy_case(case)
    assert refused("fit", f"{config}.yaml", words=words).count("\n") <= 2


@pytest.mark.parametrize(
    ("case", "config", "words"),
    [
        ("amount-as-claims", "config", ['"amount" looks like a claim amount, not a count']),
        ("claims-join-repeats", "config", ["`policy`", "repeats only on rows with a claim", "counted again"]),
        ("cubic-false-alias", "config", ['"year3"', "rounding", "centre", "`spline`"]),
        ("exposure-twice", "config", ['"exposure"', "`exposure` and `offset`"]),
        ("exposure-twice", "weights", ['"exposure"', "`exposure` and `weights`"]),
        ("missing-code-all-columns", "config", ['"cover" (8 rows)', '"car_age" (10 rows)']),
        ("near-duplicate-level", "config", ['"South" and "South." and "\uff33\uff4f\uff55\uff54\uff48"']),
        ("thousands-dot-as-text", "comma", ['"mileage"', '`decimal: ","`']),
    ],
)
def test_a_doubtful_file_is_warned_of_and_the_clean_file_is_not(case, config, words):
    copy_case(case)
    assert has_warning(fit_and_load(config), *words)
    if case != "amount-as-claims":
        assert not has_warning(fit_and_load("clean"), words[-1])


@pytest.mark.parametrize(
    ("case", "config", "old", "new", "records", "log_likelihood"),
    [
        ("config-as-typed", "hash", "#NA", '"#NA"', 120, -104.201312),
        ("missing-code-all-columns", "config", "missing: [9]", "missing: {cover: [9]}", 152, -154.965266),
        ("subtotals", "inner", "claims: claims", "claims: claims\nwhere: use != Total", 9, -32.105858),
        ("subtotals", "config", "claims: claims", "claims: claims\nwhere: use != ''", 9, -37.173296),
        ("thousands-dot-as-text", "config", "policies.xlsx", '{path: policies.xlsx, decimal: ","}', None, -126.654732),
        ("thousands-dot-as-text", "comma", "comma.csv", '{path: comma.csv, decimal: ","}', None, -126.654732),
    ],
)
def test_the_remedy_that_is_advised_gives_the_clean_result(case, config, old, new, records, log_likelihood):
    copy_case(case)
    run = fit_and_load(edit_config(config, old, new))
    assert fitted_log_likelihood(run) == pytest.approx(log_likelihood, abs=1e-6)
    assert records in (None, run.record["data"]["records"])


@pytest.mark.parametrize(
    ("case", "config", "relativities"),
    [
        ("currency-percent", "config", [1.207095, 0.999097, 0.954179]),
        ("date-trend", "numeric", [1.121826]),
        ("missing-code-spelling", "config", [0.972051]),
    ],
)
def test_the_slopes_are_in_the_right_unit(case, config, relativities):
    copy_case(case)
    assert fit_and_load(config).relativities["relativity"][1:].tolist() == pytest.approx(relativities, abs=1e-6)


@pytest.mark.parametrize(
    ("case", "file", "premiums"),
    [
        ("boolean-date-spelling", "renewals.csv", [0.530653, 0.463439, 0.950550, 0.830150]),
        ("boolean-date-spelling", "renewals.parquet", [0.530653, 0.463439, 0.950550, 0.830150]),
        ("hidden-sheet", "renewals.xlsx", [0.671673, 1.126541, 1.129363]),
    ],
)
def test_an_untidy_file_is_priced_as_the_clean_file_is(case, file, premiums):
    copy_case(case)
    fit_and_load("config")
    assert table_of("predict", file)["premium"].tolist() == pytest.approx(premiums, abs=1e-6)


def test_a_32_bit_value_on_a_cut_pays_the_band_that_starts_there():
    copy_case("float32-band-edge")
    assert fit_and_load("config").premiums["exposure"].tolist() == [44.5, 45.25, 54.75]
    priced = fit_and_load("clean").predict("policies.parquet")
    by_value = priced.groupby(priced["bm"].astype(float).round(2))["premium"].first()
    assert [by_value.min(), by_value[0.7], by_value[0.95]] == pytest.approx([0.606742, 1.502762, 1.643836], abs=1e-6)


def test_columns_that_only_pass_through_come_out_as_they_went_in():
    copy_case("long-ids-out")
    fit_and_load("config")
    numbers = ["12345678901", "20000000000", "123456789012345"]
    stdout = cli("predict", "renewals.xlsx", "--output", "out.csv").out
    assert read("out.csv", dtype=str).iloc[:3, 0].tolist() == numbers
    assert all(f" {number} " in stdout for number in numbers)
    cli("predict", "renewals.parquet", "--output", "out.parquet")
    original = pyarrow.parquet.read_table("renewals.parquet")
    assert pyarrow.parquet.read_table("out.parquet", columns=original.column_names).equals(original)
    cli("predict", "renewals.parquet", "--output", "out.xlsx")
    header, *rows = openpyxl.load_workbook("out.xlsx").active.values
    for row, original_row in zip(rows, original.to_pylist(), strict=True):
        for name, value in original_row.items():
            if isinstance(value, Decimal):
                value = float(value)
            elif isinstance(value, datetime.date):
                value = datetime.datetime.fromisoformat(str(value))
            cell = row[header.index(name)]
            assert (cell, isinstance(cell, bool)) == (value, isinstance(value, bool))
