"""Every finding that the source can make has words, and they take the values that it gives."""

import ast
import inspect
from functools import partial
from pathlib import Path
from string import Formatter

import pytest

import svybayes
from svybayes.reports.words import findings

ROOT = Path(svybayes.__file__).parent


def made():
    """The code of each finding with the names of its values, or None where some are unpacked."""
    for path in (path for folder in ("data", "tasks") for path in sorted((ROOT / folder).rglob("*.py"))):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call) and getattr(call.func, "id", "") in ("problem", "warning", "note", "method"):
                names = {keyword.arg for keyword in call.keywords}
                if call.args and isinstance(call.args[0], ast.Constant):
                    yield pytest.param(call.args[0].value, None if None in names else names, id=call.args[0].value)


@pytest.mark.parametrize(("code", "names"), list(made()))
def test_a_finding_has_words_for_its_values(code, names):
    words = findings.WORDS[code]
    words = words.args[0] if isinstance(words, partial) and words.func.__name__ == "_placed" else words
    if names is not None and isinstance(words, str):
        fields = {field.partition("[")[0] for _, field, _, _ in Formatter().parse(words) if field}
        assert fields <= {"subject", *names}
    elif names is not None:
        inspect.signature(words).bind((), **dict.fromkeys(names))


def test_no_code_has_two_wordings():
    parts = [part for part in vars(findings).values() if inspect.ismodule(part) and hasattr(part, "WORDS")]
    assert sum(len(part.WORDS) for part in parts) == len(findings.WORDS)
