"""The outlines in the GeoJSON of `areas.map`, for the report's map and for finding neighbours."""

from typing import Any

import numpy as np

from ...errors import InputError, label, listing, suggestion
from ...study.keys.areas import Areas, Loaded
from .population import positions

_STEPS = 1500  # across a map as it is drawn: finer than a page can show


def outlines(keys: Areas, labels: list[str]) -> list[list[np.ndarray]]:
    """Each area's rings, with holes running clockwise. The map may have more areas, and several features for one."""
    found = outlines_by_name(keys.map, keys.map_key or keys.by, "areas.map", "areas.map_key")
    shapes = list(found.values())
    return [shapes[at] for at in positions(labels, list(found), "areas.map lacks areas that the population table has")]


def outlines_by_name(given: Any, key: str, where: str, key_where: str) -> dict[str, list[np.ndarray]]:
    """Each feature's rings, by its property `key`.

    `where` and `key_where` are the study's keys for the map and for that property, as errors name them.
    """
    collection, found = given.content if isinstance(given, Loaded) else given, {}
    if not isinstance(collection, dict) or not collection["features"]:
        raise InputError(f"{where}: there are no outlines. Give a GeoJSON feature collection of the areas.")
    for number, feature in enumerate(collection["features"], 1):
        try:
            properties = {"id": feature.get("id")} | dict(feature.get("properties") or {})
            rings = _rings(feature["geometry"])
        except (AttributeError, IndexError, KeyError, TypeError, ValueError, RecursionError):
            rings, properties = [], {}
        if not rings or not all(np.isfinite(ring).all() for ring in rings):
            raise InputError(f"{where}: feature {number} is no polygon. Keep only the areas' own outlines.")
        name = next((value for own, value in properties.items() if own.casefold() == key.casefold()), None)
        if name is None:
            hint = suggestion(key, properties) or f" It has {listing(own for own in properties if own != 'id')}."
            raise InputError(f"{where}: feature {number} has no property '{key}'.{hint} Name it in `{key_where}`.")
        found.setdefault(label(name), []).extend(rings)
    return found


def extent(shapes: list[list[np.ndarray]]) -> float:
    return max(float(np.ptp(np.concatenate([ring for rings in shapes for ring in rings]), axis=0).max()), 1e-300)


def simplified(shapes: list[list[np.ndarray]]) -> list[list[list[list[float]]]]:
    """Move the corners to a grid, so that neighbours still meet, and drop repeated corners."""
    step = 10.0 ** np.floor(np.log10(extent(shapes) / _STEPS) + 0.5)

    def coarse(ring: np.ndarray) -> list[list[float]]:
        snapped = np.round(ring / step)
        kept = np.append(True, np.diff(snapped, axis=0).any(axis=1))
        return np.round(snapped[kept] * step, 12).tolist()

    return [[coarse(ring) for ring in rings] for rings in shapes]


def _rings(geometry: dict[str, Any]) -> list[np.ndarray]:
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings(part)]
    rings = []
    for polygon in {"Polygon": [geometry["coordinates"]], "MultiPolygon": geometry["coordinates"]}[geometry["type"]]:
        for number, corners in enumerate(polygon):
            ring = np.array(corners, dtype=float)[:, [0, 1]]
            x, y = (ring - ring[0]).T
            clockwise = x @ np.roll(y, -1) < y @ np.roll(x, -1)
            rings.append(ring if clockwise == bool(number) else ring[::-1])
    return rings
