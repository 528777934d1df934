"""Read a data file of any supported kind."""

import os
import re
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_inla_sem.data.cells import USUAL_MISSING, Missing
from pymc_inla_sem.data.delimited import read_delimited
from pymc_inla_sem.data.encoding import require_encoding
from pymc_inla_sem.data.readers import read_spss, read_stata
from pymc_inla_sem.data.spreadsheets import read_workbook
from pymc_inla_sem.errors import SemError, require_choice

_SIGNATURES = {"Excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), "SPSS": (b"$FL2", b"$FL3"), "Stata": (b"<stata_dta>",)}
_OPTIONS = {
    "text": ("encoding", "separator", "decimal", "header_row"),
    "Excel": ("sheet", "decimal", "header_row"),
    "SPSS": ("encoding",),
    "Stata": ("encoding",),
}
_UNSUPPORTED_SUFFIXES = {
    *(".gz", ".bz2", ".xz", ".zip", ".zst", ".7z", ".ods", ".xlsb", ".numbers", ".por", ".sas7bdat", ".xpt"),
    *(".rds", ".rda", ".rdata", ".parquet", ".feather", ".pkl", ".json", ".jsonl", ".xml", ".html", ".pdf"),
}


def read_data(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    missing_values: str | float | Iterable[str | float] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, SPSS or Stata file.

    The layout is detected. A file that could be read in two ways is refused, with the keyword that
    settles it. Value labels of SPSS and Stata files are not applied, so Likert items stay numeric.

    Parameters
    ----------
    path : str or path-like
        A local file.
    encoding : str, optional
        The code page, such as ``"cp1252"``, of a text, SPSS or old Stata file. UTF-8 and UTF-16 are
        detected.
    separator : str, optional
        The character between the cells of a text file; ``" "`` means any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text. The other mark may then set off thousands.
    header_row : int, optional
        The line or sheet row with the column names, counted from 1 as an editor shows it.
    sheet : str, optional
        The name of the Excel sheet, needed if several hold data.
    missing_values : str, number or list of them, optional
        Codes for a missing value, such as ``-99``, besides the usual ones (empty, ``NA``, ``NaN``,
        ``.``, ``#N/A``). They apply to every column.

    Returns
    -------
    pandas.DataFrame
        One row an observation. Labels, and ids such as ``"01"``, are text.

    Raises
    ------
    SemError
        If the file is absent, damaged or ambiguous, its reader is not installed, or an option does not
        apply to its kind.
    """
    _check_options(encoding, separator, decimal, header_row, sheet)
    codes = _missing_codes(missing_values)
    options = {
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "header_row": header_row,
        "sheet": sheet,
    }
    file = _local_path(path)
    try:
        table = _read(file, codes, {name: value for name, value in options.items() if value is not None})
    except SemError as error:
        raise SemError(f"Cannot read {file.name!r}. {error}") from error.__cause__
    return table.apply(Missing.of(codes).blank_numbers) if codes else table


def _read(file: Path, codes: list[Any], options: dict[str, Any]) -> pd.DataFrame:
    content = _content(file)
    kind = _kind(file, content)
    for name in options:
        if name not in _OPTIONS[kind]:
            raise SemError(f"{name}= does not apply to {kind} files. Leave it out.")
    # SPSS and Stata mark missing values themselves, so a text such as "NA" is a label there.
    missing = Missing.of(codes, frozenset({""}) if kind in ("SPSS", "Stata") else USUAL_MISSING)
    if kind == "SPSS":
        return read_spss(str(file), missing, **options)
    if kind == "Stata":
        return read_stata(content, missing, **options)
    if kind == "Excel":
        return read_workbook(content, missing, **options)
    return read_delimited(content, missing, **options)


def _local_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SemError(f"path must be the name of a file, not a {type(path).__name__}.")
    name = os.fsdecode(path)
    if re.match(r"[a-z][a-z0-9+]+://", name, re.IGNORECASE):
        raise SemError(f"{name!r} is a URL. Download the file and pass its path.")
    return Path(os.path.expanduser(name))


def _content(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SemError(f"{cause}: {str(file.absolute())!r}. Check the path.") from None


def _kind(file: Path, content: bytes) -> str:
    """Judged by content, since many programs write text under the name .xls."""
    suffix = file.suffix.lower()
    if suffix in _UNSUPPORTED_SUFFIXES:
        raise SemError(f"{suffix} files are not supported. Unpack it or save it as CSV, or pass a data frame.")
    for kind, signatures in _SIGNATURES.items():
        if content.startswith(signatures):
            return kind
    return {".dta": "Stata", ".sav": "SPSS", ".zsav": "SPSS"}.get(suffix, "text")


def _check_options(encoding: Any, separator: Any, decimal: Any, header_row: Any, sheet: Any) -> None:
    if encoding is not None:
        require_encoding(encoding)
    require_choice("decimal", decimal, (None, ".", ","))
    if separator is not None and not (isinstance(separator, str) and re.fullmatch(r"[\t !#-*,/:-@\[-`{-~]", separator)):
        raise SemError(
            f"separator cannot be {separator!r}. Give one character such as ',', ';', '|' or '\\t', "
            "or ' ' for any run of spaces and tabs."
        )
    is_count = isinstance(header_row, Integral) and not isinstance(header_row, bool)
    if header_row is not None and not (is_count and int(header_row) >= 1):
        raise SemError(f"header_row cannot be {header_row!r}. Give the row's number, counting from 1.")
    if not isinstance(sheet, str | None):
        raise SemError(f"sheet cannot be {sheet!r}. Give the sheet's name as text.")


def _missing_codes(values: Any) -> list[Any]:
    if values is None:
        return []
    codes = list(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes | dict) else [values]
    if not all(isinstance(code, str | Real) and not isinstance(code, bool) for code in codes):
        raise SemError(f"missing_values cannot be {values!r}. Give texts or numbers, such as [-99, 'refused'].")
    return codes
