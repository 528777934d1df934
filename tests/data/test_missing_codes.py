"""Codes for a missing answer are noticed, and honest tails are left in peace."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.data.codes import missing_codes
from pymc_inla_sem.data.frames import warn_of_missing_codes

import support


def rating(rng, mean=3, low=1, high=5, sd=1.2):
    return np.clip(rng.normal(mean, sd, 300).round(), low, high)


CODED = {
    "1 to 5": (rating, [9, 8, 7, -1, -7, 55, 66, -66, 98, 996, 100, 123, [7, 8, 9], [-9, 99], [-8, -2, -1]]),
    "1 to 7": (lambda rng: rating(rng, 4, 1, 7, 1.5), [9, -1, [97, 98, 99]]),
    "0 to 3, skewed": (lambda rng: rating(rng, 0.3, 0, 3, 1.2), [9, -1, -9]),
    "0 to 10": (lambda rng: rating(rng, 6, 0, 10, 2.3), [-9, [77, 88, 99]]),
    "-3 to 3": (lambda rng: rating(rng, 0, -3, 3, 1.5), [9, -9, 99]),
    "yes or no": (lambda rng: rng.integers(0, 2, 300), [9, -9]),
    "age": (lambda rng: rng.integers(18, 80, 300), [99, 999, -1]),
    "income": (lambda rng: rng.lognormal(10, 1, 300).round(-2), [-1, 9999999]),
    "scale mean": (lambda rng: (rating(rng) + rating(rng) + rating(rng)) / 3, [9, -99.99]),
}
HONEST = {
    "count": lambda rng: rng.poisson(0.7, 300),
    "skewed count": lambda rng: rng.negative_binomial(0.3, 0.1, 300),
    "long tail": lambda rng: rng.lognormal(1, 1.2, 300).round(),
    "old age": lambda rng: np.r_[rng.normal(70, 8, 300).round(), 99],
    "mature students": lambda rng: np.r_[rng.integers(18, 24, 300), 55, 66],
    "0 to 10, a few at 0": lambda rng: np.r_[rating(rng, 8.5, 0, 10), 0, 0, 1],
    "0 to 10, a heap at 10": lambda rng: np.r_[rating(rng, 1, 0, 10, 1.8), [10] * 9],
    "rare top category": lambda rng: np.r_[rating(rng, 2, 1, 5), 7, 7],
    "days a week": lambda rng: rng.choice([0, 1, 2, 3, 4, 5, 7], 300),
    "days a month": lambda rng: np.r_[rng.poisson(1, 300), 10, 15, [30] * 12],
    "percent": lambda rng: np.r_[rng.choice(np.arange(0, 100, 10), 300), 99, 99, 99],
    "bipolar": lambda rng: rating(rng, -1, -3, 3),
    "bipolar without 0": lambda rng: rng.choice([-2, -1, 1, 2], 300),
    "change": lambda rng: rng.normal(4, 3, 300).round(),
    "many zeros": lambda rng: rng.normal(50, 5, 300).round() * (rng.random(300) < 0.7),
    "years of school": lambda rng: rng.choice([8, 12, 14, 16], 300),
    "dose": lambda rng: rng.choice([0, 1, 2, 4, 8], 300),
}


def found(values, labels=None):
    return missing_codes(np.asarray(values, float), labels or {}, set())


@pytest.mark.parametrize("kind", CODED)
def test_codes_apart_from_the_rest_are_found(kind):
    draw, choices = CODED[kind]
    for seed, codes in enumerate(map(np.atleast_1d, choices)):
        values = np.r_[draw(np.random.default_rng(seed)), np.repeat(codes, 15), np.nan]
        assert found(values) == dict.fromkeys(codes, 15)


@pytest.mark.parametrize("kind", HONEST)
def test_honest_columns_hardly_ever_raise_the_alarm(kind):
    assert sum(bool(found(HONEST[kind](np.random.default_rng(seed)))) for seed in range(50)) <= 1


def test_one_code_is_found_beside_items_on_the_same_scale():
    values = np.tile(np.repeat([1.0, 2, 3, 4, 5], [200, 70, 20, 7, 3])[:, None], 3)
    values[0, 1] = 9
    assert not found(values[:, 1])
    with support.warned("missing_codes", saying=r"'b' \(9, 1 times\).*missing_values=\{'b': 9\}"):
        warn_of_missing_codes(("a", "b", "c"), values)


def test_a_few_sevens_are_found_beside_items_that_stop_at_five():
    values = np.column_stack([rating(np.random.default_rng(seed)) for seed in range(3)])
    values[:4, 1] = 7
    with support.warned("missing_codes", saying=r"'b' \(7, 4 times\)"):
        warn_of_missing_codes(("a", "b", "c"), values)


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_a_code_in_single_precision_is_found_and_removed(suffix, tmp_path, holzinger):
    data = holzinger[["x1", "x2"]].assign(x2=holzinger.x2.mask(holzinger.index < 5, -99.9)).astype("float32")
    (data.to_stata if suffix == "dta" else data.to_parquet)(path := tmp_path / f"a.{suffix}")
    with support.warned("missing_codes", saying=r"'x2' \(-99.9.*missing_values=\{'x2': -99.9"):
        isem.sem("x1 ~ x2", path)
    assert isem.read_data(path, missing_values=-99.9).x2.isna().tolist() == (holzinger.index < 5).tolist()


def test_labels_decide_where_the_gap_cannot():
    values = np.repeat([1, 2, 3, 4, 5, 6], 10)
    for label in ("Don't know", "Refused", "Not applicable", "weiß nicht", "Prefer not to say", "Missing"):
        assert found(values, {6: label}) == {6: 10}
    assert not found(values, {3: "Don't know", 6: "Missing a lot of school", 1: "Not at all"})
    rare_top = np.repeat([1, 2, 3, 4, 5, 9], 20)
    assert found(rare_top, {1: "low", 9: "?"}) == {9: 20}
    assert not found(rare_top, {value: f"step {value}" for value in range(1, 10)})


def test_a_model_warns_of_a_labelled_code_in_its_own_columns(tmp_path, holzinger):
    data = holzinger[["x1", "x2"]].assign(item=holzinger.id % 6 + 1)
    pyreadstat.write_sav(data, path := str(tmp_path / "a.sav"), variable_value_labels={"item": {6: "No answer"}})
    isem.sem("x1 ~ x2", path)
    with support.warned("missing_codes", saying="'item' \\(6 = 'No answer'"):
        isem.sem("x1 ~ item", path)


def test_an_ordered_category_that_is_no_answer_is_noticed():
    words = ["Never", "Often", "Always", "Don't know"]
    frame = pd.DataFrame({"q": pd.Categorical(words * 5, words, ordered=True)})
    with support.warned("missing_codes", saying="""missing_values={'q': "Don't know"}"""):
        warn_of_missing_codes(("q",), np.tile(np.arange(4.0), 5)[:, None], frame)


def test_rows_of_means_in_a_frame_are_noticed():
    items = pd.DataFrame({name: rating(np.random.default_rng(seed)) for seed, name in enumerate("abcd")})
    frame = pd.concat([items, items.agg(["mean", "std"])])
    with support.warned("rows_like_statistics", saying="Row mean, std holds fractions"):
        warn_of_missing_codes(tuple(frame), frame.to_numpy(), frame)
    imputed = items.mask(np.random.default_rng(0).random(items.shape) < 0.08).fillna(items.mean())
    warn_of_missing_codes(tuple(imputed), imputed.to_numpy(), imputed)
