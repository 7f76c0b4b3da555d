"""Find the data files that a study names, and read their columns through the warehouse."""

import dataclasses
import hashlib
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import TypeVar
from urllib.parse import unquote, urlsplit

import pandas as pd

from ...errors import InputError, listing, suggestion
from ...findings import Finding
from ...study import File
from ..formats import extension, read_header, stem
from ..formats.archives import unpacked
from ..formats.base import Source
from ..formats.codebooks import PROGRAMS, is_catalogue, is_ddi, read_codebook
from ..tables.columns import resolve
from ..tables.table import InputFile, Table
from .access import Access
from .contents import Content, Typing
from .download import Download, TransientError, checksum, fetch, public_url
from .lake import Lake, LakeContent
from .listing import is_pattern, local_files, under, with_logs
from .postgres import ServerContent, ServerSource
from .stores import Store, is_address
from .warehouse import Warehouse

T = TypeVar("T")
# A data file's extension -> those of the codebooks that are looked for beside it.
_CODEBOOKS = dict.fromkeys((".dat", ".asc", ".fwf", ".raw"), (".xml", ".dct", *PROGRAMS)) | {
    ".csv": (".xml",),
    ".sas7bdat": (".sas7bcat",),
}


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
    access: Access = dataclasses.field(default_factory=Access)
    warnings: list[Finding] = dataclasses.field(default_factory=list)
    # Every path that was looked up, with the file, folder or pattern that was found; None too for an address.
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
        if file.connection:
            return self._on_server(file, file.connection)
        codebook = self._located(File(path=file.codebook), is_data=False) if file.codebook else None
        source = self._located(file, codebook, from_preset=from_preset)
        if codebook or is_address(file.path) or isinstance(source, Lake):
            return source
        if extension(file.path) in (".dct", *PROGRAMS) or (extension(file.path) == ".xml" and is_ddi(source)):
            return self._located(file.model_copy(update={"path": self._data_file_of(source)}), source)
        return dataclasses.replace(source, codebook=self._codebook_beside(file))

    def _data_file_of(self, codebook: Source) -> str:
        named = PurePosixPath((read_codebook(codebook).data_file or "").replace("\\", "/")).name
        names = [named] if named else []
        names += [stem(codebook.name) + ending for ending in (".dat", ".raw", ".txt", ".asc")]
        paths = (_beside(codebook.name, name + ending) for name in names for ending in ("", ".gz"))
        if found := next(filter(self.local, paths), None):
            return found
        raise InputError(
            f"{codebook.name}: this is a codebook, and its data file {names[0]} is not beside it. "
            f"Name both, as in {{path: {names[0]}, codebook: {codebook.name}}}."
        )

    def _codebook_beside(self, file: File) -> Source | None:
        """Find a codebook in the data file's folder that has the same name."""
        endings = () if file.columns else _CODEBOOKS.get(extension(file.path), ())
        endings = [ending for ending in endings if ending not in PROGRAMS or file.format in (None, "fixed-width")]
        for path in (_beside(file.path, stem(file.path.replace("\\", "/")) + ending) for ending in endings):
            found = self._located(File(path=path)) if self.local(path) else None
            if found and (path.endswith((".dct", *PROGRAMS)) or is_ddi(found) or is_catalogue(found)):
                return found
        return None

    def _located(
        self, file: File, codebook: Source | None = None, *, from_preset: bool = False, is_data: bool = True
    ) -> Source:
        if re.match(r"postgres(ql)?\b.*://", file.path, re.IGNORECASE):
            raise InputError(
                "data.files: a server's address does not belong in a study. Put it in an environment variable or a "
                "Prefect block, and name that, as in {connection: WAREHOUSE_URL, table: people}."
            )
        if re.match("(https?|ftp)://", file.path, re.IGNORECASE):  # the download then refuses unencrypted ones
            return self._downloaded(file, codebook, from_preset, is_data)
        if is_address(file.path):
            return self._stored(file, codebook, is_data)
        found = self.local(file.path)
        if found is None:
            wanted = self._under(file.path)
            if is_data and (os.path.isdir(wanted) or is_pattern(file.path)):  # noqa: PTH112
                self.looked[file.path] = wanted
                return _lake(file.path, local_files(file.path, self._under), file, codebook)
            hint = suggestion(wanted.name, _names_in(wanted.parent))
            raise InputError(
                f"data.files: there is no file '{wanted.name}' in {wanted.parent}.{hint} "
                "Relative paths are looked up in --data-dir if it is given, else beside the study file."
            )
        for log in with_logs(found)[1:]:
            self._under(str(log.absolute()))
        return Source(found, file.path, file, codebook)

    def _under(self, path: str) -> Path:
        return under(self.data_dir, path, confine=self.confine)

    def _on_server(self, file: File, connection: str) -> Source:
        if self.confine:
            self.access.require(connection)
        self.looked[f"connection://{connection}"] = None
        name = f"{connection}/{file.table or 'query-' + hashlib.sha256(str(file.query).encode()).hexdigest()[:8]}"
        return ServerSource(Path(), name, file, secret=lambda: self.access.secret(connection))

    def _stored(self, file: File, codebook: Source | None, is_data: bool) -> Source:
        if self.confine:
            self.access.require(file.path)
        self.looked[file.path] = None
        store, shown = Store(file.path), public_url(file.path)
        copies = {name: store.copy(name, self.force, self.progress) for name in store.names()}
        if store.is_object:
            return Source(next(iter(copies.values())), shown, file, codebook)
        return _lake(shown, copies if is_data else {}, file, codebook)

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


