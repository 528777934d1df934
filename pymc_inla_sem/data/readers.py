"""Other packages' readers: SPSS and Stata files, and the guard that all of them run under."""

import importlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from pymc_inla_sem.data.cells import Missing, clean
from pymc_inla_sem.data.encoding import CODE_PAGE_ADVICE
from pymc_inla_sem.errors import SemError


@contextmanager
def reading_with(package: str, kind: str) -> Iterator[Any]:
    """Import a reader, and turn its absence or its failure into a `SemError`."""
    try:
        yield importlib.import_module(package)
    except ImportError as error:
        raise SemError(f"{kind} files need {package}. Run: pip install {package}") from error
    except (SemError, MemoryError):
        raise
    except Exception as error:  # Readers raise many types on a damaged file.
        raise SemError(f"It is not a readable {kind} file ({error}). Save it again, or as CSV.") from error


def read_spss(path: str, missing: Missing, encoding: str | None = None) -> pd.DataFrame:
    """The values of a .sav or .zsav file, with user-missing codes missing and no value labels."""
    with reading_with("pyreadstat", "SPSS") as pyreadstat:
        table, _ = pyreadstat.read_sav(path, apply_value_formats=False, user_missing=False, encoding=encoding)
    return _tidy(table, missing)


def read_stata(content: bytes, missing: Missing, encoding: str | None = None) -> pd.DataFrame:
    """The values of a .dta file, with .a to .z missing and no value labels."""
    with reading_with("pandas", "Stata"):
        table = pd.read_stata(io.BytesIO(content), convert_categoricals=False, preserve_dtypes=False)
    if not content.startswith(b"<stata_dta>") or b"<release>117" in content[:50]:
        table = table.rename(columns=lambda name: _recode(name, encoding))
        for name in _text_columns(table):
            table[name] = table[name].map(lambda text: _recode(text, encoding))
    elif encoding is not None:
        raise SemError("Files of Stata 14 and later are always UTF-8. Leave out encoding=.")
    return _tidy(table, missing)


def _recode(text: str, encoding: str | None) -> str:
    """Before Stata 14 a file does not name its code page, and pandas takes it for Latin-1."""
    try:
        return text.encode("latin-1").decode(encoding or "utf-8")
    except UnicodeError:
        raise SemError(f"The text {text!r} is not in {encoding or 'utf-8'}. {CODE_PAGE_ADVICE}") from None


def _text_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]


def _tidy(table: pd.DataFrame, missing: Missing) -> pd.DataFrame:
    if table.empty:
        raise SemError("It has no rows of data. Export the data again.")
    for name in _text_columns(table):
        texts = table[name].map(clean, na_action="ignore")
        table[name] = texts.mask(texts.isin(missing.texts))
    return table.rename(columns=clean)
