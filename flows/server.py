"""Find a Prefect server, or start one that lasts no longer than this process."""

import logging
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import httpx

from ..data.sources.download import check_proxies
from ..errors import InputError
from ..machine import is_loopback
from ..redaction import public_url, redacted

_START_SECONDS = 600  # the first start builds a database, perhaps on a busy machine
# If the server wrote task states one by one, it would fall behind a quick run and lose them when it stops.
# A pending batch is written when it stops.
_TEMPORARY_SETTINGS = {"PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "500"}


class ServerError(ConnectionError):
    """The Prefect server did not start or does not answer; commands exit with 1."""


def configured_api() -> str | None:
    """PREFECT_API_URL, from the environment or the Prefect profile."""
    from prefect.settings import get_current_settings

    check_proxies()
    return get_current_settings().api.url or None


@contextmanager
def connected(say: Callable[[str], None], meanwhile: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Let flows run in the block: on the configured server, else on a temporary one that starts during `meanwhile`."""
    if url := configured_api():
        require_answer(url)
        quiet_console()
        yield
        return
    say("Starting a temporary Prefect server (--no-prefect runs without one)")
    with own_server("127.0.0.1", 0, temporary=True, meanwhile=meanwhile):
        quiet_console()
        yield


def require_answer(url: str) -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        try:
            client.read_flows(limit=1)  # unlike the health check, this needs the password
        except httpx.HTTPError as error:
            reason = redacted(str(error)).partition("\n")[0] or type(error).__name__
            raise ServerError(
                f"PREFECT_API_URL is {public_url(url)}, but no Prefect server there accepts requests ({reason}).\n"
                "Start it and check PREFECT_API_AUTH_STRING, or unset PREFECT_API_URL to have a server started."
            ) from None


def quiet_console() -> None:
    """Stop Prefect's log from repeating our own progress on the terminal. The server still gets it."""
    import prefect.main  # noqa: F401  (sets logging up)

    for handler in logging.getLogger().handlers:
        if handler.name == "console":
            handler.addFilter(lambda record: not record.name.startswith("prefect") or "SVYBAYES_DEBUG" in os.environ)


@contextmanager
def own_server(
    host: str, port: int, *, temporary: bool, meanwhile: Callable[[], object] = lambda: None
) -> Iterator[tuple[str, "subprocess.Popen[bytes]"]]:
    """Start a server and point Prefect at it. A temporary one has no UI and no scheduler. Port 0 is any free port."""
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    password = settings.server.api.auth_string
    if not is_loopback(host) and not (password and password.get_secret_value()):
        raise InputError(
            f"--host {host} would let anyone on the network run code as you. Set PREFECT_SERVER_API_AUTH_STRING to "
            "user:password, or keep the default address and use an SSH tunnel."
        )
    with tempfile.TemporaryFile() as log:
        with _listen(host, port) as listener:
            address = _address(listener)
            _bypass_proxy(httpx.URL(address).host)
            environment = {
                "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": address,
                "PREFECT_SERVER_UI_API_URL": "/api",
                "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
                "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(settings.home / "svybayes-ui"),
                **(_TEMPORARY_SETTINGS if temporary else {}),
                **os.environ,
                "PREFECT_API_URL": f"{address}/api",
            }
            mode = "temporary" if temporary else "full"
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.server_process", str(listener.fileno()), mode],
                env=environment,
                pass_fds=[listener.fileno()],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C reaches us first, so that the run's last state is still recorded
            )
        try:
            meanwhile()
            if not _wait_until_up(address, process):
                log.seek(0)
                last = "\n  ".join(log.read().decode(errors="replace").strip().splitlines()[-4:])
                raise ServerError(
                    f"The Prefect server did not start:\n  {last}\nIf its database in {settings.home} is damaged or "
                    "from a newer Prefect, set PREFECT_HOME to another folder. If Prefect is older than its libraries, "
                    "run `pip install -U prefect`. `run --no-prefect` needs no server."
                )
            with _pointed_at(address, password.get_secret_value() if password else None):
                yield address, process
        finally:
            process.communicate()  # closes stdin, which the server takes as the sign to stop


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host} port {port}: {error.strerror}. Choose another --port, or set PREFECT_API_URL "
            "to use a Prefect server that is already running."
        ) from None


def _address(listener: socket.socket) -> str:
    bound, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(bound) or bound
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _bypass_proxy(host: str) -> None:
    listed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    if listed != "*":
        os.environ.update(dict.fromkeys(("no_proxy", "NO_PROXY"), f"{listed},{host}".lstrip(",")))


def _wait_until_up(address: str, process: "subprocess.Popen[bytes]") -> bool:
    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False, timeout=2) as client:
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(f"{address}/api/health").is_success:
                    return True
            time.sleep(0.1)
    return False


@contextmanager
def _pointed_at(address: str, password: str | None) -> Iterator[None]:
    from prefect import settings
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    updates = {"PREFECT_API_URL": f"{address}/api", "PREFECT_UI_URL": address}
    updates |= {"PREFECT_API_AUTH_STRING": password} if password else {}
    with settings.temporary_settings({getattr(settings, name): value for name, value in updates.items()}):
        try:
            yield
        finally:
            # Task states and logs are sent in the background, and must arrive before the server goes.
            APILogWorker.drain_all(timeout=20)
            EventsWorker.drain_all(timeout=20)
