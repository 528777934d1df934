"""The options of lavaan, blavaan and INLAvaan: applied, without bearing, or refused."""

import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.findings import texts
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.table.options import Options
from pymc_inla_sem.table.r_options import APPLIED, REFUSED, RULES, rule_for

import support

DERIVED = {"robust", "anchors", "standardized_priors"}  # options that no user sets
VERBAL = "f =~ x4 + x5 + x6"
# The names that lavOptions() and the arguments of lavaan() give in lavaan 0.6-14.
LAVAAN = """
model.type mimic meanstructure int.ov.free int.lv.free conditional.x fixed.x orthogonal orthogonal.x orthogonal.y
std.lv correlation effect.coding ceq.simple parameterization auto.fix.first auto.fix.single auto.var auto.cov.lv.x
auto.cov.y auto.th auto.delta auto.efa rotation rotation.se rotation.args std.ov missing
sampling.weights.normalization sample.cov.rescale sample.icov ridge ridge.constant group.label group.equal
group.partial group.w.free level.label estimator estimator.args likelihood link representation do.fit bounds se test
information h1.information observed.information information.meat h1.information.meat omega.information
omega.h1.information omega.information.meat omega.h1.information.meat scaled.test ug2.old.approach bootstrap
gamma.n.minus.one gamma.unbiased control optim.method optim.attempts optim.force.converged optim.gradient
optim.init_nelder_mead optim.var.transform optim.parscale optim.partrace optim.dx.tol optim.bounds em.iter.max
em.fx.tol em.dx.tol em.zerovar.offset em.h1.iter.max em.h1.tol em.h1.warn optim.gn.iter.max optim.gn.stephalf.max
optim.gn.tol.x integration.ngh parallel ncpus cl iseed zero.add zero.keep.margins zero.cell.warn start check.start
check.post check.gradient check.vcov check.lv.names h1 baseline baseline.conditional.x.free.slopes implied loglik
store.vcov verbose warn debug model ordered sampling.weights sample.cov sample.mean sample.th sample.nobs group
cluster constraints WLS.V NACOV ov.order slotOptions slotParTable slotSampleStats slotData slotModel slotCache sloth1
"""


def described(frame, syntax=VERBAL, **options):
    return require_embedded(isem.cfa(syntax, frame, **options)).sem


def test_every_option_has_one_rule():
    assert [name for name in LAVAAN.split() if rule_for(name.replace(".", "_").lower()) is None] == []
    names = [name for rule in RULES for name in rule.names.split()]
    assert len(names) == len(set(names))
    assert {field.name for field in fields(Options) if rule_for(field.name) is None} == DERIVED


def test_the_manual_has_the_same_table():
    page = (Path(__file__).parents[2] / "docs" / "coming-from-r.md").read_text("utf-8")
    rows = re.findall(r"^\| (.+?) \| (Applied|No bearing|Refused) \|(.*)\|$", page, re.MULTILINE)
    listed = {name: (kind, "Noted" in text) for cell, kind, text in rows for name in re.findall("`(.+?)`", cell)}
    is_noted = {rule: bool(rule.words) and rule.kind not in (APPLIED, REFUSED) for rule in RULES}
    assert listed == {name: (rule.kind, is_noted[rule]) for rule in RULES for name in rule.names.split()}


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"estimator": "ml", "se": "standard", "information": "observed", "likelihood": "normal"}, None),
        ({"conditional.x": False, "fixed.x": "default", "optim.method": "BFGS", "check.post": False}, None),
        ({"group_equal": "", "ordered": [], "parameterization": "delta", "auto_th": True, "burnin": 500}, None),
        ({"correlation": False, "scale_priors": "default", "sample.cov.rescale": False, "mcmcextra": {}}, None),
        ({"likelihood": "wishart"}, "N - 1"),
        ({"information": ["expected", "observed"]}, "observed information"),
        ({"se": "bootstrap"}, "estimator='MLR'"),
        ({"test": "Satorra.Bentler"}, "estimator='MLR'"),
        ({"mimic": "EQS"}, "mimic"),
        ({"mimic": "Mplus"}, "no bearing"),
        ({"n.chains": 3, "sample": 500}, "n_chains=, sample= have"),
    ],
)
def test_options_without_bearing_leave_the_model_as_it_is(options, note, holzinger):
    sem = described(holzinger, **options)
    assert sem.call.options == described(holzinger).call.options
    assert [note in text for text in texts(sem.findings)] == ([True] if note else [])


@pytest.mark.parametrize(
    ("options", "field", "value"),
    [
        ({"std.lv": True}, "std_lv", True),
        ({"estimator": "mlm"}, "robust", True),
        ({"se": "robust.huber.white"}, "robust", True),
        ({"cluster": "agemo"}, "robust", True),
        ({"sampling.weights": "ageyr"}, "robust", True),
        ({"mimic": "Mplus", "group": "sex"}, "group_equal", ("loadings", "intercepts")),
        ({"missing": "direct.x"}, "missing", "ml.x"),
    ],
)
def test_applied_options(options, field, value, holzinger):
    assert getattr(described(holzinger, **options).call.options, field) == value


