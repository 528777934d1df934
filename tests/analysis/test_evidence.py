"""The evidence is that of a normalised prior, with all mirror images, wherever it is shown."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_inla_sem as isem
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.posterior.truncation import added_cut_off, admissible_share
from pymc_inla_sem.table.priors.strings import read_prior
from pymc_inla_sem.table.rows import Row

import support

NOISE = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 12))).add_prefix("y").assign(g=np.arange(200) % 2)
TRIANGLE = -np.log(np.pi**2 / 16)


def all_pairs(size, modifiers=None):
    return "\n".join(f"y{i} ~~ {(modifiers or {}).get((i, j), '')}y{j}" for i in range(size) for j in range(i))


def cut_off(syntax, **options):
    model = isem.sem(syntax, NOISE, scale_priors=False, **options)
    return -admissible_share(require_embedded(model).sem.coordinates, model).log_value


def lkj_cut_off(size):
    """From the volume of the correlation matrices (Lewandowski, Kurowicka and Joe 2009), and that of the cube."""
    k = np.arange(1, size)
    return size * (size - 1) / 2 * np.log(2) - (k * (k * np.log(2) + special.betaln((k + 1) / 2, (k + 1) / 2))).sum()


def rejected(correlations, size):
    """Minus the log share of valid matrices, among those with these cells below the diagonal."""
    matrices = np.tile(np.eye(size), (len(correlations), 1, 1))
    matrices[:, *np.tril_indices(size, -1)] = correlations
    return -np.log(np.mean(np.linalg.eigvalsh(matrices)[:, 0] > 0))


@pytest.mark.parametrize("size", [2, 3, 5, 8, 12])
def test_uniform_priors_lose_what_the_lkj_volume_says(size):
    assert cut_off(all_pairs(size)) == pytest.approx(lkj_cut_off(size), abs=0.005)


@pytest.mark.parametrize(
    ("syntax", "options", "expected"),
    [
        ("y0 ~~ y1; y1 ~~ y2", {}, -np.log(np.pi / 4)),
        ("y0 ~~ y1 + y2 + y3", {}, -np.log(np.pi / 6)),
        (all_pairs(5), {"priors": {"correlation": "lkj(2)"}}, 0.0),
        (all_pairs(3), {"group": "g"}, 2 * TRIANGLE),
        (all_pairs(6), {"group": "g", "group_equal": ["residuals", "residual.covariances"]}, lkj_cut_off(6)),
        ("y0 ~~ r*y1 + r*y2 + v*y0; y1 ~~ r*y2 + v*y1; y2 ~~ v*y2", {}, -np.log(3 / 4)),
        ("y0 ~~ a*y1 + b*y2 + 1*y0; y1 ~~ y2 + 1*y1; y2 ~~ 1*y2; a > b", {}, TRIANGLE),
        ("y3 ~ y0 + y1 + y2", {}, 0.0),
        (all_pairs(4), {"priors": {"correlation": pm.Uniform.dist(-1, 1)}}, lkj_cut_off(4)),
    ],
)
def test_other_patterns_with_closed_forms(syntax, options, expected):
    assert cut_off(syntax, **options) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("seed", range(5))
def test_random_patterns_and_priors_agree_with_rejection(seed):
    rng, pairs = np.random.default_rng(seed), list(zip(*np.tril_indices(5, -1), strict=True))
    shapes, is_free = rng.uniform(1, 4, (len(pairs), 2)).round(2), rng.uniform(size=len(pairs)) < 0.7
    modifiers = [f"prior('beta({a},{b})')*" if free else "0*" for (a, b), free in zip(shapes, is_free, strict=True)]
    draws = (2 * rng.beta(*shapes.T, (40_000, len(pairs))) - 1) * is_free
    assert cut_off(all_pairs(5, dict(zip(pairs, modifiers, strict=True)))) == pytest.approx(
        rejected(draws, 5), abs=0.06
    )


def test_a_covariance_tied_across_groups_is_cut_off_by_the_other_variances():
    rng = np.random.default_rng(0)
    sds = stats.expon(scale=2).rvs((4, 100_000), rng)
    second = rng.uniform(-1, 1, 100_000) * sds[0] * sds[1] / (sds[2] * sds[3])
    found = cut_off("y0 ~~ y1", group="g", group_equal="residual.covariances")
    assert found == pytest.approx(-np.log(np.mean(np.abs(second) < 1)), abs=0.03)


def test_one_more_covariance_adds_its_share():
    coordinates = require_embedded(isem.sem("y0 ~~ y1; y1 ~~ y2; y3 ~~ y3; y4 ~~ y4", NOISE)).sem.coordinates
    uniform = read_prior("beta(1,1)", "covariance", "")
    added = [added_cut_off(coordinates, Row(a, "~~", b, 1, 1, 0.0), uniform) for a, b in (("y0", "y2"), ("y3", "y4"))]
    assert added == pytest.approx([TRIANGLE + np.log(np.pi / 4), 0], abs=0.005)


def evidence(model):
    return isem.fit_measures(support.fit(model))["log_evidence"]


def five_variables():
    return all_pairs(5), NOISE


def factors_at_the_edge():
    """The factors' correlation matrix is singular, so about half of the posterior is inadmissible."""
    loadings, r = np.kron(np.eye(3), np.full((3, 1), 0.7)), 0.5**0.5
    common = loadings @ np.array([[1, 0, r], [0, 1, r], [r, r, 1]]) @ loadings.T
    frame = support.exactly_correlated(common + 0.51 * np.eye(9), 400)
    return "a =~ y1 + y2 + y3; b =~ y4 + y5 + y6; c =~ y7 + y8 + y9", frame


