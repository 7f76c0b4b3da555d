"""One self-contained HTML page. A template extends `page.html` for the style, and `plots.html` draws its plots."""

import hashlib
import re
from base64 import b64encode
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ..words.phrases import counted, number
from ..words.status import caution, stamp

_TEMPLATES = Path(__file__).with_name("templates")


def render(template: str, scripts: Sequence[str] = (), **context: Any) -> str:
    """Fill a template of `templates/`. Every value is escaped, and the page may run no code but the `scripts` there."""
    script = "".join((_TEMPLATES / name).read_text(encoding="utf-8") for name in scripts)
    digest = b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return _environment().get_template(template).render(context, script=Markup(script), script_digest=digest)


def restamp(report: str, manifest: Mapping[str, Any]) -> str:
    """Replace the stamp in a finished page, for another run or a new status.

    The stamp lies between two HTML comments. Users' text is escaped, so it cannot imitate them.
    """
    new = render("stamp.html", run=manifest).strip()
    return re.sub("<!--stamp-->.*<!--/stamp-->", lambda _: new, report, count=1, flags=re.DOTALL)


def templates_digest() -> str:
    files = sorted(_TEMPLATES.iterdir())
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__ or "svybayes.reports.pages"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "counted": counted, "whole": lambda value: number(value, 100)}
    environment.filters |= {"stamp": stamp, "caution": caution}
    return environment
