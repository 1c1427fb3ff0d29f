"""Layouts that real exports have, other programs' formats, the limits, and any bytes at all."""

import gzip
import io
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdgmm._tables import Reading, limits, read_table
from sdgmm._tables.formats import text
from sdgmm._tables.grid import bulk
from sdgmm.common.errors import InputError


def read(path, **choices):
    notices = []
    table = read_table(str(path), Reading(**choices), notices.append, lambda *_: None)
    return table, "\n".join(notices)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("awkward") / "data"

    def saved(content):
        path.unlink(missing_ok=True)  # an earlier table may still map it
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved


@pytest.mark.parametrize(
    ("name", "names", "variance", "notice"),
    [
        ("wavelength_header.csv", "400.0|402.0|404.0", 0.01, "--no-header"),
        ("wavelength_header_label.csv", "400|402|404", 0.01, "--no-header"),
        ("repeated_year_header.csv", "2020|2021", 1, "repeating the header"),
        ("sentinel.csv", "a|b", 3121.09, "--na=-99.99"),
        ("small.arff", "x|y|k", 1, "categories"),
        ("geo_series.txt", "GSM1|GSM2", 1, ""),
        ("two_tables.csv", "a|b", 1, "--skip 8"),
        ("footer_second_column.csv", "age|score", 100, "below the table"),
        ("yf_one.csv", "Close|Volume", 1, "one header"),
        ("yf_many.csv", "Close AAA|Close BBB|Volume AAA|Volume BBB", 1, "one header"),
        ("qualtrics.csv", "Q1|Q2", 35 / 12, "one header"),
        ("fred_dot.csv", "A|B", 1, "dropped 1"),
        ("wdi.csv", "2019 [YR2019]|2020 [YR2020]", 1, ""),
        ("eurostat.tsv", "2021|2020", 1, "flag"),
    ],
)
@pytest.mark.parametrize("arrow_from", [0, bulk.ARROW_CHARACTERS])
def test_reference_layouts(reference, monkeypatch, name, names, variance, notice, arrow_from):
    monkeypatch.setattr(bulk, "ARROW_CHARACTERS", arrow_from)
    table, notices = read(reference / "awkward" / name)
    assert (table.names, table.data[0].var(ddof=1)) == (names.split("|"), pytest.approx(variance, rel=1e-5))
    assert notice in notices


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("named_plus_wavelength.csv", "line 2"),
        ("matrix_market.mtx", "MatrixMarket"),
        ("libsvm.txt", "libsvm"),
        ("small.dta", "Stata"),
    ],
)
def test_reference_files_that_are_refused(reference, name, message):
    with pytest.raises(InputError, match=message):
        read(reference / "awkward" / name)


def test_reference_archives_and_the_remedies_that_notices_name(reference):
    folder = reference / "awkward"
    assert np.array_equal(read(folder / "one.npz")[0].data, np.load(folder / "one.npz")["x"])
    assert np.array_equal(read(folder / "one_csv.zip")[0].data.T, pd.read_csv(folder / "one_csv.zip"))
    assert read(folder / "sentinel.csv", na=("-99.99",))[0].data[0].tolist() == [1, 2, 3]
    assert read(folder / "two_tables.csv", skip=8)[0].data.tolist() == [[10, 30], [20, 15]]
    assert read(folder / "named_plus_wavelength.csv", skip=1, header=True)[0].data[0].tolist() == [0.1, 0.2, 0.3]
    assert read(folder / "named_plus_wavelength.csv", header=True)[0].data[0, 0] == 400


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (",left,,right,\nid,x,y,x,y\np,1,2,3,4\n", {"left x": [1], "left y": [2], "right x": [3], "right y": [4]}),
        ("900;800;700\n0,5;0,25;1\n1;2;0,75\n", {"900": [0.5, 1], "800": [0.25, 2], "700": [1, 0.75]}),
        ("2019,2020\n1,2\n2019,2020\n3,4\n", {"2019": [1, 3], "2020": [2, 4]}),
        ("a,b\n1,2\n3,4\n\nc,d,e\n5,6,7\n8,9,1\n2,3,4\n", {"a": [1, 3], "b": [2, 4]}),
        ("a,b\n1,2\n\n3,4\n", {"a": [1, 3], "b": [2, 4]}),
        ("1,2,3\n4,5,6\n7,8,9\n", {"V1": [1, 4, 7], "V2": [2, 5, 8], "V3": [3, 6, 9]}),
        ("@RELATION r\n@ATTRIBUTE 'a b' REAL\n@attribute c string\n@DATA\n1,'x, y'\n%\n?,z\n2,w\n", {"a b": [1, 2]}),
        ("t,a\n5 s,1\n3 d,2\n", {"a": [1, 2]}),
    ],
)
def test_other_layouts_of_the_same_kinds(saved, content, expected):
    table, _ = read(saved(content))
    assert dict(zip(table.names, table.data.tolist(), strict=True)) == expected


def test_a_long_axis_among_values_of_its_own_size_is_never_taken_for_data(saved):
    rows = np.random.default_rng(0).integers(100, 5000, (6, 20))
    for axis, outcome in ((np.arange(200, 4200, 200), None), (np.sort(rows[0]), "--header")):
        path = saved("\n".join(",".join(map(str, row)) for row in [axis, *rows[1:]]))
        if outcome:
            with pytest.raises(InputError, match=outcome):
                read(path)
        else:
            assert read(path)[0].data.T.tolist() == rows[1:].tolist()


