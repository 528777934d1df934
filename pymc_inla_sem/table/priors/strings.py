"""Prior strings such as `gamma(1,.5)[sd]`: reading them, and the distributions that they name."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from pymc_inla_sem.errors import SemError, suggestion
from pymc_inla_sem.syntax.expressions import constant_value, parse_expression
from pymc_inla_sem.syntax.tokens import Cursor, tokenize


@dataclass(frozen=True)
class Family:
    """A family's arguments, those that must be positive, its support, and its name and keywords in SciPy."""

    arguments: tuple[str, ...]
    positive: tuple[int, ...]
    support: tuple[float, float]
    scipy_name: str
    scipy_keywords: Callable[..., dict[str, Any]]


_REAL, _POSITIVE = (-np.inf, np.inf), (0.0, np.inf)
FAMILIES = {
    "normal": Family(("mean", "sd"), (1,), _REAL, "norm", lambda m, s: {"loc": m, "scale": s}),
    "student_t": Family(
        ("df", "location", "scale"), (0, 2), _REAL, "t", lambda df, m, s: {"df": df, "loc": m, "scale": s}
    ),
    "cauchy": Family(("location", "scale"), (1,), _REAL, "cauchy", lambda m, s: {"loc": m, "scale": s}),
    "gamma": Family(("shape", "rate"), (0, 1), _POSITIVE, "gamma", lambda a, r: {"a": a, "scale": 1 / r}),
    "inv_gamma": Family(("shape", "scale"), (0, 1), _POSITIVE, "invgamma", lambda a, s: {"a": a, "scale": s}),
    "lognormal": Family(("meanlog", "sdlog"), (1,), _POSITIVE, "lognorm", lambda m, s: {"s": s, "scale": np.exp(m)}),
    "exponential": Family(("rate",), (0,), _POSITIVE, "expon", lambda rate: {"scale": 1 / rate}),
    "half_normal": Family(("sd",), (0,), _POSITIVE, "halfnorm", lambda s: {"scale": s}),
    "beta": Family(("a", "b"), (0, 1), (0.0, 1.0), "beta", lambda a, b: {"a": a, "b": b}),
    "uniform": Family(("lower", "upper"), (), _REAL, "uniform", lambda a, b: {"loc": a, "scale": b - a}),
    "lkj": Family(("eta",), (0,), (0.0, 1.0), "beta", lambda eta: {"a": eta, "b": eta}),
}
_SPELLINGS = {name.replace("_", ""): name for name in FAMILIES} | {"lkjcorr": "lkj"}


def _normal(method: str, value: Any, mean: Any, sd: Any) -> Any:
    sign = -1 if method in ("sf", "isf") else 1
    if method in ("ppf", "isf"):
        return mean + sign * sd * scipy.special.ndtri(value)
    standard = (value - mean) / sd
    if method == "logpdf":
        return -np.square(standard) / 2 - np.log(sd * np.sqrt(2 * np.pi))
    return scipy.special.ndtr(sign * standard)


def _gamma(method: str, value: Any, shape: Any, rate: Any) -> Any:
    special = scipy.special
    if method in ("ppf", "isf"):
        return (special.gammaincinv if method == "ppf" else special.gammainccinv)(shape, value) / rate
    standard = np.maximum(value, 0) * rate
    if method == "logpdf":
        density = special.xlogy(shape - 1, standard) - standard - special.gammaln(shape) + np.log(rate)
        return np.where(np.less(value, 0), -np.inf, density)
    return (special.gammainc if method == "cdf" else special.gammaincc)(shape, standard)


def _beta(method: str, value: Any, a: Any, b: Any) -> Any:
    special = scipy.special
    if method in ("ppf", "isf"):
        return (special.betaincinv if method == "ppf" else special.betainccinv)(a, b, value)
    inside = np.clip(value, 0, 1)
    if method == "logpdf":
        density = special.xlogy(a - 1, inside) + special.xlog1py(b - 1, -inside) - special.betaln(a, b)
        return np.where(np.less(value, 0) | np.greater(value, 1), -np.inf, density)
    return (special.betainc if method == "cdf" else special.betaincc)(a, b, inside)


# The families of the default priors go by their special functions, since `scipy.stats` takes a second to import.
# Each method has the name and the meaning that it has there, and takes the family's arguments after the value.
_CLOSED_FORMS: dict[str, Callable[..., Any]] = {"normal": _normal, "gamma": _gamma, "beta": _beta}


@dataclass(frozen=True)
class Scale:
    """The quantity that a family describes: `factor * parameter**power + shift`."""

    power: float = 1.0
    factor: float = 1.0
    shift: float = 0.0

    def from_parameter(self, value: Any) -> Any:
        return self.factor * value**self.power + self.shift

    def to_parameter(self, value: Any) -> Any:
        return ((value - self.shift) / self.factor) ** (1 / self.power)


VARIANCE_SCALES = {"sd": Scale(0.5), "var": Scale(), "prec": Scale(-1.0)}
STRETCHED = Scale(1.0, 0.5, 0.5)


