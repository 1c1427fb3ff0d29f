"""A cell means the same whether it is read on its own, by NumPy in a small file or by Arrow in a large one."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sdgmm._tables import Reading, read_table
from sdgmm._tables.cells import BOOLEANS, MISSING
from sdgmm._tables.grid import bulk
from sdgmm.common.errors import InputError

PIECES = [
    *"0019+-.,eEdDx_()%$#:/' \t\"",
    "\u00a0",
    "\u2212",
    "\u0661",
    "\uff11",
    "\x0c",
    "\x1c",
    "\x85",
    "\0",
    "ind",
    "0x",
]
PIECES += ["nan", "NaN", "inf", "Infinity", "1e999", "1e-999", "9007199254740993", "9" * 20, "000", "EUR", " p", "j"]
WORDS = sorted(
    {*MISSING, *BOOLEANS, "nan(ind)", "nan()", "nan(0x7)", "nanq", "snan", "inf", "infinity", "1.#ind", "none"}
)
PADDING = st.sampled_from(["", "", "", " ", "\t", "\u00a0"])
SPELLINGS = st.sampled_from([str.lower, str.upper, str.title, lambda word: word.title().swapcase()])
CELLS = st.one_of(
    st.lists(st.sampled_from(PIECES), max_size=4).map("".join),
    st.builds(
        lambda before, sign, word, spelling, after: before + sign + spelling(word) + after,
        PADDING,
        st.sampled_from(["", "", "+", "-"]),
        st.sampled_from(WORDS),
        SPELLINGS,
        PADDING,
    ),
    st.from_regex(r"[+-]?[0-9]{0,20}[.,]?[0-9]{0,20}([eE][+-]?[0-9]{1,12})?", fullmatch=True),
    st.text(st.characters(codec="utf-8", exclude_characters="\r\n"), max_size=3),
)


def outcome(path, reading):
    notices = []
    try:
        table = read_table(str(path), reading, notices.append, lambda *_: None)
    except InputError as error:
        return str(error)
    return table.names, str(table.data.tolist()), notices, {row: each.tolist() for row, each in table.exact.items()}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("cells") / "a.csv"


@settings(max_examples=150)
@given(
    cell=CELLS,
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    others=st.sampled_from(["2", "2", "word", "", "NULL"]),
    quoted=st.booleans(),
    na=st.sampled_from([(), (), ("inf",), ("-1", "none"), ("0x1", "1e3")]),
)
@example("nan(ind)", (",", "."), "2", False, ())
@example("-nan(ind)", (",", "."), "word", False, ())
@example("1e-00000000002", (",", "."), "NULL", False, ())
@example("+nan", (";", ","), "2", False, ())
def test_the_readers_agree_on_every_cell(path, cell, dialect, others, quoted, na):
    delimiter, mark = dialect
    cell = '"' + cell.replace('"', '""') + '"' if quoted else cell
    cells = [others, others, others, cell, others]
    path.write_bytes(
        "".join(f"{a}{delimiter}{b}\n" for a, b in [("a", "b"), *zip("13579", cells, strict=True)]).encode()
    )
    reading = Reading(delimiter=delimiter, decimal=mark, header=True, na=na, encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        by_numpy = outcome(path, reading)
        patch.setattr(bulk, "ARROW_CHARACTERS", 0)
        by_arrow = outcome(path, reading)
        patch.setattr(bulk.Bulk, "read", lambda *_: None)
        by_cell = outcome(path, reading)
    assert by_numpy == by_cell
    assert by_arrow == by_cell


@pytest.mark.parametrize("rows", [2, 60_000])
def test_the_nan_of_windows_is_missing_in_a_file_of_any_size(path, rows):
    path.write_text("a,b\n" + "1,2\n" * rows + "3,nan(ind)\n4,-nan(ind)\n5,6\n")
    names, values, notices, _ = outcome(path, Reading())
    assert (names, values) == (["a", "b"], str([[1] * rows + [5], [2] * rows + [6]]))
    assert notices == [f"dropped 2 of {rows + 3:,} rows for missing values in 'b'"]
