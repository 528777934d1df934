import csv
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from pymc_inla_sem.data import delimited
from pymc_inla_sem.data.files import read_data
from pymc_inla_sem.errors import SemError

import support

REFERENCE = Path(__file__).parents[1] / "reference" / "data"
CLEAN = "id,school,x\n7,Élan,1.5\n8,None,-2.25\n9,Élan,3\n"
EXPECTED = pd.DataFrame({"id": [7, 8, 9], "school": ["Élan", "None", "Élan"], "x": [1.5, -2.25, 3]})
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(tmp_path / name, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return workbook


@pytest.mark.parametrize("name", ["holzinger_70", "holzinger_missing", "holzinger_names", "political_democracy"])
def test_clean_files_read_as_in_pandas(name):
    path = REFERENCE / f"{name}.csv"
    assert_frame_equal(read_data(path), pd.read_csv(path), check_exact=True)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", " ")),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", "\n  \n", ",\n", ",,\n")),
        CLEAN.rstrip(),
        CLEAN.replace("É", "E\u0301", 1),
        CLEAN.replace("-2", "−２"),
        CLEAN.replace("1.5", "15E-1\u00a0"),
        SEMICOLONS,
        SEMICOLONS.replace(";", " "),
        "sep=;\n" + SEMICOLONS,
        "Scores, wave 1\nMay, 2020\n\n" + SEMICOLONS,
        "Scores\n\n" + CLEAN,
        "Scores,,\n,,\n" + CLEAN,
        'id,school,x\n7,Élan,"1,5"\n8,None,"-2,25"\n9,Élan,3\n',
        "id,school,x\n7,Élan,1.5,\n8,None,-2.25,\n9,Élan,3,\n",
        '"","id","school","x"\n"1",7,"Élan",1.5\n"2",8,"None",-2.25\n"3",9,"Élan",3\n',
        '"id" "school" "x"\n"1" 7 "Élan" 1.5\n"2" 8 "None" -2.25\n"3" 9 "Élan" 3\n',
        "id\tschool\tx\n1\t7\tÉlan\t1.5\n2\t8\tNone\t-2.25\n3\t9\tÉlan\t3\n",
    ],
)
def test_ordinary_files_equal_the_clean_one(read, content):
    assert_frame_equal(read(content), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message", "options", "x"),
    [
        (CLEAN.encode("cp1252"), "Line 2.*encoding=", {"encoding": "cp1252"}, [1.5, -2.25, 3]),
        ("x;y\n1.234;1\n2.500;2\n", "'1.234'.*decimal=", {"decimal": "."}, [1.234, 2.5]),
        ("x;y\n1.234;1\n2.500;2\n", "'1.234'.*decimal=", {"decimal": ","}, [1234, 2500]),
        ("x\ty\n1,234\t1\n2\t2\n", "'1,234'.*decimal=", {"decimal": ","}, [1.234, 2]),
        ("x;y\n1.234;0,5\n987;2\n", "'1.234'.*decimal=", {"decimal": ","}, [1234, 987]),
        ('x,y\n"1,234",0.5\n987,2\n', "'1,234'.*decimal=", {"decimal": "."}, [1234, 987]),
        ("x;y\n1.5;0,5\n2;2\n", "'0,5'.*decimal=", {"decimal": "."}, [1.5, 2]),
        ("x;y\n" + "1;1\n" * 300 + "1.234;1\n", "'1.234'", {"decimal": ","}, [1] * 300 + [1234]),
        ("Author,Ann\n\nx,y\n1,2\n3,4\n", "row 1.*row 3.*header_row=", {"header_row": 3}, [1, 3]),
        ("x,2019,2020\n1,2,3\n", "looks like data.*header_row=", {"header_row": 1}, [1]),
    ],
)
def test_ambiguous_files_name_the_keyword_that_settles_them(read, content, message, options, x):
    with pytest.raises(SemError, match=message):
        read(content)
    assert read(content, **options)["x"].tolist() == x


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no data"),
        ("1,2\n3,4\n", "looks like data"),
        ("x,y, x\n1,2,3\n", "named 'x'"),
        ("x;y\n1,5;1\n2.5;1\n", "'2.5'.*decimal"),
        ("x,,z\n1,2,3\n", "no name"),
        ("x,y,z\n1,2,3\n4,5\n6,7,8\n", "Line 3 .* 2 cells"),
        ("x,y,z\n1,2,3\n4,5,5,\n6,7,8\n", "Line 3 .* 4 cells"),
        ("x,y\n" + "1,2\n" * 300 + "1,2,3\n4\n", "Line 302 .* 3 cells"),
        ("x,y\n1.5,2,3\n2.5,5,6\n", "not a row name"),
        ('x,y\n1,"a\n2,b\n3,"c\n4,d\n', "Line 2 has a quote"),
    ],
)
def test_broken_files_are_refused(read, content, message):
    with pytest.raises(SemError, match=f"data.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"encoding": "cp1252"},
        {"separator": ";;"},
        {"separator": ","},
        {"decimal": ";"},
        {"header_row": 0},
        {"header_row": 99},
        {"sheet": "a"},
        {"missing_values": {"z": 9}},
        {"missing_values": {"x": None}},
        {"columns": ["z"]},
        {"columns": ["x", "x"]},
        {"names": ["a", "b", "c"]},
        {"recode": ["a"]},
        {"recode": {"z": {"a": 1}}},
    ],
)
def test_options_that_cannot_apply_are_refused(read, options):
    with pytest.raises(SemError, match=next(iter(options))):
        read("\ufeffsep=;\n" + SEMICOLONS, **options)


