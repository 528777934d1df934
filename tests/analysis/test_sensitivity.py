"""Gradients and information along rows that a model lacks, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.modification.candidates import find_candidates
from pymc_inla_sem.model.embedded import find_embedded

import support

ITEMS = ["y1", "y2", "y3", "y4"]
STEP = 1e-5


def prepared(model):
    """The sensitivity along the model's rows and those it lacks; and for each, all values with that one moved."""
    sem = find_embedded(model).sem
    table, values = sem.table, sem.coordinates.start_values
    rows = [table.rows[i] for i in table.free_rows] + find_candidates(sem, {})
    own = dict(zip(table.rows, values, strict=True))
    moved = [[own | {row: own.get(row, 0.0) + step} for step in (STEP, -STEP)] for row in rows]
    return sem.likelihood.sensitivities(1, values[table.free_rows], rows), moved


def moments(values, level=1):
    """Of the four items, by the reticular action model; zeros for one that the level lacks."""
    place, (paths, spread), intercepts = [*ITEMS, "f"].index, np.zeros((2, 5, 5)), np.zeros(5)
    for row, value in values.items():
        if row.level == level and row.op == "~1":
            intercepts[place(row.lhs)] = value
        elif row.level == level and row.op == "~~":
            spread[place(row.lhs), place(row.rhs)] = spread[place(row.rhs), place(row.lhs)] = value
        elif row.level == level and row.op != "|":
            paths[place(row.effect), place(row.cause)] = value
    total = np.linalg.inv(np.eye(5) - paths)[:4]
    return total @ intercepts, total @ spread @ total.T


def cluster_moments(values, cluster):
    """The mean and covariance, side by side, of all that is seen of a cluster. y4 is seen once."""
    (below, within), (above, between), size = moments(values), moments(values, 2), len(cluster)
    seen = cluster[ITEMS].notna().to_numpy(copy=True)
    seen[1:, 3] = False
    covariance = linalg.block_diag(*[within] * size) + np.tile(between, (size, size))
    return np.column_stack([np.tile(below + above, size), covariance[:, seen.ravel()]])[seen.ravel()]


@pytest.mark.slow
@pytest.mark.parametrize("holes", [0.0, 0.25])
def test_information_of_clusters(holes):
    rng = np.random.default_rng(0)
    frame = support.with_holes(support.clustered_data(rng, 10, 4).drop(range(0, 20, 4)), holes, rng)
    frame = frame.dropna(subset=ITEMS[:3], how="all")
    frame = frame.assign(y4=frame.groupby("cluster").y4.transform("mean") + 2)
    syntax = "level: 1\nf =~ y1 + y2 + y3\nlevel: 2\ny1 ~ y4\ny2 ~~ y2\ny4 ~~ y4"
    (sensitivity, moved), expected = prepared(isem.sem(syntax, frame, cluster="cluster", missing="ml")), 0.0
    for _, cluster in frame.groupby("cluster"):
        ahead, behind = np.array([[cluster_moments(values, cluster) for values in pair] for pair in moved]).swapaxes(
            0, 1
        )
        slopes, precision = (ahead - behind) / (2 * STEP), np.linalg.inv((ahead + behind)[0, :, 1:] / 2)
        turned = precision @ slopes[:, :, 1:]
        expected += np.einsum("aij,bji->ab", turned, turned) / 2 + slopes[..., 0] @ precision @ slopes[..., 0].T
    crossed, own = sensitivity.information(len(moved))
    np.testing.assert_allclose(crossed, expected, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(own, np.diag(expected), rtol=1e-5)
    np.testing.assert_allclose(sensitivity.case_scores().sum(axis=0), sensitivity.gradient, atol=1e-7)


def log_box(values, row):
    """The joint density at the row's y4, integrated over the categories of the others."""
    (mean, covariance), (nodes, weights) = moments(values), np.polynomial.legendre.leggauss(24)
    axes = []
    for item, code, centre, variance in zip(ITEMS[:3], row, mean, np.diag(covariance), strict=False):
        cuts = [value for key, value in values.items() if key.op == "|" and key.lhs == item]
        walls = [centre - 6 * variance**0.5, *cuts, centre + 6 * variance**0.5]
        low, high = (walls[0], walls[-1]) if np.isnan(code) else walls[int(code) : int(code) + 2]
        axes.append(((low + high + (high - low) * nodes) / 2, (high - low) / 2 * weights))
    grid = np.stack(np.meshgrid(*(places for places, _ in axes), row[3], indexing="ij"), axis=-1)
    heights = stats.multivariate_normal(mean, covariance).pdf(grid)
    return np.log(np.einsum("ijk,i,j,k", heights, *(widths for _, widths in axes)))


@pytest.mark.parametrize(
    "syntax", ["f =~ y1 + y2 + y3 + y4", "f =~ y1 + y2 + y3 + y4; y2 ~~ y4", "y1 ~ y4; y2 ~ y1; y3 ~ y2"]
)
def test_ordinal_scores_are_those_of_the_box(syntax):
    frame = support.factor_data(np.random.default_rng(0), 100)
    frame[ITEMS[:3]] = np.digitize(frame[ITEMS[:3]], [-0.3, 0.9]).astype(float)
    frame.loc[1, "y2"] = np.nan
    repeated = pd.concat([frame, frame.loc[[0, 1] * 400]], ignore_index=True)
    sensitivity, moved = prepared(isem.sem(syntax, repeated, ordered=ITEMS[:3], missing="ml"))
    found = sensitivity.case_scores()[100:].reshape(400, 2, -1).mean(axis=0)
    for scores, row in zip(found, frame.to_numpy(), strict=False):
        expected = [(log_box(ahead, row) - log_box(behind, row)) / (2 * STEP) for ahead, behind in moved]
        np.testing.assert_allclose(scores, expected, atol=0.02)
