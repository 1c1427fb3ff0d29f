"""Workbooks, Parquet, .npy, compression, standard input, the flags and the public data."""

import argparse
import bz2
import datetime
import gzip
import io
import lzma
import subprocess
import sys
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sdgmm._cli.flags import table_flags
from sdgmm._tables import Reading, find_column, read_table
from sdgmm.common.errors import InputError


def read(path, notices=None, **choices):
    return read_table(str(path), Reading(**choices), ([] if notices is None else notices).append, lambda *_: None)


def columns(table):
    return dict(zip(table.names, table.data.tolist(), strict=True))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def parquet(**arrays):
    pq.write_table(pa.table(arrays), buffer := io.BytesIO())
    return buffer.getvalue()


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "data").write_bytes(content)
        return tmp_path / "data"

    return saved


CSV = b"V1,V2\n1,2\n3,4\n"
FORMATS = {
    "csv": CSV,
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "xlsx": workbook(data=[["V1", "V2"], [1, 2], [3, 4]]),
    "parquet": parquet(V1=[1, 3], V2=[2, 4]),
    "npy": npy(np.array([[1, 3], [2, 4]])),
    "npy.gz": gzip.compress(npy(np.array([[1, 3], [2, 4]]))),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_the_format_is_told_by_content_in_a_file_and_on_standard_input(saved, monkeypatch, kind):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMATS[kind])))
    for table in (read(saved(FORMATS[kind])), read("-")):
        assert (columns(table), table.data.dtype) == ({"V1": [1, 3], "V2": [2, 4]}, np.int64)


@pytest.mark.parametrize("kind", list(FORMATS)[1:])
def test_a_file_that_is_cut_short_is_refused(saved, kind):
    with pytest.raises(InputError, match=r"cut short|damaged"):
        read(saved(FORMATS[kind][:-9]))


def test_a_missing_file_and_an_empty_folder_are_refused(tmp_path):
    for path, words in ((tmp_path / "absent.csv", "cannot read"), (tmp_path, "no Parquet files")):
        with pytest.raises(InputError, match=words):
            read(path)


def test_a_sheet_is_found_behind_a_cover_and_inside_margins(saved):
    day = datetime.date(2024, 1, 2)
    rows = [[None, "Title"], [], [None, "day", "a", "b"], [None, day, 1.234, "2,5"], [None, day, 0.1, 4]]
    path = saved(workbook(cover=[["version", 2]], data=rows))
    assert columns(read(path, notices := [])) == {"a": [1.234, 0.1], "b": [2.5, 4]}
    assert "read the sheet 'data'; give --sheet for 'cover'" in notices
    assert not any("row labels" in notice for notice in notices)
    assert columns(read(path, sheet="cover")) == {"V2": [2]}
    with pytest.raises(InputError, match="no sheet 'date'"):
        read(path, sheet="date")


def test_stray_text_in_a_sheet_has_the_row_that_the_spreadsheet_shows(saved):
    with pytest.raises(InputError, match="row 4, column 'a' holds 'x'"):
        read(saved(workbook(data=[[], ["a"], [1], ["x"], [2]])))


def test_parquet_keeps_float32_and_drops_nulls(saved):
    values = np.array([0.1, 0.2, 3], np.float32)
    table = read(saved(parquet(a=values, who=["x", None, "z"], b=pa.array([1, 2, None], pa.float32()))))
    assert (table.data.dtype, columns(table)) == (np.float32, {"a": values[:2].tolist(), "b": [1, 2]})


def test_parquet_integers_and_decimals_are_exact(saved):
    assert columns(read(saved(parquet(a=[2**62 + 1, None], b=[True, False])))) == {"a": [2**62 + 1], "b": [1]}
    assert columns(read(saved(parquet(a=[Decimal("0.1234567890123456789")])))) == {"a": [0.1234567890123456789]}


def test_the_index_of_a_pandas_parquet_file_is_left_out(tmp_path):
    pd.DataFrame({"a": [0.5, 2, 3]}, index=[7, 3, 4]).to_parquet(tmp_path / "data")
    assert columns(read(tmp_path / "data")) == {"a": [0.5, 2, 3]}


