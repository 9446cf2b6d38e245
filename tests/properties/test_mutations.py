"""Damaged input ends with an exit code and a message. `cli` fails on anything that would be a traceback."""

import copy
import gzip
import io
import json
import shutil
from functools import cache
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from tests.properties.strategies import examples, in_new_directory, mutations, set_at_path, value_paths
from tests.support import ROOT, cli, motor, read, write

FRAME = motor(30).assign(policy=lambda rows: rows.index // 2, weight=2)
STORED = ROOT / "tests" / "stored" / "format_1"
CONFIG = {
    "data": {"path": "data.csv", "separator": ",", "encoding": "utf-8", "header_row": 1, "missing": ["NA"]},
    "claims": "claims",
    "exposure": "exposure",
    "exposure_per_year": 1,
    "weights": "weight",
    "policy": "policy",
    "average_cost": 10,
    "rebalance": True,
    "checks": {"min_level_claims": 1},
    "mean": ["region", "use:age", "old"],
    "variables": {
        "region": {"base": "North", "groups": {"North": ["North", "East"]}},
        "age": {"transform": "log", "spline": 1, "price_at": 40},
        "old": {"column": "age", "bands": [50]},
    },
    "models": {
        "a": {"family": "nbi", "dispersion": ["use"], "fixed": {"dispersion": {"intercept": -1}}, "max_iterations": 30},
        "b": {"family": "poisson", "link": "log", "offset": "exposure", "relativities": {"region": {"South": 1.5}}},
    },
}
WORDS = [*FRAME, "identity", "em", "moment", "robust", "zip", "gpi", "piga", "factor", "numeric", "intercept", "South"]
WORDS += ["a:b", "*", ":", "age*age", "rot13"]
VALUES = st.recursive(
    st.sampled_from([None, True, "", 0, 1, -1, 2.5, 700, 1e-300, 1e25, 10**30, float("nan"), float("inf"), *WORDS])
    | st.text(st.characters(exclude_characters="/~\\"), max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from([*WORDS, *CONFIG]), inner, max_size=2),
    max_leaves=3,
)
SPLICES = [text.encode() for text in [*"\n\r\0\"',;:[]{}#&*!-. \té\ufeff", "1e999", "nan", "<<", "Total", "9" * 30]]


def workbook():
    buffer = io.BytesIO()
    FRAME.to_excel(buffer, index=False)
    return buffer.getvalue()


TEXT = FRAME.to_csv(index=False).encode()
FILES = {"text": TEXT, "gzip": gzip.compress(TEXT, mtime=0), "parquet": FRAME.to_parquet(), "workbook": workbook()}


@pytest.mark.slow
@examples(120)
@given(path=st.sampled_from(value_paths(CONFIG)), value=VALUES)
@in_new_directory
def test_a_config_with_any_value_anywhere(path, value):
    config = copy.deepcopy(CONFIG)
    set_at_path(config, path, value)
    Path("data.csv").write_bytes(TEXT)
    Path("config.yaml").write_text(yaml.safe_dump(config))
    result = cli("fit", "config.yaml", "--output", "run", code=(0, 1, 2))
    assert ("Error: " in result.err) != Path("run").exists()


@pytest.mark.slow
@examples(120)
@given(content=mutations(yaml.safe_dump(CONFIG, default_flow_style=None).encode(), SPLICES))
@in_new_directory
def test_a_mutated_config(content):
    Path("data.csv").write_bytes(TEXT)
    Path("config.yaml").write_bytes(content)
    result = cli("fit", "config.yaml", "--output", "run", code=(0, 1, 2))
    assert ("Error: " in result.err) != Path("run").exists()


@pytest.mark.parametrize("kind", FILES)
@examples(40)
@given(data=st.data())
@in_new_directory
@pytest.mark.slow
def test_a_mutated_data_file(kind, data):
    Path("data.csv").write_bytes(data.draw(mutations(FILES[kind], SPLICES)))
    cli("init", "data.csv", code=(0, 2))
    result = cli("fit", write(None, exposure="exposure", mean=["region", "age"]), code=(0, 1, 2))
    assert ("Error: " in result.err) != Path("results").exists()
    cli("predict", "data.csv", "--run", STORED / "run" / "models" / "poisson.json", "--format", "csv", code=(0, 2))


CLAIMS = FRAME.loc[FRAME.index.repeat(FRAME["claims"]), ["policy"]].assign(
    year=lambda rows: 2023 + rows.index % 2,
    day=lambda rows: rows["year"].astype(str) + "-03-14",
    claim_id=lambda rows: range(len(rows)),
    cover=lambda rows: ["ab"[claim_id % 2] for claim_id in rows["claim_id"]],
    paid=lambda rows: rows["claim_id"] % 7 * 130.5,
)
COST_CONFIG = {
    "data": "data.csv",
    "claims": {
        "path": "claims.csv",
        "match": {"policy": "policy"},
        "date": "day",
        "year": "year",
        "id": "claim_id",
        "where": ["paid >= 0"],
    },
    "amount": "paid",
    "on_unmatched": "drop",
    "family": "poisson",
    "rebalance": True,
    "severity": {"family": ["gamma", "pareto"], "mean": ["use"], "dispersion": [], "cap": 600, "tariff": "gamma"},
    "perils": {
        "column": "cover",
        "groups": {"a": ["a"]},
        "models": {"a": {"where": ["age > 19"], "mean": ["use"], "severity": {"cap": 500}}},
    },
}


@examples(80)
@given(data=st.data())
@in_new_directory
@pytest.mark.slow
def test_claim_amounts_add_up_or_are_refused_whatever_the_config_or_the_claims_file(data):
    config = copy.deepcopy(COST_CONFIG)
    content = CLAIMS.to_csv(index=False).encode()
    FRAME.drop(columns="claims").assign(year=2023 + FRAME.index % 2).to_csv("data.csv", index=False)
    if mutates_config := data.draw(st.booleans()):
        set_at_path(config, data.draw(st.sampled_from(value_paths(COST_CONFIG))), data.draw(VALUES))
    Path("claims.csv").write_bytes(content if mutates_config else data.draw(mutations(content, SPLICES)))
    cli("init", "data.csv", "--claims-file", "claims.csv", code=(0, 2))
    Path("config.yaml").write_text(yaml.safe_dump(config))
    result = cli("fit", "config.yaml", "--output", "run", code=(0, 1, 2))
    assert ("Error: " in result.err) != Path("run").exists()
    if Path("run/cost.csv").exists():
        amounts = read("run/cost.csv")["amount"]
        assert amounts[1:].sum() == pytest.approx(amounts[0], rel=1e-12, abs=1e-6)


def bonus_malus_table(folder, **keys):
    return cli("bonus-malus", f"{folder}/run", "--years", 1, "--format", "csv", "--model", "piga", **keys).out


@cache
def intact_table():
    return bonus_malus_table(shutil.copytree(STORED, "intact"))


@pytest.mark.parametrize("name", ["models/piga.json", "run.json", "manifest.json", "premiums.csv"])
@examples(30)
@given(data=st.data())
@in_new_directory
@pytest.mark.slow
def test_a_mutated_run_gives_its_own_prices_or_is_refused(name, data):
    path = Path(shutil.copytree(STORED, "stored"), "run", name)
    if name.endswith("json") and data.draw(st.booleans()):
        tree = json.loads(path.read_bytes())
        set_at_path(tree, data.draw(st.sampled_from(value_paths(tree))), data.draw(VALUES))
        path.write_text(json.dumps(tree))
    else:
        path.write_bytes(data.draw(mutations(path.read_bytes(), SPLICES)))
    assert bonus_malus_table("stored", code=(0, 2)) in ("", intact_table())
    if name.startswith("models"):
        predict = ["predict", "stored/data.csv", "--format", "csv", "--run"]
        assert cli(*predict, path, code=(0, 2)).out in ("", cli(*predict, STORED / "run" / name).out)
