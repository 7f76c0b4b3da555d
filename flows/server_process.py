"""The process that is a Prefect server. `flows.server` starts it with a listening socket and a pipe to stdin."""

import json
import os
import socket
import sys
import threading
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any

from .middleware import RepeatWhileBusy, SameOriginOnly
from .report_pages import WithReports

_GRACE_SECONDS = 15


def main(descriptor: int, temporary: bool) -> None:
    stop = threading.Event()
    threading.Thread(target=_follow_parent, args=(stop,), daemon=True).start()

    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    app = create_app(ephemeral=temporary, final=True)
    start_up = app.router.lifespan_context

    @asynccontextmanager
    async def one_at_a_time(app: Any) -> AsyncIterator[None]:
        """Two servers that start together would both create the database's tables."""
        settings.home.mkdir(parents=True, exist_ok=True)
        async with AsyncExitStack() as stack:
            with FileLock(settings.home / "svybayes-start.lock"):
                await stack.enter_async_context(start_up(app))
            yield

    app.router.lifespan_context = one_at_a_time
    served, password = RepeatWhileBusy(app), settings.server.api.auth_string
    if not temporary:
        studies = json.loads(os.environ["SVYBAYES_STUDIES"])
        served = WithReports(
            served, Path(os.environ["SVYBAYES_OUT"]), studies, password.get_secret_value() if password else None
        )
    guarded = SameOriginOnly(
        served,
        any_host=settings.server.api.auth_string is not None,
        origins=settings.server.api.cors_allowed_origins.split(","),
    )
    server = uvicorn.Server(uvicorn.Config(guarded, log_level="warning", lifespan="on", timeout_graceful_shutdown=3))

    def stop_when_told() -> None:
        stop.wait()
        server.should_exit = True

    threading.Thread(target=stop_when_told, daemon=True).start()
    server.run([socket.socket(fileno=descriptor)])
    os._exit(0)  # tearing down the interpreter would cost every run another second


def _follow_parent(stop: threading.Event) -> None:
    """Stop the server when stdin closes, which happens when the parent is done with it or is killed."""
    os.read(0, 1)
    stop.set()
    time.sleep(_GRACE_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2] == "temporary")
