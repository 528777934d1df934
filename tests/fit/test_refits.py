"""Fitting one model to many data sets: no graph of the density is built, and no fit depends on those before it."""

import numpy as np
import pytest
from pytensor.graph.basic import Apply

import pymc_inla_sem as isem
from pymc_inla_sem.density.functions import Graphs
from pymc_inla_sem.density.posterior import Posterior
from pymc_inla_sem.density.reference import Reference, side_by_side, with_gradient
from pymc_inla_sem.fit.fitting import fit_rows

import support

MODELS = {
    "scaled": (support.THREE_FACTORS + "\nx1 ~~ x4\nspeed ~ ageyr", {"scale_priors": True, "meanstructure": True}),
    "constrained": ("f =~ x1 + a*x2 + b*x3 + c*x4\na < b\nb < 2\nc > 0\nd := a / b", {}),
    "families": (
        "f =~ x1 + prior('student_t(4,0,2)')*x2 + prior('lognormal(0,1)')*x3\nx1 ~~ prior('inv_gamma(2,1)[var]')*x1",
        {"priors": {"latent_variance": "gamma(1,0.5)[prec]"}},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_density_goes_on_its_tape_with_no_graph(name, holzinger, monkeypatch):
    syntax, options = MODELS[name]
    posterior = Posterior(isem.sem(syntax, holzinger, **options))
    with monkeypatch.context() as patch:
        patch.setattr(Apply, "clone", lambda node, *arguments, **keywords: node)
        patch.setattr(Apply, "__init__", None)
        posterior.prepare()
    assert posterior.plan is not None

    space = posterior._space
    graphs = Graphs(posterior.model, space, posterior._direct_total)
    reference = Reference(posterior.model, space, lambda: with_gradient(graphs.closed()[0], space.variables), "", {})
    points = posterior.start() + 0.3 * np.random.default_rng(0).standard_normal((5, posterior.size))
    np.testing.assert_allclose(np.column_stack(posterior(points)), side_by_side(reference.glance(points)), rtol=1e-9)


def test_a_fit_is_the_same_whatever_was_fitted_before(holzinger):
    def draws(data):
        return fit_rows(isem.cfa(support.THREE_FACTORS, data, scale_priors=True), 1)

    first = draws(holzinger)
    other = draws(holzinger.assign(**{name: 30 * holzinger[name] for name in support.ITEMS}))
    assert np.array_equal(draws(holzinger), first)
    rows = isem.parameter_table(isem.cfa(support.THREE_FACTORS, holzinger))
    in_new_units = first.mean(axis=0) * np.where(rows["op"] == "~~", 900, 1)
    assert (np.abs(other.mean(axis=0) - in_new_units) <= 0.2 * other.std(axis=0)).all()


def test_the_brief_fit_agrees_with_the_default(cfa_model, cfa_fit):
    draws, estimates = fit_rows(cfa_model, 1, 2000), isem.parameter_estimates(cfa_fit)
    assert draws.shape == (2000, len(estimates))
    assert (np.abs(draws.mean(axis=0) - estimates["mean"]) <= 0.15 * estimates["sd"]).all()
    np.testing.assert_allclose(draws.std(axis=0), estimates["sd"], rtol=0.15)


def test_the_brief_fit_warns_as_the_default_does(holzinger):
    with support.warned("unidentified", maybe=["unsettled"]):
        fit_rows(isem.cfa("f =~ x1 + x2", holzinger), 1)