@pytest.mark.parametrize(
    ("values", "code"),
    [([-9.99, -1.5, 2, 0.5], "-9.99"), ([1, 999, 3, 2], "999"), ([40, -9, 90], "-9"), ([99, 80, 60], None)],
)
def test_codes_for_missing_are_pointed_out_and_kept(saved, values, code):
    table, notices = read(saved("a\n" + "\n".join(map(str, values))))
    assert table.data.tolist() == [values]
    assert f"--na={code}" in notices if code else not notices


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"<stata_dta><header>", "Stata"),
        (b"$FL2@(#) IBM SPSS", "SPSS"),
        (bytes(12) + b"\xc2\xea\x81\x60", "SAS"),
        (b"HEADER RECORD*******LIBRARY", "SAS"),
        (bytes(512) + b"\x89HDF\r\n", "HDF5"),
        (b"# made by a tool\n0 0:1\n1\n", "libsvm"),
        (gzip.compress(b"RDX3\nX\n", mtime=0), "R data"),
    ],
)
def test_other_formats_are_refused_by_name(saved, start, name):
    with pytest.raises(InputError, match=name):
        read(saved(start))


def test_large_integers_beside_floats_stay_exact(saved):
    times = [1_600_000_000_000_000_000 + 10 * k for k in range(4)]
    for content, choices in (
        ("x,t\n" + "".join(f"0.5,{t}\n" for t in times), {}),
        ("x" + ",0.5" * 4 + "\nt," + ",".join(map(str, times)), {"variables": "rows", "header": False}),
    ):
        assert read(saved(content), **choices)[0].variables().rows(1, 2)[0].tolist() == [times]


def test_the_limits(saved, monkeypatch):
    with pytest.raises(InputError, match="1,000,000 columns"):
        read(saved(b"1," * (limits.COLUMNS + 1)))
    monkeypatch.setattr(limits, "LINE_BYTES", 2 << 20)
    with pytest.raises(InputError, match="longer than 2 MiB"):
        read(saved(b"a,b\n" + b"1" * (4 << 20)))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1 << 20)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"1,2\n" * (2 << 20))
    for packed in (gzip.compress(b"1,2\n" * (2 << 20)), buffer.getvalue()):
        with pytest.raises(InputError, match="250 times"):
            read(saved(packed))


def workbook(**cells):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1, 2], [3, 4]):
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("place", ["Z1048576", "XFD1048576", "XFD2", "A1048576"])
def test_a_stray_cell_is_left_out(saved, place):
    table, notices = read(saved(workbook(**{place: 7})))
    assert (table.data.tolist(), place in notices) == ([[1, 3], [2, 4]], True)


def test_a_sheet_that_spans_too_much_is_refused(saved):
    with pytest.raises(InputError, match="50,000,000 cells"):
        read(saved(workbook(**{f"XFD{row}": 1 for row in range(900_000, 900_030)})))


def outcome(path):
    try:
        table, notices = read(path)
    except InputError as error:
        return str(error)
    assert table.data.ndim == 2
    assert len(table.names) == len(table.data)
    assert np.isfinite(table.data).all() or "NUMPY" in str(path.read_bytes()[:8])
    return table.names, table.data.tobytes(), notices, {row: each.tolist() for row, each in table.exact.items()}


PIECES = [
    *',,,;\t \n\n\n\r".:#-%e0123ab',
    "NA",
    "1e999",
    "2020",
    "9007199254740993",
    "Total",
    "\0",
    "é",
    "@data",
    "2.0 p",
]
CELLS = ["1", "2.5", "-3", "", "NA", "x", "y", '"4"', '"p,q"', "5%", "$6", "1e3", " 7", "true", "2024-01-02", "Total"]
CELLS += ["9007199254740993", "#", "a", "b", "inf", "0x1F", "1_0", "+8", ".", "1.", "USD 3", "4 EUR", "-", "null"]


@settings(max_examples=400)
@given(st.one_of(st.binary(max_size=80), st.lists(st.sampled_from(PIECES), max_size=40).map("".join)))
def test_any_bytes_give_a_table_or_an_input_error(saved, content):
    assert outcome(saved(content))


def intact_files():
    np.save(array := io.BytesIO(), np.eye(2))
    np.savez_compressed(archive := io.BytesIO(), np.eye(2))
    pq.write_table(pa.table({"a": [1, 2], "b": [0.5, None]}), parquet := io.BytesIO())
    return [workbook(), gzip.compress(b"a\n1\n", mtime=0), *(each.getvalue() for each in (array, archive, parquet))]


@settings(max_examples=300)
@given(st.sampled_from(intact_files()), st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), max_size=3))
def test_damaged_files_give_a_table_or_an_input_error(saved, content, damage):
    content = bytearray(content)
    for place, byte in damage:
        content[int(place * len(content))] = byte
    with suppress(InputError):
        assert read(saved(bytes(content)))[0].data.ndim == 2


@settings(max_examples=400)
@given(st.lists(st.tuples(*[st.sampled_from(CELLS + ["1", "2"] * weight) for weight in (0, 40, 40)]), max_size=8))
def test_arrow_reads_a_batch_as_the_cells_would_be_read(saved, rows):
    path = saved("n,a,b\nu,1,2\nv,3,4\n" + "".join(",".join(row) + "\n" for row in rows))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BATCH_CHARACTERS", 12)
        by_cell = outcome(path)
        patch.setattr(bulk, "ARROW_CHARACTERS", 0)
        assert outcome(path) == by_cell
