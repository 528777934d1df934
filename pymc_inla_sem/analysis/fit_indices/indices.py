"""The Bayesian fit indices of each draw (Garnier-Villarreal and Jorgensen 2020), and why any is undefined."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.analysis.fit_indices.deviance import Deviance, around_minimum, fit_deviance, independence_deviance
from pymc_inla_sem.analysis.fit_indices.levels import Level
from pymc_inla_sem.analysis.fit_indices.linear_model import fit_without_products
from pymc_inla_sem.analysis.fit_indices.maximum import tight_priors
from pymc_inla_sem.analysis.fit_indices.responses import response_fit
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.analysis.imputation_noise import added_chi_square, fit_srmr
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.likelihood.parts import Lacking
from pymc_inla_sem.sample.rows import group_variables
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.priors.strings import Prior

FROM_CHI_SQUARE = ("brmsea", "bcfi", "btli", "bnfi", "bgammahat", "adj_bgammahat", "bmc")
INDICES = (*FROM_CHI_SQUARE, "bsrmr")
WITHOUT_PRODUCTS = "_without_products"
_LEAST_DF = 0.75  # pD is an estimate, so degrees of freedom that tight priors do not add are not exactly zero
_POOR_RMSEA = 0.08
_OF_RESPONSES = note(
    "indices_of_responses",
    "The fit indices estimate those of the complete, continuous responses behind any categories and missing values, "
    "as lavaan's robust indices do. So the usual cutoffs apply to them.",
)
_OF_THE_LINEAR_MODEL = note(
    "indices_without_products",
    "The indices named 'without products' are those of a fit of the same model with no product of factors. They judge "
    "the measurement and the linear paths. PPP judges the whole model, and compare() says whether a product is needed.",
)
_NO_CORRECTION = (
    "The robust fit indices are NaN, because the data are too few to tell how far they inflate the chi-square. "
    "Judge the fit by BSRMR and residuals() instead."
)


@dataclass(frozen=True, eq=False)
class Indices:
    """Draws of each index, for each that is NaN the reason, and `notes` on them all."""

    draws: dict[str, Array]
    reasons: dict[str, Finding]
    notes: tuple[Finding, ...] = ()


@dataclass(frozen=True, eq=False)
class _Misfit:
    """Draws of a chi-square less pD, which a true model would put near `scale` times `df`."""

    chi_squares: Array
    df: float
    scale: float
    is_saturated: bool

    @property
    def excess(self) -> Array:
        return self.chi_squares - self.scale * self.df

    @property
    def divisor(self) -> float:
        return np.nan if self.is_saturated else self.df


def find_indices(
    fitted: Fitted,
    rng: np.random.Generator,
    level: int | None = None,
    baseline: Fitted | None = None,
    deviance: Deviance | None = None,
    srmr: Array | None = None,
) -> Indices:
    """Of the whole model or of one `level`. The whole model's `deviance` and `srmr` may be given, to save time."""
    likelihood = fitted.sem.likelihood
    if likelihood.completion:
        return _of_responses(fitted, rng, baseline, srmr)
    srmr = fit_srmr(fitted) if srmr is None else srmr
    draws = {"bsrmr": srmr.sum(axis=0) if level is None else srmr[level - 1]}
    if isinstance(saturated := likelihood.saturated, Lacking):
        found = _only_srmr(fitted, draws, saturated.reason)
        has_products = any(block.products for block in fitted.table.blocks) and not fitted.imputations
        return _with_linear_indices(found, fitted, rng, baseline) if has_products else found

    moments, misfit, noise = _model_misfit(fitted, level, rng, None if level else deviance)
    if baseline is None:
        parts = fitted.imputations or (fitted,)
        nulls = [Level(part, level).independence(rng) if level else independence_deviance(part, rng) for part in parts]
        reference = _pooled([_misfit(own, own.p_d) for own in nulls], noise * (moments - nulls[0].p_d))
    else:
        reference = _model_misfit(baseline, level, rng)[1]
        reference = replace(reference, chi_squares=np.resize(reference.chi_squares, len(misfit.chi_squares)))
    if np.isnan(noise):
        return _only_srmr(fitted, draws, "the noise of imputing cannot be told where a covariance matrix is singular")
    draws = _formulas(fitted, level, moments, misfit, reference) | draws
    if np.isnan(misfit.scale + reference.scale):
        return _explained(draws, _NO_CORRECTION)
    return _explained(draws, _saturation_message(level, misfit))


def _of_responses(fitted: Fitted, rng: np.random.Generator, baseline: Fitted | None, srmr: Array | None) -> Indices:
    """The draws have the spread that they would have if the responses were observed."""
    count = len(fitted.points)
    srmr = (fit_srmr(fitted) if srmr is None else srmr)[0]

    def misfit(chi_square: float, df: float, moments: int) -> _Misfit:
        return _Misfit(around_minimum(chi_square, moments - df, count, rng) - (moments - df), df, 1.0, df <= _LEAST_DF)

    try:
        found, other = response_fit(fitted, rng), baseline and response_fit(baseline, rng)
    except np.linalg.LinAlgError:
        return _only_srmr(fitted, {"bsrmr": srmr}, "the data do not determine the moments of the complete responses")
    own = misfit(found.chi_square, found.df, found.moments)
    least, df = (other.chi_square, other.df) if other else (found.baseline_chi_square, found.baseline_df)
    draws = _formulas(fitted, None, found.moments, own, misfit(least, df, found.moments))
    draws["bsrmr"] = srmr * found.srmr / max(srmr.mean(), 1e-300)
    hidden = np.sqrt(fitted.table.groups * found.resolution / (own.divisor * fitted.sem.observations.row_count))
    insensitive = note(
        "indices_insensitive",
        f"These data say so little about the complete responses that a model with an RMSEA of up to about "
        f"{hidden:.2f} could look good. So the fit indices show no misfit, but are weak evidence of good fit.",
    )
    notes = (_OF_RESPONSES, insensitive) if hidden > _POOR_RMSEA >= draws["brmsea"].mean() else (_OF_RESPONSES,)
    return replace(_explained(draws, _saturation_message(None, own)), notes=notes)


