"""Serve the runs' reports and their indexes beside the Prefect UI, so that a run's page can link to its own."""

import base64
import re
import secrets
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from starlette.concurrency import run_in_threadpool
from starlette.responses import FileResponse, HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

if TYPE_CHECKING:
    from ..store.catalogue import Entry

_INDEX = re.compile(r"/reports(?:/(?P<study>[\w-]+))?(?P<page>/index\.html|/?)")
# Only pages, documents and figures are served. The Parquet files are not, since they hold respondents' records.
_READABLE = re.compile(
    r"/reports/(?P<study>[\w-]+)/(?P<section>(?:partial|failed|trial|held)/)?(?P<run>\w[\w.-]*)/"
    r"(?P<file>\w[\w-]*\.(?:html|xlsx|docx)|figures/\w[\w-]*\.svg)"
)
# Without allow-same-origin, a page's script cannot use Prefect's API.
_HEADERS = {"Content-Security-Policy": "sandbox allow-downloads allow-scripts", "Cache-Control": "no-cache"}
_GONE = '<!doctype html><p>There is no such report. Its run may have been removed. <a href="/reports/">All studies</a>'


class WithReports:
    """Answers under /reports for the served studies, with the server's password if it has one."""

    def __init__(self, app: ASGIApp, out: Path, studies: Collection[str], password: str | None) -> None:
        self.app, self.out, self.studies = app, out, studies
        self.credentials = b"Basic " + base64.b64encode(password.encode()) if password else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        ours = scope["type"] == "http" and f"{scope['path']}/".startswith("/reports/")
        await (await run_in_threadpool(self._answer, scope) if ours else self.app)(scope, receive, send)

    def _answer(self, scope: Scope) -> Response:
        given, path = dict(scope["headers"]).get(b"authorization", b""), scope["path"]
        if self.credentials and not secrets.compare_digest(given, self.credentials):
            return PlainTextResponse("Sign in as for the Prefect UI.", 401, {"WWW-Authenticate": 'Basic realm="runs"'})
        answer = None
        with suppress(OSError):  # such as a name that is too long
            if found := _INDEX.fullmatch(path):
                answer = self._index(found["study"]) if found["page"] else RedirectResponse(f"{path}/")
            elif (found := _READABLE.fullmatch(path)) and self._runs(found["study"]):
                answer = self._file(found["study"], found["section"] or "", found["run"], found["file"])
        return answer or HTMLResponse(_GONE, 404, _HEADERS)

    def _runs(self, study: str) -> list["Entry"]:
        """Return the runs in a study's folder, but only if it is that of a served study or of one of its periods."""
        from ..store.catalogue import entries

        runs = entries(self.out / study)
        return runs if study in self.studies or any(run.series in self.studies for run in runs) else []

    def _index(self, study: str | None) -> Response | None:
        """Build an index page. The stored one cannot be used, since it also lists studies that are not served."""
        from ..reports.pages.indexes import runs_page, studies_page

        if study:
            return HTMLResponse(runs_page(runs), headers=_HEADERS) if (runs := self._runs(study)) else None
        found = {folder.name: runs for folder in sorted(self.out.glob("[!.]*/")) if (runs := self._runs(folder.name))}
        return HTMLResponse(studies_page(found), headers=_HEADERS)

    def _file(self, study: str, section: str, run: str, name: str) -> Response | None:
        from ..store.manifest import read_manifest

        if section and (self.out / study / run).is_dir():  # it was promoted
            return RedirectResponse(f"/reports/{study}/{run}/{name}")
        folder = (self.out / study / section / run).resolve()
        is_ours = name == "report.html" or name in read_manifest(folder).get("files", ())
        return FileResponse(folder / name, headers=_HEADERS) if is_ours and (folder / name).is_file() else None
