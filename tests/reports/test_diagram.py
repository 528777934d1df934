"""The path diagram, judged from what Matplotlib really draws."""

import io
from functools import cache
from itertools import combinations
from xml.etree import ElementTree

import diagram_models
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.patches import Circle, Ellipse, Polygon
from matplotlib.text import Text

import pymc_inla_sem as isem
from pymc_inla_sem.reports.diagram import scene
from pymc_inla_sem.reports.diagram.geometry import cuts

import support


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@cache
def fit_of(name):
    syntax, options = diagram_models.MODELS[name]
    return diagram_models.made_up_fit(syntax, **options)


def drawn(name, **keywords):
    return isem.plot_diagram(**fit_of(name), **keywords)


def nodes(axes):
    return {patch.get_label(): patch for patch in axes.patches if not isinstance(patch, Polygon | Circle)}


def centres(axes):
    return {name: np.array(patch.get_center()) for name, patch in nodes(axes).items()}


def numbers(axes):
    return [text for text in axes.texts if text.get_bbox_patch()]


def outline(patch):
    return patch.get_path().transformed(patch.get_transform())


def faults(figure):
    figure.set_dpi(200)
    figure.draw_without_rendering()
    found = []
    for axes in figure.axes:
        shapes = {name: outline(patch) for name, patch in nodes(axes).items()}
        boxes = [(text.get_text(), Text.get_window_extent(text)) for text in numbers(axes)]
        names = [(text.get_text(), text.get_window_extent()) for text in axes.texts if not text.get_bbox_patch()]
        lines = [line.get_path().transformed(line.get_transform()).interpolated(60).vertices for line in axes.lines]
        found += [f"{a} on {b}" for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]
        found += [f"{a} on {b}" for a, box in boxes for b, shape in shapes.items() if shape.intersects_bbox(box)]
        found += [f"{a} on {b}" for a, b in combinations(shapes, 2) if shapes[a].intersects_path(shapes[b])]
        found += [f"a line in {name}" for name, s in shapes.items() for k in lines if s.contains_points(k[9:-9]).any()]
        for own, (text, box) in enumerate(boxes):
            found += [f"a line through {text}" for i, k in enumerate(lines) if i != own and box.count_contains(k)]
        found += [f"{a} is cut off" for a, box in boxes + names if axes.bbox.count_contains(box.corners()) < 4]
        for name, box in names[: len(names) - (axes.texts[-1].get_weight() == "bold")]:
            if not any(shape.contains_points(box.padded(-1).corners()).all() for shape in shapes.values()):
                found.append(f"{name} spills")
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", diagram_models.MODELS)
def test_nothing_lies_on_anything(name):
    assert faults(drawn(name, standardized=True)) == []


@pytest.mark.parametrize(
    "name", ["political_democracy", "growth", "bifactor", "two_groups", "many_covariates", "feedback"]
)
def test_nothing_lies_on_anything_with_intervals(name):
    assert faults(drawn(name, intervals=True)) == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_nothing_lies_on_anything_in_random_models(seed):
    syntax = diagram_models.random_syntax(np.random.default_rng(seed))
    assert faults(isem.plot_diagram(**diagram_models.made_up_fit(syntax))) == []


@pytest.mark.slow
def test_a_number_is_tested_only_against_the_lines_near_it(monkeypatch):
    tests, per_number = [], []
    monkeypatch.setattr(scene, "cuts", lambda *given: tests.append(len(given[0]) * len(given[2])) or cuts(*given))
    for count in (2, 8):
        tests.clear()
        fit = diagram_models.made_up_fit(diagram_models.factors(count, 8), orthogonal=True)
        shown = numbers(isem.plot_diagram(**fit).axes[0])
        per_number.append(sum(tests) / len(shown))
    assert 0 < per_number[1] < 1.5 * per_number[0]  # against every line it would be 4 times


def test_the_diagram_shows_every_estimate():
    (axes,) = drawn("political_democracy", standardized="all").axes
    table = isem.parameter_estimates(**fit_of("political_democracy"), standardized="all")
    shown = table[(table.lhs != "ind60") | (table.op != "~~")]
    expected = sorted(f"{mean:z.2f}".replace("-", "−") for mean in shown["mean"])
    assert sorted(text.get_text() for text in numbers(axes)) == expected
    assert {name for name, patch in nodes(axes).items() if isinstance(patch, Ellipse)} == {"ind60", "dem60", "dem65"}
    assert sum(line.is_dashed() for line in axes.lines) == 3


def test_an_arrow_runs_from_cause_to_effect_under_its_own_number():
    (axes,) = drawn("mediation", intervals=True, ci_prob=0.8, variances=False).axes
    at = centres(axes)
    rows = support.estimates(**fit_of("mediation"), ci_prob=0.8)
    heads = [patch.get_xy()[0] for patch in axes.patches if isinstance(patch, Polygon)]
    for line, head, number in zip(axes.lines, heads, numbers(axes), strict=True):
        cause, effect = (min(at, key=lambda k: np.hypot(*(at[k] - end))) for end in (line.get_xydata()[0], head))
        row = rows.loc[f"{effect}~{cause}"]
        assert number.get_text().replace("−", "-") == f"{row['mean']:z.2f}\n[{row.lower:z.2f}, {row.upper:z.2f}]"
        assert np.hypot(*(number.get_position() - line.get_xydata().mean(axis=0))) < 0.2
    assert len(heads) == 3
    assert at["x"][0] < at["m"][0] < at["y"][0]
    assert at["x"][1] == at["y"][1] < at["m"][1]


