"""Run a pipeline's steps as named Prefect tasks, and show its progress on the flow run's page."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from prefect import Task, get_run_logger
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import Pause, TerminationSignal
from prefect.runtime import flow_run
from prefect.states import Cancelled

from ..data.sources.download import TransientError
from ..errors import FitError, InputError
from ..redaction import redacted
from ..tasks.pipeline.conductor import Conductor
from .pauses import Stopped, obey

T = TypeVar("T")
RETRY_DELAYS = [5.0, 30.0, 120.0]  # seconds
_CHECK_SECONDS = 1.0  # between looks at the run's state, apart from the one before it is published


class _Receipt:
    """What Prefect is given in place of a step's value. From the receipts that a task takes, it draws the graph."""


def _with_items(values: Sequence[Any]) -> list[Any]:
    return [*values, *(item for value in values if type(value) in (list, tuple) for item in value)]


class PrefectConductor(Conductor):
    """A conductor that runs each step as a Prefect task. It must be used inside a flow.

    A task holds no data, and Prefect's cache is off: it would key on a file's name rather than its content, and
    would store survey records as pickles. The stages cache by content themselves.
    """

    def __init__(self, echo: Callable[[str], None] | None = None, period: str = "") -> None:
        """`period` tells the tasks of a backfill's runs apart."""
        super().__init__(echo)
        self._suffix = f" ({period})" if period else ""
        self._checked = 0.0
        self.flow_run = flow_run.id
        self._log = get_run_logger()
        self._percent = 0
        self._receipts: dict[int, tuple[Any, _Receipt]] = {}  # by id; the value is kept so its id is not reused
        self._bar: Any = create_progress_artifact(0, description=f"Progress{self._suffix}")

    def say(self, message: str) -> None:
        super().say(message)
        self._log.info("%s", redacted(message))

    def warn(self, message: str) -> None:
        super().say(f"Warning: {message}")
        self._log.warning("%s", redacted(message))

    def advance(self, share: float) -> None:
        percent = 5 * int(20 * share)
        if percent > self._percent:
            self._percent = percent
            update_progress_artifact(self._bar, percent)

    def checkpoint(self) -> None:
        obey(str(self.flow_run), self.say)
        self._checked = time.monotonic()

    def _perform(
        self, name: str, work: Callable[[], T], inputs: Sequence[Any], transient: tuple[type[Exception], ...]
    ) -> T:
        outcome: list[T] = []
        signals: list[BaseException] = []
        if time.monotonic() > self._checked + _CHECK_SECONDS:
            self.checkpoint()

        def step(after: list[_Receipt]) -> Any:
            try:
                outcome.append(work())
            except (Pause, Stopped, TerminationSignal) as signal:  # which Prefect would log as the task's crash
                signals.append(signal)
                return Cancelled(message="Its flow run was stopped.")
            return _Receipt()

        def worth_retrying(task: Any, task_run: Any, state: Any) -> bool:
            again = isinstance(state.data, transient)
            if again and self.echo:
                self.echo(f"{name}: {state.data}")
            return again

        task = Task(
            step,
            name=name.partition(" ")[0],
            task_run_name=lambda: name + self._suffix,  # a string would be read as a template
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(RETRY_DELAYS) if transient else 0,
            retry_delay_seconds=RETRY_DELAYS,
            retry_condition_fn=worth_retrying if transient else None,
        )
        try:
            receipt = task([self._receipts[id(one)][1] for one in _with_items(inputs) if id(one) in self._receipts])
        finally:
            if signals:
                raise signals[0] from None
        self._receipts |= {id(one): (one, receipt) for one in _with_items(outcome) if one is not None}
        return outcome[0]


def _without_traceback(record: logging.LogRecord) -> bool:
    """Log our own errors without a traceback, which would hide their advice, and log a cancellation as information."""
    if record.exc_info and isinstance(record.exc_info[1], InputError | FitError | TransientError):
        record.msg, record.args, record.exc_info = "%s", (str(record.exc_info[1]),), None
    elif "Finished in state Cancelled" in record.getMessage():
        record.levelno, record.levelname = logging.INFO, "INFO"
    return True


for _logger in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine"):
    logging.getLogger(_logger).addFilter(_without_traceback)
