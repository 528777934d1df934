"""Any text, so written that LaTeX prints it and obeys none of it."""

import re
import unicodedata
from itertools import groupby

from pymc_inla_sem.reports.names import printable

_BREAK = "\u200b"
_SYMBOLS = {c: unicodedata.name(c).split()[-1].lower().replace("lamda", "lambda") for c in "αβγδεζηθικλμνξπρστυφχψω"}
_SYMBOLS |= {"Δ": "Delta", "→": "rightarrow", "↔": "leftrightarrow", "≤": "leq", "≥": "geq"}
_COMMANDS = {
    **{letter: f"\\{letter}" for letter in "#$%&{}_"},
    **{letter: rf"\ensuremath{{\{name}}}" for letter, name in _SYMBOLS.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    '"': r"\textquotedbl{}",
    "−": r"\ensuremath{-}",
    "\t": " ",
    "\n": r"\leavevmode\linebreak{}",
    _BREAK: r"\allowbreak{}",
}
# What every engine can set in its usual font
_NATIVE = {*map(chr, range(0x180)), *"–—‘’“”„†‡•…€", *_COMMANDS} - {*"ĦħĸĿŀŉŦŧſ"}
_GREEK_WORD = re.compile("[\u0370-\u03ff\u1f00-\u1fff]{3,}")
_LONG_WORD = re.compile(r"\S{21,}|[\u3000-\u9fff\uac00-\ud7af]{11,}")
_FOREIGN = re.compile(r"\\foreign\{\d+\}\{([^}]*)\}")


def tex(text: str) -> str:
    """A word in another script is marked as `\\foreign`, with the code of a letter that its font must have."""
    text = _LONG_WORD.sub(_breakable, unicodedata.normalize("NFC", printable(text)))
    in_words = {place for word in _GREEK_WORD.finditer(text) for place in range(*word.span())}
    scripts = (_script(letter) if letter not in _NATIVE or i in in_words else "" for i, letter in enumerate(text))
    parts = []
    for script, run in groupby(zip(scripts, text, strict=True), key=lambda pair: pair[0]):
        letters = "".join(letter for _, letter in run)
        parts.append(rf"\foreign{{{ord(max(letters))}}}{{{letters}}}" if script else _escaped(letters))
    return "".join(parts)


def foreign_letters(source: str) -> set[str]:
    """Those in what `tex` wrote."""
    return set("".join(_FOREIGN.findall(source)))


def _breakable(word: re.Match[str]) -> str:
    return re.sub(r"[_/,]|[^\W_]{10}(?=\w{3}|[^\x00-\u3000])", rf"\g<0>{_BREAK}", word[0])


def _script(letter: str) -> str:
    return unicodedata.name(letter, "unnamed").split()[0]


def _escaped(text: str) -> str:
    """Braces part the pairs that TeX would join into a dash or a quotation mark."""
    return re.sub(r"([-',<>])(?=\1)", r"\1{}", "".join(_COMMANDS.get(letter, letter) for letter in text))