def _lake(name: str, files: Mapping[str, Path], file: File, codebook: Source | None) -> Lake:
    if not files:
        raise InputError(
            f"data.files: there is no data file in or matching '{name}'. Check the name, and that the files have been "
            "written. Relative paths are looked up in --data-dir if it is given, else beside the study file."
        )
    return Lake(Path(), name, file, codebook, parts=tuple(Source(path, own, file) for own, path in files.items()))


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
    """One file, folder or table of a study. Columns go by their names after `rename`."""

    def __init__(
        self,
        source: Source,
        warehouse: Warehouse,
        cleanup: ExitStack,
        progress: Callable[[str], None],
        aliases: Mapping[str, str],
    ) -> None:
        self.source = source
        inner = source.options.member or (None if source.options.connection else source.options.table)
        self.name = source.name + (f"/{inner}" if inner else "")
        self._warehouse, self._progress = warehouse, progress
        try:
            self._content = _content(source, warehouse.scratch, cleanup)
            self.sha256 = self._content.sha256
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
        stored = warehouse.header(self.recipe, lambda: self._unchanged(self._content.header()))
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
        """Treat the file as if it did not have these columns, whose names are in upper case."""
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
        """Read a few columns early, for decisions that cannot be made from the header alone."""
        wanted = [name for name in dict.fromkeys(columns) if self.stores(name)]
        if unseen := [name for name in wanted if name not in self._seen]:
            self._seen.update({str(name): values for name, values in self.read(unseen, announce=False).frame.items()})
        return pd.DataFrame({name: self._seen[name] for name in wanted}, copy=False)

    def read(self, columns: Iterable[str], *, announce: bool = True) -> Table:
        """Read those of `columns` that the file has, under the names asked for.

        If it has none, the table still has its rows.
        """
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
        table = self._unchanged(self._content.read(stored, Typing(self._types, frozenset(codes))))
        if not len(table.frame):
            raise InputError(f"{self.name}: it has a header but no rows. Check that it was saved in full.")
        own = InputFile(self.name, self.sha256, self._content.size, len(table.frame))
        return dataclasses.replace(table, inputs=(own, *self._codebooks))

    def _unchanged(self, result: T) -> T:
        """Return `result`, unless the file changed while it was read.

        What is cached under a checksum must come from the bytes that had that checksum.
        """
        if self._content.has_changed():
            raise TransientError(f"{self.name} changed while it was being read. Run again once it is complete.")
        return result


def _content(source: Source, scratch: Path, cleanup: ExitStack) -> Content:
    if isinstance(source, ServerSource):
        return ServerContent(source, scratch, cleanup)
    return LakeContent(source, scratch, cleanup) if isinstance(source, Lake) else Content(source, scratch, cleanup)


def _slug(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "_", PurePosixPath(name).name)[:60]
