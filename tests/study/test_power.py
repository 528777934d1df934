"""Power against the t-test's, and true values against closed forms and fits of very large samples."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from scipy import stats

import pymc_inla_sem as isem
from pymc_inla_sem.study.power import cores

import support

TWO = "X =~ .7*x1 + .8*x2 + .6*x3; Y =~ -.6*y1 + .8*y2 + .7*y3; Y ~ .4*X"
PATH = "X =~ x1 + x2 + x3; Y =~ y1 + y2 + y3; Y ~ b*X; twice := 2*b"
GROUPS = "f =~ .7*x1 + .8*x2 + .6*x3 + .5*x4; f ~ c(1, 1.5)*1; f ~~ c(1, 2)*f"
ONE = "f =~ x1 + x2 + x3 + x4"
ITEMS = "f =~ .7*x1 + .8*x2 + .6*x3 + .5*x4; x1 + x2 + x3 + x4 | -.5*t1 + .7*t2"
EXPLORE = 'efa("e")*f1 + efa("e")*f2 =~ x1 + x2 + x3 + y1 + y2 + y3'
CURVE = "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4; s =~ 0*t1 + 1*t2 + 2*t3 + 3*t4"
SLOPES = 'level: 1\nf =~ -.7*y1 + y2 + y3; f ~ rv("s")*x\nlevel: 2\ns ~ .3*1 + .2*w; s ~~ .1*s; y1 ~~ .3*y1'
SCALAR, STANDARD = {"group_equal": ["loadings", "intercepts"]}, {"standardized": True}


def power(population, syntax, n, replications=2, **options):
    with ThreadPoolExecutor(1) as executor:
        options = {"random_seed": 1, "executor": executor, "progressbar": False, **options}
        return isem.power_analysis(population, syntax, n, replications=replications, **options)


def by_name(table):
    return table.set_index(table.lhs + table.op + table.rhs + table.group.map({2: ".g2"}).fillna(""))


@pytest.mark.slow
def test_power_is_that_of_the_t_test():
    table = power("y ~ 0.5*arm + 0*x", "y ~ arm + x", 64, 300, covariates={"arm": [0, 1]})
    assert list(table)[:10] == ["n", "lhs", "op", "rhs", "true", "power", "power_se", "bias", "coverage", "width"]
    (arm, null), critical = (row for _, row in table[:2].iterrows()), stats.t.ppf(0.975, 61)
    assert arm.power == pytest.approx(stats.nct.sf(critical, 61, 0.5 * (16 * 61 / 62) ** 0.5), abs=2.5 * arm.power_se)
    assert arm.power_se == pytest.approx((arm.power * (1 - arm.power) / 300) ** 0.5)
    assert arm.width == pytest.approx(2 * critical / 4, rel=0.04)
    assert arm.bias_se == pytest.approx(0.25 / 300**0.5, rel=0.12) and abs(arm.bias) < 3 * arm.bias_se
    assert [null.power, 1 - arm.coverage] == pytest.approx([0.05, 0.05], abs=0.032)
    assert null.power == pytest.approx(1 - null.coverage)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("population", "syntax", "options"),
    [
        (TWO, PATH, STANDARD),
        (TWO, PATH, {"std_lv": True, "missing_rate": 0.1, "missing": "ml"}),
        (f"{TWO}; X ~ 2*1", PATH.replace("x1", "NA*x1", 1) + "; X ~~ 4*X; x1 ~ 0*1; X ~ 1", {}),
        (f"{TWO}; x1 ~ 2*1".replace("-", ""), PATH, {"effect_coding": True, "meanstructure": True}),
        (TWO, "A =~ x1 + x2 + x3; B =~ y1 + y2 + y3", {"std_lv": True}),
        (TWO, EXPLORE, STANDARD),
        (TWO, EXPLORE, STANDARD | {"rotation": "varimax"}),
        (GROUPS, ONE, SCALAR),
        (GROUPS, ONE, SCALAR | {"std_lv": True}),
        (f"{ITEMS}; f ~ c(0, .5)*1; f ~~ c(1, 1.3)*f", ONE, SCALAR | {"ordered": True}),
        (f"{TWO}; z ~ .3*X + .2*Y + .25*X:Y", f"{PATH}; z ~ X + Y + Y:X", STANDARD | {"n": 600}),
        (
            SLOPES,
            'level: 1\nf =~ y1 + y2 + y3; f ~ rv("b")*x\nlevel: 2\nb ~ w; y1 ~~ y1',
            {"cluster_size": 20, "n": 3000},
        ),
        ("m ~ .5*x; y ~ .4*m + .2*x + .3*z", "y ~ x", {}),
        ("y ~ .3*x + .2*z + .25*x:z", "y ~ x + z + z:x + x:x", STANDARD),
        (
            f"{CURVE}; i ~ 2*1; s ~ .5*1 + .2*a",
            f"{CURVE}; i + s ~ a",
            {"function": "growth", "covariates": {"a": [0, 1]}},
        ),
        (
            "level: 1\ny ~ .3*x + 2*1\nlevel: 2\ny ~ .5*w; y ~~ .2*y",
            "level: 1\ny ~ x\nlevel: 2\ny ~ w",
            {"clusters": 2000},
        ),
    ],
)
def test_a_true_model_of_a_large_sample_finds_the_true_values(population, syntax, options):
    table = power(population, syntax, **{"n": 20_000, **options})
    assert table.true.notna().all() and not any("not true" in text for text in table.attrs["notes"])
    assert (table.bias.abs() < table.width * 3.8 / 3.92 / 2**0.5).all(), table


def test_true_values_behind_a_negative_marker():
    table = power(TWO, PATH, 500, **STANDARD)
    expected = {"Y=~y2": 0.8 / -0.6, "Y~X": 0.4 * -0.6 / 0.7, "Y~~Y": 0.84 * 0.36, "twice:=2*b": 0.8 * -0.6 / 0.7}
    assert by_name(table).true[list(expected)].to_dict() == pytest.approx(expected)
    paths = table.query("op == '~'")
    assert str(paths).split()[:10] == list(table)[:10] and "failed" not in str(paths) + paths._repr_html_()
    assert str(paths[["lhs", "failed"]]).split() == ["lhs", "failed", "4", "Y", "0"]
    assert pd.concat([table, table]).groupby("op").failed.sum().sum() == 0
    assert "Y~X is -0.343, and not 0.4" in " ".join(str(table).split())


def test_an_omitted_confounder_shows_as_bias_with_a_note():
    table = power("x ~ 1*u; y ~ .3*x + 1*u", "y ~ x", 5000)
    assert table.loc[0, ["true", "bias", "coverage"]].tolist() == pytest.approx([0.3, 0.5, 0], abs=0.04)
    assert "the link of y with x" in table.attrs["notes"][0]


@pytest.mark.parametrize(
    ("population", "syntax", "options", "unknown", "known"),
    [
        (TWO.replace("-", ""), "X =~ x1 + x2 + x3 + y1 + y2 + y3", {}, ["X=~x2", "y1~~y1"], {}),
        (TWO, "X =~ 1*x1 + 1*x2 + 1*x3; Y =~ y1 + y2 + y3; Y ~ X", {}, ["Y~X", "X~~X"], {"Y~~Y": 0.36}),
        (f"{GROUPS}; x2 ~ c(0, .4)*1", ONE, SCALAR, ["f~1.g2"], {"f~~f.g2": 0.98}),
        (f"{ITEMS}; y ~ .3*f", f"{ONE}; y ~ f", {"std_lv": True}, ["f=~x1", "x1~~x1"], {"y~f": 0.3}),
        ("y ~ c(.1, .5)*x", "y ~ x", {"group": None}, ["y~x"], {}),
        ("y ~ c(.1, .5)*x", "y ~ c(b, b)*x; d := 2*b", {}, ["d:=2*b"], {"y~x": 0.1, "y~x.g2": 0.5}),
        (SLOPES, "level: 1\nf =~ y1 + y2 + y3; f ~ x\nlevel: 2\ny1 ~~ y1", {"clusters": 100}, ["f~~f"], {"f~x": -0.21}),
        ("y ~ .3*x", "y ~ x", {"std_ov": True}, ["y~x"], {}),
    ],
)
def test_what_the_population_does_not_settle_is_nan(population, syntax, options, unknown, known):
    table = power(population, syntax, 3000, **options)
    rows = by_name(table)
    assert rows.loc[unknown, ["true", "bias", "coverage"]].isna().all(axis=None) and "NaN" in table.attrs["notes"][-1]
    assert rows.true[list(known)].to_dict() == pytest.approx(known)
    assert rows[["power", "width"]].notna().all(axis=None)


def test_a_fit_as_the_population(cfa_fit):
    table = power(cfa_fit, support.THREE_FACTORS, [400, 600])
    estimates = isem.parameter_estimates(cfa_fit).query("free > 0")["mean"].tolist()
    assert table.true.tolist() == pytest.approx(estimates * 2) and table.attrs["notes"] == []
    assert table.n.tolist() == [400] * 21 + [600] * 21


def test_failed_and_warned_fits_are_counted():
    with support.warned("jobs_in_trouble", saying=r"At n = 4, \d+ of 12 fits failed.*rows_dropped in 12.*first error"):
        table = power("y ~ .3*x", "y ~ x", [4, 60], 12, missing_rate=0.5)
    small, large = (own.iloc[0] for _, own in table.groupby("n"))
    assert 0 < small.failed == 12 - small.fits and (large.failed, large.warned, large.fits) == (0, 12, 12)


def test_a_model_that_is_not_identified_warns_in_every_fit():
    with support.warned("jobs_in_trouble", saying="unidentified in 2"):
        assert (power("f =~ .7*a + .7*b", "f =~ a + b", 200).warned == 2).all()


@pytest.mark.slow
def test_thresholds_count_only_where_every_category_occurs():
    population = f"{ITEMS}; x1 | 2.3*t3".replace("-.5*t1", "-.6*t1")
    with support.warned(maybe=["jobs_in_trouble"]):
        rows = by_name(power(population, ONE, 80, 6, ordered=True, std_lv=True))
    assert 0 < rows.fits["x1|t1"] == rows.fits["x1|t3"] < rows.fits["x2|t1"] == 6


@pytest.mark.slow
def test_a_seed_gives_the_same_table_here_and_on_dask():
    call = {"population": "y ~ .3*x", "syntax": "y ~ x", "n": [50, 80], "replications": 4}
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster) as client:
        remote = power(**call, executor=client.get_executor())
    pd.testing.assert_frame_equal(power(**call, executor=None), remote, check_exact=True)


SCRIPT = """
import pymc_inla_sem as isem
from pymc_inla_sem.study.power import cores

