"""Read a data file of any supported kind."""

import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_inla_sem.data.answers import with_answers_coded
from pymc_inla_sem.data.delimited import read_delimited
from pymc_inla_sem.data.readers import read_parquet, read_rds, read_spss, read_stata, unpacked
from pymc_inla_sem.data.request import Request, codes_by_column, name_list, recodes_by_column, require_columns
from pymc_inla_sem.data.spreadsheets import read_workbook
from pymc_inla_sem.errors import SemError

_SIGNATURES = {
    "spreadsheet": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "SPSS": (b"$FL2", b"$FL3"),
    "Stata": (b"<stata_dta>",),
    "Parquet": (b"PAR1\x15",),
    "R": (b"X\n\0\0\0",),
}
_SUFFIXES = {".dta": "Stata", ".sav": "SPSS", ".zsav": "SPSS", ".parquet": "Parquet", ".rds": "R"}
_APPLIES_TO = {
    "encoding": ("text", "SPSS", "Stata"),
    "separator": ("text",),
    "sheet": ("spreadsheet",),
    **dict.fromkeys(("decimal", "header_row", "names"), ("text", "spreadsheet")),
}
_UNSUPPORTED_SUFFIXES = {
    *(".tar", ".tgz", ".zst", ".7z", ".rar", ".xlsb", ".numbers", ".por", ".sas7bdat", ".xpt"),
    *(".rda", ".rdata", ".feather", ".pkl", ".json", ".jsonl", ".xml", ".html", ".pdf"),
}
Codes = str | float | Iterable[str | float]


def read_data(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    names: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    missing_values: Codes | Mapping[str, Codes] | None = None,
    recode: Mapping[Any, Any] | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, OpenDocument, SPSS, Stata, Parquet or R (.rds) file, packed or not.

    The layout is detected. A file that could be read in two ways is refused, with the keyword that
    settles it. Value labels are not applied, so Likert items stay numeric.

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
        The name of the sheet, needed if several hold data.
    names : list of str, optional
        A name for every column of a file that has none, such as an Mplus ``.dat`` file. With
        `header_row`, they replace the names in that row.
    columns : list of str, optional
        The columns to read, in this order. Faults in the others do not matter.
    missing_values : str, number, list of them or dict, optional
        Codes for a missing value, such as ``-99``, besides the usual ones (empty, ``NA``, ``NaN``,
        ``.``, ``#N/A``). They apply to every column, or by column as in ``{"q1": 9, "age": [-1, 999]}``.
    recode : dict, optional
        New values for answers, such as ``{"Disagree": 1, "Agree": 2, "Not sure": None}``, or such a dict
        for each of some columns. Case and spacing do not matter, and None is missing.

    Returns
    -------
    pandas.DataFrame
        One row an observation. Labels, and ids such as ``"01"``, are text. ``attrs["value_labels"]`` is
        ``{column: {value: label}}``, from the file's value labels and the words that became numbers.
        ``attrs["weight_variable"]`` names the column by which an SPSS file is weighted, if there is one.

    Raises
    ------
    SemError
        If the file is absent, damaged or ambiguous, its reader is not installed, or an option does not
        apply to its kind.
    """
    request = Request(
        *(encoding, separator, decimal, header_row, sheet),
        names=name_list("names", names.split() if isinstance(names, str) else names),
        columns=name_list("columns", columns),
        codes=codes_by_column(missing_values),
        recodes=recodes_by_column(recode),
    )
    table = read_file(path, request)
    require_columns("columns", request.columns or (), table.attrs.pop("all_names"))
    return table if request.columns is None else table[[name for name in request.columns if name in table]]


def read_file(path: object, request: Request) -> pd.DataFrame:
    """Those of the columns asked for that the file has, with the names of all in `attrs["all_names"]`."""
    file = _local_path(path)
    try:
        table = _read(file, request)
    except SemError as error:
        raise SemError(f"Cannot read {file.name!r}. {error}") from error.__cause__
    require_columns("missing_values", request.codes, table.attrs["all_names"])
    require_columns("recode", request.recodes, table.attrs["all_names"])
    return with_answers_coded(table, request)


def _read(file: Path, request: Request) -> pd.DataFrame:
    stored = _content(file)
    name, content = unpacked(file.name, stored)
    kind = _kind(name, content)
    for option, kinds in _APPLIES_TO.items():
        if getattr(request, option) is not None and kind not in kinds:
            raise SemError(f"{option}= does not apply to {kind} files. Leave it out.")
    if kind == "SPSS":
        return read_spss(str(file) if content is stored else io.BytesIO(content), content, request)
    readers = {"spreadsheet": read_workbook, "Stata": read_stata, "Parquet": read_parquet, "R": read_rds}
    return readers.get(kind, read_delimited)(content, request)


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


def _kind(name: str, content: bytes) -> str:
    """Judged by content, since many programs write text under the name .xls."""
    suffix = Path(name).suffix.lower()
    if suffix in _UNSUPPORTED_SUFFIXES:
        raise SemError(f"{suffix} files are not supported. Unpack it or save it as CSV, or pass a data frame.")
    for kind, signatures in _SIGNATURES.items():
        if content.startswith(signatures):
            return kind
    return _SUFFIXES.get(suffix, "text")
