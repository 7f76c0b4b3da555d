"""Findings that no fit makes any more. Stored runs still hold their codes, so their words stay."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {
    "thin-spatial-areas": (
        "A typical area has {rows:.0f} rows. With so few, this run's prior pulls {subject} towards zero, and the "
        "intervals run short. Run the study again, which chooses a prior that does not."
    ),
}
