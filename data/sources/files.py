"""Find the data files that a study names, and read their columns through the warehouse."""

import dataclasses
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import TypeVar
from urllib.parse import unquote, urlsplit

import pandas as pd

from ...errors import InputError, listing, suggestion
from ...findings import Finding
from ...study import File
from ..columns import resolve
from ..formats import extension, read_columns, read_header, stem
from ..formats.archives import unpacked
from ..formats.base import Source
from ..formats.codebooks import is_catalogue, is_ddi, read_codebook
from ..table import InputFile, Table
from .download import Download, TransientError, checksum, fetch, public_url
from .warehouse import Warehouse

T = TypeVar("T")
# A data file's extension -> those of the codebooks that are looked for beside it.
_CODEBOOKS = dict.fromkeys((".dat", ".asc", ".fwf", ".raw"), (".xml", ".dct")) | {
    ".csv": (".xml",),
    ".sas7bdat": (".sas7bcat",),
}


def is_url(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+]+://", path))


def _check_opens(source: Source) -> None:
    with unpacked(source) as plain:
        read_header(plain)


@dataclasses.dataclass
class Finder:
    """Turns a study's paths and addresses into files on disk. With `confine`, paths stay under `data_dir`."""

    data_dir: Path
    confine: bool = False
    force: bool = False
    progress: Callable[[str], None] = lambda message: None
    warnings: list[Finding] = dataclasses.field(default_factory=list)
    # Every path that was looked up, with what was found; None too for an address.
    looked: dict[str, Path | None] = dataclasses.field(default_factory=dict)

    def local(self, path: str) -> Path | None:
        """The file at `path`, or the only one that differs from it in letter case or in spaces around it."""
        wanted, self.looked[path] = self._under(path), None
        if not os.path.isfile(wanted):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
            alike = [name for name in _names_in(wanted.parent) if _plainly(name) == _plainly(wanted.name)]
            if len(alike) != 1 or not (wanted.parent / alike[0]).is_file():
                return None
            wanted = self._under(str(wanted.parent.absolute() / alike[0]))
        self.looked[path] = wanted
        return wanted

    def source(self, file: File, *, from_preset: bool = False) -> Source:
        """The data file with its codebook. A codebook may be named in place of the file that it describes."""
        codebook = self._located(File(path=file.codebook), is_data=False) if file.codebook else None
        source = self._located(file, codebook, from_preset=from_preset)
        if codebook or is_url(file.path):
            return source
        if extension(file.path) == ".dct" or (extension(file.path) == ".xml" and is_ddi(source)):
            return self._located(file.model_copy(update={"path": self._described(source)}), source)
        return dataclasses.replace(source, codebook=self._codebook_beside(file))

    def _described(self, codebook: Source) -> str:
        named = PurePosixPath((read_codebook(codebook).data_file or "").replace("\\", "/")).name
        names = [named] * bool(named) + [stem(codebook.name) + ending for ending in (".dat", ".raw", ".txt")]
        paths = (_beside(codebook.name, name + ending) for name in names for ending in ("", ".gz"))
        if found := next(filter(self.local, paths), None):
            return found
        raise InputError(
            f"{codebook.name}: this is a codebook, and its data file {names[0]} is not beside it. "
            f"Name both, as in {{path: {names[0]}, codebook: {codebook.name}}}."
        )

    def _codebook_beside(self, file: File) -> Source | None:
        """One that has the data file's name."""
        endings = () if file.columns else _CODEBOOKS.get(extension(file.path), ())
        for path in (_beside(file.path, stem(file.path.replace("\\", "/")) + ending) for ending in endings):
            found = self._located(File(path=path)) if self.local(path) else None
            if found and (path.endswith(".dct") or is_ddi(found) or is_catalogue(found)):
                return found
        return None

    def _located(
        self, file: File, codebook: Source | None = None, *, from_preset: bool = False, is_data: bool = True
    ) -> Source:
        if is_url(file.path):
            return self._downloaded(file, codebook, from_preset, is_data)
        found = self.local(file.path)
        if found is None:
            wanted = self._under(file.path)
            if os.path.isdir(wanted):  # noqa: PTH112
                raise InputError(f"data.files: '{file.path}' is a folder. Name the files in it.")
            hint = suggestion(wanted.name, _names_in(wanted.parent))
            raise InputError(
                f"data.files: there is no file '{wanted.name}' in {wanted.parent}.{hint} "
                "Relative paths are looked up in --data-dir if it is given, else beside the study file."
            )
        return Source(found, file.path, file, codebook)

    def _under(self, path: str) -> Path:
        if "\0" in path:
            raise InputError(f"data.files: {path!r} is not a file name.")
        written = path.replace("\\", "/")
        full = self.data_dir / (written if self.confine else os.path.expanduser(written))  # noqa: PTH111
        if self.confine and not Path(os.path.realpath(full)).is_relative_to(self.data_dir.resolve()):
            raise InputError(
                f"data.files: '{path}' leads outside the data folder, which a served run may not leave. "
                "Put the file itself in that folder."
            )
        return full

    def _downloaded(self, file: File, codebook: Source | None, from_preset: bool, is_data: bool) -> Source:
        self.looked[file.path] = None
        try:
            name = unquote(PurePosixPath(urlsplit(file.path).path).name) or public_url(file.path)
        except ValueError:
            raise InputError(f"data.files: '{public_url(file.path)}' is not a valid address.") from None
        download = Download(
            file.path,
            file.sha256,
            check=lambda path: _check_opens(Source(path, name, file, codebook)) if is_data else None,
            public_only=self.confine and not from_preset,
            progress=self.progress,
        )
        path, warnings = fetch(download, revalidate=not from_preset, force=self.force)
        self.warnings += warnings
        return Source(path, name, file, codebook)


