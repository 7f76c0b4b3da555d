"""What the sections of a study share: their base class, and errors that name the bad key."""

import re
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ..errors import InputError, label, suggestion

NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_-]*$"


def as_list(value: Any) -> Any:
    """Read a single text or number as a list of one."""
    return [value] if isinstance(value, str | int | float) else value


def array_as_list(value: Any) -> Any:
    """As `as_list`, but also accept a NumPy array or a pandas series."""
    return value.tolist() if hasattr(value, "tolist") else as_list(value)


def keyed_by_level(value: Any) -> Any:
    """Spell a mapping's keys as the data spell levels.

    YAML reads yes and no as booleans, and the data hold those as 1 and 0.
    """
    if not hasattr(value, "items"):
        return value
    return {label(int(level) if isinstance(level, bool) else level): item for level, item in value.items()}


def plain_key(written: object) -> str:
    """Return a key as the schema spells it, in lower case and with underscores."""
    return str(written).strip().lower().replace("-", "_").replace(" ", "_")


def plain_word(value: Any) -> Any:
    """Strip a text and put it in lower case. Any other value is left for validation to refuse."""
    return value.strip().lower() if isinstance(value, str) else value


class Text(Enum):
    """The language of a key's text, which decides how a parameter's value is put into it.

    A key states it in its type. A key that states none holds a path or a name.
    """

    PROSE = auto()
    SQL = auto()
    FORMULA = auto()
    STATISTIC = auto()  # a formula whose comparisons are written as in SQL


Prose = Annotated[str, Text.PROSE]
Sql = Annotated[str, Text.SQL]
Formula = Annotated[str, Text.FORMULA]
Name = Annotated[str, Field(pattern=NAME_PATTERN, max_length=100)]
Names = Annotated[list[str], BeforeValidator(as_list)]
Level = Annotated[float, Field(gt=0, lt=1)]
# One of a few words that the schema does not list, in any letter case. A `Literal` key is read in the same way.
Word = Annotated[str, BeforeValidator(plain_word)]


class Section(BaseModel):
    """A part of a study. An unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        known: dict[str, Any] = {}
        for written, item in value.items():
            key = plain_key(written)
            if key not in cls.model_fields:
                hint = suggestion(key, cls.model_fields) or f" The keys are {', '.join(cls.model_fields)}."
                raise ValueError(f"unknown key '{written}'.{hint}")
            if key in known:
                raise ValueError(f"the key '{key}' is given twice. Keep one.")
            is_choice = isinstance(item, str) and _is_choice(cls.model_fields[key].annotation)
            known[key] = item.strip().lower() if is_choice else item
        # A key with no value counts as left out, unless its default is null.
        return {key: item for key, item in known.items() if item is not None or cls.model_fields[key].default is None}


def _is_choice(annotation: Any) -> bool:
    return any(get_origin(branch) is Literal for branch in (annotation, *get_args(annotation)))


def keys_under(section: type[Section]) -> Iterator[tuple[str, list[Any]]]:
    """Each key of a section and of all the sections inside it, with everything that the key's type is made of."""
    sections = [section]
    for one in sections:
        for key, field in one.model_fields.items():
            parts = [field.annotation, *field.metadata]
            for part in parts:
                parts += get_args(part)
                if isinstance(part, type) and issubclass(part, Section) and part not in sections:
                    sections.append(part)
            yield key, parts


S = TypeVar("S", bound=Section)


def parse(section: type[S], value: Any, source: str) -> S:
    """Validate `value` as a section, or raise an InputError that names `source` and each bad key."""
    try:
        return section.model_validate(value)
    except ValidationError as error:
        lines = list(dict.fromkeys(_explain(problem) for problem in error.errors()))
        raise InputError(f"{source}: " + "\n  ".join(lines[:50])) from None


def _explain(problem: Mapping[str, Any]) -> str:
    # pydantic puts the branches of a union into the path; they are not keys of the study.
    path = [part for part in problem["loc"] if not re.fullmatch(r"<\w+>|float|str|dict\[.*", str(part))]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "this should")
    kind, given = problem["type"], problem["input"]
    if "columns" in path[:-1] and kind in ("missing", "tuple_type", "too_long"):
        message = "give the first and last character of the column, as in [1, 6]."
    elif kind == "missing":
        message = "this key is required."
    elif kind in ("model_type", "dict_type"):
        message = "this should be `key: value` lines, indented under it, with a space after each colon."
    elif kind == "list_type":
        message = "this should be a list: start each item with '- ', or write [a, b]."
    elif kind == "too_short":
        message = "this list is empty. Give at least one item."
    elif kind == "string_type":
        message = "this has no value." if given is None else "this should be one piece of text. Put it in quotes."
    elif kind.startswith(("int_", "float_")):
        number = "a whole number, such as 1000" if kind.startswith("int_") else "a number, such as 0.95"
        message = f"this should be {number}, not '{str(given)[:40]}'."
    elif kind.startswith(("greater_than", "less_than")):
        message = f"{message}, not {given}."
    elif kind == "string_pattern_mismatch":
        message = f"'{given}' is not a usable name. Use letters, digits, - and _."
    elif kind == "literal_error":
        allowed = re.findall(r"'([^']*)'", message)
        message = f"{message}, not '{given}'.{suggestion(str(given), allowed)}"
    return f"{place}: {message}" if place else message
