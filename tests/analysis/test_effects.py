"""`effects` and `plot_effects` against closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support

INDEX = "index of moderated mediation"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, w, z, e1, e2, e3 = rng.normal(size=(6, 400))
    frame = pd.DataFrame({"x": 2 * x + 1, "w": 3 * w + 5, "z": z, "d": rng.integers(2, size=400)})
    frame["m"] = 0.3 * x + 0.25 * x * w + e1 + 2
    frame["n"] = 0.4 * frame.m + 0.2 * x + e2
    frame["y"] = 0.5 * frame.m + 0.3 * frame.n + 0.2 * frame.m * w + 0.2 * x + e3
    return frame.assign(xw=frame.x * frame.w, cluster=np.arange(400) // 10)


@pytest.fixture(scope="module")
def first_stage(data):
    return support.fit(isem.sem("m ~ x + w + x:w; y ~ m + x", data))


def slopes(fit, *names):
    return [support.draws_of(fit, name) for name in names]


def assert_summarizes(rows, *draws):
    expected = [
        [d.mean(), d.std(ddof=1), *np.quantile(d, [0.025, 0.975, 0.5]), max(np.mean(d > 0), np.mean(d < 0))]
        for d in draws
    ]
    np.testing.assert_allclose(rows[["mean", "sd", "lower", "upper", "median", "pd"]], expected, rtol=1e-6, atol=1e-9)


def test_serial_and_parallel_mediators_in_two_groups(data):
    fit = support.fit(isem.sem("m ~ x; n ~ m + x; y ~ m + n + x", data, group="d"))
    table = isem.effects(fit, "x", "y")
    assert list(table) == ["effect", "path", "group", "level", "mean", "sd", "lower", "upper", "median", "pd"]
    assert table.path[:4].tolist() == ["x -> y", "x -> m -> y", "x -> n -> y", "x -> m -> n -> y"]
    for group, suffix in ((1, ""), (2, ".g2")):
        mx, nm, nx, ym, yn, yx = slopes(fit, *(name + suffix for name in ["m~x", "n~m", "n~x", "y~m", "y~n", "y~x"]))
        each = mx * ym, nx * yn, mx * nm * yn
        assert_summarizes(table[table.group == group], yx, *each, sum(each), sum(each) + yx)


@pytest.mark.parametrize("kind", ["all", "lv", "nox"])
def test_standardised_effects_through_factors_are_those_of_definitions(kind):
    syntax = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; f ~ a*ageyr; g ~ b*f + c*ageyr; ab := a*b; total := a*b + c"
    fit = support.fit(isem.sem(syntax, isem.load_dataset("holzinger")))
    expected = support.estimates(fit, standardized=kind).loc[["g~ageyr", "ab", "ab", "total"], ["mean", "upper"]]
    np.testing.assert_allclose(isem.effects(fit, "ageyr", "g", standardized=kind)[["mean", "upper"]], expected)


def test_the_first_stage_moderated(data, first_stage):
    a, aw, b = slopes(first_stage, "m~x", "m~x:w", "y~m")
    table, usual = isem.effects(first_stage, "x", "y"), data.w.mean() + data.w.std() * np.array([-1, 0, 1])
    np.testing.assert_allclose(table.w[table.effect == "indirect"], usual)
    assert_summarizes(table[table.effect == "indirect"], *((a + aw * w) * b for w in usual))
    assert_summarizes(table[table.effect == INDEX], aw * b)
    assert table.w[table.effect == INDEX].isna().all() and table.attrs["notes"] == []
    assert "extrapolation" in isem.effects(first_stage, "x", "y", at={"w": 50}).attrs["notes"][0]


def test_both_stages_and_two_moderators(data):
    fit = support.fit(isem.sem("m ~ x + w + x:w + z + x:z; y ~ m + x + w + m:w + d + x:d", data))
    a, aw, az, b, bw, c, cd = slopes(fit, "m~x", "m~x:w", "m~x:z", "y~m", "y~m:w", "y~x", "y~x:d")
    table = isem.effects(fit, "x", "y", at={"w": [2, 7], "z": 1})
    total = table[table.effect == "total"]
    assert set(total.d) == {0, 1} and len(total) == 4
    assert_summarizes(total, *((a + aw * r.w + az) * (b + bw * r.w) + c + cd * r.d for r in total.itertuples()))
    assert_summarizes(table[table.effect == f"{INDEX} by z"], *(az * (b + bw * w) for w in (2, 7)))
    by_w = (aw * (b + bw * w) + bw * (a + aw * w + az) for w in (2, 7))
    assert_summarizes(table[table.effect == f"{INDEX} by w"], *by_w)


def test_a_square_and_a_product_of_three(data):
    fit = support.fit(isem.sem("y ~ x + x:x + w + z + x:w:z", data))
    b, square, three = slopes(fit, "y~x", "y~x:x", "y~x:w:z")
    table = isem.effects(fit, "x", "y", at={"x": 2, "w": 3, "z": -1})
    assert_summarizes(table, *[b + 4 * square - 3 * three] * 2)


@pytest.mark.parametrize("is_centred", [False, True])
def test_a_product_that_the_user_computed(data, is_centred):
    shift = data.w.mean() * is_centred
    frame = data.assign(xw=(data.x - data.x.mean() * is_centred) * (data.w - shift))
    fit = support.fit(isem.sem("m ~ x + w + xw", frame))
    a, aw = slopes(fit, "m~x", "m~xw")
    assert_summarizes(isem.effects(fit, "x", "m", at={"w": 8}), *[a + aw * (8 - shift)] * 2)


@pytest.mark.parametrize("options", [{}, {"std_ov": True}, {"std_ov": True, "fixed_x": False}])
def test_standardised_effects_do_not_depend_on_units_or_origins(data, options):
    """By least squares on z-scores, one SD above the moderator's mean."""
    z = (data - data.mean()) / data.std()
    a = np.linalg.lstsq(np.column_stack([z.x, z.w, z.x * z.w, z.x**0]), z.m)[0]
    b = np.linalg.lstsq(np.column_stack([z.m, z.x, z.w, z.m * z.w, z.x**0]), z.y)[0]
    fit = support.fit(isem.sem("m ~ x + w + x:w; y ~ m + x + w + m:w", data, **options))
    table = isem.effects(fit, "x", "y", standardized=True).query("effect == 'indirect'")
    assert table["mean"].iloc[2] == pytest.approx((a[0] + a[2]) * (b[0] + b[3]), rel=0.02)


