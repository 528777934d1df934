"""Reference cases, and a brute-force SEM that shares no code with the package."""

import json
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.storage import saved

REFERENCE = Path(__file__).parent / "reference"
KEY = ["lhs", "op", "rhs", "group", "level"]
KINDS = ("loading", "regression", "intercept", "variance", "covariance", "threshold")
THREE_FACTORS = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9"
TWO_FACTORS = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6"
TWO_LEVELS = "level: 1\nfw =~ y1 + y2 + y3\nlevel: 2\nfb =~ y1 + y2 + y3"
ITEMS = [f"x{i}" for i in range(1, 10)]


def data(name):
    return pd.read_csv(REFERENCE / "data" / f"{name}.csv")


def case_names(kind):
    return sorted(path.stem for path in (REFERENCE / kind).glob("*.json"))


def case(kind, name):
    return json.loads((REFERENCE / kind / f"{name}.json").read_text("utf-8"))


@contextmanager
def warned(*codes, maybe=(), saying=""):
    """Require warnings with these codes, and no others but those in `maybe`. Gives their texts by code, on leaving.

    `saying` is a pattern for the names and figures that the first must hold.
    """
    said = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", isem.SemWarning)
        yield said
    for message in (w.message for w in caught if issubclass(w.category, isem.SemWarning)):
        said[message.code] = f"{said.get(message.code, '')} {message}".strip()
    assert set(codes) <= said.keys() <= {*codes, *maybe}, said
    assert not saying or re.search(saying, said[codes[0]]), said


def build(spec, **changes):
    with warned(maybe=["label_ties_groups", "rows_dropped"]):
        function = getattr(isem, spec["function"])
        return function(spec["syntax"], data(Path(spec["data"]).stem), **{**(spec["options"] or {}), **changes})


def fit(model, draws=1000, **keywords):
    return isem.fit_inla_sem(draws, model=model, **{"random_seed": 1, "progressbar": False, **keywords})


def unchecked_fit(model, draws=1000, **keywords):
    """The paper's approximation alone, which is the quickest fit."""
    return fit(model, draws, **{"compute_convergence_checks": False, "refine": False, **keywords})


def integral(figures):
    """The log evidence as the references have it: the integral of the density about one mode."""
    return figures["log_evidence"] - figures["log_evidence_correction"]


def reopened(path, analysis):
    """An analysis of a saved fit, as a new process would make it."""
    saved._RECENT.clear()
    return analysis(isem.load_fit(path))


def keyed(table):
    table = pd.DataFrame(table).fillna({"rhs": ""})
    table = table[table.op.isin(["=~", "~", "~~", "~1", "|", ":="])].copy()
    swap = (table.op == "~~") & (table.lhs > table.rhs)
    table.loc[swap, ["lhs", "rhs"]] = table.loc[swap, ["rhs", "lhs"]].to_numpy()
    table.loc[table.op == ":=", "rhs"] = ""
    return table.set_index(KEY).sort_index()


def row_names(table):
    suffixes = [f".g{g}" * (g > 1) + f".l{v}" * (v > 1) for g, v in zip(table.group, table.level, strict=True)]
    return (table.lhs + table.op + table.rhs + suffixes).where(table.op != ":=", table.lhs)


def estimates(idata, **keywords):
    table = isem.parameter_estimates(idata, **keywords)
    return table.set_index(row_names(table))


def draws_of(idata, name):
    for variable in idata.posterior.data_vars.values():
        if variable.name in (*KINDS, "defined") and name in variable[variable.dims[-1]]:
            return variable.sel({variable.dims[-1]: name}).values.ravel()
    raise KeyError(name)


def constant_draws(model, table, count=1):
    """A posterior in which every draw has the `value` column of `table`."""
    values = dict(zip(row_names(table), table.value, strict=True))
    values |= dict(
        zip(
            row_names(table.assign(lhs=table.rhs, rhs=table.lhs))[table.op == "~~"],
            table.value[table.op == "~~"],
            strict=True,
        )
    )
    variables = {}
    for kind in KINDS:
        if kind in model.named_vars:
            labels = list(model.coords[f"{kind}_name"])
            coords = {"chain": [0], "draw": np.arange(count), f"{kind}_name": labels}
            variables[kind] = xr.DataArray(np.tile([values[n] for n in labels], (1, count, 1)), coords)
    return result_from(variables)


