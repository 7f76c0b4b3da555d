"""One self-contained HTML page. A template extends `page.html` for the style, and `plots.html` draws its plots."""

import base64
import hashlib
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ..words.phrases import counted, number
from ..words.status import caution, stamp

_TEMPLATES = Path(__file__).with_name("templates")


def render(template: str, **context: Any) -> str:
    """Fill a template of `templates/`. Every value is escaped."""
    return _environment().get_template(template).render(context)


def restamp(report: str, manifest: Mapping[str, Any]) -> str:
    """The report of the same results, for another run or a new status. Users' text is escaped, so has no comments."""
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
    script = (_TEMPLATES / "sortable.js").read_text(encoding="utf-8")  # the only one that a page's policy lets run
    environment.globals["sortable_script"] = Markup(f"<script>{script}</script>")
    environment.globals["sortable_digest"] = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment
