"""Draws, models and fits that do not belong together are refused or flagged."""

import numpy as np
import pymc as pm
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.analysis.comparison.comparability import have_same_units, require_same_data
from pymc_inla_sem.analysis.fitted import Fitted
from pymc_inla_sem.compat.stacks import make_result, result_groups
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.posterior.joint import JointPosterior

import support

VERBAL = "v =~ x4 + x5 + x6"
TWO_LEVELS = "level: 1\nx4 ~ x5\nlevel: 2\nx4 ~~ x4"


def quick(model):
    keywords = {"refine": False, "compute_convergence_checks": False, "random_seed": 1, "quiet": True}
    return isem.fit_inla_sem(200, model=model, **keywords)


def as_if_sampled(model):
    groups = result_groups(quick(model))
    return make_result({name: groups[name] for name in ("posterior", "sample_stats", "observed_data")})


def unfitted(**models):
    return {name: Fitted({}, require_embedded(model), model) for name, model in models.items()}


def with_more(data, values, name="extra"):
    with isem.cfa(VERBAL, data) as model:
        pm.Normal(name, pm.Normal("mu", 0, 10), 1, observed=values)
    return model


def test_a_further_likelihood_must_be_of_the_same_data(holzinger):
    x1 = holzinger.x1.values
    plain, more = quick(isem.cfa(VERBAL, holzinger)), quick(with_more(holzinger, x1))
    for other in (plain, quick(with_more(holzinger, x1 + 1))):
        with pytest.raises(isem.SemError, match="different data, in extra"):
            isem.compare({"a": more, "b": other})
        with pytest.raises(isem.SemError, match="different data, in extra"):
            isem.compare_mcmc(more, other)
    assert len(isem.compare({"a": more, "b": plain}, evidence=False)) == 2
    renamed = quick(with_more(holzinger, x1[::-1], "renamed"))
    assert isem.compare({"a": more, "b": renamed}).log_bayes_factor.abs().max() < 0.2


def test_potentials_and_kinds_of_prior_are_flagged(holzinger):
    with isem.cfa(VERBAL, holzinger) as pulled:
        pm.Potential("pull", -(pulled["loading"] ** 2).sum())
    plain = quick(isem.cfa(VERBAL, holzinger))
    for model, message in ((pulled, "pm.Potential"), (isem.cfa(VERBAL, holzinger, scale_priors=True), "scale_priors")):
        with pytest.warns(isem.SemWarning, match=message):
            isem.compare({"a": plain, "b": quick(model)})


def test_ordinal_and_weighted_fits_are_not_compared_with_plain_ones(holzinger):
    data = (holzinger[["x4", "x5", "x6"]].round().clip(2, 4) - 2).assign(w=holzinger.x1 + 1)
    plain, weighted = isem.cfa(VERBAL, data), isem.cfa(VERBAL, data, sampling_weights="w")
    with pytest.raises(isem.SemError, match="ordered="):
        require_same_data(unfitted(a=plain, b=isem.cfa(VERBAL, data, ordered=True)))
    with pytest.raises(isem.SemError, match="sampling_weights="):
        require_same_data(unfitted(a=plain, b=weighted))
    require_same_data(unfitted(a=weighted, b=isem.cfa(VERBAL, data[::-1], sampling_weights="w")))


def test_clusters_of_equal_sizes_are_told_apart(holzinger):
    data = holzinger[:300].assign(one=np.arange(300) % 30, other=np.arange(300) // 10)
    one, other = (isem.sem(TWO_LEVELS, data, cluster=name) for name in ("one", "other"))
    relabelled = isem.sem(TWO_LEVELS, data[::-1].assign(one=lambda frame: -frame.one), cluster="one")
    assert have_same_units(unfitted(a=one, b=relabelled))
    assert not have_same_units(unfitted(a=one, b=other))
    with support.warned("different_clusters"):
        require_same_data(unfitted(a=one, b=other))


@pytest.mark.parametrize("change", ["covariate", "groups"])
def test_a_fit_refuses_a_model_with_the_same_outcomes_and_other_rows(holzinger, change):
    other = holzinger.assign(**({"x5": holzinger.x6} if change == "covariate" else {"sex": holzinger.sex.values[::-1]}))
    first, second = (isem.sem("x4 ~ x5", data, group="sex", group_label=[1, 2]) for data in (holzinger, other))
    with pytest.raises(isem.SemError, match="not the model of this fit"):
        isem.parameter_estimates(quick(first), model=second)
    with support.warned("different_models"):
        isem.parameter_estimates(as_if_sampled(first), model=second)


def test_sampled_draws_are_checked_against_the_model(holzinger):
    syntax = VERBAL + "\ns =~ x7 + x8 + x9"
    model = isem.cfa(syntax, holzinger[:150])
    draws = as_if_sampled(model)
    assert len(isem.parameter_estimates(draws, model=isem.cfa(syntax, holzinger[:150]))) > 10
    with pytest.raises(isem.SemError, match="other data"):
        isem.fit_measures(draws, model=isem.cfa(syntax, holzinger[150:300]))
    with pytest.raises(isem.SemError, match="lacks, in covariance"):
        isem.fit_measures(draws, model=isem.cfa(syntax, holzinger[:150], orthogonal=True))
    with support.warned("different_models"):
        isem.compare_mcmc(quick(isem.cfa(syntax, holzinger[:150], priors={"loading": "normal(1,1)"})), draws)


def test_models_with_no_sem_are_compared_only_on_the_same_data():
    fits = []
    for scale in (1.0, 2.0):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mean"), pm.Data("scale", scale), observed=[0.0, 1.0])
        fits.append(quick(model))
    with pytest.raises(isem.SemError, match="different data, in scale"):
        isem.compare_mcmc(*fits)


def test_sampled_draws_of_an_ordinal_model_are_checked_by_the_accurate_likelihood(holzinger):
    model = isem.cfa(VERBAL, (holzinger[["x4", "x5", "x6"]] > 3.5).astype(int), ordered=True, std_lv=True)
    posterior = result_groups(quick(model))["posterior"].isel(chain=[0], draw=slice(3))
    density = JointPosterior(model).accurate
    exact = density(density.unconstrain({rv.name: posterior[rv.name].values[0] for rv in model.free_RVs}))[0]

    def warnings_with(recorded):
        statistics = posterior.drop_vars(posterior.data_vars).assign(lp=(("chain", "draw"), recorded[None]))
        with support.warned(maybe=["different_models"]) as said:
            isem.parameter_estimates(make_result({"posterior": posterior, "sample_stats": statistics}), model=model)
        return said

    assert not warnings_with(exact)
    assert len(warnings_with(exact - 0.5)) == 1


def test_a_fit_of_format_1_takes_the_model_of_its_own_call_and_keeps_its_priors(holzinger):
    large = holzinger[["x4", "x5", "x6"]] * 15 + 100
    fit, again = quick(isem.cfa(VERBAL, large, scale_priors=False)), isem.cfa(VERBAL, large)
    with pytest.raises(isem.SemError, match="not the model of this fit"):
        isem.parameter_estimates(fit, model=again)
    groups = result_groups(fit)
    old = make_result({**groups, "sem": groups["sem"].assign_attrs(format_version=1)})
    assert isem.parameter_estimates(old, model=again).equals(isem.parameter_estimates(fit))
    with pytest.raises(isem.SemError, match="not the model of this fit"):
        isem.parameter_estimates(old, model=isem.cfa(VERBAL, large, priors={"loading": "normal(1,1)"}))
