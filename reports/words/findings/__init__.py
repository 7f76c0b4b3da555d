"""The words of every finding, by its code. There is a module for each part of the package that has findings.

An entry is a template, or a function where the words depend on the values. A template takes the finding's values by
name, and its subject as `{subject}`. A function takes the subject as a tuple, and the values by name.
"""

from collections.abc import Callable

from ....errors import listing
from ....findings import Finding
from . import data, estimates, groups, models, sampling

WORDS: dict[str, str | Callable[..., str]] = {
    code: words for part in (data, estimates, groups, models, sampling) for code, words in part.WORDS.items()
}


def say(finding: Finding | str) -> str:
    if isinstance(finding, str):
        return finding
    words = WORDS[finding.code]
    if isinstance(words, str):
        return words.format(subject=listing(finding.subject), **finding.values)
    return words(finding.subject, **finding.values)
