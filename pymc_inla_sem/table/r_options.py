"""Every option of lavaan's, blavaan's and INLAvaan's fitting functions, and what becomes of it here."""

import difflib
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import Finding, note

APPLIED, NO_BEARING, REFUSED = "Applied", "No bearing", "Refused"


@dataclass(frozen=True)
class Rule:
    """`words` are the report's note, or the advice in a refusal. A `harmless` value needs neither."""

    kind: str
    names: str
    words: str = ""
    harmless: tuple[Any, ...] = ()


RULES = (
    Rule(APPLIED, "meanstructure int_ov_free int_lv_free fixed_x std_lv std_ov effect_coding"),
    Rule(APPLIED, "orthogonal orthogonal_x orthogonal_y auto_fix_first auto_fix_single auto_var auto_cov_lv_x"),
    Rule(APPLIED, "auto_cov_y group group_label group_equal group_partial wiggle wiggle_sd missing cluster ordered"),
    Rule(APPLIED, "sample_cov sample_mean sample_nobs sample_cov_rescale scale_priors model constraints dp"),
    Rule(APPLIED, "estimator se mimic parameterization link auto_th sampling_weights sampling_weights_normalization"),
    Rule(APPLIED, "aux rotation rotation_args orthogonal_efa auto_efa"),
    Rule(
        NO_BEARING,
        "information h1_information observed_information information_meat h1_information_meat",
        "posterior SDs come from the draws. In large samples they are close to the standard errors from the observed "
        "information.",
        ("observed", "hessian", "structured"),
    ),
    Rule(
        NO_BEARING,
        "likelihood",
        "the posterior is that of the normal likelihood, with N where the Wishart form has N - 1. Variances and the "
        "chi-square differ from that form by about 1 part in N.",
        ("normal",),
    ),
    Rule(
        NO_BEARING,
        "test scaled_test standard_test",
        "fit is judged by PPP and the Bayesian fit indices, and fit_measures(fit, classical=True) adds the chi-square. "
        "estimator='MLR' corrects them, and the intervals, for data that are not normal.",
        ("standard", "none"),
    ),
    Rule(
        NO_BEARING,
        "bootstrap",
        "nothing is resampled. Intervals come from the posterior, so those of indirect effects are not symmetric.",
    ),
    Rule(
        NO_BEARING,
        "bounds optim_bounds",
        "the priors keep variances positive, and set no other bound. Write lower() or upper() in the syntax for one.",
        (False, "none", "pos.var", "pos.ov.var", "pos.lv.var"),
    ),
    Rule(NO_BEARING, "ridge", "nothing is added to the diagonal of the covariance matrix.", (False,)),
    Rule(NO_BEARING, "group_w_free", "the sizes of the groups are not counted as parameters.", (False,)),
    Rule(NO_BEARING, "bad_marker_crit", "the first indicator is always the marker, however weak it is.", (0,)),
    Rule(NO_BEARING, "zero_add", "the full likelihood needs nothing added to empty cells.", (0,)),
    Rule(NO_BEARING, "cp", "a covariance always has its prior on the correlation.", ("srs",)),
    Rule(
        NO_BEARING,
        "n_chains sample nsamp seed iseed",
        "fit_inla_sem sets the draws, with its arguments chains=, draws= and random_seed=.",
    ),
    Rule(
        NO_BEARING,
        "vb_correction marginal_method marginal_correction samp_copula sn_fit_ngrid",
        "fit_inla_sem sets the approximation, with its arguments vb_correction=, marginal=, volume_correction=, "
        "grid_points= and refine=.",
    ),
    Rule(NO_BEARING, "conditional_x ceq_simple model_type representation parser ov_order level_label sample_icov"),
    Rule(NO_BEARING, "auto_delta rotation_se composites composites_cov"),
    Rule(NO_BEARING, "zero_keep_margins zero_cell_warn allow_empty_cell ridge_constant integration_ngh estimator_args"),
    Rule(NO_BEARING, "start rstarts control optim_* em_* gn_args check_* h1_missing_method"),
    Rule(NO_BEARING, "omega_* gamma_* ug2_old_approach se_def"),
    Rule(NO_BEARING, "do_fit samplestats implied loglik h1 baseline baseline_* fit_by_level store_vcov"),
    Rule(NO_BEARING, "verbose silent warn debug parallel ncpus cl cores"),
    Rule(NO_BEARING, "burnin adapt inits target convergence bcontrol mcmcfile save_lvs jags_ic"),
    Rule(NO_BEARING, "sn_fit_logthresh sn_fit_temp sn_fit_sample numerical_grad"),
    Rule(
        REFUSED,
        "correlation",
        "Pass std_ov=True, or the correlations as sample_cov=, and read parameter_estimates(fit, standardized='all'). "
        "That fits a covariance structure, so it is another model if you tie or fix parameters across variables.",
        (False,),
    ),
    Rule(
        REFUSED,
        "marker_int_zero",
        "Write it in the syntax: 'x1 ~ 0*1' for each marker and 'f ~ 1' for its factor. That is the same model.",
        (False,),
    ),
    Rule(
        REFUSED,
        "auto_cov_x",
        "Write each covariance of a factor with a covariate in the syntax, as in 'f ~~ x', and those among the "
        "covariates too. The covariates then have free variances in place of their sample values.",
        (False,),
    ),
    Rule(
        REFUSED,
        "sampling_weights_type",
        "For frequency weights, repeat each row that many times and pass no weights. As sampling weights they would "
        "give the wider intervals of fewer rows.",
        ("design",),
    ),
    Rule(
        REFUSED,
        "sample_th wls_v nacov",
        "Pass the rows of the data, with ordered= for ordinal items or estimator='MLR' for robust intervals. "
        "sample_cov= alone would treat the variables as continuous and normal.",
    ),
    Rule(REFUSED, "slot*", "Pass the syntax, the data and the options themselves, which describe the same model."),
    Rule(
        REFUSED,
        "prisamp",
        "Build the model and call pm.sample_prior_predictive for draws of the prior. fit_inla_sem gives the posterior.",
        (False,),
    ),
    Rule(
        REFUSED,
        "add_priors",
        "A posterior needs priors. Wide ones in priors= bring it close to the likelihood, which loglik() evaluates.",
        (True,),
    ),
    Rule(
        REFUSED,
        "mcmcextra",
        "Add your own terms to the PyMC model, such as a pm.Potential, and derived quantities with ':='. Without "
        "them, the model is only what the syntax says.",
    ),
)
_BY_NAME = {name: rule for rule in RULES for name in rule.names.split()}
_PREFIXES = {name[:-1]: rule for name, rule in _BY_NAME.items() if name.endswith("*")}
# Where "default" could be the name of a column, a group or a label.
_NAMING = ("model", "group", "cluster", "sampling_weights", "ordered", "group_label", "wiggle", "aux")
_ELSEWHERE = {
    **dict.fromkeys(("draws", "chains", "tune", "random_seed", "refine"), "Pass it to fit_inla_sem."),
    **dict.fromkeys(("standardized", "standardised"), "Pass standardized= to summary or parameter_estimates."),
    **dict.fromkeys(("weights", "weight"), "For survey weights, pass sampling_weights='column name'."),
    "robust": "For robust intervals, pass estimator='MLR'.",
    "categorical": "For ordinal variables, pass ordered=.",
    "prior": "Did you mean 'priors'?",
}


