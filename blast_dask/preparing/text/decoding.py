"""From bytes to lines of text, whatever the compression, encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager

from blast_dask.errors import BlastError
from blast_dask.preparing.files import File, reading
from blast_dask.sizes import SIZES

UTF8 = "utf-8-sig"
SNIFFED_BYTES = 2**18
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    (b"X\n\0\0", b"RDX", b"RDA"): "an R data file, where text is needed. Use write.csv in R",
    (b"\x89HDF", b"PAR1", b"\x93NUMPY", b"PK\x03\x04", b"\x1f\x8b"): (
        "a compressed binary file. Decompress it first"
    ),
    (b"%%MatrixMarket",): "a Matrix Market file. End its name with .mtx",
    (b"%PDF", b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"): (
        "a document or web page, perhaps from a failed download. Fetch the data file itself"
    ),
}
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19]")
_UNDECODED = re.compile("[\udc80-\udcff]")
# Western text has lone accents and Windows punctuation. Runs of high bytes mean another
# script, and the other bytes below 0xA0 mean a Mac or DOS code page.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81-\x84\x86-\x90\x98\x9a-\x9f]")


@contextmanager
def open_lines(file: File, encoding: str | None = None) -> Iterator[Iterator[str]]:
    """The lines of a file, without their ends. Bytes that are not UTF-8 are left for `Repair`.

    `encoding` is the user's, and yields to what the file itself shows.
    """
    with reading(file.label, "a text table"), file.open_decompressed() as stream:
        found = find_encoding(file.label, stream.read(SNIFFED_BYTES), encoding)
        stream.seek(0)
        try:
            errors = "surrogateescape" if found == UTF8 else "strict"
            with io.TextIOWrapper(stream, found, errors) as text:
                yield _lines(file.label, text)
        except UnicodeDecodeError as error:
            if found != encoding:
                raise
            near = error.object[max(0, error.start - 20) : error.end + 20]
            raise BlastError(
                f"{file.label} is not in the encoding {encoding!r}, as {near!r} shows. "
                "Correct encoding= (--encoding), or save the file as UTF-8."
            ) from None


def lines_of(place: str, data: bytes) -> Iterator[str]:
    """The lines of some bytes of a UTF-8 file."""
    return _lines(place, io.TextIOWrapper(io.BytesIO(data), UTF8, "surrogateescape"))


def check_encoding(encoding: object) -> None:
    try:
        b"a".decode(encoding, "ignore")  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError):
        raise BlastError(
            f"encoding={encoding!r:.60} is not known. Give one of Python's names, such as "
            "'cp1251', 'shift_jis', 'gbk' or 'mac_roman'."
        ) from None


class Repair:
    """Reads text that is not UTF-8 as Windows-1252 where that is plausible, and remembers it."""

    def __init__(self, place: str) -> None:
        self._place = place
        self.example: str | None = None

    def __call__(self, text: str) -> str:
        if text.isascii() or not _UNDECODED.search(text):
            return text
        raw = text.encode("utf-8", "surrogateescape")
        if _NOT_WESTERN.search(raw):
            raise BlastError(
                f"{self._place} is not in UTF-8, and the code page of {raw[:60]!r} cannot be told. "
                "Name it with encoding= (--encoding), such as 'cp1251', or save the file as UTF-8."
            )
        repaired = _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252"), text)
        self.example = self.example or repaired
        return repaired


def find_encoding(place: str, sniffed: bytes, given: str | None) -> str:
    start = sniffed[:4096]
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for magics, advice in _OTHER_FORMATS.items():
        if start.lstrip().startswith(magics):
            raise BlastError(f"{place} is {advice}.")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if given is not None and not _is_surely_utf8(sniffed):
        return given
    if _CONTROL_BYTES.search(start):
        raise BlastError(
            f"{place} is a binary file of no known format. Give a text table, .h5ad, Cell Ranger "
            "output, Parquet, .npy, .xlsx, .rds or Zarr."
        )
    return UTF8


def _is_surely_utf8(start: bytes) -> bool:
    """Text in a code page hardly ever passes for UTF-8, unless it is all ASCII."""
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(start).isascii()
    except UnicodeDecodeError:
        return False


def _lines(place: str, text: io.TextIOWrapper) -> Iterator[str]:
    while line := text.readline(SIZES.longest_line_bytes + 1):
        if len(line) > SIZES.longest_line_bytes:
            raise BlastError(
                f"{place} has a line beyond the limit of {SIZES.longest_line_bytes:,} characters. "
                "Check that it is a table; if so, save it with the longer axis in rows."
            )
        # Old DOS programs end a file with Ctrl-Z, and joined files have marks in the middle.
        yield line.rstrip("\n\x1a").lstrip("\ufeff")
