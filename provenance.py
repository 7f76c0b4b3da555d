"""A digest of the package's own code, for caches: two installs from git can share a version number."""

import hashlib
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def code_digest(folder: str = "", *libraries: str) -> str:
    """Return a digest of every module under `folder`, by default the whole package, and of the `libraries`'
    versions.
    """
    root = Path(__file__).parent
    digest = hashlib.sha256(" ".join(map(version, libraries)).encode())
    for path in _modules(root / folder):
        digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def _modules(package: Path) -> Iterator[Path]:
    for path in sorted(package.iterdir()):
        if path.suffix == ".py" and path.name != "setup.py":  # a checkout has that file, and a wheel has not
            yield path
        elif (path / "__init__.py").is_file():
            yield from _modules(path)
