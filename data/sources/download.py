"""Download files into a cache that holds only whole, readable ones."""

import gzip
import hashlib
import ipaddress
import json
import logging
import os
import shutil
import socket
import tempfile
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from ...errors import InputError
from ...findings import Finding, warning
from ...machine import cache_dir, is_loopback, unusable_proxy
from ...redaction import public_url, redacted

if TYPE_CHECKING:
    import httpx

MAX_BYTES = 50 * 2**30
TIMEOUT_SECONDS = 60.0
PAUSES_SECONDS = (1.0, 4.0)  # between attempts
_RETRY_STATUSES = {408, 425, 429, 500, 502, 503, 504}


class TransientError(RuntimeError):
    """A failure that may pass by itself, such as a time-out or a busy server. Worth a retry."""


@dataclass(frozen=True)
class Download:
    """What to fetch. `check` raises an InputError for a file that must not enter the cache."""

    url: str
    sha256: str | None = None
    check: Callable[[Path], object] = lambda path: None
    public_only: bool = False  # refuse addresses inside the network
    progress: Callable[[str], None] = lambda message: None

    @property
    def shown(self) -> str:
        return public_url(self.url)


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fetch(download: Download, *, revalidate: bool = False, force: bool = False) -> tuple[Path, list[Finding]]:
    """Return the cached copy of a file, downloading it if need be, and any warnings.

    With `revalidate`, a server that gave the file a date or tag is asked whether it changed; with `force` the file is
    fetched anew. Neither applies to a file pinned by its checksum.
    """
    _check_address(download.url, download)
    folder = cache_dir() / "downloads" / hashlib.sha256(download.url.encode()).hexdigest()[:32]
    cached, conditions = cached_copy(folder, download.sha256)
    if cached is None:
        for pause in PAUSES_SECONDS:
            with suppress(TransientError):
                return _transfer(download, folder), []
            download.progress(f"Trying {download.shown} again")
            time.sleep(pause)
        return _transfer(download, folder), []
    if download.sha256 or not (force or (revalidate and conditions)):
        return cached, []
    try:
        return _transfer(download, folder, cached, None if force else conditions), []
    except TransientError:
        return cached, [warning("earlier-download", download.shown)]


def cached_copy(folder: Path, sha256: str | None) -> tuple[Path | None, dict[str, str]]:
    """Return the cached file and the headers that ask whether it has changed, or None if there is no sound copy.

    A copy is named by its checksum, so damage to it is noticed.
    """
    try:
        record: dict = {"sha256": sha256.lower()} if sha256 else json.loads((folder / "latest.json").read_text())
        path = folder / record["sha256"]
        if checksum(path) != path.name:
            return None, {}
        with suppress(OSError):  # a full cache drops what was used longest ago
            os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
        return path, record.get("conditions", {})
    except (OSError, ValueError, KeyError):
        return None, {}


def _transfer(download: Download, folder: Path, cached: Path | None = None, conditions: dict | None = None) -> Path:
    """Try the download once. If `conditions` are sent, the server may answer that `cached` is still current."""
    import httpx
    from socksio import SOCKSError

    direct = is_loopback(urlsplit(download.url).hostname or "")
    if not direct:
        check_proxies()
    logging.getLogger("httpx").addFilter(_without_secrets)
    folder.mkdir(parents=True, exist_ok=True)
    for left in folder.glob("partial-*"):  # left behind by a run that was killed
        with suppress(OSError):
            if time.time() - (left / "file").stat().st_mtime > 10 * TIMEOUT_SECONDS:
                shutil.rmtree(left)
    hooks = {"request": [lambda request: _check_address(str(request.url), download)]}  # redirects too
    with tempfile.TemporaryDirectory(dir=folder, prefix="partial-") as scratch:
        partial = Path(scratch) / "file"
        try:
            with (
                httpx.Client(
                    timeout=TIMEOUT_SECONDS,
                    follow_redirects=True,
                    event_hooks=hooks,
                    trust_env=not direct,
                ) as client,
                client.stream(
                    "GET", download.url, headers={"Accept-Encoding": "identity", **(conditions or {})}
                ) as response,
            ):
                if cached and response.status_code == 304:
                    return cached
                _save(response, partial, download)
        except (httpx.InvalidURL, UnicodeError):  # their messages may quote a part of the password
            raise _invalid(download.url) from None
        except (httpx.TooManyRedirects, httpx.UnsupportedProtocol) as error:
            raise InputError(f"{download.shown}: cannot be downloaded ({error}). Check the address.") from None
        except (httpx.HTTPError, SOCKSError) as error:
            raise (InputError if "CERTIFICATE_VERIFY_FAILED" in str(error) else TransientError)(
                f"{download.shown}: the download failed ({redacted(str(error)) or type(error).__name__}). "
                "Check the connection, or put a copy of the file in the data folder."
            ) from None
        _undo_encoding(partial, response.headers.get("content-encoding", "").strip().lower(), download)
        download.check(partial)
        digest = checksum(partial)
        if download.sha256 and digest != download.sha256.lower():
            raise InputError(
                f"{download.shown}: its sha256 is {digest}, not the {download.sha256} in the study. "
                "If the file was revised and you want the revision, update `sha256`."
            )
        asked = {"If-None-Match": "etag", "If-Modified-Since": "last-modified"}
        conditions = {ask: response.headers[told] for ask, told in asked.items() if told in response.headers}
        record = Path(scratch) / "record"
        record.write_text(json.dumps({"url": download.shown, "sha256": digest, "conditions": conditions}))
        partial.replace(folder / digest)
        record.replace(folder / "latest.json")
    return folder / digest


