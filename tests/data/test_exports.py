"""Files as survey tools and statistics packages write them."""

import bz2
import csv
import gzip
import io
import json
import lzma
import sys
import zipfile
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from pymc_inla_sem import SemError, read_data
from pymc_inla_sem.data import readers
from pymc_inla_sem.data.frames import as_frame, column, known_names, numeric_column, value_labels
from pymc_inla_sem.specification.calls import describe

import support

ITEMS = pd.DataFrame(np.random.default_rng(1).integers(1, 6, (40, 3)), columns=["q1", "q2", "q3"])
NAMES = list(ITEMS)
WORDS = {1: "Strongly disagree", 2: "Disagree", 3: "Neutral", 4: "Agree", 5: "Strongly agree"}
SCALE = {word: number for number, word in WORDS.items()}
# Saved by R: a tibble with a factor, an ordered factor, a date, a haven_labelled_spss, scale(1:3) and a list.
TIBBLE = Path(__file__).with_name("tibble.rds")


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv", **options):
        path = tmp_path / name
        if isinstance(content, list):
            content, options = pd.DataFrame(dict(enumerate(zip_longest(*content))), dtype=object), {"header": False}
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        elif path.suffix in (".xlsx", ".ods"):
            content.to_excel(str(path), index=False, **options)
        elif path.suffix == ".parquet":
            content.to_parquet(path)
        else:
            content.to_csv(path, index=False, **options)
        return path

    return save


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in files.items():
            archive.writestr(name, member)
    return content.getvalue()


def with_lines(frame, **lines):
    rows = frame.to_csv(index=False, lineterminator="\n").splitlines()
    for number, change in lines.items():
        rows[int(number[1:])] = change(rows[int(number[1:])])
    return "\n".join(rows)


COMMENTED = ITEMS.assign(comment=["fine", None] * 20)
FAULTS_ELSEWHERE = {
    "repeated name": ITEMS.assign(a="x", b=1).set_axis([*NAMES, "Other", "Other"], axis=1),
    "no name": ITEMS.assign(a="x", b=1).set_axis([*NAMES, "", "b"], axis=1),
    "note beside the table": ITEMS.assign(a=["see"] + [None] * 39).set_axis([*NAMES, ""], axis=1),
    "both decimal marks": ITEMS.assign(height=["1,8", "1.75"] * 20),
    "stray text": ITEMS.assign(age=["twenty"] + [30] * 39),
    "labels spelled twice": ITEMS.assign(sex=["f", "F"] * 20),
    "code page": ITEMS.assign(Größe="Genève").to_csv(sep=";", index=False).encode("cp1252"),
    "comma in a comment": with_lines(COMMENTED, _3=lambda line: line + ", thanks, 10"),
    "comma in a name": with_lines(ITEMS.assign(who="Ann")[["who", *NAMES]], _3=lambda line: "Lee, " + line),
    "comma at the end": with_lines(ITEMS.assign(age=30), _3=lambda line: line + ","),
    "comment left off": with_lines(COMMENTED, _2=lambda line: line[:-1]),
}


@pytest.mark.parametrize("fault", FAULTS_ELSEWHERE)
def test_a_fault_in_another_column_does_not_matter(save, fault):
    path = save(FAULTS_ELSEWHERE[fault])
    assert_frame_equal(as_frame(path, ["f", *NAMES]), ITEMS)
    assert_frame_equal(read_data(path, columns=["q3", "q1"]), ITEMS[["q3", "q1"]])


@pytest.mark.parametrize(
    ("fault", "name", "message"),
    [
        ("repeated name", "Other", "More than one"),
        ("both decimal marks", "height", "decimal=.*read_data"),
        ("code page", "Größe", "encoding="),
        ("comma in a name", "who", "Line 4"),
    ],
)
def test_the_same_fault_in_a_used_column_is_refused(save, fault, name, message):
    with pytest.raises(SemError, match=message):
        as_frame(save(FAULTS_ELSEWHERE[fault]), [*NAMES, name])


@pytest.mark.parametrize("line", ["P1,1,2,5,3,fine", "P1,1,,2,3,", "P1,1,2,", "P1,1,2", "P1,1,2,fine", "P1,1,2,3,,"])
def test_a_row_whose_numbers_may_have_moved_is_refused(save, line):
    content = with_lines(COMMENTED.assign(id="P")[["id", *COMMENTED]], _3=lambda _: line)
    with pytest.raises(SemError, match="Line 4"):
        read_data(save(content), columns=NAMES)


