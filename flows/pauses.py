"""Obey the UI's Pause and Cancel. Prefect only changes a run's state, and leaves it to the run to notice."""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

import httpx
from prefect.client.orchestration import get_client
from prefect.exceptions import Pause, PrefectException

_POLL_SECONDS = 1.0


class Stopped(BaseException):
    """Someone has ended the run.

    Like Prefect's own signals it is not an `Exception`, so it is never taken for a failed fit.
    """


def obey(flow_run: str, say: Callable[[str], None]) -> None:
    """Wait while the run is paused. A suspended run's process ends, and Resume starts another on the cached fits."""
    state, told = _state_of(flow_run), False
    while state and state.is_paused():
        details = state.state_details
        if details.pause_reschedule:
            say("The run is suspended, and `latest` has not changed. It will go on from its finished fits.")
            raise Pause(state=state)
        if details.pause_timeout and details.pause_timeout < datetime.now(UTC):
            raise Stopped("The run was paused and never resumed, so `latest` has not changed.")
        if not told:
            say("The run is paused, and waits to be resumed")
        time.sleep(_POLL_SECONDS)
        state, told = _state_of(flow_run) or state, True
    if state and (state.is_cancelling() or state.is_final()):
        raise Stopped("The run was cancelled, so `latest` has not changed. The next run reuses its finished fits.")


def _state_of(flow_run: str) -> Any:
    """Return the flow run's state, or None if the server does not answer. The run goes on in that case."""
    try:
        with get_client(sync_client=True) as client:
            return client.read_flow_run(UUID(flow_run)).state
    except (httpx.HTTPError, PrefectException):
        return None
