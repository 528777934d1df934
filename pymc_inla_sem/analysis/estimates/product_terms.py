"""Where a product such as `x:z` makes a standardised value, R² or a fit index misleading."""

from collections.abc import Iterator

import numpy as np

from pymc_inla_sem.analysis.fit_indices.srmr import correlations
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.errors import listing
from pymc_inla_sem.findings import Finding, warning
from pymc_inla_sem.table.rows import Block, Table, product_parts

_OFF_CENTRE = 0.1  # of an SD
_NOTABLE_CORRELATION, _CHANCE = 0.05, 3.0  # the second in standard errors
_STRONG_CORRELATION = 0.4


def parts_of(name: str, block: Block) -> list[str]:
    """The variables that `name` is the product of; none if it is no product, or the block lacks one of them."""
    parts = list(product_parts(name))
    return parts if name in block.products or set(parts) <= set(block.observed) else []


def _products(table: Table) -> Iterator[tuple[Block, str]]:
    """Those of observed variables alone that predict something."""
    for block in table.blocks:
        for name in (name for name in block.observed if product_parts(name)):
            if any(row.is_path and row.cause == name for _, row in table.rows_of(block)):
                yield block, name


def check_standardization(fitted: Fitted) -> list[Finding]:
    """For the solutions that scale observed variables."""
    products = [*_products(fitted.table), *((block, name) for block in fitted.table.blocks for name in block.products)]
    found = {name: text for block, name in products if (text := _origin_caution(fitted, block, name))}
    return [*(warning("product_origin", text) for text in found.values()), *check_product_covariances(fitted)]


def _origin_caution(fitted: Fitted, block: Block, name: str) -> str | None:
    if not (parts := parts_of(name, block)):
        return (
            f"The standardised effect of {name} is scaled by the SD of the product, which depends on where its parts "
            f"have their zero. Add {listing(dict.fromkeys(product_parts(name)))} to the model as predictors."
        )
    if not (uncentred := _uncentred(fitted, block, parts)):
        return None
    return (
        f"The product {name} has parts that are not centred ({listing(uncentred)}). Its own standardised effect "
        "allows for that, but that of each part holds where the other is 0, not at its mean, and can be far from the "
        "usual main effect. Subtract each part's mean in the data, and fit again."
    )


def _uncentred(fitted: Fitted, block: Block, parts: list[str]) -> list[str]:
    """Before `std_ov`, as the product was made; and over all groups, since one centring serves them all."""
    sample, found = fitted.sem.raw, fitted.sem.observations.descriptives(block)
    uncentred = []
    for part in dict.fromkeys(part for part in parts if part in block.observed):
        mean, sd = found.mean[block.observed.index(part)], found.sd[block.observed.index(part)]
        if fitted.sem.has_rows:
            column = sample.values[sample.used, sample.variables.index(part)]
            mean, sd = np.nanmean(column), np.nanstd(column)
        uncentred += [part] * bool(abs(mean) > _OFF_CENTRE * sd)
    return uncentred


def check_product_covariances(fitted: Fitted) -> list[Finding]:
    """The implied variance of an outcome is wrong if the model leaves out how a product covaries with its causes."""
    found = {}
    for block, name in _products(fitted.table):
        if {name, *parts_of(name, block)} <= set(block.covariates):
            continue  # covariates covary freely
        if omitted := _omitted_partners(fitted, block, name):
            found[name] = (
                f"The product {name} correlates with {listing(omitted)} in the data, but the model leaves that out. "
                "This distorts R², the standardised values and the fit indices. Centre the parts of the product, and "
                f"add the line '{name} ~~ {' + '.join(omitted)}'."
            )
            if len(others := [c for c in block.covariates if c != name]) > 1 and {name, *omitted} & {*block.covariates}:
                found[name] += f" Write out the covariances of the covariates too, as in '{others[0]} ~~ {others[1]}'."
    return [warning("product_covariance", text) for text in found.values()]


def _omitted_partners(fitted: Fitted, block: Block, name: str) -> list[str]:
    """The other causes of the product's outcomes whose correlation with it the model misses, beyond chance."""
    table, likelihood = fitted.table, fitted.sem.likelihood
    centre = np.median(fitted.points, axis=0, keepdims=True)
    sample, implied = likelihood.residual_moments(centre)[table.blocks.index(block)]
    gaps = np.abs(correlations(sample.covariance) - correlations(implied.covariance))[0, block.observed.index(name)]
    notable = max(
        _NOTABLE_CORRELATION, _CHANCE / np.sqrt(likelihood.observations.descriptives(block).pair_counts.max())
    )
    rows = [row for _, row in table.rows_of(block)]
    affected = reached({name}, [(row.cause, row.effect) for row in rows if row.is_path])
    causes = reached({*affected, *parts_of(name, block)}, [(row.effect, row.cause) for row in rows if row.is_path])
    linked = {end for row in rows if row.op == "~~" and row.free and name in row.key for end in (row.lhs, row.rhs)}
    return [other for other in np.array(block.observed)[gaps > notable].tolist() if other in causes - affected - linked]


def reached(names: set[str], arrows: list[tuple[str, str]]) -> set[str]:
    """These names, and all that the arrows lead to from them."""
    while more := {head for tail, head in arrows if tail in names} - names:
        names = names | more
    return names


def check_product_fit(fitted: Fitted) -> list[Finding]:
    """Omitted covariances, and a baseline that is too easy to beat because a product resembles its parts."""
    found = {}
    for block, name in _products(fitted.table):
        described = correlations(fitted.sem.observations.descriptives(block).covariance)[block.observed.index(name)]
        modelled = [part for part in parts_of(name, block) if not {name, part} <= set(block.covariates)]
        if strong := [part for part in modelled if abs(described[block.observed.index(part)]) > _STRONG_CORRELATION]:
            found[name] = (
                f"The product {name} correlates strongly with its own part {listing(strong)}. The independence "
                "baseline counts that as misfit, so BCFI, BTLI and BNFI flatter the model. Centre the parts, or judge "
                "the fit without the product."
            )
    return [*check_product_covariances(fitted), *(warning("product_baseline", text) for text in found.values())]