def test_columns_left_out_are_still_suggested(save):
    for data in (save(ITEMS), save(ITEMS, "a.parquet"), {**ITEMS, "ragged": [1]}):
        frame = as_frame(data, ["Q2"])
        assert set(NAMES) <= set(known_names(frame))
        with pytest.raises(SemError, match="Did you mean 'q2'"):
            column(frame, "Q2")


def test_the_names_asked_for_find_their_row_and_sheet(save, tmp_path):
    rows = [["Wave", "one", "of"], NAMES, ["How sad?", "How calm?", "How tired?"], *ITEMS.values.tolist()]
    with support.warned("rows_left_out", saying="Skipped.*row 3"):
        assert_frame_equal(as_frame(save(rows), NAMES), ITEMS)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"item": NAMES, "text": "?"}).to_excel(book, sheet_name="Codebook")
        ITEMS.to_excel(book, sheet_name="Data")
    assert_frame_equal(as_frame(tmp_path / "a.xlsx", NAMES), ITEMS)


@pytest.mark.parametrize("words", [False, True])
@pytest.mark.parametrize(
    ("name", "ids", "options"), [("a.csv", 1, {}), ("a.tsv", 1, {"sep": "\t", "encoding": "utf-16"}), ("a.xlsx", 0, {})]
)
def test_qualtrics(save, name, ids, options, words):
    answers = (ITEMS.replace(WORDS) if words else ITEMS).assign(ResponseId="R_1", Q9=["1", "1,3", "2,3", "2"] * 10)
    questions = ["I feel sad,\nor low", "2", 'I am "calm"', "Response ID", "Tick all"]
    top = [questions] + [[json.dumps({"ImportId": name}) for name in answers]] * ids
    sheet = pd.concat([pd.DataFrame(top, columns=answers.columns), answers])
    table = read_data(save(sheet, name, **options), recode=SCALE if words else None)
    assert_frame_equal(table[NAMES], ITEMS)
    assert table.Q9[1] == "1,3"


@pytest.mark.parametrize("delimiter", ["", " ", "\t", ","])
def test_mplus(tmp_path, delimiter):
    np.savetxt(path := tmp_path / "a.dat", ITEMS, fmt="%8.3f", delimiter=delimiter)
    path.write_text(path.read_text().replace("3.000", "    *"))
    assert_frame_equal(read_data(path, names=NAMES), ITEMS.mask(ITEMS == 3))
    for names in (NAMES[:2], [*NAMES, "q4"], None):
        with pytest.raises(SemError, match="names="):
            read_data(path, names=names)


def test_google_forms(save):
    answers = ITEMS.replace(WORDS).add_prefix("How true is this, today? ").assign(Ticked="1;2;3")
    assert_frame_equal(read_data(save(answers), recode=SCALE).iloc[:, :3].set_axis(NAMES, axis=1), ITEMS)


def test_a_sheet_of_prose_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Collected in May"]}).to_excel(book, sheet_name="Read me", index=False)
        ITEMS.to_excel(book, sheet_name="Data", index=False)
    assert_frame_equal(read_data(tmp_path / "a.xlsx"), ITEMS)


def test_names_replace_a_header_only_when_asked(save):
    for path in (save(ITEMS), save(ITEMS, "a.xlsx")):
        assert_frame_equal(read_data(path, names="a b c", header_row=1), ITEMS.set_axis(list("abc"), axis=1))
        with pytest.raises(SemError, match="header_row="):
            read_data(path, names=list("abc"))


def test_recode(save):
    typed = ITEMS.replace(WORDS).assign(note=["Neutral"] + ["so so"] * 39)
    typed.loc[typed.q1 == "Agree", "q1"] = " agree"
    table = read_data(save(typed), recode=SCALE)
    assert_frame_equal(table, ITEMS.assign(note=typed.note))
    assert table.attrs == {"value_labels": dict.fromkeys(NAMES, WORDS)}
    table = read_data(save(typed), recode={"q2": SCALE | {"Neutral": None}})
    assert_frame_equal(table[["q2", "q3"]], pd.DataFrame({"q2": ITEMS.q2.mask(ITEMS.q2 == 3), "q3": typed.q3.tolist()}))
    assert read_data(save(ITEMS), recode={"q1": {k: 6 - k for k in WORDS}}).q1.equals(6 - ITEMS.q1)


