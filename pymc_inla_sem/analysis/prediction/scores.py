"""`factor_scores`: each row's or cluster's standing on the factors."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.fitted import require_fitted
from pymc_inla_sem.analysis.prediction.cases import Cases, find_cases, warn_of_products
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.fit.keywords import generator
from pymc_inla_sem.likelihood.parts import Scorer
from pymc_inla_sem.runtime.chunks import chunks, thinned
from pymc_inla_sem.runtime.progress import progress_bar
from pymc_inla_sem.runtime.threads import map_in_threads, single_threaded_blas
from pymc_inla_sem.sample.group_data import case_rows, row_chunks
from pymc_inla_sem.sample.rows import GroupRows
from pymc_inla_sem.sample.statistics import row_codes

_ROWS_AT_ONCE, _PART_ELEMENTS, _MANY_CHUNKS = 4096, 2**19, 8
_BLOCKS = 8  # running sums; a fixed number, so that the result does not depend on the cores


def factor_scores(
    idata: InferenceResult,
    *,
    level: int = 1,
    newdata: Any = None,
    random_seed: Any = 0,
    progressbar: bool = True,
    model: Any = None,
) -> pd.DataFrame:
    """The posterior mean and SD of each factor, for each row or cluster.

    They are those of `predict(idata, "lv")`, and so allow for the uncertainty of the parameters; but the draws are
    never held, so any number of rows will do. The means are shrunk towards the factor's own, and vary less than the
    factor does: for a further analysis that needs its true spread, use the draws of `predict`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem` or `pm.sample`.
    level : {1, 2}
        With 2, the level-2 factors of each cluster.
    newdata : DataFrame, dict of arrays, or path, optional
        Other rows, with the model's columns; holes are allowed. Their clusters are taken as new ones.
    random_seed : int or numpy.random.Generator, default 0
        For what has to be simulated, such as the scores of an ordinal model. The default makes the result the
        same at every call.
    progressbar : bool, default True
        Show progress if the work is long.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.DataFrame
        On the index of the data, or of the clusters. A column named after each factor has its means; then one such
        as `visual_sd` has its SDs. Rows that the fit left out are scored from the values that they have. A row
        with no group or cluster is NaN.
    """
    fitted, rng = require_fitted(idata, model).with_auxiliary, generator(random_seed)
    cases, likelihood = find_cases(fitted.sem, level, newdata, "factor_scores()"), fitted.sem.likelihood
    names = list(dict.fromkeys(name for block in fitted.table.blocks if block.level == level for name in block.latent))
    if not names:
        raise SemError(f"The model has no latent variable at level {level}, so there is nothing to score.")
    warn_of_products(likelihood, cases, "lv")
    result, (work, sources) = np.full((2, len(cases.labels), len(names)), np.nan), _work(cases)
    with progress_bar("Scoring", len(work), progressbar and len(work) > _MANY_CHUNKS) as update:
        for rows in work:
            columns = [names.index(name) for name in rows.blocks[level - 1].latent]
            found = _mean_and_sd(likelihood.scorer(rows, level), fitted.values, rng)
            result[:, cases.places(rows)[:, None], columns] = found
            update(advance=1)
    return pd.DataFrame(np.hstack([*result])[sources], cases.labels, [*names, *(f"{name}_sd" for name in names)])


def _work(cases: Cases) -> tuple[list[GroupRows], Array]:
    """The chunks to score, and for each unit the one whose scores it takes.

    Equal rows are scored once, so that they get equal scores even by simulation.
    """
    work: list[GroupRows] = []
    sources = np.arange(len(cases.labels))
    for rows in (rows for rows in cases.groups if len(rows.values) and rows.blocks[cases.level - 1].latent):
        if rows.clusters is None:
            codes, first_rows = row_codes(np.where(rows.observed, rows.values, np.inf))
            sources[rows.positions] = rows.positions[first_rows[codes]]
        work += row_chunks(case_rows(rows, np.sort(first_rows)) if rows.clusters is None else rows, _ROWS_AT_ONCE)
    return work, sources


def _mean_and_sd(scorer: Scorer, values: Array, rng: np.random.Generator) -> Array:
    """The variance is that given the parameters, and that of the means between draws."""
    values, seed = thinned(values, scorer.enough_draws or len(values)), rng.integers(2**62)

    def sums(part: slice) -> Array:
        means, variances = scorer.moments(values[part], np.random.default_rng([seed, part.start]))
        return np.array([means.sum(axis=0), (means**2).sum(axis=0) + len(means) * variances])

    def block_sums(block: int) -> Array:
        return np.asarray(sum(map(sums, parts[block::_BLOCKS])))

    parts = chunks(len(values), _PART_ELEMENTS // max(scorer.elements_per_draw, 1))
    with single_threaded_blas():
        mean, square = np.sum(map_in_threads(block_sums, range(min(_BLOCKS, len(parts)))), axis=0) / len(values)
    return np.array([mean, np.sqrt(np.maximum(square - mean**2, 0))])
