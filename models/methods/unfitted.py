"""A subgroup that cannot be fitted. It gets null rows with the reason, so that the others can be published."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...study import Sampler
from ..describe.problem import Description
from ..problem import About, Adjustment, Chains, Posterior, Problem, Quantities


@dataclass(frozen=True)
class Unfitted:
    """A `Problem`."""

    about: About
    kinds: dict[str, str]  # of the quantities that it would have had
    reason: str
    rows: int = 0

    @classmethod
    def like(cls, other: Problem[Any], reason: str) -> "Unfitted":
        """`other` is the problem of a subgroup that can be fitted."""
        kinds = {scalar.name: scalar.kind.replace("threshold", "auxiliary") for scalar in getattr(other, "scalars", ())}
        if isinstance(other, Description):
            kinds = {name: entry.request.kind for entry in other.entries for name in entry.names}
        elif "Intercept" in kinds and list(kinds.values()).count("coefficient") == 1:
            kinds["mean"] = "mean"
        kinds = kinds or dict.fromkeys(other.about.priors or ["(all)"], "coefficient")
        return cls(About(other.about.description, ratio=other.about.ratio), kinds, "").because(reason)

    def because(self, reason: str) -> "Unfitted":
        warning = f"This subgroup cannot be fitted, so its estimates are null: {reason}"
        return replace(self, about=replace(self.about, warnings=(warning,)), reason=reason)

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[None]:
        return Chains(np.empty((settings.chains, settings.draws, 0)), 0, 0.0, "none", None)

    def posterior(self, chains: Chains[None], adjustment: Adjustment) -> Posterior:
        rows = Quantities.null(list(self.kinds), list(self.kinds.values()), chains.positions.shape[:2], self.reason)
        return Posterior([rows], details={"unfitted": self.reason})
