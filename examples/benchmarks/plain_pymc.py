"""Political Democracy as a PyMC user would write it by hand, with the same priors: one `pm.MvNormal`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt


def plain_model(table: pd.DataFrame, data: pd.DataFrame) -> pm.Model:
    """For one group, one level, no means and no ties. `table` is a `parameter_table`."""
    observed = [name for name in data if name in {*table.lhs, *table.rhs}]
    place = {name: i for i, name in enumerate([*observed, *table.lhs[table.op == "=~"].unique()])}
    left, right = (table[side].map(place).to_numpy() for side in ("lhs", "rhs"))
    effect, cause = np.where(table.op == "=~", (right, left), (left, right))
    is_path, is_free = (table.op != "~~").to_numpy(), (table.free > 0).to_numpy()
    fixed, free, pairs = is_path & ~is_free, is_path & is_free, ~is_path & (left != right)
    paths = np.zeros((len(place), len(place)))
    paths[effect[fixed], cause[fixed]] = table.value[fixed]

    with pm.Model() as model:
        slopes = pm.Normal("slopes", 0, 10, shape=int(free.sum()), initval=np.ones(free.sum()))
        sd = pm.Gamma("sd", 1, 0.5, shape=len(place))
        correlations = pm.Uniform("correlations", -1, 1, shape=int(pairs.sum()))
        upper = pt.zeros(paths.shape)[left[pairs], right[pairs]].set(correlations)
        residual = (pt.eye(len(place)) + upper + upper.T) * pt.outer(sd, sd)
        total = pt.linalg.inv(pt.eye(len(place)) - pt.constant(paths)[effect[free], cause[free]].set(slopes))
        covariance = total[: len(observed)] @ residual @ total[: len(observed)].T
        pm.MvNormal("observed", data[observed].mean().to_numpy(), covariance, observed=data[observed].to_numpy())
    return model