def test_a_recode_that_falls_short_says_so(save):
    path = save(ITEMS[["q1"]].replace(WORDS))
    with support.warned("column_stays_text", saying="'q1' stays text.*'Neutral'"):
        table = read_data(path, recode={word: number for word, number in SCALE.items() if number != 3})
    with pytest.raises(SemError, match="'Neutral'.*recode="):
        numeric_column(table, "q1", ordered=True)
    with support.warned("recode_unused"):
        read_data(path, recode={"Oui": 1})


@pytest.mark.parametrize("form", ["{} - {}", "{}={}", "{}. {}", "{} {}", "({}) {}", "{} ({})", "{1} ({0})", "{}\n{}"])
def test_labels_that_hold_their_number(save, form):
    labelled = {number: form.format(number, word) for number, word in WORDS.items()}
    ends = read_data(save(ITEMS.replace({1: labelled[1], 5: labelled[5]})))
    assert_frame_equal(ends, ITEMS)
    assert value_labels(ends, "q1") == {1: WORDS[1], 5: WORDS[5]}
    every = read_data(save(ITEMS.replace(labelled)), missing_values={"q1": 5})
    np.testing.assert_array_equal(numeric_column(every, "q1"), ITEMS.q1.mask(ITEMS.q1 == 5))
    assert value_labels(every, "q2") == WORDS


@pytest.mark.parametrize("answers", [["18 - 24", "25 - 34"], ["1", "5 or more"], ["1 Day", "1 Week"], ["2 years", "3"]])
def test_amounts_are_not_numbered_labels(answers):
    with pytest.raises(SemError, match="must be numeric"):
        numeric_column(pd.DataFrame({"x": answers}), "x")


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet"])
def test_missing_codes_by_column(save, name):
    data = pd.DataFrame({"q1": [9, 1, 2], "id": [9, 10, 11], "job": ["none", "a", "b"], "pet": ["none", "a", "b"]})
    table = read_data(save(data, name), missing_values={"q1": 9, "job": ["none"]})
    assert table.isna().sum().to_dict() == {"q1": 1, "id": 0, "job": 1, "pet": 0}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(
    "labels",
    [
        {"mean": "Mean", "std": "SD"},
        {"min": "Min", "max": "Max", "count": "N", "mean": "M"},
        {"mean": "平均", "std": "標準偏差", "skew": "歪度"},
        {"mean": None},
        {"sum": "Total:"},
        {"skew": "M", "kurt": "SD"},  # Stale figures.
        {"median": "Median", "sem": "SE"},
    ],
)
def test_statistics_under_the_data_are_left_out(save, name, labels):
    people = ITEMS.assign(id=range(1, 41))[["id", *NAMES]]
    statistics = [[label, *ITEMS.agg(function).round(2)] for function, label in labels.items()]
    rows = [list(people), *people.values.tolist(), [], *statistics, ["Note: 1 is never"]]
    with support.warned("rows_left_out", saying=f"last {len(labels) + 1} of"):
        assert_frame_equal(read_data(save(rows, name)), people)
    with support.warned("rows_left_out"):
        assert_frame_equal(as_frame(save(rows, name), NAMES), ITEMS)


@pytest.mark.parametrize("last", [["Max", 3, 3, 3], ["SD", 1, 5, 2], ["Ann Lee", None, None, None], [None, 3, 3, 3]])
def test_a_last_observation_is_kept(save, last):
    rows = [["who", *NAMES], *([f"P{number}", *row] for number, row in enumerate(ITEMS.values.tolist())), last]
    assert len(read_data(save(rows))) == 41


def test_statistics_between_the_observations_are_pointed_out(save):
    ids = ["Mean" if number % 20 == 19 else f"P{number}" for number in range(40)]
    with support.warned("rows_like_statistics", saying="start with 'Mean', but are read"):
        assert len(read_data(save(ITEMS.assign(id=ids)[["id", *NAMES]]))) == 40


def test_a_footnote_is_left_out(save):
    with support.warned("rows_left_out", saying="line 43"):
        assert_frame_equal(read_data(save(ITEMS.to_csv(index=False) + "\nSource: us, 2020\n")), ITEMS)


