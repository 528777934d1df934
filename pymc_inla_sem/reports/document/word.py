"""The report as a Word document. Importing this module imports python-docx."""

import io
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from pymc_inla_sem.reports.document.content import Chapters, Code, Part, Picture, Reference
from pymc_inla_sem.reports.document.pages import INDENT, PADDING, TABLE_TYPE, TEXT_WIDTH, Sheet, picture_width, sheets
from pymc_inla_sem.reports.layout import Bold, Grid, Heading, Italic, Paragraph
from pymc_inla_sem.reports.names import printable

_LONGEST_PROPERTY, _LONGEST_UNBROKEN = 255, 500  # in letters
# Each style's size, the space before and after it, and what else it sets
_STYLES: dict[str, tuple[float, float, float, dict[str, Any]]] = {
    "Normal": (12, 6, 6, {}),
    "Title": (16, 0, 12, {"bold": True, "alignment": WD_ALIGN_PARAGRAPH.CENTER}),
    "Heading 1": (13, 20, 6, {"bold": True, "alignment": WD_ALIGN_PARAGRAPH.CENTER}),
    "Heading 2": (12, 16, 0, {"bold": True}),
    "Caption": (12, 14, 4, {"bold": False, "keep_with_next": True}),
    "Table Text": (TABLE_TYPE, 1.5, 1.5, {}),
    "Table Entry": (TABLE_TYPE, 1.5, 1.5, {"left_indent": Pt(INDENT)}),
    "Table Number": (TABLE_TYPE, 1.5, 1.5, {"alignment": WD_ALIGN_PARAGRAPH.RIGHT}),
    "Table Note": (TABLE_TYPE, 4, 8, {"keep_together": True}),
    "Bibliography": (12, 0, 6, {"left_indent": Pt(36), "first_line_indent": Pt(-36)}),
    "Code": (10, 0, 10, {"name": "Courier New"}),
}


def word_document(title: str, chapters: Chapters) -> bytes:
    document, file = _blank_document(printable(title)), io.BytesIO()
    _write(document.add_paragraph(style="Title"), title)
    for name, parts in chapters.items():
        document.add_heading(name, 1)
        for part in parts:
            _add(document, part)
    document.save(file)
    return file.getvalue()


def _blank_document(title: str) -> Any:
    document = docx.Document()
    about, page = document.core_properties, document.sections[0]
    about.title, about.author, about.comments = title[:_LONGEST_PROPERTY], "", ""
    about.created = about.modified = datetime.now(UTC)
    page.left_margin = page.right_margin = Pt((612 - TEXT_WIDTH) / 2)
    for name, (size, before, after, rest) in _STYLES.items():
        styles: Any = document.styles
        style = styles[name] if name in styles else styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        for themed in style.element.xpath("w:rPr | w:pPr/w:pBdr"):  # the template's colours, fonts and rules
            themed.getparent().remove(themed)
        usual = {"name": "Times New Roman", "size": Pt(size), "space_before": Pt(before), "space_after": Pt(after)}
        for key, value in (usual | {"line_spacing": 1.0} | rest).items():
            setattr(style.font if hasattr(style.font, key) else style.paragraph_format, key, value)
        style.font.color.rgb = RGBColor(0, 0, 0)
    head = page.header.paragraphs[0]
    head.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    head._p.append(_element("fldSimple", instr="PAGE"))
    return document


def _element(tag: str, *children: Any, **attributes: Any) -> Any:
    """For what python-docx has no method."""
    element = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(value) for name, value in attributes.items()})
    element.extend(children)
    return element


def _write(paragraph: Any, *texts: str) -> Any:
    for text in filter(None, texts):
        run = paragraph.add_run(printable(text))
        if isinstance(text, Italic | Bold):
            setattr(run, "italic" if isinstance(text, Italic) else "bold", True)
    return paragraph


def _add(document: Any, part: Part) -> None:
    match part:
        case Heading(content):
            _write(document.add_paragraph(style="Heading 2"), content)
        case Paragraph(content):
            _write(document.add_paragraph(), content)
        case Code(content):
            _write(document.add_paragraph(style="Code"), content)
        case Reference(before, italic, after):
            _write(document.add_paragraph(style="Bibliography"), before, Italic(italic), after)
        case Picture(number, title, note, content, size):
            _add_caption(document, f"Figure {number}", title)
            frame = document.add_paragraph()
            frame.alignment, frame.paragraph_format.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
            shape = frame.add_run().add_picture(io.BytesIO(content), width=Pt(picture_width(size)))
            shape._inline.docPr.set("descr", title)
            _add_note(document, note)
        case Grid(title=title, number=number):
            for sheet in sheets(part):
                _add_caption(document, f"Table {number}" * bool(number), title + " (continued)" * sheet.is_continued)
                _add_table(document, sheet)
                _add_note(document, sheet.grid.note)


def _add_caption(document: Any, name: str, title: str) -> None:
    if title:
        _write(document.add_paragraph(style="Caption"), Bold(name), "\n" * bool(name), Italic(title))


def _add_note(document: Any, note: str) -> None:
    if note:
        _write(document.add_paragraph(style="Table Note"), Italic("Note."), f" {note}")


def _rule(side: str) -> Any:
    return _element(side, val="single", sz=6, space=0, color="000000")


def _add_table(document: Any, sheet: Sheet) -> None:
    """With rules above, below and under the head, which is repeated on each page."""
    grid, widths = sheet.grid, [Pt(width + 2 * PADDING) for width in sheet.widths]
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    layout = table._tbl.tblPr.find(qn("w:tblLayout"))
    layout.addprevious(_element("tblBorders", _rule("top"), _rule("bottom")))
    layout.addnext(_element("tblCellMar", *(_element(side, w=20 * PADDING, type="dxa") for side in ("left", "right"))))
    # A style is named by its id, since python-docx would look through all styles for each cell.
    styles = ["TableText" if is_words else "TableNumber" for is_words in grid.is_words]
    if grid.head:
        row = _add_row(table, grid.head, styles, is_kept=True)
        row._tr.trPr.append(_element("tblHeader"))
        for cell in row.cells:
            cell._tc.get_or_add_tcPr().extend(
                [_element("tcBorders", _rule("bottom")), _element("vAlign", val="bottom")]
            )
    for count, cells in enumerate(grid.rows, start=1):
        is_kept = bool(grid.note) if count == len(grid.rows) else sheet.is_short or count < 3
        if len(cells) == 1:
            _add_row(table, [Bold(cells[0])], styles, is_kept=True)
        else:
            _add_row(table, cells, ["TableEntry", *styles[1:]] if sheet.has_headings else styles, is_kept)


def _add_row(table: Any, texts: Sequence[str], styles: Sequence[str], is_kept: bool) -> Any:
    """A row that `is_kept` stays on the page of what follows it."""
    row = table.add_row()
    row._tr.get_or_add_trPr().extend([_element("cantSplit")] * (max(map(len, texts)) < _LONGEST_UNBROKEN))
    if len(texts) == 1:
        first, *rest = row._tr.tc_lst
        first.width, first.grid_span = sum(cell.width for cell in (first, *rest)), len(styles)
        for cell in rest:
            row._tr.remove(cell)
    for cell, text, style in zip(row.cells, texts, styles, strict=False):
        paragraph = _write(cell.paragraphs[0], text)
        paragraph._p.style = style
        if is_kept:
            paragraph.paragraph_format.keep_with_next = True
    return row
