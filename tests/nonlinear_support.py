"""Products and random slopes by brute force, from the parameter table alone."""

import math
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_inla_sem as isem

import support


@cache
def reference_fit(kind, name):
    model = support.build(support.case(kind, name))
    return model, support.fit(model)


def drawn_values(model, seed):
    """Random values, with no value on the row of a random slope."""
    return support.random_values(model, np.random.default_rng(seed))


def _arrows(rows):
    paths = rows[rows.op.isin(["=~", "~"])]
    return [(r.rhs, r.lhs, r) if r.op == "=~" else (r.lhs, r.rhs, r) for r in paths.itertuples()]


def _spread(rows, names):
    matrix = pd.DataFrame(0.0, names, names)
    for row in rows[(rows.op == "~~") & rows.lhs.isin(names) & rows.rhs.isin(names)].itertuples():
        matrix.loc[row.lhs, row.rhs] = matrix.loc[row.rhs, row.lhs] = row.value
    return matrix.to_numpy()


def _expected(rows, name, values):
    total = rows[(rows.op == "~1") & (rows.lhs == name)].value.sum()
    for effect, cause, row in _arrows(rows):
        if effect == name:
            slope = values[row.prior.removeprefix("mean of ")] if np.isnan(row.value) else row.value
            total = total + slope * math.prod(values[part] for part in cause.split(":"))
    return total


def row_posterior(table, row, fixed=(), nodes=49):
    """The log density of one row, and a grid of all its unknown causes with their posterior weights."""
    names = [name for name in table[table.op == "~~"].lhs.unique() if name not in fixed]
    causes = {part for _, cause, _ in _arrows(table) for part in cause.split(":")}
    values = {name: value for name, value in row.items() if not np.isnan(value)}
    unknown, axis = [name for name in names if name in causes and name not in values], np.linspace(-7, 7, nodes)
    grid = dict(zip(unknown, (part.ravel() for part in np.meshgrid(*[axis] * len(unknown))), strict=True))
    values |= grid
    names = [name for name in names if name in values]
    residuals = np.stack(np.broadcast_arrays(*(values[n] - _expected(table, n, values) for n in names)), axis=-1)
    density = stats.multivariate_normal(cov=_spread(table, names)).logpdf(residuals)
    return special.logsumexp(density) + len(unknown) * np.log(axis[1] - axis[0]), grid, special.softmax(density)


def cluster_posterior(table, unit, fixed=(), nodes=41):
    """The same for a cluster and a grid of its slopes, given which it is one large normal vector."""
    is_random = table.prior.str.startswith("mean of")
    owners = table.prior[is_random].str.removeprefix("mean of ")
    names, axis = list(owners.unique()), np.linspace(-6, 6, nodes)
    knots, grid = (np.array(list(product(own, repeat=len(names)))) for own in ([-1.0, 0.0, 1.0], axis))
    tables = (table.fillna({"value": owners.map(dict(zip(names, knot, strict=True)))}) for knot in knots)
    (labels, *_), means, covariances, (values, *_) = zip(
        *(support.dense_unit(own, unit) for own in tables), strict=True
    )
    # The moments are at most quadratic in each slope, so three values of it give them everywhere.
    shares = np.prod(grid[:, None] ** (knots + 1), axis=2) @ np.linalg.inv(
        np.prod(knots[:, None] ** (knots + 1), axis=2)
    )
    density = []
    for node, mean, covariance in zip(grid, shares @ means, np.tensordot(shares, covariances, 1), strict=True):
        values[[labels.index((name, "between")) for name in names]] = node
        seen = ~np.isnan(values)
        given = seen & np.isin([name for name, _ in labels], list(fixed))
        first, *rest = (
            stats.multivariate_normal.logpdf(values[c], mean[c], covariance[c][:, c]) for c in (seen, given) if c.any()
        )
        density.append(first - sum(rest))
    total = special.logsumexp(density) + len(names) * np.log(axis[1] - axis[0])
    return total, dict(zip(names, grid.T, strict=True)), special.softmax(density)


def generated(rows, known, count, rng):
    """Draws of every variable of one level that is not `known`, by running its equations until nothing changes."""
    names = [name for name in rows[rows.op == "~~"].lhs.unique() if name not in known]
    noise = dict(zip(names, rng.multivariate_normal(np.zeros(len(names)), _spread(rows, names), count).T, strict=True))
    values = {**known, **noise}
    for _ in range(6):
        values |= {name: noise[name] + _expected(rows, name, values) for name in names}
    return pd.DataFrame(values)


def noise_frame(names, rows, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(0.3, 1, (rows, len(names.split()))), columns=names.split())


def moderated(rng, rows, product=0.4, square=0.0, skewed=False):
    """X, Z and Y with three items each."""
    x, z = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], rows).T
    x = (np.exp(0.7 * x) - 1.28) if skewed else x
    y = 0.5 * x + 0.3 * z + product * x * z + square * x**2 + 0.7 * rng.normal(size=rows)
    items = {
        f"{name}{i + 1}": loading * factor + 0.6 * rng.normal(size=rows)
        for name, factor in (("x", x), ("z", z), ("y", y))
        for i, loading in enumerate((1, 0.8, 0.9))
    }
    return pd.DataFrame(items)


MEASURED = "X =~ x1 + x2 + x3\nZ =~ z1 + z2 + z3\nY =~ y1 + y2 + y3\n"


def fit_of(syntax, data, **options):
    return support.fit(isem.sem(syntax, data, **options), 500)