def test_identifiers_stay_as_typed(save):
    rooms = [f"1.{1 + number // 250}" for number in range(2500)]  # 1.10 comes late.
    assert read_data(save(pd.DataFrame({"room": rooms, "x": 1}))).room.tolist() == rooms
    for labels in (["1.10", "2.5"], ["2E3", "3E1"], ["1 - Control", "2"], ["01", "1"]):
        assert as_frame(save(pd.DataFrame({"g": labels, "x": 1})), ["x"], ["g"]).g.tolist() == labels
    assert as_frame(save("g,x\n1.0,1\n2.5,1\n"), ["x"], ["g"]).g.tolist() == [1, 2.5]
    assert read_data(save("x,y\n2.5,1\n2.50,1\n1.75,1\n")).x.tolist() == [2.5, 2.5, 1.75]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [("1 1,2 2,3", ["1", "1,2", "2,3"]), ("1 1,5 2,5", [1, 1.5, 2.5]), ("1 1,3 2,7", [1, 1.3, 2.7])],
)
@pytest.mark.parametrize("separator", ",;\t")
def test_ticked_options_are_told_from_decimals(save, cells, expected, separator):
    assert read_data(save(pd.DataFrame({"x": cells.split(), "y": 1}), sep=separator)).x.tolist() == expected


def test_na_is_a_name_among_regions(save):
    data = pd.DataFrame({"region": ["EMEA", "NA", "APAC"], "arm": ["CBT", "NA", "TAU"], "x": ["1", "NA", "2"]})
    assert read_data(save(data)).isna().sum().tolist() == [0, 1, 1]
    assert read_data(save(data), missing_values="NA").region.isna().sum() == 1
    assert read_data(save(data), recode={"arm": {"NA": "no arm"}}).arm[1] == "no arm"
    assert read_data(save('"region","x"\n"EU",1\nNA,2\n')).region.isna().sum() == 1  # R would have quoted a name.
    with support.warned("na_as_name"):
        assert read_data(save("country,x\nZA,1\nNA,2\n")).country[1] == "NA"


def test_na_is_missing_where_north_america_has_another_name(save):
    for name, holes in {"North America": 1, "Americas": 1, "Middle East": 0}.items():
        assert read_data(save(f"region,x\nEurope,1\nNA,2\n{name},3\n")).region.isna().sum() == holes
    assert read_data(save("region,x\nANZ,1\nNA,2\nSA,3\n")).region[1] == "NA"


def test_anchors_may_have_their_number_on_another_line(save):
    table = read_data(save(ITEMS.replace({1: "Not at all\n1", 5: "Very much\n5"})))
    assert_frame_equal(table, ITEMS)
    assert table.attrs["value_labels"]["q1"] == {1: "Not at all", 5: "Very much"}


def test_value_labels_of_spss_and_stata(tmp_path, save):
    data, labels = ITEMS.assign(sex=[2, 1] * 20), {"sex": {1: "male", 2: "female"}, "q1": WORDS}
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), variable_value_labels=labels)
    pyreadstat.write_dta(data, str(tmp_path / "a.dta"), variable_value_labels=labels)
    packed = save(zipped(**{"a.sav": (tmp_path / "a.sav").read_bytes()}), "a.zip")
    for path in (tmp_path / "a.sav", tmp_path / "a.dta", packed, save(read_data(packed), "a.parquet")):
        assert read_data(path).attrs == {"value_labels": labels}
        assert value_labels(as_frame(path, ["q2"], ["sex"]), "sex") == labels["sex"]
    assert value_labels(read_data(packed, recode={"sex": {1: 2, 2: 1}}), "sex") == {2: "male", 1: "female"}
    assert value_labels(read_data(packed).assign(sex=data.sex - 1), "sex") == {}


def test_a_bad_date_in_spss_or_stata_does_not_matter(tmp_path):
    data = ITEMS.assign(day=1e17).astype(float)
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), variable_format={"day": "DATE11"})
    pyreadstat.write_dta(data, str(tmp_path / "a.dta"), variable_format={"day": "%td"})
    for name in ("a.sav", "a.dta"):
        assert_frame_equal(read_data(tmp_path / name, columns=NAMES), data[NAMES])


