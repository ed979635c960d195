"""What a column of text holds. Every cell has a say, and what is ambiguous stays text."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dsspline.io.decode.times import parse_dates

_MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing"}
_MISSING |= {"<na>", "\\n", "-", "--", "---", "–", "—", ".", "?", "nd", "n.d.", "#na", "#n/a"}
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?", "(null)"}
# NDBC's mark of a gap. It is also a code, as of Myanmar, which a column of text keeps.
_GAP_CODE = "MM"
_SPACES = " \u00a0\u202f\u2009'’"
_PLAIN_SIGNS = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_DAY_AND_MONTH = r"^(\d\d?)[/.-] ?(\d\d?)[/.-] ?(\d{4})\b,?"
_MONTH_NAME = r"(?i)(?:^|[^a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"

# A reading gives the values of filled cells, missing where a cell cannot be read that way.
Parser = Callable[[pd.Series], pd.Series]


def _cast(cells: pd.Series, kind: pa.DataType) -> pd.Series:
    """pyarrow's reading, or ArrowInvalid. It is quick, and agrees with ours on plain cells."""
    texts = pa.array(cells)
    texts[:1].cast(kind)  # A cast is slow to fail where every cell does.
    return pd.Series(np.asarray(texts.cast(kind)), cells.index, copy=False)


def _numbers(cells: pd.Series, decimal: str, grouping: str) -> pd.Series:
    with suppress(pa.ArrowInvalid):
        if decimal == ".":
            return _cast(cells, pa.float64())
        if not cells.str.contains(".", regex=False).any():
            return _cast(cells.str.replace(",", ".", regex=False), pa.float64())
    if cells.str.contains("[−－＋．，０-９]").any():
        cells = cells.str.translate(_PLAIN_SIGNS)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][-+]?\d+)?"
    cells = cells.where(cells.str.fullmatch(rf"[-+]?(?:{number}|inf|infinity)", case=False))
    if cells.str.contains(f"[{grouping}{_SPACES}dD]").any():
        cells = cells.str.replace(f"[{grouping}{_SPACES}]", "", regex=True)
        cells = cells.str.replace("[dD]", "e", regex=True)
    return cells.str.replace(decimal, ".", regex=False).astype("float64[pyarrow]").astype(float)


def _integers(cells: pd.Series) -> pd.Series:
    with suppress(pa.ArrowInvalid):
        # pyarrow would also take 0x1F, and more digits.
        digits = pc.ascii_ltrim(pa.array(cells), "-")
        if np.all(pc.ascii_is_decimal(digits)) and np.max(pc.binary_length(digits), initial=0) < 19:
            return _cast(cells, pa.int64()).astype("Int64")
    whole = cells.where(cells.str.fullmatch(r"[-+]?(?:\d{1,18}|[1-8]\d{18})")).str.lstrip("+")
    return whole.astype("int64[pyarrow]").astype("Int64")


def _truths(cells: pd.Series) -> pd.Series:
    return cells.str.lower().map({"true": True, "false": False}).astype("boolean")


def _dates(cells: pd.Series, order: str) -> pd.Series:
    if order == "ymd":
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                times = _cast(cells, pa.timestamp("us", zone))
                # Which other years can be read depends on the version of pandas.
                if times.min().year > 1677 and times.max().year < 2262:
                    return times
        named = cells.str.contains(_MONTH_NAME) & cells.str.contains(r"\b\d{4}\b")
        usable = cells.str.match(r"\d{4}([-/.]\d|\d{4}T)") | named
    else:
        # Nobody writes the month first with full stops.
        usable = cells.str.match(_DAY_AND_MONTH) & ~(cells.str.match(r"\d+\.") & (order == "mdy"))
    if not usable.any():
        return pd.Series(pd.NaT, cells.index, "M8[us]")
    if order != "ymd":
        parts = r"\3-\2-\1" if order == "dmy" else r"\3-\1-\2"
        cells = cells.str.replace(_DAY_AND_MONTH, parts, regex=True)
    return parse_dates(cells.where(usable))


_PARSERS: dict[str, Parser] = {
    "integer": _integers,
    "point": partial(_numbers, decimal=".", grouping=","),
    "comma": partial(_numbers, decimal=",", grouping="."),
    "truth": _truths,
    "ymd": partial(_dates, order="ymd"),
    "dmy": partial(_dates, order="dmy"),
    "mdy": partial(_dates, order="mdy"),
}
_RIVALS = (("point", "comma"), ("dmy", "mdy"))


def _filled(cells: pd.Series) -> pd.Series:
    # No word for a gap ends in a digit, so the last byte clears most cells.
    texts = pa.array(cells)
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    last = np.frombuffer(data or b" ", np.uint8)[ends[1:] - 1]
    missing = (last < ord("0")) | (last > ord("9")) | (ends[1:] == ends[:-1])
    if missing.any():
        words = cells[missing]
        missing[missing] = words.str.lower().isin(_MISSING) | (words == _GAP_CODE)
    return cells[~missing] if missing.any() else cells


def convert(cells: pd.Series, reading: str) -> pd.Series:
    """The values of cells, which are indexed by line, under the reading of their column."""
    if reading == "text":
        codes, labels = cells.factorize()
        # Labels that look alike must be one label.
        labels = labels.where(labels != "").str.normalize("NFC").str.replace("\u00a0", " ")
        return pd.Series(labels.array.take(codes), cells.index)
    return _PARSERS[reading](_filled(cells)).reindex(cells.index)