def _save(response: "httpx.Response", target: Path, download: Download) -> None:
    if response.status_code != 200:
        answer = f"{download.shown}: the server answered {response.status_code} {response.reason_phrase}."
        if response.status_code in _RETRY_STATUSES:
            raise TransientError(f"{answer} Try again later, or put a copy of the file in the data folder.")
        raise InputError(f"{answer} Check the file's name and address, or put a copy of it in the data folder.")
    declared = int(response.headers.get("content-length", 0))
    of_all = f" of {declared / 1e6:,.1f}" if declared else ""
    download.progress(f"Downloading {download.shown}")
    reported = time.monotonic()
    with target.open("wb") as file:
        for block in response.iter_raw():
            if max(declared, file.tell() + len(block)) > MAX_BYTES:
                raise InputError(
                    f"{download.shown}: files over {MAX_BYTES >> 30} GB are not downloaded. Fetch it yourself."
                )
            file.write(block)
            if time.monotonic() > reported + 3:
                download.progress(f"Downloading {download.shown}: {file.tell() / 1e6:,.1f}{of_all} MB")
                reported = time.monotonic()


def check_proxies() -> None:
    if name := unusable_proxy():
        raise InputError(f"{name} names a kind of proxy that cannot be used. Start it with http:// or socks5://.")


def _undo_encoding(path: Path, encoding: str, download: Download) -> None:
    """Leave the file as its publisher has it, whose checksum a study may pin.

    Servers say `Content-Encoding: gzip` both when they compress a file on its way and when it is a .gz file already.
    """
    from ..formats.archives import allowance

    if encoding in ("", "identity", "none", "utf-8", "binary"):
        return
    if encoding not in ("gzip", "x-gzip"):
        raise InputError(f"{download.shown}: the server sent it encoded as '{encoding}', unasked. Fetch it yourself.")
    pinned = (download.sha256 or "").lower()
    if pinned == checksum(path):
        return
    limit, plain = min(MAX_BYTES, allowance(path.stat().st_size)), path.with_name("plain")
    try:
        with gzip.open(path) as packed, plain.open("wb") as file:
            if not pinned and download.shown.lower().endswith(".gz") and packed.peek(2)[:2] != b"\x1f\x8b":
                return
            while block := packed.read(1 << 20):
                if file.tell() + len(block) > limit:
                    raise InputError(f"{download.shown}: it unpacks to over {limit >> 20:,} MB. Fetch it yourself.")
                file.write(block)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise TransientError(f"{download.shown}: the compressed download is damaged. Try again later.") from None
    plain.replace(path)


def _without_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = redacted(record.getMessage()), ()
    return True


def _invalid(url: str) -> InputError:
    return InputError(f"'{public_url(url)}' is not a valid address. In a password, write / ? # as %2F %3F %23.")


def _check_address(url: str, download: Download) -> None:
    try:
        parts = urlsplit(url)
        _ = parts.port
    except ValueError:
        raise _invalid(url) from None
    host = parts.hostname or ""
    local = is_loopback(host) and is_loopback(urlsplit(download.url).hostname or "")
    if not host or not (parts.scheme == "https" or (parts.scheme == "http" and local)):
        raise InputError(f"{public_url(url)}: only https addresses are downloaded. Use one, or a copy of the file.")
    if download.public_only and not _is_public(host):
        raise InputError(
            f"{public_url(url)}: a served run does not download from this machine or its private network. "
            "Put a copy of the file in the data folder."
        )


def _is_public(host: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError):
        return True  # the request fails by itself, or a proxy resolves the name
    return all(ipaddress.ip_address(address[4][0]).is_global for address in found)
