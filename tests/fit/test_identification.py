"""The advice on parameters that the data do not identify."""

import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.checks.identification import identification_message, unidentified
from pymc_inla_sem.model.observed import require_binding


@pytest.mark.parametrize(
    ("syntax", "is_about_thresholds"), [("f =~ x4 + x5 + y; y ~ NA*1", True), ("f =~ NA*x4 + x5 + y", False)]
)
def test_loose_thresholds_get_their_own_advice(syntax, is_about_thresholds, holzinger):
    sem = require_binding(isem.cfa(syntax, holzinger.assign(y=1 * (holzinger.x6 > 2)), ordered=["y"])).sem
    loose = unidentified(sem)
    assert loose
    assert ("tie its thresholds" in identification_message(sem, loose)) == is_about_thresholds
