"""How a run ended."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import FitError
from ...reports.words.phrases import fit_title, where_published
from ...store.atomic import LATEST


@dataclass(frozen=True)
class Outcome:
    folder: Path
    manifest: dict[str, Any]
    estimates: pd.DataFrame
    is_latest: bool
    is_new: bool = True  # false if nothing had changed, so that an earlier run stands for this one
    troubles: tuple[str, ...] = ()  # with what comes after publishing, which leave the run as it is
    copy_failure: str | None = None

    @property
    def where(self) -> str:
        if self.is_new:
            return where_published(self.manifest, self.folder, self.is_latest)
        return f"Nothing has changed since {self.folder}, so no run was written"

    def raise_for_failures(self) -> None:
        if failure := self.failure:
            raise FitError(failure)

    @property
    def failure(self) -> str | None:
        """Why the command or the flow fails."""
        report = self.folder / "report.html"
        if failed := [fit for fit in self.manifest["fits"] if not fit["passed"]]:
            lines = [
                f"{len(failed)} of {len(self.manifest['fits'])} fits failed, so `{LATEST}` has not changed.",
                *(
                    f"  {fit_title(fit['analysis'], fit['subgroup'])}: {' '.join(fit['problems'])}"
                    for fit in failed[:5]
                ),
                f"The next run reuses the finished fits. Diagnostics: {report}",
            ]
        elif self.manifest["status"] == "held":
            lines = [
                f"The run breaks the study's expectations, so it is held back and `{LATEST}` has not changed.",
                *(f"  {text}" for text in self.manifest["review"]["broken"][:5]),
                f"Look at {report}\nIf it is right, publish it with: svybayes promote {self.folder}",
            ]
        elif self.copy_failure:
            lines = [f"{self.where}, but the copy failed. The next run completes it.", f"  {self.copy_failure}"]
        else:
            return None
        return "\n".join(lines)
