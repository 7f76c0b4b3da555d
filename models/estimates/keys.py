"""What a quantity is: its name, its kind, and the scale that keeps it within its bounds."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit

_INSIDE = 1e-15
_BEND = 2.0  # standard errors above zero, below which the positive scale turns from a line into a logarithm


class Scale(NamedTuple):
    """A link, between the bounds that `low` and `high` give it.

    The link `positive` is for sums of values that are not negative. It is the quantity's own scale but for the last
    stretch above zero, so that far from zero an interval is the usual one.
    """

    link: Literal["linear", "positive", "log", "logit", "log-log"] = "linear"
    low: float = 0.0
    high: float = 1.0

    @classmethod
    def within(cls, low: float, high: float) -> "Scale":
        return cls("linear") if np.isinf(low) else cls("log", low) if np.isinf(high) else cls("logit", low, high)

    def moved(self, base: np.ndarray, error: np.ndarray, typical: np.ndarray, se: np.ndarray) -> np.ndarray:
        """`base + error` to first order, and never past a bound. A base that is on a bound stays there."""
        if self.link == "linear":
            return base + error
        width = np.maximum(_BEND * se, 1e-300) if self.link == "positive" else self.high - self.low
        width = 1.0 if self.link == "log" else width
        with np.errstate(all="ignore"):
            x, usual = (base - self.low) / width, (typical - self.low) / width
            there, back, slope = _LINKS[self.link]
            inside = (x > 0) & ((x < 1 - _INSIDE) | (self.link in ("positive", "log")))
            step = error / width / np.fmax(slope(x), slope(usual))
            found = self.low + width * back(there(x) + step)
        return np.where(inside & (error != 0), found, base + 0 * error)

    def centre(self, draws: np.ndarray) -> np.ndarray:
        """The mean of a quantity's draws on this scale."""
        if self.link in ("linear", "positive"):
            return draws.mean(axis=0)
        (there, back, _), width = _LINKS[self.link], 1.0 if self.link == "log" else self.high - self.low
        inside = np.clip((draws - self.low) / width, 1e-300, None if self.link == "log" else 1 - _INSIDE)
        return self.low + width * back(there(inside).mean(axis=0))


# Each link, its inverse, and the inverse's slope as a function of the quantity.
_LINKS = {
    "positive": (lambda x: x + np.log(-np.expm1(-x)), lambda y: np.logaddexp(0, y), lambda x: -np.expm1(-x)),
    "log": (np.log, lambda y: np.exp(np.minimum(y, 300)), lambda x: x),
    "logit": (logit, expit, lambda x: x * (1 - x)),
    "log-log": (lambda x: -np.log(-np.log(x)), lambda y: np.exp(-np.exp(-y)), lambda x: -x * np.log(x)),
}
LINEAR, POSITIVE, LOG, LOGIT, LOG_LOG = (Scale(link) for link in ("linear", "positive", "log", "logit", "log-log"))


class Key(NamedTuple):
    name: str
    kind: str
    scale: Scale = LINEAR
    whole: str | None = None  # quantities that have the same one are shares that sum to 1


def keys(names: Iterable[str], kind: str, scale: Scale = LINEAR) -> tuple[Key, ...]:
    return tuple(Key(name, kind, scale) for name in names)


def places_by(values: Iterable[object]) -> dict[object, list[int]]:
    found: dict[object, list[int]] = {}
    for place, value in enumerate(values):
        found.setdefault(value, []).append(place)
    return found


def moved(
    keys: Sequence[Key], base: np.ndarray, error: np.ndarray, typical: np.ndarray, se: np.ndarray | float = 0.0
) -> np.ndarray:
    """As `Scale.moved`, each quantity on its own scale. The last axis of each array runs over the quantities."""
    found, se = np.empty(np.broadcast_shapes(base.shape, error.shape)), np.broadcast_to(se, len(keys))
    for scale in dict.fromkeys(key.scale for key in keys):
        own = [j for j, key in enumerate(keys) if key.scale == scale]
        found[..., own] = scale.moved(base[..., own], error[..., own], typical[own], se[own])
    return found


def summing_to_one(keys: Sequence[Key], draws: np.ndarray) -> np.ndarray:
    """Scale the shares of each whole, in place, after a move that was right only to first order."""
    for whole, own in places_by(key.whole for key in keys).items():
        if whole is not None and len(own) > 1:
            draws[..., own] /= np.nansum(draws[..., own], axis=-1, keepdims=True)
    return draws
