"""Delimited text, as many programs and locales write it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from sdgmm._tables import Reading, limits, read_table
from sdgmm._tables.formats import text
from sdgmm._tables.grid import bulk
from sdgmm.common.errors import InputError

AB = {"a": [1.5, 3.0], "b": [2.0, 1234.25]}
INTEGERS = {"a": [1, 3], "b": [2, 4]}
UNNAMED = {"V1": [1, 3], "V2": [2, 4]}


@pytest.fixture
def notices():
    return []


@pytest.fixture(params=["by cell", "by Arrow"])
def load(tmp_path, notices, request, monkeypatch):
    if request.param == "by Arrow":
        monkeypatch.setattr(bulk, "ARROW_CHARACTERS", 0)

    def load(content, **choices):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(str(path), Reading(**choices), notices.append, lambda *_: None)

    return load


@pytest.fixture
def read(load):
    def read(content, **choices):
        table = load(content, **choices)
        return dict(zip(table.names, table.data.tolist(), strict=True))

    return read


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(text, "BATCH_CHARACTERS", 200)


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1.5,2\n3,1234.25\n",
        "a,b\r\n1.5,2\r3,1234.25",
        "a\tb\n1.5\t2\n3\t1234.25\n",
        "a|b\n1.5|2\n3|1234.25\n",
        "  a    b\n1.5 \t 2\n  3 1234.25  \n",
        "a\t\tb\n1.5\t2\n3\t\t1234.25\n",
        '"a" , "b"\n "1.5" , 2\n3 ,"1,234.25"\n',
        "a;b\n1,5;2\n3;1.234,25\n",
        "a;b\n1,5;2\n3;1\u202f234,25\n",
        "a;b\n1.5;2\n3;1’234.25\n",
        'a,b\n"1,5",2\n3,"1234,25"\n',
        "sep=:\na:b\n1.5:2\n3:1234.25\n",
        "a,b,\n1.5,2,\n3,1234.25,\n",
        "a,b\n1.5,2,\n3,1234.25\n",
        "\n,\na,b\n\n1.5,2\n  \n3,1234.25\n,\n,\n\x1a",
        "a,,b\n1.5,,2\n3,,1234.25\n",
        "# made by a program\n#version 2\na,b\n1.5,2\n3,1234.25\n",
        "# a b\n1.5 2\n3 1234.25\n",
        "# a,b\n1.5,2\n3,1234.25\n",
        "a,b\n+1.5\u00a0,2.\n3e0,1.23425D+03\n",
    ],
)
def test_spellings_of_one_table_read_alike_without_a_notice(read, notices, content):
    assert read(content) == AB
    assert notices == []


@pytest.mark.parametrize(
    ("content", "expected", "notice"),
    [
        ("Results\n\na,b\n1,2\n3,4\n", INTEGERS, "above the table"),
        ("Results 2024,\na,b\n1,2\n3,4\n", INTEGERS, "above the table"),
        ("Author,Ann\nRows,2\n\na,b\n1,2\n3,4\n", INTEGERS, "skipped 2 lines above"),
        ("size,size\na,b\n1,2\n3,4\n", INTEGERS, "above the table"),
        ("My nice little table\na b\n1 2\n3 4\n", INTEGERS, "above the table"),
        ("Results,\n1,2\n3,4\n", UNNAMED, "above the table"),
        ("Results\n1;2\n3;4\n", {"Results": [2, 4]}, "row labels"),
        ("a,b\nkg,(m/s)\n1,2\n3,4\n", INTEGERS, "units"),
        ("```csv\na,b\n1,2\n3,4\n```\nSource: a survey\n", INTEGERS, "below the table"),
        ("a,b\n1,2\n3,4\nSource: a survey,\n", INTEGERS, "below the table"),
        ("who,a,b\nx,1,2\ny,3,4\nTotal,4,6\n", INTEGERS, "totals"),
        ("a,b\n1,2\n# 9,9\n3,4\n", INTEGERS, "1 comment"),
        ("a,b\n1,2\n#N/A,9\n3,4\n", INTEGERS, "dropped 1 of 3"),
        ("colour,a,b\n#ff0000,1,2\n#00ff00,3,4\n", INTEGERS, "'colour'"),
        ("a,b\n9,NA\n?,9\n1,2\nNaN,9\n,9\n3,4\n", INTEGERS, "dropped 4 of 6 rows"),
        ("day,a,b\n01.02.2024,1,2\n2024-02-02,3,4\n", INTEGERS, "1 column of text or dates"),
        ("day,a,b\n5 Jan 2020,1,2\n6 Jan 2020,3,4\n", INTEGERS, "'day'"),
        ("id,a,b\n1_000,1,2\n2_000,3,4\n", INTEGERS, "'id'"),
        ('a,note,b\n1,"two\nlines, 7",2\n3,x,4\n', INTEGERS, "'note'"),
        ("a,b,c\n1,2,\n3,4,NA\n", INTEGERS, "1 empty column"),
        ('"","a","b"\n"1",1,2\n"2",3,4\n', INTEGERS, "row labels"),
        ('"a" "b"\n"1" 1 2\n"2" 3 4\n', INTEGERS, "row labels"),
        ('"a"\t"b"\n"x y"\t1\t2\n"z"\t3\t4\n', INTEGERS, "row labels"),
        ('"x"\n"1" 5\n"2" 6\n', {"x": [5, 6]}, "row labels"),
        ("Unnamed: 0,a,b\n0,1,2\n1,3,4\n", INTEGERS, "row labels"),
        (",0,1\n0,5,6\n1,7,8\n", {"0": [5, 7], "1": [6, 8]}, "--no-header"),
        ("0,1\n0.5,1.5\n", {"0": [0.5], "1": [1.5]}, "--no-header"),
        ("land,2019,2020\nx,1,2\ny,3,4\n", {"2019": [1, 3], "2020": [2, 4]}, "--no-header"),
        (
            "Source,a bank,,,\nland,2017,2018,2019,2020\nx,1,1,1,1\n",
            {str(year): [1] for year in range(2017, 2021)},
            "--no-header",
        ),
        ("1,2\t\n3,4\t\n", UNNAMED, "--header"),
        ("1\t\t2\n3\t4\n", UNNAMED, "--delimiter tab"),
        ("# of cars,who\n1,x\n", {"# of cars": [1]}, "'who'"),
        ("1,2\n3,4\n", UNNAMED, "--header"),
        ("1,2\n", {"V1": [1], "V2": [2]}, "--header"),
        ("x,1,2\ny,3,4\n", {"V2": [1, 3], "V3": [2, 4]}, "--header"),
        ("a,a,a.1\n1,2,3\n", {"a": [1], "a.2": [2], "a.1": [3]}, "'a.2'"),
        ("a,b\nTRUE,2\nFalse,4\n", {"a": [1, 0], "b": [2, 4]}, "true as 1"),
        ("a;b\n12,3 %;1\n0,7%;2\n", {"a": [0.123, 0.007], "b": [1, 2]}, "percentages"),
        ('a,b\n"$1,000.50",1\n-$2,2\n($3.25),3\n', {"a": [1000.5, -2, -3.25], "b": [1, 2, 3]}, "currency"),
        ('a,b\n"1,234",1\n"12,34,567",2\n', {"a": [1234, 1234567], "b": [1, 2]}, "--decimal ,"),
        ("Date,b\n45301,2.5-\n", {"Date": [45301], "b": [-2.5]}, "if they are dates"),
        ("a;b\n1,234;1\n", {"a": [1.234], "b": [1]}, "--decimal ."),
        ("a;b\n1.234;1,5\n", {"a": [1234], "b": [1.5]}, "thousands"),
        ("a b\n1,5 2\n3 1234,25\n", AB, "--delimiter ,"),
        ("Wert\n1,5\n2,25\n", {"Wert": [1.5, 2.25]}, "--delimiter ,"),
        ("a\n9007199254740993\n0.5\n", {"a": [2.0**53, 0.5]}, "rounded 1 integer"),
        ("a,b\n1,2\na,b\n3,4\n", INTEGERS, "repeating the header"),
        ("a\n123456789012345678901\n", {"a": [float(123456789012345678901)]}, "rounded 1 integer"),
    ],
)
def test_whatever_is_left_out_or_assumed_has_a_notice(read, notices, content, expected, notice):
    assert read(content) == expected
    assert notice in "\n".join(notices)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "no rows"),
        ("a,b\n", "no rows of data"),
        ("a,b\nx,y\nz,w\n", "no column is numeric"),
        ("a,b\n1,2\n3,4x\n5,6\n", "line 3, column 'b' holds '4x'"),
        ("a,b\n1,oops\n3,4\n", "line 2, column 'b' holds 'oops'"),
        ("who,b\nx,oops\ny,4\nz,5\n", "line 2, column 'b' holds 'oops'"),
        ("a,b\n1,n.d.\n2,n.d.\n3,4\n", "--na='n.d.'"),
        ("a\n1\n2\noops\n", "line 4, column 'a'"),
        ("1,oops,3\n4,5,6\n7,8,9\n", "line 1, column 2 holds 'oops'"),
        ("a,b\n1,2\n3\n5,6\n", "line 3 has 1 field where the table has 2"),
        ("a,b\n1,2\n1,2\n1,2\n3;4\n", "line 5 has 1 field"),
        ("a,b\n1,2\n3\n", "line 3 has 1 field"),
        ("a,b\n1,2\n3,4,5\n", "line 3 has 3 fields"),
        ("a,b\n1,2,3\n4,5\n", "line 2 has 3 fields"),
        ("a,b\n1.5,2,3\n4.5,5,6\n", "line 2 has 3 fields"),
        ("a,b,c\n1,2\n3,4,5\n6,7,8\n", "line 2 has 2 fields"),
        ("1,2\n3,4,5\n6,7,8\n", "line 2 has 3 fields|line 1 has 2 fields"),
        ("a,b\n1,-inf\n", "line 2, column 'b' is infinite"),
        ("a,b\n1,1e999\n", "line 2, column 'b' is infinite"),
        ("a,b\n1,\n,2\n", "every row has a missing value"),
        ('a,b\n1,"x\n2,y\n3,z\n', "line 2 has a quote that is never closed"),
        ('a,b\n1,"x\n2,y\n3,"z"\n', "line 2 has a quote that is never closed"),
        ("a\tb\n1,234\t5\n", "--decimal , for decimals or --decimal . for thousands"),
        ("a;b\n1.234;5\n", "--decimal . for decimals"),
        ("a;b\n1.5;2,5\n3.5;4,5\n", "line 2, column 'b' holds '2,5', but the decimal mark"),
        ("a,b\n5%,1\n7,2\n", "another unit"),
        ("a,b\n$5,1\n€7,2\n", "another unit"),
        ('{"a": [1, 2, 3]}', "JSON"),
        (bytes(range(256)) * 4, "not text"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "--encoding"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "choices", "expected"),
    [
        ("a\tb\n1,234\t5\n", {"decimal": ","}, {"a": [1.234], "b": [5]}),
        ("a\tb\n1,234\t5\n", {"decimal": "."}, {"a": [1234], "b": [5]}),
        ("a~b\n1~2\n3~4\n", {"delimiter": "~"}, INTEGERS),
        ("7,5\n1,2\n", {"header": True}, {"7": [1], "5": [2]}),
        ("2019,2020\n1,2\n", {"header": False}, {"V1": [2019, 1], "V2": [2020, 2]}),
        ("8,9\na,b\n1,2\n3,4\n", {"skip": 1}, INTEGERS),
        ("ż,b\n1,2\n".encode("cp1250"), {"encoding": "cp1250"}, {"ż": [1], "b": [2]}),
        ("a,b\n1,2\n-999.0,0\n5,n.d.\n6,-inf\n3,4\n", {"na": ("-999,n.d.", "inf")}, INTEGERS),
        ("a,b\n1,2\n-999,0\n3,4\n", {"na": ("-999",)}, INTEGERS),
        ("a,c,b\n1,x,2\n3,7,4\n", {"exclude": ("c",)}, INTEGERS),
        ("a,c,b\n1,,2\n3,7,4\n", {"columns": ("a", "3")}, INTEGERS),
        ('"x, y",x,z\n1,2,3\n', {"columns": ("z,x, y",)}, {"z": [3], "x, y": [1]}),
        (",a\n7,1\n", {"columns": ("1,a",)}, {"V1": [7], "a": [1]}),
        ("1,3\n2,4\n", {"variables": "rows"}, UNNAMED),
        (",p,q,r\na,1,NA,3\nb,2,9,4\nc,,,\n", {"variables": "rows", "exclude": ("c",)}, INTEGERS),
        ("a,1,3\nb,2,4\n", {"variables": "rows"}, INTEGERS),
    ],
)
def test_flags_settle_the_reading(read, content, choices, expected):
    assert read(content, **choices) == expected


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"columns": ("Hieght",)}, "did you mean 'height'"),
        ({"exclude": ("9",)}, "from 1 to 3"),
        ({"required": ("wieght",)}, "did you mean 'weight'"),
        ({"required": ("who",)}, "'who' is not numeric"),
        ({"required": ("height",), "exclude": ("2",)}, "--exclude"),
        ({"exclude": ("1,2,3",)}, "no column is left"),
        ({"missing": "error"}, "line 3, column 'weight' has no value"),
        ({"encoding": "klingon"}, "no encoding"),
        ({"sheet": "1"}, "--sheet does not apply"),
        ({"skip": 9}, "lower --skip"),
    ],
)
def test_flags_that_do_not_fit_the_file_are_refused(read, choices, message):
    with pytest.raises(InputError, match=message):
        read("who,height,weight\nx,1,2\ny,3,\n", **choices)


def test_a_required_position_counts_in_the_file_and_outlasts_the_selection(load):
    table = load("who,a,b,c\nx,1,2,3\n", columns=("c",), required=("2",))
    assert (table.names, table.required, table.data.tolist()) == (["c", "a"], (1,), [[3], [1]])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("Größe", encoding) for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
        ("Средняя температура воздуха", "cp1251"),
    ],
)
def test_encodings_are_detected(read, name, encoding):
    assert read(f"{name};b\r\n1,5;2\r\n".encode(encoding)) == {name: [1.5], "b": [2]}


def test_a_single_column_keeps_its_spaces_and_typographic_signs(read):
    assert read("body mass\n\u22121.5\n2\n") == {"body mass": [-1.5, 2]}


@pytest.mark.parametrize("label", ["", "x,"])
def test_integers_are_exact_to_the_ends_of_int64(load, label):
    values = [2**63 - 1, -(2**63), 2**53 + 1, 12]
    table = load(label + "a\n" + "".join(f"{label}{value}\n" for value in values))
    assert (table.data.dtype, table.data.tolist()) == (np.int64, [values])


@pytest.mark.parametrize(("label", "mark"), [("", "."), ("", ","), ("x;", "."), ("x;", ",")])
def test_floats_have_the_bits_of_pythons_float(load, label, mark):
    random = np.random.default_rng(0)
    cells = [f"{value:.25e}" for value in random.normal(size=300) * 10.0 ** random.integers(-300, 300, 300)]
    cells += ["2.2250738585072011e-308", "9007199254740993.0000001", "-0.0", "4.9e-324"]
    table = load(f"{label}a;b\n" + "".join(f"{label}{cell.replace('.', mark)};1\n" for cell in cells))
    assert table.data[0].tobytes() == np.array([float(cell) for cell in cells]).tobytes()


@pytest.mark.parametrize("index", [None, ["p", "q"], pd.to_datetime(["2024-01-01", "2024-01-02"])])
@pytest.mark.parametrize("options", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"index_label": False}])
def test_what_pandas_writes_reads_back(read, index, options):
    assert read(pd.DataFrame(AB, index=index).to_csv(**options)) == AB


@pytest.mark.usefixtures("small_batches")
class TestLateRows:
    START = "a;b\n" + "1;2\n" * 1000

    @pytest.mark.parametrize("last", ["0.5", "0,5"])
    def test_a_late_fraction_makes_the_table_float(self, read, last):
        assert read(f"{self.START}{last};3\n") == {"a": [1] * 1000 + [0.5], "b": [2] * 1000 + [3]}

    def test_a_late_decimal_comma_decides_the_earlier_rows(self, read):
        assert read("a;b\n" + "1.000;2\n" * 1000 + "3;0,5\n")["a"] == [1000] * 1000 + [3]

    def test_a_column_that_starts_empty_is_still_numeric(self, read):
        assert read("a,b\n" + "1,\n" * 1000 + "3,4\n") == {"a": [3], "b": [4]}

    def test_a_column_that_starts_with_numbers_can_be_text(self, read):
        assert list(read(self.START + "".join(f"1;x{n}\n" for n in range(1500)))) == ["a"]

    def test_a_footer_is_skipped(self, read):
        assert read(self.START + "\n(1000 rows)\n") == {"a": [1] * 1000, "b": [2] * 1000}

    def test_quoted_lines_may_cross_batches(self, read):
        assert read("a,note\n" + "".join(f'{n},"x\n7,y\n"\n' for n in range(500))) == {"a": list(range(500))}

    @pytest.mark.parametrize("line", ["1;x", "1;2;3", "1", "1;inf"])
    def test_a_late_fault_has_its_line(self, read, line):
        with pytest.raises(InputError, match="line 1002"):
            read(f"{self.START}{line}\n" + "1;2\n" * 100)


def test_the_heap_does_not_grow_with_the_file(load, monkeypatch):
    monkeypatch.setattr(text, "BATCH_CHARACTERS", 1 << 13)
    content = b"a,b,c,d,e,f,g,h\n" + b"1.5,2,3,4,5,6,7,8\n" * 100_000
    tracemalloc.start()
    table = load(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.data.sum(axis=1).tolist() == [150_000, *range(200_000, 900_000, 100_000)]
    assert peak < table.data.nbytes * 0.6


@pytest.mark.parametrize("above", [1, 24, 25, 26, 700])
def test_a_line_past_the_limit_is_refused_wherever_it_lies_in_a_batch(tmp_path, monkeypatch, above):
    monkeypatch.setattr(limits, "COLUMNS", 100)
    (path := tmp_path / "t.csv").write_text("a,b\n" + "1,2\n" * above + "," * 100 + "\n" + "3,4\n" * 50)
    with pytest.raises(InputError, match=f"line {above + 2} has more than 100 columns"):
        read_table(str(path), Reading(), print, lambda *_: None)
