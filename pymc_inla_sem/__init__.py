"""Fast approximate Bayesian structural equation models: lavaan syntax in, PyMC and ArviZ out.

The names in `__all__` are the public interface. Everything in the subpackages is internal.
"""

from pymc_inla_sem.analysis.comparison.against_mcmc import compare_mcmc
from pymc_inla_sem.analysis.comparison.table import compare
from pymc_inla_sem.analysis.diagnosis import diagnostics
from pymc_inla_sem.analysis.effects.table import effects
from pymc_inla_sem.analysis.estimates.moments import implied_moments, r_squared, residuals
from pymc_inla_sem.analysis.estimates.reliability import reliability
from pymc_inla_sem.analysis.estimates.table import parameter_estimates
from pymc_inla_sem.analysis.fit_indices.measures import fit_indices, fit_measures
from pymc_inla_sem.analysis.hypotheses.table import hypothesis
from pymc_inla_sem.analysis.modification.table import modification_indices
from pymc_inla_sem.analysis.pooling import pool
from pymc_inla_sem.analysis.prediction.predict import predict
from pymc_inla_sem.analysis.prediction.scores import factor_scores
from pymc_inla_sem.analysis.resampling import resample
from pymc_inla_sem.data.datasets import load_dataset
from pymc_inla_sem.data.files import read_data
from pymc_inla_sem.errors import SemError, SemWarning
from pymc_inla_sem.fit.fitting import fit_inla_sem
from pymc_inla_sem.fit.many import fit_many
from pymc_inla_sem.model.front import cfa, efa, growth, lavaan, sem
from pymc_inla_sem.model.inspection import loglik, parameter_table
from pymc_inla_sem.reports.apa.table import apa_table
from pymc_inla_sem.reports.diagram.plot import plot_diagram
from pymc_inla_sem.reports.document.writing import write_report
from pymc_inla_sem.reports.plots.densities import plot_compare_mcmc, plot_marginals, plot_profiles
from pymc_inla_sem.reports.plots.effects import plot_effects
from pymc_inla_sem.reports.plots.items import plot_items
from pymc_inla_sem.reports.plots.paths import plot_paths
from pymc_inla_sem.reports.report import summary
from pymc_inla_sem.sample.matrices import covariance_matrix
from pymc_inla_sem.storage.files import load_fit, save_fit
from pymc_inla_sem.study.factor_count import count_factors
from pymc_inla_sem.study.invariance.analysis import invariance
from pymc_inla_sem.study.power.analysis import power_analysis
from pymc_inla_sem.study.sensitivity.analysis import prior_sensitivity
from pymc_inla_sem.study.simulation.data import simulate_data
from pymc_inla_sem.version import __version__ as __version__

__all__ = [
    "SemError",
    "SemWarning",
    "apa_table",
    "cfa",
    "compare",
    "compare_mcmc",
    "count_factors",
    "covariance_matrix",
    "diagnostics",
    "efa",
    "effects",
    "factor_scores",
    "fit_indices",
    "fit_inla_sem",
    "fit_many",
    "fit_measures",
    "growth",
    "hypothesis",
    "implied_moments",
    "invariance",
    "lavaan",
    "load_dataset",
    "load_fit",
    "loglik",
    "modification_indices",
    "parameter_estimates",
    "parameter_table",
    "plot_compare_mcmc",
    "plot_diagram",
    "plot_effects",
    "plot_items",
    "plot_marginals",
    "plot_paths",
    "plot_profiles",
    "pool",
    "power_analysis",
    "predict",
    "prior_sensitivity",
    "r_squared",
    "read_data",
    "reliability",
    "resample",
    "residuals",
    "save_fit",
    "sem",
    "simulate_data",
    "summary",
    "write_report",
]
