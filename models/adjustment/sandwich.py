"""The adjustment of a target without latent effects, by the sandwich covariance of its weighted estimate."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ...findings import warning
from ..estimates.arithmetic import NOTABLE_PRIOR_SHARE
from ..estimates.influence import Influence
from ..numerics.matrix_roots import nearest_root, triangular_root
from ..priors.parameters import Scalar, Space
from ..problem import Adjustment, Chains
from ..sampling.from_mode import AtMode
from ..sampling.verification import contradictions
from .fitted import Fitted, priors_are_felt
from .leverage import Leverage, axis_leverage
from .merged_rows import MergedRows
from .normal_limit import TWO_MODES, normal_limit, papers_limit
from .projection import design_warnings, draws_root, project

_AT_ONCE = 2**22  # numbers in a temporary array


def sandwich(
    chains: Chains[AtMode],
    scalars: Sequence[Scalar],
    merged_row: np.ndarray,
    weights: np.ndarray,
    adjustment: Adjustment,
    *,
    refit: bool = False,
    regular: bool = True,
) -> Fitted:
    """Adjust chains from `sample_target`. Row i of the data, with weight `weights[i]`, is row `merged_row[i]` there.

    The design's covariance, inv(H) J inv(H), is taken at the weighted estimate: that has no Monte Carlo error, and is
    what R's survey computes. With `refit`, the target is fitted again under any replicate weights, as it is there.
    """
    state, variance, rows = chains.state, adjustment.variance, MergedRows(merged_row, weights, refit)
    if adjustment.paper:
        limit = papers_limit(chains, scalars, rows, adjustment)
    else:
        limit = normal_limit(chains, scalars, rows, adjustment, regular)
    weighed, influence = limit.weighed, limit.influence @ limit.weighed.gain.T
    exact = limit.exact
    beyond_design = hasattr(variance, "sampling")  # as for groups that span PSUs
    design = triangular_root(variance.deviations(limit.scores)) @ weighed.gain.T if beyond_design else influence.root()
    uneven = None
    if variance.df and adjustment.leverage is not None and not exact:
        uneven = _leverage(state, limit.scores, rows, adjustment)
    positions = project(
        limit.draws,
        design.T,
        weighed.prior_root,
        adjustment,
        uneven if adjustment.leverage else None,
        influence=influence,
        centre=weighed.centre,
        intact=limit.weak,
    )._replace(unadjusted=chains.positions)

    names, published = [scalar.name for scalar in scalars], positions.projected.var(axis=(0, 1), ddof=1)
    share = np.minimum((weighed.prior_root**2).sum(axis=1) / np.maximum(published, 1e-300), 1)
    warnings = [*design_warnings(names, limit.scores, variance), *limit.warnings]
    if refit:
        warnings += contradictions(chains)
    if limit.sampled:
        warnings.append(limit.sampled)
    if uneven is not None and adjustment.widen:
        warnings += uneven.warnings(names, variance.df, 1 - share, bool(adjustment.leverage))
    if not (state.mode.found or exact):
        warnings.append(warning("no-clear-mode"))
    if state.mode.rivalled:
        warnings.append(TWO_MODES)
    if limit.weak is not None and not exact:
        root = draws_root(chains.positions)
        along = root @ np.linalg.qr(np.linalg.solve(root, limit.weak)).Q
        led = (along**2).sum(axis=1) / (root**2).sum(axis=1) > NOTABLE_PRIOR_SHARE
        if found := list(compress(names, led & [scalar.default for scalar in scalars])):
            warnings.append(warning("default-prior-decides", found))
    whole = adjustment.narrow and not (beyond_design or adjustment.paper)
    return Fitted(
        positions,
        positions.map(Space.of(scalars).constrain),
        share,
        exact or priors_are_felt(scalars, share),
        [*dict.fromkeys(warnings)],
        limit.scores,
        influence + Influence.independent(weighed.prior_root.T, "prior") if whole else None,
        limit,
        uneven,
    )


def _leverage(state: AtMode, scores: np.ndarray, rows: MergedRows, adjustment: Adjustment) -> Leverage:
    axes = nearest_root(state.mode.root)
    onto, found = np.linalg.inv(axes), []
    family = getattr(state.target.likelihood, "family", None)  # a user's own likelihood has none
    discrete = family is not None and family.discrete
    for batch in np.array_split(np.arange(len(axes)), min(-(-scores.size // _AT_ONCE), len(axes))):
        information = rows.weighted(state.surface.information(state.mode.position, axes[:, batch]))
        each = zip(information.T, onto[batch] @ scores.T, strict=True)
        found += [axis_leverage(held, pull, rows.weights, adjustment.variance, discrete) for held, pull in each]
    return Leverage(axes, *(np.array(column) for column in zip(*found, strict=True)))
