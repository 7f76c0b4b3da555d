"""One self-contained HTML page. A template extends `page.html` for the style, and `plots.html` draws its plots."""

import hashlib
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ..words.phrases import counted, number
from ..words.status import caution, stamp


def render(template: str, **context: Any) -> str:
    """Fill a template of `templates/`. Every value is escaped."""
    return _environment().get_template(template).render(context)


def restamp(report: str, manifest: Mapping[str, Any]) -> str:
    """The report of the same results, for another run or a new status. Users' text is escaped, so has no comments."""
    new = render("stamp.html", run=manifest).strip()
    return re.sub("<!--stamp-->.*<!--/stamp-->", lambda _: new, report, count=1, flags=re.DOTALL)


def templates_digest() -> str:
    files = sorted(Path(__file__).with_name("templates").iterdir())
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
