"""The Bayes factor of a statement against its negation.

For inequalities it is the posterior odds over the prior odds. For an equality it is the ratio of the posterior to the
prior density at that point (Savage and Dickey). Draws cannot measure either far in a tail, so there the restricted
model is fitted, and its evidence gives the answer.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.analysis.comparison.marginal_likelihood import find_evidence
from pymc_inla_sem.analysis.estimates.standardization import standardize
from pymc_inla_sem.analysis.fitted import Fitted, fit_apart
from pymc_inla_sem.analysis.hypotheses.prior_draws import coordinates_of, prior_draws
from pymc_inla_sem.analysis.hypotheses.restriction import Restriction, can_restrict, restricted
from pymc_inla_sem.analysis.hypotheses.statements import Comparison, Statement
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError, listing
from pymc_inla_sem.findings import Finding, collected_warnings, note
from pymc_inla_sem.posterior.alignment import Alignment
from pymc_inla_sem.robust.notes import pseudo_likelihood_reason
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.table.coordinates.admissibility import is_inadmissible
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.coordinates.constraints import Condition
from pymc_inla_sem.table.priors.strings import Prior

_REFIT_DRAWS, _ROUGH_EVIDENCE = 1000, 0.25
_ENOUGH = 50  # draws, or as good as so many: the log of their share then has a standard error of 0.14
_FEWEST_OF_PRIOR = 15
_WIDEST_WINDOW = 0.35  # of a posterior SD to either side, within which the density is taken as flat


@dataclass(frozen=True, eq=False)
class Weighing:
    """One statement against a fit in its fitted form. `defined` has the posterior draws of the definitions."""

    fitted: Fitted
    statement: Statement
    kind: str | None
    defined: Array
    rng: np.random.Generator
    notes: list[Finding] = field(default_factory=list)

    def log_bayes_factor(self) -> float:
        """NaN, with a note, if there is no sound one."""
        if reason := pseudo_likelihood_reason(self.fitted.sem):
            self.notes.append(reason)
            return np.nan
        try:
            self._require_known_prior()
            found = self._of_equality() if self.statement.equalities else self._of_inequality()
        except SemError as error:
            self.notes.append(note("no_bayes_factor", f"The Bayes factor of {self.statement.text!r} is NaN. {error}"))
            return np.nan
        self._note_wide_priors()
        return found

    def _require_known_prior(self) -> None:
        if self.fitted.sem.unanchored:
            raise SemError("The priors describe the factors before they were rotated. Judge by the interval or a ROPE.")
        if not self.fitted.embedded.can_mirror:
            raise SemError(
                "Parts of your own in the PyMC model bear on the parameters, so their prior is not known. Fit the "
                "model with and without the restriction, and use compare()."
            )
        if all(
            np.ptp(one.gap(self.defined)) < 1e-12 for one in self.statement.equalities or self.statement.comparisons
        ):
            raise SemError("The model itself settles it, by a fixed value or a tie. Free the parameter, and fit again.")

    def _note_wide_priors(self) -> None:
        sem = self.fitted.sem
        own = sorted(
            i for i in coordinates_of(sem, self.statement.rows) if sem.coordinates.items[i].origin == "default"
        )
        if own and sem.call.default_priors != "moderate":
            self.notes.append(
                note(
                    "wide_prior_bayes_factor",
                    f"The Bayes factor rests on the wide default prior of {listing(map(sem.coordinates.name, own))}. "
                    "A wide prior favours an equality or a narrow range: one that is ten times as wide adds about 2.3 "
                    "to its log Bayes factor. That of a sign or an order hardly changes. Fit with priors='moderate', "
                    "or state a prior that describes the effects that you expect.",
                )
            )

    @cached_property
    def _prior(self) -> Array:
        """Draws of the definitions. As for the posterior, only those count in which the statement has a value."""
        defined = self._defined(prior_draws(self.fitted.sem, self.statement.rows, bool(self.kind), self.rng))
        return np.asarray(defined[np.isfinite(defined[:, list(self.statement.sides)]).all(axis=1)])

    def _defined(self, values: Array) -> Array:
        fitted = self.fitted
        with np.errstate(all="ignore"):
            values = Alignment(fitted.embedded, fitted.values.mean(axis=0)).oriented(values)[0]
            values = standardize(fitted.sem.likelihood, values, self.kind) if self.kind else values
        return self.statement.table.defined_values(values)

    def _of_inequality(self) -> float:
        posterior, prior = (self.statement.holds(defined) for defined in (self.defined, self._prior))
        if min(prior.sum(), (~prior).sum()) < _FEWEST_OF_PRIOR:
            raise SemError(
                f"The prior {'almost always' if prior.mean() > 0.5 else 'almost never'} makes it true. Remove any "
                "constraint that settles it, or use narrower priors, such as priors='moderate'."
            )
        odds, is_favoured = float(scipy.special.logit(prior.mean())), bool(posterior.mean() > 0.5)
        if (rare := int((posterior != is_favoured).sum())) < _ENOUGH:
            with suppress(SemError):
                if (ratio := self._tail_ratio(is_favoured)) is not None:
                    log_share = ratio + np.log(np.mean(prior != is_favoured))
                    return float((1 if is_favoured else -1) * (np.log1p(-np.exp(log_share)) - log_share) - odds)
        if rare < _ENOUGH // 5:
            self.notes.append(
                note(
                    "rough_bayes_factor",
                    f"The statement {self.statement.text!r} is {'false' if is_favoured else 'true'} in {rare} of "
                    f"{len(posterior)} draws. Its log Bayes factor is therefore rough, and with none it is only a "
                    "bound: the true one may be much further from 0. More draws would tell more.",
                )
            )
        return float(np.log(max(posterior.sum(), 1) / max((~posterior).sum(), 1)) - odds)

    def _tail_ratio(self, is_favoured: bool) -> float | None:
        """For one linear inequality: the log of its unlikely side's posterior probability over its prior one."""
        (first, *others), sem = self.statement.comparisons, self.fitted.sem
        is_dear = bool(sem.likelihood.approximation)  # a refit against such a bound can take a minute
        if others or is_dear or sem.call.options.robust or not (forms := self._linear([first], is_equality=False)):
            return None
        form = forms[0] * (1.0 if (">" in first.op) != is_favoured else -1.0)
        return self._refitted(restricted(self.fitted, [], [Condition(form, self.statement.text)]))[0]

    def _linear(self, comparisons: Sequence[Comparison], is_equality: bool) -> list[Affine]:
        """Their forms over the coordinates, if the model can be fitted again under them; else nothing."""
        sem, statement = self.fitted.sem, self.statement
        if self.fitted.imputations or not all(isinstance(item.prior, Prior) for item in sem.coordinates.items):
            return []
        forms = [form for one in comparisons if (form := statement.form(one, sem.coordinates.forms))]
        is_sound = len(forms) == len(comparisons) and all(map(self._is_scale_free, comparisons))
        return forms if is_sound and can_restrict(sem, forms, is_equality) else []

    def _is_scale_free(self, comparison: Comparison) -> bool:
        """Whether it says the same of raw values: it sets one parameter against 0, or standardising changes nothing."""
        rows, table = [Affine({row: 1.0}) for row in range(len(self.fitted.table.rows))], self.statement.table
        if (form := self.statement.form(comparison, rows)) and len(form.weights) == 1 and not form.constant:
            return True
        raw = comparison.gap(table.defined_values(self.fitted.values))
        return not self.kind or bool(np.allclose(raw, comparison.gap(self.defined)))

    def _of_equality(self) -> float:
        if not (forms := self._linear(self.statement.equalities, is_equality=True)):
            return self._density_ratio()
        restriction = restricted(self.fitted, [Condition(form, self.statement.text) for form in forms], [])
        ratio, values = self._refitted(restriction)
        if self.fitted.sem.call.options.robust:
            text = "The Bayes factor of an equality takes the model as true, and does not have the robust spread."
            self.notes.append(note("rough_bayes_factor", text))
        has_inequality = len(self.statement.comparisons) > len(forms)
        if not (rows := restriction.rows | (self.statement.rows if has_inequality else set())):
            return ratio
        prior = prior_draws(restriction.sem, rows, bool(self.kind) and has_inequality, self.rng)
        is_valid = ~is_inadmissible(restriction.sem.table, values)
        posterior = values[is_valid] if is_valid.sum() > _ENOUGH else values
        above, below = (self._log_mean_weight(restriction, draws, has_inequality) for draws in (posterior, prior))
        return ratio + above - below

    def _log_mean_weight(self, restriction: Restriction, values: Array, has_inequality: bool) -> float:
        weights = restriction.log_weights(values)
        weights = np.where(self.statement.holds(self._defined(values)), weights, -np.inf) if has_inequality else weights
        total = scipy.special.logsumexp(weights)
        if not np.isfinite(total) or 2 * total - scipy.special.logsumexp(2 * weights) < np.log(_ENOUGH // 2):
            raise SemError(
                "Too few draws of the restricted model agree with its inequalities and with the priors of the tied "
                "parameters. Test each part alone, or give those parameters one and the same normal prior."
            )
        return float(total - np.log(len(values)))

    def _refitted(self, restriction: Restriction) -> tuple[float, Array]:
        """The log evidence of the restricted model over the fit's, and its draws of the rows."""
        refit = self._fit(restriction.sem)
        # The user's own parts do not bear on the SEM, but they are in the fit's evidence.
        fits = refit, self.fitted if self.fitted.embedded.is_pure else self._fit(self.fitted.sem)
        smaller, whole = (find_evidence(fitted, self.rng)[0] for fitted in fits)
        if not np.hypot(smaller["log_evidence_se"], whole["log_evidence_se"]) < _ROUGH_EVIDENCE:
            raise SemError(
                "The evidence of the model, with the restriction or without it, is too imprecise. Fit with more draws "
                "and refine=True, or with narrower priors, such as priors='moderate'."
            )
        return float(smaller["log_evidence"] - whole["log_evidence"]), refit.values

    def _fit(self, sem: Sem) -> Fitted:
        with collected_warnings():
            return fit_apart(sem, _REFIT_DRAWS, self.rng, compute_convergence_checks=False)

    def _density_ratio(self) -> float:
        """From the draws near the point, where no refit can impose the equality."""
        statement, (equality, *others) = self.statement, self.statement.comparisons
        sides = (equality.left, equality.right)
        if others:
            raise SemError(
                "Its equality cannot be imposed in a refit, so it must stand alone. Test each part by itself."
            )
        if any(statement.is_product(one) and not self.defined[:, other].any() for one, other in (sides, sides[::-1])):
            raise SemError(
                "A product is 0 if any of its factors is, and its prior has no finite density there. Test each factor, "
                "as in 'a == 0' and 'b == 0', or judge the product by a ROPE."
            )
        posterior, prior = map(equality.gap, (self.defined, self._prior))
        window = min(
            np.quantile(np.abs(posterior), 0.1), _WIDEST_WINDOW * np.ptp(np.quantile(posterior, [0.16, 0.84])) / 2
        )
        if (near := np.abs(posterior) < window).sum() < _ENOUGH or np.ptp(np.sign(posterior[near])) < 2:
            raise SemError(
                "The point lies too far in the tail for the draws to measure its density, and only a linear equality "
                "of raw parameters, in a model of one data set with fixed priors, can be refitted. Test such an "
                "equality, or judge by the interval or a ROPE."
            )
        shares = np.array([2, 8]) * _ENOUGH / len(prior)
        narrow, wide = np.log(shares / np.quantile(np.abs(prior), shares.clip(max=1)))
        if not abs(narrow - wide) < 0.3:
            raise SemError("The prior has no even density at that point. Judge by the interval or a ROPE.")
        text = (
            f"The log Bayes factor of {statement.text!r} is from the draws near that point, and is good to about 0.3."
        )
        self.notes.append(note("rough_bayes_factor", text))
        return float(np.log(near.mean() / window) - (narrow + wide) / 2)
