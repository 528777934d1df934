"""The posterior under other priors: the fit's own draws with new weights where that is reliable, and else a refit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from pymc_inla_sem.analysis.comparison.marginal_likelihood import find_evidence
from pymc_inla_sem.analysis.estimates.table import find_solution
from pymc_inla_sem.analysis.fitted import Fitted, build_apart, fit_apart
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.findings import Finding, collected_warnings
from pymc_inla_sem.inference.evidence import pareto_smoothed
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.posterior.evidence_correction import correction_figures
from pymc_inla_sem.posterior.joint import JointPosterior
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.study.sensitivity.alternatives import with_priors
from pymc_inla_sem.table.coordinates.admissibility import is_inadmissible
from pymc_inla_sem.table.priors.strings import Prior

_REFIT_DRAWS = 2000  # in each of two chains
_MOST_SHAPE, _LEAST_SHARE, _LEAST_DRAWS = 0.5, 0.4, 400  # Pareto's k; the effective draws, as a share and a number
_CHANCE = 4.5  # standard errors


@dataclass(frozen=True, eq=False)
class Posterior:
    """`figures` are the mean, SD, interval ends and median of each row and definition.

    `noise` is the simulation error of a mean's distance from the fit's own, in posterior SDs.
    """

    method: str
    figures: Array
    evidence_change: float
    noise: float
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True, eq=False)
class Original:
    """The fit, with its reported `draws` in the solution `kind`."""

    fitted: Fitted
    kind: str | None
    draws: Array
    rng: np.random.Generator

    @cached_property
    def figures(self) -> Array:
        return weighted_figures(self.draws, np.ones(len(self.draws)))

    @cached_property
    def sem(self) -> Sem:
        return with_priors(self.fitted.embedded.sem)

    def under(self, other: Sem) -> Posterior:
        """Weights say nothing of a region that no draw has reached, so a refit checks priors that give more room."""
        reweighted = self._reweighted(other) if _can_reweight(self.sem, other) else None
        if reweighted and _is_within(self.sem, other):
            return reweighted
        refitted = self._refitted(other)
        return reweighted if reweighted and self._agree(reweighted, refitted) else refitted

    @cached_property
    def _log_prior(self) -> Array:
        return log_prior(self.sem, self.fitted.as_fitted.values)

    def _reweighted(self, other: Sem) -> Posterior | None:
        values = self.fitted.as_fitted.values
        if not np.isfinite(ratios := log_prior(other, values) - self._log_prior).all():
            return None
        log_weights, shape = pareto_smoothed(ratios)
        weights = scipy.special.softmax(log_weights)
        effective, is_flat = 1 / (weights @ weights), np.ptp(ratios) < 1
        if effective < max(_LEAST_SHARE * len(weights), _LEAST_DRAWS) or not (is_flat or shape < _MOST_SHAPE):
            return None
        # The evidence counts valid covariance matrices only, in the prior and in the posterior.
        counted = ratios[is_valid] if (is_valid := ~is_inadmissible(other.table, values)).any() else ratios
        change = scipy.special.logsumexp(counted) - np.log(len(counted)) + _cut(other, values) - _cut(self.sem, values)
        noise = np.sqrt(max(1 / effective - 1 / len(weights), 0))
        return Posterior("reweighted", weighted_figures(self.draws, weights), float(change), float(noise))

    def _fit(self, sem: Sem) -> tuple[Fitted, list[Finding]]:
        with collected_warnings() as findings:
            refit = fit_apart(sem, _REFIT_DRAWS, self.rng)
        return replace(refit, direction=self.fitted.with_auxiliary.values.mean(axis=0), form="reported"), findings

    def _evidence(self, fitted: Fitted) -> float:
        return float(find_evidence(fitted.as_fitted, self.rng)[0]["log_evidence"])

    @cached_property
    def _own_evidence(self) -> float:
        """Of the SEM alone."""
        is_stored = "fit" in self.fitted.groups and self.fitted.embedded.is_pure
        return self._evidence(self.fitted if is_stored else self._fit(self.sem)[0])

    def _refitted(self, other: Sem) -> Posterior:
        refit, findings = self._fit(other)
        with collected_warnings():  # they were given for the fit itself
            draws = find_solution(refit, self.kind).draws
        figures, noise = weighted_figures(draws, np.ones(len(draws))), (1 / len(draws) + 1 / len(self.draws)) ** 0.5
        return Posterior("refitted", figures, self._evidence(refit) - self._own_evidence, noise, tuple(findings))

    def _agree(self, reweighted: Posterior, refitted: Posterior) -> bool:
        """In the means and the SDs of the free rows, up to the noise of their draws."""
        ours, theirs = (one.figures[:2, self.fitted.table.free_rows] for one in (reweighted, refitted))
        limit = _CHANCE * np.hypot(reweighted.noise, refitted.noise) * ours[1] + 1e-12
        return bool((np.abs(ours - theirs) <= limit).all())


def _can_reweight(sem: Sem, other: Sem) -> bool:
    """Both must have the same coordinates, ranges and symmetries. Robust draws are not those of the posterior."""

    def outline(one: Sem) -> object:
        ranges = [(item.row, item.lower, item.upper, isinstance(item.prior, Prior)) for item in one.coordinates.items]
        return ranges, [vine.members for vine in one.vines], len(one.mirrors)

    return not sem.call.options.robust and outline(sem) == outline(other)


def _is_within(sem: Sem, other: Sem) -> bool:
    """Whether no prior of `other` reaches further into a tail than the fit's own does."""

    def ends(one: Sem) -> Array:
        items, shares = one.coordinates.items, np.array([0.001, 0.999])
        found = [i.prior.quantile(shares, i.lower, i.upper) for i in items if isinstance(i.prior, Prior)]
        return np.sort(found)

    old, new = ends(sem), ends(other)
    slack = 0.01 * np.ptp(old, axis=1)  # a narrower prior on an SD is a little denser at 0
    return bool(((new[:, 0] >= old[:, 0] - slack) & (new[:, 1] <= old[:, 1] + slack)).all())


