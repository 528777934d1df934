"""The families of the default priors by their special functions, since `scipy.stats` takes a second to import.

Each method has the name and the meaning that it has there, and takes the family's arguments after the value.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy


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


CLOSED_FORMS: dict[str, Callable[..., Any]] = {"normal": _normal, "gamma": _gamma, "beta": _beta}
