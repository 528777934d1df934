"""Names, labels and holes as survey files have them."""

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.model.embedded import require_embedded

import support

VERBAL = "f =~ x4 + x5 + x6"


def test_a_range_of_items_is_not_taken_as_a_product(holzinger):
    with pytest.raises(isem.SemError, match=r"write out x1 \+ x2 \+ x3 \+ x4"):
        isem.cfa("f =~ x1:x4", holzinger)
    with support.warned("product_not_range", saying="x1:x3 is the product"):
        isem.sem("x9 ~ x1:x3", holzinger)
    assert "x1:x3" in set(isem.parameter_table(isem.sem("x9 ~ x1 + x3 + x1:x3", holzinger)).rhs)


@pytest.mark.parametrize("name", ["PHQ[SQ001]", "How old are you?", "q-1", "1st", "Q#1", "a/b"])
def test_an_odd_name_is_shown_in_backticks(name, holzinger):
    frame = holzinger.rename(columns={"x4": name})
    with pytest.raises(isem.SemError) as caught:
        isem.cfa(f"f =~ {name} + x5 + x6", frame)
    assert f"`{name}`" in str(caught.value)
    assert isem.parameter_table(isem.cfa(f"f =~ `{name}` + x5 + x6", frame)).rhs[0] == name


def test_a_suggested_odd_name_comes_with_its_backticks(holzinger):
    with pytest.raises(isem.SemError, match=r"Write it as `PHQ\[1\]`"):
        isem.cfa("f =~ PHQ1 + x5 + x6", holzinger.rename(columns={"x4": "PHQ[1]"}))


def test_a_covariance_as_r_prints_it(holzinger):
    assert isem.parameter_table(isem.sem("x4 ~ ~ x5", holzinger)).op[0] == "~~"


def test_an_identifier_is_refused_as_a_group(holzinger):
    with pytest.raises(isem.SemError, match=r"group='id' makes 301 groups.*cluster="):
        isem.cfa(VERBAL, holzinger, group="id")
    with pytest.raises(isem.SemError, match=r"151 groups of about 2 rows.*cluster="):
        isem.cfa(VERBAL, holzinger.assign(pair=holzinger.index // 2), group="pair")


def test_value_labels_name_groups_and_categories(holzinger):
    frame = holzinger.assign(x4=1.0 * (holzinger.x4 > 3))
    frame.attrs["value_labels"] = {"sex": {1.0: "male", 2.0: "female"}, "x4": {0: "low"}}
    sem = require_embedded(isem.cfa(VERBAL, frame, group="sex", group_label=["female", 1], ordered="x4")).sem
    assert (sem.sample.group_labels, sem.sample.group_titles) == (("2", "1"), ("female", "male"))
    assert sem.sample.category_titles("x4") == ("low", "1")
    assert sem.block_title(sem.table.blocks[0]) == "Group 1 [female]"


@pytest.mark.parametrize(
    "options", [{}, {"missing": "ml", "group": "sex"}, {"group": "sex"}, {"group": "sex", "group_label": [2]}]
)
def test_the_warning_counts_every_row_that_is_left_out(options, holzinger):
    frame = holzinger.astype({"sex": float})
    frame.loc[:39, ["x4", "x5", "x6"]] = frame.loc[50:54, "x4"] = frame.loc[[0, 70], "sex"] = np.nan
    with support.warned("rows_dropped") as said:
        sample = require_embedded(isem.cfa(VERBAL, frame, **options)).sem.sample
    kept = frame.dropna(subset=["x4", "x5", "x6"], how="all" if "missing" in options else "any")
    kept = kept[kept.sex.isin(options.get("group_label", [1, 2]))] if "group" in options else kept
    assert sample.used.sum() == len(kept)
    assert said["rows_dropped"].startswith(f"{301 - len(kept)} of 301 rows")


def test_one_label_for_all_groups_is_pointed_out(holzinger):
    with support.warned("label_ties_groups", saying=r"equal in all groups.*c\(a_1, a_2\)"):
        isem.sem("x5 ~ a*x4", holzinger, group="school")
    for syntax, options in [("x5 ~ c(a, a)*x4", {}), ("x5 ~ a*x4", {"group_equal": "regressions"})]:
        table = isem.parameter_table(isem.sem(syntax, holzinger, group="school", **options))
        assert table.query("label == 'a'").free.nunique() == 1


def test_priors_that_were_scaled_unasked_are_noted(holzinger):
    frame = holzinger.assign(x5=100 + 15 * holzinger.x5)
    (note,) = require_embedded(isem.cfa(VERBAL, frame)).sem.findings
    assert note.code == "scaled_priors" and "x5" in note.text
    assert not require_embedded(isem.cfa(VERBAL, frame, scale_priors=True)).sem.findings


def test_starts_of_many_groups_are_their_own_means():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat(range(30), 10), "y": rng.normal(size=300)})
    coordinates = require_embedded(isem.sem("y ~~ y", frame, group="g")).sem.coordinates
    starts = [item.start for item in coordinates.items if item.kind == "intercept"]
    np.testing.assert_allclose(starts, frame.groupby("g").y.mean())


@pytest.mark.parametrize(("option", "code"), [("cluster", -99), ("cluster", 999), ("sampling_weights", 999)])
def test_a_missing_code_among_clusters_or_weights_is_pointed_out(option, code, holzinger):
    frame = holzinger.assign(design=np.arange(len(holzinger)) % 99 + 1)
    isem.cfa(VERBAL, frame, **{option: "design"})
    frame.loc[:9, "design"] = code
    with support.warned("missing_codes", saying=f"'design' holds {code}"):
        isem.cfa(VERBAL, frame, **{option: "design"})
