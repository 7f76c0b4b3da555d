"""Read a study file as people type and save it.

YAML's guesses are off: every value is text until the schema gives it a type, so `no`, `on`, `010` and `1:30` stay
as they were written.
"""

import re
import unicodedata
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from ...errors import InputError
from ...redaction import redacted
from ...study import Study
from ...study.parameters import Period, Template
from .encodings import decode

MAX_BYTES = 1_000_000
MAX_DEPTH = 30
MAX_VALUES = 200_000
MAX_CHARACTERS = 20_000_000

_NULL = "tag:yaml.org,2002:null"
# YAML would refuse the braces of ${name} inside [ ], so two private characters stand in for them while it parses.
_BRACES = str.maketrans("\uf8f0\uf8f1", "{}")
_QUOTE_IT = "Put the whole value in 'single quotes' if it starts with a quote or a symbol, or holds ': '."


def read_study(path: Path, period: Period | None = None) -> Study:
    """The validated study in the YAML (or JSON) file at `path`, with its parameters' defaults or those of `period`."""
    return read_template(path).study(period)


def read_template(path: Path) -> Template:
    return Template(read_document(path), str(path))


def read_document(path: Path) -> Any:
    """The file's keys and values, not yet validated."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such study file. `svybayes init` writes one.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the study file: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path}: a study file is at most {MAX_BYTES:,} bytes of YAML. Is this a data file?")
    return _document(decode(content, str(path)), str(path))


def parse_study(text: str, source: str) -> Study:
    """The validated study in `text`; messages call it `source`."""
    return Template(_document(text, source), source).study()


def _document(text: str, source: str) -> Any:
    root = _compose(_tidy(text, source), source)
    if not isinstance(root, yaml.MappingNode):
        raise InputError(
            f"{source}: this is not a study, which is YAML with the keys name, data and analyses. "
            "`svybayes init` writes one."
        )
    return _Values(source).of(root, 0)


def _tidy(text: str, source: str) -> str:
    """Undo what editors and web pages do to white space."""
    text = unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text)).rstrip("\x1a\0")
    text = re.sub("[\u200b\ufeff]", "", re.sub("[\xa0\u2007\u202f]", " ", text))
    text = re.sub(r"^```\w*$", "", text, flags=re.MULTILINE)
    text = re.sub(r"\$\{(\w+)\}", "$\uf8f0\\1\uf8f1", text)
    lines = [line.rstrip() for line in text.split("\n")]
    for number, line in enumerate(lines, 1):
        if re.match(r" *\t\s*[^\s#]", line) and not text.lstrip().startswith("{"):
            raise InputError(f"{source}, line {number}: YAML cannot be indented with tabs. Use spaces.")
    return re.sub(r"(?<!['\"])\t|\t(?!['\"])", " ", "\n".join(lines) + "\n")


@lru_cache(maxsize=2)  # a run reads its study twice, and this is the slow part
def _compose(text: str, source: str) -> yaml.Node | None:
    try:
        depth = 0
        for event in yaml.parse(text, Loader=yaml.SafeLoader):  # composing recurses, so look at the depth first
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise InputError(f"{source}: the YAML is nested more than {MAX_DEPTH} levels deep. Check its brackets.")
            if getattr(event, "tag", None) not in (None, "tag:yaml.org,2002:str"):
                raise InputError(f"{_at(source, event)}: YAML takes a leading ! for a tag. In SQL, write NOT.")
        documents = [node for node in yaml.compose_all(text, Loader=yaml.SafeLoader) if node.tag != _NULL]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        number = mark.line if mark else 0
        if error.context_mark and re.search("quoted scalar|flow|simple key", error.context or ""):
            number = error.context_mark.line
        line = redacted(text.split("\n")[number].strip().translate(_BRACES))[:100]
        raise InputError(
            f"{source}, line {number + 1}: not valid YAML ({error.problem}): {line}\n"
            f"  Check the indentation, the brackets and the space after each colon. {_QUOTE_IT}"
        ) from None
    except yaml.YAMLError:
        raise InputError(f"{source}: this is not a text file. A study is written in YAML.") from None
    if len(documents) > 1:
        raise InputError(f"{_at(source, documents[1])}: a second study starts after '---'. Keep one study a file.")
    return documents[0] if documents else None


def _at(source: str, node: Any) -> str:
    return f"{source}, line {node.start_mark.line + 1}"


def _text(scalar: str) -> str:
    """Put back the braces of ${name}, and join the surrogate pairs in which JSON escapes a rare character."""
    return scalar.translate(_BRACES).encode("utf-16", "surrogatepass").decode("utf-16", "replace")


class _Values:
    """Turns YAML nodes into lists, dicts and text, counting what aliases expand to."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.values = 0
        self.characters = 0

    def of(self, node: yaml.Node, depth: int) -> Any:
        self.values += 1
        self.characters += len(node.value)
        if self.values > MAX_VALUES or self.characters > MAX_CHARACTERS or depth > MAX_DEPTH:
            raise InputError(
                f"{self.source}: its aliases (*name) expand past the limit of {MAX_VALUES:,} values, "
                f"{MAX_CHARACTERS:,} characters or {MAX_DEPTH} levels. Write the study without them."
            )
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.of(item, depth + 1) for item in node.value]
        return None if node.tag == _NULL else _text(node.value.strip() or node.value)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            place = _at(self.source, key_node)
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{place}: a key must be plain text. {_QUOTE_IT}")
            key, value = _text(key_node.value.strip()), self.of(value_node, depth)
            if key == "<<":
                for base in value if isinstance(value, list) else [value]:
                    if not isinstance(base, dict):
                        raise InputError(f"{place}: << takes the alias of a mapping, as in <<: *defaults.")
                    inherited = base | inherited
            elif key in own:
                raise InputError(f"{place}: the key '{key}' is given twice. Keep one, or merge the two.")
            elif node.flow_style and value is None and not value_node.value:
                raise InputError(
                    f"{place}: '{key}' has no value. Inside {{ }}, put a space after each colon, a list in [ ], "
                    'and a value with commas in quotes, as in {x: "normal(0, 1)"}.'
                )
            else:
                own[key] = value
        return inherited | own
