"""Data as people bring it, and data for which no posterior exists."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_inla_sem as isem

import support

SYNTAX = "f =~ x1 + x2 + x3\nf ~ older"
FORMS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "boolean": lambda frame: frame.assign(older=frame.older.astype(bool)),
    "categorical group": lambda frame: frame.assign(
        school=pd.Categorical(frame.school, ["Grant-White", "unused", "Pasteur"])
    ),
    "numbers as text": lambda frame: frame.assign(x1=frame.x1.map(repr)),
    "repeated index": lambda frame: frame.set_index("sex"),
    "multi-index": lambda frame: frame.set_index(["sex", "id"]),
    "dated index": lambda frame: frame.set_axis(pd.date_range("2020", periods=len(frame), tz="UTC")),
    "polars": lambda frame: pl.from_pandas(frame),
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "dict": lambda frame: {name: list(values) for name, values in frame.items()},
}


@pytest.fixture
def frame(holzinger):
    return holzinger.assign(older=(holzinger.ageyr > 13).astype(int), x2=holzinger.x2.mask(holzinger.id % 9 == 0))


def observed_and_table(source):
    model = isem.sem(SYNTAX, source, group="school", missing="ml")
    return model.rvs_to_values[model["observed"]].data, isem.parameter_table(model)


@pytest.mark.parametrize("form", [*FORMS, "path"])
def test_each_form_gives_the_same_model(form, frame, tmp_path):
    frame.to_csv(tmp_path / "data.csv", sep=";", decimal=",", index=False)
    observed, table = observed_and_table(FORMS[form](frame) if form in FORMS else tmp_path / "data.csv")
    expected = observed_and_table(frame)
    np.testing.assert_allclose(observed, expected[0], rtol=1e-14)
    pd.testing.assert_frame_equal(table, expected[1])


def test_the_callers_frame_is_neither_changed_nor_kept(frame):
    before = frame.copy(deep=True)
    model = isem.sem("x1 ~ x2 + x3:x4", frame, std_ov=True, missing="ml.x", scale_priors=True)
    pd.testing.assert_frame_equal(frame, before)
    first = support.unchecked_fit(model, 20)
    frame.loc[:, "x1"] = 0.0
    assert first.posterior.equals(support.unchecked_fit(model, 20).posterior)


def test_listwise_deletion_says_how_many_rows_went_and_how_to_keep_them(frame):
    with pytest.warns(isem.SemWarning, match=rf"{frame.x2.isna().sum()} of 301 rows.*missing='ml'") as caught:
        isem.sem(SYNTAX, frame)
    assert caught[0].filename == __file__


def test_rows_without_a_group_are_reported(holzinger):
    with support.warned("rows_dropped", saying="1 of 301 rows have no label in 'grade'"):
        isem.sem("x1 ~ x2", holzinger, group="grade")


@pytest.mark.parametrize("code", [-999, 99, -9, 9999])
def test_missing_codes_are_noticed(code, holzinger):
    holzinger.loc[[3, 40], "x4"] = code
    with support.warned("missing_codes", saying=rf"'x4' \({code}, 2 times\)"):
        isem.sem("x5 ~ x4", holzinger, scale_priors=True)


def test_an_ordinal_covariate_is_refused(holzinger):
    with pytest.raises(isem.SemError, match="'sex' is ordinal.*covariate"):
        isem.sem("x1 ~ sex", holzinger.assign(sex=pd.Categorical(holzinger.sex, ordered=True)))


def test_a_real_99_is_no_code(holzinger):
    assert isem.sem("x1 ~ score", holzinger.assign(score=holzinger.id % 100))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(x2=3.3), {}, "'x2' is constant"),
        (
            lambda d: d.assign(x2=d.x2.mask(d.school == "Pasteur", 1.1)),
            {"group": "school"},
            "'x2' is constant in group 'Pasteur'",
        ),
        (lambda d: d.assign(x2=2 * d.x1 + 1), {}, "'x1', 'x2'"),
        (lambda d: d.assign(x4=d.x1.mask(d.id % 2 == 0)), {"missing": "ml"}, "'x4', 'x1'"),
        (lambda d: d.assign(x2=d.x2.mask(d.id == 7, np.inf)), {}, "'x2' holds inf in row 6"),
        (lambda d: d.assign(x2=d.x2.astype(object).mask(d.id == 7, "n/a")), {}, "'x2' must be numeric.*'n/a' in row 6"),
        (lambda d: d.assign(x2=pd.Categorical(d.sex)), {}, "'x2' is of type category"),
        (lambda d: d.assign(x2=d.x2.astype(object).mask(d.id < 3, "Question")), {}, "more headers"),
        (lambda d: d.assign(x2=d.school), {"ordered": ["x2"]}, "'Pasteur', 'Grant-White'.*recode="),
        (lambda d: d.assign(school=d.school.mask(d.id == 7, "Lone")), {"group": "school"}, "one row in group 'Lone'"),
        (lambda d: d.assign(x2=np.nan), {}, "x2 has no values"),
        (lambda d: d.assign(x2=np.nan), {"missing": "ml"}, "'x2' has no values"),
        (lambda d: d.head(0), {}, "No row"),
        (lambda d: d.head(3), {}, "too few rows"),
        (lambda d: pd.concat([d, d.x2], axis=1), {}, "more than one column named 'x2'"),
        (lambda d: d.to_numpy(), {}, "not ndarray"),
    ],
)
def test_unusable_data_is_refused_by_column_and_group(change, options, message, holzinger):
    with pytest.raises(isem.SemError, match=message):
        isem.cfa(support.TWO_FACTORS, change(holzinger), **options)


def test_an_outcome_that_its_predictors_determine_is_refused(holzinger):
    with pytest.raises(isem.SemError, match="exact linear relation.*'total'"):
        isem.sem("total ~ x1 + x2", holzinger.assign(total=holzinger.x1 + holzinger.x2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("syntax", "change", "options", "code"),
    [
        ("x1 ~ x2 + x3", lambda d: d.assign(x3=2.0), {}, "constant_covariate"),
        ("x1 ~ x2 + x3", lambda d: d.assign(x3=d.x2), {}, "collinear_columns"),
        ("f =~ x1 + x2 + x3 + x4 + x5", lambda d: d.assign(x5=d.x1 + d.x2 - d.x3), {}, "collinear_columns"),
        (
            "f =~ x1 + x2 + x3 + x4; x1 ~~ x2",
            lambda d: d.assign(x1=d.x1.mask(d.sex == 1), x2=d.x2.mask(d.sex == 2)),
            {"missing": "ml"},
            "never_observed_together",
        ),
        (
            "f =~ x1 + x2 + x3 + x4",
            lambda d: d.assign(x1=d.x1.mask(d.sex == 1), x2=d.x2.mask(d.sex == 2)),
            {"missing": "ml"},
            None,
        ),
        ("f =~ " + " + ".join(support.ITEMS), lambda d: d.head(8), {"std_lv": True}, None),
        ("x1 ~~ c(v, v, v)*x1", lambda d: d.assign(sex=d.sex.mask(d.id == 7, 3)), {"group": "sex"}, None),
    ],
)
def test_awkward_data_with_a_proper_posterior_is_fitted(syntax, change, options, code, holzinger):
    with support.warned(*filter(None, [code])):
        model = isem.sem(syntax, change(holzinger), **options)
    with support.warned(maybe=["heywood_case", "indices_undefined", "correlation_at_bound", "priors_move_draws"]):
        idata = support.fit(model)
        assert np.isfinite(isem.fit_measures(idata)[["log_evidence", "ppp", "dic"]]).all()
    assert np.isfinite(isem.parameter_estimates(idata, standardized="all")[["mean", "sd"]]).all(axis=None)
    assert np.isfinite(isem.predict(idata, "ypred")).all()


def test_bundled_data_are_the_reference_data():
    for name in ("political_democracy", "holzinger"):
        pd.testing.assert_frame_equal(isem.load_dataset(name), support.data(name))
    with pytest.raises(isem.SemError, match="Did you mean 'holzinger'"):
        isem.load_dataset("holzinge")
