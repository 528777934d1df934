"""`classical=True`, against lavaan's figures."""

import numpy as np
import pytest

import pymc_inla_sem as isem

import support

MISFITTING = "visual =~ x1 + x2 + x3 + x7\ntextual =~ x4 + x5 + x6"


def classical(model):
    return isem.fit_measures(support.unchecked_fit(model, 100), classical=True)


@pytest.mark.parametrize("name", support.case_names("classical"))
def test_the_figures_are_lavaans(name):
    case = support.case("classical", name)
    ours = classical(support.build(case))
    assert ours[list(case["measures"])].to_dict() == pytest.approx(case["measures"], rel=2e-3, abs=5e-4)


def test_robust_indices_describe_the_complete_data_as_lavaans_do():
    ours = classical(isem.cfa(MISFITTING, support.data("holzinger_missing"), missing="ml", estimator="MLR"))
    theirs = {
        "chisq": 18.2283,
        "chisq_scaled": 19.6618,
        "rmsea_robust": 0.0441,
        "rmsea_ci_upper_robust": 0.0876,
        "cfi_robust": 0.9886,
    }
    assert ours[list(theirs)].to_dict() == pytest.approx(theirs, rel=0.01)


def test_a_saturated_model_has_no_p_value(holzinger):
    ours = classical(isem.sem("x1 ~ x2", holzinger))
    assert ours[["chisq", "df", "rmsea", "cfi"]].tolist() == pytest.approx([0, 0, 0, 1], abs=1e-6)
    assert np.isnan(ours["pvalue"]) and any("no degrees of freedom" in note for note in ours.attrs["notes"])


def test_what_only_priors_identify_has_no_classical_figures(holzinger):
    near_zero = " + ".join(f"prior('normal(0,0.1)')*x{i}" for i in (4, 5, 6))
    ours = classical(isem.cfa(f"f =~ x1 + x2 + x3 + {near_zero}; g =~ x4 + x5 + x6", holzinger))
    assert ours[["chisq", "aic"]].isna().all() and any("no single maximum" in note for note in ours.attrs["notes"])


def test_an_ordinal_model_has_aic_but_no_chi_square():
    """Bock and Lieberman's maximum for the normal ogive is -2466.69."""
    frame = support.data("lsat6")
    ours = classical(isem.cfa("f =~ " + " + ".join(frame), frame, ordered=True, std_lv=True))
    assert ours[["df", "aic"]].tolist() == pytest.approx([5, 2 * 2466.69 + 20], abs=0.05)
    assert np.isnan(ours["chisq"]) and any("chi-square and its indices are NaN" in n for n in ours.attrs["notes"])


def test_the_summary_and_the_report_take_the_switch(cfa_fit, tmp_path):
    page = isem.write_report(cfa_fit, tmp_path / "fit.html", classical=True).read_text()
    assert "85.306" in isem.summary(cfa_fit, classical=True) and "85.306" in page
    assert "85.306" not in (plain := isem.summary(cfa_fit))
    assert "not RMSEA's confidence interval" in " ".join(plain.split())
    with pytest.raises(isem.SemError, match="classical"):
        isem.fit_measures(cfa_fit, classical="yes")