def test_paths_that_are_not_local_data_files(read, tmp_path):
    for path, message in [("s3://bucket/a.csv", "URL"), (tmp_path / "a", "Check the path"), (3, "name of a file")]:
        with pytest.raises(SemError, match=message):
            read_data(path)
    for name, content in [("a.rds", b"\x1f\x8b"), ("a.xlsx", b"PK\x03\x04"), ("a.sav", b"?"), ("a.dta", b"?")]:
        with pytest.raises(SemError, match="as CSV"):
            read(content, name)


def test_missing_values(read):
    cells = ["", "NA", " NA ", "NaN", ".", "#N/A", "-99", "-99.0", "refused", "2"]
    table = read("x,y\n" + "".join(f"{cell},1\n" for cell in cells), missing_values=[-99, "refused"])
    np.testing.assert_array_equal(table["x"], [np.nan] * 9 + [2])
    assert table["y"].dtype == np.int64
    assert len(read("x,y\n1,2\nNA,NA\n,\n3,4\n")) == 3


@pytest.mark.parametrize("rows_before", [1, 300])
@pytest.mark.parametrize("label", ["01", "12345678901234567", "123456789012345678901"])
def test_ids_stay_apart(read, rows_before, label):
    table = read("x,id\n" + "0.5,1\n" * rows_before + f"0.5,{label}\n0.5,\n")
    assert table["id"].dropna().tolist() == ["1"] * rows_before + [label]


def test_pieces_of_a_large_file_agree(read, monkeypatch):
    monkeypatch.setattr(delimited, "_PIECE_ROWS", 70)
    table = read("x,id,ok,note\n" + "1,1,,a\n" * 300 + '0.5,01,TRUE,"b\nc"\n' * 100)
    assert table["x"].tolist() == [1] * 300 + [0.5] * 100
    assert table["id"].tolist() == ["1"] * 300 + ["01"] * 100
    assert table["ok"].dtype == "boolean"
    assert table["note"].tolist() == ["a"] * 300 + ["b\nc"] * 100


def test_column_types(read):
    table = read('a;b;c\n1.234,5;TRUE;"x;\ny"\n1 000;FALSE;z\n')
    assert table.to_dict("list") == {"a": [1234.5, 1000], "b": [True, False], "c": ["x;\ny", "z"]}
    assert read("x\n1,5\n2,5\n")["x"].tolist() == [1.5, 2.5]
    assert read('"","x"\n"Ann",1\n"Bo",2\n')["x"].to_dict() == {"Ann": 1, "Bo": 2}