def result_from(variables):
    """Draws as another sampler would give them."""
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def random_values(model, rng):
    """The parameter table, with admissible random values on its free rows."""
    table = isem.parameter_table(model).query("op != ':='")
    is_variance = (table.op == "~~") & (table.lhs == table.rhs)
    low = np.select([is_variance, table.op == "~~", table.op == "=~"], [0.6, -0.1, 0.5], -0.4)
    high = np.select([is_variance, table.op == "~~", table.op == "=~"], [1.5, 0.1, 1.2], 0.4)
    drawn = pd.Series(rng.uniform(low, high), table.index).groupby(table.free).transform("first")
    return table.assign(value=table.value.where(table.free == 0, drawn))


def ram_moments(table, group=1, level=1):
    """Means and covariances of all variables of a block, from the reticular action model."""
    rows = table[(table.group == group) & (table.level == level)]
    names = [name for name in dict.fromkeys([*rows.lhs, *rows.rhs]) if name]
    paths, spread = pd.DataFrame(0.0, names, names), pd.DataFrame(0.0, names, names)
    intercepts = pd.Series(0.0, names)
    for row in rows.itertuples():
        if row.op == "~1":
            intercepts[row.lhs] = row.value
        elif row.op == "~~":
            spread.loc[row.lhs, row.rhs] = spread.loc[row.rhs, row.lhs] = row.value
        else:
            paths.loc[(row.rhs, row.lhs) if row.op == "=~" else (row.lhs, row.rhs)] = row.value
    total = pd.DataFrame(np.linalg.inv(np.eye(len(names)) - paths), names, names)
    return total @ intercepts, total @ spread @ total.T


def dense_unit(table, frame, group=1):
    """The joint normal of one row, or one cluster, written out in full; with the values, NaN if unobserved.

    Its elements are (variable, row) at level 1, and (variable, "between") at level 2.
    """
    mean, within = ram_moments(table, group)
    labels = [(name, row) for row in frame.index for name in mean.index]
    means, covariance = np.tile(mean, len(frame)), np.kron(np.eye(len(frame)), within)
    values = frame.reindex(columns=mean.index).to_numpy(float).ravel()
    if (table.level == 2).any():
        above_mean, between = ram_moments(table, group, 2)
        names = list(above_mean.index)
        enters = np.array([[name == above and name in frame for above in names] for name, _ in labels], dtype=float)
        effects = np.vstack([enters, np.eye(len(names))])
        means = np.append(means, np.zeros(len(names))) + effects @ above_mean.to_numpy()
        covariance = np.pad(covariance, (0, len(names))) + effects @ between.to_numpy() @ effects.T
        values = np.append(values, [frame[n].max() if n in frame and n not in mean else np.nan for n in names])
        labels += [(name, "between") for name in names]
    return labels, means, covariance, values


def dense_terms(table, frame, fixed=(), group=None, cluster=None):
    """The log density of each row or cluster, given the `fixed` columns."""
    numbers = pd.Series(pd.factorize(frame[group])[0] + 1 if group else 1, frame.index)
    terms = []
    for _, unit in frame.groupby(frame[cluster] if cluster else frame.index, sort=False):
        labels, mean, covariance, values = dense_unit(table, unit, numbers[unit.index[0]])
        seen, total = ~np.isnan(values), 0.0
        for sign, chosen in ((1, seen), (-1, seen & np.isin([name for name, _ in labels], list(fixed)))):
            if chosen.any():
                total += sign * stats.multivariate_normal(mean[chosen], covariance[chosen][:, chosen]).logpdf(
                    values[chosen]
                )
        terms.append(total)
    return np.array(terms)


def factor_data(rng, rows, loadings=(1.0, 0.8, 0.7, 0.9), noise=0.6):
    values = np.outer(rng.normal(size=rows), loadings) + noise * rng.normal(size=(rows, len(loadings)))
    return pd.DataFrame(values, columns=[f"y{i + 1}" for i in range(len(loadings))])


def clustered_data(rng, clusters, size, between=0.7):
    ids = np.repeat(np.arange(clusters), size)
    return (factor_data(rng, len(ids)) + between * factor_data(rng, clusters).to_numpy()[ids]).assign(cluster=ids)


def with_holes(frame, share, rng):
    items = [name for name in frame if name.startswith("y")]
    return frame.assign(**frame[items].mask(rng.uniform(size=(len(frame), len(items))) < share))


def exactly_correlated(correlation, rows, seed=0):
    noise = np.random.default_rng(seed).normal(size=(rows, len(correlation)))
    orthonormal = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(rows)
    return pd.DataFrame(
        orthonormal @ np.linalg.cholesky(correlation).T, columns=[f"y{i + 1}" for i in range(len(correlation))]
    )
