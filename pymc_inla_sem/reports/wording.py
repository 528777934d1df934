"""Names that have moved."""

from pymc_inla_sem.analysis.estimates.table import standardization
from pymc_inla_sem.reports.layout import LEGEND, interval_titles

__all__ = ["LEGEND", "interval_titles", "standardization"]
