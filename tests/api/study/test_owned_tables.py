"""An owner's file or frame, read as a format 2 study describes it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from in_memory import write_study

import sdgmm
from sdgmm._study.holdings import described
from sdgmm._study.terms import read_terms
from sdgmm._tables import Reading
from sdgmm._tables.raw import grid

NAN = np.nan
SEX = {"levels": {"female": [0, "F"], "male": [1, "M"]}}
FRAME = pd.DataFrame({"id": ["a", "b", "c", "d"], "age": [50.5, None, -9, 61], "sex": ["F", "1", None, "M"]})


@pytest.fixture
def load(tmp_path):
    def load(data, names, reading=None, columns=None, **keys):
        stacked = keys.get("split") == "observations"
        path = write_study(
            tmp_path, {"own": names, "other": names if stacked else ["z"]}, **{"split": "variables"} | keys
        )
        if columns:
            path.write_text(path.read_text().replace('"own" = {', f'"own" = {{ columns = {columns},'))
        if isinstance(data, str):
            (tmp_path / "data.csv").write_text(data)
            data = tmp_path / "data.csv"
        load.said.clear()
        return described.load(data, read_terms(path), "own", reading or Reading(), load.said.append)

    load.said = []
    return load


def assert_columns(table, **expected):
    for name, values in expected.items():
        np.testing.assert_array_equal(table.columns[name], values)


def saved(write, name):
    return lambda folder: (write(folder / name), folder / name)[1]


def as_parts(folder):
    folder.mkdir()
    FRAME[:2].to_parquet(folder / "part-1.parquet", index=False)
    FRAME[2:].to_parquet(folder / "part-2.parquet", index=False)


SOURCES = {
    "csv": saved(lambda path: FRAME.to_csv(path, index=False), "t.csv"),
    "decimal comma": saved(lambda path: FRAME.to_csv(path, sep=";", decimal=","), "t.csv"),
    "workbook": saved(FRAME.to_excel, "t.xlsx"),
    "parquet": saved(FRAME.to_parquet, "t.parquet"),
    "parquet folder": saved(as_parts, "t"),
    "pandas": lambda _: FRAME.set_index("id"),
    "nullable": lambda _: FRAME.convert_dtypes(),
    "pandas on arrow": lambda _: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda _: FRAME.astype({"sex": "category", "age": object}),
    "polars": lambda _: pl.from_pandas(FRAME).cast({"sex": pl.Categorical}).lazy(),
    "arrow": lambda _: pa.concat_tables([pa.table(FRAME)[:1], pa.table(FRAME)[1:]]),
    "lists": lambda _: FRAME.to_dict("list"),
    "arrays": lambda _: {
        "id": np.array(list("abcd")),
        "age": FRAME.age.to_numpy(),
        "sex": np.ma.masked_equal([0, 1, 7, 1], 7),
    },
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_same_table(load, tmp_path, source):
    table = load(SOURCES[source](tmp_path), ["age", "sex"], key="id", variables={"age": {"missing": [-9]}, "sex": SEX})
    assert_columns(table, age=[50.5, NAN, NAN, 61], sex=[0, 1, NAN, 1])
    assert (table.keys, table.single) == (list("abcd"), frozenset())


def test_a_large_file_is_read_alike_at_once_and_by_rows(load, monkeypatch):
    random = np.random.default_rng(0)
    x = np.where(random.random(30_000) < 0.01, NAN, random.normal(size=30_000))
    frame = pd.DataFrame({"x": x, "y": random.integers(0, 9, len(x)), "kind": random.choice(["NA", "b", ""], len(x))})
    at_once = grid._at_once
    used = []
    monkeypatch.setattr(grid, "_at_once", lambda *given: used.append(at_once(*given)) or used[-1])
    table = load(frame.to_csv(index=False), list(frame), variables={"kind": {"levels": ["NA", "b"]}})
    assert_columns(table, x=x, y=frame.y, kind=frame.kind.map({"NA": 0, "b": 1}))
    assert table.lines.tolist() == list(range(2, len(x) + 2))
    assert {each is None for each in used} == {True, False}


def test_a_file_may_have_no_number_and_a_listed_level_is_no_gap(load):
    variables = {"pain": {"levels": ["none", "NA", "some"]}, "sex": SEX}
    table = load("sex;pain\nF;none\nM;NA\nNA;some\nM;\n", ["pain", "sex"], variables=variables)
    assert_columns(table, pain=[0, 1, 2, NAN], sex=[0, 1, NAN, 1])


def test_codes_compare_as_numbers_and_long_ones_keep_their_digits(load):
    variables = {"a": {"levels": [1, 1.5, 0]}, "b": {"levels": [900000000000207008, 900000000000207009]}}
    text = "a;b;c\n1,00;900000000000207009;0,5\n1,50;900000000000207008;1\nfalse;;2\n"
    assert_columns(load(text, ["a", "b"], variables=variables), a=[0, 1, 2], b=[1, 0, NAN])


def test_missing_codes_are_each_variables_own_and_na_spares_the_key(load):
    variables = {"a": {"missing": [7, "refused"]}}
    table = load(
        "id,a,b\n999,7,7\n7,refused,999\n8,1,2\n", ["a", "b"], Reading(na=("999",)), key="id", variables=variables
    )
    assert_columns(table, a=[NAN, NAN, 1], b=[7, NAN, 2])
    assert table.keys == ["999", "7", "8"]


def test_sas_zero_is_zero(load):
    variables = {"sex": SEX, "b": {"missing": [0]}}
    table = load("a,b,sex\n5.397605e-79,5.397605e-79,5.397605e-79\n1e-80,2,1\n", ["a", "b", "sex"], variables=variables)
    assert_columns(table, a=[0, 1e-80], b=[NAN, 2], sex=[0, 1])


def test_redcaps_further_rows_and_rows_without_a_key_drop_out(load):
    table = load("id,form,age\n1,,50\n1,visit,\n2,visit,\n2,,60\n,,70\n3,,\n3,visit,\n", ["age"], key="id")
    assert_columns(table, age=[50, 60, NAN])
    assert (table.keys, table.lines.tolist()) == (["1", "2", "3"], [2, 5, 7])
    assert load.said[:2] == [
        "left out 1 row without a key, from line 6",
        "left out 3 further rows with a repeated key and no value in the study's variables",
    ]


def test_a_key_of_several_columns_is_not_ambiguous_and_takes_own_names(load):
    data = {"NAME": ["ab", "a", "a:", "Null", "x"], "born": ["c", "bc", "bc", "007", None], "AGE": [1, 2, 3, 4, 5]}
    table = load(data, ["age"], columns='{ name = "NAME", age = "AGE" }', key=["name", "born"])
    assert len(set(table.keys)) == 4
    assert table.keys[3:] == load({"name": ["Null "], "born": [7.0], "age": [1]}, ["age"], key=["name", "born"]).keys


def test_an_empty_row_is_missing_and_an_empty_line_counts_only_where_order_does(load):
    text = "a,b\n1,2\n,\n\n3,4\n,\n\n"
    assert_columns(load(text, ["a", "b"], split="observations"), a=[1, NAN, 3, NAN])
    assert load.said == ["2 of 4 rows have a missing value, in 'a', 'b'"]
    assert_columns(load(text, ["a", "b"]), a=[1, NAN, NAN, 3])


def test_single_precision_is_noted_and_compared_as_such(load):
    data = {"a": np.array([-9.9, 0.1, 0.3], np.float32), "b": [1.0, 2.0, 3.0]}
    table = load(data, ["a", "b"], variables={"a": {"missing": [-9.9], "range": [0.1, 0.3]}})
    assert (table.single, np.isnan(table.columns["a"]).tolist()) == ({"a"}, [True, False, False])


@pytest.mark.parametrize("data", [{"a": [2**53 + 1, 2**60, 3]}, f"a\n{2**53 + 1}\n{2**60}\n3\n"])
def test_rounded_integers_get_a_warning(load, data):
    load(data, ["a"])
    assert load.said == ["warning: rounded 1 integer beyond 2^53 in the variable 'a' to float64"]


def test_an_unlisted_missing_code_gets_a_warning(load):
    load({"a": [50, 60, -99]}, ["a"])
    assert "looks like a code for missing" in load.said[0]
    assert "99" not in load.said[0]


@pytest.mark.parametrize(
    "column",
    [pd.Categorical([1, 2]), pl.Series(["1", "2"], dtype=pl.Categorical), pa.array([1, 2]).dictionary_encode()],
)
def test_a_categorical_of_integers_is_not_a_number(load, column):
    with pytest.raises(sdgmm.InputError, match=r"'a' is stored as a categorical.*list its levels"):
        load({"a": column}, ["a"])
    assert_columns(load({"a": column}, ["a"], variables={"a": {"levels": [2, 1]}}), a=[1, 0])


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("k3,4711,F", "'age' lies outside its range, 18 to 110, in line 4"),
        ("k3,4711x,F", "'age' is not a number in line 4"),
        ("k3,4711e999,F", "'age' is infinite or beyond 1.8e308 in line 4"),
        ("k3,47%,F", "line 4, column 'age'"),
        ("k3,40,4711", "'sex' holds a value that is none of its codes, in line 4"),
        ("k4711,40,F", "'id' is repeated, in line 2 and line 4"),
        ("4.711E+17,40,F", "'id' in line 4 is a long number"),
        ("k3,,F", "'age' has no value in line 4"),
    ],
)
def test_bad_data_is_named_by_variable_and_line_and_never_shown(load, row, words):
    text = f"id,age,sex\nk4711,50,F\nk2,60,M\n{row}\nk5,70,M\n"
    variables = {"age": {"range": [18, 110]}, "sex": SEX}
    with pytest.raises(sdgmm.InputError, match=words) as caught:
        load(text, ["age", "sex"], Reading(missing="error"), key="id", variables=variables)
    assert "47" not in f"{caught.value} {load.said}"


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("AGE,b\n1,2\n", r"did you mean 'AGE'\?.*`columns` in \[parties.own\]"),
        (pd.DataFrame({"Age": [1], "b": [2]}), r"did you mean 'Age'\?.*`columns`"),
        ({"age": [1, 2], "b": [1]}, "'b' has 1 rows, but 'age' has 2"),
        ({"age": [[1], [2]], "b": [1, 2]}, "single column"),
        ({"age": np.array([1j]), "b": [1]}, "real numbers"),
        ({"age": pd.to_datetime(["2020-01-31"]), "b": [1]}, "not a number in row 1"),
        ({"age": pd.Series([1, 2]), "b": pd.Series([1, 2])[::-1]}, "different indexes"),
        (np.ones((2, 2)), "named columns"),
    ],
)
def test_what_is_no_table_of_the_variables_is_refused(load, data, words):
    with pytest.raises(sdgmm.InputError, match=words):
        load(data, ["age", "b"])
