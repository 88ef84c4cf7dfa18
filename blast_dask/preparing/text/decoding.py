"""From bytes to lines of text, whatever the compression, encoding and line ends."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from charset_normalizer import from_bytes

from blast_dask.errors import BlastError
from blast_dask.preparing.files import File, reading
from blast_dask.sizes import SIZES

_WIDE_ENCODINGS = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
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


@contextmanager
def open_lines(
    file: File, encoding: str | None = None, examined: int | None = None
) -> Iterator[Iterator[str]]:
    """Give the lines of a file, without their ends. `examined` is as for `lines_of`."""
    with reading(file.label, "a text table"), file.open_decompressed() as stream:
        yield lines_of(file.label, stream, encoding, examined)


def lines_of(
    place: str, stream: IO[bytes], encoding: str | None, examined: int | None = None
) -> Iterator[str]:
    """Decode a stream as Unicode, or else in the user's `encoding` or Windows-1252.

    The choice is made on its first `examined` bytes, by default more than a table's piece has.
    """
    start = stream.read(examined or 2 * SIZES.text_piece_bytes)
    if stream.read(1):
        start = start.rstrip(bytes(range(128, 256)))  # The last character may be cut in two.
        stream.seek(0)
    else:
        stream = io.BytesIO(start)
    for magics, advice in _OTHER_FORMATS.items():
        if start[:100].lstrip().startswith(magics):
            raise BlastError(f"{place} is {advice}.")
    # The library takes numbers and punctuation for a mess, so its judgement of the text is asked
    # only for the order of bytes. Otherwise the first encoding that fits is right.
    if is_wide(start):
        found = from_bytes(start, cp_isolation=_WIDE_ENCODINGS, threshold=1000).best()
    else:
        candidates, start = ["utf_8", encoding or "cp1252"], start[:1] if start.isascii() else start
        found = from_bytes(
            start, steps=1, chunk_size=1, cp_isolation=candidates, threshold=1000
        ).best()
    if found is None:
        raise _undecodable(place)
    try:
        text = io.TextIOWrapper(stream, found.encoding)
        while line := text.readline(SIZES.longest_line_bytes + 1):
            if len(line) > SIZES.longest_line_bytes:
                raise BlastError(
                    f"{place} has a line beyond the limit of {SIZES.longest_line_bytes:,} "
                    "characters. Check that it is a table; if so, save it with the longer axis in "
                    "rows."
                )
            # Old DOS programs end a file with Ctrl-Z, and joined files have marks in the middle.
            yield line.rstrip("\n\x1a").lstrip("\ufeff")
    except UnicodeDecodeError:
        raise _undecodable(place) from None


def is_wide(start: bytes) -> bool:
    """Tell whether text that starts so has two or four bytes for a character."""
    return 10 * start[:4096].count(0) > len(start[:4096])


def _undecodable(place: str) -> BlastError:
    return BlastError(
        f"{place} is a binary file of no known format, or text in another code page. If it is "
        "text, save it as UTF-8, or name its code page with encoding= (--encoding)."
    )


def check_encoding(encoding: object) -> None:
    try:
        b"a".decode(encoding, "ignore")  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError):
        raise BlastError(
            f"encoding={encoding!r:.60} is not known. Give one of Python's names, such as "
            "'cp1251', 'shift_jis', 'gbk' or 'mac_roman'."
        ) from None