def test_a_pooled_fit_standardises_each_draw_by_its_own_data(data, first_stage):
    other = support.fit(isem.sem("m ~ x + w + x:w; y ~ m + x", data.assign(x=data.x + (data.index < 40) * data.z * 5)))
    fits = (isem.pool([first_stage, other]), first_stage, other)
    pooled, *apart = (isem.effects(fit, "x", "y", at={"w": 8}, standardized=True)["mean"][:4] for fit in fits)
    np.testing.assert_allclose(pooled, np.mean(apart, axis=0))


def test_each_level_has_its_effects(data):
    frame = data + np.repeat(np.random.default_rng(1).normal(size=(40, data.shape[1])), 10, axis=0)
    syntax = "level: 1\nm ~ x; y ~ m + x\nlevel: 2\nm ~ x; y ~ m"
    fit = support.fit(isem.sem(syntax, frame.assign(cluster=data.cluster), cluster="cluster", fixed_x=False))
    a, b, a2, b2 = slopes(fit, "m~x", "y~m", "m~x.l2", "y~m.l2")
    table = isem.effects(fit, "x", "y")
    assert_summarizes(table[table.effect == "indirect"], a * b, a2 * b2)
    assert table.level[table.effect == "direct"].tolist() == [1]


@pytest.mark.parametrize(("forth", "codes"), [(0.5, []), (-3.0, ["unstable_loop"])])
def test_a_feedback_loop_has_totals(data, forth, codes):
    model = isem.sem("m ~ x + y; y ~ z + m", data)
    table = isem.parameter_table(model).query("op != ':='")
    values = support.row_names(table).map({"m~x": 0.7, "m~y": 0.4, "y~m": forth}).fillna(1.0)
    with support.warned(*codes):
        found = isem.effects(support.constant_draws(model, table.assign(value=values), 4), "x", "m", model=model)
    assert found.effect.tolist() == ["direct", "total indirect", "total"]
    total = 0.7 / (1 - 0.4 * forth)
    np.testing.assert_allclose(found["mean"], [0.7, total - 0.7, total])


