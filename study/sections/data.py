"""The `data` section: files, keys, missing codes, imputations and presets."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from ..section import Names, Section, Sql, Word, as_list, plain_word


class File(Section):
    """An entry of `data.files`.

    It names a file, folder or pattern by `path`, or a database server by `connection`. The other keys are seldom
    needed.
    """

    path: str = ""
    connection: str | None = None  # an environment variable or a Prefect block, which holds the server's address
    table: str | None = None
    query: Sql | None = None
    columns: dict[str, tuple[int, int]] | None = None
    encoding: str | None = None
    sha256: str | None = None
    format: Word | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    member: str | None = None
    rename: dict[str, str] = {}
    types: dict[str, Annotated[Literal["text", "number"], BeforeValidator(plain_word)]] = {}
    cycle: str | None = None
    codebook: str | None = None
    summarise: dict[str, Sql] = {}
    key: Names = []  # what this file is joined on, if not the study's key

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if bool(self.path) == bool(self.connection):
            raise ValueError("give either the `path` of a file or folder, or the `connection` to a server.")
        if self.connection and not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*|[a-z0-9-]+/[a-z0-9-]+", self.connection):
            raise ValueError(
                "`connection` is the name of an environment variable, as in WAREHOUSE_URL, or of a Prefect block, as "
                "in secret/warehouse. The address and the password belong there, and not in a study."
            )
        if self.connection and bool(self.table) == bool(self.query):
            raise ValueError("a `connection` needs either a `table` or a `query`.")
        if self.query and not self.connection:
            raise ValueError("`query` is for a server. In a DuckDB or SQLite file, name a view as the `table`.")
        of_files = ("columns", "encoding", "format", "delimiter", "decimal", "sheet", "member", "codebook")
        if self.connection and (unused := [key for key in of_files if getattr(self, key)]):
            raise ValueError(f"`{unused[0]}` is for files, and not for a `connection`. Remove it.")
        return self

    @model_validator(mode="after")
    def _usable(self) -> Self:
        for name, (first, last) in (self.columns or {}).items():
            if not 1 <= first <= last:
                raise ValueError(f"columns.{name}: give [first, last] character, counting from 1, not {[first, last]}.")
        if self.sha256 is not None and not re.fullmatch("[0-9a-fA-F]{64}", self.sha256):
            raise ValueError("sha256 must be 64 hexadecimal digits, as sha256sum prints them.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding '{self.encoding}'. Use a name like utf-8 or windows-1252.") from None
        return self


def _as_entries(value: Any) -> Any:
    return [value] if isinstance(value, str | Mapping) else value


def _entry_kind(value: Any) -> str:
    return "<stack>" if isinstance(value, list | tuple) else "<file>" if isinstance(value, Mapping | File) else "<path>"


def _as_code(value: Any) -> Any:
    return float(value) if isinstance(value, str) and re.fullmatch(r"[+-]?\d+(\.\d*)?", value) else value


_Path = Annotated[str, Field(min_length=1), Tag("<path>")]
_File = Annotated[File, Tag("<file>")]
_Part = Annotated[_Path | _File, Discriminator(lambda value: _entry_kind(value).replace("<stack>", "<path>"))]
_Stack = Annotated[list[_Part], Field(min_length=1), Tag("<stack>")]
_Entry = Annotated[_Path | _File | _Stack, Discriminator(_entry_kind)]
_Codes = Annotated[list[Annotated[float | str, BeforeValidator(_as_code)]], BeforeValidator(as_list)]


class Imputations(Section):
    """Imputations that come with the data, such as plausible values.

    They are either stacked as rows, which `column` numbers, or held in a set of columns for each of the `variables`.
    """

    column: str | None = None
    variables: dict[str, Annotated[str, Field(min_length=1, max_length=1_000)] | list[str]] = {}

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if bool(self.column) == bool(self.variables):
            raise ValueError(
                "give either `column`, which numbers imputations that are stacked as rows, or `variables`, as in "
                '{maths: "PV[0-9]+MATH"}, for imputations in columns.'
            )
        return self


class Data(Section):
    """Where the data come from, which is either `files` or the preset of a known `survey`.

    The first entry of `files` gives the rows, and the other entries are joined to it on `key`. An entry that is itself
    a list of files is stacked.
    """

    files: Annotated[list[_Entry], BeforeValidator(_as_entries)] = []
    key: Names = []
    missing: dict[str, _Codes] = {}
    survey: Word | None = None
    cycles: Names = []
    tables: Names = []
    imputations: Imputations | None = None
