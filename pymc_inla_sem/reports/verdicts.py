"""A plain word on each figure that can be bad."""

import math

from pymc_inla_sem.reports.fit_figures import Figure

_CUTOFFS = {"brmsea": (0.06, 0.08), "bcfi": (0.95, 0.90), "btli": (0.95, 0.90), "bsrmr": (0.08, 0.10)}
RULES_OF_THUMB = (
    "These are Bayesian versions of RMSEA, CFI, TLI and SRMR, and the verdicts are the usual rules of thumb. Good "
    "(acceptable) means BRMSEA up to 0.06 (0.08), BCFI and BTLI from 0.95 (0.90), and BSRMR up to 0.08 (0.10). "
    "BRMSEA's interval is its posterior spread in this sample, and is not RMSEA's confidence interval, which is "
    "wider. classical=True gives that for continuous variables."
)
SATURATED = "no test of a model without degrees of freedom"
INSENSITIVE = "too little information to tell: see the notes"
UNAVAILABLE = "not available: see the notes"


def index_verdict(name: str, figure: Figure, is_saturated: bool = False) -> str:
    if math.isnan(figure.mean):
        return UNAVAILABLE
    good, acceptable = _CUTOFFS[name.partition("_")[0]]
    sign = 1 if good < acceptable else -1

    def word(value: float) -> str:
        shown = sign * round(value, 3)
        return "good" if shown <= sign * good else "acceptable" if shown <= sign * acceptable else "poor"

    own, ends = word(figure.mean), {word(end) for end in (figure.lower, figure.upper) if not math.isnan(end)}
    if is_saturated and own != "poor":  # a poor value still shows that the priors clash with the data
        return SATURATED
    return f"{own}, but the interval reaches poor" if own != "poor" and "poor" in ends else own


def ppp_verdict(ppp: float, is_saturated: bool) -> str:
    if math.isnan(ppp):
        return UNAVAILABLE
    if ppp < 0.05:
        return "poor: exact fit is rejected (below 0.05)"
    if is_saturated:
        return SATURATED
    return "borderline (0.5 is ideal, below 0.05 poor)" if ppp < 0.1 else "good: no sign of misfit"


def p_d_verdict(p_d: float, parameters: int) -> str:
    """Informative priors lower pD rightly. Below zero or far above the count, the mean is no summary of the draws."""
    if math.isnan(p_d):
        return UNAVAILABLE
    return "" if 0 < p_d < 1.5 * parameters + 2 else "implausible: do not rely on DIC or the indices"


def evidence_verdict(standard_error: float, k: float, is_corrected: bool) -> str:
    if math.isnan(standard_error):
        return ""
    if k > 0.7 and not is_corrected:
        return "probably too small, as Pareto k is high"
    return "precise enough to compare models" if standard_error <= 0.5 else "imprecise: take more draws"


def pareto_verdict(k: float, is_corrected: bool) -> str:
    if math.isnan(k):
        return "not measured"
    if k <= 0.7:
        return "good (up to 0.7)"
    if is_corrected:
        return "high, but harmless: the draws were corrected"
    return "high (above 0.7): the log evidence is unsure"


def error_verdict(error: float, is_flagged: bool, is_corrected: bool) -> str:
    if is_flagged:
        return "too large: see diagnostics()"
    if is_corrected:
        return "good: the draws have settled"
    return "small (about 0.3 is noise)" if error <= 0.7 else "large, but within the noise of its estimate"


def inadmissible_verdict(count: int, draws: int) -> str:
    if not count:
        return "good"
    return f"{'few' if count < 0.05 * draws else 'many'}: {count / draws:.1%} have an impossible covariance matrix"
