"""Predictions and imputations in models with products, against quadrature."""

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support

DRAWS = 4000
GRID = np.linspace(-7, 7, 701)
MODERATED = "m ~ x; y ~ m + w + m:w"


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, w, e, u = rng.normal(size=(4, 200))
    m = 0.5 * x + e
    frame = support.factor_data(rng, 200).add(m * w, axis=0)
    return frame.assign(x=x, w=w, m=m, y=0.4 * m + 0.5 * m * w + u, cluster=np.arange(200) // 5)


def at_values(syntax, frame, stated=(), **options):
    """Keywords for draws that all have the `stated` values, and random ones elsewhere; and those values by name."""
    model = isem.sem(syntax, frame, meanstructure=True, **options)
    table = support.random_values(model, np.random.default_rng(1))
    table["value"] = support.row_names(table).map(dict(stated)).fillna(table.value)
    keywords = {"idata": support.constant_draws(model, table, DRAWS), "model": model, "random_seed": 0}
    return keywords, table.set_index(support.row_names(table)).value


def log_normal(value, mean, variance):
    return -((value - mean) ** 2) / variance / 2


def assert_follows(draws, quantity, log_density):
    weights = np.exp(log_density) / np.exp(log_density).sum()
    mean = (weights * quantity).sum()
    sd = np.sqrt((weights * (quantity - mean) ** 2).sum())
    assert float(draws.mean()) == pytest.approx(mean, abs=4 * sd / DRAWS**0.5)
    assert float(draws.std()) == pytest.approx(sd, rel=0.07)


def row(**values):
    return pd.DataFrame({name: [float(values.get(name, np.nan))] for name in ("x", "w", "m", "y", "y1", "y2", "y3")})


def test_a_missing_mediator_is_drawn_through_the_moderation(frame):
    keywords, v = at_values(MODERATED, frame, {"y~m:w": 0.8})
    prior = log_normal(GRID, v["m~1"] + v["m~x"] * 2, v["m~~m"])
    expected = v["y~1"] + v["y~w"] * 2 + (v["y~m"] + 0.8 * 2) * GRID
    draws = isem.predict(kind="ymis", newdata=row(x=2, w=2, y=3), **keywords)
    assert_follows(draws.sel(variable="m"), GRID, prior + log_normal(3, expected, v["y~~y"]))
    np.testing.assert_allclose(draws.sel(variable="m:w"), 2 * draws.sel(variable="m"))
    assert_follows(isem.predict(kind="ov", newdata=row(x=2, w=2), **keywords).sel(variable="y"), expected, prior)


@pytest.mark.parametrize("y", [np.nan, 3.0])
def test_two_missing_parts(frame, y):
    keywords, v = at_values("m + w ~ x; y ~ m + w + m:w", frame, {"y~m:w": 0.9, "y~~y": 0.2})
    m, w = GRID[:, None], GRID
    density = log_normal(m, v["m~1"] + v["m~x"], v["m~~m"]) + log_normal(w, v["w~1"] + v["w~x"], v["w~~w"])
    density += np.nan_to_num(log_normal(y, v["y~1"] + v["y~m"] * m + v["y~w"] * w + 0.9 * m * w, 0.2))
    draws = isem.predict(kind="ymis", newdata=row(x=1, y=y), **keywords)
    for name, quantity in {"m": m, "w": w, "m:w": m * w}.items():
        assert_follows(draws.sel(variable=name), quantity, density)


def test_a_square(frame):
    keywords, v = at_values("m ~ x; y ~ m + m:m", frame, {"y~m:m": 0.7, "y~~y": 0.1})
    density = log_normal(GRID, v["m~1"] + v["m~x"], v["m~~m"])
    density += log_normal(2, v["y~1"] + v["y~m"] * GRID + 0.7 * GRID**2, 0.1)
    assert_follows(isem.predict(kind="ymis", newdata=row(x=1, y=2), **keywords).sel(variable="m"), GRID, density)


def test_a_missing_covariate_and_the_factor_that_it_moderates(frame):
    keywords, v = at_values("f =~ y1 + y2 + y3; f ~ m + w + m:w", frame, {"f~m:w": 0.8})
    slope, intercept = np.polyfit(frame.w, frame.m, 1)
    m, f = GRID[:, None], GRID
    density = log_normal(m, intercept + slope * 2, np.var(frame.m - slope * frame.w))
    density = density + log_normal(f, v["f~w"] * 2 + (v["f~m"] + 0.8 * 2) * m, v["f~~f"])
    density += log_normal(1.5, v["y1~1"] + f, v["y1~~y1"])
    assert_follows(isem.predict(newdata=row(w=2, y1=1.5), **keywords), f, density)
    mean, sd = isem.factor_scores(newdata=row(w=2, y1=1.5), **keywords).iloc[0]
    assert_follows(np.array([mean - sd, mean + sd]), f, density)


@pytest.mark.parametrize("kind", ["ov", "ypred"])
def test_a_predicted_product_is_that_of_the_predictions(frame, kind):
    draws = isem.predict(kind=kind, newdata=frame.head(3), **at_values(MODERATED, frame)[0])
    np.testing.assert_allclose(draws.sel(variable="m:w"), draws.sel(variable="m") * draws.sel(variable="w"))


def test_standardized_variables_multiply_in_their_own_units(frame):
    draws = isem.predict(kind="ymis", newdata=row(x=1, w=2, y=1), **at_values(MODERATED, frame, std_ov=True)[0])
    m, product = draws.sel(variable="m") * frame.m.std() + frame.m.mean(), frame.m * frame.w
    np.testing.assert_allclose(draws.sel(variable="m:w") * product.std() + product.mean(), 2 * m, atol=1e-9)


def test_what_cannot_be_drawn_exactly_is_named(frame):
    with support.warned("product_predicted_apart", saying="m:w .* lacks w"):
        isem.predict(kind="ymis", newdata=row(x=1, w=2), **at_values("m ~ x; y ~ m + m:w", frame)[0])
    keywords = at_values(f"level: 1\n{MODERATED}\nlevel: 2\ny ~~ y", frame, cluster="cluster")[0]
    with support.warned("product_predicted_apart", saying="part of m:w is missing"):
        draws = isem.predict(kind="ymis", newdata=row(x=1, w=2).assign(cluster=1), **keywords)
    np.testing.assert_allclose(draws.sel(variable="m:w"), 2 * draws.sel(variable="m"))
