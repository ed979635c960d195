"""Tables as people save them."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from collecting import read
from hypothesis import given, settings
from hypothesis import strategies as st

from dsspline.errors import InputError
from dsspline.io.inspection import inspect_file
from dsspline.io.tables import csv_layout
from dsspline.io.tables.batches import read_table, write_table

PLAIN = "lon,lat,site,v\n-10.5,45.25,Évry,1234.5\n20,-5.5,Oslo,\n"
EUROPEAN = "lon;lat;site;v\n-10,5;45,25;Évry;1234,5\n20;-5,5;Oslo;\n"
SAVED = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "aligned": PLAIN.replace(",\n", ",NA\n").replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "quoted": '"lon","lat","site","v"\n"-10.5","45.25","Évry","1,234.5"\n"20","-5.5","Oslo",""',
    "decimal commas": EUROPEAN,
    "grouped with points": EUROPEAN.replace("1234", "1.234"),
    "grouped with spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "sep line": "sep=;\n" + EUROPEAN,
    "blank lines": "\n" + PLAIN.replace("\n", "\n,,,\n  \n"),
    "titles": "Survey,,,\nyear,2020,,\n\n" + PLAIN,
    "comments": "# Survey, of 2020\n" + PLAIN + "# end\n",
    "commented header": "# " + PLAIN,
    "units": PLAIN.replace("v\n", "v\ndegrees_east,degrees_north,,K\n"),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "short last row": PLAIN.replace(",\n", ""),
    "joined": PLAIN.replace("\n20", "\n\ufefflon,lat,site,v\n20"),
    "other numerals": PLAIN.replace("-", "−").replace("1234.5", "1.2345D+03"),
    **{gap: PLAIN.replace(",\n", f",{gap}\n") for gap in ("NA", "n/a", "NULL", "#DIV/0!", "-")},
    **{pack.__name__: pack.compress(PLAIN.encode()) for pack in (gzip, bz2, lzma)},
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def whole(path):
    return pd.concat(read_table(path), ignore_index=True)


@pytest.mark.parametrize("form", SAVED)
def test_ordinary_files_are_read_alike(saved, form):
    frame = whole(saved(SAVED[form]))
    assert list(frame) == ["lon", "lat", "site", "v"]
    assert frame.site.tolist() == ["Évry", "Oslo"]
    expected = [[-10.5, 45.25, 1234.5], [20, -5.5, np.nan]]
    np.testing.assert_array_equal(frame[["lon", "lat", "v"]].to_numpy(float), expected)


@pytest.mark.parametrize(
    "cells",
    [
        ["2020-02-01", "2020-02-13T07:30:00+01:00"],
        ["2020/02/01", "2020/2/13 6:30"],
        ["01/02/2020", "13/02/2020 06:30"],
        ["2/1/2020", "2/13/2020 6:30 AM"],
        ["01.02.2020", "13.02.2020 06:30:00"],
        ["1 Feb 2020", '"February 13, 2020 06:30"'],
    ],
)
def test_the_whole_column_settles_how_dates_are_written(saved, cells):
    frame = whole(saved("v,when\n" + "".join(f"1,{cell}\n" for cell in cells)))
    assert frame.when.tolist() == [pd.Timestamp("2020-02-01"), pd.Timestamp("2020-02-13 06:30")]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x,v\n1,1.234\n2,5.678\n", [1.234, 5.678]),
        ("x;v\n1;1,234\n2;5,678\n", [1.234, 5.678]),
        ("x;v\n1,5;1.234\n2;999\n", [1234, 999]),
        ('x,v\n1.5,"1,234"\n2,999\n', [1234, 999]),
        ("x;v\n1.250;1.234\n2.500;5.678\n", [1.234, 5.678]),
        ("v\n1,5\n2,25\n", [1.5, 2.25]),
        ("v\n1.5\n2\n", [1.5, 2]),
        (",v\n0,7\n1,8\n", [7, 8]),
        ("x,v\n#N/A,7\n1,8\n", [7, 8]),
    ],
)
def test_the_whole_file_settles_what_a_mark_means(saved, content, values):
    assert whole(saved(content)).v.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;v\n1;1.234\n2;999\n", "'1.234' on line 2, the mark may be a decimal or a thousands"),
        ("x,v\n01/02/2020,1\n03/04/2020,2\n", "either the day or the month"),
        ("x,v\n1,2\n\n2,ca. 3\n", "'v'.*holds text.*Line 4 has 'ca. 3'"),
        ("x,v\n1,2\n2,3\n2,3,5\n", "Line 4 of table.csv has 3 cells"),
        ("x,v\n1,2,5\n2,3,5\n", "Line 2 of table.csv has 3 cells"),
        ('x,v,note\n1,2,"open\n2,3,b\n3,4,c\n', "Line 2 of table.csv opens a quote"),
        ("x,v,v\n1,2,3\n", "no variable 'v'.*v_2, v_3"),
        ("1,2\n3,4\n", "has no header"),
        ("x,v\n", "no usable rows"),
        ("", "is empty"),
        ("<html><body>Log in", "web page"),
        ("x," * 600_000, "line of over 1,000,000"),
        (bytes(range(32)) * 50, "not a text file"),
        (gzip.compress(PLAIN.encode())[:-12], "Cannot read the table .*table.csv"),
    ],
    ids=range(14),
)
def test_what_cannot_be_read_for_sure_is_refused_with_its_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        read(saved(content), x=["x"])


def test_a_column_has_one_type_in_all_batches(saved, monkeypatch):
    monkeypatch.setattr(csv_layout, "BATCH_CELLS", 8)
    rows = "".join(f"{i},{i},{2**60 + i},0050{i}\n" for i in range(5))
    frames = list(read_table(saved(f"x,v,id,code\n{rows}5,0.5,,Évry\n".encode("cp1252"))))
    assert [len(frame) for frame in frames] == [2, 2, 2]
    assert {"".join(dtype.kind for dtype in frame.dtypes) for frame in frames} == {"ifiO"}
    assert (frames[0].id[1], frames[0].code[1], frames[2].code[1]) == (2**60 + 1, "00501", "Évry")


ROWS = st.tuples(
    st.floats(allow_nan=False),
    st.integers(-(2**62), 2**62),
    st.datetimes(pd.Timestamp("1700-01-01"), pd.Timestamp("2200-01-01")),
    st.just("") | st.text('aÉ東 ,;"#\n', max_size=6).map("<{}>".format),
    st.sampled_from(["", "", "", "\n", '# a "note\n', "  \n", "header"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(ROWS, min_size=1, max_size=30),
    delimiter=st.sampled_from(",;\t"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
    block_length=st.sampled_from([1, 200, 10_000]),
)
def test_values_and_line_numbers_survive_untidy_lines_wherever_blocks_end(
    tmp_path_factory, rows, delimiter, newline, encoding, block_length
):
    header = delimiter.join(["v", "count", "time", "site"]) + "\n"
    text, path = io.StringIO(), tmp_path_factory.mktemp("untidy") / "table.csv"
    # Plain rows come first and settle the layout, which is not what is tested here.
    rows = [(0.5, 1, pd.Timestamp("2020-01-01"), "a", "", csv.QUOTE_MINIMAL)] * 30 + rows
    text.write(header)
    for *cells, site, filler, quoting in rows:
        writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
        writer.writerow([*cells, site] if site else cells)
        text.write(header if filler == "header" else filler)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(csv_layout, "_BLOCK_LENGTH", block_length)
        path.write_text(text.getvalue(), encoding, newline=newline)
        frame = whole(path)
        path.write_text(text.getvalue() + delimiter.join("12345"), encoding, newline=newline)
        last_line = text.getvalue().count("\n") + 1
        with pytest.raises(InputError, match=f"Line {last_line} of table.csv has 5 cells"):
            whole(path)
    values, counts, times, sites, *_ = map(list, zip(*rows, strict=True))
    assert frame.v.to_numpy().tobytes() == np.array(values).tobytes()
    assert (frame["count"].tolist(), frame.time.tolist()) == (counts, times)
    assert frame.site.fillna("").tolist() == sites


@pytest.mark.parametrize("cell", ["0x1F", "+nan", "nan(1)"])
def test_what_only_pyarrow_takes_for_a_number_is_text(saved, cell):
    assert whole(saved(f"x,v\n1,2\n3,{cell}\n")).v.tolist() == ["2", cell]


def test_a_late_byte_settles_the_encoding(saved):
    content = "x,site\n" + "1,Oslo\n" * 5_000 + "2,Évry\n"
    assert whole(saved(content.encode("cp1252"))).site.iloc[-1] == "Évry"


def test_several_tables_are_pooled_and_tell_their_file(saved, tmp_path):
    saved(PLAIN, "a.csv")
    saved("v\tlat\tlon\n7\t1\t2\n", "b.tsv")
    with zipfile.ZipFile(tmp_path / "c.csv.zip", "w") as archive:
        archive.writestr("c.csv", "lon,lat,v\n3,4,8\n")
    names = ("lon", "lat", "granule")
    rows = read(tmp_path, x=names, labels=["granule"]).rows
    assert (rows.y.tolist(), rows.x["lon"].tolist()) == ([1234.5, 7, 8], [-10.5, 2, 3])
    assert rows.x["granule"].tolist() == ["a.csv", "b.tsv", "c.csv.zip"]
    saved("lon,lat,v\n1,2,high\n", "d.csv")
    with pytest.raises(InputError, match=r"text in d.csv.*Line 2 has 'high'"):
        read(tmp_path)


def test_a_table_needs_no_suffix_and_can_be_inspected(saved):
    assert "longitude 'lon' and latitude 'lat'" in inspect_file(saved(PLAIN, "export"))


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.csv.gz", "out.parquet"])
def test_written_tables_read_back(tmp_path, name):
    frame = pd.DataFrame(
        {
            "v": [-1 / 3, np.nan, 1e-300],
            "time": pd.to_datetime(
                ["2020-01-01", "2020-01-02 03:04:05.5", None], format="mixed"
            ).as_unit("us"),
            "site": ['a,"b"', "two\nlines", "東京"],
        }
    )
    write_table([frame[:1], frame[1:]], tmp_path / name)
    pd.testing.assert_frame_equal(
        whole(tmp_path / name), frame, check_dtype=False, check_exact=True
    )


def test_no_written_cell_is_a_formula(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "a\r=1", "-5"]
    write_table([pd.DataFrame({"=name": texts, "v": -1.5})], tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        first, second = zip(*csv.reader(file), strict=True)
    assert first == ("'=name", *(f"'{text}" for text in texts[:6]), "a\n=1", "-5")
    assert set(second[1:]) == {"-1.5"}
