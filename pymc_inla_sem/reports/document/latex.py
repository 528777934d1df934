"""The report as a LaTeX file, with a PDF file for each diagram."""

import re
import zlib
from collections.abc import Iterator, Sequence
from string import ascii_uppercase

from pymc_inla_sem.reports.document.content import Chapters, Code, Part, Picture, Reference
from pymc_inla_sem.reports.document.pages import INDENT, PADDING, TEXT_WIDTH, Sheet, picture_width, sheets
from pymc_inla_sem.reports.document.tex_text import foreign_letters, tex
from pymc_inla_sem.reports.layout import Bold, Grid, Heading, Italic, Paragraph

_PREAMBLE = rf"""\documentclass[11pt]{{article}}
\usepackage[textwidth={TEXT_WIDTH}bp, vmargin=1in]{{geometry}}
\usepackage{{array, booktabs, caption, graphicx, iftex, longtable}}
\ifPDFTeX
  \usepackage[T1]{{fontenc}}
  \IfFileExists{{lmodern.sty}}{{\usepackage{{lmodern}}}}{{}}
\else
  \usepackage{{fontspec}}
\fi
\DeclareCaptionFormat{{apa}}{{\parbox{{\textwidth}}{{#1#2#3}}}}
\captionsetup{{format=apa, labelsep=newline, labelfont=bf, textfont=it, singlelinecheck=off, position=top, skip=4pt}}
\newcolumntype{{L}}[1]{{>{{\raggedright\arraybackslash}}p{{#1}}}}
\newcolumntype{{R}}[1]{{>{{\raggedleft\arraybackslash}}p{{#1}}}}
\setlength{{\tabcolsep}}{{{PADDING}pt}}
\setlength{{\LTleft}}{{0pt}}
\setlength{{\parindent}}{{0pt}}
\setlength{{\parskip}}{{6pt}}
\setlength{{\emergencystretch}}{{3em}}
\setcounter{{secnumdepth}}{{0}}"""
_FALLBACKS = r"""\newcommand{\fallbacks}{}
\newcommand{\foreign}[2]{{\def\lettercode{#1 }\fallbacks#2}}
\newcommand{\addfallback}[2]{\IfFontExistsTF{#2}{\newfontfamily#1{#2}%
  \expandafter\def\expandafter\fallbacks\expandafter{\fallbacks\iffontchar\font\lettercode\else#1\fi}}{}}"""
_SERIF_FONTS = ("Times New Roman", "Noto Serif", "DejaVu Serif")
_EASTERN_FONTS = ("Noto Serif CJK SC", "Songti SC", "Microsoft YaHei")
_ENGINE = """% !TEX program = xelatex
% Some names are in a script that pdfLaTeX lacks, so it prints their codes. XeLaTeX and LuaLaTeX print the letters.
"""


