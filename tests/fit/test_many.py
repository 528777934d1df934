import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from dask.distributed import Client, LocalCluster

import pymc_inla_sem as isem

import support

SYNTAX = "f =~ x4 + x5 + x6"


def jobs():
    frame = isem.load_dataset("holzinger")
    return [
        {"function": "cfa", "syntax": SYNTAX, "data": frame, "std_lv": True},
        {"syntax": "f =~ x4 + x55", "data": frame},
        isem.sem("x1 ~ x2", frame),
        isem.sem("x1 ~ x2", frame),
        lambda rng: isem.cfa(SYNTAX, frame.sample(200, random_state=rng)),
    ]


def run(executor):
    with pytest.warns(isem.SemWarning, match=r"1 failed \(jobs 1\).*x55"):
        return isem.fit_many(iter(jobs()), executor=executor, random_seed=5, draws=20, progressbar=False)


@pytest.fixture(scope="module")
def serial():
    with ThreadPoolExecutor(1) as executor:
        return run(executor)


def assert_same(results, expected):
    assert [result.ok for result in results] == [True, False, True, True, True]
    for ours, theirs in zip(results, expected, strict=True):
        assert not ours.ok or ours.value.posterior.equals(theirs.value.posterior)


def test_each_job_has_its_own_reproducible_seed(serial):
    assert not serial[2].value.posterior.equals(serial[3].value.posterior)
    assert support.fit(jobs()[2], 20, random_seed=serial[2].seed).posterior.equals(serial[2].value.posterior)
    assert "SemError" in serial[1].error


@pytest.mark.slow
def test_local_processes_give_the_draws_of_a_serial_run(serial):
    results = run(None)
    assert_same(results, serial)
    assert len(isem.parameter_estimates(results[0].value)) == 7


@pytest.mark.slow
def test_dask_gives_the_draws_of_a_serial_run(serial):
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        assert_same(run(client.get_executor()), serial)


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_its_own_job():
    good = jobs()[0]
    with pytest.warns(isem.SemWarning, match="1 failed"):
        results = isem.fit_many(
            [good, lambda rng: os._exit(1), good, good], draws=5, reduce=isem.parameter_estimates, progressbar=False
        )
    assert [result.ok for result in results] == [True, False, True, True]


def test_warnings_come_back_with_their_job(holzinger):
    with ThreadPoolExecutor(1) as executor, pytest.warns(isem.SemWarning, match="1 gave warnings"):
        (result,) = isem.fit_many([{"syntax": "f =~ x4 + x5", "data": holzinger}], executor=executor, progressbar=False)
    assert "do not identify" in result.warnings[0]


def test_a_wrong_keyword_is_refused_before_any_work():
    with pytest.raises(isem.SemError, match="Did you mean 'refine'"):
        isem.fit_many(jobs(), refin=True)


class OwnFutures:
    def submit(self, *arguments):
        return object()


class DaskClient(OwnFutures):
    get_executor = None


@pytest.mark.parametrize("executor", [4, 0, "threads", ThreadPoolExecutor, OwnFutures(), DaskClient(), "closed"])
def test_a_wrong_executor_is_refused(executor, holzinger):
    message = "get_executor" if isinstance(executor, DaskClient) else "concurrent.futures.Executor"
    if executor == "closed":
        executor, message = ThreadPoolExecutor(1), "shut down"
        executor.shutdown()
    with pytest.raises(isem.SemError, match=message):
        isem.fit_many([{"syntax": "x1 ~ x2", "data": holzinger}], executor=executor, progressbar=False)
