"""The manual's examples run, its output is real, and it names every key, option and column."""

import inspect
import re
import shutil

import pytest
import typer

import ratefit
from ratefit.cli.app import app
from ratefit.config import schema
from ratefit.families.registry import FAMILIES, SEVERITIES
from tests.support import CONFIGS, ROOT, SAMPLES, cli

PAGES = {path.name: path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


@pytest.fixture(autouse=True)
def checkout(own_directory):
    shutil.copytree(CONFIGS, "configs")
    shutil.copytree(SAMPLES, "sample_data")


def blocks(page, language):
    return "".join(re.findall(f"```{language}\n(.*?)```", PAGES[page], re.DOTALL))


@pytest.mark.parametrize("page", ["README.md", "experience.md", "cost.md", "signing.md"])
def test_the_output_shown_is_the_commands_own(page):
    sessions = blocks(page, "console").split("$ ratefit ")[1:]
    assert len(sessions) >= 3
    for command, *shown in map(str.splitlines, sessions):
        said = cli(*command.split())
        printed = [line.split() for line in (said.err + said.out).splitlines()]
        assert [line for line in shown if line.strip(".\u2500") and line.split() not in printed] == []


def test_the_python_examples_run():
    exec(blocks("python.md", "python"), names := {})
    assert len(names["priced"]) == 14_143
    assert all(f"<h3>{heading}" in names["page"].read_text() for heading in ("Validation", "Ladder"))
    assert names["again"].bonus_malus(model="weibull")["premium_index"].notna().all()


def test_the_export_runs_as_shown():
    for command in ("init --example", "fit cost.yaml", "export"):
        cli(*command.split())
    exec(blocks("export.md", "python"), names := {})
    priced = names["priced"]
    assert priced["premium"] @ priced["exposure"].astype(float) == pytest.approx(7_264_437.22)


def test_every_key_family_and_option_is_documented():
    sections = (
        schema.TopLevel,
        schema.Data,
        schema.Variable,
        schema.Checks,
        schema.ClaimsFile,
        schema.Severity,
        schema.Perils,
    )
    names = [*FAMILIES, *SEVERITIES, *(key for section in sections for key in section.model_fields)]
    assert [
        name
        for name in names
        if f"`{name}`" not in "".join(PAGES[f"{page}.md"] for page in ("config", "inputs", "models", "cost"))
    ] == []
    commands = typer.main.get_command(app).commands.values()
    options = {name for command in commands for each in command.params for name in each.opts if name[0] == "-"}
    assert [name for name in options if name not in PAGES["commands.md"]] == []


def test_every_public_name_is_documented_with_its_arguments():
    members = {name: each for name, each in vars(ratefit.Run).items() if name[0] != "_"}
    for name, each in (members | {name: getattr(ratefit, name) for name in ratefit.__all__[2:]}).items():
        if inspect.isfunction(each):
            given = [p.replace(annotation=p.empty) for p in inspect.signature(each).parameters.values()]
            name += str(inspect.Signature([p for p in given if p.name != "self"])).replace("'", '"')
        assert f"`{name}`" in PAGES["python.md"]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", PAGES[page]):
        path = (ROOT if page == "README.md" else ROOT / "docs") / (target or page)
        assert path.is_file()
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if heading else []
        assert not heading or heading in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
