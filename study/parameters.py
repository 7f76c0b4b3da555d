"""`parameters`: one study file for many periods. A value replaces each `${name}`, and is never read as code."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import PurePath
from typing import Any, get_origin

from ..errors import InputError, listing, suggestion
from .section import Text, keys_under, parse, plain_key
from .study import Study
from .terms import QUOTED

Period = dict[str, str]  # a value for each parameter
MOST_PERIODS = 1000

_PLACE = re.compile(r"(?P<escaped>\$)?\$\{(?P<name>\w+)\}")
# Keys are told apart by name alone, since a section may be written in a short form that leaves out its inner keys.
_KINDS = {key: part for key, parts in keys_under(Study) for part in parts if isinstance(part, Text)}
_NAMED_BY_USERS = {key for key, parts in keys_under(Study) if any(get_origin(part) is dict for part in parts)}
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_OTHER_QUOTING = re.compile(r"--|/\*|\$\w*\$|\\|\b[eE]'")  # comments, dollar quotes and escapes


@dataclass(frozen=True)
class Template:
    """A study file's keys and values, with its parameters still to be filled in. Messages call it `source`."""

    document: Mapping[str, Any]
    source: str

    @cached_property
    def defaults(self) -> dict[str, list[str]]:
        """The default values of each parameter."""
        written = self._section("parameters") or {}
        if not isinstance(written, Mapping):
            raise InputError(f"{self.source}: parameters: give each a name and a default, as in {{year: 2024}}.")
        for name in written:
            if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
                raise InputError(
                    f"{self.source}: parameters: '{name}' is not a usable name. Use letters, digits and _."
                )
        return {name: _values(own, f"{self.source}: parameters.{name}", split=False) for name, own in written.items()}

    @property
    def series(self) -> str:
        """The name that all the periods share, which is the study's name without its parameters."""
        name = str(self._section("name"))
        if not (self.defaults and _PLACE.search(name)):
            return name
        return re.sub(r"[-_]*\$\{\w+\}", "", name).strip("-_") or _in_name(PurePath(self.source).stem)

    def periods(self, given: Mapping[str, Any] | None = None) -> list[Period]:
        """Return every combination of the parameters' values.

        A parameter that is not `given`, or is blank, has its defaults.
        """
        chosen = dict(self.defaults)
        for name, value in (given or {}).items():
            if name not in self.defaults:
                hint = suggestion(name, self.defaults) or f" Its `parameters` are: {listing(self.defaults) or 'none'}."
                raise InputError(f"{self.source} has no parameter '{name}'.{hint}")
            if value is not None and not (isinstance(value, str) and not value):
                chosen[name] = _values(value, f"The parameter {name}", split=True)
        if (count := math.prod(map(len, chosen.values()))) > MOST_PERIODS:
            raise InputError(f"The parameters ask for {count:,} runs. Give at most {MOST_PERIODS:,} at a time.")
        periods = [dict(zip(chosen, values, strict=True)) for values in product(*chosen.values())]
        names: dict[str, Period] = {}
        for period in periods if len(periods) > 1 else ():
            name = self.name(period)
            if (other := names.setdefault(name.casefold(), period)) is not period:
                raise InputError(
                    f"{self.source}: {shown(other)} and {shown(period)} would share the folder {name}. Put a - between "
                    "the parameters in `name`, and give no values that differ only in letter case."
                )
        return periods

    def name(self, period: Period) -> str:
        """Return the study's name in one period, which is also the name of that period's folder."""
        name = self._section("name")
        if not (self.defaults and isinstance(name, str)):
            return str(name)
        whole = name + self._suffix(name, period)
        return _PLACE.sub(lambda found: _in_name(period.get(found["name"], found["name"])), whole)

    def _suffix(self, name: str, period: Period) -> str:
        """Return a suffix with the parameters that the name lacks, so that no two periods share a `latest`.

        A parameter at its only default is left out.
        """
        lacking = (key for key, value in period.items() if f"${{{key}}}" not in name and self.defaults[key] != [value])
        return "".join(f"-${{{key}}}" for key in lacking)

    def study(self, period: Period | None = None) -> Study:
        """Return the validated study of one period, by default the first."""
        return parse(Study, self.filled(period), self.source)

    def filled(self, period: Period | None = None) -> dict[str, Any]:
        """Return the document with the values of one period filled in, by default those of the first."""
        if not self.defaults:
            return dict(self.document)
        period = {name: values[0] for name, values in self.defaults.items()} | (period or {})
        document = {
            plain_key(key) if plain_key(key) in ("name", "parameters") else key: v for key, v in self.document.items()
        }
        if isinstance(name := document.get("name"), str):
            document["name"] = name + self._suffix(name, period)
        filling = _Filling(period, self.source)
        filled = {key: filling.of(value, (plain_key(key),)) for key, value in document.items() if key != "parameters"}
        return filled | {"parameters": period}

    def _section(self, name: str) -> Any:
        return next((value for key, value in self.document.items() if plain_key(key) == name), None)


def shown(period: Period) -> str:
    return ", ".join(f"{name}={value}" for name, value in period.items())


def as_typed(values: list[str]) -> str:
    """The text that `Template.periods` reads as these values."""
    return ",".join(value.replace(",", r"\,") for value in values)


