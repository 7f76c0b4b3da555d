"""The words of every finding, by its code. There is a module for each part of the package that has findings.

An entry is a template, or a function where the words depend on the values. A template takes the finding's values by
name, and its subject as `{subject}`. A function takes the subject as a tuple, and the values by name.
Beside Python's own formats, a template has `{n:rows}` for "3 rows", `{names:some}` for a list that is cut short when
long, `{names:quoted}` for the same in quotes, and `{names:all}` for a whole list.
"""

from collections.abc import Callable

from ....findings import Finding
from ..phrases import filled
from . import data, designs, estimates, files, groups, models, runs, sampling, surveys

WORDS: dict[str, str | Callable[..., str]] = {
    code: words
    for part in (data, designs, files, runs, surveys, estimates, groups, models, sampling)
    for code, words in part.WORDS.items()
}


def say(finding: Finding | str) -> str:
    if isinstance(finding, str):
        return finding
    return filled(WORDS[finding.code], finding.subject, finding.values)
