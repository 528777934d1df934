"""The table of counts, means, SDs and correlations."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.analysis.estimates.descriptives import describe_sample
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.reports.apa.style import UNKNOWN, ApaTable, Entry, Request, decimals_for, number
from pymc_inla_sem.reports.layout import Italic
from pymc_inla_sem.table.rows import product_parts


def descriptives_table(request: Request) -> ApaTable:
    fitted, entries, most = request.fitted, list[Entry](), 0
    has_means = fitted.sem.has_rows or fitted.table.meanstructure
    for block, found in zip(fitted.table.blocks, describe_sample(fitted), strict=True):
        own = [i for i, name in enumerate(block.observed) if not product_parts(name)]
        for count, i in enumerate(own):
            decimals = decimals_for(found.sd[i] / 10)
            margins = [f"{found.count[i]:.0f}", *[number(found.mean[i], decimals)] * has_means]
            cells = [number(value, is_bounded=True) for value in found.correlation[i, own[:count]]]
            name = f"{count + 1}. {request.titles[block.observed[i]]}"
            entries.append(((*request.place(block), name), [*margins, number(found.sd[i], decimals), *cells, UNKNOWN]))
        most = max(most, len(own))
    columns = [*map(Italic, ["n", *["M"] * has_means, "SD"]), *map(str, range(1, most + 1))]
    stubs = (*request.block_stub, "Variable")
    return ApaTable("Descriptive Statistics and Correlations", stubs, columns, entries, list(_notes(fitted)))


def _notes(fitted: Fitted) -> Iterator[str]:
    sem, sample = fitted.sem, fitted.sem.raw
    if not sem.has_rows:
        yield "The figures are those of the summary statistics to which the model was fitted."
    if sample.categories:
        is_mixed = len(sample.categories) < len(sample.variables)
        yield "Correlations between ordinal variables are polychoric" + (
            ", and those between an ordinal and a continuous variable are polyserial." if is_mixed else "."
        )
    if any(isinstance(category, str) for own in sample.categories.values() for category in own):
        yield "Categories that are words are scored 0, 1, 2 and so on."
    if np.isnan(sample.values[sample.used]).any():
        margins = "n and M" if fitted.table.levels > 1 else "n, M and SD"
        yield f"{margins} describe the values that were seen. The correlations take the others as missing at random."
    if fitted.table.levels > 1:
        yield (
            "SDs and correlations are maximum-likelihood estimates for each level. At the between level, n counts "
            "clusters and M is the mean of their means."
        )
    if sample.weights is not None:
        yield "All figures but n use the sampling weights."
    if fitted.imputations:
        yield f"The figures are averages over {len(fitted.imputations)} imputed data sets."
