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
from functools import partial
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from dsspline.errors import InputError
from dsspline.io.locations import Location

BATCH_CELLS = 500_000
MAX_LINE_LENGTH = 1_000_000

_BLOCK_LENGTH = 1_000_000
_MAX_LINE_BYTES = 4 * MAX_LINE_LENGTH
_SAMPLE_LINES = 1_000
_DELIMITERS = ("\t", ";", "|", ",", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,:/'’\s TZ+-]*([eEdD][-+]?\d+)?")
_SPACE = r"[\t\v\f\x1c-\x1f\x85\pZ]"  # What str.strip removes, within a line.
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


def _cleaned(lines: Iterable[str], name: str) -> Iterator[str]:
    for line in lines:
        if len(line) >= MAX_LINE_LENGTH:
            raise InputError(
                f"{name} has a line of over {MAX_LINE_LENGTH:,} characters. "
                "Save it as CSV, with one row on each line."
            )
        # Joined files have a byte-order mark in the middle; DOS ends a file with Ctrl-Z.
        yield line.lstrip("\ufeff").rstrip("\x1a\0")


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
    with _bytes(location) as file, io.TextIOWrapper(file, encoding) as text:
        lines = iter(partial(text.readline, MAX_LINE_LENGTH), "")
        sample = list(islice(_cleaned(lines, location.name), _SAMPLE_LINES))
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
    shares = [_share_numeric(row) for _, row in rows]
    data = [i for i, (_, row) in enumerate(rows) if len(row) == width and shares[i]]
    # Lines such as "year,2020" may stand above the header, so look past a few rows of numbers.
    first = next((i for i in data if 2 * _filled(rows[i][1]) > width), data[0] if data else 1)
    above = rows[: first or int(shares[0] < 0.5)]
    above = above or _commented_header(sample[: rows[0][0] - 1], delimiter, width)
    regular = sum(len(row) == width for _, row in rows) / len(rows)
    score = (width > 1) + regular + sum(shares) / len(rows) - 0.5 * (delimiter == " ")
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
    is_units = below and (
        any(_UNIT.fullmatch(cell) for cell in below[0][1])
        or above[place][1][0][:1] == below[0][1][0][:1] == "#"
    )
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


def batches(location: Location, layout: Layout) -> Iterator[pa.Table]:
    """Rows of data as columns of unpadded text, and last their line numbers; at least one batch."""
    size = max(1, BATCH_CELLS // len(layout.header))
    waiting, n_read = _table([], len(layout.header)), layout.n_above
    # Latin-1 carries UTF-8 through unchanged, so that only the line ends are translated.
    source, target = ("latin-1",) * 2 if layout.encoding == "utf-8" else (layout.encoding, "utf-8")
    with _bytes(location) as file, io.TextIOWrapper(file, source) as text:
        rest = (line.encode(target) for line in iter(partial(text.readline, _MAX_LINE_BYTES), ""))
        list(islice(rest, n_read))
        while block := text.read(_BLOCK_LENGTH).encode(target) + next(rest, b""):
            rows, n_read = _read_block(block, rest, n_read, layout, location.name)
            waiting = pa.concat_tables([waiting, rows])
            while len(waiting) > size:
                yield waiting[:size]
                waiting = waiting[size:]
    yield waiting


def _table(columns: Iterable[Any], width: int) -> pa.Table:
    kinds = [pa.large_string()] * width + [pa.int64()]
    schema = pa.schema((str(place), kind) for place, kind in enumerate(kinds))
    return pa.table(list(columns) or [[]] * len(kinds), schema)


def _read_block(
    block: bytes, rest: Iterator[bytes], above: int, layout: Layout, name: str
) -> tuple[pa.Table, int]:
    """The rows that start in a block of lines, and the number of the last line read.

    pyarrow parses the block. From each line that gives no plain row of data, the rules for untidy
    lines read on to the end of the next row, which may lie beyond the block.
    """
    try:
        if not block.isascii():
            pa.array([block]).cast(pa.string())
    except pa.ArrowInvalid:
        block.decode()  # Slower, but its error is the one that tells of a wrong encoding.
    columns, is_row = _parse(_plain_lines(block, layout.delimiter), layout)
    places = np.flatnonzero(is_row)
    table = _table([*columns, places + above + 1], len(columns))
    for cells in ([""] * len(columns), layout.header, layout.units):
        if len(cells) == len(columns):
            is_row[places[_equal_rows(columns, cells)]] = False
    if is_row.all():
        return table, above + len(is_row)
    lines, mended, end = block.splitlines(keepends=True), [], 0
    for start in np.flatnonzero(~is_row).tolist():
        if start >= end:
            ahead = chain(map(lines.__getitem__, range(start, len(lines))), rest)
            rows = _data_rows(_cleaned(map(bytes.decode, ahead), name), above + start, layout, name)
            line, row = next(rows, (0, []))
            end = line - above if row else len(lines)
            is_row[start:end] = False
            mended += [(*map(str.strip, row), line)] if row else []
    parts = [table.filter(is_row[places]), _table(zip(*mended, strict=True), len(columns))]
    table = pa.concat_tables(parts)
    return table.take(pc.sort_indices(table[-1])), above + max(end, len(lines))


def _plain_lines(block: bytes, delimiter: str) -> bytes:
    """The block, with those lines left blank that pyarrow might misread."""
    block += b"" if block.endswith(b"\n") else b"\n"
    # pyarrow puts no limit on the length of a cell, and takes only some delimiters.
    step = csv.field_size_limit() // 2
    is_long = any(block.find(b"\n", i, i + step) < 0 for i in range(0, len(block), step))
    if is_long or delimiter in '"\0' or not delimiter.isascii():
        return b"\n" * block.count(b"\n")
    if any(byte in block for byte in b'"#`\xef\x1a\0'):  # A byte-order mark starts with EF.
        mark = rf"\x{ord(delimiter):02x}"
        bare, opened = rf'[^"\n{mark}]', r'"(?:[^"\n]|"")*'
        # A quote within a bare cell, one that its line does not close, or text after it.
        stray = rf'(?:(?:{bare}*|{opened}"){mark})*(?:{bare}+"|{opened}(?:$|"{bare}))'
        quote = '.*"' if delimiter == " " else stray
        block = _replaced(block, rf"^(?:[#`]|.*[\x{{feff}}\x1a\x00]|{quote}).*", "")
    if delimiter == " ":
        block = _replaced(_replaced(block, f"^{_SPACE}+|{_SPACE}+$", ""), "  +", " ")
    return block


def _replaced(data: bytes, pattern: str, by: str) -> bytes:
    text = pa.scalar(data, pa.string())
    return pc.replace_substring_regex(text, f"(?m){pattern}", by).as_buffer().to_pybytes()


def _parse(data: bytes, layout: Layout) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """The columns of the lines that are blank or as wide as the header, and which those are."""
    names, ragged = [f"f{place}" for place in range(len(layout.header))], []

    def skip(row: Any) -> str:
        ragged.append(row.number - 1)
        return "skip"

    delimiter = layout.delimiter if data.lstrip(b"\n") else ","
    table = arrow_csv.read_csv(
        pa.BufferReader(data),
        # With threads, pyarrow does not know the number of a row.
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        arrow_csv.ParseOptions(
            delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=skip
        ),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
        ),
    )
    fits = np.ones(len(table) + len(ragged), bool)
    fits[ragged] = False
    return list(map(_unpadded, table.columns)), fits


def _unpadded(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    # Every kind of space has a byte that, with its sign, is at most 32. Most columns have none.
    texts = (np.frombuffer(chunk.buffers()[2] or b"", np.int8) for chunk in cells.chunks)
    is_bare = all(text.min(initial=127) > 32 for text in texts)
    return cells if is_bare else pc.utf8_trim_whitespace(cells)


def _equal_rows(columns: list[pa.ChunkedArray], cells: Iterable[str]) -> np.ndarray:
    equal = np.ones(len(columns[0]), bool)
    for column, cell in zip(columns, cells, strict=True):
        if equal.any():
            equal &= np.asarray(pc.equal(column, pa.scalar(cell, column.type)))
    return equal


def _data_rows(
    lines: Iterator[str], above: int, layout: Layout, name: str
) -> Iterator[tuple[int, list[str]]]:
    width, previous = len(layout.header), above
    headings = [list(cells) for cells in (layout.header, layout.units) if cells]
    for line, row in _rows(lines, layout.delimiter):
        line += above
        if line > previous + 1:
            _check_quotes(row, layout, f"Line {previous + 1:,} of {name}")
        previous = line
        if len(row) != width:
            row = _evened(row, layout, f"Line {line:,} of {name}")
        # Files that were joined repeat their header.
        if not any(row[0].strip() == h[0] and list(map(str.strip, row)) == h for h in headings):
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
