"""Options whose meaning depends on the model and its data, such as `estimator=`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pymc_inla_sem.errors import SemError, require_choice
from pymc_inla_sem.findings import Finding, note
from pymc_inla_sem.syntax.parser import DELTA_ADVICE
from pymc_inla_sem.syntax.statements import Statements
from pymc_inla_sem.table.blocks import find_roles
from pymc_inla_sem.table.options import Options

_ROBUST = ("MLR", "MLM", "MLMV", "MLMVS")
_FOR_CATEGORIES = ("WLSMV", "WLSM", "WLSMVS", "DWLS", "WLS", "ULS", "ULSM", "ULSMV", "ULSMVS", "PML", "MML", "FML")
_OTHER_METHODS = ("GLS", "DLS", "NTRLS", "REML", "RBM", "CATML", "IV", "MIIV", "2SLS", "JS", "JSA")
_SANDWICHES = ("sem", "huber.white", "mlr", "mlm", "cluster", "cluster.sem")
_ROBUST_ERRORS = ("robust", "sandwich", *(f"robust.{kind}" for kind in _SANDWICHES))
_CHOICES = {
    "estimator": ("ML", "MLF", "BAYES", "NONE", *_ROBUST, *_FOR_CATEGORIES, *_OTHER_METHODS),
    "se": ("standard", "none", "bootstrap", "boot", "first.order", "mlf", "robust.sem.nt", *_ROBUST_ERRORS),
    "mimic": ("lavaan", "mplus", "eqs", "lisrel", "lm", "regression"),
    "parameterization": ("theta", "delta"),
    "link": ("probit", "logit"),
    "auto_th": (True, False),
}
_PAIRWISE = ("pairwise", "available.cases", "doubly.robust")
_TWO_STAGE = ("two.stage", "robust.two.stage")


@dataclass(frozen=True)
class Facts:
    """What the meaning of a request depends on, beside the options."""

    statements: Statements
    groups: int
    has_rows: bool
    has_holes: bool
    has_means: bool = True


def take_requests(given: dict[str, Any]) -> dict[str, Any]:
    """Remove from `given` what only the data can settle, and return it checked and in one spelling."""
    asked = {name: given.pop(name) for name in _CHOICES if name in given}
    for name, value in asked.items():
        if isinstance(value, str):
            asked[name] = value.upper() if name == "estimator" else value.lower().replace("_", ".")
        require_choice(name, asked[name], _CHOICES[name])
    missing = given.get("missing")
    if isinstance(missing, str):
        asked["missing"] = missing.lower().replace("_", ".")
        if asked["missing"] in _PAIRWISE + _TWO_STAGE:
            given["missing"] = "ml"
    return asked


def settle(options: Options, asked: Mapping[str, Any], facts: Facts) -> tuple[Options, list[Finding]]:
    """The options that carry out the requests, and the notes for the report. `options.ordered` is complete."""
    notes: list[str] = []
    for step in (_estimator, _missing, _mimic, _ordinal_form, _invariance, _robustness):
        options = step(options, asked, facts, notes)
    return options, [note("option_meaning", text) for text in notes]


def _estimator(options: Options, asked: Mapping[str, Any], facts: Facts, notes: list[str]) -> Options:
    estimator, se = asked.get("estimator"), asked.get("se")
    if estimator in _OTHER_METHODS or (estimator in _FOR_CATEGORIES and not options.ordered):
        items = "If the items are ordinal, name them in ordered=. " if estimator in _FOR_CATEGORIES else ""
        raise SemError(
            f"estimator={estimator!r} has no counterpart for {'these' if options.ordered else 'continuous'} "
            f"variables, since a posterior needs a likelihood. {items}For continuous variables, 'ML' fits the normal "
            "likelihood, and 'MLR' adds intervals that hold for other distributions. Their estimates differ from "
            f"those of {estimator}, the more so the worse the model fits."
        )
    if estimator in _FOR_CATEGORIES[:-2]:
        notes.append(
            f"estimator={estimator!r} is taken to ask for an ordinal model, which is fitted by its full likelihood "
            "and not from pairs of items. The estimates are usually close to lavaan's; the fit indices are not."
        )
    if se in ("bootstrap", "boot"):
        notes.append(
            f"se={se!r} has no bearing here: intervals come from the posterior, not from resampling. For intervals "
            "that do not rest on the model's distribution, pass estimator='MLR'."
        )
    if estimator == "MLF" or se in ("first.order", "mlf"):
        notes.append("Posterior SDs are close to the usual standard errors, and can differ from first-order ones.")
    return options


def _missing(options: Options, asked: Mapping[str, Any], facts: Facts, notes: list[str]) -> Options:
    missing = asked.get("missing")
    if missing in _TWO_STAGE or (missing in _PAIRWISE and not options.ordered):
        raise SemError(
            f"missing cannot be {missing!r}, which gives no likelihood. Pass missing='ml': it also uses every "
            "observed value, but in one step, so its estimates differ a little."
        )
    if missing in _PAIRWISE:
        notes.append(f"missing={missing!r} is fitted as missing='ml', which also uses every observed answer.")
    return options


def _mimic(options: Options, asked: Mapping[str, Any], facts: Facts, notes: list[str]) -> Options:
    """Two of the defaults that lavaan takes from Mplus change the analysis."""
    if asked.get("mimic") in ("eqs", "lisrel", "lm", "regression"):
        notes.append("mimic= has no bearing here: the posterior is the same whichever program's conventions apply.")
    if asked.get("mimic") != "mplus":
        return options
    changes: dict[str, Any] = {}
    takes_holes = asked.get("estimator", "ML") in ("ML", "MLR") and not options.ordered
    if facts.has_holes and takes_holes and "missing" not in asked and options.meanstructure is not False:
        changes["missing"] = "ml"
    if facts.groups > 1 and not options.group_equal:
        has_means = facts.has_means if options.meanstructure is None else options.meanstructure
        changes["group_equal"] = ("loadings", *["thresholds"] * bool(options.ordered), *["intercepts"] * has_means)
    settings = " and ".join(f"{name}={value!r}" for name, value in changes.items())
    notes.append(
        f"As in lavaan, mimic='Mplus' sets {settings}. It has no other bearing here."
        if changes
        else "mimic='Mplus' has no bearing on this posterior. Pass meanstructure=True to list the intercepts as well."
    )
    return replace(options, **changes)


def _ordinal_form(options: Options, asked: Mapping[str, Any], facts: Facts, notes: list[str]) -> Options:
    if not options.ordered:
        return options
    if asked.get("parameterization") == "delta":
        raise SemError(
            f"parameterization='delta' is not supported; pass 'theta'. {DELTA_ADVICE} The two forms are the same "
            "model unless loadings or thresholds are tied or fixed."
        )
    if asked.get("link") == "logit":
        raise SemError(
            "link='logit' is not supported; pass 'probit'. The two fit almost alike, and loadings and thresholds on "
            "the logit scale are about 1.7 times those on the probit scale."
        )
    if asked.get("auto_th") is False:
        raise SemError(
            "auto_th=False is not supported, since the thresholds that the syntax does not name are always free. "
            "To fix one, write it as in 'y | 0*t1', and pass auto_th=True."
        )
    if "parameterization" not in asked:
        notes.append(f"{DELTA_ADVICE} That form is lavaan's default.")
    return options


def _invariance(options: Options, asked: Mapping[str, Any], facts: Facts, notes: list[str]) -> Options:
    """Equal intercepts free the latent means, to which ordinal items give an origin only by equal thresholds."""
    equal, ordinal = {*options.group_equal, *options.wiggle}, options.ordered
    if not isinstance(ordinal, tuple) or not ordinal or len(equal & {"intercepts", "thresholds"}) != 1:
        return options
    if "thresholds" in equal:
        notes.append(
            "Equal thresholds free the intercepts of the ordinal variables after the first group, and leave the "
            "latent means at 0. To compare latent means, add 'intercepts' to group_equal."
        )
        return options
    written = {formula.lhs for formula in facts.statements.formulas if formula.op == "|"}
    measures = find_roles(facts.statements.formulas).indicators.values()
    if "means" in equal or not any(set(names) <= set(ordinal) - written for names in measures):
        notes.append("group_equal ties intercepts but not 'thresholds', so the ordinal items are not held invariant.")
        return options
    notes.append("The thresholds are tied along with the intercepts, since the latent means need that.")
    option = "wiggle" if "intercepts" in options.wiggle else "group_equal"
    return replace(options, **{option: (*getattr(options, option), "thresholds")})  # type: ignore[arg-type]


def _robustness(options: Options, asked: Mapping[str, Any], facts: Facts, notes: list[str]) -> Options:
    has_levels = facts.statements.formulas[0].level is not None
    reasons = {
        "sampling_weights=": options.sampling_weights is not None,
        "cluster=": options.cluster is not None and not has_levels,
        f"estimator={asked.get('estimator')!r}": asked.get("estimator") in _ROBUST,
        f"se={asked.get('se')!r}": asked.get("se") in _ROBUST_ERRORS,
    }
    reason = next((reason for reason, holds in reasons.items() if holds), None)
    if reason is None:
        return options
    if not facts.has_rows:
        raise SemError(
            f"{reason} needs the rows of the data, and cannot be applied to sample_cov=. Pass the data. From the "
            "matrix alone, only the intervals for independent, normal rows of equal weight can be had."
        )
    if has_levels and options.sampling_weights is not None:
        raise SemError(
            "sampling_weights= is not supported with two levels. Without the 'level:' lines, cluster= and "
            "sampling_weights= give one model for all rows, with intervals that allow for both."
        )
    if asked.get("se", "robust") not in _ROBUST_ERRORS:
        notes.append(f"The intervals are robust whatever se= says, because of {reason}.")
    return replace(options, robust=True)
