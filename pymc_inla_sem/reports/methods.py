"""The methods paragraph: what was done in this fit, with the works to cite."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_inla_sem.analysis.fit_indices.indices import WITHOUT_PRODUCTS
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.reports.names import slope_meanings
from pymc_inla_sem.reports.overview import Overview, cluster_count
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.rows import Table

_EQUAL = {
    "means": "factor means",
    "residuals": "residual variances",
    "residual.covariances": "residual covariances",
    "lv.variances": "factor variances",
    "lv.covariances": "factor covariances",
}
_REFERENCES = {
    "Abril-Pla et al., 2023": (
        "Abril-Pla, O., Andreani, V., Carroll, C., Dong, L., Fonnesbeck, C. J., Kochurov, M., Kumar, R., Lao, J., "
        "Luhmann, C. C., Martin, O. A., Osthege, M., Vieira, R., Wiecki, T., & Zinkov, R. (2023). PyMC: A modern, and "
        "comprehensive probabilistic programming framework in Python. *PeerJ Computer Science, 9*, e1516. "
        "https://doi.org/10.7717/peerj-cs.1516"
    ),
    "Garnier-Villarreal & Jorgensen, 2020": (
        "Garnier-Villarreal, M., & Jorgensen, T. D. (2020). Adapting fit indices for Bayesian structural equation "
        "modeling: Comparison to maximum likelihood. *Psychological Methods, 25*(1), 46–70. "
        "https://doi.org/10.1037/met0000224"
    ),
    "Jamil & Rue, 2026": (
        "Jamil, H., & Rue, H. (2026). *Implementation and workflows for INLA-based approximate Bayesian structural "
        "equation modelling*. arXiv:2604.00671."
    ),
    "Klein & Moosbrugger, 2000": (
        "Klein, A., & Moosbrugger, H. (2000). Maximum likelihood estimation of latent interaction effects with the LMS "
        "method. *Psychometrika, 65*(4), 457–474. https://doi.org/10.1007/BF02296338"
    ),
    "Müller, 2013": (
        "Müller, U. K. (2013). Risk of Bayesian inference in misspecified models, and the sandwich covariance matrix. "
        "*Econometrica, 81*(5), 1805–1849. https://doi.org/10.3982/ECTA9097"
    ),
    "Rosseel, 2012": (
        "Rosseel, Y. (2012). lavaan: An R package for structural equation modeling. *Journal of Statistical Software, "
        "48*(2), 1–36. https://doi.org/10.18637/jss.v048.i02"
    ),
    "Williams & Savitsky, 2021": (
        "Williams, M. R., & Savitsky, T. D. (2021). Uncertainty estimation for pseudo-Bayesian inference under complex "
        "sampling. *International Statistical Review, 89*(1), 72–107. https://doi.org/10.1111/insr.12376"
    ),
}


def methods_paragraph(overview: Overview, version: str) -> str:
    fitted = overview.fitted
    opening = (
        f"We fitted a Bayesian structural equation model, written in lavaan's syntax (Rosseel, 2012), with "
        f"pymc_inla_sem {version} and PyMC (Abril-Pla et al., 2023)."
    )
    parts = (
        _data(fitted.sem),
        _variables(fitted.sem),
        _nonlinear_terms(fitted.table),
        _auxiliary(fitted),
        _priors(fitted),
        _posterior(overview),
        _reported(overview),
    )
    return " ".join([opening, *(sentence for part in parts for sentence in part)])


def references(paragraph: str) -> list[str]:
    """Those that the paragraph cites, in alphabetical order. Stars enclose the part that is set in italics."""
    return [full for citation, full in _REFERENCES.items() if citation in paragraph]


def _in_words(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _data(sem: Sem) -> Iterator[str]:
    sample, options = sem.sample, sem.call.options
    nesting = [
        f"{count:,} {noun}"
        for count, noun in ((cluster_count(sem), "clusters"), (sem.table.groups, "groups"))
        if count > 1
    ]
    size = f"{sem.observations.row_count:,} observations" + (f" in {_in_words(nesting)}" if nesting else "")
    yield f"The data were {size}." if sem.has_rows else f"The data were the summary statistics of {size}."
    if sem.table.levels > 1:
        yield "The model had two levels, within and between clusters."
    if options.missing != "listwise" and np.isnan(sample.values[sample.used]).any():
        yield "Incomplete cases were kept by the full-information likelihood, which takes values as missing at random."
    if dropped := int((~sample.used).sum()):
        how = " Incomplete cases were deleted listwise." * (options.missing == "listwise" and _lost_to_holes(sem))
        verb = "was" if dropped == 1 else "were"
        yield f"Of the {len(sample.used):,} rows supplied, {dropped:,} {verb} left out.{how}"
    if sample.weights is not None:
        yield "Each case's log-likelihood was multiplied by its sampling weight."


def _auxiliary(fitted: Fitted) -> Iterator[str]:
    if names := fitted.embedded.sem.call.options.aux:
        yield f"The missing values were also informed by {_in_words(list(names))}, in a saturated auxiliary model."


def _lost_to_holes(sem: Sem) -> bool:
    return bool(np.isnan(sem.sample.values[~sem.sample.used & (sem.sample.groups >= 0)]).any())


def _variables(sem: Sem) -> Iterator[str]:
    options, ordinal = sem.call.options, len(sem.sample.categories)
    outcomes = {name for block in sem.table.blocks for name in block.observed if name not in block.fixed}
    if ordinal:
        some = f"Of the {len(outcomes)} outcomes, {ordinal} {'was' if ordinal == 1 else 'were'}"
        which = "All outcomes were" if ordinal == len(outcomes) else some
        yield (
            f"{which} treated as ordinal, with thresholds on an underlying normal response (probit link, theta "
            "parameterisation) and the full likelihood."
        )
    if not sem.table.is_linear:
        yield "The outcomes were treated as continuous, with normal residuals and factors."
    elif ordinal < len(outcomes):
        yield f"{'The others' if ordinal else 'The outcomes'} were treated as continuous and multivariate normal."
    if counts := [len(factors) for factors in sem.table.blocks[0].exploratory or sem.table.blocks[-1].exploratory]:
        factors = f"{sum(counts)} exploratory factors" if sum(counts) > 1 else "one exploratory factor"
        turned = f" Each posterior draw was rotated by {options.wanted_rotation.title}." * (max(counts) > 1)
        yield f"The model had {factors}.{turned}"
    if options.std_ov:
        yield "Continuous outcomes were standardised before fitting."
    if equal := [name for name in options.group_equal if name not in options.wiggle and sem.table.groups > 1]:
        exceptions = f", except for {_in_words(list(options.group_partial))}" if options.group_partial else ""
        yield f"The groups had equal {_in_words([_EQUAL.get(name, name) for name in equal])}{exceptions}."
    if options.wiggle:
        names = _in_words([_EQUAL.get(name, name) for name in options.wiggle])
        yield f"Across groups, {names} were held approximately equal by a normal prior on their differences."


def _nonlinear_terms(table: Table) -> Iterator[str]:
    if products := list(dict.fromkeys(name.replace(":", " × ") for block in table.blocks for name in block.products)):
        yield (
            f"The product{'s' * (len(products) > 1)} {_in_words(products)} entered without centring, by the likelihood "
            "of latent moderated structural equations (Klein & Moosbrugger, 2000)."
        )
    if slopes := slope_meanings(table, {}):
        what = "Random slopes" if slopes[1:] else "A random slope"
        yield f"{what} varied between clusters, with a normal distribution: {_in_words(slopes)}."
    split = (r.rhs for r in table.rows if r.modifier.rv and r.rhs in table.block(r.group, 2).observed)
    if names := list(dict.fromkeys(split)):
        yield f"For {_in_words(names)}, the slope multiplied the deviation from the cluster's latent mean."


def _priors(fitted: Fitted) -> Iterator[str]:
    sem = fitted.sem
    chosen = 'weakly informative ("moderate") set' if sem.call.default_priors == "moderate" else "defaults"
    defaults = f"the package's {chosen}" + ", scaled to the units of the data" * (sem.call.default_priors != "paper")
    if sem.call.stated_priors or any(row.modifier.prior for row in sem.table.rows):
        yield f"We specified priors, and any others were {defaults}; the table of priors lists them all."
    else:
        yield f"The priors were {defaults}, and are listed in the table of priors."
    if not fitted.embedded.is_pure:
        yield "The model also had parts written directly in PyMC, which this report does not describe."


def _posterior(overview: Overview) -> Iterator[str]:
    sem, sizes = overview.fitted.sem, overview.fitted.groups["posterior"].sizes
    if overview.fitted.imputations:
        yield (
            f"Missing values were imputed {sizes['chain']} times. The model was fitted to each data set by "
            f"{overview.estimator}, and {sizes['draw']:,} posterior draws from each were pooled."
        )
    elif overview.overall:
        yield "Estimation was based on an integrated nested Laplace approximation (INLA; Jamil & Rue, 2026)."
        yield from method_sentences(overview.overall, sem.table.is_linear)
    else:
        yield f"The posterior was sampled by Markov chain Monte Carlo, with {sizes['chain']} × {sizes['draw']:,} draws."
    has_spread = bool(overview.overall) or overview.fitted.model_points is not overview.fitted.points
    if sem.call.options.robust and has_spread:
        against = "non-normality" + " and clustering" * (sem.sample.design_clusters is not None)
        works = "Müller, 2013" + "; Williams & Savitsky, 2021" * (sem.sample.weights is not None)
        yield f"The spread of the draws was adjusted by a sandwich estimator, to be robust to {against} ({works})."


def _reported(overview: Overview) -> Iterator[str]:
    figures = overview.figures
    yield (
        f"We report posterior means, standard deviations and {100 * overview.ci_prob:.4g}% equal-tailed credible "
        f"intervals from {len(overview.fitted.values):,} draws."
    )
    known = {n: n[1:].partition("_")[0].upper() for n, figure in figures.indices.items() if not math.isnan(figure.mean)}
    names = [title for name, title in known.items() if not name.endswith(WITHOUT_PRODUCTS)]
    measures = ["the posterior predictive p-value (PPP)"] * (not math.isnan(figures.ppp.mean))
    source = " (Garnier-Villarreal & Jorgensen, 2020)"
    if names:
        indices = _in_words(names) + source * (names != ["SRMR"])
        measures.append(f"the posterior distribution{'s' * (len(names) > 1)} of {indices}")
    if overview.is_saturated:
        yield "The model had no degrees of freedom, so its fit could not be tested."
    elif measures:
        yield f"Model fit was assessed by {' and by '.join(measures)}."
    if linear := [title for name, title in known.items() if name.endswith(WITHOUT_PRODUCTS)]:
        yield f"We give the Bayesian {_in_words(linear)}{source} of the same model without its products of factors."


def method_sentences(overall: Mapping[str, Any], is_linear: bool = True) -> list[str]:
    """What a fit did to reach its draws, from its record `overall` in any saved format."""
    first = "The posterior was approximated from its mode, with skewed marginal distributions joined by a copula."
    second = _correction(overall) if overall["refined"] else _check(overall)
    return [first, *second, *_surrogate(overall), *_stand_in(overall, is_linear)]


def _target(overall: Mapping[str, Any]) -> str:
    return "the posterior" if "stand_in_gap" in overall or "surrogate_gap" in overall else "the exact posterior"


def _check(overall: Mapping[str, Any]) -> list[str]:
    if not overall["error_max"] >= 0:
        return [f"The draws were neither corrected nor checked against {_target(overall)}."]
    return [
        f"The draws were not corrected. A check against {_target(overall)} put their largest error in a mean, SD or "
        f"interval end at about {overall['error_max']:.1f} posterior SDs."
    ]


def _correction(overall: Mapping[str, Any]) -> list[str]:
    done = f"The draws were then corrected by Hamiltonian Monte Carlo on {_target(overall)}"
    if "moved_max" not in overall:
        return [f"{done}."]
    ending = "but had not settled when it stopped" if overall["unsettled"] else "until they stopped changing"
    moved = overall["moved_max"]
    size = "by no more than sampling noise" if moved < 0.1 else f"by up to about {moved:.1f} posterior SDs"
    return [f"{done}, {ending}.", f"That moved the means, SDs and interval ends {size}."]


def _surrogate(overall: Mapping[str, Any]) -> list[str]:
    if "surrogate_gap" not in overall:
        return []
    use = "reweighted by" if overall["surrogate_share"] < 1 else "checked against"
    return [f"The draws were made with a quicker surrogate of the likelihood, and were {use} the likelihood itself."]


def _stand_in(overall: Mapping[str, Any], is_linear: bool) -> list[str]:
    if "stand_in_gap" not in overall:
        return []
    use = "the draws were reweighted by" if overall["stand_in_share"] < 1 else "it was checked at the draws against"
    if not is_linear:
        return [f"The likelihood was integrated numerically on few nodes, and {use} a finer rule."]
    return [
        "The likelihood of the ordinal variables was approximated by expectation propagation, and "
        f"{use} numerical integration."
    ]