def _beside(path: str, name: str) -> str:
    return str(PurePosixPath(path.replace("\\", "/")).parent / name)


def _plainly(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(path.name for path in folder.iterdir())
    except OSError:
        return []


class DataFile:
    """One file of a study. Columns go by their names after `rename`. It is unpacked at most once, and only if read."""

    def __init__(
        self,
        source: Source,
        warehouse: Warehouse,
        cleanup: ExitStack,
        progress: Callable[[str], None],
        aliases: Mapping[str, str],
    ) -> None:
        self.source = source
        self.name = source.name + (f"/{source.options.member}" if source.options.member else "")
        self._warehouse, self._cleanup, self._progress = warehouse, cleanup, progress
        try:
            self._state = self._current_state()
            self.sha256 = checksum(source.path)
            books = [source.codebook] if source.codebook else []
            self._codebooks = tuple(
                InputFile(one.name, checksum(one.path), one.path.stat().st_size, 0) for one in books
            )
        except OSError as error:
            raise InputError(f"{self.name}: cannot read the file: {error.strerror}.") from None
        if (pinned := source.options.sha256) and pinned.lower() != self.sha256:
            raise InputError(
                f"{self.name}: its sha256 is {self.sha256}, not the {pinned} in the study. "
                "Restore the file, or update `sha256` if the change is meant."
            )
        options = source.options.model_dump(
            exclude={"path", "sha256", "rename", "cycle", "summarise", "key", "codebook"}
        )
        self.recipe = [self.sha256, self.name, options, repr(self._codebooks)]
        stored = warehouse.header(self.recipe, lambda: self._unchanged(read_header(self._plain)))
        upper = {name.upper(): name for name in stored.names}
        renames = {upper[old]: new for old, new in aliases.items() if old in upper and new not in upper} | {
            resolve(old, stored.names, f"{self.name}: rename"): new for old, new in source.options.rename.items()
        }
        self._stored = [(renames.get(name, name), name) for name in stored.names if name]
        named = dict(self._stored) | {name: name for name in stored.names if name}
        self._types = {
            named[resolve(name, named, f"{self.name}: types")]: kind for name, kind in source.options.types.items()
        }
        self.codes: Collection[str] = ()  # in lower case: the columns that keep their spelling, as 01001 does
        self.labels = stored.labels
        self.summaries = source.options.summarise
        self._seen: dict[str, pd.Series] = {}
        self.drop(())

    def drop(self, columns: Collection[str]) -> None:
        """Go on as if the file did not have these columns, which are in upper case."""
        self._stored = [(name, stored) for name, stored in self._stored if name.upper() not in columns]
        self._folded = {name.casefold() for name, _ in self._stored}
        self.columns = [name for name, _ in self._stored]
        self.columns += [name for name in self.summaries if not self.stores(name)]

    def is_stated_text(self, column: str) -> bool:
        return self.stores(column) and self._types.get(self._stored_name(column)) == "text"

    def stores(self, column: str) -> bool:
        return column.casefold() in self._folded

    def has(self, column: str) -> bool:
        """Whether the file stores the column, or it is one of its summaries."""
        return self.stores(column) or column.casefold() in map(str.casefold, self.summaries)

    def peek(self, columns: Iterable[str]) -> pd.DataFrame:
        """A look at a few columns, for decisions that the header leaves open."""
        wanted = [name for name in dict.fromkeys(columns) if self.stores(name)]
        if unseen := [name for name in wanted if name not in self._seen]:
            self._seen.update({str(name): values for name, values in self.read(unseen, announce=False).frame.items()})
        return pd.DataFrame({name: self._seen[name] for name in wanted}, copy=False)

    def read(self, columns: Iterable[str], *, announce: bool = True) -> Table:
        """Those of `columns` that the file has, spelt as asked. With none of them, it still tells its rows."""
        names = {self._stored_name(column): column for column in columns if self.stores(column)}
        stored = sorted(names) or [self._stored[0][1]]
        codes = sorted(name for name, column in names.items() if column.casefold() in self.codes)
        path = self._warehouse.path(f"files/{_slug(self.name)}", [self.recipe, stored, codes])
        table = self._warehouse.table(path, lambda: self._read(stored, codes, announce))
        findings = [
            dataclasses.replace(one, subject=(names[one.subject[0]],)) if one.code == "codes-kept" else one
            for one in table.findings
        ]
        return dataclasses.replace(
            table,
            findings=tuple(findings),
            frame=table.frame.reindex(columns=list(names)).rename(columns=names),
            labels={names[name]: text for name, text in table.labels.items() if name in names},
            value_labels={names[name]: levels for name, levels in table.value_labels.items() if name in names},
        )

    @cached_property
    def _plain(self) -> Source:
        def opened(source: Source) -> Source:
            return self._cleanup.enter_context(unpacked(source, self._warehouse.scratch))

        codebook = self.source.codebook
        return dataclasses.replace(opened(self.source), codebook=codebook and opened(codebook))

    def _stored_name(self, column: str) -> str:
        found = [stored for name, stored in self._stored if name.casefold() == column.casefold()]
        if len(found) > 1:
            raise InputError(
                f"{self.name}: {len(found)} columns are called '{column}' ({listing(found)}), letter case aside. "
                "Give each its own name."
            )
        return found[0]

    def _read(self, stored: list[str], codes: list[str], announce: bool) -> Table:
        if announce:
            self._progress(f"Reading {self.name}: {len(stored):,} of {len(self.columns):,} columns")
        options = self._plain.options.model_copy(update={"types": self._types})
        source = dataclasses.replace(self._plain, options=options, codes=frozenset(codes))
        table = self._unchanged(read_columns(source, stored))
        if not len(table.frame):
            raise InputError(f"{self.name}: the file has a header but no rows. Check that it was saved in full.")
        own = InputFile(self.name, self.sha256, self._state[0], len(table.frame))
        return dataclasses.replace(table, inputs=(own, *self._codebooks))

    def _current_state(self) -> tuple[int, int]:
        status = self.source.path.stat()
        return status.st_size, status.st_mtime_ns

    def _unchanged(self, result: T) -> T:
        """What is cached under a checksum must come from the bytes that had it."""
        if self._current_state() != self._state:
            raise TransientError(f"{self.name} changed while it was being read. Run again once it is complete.")
        return result


def _slug(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "_", PurePosixPath(name).name)[:60]
