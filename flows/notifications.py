"""Tell people of failed, held and changed runs, through the notification blocks that the operator has saved."""

from collections.abc import Callable, Sequence
from typing import Any

from prefect.blocks.core import Block
from prefect.runtime import flow_run

from ..redaction import redacted
from ..tasks.pipeline.outcome import Outcome
from ..tasks.pipeline.settings import Settings
from .artifacts import report_link

_MOST_WARNINGS = 5
Warn = Callable[[str], None]


def notify_of(outcome: Outcome, settings: Settings, warn: Warn) -> None:
    """Report a run that failed, was held back or has new estimates.

    A run that repeats the one before is not reported.
    """
    status, review = outcome.manifest["status"], outcome.manifest["review"]
    if outcome.failure and (outcome.is_new or status == "complete"):
        event = {"held": "is held back", "failed": "failed"}.get(status, "could not be copied")
        lines = [outcome.failure]
    elif outcome.is_new and outcome.is_latest and review["changed"]:
        event, lines = "has new estimates", [outcome.where, *review["warnings"][:_MOST_WARNINGS]]
    else:
        return
    lines.append(f"Report: {report_link(outcome, settings)}")
    _send(f"{outcome.manifest['study']['name']} {event}", lines, settings.operations.notify, warn)


def notify_of_error(study: str, reason: str, blocks: Sequence[str], warn: Warn) -> None:
    _send(f"{study} failed", [reason], blocks, warn)


def _send(subject: str, lines: Sequence[str], blocks: Sequence[str], warn: Warn) -> None:
    for name in blocks:
        body = redacted("\n".join([*lines, *([f"Run: {flow_run.ui_url}"] if flow_run.ui_url else [])]))
        remedy = "`prefect block ls` lists the saved blocks"
        try:
            block: Any = Block.load(name)
            remedy = "Check its address and credentials"
            with block.raise_on_failure():
                block.notify(body, subject=f"svybayes: {subject}")
        except Exception as error:  # its message is not shown, since it may quote a webhook's secret address
            warn(f"The notification through {name} was not sent ({type(error).__name__}). {remedy}.")
