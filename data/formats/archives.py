"""Unpack gzip, bzip2, xz and zip files, known by their first bytes, within limits."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ...errors import InputError, listing, suggestion
from . import FORMATS
from .base import Source

MAX_BYTES = 100 * 2**30
# Survey files shrink 5 to 50 times. Deflate's ceiling, reached by a file of one repeated byte, is about 1,030.
MAX_EXPANSION = 500
ALWAYS_ALLOWED = 64 * 2**20
MAX_LAYERS = 2
_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open, rb"\xfd7zXZ": lzma.open}
_DOCUMENTATION = re.compile(r"read_?me|licen[cs]e|codebook|layout|dictionary", re.IGNORECASE)


@contextmanager
def unpacked(source: Source, scratch: Path | None = None) -> Iterator[Source]:
    """Yield `source` itself, or if it is an archive, a temporary copy under `scratch` of the data file inside it."""
    size = source.path.stat().st_size
    if size > MAX_BYTES:
        raise InputError(f"{source.name}: files over {MAX_BYTES >> 30} GB are not read. Split it, and stack the parts.")
    limit = allowance(size)
    with ExitStack() as stack:
        layers = 0
        while _is_archive(source):
            layers += 1
            if layers > MAX_LAYERS:
                raise InputError(f"{source.name}: archives are nested more than {MAX_LAYERS} deep. Unpack it first.")
            folder = stack.enter_context(tempfile.TemporaryDirectory(dir=scratch))
            source = _unpack(source, Path(folder) / "unpacked", limit)
        yield source


def allowance(packed_size: int) -> int:
    """How many bytes an archive of this size may expand to."""
    return min(MAX_BYTES, max(ALWAYS_ALLOWED, MAX_EXPANSION * packed_size))


def _opener(source: Source) -> Callable[[Path], Any] | None:
    return next((opener for start, opener in _STREAMS.items() if re.match(start, source.head(10))), None)


def _is_archive(source: Source) -> bool:
    head = source.head(4)
    if head != b"PK\x03\x04":
        return head == b"PK\x05\x06" or _opener(source) is not None
    try:
        with zipfile.ZipFile(source.path) as archive:
            if not {"[Content_Types].xml", "xl/workbook.xml", "mimetype"} & set(archive.namelist()):
                return True
            # A workbook is a zip file too, and its reader holds it in memory.
            limit = min(allowance(source.path.stat().st_size), 2**31)
            _check_size(sum(member.file_size for member in archive.infolist()), limit, source)
            return False
    except zipfile.BadZipFile:
        raise source.damaged("the end of the zip archive is missing") from None


def _unpack(source: Source, target: Path, limit: int) -> Source:
    try:
        if opener := _opener(source):
            name = source.name
            with opener(source.path) as packed:
                _copy(packed, target, limit, source)
        else:
            with zipfile.ZipFile(source.path) as archive:
                member = _member(archive, source)
                name = f"{source.name}/{member.filename.strip()}"
                _check_size(member.file_size, limit, source)
                with archive.open(member) as packed:
                    _copy(packed, target, limit, source)
    except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise source.damaged(error) from None
    except OSError as error:
        raise error if error.errno else source.damaged(error) from None  # bzip2's errors have no number
    except RuntimeError:  # encrypted, or Deflate64
        raise InputError(
            f"{source.name}: the archive has a password or a compression that cannot be read. Unpack it first."
        ) from None
    return replace(source, path=target, name=name)


def _member(archive: zipfile.ZipFile, source: Source) -> zipfile.ZipInfo:
    # BRFSS's archives hold a file whose name ends in a space.
    members = {
        member.filename.strip(): member
        for member in archive.infolist()
        if not member.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.[^/.])", member.filename)
    }
    if wanted := source.options.member:
        found = [name for name in members if wanted.casefold() in (name.casefold(), name.casefold().split("/")[-1])]
        if not found:
            hint = suggestion(wanted, members) or f" It holds {listing(members)}."
            raise InputError(f"{source.name}: the archive has no member '{wanted}'.{hint}")
    else:
        extensions = {".gz", ".bz2", ".xz", ".zip", *(extension for known in FORMATS for extension in known.extensions)}
        found = [name for name in members if PurePosixPath(name).suffix.lower() in extensions] or list(members)
        found = [name for name in found if not _DOCUMENTATION.search(PurePosixPath(name).name)] or found
    if not found:
        raise InputError(f"{source.name}: the archive is empty. Download or copy it again.")
    if len(found) > 1:
        raise InputError(
            f"{source.name}: the archive holds several data files: {listing(found)}. "
            f"Name one, as in {{path: {source.options.path}, member: {found[0]}}}, or stack a list of them."
        )
    return members[found[0]]


def _copy(packed: IO[bytes], target: Path, limit: int, source: Source) -> None:
    with target.open("wb") as file:
        while block := packed.read(2**20):
            _check_size(file.tell() + len(block), limit, source)
            file.write(block)


def _check_size(size: int, limit: int, source: Source) -> None:
    if size > limit:
        raise InputError(
            f"{source.name}: the archive expands past its limit of {limit >> 20:,} MB. "
            "If you trust it, unpack it yourself (or save a workbook as CSV) and name that file."
        )
