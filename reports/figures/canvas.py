"""matplotlib figures in one style, which save as journals ask and never touch pyplot's state."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from ...errors import SurveyWarning, listing
from ..words.phrases import printable
from .fonts import fallbacks

WIDTH = 5.0  # inches: a journal's column and a half, and still legible on a phone
COLOURS = ("#1561a8", "#c96f12", "#2c8a5b", "#8a4fa8", "#b3261e", "#5b6675")
_STYLE: Any = {
    "font.family": "sans-serif",
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9,
    "text.parse_math": False,  # a label's $ is a dollar
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "axes.axisbelow": True,
    "grid.color": "#e3e7ec",
    "legend.frameon": False,
    "savefig.dpi": 600,
    "svg.fonttype": "none",
    "svg.hashsalt": "svybayes",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE):
        yield


class Canvas(Figure):
    """A matplotlib figure that a notebook shows without pyplot."""

    lacking: frozenset[str] = frozenset()  # the characters that no installed font has

    def set_texts(self) -> None:
        """Take control characters out of every text, and find fonts for the rest. Call it in the style."""
        texts = [text for text in self._texts() if not (text.get_text().isascii() and text.get_text().isprintable())]
        for text in texts:
            text.set_text(printable(text.get_text()))
        families, lacking = fallbacks({character for text in texts for character in text.get_text()})
        for text in texts if families else ():
            text.set_fontfamily(["sans-serif", *families])
        self.lacking = frozenset(lacking)

    def _texts(self) -> Iterator[Text]:
        """The texts that may hold a user's words.

        Ticks hold only numbers, and asking for them would lay them all out.
        """
        yield from (text for legend in self.legends for text in legend.texts)
        for axes in self.axes:
            yield from (*axes.texts, axes.xaxis.label, axes.yaxis.label)

    def savefig(self, fname: Any, **options: Any) -> None:
        """In an SVG the text stays text, and the reader's fonts draw it."""
        with style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            super().savefig(fname, **options)
        if self.lacking and not str(options.get("format") or fname).casefold().endswith("svg"):
            warnings.warn(
                f"No installed font has the characters {listing(sorted(self.lacking), 8)}, so they are drawn as boxes. "
                "Install one, such as Noto Sans CJK (fonts-noto-cjk on Debian), or save the figures as SVG.",
                SurveyWarning,
                stacklevel=2,
            )

    def svg(self) -> str:
        text = io.StringIO()
        self.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        return text.getvalue()

    def _repr_svg_(self) -> str:
        return self.svg()


def canvas(height: float, left: float, bottom: float, top: float = 0.12, right: float = 0.2) -> tuple[Canvas, Axes]:
    """The axes' height and the margins are in inches. A layout engine would draw each figure twice."""
    whole = height + bottom + top
    figure = Canvas(figsize=(WIDTH, whole))
    return figure, figure.add_axes((left / WIDTH, bottom / whole, (WIDTH - left - right) / WIDTH, height / whole))


def inline(svg: str) -> str:
    """An SVG file as part of a page that holds others."""
    svg = svg[svg.index("<svg") :]
    svg = re.sub("<style.*?</style>", "", svg, flags=re.DOTALL)
    svg = re.sub(r'<svg[^>]*?(viewBox="[^"]*")[^>]*>', r"<svg \1>", svg, count=1)
    return re.sub(r'<g id="[^"]*"', "<g", re.sub(r">\s+<", "><", svg))
