"""Labels of groups and clusters keep their values, in every kind of column and file."""

import struct

import numpy as np
import pandas as pd
import pytest

import pymc_inla_sem as isem
from pymc_inla_sem.model.embedded import require_embedded

import support

pa = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")
pl = pytest.importorskip("polars")

Y = np.random.default_rng(0).normal(size=60)
CODES = np.arange(60) % 6
LEVELS = "level: 1\ny ~~ y\nlevel: 2\ny ~~ y"
WORDS = ["low", "middle", "high"]


def sample_of(syntax, data, *codes, **options):
    with support.warned(*codes):
        return require_embedded(isem.sem(syntax, data, **options)).sem.sample


def in_parquet(columns, folder):
    parquet.write_table(pa.table(columns), folder / "data.parquet")
    return folder / "data.parquet"


def in_csv(columns, folder, end=""):
    lines = [f"{y},{'' if label is None else str(label) + end}" for y, label in zip(*columns.values(), strict=True)]
    (folder / "data.csv").write_text("\n".join(["y,id", *lines]))
    return folder / "data.csv"


def coded_in_parquet(columns, folder):
    path = in_parquet(columns | {"id": [label or -99 for label in columns["id"]]}, folder)
    return isem.read_data(path, missing_values=-99)


SOURCES = {
    "dict": lambda columns, _: columns,
    "masked": lambda c, _: c | {"id": np.ma.masked_equal([label or 0 for label in c["id"]], 0)},
    "nullable": lambda c, _: pd.DataFrame(c | {"id": pd.array(c["id"], "Int64")}),
    "polars": lambda columns, _: pl.DataFrame(columns),
    "arrow": lambda columns, _: pa.table(columns),
    "parquet": in_parquet,
    "parquet with a code": coded_in_parquet,
    "csv": in_csv,
    "csv with points": lambda columns, folder: isem.read_data(in_csv(columns, folder, ".0")),
    "csv read first": lambda columns, folder: isem.read_data(in_csv(columns, folder)),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("source", SOURCES)
def test_long_ids_beside_a_null_stay_apart(source, sign, tmp_path):
    ids = [None, *(sign * (20240101000000000 + int(code)) for code in CODES[1:])]
    sample = sample_of(LEVELS, SOURCES[source]({"y": Y, "id": ids}, tmp_path), "rows_dropped", cluster="id")
    assert sample.clusters[0] == -1
    assert [int(str(label).removesuffix(".0")) for label in sample.cluster_labels[sample.clusters[1:]]] == ids[1:]


def test_ids_that_were_already_rounded_are_warned_of():
    sample_of(LEVELS, {"y": Y, "id": 2.0**54 + 4 * CODES}, "rounded_labels", cluster="id")


LABELS = [np.nan, None, *map(float, CODES[2:])]
TEXTS = ["", None, *map(str, CODES[2:])]
KINDS = {
    "object": pd.Series([pd.NA, pd.NaT, *LABELS[2:]], dtype=object),
    "categorical": pd.Categorical(TEXTS),
    "string": pd.array(TEXTS, "string"),
    "nullable": pd.arrays.FloatingArray(np.array(LABELS, float), np.arange(60) == 1),
    "arrow": pd.arrays.ArrowExtensionArray(pa.array(LABELS)),
    "arrow text": pd.arrays.ArrowExtensionArray(pa.array(TEXTS)),
    "dictionary": pd.arrays.ArrowExtensionArray(pa.array(LABELS).dictionary_encode(null_encoding="encode")),
    "polars": pl.Series(LABELS),
    "polars categorical": pl.Series(TEXTS, dtype=pl.Categorical),
}


@pytest.mark.parametrize(("syntax", "option"), [(LEVELS, "cluster"), ("y ~~ y", "cluster"), ("y ~~ y", "group")])
@pytest.mark.parametrize("kind", KINDS)
def test_a_label_that_is_nan_or_null_is_missing(kind, syntax, option):
    data = (pl if "polars" in kind else pd).DataFrame({"y": Y, "id": KINDS[kind]})
    assert sample_of(syntax, data, "rows_dropped", **{option: "id"}).used.tolist() == [False] * 2 + [True] * 58


@pytest.mark.parametrize("first", [0, 300])
def test_ids_that_look_like_powers_of_ten_stay_apart(first, tmp_path):
    ids = [*map(str, range(1001, 1001 + first)), "1E2", "10E1", "2E3"]
    assert isem.read_data(in_csv({"y": np.arange(len(ids)) % 7, "id": ids}, tmp_path)).id.tolist() == ids


def test_powers_of_ten_that_differ_are_numbers(tmp_path):
    assert isem.read_data(in_csv({"y": [1, 2, 3], "id": ["1E2", "2e3", "5"]}, tmp_path)).id.tolist() == [100, 2000, 5]


def test_an_ordered_arrow_dictionary_is_ordinal():
    words = pa.DictionaryArray.from_arrays([None, *(2 - CODES[1:] % 3)], WORDS, ordered=True)
    table = pa.table({"y": pa.chunked_array([words[:30], words[30:]]), "x": Y})
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    for data in (table, frame):
        sample = sample_of("y ~ x", data, "rows_dropped")
        assert sample.categories == {"y": tuple(WORDS)}
        np.testing.assert_array_equal(sample.values[1:, 0], 2 - CODES[1:] % 3)
    assert isinstance(frame.y.dtype, pd.ArrowDtype)


def test_the_weight_of_an_spss_file_is_mentioned(tmp_path):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / "data.sav"
    frame = pd.DataFrame({"town": "x" * 20, "y": Y, "design_weight_1": 1.0, "design_weight_2": 1.0 + CODES})
    pyreadstat.write_sav(frame, str(path), column_labels={"y": "A score"}, missing_ranges={"y": [-9, -8]})
    sample_of("y ~~ y", path)
    content = bytearray(path.read_bytes())
    struct.pack_into("<i", content, 76, 6)  # the text takes three records
    path.write_bytes(content)
    with support.warned("file_is_weighted") as said:
        isem.sem("y ~~ y", path)
    assert "sampling_weights='design_weight_2'" in said["file_is_weighted"]
    np.testing.assert_allclose(sample_of("y ~~ y", path, sampling_weights="design_weight_2").weights, (1 + CODES) / 3.5)
    data = isem.read_data(path)
    assert data.attrs.pop("weight_variable") == "design_weight_2"
    sample_of("y ~~ y", data)
