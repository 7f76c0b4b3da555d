"""Prior distributions: how they are written, and their log densities up to a constant."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...errors import InputError, suggestion
from ..numerics.compilation import Array, Number, namespace


@dataclass(frozen=True)
class Distribution:
    arguments: tuple[str, ...]  # all but `location` must be positive
    log_density: Callable[..., Array]  # of a NumPy array, which may be complex, or a JAX one
    support: tuple[float, float] = (-math.inf, math.inf)


def _log(x: Array) -> Array:
    return namespace(x).log(x)


def _student_t(x: Array, df: Number, location: Array, scale: Array) -> Array:
    return -(df + 1) / 2 * _log(1 + ((x - location) / scale) ** 2 / df)


def _logistic(x: Array, location: Array, scale: Array) -> Array:
    xp, z = namespace(x), (x - location) / scale
    far = xp.where(xp.real(z) < 0, -z, z)
    return -far - 2 * xp.log(1 + xp.exp(-far))


_POSITIVE = (0.0, math.inf)
DISTRIBUTIONS = {
    "normal": Distribution(("location", "scale"), lambda x, m, s: -0.5 * ((x - m) / s) ** 2),
    "student_t": Distribution(("df", "location", "scale"), _student_t),
    "cauchy": Distribution(("location", "scale"), lambda x, m, s: _student_t(x, 1.0, m, s)),
    "logistic": Distribution(("location", "scale"), _logistic),
    "lognormal": Distribution(
        ("location", "scale"), lambda x, m, s: -0.5 * ((_log(x) - m) / s) ** 2 - _log(x), _POSITIVE
    ),
    "exponential": Distribution(("rate",), lambda x, rate: -rate * x, _POSITIVE),
    "gamma": Distribution(("shape", "rate"), lambda x, a, b: (a - 1) * _log(x) - b * x, _POSITIVE),
    "inv_gamma": Distribution(("shape", "scale"), lambda x, a, b: -(a + 1) * _log(x) - b / x, _POSITIVE),
    "beta": Distribution(("a", "b"), lambda x, a, b: (a - 1) * _log(x) + (b - 1) * _log(1 - x), (0.0, 1.0)),
    "lkj": Distribution(("eta",), lambda x, eta: (eta - 1) * _log(1 - x**2), (-1.0, 1.0)),
    "flat": Distribution((), lambda x: 0 * x),
}
_SHORTHANDS = ("uniform", "half_normal", "half_cauchy")


@dataclass(frozen=True, eq=False)  # compared by identity: the code may have changed since it was last compiled
class Joint:
    """A user's own log prior, of all of a model's values at once."""

    log_density: Callable[[Array], Array]


@dataclass(frozen=True)
class Prior:
    distribution: str
    arguments: tuple[float, ...] = ()
    lower: float = -math.inf
    upper: float = math.inf
    joint: Joint | None = None  # it multiplies the rest once, however many parameters name it
    power: float = 1.0  # of the joint one

    def __str__(self) -> str:
        if self.joint:
            return "the model's own log_prior"
        bounds = [f"{k}={v:.4g}" for k, v in (("lower", self.lower), ("upper", self.upper)) if math.isfinite(v)]
        return f"{self.distribution}({', '.join([*(f'{value:.4g}' for value in self.arguments), *bounds])})"

    @property
    def support(self) -> tuple[float, float]:
        low, high = DISTRIBUTIONS[self.distribution].support
        return max(low, self.lower), min(high, self.upper)

    def widened(self, factor: float) -> "Prior":
        """Return a prior that is about `factor` times as wide, with the same mode and bounds.

        A scale is multiplied by it. Any other prior is raised to the power 1 / factor², which does that to a normal.
        """
        named, power = dict(zip(DISTRIBUTIONS[self.distribution].arguments, self.arguments, strict=True)), factor**-2

        def raised(shape: float) -> float:
            return 1 + (shape - 1) * power if shape > 1 else shape

        if "location" in named:
            return replace(self, arguments=(*self.arguments[:-1], self.arguments[-1] * factor))
        if self.distribution == "exponential":
            return replace(self, arguments=(named["rate"] / factor,))
        if "shape" in named:  # a gamma, of the value or of its inverse
            shape, rate = self.arguments
            return replace(self, arguments=(raised(shape), rate * power if shape > 1 else rate / factor))
        return replace(
            self, arguments=tuple(map(raised, self.arguments)), power=self.power * power if self.joint else 1
        )


def normal(location: float, scale: float) -> Prior:
    return Prior("normal", (float(location), float(scale)))


def half_t(scale: float) -> Prior:
    return Prior("student_t", (3.0, 0.0, float(scale)), lower=0.0)


def parse_prior(text: str) -> Prior:
    """Read text such as `normal(0, 1, lower=0)`. Nothing in it is evaluated."""
    name, values, keywords = _call(text)
    bounds = {key: keywords.pop(key) for key in ("lower", "upper") if key in keywords}
    if name == "uniform":
        name, values, bounds = "flat", values[2:], dict(zip(("lower", "upper"), values, strict=False)) | bounds
        if len(bounds) != 2:
            raise InputError(f"'{text}' must be written uniform(lower, upper).")
    elif name in _SHORTHANDS:
        name, values, bounds = name.removeprefix("half_"), [0.0, *values][-2:], {"lower": 0.0} | bounds
    if name not in DISTRIBUTIONS:
        known = [*DISTRIBUTIONS, *_SHORTHANDS]
        raise InputError(f"there is no prior '{name}'.{suggestion(name, known)} The priors are {', '.join(known)}.")
    expected = DISTRIBUTIONS[name].arguments
    given = dict(zip(expected, values, strict=False)) | keywords
    if set(given) != set(expected) or len(values) + len(keywords) != len(expected):
        raise InputError(f"'{text}' must be written {name}({', '.join(expected)}), with lower= and upper= if wanted.")
    for key, value in given.items():
        if not math.isfinite(value) or (key != "location" and value <= 0):
            raise InputError(f"'{text}': its {key} must be a {'' if key == 'location' else 'positive, '}finite number.")
    prior = replace(Prior(name, tuple(given[key] for key in expected)), **bounds)
    if not prior.support[0] < prior.support[1]:
        raise InputError(f"'{text}' allows no value. Its lower bound must be below its upper bound.")
    return prior


def _call(text: str) -> tuple[str, list[float], dict[str, float]]:
    try:
        call = ast.parse(text.strip() if "(" in text else f"{text.strip()}()", mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            values = [float(ast.unparse(argument)) for argument in call.args]
            return call.func.id.lower(), values, {str(k.arg): float(ast.unparse(k.value)) for k in call.keywords}
    except (SyntaxError, ValueError, RecursionError):
        pass
    raise InputError(f"'{text}' cannot be read as a prior. Write one with plain numbers, as in normal(0, 1, lower=0).")
