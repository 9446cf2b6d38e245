"""Warnings are data: each has a documented code, and a config can fail on it or accept it."""

import ast
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ratefit
from ratefit.notice_codes import CODES, FIT_CODES
from tests.support import ROOT, RUN, cli, fit, fit_frame, motor, refused, write

pytestmark = pytest.mark.usefixtures("no_pictures", "no_table_layout")
SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "ratefit").rglob("*.py")}
DAYS = {"claims": [0, 1, 0, 0] * 10, "days": [365, 365, 120, 365] * 10, "kind": ["a", "b"] * 20}


def calls(*names):
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and f".{ast.unparse(node.func)}".endswith(names):
                yield path, node


def stored_notices(folder=RUN):
    return json.loads((Path(folder) / "run.json").read_text())["notices"]


def summary_and_audit_trail():
    cli("report", "--folds", 0)
    page = (RUN / "report.html").read_text()
    return page[: page.index("</header>")], page[page.index('id="record"') :]


def test_the_page_of_notices_has_every_code_with_its_severity_cause_and_remedy():
    page = (ROOT / "docs" / "notices.md").read_text()
    rows = re.findall(r"^\| `([a-z-]+)` \| (\w+) \| (.{10,}) \| (.{5,}) \|$", page, re.MULTILINE)
    assert sorted((code, severity) for code, severity, *_ in rows) == sorted(CODES.items())
    of_a_fit = page[: page.index("## Notices of the other commands")]
    assert {code for code in CODES if f"| `{code}` |" in of_a_fit} == set(FIT_CODES)


def test_every_code_is_given_somewhere_and_no_other_is():
    codes_in_source = set()
    for _, call in calls(".notice", ".warn_of", ".add_notice", ".to_notice"):
        first = call.args[0] if call.args else None
        for choice in (first.body, first.orelse) if isinstance(first, ast.IfExp) else (first,):
            if isinstance(choice, ast.Constant):
                codes_in_source.add(choice.value)
    assert codes_in_source == set(CODES) - {"uncoded"}


def test_nothing_logs_a_warning_without_a_code():
    assert [path.name for path, _ in calls(".log.warning")] == ["notices.py"]


def test_a_notice_has_the_same_message_as_its_warning_and_names_each_model():
    frame = motor(300).assign(twin=lambda rows: rows["use"], exposure=lambda rows: rows["exposure"] * (rows.index > 2))
    frame.loc[:2, "claims"] = 0
    run = fit_frame(frame, family=["nbi", "pig"], mean=["use", "twin"])
    notices = [notice for notice in run.notices if notice["code"] != "out-of-balance"]
    assert [(notice["code"], notice["severity"], notice["peril"], notice["model"]) for notice in notices] == [
        ("rows-set-aside", "info", None, None),
        ("aliased-term", "warning", None, "nbi"),
        ("aliased-term", "warning", None, "pig"),
    ]
    assert run.warnings == list(dict.fromkeys(notice["message"] for notice in run.notices))
    assert run.warnings[1].startswith('nbi, pig: in the mean, "twin"')
    assert stored_notices(run.save("run")) == run.notices == ratefit.load("run").notices
    assert list(run.notices[0]) == ["code", "severity", "peril", "model", "message"]


@pytest.mark.parametrize(
    ("fail_on", "code"),
    [("serious", 1), (["warning"], 1), (["info"], 1), (["exposure-unit"], 1), (["heavy-tail"], 0), ([], 0)],
)
def test_fail_on_takes_severities_and_codes_and_the_run_is_still_saved(fail_on, code):
    output = fit(DAYS, exposure="days", checks={"fail_on": fail_on}, code=code)
    assert "[exposure-unit]" in output.err
    assert [notice["code"] for notice in stored_notices()] == ["exposure-unit", *["check-failed"] * code]
    assert ratefit.load(RUN).ok == (not code)


def test_a_severity_does_not_fail_on_a_lesser_notice():
    fit(DAYS | {"twin": DAYS["kind"]}, mean=["kind", "twin"], checks={"fail_on": ["serious"]})
    assert {notice["severity"] for notice in stored_notices()} == {"warning"}


def test_an_accepted_notice_fails_no_check_and_moves_from_the_summary_to_the_audit_trail():
    checks = {"fail_on": ["serious"], "min_level_claims": 50}
    fit(DAYS, exposure="days", mean=["kind"], checks=checks, code=1)
    assert "looks like days" in summary_and_audit_trail()[0]

    accept = {"exposure-unit": "Cover is sold <b>by the day</b>", "thin-level": "A pilot"}
    fit(DAYS, exposure="days", mean=["kind"], checks=checks, accept=accept)
    summary, audit_trail = summary_and_audit_trail()
    assert "looks like days" not in summary and "min_level_claims" not in summary
    assert re.search("looks like days.*Accepted:</strong> Cover is sold &lt;b&gt;by the day", audit_trail)
    assert any("looks like days" in message for message in ratefit.load(RUN).warnings)


