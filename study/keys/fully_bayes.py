"""Keys of `method: fully-bayes`."""

from ..section import Formula, Section


class FullyBayesKeys(Section):
    """The key of `method: fully-bayes`."""

    selection: Formula | None = None