def test_doubtful_readings_warn(read):
    with support.warned("column_stays_text", saying="'x'.*'ca. 4'.*missing_values="):
        assert read("x,y\n" + "1.50,1\n" * 300 + "ca. 4,1\n")["x"][0] == "1.50"
    with support.warned("labels_alike", saying="'Boys' and 'boys'"):
        assert read("g,y\n" + "Boys,1\n" * 20 + "boys,1\n")["g"].nunique() == 2
    with support.warned("rows_left_out", saying="row 2"):
        assert read("x,y\ncm,kg\n1,2\n3,4\n", header_row=1)["y"].tolist() == [2, 4]
    with support.warned("row_names_assumed"):
        assert read("x,y\n5,1,2\n9,3,4\n")["x"].to_dict() == {5: 1, 9: 3}


def test_excel(workbook):
    rows = [["Scores"], [], [None, " id", "school", "x"], [None, 7, "Élan ", 1.5], []]
    rows += [[None, "8", "None", "-2,25"], [None, 9, "Élan", 3]]
    assert_frame_equal(read_data(workbook(data=rows)), EXPECTED, check_exact=True)


def test_excel_cell_types(workbook):
    day = datetime(2020, 5, 1)
    table = read_data(workbook(a=[["id", "x", "day", "ok"], ["01", 1.234, day, True], [1, "#N/A", None, False]]))
    expected = {"id": ["01", "1"], "x": [1.234, np.nan], "day": [day, pd.NaT], "ok": [True, False]}
    assert_frame_equal(table, pd.DataFrame(expected))


def test_excel_sheets(workbook):
    path = workbook(first=[["x"], [1]], second=[["x"], [2]])
    with pytest.raises(SemError, match="'first', 'second'.*sheet="):
        read_data(path)
    with pytest.raises(SemError, match="Did you mean 'second'"):
        read_data(path, sheet="Second")
    with pytest.raises(SemError, match="empty"):
        read_data(path, sheet="Sheet")
    assert read_data(path, sheet="second")["x"].tolist() == [2]


def test_spss(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"item": [1.0, 9.0, 5.0], "id": ["01", "NA", ""]}),
        str(tmp_path / "a.sav"),
        variable_value_labels={"item": {1: "never", 5: "always"}},
        missing_ranges={"item": [9]},
    )
    expected = pd.DataFrame({"item": [1, np.nan, 5], "id": ["01", "NA", np.nan]})
    assert_frame_equal(read_data(tmp_path / "a.sav"), expected)


@pytest.mark.parametrize(("version", "options"), [(114, {"encoding": "cp1252"}), (118, {})])
def test_stata(tmp_path, version, options):
    path = tmp_path / "a.dta"
    EXPECTED.to_stata(path, write_index=False, version=version, value_labels={"id": {7: "seven"}})
    assert_frame_equal(read_data(path, **options), EXPECTED)
    with pytest.raises(SemError, match="encoding="):
        read_data(path, encoding=None if options else "cp1252")


@pytest.mark.slow
def test_optional_readers_are_imported_on_use():
    readers = {"openpyxl", "xlrd", "pyreadstat", "odf", "rdata"}
    code = f"import sys, pymc_inla_sem.data.files; assert not {readers} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@settings(derandomize=True, max_examples=120, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.text('aé速 ,;|"\n', max_size=6).map(lambda text: f"g{text}g"),
            st.integers(-(10**9), 10**9),
            st.integers(-(10**9), 10**9).map(lambda number: number / 100) | st.just(np.nan),
        ),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    index=st.booleans(),
)
def test_round_trip(tmp_path_factory, rows, separator, decimal, encoding, quoting, index):
    table = pd.DataFrame(rows, columns=["group", "count", "score"])
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    table.to_csv(path, sep=separator, decimal=decimal, encoding=encoding, quoting=quoting, index=index)
    assert_frame_equal(read_data(path), table, check_exact=True)
