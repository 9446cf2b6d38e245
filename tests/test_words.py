"""The code keeps two rules that ruff has no check for: a name says what it holds, and a condition is an `if`."""

import ast

import pytest

from tests.support import ROOT

VAGUE_NAMES = {"own", "each", "found", "told", "said", "given", "kept", "mine", "theirs", "one", "it", "what"}


@pytest.fixture(scope="module")
def nodes():
    """Return every syntax node of the source, the tests and the benchmarks, each with the path of its file."""
    paths = [path for folder in ("ratefit", "tests", "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    paths = [path for path in paths if not path.is_relative_to(ROOT / "benchmarks" / "work")]  # the peers are there
    return [(path, node) for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def places(nodes, breaks_rule):
    return [f"{path.relative_to(ROOT)}:{node.lineno}" for path, node in nodes if breaks_rule(node)]


def binds_a_vague_name(node):
    if isinstance(node, ast.arg):
        return node.arg in VAGUE_NAMES
    return isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and node.id in VAGUE_NAMES


def is_text_or_list(node):
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str)
    return isinstance(node, ast.JoinedStr | ast.List | ast.Tuple)


def is_condition(node):
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in ("bool", "any", "all", "isinstance")
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    return isinstance(node, ast.Compare | ast.BoolOp)


def multiplies_text_by_a_condition(node):
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    operands = (node.left, node.right)
    return any(map(is_text_or_list, operands)) and any(map(is_condition, operands))


@pytest.mark.parametrize(
    ("rule", "example"),
    [(binds_a_vague_name, "for each in rows: pass"), (multiplies_text_by_a_condition, '"s" * (count > 1)')],
)
def test_no_code_breaks_the_rule(nodes, rule, example):
    assert any(map(rule, ast.walk(ast.parse(example))))
    assert places(nodes, rule) == []
