"""Row and cluster labels in a form that PyMC, xarray and netCDF all accept."""

import numpy as np
import pandas as pd

from pymc_inla_sem.arrays import Array


def plain_labels(index: pd.Index) -> Array:
    """Numbers and naive dates as they are, and anything else as text."""
    if isinstance(index, pd.MultiIndex):
        return np.array([", ".join(map(str, label)) for label in index], dtype=object)
    if not (isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM"):
        index = pd.Index(list(index), tupleize_cols=False)  # nullable and categorical types
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM":
        return np.asarray(index)
    return np.array([str(label) for label in index], dtype=object)
