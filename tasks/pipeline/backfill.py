"""A run for each of several periods. One that fails does not stop the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from ...data.sources.download import TransientError
from ...errors import FitError, InputError
from ...study.parameters import Period, shown
from .settings import Settings

T = TypeVar("T")


class RunStopped(FitError):
    """Someone stopped the run, and so the periods after it too."""


def for_each(periods: Sequence[Period], work: Callable[[Period], T], say: Callable[[str], None]) -> list[T]:
    """Do `work` for each period. Failures are raised together, once every period has had its turn."""
    if len(periods) == 1:
        return [work(periods[0])]
    done: list[T] = []
    failures: dict[str, Exception] = {}
    for number, period in enumerate(periods, 1):
        say(f"Period {number} of {len(periods)}: {shown(period)}")
        try:
            done.append(work(period))
        except RunStopped:
            raise
        except (InputError, FitError, TransientError, OSError) as error:
            failures[shown(period)] = error
            say(f"{shown(period)} failed. The reason is given at the end.")
    if failures:
        lines = [f"{len(failures)} of {len(periods)} periods failed."]
        lines += [f"  {period}: {error}".replace("\n", "\n  ") for period, error in failures.items()]
        kind = InputError if all(isinstance(one, InputError) for one in failures.values()) else FitError
        raise kind("\n".join(lines))
    say(f"All {len(periods)} periods are done")
    return done


def resuming(settings: Settings) -> Settings:
    """The settings for a backfill.

    A period that is up to date gets no new run, so a backfill that was stopped resumes where it was.
    """
    return replace(settings, operations=replace(settings.operations, if_changed=True))
