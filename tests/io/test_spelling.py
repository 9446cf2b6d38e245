"""One value in two spellings: within a column, or between the fit, the history and the file to price."""

from pathlib import Path

import pandas as pd
import pytest

from tests.support import cli, fit, motor, refused, saved, table_of, write

pytestmark = pytest.mark.usefixtures("no_table_layout")

FACTOR = {"mean": ["x"], "variables": {"x": {"type": "factor"}}}


@pytest.mark.parametrize(
    "labels",
    [
        ["1", "1.0", "2"],
        ["100000", "1e+05", "2e+05"],
        ["False", "FALSE", "true"],
        ["2021-01-01", "2021-01-01 00:00:00", "2022-01-01"],
    ],
)
def test_two_spellings_in_one_column_are_one_level(labels):
    result = fit({"x": labels, "claims": [1, 3, 5]}, **FACTOR)
    assert saved("premiums")["frequency"].tolist() == pytest.approx([2, 5])
    assert "spells a value in two ways" in result.err


def test_codes_that_only_look_like_one_number_stay_apart():
    fit({"x": ["1.1", "1.10", "01", "1"], "claims": [1, 2, 3, 4]}, **FACTOR)
    assert table_of("predict", "data.csv")["premium"].tolist() == pytest.approx([1, 2, 3, 4])


@pytest.mark.parametrize(
    ("fitted", "priced"),
    [
        (["0.5", "2"], ["0,50", "2.00"]),
        (["True", "False"], ["1", "0"]),
        (["t", "f"], ["WAHR", "FALSCH"]),
        (["2021-03-15", "2022-01-01"], ["15/03/2021", "1 Jan 2022"]),
    ],
)
def test_a_file_to_price_finds_the_level_under_its_own_spelling(fitted, priced):
    fit({"x": fitted, "claims": [1, 2]}, **FACTOR)
    pd.DataFrame({"x": priced, "n": 1}).to_csv("new.csv", index=False)
    assert table_of("predict", "new.csv")["premium"].tolist() == pytest.approx([1, 2])


def test_a_letter_is_a_boolean_only_among_booleans():
    fit({"x": ["M", "F"], "claims": [1, 2]}, **FACTOR)
    Path("new.csv").write_text("x\nFALSE\n")
    refused("predict", "new.csv", words=["not seen"])


@pytest.mark.parametrize(
    ("cells", "total"),
    [
        (["$1,200.50", "$3.00", "$ -"], 1203.5),
        (["1.200,50 €", "3 €", "0,00€"], 1203.5),
        (["CHF 1'200.50", "3", "0"], 1203.5),
        (["12.5%", "0.25", "100 %"], 1.375),
    ],
)
def test_a_currency_or_percent_sign_is_read(cells, total):
    fit({"years": cells, "claims": [1, 1, 0]}, exposure="years")
    assert saved("premiums")["exposure"].item() == pytest.approx(total)


@pytest.mark.parametrize("cells", [["$12", "$13", "€14"], ["12%", "13%", "14"]])
def test_a_column_in_two_units_is_refused(cells):
    refused("fit", write({"years": cells, "claims": 1}, exposure="years"), words=["line 4", "14", "one unit"])


def test_a_policy_is_the_same_policy_however_a_program_wrote_its_number():
    frame = motor(600).assign(policy=lambda rows: (rows.index // 3 + 99_950).astype(str))
    fit(frame, family="nbi", policy="policy")
    log_likelihood = saved("comparison")["log_likelihood"].item()
    frame[::3].to_csv("new.csv", index=False)
    factors = table_of("predict", "new.csv", "--history", "data.csv")["experience_factor"]
    frame.loc[::2, "policy"] += ".0"
    fit(frame.replace({"100000": "1e+05"}), family="nbi", policy="policy")
    assert saved("comparison")["log_likelihood"].item() == pytest.approx(log_likelihood)
    respelt_factors = table_of("predict", "new.csv", "--history", "data.csv")["experience_factor"]
    assert respelt_factors.tolist() == pytest.approx(list(factors))
    Path("new.csv").write_text("policy\n99950\n099951\n")
    result = cli("predict", "new.csv", "--history", "data.csv")
    assert "1 row whose policy number differs only by leading zeros" in result.err


def test_a_policy_number_too_long_for_a_spreadsheet_is_refused():
    motor(30).assign(policy=1234567890123450000.0).to_excel("book.xlsx", index=False)
    refused("fit", write(None, data="book.xlsx", policy="policy"), words=['row 2, column "policy"', "digits dropped"])
