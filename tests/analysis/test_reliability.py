import numpy as np
import pytest

import pymc_inla_sem as isem

import support

VERBAL = ["x4", "x5", "x6"]


def means(idata, kind):
    return isem.reliability(idata, kind=kind).mean(["chain", "draw"]).to_series()


def cronbach(items):
    return len(items.T) / (len(items.T) - 1) * (1 - items.var().sum() / items.sum(axis=1).var())


def test_alpha_is_the_samples_even_if_the_model_misfits(cfa_fit, holzinger):
    expected = [cronbach(holzinger[support.ITEMS[first : first + 3]]) for first in (0, 3, 6)]
    np.testing.assert_allclose(means(cfa_fit, "alpha"), expected)
    poor = support.unchecked_fit(isem.cfa("f =~ " + " + ".join(support.ITEMS), holzinger), 300)
    assert means(poor, "alpha").item() == pytest.approx(cronbach(holzinger[support.ITEMS]))
    resamples = [cronbach(holzinger[VERBAL].sample(frac=1, replace=True, random_state=seed)) for seed in range(200)]
    spread = float(isem.reliability(cfa_fit, kind="alpha").sel(factor="textual").std())
    assert spread == pytest.approx(np.std(resamples), rel=0.25)


def test_ave_is_the_mean_squared_standardised_loading(cfa_fit):
    np.testing.assert_allclose(
        means(cfa_fit, "ave"), isem.r_squared(cfa_fit).mean(["chain", "draw"]).values.reshape(3, 3).mean(1)
    )


@pytest.mark.parametrize(
    ("syntax", "options"),
    [("g =~ a + b + c", {}), ("g =~ " + " + ".join(f"y{i}" for i in range(1, 10)), {"orthogonal": True})],
)
def test_omega_hierarchical_is_the_general_factors_share_of_the_sum(syntax, options):
    """Each item has a variance of 0.36 from the general factor, and of 0.25 from its own."""
    population = 0.36 + 0.25 * np.kron(np.eye(3), np.ones((3, 3))) + 0.39 * np.eye(9)
    groups = "a =~ y1 + y2 + y3; b =~ y4 + y5 + y6; c =~ y7 + y8 + y9"
    model = isem.cfa(f"{groups}; {syntax}", support.exactly_correlated(population, 4000), **options)
    found = means(support.unchecked_fit(model, 200), "omega_h")
    assert dict(found) == pytest.approx({"g": 81 * 0.36 / population.sum()}, abs=0.01)


def test_a_kind_that_the_model_lacks_is_refused(cfa_fit):
    for kind, message in (("omega_h", "general factor"), ("cronbach", "alpha")):
        with pytest.raises(isem.SemError, match=message):
            isem.reliability(cfa_fit, kind=kind)


@pytest.mark.parametrize("item", ["x4", "x6"])
def test_a_reversed_item_is_named(item, holzinger):
    idata = support.unchecked_fit(isem.cfa("f =~ x4 + x5 + x6", holzinger.assign(**{item: 7 - holzinger[item]})), 200)
    with support.warned("reversed_item", saying=f"^{item} looks reversed"):
        assert item in isem.reliability(idata).attrs["notes"][0]
    assert means(idata, "ave").item() > 0.7


def test_ordinal_alpha_and_omega_describe_the_sum_of_the_codes():
    codes = support.factor_data(np.random.default_rng(0), 2000, (1.0,) * 5, noise=1.0).apply(
        np.digitize, bins=[0.3, 1.5]
    )
    idata = support.unchecked_fit(isem.cfa("f =~ y1 + y2 + y3 + y4 + y5", codes, ordered=True), 100, refine=False)
    for kind in ("alpha", "omega"):
        assert means(idata, kind).item() == pytest.approx(cronbach(codes), abs=0.01)
    assert means(idata, "ave").item() == pytest.approx(0.5, abs=0.03)
    thresholds = support.estimates(idata, standardized="all")["mean"]
    assert thresholds[["y1|t1", "y1|t2"]].tolist() == pytest.approx(np.array([0.3, 1.5]) / 2**0.5, abs=0.07)
