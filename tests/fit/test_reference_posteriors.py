"""Against long MCMC runs and bridge sampling on a separate implementation."""

import pytest

import pymc_inla_sem as isem

import support

MARGIN = {"mean": 0.06, "sd": 0.06, "tail": 0.2}  # Monte Carlo allowance over INLAvaan's own error
CORRECTED = {"mean": 0.1, "sd": 0.1, "tail": 0.2}  # as the README claims; twice that on the hardest


def worst_errors(idata, case):
    truth = support.keyed(case["posterior"])
    columns = ["mean", "sd", "lower", "upper"]
    gaps = (support.keyed(isem.parameter_estimates(idata)).loc[truth.index, columns] - truth[columns]).abs()
    worst = gaps.div(truth.sd, axis=0).max(skipna=False)
    return {"mean": worst["mean"], "sd": worst["sd"], "tail": max(worst["lower"], worst["upper"])}


@pytest.mark.slow
@pytest.mark.parametrize("name", support.case_names("posterior"))
def test_approximation_evidence_and_warning(name):
    case = support.case("posterior", name)
    with support.warned(*["poor_approximation"] * case["hard"]):
        idata = support.fit(support.build(case, scale_priors=False), 4000, refine=False)
    slack = 1 + case["hard"]
    for statistic, error in worst_errors(idata, case).items():
        assert error < case["inlavaan"][statistic] + slack * MARGIN[statistic]
    assert support.integral(isem.fit_measures(idata)) == pytest.approx(case["log_evidence"], abs=0.5 * slack)
    assert isem.diagnostics(idata).parameters.flagged.any() == case["hard"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "refine"),
    [
        *((name, "auto") for name in support.case_names("posterior")),
        ("political_democracy", True),
        ("holzinger_small", True),
    ],
)
def test_corrected_draws_are_those_of_long_mcmc(name, refine):
    case = support.case("posterior", name)
    idata = support.fit(support.build(case, scale_priors=False), 4000, refine=refine)
    for statistic, error in worst_errors(idata, case).items():
        assert error < (1 + case["hard"]) * CORRECTED[statistic]
    assert support.integral(isem.fit_measures(idata)) == pytest.approx(case["log_evidence"], abs=0.15)


def test_against_nuts_on_the_same_model(cfa_model, cfa_fit, cfa_nuts):
    comparison = isem.compare_mcmc(cfa_fit, cfa_nuts)
    assert len(comparison) == 21
    assert comparison.mean_error.abs().max() < 0.2
    assert comparison.similarity.min() > 96
    ours, theirs = isem.fit_measures(cfa_fit), isem.fit_measures(cfa_nuts, model=cfa_model)
    assert support.integral(theirs) == pytest.approx(support.case("posterior", "holzinger")["log_evidence"], abs=0.1)
    assert theirs["log_evidence_laplace"] == pytest.approx(ours["log_evidence_laplace"])
    assert theirs["dic"] == pytest.approx(ours["dic"], abs=1.5)


def test_the_warning_names_the_parameter_that_is_worst_off():
    case = support.case("posterior", "holzinger_small")
    with support.warned("poor_approximation") as said:
        idata = support.fit(support.build(case), refine=False)
    truth = support.keyed(case["posterior"])
    gaps = ((support.keyed(isem.parameter_estimates(idata)).upper - truth.upper).abs() / truth.sd).dropna()
    assert "".join(gaps.idxmax()[:3]) in said["poor_approximation"]
