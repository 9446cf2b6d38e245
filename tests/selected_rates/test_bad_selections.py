"""A selection that cannot be carried out is refused with its line."""

from pathlib import Path

import pytest

from tests.selected_rates.books import book, write_tariff
from tests.support import refused

CONFIG = """data: data.csv
claims: claims
family: poisson
mean: [region, age, exposure]
variables: {age: {smooth: decreasing}, exposure: {type: numeric}}
selections:
"""


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["{variable: region, levels: [Nort], set: 1}"], ["line 7", "Nort", "North", "gone"]),
        (["{variable: regoin, max: 2}"], ["line 7", "regoin", "region"]),
        (["{variable: region, min: 1.3, max: 1.1}"], ["line 7", "above the maximum"]),
        (["{variable: region, max: 1.1}", "{variable: region, min: 1.2}"], ["line 8", "earlier selection"]),
        (["{variable: age, from: 80, min: 2}"], ["line 7", "smooth: decreasing"]),
        (["{max_change: 0.1}"], ["line 7", "no current tariff"]),
        (["{variable: region, from: 3, scale: 2}"], ["line 7", "not numbers"]),
        (["{variable: exposure, from: 0.5, set: 2}"], ["line 7", "`scale`"]),
        (["{variable: region, levels: [North], set: 0}"], ["line 7", "set"]),
        (["{variable: region, shape: linear}"], ["line 7", "`order`"]),
        (["{variable: region}"], ["line 7", "changes nothing"]),
    ],
)
def test_a_bad_selection(lines, words):
    book(3000).to_csv("data.csv", index=False)
    Path("config.yaml").write_text(CONFIG + "".join(f"  - {line}\n" for line in lines))
    refused("fit", "config.yaml", words=["config.yaml", *words])


def test_a_limit_on_changes_that_contradicts_a_bound_and_a_fault_in_a_file_of_selections():
    book(3000).to_csv("data.csv", index=False)
    Path("chosen.yaml").write_text("- {variable: region, levels: [South], min: 1.5}\n- {max_change: 0.1}\n")
    Path("config.yaml").write_text(f"{CONFIG.rstrip()} chosen.yaml\ncurrent_tariff: {write_tariff()}\n")
    refused("fit", "config.yaml", words=["chosen.yaml, line 2", "South", "at least 1.5"])
