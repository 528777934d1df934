"""The report as a Word document and as a LaTeX file: the same content as the page, whatever the names hold."""

import re
import shutil
import subprocess
import sys
import zipfile
from xml.etree import ElementTree

import diagram_models
import docx
import matplotlib as mpl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_inla_sem as isem
from pymc_inla_sem.reports.document.pages import PADDING, TEXT_WIDTH, sheets
from pymc_inla_sem.reports.document.tex_text import tex
from pymc_inla_sem.reports.layout import Grid

import support

ODD = {"x4": r"50% & $_#{\input x}^~", "x5": "[a]--<b>\x01\x0b\ud800", "x6": "* тревога άγχος", "f_1": "Two\n\nlines"}
GROUPS = {"Pasteur": "R&D_1 \x1f", "Grant-White": "}{ École"}


@pytest.fixture(scope="module")
def odd_fit():
    frame = isem.load_dataset("holzinger").assign(school=lambda own: own.school.map(GROUPS))
    syntax = "f_1 =~ x4 + x5 + x6  # 100% \\end{document}\nf_1 ~ ageyr"
    return support.unchecked_fit(isem.sem(syntax, frame, group="school"), 100, refine=False)


def write(fit, path):
    return isem.write_report(fit, path, title="A & B\x00 " * 40, labels=ODD)


def cells(table):
    return [[cell.text.replace("−", "-") for cell in row.cells] for row in table.rows]


@pytest.mark.slow
def test_all_formats_hold_the_same(cfa_fit, tmp_path):
    page, word, latex = (isem.write_report(cfa_fit, tmp_path / f"a.{ending}") for ending in ("html", "docx", "tex"))
    page, word, latex = ElementTree.parse(page), docx.Document(word), latex.read_text("utf-8")
    tables = [[[cell.text for cell in row if cell.text] for row in table.iter("tr")] for table in page.iter("table")]
    merged = [[row[:1] if len(set(row)) == 1 else [*filter(None, row)] for row in cells(t)] for t in word.tables]
    assert merged == tables
    rows = [re.findall(r"\d*\.\d+(?!\d|pt)", line) for line in latex.splitlines() if line.endswith(r"\\")]
    assert all(re.findall(r"\d*\.\d+", " ".join(row)) in rows for table in tables for row in table if row[1:])
    paragraphs = [paragraph.text for paragraph in word.paragraphs]
    for paragraph in page.iter("p"):
        assert "".join(paragraph.itertext()) in paragraphs
    assert tex(page.find("body/section[@id='methods']/p").text) in latex
    assert "Table 2\nFactor Loadings" in paragraphs and r"\captionof{table}{Factor Loadings}" in latex
    assert r"\emph{Psychological Methods, 25}" in latex
    (picture,) = re.findall(r"\\includegraphics\[.*\]\{(.*)\}\}", latex)
    assert len(word.inline_shapes) == 1 and (tmp_path / picture).read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_names_stay_text_in_word(odd_fit, tmp_path):
    path = write(odd_fit, tmp_path / "a.docx")
    with zipfile.ZipFile(path) as parts:
        assert all(ElementTree.fromstring(parts.read(n)) is not None for n in parts.namelist() if n.endswith(".xml"))
    names = {row[0] for table in docx.Document(path).tables for row in cells(table)}
    assert {ODD["x4"], ODD["x6"], r"[a]--<b>\x01\x0b\ud800", r"R&D_1 \x1f", "}{ École"} <= names
    text = " ".join(ElementTree.parse(write(odd_fit, tmp_path / "a.html")).getroot().itertext())
    assert r"[a]--<b>\x01\x0b\ud800" in text


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["pdflatex", "xelatex"])
def test_names_stay_text_in_latex(odd_fit, tmp_path, engine):
    if not (shutil.which(engine) and shutil.which("pdftotext")):
        pytest.skip(f"needs {engine} and pdftotext")
    shutil.copy(write(odd_fit, tmp_path / "50% of #1.tex"), tmp_path / "a.tex")
    subprocess.run([engine, "-halt-on-error", "-interaction=batchmode", "a.tex"], cwd=tmp_path, check=True)
    text = "".join(subprocess.check_output(["pdftotext", "a.pdf", "-"], cwd=tmp_path, text=True).split())
    assert all(name in text for name in ("50%&$_#{\\inputx}", r"[a]--<b>\x01", r"100%\end{document}", "References"))
    assert ("[U+0442]" in text) == (engine == "pdflatex")


@given(st.text(st.characters(exclude_categories=()) | st.sampled_from("\\{}$&#^_%~`\n")))
def test_latex_obeys_no_text(text):
    ours = r"\\(foreign\{\d+\}\{[^\x00-\x7f]+\}|ensuremath\{(\\[a-zA-Z]+|-)\}|leavevmode|[#$%&{}_])"
    commands = r"\\(linebreak|allowbreak|text(backslash|asciitilde|asciicircum|asciigrave|quotedbl))\{\}"
    rest = re.sub(rf"{ours}|{commands}|\{{\}}", "", tex(text))
    assert not re.search(r"[\\{}$&#^_%~\x00-\x1f\x7f-\x9f]", rest)
    assert max(map(ord, rest), default=0) <= ord("€")


@pytest.mark.parametrize(("size", "cell"), [(5, ".12"), (30, "-.12"), (12, ".12 [-.34, .56]")])
def test_a_wide_table_goes_on_and_loses_nothing(size, cell):
    rows = [[f"name {i} " * 6, *[cell] * (i + 1), *[""] * (size - i - 1)] for i in range(size)]
    grid = Grid("Title", ["", *map(str, range(size))], [["Heading"], *rows], [True, *[False] * size], "A note.", 1)
    parts = list(sheets(grid))
    assert all(sum(part.widths) + 2 * PADDING * len(part.widths) <= TEXT_WIDTH + 1e-6 for part in parts)
    assert [name for part in parts for name in part.grid.head[1:]] == grid.head[1:]
    assert sum(bool(c) for part in parts for row in part.grid.rows for c in row[1:]) == size * (size + 1) // 2
    assert [bool(part.grid.note) for part in parts] == [*[False] * (len(parts) - 1), True]
    assert (len(parts) > 1) == (size > 5)


def test_a_long_option_fits_the_page_and_keeps_its_hyphens():
    rows = [["rotation", "bi-geomin"], ["ordered", "item-1, " * 40], ["seed", "-1"]]
    (sheet,) = sheets(Grid("", (), rows, (True, False)))
    assert sheet.grid.rows == [*rows[:2], ["seed", "−1"]]
    assert min(sheet.widths) > 0 and sum(sheet.widths) < TEXT_WIDTH


@pytest.mark.slow
def test_the_diagram_borrows_letters_or_says_that_it_lacks_them(tmp_path):
    fit = diagram_models.made_up_fit("y ~ x")
    with mpl.rc_context({"font.family": "cmss10", "axes.formatter.use_mathtext": True}):  # which has no Cyrillic
        figure = isem.plot_diagram(**fit, labels={"x": "тревога"})
        assert mpl.rcParams["font.family"] == ["cmss10"]
    assert len(figure.axes[0].texts[0].get_fontfamily()) > 1
    mpl.pyplot.close(figure)
    with support.warned("letters_without_font"):
        isem.write_report(path=tmp_path / "a.tex", labels={"x": "\U000e0fff"}, **fit)


def test_word_needs_its_extra(cfa_fit, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(isem.SemError, match="pip install python-docx"):
        isem.write_report(cfa_fit, tmp_path / "a.docx")
    assert not list(tmp_path.iterdir())