def rule_for(name: str) -> Rule | None:
    """The rule of an option in snake case."""
    return _BY_NAME.get(name) or next((rule for stem, rule in _PREFIXES.items() if name.startswith(stem)), None)


def sift_options(given: Mapping[str, Any]) -> tuple[dict[str, Any], list[Finding]]:
    """The options to apply, in snake case; and the notes on those that have no bearing."""
    applied: dict[str, Any] = {}
    noted: dict[Rule, list[str]] = {}
    for written, value in given.items():
        name = written.replace(".", "_").lower()
        rule = rule_for(name)
        if value is None or (rule and isinstance(value, str) and value == "default" and name not in _NAMING):
            continue
        if rule is None:
            raise SemError(f"{written!r} is not an option of lavaan, blavaan or INLAvaan. {_advice(name)}")
        if rule.kind == APPLIED:
            if name in applied:
                raise SemError(f"The option {name} is given twice, in two spellings. Keep one.")
            applied[name] = value
        elif rule.words and not _is_harmless(value, rule):
            if rule.kind == REFUSED:
                raise SemError(f"{written}= is not supported. {rule.words}")
            noted.setdefault(rule, []).append(f"{name}=")
    notes = [
        note("idle_option", f"{listing(names)} {'has' if len(names) == 1 else 'have'} no bearing here: {rule.words}")
        for rule, names in noted.items()
    ]
    return applied, notes


def _is_harmless(value: Any, rule: Rule) -> bool:
    if isinstance(value, list | tuple):
        return all(_is_harmless(part, rule) for part in value)
    if isinstance(value, str):
        return value.lower() in (*rule.harmless, "default", "")
    return len(value) == 0 if isinstance(value, Sized) else value in rule.harmless


def _advice(name: str) -> str:
    """Only a slip of a letter or two earns a suggestion, since a merely similar option does something else."""
    nearest = difflib.get_close_matches(name, [known for known in _BY_NAME if "*" not in known], n=1, cutoff=0.84)
    return _ELSEWHERE.get(name) or (f"Did you mean {nearest[0]!r}?" if nearest else "help(sem) lists the options.")