@pytest.mark.slow
@pytest.mark.parametrize("design", [five_variables, factors_at_the_edge])
def test_uniform_correlations_have_the_evidence_of_lkj_1(design):
    with support.warned(maybe=["inadmissible_draws", "inadmissible", "not_arrived"]):
        plain, lkj = (evidence(isem.sem(*design(), priors={"correlation": p})) for p in ("beta(1,1)", "lkj(1)"))
    assert plain == pytest.approx(lkj, abs=0.15)


def test_a_positive_loading_only_picks_one_mirror_image(holzinger):
    both, one = (evidence(isem.cfa(f"f =~ {m}x4 + x5 + x6", holzinger, std_lv=True)) for m in ("", "lower(0)*"))
    assert both == pytest.approx(one, abs=0.1)


@pytest.mark.slow
def test_every_place_gives_the_same_evidence(holzinger):
    model = isem.cfa(support.THREE_FACTORS, holzinger, std_lv=True)
    idata = support.fit(model)
    measures, shown = isem.fit_measures(idata), isem.diagnostics(idata).overall
    assert measures["log_evidence_correction"] == pytest.approx(TRIANGLE + 3 * np.log(2), abs=0.005)
    assert measures.attrs["notes"] == []
    for name in ("log_evidence", "log_evidence_se", "log_evidence_laplace", "log_evidence_correction"):
        assert shown[name] == measures[name]
    assert isem.compare({"a": idata}).log_evidence.item() == measures["log_evidence"]
    assert f"{measures['log_evidence']:.3f}" in str(isem.summary(idata))
    as_mcmc = isem.fit_measures(support.result_from(dict(idata.posterior.data_vars)), model=model)
    again = isem.fit_measures(isem.resample(idata, random_seed=2, progressbar=False))
    assert [as_mcmc["log_evidence"], again["log_evidence"]] == pytest.approx([measures["log_evidence"]] * 2, abs=0.15)


def test_an_older_fit_is_corrected_once(holzinger):
    idata = support.fit(isem.cfa(support.THREE_FACTORS, holzinger, std_lv=True), 200)
    expected, record = isem.fit_measures(idata)["log_evidence"], json.loads(idata["diagnostics"].attrs["overall"])
    idata["diagnostics"].attrs["overall"] = json.dumps({k: v for k, v in record.items() if "correction" not in k})
    assert isem.fit_measures(idata)["log_evidence"] == isem.diagnostics(idata).overall["log_evidence"] == expected


def test_a_released_fit_keeps_its_integral():
    idata = az.from_netcdf(Path(__file__).parents[1] / "saved_fits" / "format1_pymc5_groups.nc")
    stored, overall = json.loads(idata["diagnostics"].attrs["overall"]), isem.diagnostics(idata).overall
    assert overall["log_evidence"] - overall["log_evidence_correction"] == pytest.approx(stored["log_evidence"])


def test_a_share_that_cannot_be_measured_is_noted():
    with pm.Model() as model:
        isem.sem(all_pairs(3), NOISE, priors={"correlation": pm.Uniform("r", -1, 1, shape=3)})
    measures = isem.fit_measures(support.fit(model, 200))
    assert measures["log_evidence_correction"] == 0
    assert "could not be measured" in measures.attrs["notes"][0]


def test_compare_says_when_the_evidence_and_loo_disagree():
    """A slope of five standard errors predicts well, but not well enough to pay for so wide a prior."""
    frame = support.exactly_correlated([[1, 0.16], [0.16, 1]], 1000)
    syntaxes = {"slope": "y1 ~ prior('normal(0,1e7)')*y2", "none": "y1 ~ 0*y2"}
    fits = {name: support.fit(isem.sem(syntax, frame), 400) for name, syntax in syntaxes.items()}
    with support.warned("criteria_disagree") as said:
        table = isem.compare(fits)
    assert (table.index[0], table.elpd_loo.idxmax()) == ("none", "slope")
    assert table.attrs["notes"] == [said["criteria_disagree"]]


def test_a_flat_prior_is_noted_and_warned_of(holzinger):
    flat = support.fit(isem.sem("x4 ~ x1 + b*x7", holzinger, priors={"b": pm.Flat.dist()}), 200)
    assert "unnormalised_prior" in isem.diagnostics(flat).findings.code.tolist()
    assert "arbitrary constant" in isem.fit_measures(flat).attrs["notes"][0]
    fits = {"flat": flat, "none": support.fit(isem.sem("x4 ~ x1 + 0*x7", holzinger), 200)}
    with support.warned("unnormalised_prior"):
        isem.compare(fits)
    assert isem.compare(fits, evidence=False).attrs["notes"] == []
