"""All that we take from PyMC beyond its documented interface. These names are why its version is bounded."""

# ruff: noqa: F401 (the other modules import these names from here)
from typing import Any

from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.abstract import MeasurableOp, _logprob
from pymc.progress_bar import create_simple_progress, default_progress_theme
from pymc.pytensorf import rewrite_pregrad
from pymc.util import UNSET

# The public way, a subclass of `Distribution`, does not hand over the Op, on which an SEM rides.
register_log_density, register_support_point = _logprob.register, _support_point.register


def default_transform(variable: Any) -> Any:
    return _default_transform(variable.owner.op, variable)


def parameter_check_rewrite(model: Any) -> str:
    """The name of the rewrite that `pm.compile` adds for this model."""
    return "local_check_parameter_to_ninf_switch" if model.check_bounds else "local_remove_check_parameter"


def simple_progress(theme: Any) -> Any:
    return create_simple_progress(True, theme or default_progress_theme)
