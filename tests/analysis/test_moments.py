import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support


def at_estimates(name):
    case = support.case("lavaan", name)
    model, table = support.build(case), pd.DataFrame(case["table"]).query("op != ':='").fillna({"rhs": ""})
    table = table.assign(value=table.est)
    return model, table, support.constant_draws(model, table)


def test_implied_moments_in_each_group_and_level():
    model, table, idata = at_estimates("twolevel_groups")
    moments = isem.implied_moments(idata, latent=True, model=model).squeeze(["chain", "draw"])
    for group, label in enumerate(["north", "south"], start=1):
        for level in (1, 2):
            mean, covariance = support.ram_moments(table, group, level)
            block = moments.sel(group=label, level=level, variable=list(mean.index), variable_2=list(mean.index))
            np.testing.assert_allclose(block["covariance"], covariance)
            np.testing.assert_allclose(block["mean"], mean, atol=1e-12)


def test_residuals(holzinger):
    model, table, idata = at_estimates("cfa_marker")
    implied = support.ram_moments(table)[1].loc[support.ITEMS, support.ITEMS]
    raw, scaled = (isem.residuals(idata, kind, model=model).squeeze() for kind in ("raw", "correlation"))
    np.testing.assert_allclose(raw["covariance"], holzinger[support.ITEMS].cov(ddof=0) - implied, atol=1e-12)
    sd = np.sqrt(np.diag(implied))
    np.testing.assert_allclose(
        scaled["correlation"], holzinger[support.ITEMS].corr() - implied / np.outer(sd, sd), atol=1e-12
    )


@pytest.mark.parametrize("name", ["twolevel_split_predictor", "multiple_regression"])
def test_a_saturated_model_leaves_no_residual_at_lavaans_estimates(name):
    model, _, idata = at_estimates(name)
    assert float(np.abs(isem.residuals(idata, model=model)).max().to_array().max()) < 1e-3


def test_r_squared_is_one_less_lavaans_standardised_residual_variance():
    model, table, idata = at_estimates("political_democracy")
    found = isem.r_squared(idata, model=model).squeeze().to_series()
    expected = 1 - table.query("op == '~~' and lhs == rhs").set_index("lhs").std_all.drop("ind60")
    pd.testing.assert_series_equal(found.sort_index(), expected.sort_index(), check_names=False, check_index_type=False)


def test_omega():
    model, table, idata = at_estimates("cfa_marker")
    value = table.set_index(support.row_names(table)).value
    common = (1 + value["visual=~x2"] + value["visual=~x3"]) ** 2 * value["visual~~visual"]
    expected = common / (common + value[["x1~~x1", "x2~~x2", "x3~~x3"]].sum())
    assert isem.reliability(idata, model=model).sel(factor="visual").item() == pytest.approx(expected)


def test_nox_leaves_covariates_in_their_units(holzinger):
    model, _, idata = at_estimates("mimic_fixed_x")
    every, nox = (support.estimates(idata, standardized=kind, model=model)["mean"] for kind in ("all", "nox"))
    assert nox["visual~ageyr"] == pytest.approx(every["visual~ageyr"] / holzinger.ageyr.std(ddof=0))
    assert nox["visual=~x2"] == every["visual=~x2"]


def test_estimates_summarise_the_draws(cfa_fit):
    row, draws = (
        support.estimates(cfa_fit, ci_prob=0.5).loc["visual~~speed"],
        support.draws_of(cfa_fit, "visual~~speed"),
    )
    assert row[["mean", "sd", "lower", "upper"]].tolist() == pytest.approx(
        [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.25, 0.75])]
    )
    with pytest.raises(isem.SemError, match="ci_prob"):
        isem.parameter_estimates(cfa_fit, ci_prob=95)


def test_a_definition_that_is_sometimes_undefined_is_reported(holzinger):
    idata = support.unchecked_fit(isem.sem("x7 ~ b*x2\nroot := sqrt(b)", holzinger))
    with support.warned("definition_not_finite", saying="root"):
        assert support.estimates(idata)["mean"]["root"] == pytest.approx(np.nanmean(support.draws_of(idata, "root")))


def test_the_model_is_found_or_asked_for(cfa_model, cfa_fit, cfa_nuts, holzinger):
    with pytest.raises(isem.SemError, match="model="):
        isem.summary(cfa_nuts)
    with cfa_model:
        assert "MCMC" in isem.summary(cfa_nuts)
    with isem.sem("x1 ~ x2", holzinger) as other:
        assert len(isem.parameter_estimates(cfa_fit)) == 24
    for idata in (cfa_fit, cfa_nuts):
        with pytest.raises(isem.SemError, match="model"):
            isem.parameter_estimates(idata, model=other)
