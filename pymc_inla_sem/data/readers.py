"""Other packages' readers of archives and typed tables, and the guard that all readers run under."""

import importlib
import io
import re
import struct
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from pymc_inla_sem.data.cells import clean, missing_texts
from pymc_inla_sem.data.request import CODE_PAGE_ADVICE, Request
from pymc_inla_sem.errors import SemError, listing

_EXTRAS = {"pyreadstat": "spss", "pyarrow": "parquet", "rdata": "r"}
_EXTRAS |= dict.fromkeys(("openpyxl", "xlrd", "odf"), "excel")
_LARGEST_STATA_INTEGER = 2_147_483_620  # Higher ones are .a to .z.
MOST_BYTES = 500_000_000
# A workbook spends some thirty bytes of XML on a cell.
MOST_WORKBOOK_BYTES = 1_000_000_000

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_STREAMS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}
_DATA_SUFFIXES = {".csv", ".tsv", ".dat", ".xlsx", ".xls", ".ods", ".sav", ".zsav", ".dta", ".rds", ".parquet"}


@contextmanager
def reading_with(package: str, kind: str) -> Iterator[Any]:
    """Import a reader, and turn its absence or its failure into a `SemError`."""
    try:
        yield importlib.import_module(package)
    except ImportError as error:
        name = package.partition(".")[0]
        library = "odfpy" if name == "odf" else name
        extra = f", from the extra pymc-inla-sem[{_EXTRAS.get(name)}]. Run: pip install {library}"
        raise SemError(f"Reading {kind} files needs {library}{extra if name in _EXTRAS else '.'}") from error
    except (SemError, MemoryError):
        raise
    except Exception as error:  # Readers raise many types on a damaged file.
        raise SemError(f"It is not a readable {kind} file ({error}). Save it again, or as CSV.") from error


def unpacked(name: str, content: bytes) -> tuple[str, bytes]:
    """The name and content of what is packed, or of the file itself if it is no archive."""
    if content.startswith(_ZIP):
        name, content = _from_zip(name, content)
    for module, signature in _STREAMS.items():  # Also after a zip file, since R packs its files.
        if re.match(signature, content):
            with reading_with(module, "compressed") as library, library.open(io.BytesIO(content)) as stream:
                content = stream.read(MOST_BYTES + 1)  # These formats state no size that can be trusted.
            _require_size(len(content), MOST_BYTES)
            return re.sub(r"(?i)\.(gz|bz2|xz)$", "", name), content
    return name, content