@dataclass
class Votes:
    """What the cells of one column, seen so far, allow it to be.

    Attributes
    ----------
    failures : reading -> the line and text of the first cell that rules it out.
    doubt : the first cell that rival readings give different values.
    all_marked : every cell has a full stop or a comma; kept up only while a doubt can arise.
    has_gap_code : some cell is MM.
    is_code : some cell, such as 00501, would lose its leading zeros as a number.
    code_digits : the least digits of such a cell. Shorter ones are padded months, days or hours.
    """

    failures: dict[str, tuple[int, str]] = field(default_factory=dict)
    doubt: tuple[int, str] | None = None
    n_filled: int = 0
    all_marked: bool = True
    has_gap_code: bool = False
    is_code: bool = False
    code_digits: int = 5

    def add(self, cells: pd.Series) -> None:
        """Weigh more cells."""
        if not self.possible():
            return
        given, cells = cells, _filled(cells)
        if len(cells) < len(given) and not self.has_gap_code:
            self.has_gap_code = bool((given == _GAP_CODE).any())
        self.n_filled += len(cells)
        # The first few rule out most readings, at little cost.
        for part in (cells.iloc[:20], cells.iloc[20:]):
            self._weigh(part)
        if self.allows("integer"):
            padded = cells[cells.str.startswith("0")]
            self.is_code |= bool(padded.str.match(rf"0\d{{{self.code_digits - 1}}}").any())

    def _weigh(self, cells: pd.Series) -> None:
        if self.doubt and self.possible() == ["point", "comma"]:
            # More cells such as 280.125 tell nothing new, and are slow to read as thousands.
            cells = cells[~cells.str.fullmatch(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")]
        if self.all_marked and (self.doubt or self.allows("comma")):
            unmarked = cells[~cells.str.contains(".", regex=False)]
            self.all_marked = bool(unmarked.str.contains(",", regex=False).all())
        values = {}
        for name in self.possible() if len(cells) else []:
            # Whole numbers are the same under either decimal mark.
            if not (name in ("point", "comma") and self.allows("integer")):
                values[name] = self._try(name, cells)
        for first, second in _RIVALS:
            if self.doubt is None and {first, second} <= set(values) & set(self.possible()):
                self.doubt = _first(cells, values[first] != values[second])

    def _try(self, name: str, cells: pd.Series) -> pd.Series:
        values = _PARSERS[name](cells)
        if failure := _first(cells, values.isna()):
            self.failures[name] = failure
        return values

    def possible(self) -> list[str]:
        """The readings that no cell rules out, the plainest first."""
        return [name for name in _PARSERS if name not in self.failures]

    def allows(self, reading: str) -> bool:
        """Whether no cell rules a reading out."""
        return reading not in self.failures


def _first(cells: pd.Series, marked: pd.Series) -> tuple[int, str] | None:
    places = np.flatnonzero(marked.to_numpy(bool))
    return (int(cells.index[places[0]]), cells.iloc[places[0]]) if len(places) else None


def decide(columns: Sequence[Votes], delimiter: str, has_units: bool) -> list[tuple[str, str]]:
    """Each column's reading; for "text", also a sentence on why it is not numbers or dates.

    A column of nothing but MM is one of numbers if another has MM among numbers, or if the table
    `has_units` in a row that starts with #, as NDBC's have.
    """
    shown = {column.possible()[0] for column in columns if len(column.possible()) == 1}
    marks = shown & {"point", "comma"}
    if not marks:
        doubts = [c.doubt[1] for c in columns if c.doubt and c.allows("point") and c.all_marked]
        marks = _customary_marks(doubts, delimiter)
    shown = (shown - {"point", "comma"}) | marks
    if any(c.has_gap_code and c.n_filled and c.allows("point") for c in columns) or has_units:
        shown.add(_GAP_CODE)
    return [_decide(column, shown, delimiter) for column in columns]


def _customary_marks(doubts: list[str], delimiter: str) -> set[str]:
    """Several columns with three digits after one mark in every cell are not all thousands."""
    found = {"comma" if "," in text else "point" for text in doubts}
    return found if len(doubts) > 1 and delimiter != "," else set()


def _decide(column: Votes, shown: set[str], delimiter: str) -> tuple[str, str]:
    possible = column.possible()
    if not column.n_filled:
        is_text = column.has_gap_code and _GAP_CODE not in shown
        return ("text", f"Its cells are all {_GAP_CODE!r}.") if is_text else ("point", "")
    if not possible:
        line, text = max(column.failures.values())
        hint = " Write dates as 2020-01-31." if re.match(r"\d+[/-]\d+[/-]", text) else ""
        return "text", f"Line {line:,} has {text[:40]!r}.{hint}"
    if column.is_code and possible[0] == "integer":
        return "text", "Its cells have leading zeros, as codes do."
    if column.doubt is None or len(possible) == 1:
        return possible[0], ""
    if len(backed := shown.intersection(possible)) == 1:
        return backed.pop(), ""
    line, text = column.doubt
    if possible[0] == "dmy":
        return "text", (
            f"In {text!r} on line {line:,}, either the day or the month may come first. "
            "Write dates as 2020-01-31."
        )
    # Semicolons separate the cells where the decimal mark is a comma.
    if ("," in text) == (delimiter == ";"):
        return "comma" if "," in text else "point", ""
    return "text", (
        f"In {text!r} on line {line:,}, the mark may be a decimal or a thousands separator. "
        "Save the table with decimal points and no thousands separators."
    )