def patient(self, *arguments):
    if self._held:
        self._connection.poll(600)
    helped.extend(found := list(exchange(self, *arguments)))
    return found

print("started")
exchange, cores._Helper.exchange, helped = cores._Helper.exchange, patient, []
cores._START_SECONDS, cores.available_cores, cores._start_method = {"spawn": 1e-6}, lambda: 2, lambda: "spawn"
print(isem.power_analysis("y ~ .3*x", "y ~ x", 50, replications=12, random_seed=1, progressbar=False).bias.tolist())
assert helped
"""


@pytest.mark.slow
def test_spawned_processes_join_in_without_running_the_script_again(tmp_path):
    (path := tmp_path / "unguarded.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, path], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["started", str(power("y ~ .3*x", "y ~ x", 50, 12).bias.tolist())]


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")
@pytest.mark.filterwarnings("ignore:os.fork")  # JAX's, if another test has loaded it
@pytest.mark.parametrize("fate", ["works", "dies", "hangs"])
def test_no_job_is_lost_to_a_forked_process(fate, monkeypatch):
    monkeypatch.setattr(cores, "available_cores", lambda: 2)
    monkeypatch.setattr(cores, "_START_SECONDS", {"fork": 1e-6})
    monkeypatch.setattr(cores, "_start_method", lambda: "fork")
    main = os.getpid()

    def work(job, seed):
        if os.getpid() != main and fate == "dies":
            os._exit(1)
        time.sleep(600 if os.getpid() != main and fate == "hangs" else 0.05)
        return job + seed, os.getpid()

    found = list(cores.on_all_cores(work, [(job, 100) for job in range(30)]))
    assert sorted((place, result.value[0]) for place, result in found) == [(job, job + 100) for job in range(30)]
    assert len({result.value[1] for _, result in found}) == 1 + (fate == "works")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"syntax": "y ~ .3*x"}, "fixed at its true value"),
        ({"syntax": "y ~ xx"}, "xx"),
        ({"n": [100, 100]}, r"n=\[\[100, 100\]\]"),
        ({"n": []}, "empty"),
        ({"n": 1}, "All 2 fits failed"),
        ({"replications": 0}, "whole number"),
        ({"refine": False}, "default fit"),
        ({"empirical": True}, "the same"),
        ({"ci_prob": 95}, "between 0 and 1"),
        ({"function": "efa"}, "Choose from"),
        ({"std_lvv": True}, "Did you mean 'std_lv'"),
        ({"executor": 4}, "Executor"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(isem.SemError, match=message):
        power(**{"population": "y ~ .3*x", "syntax": "y ~ x", "n": 100, **changes})
