"""Whether a TIFF is whole. GDAL opens one that has lost its mask, its CRS or its fill value."""

from __future__ import annotations

import os
from typing import IO

import numpy as np

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
_BLOCK_TAGS = ((273, 279), (324, 325))  # The starts and lengths of strips, and of tiles.
_BIG_TIFF = 43


def check_tiff(path: str) -> None:
    """Fail unless every directory, every tag's value and every block lies inside the file."""
    with open(path, "rb") as file:
        tiff, seen = _Tiff(file), set()
        place = tiff.first_directory
        while place:
            if place in seen:
                raise OSError("its table of contents is damaged")
            seen.add(place)
            place = tiff.check_directory(place)


class _Tiff:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        self._is_little_endian = file.read(2) == b"II"
        self._word = 8 if self._array(2, "u2")[0] == _BIG_TIFF else 4
        self.first_directory = int(self._array(self._word, f"u{self._word}")[0])

    def check_directory(self, place: int) -> int:
        """Check one image, and give the place of the next."""
        word, count_bytes = f"u{self._word}", 8 if self._word == 8 else 2
        n_entries = int(self._array(place, f"u{count_bytes}")[0])
        entries = self._array(place + count_bytes, f"u2,u2,{word},{word}", n_entries)
        place += count_bytes
        values = {}
        for tag, kind, count, start in entries.tolist():
            place += entries.itemsize
            item_bytes = _TYPE_BYTES.get(kind, 1)
            start = start if count * item_bytes > self._word else place - self._word
            self._check(start + count * item_bytes)
            values[tag] = (start, f"u{item_bytes}", count)
        for tags in _BLOCK_TAGS:
            if all(tag in values for tag in tags):
                starts, lengths = (self._array(*values[tag]).astype(float) for tag in tags)
                n_blocks = min(len(starts), len(lengths))
                self._check((starts[:n_blocks] + lengths[:n_blocks]).max(initial=0))
        return int(self._array(place, word)[0])

    def _array(self, start: int, kind: str, count: int = 1) -> np.ndarray:
        dtype = np.dtype(kind).newbyteorder("<" if self._is_little_endian else ">")
        self._check(start + count * dtype.itemsize)
        self._file.seek(start)
        return np.frombuffer(self._file.read(count * dtype.itemsize), dtype)

    def _check(self, end: float) -> None:
        if end > self._size:
            raise OSError("it is cut short")
