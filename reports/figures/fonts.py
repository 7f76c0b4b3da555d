"""Fonts for the characters that the figures' own font lacks, such as Chinese, Japanese and Korean ones."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from matplotlib import font_manager, get_data_path
from matplotlib.ft2font import FT2Font

_PREFERRED = ("noto", "sourcehan", "pingfang", "hiragino", "msyh", "yugoth", "malgun", "wqy", "droid", "dejavu")


def fallbacks(characters: set[str]) -> tuple[list[str], set[str]]:
    """The families of installed fonts that have what the style's font lacks, and the characters that none has."""
    own = font_manager.findfont(font_manager.FontProperties(family=["sans-serif"]))
    families, lacking = [], {one for one in characters - {"\n"} if ord(one) not in _codes(own)}
    for path in _installed() if lacking else ():
        with suppress(OSError, RuntimeError, NotImplementedError):  # a damaged font, or one of bitmaps
            if found := {one for one in lacking if ord(one) in _codes(path)}:
                families.append(_family(path))
                lacking -= found
        if not lacking:
            break
    return families, lacking


def _installed() -> Iterator[str]:
    """The paths of the installed fonts, best first.

    Matplotlib's own list is made once, so it lacks fonts installed later.
    """

    def rank(path: str) -> tuple[int, bool, str]:
        name = Path(path).name.casefold()
        place = next((place for place, start in enumerate(_PREFERRED) if name.startswith(start)), len(_PREFERRED))
        return place, "sans" not in name or "regular" not in name, name

    yield str(Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))
    yield from sorted(font_manager.findSystemFonts(), key=rank)


@cache
def _codes(path: str) -> frozenset[int]:
    return frozenset(FT2Font(path).get_charmap())


@cache
def _family(path: str) -> str:
    font_manager.fontManager.addfont(path)
    return FT2Font(path).family_name
