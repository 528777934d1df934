import inspect

import pytest

import pymc_inla_sem as isem

import support

ONE = "f =~ x1 + x2 + x3"


def table_of(syntax, frame, function=isem.sem, **options):
    table = isem.parameter_table(function(syntax, frame, **options))
    return table.set_index(support.row_names(table))


@pytest.mark.parametrize(
    ("syntax", "options", "row", "value"),
    [
        ("f =~ x1 + x2 + x3; f ~~ a*f", {"std_lv": True}, "f~~f", 1),
        ("f =~ start(2)*x1 + x2 + x3", {}, "f=~x1", 2),
        (ONE + "; g =~ f", {}, "f~~f", 0),
        ("f =~ x1; g =~ x1 + x2 + x3", {}, "x1~~x1", None),
        (support.TWO_FACTORS + "; visual ~~ textual", {"orthogonal": True}, "visual~~textual", None),
        (support.THREE_FACTORS + "; speed ~ visual + textual", {"orthogonal_x": True}, "visual~~textual", 0),
        (support.THREE_FACTORS + "; speed + textual ~ visual", {"orthogonal_y": True}, "textual~~speed", 0),
        ("x4 ~ 0 + x1", {}, "x4~1", 0),
        (ONE + "; x1 ~ c(5, NA)*1", {"group": "school", "group_equal": "intercepts"}, "x1~1.g2", 5),
        (ONE, {"group": "school", "std_lv": True, "group_equal": ["loadings", "lv_variances"]}, "f~~f.g2", 1),
        ("x4 ~ x1 + x2 + x1:x2; x1 ~ x3", {"scale_priors": True}, "x1:x2~~x1:x2", None),
    ],
)
def test_defaults_as_lavaan_gives_them(syntax, options, row, value, holzinger):
    found = table_of(syntax, holzinger, **options).loc[row]
    assert found.free > 0 if value is None else found.value == value


@pytest.mark.parametrize(
    ("syntax", "options", "message"),
    [
        (ONE, {"std_lvs": True}, "Did you mean 'std_lv'"),
        (ONE, {"std_lv": "yes"}, "True or False"),
        (ONE, {"ordered": ["x1"]}, "at most 30 categories"),
        (ONE, {"missing": "pairwise"}, "missing cannot be"),
        (ONE, {"missing": "ml", "meanstructure": False}, "contradicts"),
        (ONE, {"group_equal": "loadings"}, "two or more groups"),
        (ONE, {"group": "school", "group_partial": "f =~ x7"}, "f=~x7"),
        (ONE, {"group": "school", "wiggle": "residuals"}, "wiggle cannot apply"),
        (ONE, {"wiggle_sd": 0.2}, "without wiggle"),
        ("level: 1\n" + ONE, {"cluster": "school"}, "level 2"),
        (ONE, {"std_lv": True, "effect_coding": True}, "Choose one"),
        ("f =~ x1 + x2 + X3", {}, "Did you mean 'x3'"),
        (ONE + "; x2 ~ f", {}, "both a loading and a regression"),
        (ONE + "; x2 ~~ -1*x2", {}, "negative"),
        ("f =~ a*x1 + a*x2 + 2*x2 + x3", {}, "different values"),
        (ONE + "; a := b; b := a", {}, "depend on themselves"),
        ("f =~ x1 + x2 + equal('f=~x9')*x3", {}, "not a parameter"),
    ],
)
def test_refusals(syntax, options, message, holzinger):
    with pytest.raises(isem.SemError, match=message):
        isem.sem(syntax, holzinger, **options)


def test_lavaan_without_variances_says_what_is_missing(holzinger):
    with pytest.raises(isem.SemError, match="auto_var"):
        isem.lavaan("f =~ 1*x1 + x2 + x3", holzinger)


def test_named_group_blocks_go_by_name_not_by_order(holzinger):
    table = table_of("group: Grant-White\nx1 ~ x2\ngroup: Pasteur\nx1 ~ x3", holzinger, group="school")
    assert {"x1~x3", "x1~x2.g2"} <= set(table.index)


def test_group_label_orders_the_groups(holzinger):
    table = table_of("x1 ~ x2", holzinger, group="school", group_label=["Grant-White", "Pasteur"])
    assert table.value["x2~1"] == pytest.approx(holzinger.query("school == 'Grant-White'").x2.mean())


def test_a_covariate_at_both_levels_is_random():
    syntax, frame = "level: 1\ny1 ~ x3\nlevel: 2\ny1 ~ x3", support.data("twolevel_unequal")
    with support.warned("covariate_at_both_levels", saying="x3.*random"):
        automatic = table_of(syntax, frame, cluster="cluster")
    assert automatic.equals(table_of(syntax, frame, cluster="cluster", fixed_x=False))
    with pytest.raises(isem.SemError, match="x3"):
        isem.sem(syntax, frame, cluster="cluster", fixed_x=True)


def test_options_show_as_keywords():
    assert {"std_lv", "group_equal", "sample_cov"} <= set(inspect.signature(isem.cfa).parameters)
