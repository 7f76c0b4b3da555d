"""Object stores, and wherever else fsspec reaches. Objects are read from copies in the cache of downloads."""

import hashlib
import json
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ...errors import InputError
from ...machine import cache_dir
from ...redaction import public_url, redacted
from .download import MAX_BYTES, TransientError, cached_copy, checksum
from .listing import is_pattern, matching
from .transfers import BLOCK, open_store, patiently, pour, silence_limit

_VERSIONS = ("ETag", "etag", "generation", "md5Hash")  # what stores call the mark that changes with an object


def check_address(address: str) -> None:
    """Raise an InputError unless fsspec can use this kind of store. Nothing is contacted."""
    import fsspec

    silence_limit()
    protocol = address.partition("://")[0].rpartition("::")[2] if is_address(address) else "file"
    try:
        fsspec.get_filesystem_class(protocol)
    except ValueError:
        raise InputError(f"{protocol}:// is no kind of storage that fsspec knows. Use s3:// or sftp://.") from None
    except ImportError as error:
        remedy = f"In the svybayes checkout, run: pip install '.[{protocol}]'" if protocol in ("s3", "sftp") else error
        raise InputError(f"{protocol}:// needs a further package. {remedy}") from None


def is_address(text: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+:]+://", text))


def explanation(address: str, error: Exception) -> str:
    """What a store's error says, without the secrets in its address."""
    written = re.findall(r"://([^/:@]*):(.*)@", address)[:1] + re.findall(r"[?&]([^=&]*)=([^&]*)", address)
    reason = redacted(str(error)) or type(error).__name__
    for secret in {form for _, one in written for form in (one, unquote(one)) if len(form) > 3}:
        reason = reason.replace(secret, "…")
    return f"{public_url(address)}: {reason.rstrip('.')}. Check the address and the credentials."


class Store:
    """The object, folder or pattern at an address. It is only ever listed and read."""

    def __init__(self, address: str) -> None:
        check_address(address)
        self._address = address
        self._folders: dict[str, dict[str, bool]] = {}
        self._objects: dict[str, dict[str, Any]] = {}
        with self._explained():
            self._files, self._path = open_store(address)
            self.is_object = not is_pattern(self._path) and patiently(self._is_object)

    def names(self) -> list[str]:
        if self.is_object:
            return [self._path]
        with self._explained():
            return matching(self._path, self._entries, is_folder=not is_pattern(self._path))

    def copy(self, name: str, force: bool, progress: Callable[[str], None]) -> Path:
        """The cached copy of a listed object, fetched unless the store gives it the same version as before."""
        about = self._objects[name]
        version = {key: str(about[key]) for key in _VERSIONS if about.get(key)}
        folder = cache_dir() / "downloads" / hashlib.sha256(f"{self._address} {name}".encode()).hexdigest()[:32]
        cached, known = cached_copy(folder, None)
        if cached and version and known == version and not force:
            return cached
        if (about.get("size") or 0) > MAX_BYTES:
            raise InputError(f"{name}: objects over {MAX_BYTES >> 30} GB are not downloaded. Split it into parts.")
        progress(f"Downloading {name}")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix="partial-") as scratch:
            partial, record = Path(scratch, "file"), Path(scratch, "record")
            with self._explained():
                patiently(lambda: self._fetch(name, partial))
            if about.get("size") not in (None, partial.stat().st_size):
                raise TransientError(f"{name} changed while it was being read. Run again once it is complete.")
            digest = checksum(partial)
            record.write_text(json.dumps({"sha256": digest, "conditions": version}))
            partial.replace(folder / digest)
            record.replace(folder / "latest.json")
        return folder / digest

    def _fetch(self, name: str, target: Path) -> None:
        with self._files.open(name, "rb", block_size=BLOCK) as source, target.open("wb") as file:
            pour(source, file)

    def _is_object(self) -> bool:
        try:
            self._objects[self._path] = self._files.info(self._path)
        except FileNotFoundError:
            return False
        return self._objects[self._path]["type"] == "file" and not self._address.endswith("/")

    def _entries(self, folder: str) -> dict[str, bool]:
        if folder not in self._folders:
            try:
                listed = patiently(lambda: self._files.ls(folder, detail=True))
            except FileNotFoundError:
                listed = []
            # Consoles and Hadoop mark a folder by an empty object.
            own = [one for one in listed if one["name"].strip("/") != folder.strip("/")]
            named = {one["name"].rstrip("/").rpartition("/")[2]: one for one in own if one["type"] == "directory"}
            files = {one["name"].rpartition("/")[2]: one for one in own if one["type"] != "directory"}
            named = {name: one for name, one in files.items() if name and not name.endswith("_$folder$")} | named
            self._objects |= {folder + name: one for name, one in named.items()}
            self._folders[folder] = {name: one["type"] == "directory" for name, one in named.items()}
        return self._folders[folder]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn a store's errors, which differ for each kind of store, into an InputError or a TransientError."""
        try:
            yield
        except (InputError, TransientError):
            raise
        except Exception as error:
            lasting = isinstance(error, PermissionError | ValueError) or "Credential" in type(error).__name__
            raise (InputError if lasting else TransientError)(explanation(self._address, error)) from None
