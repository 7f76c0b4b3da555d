"""A subgroup that cannot be fitted. It gets null rows with the reason, so that the others can be published."""

from dataclasses import dataclass, replace

from ...findings import Finding, method, warning
from ..estimates.estimate import Estimate
from ..estimates.keys import Key
from ..problem import About, Adjustment, Posterior, Problem


@dataclass(frozen=True)
class Unfitted(Problem):
    about: About
    keys: list[Key]  # of the quantities that it would have had
    why: Finding

    @classmethod
    def like(cls, other: Problem, why: Finding) -> "Unfitted":
        """`other` is the problem of a subgroup that can be fitted."""
        about = replace(other.about, priors={}, variables={}, warnings=(warning("unfitted", why=why),))
        return cls(about, other.outline()[0] or [Key("(all)", "coefficient")], why)

    @property
    def rows(self) -> int:
        return 0

    def outline(self) -> tuple[list[Key], bool]:
        return self.keys, True

    def posterior(self, chains: None, adjustment: Adjustment) -> Posterior:
        return Posterior(
            [Estimate.null(self.keys, adjustment.drawing, why=self.why)], adjustment=method("no-estimates")
        )
