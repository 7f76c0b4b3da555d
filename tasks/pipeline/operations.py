"""The operator's settings for runs that are left alone: copies, retention, limits and notifications."""

import math
import os
import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

from ...errors import InputError

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


@dataclass(frozen=True)
class Operations:
    """Each is an option, and a variable such as SVYBAYES_KEEP_RUNS. All are off unless set."""

    if_changed: bool = False
    keep_runs: int | None = None
    keep_days: float | None = None
    cache_gb: float | None = None
    time_limit: float | None = None  # seconds
    copy_to: str | None = None
    notify: tuple[str, ...] = ()  # Prefect's notification blocks, as type/name
    report_url: str | None = None  # where a browser finds the output folder

    def __post_init__(self) -> None:
        for name in ("keep_runs", "keep_days", "cache_gb", "time_limit"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be a number above 0, not {value:g}.")
        if not all(re.fullmatch(r"[a-z0-9-]+/[a-z0-9-]+", block) for block in self.notify):
            raise InputError(
                "--notify takes a saved Prefect block as type/name, such as slack-webhook/analysts. "
                "`prefect block ls` lists them."
            )
        if self.report_url and not re.fullmatch(r"https?://[^\s@?#]+", self.report_url):
            raise InputError("--report-url must be an http or https address, without a password or a query.")

    @classmethod
    def from_environment(cls) -> Self:
        def text(name: str) -> str:
            return os.environ.get(f"SVYBAYES_{name}", "").strip()

        def number(name: str, pattern: str = r"[0-9]*\.?[0-9]+(e-?[0-9]+)?") -> float | None:
            if text(name) and not re.fullmatch(pattern, text(name)):
                raise InputError(f"SVYBAYES_{name} is '{text(name)}'. Use a number, such as 30.")
            return float(text(name)) if text(name) else None

        runs = number("KEEP_RUNS", "[0-9]+")
        return cls(
            if_changed=text("IF_CHANGED").lower() in ("1", "true", "t", "yes", "y", "on"),
            keep_runs=None if runs is None else int(runs),
            keep_days=number("KEEP_DAYS"),
            cache_gb=number("CACHE_GB"),
            time_limit=duration(text("TIME_LIMIT")),
            copy_to=text("COPY_TO") or None,
            notify=tuple(text("NOTIFY").replace(",", " ").split()),
            report_url=text("REPORT_URL") or None,
        )

    def environment(self) -> dict[str, str]:
        values = {item.name: getattr(self, item.name) for item in fields(self)} | {"notify": ",".join(self.notify)}
        return {f"SVYBAYES_{name.upper()}": str(value or "") for name, value in values.items()}


def duration(text: str | None) -> float | None:
    """Seconds, from the likes of 90s, 45m and 2h."""
    if not text:
        return None
    found = re.fullmatch(r"([0-9]*\.?[0-9]+) *([a-z]*)", text.strip().lower())
    if not found or found[2] not in _SECONDS:
        raise InputError(f"--time-limit: '{text}' is not a length of time. Write it as 90s, 45m or 2h.")
    return float(found[1]) * _SECONDS[found[2]]


def local_folder(path: Path, setting: str) -> Path:
    """Refuse a path that is really an address. `Path` has already turned its two slashes into one."""
    if found := re.match(r"([A-Za-z][A-Za-z0-9+:]+):(/|$)", str(path)):
        raise InputError(
            f"{setting} takes a folder on this machine, not an address ({found[1]}://). To have runs in object "
            "storage, give the address to --copy-to. A data file's https address goes in the study."
        )
    return path
