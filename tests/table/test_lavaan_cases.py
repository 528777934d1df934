"""lavaan's own tables, log-likelihoods and standardised solutions."""

import json

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support
from support import KEY, keyed

REFUSALS = json.loads((support.REFERENCE / "lavaan_refusals.json").read_text("utf-8"))


def ties(table):
    return {frozenset(rows.index) for _, rows in table[table.free > 0].groupby("free")}


@pytest.mark.slow
@pytest.mark.parametrize("name", support.case_names("lavaan"))
def test_reference_case(name):
    case = support.case("lavaan", name)
    model, theirs = support.build(case), keyed(case["table"])
    ours = keyed(isem.parameter_table(model))
    assert list(ours.index) == list(theirs.index)
    assert ties(ours) == ties(theirs)
    assert list(ours.label) == list(theirs.label)
    fixed = (theirs.free == 0) & (theirs.index.get_level_values("op") != ":=")
    np.testing.assert_allclose(ours.value[fixed], theirs.est[fixed], atol=1e-4)
    assert sum(value.type.shape[0] for value in model.value_vars) == case["npar"]

    rows = pd.DataFrame(case["table"]).query("op != ':='")
    for column, expected in (("est", case["loglik"]), ("off", case["loglik_off"])):
        assert isem.loglik(model, rows[KEY].assign(value=rows[column])) == pytest.approx(expected, abs=1e-5)

    at_estimates = support.constant_draws(model, rows.assign(value=rows.est).fillna({"rhs": ""}))
    for kind in ("all", "lv"):
        standardized = keyed(isem.parameter_estimates(at_estimates, standardized=kind, model=model))
        # lavaan gives every intraclass correlation of factors as 1 / (1 + 1), whatever the data.
        np.testing.assert_allclose(standardized["mean"], theirs[f"std_{kind}"].mask(theirs.label == "icc"), atol=1e-4)


@pytest.mark.parametrize("case", REFUSALS, ids=lambda case: case["name"])
def test_refusal(case):
    with pytest.raises(isem.SemError) as caught:
        support.build(case)
    assert (case["mentions"] or "") in str(caught.value)
