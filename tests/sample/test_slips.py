"""Data and syntax that give a sound-looking answer to another question; and their sound look-alikes."""

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem

import support

STACKED = "stacked_imputations"


def imputations(count, is_likert=False, people=150):
    rng = np.random.default_rng(count)
    whole = pd.DataFrame(rng.normal(size=(people, 1)) + rng.normal(size=(people, 3)), columns=list("xyz"))
    holes = rng.random(whole.shape) < 0.12
    sets = [whole.mask(holes, 1.4 * rng.normal(size=whole.shape)) for _ in range(count)]
    return [each.round().clip(-2, 2) for each in sets] if is_likert else sets


def build(data, *codes, syntax="y ~ x + z", **options):
    with support.warned(*codes) as said:
        isem.sem(syntax, data, **options)
    return said


@pytest.mark.parametrize("is_likert", [False, True])
@pytest.mark.parametrize("name", [".imp", "_mi_m", "Imputation_", "imp"])
def test_a_column_that_numbers_imputations(name, is_likert, tmp_path):
    stack = pd.concat(each.assign(**{name: k + 1}, wave=1) for k, each in enumerate(imputations(5, is_likert)))
    stack.to_csv(tmp_path / "stack.csv", index=False)
    for data in (stack, tmp_path / "stack.csv"):
        assert name in build(data, STACKED)[STACKED]
    build(stack[stack[name] == 2])


@pytest.mark.parametrize("count", [2, 3, 5, 20])
def test_imputations_without_a_number_in_any_order(count):
    assert f"{count} times" in build(pd.concat(imputations(count)).sample(frac=1, random_state=0), STACKED)[STACKED]


@pytest.mark.parametrize("by_person", [False, True])
@pytest.mark.parametrize("count", [3, 10])
def test_imputations_in_their_order_need_no_complete_row(count, by_person):
    def stacked(sets):
        stack = pd.concat(sets)
        return stack.sort_index(kind="stable") if by_person else stack

    likert = stacked(imputations(count, is_likert=True))
    assert f"{count} times" in build(likert, STACKED)[STACKED]
    build(likert.assign(birth_year=1980 + likert.index % 5), STACKED)
    build(likert.assign(school=likert.index // 5), STACKED, cluster="school")
    build(likert.assign(id=likert.index), cluster="id")
    build(likert.sort_values(list("xyz")))
    rng = np.random.default_rng(0)
    whole, holes = pd.DataFrame(rng.normal(size=(90, 3)), columns=list("xyz")), np.tile(np.eye(3, dtype=bool), (30, 1))
    sets = [whole.mask(holes, rng.normal(size=holes.shape)) for _ in range(count)]
    build(stacked(sets), STACKED)
    build(stacked([each.assign(wave=wave) for wave, each in enumerate(sets)]))


def test_the_remedy_for_a_stack_gives_rubins_standard_error():
    sets = imputations(20)
    lines = [np.polyfit(each.x, each.y, 1, cov=True) for each in sets]
    slopes, variances = np.array([(line[0], covariance[0, 0]) for line, covariance in lines]).T
    pooled = isem.pool([support.unchecked_fit(isem.sem("y ~ x", each), 200) for each in sets])
    expected = np.sqrt(variances.mean() + 1.05 * slopes.var(ddof=1))
    assert support.estimates(pooled).sd["y~x"] == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("seed", range(5))
def test_rows_that_repeat_for_sound_reasons(seed):
    rng = np.random.default_rng(seed)
    for rows in (60, 200, 1000):
        answers = pd.DataFrame(rng.integers(1, 6, (rows, 3)), columns=list("xyz"))
        build(answers.assign(imp=np.arange(rows) % 2))
    people = imputations(1)[0]
    build(people.sample(frac=1, replace=True, random_state=seed))
    long = pd.concat([people.assign(wave=wave, id=people.index) for wave in range(4)])
    build(long.assign(y=rng.normal(size=600)).drop(columns="wave"))
    stable = long.assign(y=long.y + (rng.random(600) < 0.1))
    build(stable)
    build(stable.drop(columns="wave"), cluster="id")


@pytest.mark.parametrize("syntax", ["y ~ x*z", "y ~ x + z + x*z", "y ~ x + x*x", "f =~ y + x*z"])
def test_a_star_between_columns_points_to_the_colon(syntax):
    assert "x:" in build(imputations(1)[0], "label_is_a_variable", syntax=syntax)["label_is_a_variable"]


@pytest.mark.parametrize("syntax", ["y ~ x + z + x:z", "y ~ x*x + z*z", "y ~ x*z; d := 2*x", "y ~ b*x"])
def test_labels_that_are_meant(syntax):
    assert not build(imputations(1)[0], syntax=syntax)


@pytest.mark.parametrize(
    ("lines", "equal"),
    [("", ["loadings", "intercepts", "residuals"]), ("y4 ~~ c(a,b)*y4; a == b", ["loadings", "intercepts"])],
)
def test_an_item_that_one_group_was_not_given(lines, equal):
    data = support.factor_data(np.random.default_rng(0), 400, (1.0,) * 4, noise=0.8).assign(form=["a", "b"] * 200)
    data.loc[data.form == "b", "y4"] = np.nan
    syntax, options = f"f =~ y1 + y2 + y3 + y4; {lines}", {"group": "form", "missing": "ml"}
    with pytest.raises(isem.SemError, match="group_equal"):
        isem.cfa("f =~ y1 + y2 + y3 + y4", data, **options)
    with support.warned():
        fit = support.fit(isem.cfa(syntax, data, group_equal=equal, **options))
        isem.summary(fit), isem.modification_indices(fit)
    assert support.estimates(fit)["mean"]["y4~~y4.g2"] == pytest.approx(0.64, abs=0.2)


def test_a_matrix_may_have_comments():
    text = "# Table 2, N = 1,200 5\nQ#1  1  ! the first\nb .5 1 # 0.3 in men\n"
    assert isem.covariance_matrix(text, ["Q#1", "b"], sd="2 3 # SDs").to_numpy().tolist() == [[4, 3], [3, 9]]
