"""`save_fit` and `load_fit`: files open whole, and a write that fails loses nothing."""

import json
import os
import signal
import stat
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_inla_sem as isem
from pymc_inla_sem import load_fit, save_fit
from pymc_inla_sem.compat.stacks import make_result, result_groups
from pymc_inla_sem.storage import saved

import support

SAVED = Path(__file__).parents[1] / "saved_fits"


@pytest.fixture(scope="module")
def fit():
    data = isem.load_dataset("holzinger")
    model = isem.cfa("f =~ x4 + x5 + x6", data.set_axis([f"pupil {i}" for i in data.index]), group="school")
    return support.fit(model, 50, idata_kwargs={"log_likelihood": True})


@contextmanager
def disk_full_at(size):
    resource = pytest.importorskip("resource")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.slow
def test_a_fit_comes_back_whole_and_can_replace_its_own_file(fit, tmp_path):
    path = save_fit(fit, tmp_path / "fit.nc")
    save_fit(load_fit(path), path)
    again = load_fit(path)
    path.unlink()
    assert type(again) is type(fit) and again.attrs["format_version"] == saved.FORMAT_VERSION
    assert result_groups(again).keys() == result_groups(fit).keys()
    for name, group in result_groups(fit).items():
        xr.testing.assert_equal(result_groups(again)[name], group)
        assert result_groups(again)[name].attrs.keys() == group.attrs.keys()
    saved._RECENT.clear()
    pd.testing.assert_frame_equal(isem.parameter_estimates(again), isem.parameter_estimates(fit))
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_xarray_and_we_read_each_others_files(fit, tmp_path):
    with xr.open_datatree(save_fit(fit, tmp_path / "ours.nc")) as tree:
        assert tree["posterior"]["loading"].equals(fit.posterior["loading"])
    fit.to_netcdf(tmp_path / "theirs.nc")
    assert load_fit(tmp_path / "theirs.nc").posterior["loading"].equals(fit.posterior["loading"])


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.rglob("*.nc")), ids=lambda path: path.stem)
def test_every_format_opens_whole_with_its_warnings(path):
    idata = load_fit(path)
    with h5py.File(path) as file:
        assert {name: set(group.variables) for name, group in result_groups(idata).items()} == {
            name: {key for key, item in group.items() if b"not a netCDF variable" not in item.attrs.get("NAME", b"")}
            for name, group in file.items()
        }
        said = json.loads(file["diagnostics"].attrs["warnings"])
        said += json.loads(file["sem"].attrs["description"]).get("warnings", [])
        variances = file["posterior"]["variance"][...].mean(axis=(0, 1))
    np.testing.assert_allclose(isem.parameter_estimates(idata).query("free > 0 and lhs == rhs")["mean"], variances)
    assert sorted(isem.diagnostics(idata).findings.query("severity == 'warning'").text) == sorted(said)
    assert len(said) == 2 or "warned" not in path.stem


def test_format_3_keeps_its_codes_and_its_priors_for_standardised_values():
    saved._RECENT.clear()
    idata = load_fit(SAVED / "format3_pymc5_ordinal_groups.nc")
    found = isem.diagnostics(idata)
    assert idata.attrs["format_version"] == 3
    assert list(found.findings.query("severity == 'warning'").code) == ["label_ties_groups"]
    assert found.overall["log_evidence"] == pytest.approx(-595.2226, abs=1e-4)
    assert saved.read_sem_group(idata.sem).sem.call.options.standardized_priors


@pytest.mark.parametrize(("write", "name"), [(save_fit, "fit.nc"), (isem.write_report, "report.html")])
def test_a_full_disk_leaves_the_earlier_file(write, name, fit, tmp_path):
    before = write(fit, tmp_path / name).read_bytes()
    with disk_full_at(len(before) // 2), pytest.raises(isem.SemError, match="Cannot write"):
        write(fit, tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name] and (tmp_path / name).read_bytes() == before


def test_what_netcdf_cannot_hold_is_named_and_nothing_is_written(fit, tmp_path):
    before = save_fit(fit, tmp_path / "fit.nc").read_bytes()
    groups = result_groups(fit)
    odd = make_result({**groups, "sample_stats": groups["sample_stats"].assign_attrs(settings={"a": None})})
    with pytest.raises(isem.SemError, match="'sample_stats'.*settings"):
        save_fit(odd, tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").read_bytes() == before


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_replaced_file_keeps_its_link_and_its_privacy(fit, tmp_path):
    target, link = tmp_path / "fit.nc", tmp_path / "latest.nc"
    target.touch(0o600)
    link.symlink_to(target)
    save_fit(fit, link)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600 and "sem" in load_fit(target)


@pytest.mark.slow
def test_bad_paths_and_files_are_refused(fit, tmp_path):
    whole = save_fit(fit, tmp_path / "fit.nc").read_bytes()
    for content in (b"", b"x,y\n1,2\n", whole[: len(whole) // 2]):
        (tmp_path / "bad.nc").write_bytes(content)
        with pytest.raises(isem.SemError, match="damaged"):
            load_fit(tmp_path / "bad.nc")
    xr.Dataset({"x": ("row", [1.0])}).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    newer = make_result({**result_groups(fit), "sem": result_groups(fit)["sem"].assign_attrs(format_version=99)})
    for call, message in [
        (lambda: load_fit(tmp_path / "absent.nc"), "Cannot read"),
        (lambda: load_fit(tmp_path / "data.nc"), "holds no fit"),
        (lambda: load_fit(save_fit(newer, tmp_path / "newer.nc")), "Upgrade"),
        (lambda: load_fit(fit), "name of a file"),
        (lambda: save_fit("fit.nc", fit), "first argument"),
        (lambda: save_fit(fit, tmp_path), "Cannot write"),
        (lambda: save_fit(fit, tmp_path / "absent" / "fit.nc"), "Cannot write"),
    ]:
        with pytest.raises(isem.SemError, match=message):
            call()


def test_draws_without_an_sem_are_saved_too(tmp_path):
    with pm.Model():
        pm.Normal("y", pm.Normal("mean"), observed=pm.Data("values", [0.1, 0.4]))
        plain = isem.fit_inla_sem(20, random_seed=1, quiet=True)
    assert load_fit(save_fit(plain, tmp_path / "fit.nc")).posterior["mean"].equals(plain.posterior["mean"])
