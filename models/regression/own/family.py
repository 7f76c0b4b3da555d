"""A user's own model as a family.

Its likelihood and mean see the formula only through `x @ beta`, for each vector `beta` that the terms label. So they
can be called with the linear predictors in place of `x`, and with unit vectors in place of those parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ....errors import InputError
from ...families import Family, Outcome, Response
from ...numerics.compilation import Array, PyTree, compiled, pytree, static
from .interface import Bound, Model

_AT_ONCE = 4096  # means in one call, so that one compilation serves arrays of any shape


@dataclass(frozen=True)
class OwnFamily(Family):
    """The family of a user's model.

    Its link is `identity` or `log` where the mean has that form, and otherwise `own`.
    """

    bound: Bound  # of the parameters beside the coefficients
    vectors: tuple[str, ...]  # the coefficients of each linear predictor

    name = "own"
    links: ClassVar = {"identity": None, "log": None, "own": None}
    own_centre = "stated"

    @property
    def regular(self) -> bool:
        return False

    def read(self, response: Response) -> Outcome:
        y, count = response.numbers(self.name), len(self.vectors)
        scale = response.spread(y) if self.link == "identity" else 1.0
        prefixes = tuple(f"{name}:" for name in self.vectors) if count > 1 else ("",)
        events, trials = (y[None], np.ones(len(y))) if self.binary else (None, None)
        return Outcome(y[None], [0.0] * count, scale, predictors=prefixes, events=events, trials=trials)

    def parameters(self, auxiliary: Array) -> dict[str, Array]:
        return self.bound.unpack(auxiliary) | dict(zip(self.vectors, jnp.eye(len(self.vectors)), strict=True))

    def log_density(self, eta: Array, auxiliary: Array, y: PyTree) -> Array:
        *predictors, response = jnp.broadcast_arrays(*eta, y[0])
        x = jnp.stack([own.ravel() for own in predictors], axis=1)
        return self.bound.model.log_likelihood(self.parameters(auxiliary), response.ravel(), x).reshape(response.shape)

    def mean(self, eta: np.ndarray, auxiliary: np.ndarray) -> np.ndarray:
        parts = np.broadcast_arrays(*eta, *auxiliary)
        cells, found = np.stack([part.ravel() for part in parts], axis=1), [np.zeros(0)]
        for start in range(0, len(cells), _AT_ONCE):
            own = cells[start : start + _AT_ONCE]
            found.append(_means(_Static(self), np.resize(own, (_AT_ONCE, len(parts))))[: len(own)])
        return np.concatenate(found).reshape(1, *parts[0].shape)

    def recipe(self, auxiliary: np.ndarray) -> dict[str, Any]:
        """JSON from which `restored_family` makes it again, with a few means by which to know the model."""
        layout = self.bound.layout
        return {
            "class": type(self.bound.model).__name__,
            "vectors": list(self.vectors),
            "layout": {name: at if isinstance(at, int) else [at.start, at.stop] for name, at in layout.items()},
            "probe": {"at": auxiliary.tolist(), "means": np.nan_to_num(self._probed(auxiliary)).tolist()},
        }

    def _probed(self, auxiliary: np.ndarray) -> np.ndarray:
        return self.mean(np.sin(1.0 + np.arange(3 * len(self.vectors))).reshape(-1, 3), auxiliary)[0]


class OwnPositive(OwnFamily):
    support = "positive"


class OwnCounts(OwnFamily):
    support = "counts"


class OwnBinary(OwnFamily):
    support = "binary"


@pytree
class _Static:
    family: OwnFamily = static()


@compiled
def _means(own: _Static, cells: Array) -> Array:
    """The model's mean for each row of `cells`, which has the linear predictors and then the other parameters."""
    family, count = own.family, len(own.family.vectors)
    model: Any = family.bound.model

    def mean(cell: Array) -> Array:
        return jnp.reshape(model.mean(family.parameters(cell[count:]), cell[None, :count]), ())

    return jax.vmap(mean)(cells)


def restored_family(link: str, recipe: Mapping[str, Any], model: Model | None, needs_mean: bool) -> OwnFamily:
    """Make a family again from its recipe. A run holds no code, so the user must give the model again."""
    layout = {name: at if isinstance(at, int) else slice(*at) for name, at in recipe["layout"].items()}
    family = OwnFamily(link, Bound(model, layout), tuple(recipe["vectors"]))  # pyright: ignore[reportArgumentType]
    if not needs_mean:
        return family
    if model is None:
        raise InputError(f"a run holds no code, so pass your model again, as in model={recipe['class']}.")
    same = type(model).__name__ == recipe["class"] and hasattr(model, "mean")
    if not (
        same and np.allclose(np.nan_to_num(family._probed(np.array(recipe["probe"]["at"]))), recipe["probe"]["means"])
    ):
        raise InputError(f"this is not the model that was fitted, {recipe['class']}, or its `mean` has changed since.")
    return family
