"""A model restricted by linear equalities or an inequality, with the prior that the whole model has given those.

An equality makes one coordinate follow from others. Its prior then still counts, as a weight on the others: tying two
parameters with the prior normal(0, 1) leaves normal(0, 0.71), and not the prior that one label on both would get.
"""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.analysis.hypotheses.prior_draws import frames
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.model.relative_laws import stage
from pymc_inla_sem.specification.description import Sem
from pymc_inla_sem.specification.relative_priors import Relations
from pymc_inla_sem.specification.starts import with_starts
from pymc_inla_sem.table.coordinates.affine import Affine
from pymc_inla_sem.table.coordinates.constraints import Condition, solve_equalities
from pymc_inla_sem.table.coordinates.coordinates import NATURAL_RANGES, Coordinate, Coordinates, bounded
from pymc_inla_sem.table.priors.lkj import Vine
from pymc_inla_sem.table.priors.strings import Prior


@dataclass(frozen=True, eq=False)
class Restriction:
    """`sem` is the restricted model. The `weighted` coordinates and the `vines` are those of the `whole` one, whose
    priors `sem` leaves out."""

    whole: Sem
    sem: Sem
    weighted: Sequence[int]
    vines: Sequence[Vine]
    dropped: Mapping[int, Affine]

    @property
    def rows(self) -> set[int]:
        """Those that the weights depend on."""
        members = [*self.weighted, *(index for vine in self.vines for index in vine.members)]
        return {self.whole.coordinates.items[index].row for index in members}

    def log_weights(self, values: Array) -> Array:
        """What turns the prior of `sem` into the conditional one, up to a constant, for draws of its rows."""
        with np.errstate(all="ignore"):
            terms = [self._log_prior(index, values) for index in self.weighted]
            terms += [self._log_lkj(vine, values) for vine in self.vines]
        return np.nan_to_num(sum(terms, np.zeros(len(values))), nan=-np.inf, neginf=-np.inf)

    def _log_prior(self, index: int, values: Array) -> Array:
        """Of the row itself; or, where that would leave no conditional prior, of its SD or its correlation."""
        item, value, scale = self.whole.coordinates.items[index], self._coordinate(index, values), np.ones(1)
        assert isinstance(item.prior, Prior)
        if stage(self.whole, [index]):
            centre, scale = (part[:, 0] for part in frames(self.whole, [index], values))
            value = (value - centre) / scale
        if self._is_tied_at_a_pole(index):
            scale = value ** (item.prior.scale.power - 1)
        elif item.kind == "covariance":
            scale = values[:, item.row] / value
        # A correlation of an LKJ block has its density from the whole block.
        is_in_block = any(index in vine.members for vine in self.whole.vines)
        density = (0.0 if is_in_block else item.prior.log_density(value)) - np.log(scale)
        return np.where((item.lower < value) & (value < item.upper), density, -np.inf)

    def _is_tied_at_a_pole(self, index: int) -> bool:
        """If an SD's prior has a density at 0, the difference of two variances or covariances has an infinite one."""
        coordinates = self.whole.coordinates
        if coordinates.items[index].kind not in NATURAL_RANGES or self.dropped[index].constant:
            return False
        rows = coordinates.variance_rows(index)
        priors = [_prior(coordinates.items[i]) for row in rows for i in coordinates.forms[row].weights]
        return any(prior.mass(0.0, 1e-16) > 0.09 * prior.mass(0.0, 1e-14) for prior in priors)

    def _log_lkj(self, vine: Vine, values: Array) -> Array:
        correlations = np.column_stack([self._coordinate(index, values) for index in vine.members])
        matrices = np.tile(np.eye(vine.size) / 2, (len(values), 1, 1))
        matrices[:, *np.triu_indices(vine.size, 1)] = correlations
        separate = np.log1p(-(correlations[:, [index not in self.dropped for index in vine.members]] ** 2))
        return np.asarray((vine.eta - 1) * (np.log(np.linalg.det(matrices + matrices.mT)) - separate.sum(axis=1)))

    def _coordinate(self, index: int, values: Array) -> Array:
        coordinates = self.whole.coordinates
        item = coordinates.items[index]
        others = coordinates.forms[item.row] - Affine({index: 1.0})  # the first group's, if this is a difference
        value = values[:, item.row] - others.at({i: values[:, coordinates.items[i].row] for i in others.weights})
        if item.kind == "covariance":
            return np.asarray(value / np.sqrt(values[:, coordinates.variance_rows(index)].prod(axis=1)))
        return np.asarray(value)


def can_restrict(sem: Sem, forms: Sequence[Affine], is_equality: bool) -> bool:
    """A prior that follows other parameters takes no bounds, such as those that keep thresholds in order."""
    ordered = {index for region in sem.coordinates.regions for index in region.members}
    used = {index for form in forms for index in form.weights}
    if is_equality:
        used = {index for region in sem.coordinates.regions if used & {*region.members} for index in region.members}
        return not any(stage(sem, [index]) for index in used & ordered)
    return not any(stage(sem, [index]) for index in used) and not any(used & {*vine.members} for vine in sem.vines)


