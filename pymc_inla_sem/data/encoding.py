"""The bytes of a text file to UTF-8 with plain line ends."""

import codecs

from pymc_inla_sem.errors import SemError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGE_ADVICE = (
    "Name the code page with encoding=, such as 'cp1252' (Western European), 'cp1250' (Central European), "
    "'cp1251' (Cyrillic), 'gbk' (Chinese), 'cp932' (Japanese) or 'cp949' (Korean)."
)


def require_encoding(encoding: str) -> None:
    """Refuse a name that is not that of a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise SemError(f"encoding={encoding!r} is not a known encoding. {CODE_PAGE_ADVICE}") from None


def as_utf8(content: bytes, encoding: str | None, errors: str = "strict") -> bytes:
    """The text in UTF-8, without a byte-order mark, every line ending in a line feed."""
    encoding = _marked_encoding(content, encoding) or encoding or _unmarked_encoding(content)
    if encoding != "utf-8" or not content.isascii():
        content = _decode(content, encoding, errors).lstrip("\ufeff").encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in content:  # Padding of fixed-width exports.
        content = content.replace(b"\0", b" ")
    content = content.removesuffix(b"\x1a")  # The end-of-file mark of DOS programs.
    return content if content.endswith(b"\n") else content + b"\n"


def _marked_encoding(content: bytes, asked: str | None) -> str | None:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if marked and asked and not marked.startswith(codecs.lookup(asked).name.removesuffix("-sig")):
        raise SemError(f"Its byte-order mark says {marked}, not encoding={asked!r}. Leave out encoding=.")
    return marked


def _unmarked_encoding(content: bytes) -> str:
    """UTF-16 if every other byte tends to be zero, as it is for digits and separators; otherwise UTF-8."""
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _decode(content: bytes, encoding: str, errors: str) -> str:
    try:
        return content.decode(encoding, errors)
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(encoding, "replace")
        line = before.count("\n") + before.count("\r") - before.count("\r\n") + 1
        nearby = content[max(error.start - 12, 0) : error.end + 12].decode(encoding, "replace")
        raise SemError(f"Line {line} is not {encoding} text, near {nearby!r}. {CODE_PAGE_ADVICE}") from None
