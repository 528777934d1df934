"""The shortcuts behind the posterior predictive p-value, against replicates that are made and refitted in full."""

from dataclasses import replace

import numpy as np
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.likelihood.normal.group_data import NormalData
from pymc_inla_sem.likelihood.normal.replication import predictive_check
from pymc_inla_sem.likelihood.normal.replication import scores as replicated_scores
from pymc_inla_sem.likelihood.normal.replication.replicates import replicate_rows
from pymc_inla_sem.model.embedded import find_embedded

import support

FACTOR = "f =~ y1 + y2 + y3 + y4; f ~ x"
TWO_LEVELS = "level: 1\nf =~ y1 + y2 + y3; f ~ x\nlevel: 2\ng =~ y1 + y2; g ~ w"


def at_start(syntax, frame, **options):
    sem = find_embedded(isem.sem(syntax, frame, **options)).sem
    return sem.likelihood, sem.likelihood.groups[0], sem.coordinates.start_values[sem.table.free_rows]


def whole_replicates(group, point, count, rng):
    rows = group.data.rows
    for values in replicate_rows(group.moments(np.tile(point, (count, 1))), rows, rng, redraw_mean=False):
        yield replace(group, data=NormalData(replace(rows, values=values)))


def by_scores(group, point, count, rng):
    return sum(map(predictive_check._mismatch, replicated_scores.replicated_scores(group, point, count, rng)))


def assert_same_law(first, second):
    assert first.mean() == pytest.approx(second.mean(), abs=3.5 * first.std() / min(len(first), len(second)) ** 0.5)
    assert support.stats.ks_2samp(first, second).pvalue > 0.005


@pytest.mark.parametrize("means", [False, True])
def test_on_complete_rows_the_scores_give_the_likelihood_ratio(means, holzinger):
    likelihood, group, point = at_start("f =~ x4 + x5 + x6; f ~ x1 + x7", holzinger.head(25), meanstructure=means)
    ratio, rng = 2 * (likelihood.saturated.value - likelihood.lavaan_value(point[None])[0]), np.random.default_rng(0)
    assert predictive_check._of_data(group, point[None])[0] == pytest.approx(ratio, abs=0.01)
    assert_same_law(by_scores(group, point, 4000, rng), group.replicated_ratios(4000, rng))


@pytest.mark.parametrize("holes", ["dropout", "scattered"])
def test_the_law_of_the_ratio_with_holes(holes):
    rng = np.random.default_rng(0)
    frame = support.factor_data(rng, 40)
    frame = (
        frame.mask(np.arange(4) >= rng.integers(1, 6, (40, 1)))
        if holes == "dropout"
        else support.with_holes(frame, 0.12, rng)
    )
    likelihood, group, point = at_start(FACTOR, frame.assign(x=rng.normal(size=40)), missing="ml")
    assert group.ratio_counts is not None
    copies = (replace(likelihood.observations, groups=(c.data,)) for c in whole_replicates(group, point, 400, rng))
    refitted = [replace(likelihood, observations=copy) for copy in copies]
    ratios = np.array([2 * (other.saturated.value - other.lavaan_value(point[None])[0]) for other in refitted])
    assert_same_law(ratios, group.replicated_ratios(4000, rng))


@pytest.mark.parametrize(("clusters", "size", "holes"), [(15, 8, 0.0), (25, 4, 0.15), (20, 1, 0.0), (1500, 2, 0.0)])
def test_pooled_and_thinned_clusters_keep_the_law(clusters, size, holes):
    rng = np.random.default_rng(0)
    frame = support.with_holes(support.clustered_data(rng, clusters, size), holes, rng)
    frame = frame.assign(x=rng.normal(frame.cluster % 3), w=rng.normal(size=clusters)[frame.cluster])
    frame.loc[frame.cluster < 4, ["cluster", "w"]] = 0  # one larger cluster
    _, group, point = at_start(TWO_LEVELS, frame, cluster="cluster", missing="ml")
    assert (replicated_scores.enough_share(group.data) < 1) == (clusters > 1000)
    whole = [predictive_check._of_data(copy, point[None])[0] for copy in whole_replicates(group, point, 200, rng)]
    assert_same_law(np.array(whole), by_scores(group, point, 1000, rng))


def test_values_missing_at_random_are_no_misfit():
    """Three items go wherever the first is high, which changes the scatter of the rows that are left."""
    frame = support.factor_data(np.random.default_rng(3), 3000)
    frame.loc[frame.y1 > 0, ["y2", "y3", "y4"]] = np.nan
    idata = support.unchecked_fit(isem.cfa("f =~ y1 + y2 + y3 + y4", frame, missing="ml"), 500)
    assert 0.15 < isem.fit_measures(idata)["ppp"] < 0.85
