"""Keys of `method: fully-bayes`."""

from ..section import Section


class FullyBayesKeys(Section):
    """The key of `method: fully-bayes`."""

    selection: str | None = None
