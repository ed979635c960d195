"""The cells of a delimited text file, however it was saved."""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

from dsspline.errors import InputError
from dsspline.io.locations import Location

BATCH_CELLS = 500_000
MAX_LINE_LENGTH = 1_000_000

_SAMPLE_LINES = 1_000
_DELIMITERS = ("\t", ";", "|", ",", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,:/'’\s TZ+-]*([eEdD][-+]?\d+)?")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|deg\w*|°\w?|utc")


@dataclass(frozen=True)
class Layout:
    """How a file is written.

    Attributes
    ----------
    header : the cells of the header row.
    units : those of a row of units below it; empty if there is none.
    n_above : the lines above the first row of data.
    """

    encoding: str
    delimiter: str
    header: tuple[str, ...]
    units: tuple[str, ...]
    n_above: int

    @property
    def names(self) -> list[str]:
        """Distinct names. A name given twice goes to neither column, so neither is used unseen."""
        uses = Counter(self.header)
        return [
            name if name and uses[name] == 1 else f"{name or 'column'}_{place}"
            for place, name in enumerate(self.header, 1)
        ]


@contextmanager
def _bytes(location: Location) -> Iterator[IO[bytes]]:
    """The file's content, decompressed whatever its name."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(location.open())
        start = file.read(10)
        file.seek(0)
        if start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            file = stack.enter_context(archive.open(_only_member(archive, location)))
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            import pyarrow as pa

            file = io.BufferedReader(pa.input_stream(file, compression="zstd"))
        elif start.startswith(b"\x1f\x8b"):
            file = stack.enter_context(gzip.open(file))
        elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
            file = stack.enter_context(bz2.open(file))
        elif start.startswith(b"\xfd7zXZ"):
            file = stack.enter_context(lzma.open(file))
        yield file


def _only_member(archive: zipfile.ZipFile, location: Location) -> str:
    names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
    if len(names) != 1:
        raise InputError(
            f"{location.name} is a workbook or an archive of several files. Save or extract the "
            "one table as CSV."
        )
    return names[0]


def encodings(location: Location) -> list[str]:
    """The encodings to try, in order."""
    with _bytes(location) as file:
        start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return [encoding]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return ["utf-16-be" if even > odd else "utf-16-le"]
    if start.rstrip(b"\0").count(0) > max(2, len(start) / 100):
        raise InputError(f"{location.name} is not a text file. Save the table as CSV or Parquet.")
    return ["utf-8", "cp1252", "latin-1"]


@contextmanager
def _lines(location: Location, encoding: str) -> Iterator[Iterator[str]]:
    def cleaned(text: io.TextIOWrapper) -> Iterator[str]:
        while line := text.readline(MAX_LINE_LENGTH):
            if len(line) == MAX_LINE_LENGTH:
                raise InputError(
                    f"{location.name} has a line of over {MAX_LINE_LENGTH:,} characters. "
                    "Save it as CSV, with one row on each line."
                )
            # Joined files have a byte-order mark in the middle; DOS ends a file with Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a\0")

    with _bytes(location) as file, io.TextIOWrapper(file, encoding) as text:
        yield cleaned(text)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank or comments, each with the number of its last line."""
    between_rows = True

    def uncommented() -> Iterator[str]:
        nonlocal between_rows
        for line in lines:
            comment = between_rows and _is_comment(line, delimiter)
            between_rows = False
            yield "\n" if comment else line.strip() + "\n" if delimiter == " " else line

    reader = csv.reader(uncommented(), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        between_rows = True
        if "".join(row).strip():
            yield reader.line_num, row


def _is_comment(line: str, delimiter: str) -> bool:
    # "#N/A" and "#12" are cells, and "#" alone heads a column of row numbers.
    if not line.startswith("#"):
        return line.startswith("```")
    return line[1:2] in " #\r\n" or delimiter not in line


def find_layout(location: Location, encoding: str) -> Layout:
    """Find the delimiter and the header from the first lines."""
    with _lines(location, encoding) as lines:
        sample = list(islice(lines, _SAMPLE_LINES))
    if "".join(sample[:5]).lstrip().lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError(f"{location.name} is a web page, not a table. Fetch it again.")
    delimiters: tuple[str, ...] = _DELIMITERS
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\W*', sample[0], re.IGNORECASE)):
        delimiters, sample[0] = (declared[1],), "\n"
    guesses = [_guess(sample, encoding, delimiter) for delimiter in delimiters]
    _, layout = max(guesses, key=lambda guess: guess[0])
    if layout is None:
        raise InputError(
            f"{location.name} {'has no header' if ''.join(sample).strip() else 'is empty'}. "
            "A table needs a first row that names its columns."
        )
    return layout


def _guess(sample: list[str], encoding: str, delimiter: str) -> tuple[float, Layout | None]:
    """The layout under one delimiter, and how much like a table it makes the sample look."""
    try:
        rows = [(line, [cell.strip() for cell in row]) for line, row in _rows(sample, delimiter)]
    except csv.Error:
        return -1.0, None
    if not rows:
        return -1.0, None
    width = Counter(len(row) for _, row in reversed(rows)).most_common(1)[0][0]
    data = [i for i, (_, row) in enumerate(rows) if len(row) == width and _share_numeric(row)]
    # Lines such as "year,2020" may stand above the header, so look past a few rows of numbers.
    first = next((i for i in data if 2 * _filled(rows[i][1]) > width), data[0] if data else 1)
    above = rows[: first or int(_share_numeric(rows[0][1]) < 0.5)]
    above = above or _commented_header(sample[: rows[0][0] - 1], delimiter, width)
    regular = sum(len(row) == width for _, row in rows) / len(rows)
    numeric = sum(_share_numeric(row) for _, row in rows) / len(rows)
    score = (width > 1) + regular + numeric - 0.5 * (delimiter == " ")
    if not above:
        return score - 1.0, None
    (line, header), units = _header_and_units(above)
    header = header[: max(place for place, cell in enumerate(header, 1) if cell)]
    fits = max(_filled(row) for _, row in rows[first : first + 5] or above) <= len(header)
    layout = Layout(encoding, delimiter, tuple(header), tuple(units[1]), max(line, units[0]))
    unsplit = len(header) == 1 and (width > 1 or bool(re.search("[,;\t|]", header[0])))
    return score + fits - 2 * unsplit, layout


def _header_and_units(
    above: list[tuple[int, list[str]]],
) -> tuple[tuple[int, list[str]], tuple[int, list[str]]]:
    """The fullest of the rows above the numbers, and a row of units that follows it."""
    place = max(range(len(above)), key=lambda i: _filled(above[i][1]))
    below = above[place + 1 : place + 2]
    is_units = below and any(_UNIT.fullmatch(cell) for cell in below[0][1])
    return above[place], below[0] if is_units else (0, [])


def _commented_header(lines: list[str], delimiter: str, width: int) -> list[tuple[int, list[str]]]:
    """NumPy writes the header as a comment."""
    bare = [line.lstrip("# ") for line in lines]
    rows = [(line, [cell.strip() for cell in row]) for line, row in _rows(bare, delimiter)]
    return [(line, row) for line, row in rows if len(row) == width][-1:]


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _share_numeric(row: list[str]) -> float:
    return sum(bool(_NUMERIC.fullmatch(cell)) for cell in row) / len(row)


def batches(location: Location, layout: Layout) -> Iterator[tuple[list[int], list[list[str]]]]:
    """Rows of data, all as wide as the header, with their line numbers; at least one batch."""
    size = max(1, BATCH_CELLS // len(layout.header))
    with _lines(location, layout.encoding) as lines:
        rows = _data_rows(islice(lines, layout.n_above, None), layout, location.name)
        batch = list(islice(rows, size))
        while True:
            yield [line for line, _ in batch], [row for _, row in batch]
            if not (batch := list(islice(rows, size))):
                return


def _data_rows(lines: Iterator[str], layout: Layout, name: str) -> Iterator[tuple[int, list[str]]]:
    width, header = len(layout.header), list(layout.header)
    previous = layout.n_above
    for line, row in _rows(lines, layout.delimiter):
        line += layout.n_above
        if line > previous + 1:
            _check_quotes(row, layout, f"Line {previous + 1:,} of {name}")
        previous = line
        if len(row) != width:
            row = _evened(row, layout, f"Line {line:,} of {name}")
        # Files that were joined repeat their header.
        if row[0].strip() != header[0] or [cell.strip() for cell in row] != header:
            yield line, row


def _check_quotes(row: list[str], layout: Layout, place: str) -> None:
    """A quote that is never closed swallows the rows below it."""
    for cell in row:
        swallowed = [line.split(layout.delimiter) for line in cell.splitlines()[1:]]
        if any(len(cells) == len(layout.header) and _share_numeric(cells) for cells in swallowed):
            raise InputError(f"{place} opens a quote that runs on over other rows. Close it.")


def _evened(row: list[str], layout: Layout, place: str) -> list[str]:
    """Trailing empty cells are often left off, or added."""
    width = len(layout.header)
    if "".join(row[width:]).strip() or (len(row) < width and layout.delimiter == " "):
        raise InputError(
            f"{place} has {len(row)} cells, and the header has {width}. Name every column, and "
            f"put cells that hold {layout.delimiter!r} in quotes."
        )
    return row[:width] + [""] * (width - len(row))
