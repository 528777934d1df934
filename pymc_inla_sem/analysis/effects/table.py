"""`effects`: the direct, indirect and total effects of one variable on another."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.analysis.by_block import share_of
from pymc_inla_sem.analysis.effects.moderators import (
    Moderator,
    combinations_of,
    find_moderators,
    in_model_units,
    moderator_notes,
)
from pymc_inla_sem.analysis.effects.paths import MOST_ROUTES, Effect, Paths
from pymc_inla_sem.analysis.effects.simple_slopes import is_measured
from pymc_inla_sem.analysis.estimates.product_columns import main_parts
from pymc_inla_sem.analysis.estimates.product_terms import check_product_covariances
from pymc_inla_sem.analysis.estimates.standardization import row_scales, unscaled
from pymc_inla_sem.analysis.estimates.table import SUMMARY, standardization, summary_figures
from pymc_inla_sem.analysis.fitted import Fitted, require_fitted
from pymc_inla_sem.arrays import Array
from pymc_inla_sem.compat.stacks import InferenceResult
from pymc_inla_sem.errors import SemError, listing, suggestion
from pymc_inla_sem.findings import Finding, note, raise_warnings, texts, warning
from pymc_inla_sem.runtime.chunks import thinned
from pymc_inla_sem.table.rows import Row

_INDEX = "index of moderated mediation"
_KEYS = ["effect", "path", "group", "level"]
_STEP = 1e-20  # an imaginary step gives the derivative of a polynomial exactly
_UNSTABLE_SHARE = 0.025


def effects(
    idata: InferenceResult,
    x: str,
    y: str,
    *,
    at: dict[str, Any] | None = None,
    standardized: bool | str | None = None,
    ci_prob: float = 0.95,
    model: Any = None,
) -> pd.DataFrame:
    """Summarise the direct effect of `x` on `y`, each indirect effect, and their totals.

    They are found from the model's paths, loadings included, and need no labels. A product such as `x:w` at any stage
    makes `w` a moderator; so does a column of the data that is the product of two other predictors. With a feedback
    loop there are only the direct effect and the totals. The effect through random slopes is the mean over the
    clusters, with the covariances of those slopes; what predicts a slope at level 2 is a moderator.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws from `fit_inla_sem`, `pool` or `pm.sample`.
    x, y : str
        The cause and the outcome, observed or latent.
    at : dict, optional
        Values of the moderators in their own units, such as `{"age": [20, 40, 60]}`. By default a moderator is held at
        its mean and one SD to either side, over all groups; one with only two values is held at those.
    standardized : bool or {"all", "lv", "nox"}, optional
        Give the effects in SDs of `y` for one SD of `x`. As in `parameter_estimates`, "lv" scales only factors and
        "nox" leaves the covariates in their units. True means "all".
    ci_prob : float, default 0.95
        The probability of the equal-tailed interval from `lower` to `upper`.
    model : pymc.Model, optional
        Needed for draws from `pm.sample`, unless it is in context.

    Returns
    -------
    pandas.DataFrame
        Columns `effect path group level`, one for each moderator, and `mean sd lower upper median pd`. `effect` is
        "direct", "indirect", "total indirect" or "total". A moderated indirect effect also has an "index of moderated
        mediation": its change for one unit of the moderator, or for one SD if that is standardised. `attrs["notes"]`
        gives the scale of an ordinal variable, and anything else that a reader should know.

    Raises
    ------
    SemError
        If no path leads from `x` to `y`.
    """
    fitted, kind = require_fitted(idata, model, takes_pooled=True), standardization(standardized)
    found, moderators = find_paths(fitted, x, y, at)
    rows = [row for paths in found for row in _rows(paths, moderators, kind, ci_prob)]
    titles = [f"{own.name} (moderator)" if own.name in (*_KEYS, *SUMMARY) else own.name for own in moderators]
    frame = pd.DataFrame(rows, columns=[*_KEYS, *titles, *SUMMARY])
    frame.attrs["notes"] = texts(raise_warnings(_findings(fitted, found, moderators)))
    return frame


def find_paths(fitted: Fitted, x: Any, y: Any, at: Any) -> tuple[list[Paths], list[Moderator]]:
    """The paths in each group and level that has some, and their moderators."""
    blocks = fitted.table.blocks
    known = list(dict.fromkeys(name for block in blocks for name in block.variables))
    for option, name in (("x", x), ("y", y)):
        if not isinstance(name, str) or name not in known:
            raise SemError(f"{option} must be one variable of the model, not {name!r}.{suggestion(name, known)}")
    if x == y:
        raise SemError(f"x and y are both {x!r}. Name a cause and an outcome.")
    everywhere = [Paths(fitted, block, x, y) for block in blocks]
    for name in (name for name in (x, y) if name in everywhere[0].products):
        parts = listing(dict.fromkeys(main_parts(everywhere[0].products, name)))
        raise SemError(f"{name!r} is a product of {parts}. Name one of its parts, and any other is its moderator.")
    if not (found := [paths for paths in everywhere if paths.arrows]):
        is_reversed = any(Paths(fitted, block, y, x).arrows for block in blocks)
        remedy = "One leads the other way: name the cause first." if is_reversed else f"Add one, as in '{y} ~ {x}'."
        raise SemError(f"No path of the model leads from {x!r} to {y!r}. {remedy}")
    names = dict.fromkeys(name for paths in found for name in paths.moderators(Effect("total")))
    latent = {name: paths.block.level for paths in found for name in paths.block.latent}
    for upper, lower in ((paths.random.block, paths.block) for paths in found if paths.random.names):
        predictors = {
            name for paths in found for slope in paths.random.names for name in paths.random.predictors(slope)
        }
        latent |= {name: 2 for name in predictors if name in upper.latent or name in lower.observed}
    return found, find_moderators(fitted, list(names), at, latent)


def _rows(paths: Paths, moderators: Sequence[Moderator], kind: str | None, ci_prob: float) -> Iterator[list[Any]]:
    block, scale = paths.block, _scale(paths, kind)

    def rows(title: str, effect: Effect, settings: dict[str, Array], draws: Array) -> Iterator[list[Any]]:
        count = max(map(len, settings.values()), default=1)
        figures = np.broadcast_to(summary_figures(draws * scale, ci_prob).T, (count, len(SUMMARY)))
        for place, own in enumerate(figures):
            held = [settings[m.name][place] if m.name in settings else np.nan for m in moderators]
            yield [title, effect.path, block.group, block.level, *held, *own]

    settings = combinations_of(moderators)
    for effect in paths.effects:
        draws = paths.draws(effect, in_model_units(paths.fitted.sem, block.group, settings))
        yield from rows(effect.kind, effect, settings, draws)
    for effect in (effect for effect in paths.effects if effect.kind == "indirect"):
        for moderator in (m for m in moderators if m.name in set(paths.moderators(effect)) - set(effect.route)):
            title = _INDEX + f" by {moderator.name}" * (len(moderators) > 1)
            yield from rows(title, effect, *_index(paths, effect, moderator, moderators, kind))


def _index(
    paths: Paths, effect: Effect, moderator: Moderator, moderators: Sequence[Moderator], kind: str | None
) -> tuple[dict[str, Array], Array]:
    """The slope of an indirect effect in one moderator, with the settings of those that it depends on."""
    name, matter = moderator.name, paths.index_moderators(effect, moderator.name)
    settings = combinations_of([m if m.name in matter else m.held_at(m.values[0]) for m in moderators])
    stepped = in_model_units(paths.fitted.sem, paths.block.group, settings | {name: settings[name] + _STEP * 1j})
    blocks = paths.block, paths.random.block
    is_scaled = kind and all(name not in unscaled(block, kind) for block in blocks)
    is_scaled = is_scaled and (kind == "all" or any(name in block.variables for block in blocks))
    draws = paths.draws(effect, stepped).imag / _STEP * (moderator.spread.sd if is_scaled else 1)
    return {other: settings[other] for other in matter}, draws


def _scale(paths: Paths, kind: str | None) -> Any:
    """For each draw, the SD of x over that of y, as far as `kind` scales them."""
    if kind is None:
        return 1.0
    block, ends = paths.block, (paths.x, paths.y)
    rows = [Row(name, "~1", "", block.group, block.level) for name in ends]  # an intercept is scaled by 1 / SD
    parts = {part for name in paths.products.keys() - block.products for part in main_parts(paths.products, name)}
    # A model takes the product of a mediator for one more covariate, and so implies wrong variances after it.
    is_distorted = kind != "lv" and bool(parts & set(block.observed) - set(block.covariates))
    measured = [name for name in ends if is_measured(paths, name) and (kind == "all" or name not in block.covariates)]
    if kind != "lv" and not is_measured(paths, paths.y):
        raise_warnings(check_product_covariances(paths.fitted))

    def of_data_set(part: Fitted) -> Array:
        inverse_sds = row_scales(part.sem.likelihood, part.values, kind, rows)
        for name in measured if is_distorted else ():
            inverse_sds[:, ends.index(name)] = 1 / _sample_sd(part, paths, name)
        return share_of(inverse_sds[:, 1:], inverse_sds[:, :1])

    return paths.fitted.stacked(of_data_set)


def _sample_sd(fitted: Fitted, paths: Paths, name: str) -> float:
    """That of the saturated model, which allows for missing values and levels."""
    centre, place = np.median(fitted.points, axis=0, keepdims=True), paths.block.observed.index(name)
    sample, _ = fitted.sem.likelihood.residual_moments(centre)[paths.fitted.table.blocks.index(paths.block)]
    return float(np.sqrt(sample.covariance[0, place, place]))


def _findings(fitted: Fitted, found: Sequence[Paths], moderators: Sequence[Moderator]) -> Iterator[Finding]:
    yield from moderator_notes(fitted.sem, moderators)
    if ordinal := sorted({name for paths in found for name in paths.variables if name in paths.block.ordinal}):
        yield note(
            "effect_scale",
            f"The effects on and through the ordinal {listing(ordinal)} are on the scale of the underlying normal "
            "response (the probit scale), not in categories or probabilities. With standardized=True an outcome's "
            "response has an SD of 1. For the probabilities of the categories, use predict().",
        )
    if fitted.sem.call.options.std_ov:
        yield note(
            "effect_scale", "The effects are in the units that std_ov=True gave, and the moderators in their own."
        )
    for paths in found:
        if paths.has_loop:
            yield from loop_findings(paths, moderators)
        elif paths.routes is None:
            yield note("effect_totals", f"There are over {MOST_ROUTES} indirect paths, so only their total is given.")


def loop_findings(paths: Paths, moderators: Sequence[Moderator]) -> Iterator[Finding]:
    """The rounds of a loop add up to a total only if every eigenvalue of the slopes is below 1 in size."""
    yield note(
        "effect_totals",
        "The paths form a feedback loop, so the indirect effects are endless and only their total is given. The "
        "totals count every round of the loop. They are ratios, so prefer their median to their mean.",
    )
    sem, group = paths.fitted.sem, paths.block.group
    slopes = thinned(paths.matrices(in_model_units(sem, group, combinations_of(moderators))), 500)
    if (share := (np.abs(np.linalg.eigvals(slopes)).max(axis=-1) >= 1).mean(axis=0).max()) > _UNSTABLE_SHARE:
        place = sem.sample.in_group(group)
        yield warning(
            "unstable_loop",
            f"In {share:.0%} of the draws the feedback loop between {paths.x} and {paths.y}{place} "
            "grows from round to round, and then has no total effect. Report the paths themselves, or find stronger "
            "instruments for the variables of the loop.",
        )
