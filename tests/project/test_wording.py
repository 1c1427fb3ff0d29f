"""Keep each source file readable alone: a class name means one thing, and a docstring needs no context."""

import ast
import re
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
GENERATED = "common/stubs/"
# These openings lean on something that the docstring does not say.
LEANING = re.compile(
    r"(Of|For|It|Its|They|Their|Those|These|Them|From|With|Without|By|In|On|To|As|And|Also|Or|Until)\b"
)
DEFINITIONS = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef


@cache
def definitions():
    found = []
    for folder in ("common", "master", "sdgmm", "worker"):
        for path in sorted((ROOT / folder).rglob("*.py")):
            name = path.resolve().relative_to(ROOT.resolve()).as_posix()
            if name.startswith(f"{folder}/") and not name.startswith(GENERATED):  # sdgmm/ has links to the others
                tree = ast.parse(path.read_text(encoding="utf-8"))
                found += [(name, node) for node in ast.walk(tree) if isinstance(node, DEFINITIONS)]
    assert len(found) > 500
    return found


def docstrings(node):
    """Yield the definition's own docstring and, for a class, those of its fields."""
    for statement in node.body:
        if isinstance(statement, ast.Expr) and isinstance(text := getattr(statement.value, "value", None), str):
            yield statement.lineno, text


def stands_alone(docstring):
    summary = docstring.split("\n\n")[0].strip()
    return not LEANING.match(summary) and len(summary.split()) >= 3 and summary.endswith(".")


def test_no_two_classes_have_the_same_name():
    files = defaultdict(list)
    for name, node in definitions():
        if isinstance(node, ast.ClassDef):
            files[node.name.lstrip("_")].append(name)
    assert {name: places for name, places in files.items() if len(places) > 1} == {}


def test_every_docstring_stands_alone():
    faulty = [
        f"{name}:{line}: {text}"
        for name, node in definitions()
        for line, text in docstrings(node)
        if not stands_alone(text)
    ]
    assert faulty == []


@pytest.mark.parametrize("docstring", ["k.", "It may yet come.", "Of those rows, in that order.", "Return the rows"])
def test_a_fragment_does_not_stand_alone(docstring):
    assert not stands_alone(docstring)
