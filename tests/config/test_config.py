"""Configs that YAML would misread, that are wrong, or that ask for too much."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support import RUN, cli, fit, motor, refused, saved, write

HEAD = "data: data.csv\nclaims: claims\n"


def write_config(text):
    Path("config.yaml").write_text(text)
    return "config.yaml"


def nested_aliases(depth):
    """Return YAML in which each list repeats the one before it nine times."""
    lines = ["a1: &a1 [x]\n"]
    for level in range(2, depth + 1):
        aliases = f"*a{level - 1}," * 9
        lines.append(f"a{level}: &a{level} [{aliases}]\n")
    return "".join(lines)


@pytest.mark.parametrize("label", ["010", "NO", "1.10", "null", "1e3", "12:30", "2020-01-01"])
def test_a_label_in_the_config_stays_as_typed(label):
    write(f"zone,claims\n{label},1\n8,2\n8,2\nFalse,3\n1.1,4\nx,1\ny,1\nz,1\n")
    text = f"{HEAD}family: poisson\nmean: [zone]\ntolerance: 1e-6\nvariables:\n  zone:\n    base: {label}\n"
    cli("fit", write_config(text))
    assert saved("relativities").set_index("level")["relativity"][[label, "8"]].tolist() == pytest.approx([1, 2])
    assert json.loads((RUN / "run.json").read_text())["config"]["models"]["poisson"]["tolerance"] == 1e-6


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("family: nbi\nmean: [use]\nmean: [age]", ["line 5", "mean", "twice"]),
        ("family: nbi\nexposur: exposure", ["line 4", 'Did you mean "exposure"']),
        ("family: nbi\nmean: [use, regoin]", ["line 4", 'Did you mean "region"']),
        ("family: [nbi, pigga]", ["line 3", 'Did you mean "piga"']),
        ("family: nbi\nmean: [use]\nvariables:\n  use: {base: trad}", ["line 6", 'Did you mean "trade"']),
        ("family: nbi\nmean: [use]\nrelativities: {use: {trad: 2}}", ["line 5", 'Did you mean "trade"']),
        ("family: nb2", ['"nbi" here']),
        ("family: NB1", ['"nbii" here']),
        ("family: nbi\nmean: [use", ["line "]),
        ("family: nbi\naverage_cost: -3", ["line 4", "average_cost"]),
        ("family: !!python/object/apply:os.mkdir [made]", ["line 3", "tag"]),
        ("", ["`family` is missing"]),
    ],
)
def test_a_wrong_config_is_refused_with_its_line(text, words):
    write(motor(50))
    refused("fit", write_config(f"{HEAD}{text}\n"), words=["config.yaml", *words])


def test_all_faults_of_a_config_are_reported_together():
    write(motor(50))
    text = f"{HEAD}family: [nbi, pign]\nexposure: expo\nmean: [uze]\nsed: 3\n"
    refused("fit", write_config(text), words=["line 3", "line 4", "line 5", "line 6"])


def test_missing_files_are_named():
    refused("fit", "absent.yaml", words=["absent.yaml"])
    refused("fit", write(motor(50), data="date.csv"), words=["date.csv", 'Did you mean "data.csv"'])
    refused("compare", words=["ratefit fit"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (nested_aliases(depth=15), "100,000"),
        ("mean: &self [*self]", "config.yaml"),
        ("mean: " + "[" * 5000 + "]" * 5000, "20 levels"),
        ("# padding\n" * 200_000, "1,000,000 bytes"),
    ],
    ids=["aliases", "cycle", "nesting", "bytes"],
)
def test_a_config_past_a_limit_is_refused(text, words):
    refused("fit", write_config(text), words=[words])


@pytest.mark.parametrize(("value", "limit"), [("1e-200", "or equal to 1e-30."), ("1e31", "or equal to 1e+30.")])
def test_the_limit_of_a_number_is_written_briefly(value, limit):
    refused("fit", write_config(f"{HEAD}average_cost: {value}\n"), words=["`average_cost`", limit])


def test_too_many_coefficients_are_refused():
    rows = np.arange(20_000)
    data = {"a": [f"a{n}" for n in rows % 100], "b": [f"b{n}" for n in rows // 200], "claims": 1}
    refused("fit", write(data, mean=["a*b"]), words=["10,000 coefficients", "limit of 8,000"])


@pytest.mark.parametrize(
    ("arguments", "limit"),
    [
        (["bonus-malus", "--years", 10**9], "100"),
        (["bonus-malus", "--claims", 10**9], "1,000"),
        (["scale", "--levels", 10**9, "--up", 1], "100"),
        (["validate", "--folds", 10**9], "100"),
        (["fit", "config.yaml", "--threads", 10**9], "1,024"),
    ],
)
def test_an_option_past_its_limit_is_refused(arguments, limit):
    fit(motor(200), family="nbi")
    refused(*arguments, words=[f"limit of {limit}"])


@pytest.mark.parametrize(
    ("entries", "line"),
    [
        ("    base: trad\n    <<: *region", "line 8"),
        ("    <<: *region\n    base: trad", "line 9"),
        ("    <<:\n      - {base: trad}\n      - *region", "line 9"),
    ],
)
def test_a_fault_in_a_key_that_overrides_a_merged_one_names_its_line(entries, line):
    write(motor())
    text = (
        f"{HEAD}family: poisson\nmean: [region, use]\nvariables:\n  region: &region {{base: North}}\n  use:\n{entries}"
    )
    refused("fit", write_config(text), words=[line, 'Did you mean "trade"'])