def _cut(sem: Sem, values: Array) -> float:
    """What the evidence adds to the integral of the density."""
    figures = correction_figures([require_embedded(build_apart(sem))], lambda part: values)
    return float(figures["log_evidence_correction"])


def log_prior(sem: Sem, values: Array) -> Array:
    """The normalised density of the coordinates, for draws of all rows."""
    coordinates, model = sem.coordinates, build_apart(sem)
    leaders = [item.row for item in coordinates.items]
    points = np.linalg.solve(coordinates.weights[leaders].toarray(), (values - coordinates.offsets)[:, leaders].T).T
    for index in (index for index, item in enumerate(coordinates.items) if item.kind == "covariance"):
        points[:, index] /= np.sqrt(values[:, coordinates.variance_rows(index)].prod(axis=1))
    for vine in sem.vines:
        points[:, vine.members] = _partial_correlations(vine.size, points[:, vine.members])
    draws = {name: points[:, members] for name, (members, _) in require_embedded(model).layout.items()}
    density = JointPosterior(model).accurate
    terms = density.terms(model.free_RVs, density.unconstrain(draws))
    return np.sum([term.reshape(len(values), -1).sum(axis=1) for term in terms.values()], axis=0)


def _partial_correlations(size: int, correlations: Array) -> Array:
    """Those of a vine, which are the variable of an LKJ block."""
    upper, matrices = np.triu_indices(size, 1), np.tile(np.eye(size), (len(correlations), 1, 1))
    matrices[:, *upper] = correlations
    factors = np.linalg.cholesky(matrices, upper=True)
    return np.asarray(factors[:, *upper] / np.sqrt((1 - np.cumsum(factors**2, axis=1) + factors**2)[:, *upper]))


def weighted_figures(draws: Array, weights: Array) -> Array:
    """Over the draws in which a column is finite. With equal weights, they are those of `parameter_estimates`."""
    figures = np.full((5, draws.shape[1]), np.nan)
    for position, column in enumerate(draws.T):
        order = np.argsort(column)
        if len(order := order[np.isfinite(column[order])]) > 1:
            ordered, own = column[order], weights[order] / weights[order].sum()
            mean, places = ordered[0] + own @ (ordered - ordered[0]), np.cumsum(own) - (own + own[0]) / 2
            sd = np.sqrt(own @ (ordered - mean) ** 2 / (1 - own @ own))
            figures[:, position] = mean, sd, *np.interp([0.025, 0.975, 0.5], places / places[-1], ordered)
    return figures