def _from_zip(name: str, content: bytes, is_inner: bool = False) -> tuple[str, bytes]:
    with reading_with("zipfile", "zip or Excel"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            _require_size(sum(member.file_size for member in archive.infolist()), MOST_WORKBOOK_BYTES)
            return name, content
        if is_inner:
            raise SemError("It holds another archive. Unpack it, and pass the data file.")
        files = [file for file in archive.namelist() if not re.search(r"(^|/)(\.[^/]|__MACOSX/)|/$", file)]
        files = [file for file in files if PurePosixPath(file).suffix.lower() in _DATA_SUFFIXES] or files
        if len(files) != 1:
            raise SemError(f"It holds {listing(map(repr, files)) or 'no file'}. Unpack it, and pass one data file.")
        size = archive.getinfo(files[0]).file_size
        _require_size(size, MOST_BYTES)
        with archive.open(files[0]) as stream:
            content = stream.read(size)
    return _from_zip(files[0], content, is_inner=True) if content.startswith(_ZIP) else (files[0], content)


def _require_size(size: int, most: int) -> None:
    if size > most:
        raise SemError(
            f"It unpacks to more than {most // 10**6:,} MB, which is the limit. If the data are that large, "
            "pass them as a plain CSV file or a data frame."
        )


def read_spss(source: str | io.BytesIO, content: bytes, request: Request) -> pd.DataFrame:
    """The values of a .sav or .zsav file, with user-missing codes missing."""
    with reading_with("pyreadstat", "SPSS") as pyreadstat:
        _, about = pyreadstat.read_sav(source, metadataonly=True, encoding=request.encoding)
        if isinstance(source, io.BytesIO):
            source.seek(0)
        chosen = _chosen(about.column_names, request)
        table, _ = pyreadstat.read_sav(source, usecols=chosen, user_missing=False, encoding=request.encoding)
        weight = _spss_weight(content, about.column_names, about.file_encoding or "utf-8")
    table = _tidy(table, about.column_names, about.variable_value_labels, request)
    table.attrs |= {"weight_variable": clean(weight)} if weight else {}
    return table


def _spss_weight(content: bytes, names: list[str], encoding: str) -> str | None:
    """The variable of WEIGHT BY, which pyreadstat does not tell. The header counts to its record."""
    order = "<" if struct.unpack_from("<i", content, 64)[0] in (2, 3) else ">"
    (index,), start, short = struct.unpack_from(f"{order}i", content, 76), 176, b""
    for _ in range(index):
        kind, _, has_label, codes, _, _, short = struct.unpack_from(f"{order}6i8s", content, start)
        if kind != 2:
            return None
        label = struct.unpack_from(f"{order}i", content, start + 32)[0] if has_label else 0
        start += 32 + 4 * (has_label + -(-label // 4)) + 8 * abs(codes)
    if not (short := short.rstrip()):
        return None
    # The record has a name of eight bytes at most. A later one spells it out, as in WEIGHT_1=weight_12.
    spelled = [name for name in names if short + b"=" + name.encode(encoding, "replace") in content]
    return max(spelled, key=len, default=short.decode(encoding, "replace"))


def read_stata(content: bytes, request: Request) -> pd.DataFrame:
    """The values of a .dta file, with .a to .z missing."""
    with reading_with("pandas", "Stata"), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        names = list(reader.variable_labels())
        set_names = list(reader._lbllist)  # pandas has no public way from a column to its set of labels.
        table = reader.read(columns=_chosen(names, request), convert_categoricals=False, preserve_dtypes=False)
        sets = reader.value_labels()
    labels = {
        name: {value: text for value, text in sets.get(set_name, {}).items() if value <= _LARGEST_STATA_INTEGER}
        for name, set_name in zip(names, set_names, strict=True)
    }
    if not content.startswith(b"<stata_dta>") or b"<release>117" in content[:50]:
        table = table.rename(columns=lambda name: _decoded(name, request.encoding))
        for name in (name for name in table if pd.api.types.infer_dtype(table[name]) == "string"):
            table[name] = table[name].map(lambda text: _decoded(text, request.encoding))
        for own in labels.values():  # A doubtful accent in a label changes no number.
            own |= {value: _decoded(text, request.encoding, "replace") for value, text in own.items()}
    elif request.encoding is not None:
        raise SemError("Files of Stata 14 and later are always UTF-8. Leave out encoding=.")
    return _tidy(table, names, labels, request)


def read_parquet(content: bytes, request: Request) -> pd.DataFrame:
    with reading_with("pyarrow.parquet", "Parquet") as parquet:
        names = parquet.read_schema(io.BytesIO(content)).names
        table = pd.read_parquet(io.BytesIO(content), "pyarrow", columns=_chosen(names, request))
        for name in table.select_dtypes("float64"):
            if (table[name].abs() >= 2**53).any():  # Beside a null, long integers come as rounded floats.
                exact = parquet.read_table(io.BytesIO(content), columns=[str(name)])[0].to_pylist()
                table[name] = pd.array(exact) if any(isinstance(cell, int) for cell in exact) else table[name]
    return _tidy(table, names, table.attrs.get("value_labels", {}), request)


def read_rds(content: bytes, request: Request) -> pd.DataFrame:
    """An R data frame. Factors become categories, and what haven read from SPSS or Stata keeps its labels."""
    with reading_with("rdata", "R") as rdata, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It reports each class, such as a tibble, that it passes over.
        classes = {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            "data.frame": lambda columns, about: _r_frame(columns, about, request),
            "haven_labelled": _r_labelled,
            "integer64": _r_integers,
            "Date": lambda days, _: pd.to_datetime(_r_column(days), unit="D", errors="coerce"),
            "POSIXct": lambda seconds, _: pd.to_datetime(_r_column(seconds), unit="s", errors="coerce", utc=True),
        }
        table = rdata.conversion.convert(rdata.parser.parse_data(content, extension=".rds"), classes)
    if not isinstance(table, pd.DataFrame):
        raise SemError("It holds no data frame. In R, save one with saveRDS(as.data.frame(x), file).")
    return _tidy(table, table.attrs["all_names"], table.attrs["value_labels"], request)


def _r_frame(columns: Mapping[str, Any], about: Mapping[str, Any], request: Request) -> pd.DataFrame:
    columns = {str(name): values for name, values in columns.items()}
    table = pd.DataFrame({name: _r_column(columns[name]) for name in _chosen(columns, request)})
    if about["row.names"].dtype.kind == "U":
        table.index = about["row.names"].tolist()
    labels = {name: values.attrs for name, values in columns.items() if isinstance(values, pd.Series)}
    table.attrs = {"all_names": tuple(columns), "value_labels": labels}
    return table


def _r_column(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if getattr(values, "ndim", 1) == 2:  # scale() leaves a matrix of one column.
        return np.asarray(values)[:, 0] if values.shape[1] == 1 else list(np.asarray(values))
    if isinstance(values, dict):  # A list with names.
        return list(values.values())
    return np.asarray(values) if hasattr(values, "dims") else values


def _r_integers(values: Any, _: Any) -> Any:
    """bit64 keeps the bits of each integer in a double, and the least integer is its NA."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _r_labelled(values: Any, about: Mapping[str, Any]) -> pd.Series:
    column = pd.Series(_r_column(values))
    column = column.mask(column.isin(np.asarray(about.get("na_values", ()))))
    if "na_range" in about:
        column = column.mask(column.between(*about["na_range"]))
    labels: Any = about.get("labels")
    if hasattr(labels, "to_series"):
        column.attrs = {value: text for text, value in labels.to_series().dropna().items()}
    return column


def _chosen(names: Iterable[str], request: Request) -> list[str]:
    """The columns asked for; or else one, so that the caller can say which names are unknown."""
    names = list(names)
    return [name for name in names if request.wants(clean(name))] or names[:1]


def _decoded(text: str, encoding: str | None, errors: str = "strict") -> str:
    """Before Stata 14 a file does not name its code page, and pandas takes it for Latin-1."""
    try:
        return text.encode("latin-1").decode(encoding or "utf-8", errors)
    except UnicodeError:
        raise SemError(f"The text {text!r} is not in {encoding or 'utf-8'}. {CODE_PAGE_ADVICE}") from None


def _tidy(table: pd.DataFrame, names: Iterable[str], labels: Mapping[str, Any], request: Request) -> pd.DataFrame:
    if not len(table):
        raise SemError("It has no rows of data. Export the data again.")
    table.attrs = {}
    table = table.rename(columns=lambda name: clean(str(name)))
    for name in table:
        # These formats mark missing values themselves, so a text such as "NA" is a label.
        missing = missing_texts(request, name, usual=frozenset({""}))
        if isinstance(table[name].dtype, pd.CategoricalDtype):
            absent = [level for level in table[name].cat.categories if str(level) in missing]
            table[name] = table[name].cat.remove_categories(absent)
        elif pd.api.types.infer_dtype(table[name]) == "string":
            texts = table[name].map(clean, na_action="ignore")
            table[name] = texts.mask(texts.isin(missing))
    table.attrs = {"all_names": tuple(map(clean, names)), "value_labels": labels}
    return table
