import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_inla_sem as isem
from pymc_inla_sem.sample.matrices import covariance_matrix

import support

CORRELATIONS = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])


@pytest.mark.parametrize(
    "text",
    [
        "1\n.5 1\n-.2 .3 1",
        "1, .5, 1, -.2, .3, 1",
        "1 .5 -.2\n1 .3\n1",
        "1 .5 -.2; .5 1 .3; -.2 .3 1",
        ".5\n-.2 .3",
        "a b c\na 1.00\nb .50** 1.00\nc \u2212.20* .30 1.00",
        "1. a \u2014\n2. b .5 \u2014\n3. c -.2 .3 \u2014",
        "Variable 1 2 3\n1. a \u2014\n2. b .5 \u2014\n3. c -.2 .3 \u2014",
        "\n1 2\n1. a\n2. b .5\n3. c -.2 .3\n",
    ],
)
def test_layouts_of_printed_correlations(text):
    found = covariance_matrix(text, "a b c", sd={"c": 4, "a": 2, "b": 3})
    np.testing.assert_allclose(found.loc[list("abc"), list("abc")], CORRELATIONS * np.outer([2, 3, 4], [2, 3, 4]))


@given(st.integers(1, 7), st.integers(0, 99), st.sampled_from(["lower", "upper", "square"]))
def test_any_covariance_matrix_reads_back(size, seed, layout):
    root = np.random.default_rng(seed).normal(size=(size, size + 2))
    matrix = root @ root.T
    rows = [{"lower": row[: i + 1], "upper": row[i:], "square": row}[layout] for i, row in enumerate(matrix)]
    text = "\n".join("\t".join(f"{value:.12e}" for value in row) for row in rows)
    np.testing.assert_allclose(covariance_matrix(text, [f"v{i}" for i in range(size)]), matrix, rtol=1e-10)


@pytest.mark.parametrize(
    ("text", "sd", "message"),
    [
        ("1\n.5 1\n.2 .3", None, "5 numbers.*need 6"),
        ("1\n0,5 1\n0,2 0,3 1", None, "decimal commas"),
        ("1\n.5 1\n.2 x 1", None, "'x' is not a number"),
        ("1\n5 1\n.2 .3 1", None, "not positive definite"),
        ("1 .5 .2\n.4 1 .3\n.2 .3 1", None, "not symmetric"),
        ("2\n.5 1\n.2 .3 1", [1, 2, 3], "correlations"),
        ("1\n.5 1\n.2 .3 1", [1, 2], "each of the 3"),
    ],
)
def test_slips_are_refused(text, sd, message):
    with pytest.raises(isem.SemError, match=message):
        covariance_matrix(text, ["a", "b", "c"], sd=sd)


@pytest.mark.parametrize(
    "change",
    [
        lambda matrix: matrix,
        lambda matrix: matrix.reset_index(),
        lambda matrix: matrix.to_dict("list"),
        lambda matrix: matrix.where(np.tri(9, dtype=bool)),
        lambda matrix: pd.concat([matrix, matrix.head(2) + 1], ignore_index=True),
    ],
)
def test_a_matrix_given_as_data_is_refused(change, holzinger):
    with pytest.raises(isem.SemError, match="sample_cov="):
        isem.cfa("f =~ x4 + x5 + x6", change(holzinger[support.ITEMS].corr()))


def test_as_many_rows_as_columns_are_still_rows(holzinger):
    assert len(isem.parameter_table(isem.cfa("f =~ x4 + x5 + x6", holzinger[support.ITEMS].head(9)))) == 7
