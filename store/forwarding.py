"""When a held run or a trial is promoted, leave links in its old folder, so that its old addresses still work."""

from contextlib import suppress
from pathlib import Path

from ..reports.pages.rendering import render

_MARK = "<!--forwarded by svybayes-->"


def forward(old: Path, new: Path) -> None:
    """Fill `old` with links to the files of `new`.

    An HTML page gets a redirect instead, because its own links are relative to its folder.
    """
    old.mkdir(exist_ok=True)
    for name in (path.name for path in new.iterdir()):
        with suppress(FileExistsError):
            if name.endswith(".html"):
                with (old / name).open("x", encoding="utf-8") as file:
                    file.write(render("forwarded.html", address=f"../../{new.name}/{name}") + _MARK)
            else:
                (old / name).symlink_to(f"../../{new.name}/{name}")


def stop_forwarding(old: Path) -> None:
    """Remove what `forward` wrote, and nothing else."""
    for path in old.glob("*"):
        with suppress(OSError):
            if path.is_symlink():
                is_ours = path.readlink() == Path("..", "..", old.name, path.name)
            else:
                is_ours = path.suffix == ".html" and path.read_bytes().endswith(_MARK.encode())
            if is_ours:
                path.unlink()
    with suppress(OSError):
        old.rmdir()
