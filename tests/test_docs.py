"""The manual's examples run, its output is real, and it names every key, option and column."""

import inspect
import re
import shlex
import shutil

import pytest
import typer

import ratefit
from ratefit.cli.app import app
from ratefit.config import schema
from ratefit.families.registry import FAMILIES, SEVERITIES
from tests.support import CONFIGS, ROOT, SAMPLES, cli

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
# An internal link, as its relative path and the anchor of a heading. Either may be empty.
LINK = re.compile(r"\]\(([\w./-]*)(?:#([\w-]+))?\)")


@pytest.fixture(autouse=True)
def checkout(own_directory):
    shutil.copytree(CONFIGS, "configs")
    shutil.copytree(SAMPLES, "sample_data")


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def code_blocks(page, language):
    return "".join(re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def signature_as_documented(function):
    """Return a function's arguments as the manual writes them: without `self` or types, and with double quotes."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters)).replace("'", '"')


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page, "console")], ids=page_id)
def test_the_output_shown_is_the_commands_own(page):
    examples = code_blocks(page, "console").split("$ ratefit ")[1:]
    assert examples
    for example in examples:
        command, *shown_lines = example.splitlines()
        result = cli(*(ROOT / word if word.startswith("configs/") else word for word in shlex.split(command)))
        printed_lines = [line.split() for line in (result.err + result.out).splitlines()]
        # A table's rule depends on the terminal's width, and an ellipsis stands for lines that are left out.
        lines_with_content = [line for line in shown_lines if line.strip(".\u2500")]
        assert [line for line in lines_with_content if line.split() not in printed_lines] == []


def test_the_python_examples_run():
    names = {}
    exec(code_blocks(DOCS / "python.md", "python"), names)
    assert len(names["priced"]) == 14_143
    report = names["page"].read_text()
    assert "<h3>Validation" in report
    assert "<h3>Bonus-malus scale" in report
    assert names["again"].bonus_malus(model="weibull")["premium_index"].notna().all()


def test_the_export_runs_as_shown():
    for command in ("init --example", "fit cost.yaml", "export"):
        cli(*command.split())
    names = {}
    exec(code_blocks(DOCS / "export.md", "python"), names)
    priced = names["priced"]
    steps = ratefit.load().adjustments.set_index("step")
    assert priced["premium"] @ priced["exposure"].astype(float) == pytest.approx(steps["total"]["premium"])


def test_every_config_key_and_family_is_documented():
    sections = (
        schema.TopLevel,
        schema.Data,
        schema.Variable,
        schema.Checks,
        schema.ClaimsFile,
        schema.Severity,
        schema.Perils,
        *(schema.Development, schema.Trends, schema.Rates, schema.Loadings, schema.Indication, schema.LatestPremium),
    )
    keys = [key for section in sections for key in section.model_fields]
    manual = "".join(
        (DOCS / page).read_text()
        for page in ("config.md", "inputs.md", "models.md", "cost.md", "rate-level.md", "indication.md")
    )
    assert [name for name in (*FAMILIES, *SEVERITIES, *keys) if f"`{name}`" not in manual] == []


def test_every_flag_is_documented():
    commands = typer.main.get_command(app).commands.values()
    names = {name for command in commands for parameter in command.params for name in parameter.opts}
    manual = (DOCS / "commands.md").read_text()
    assert [name for name in names if name.startswith("-") and name not in manual] == []


def test_every_public_name_is_documented_with_its_arguments():
    run_members = {name: member for name, member in vars(ratefit.Run).items() if not name.startswith("_")}
    functions = {name: getattr(ratefit, name) for name in ratefit.__all__[2:]}
    manual = (DOCS / "python.md").read_text()
    for name, member in (run_members | functions).items():
        arguments = signature_as_documented(member) if inspect.isfunction(member) else ""
        assert f"`{name}{arguments}`" in manual


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    for relative_path, anchor in LINK.findall(page.read_text()):
        target = page.parent / (relative_path or page.name)
        assert target.is_file()
        if anchor:
            assert anchor in anchors(target)
