"""A config as people type or paste it, and the help that they get while typing."""

import json
from pathlib import Path

import jsonschema
import pytest
import yaml

import ratefit
from tests.support import CONFIGS, ROOT, cli, refused, saved, write

CLEAN = """\
data:
  path: data.csv
  missing: [NA, unknown]
claims: claims
family: poisson
mean:
  - use
on_missing: drop
"""


@pytest.fixture(autouse=True)
def data(own_directory):
    Path("data.csv").write_text("use,claims\na,1\na,3\nb,5\nNA,9\nunknown,9\n")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.replace("claims: ", "\u200bclaims:\t"),
        f"```yaml\n{CLEAN}```\n",
        CLEAN.replace("NA", "\u201cNA\u201d").replace("- use", "\u2013 \u2018use\u2019"),
        CLEAN.replace("[NA, unknown]", "NA, unknown"),
        CLEAN.replace("data.csv", "'.\\data.csv'") + "weights: Null\nexposure: #none\n",
    ],
    ids=range(6),
)
def test_what_pasting_does_to_a_config_changes_nothing(text):
    Path("config.yaml").write_text(text)
    cli("fit", "config.yaml")
    assert saved("premiums")["frequency"].tolist() == pytest.approx([2, 5])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("unknown]", "#N/A]", ["`#` starts a comment"]),
        ("[NA, unknown]", "\n    - #N/A", ["line 4", '"#N/A"']),
        ("  path", "\tpath", ["line 2", "not tabs"]),
        ("claims: claims", "claims:claims", ["space after"]),
        ("on_missing: drop", "where: [use in [a, b]]", ["each condition in quotes"]),
        ("data.csv", '"new\\book.csv"', ["line 2", "forward slashes"]),
    ],
)
def test_a_typing_mistake_is_reported_with_its_remedy(old, new, words):
    Path("config.yaml").write_text(CLEAN.replace(old, new))
    refused("fit", "config.yaml", words=words)


def test_a_key_with_a_fault_is_not_also_called_missing():
    models = {f"m{number}": {"family": "nbi"} for number in range(101)}
    assert "missing" not in refused("fit", write(None, family=None, models=models), words=["limited to 100 models"])
    assert "missing" not in refused("fit", write(None, claims=["a", "b"], family={"nbi": 1}), words=["`claims`"])


@pytest.fixture
def validator():
    schema = json.loads(cli("schema").out)
    jsonschema.Draft7Validator.check_schema(schema)
    return jsonschema.Draft7Validator(schema)


def parse_as_an_editor(text):
    class Loader(yaml.SafeLoader):
        """An editor reads YAML 1.2, in which a date is text, even as a key."""

    Loader.add_constructor("tag:yaml.org,2002:timestamp", Loader.construct_yaml_str)
    return json.loads(json.dumps(yaml.load(text, Loader)))


def test_the_schema_accepts_every_config_that_is_shipped_documented_or_drafted(validator):
    cli("init", ROOT / "sample_data" / "simulated_panel.csv")
    first_line, _ = Path("config.yaml").read_text().split("\n", 1)
    assert first_line == "# yaml-language-server: $schema=ratefit.schema.json"
    assert json.loads(Path("ratefit.schema.json").read_text()) == validator.schema == ratefit.schema()
    texts = [path.read_text() for path in (*CONFIGS.rglob("*.yaml"), Path("config.yaml"))]
    for page in ROOT.glob("docs/*.md"):
        texts += [block.partition("```")[0] for block in page.read_text().split("```yaml")[1:]]
    for text in texts:
        is_ci_workflow = "jobs:" in text
        if not is_ci_workflow:
            validator.validate({"claims": "n"} | parse_as_an_editor(text))


@pytest.mark.parametrize(
    "text",
    [
        "famly: nbi",
        "family: nb2",
        "link: logit",
        "exposure: {from: a}",
        "variables: {x: {clip: [1]}}",
        "data: {decimal: x}",
    ],
)
def test_the_schema_rejects_what_ratefit_rejects(validator, text):
    assert not validator.is_valid({"claims": "n"} | parse_as_an_editor(text))


def test_the_schema_describes_every_key(validator):
    sections = (validator.schema, *validator.schema["definitions"].values())
    for section in sections:
        assert [key for key, key_schema in section["properties"].items() if not key_schema["description"]] == []
