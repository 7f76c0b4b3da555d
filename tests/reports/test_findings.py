"""Every finding that the source can make has words, which take the values that it gives, and no words are unused."""

import ast
import inspect
from functools import partial
from importlib import import_module
from pathlib import Path
from string import Formatter

import pytest

import svybayes
from svybayes.reports.words import findings, methods
from svybayes.reports.words.findings import retired

ROOT = Path(svybayes.__file__).parent
FOLDERS = ("data", "flows", "models", "reports", "store", "study", "tasks")
PATHS = [*ROOT.glob("*.py"), *(path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py"))]
NODES = {path: list(ast.walk(ast.parse(path.read_text(encoding="utf-8")))) for path in sorted(PATHS)}


def texts(node):
    """What an expression can be: a string, or a choice of strings."""
    if isinstance(node, ast.IfExp):
        return [*texts(node.body), *texts(node.orelse)]
    return [node.value] if isinstance(node, ast.Constant) and isinstance(node.value, str) else []


def made():
    """The code of each finding with the names of its values, or None where those are not all written out."""
    for nodes in NODES.values():
        for call in (node for node in nodes if isinstance(node, ast.Call) and node.args):
            if getattr(call.func, "id", "") not in ("problem", "warning", "note", "method"):
                continue
            codes, names = texts(call.args[0]), {keyword.arg for keyword in call.keywords}
            if isinstance(call.args[0], ast.Name):
                named = (one for one in nodes if isinstance(one, ast.Assign))
                named = [one for one in named if getattr(one.targets[0], "id", "") == call.args[0].id]
                codes, names = [code for one in named for code in texts(one.value)], {None}
            yield from (pytest.param(code, None if None in names else names, id=code) for code in codes)


@pytest.mark.parametrize(("code", "names"), list(made()))
def test_a_finding_has_words_for_its_values(code, names):
    for words in (findings.WORDS[code], methods._IN_A_PAPER.get(code, "")):
        words = words.args[0] if isinstance(words, partial) and words.func.__name__ == "_placed" else words
        if names is not None and isinstance(words, str):
            fields = {field.partition("[")[0] for _, field, _, _ in Formatter().parse(words) if field}
            assert fields <= {"subject", *names}
        elif names is not None:
            inspect.signature(words).bind((), **dict.fromkeys(names))


def test_no_words_are_unused():
    outside = (nodes for path, nodes in NODES.items() if ROOT / "reports" not in path.parents)
    written = {text for nodes in outside for node in nodes for text in texts(node)}
    assert set(findings.WORDS) - written == set(retired.WORDS)
    assert not set(methods._IN_A_PAPER) - set(findings.WORDS)


def test_no_code_has_two_wordings():
    paths = (ROOT / "reports/words/findings").rglob("[!_]*.py")
    parts = [import_module(".".join(["svybayes", *path.relative_to(ROOT).with_suffix("").parts])) for path in paths]
    assert sum(len(part.WORDS) for part in parts) == len(findings.WORDS)