def assignments(options: list[str]) -> dict[str, str]:
    """Read the texts of `--set`. A name that is repeated gets all its values."""
    found: dict[str, str] = {}
    for option in options:
        name, _, value = (part.strip() for part in option.partition("="))
        if not (name and value):
            raise InputError(f"--set takes a name and its values, as in --set year=2023,2024, and not '{option}'.")
        found[name] = f"{found[name]},{value}" if name in found else value
    return found


def _values(written: Any, place: str, *, split: bool) -> list[str]:
    """Return the distinct values, with ranges written out. With `split`, commas divide a text into values."""
    if isinstance(written, str) and split:
        written = [item.replace(r"\,", ",") for item in re.split(r"(?<!\\),", written)]
    items = list(written[: MOST_PERIODS + 1]) if isinstance(written, list | tuple | range) else [written]
    if not items or any(one is None or isinstance(one, Mapping | list | set) or not str(one).strip() for one in items):
        raise InputError(f"{place} needs a value such as 2024, a list of values, or a range such as 2020..2024.")
    texts = [str(item).strip() for item in items]
    if any(len(text) > 200 or not text.isprintable() for text in texts):
        raise InputError(f"{place}: a value is one line of at most 200 characters, without control characters.")
    return list(dict.fromkeys(value for text in texts for value in _written_out(text, place)))


def _written_out(text: str, place: str) -> list[str]:
    """List the values of a range such as 2020..2024, 01..12 or 2023-11..2024-02, with both ends."""
    if found := re.fullmatch(r"([0-9]+) *\.\. *([0-9]+)", text):
        first, last = map(int, found.groups())
        width = max(len(end) if end.startswith("0") else 0 for end in found.groups())
    elif found := re.fullmatch(r" *\.\. *".join([r"([0-9]{4})-(0[1-9]|1[0-2])"] * 2), text):
        first, last = (12 * int(found[k]) + int(found[k + 1]) - 1 for k in (1, 3))
        width = None
    else:
        return [text]
    if abs(last - first) >= MOST_PERIODS:
        raise InputError(f"{place}: the range {text} has over {MOST_PERIODS:,} values. Give a shorter one.")
    steps = range(first, last + 1) if first <= last else range(first, last - 1, -1)
    return [f"{k // 12:04d}-{k % 12 + 1:02d}" if width is None else str(k).zfill(width) for k in steps]


def _in_name(value: str) -> str:
    """Make a value fit for a folder's name.

    One that has to be changed gets a digest, to keep it apart from similar ones.
    """
    if re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_-]*", value):
        return value
    words = re.findall("[A-Za-z0-9_]+", value[:30])
    return "-".join([*words, hashlib.sha256(value.encode()).hexdigest()[:6]])


@dataclass(frozen=True)
class _Filling:
    """Puts one period's values into a document, each in the way that suits the key that it stands under."""

    period: Period
    source: str

    def of(self, value: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(value, list):
            return [self.of(item, keys) for item in value]
        if isinstance(value, Mapping):
            named = keys[-1] in _NAMED_BY_USERS  # the user chose these keys, so they do not tell a value's kind
            return {
                self.of(key, (*keys, "label")): self.of(item, keys if named else (*keys, plain_key(key)))
                for key, item in value.items()
            }
        return _PLACE.sub(lambda found: self._value(found, keys), value) if isinstance(value, str) else value

    def _value(self, found: re.Match[str], keys: tuple[str, ...]) -> str:
        name, place = found["name"], f"{self.source}: {'.'.join(keys)}"
        if found["escaped"]:
            return found[0][1:]
        if name not in self.period:
            hint = suggestion(name, self.period) or " Give it a default under `parameters`."
            raise InputError(f"{place}: there is no parameter '{name}'.{hint}")
        value, kind = self.period[name], _KINDS.get(keys[-1])
        if keys == ("name",):
            return _in_name(value)
        if kind is Text.PROSE:
            return value
        if kind:
            if (text := _in_expression(value, found, kind)) is not None:
                return text
            remedy = "Use letters, digits and _, or in SQL put it in 'single quotes' and use no comment or backslash."
        elif re.search(r"[/\\*?\[\]:%#@]|\.\.|^[.~]|\.$", value):
            remedy = (
                r"In a path or a name it cannot hold .. / \ * ? [ ] : % # or @, start with ~, or have a . at an end."
            )
        else:
            return value
        raise InputError(f"{place}: the parameter {name} cannot be '{value}' here. {remedy}")


def _in_expression(value: str, found: re.Match[str], kind: Text) -> str | None:
    """Return the value as one constant, or as part of a name. Return None if it could be read as more than that."""
    blank = _PLACE.sub(lambda place: "_" * len(place[0]), found.string)
    before, after = blank[: found.start()], blank[found.end() :]
    quote = next((one[0][0] for one in QUOTED.finditer(blank) if one.start() < found.start() < one.end()), None)
    is_word, is_sql = re.fullmatch(r"\w+", value), kind is not Text.FORMULA
    if _OTHER_QUOTING.search(blank) and not (is_word or _NUMBER.fullmatch(value)):
        return None
    if quote:
        if is_sql and quote != "`":
            return value.replace(quote, 2 * quote)
        return None if re.search(r"""['"`\\]""", value) else value
    if re.search(r"""[\w'"]$""", before) or re.match(r"""[\w'"]""", after):
        return value if is_word else None
    if _NUMBER.fullmatch(value):
        return f"({value})" if value.startswith("-") else value
    if kind is Text.SQL or (is_sql and re.search(r"[=<>]\s*$", before)):
        return "'" + value.replace("'", "''") + "'"
    return value if is_word else None
