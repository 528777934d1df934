"""Names and options that the summary, the report and the figures share."""

from typing import Any

import numpy as np

from pymc_inla_sem.errors import require_choice
from pymc_inla_sem.specification.description import Sem


def standardization(standardized: Any) -> str | None:
    """The kind that `standardized=` asks for. True means "all", as in lavaan."""
    if isinstance(standardized, bool | np.bool_):
        return "all" if standardized else None
    require_choice("standardized", standardized, (None, True, False, "all", "lv", "nox"))
    return None if not standardized else standardized if isinstance(standardized, str) else "all"


def group_titles(sem: Sem) -> tuple[str, ...]:
    return sem.sample.group_titles
