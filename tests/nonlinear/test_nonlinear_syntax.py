"""The rows that products and random slopes add to a table, and what is refused."""

import numpy as np
import pytest

import pymc_inla_sem as isem

import nonlinear_support as brute
import support

DATA = brute.noise_frame("x1 x2 x3 z1 z2 z3 y m u v", 60).assign(id=np.arange(60) // 5, g=np.arange(60) // 30)
XZ = "X =~ x1 + x2; Z =~ z1 + z2; "
TWO = {"cluster": "id"}


def levels(lower, upper="y ~~ y"):
    return f"level: 1\n{lower}\nlevel: 2\n{upper}"


def free_names(syntax, **options):
    table = isem.parameter_table(isem.sem(syntax, DATA, **options))
    return set(support.row_names(table)[table.free > 0])


def test_a_product_is_one_regression_and_its_members_are_predictors():
    found = free_names(XZ + "m ~ X; y ~ m:Z + X:u")
    assert {name for name in found if ":" in name} == {"y~m:Z", "y~X:u"}
    assert "y~1" in found
    assert not {"m~~y", "y~~m", "u~~u"} & found


@pytest.mark.parametrize("options", [{}, {"std_lv": True}, {"group": "g", "group_equal": ["loadings", "intercepts"]}])
def test_a_slope_has_a_free_mean_and_variance_and_covaries_only_if_asked(options):
    found = free_names(
        levels('y ~ rv("s")*u + rv("t")*v', "f =~ y + x1 + x2; s ~~ t").replace("level: 2", "x1 ~~ x2\nlevel: 2"),
        **TWO,
        **options,
    )
    own = {
        name.replace(".g2", "") for name in found if {"s", "t"} & set(name.split(".")[0].replace("~~", "~").split("~"))
    }
    assert own == {f"{name}.l2" for name in ("s~1", "t~1", "s~~s", "t~~t", "s~~t")}
    assert not {"y~u", "y~v"} & found


def test_a_slope_can_be_random_in_one_group_alone():
    found = free_names(levels('y ~ c(rv("s"), NA)*u'), group="g", **TWO)
    assert {"s~1.l2", "y~u.g2"} <= found
    model = isem.sem(levels('y ~ c(rv("s"), NA)*u'), DATA, group="g", **TWO)
    table = brute.drawn_values(model, 0)
    parts = [
        isem.loglik(isem.sem(levels(term), DATA[DATA.g == g], **TWO), table[table.group == g + 1].assign(group=1))
        for g, term in enumerate(['y ~ rv("s")*u', "y ~ u"])
    ]
    assert isem.loglik(model, table) == pytest.approx(sum(parts))


FOUR = "A =~ x1 + x2; B =~ z1 + z2; C =~ x3 + z3; D =~ u + v; y ~ A:A + B:B + C:C"
REFUSED = [  # each with its remedy
    (XZ + "y ~ X:Z", {"ordered": ["g"], "syntax": "; g ~ X"}, "continuous", XZ + "y ~ X:Z; g ~ X", {"ordered": False}),
    (levels(XZ + "y ~ X:Z"), TWO, "two levels", XZ + "y ~ X:Z", {}),
    (XZ + "y ~ X:Z; X:Z ~~ X", {}, "only be a predictor", XZ + "y ~ X:Z", {}),
    (XZ + "F =~ y + m + X:Z", {}, "only be a predictor", XZ + "y ~ X:Z", {}),
    (XZ + "y ~ X:Z + Z:X", {}, "twice", XZ + "y ~ X:Z; m ~ Z:X", {}),
    (XZ + "y ~ X:Z; Z ~ y", {}, "feedback loop", XZ + "y ~ X:Z; m ~ y", {}),
    (XZ + "y ~ X:uu", {}, "'uu' is neither", XZ + "y ~ X:u", {}),
    (XZ + "y ~ X:Z", {"meanstructure": False}, "needs the means", XZ + "y ~ X:Z", {}),
    (XZ + "y ~ X:Z", {"aux": ["u"], "missing": "ml"}, "aux=", XZ + "y ~ X:Z; u ~ y", {"missing": "ml"}),
    ('efa("e")*A + efa("e")*B =~ x1 + x2 + x3 + z1 + z2 + z3; y ~ A:B', {}, "exploratory", XZ + "y ~ X:Z", {}),
    ("X =~ x1 + x2; W =~ u; y ~ X:W", {}, "Use 'u' in its place", "X =~ x1 + x2; W =~ u; u ~~ 0.2*u; y ~ X:W", {}),
    (FOUR + " + D:D", {}, "more than 3", FOUR + " + A:D", {}),
    ('y ~ rv("s")*u', {}, "needs two levels", levels('y ~ rv("s")*u', "y ~~ s"), TWO),
    (levels('f =~ y + rv("s")*u + v'), TWO, "only a regression", levels('y ~ rv("s")*u'), TWO),
    (levels("y ~ u", 'y ~ rv("s")*g'), TWO, "only a regression at level 1", levels("y ~ u", "y ~ g"), TWO),
    (levels('y ~ b*rv("s")*u'), TWO, "no value, label or prior", levels('y ~ rv("s")*u', "y ~~ y; s ~ b*1"), TWO),
    (levels('y ~ rv("u")*u'), TWO, "name of its own", levels('y ~ rv("s")*u'), TWO),
    (levels('y ~ rv("m")*u'), TWO, "name of a column", levels('y ~ rv("s")*u'), TWO),
    (levels('y ~ rv("s")*m; m ~ y'), TWO, "feedback loop", levels('y ~ rv("s")*m; m ~ u'), TWO),
    (levels(XZ + 'y ~ rv("s")*X', "y ~~ y; s ~~ 0*s"), TWO, "fixed to 0", levels(XZ + "y ~ X"), TWO),
]


@pytest.mark.parametrize(("syntax", "options", "cause", "remedy", "then"), REFUSED)
def test_refusals_and_their_remedies(syntax, options, cause, remedy, then):
    options = dict(options)
    with pytest.raises(isem.SemError, match=cause):
        isem.sem(syntax + options.pop("syntax", ""), DATA, **options)
    model = isem.sem(remedy, DATA, **then)
    assert np.isfinite(isem.loglik(model, brute.drawn_values(model, 0)))


def test_invariance_is_tested_without_the_product():
    with pytest.raises(isem.SemError, match="Leave the products"):
        isem.invariance(XZ + "y ~ X:Z", DATA, group="g")


def test_summary_statistics_cannot_show_a_product():
    with pytest.raises(isem.SemError, match="needs the rows"):
        isem.sem(XZ + "y ~ X:Z", sample_cov=DATA.cov(), sample_mean=DATA.mean(), sample_nobs=60)