def _with_linear_indices(own: Indices, fitted: Fitted, rng: np.random.Generator, baseline: Fitted | None) -> Indices:
    linear = find_indices(fit_without_products(fitted, rng), rng, baseline=baseline)
    draws = {name + WITHOUT_PRODUCTS: np.resize(found, len(fitted.points)) for name, found in linear.draws.items()}
    reasons = {name + WITHOUT_PRODUCTS: reason for name, reason in linear.reasons.items()}
    return Indices(own.draws | draws, own.reasons | reasons, (_OF_THE_LINEAR_MODEL, *linear.notes))


def _only_srmr(fitted: Fitted, draws: dict[str, Array], reason: str) -> Indices:
    draws = {name: np.full(len(fitted.points), np.nan) for name in FROM_CHI_SQUARE} | draws
    return _explained(draws, f"The fit indices other than BSRMR are NaN, because {reason}.")


def _explained(draws: dict[str, Array], reason: str) -> Indices:
    return Indices(draws, {name: note("indices_undefined", reason) for name in draws if np.isnan(draws[name]).any()})


def _model_misfit(
    fitted: Fitted, level: int | None, rng: np.random.Generator, deviance: Deviance | None = None
) -> tuple[int, _Misfit, float]:
    """The number of moments, the misfit, and what imputing added to the chi-square for each degree of freedom."""
    parts = fitted.imputations or (fitted,)
    found = [deviance or (Level(part, level).deviance(rng) if level else fit_deviance(part)) for part in parts]
    parameters, added = _vague_parameters(fitted.sem, level), added_chi_square(fitted, level) if parts[1:] else 0.0
    misfit = _pooled([_misfit(own, parameters) for own in found], added)
    return found[0].moments, misfit, added / max(misfit.df, 1.0)


def _pooled(parts: list[_Misfit], added: float) -> _Misfit:
    """The draws of each data set, moved to their common mean less what imputing `added`."""
    if len(parts) == 1:
        return parts[0]
    draws = np.array([part.chi_squares for part in parts])
    df, scale = np.mean([(part.df, part.scale) for part in parts], axis=0)
    moved = draws - draws.mean(axis=1, keepdims=True) + draws.mean() - added
    return _Misfit(moved.ravel(), df, scale, any(part.is_saturated for part in parts))


def _misfit(found: Deviance, parameters: float) -> _Misfit:
    """In a small sample pD can fall well short of the `parameters`, so only their count tells a saturated model."""
    df = found.moments - found.p_d
    is_saturated = min(df, found.moments - parameters) <= _LEAST_DF
    return _Misfit(found.chi_squares - found.p_d, df, 1.0 if is_saturated else found.scale, is_saturated)


def _vague_parameters(sem: Sem, level: int | None) -> int:
    """How many the data must determine, at one level or in all. A prior from PyMC may be tight."""
    coordinates, tight = sem.coordinates, tight_priors(sem)
    rows = zip(sem.table.rows, coordinates.forms, strict=True)
    used = {index for row, form in rows if level in (None, row.level) for index in form.weights}
    return sum(isinstance(coordinates.items[index].prior, Prior) for index in used - tight.keys())


def _formulas(fitted: Fitted, level: int | None, moments: int, own: _Misfit, baseline: _Misfit) -> dict[str, Array]:
    table, rows = fitted.table, Level(fitted, level).size if level else fitted.sem.observations.row_count
    groups = [table.group_blocks(group) for group in range(1, table.groups + 1)]
    variables = sum(len(blocks[level - 1].observed if level else group_variables(blocks)) for blocks in groups)
    misfit, misfit_0 = np.maximum(own.excess, 0), np.maximum(baseline.excess, 0)
    gamma = variables / (variables + 2 * misfit / rows)
    return {
        "brmsea": np.sqrt(table.groups * misfit / (own.divisor * rows)),
        "bcfi": 1 - misfit / np.maximum(np.maximum(misfit_0, misfit), 1e-300),
        "btli": 1 - (own.excess / own.divisor) / (baseline.excess / baseline.divisor),
        "bnfi": 1 - (own.chi_squares / own.scale) / (baseline.chi_squares / baseline.scale),
        "bgammahat": gamma,
        "adj_bgammahat": 1 - moments / own.divisor * (1 - gamma),
        "bmc": np.exp(-misfit / (2 * rows)),
    }


def _saturation_message(level: int | None, own: _Misfit) -> str:
    which = "model" if own.is_saturated else "baseline"
    return (
        f"The {which}{f' for level {level}' if level else ''} is saturated: it has a parameter for every variance, "
        "covariance and mean, so no degrees of freedom are left with which to judge its fit."
    )
