"""Leaving out distant shapes changes no test of contact."""

import numpy as np
import pytest

from pymc_inla_sem.reports.diagram.geometry import Segments, covered, cuts, overlaps


@pytest.mark.parametrize("seed", range(5))
def test_what_is_not_near_is_not_touched(seed):
    rng, half = np.random.default_rng(seed), 3 + 2j
    starts, steps, places = (rng.normal(size=(n, 2)) @ [size, size * 1j] for n, size in ((900, 60), (900, 20), (30, 9)))
    near = Segments(starts, starts + steps, np.arange(900)).near(places, half)
    touching = np.flatnonzero(cuts(starts, starts + steps, places, half).any(axis=1))
    assert len(touching) and set(touching) <= set(near.marks) and len(near.marks) < 450
    halves = np.abs(steps.real) + 1j * np.abs(steps.imag)
    assert covered(places, half, starts, halves).tolist() == overlaps(places, half, starts, halves).sum(axis=1).tolist()
