"""Sample a target without latent effects, starting from its mode."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from ...study import Sampler
from ..numerics.matrix_roots import nearest_root
from ..priors.parameters import Scalar, Space
from ..problem import Chains
from .densities import Density, Target
from .mode import Mode, better_mode
from .nuts import Whitening, sample_nuts
from .surface import Surface, climb_density, surface_of
from .surrogate import compile_ahead, sample_surrogate

_ROWS_EACH = 100  # with more rows than this for each parameter, the polynomial is likely to pass its check


@dataclass(frozen=True)
class AtMode:
    """What the sandwich needs beside the draws."""

    target: Target
    surface: Surface
    mode: Mode


def sample_target(
    target: Target,
    scalars: Sequence[Scalar],
    root: np.ndarray,
    settings: Sampler,
    equivalent: Density | Callable[[], Density] | None = None,
) -> Chains[AtMode]:
    """Find the mode and sample from there, by the polynomial if it passes its check.

    `root` is a rough covariance root of the values. `equivalent` is, or makes, a cheaper form of the density.
    """
    if settings.surrogate and np.sum(target.weights) > _ROWS_EACH * len(scalars):
        compile_ahead(len(scalars))
    surface = surface_of(target)
    mode = heaviest_mode(surface, target.space, scalars, root)
    mode, details = replace(mode, root=nearest_root(mode.root)), {}  # one root, whatever the order of the rows
    if mode.found and not mode.rivalled and settings.surrogate:
        chains, check = sample_surrogate(surface, mode, settings)
        details = {"surrogate": asdict(check)}
        if chains is not None:
            return replace(chains, details=details).carrying(AtMode(target, surface, mode))
    start, root = target.space.start(scalars, root)
    whitening = Whitening(mode.position, mode.root, np.empty(0)) if mode.found else Whitening(start, root, np.empty(0))
    density = equivalent() if callable(equivalent) else equivalent or target
    chains = replace(sample_nuts(density, whitening, settings, trusted=mode.found), details=details)
    return chains.carrying(AtMode(target, surface, mode if mode.found else replace(mode, root=root)))


def heaviest_mode(surface: Surface, space: Space, scalars: Sequence[Scalar], root: np.ndarray) -> Mode:
    """Find the mode that holds the most probability.

    A heavy-tailed prior that conflicts with the data can have a mode of its own, so a second search starts there.
    """

    mode = climb_density(surface, *space.start(scalars, root))
    spikes = [replace(s, start=s.prior.arguments[-2]) if _heavy_tailed(s) else s for s in scalars]
    if spikes == list(scalars):
        return mode
    other = climb_density(surface, *space.start(spikes, root))
    return better_mode(lambda position: sum(surface.values(position)), mode, other)


def _heavy_tailed(scalar: Scalar) -> bool:
    own_location = not scalar.default and scalar.kind == "coefficient"
    return own_location and scalar.prior.distribution in ("student_t", "cauchy")
