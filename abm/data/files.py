"""Gets the bytes and the text of a file: in any common encoding, packed or not, and not too big."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from abm.errors import InputError

MOST_BYTES = 1_000_000_000  # of a file or a folder, once unpacked
MOST_CELLS = 200_000_000  # of a Parquet file
MOST_FILES = 100_000
ZIP = b"PK\x03\x04"
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_CHUNK = 1 << 26
_MARKS = (  # UTF-32 first, as its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """A text file in any common encoding, with plain line ends."""
    return decode(read_bytes(path), str(path))


def decode(data: bytes, source: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Save it as plain text, in UTF-8.")
    if "\r" not in text:
        return text
    if text.count("\r") == text.count("\r\n"):
        return text.replace("\r", "")
    return re.sub(r"\r+\n|\r", "\n", text)


def recode(data: bytes, source: str) -> bytes:
    """As `decode`, but in UTF-8. Most files are that already, and are not copied."""
    if data.isascii() and b"\0" not in data and b"\r" not in data:
        return data
    return decode(data, source).encode(errors="replace")


def check_size(size: int, source: str, most: int | None = None) -> None:
    most = MOST_BYTES if most is None else most
    if size > most:
        raise InputError(
            f"{source} holds more than the limit of {most / 1e6:,g} MB, once unpacked. "
            "Keep fewer rows or columns."
        )


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path.stat().st_size, str(path))
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(MOST_BYTES + 1)  # a pipe
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    check_size(len(data), str(path))
    return data


def _zstandard(packed: io.BytesIO) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(packed, "zstd")


_PACKINGS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": _zstandard,
}


def unpacked(data: bytes, source: str) -> bytes:
    """What a compressed file holds. Much is first counted, so that too much costs no memory."""
    opener = next((how for mark, how in _PACKINGS.items() if re.match(mark, data)), None)
    if opener is None:
        return data
    try:
        with opener(io.BytesIO(data)) as stream:
            size = len(first := stream.read(_CHUNK))
            check_size(size, source)
            while more := len(stream.read(_CHUNK)):
                check_size(size := size + more, source)
        if size == len(first):
            return bytes(first)
        with opener(io.BytesIO(data)) as stream:
            return bytes(stream.read())
    except DAMAGE as error:
        raise damaged(source, "a compressed file", error) from None


def damaged(source: str, kind: str, error: BaseException) -> InputError:
    cause = str(error).split("\n")[0][:200]
    return InputError(f"{source} cannot be read as {kind} ({cause}). Save or copy it again.")
