"""Options and titles that the summary, the report and the figures share."""

from typing import Any

import numpy as np

from pymc_inla_sem.errors import require_choice

LEGEND = "Estimates are posterior means, with their SDs and credible intervals. A dot before a name marks a residual."


def standardization(standardized: Any) -> str | None:
    """The kind that `standardized=` asks for. True means "all", as in lavaan."""
    choice = bool(standardized) if isinstance(standardized, np.bool_) else standardized
    require_choice("standardized", choice, (None, True, False, "all", "lv", "nox"))
    return choice if isinstance(choice, str) else "all" if choice else None


def interval_titles(ci_prob: float) -> list[str]:
    return [f"{100 * share:.4g}%" for share in ((1 - ci_prob) / 2, (1 + ci_prob) / 2)]
