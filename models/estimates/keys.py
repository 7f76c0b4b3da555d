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
    stretch above zero, so that far from zero an interval is the usual one. It and `log` have only the bound `low`, and
    `high` says on which side of it the quantity lies. `clipped` is the quantity's own scale, and stops at both bounds.
    """

    link: Literal["linear", "positive", "log", "logit", "log-log", "clipped"] = "linear"
    low: float = 0.0
    high: float = 1.0

    @classmethod
    def within(cls, low: float, high: float) -> "Scale":
        if np.isinf(low):
            return cls("linear")
        return cls("log", low, low + 1) if np.isinf(high) else cls("logit", low, high)

    @property
    def one_sided(self) -> bool:
        return self.link in ("positive", "log")

    @property
    def not_negative(self) -> bool:
        return self.link != "linear" and self.low >= 0 and (self.low < self.high if self.one_sided else self.high >= 0)

    def mapped(self, factor: float, constant: float) -> "Scale":
        """The scale of `constant + factor * quantity`, whose limits are then that function of the quantity's limits."""
        low, high = constant + factor * self.low, constant + factor * self.high
        if self.link == "linear" or not abs(high - low) > 0:
            return LINEAR
        high = low + float(np.sign(high - low)) if self.one_sided else high
        return Scale(self.link, *sorted([low, high]) if self.link == "logit" else (low, high))

    def _width(self, se: np.ndarray | float) -> np.ndarray | float:
        return (self.high - self.low) * (np.maximum(_BEND * se, 1e-300) if self.link == "positive" else 1.0)

    def distance(self, base: np.ndarray, target: float, se: np.ndarray) -> np.ndarray:
        """The error by which `moved` takes `base` to `target`; infinite where that is past a bound."""
        if self.link == "linear":
            return target - base
        (there, _, slope), width = _LINKS[self.link], self._width(se)
        with np.errstate(all="ignore"):
            x, end = (base - self.low) / width, np.clip((target - self.low) / width, 0, None if self.one_sided else 1)
            found = (there(end) - there(x)) * slope(x) * width
        return np.where(np.isnan(found), target - base, found)

    def moved(self, base: np.ndarray, error: np.ndarray, typical: np.ndarray, se: np.ndarray) -> np.ndarray:
        """`base + error` to first order, and never past a bound. A base that is on a bound stays there."""
        if self.link == "linear":
            return base + error
        width = self._width(se)
        with np.errstate(all="ignore"):
            x, usual = (base - self.low) / width, (typical - self.low) / width
            there, back, slope = _LINKS[self.link]
            inside = (x > 0) & ((x < 1 - _INSIDE) | self.one_sided)
            step = error / width / np.fmax(slope(x), slope(usual))
            found = self.low + width * back(there(x) + step)
        return np.where(inside & (error != 0), found, base + 0 * error)

    def centre(self, draws: np.ndarray) -> np.ndarray:
        """The mean of a quantity's draws on this scale."""
        if self.link in ("linear", "positive"):
            return draws.mean(axis=0)
        (there, back, _), width = _LINKS[self.link], self.high - self.low
        inside = np.clip((draws - self.low) / width, 1e-300, None if self.link == "log" else 1 - _INSIDE)
        return self.low + width * back(there(inside).mean(axis=0))


# Each link, its inverse, and the inverse's slope as a function of the quantity.
_LINKS = {
    "positive": (lambda x: x + np.log(-np.expm1(-x)), lambda y: np.logaddexp(0, y), lambda x: -np.expm1(-x)),
    "log": (np.log, lambda y: np.exp(np.minimum(y, 300)), lambda x: x),
    "logit": (logit, expit, lambda x: x * (1 - x)),
    "log-log": (lambda x: -np.log(-np.log(x)), lambda y: np.exp(-np.exp(-y)), lambda x: -x * np.log(x)),
    "clipped": (lambda x: x, lambda y: np.clip(y, 0, 1), np.ones_like),
}
CLIPPED = Scale("clipped")
LINEAR, POSITIVE, LOG, LOGIT, LOG_LOG = (Scale(link) for link in ("linear", "positive", "log", "logit", "log-log"))


class Key(NamedTuple):
    name: str
    kind: str
    scale: Scale = LINEAR
    whole: str | None = None  # quantities with the same `whole` are shares that sum to 1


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
