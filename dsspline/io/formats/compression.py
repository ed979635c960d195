"""Granules in gzip, bzip2, xz or zip."""

from __future__ import annotations

import bz2
import gzip
import lzma
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dsspline.wording import listed

MAX_UNPACKED_BYTES = 16 * 2**30
COMPRESSED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zip")

_SIGNATURES = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ\0": "xz", b"PK\x03\x04": "zip"}
_OPENERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_PIECE_BYTES = 2**20
_ZIP_HEADER = struct.Struct("<8xH16xHH")  # The method, and the lengths of the name and the extras.


def compression_of(start: bytes) -> str | None:
    """How a file with these first bytes is compressed."""
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)


def unpacked_start(start: bytes) -> bytes:
    """As much of the start of a compressed file as its own start gives; of bzip2, seldom any."""
    kind, n_bytes = compression_of(start), 4096
    with suppress(OSError, zlib.error, lzma.LZMAError, struct.error):
        if kind == "gzip":
            return zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(start, n_bytes)
        if kind == "bzip2":
            return bz2.BZ2Decompressor().decompress(start, n_bytes)
        if kind == "xz":
            return lzma.LZMADecompressor().decompress(start, n_bytes)
        while start.startswith(b"PK\x03\x04"):  # Folders are members too, with nothing in them.
            method, *lengths = _ZIP_HEADER.unpack_from(start)
            start = start[_ZIP_HEADER.size + sum(lengths) :]
            if method == zipfile.ZIP_DEFLATED:
                stream = zlib.decompressobj(-zlib.MAX_WBITS)
                start = stream.decompress(start, n_bytes) or stream.unused_data
        return start
    return b""


def unpack(path: str, kind: str, copy: str, is_granule: Callable[[str], bool]) -> None:
    """Write what a compressed file holds to `copy`. Of a zip, that is its one granule."""
    n_bytes = 0
    with open(copy, "wb") as target:
        for piece in _pieces(path, kind, is_granule):
            if (n_bytes := n_bytes + len(piece)) > MAX_UNPACKED_BYTES:
                raise OSError(
                    f"it unpacks to over {MAX_UNPACKED_BYTES / 2**30:g} GB, the limit for a "
                    "temporary copy; unpack it yourself"
                )
            target.write(piece)


def _pieces(path: str, kind: str, is_granule: Callable[[str], bool]) -> Iterator[bytes]:
    try:
        with _member(path, is_granule) if kind == "zip" else _OPENERS[kind](path) as source:
            while piece := source.read(_PIECE_BYTES):
                yield piece
    except EOFError:
        raise OSError("it is cut short") from None
    except (zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
        raise OSError(f"it is a damaged or incomplete {kind} file ({error})") from None
    except OSError as error:
        if kind == "bzip2" and error.errno is None:  # It has no error of its own.
            raise OSError(f"it is a damaged or incomplete {kind} file ({error})") from None
        raise


@contextmanager
def _member(path: str, is_granule: Callable[[str], bool]) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive:
        # macOS adds a hidden file of the same suffix beside each.
        files = [own for own in archive.infolist() if not own.is_dir()]
        files = [own for own in files if not own.filename.rpartition("/")[2].startswith(".")]
        members = [own for own in files if is_granule(own.filename)] or files
        if len(members) != 1:
            names = listed((own.filename for own in members), 4) or "nothing"
            raise OSError(f"it is a zip of {names}, and not of one granule; unpack it")
        if members[0].flag_bits & 1:
            raise OSError("it is a zip with a password; unpack it")
        with archive.open(members[0]) as member:
            yield member
