"""`simulate_data`, and the options that it shares with `power_analysis`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.errors import SemError, listing, require_choice, suggestion
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.study.simulation.design import Design, find_design, is_several
from pymc_inla_sem.study.simulation.population import Population, population_of_fit
from pymc_inla_sem.study.simulation.written import Reading, written_population
from pymc_inla_sem.syntax.parser import parse

OF_THE_VALUES = ("standardized", "parameterization", "covariates", "model")
OF_THE_SAMPLE = ("cluster_size", "clusters", "missing_rate", "empirical")
OF_THE_COLUMNS = ("group", "group_label", "cluster")
# They choose what a fit holds fixed. A value that the population leaves unstated is the same with or without them.
_NO_BEARING = ("std_lv", "auto_fix_first", "meanstructure", "orthogonal", "fixed_x", "model_type")
_SHAPE = "The residuals are normal. Transform the columns afterwards, or give skewed thresholds or covariates=."
_ADVICE = {
    "seed": "Pass random_seed=.",
    "sample_nobs": "The number of rows is the second argument, n.",
    "missing": "To make values missing, pass a share such as missing_rate=0.1.",
    "standardised": "Write standardized=.",
    "ov_var": "Pass standardized=True, and multiply the columns by their SDs.",
    "skewness": _SHAPE,
    "kurtosis": _SHAPE,
}


def simulate_data(syntax_or_idata: Any, n: Any, *, random_seed: Any = None, **options: Any) -> pd.DataFrame:
    """Draw a sample from a population whose values are written in the syntax, or from a fit.

    Parameters
    ----------
    syntax_or_idata : str, InferenceData or DataTree
        Syntax has each value before its variable: `0.7*x1`, `start(0.7)*x1`, `c(0.7, 0.5)*x1` for groups, or
        `a*0.7*x1` with a label. As in lavaan, an unstated loading or (residual) variance is 1, and all else is 0.
        Thresholds, as in `y | -1*t1 + 0.5*t2`, make a variable ordinal, with the answers 1, 2 and so on.
        A fit gives its posterior means, and takes its fixed covariates from its own rows.
    n : int or list of int
        The number of rows in all, or in each group. One number is dealt evenly to the groups, or as in the fit.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same rows.
    **options
        - `standardized`: if True, each variance that is not stated makes its variable's total variance 1, so paths and
          loadings are standardised ones. An unstated loading is then 0.7.
        - `parameterization`: with `"delta"`, the default as in lavaan, the response behind an ordinal variable has
          variance 1. With `"theta"`, or with two levels, its residual has.
        - `cluster_size` or `clusters`, for two levels: the rows in a cluster (a list is taken in turn), or the number
          of clusters. By default a fit gives the sizes of its own.
        - `covariates`: a table whose rows, each about equally often, give the covariates in place of normal draws.
          `{"arm": [0, 1]}` makes a balanced experiment.
        - `missing_rate`: the share of each outcome that is missing completely at random, or a dict by variable.
        - `empirical`: if True, the sample has exactly the population's means and covariances, with the divisor n.
        - `group`, `group_label`, `cluster`: the names of the two columns, and of the groups.
        - `model`: the PyMC model of draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.DataFrame
        The observed variables, and then any columns `group` and `cluster`.

    Raises
    ------
    SemError
        If the values give no valid covariance matrix. The message names them.
    """
    given = in_snake_case(options)
    known = (*OF_THE_VALUES, *OF_THE_SAMPLE, *OF_THE_COLUMNS, *_NO_BEARING, "ordered")
    for name in (name for name, value in given.items() if name not in known and value is not None):
        advice = _ADVICE.get(name) or f"{suggestion(name, known)} help(simulate_data) lists the options.".strip()
        raise SemError(f"{name}= is not an option of simulate_data. {advice}")
    (design,) = find_designs(syntax_or_idata, [n], given)
    _check_ordered(design.population, given.get("ordered"))
    return design.sample(generator(random_seed))


def in_snake_case(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name.replace(".", "_").lower(): value for name, value in options.items()}


def find_designs(source: Any, sizes: Sequence[Any], options: Mapping[str, Any]) -> list[Design]:
    """One for each of the `sizes`. Options that are not those of a simulation are passed over."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in ("standardized", "empirical"):
        if not isinstance(given.get(name, False), bool | np.bool_):
            raise SemError(f"{name} must be True or False, not {given[name]!r}.")
    for name in ("group", "cluster"):
        if not isinstance(given.get(name, ""), str):
            raise SemError(f"{name} must be a name for the column of the {name}s, not {given[name]!r}.")
    if not is_several(labels := given.get("group_label", ())):
        raise SemError(f"group_label must be a list with a name for each group, not {labels!r}.")
    sizes = [list(size) if is_several(size) else size for size in sizes]
    groups = max((len(size) for size in sizes if is_several(size)), default=None)
    population = _from_syntax(source, groups, given) if isinstance(source, str) else _from_fit(source, given)
    if given.get("cluster") and not population.cluster:
        raise SemError("cluster= needs a population with 'level: 1' and 'level: 2' blocks, which say how rows cluster.")
    columns = [name for name in (population.group, population.cluster) if name]
    if taken := [name for name in columns if [*columns, *population.variables].count(name) > 1]:
        raise SemError(f"Two columns would be named {taken[0]!r}. Pass another name as group= or cluster=.")
    for level in (level for group in population.groups for level in group.levels):
        level.check_covariance()
    return [find_design(population, size, **{k: v for k, v in given.items() if k in OF_THE_SAMPLE}) for size in sizes]


def _from_syntax(syntax: str, groups: int | None, given: Mapping[str, Any]) -> Population:
    require_choice("parameterization", given.get("parameterization"), (None, "delta", "theta"))
    if "model" in given:
        raise SemError("model= is for the PyMC model of draws from pm.sample. With syntax, leave it out.")
    own = {name: value for name, value in given.items() if name in (*OF_THE_VALUES, *OF_THE_COLUMNS)}
    return written_population(
        parse(syntax), replace(Reading(groups, **own), group_label=tuple(given.get("group_label", ())))
    )


def _from_fit(idata: Any, given: Mapping[str, Any]) -> Population:
    if hasattr(idata, "free_RVs"):
        raise SemError("A model has no values yet. Pass its fit, or syntax with the values written in it.")
    found = population_of_fit(require_fitted(idata, given.get("model"), takes_pooled=True))
    own = {"standardized": False, "parameterization": "theta", "group": found.group, "cluster": found.cluster}
    own["group_label"] = [group.label for group in found.groups]
    asked = {**given, "group_label": [str(label) for label in given.get("group_label", ())] or own["group_label"]}
    if others := [f"{name}=" for name, value in own.items() if asked.get(name, value) != value]:
        raise SemError(f"A fit has its own scale, groups and clusters, so {listing(others)} cannot be applied to it.")
    return found.with_covariates(given["covariates"]) if "covariates" in given else found


def _check_ordered(population: Population, ordered: Any) -> None:
    outcomes = [name for name in population.variables if name not in population.covariates]
    names = outcomes if ordered is True else list(ordered) if is_several(ordered) else [ordered] if ordered else []
    if bare := [name for name in names if name not in population.categories]:
        raise SemError(
            f"ordered= names {listing(bare)}, but only thresholds say what the categories are. Write them in the "
            f"population, as in '{bare[0]} | -0.5*t1 + 0.5*t2'."
        )
