"""Each piece of the core's state has one owner: others may read it, and only the owner's module writes it."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2] / "crelay_tun" / "protocol"
TREES = {str(path.relative_to(ROOT)): ast.parse(path.read_text()) for path in sorted(ROOT.rglob("*.py"))}


def classes(tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def stores(tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and not isinstance(node.ctx, ast.Load)]


def is_self(node):
    return isinstance(node, ast.Name) and node.id == "self"


def fields(cls):
    declared = {line.target.id for line in cls.body if isinstance(line, ast.AnnAssign)}
    return declared | {node.attr for node in stores(cls) if is_self(node.value)}


EVERY_CLASS = [cls for tree in TREES.values() for cls in classes(tree)]
TALLIES = fields(next(cls for cls in EVERY_CLASS if cls.name == "Counters"))  # every part adds to these


def trespasses(tree):
    own = TALLIES.union(*map(fields, classes(tree)))
    found = [node for node in stores(tree) if node.attr not in own]
    return [f"line {node.lineno}: {ast.unparse(node)}" for node in found]


@pytest.mark.parametrize("module", TREES)
def test_a_module_keeps_to_its_own_state(module):
    assert not trespasses(TREES[module])


@pytest.mark.parametrize("line", ["stream.active = now", "del self._relay.outbox.due", "draft.level += 1"])
def test_a_trespass_is_noticed(line):
    assert trespasses(ast.parse(line))
