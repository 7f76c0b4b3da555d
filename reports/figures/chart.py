"""A figure that is yet to be drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .canvas import Canvas

FORMATS = ("pdf", "svg", "png", "tiff")


@dataclass(frozen=True)
class Chart:
    analysis: str
    kind: str  # such as bars, forest, curve or map
    title: str
    note: str  # how to read it
    make: Callable[[ModuleType], "Canvas"]  # given the module `drawing`
    name: str = ""
    number: int = 0

    @property
    def caption(self) -> str:
        return f"Figure {self.number}. {self.title}"

    def draw(self) -> "Canvas":
        from . import canvas, drawing

        with canvas.style():
            figure = self.make(drawing)
            figure.set_texts()
        return figure
