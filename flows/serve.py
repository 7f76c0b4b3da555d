"""Serve a deployment for each study until a signal arrives."""

import asyncio
import logging
import os
import signal
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from .. import __version__
from ..data.text.study_file import read_template
from ..errors import InputError
from ..study import Study
from ..tasks.pipeline.settings import Settings
from .server import ServerError, configured_api, own_server, require_answer

if TYPE_CHECKING:
    from prefect.schedules import Schedule

_POLL_SECONDS = 2


def serve(
    files: Sequence[Path], settings: Settings, host: str, port: int, limit: int, say: Callable[[str], None]
) -> None:
    from prefect.settings import get_current_settings

    paths: dict[str, Path] = {}
    schedules = {}
    for path in files:
        template = read_template(path)
        study, name = template.study(), template.series  # one deployment serves all the periods
        if paths.setdefault(name, path) != path:
            raise InputError(f"{paths[name]} and {path} are both named '{name}'. Rename one study.")
        schedules[name] = _schedule(study, path)
    os.environ.update(replace(settings, studies=paths).environment())  # which each run's process inherits

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ExitStack() as stack:
            if url := configured_api():
                require_answer(url)
                address, alive = get_current_settings().ui_url or url, lambda: True
            else:
                say("Starting a Prefect server")
                address, process = stack.enter_context(own_server(host, port, temporary=False))
                alive = lambda: process.poll() is None  # noqa: E731
                os.environ["SVYBAYES_REPORT_URL"] = settings.operations.report_url or f"{address}/reports"
            say(f"Results go to {settings.out.absolute()}")
            if reports := os.environ.get("SVYBAYES_REPORT_URL"):
                say(f"Reports: {reports.rstrip('/')}/index.html")
            asyncio.run(_poll(schedules, paths, limit, address, alive, say))
    except KeyboardInterrupt:
        pass
    say("Stopped")


def _schedule(study: Study, path: Path) -> "Schedule | None":
    from prefect.client.schemas.schedules import CronSchedule
    from prefect.schedules import Cron
    from pydantic import ValidationError

    if study.schedule is None:
        return None
    cron, timezone = study.schedule.cron, study.schedule.timezone
    try:
        CronSchedule(cron=cron, timezone=timezone)
    except ValidationError as error:
        if error.errors()[0]["loc"] == ("cron",):
            problem = f"cron: '{cron}' is not a cron expression. For 06:00 on Mondays, write \"0 6 * * 1\"."
        else:
            problem = f"timezone: '{timezone}' is not a time zone. Use a name such as America/New_York or UTC."
        raise InputError(f"{path}: schedule.{problem}") from None
    return Cron(cron, timezone=timezone)


async def _poll(
    schedules: "dict[str, Schedule | None]",
    paths: dict[str, Path],
    limit: int,
    ui: str,
    alive: Callable[[], bool],
    say: Callable[[str], None],
) -> None:
    from prefect.runner import Runner
    from prefect.types.entrypoint import EntrypointType

    from .analysis import survey_analysis
    from .form import Form

    # While runs wait their turn, Prefect would say so at every poll.
    logging.getLogger("prefect.runner").addFilter(lambda record: "at capacity" not in str(record.msg))
    runner = Runner(name="svybayes", limit=limit, query_seconds=_POLL_SECONDS)
    forms = []
    for name, schedule in schedules.items():
        deployment = await runner.aadd_flow(
            survey_analysis,
            name=name,
            schedules=[schedule] if schedule else [],
            parameters={"study": name},
            description=f"Fit and publish the study `{name}`. Fits whose data and model have not changed are reused.",
            version=__version__,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        forms.append(Form(deployment, paths[name]))
        await forms[-1].refresh()
    polling = asyncio.create_task(runner.start(webserver=False))
    while not runner.started and not polling.done():
        await asyncio.sleep(0.05)
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    for name, schedule in schedules.items():
        when = f" and at '{schedule.cron}' ({schedule.timezone})" if schedule else ""
        say(f"Serving survey-analysis/{name} on demand{when}")
    say(f"Prefect UI: {ui} (Ctrl-C stops)")
    while not stop.is_set() and not polling.done():
        if not alive():
            polling.cancel()
            raise ServerError("The Prefect server has stopped. Start `svybayes serve` again; finished work is kept.")
        for form in forms:
            await form.refresh()
        await asyncio.sleep(0.2)
    if not polling.done():
        say("Stopping. A run in progress is cancelled, which can take half a minute.")
        await runner.astop()  # also pauses the schedules
    await polling
