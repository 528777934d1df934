"""What is known of a prior from PyMC, as plain data. Its range, its starts and a saved fit then need no PyMC."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np

from pymc_inla_sem.table.priors.assignment import OwnPrior
from pymc_inla_sem.table.priors.strings import VARIANCE_SCALES, Prior, Scale


@dataclass(frozen=True)
class Outline:
    """One element of a distribution or variable, on the scale that it describes.

    `family` and `arguments` are those of the prior string with the same law between `lower` and `upper`, if there is
    one. Otherwise `quantiles` has the 16%, 50% and 84% points, if it can be drawn from. `variable` names a variable.
    """

    lower: float = -np.inf
    upper: float = np.inf
    family: str = ""
    arguments: Sequence[float] = ()
    quantiles: Sequence[float] = ()
    is_symmetric: bool = False
    variable: str = ""

    def support(self, scale: Scale, positive: bool) -> tuple[float, float]:
        """The ends as values of the parameter."""
        return Prior("uniform", (self.lower, self.upper), scale, "").support(positive)

    def spread(self, scale: Scale) -> tuple[float, float] | None:
        """The parameter's median, and a width like an SD."""
        if not self.quantiles or (scale.power != 1 and self.quantiles[0] <= 0):
            return None
        low, middle, high = (scale.to_parameter(value) for value in self.quantiles)
        return middle, abs(high - low) / 2


@singledispatch
def outlines(source: Any) -> list[Outline]:
    """One for each element. `model/pymc_laws.py` registers PyMC's variables; a saved fit holds the list itself."""
    is_list = isinstance(source, list) and source and all(isinstance(outline, Outline) for outline in source)
    return source if is_list else [Outline()]


def scale_of(prior: OwnPrior) -> Scale:
    return VARIANCE_SCALES[prior.scale or "var"]
