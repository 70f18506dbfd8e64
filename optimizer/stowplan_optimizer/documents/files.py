"""Reads a file as UTF-8 bytes: unzips it, converts its encoding, and enforces the limits on size."""

import codecs
import gzip
import io
import os
import sys
import zlib
from pathlib import Path
from typing import IO

from stowplan_optimizer.errors import InputError

MOST_BYTES = 8 * 2**30
MOST_EXPANSION = 500  # real dumps shrink 10 to 100 times; a run of one byte shrinks 1,000 times
_ANY_EXPANSION_BELOW = 64 * 2**20
_CHUNK = 2**22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# With no mark, the zeros among the first four bytes tell the encoding, since every document starts in ASCII.
_ZEROS = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
_PACKED = {b"PK\x03\x04": "zip", b"BZh9": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}


def read_utf8(path: str | Path) -> bytes:
    """Read a file, or standard input for `-`: unzipped, and with no byte-order mark or other encoding."""
    try:
        if str(path) == "-":
            return _to_utf8(_unzipped(_read(sys.stdin.buffer)))
        with Path(path).open("rb") as file:
            _check_size(os.fstat(file.fileno()).st_size)
            return _to_utf8(_unzipped(_read(file)))
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("the gzip data is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None
    except MemoryError:
        raise InputError("does not fit in memory") from None


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"is larger than the limit of {MOST_BYTES // 2**30} GiB")


def _read(file: IO[bytes] | gzip.GzipFile, packed: io.BytesIO | None = None) -> bytes:
    content = io.BytesIO()
    while chunk := file.read(_CHUNK):
        content.write(chunk)
        _check_size(content.tell())
        if packed and content.tell() > max(_ANY_EXPANSION_BELOW, MOST_EXPANSION * packed.tell()):
            raise InputError(f"unzips to more than the limit of {MOST_EXPANSION} times its size")
        if content.tell() == len(chunk) and chunk.startswith(bytes(8)):
            raise InputError("is not text")
    return content.getvalue()


def _unzipped(data: bytes) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        packed = io.BytesIO(data)
        data = _read(gzip.GzipFile(fileobj=packed), packed)
    packing = next((name for start, name in _PACKED.items() if data.startswith(start)), None)
    if packing or data[257:263] in (b"ustar\0", b"ustar ") or data.startswith(b"\x1f\x8b"):
        raise InputError(f"is a {packing or ('gzip' if data[0] == 0x1F else 'tar')} archive; unpack it first")
    return data


def _to_utf8(data: bytes) -> bytes:
    marked = (encoding for mark, encoding in _MARKS.items() if data.startswith(mark))
    encoding = next(marked, None) or _ZEROS.get("".join("0" if byte else "1" for byte in data[:4]))
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise InputError(f"is damaged {encoding.upper()} text, at byte {error.start}") from None
    # Files that were joined keep their marks in the middle; old Windows tools end a file with Ctrl-Z.
    data = data.replace(codecs.BOM_UTF8, b"").removesuffix(b"\x1a")
    return data if b"\n" in data else data.replace(b"\r", b"\n")