def latex_files(title: str, chapters: Chapters, stem: str) -> tuple[bytes, dict[str, bytes]]:
    """The source, and the pictures that it includes by the names of their files."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "-", stem)  # LaTeX would obey other signs in the name of a file
    stem = stem if plain == stem else f"{plain}-{zlib.crc32(ascii(stem).encode()):08x}"
    blocks = [rf"\begin{{center}}\Large\bfseries {tex(' '.join(title.split()))}\end{{center}}"]
    for name, parts in chapters.items():
        blocks += [rf"\section{{{name}}}", *(_latex(part, stem) for part in parts)]
    body = "\n\n".join(blocks)
    letters = foreign_letters(body)
    head = "\n".join([_ENGINE * bool(letters) + _PREAMBLE, *_fonts(letters)])
    pictures = (part for parts in chapters.values() for part in parts if isinstance(part, Picture))
    source = f"{head}\n\n\\begin{{document}}\n\n{body}\n\n\\end{{document}}\n"
    return source.encode(), {_file_name(picture, stem): picture.content for picture in pictures}


def _file_name(picture: Picture, stem: str) -> str:
    return f"{stem}-figure-{picture.number}.pdf"


def _fonts(letters: set[str]) -> Iterator[str]:
    """Each foreign word takes the first font that has it: a common one, or one that this computer has."""
    from pymc_inla_sem.reports.diagram.fonts import fonts_with  # imports Matplotlib, which is slow

    if not letters:
        return
    yield from (_FALLBACKS, r"\ifPDFTeX")
    for code in sorted(map(ord, letters)):
        yield rf"  \DeclareUnicodeCharacter{{{code:04X}}}{{\allowbreak{{}}[U+{code:04X}]}}"
    yield r"\else"
    local = [name for name in fonts_with(letters)[0] if re.fullmatch(r"[\w .-]+", name)]
    eastern = _EASTERN_FONTS if max(letters) >= "\u3000" else ()
    for letter, name in zip(ascii_uppercase, dict.fromkeys([*_SERIF_FONTS, *local, *eastern]), strict=False):
        yield rf"  \addfallback\fallback{letter}{{{name}}}"
    yield from (r"  \tracinglostchars=2", r"\fi")


def _latex(part: Part, stem: str) -> str:
    match part:
        case Heading(content):
            return rf"\subsection*{{{tex(content)}}}"
        case Paragraph(content):
            return tex(content)
        case Code(content):
            lines = "\n".join(rf"\strut {tex(line)}\par" for line in content.split("\n"))
            return f"{{\\ttfamily\\small\\raggedright\\setlength{{\\parskip}}{{0pt}}\n{lines}}}"
        case Reference(before, italic, after):
            return rf"{{\raggedright\hangindent=0.5in {tex(before)}\emph{{{tex(italic)}}}{tex(after)}\par}}"
        case Picture(_, title, note, _, size):
            picture = rf"\includegraphics[width={picture_width(size):.0f}bp]{{{_file_name(part, stem)}}}"
            return _boxed([rf"\captionof{{figure}}{{{title}}}", rf"\centerline{{{picture}}}", *_note(note)])
        case Grid():
            return "\n\n".join("\n".join(_table(sheet)) for sheet in sheets(part))


def _boxed(lines: Sequence[str]) -> str:
    return "\n".join([r"\begin{minipage}{\textwidth}\vspace{4pt}", *lines, r"\end{minipage}\par\medskip"])


def _note(text: str) -> list[str]:
    return [rf"\smallskip{{\small\emph{{Note.}} {tex(text)}\par}}"] * bool(text)


def _table(sheet: Sheet) -> Iterator[str]:
    """A short table is one box, which stays where it is. A long one repeats its head on each page."""
    grid, has_number = sheet.grid, sheet.grid.number and not sheet.is_continued
    columns = "".join(f"{'RL'[w]}{{{width:.1f}pt}}" for w, width in zip(grid.is_words, sheet.widths, strict=True))
    title, star = tex(grid.title) + " (continued)" * sheet.is_continued, "" if has_number else "*"
    head = [r"\toprule", *([_row(grid.head, sheet) + r" \\", r"\midrule"] if grid.head else [])]
    indent = rf"\hspace*{{{INDENT}pt}}" * sheet.has_headings
    rows = [_row(row, sheet) + r" \\*" if len(row) == 1 else indent + _row(row, sheet) + r" \\" for row in grid.rows]
    if sheet.is_short:
        caption = [rf"\captionof{star}{{table}}{{{title}}}"] * bool(title)
        table = [rf"{{\small\begin{{tabular}}{{{columns}}}", *head, *rows, r"\bottomrule", r"\end{tabular}\par}"]
        yield _boxed([*caption, *table, *_note(grid.note)])
        return
    yield from (rf"{{\small\begin{{longtable}}{{{columns}}}", *[rf"\caption{star}{{{title}}} \\"] * bool(title))
    yield from (*head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot", *rows)
    yield r"\end{longtable}}" + r"\addtocounter{table}{-1}" * (not has_number)  # which counts every long table
    yield from (rf"\vspace{{-\LTpost}}{line}" for line in _note(grid.note))


def _row(cells: Sequence[str], sheet: Sheet) -> str:
    if len(cells) == 1:
        width = sum(sheet.widths) + 2 * PADDING * (len(sheet.widths) - 1)
        return rf"\multicolumn{{{len(sheet.widths)}}}{{L{{{width:.1f}pt}}}}{{{_cell(Bold(cells[0]))}}}"
    text = " & ".join(map(_cell, cells))
    return "{}" * text.lstrip().startswith(("[", "*")) + text  # else it would be an option of the row before


def _cell(text: str) -> str:
    face = "textit" if isinstance(text, Italic) else "textbf" if isinstance(text, Bold) else ""
    return rf"\{face}{{{tex(text)}}}" if face else tex(text)