def test_mimicking_mplus_keeps_rows_with_holes(holzinger):
    sem = described(holzinger.assign(x4=holzinger.x4.mask(holzinger.id < 30)), mimic="mplus")
    assert sem.observations.row_count == 301 and "missing='ml'" in texts(sem.findings)[0]


def test_least_squares_for_ordinal_variables_means_the_ordinal_model(holzinger):
    sem = described(holzinger.round(), ordered=True, estimator="WLSMV", missing="pairwise", parameterization="theta")
    assert (sem.call.options.missing, sem.call.options.robust) == ("ml", False)
    assert ["full likelihood" in texts(sem.findings)[0], "pairwise" in texts(sem.findings)[1]] == [True, True]


def test_syntax_constraints_and_priors_by_their_names_in_r(holzinger):
    model = isem.cfa(model="f =~ x4 + a*x5 + b*x6", data=holzinger, constraints="a == b", dp={"lambda": "normal(1,1)"})
    assert list(isem.parameter_table(model).prior[:3]) == ["", "normal(1,1)", ""]


def test_free_latent_means_switch_the_means_on(holzinger):
    table = isem.parameter_table(isem.lavaan("f =~ 1*x4 + x5 + x6", holzinger, auto_var=True, int_lv_free=True))
    assert list(table.query("op == '~1' and free > 0").lhs) == ["f"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "WLSMV"}, "ordered=.*estimates differ"),
        ({"estimator": "MLRR"}, "Did you mean 'MLR'"),
        ({"missing": "two.stage"}, "missing='ml'.*differ"),
        ({"correlation": True}, "std_ov=True"),
        ({"WLS.V": np.eye(6)}, "rows of the data"),
        ({"prisamp": True}, "sample_prior_predictive"),
        ({"std.lv": True, "std_lv": False}, "twice"),
        ({"model": VERBAL}, "once"),
        ({"draws": 10}, "fit_inla_sem"),
        ({"conditional_y_and_z": True}, r"INLAvaan\. help"),
    ],
)
def test_refusals_say_what_to_do(options, message, holzinger):
    with pytest.raises(isem.SemError, match=message) as caught:
        isem.cfa(VERBAL, holzinger, **options)
    assert "leave it out" not in str(caught.value).lower()


@pytest.mark.parametrize("options", [{"estimator": "MLR"}, {"sampling_weights": "w"}, {"cluster": "school"}])
def test_a_matrix_cannot_give_robust_intervals(options, holzinger):
    with pytest.raises(isem.SemError, match="needs the rows"):
        isem.cfa(VERBAL, sample_cov=holzinger[support.ITEMS].cov(), sample_nobs=301, **options)


@pytest.mark.parametrize("how", ["default", "total"])
def test_weights_add_up_to_the_rows_that_are_used(how, holzinger):
    frame = holzinger.assign(w=(holzinger.ageyr * holzinger.sex).mask(holzinger.id < 5, 0))
    sample = described(frame, group="sex", sampling_weights="w", sampling_weights_normalization=how).sample
    kept = frame[frame.w > 0]
    expected = kept.w / (kept.w.mean() if how == "total" else kept.groupby("sex").w.transform("mean"))
    np.testing.assert_allclose(sample.weights[sample.used], expected)


@pytest.mark.parametrize(("weight", "message"), [(np.nan, "missing in row 7"), (-1, "negative in row 7")])
def test_unusable_weights(weight, message, holzinger):
    with pytest.raises(isem.SemError, match=message):
        isem.cfa(VERBAL, holzinger.assign(w=np.where(holzinger.index == 7, weight, 1)), sampling_weights="w")


def test_clusters_without_levels_leave_one_level(holzinger):
    sem = described(holzinger, cluster="agemo", group="sex")
    assert (sem.table.levels, sem.sample.clusters) == (1, None)
    np.testing.assert_array_equal(sem.sample.design_clusters, pd.factorize(holzinger.agemo)[0])
    with pytest.raises(isem.SemError, match="one cluster"):
        described(holzinger.assign(agemo=1), cluster="agemo")


def test_group_label_names_or_orders_matrices(holzinger):
    first, second = (part[["x4", "x5", "x6"]].cov() for part in (holzinger[:100], holzinger[100:]))

    def groups(matrices, labels):
        sem = described(None, sample_cov=matrices, sample_nobs=[100, 201], group_label=labels)
        return [
            (label, data.count) for label, data in zip(sem.sample.group_labels, sem.observations.groups, strict=True)
        ]

    assert groups([first, second], ["b", "a"]) == [("b", 100), ("a", 201)]
    assert groups({"a": first, "b": second}, ["b", "a"]) == [("b", 201), ("a", 100)]
    for matrices, labels in (([first, second], ["a"]), ([first, second], "aa"), ({"a": first, "b": second}, "ac")):
        with pytest.raises(isem.SemError, match="group_label"):
            groups(matrices, list(labels))


def test_plain_standard_errors_beside_a_robust_estimator_are_noted(holzinger):
    assert "robust whatever se= says" in described(holzinger, estimator="MLR", se="standard").findings[0].text
    assert not described(holzinger, estimator="MLR", se="robust").findings
