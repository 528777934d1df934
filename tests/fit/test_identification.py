"""The advice for parameters that the data do not identify."""

import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.checks.identification import check_identification
from pymc_inla_sem.posterior.joint import JointPosterior


@pytest.mark.parametrize(
    ("syntax", "is_about_thresholds"), [("f =~ x4 + x5 + y; y ~ NA*1", True), ("f =~ NA*x4 + x5 + y", False)]
)
def test_loose_thresholds_get_their_own_advice(syntax, is_about_thresholds, holzinger):
    joint = JointPosterior(isem.cfa(syntax, holzinger.assign(y=1 * (holzinger.x6 > 2)), ordered=["y"]))
    (finding,) = check_identification(joint, joint.single)
    assert finding.code == "unidentified"
    assert ("tie its thresholds" in finding.text) == is_about_thresholds
