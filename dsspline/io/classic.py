"""The length that a netCDF-3 file must have, from its header (formats CDF-1, 2 and 5)."""

from __future__ import annotations

from math import prod
from typing import IO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class _Header:
    def __init__(self, file: IO[bytes], version: int) -> None:
        self.file = file
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, n_bytes: int = 0) -> int:
        n_bytes = n_bytes or self.count_bytes
        data = self.file.read(n_bytes)
        if len(data) < n_bytes:
            raise OSError("it is cut short")
        return int.from_bytes(data)

    def type_bytes(self) -> int:
        if (code := self.number(4)) not in _TYPE_BYTES:
            raise OSError("its header is damaged")
        return _TYPE_BYTES[code]

    def skip_values(self, item_bytes: int = 1) -> None:
        self.file.seek(_padded(self.number() * item_bytes), 1)

    def entries(self) -> range:
        self.number(4)  # The list's tag.
        return range(self.number())

    def dimension(self) -> int:
        self.skip_values()
        return self.number()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()
            self.skip_values(self.type_bytes())

    def variable(self, dimensions: list[int]) -> tuple[bool, int, int]:
        """Whether it has records, where it begins, and its bytes (in one record)."""
        self.skip_values()
        shape = [dimensions[self.number()] for _ in range(self.number())]
        self.skip_attributes()
        n_bytes = self.type_bytes() * prod(filter(None, shape))
        self.number()  # Its size again, which overflows for large variables.
        return shape[:1] == [0], self.number(self.offset_bytes), n_bytes


def _padded(n_bytes: int) -> int:
    return -(-n_bytes // 4) * 4


def classic_length(file: IO[bytes], version: int) -> int:
    """Where the last value ends; the file stands just after its four-byte signature."""
    header = _Header(file, version)
    n_records = header.number()
    if n_records == 256**header.count_bytes - 1:  # Written as a stream, with no count.
        n_records = 0
    dimensions = [header.dimension() for _ in header.entries()]
    header.skip_attributes()
    variables = [header.variable(dimensions) for _ in header.entries()]
    in_record = [n_bytes for has_records, _, n_bytes in variables if has_records]
    stride = in_record[0] if len(in_record) == 1 else sum(map(_padded, in_record))
    ends = [
        begin + n_bytes + (n_records - 1) * stride * has_records
        for has_records, begin, n_bytes in variables
        if n_records or not has_records
    ]
    return max(ends, default=0)