def restricted(fitted: Fitted, equalities: Sequence[Condition], inequalities: Sequence[Condition]) -> Restriction:
    """Their forms are over the coordinates. A restriction that can tell a factor's two signs apart keeps the fit's."""
    found = _restricted(fitted.sem, equalities, inequalities)
    if len(found.sem.mirrors) >= len(fitted.sem.mirrors):
        return found
    used = {index for condition in (*equalities, *inequalities) for index in condition.form.weights}
    strengths, signs = np.mean(np.sign(fitted.values), axis=0), []
    for mirror in (mirror for mirror in fitted.sem.mirrors if used & {*mirror.coordinates}):
        forms = fitted.sem.coordinates.forms
        anchor = max(mirror.anchors, key=lambda row: (used.isdisjoint(forms[row].weights), abs(strengths[row])))
        signs.append(Condition(forms[anchor] * np.sign(strengths[anchor]), "the sign of a factor"))
    return _restricted(fitted.sem, equalities, [*inequalities, *signs])


def _restricted(whole: Sem, equalities: Sequence[Condition], inequalities: Sequence[Condition]) -> Restriction:
    old = whole.coordinates
    solutions = solve_equalities(equalities, lambda index: _reluctance(whole, index))
    items, weighted = dict(enumerate(old.items)), []
    conditions = [*inequalities, *(Condition(f, "an order") for region in old.regions for f in region.inequalities)]
    vines = [vine for vine in whole.vines if solutions.keys() & vine.members]
    for index, eta in ((index, vine.eta) for vine in vines for index in vine.members):
        items[index] = replace(items[index], prior=replace(_prior(items[index]), family="beta", arguments=(eta, eta)))
    for index, solution in solutions.items():
        item = items.pop(index)
        conditions += _range(old, index, solution)
        if (tied := _tied_normals(whole, item, index, solution, items)) is not None:
            items[min(solution.weights)] = tied
        elif _varies(whole, index, solution):
            weighted.append(index)
    places = {index: place for place, index in enumerate(items)}

    def reduced(form: Affine) -> Affine:
        return form.substituted(solutions).substituted({i: Affine({places[i]: 1.0}) for i in places})

    free = Coordinates(old.table, tuple(items.values()), tuple(map(reduced, old.forms)), ())
    coordinates = bounded(free, [replace(condition, form=reduced(condition.form)) for condition in conditions])
    coordinates = with_starts(coordinates, whole.likelihood, whole.units)
    sem = replace(
        whole, coordinates=coordinates, relations=_renumbered(whole.relations, places), token=uuid.uuid4().hex
    )
    return Restriction(whole, sem, weighted, [vine for vine in vines if vine.eta != 1], solutions)


def _prior(item: Coordinate) -> Prior:
    assert isinstance(item.prior, Prior)
    return item.prior


def _reluctance(sem: Sem, index: int) -> tuple[int, int, float]:
    """The widest prior makes the most even weights. No variance can follow from a covariance."""
    item = sem.coordinates.items[index]
    width = np.ptp(_prior(item).quantile(np.array([0.25, 0.75]), item.lower, item.upper))
    return -stage(sem, [index]), {"covariance": 0, "variance": 2}.get(item.kind, 1), -float(width)


def _range(coordinates: Coordinates, index: int, solution: Affine) -> list[Condition]:
    """What keeps a dropped coordinate within its bounds. Those of a correlation are left to the weights."""
    item = coordinates.items[index]
    if not solution.weights and (item.kind != "covariance" or not solution.constant):
        if not item.lower <= solution.constant <= item.upper:
            raise SemError(f"The model does not let {coordinates.name(index)} be {solution.constant:g}.")
        return []
    ends = [solution - Affine({}, item.lower), Affine({}, item.upper) - solution] * (item.kind != "covariance")
    return [Condition(end, f"the range of {coordinates.name(index)}") for end in ends if np.isfinite(end.constant)]


def _varies(sem: Sem, index: int, solution: Affine) -> bool:
    """Whether the density of a dropped coordinate is more than a constant."""
    is_correlation = sem.coordinates.items[index].kind == "covariance" and solution.constant != 0
    return bool(solution.weights or is_correlation or stage(sem, [index]))


def _tied_normals(
    sem: Sem, item: Coordinate, index: int, solution: Affine, items: Mapping[int, Coordinate]
) -> Coordinate | None:
    """The one coordinate that `item` follows, with the product of the two priors, if both are normal."""
    if len(solution.weights) != 1:
        return None
    ((other, weight),) = solution.weights.items()
    pair = items[other], item
    if stage(sem, [index, other]) or any(_prior(one).family != "normal" or one.kind in NATURAL_RANGES for one in pair):
        return None
    (mean, sd), (own_mean, own_sd) = (_prior(one).arguments for one in pair)
    precisions = np.array([1 / sd, weight / own_sd]) ** 2
    centre = np.average([mean, (own_mean - solution.constant) / weight], weights=precisions)
    return replace(pair[0], prior=replace(_prior(pair[0]), arguments=(float(centre), float(precisions.sum() ** -0.5))))


def _renumbered(relations: Relations, places: Mapping[int, int]) -> Relations:
    if levers := relations.levers:
        is_kept = np.array([index in places for index in levers.coordinates], dtype=bool)
        kept = [places[index] for index in levers.coordinates if index in places]
        levers = replace(levers, coordinates=kept, made_up=levers.made_up[is_kept])
    return replace(
        relations,
        loadings={places[i]: frame for i, frame in relations.loadings.items() if i in places},
        thresholds={places[i]: frame for i, frame in relations.thresholds.items() if i in places},
        unscaled=frozenset(places[i] for i in relations.unscaled if i in places),
        intercepts=frozenset(places[i] for i in relations.intercepts if i in places),
        levers=levers,
    )
