"""What every runner offers, and the runner that is this process."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class Workers:
    """Runs each piece in the calling thread. `width` says how many threads may usefully `call` at once."""

    width = 1
    description = "in this process"

    def call(self, work: Callable[[], T]) -> T:
        """Run `work`, which must be picklable, and wait for its result."""
        return work()

    def close(self) -> None:
        """Stop the workers, also in the middle of a piece."""