def test_rds():
    table = read_data(TIBBLE)
    expected = [[1.5, 1, 1, -1], [np.nan, np.nan, 2, 0], [3, 3, np.nan, 1]]
    np.testing.assert_array_equal(table[["x", "i", "item", "z"]], expected)
    assert table.region.dropna().tolist() == ["EU", "NA"]
    assert table.s.dropna().tolist() == ["é", "NA"]
    assert table.level.dtype == pd.CategoricalDtype(["low", "high"], ordered=True)
    assert table.day[2] == pd.Timestamp("2020-01-03")
    assert table.attrs == {"value_labels": {"item": {1: "no", 2: "yes", 9: "refused"}}}


@pytest.mark.parametrize("name", ["a.zip", "a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.ods", "a.parquet"])
def test_other_formats(save, name):
    data = ITEMS.assign(town="Genève", x=ITEMS.q1 / 8)
    assert_frame_equal(read_data(save(data, name)), data)


def test_the_data_file_in_a_zip_is_found(save):
    text = ITEMS.to_csv(index=False)
    clutter = {"__MACOSX/._a.csv": "?", "README.txt": "?", "folder/": ""}
    for member in ({"folder/a.csv": text}, {"a.xlsx": save(ITEMS, "a.xlsx").read_bytes()}):
        assert_frame_equal(read_data(save(zipped(**member, **clutter), "a.zip")), ITEMS)
    for members, message in [
        ({"a.csv": text, "b.csv": text}, "'a.csv', 'b.csv'"),
        ({"b.zip": zipped(a=text)}, "another"),
    ]:
        with pytest.raises(SemError, match=message):
            read_data(save(zipped(**members), "a.zip"))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda content: zipped(a=content)])
def test_an_archive_beyond_the_limit_is_refused(save, monkeypatch, pack):
    monkeypatch.setattr(readers, "MOST_BYTES", 10**6)
    with pytest.raises(SemError, match="more than 1 MB"):
        read_data(save(pack(b"x,y\n" + b"1,2\n" * 250_000)))


@pytest.mark.parametrize(
    ("module", "extra", "name", "content"),
    [
        ("openpyxl", "excel", "a.xlsx", ITEMS),
        ("odf", "excel", "a.ods", ITEMS),
        ("xlrd", "excel", "a.xls", b"\xd0\xcf\x11\xe0"),
        ("pyreadstat", "spss", "a.sav", b"$FL2"),
        ("pyarrow.parquet", "parquet", "a.parquet", b"PAR1"),
        ("rdata", "r", "a.rds", b"X\n"),
    ],
)
def test_an_absent_reader_names_its_extra(save, monkeypatch, module, extra, name, content):
    path = save(content, name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SemError, match=rf"pymc-inla-sem\[{extra}\]"):
        read_data(path)


@pytest.mark.slow
@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "mac-roman"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    title=st.sampled_from(["", "Enquête\n\n"]),
    hole=st.sampled_from(["", "NA", ".", " "]),
    pack=st.sampled_from([bytes, gzip.compress, lambda content: zipped(a=content)]),
)
def test_any_saving_gives_the_same_columns(tmp_path_factory, seed, marks, encoding, end, quoting, title, hole, pack):
    rng = np.random.default_rng(seed)
    used = pd.DataFrame({"q1": rng.integers(1, 6, 25), "q2": rng.normal(size=25).round(2)})
    used["q3"] = used.q1.mask(rng.permutation(25) < 4)
    other = {"Größe": rng.choice(["1,8", "1.75", "?"], 25), "note": rng.choice(['a "b"', "é; c,\nd", ""], 25)}
    data = used.assign(**other).sample(frac=1, axis=1, random_state=seed)
    text = title + data.to_csv(sep=marks[0], decimal=marks[1], index=False, na_rep=hole, quoting=quoting)
    path = tmp_path_factory.getbasetemp() / "saved"
    path.write_bytes(pack(text.replace("\r\n", "\n").replace("\n", end).encode(encoding)))
    assert_frame_equal(read_data(path, columns=NAMES), used, check_exact=True)


def test_words_and_numbered_labels_name_the_categories_of_a_model(save):
    numbered = ITEMS.replace({number: f"{number} - {word}" for number, word in WORDS.items()})
    for data in (read_data(save(ITEMS.replace(WORDS)), recode=SCALE), save(numbered), numbered.astype("category")):
        sem = describe("cfa", "f =~ q1 + q2 + q3", data, None, {"ordered": True})
        np.testing.assert_array_equal(sem.sample.values, ITEMS - 1)
        assert list(sem.sample.category_titles("q2")) == list(SCALE)
