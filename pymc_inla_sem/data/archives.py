"""The one data file inside a zip, gzip, bzip2 or xz archive."""

import io
import re
import zipfile
from pathlib import PurePosixPath

from pymc_inla_sem.data.readers import reading_with
from pymc_inla_sem.errors import SemError, listing

MOST_BYTES = 500_000_000
# A workbook spends some thirty bytes of XML on a cell.
MOST_WORKBOOK_BYTES = 1_000_000_000

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_STREAMS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}
_DATA_SUFFIXES = {".csv", ".tsv", ".dat", ".xlsx", ".xls", ".ods", ".sav", ".zsav", ".dta", ".rds", ".parquet"}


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
