"""Keys of small-area estimates, by `method: fay-herriot` or by poststratifying a regression."""

from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import AfterValidator, PlainSerializer

from ..section import Names, Section


@dataclass(frozen=True)
class Loaded:
    """A table or map that has been read. It is compared by its path and checksum, and recorded by its path."""

    path: str
    sha256: str
    content: Any = field(repr=False, compare=False)  # a data frame, or parsed GeoJSON


def _table(value: Any) -> Any:
    if value is None or isinstance(value, str | Loaded) or hasattr(value, "iloc"):  # `iloc` marks a data frame
        return value
    if hasattr(value, "__fspath__"):
        return str(value)
    raise ValueError("this should be the path of a table or, in Python, a pandas data frame.")


def _shapes(value: Any) -> Any:
    value = getattr(value, "__geo_interface__", value)
    if value is None or isinstance(value, str | Loaded) or (isinstance(value, dict) and "features" in value):
        return value
    if hasattr(value, "__fspath__"):
        return str(value)
    raise ValueError("this should be the path of a GeoJSON file or, in Python, a GeoJSON feature collection.")


def _recorded(value: Any) -> Any:
    return value.path if isinstance(value, Loaded) else value


Table = Annotated[Any, AfterValidator(_table), PlainSerializer(_recorded)]
Shapes = Annotated[Any, AfterValidator(_shapes), PlainSerializer(_recorded)]


class Areas(Section):
    """Small-area estimates for each level of `by`, from `method: fay-herriot` or by poststratifying a regression."""

    by: str
    population: Table = None
    count: str | None = None
    neighbours: Table = None  # or the word `map`, to derive them from the map's borders
    se: str | None = None
    map: Shapes = None
    map_key: str | None = None  # the property that names an area; `by` if left out
    regions: Names = []  # columns of the population table
    below: float | None = None  # estimate the share of units whose response is below this
    exceeds: float | None = None  # give the probability that an area's value is above this
    benchmark: bool = False


class AreaKeys(Section):
    """The key that asks for small-area estimates."""

    areas: Areas | None = None