@dataclass(frozen=True)
class Prior:
    """A prior written as a string."""

    family: str
    arguments: tuple[Any, ...]  # numbers; or arrays, for several priors of one family at once
    scale: Scale
    text: str

    def _scipy(self, method: str, value: Any) -> Any:
        if self.family in _CLOSED_FORMS:
            return _CLOSED_FORMS[self.family](method, value, *self.arguments)
        family = FAMILIES[self.family]
        distribution = getattr(scipy.stats, family.scipy_name)
        return getattr(distribution, method)(value, **family.scipy_keywords(*self.arguments))

    def support(self, positive: bool) -> tuple[float, float]:
        """The parameter values that have positive density."""
        ends = self.arguments if self.family == "uniform" else FAMILIES[self.family].support
        return _parameter_range(ends, self.scale, positive)

    def _tails(self, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
        """Tail probabilities at two bounds, from whichever side keeps their precision; and that side."""
        with np.errstate(divide="ignore"):
            ends = [self.scale.from_parameter(np.asarray(end, dtype=float)) for end in (lower, upper)]
        low, high = np.minimum(*ends), np.maximum(*ends)
        right = self._scipy("cdf", low) > 0.5
        far = np.where(right, self._scipy("sf", high), self._scipy("cdf", low))
        near = np.where(right, self._scipy("sf", low), self._scipy("cdf", high))
        return far, near, right

    def mass(self, lower: Any, upper: Any) -> Any:
        """The probability between two values of the parameter."""
        far, near, _ = self._tails(lower, upper)
        return near - far

    def quantile(self, share: Any, lower: Any, upper: Any, rising: bool = False) -> Any:
        """Maps a uniform `share` monotonically to this prior, truncated to the bounds; upwards if `rising`."""
        far, near, right = self._tails(lower, upper)
        share = np.where(right != (self.scale.power < 0), 1 - share, share) if rising else share
        tail = far + share * (near - far)
        with np.errstate(divide="ignore", over="ignore"):  # a vague prior on a precision has quantiles that round to 0
            return self.scale.to_parameter(np.where(right, self._scipy("isf", tail), self._scipy("ppf", tail)))

    def log_density(self, value: Any) -> Any:
        """The log density of the parameter, before any truncation."""
        slope = abs(self.scale.factor * self.scale.power) * value ** (self.scale.power - 1)
        return self._scipy("logpdf", self.scale.from_parameter(value)) + np.log(slope)


@lru_cache(maxsize=256)
def _parameter_range(ends: tuple[float, float], scale: Scale, positive: bool) -> tuple[float, float]:
    with np.errstate(divide="ignore"):
        low, high = np.sort(scale.to_parameter(np.maximum(ends, 0.0) if positive else np.array(ends)))
    return float(low), float(high)


def read_prior(text: str, kind: str, subject: str) -> Prior:
    """The prior that `text` puts on a parameter of this kind; `subject` names that parameter in errors."""
    try:
        return _read(text, kind)
    except SemError as error:
        raise SemError(f"The prior {text!r} for {subject} cannot be used. {error}") from None


@lru_cache(maxsize=4096)
def _read(text: str, kind: str) -> Prior:
    match = re.fullmatch(r"\s*([A-Za-z_ -]+)(\(.*\))\s*(?:\[\s*(\w+)\s*\])?\s*", text, re.DOTALL)
    if match is None:
        raise SemError("Write it like 'normal(0, 1)' or 'gamma(1, .5)[sd]'.")
    name = _SPELLINGS.get(re.sub("[_ -]", "", match[1].lower()))
    if name is None:
        raise SemError(f"The families are {', '.join(FAMILIES)}.{suggestion(match[1], FAMILIES)}")
    arguments = _arguments(name, match[2])
    return Prior(name, arguments, _scale(name, kind, match[3]), "".join(text.split()))


def _arguments(name: str, text: str) -> tuple[float, ...]:
    family, (tokens, *rest) = FAMILIES[name], tokenize(name + text)
    cursor = Cursor(tokens)
    call = parse_expression(cursor)
    if rest or cursor.next.kind != "end" or call.value != name or len(call.arguments) != len(family.arguments):
        raise SemError(f"Write it as {name}({', '.join(family.arguments)}).")
    arguments = tuple(constant_value(argument) for argument in call.arguments)
    for position in family.positive:
        if arguments[position] <= 0:
            raise SemError(f"Its {family.arguments[position]} must be positive.")
    if name == "uniform" and arguments[0] >= arguments[1]:
        raise SemError("Its lower end must be below its upper end.")
    return arguments


def _scale(name: str, kind: str, suffix: str | None) -> Scale:
    if name == "lkj" and kind != "covariance":
        raise SemError("lkj() is a prior for correlations.")
    if kind == "variance":
        if suffix not in VARIANCE_SCALES:
            raise SemError("A prior on a variance must say what it describes: add [sd], [var] or [prec].")
        return VARIANCE_SCALES[suffix]
    if suffix is not None:
        raise SemError(f"Only a prior on a variance takes [sd], [var] or [prec]; remove [{suffix}].")
    return STRETCHED if kind == "covariance" and name in ("beta", "lkj") else Scale()