@pytest.mark.parametrize("size", [4, 7, 12])
def test_the_paths_of_a_random_model_add_up(size):
    rng, names = np.random.default_rng(size), [f"v{i}" for i in range(size)]
    lines = [f"{name} ~ {' + '.join(names[:i])}" for i, name in enumerate(names) if i]
    model = isem.sem("\n".join(rng.permutation(lines)), pd.DataFrame(rng.normal(size=(99, size)), columns=names))
    table, paths = support.random_values(model, rng), np.zeros((size, size))
    for row in table.query("op == '~'").itertuples():
        paths[names.index(row.lhs), names.index(row.rhs)] = row.value
    found = isem.effects(support.constant_draws(model, table, 2), "v0", names[-1], model=model)
    means = found.groupby("effect")["mean"].sum()
    assert means["total"] == pytest.approx(np.linalg.inv(np.eye(size) - paths)[-1, 0])
    assert means.get("indirect", means["total indirect"]) == pytest.approx(means["total"] - means["direct"])
    assert (found.effect == "indirect").sum() == (2 ** (size - 2) - 1) * (size < 12)


def test_an_ordinal_outcome_has_its_scale_named(data):
    fit = support.fit(isem.sem("m ~ x; y ~ m + x", data.assign(y=data.y > 1.5), ordered=["y"]))
    a, b = slopes(fit, "m~x", "y~m")
    table = isem.effects(fit, "x", "y")
    assert_summarizes(table[table.effect == "indirect"], a * b)
    assert "probit" in table.attrs["notes"][0]


@pytest.mark.parametrize(
    ("x", "y", "at", "said"),
    [
        ("xx", "y", None, "Did you mean 'x'"),
        ("y", "x", None, "the other way"),
        ("w", "x", None, "x ~ w"),
        ("x", "x", None, "both"),
        ("x:w", "y", None, "product"),
        ("x", "y", {"z": 1}, "moderators are w"),
        ("x", "y", {"w": "high"}, "numbers"),
        ("x", "y", {"w": []}, "numbers"),
        ("x", "y", [1], "dict"),
    ],
)
def test_a_bad_request_is_refused(first_stage, x, y, at, said):
    with pytest.raises(isem.SemError, match=said):
        isem.effects(first_stage, x, y, at=at)


def test_the_figure_has_the_simple_slopes_and_the_region(data, first_stage):
    lines, effect = isem.plot_effects(first_stage, "x", "m", by="w", at={"w": [2, 8]}).axes
    least_squares = np.linalg.lstsq(np.column_stack([data.x**0, data.x, data.w, data.xw]), data.m)[0]
    for line, w in zip(lines.lines, (2, 8), strict=True):
        x = line.get_xdata()
        np.testing.assert_allclose(line.get_ydata(), least_squares @ [x**0, x, w * x**0, x * w], atol=0.03)
    bounds = [line.get_xdata()[0] for line in effect.lines if line.get_linestyle() == ":"]
    at_bounds = isem.effects(first_stage, "x", "m", at={"w": bounds}).query("effect == 'total'")
    assert bounds and at_bounds[["lower", "upper"]].abs().min(axis=1).max() < 1e-3
    titles = [axes.get_title() for axes in isem.plot_effects(first_stage, "x", "y", by="w").axes]
    assert titles == ["Simple slopes", "Indirect effect\nx → m → y", "Total effect"]
    with pytest.raises(isem.SemError, match="moderators are w"):
        isem.plot_effects(first_stage, "x", "y", by="m")
    plt.close("all")
