"""Ordinal data from known parameters, and draws that sit at chosen values."""

import numpy as np
import pandas as pd
import xarray as xr

import pymc_inla_sem as isem

import support


def items(rng, rows, loadings, thresholds, factor=None):
    """Codes of y1, y2, ... under the theta parameterisation, with the same thresholds for all."""
    factor = rng.normal(size=rows) if factor is None else factor
    responses = np.outer(factor, loadings) + rng.normal(size=(rows, len(loadings)))
    return pd.DataFrame(np.searchsorted(thresholds, responses), columns=names(len(loadings)))


def names(count):
    return [f"y{i + 1}" for i in range(count)]


def one_factor(count):
    return "f =~ " + " + ".join(names(count))


def item_values(loadings, thresholds):
    """The parameters of `items`, by name."""
    named = dict(zip(names(len(loadings)), loadings, strict=True))
    cuts = {f"{name}|t{k}": cut for name in named for k, cut in enumerate(thresholds, start=1)}
    return {f"f=~{name}": loading for name, loading in named.items()} | cuts


def draws_at(model, values, count=1):
    """A posterior whose draws have these values: numbers, or one for each draw."""
    variables = {}
    for kind in support.KINDS:
        if kind in model.named_vars:
            labels = list(model.coords[f"{kind}_name"])
            columns = np.column_stack([np.broadcast_to(values[name], count) for name in labels])
            coords = {"chain": [0], "draw": np.arange(count), f"{kind}_name": labels}
            variables[kind] = xr.DataArray(columns[None].astype(float), coords)
    return support.result_from(variables)


def values_of(case):
    """lavaan's estimates, by name."""
    table = pd.DataFrame(case["table"]).fillna({"rhs": ""}).query("op != ':='")
    swapped = table.query("op == '~~'").rename(columns={"lhs": "rhs", "rhs": "lhs"})
    return {name: est for rows in (swapped, table) for name, est in zip(support.row_names(rows), rows.est, strict=True)}


def likelihood_of(model):
    return model["observed"].owner.op.law.sem.likelihood


def mean_of(array):
    return array.mean(["chain", "draw"])


def predicted(idata, kind, **keywords):
    return isem.predict(idata, kind, random_seed=1, progressbar=False, **keywords)
