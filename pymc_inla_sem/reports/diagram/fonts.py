"""Fonts for names in other scripts. Importing this module imports Matplotlib."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import matplotlib as mpl
from matplotlib import font_manager

from pymc_inla_sem.reports.names import printable


def _lacking(letters: set[str], path: str) -> set[str]:
    font = font_manager.get_font(path)
    return {letter for letter in letters if not font.get_char_index(ord(letter))}


def fonts_with(letters: set[str]) -> tuple[list[str], set[str]]:
    """Families of this computer that have some of these letters between them, and the letters that none has."""
    upright = (entry for entry in font_manager.fontManager.ttflist if entry.style == "normal")
    families: dict[str, None] = {}
    # Matplotlib's own fonts come last, since no other program has them. Last Resort has a box for every letter.
    for entry in sorted(upright, key=lambda e: (e.fname.startswith(mpl.get_data_path()), e.weight != 400, e.name)):
        with suppress(OSError, RuntimeError):  # a font that was removed, or is damaged
            is_usable = letters and "LastResort" not in entry.name.replace(" ", "")
            if is_usable and (rest := _lacking(letters, entry.fname)) < letters:
                families[entry.name], letters = None, rest
    return list(families), letters


@contextmanager
def able_to_write(texts: Iterable[str]) -> Iterator[set[str]]:
    """Let other fonts supply the letters that the current one lacks. Gives those that are still missing."""
    letters = {letter for text in texts for letter in printable(text) if not letter.isascii()}
    if letters:
        letters = _lacking(letters, font_manager.findfont(font_manager.FontProperties()))
    families, missing = fonts_with(letters) if letters else ([], letters)
    usual = mpl.rcParams["font.family"]
    mpl.rcParams["font.family"] = [*usual, *families]  # `rc_context` would also undo a backend's choices
    try:
        yield missing
    finally:
        mpl.rcParams["font.family"] = usual