@pytest.mark.parametrize(
    ("accepted", "gone", "shown"),
    [
        ("many-unmatched-claims", "matches no policy", "10.0% of the claims&#39; cost is not in the premiums: 1,000"),
        ("cost-set-aside", "was set aside", "30.0% of the claims&#39; cost is not in the premiums: 3,000"),
    ],
)
def test_accepting_one_cause_of_lost_cost_leaves_the_other_in_the_summary(accepted, gone, shown):
    """Of 10,000 in all, 1,000 is on a policy that `where` leaves out, and 3,000 is on no policy."""
    claims = {"policy": [*range(1, 13), 0, 99], "paid": [400, 600] * 6 + [1000, 3000]}
    pd.DataFrame(claims).to_csv("claims.csv", index=False)
    keys = {"claims": {"path": "claims.csv", "match": "policy"}, "amount": "paid", "on_unmatched": "drop"}
    fit({"policy": range(40), "age": range(17, 57)}, **keys, where=["age > 17"], accept={accepted: "Looked into"})
    summary, _ = summary_and_audit_trail()
    assert shown in summary and gone not in summary


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"checks": {"fail_on": ["serios"]}}, ["checks.fail_on", 'Did you mean "serious"?']),
        ({"checks": {"fail_on": ["beyond-fitted-range"]}}, ["only other commands give"]),
        ({"accept": {"exposure-units": "x"}}, ["accept.exposure-units", 'Did you mean "exposure-unit"?']),
        ({"accept": {"exposure-unit": ""}}, ["should give a reason"]),
        ({"accept": {"exposure-unit": None}}, ["should give a reason"]),
        ({"accept": {"check-failed": "x"}}, ["would turn off all of `fail_on`"]),
        ({"fail_on": ["serious"]}, ["It belongs under `checks`"]),
        ({"accept": ["exposure-unit"]}, ["should give a reason"]),
    ],
)
def test_a_code_that_could_never_apply_and_a_missing_reason_are_refused(keys, words):
    refused("fit", write(DAYS, **keys), words=words)


def test_a_level_that_is_named_like_a_routine_warning_keeps_its_place_in_the_summary():
    fit(motor(300).assign(use=np.resize(["Set aside", "set aside"], 300)), family="nbi", mean=["use"])
    assert "differ only in case" in summary_and_audit_trail()[0]


def test_the_notices_of_a_book_with_perils_name_their_peril_and_fail_the_whole_fit(monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "stored" / "release_eb1e20e", "stored"))
    expected = [
        ("unmatched-claims", None),
        ("auto-found-nothing", "damage"),
        ("rows-set-aside", "glass"),
        ("lookalike-levels", "glass"),
    ]
    assert [
        (notice["code"], notice["peril"]) for notice in ratefit.load("perils").notices
    ] == expected  # from their text
    with Path("perils.yaml").open("a") as config:
        config.write("checks: {fail_on: [lookalike-levels]}\n")
    cli("fit", "perils.yaml", code=1)
    assert (
        [(notice["code"], notice["peril"]) for notice in stored_notices("perils")]
        == [
            *expected[:2],
            ("predictive-column-left-out", "damage"),  # The release that stored the run did not check this.
            *expected[2:],
            ("check-failed", "glass"),
        ]
    )


@pytest.mark.parametrize("release", ["release_101406b", "release_eb1e20e"])
def test_the_warnings_of_a_stored_release_get_the_codes_that_a_new_fit_gives(release, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "stored" / release, "stored"))
    old, new = ratefit.load("run"), ratefit.fit("config.yaml")
    codes = [{(notice["code"], notice["model"]) for notice in run.notices} for run in (old, new)]
    assert codes[0] <= codes[1]
    assert old.warnings == list(dict.fromkeys(notice["message"] for notice in old.notices))


def test_a_message_names_the_python_argument_in_python_and_the_flag_on_the_command_line():
    frame = pd.DataFrame(DAYS).assign(paid=[100.0] * 39 + [0.0])
    fit(frame)
    run = ratefit.load(RUN)
    for job, command, python, flag in [
        (run.impact, ["impact"], "`against_run`", "--against-run"),
        (lambda: run.bonus_malus(-1), ["bonus-malus", "--years", -1], "`years`", "--years"),
        (lambda: run.bonus_malus(classes={"x": 1}), ["bonus-malus", "--class", "x=1"], "`classes`", "--class:"),
        (lambda: run.impact(against="paid"), ["impact", "--against", "paid"], "`where`", "--where"),  # from a thread
    ]:
        with pytest.raises(ratefit.RatefitError, match=python) as raised:
            job()
        assert "--" not in str(raised.value)
        assert flag in cli(*command, code=2).err


def test_no_message_of_the_library_spells_a_flag():
    """Some texts tell a person which whole command to run, and one is Dask's own option."""
    allowed = ("ratefit select", "select --interactions", "ratefit init --example", "--memory-limit")
    for path, tree in SOURCES.items():
        if "cli" in path.parts or "report" in path.parts:
            continue
        texts = [
            node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)
        ]
        flagged = [text for text in texts if re.search(r"(^|[ `(])--[a-z]", text)]
        assert [text for text in flagged if not any(phrase in text for phrase in allowed)] == [], path
