"""Which areas border on which, and the scaled intrinsic autoregression on that graph."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from ...errors import InputError
from ...study.codes import respelt
from ...study.keys.areas import Areas
from .maps import extent, outlines
from .population import Population, table_of

_COLUMNS = 256  # of an inverse, at a time
_SNAP = 1e-7  # of the map's extent: corners this close are one


def factorised(matrix: sparse.sparray) -> SuperLU:
    """Factorise a positive definite matrix, which needs no pivoting."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def log_determinant(factor: SuperLU) -> float:
    return float(np.log(np.abs(factor.U.diagonal())).sum())


def inverse_diagonal(factor: SuperLU) -> np.ndarray:
    size = factor.shape[0]
    blocks = range(0, size, _COLUMNS)
    return np.concatenate([factor.solve(np.eye(size, min(_COLUMNS, size - j), -j)).diagonal(-j) for j in blocks])


@dataclass(frozen=True)
class Graph:
    """The intrinsic autoregression on the areas' graph.

    Each connected part sums to zero and has typical variance 1, and an island is an independent standard normal.

    That is the scaling of Freni-Sterrantino, Ventrucci and Rue (2018).
    """

    root: sparse.csr_array  # (edges + islands, areas); the precision is root' root
    parts: np.ndarray  # (areas, parts) indicators of the parts with several areas
    islands: np.ndarray  # (areas,)
    trace: float  # of the covariance
    log_determinant: float  # of the precision, without its null space

    @classmethod
    def of(cls, pairs: np.ndarray, size: int) -> "Graph":
        count = len(pairs)
        edges = sparse.csr_array(
            (np.tile([1.0, -1.0], count), (np.arange(count).repeat(2), pairs.ravel())), (count, size)
        )
        laplacian = edges.T @ edges
        part = connected_components(laplacian, directed=False)[1]
        sizes = np.bincount(part)
        # Tying one area of each part to zero gives an inverse, and centring that gives the generalised inverse.
        tied = np.zeros(size)
        tied[np.unique(part, return_index=True)[1]] = 1
        factor = factorised(laplacian + sparse.diags_array(tied))
        means = factor.solve(np.ones(size)) / sizes[part]
        islands = sizes[part] == 1
        variances = inverse_diagonal(factor) - 2 * means + (np.bincount(part, means) / sizes)[part]
        variances[islands] = 1
        scales = np.exp(np.bincount(part, np.log(variances)) / sizes)
        lines = [edges.multiply(np.sqrt(scales[part[pairs[:, 0]]])[:, None]), sparse.eye_array(size).tocsr()[islands]]
        determinant = log_determinant(factor) + np.log(sizes).sum() + (sizes - 1) @ np.log(scales)
        parts = (part[:, None] == np.flatnonzero(sizes > 1)).astype(float)
        root = sparse.csr_array(sparse.vstack(lines))
        return cls(root, parts, islands, float((variances / scales[part]).sum()), float(determinant))

    def distance(self, share: float) -> float:
        """The distance from independent effects to those with this spatial share (Riebler and others 2016)."""
        if not 0 < share < 1:
            return 0.0 if share <= 0 else np.inf
        size, parts = self.parts.shape
        mixed = log_determinant(factorised((1 - share) * (self.root.T @ self.root) + share * sparse.eye_array(size)))
        mixed += parts * np.log((1 - share) / share) - self.log_determinant
        return float(np.sqrt(max(share * (self.trace - size) - mixed, 0)))


def neighbour_pairs(keys: Areas, population: Population) -> np.ndarray:
    """The pairs of neighbouring areas, (pairs, 2), each pair once."""
    if isinstance(keys.neighbours, str) and keys.neighbours == "map":
        pairs = _touching(keys, population)
    else:
        table = table_of(keys.neighbours, "neighbours")
        if table.shape[1] < 2:
            raise InputError("areas.neighbours: the table needs two columns, with a pair of adjacent areas a row.")
        header = [name for name in table.columns[:2] if isinstance(name, str)]
        if len(header) == 2 and set(respelt(header, population.labels)) <= set(population.labels):
            raise InputError(
                f"areas.neighbours: the table's header, {', '.join(header)}, is itself a pair of areas. Add a first "
                "row that names the columns, such as area,neighbour."
            )
        table = table.iloc[:, :2].dropna()  # an island may be listed with no neighbour
        pairs = np.column_stack([population.locate(column, "areas.neighbours") for _, column in table.items()])
    pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
    if not len(pairs):
        raise InputError("areas.neighbours: no two areas are neighbours. Check the pairs, or remove the key.")
    return pairs


def _touching(keys: Areas, population: Population) -> np.ndarray:
    """Areas whose outlines share two corners or more: a stretch of border, and not a point."""
    if keys.map is None:
        raise InputError("`neighbours: map` needs `areas.map`, a GeoJSON file of the areas.")
    shapes = outlines(keys, population.labels)
    corners, step = [np.concatenate(rings) for rings in shapes], _SNAP * extent(shapes)
    owners: dict[tuple[float, float], set[int]] = defaultdict(set)
    for area, own in enumerate(corners):
        for x, y in np.round(own / step).tolist():
            owners[x, y].add(area)
    shared = [pair for areas in owners.values() for pair in combinations(sorted(areas), 2)]
    pairs, counts = np.unique(np.array(shared, dtype=int).reshape(-1, 2), axis=0, return_counts=True)
    return pairs[counts > 1]
