"""The groups of a result are made by a shortcut, which must give what xarray's own constructor gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_inla_sem.compat.stacks import quick_dataset

LABELS = {
    "words": ["a", "bb", "c"],
    "numbers": np.array([3, 1, 2]),
    "range": range(3),
    "mixed": ["a", None, 1],
    "dates": pd.date_range("2020-01-01", periods=3),
}


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("values", [np.arange(3.0), [True, False, True], np.array(["x", None, "z"])])
def test_it_is_the_same_dataset(kind, values):
    arguments = {"v": ("k", values), "w": (("k", "free"), np.ones((3, 2)))}, {"k": LABELS[kind]}, {"note": 1}
    ours, theirs = quick_dataset(*arguments), xr.Dataset(*arguments)
    xr.testing.assert_identical(ours, theirs)
    assert repr(ours) == repr(theirs)
    label = theirs["k"].values[0]
    xr.testing.assert_identical(ours.sel(k=label), theirs.sel(k=label))


def test_labels_of_the_wrong_length_are_refused():
    with pytest.raises(ValueError, match="conflicting sizes"):
        quick_dataset({"v": ("k", np.ones(3))}, {"k": ["a", "b"]})