@pytest.mark.parametrize(("name", "stem", "count"), [("political_democracy", "y", 8), ("bifactor", "x", 9)])
def test_indicators_stand_in_line_in_the_models_order(name, stem, count):
    at = centres(drawn(name).axes[0])
    steps = np.diff([at[f"{stem}{i}"] for i in range(1, count + 1)], axis=0) * [1, -1]
    assert {tuple(step) for step in np.sign(steps.round(6))} in ({(0, 1)}, {(1, 0)})


def test_groups_share_a_layout_and_keep_their_order():
    first, second = drawn("two_groups").axes
    assert [axes.texts[-1].get_text() for axes in (first, second)] == ["Pasteur", "Grant-White"]
    np.testing.assert_equal(centres(first), centres(second))
    for choice in ("Grant-White", 2):
        (alone,) = drawn("two_groups", group=choice).axes
        assert [text.get_text() for text in alone.texts] == [text.get_text() for text in second.texts]


def test_choosing_a_level_or_the_structural_part():
    assert [axes.texts[-1].get_text() for axes in drawn("two_levels").axes] == ["Between", "Within"]
    assert set(nodes(drawn("two_levels", level="between", structural=True).axes[0])) == {"fb", "w"}


def test_a_moved_factor_takes_its_indicators_and_nothing_else():
    before = centres(drawn("latent_mediation").axes[0])
    figure = drawn("latent_mediation", positions={"B": before["B"] + [0.2, 1]}, labels={"B": "Self-esteem"})
    after = centres(drawn("latent_mediation", positions={"B": before["B"] + [0.2, 1]}).axes[0])
    for name in before:
        np.testing.assert_allclose(after[name] - before[name], [0.2, 1] if name[0] in "Bb" else 0, atol=1e-9)
    assert "Self-esteem" in [text.get_text() for text in figure.axes[0].texts]
    assert faults(figure) == []


def test_a_diagram_shrinks_into_given_axes():
    figure, axes = plt.subplots(figsize=(4, 3))
    assert drawn("political_democracy", ax=axes) is figure
    assert faults(figure) == []


def test_labels_stay_text():
    odd = {"x": "<b>x&y", "m": "$a_{1$", "y": 'q"\\N'}
    with plt.rc_context({"svg.fonttype": "none"}):
        drawn("mediation", labels=odd).savefig(picture := io.StringIO(), format="svg")
    assert set(odd.values()) <= set(ElementTree.fromstring(picture.getvalue()).itertext())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"group": "pasteur"}, "Did you mean 'Pasteur'"),
        ({"group": 3}, "The groups are Pasteur, Grant-White"),
        ({"level": 2}, "level cannot be 2"),
        ({"positions": {"visal": (0, 0)}}, "Did you mean 'visual'"),
        ({"positions": {"visual": (1, np.nan)}}, "in inches"),
        ({"labels": ["a"]}, "must be a dict"),
        ({"standardized": "std"}, "standardized cannot be"),
        ({"ax": "left"}, "one Matplotlib Axes"),
    ],
)
def test_bad_options_are_named(keywords, message):
    with pytest.raises(isem.SemError, match=message):
        drawn("two_groups", **keywords)
    assert plt.get_fignums() == []


def test_too_many_covariances_can_be_left_out(tmp_path):
    crowded = diagram_models.made_up_fit(" + ".join(f"y{i}" for i in range(17)) + " ~ x")
    with pytest.raises(isem.SemError, match="has 136. Pass covariances=False"):
        isem.plot_diagram(**crowded)
    assert len(isem.plot_diagram(**crowded, covariances=False, variances=False).axes[0].lines) == 17
    assert "covariances are too many" in isem.write_report(path=tmp_path / "a.html", **crowded).read_text("utf-8")


def test_one_axes_cannot_hold_two_groups():
    with pytest.raises(isem.SemError, match="Choose one with group="):
        drawn("two_groups", ax=plt.subplots()[1])


def test_a_product_is_a_node_named_after_its_parts():
    (axes,) = drawn("products", labels={"B": "Hope"}, structural=True).axes
    assert {"A × Hope", "C × Hope", "A × A"} <= {text.get_text() for text in axes.texts}
    assert isinstance(nodes(axes)["A:B"], Ellipse)


def test_a_random_slope_is_a_dot_on_its_arrow():
    between, within = drawn("random_slopes", variances=False).axes
    assert all(isinstance(nodes(between)[name], Ellipse) for name in "abc")
    dots = [patch.get_center() for patch in within.patches if isinstance(patch, Circle)]
    at, dotted = centres(within), {}
    for line, number in zip(within.lines, numbers(within), strict=True):
        course = line.get_path().interpolated(200).vertices
        if any(np.hypot(*(course - dot).T).min() < 0.01 for dot in dots):
            ends = (min(at, key=lambda k: np.hypot(*(at[k] - end))) for end in course[[0, -1]])
            dotted[tuple(ends)] = number.get_text().split()[0]
    assert len(dots) == 3 and dotted == {("x", "m"): "a", ("m", "y"): "b", ("x", "y"): "c"}


def test_stars_mark_the_free_paths_whose_interval_excludes_zero():
    (axes,) = drawn("political_democracy", standardized=True, stars=True, ci_prob=0.8).axes
    table = isem.parameter_estimates(**fit_of("political_democracy"), standardized=True, ci_prob=0.8)
    paths = table[(table.free > 0) & (table.lhs != table.rhs)]
    clear = paths[(paths.lower > 0) | (paths.upper < 0)]
    starred = [text.get_text().replace("−", "-") for text in numbers(axes) if "*" in text.get_text()]
    assert sorted(starred) == sorted(f"{mean:.2f}*" for mean in clear["mean"])
    assert 0 < len(clear) < len(paths)
