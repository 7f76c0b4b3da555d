"""Write files and run folders so that they appear whole or not at all, despite crashes and concurrent runs."""

import filecmp
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import InputError
from ..machine import DISK_FULL

LATEST = "latest"
RUN_ID = re.compile(r"\d{8}T\d{6}\.\d{3}Z-[0-9a-f]{4}")
_WORTH_SHARING = 1 << 20  # bytes


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path to write to, which takes the place of `path` if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield scratch
        _sync(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


class RunFolder:
    """One run's folder under `root`. Create it when the run starts: its id records the time."""

    def __init__(self, root: Path, run_id: str | None = None) -> None:
        self.root = root
        self.started = datetime.now(UTC)
        stamp = f"{self.started:%Y%m%dT%H%M%S}.{self.started.microsecond // 1000:03d}Z"
        self.id = run_id or f"{stamp}-{secrets.token_hex(2)}"
        self._staging = root / ".staging"
        link = root / LATEST
        if link.exists() and not link.is_symlink():
            raise InputError(
                f"{link} should be a link to a run, but is a copy. Move it away; the next run makes the link again."
            )
        _require_links(root)
        self._latest_at_start = latest_id(root)

    @contextmanager
    def writing(self, section: str = "") -> Iterator[Path]:
        """Give a hidden folder to fill. If the block ends without an error it becomes `root/section/id`."""
        folder = self._staging / self.id
        self._staging.mkdir(parents=True, exist_ok=True)
        # The system frees a lock when its holder dies, which tells a killed run's folder from a live one's.
        claim = FileLock(self._staging / f"{self.id}.lock")
        with _lock(self.root):
            self._sweep()
            claim.acquire()
        try:
            folder.mkdir()
            yield folder
            self._share_unchanged(folder)
            for path in [*folder.rglob("*"), folder]:
                _sync(path)
            (self.root / section).mkdir(exist_ok=True)
            folder.rename(self.root / section / self.id)
            _sync(self.root / section)
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            claim.release()
            Path(claim.lock_file).unlink(missing_ok=True)

    def make_latest(self) -> bool:
        """Point `latest` at this run, unless a run that started after this one has overtaken it."""
        with _lock(self.root):
            current = latest_id(self.root)
            if current is not None and current != self._latest_at_start and current > self.id:
                return False
            if not (self.root / self.id).is_dir():  # a later run's retention has removed it
                return False
            link = self._staging / LATEST
            link.unlink(missing_ok=True)
            link.symlink_to(self.id, target_is_directory=True)
            link.replace(self.root / LATEST)
            _sync(self.root)
        return True

    def _sweep(self) -> None:
        """Remove what killed runs left half written."""
        for folder in self._staging.glob("removed-*"):
            shutil.rmtree(folder, ignore_errors=True)
        for lock in self._staging.glob("*.lock"):
            with suppress(Timeout, PermissionError), FileLock(lock, timeout=0):
                shutil.rmtree(lock.with_suffix(""), ignore_errors=True)
                lock.unlink(missing_ok=True)

    def _share_unchanged(self, folder: Path) -> None:
        """Hard-link large files that `latest` already has, so that a schedule does not fill the disk with copies."""
        for path in list(folder.rglob("*")):
            if not path.is_file() or path.stat().st_size < _WORTH_SHARING:
                continue
            path.chmod(path.stat().st_mode & ~0o222)  # a write in place would reach every run that shares the file
            earlier = (self.root / LATEST / path.relative_to(folder)).resolve()
            with suppress(OSError):  # no such file, or no hard links here: keep the copy
                if not path.samefile(earlier) and filecmp.cmp(path, earlier, shallow=False):
                    with replacing(path) as scratch:
                        scratch.hardlink_to(earlier)


def remove(root: Path, folder: Path, own: Sequence[Path]) -> bool:
    """Delete the files `own` of a run, unless the run is `latest`. Any other file in its folder stays.

    The first of `own` is the manifest. Either the manifest or the whole folder goes first, in one step, so that no
    reader finds half a run.
    """
    aside = root / ".staging" / f"removed-{secrets.token_hex(4)}"
    with _lock(root):
        if (folder.parent == root and folder.name == latest_id(root)) or not folder.is_dir():
            return False
        inside, folders = set(folder.rglob("*")), {folder / "draws", *(path.parent for path in own)}
        with suppress(OSError):  # a full disk may refuse even this
            if inside <= {*own, *folders}:
                folder.rename(aside)
        for path in own:
            path.unlink(missing_ok=True)
        for emptied in sorted(folders, reverse=True):
            with suppress(OSError):
                emptied.rmdir()
    shutil.rmtree(aside, ignore_errors=True)
    return True


def _lock(root: Path) -> FileLock:
    return FileLock(root / ".staging" / "switch")


def duplicate(source: Path, target: Path) -> None:
    """Put a published file into another run's folder. A large one is read-only, and so can be shared."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with suppress(OSError):
        if source.stat().st_size >= _WORTH_SHARING:
            target.hardlink_to(source)
            return
    shutil.copyfile(source, target)


def _require_links(root: Path) -> None:
    """Raise an InputError if the file system at `root` cannot hold a symbolic link."""
    nearest = next(folder for folder in (root.absolute(), *root.absolute().parents) if folder.is_dir())
    trial = nearest / f".link-{secrets.token_hex(4)}"
    try:
        trial.symlink_to(LATEST)
    except OSError as error:
        if error.errno in DISK_FULL:
            raise
        raise InputError(
            f"{nearest} cannot hold a symbolic link ({error.strerror}), and `{LATEST}` is one. Give --out a folder "
            "on a local disk, and use --copy-to for a shared drive or object storage."
        ) from None
    trial.unlink()


def latest_id(root: Path) -> str | None:
    """The id of the run that `root/latest` points to."""
    link = root / LATEST
    return link.readlink().name if link.is_symlink() else None


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
