"""Sizes beyond which a model is refused at once. Each is well above real use."""

from pymc_inla_sem.errors import SemError

SYNTAX_CHARACTERS = 1_000_000
NESTING_DEPTH = 40
VARIABLES = 1_500
PARAMETERS = 5_000
TABLE_ROWS = 100_000
GROUPS = 1_000
CATEGORIES = 30
ORDINAL_VARIABLES = 500


def require_within(count: int, limit: int, what: str) -> None:
    """Refuse a model that has more than `limit` of `what`."""
    if count > limit:
        raise SemError(f"The model has {count:,} {what}; the limit is {limit:,}. Fit a smaller model.")
