"""A name that has moved."""

from pymc_inla_sem.reports.methods import method_sentences

__all__ = ["method_sentences"]