@pytest.mark.parametrize("dtype", ["f4", "i1", "c16", "?", ">f8"])
@pytest.mark.parametrize("order", "CF")
def test_an_array_is_mapped_in_its_own_dtype(saved, dtype, order):
    array = np.arange(6).reshape(2, 3).astype(dtype, order=order)
    path = saved(npy(array))
    data = read(path).data
    assert (data.dtype, data.tolist(), data.flags.writeable) == (array.dtype, array.tolist(), False)
    assert str(data.filename) == str(path)
    assert read(path, variables="columns").data.tolist() == array.T.tolist()


def test_an_arrays_variables_can_be_selected(saved):
    table = read(saved(npy(np.array([[1, 2], [3, 4], [5, np.inf]]))), columns=("V3",), required=("1",))
    assert (columns(table), table.required) == ({"V3": [5, np.inf], "V1": [1, 2]}, (1,))
    assert columns(read(saved(npy(np.arange(3))))) == {"V1": [0, 1, 2]}


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array(1.0), "0 dimensions"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
        (np.zeros((2, 0)), "empty"),
        (np.array([1, None]), "never loaded"),
        (np.zeros(2, "i4,f8"), "structured"),
        (np.array(["1"]), "not numbers"),
    ],
)
def test_an_array_that_is_no_matrix_of_numbers_is_refused(saved, array, message):
    with pytest.raises(InputError, match=message):
        read(saved(npy(array)))


def test_an_archive_is_not_taken_for_a_workbook(tmp_path):
    np.savez(tmp_path / "data.npz", a=np.arange(3), b=np.arange(3))
    with pytest.raises(InputError, match=r"zip archive of 'a\.npy'"):
        read(tmp_path / "data.npz")


def test_a_name_comes_before_a_position():
    assert [find_column(["2", "x", "y"], wanted) for wanted in ("2", "x", "3")] == [0, 1, 2]


def test_every_flag_reaches_the_reader():
    table_flags.configure(parser := argparse.ArgumentParser())
    assert table_flags.reading(parser.parse_args(["-"])) == Reading()
    flags = "- --variables rows --columns a,b --columns c --exclude d --na -999 --missing error --delimiter tab"
    flags += " --decimal , --encoding cp1250 --no-header --skip 2 --sheet data"
    assert table_flags.reading(parser.parse_args(flags.split())) == Reading(
        "rows", ("a,b", "c"), ("d",), (), ("-999",), "error", "\t", ",", "cp1250", False, 2, "data"
    )


def test_a_piped_csv_loads_no_heavy_library():
    script = (
        "import sys; from sdgmm._tables import Reading, read_table;"
        "print(read_table('-', Reading(), print, lambda *_: None).data.tolist(),"
        "{'pyarrow', 'python_calamine', 'charset_normalizer', 'pandas'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], input=CSV, capture_output=True, check=True)
    assert done.stdout.strip() == b"[[1, 3], [2, 4]] set()"


@pytest.mark.parametrize(
    ("name", "shape", "options"),
    [
        ("tables/winequality-red.csv", (1599, 12), {"sep": ";"}),
        ("tables/penguins.csv", (342, 5), {}),
        ("tables/USArrests.csv", (50, 4), {"index_col": 0}),
        ("tables/wine.csv", (178, 14), {"header": None}),
        ("tables/auto-mpg.data", (392, 8), {"header": None, "sep": r"\s+", "na_values": "?"}),
        ("tables/ENB2012_data.xlsx", (768, 10), None),
        ("nist/Filip.csv", (82, 2), {}),
        ("nist/Longley.csv", (16, 7), {}),
        ("nist/NoInt1.csv", (11, 2), {}),
        ("nist/Norris.csv", (36, 2), {}),
        ("nist/Pontius.csv", (40, 2), {}),
        ("nist/Wampler1.csv", (21, 2), {}),
        ("nist/Wampler3.csv", (21, 2), {}),
    ],
)
def test_public_data_reads_without_flags_as_pandas_reads_it_with_them(reference, name, shape, options):
    path = reference / name
    frame = (
        pd.read_excel(path, engine="openpyxl")
        if options is None
        else pd.read_csv(path, engine="pyarrow" if name.startswith("nist") else "c", **options)
    )
    frame = frame.select_dtypes("number").dropna(axis=1, how="all").dropna()
    table = read(path)
    assert table.data.T.shape == shape
    assert table.names == [name if isinstance(name, str) else f"V{name + 1}" for name in frame.columns]
    assert table.data.T.tolist() == frame.to_numpy().tolist()
