"""What a saved fit holds of its model, in each format."""

from dataclasses import fields
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_inla_sem as isem
from pymc_inla_sem.model.embedded import require_embedded
from pymc_inla_sem.model.inspection import table_frame
from pymc_inla_sem.storage import saved

SAVED = Path(__file__).parents[1] / "saved_fits"


def rebuilt(group):
    saved._RECENT.clear()
    return saved.read_sem_group(group).sem


@pytest.mark.parametrize("name", ["scaled", "no_means"])
def test_format_1_keeps_its_table_and_priors_where_a_new_call_would_differ(name):
    """One has scaled priors and a label `tau`. The other has odd units, an idle `int_lv_free` and `f =~ x1:x3`."""
    path = SAVED / f"format1_pymc6_{name}.nc"
    idata, expected = az.from_netcdf(path), pd.read_csv(path.with_suffix(".csv"), keep_default_na=False)
    sem, columns = rebuilt(idata.sem), ["lhs", "op", "rhs", "group", "free", "prior"]
    assert idata.sem.attrs["format_version"] == 1
    assert table_frame(sem)[columns].to_dict("list") == expected[columns].to_dict("list")
    assert not (sem.findings or sem.call.options.robust or sem.sample.categories)


def test_the_design_and_the_notes_survive_a_file(holzinger, tmp_path):
    frame = holzinger.assign(
        x4=pd.cut(holzinger.x4, [-1, 2, 4, 9], labels=["low", "mid", "high"]),
        x5=holzinger.x5 // 2 / 2,
        x6=30 * holzinger.x6,
    )
    frame.attrs["value_labels"] = {"sex": {1: "male", 2: "female"}, "x5": {0.5: "half"}}
    options = {"group": "sex", "cluster": "agemo", "sampling_weights": "ageyr", "ordered": "x5", "bootstrap": 99}
    with pytest.warns(isem.SemWarning, match="single label") as caught:
        model = isem.cfa("f =~ x4 + a*x5 + x6", frame, **options)
    before = require_embedded(model).sem
    saved.sem_group(require_embedded(model)).to_netcdf(tmp_path / "sem.nc")
    after = rebuilt(xr.load_dataset(tmp_path / "sem.nc"))

    assert (after.call.options, after.findings) == (before.call.options, before.findings)
    assert [finding.severity for finding in after.findings] == ["warning"] + 3 * ["note"] and after.call.chose_scaling
    assert (after.findings[0].code, after.findings[0].text) == ("label_ties_groups", str(caught[0].message))
    assert table_frame(after).equals(table_frame(before))
    for field in fields(before.raw):
        np.testing.assert_equal(*(np.asarray(getattr(sem.raw, field.name)).tolist() for sem in (after, before)))
    assert after.sample.group_titles == ("male", "female")


def test_format_2_opens_with_its_categories_labels_and_design():
    sem = rebuilt(az.from_netcdf(SAVED / "format2_pymc6_ordinal_survey.nc").sem)
    assert dict(sem.sample.categories) == {"x4": ("low", "mid", "high"), "x5": (0, 1)}
    assert sem.sample.group_titles == ("male", "female")
    assert sem.call.options.robust and len(np.unique(sem.sample.design_clusters)) == 60
    assert sem.sample.weights.sum() == pytest.approx(180) and sem.sample.weights.std() > 0.05
