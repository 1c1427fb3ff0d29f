"""Conditions, against the three-valued logic of pandas' nullable types."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdgmm import InputError
from sdgmm._formulas import parse_condition

LEVELS = {"sex": ["female", "male"], "pain": ["4", "1", "2.5"]}
_rows = np.array(list(product([-1, 18, 40, np.nan], [18, np.nan], [0, 1, np.nan], [0, 1, 2, np.nan])))
COLUMNS = dict(zip(["age", "age at entry", "sex", "pain"], _rows.T, strict=True))
AGE, ENTRY, SEX, PAIN = (pd.array(column, "Float64") for column in COLUMNS.values())
CLAUSES = {
    "age >= 18": AGE >= 18,
    "18 < age": AGE > 18,
    "-1 < age <= 1.8e1": (AGE > -1) & (AGE <= 18),
    "age != `age at entry`": AGE != ENTRY,
    "age in [-1, 40.0,]": (AGE == -1) | (AGE == 40),
    "sex == 'male'": SEX == 1,
    '"male" != sex': SEX != 1,
    "pain == 1": PAIN == 1,
    "pain == '01.0'": PAIN == 1,
    "pain in [4, 2.50]": PAIN != 1,
    "pain not in ['4']": PAIN != 0,
}


def assert_selects(text, expected):
    condition = parse_condition(text)
    condition.check(LEVELS)
    np.testing.assert_array_equal(condition.evaluate(COLUMNS, LEVELS, len(_rows)), expected.fillna(False))


@pytest.mark.parametrize("text", CLAUSES)
def test_a_row_is_left_out_where_a_clause_or_its_negation_is_unknown(text):
    assert_selects(text, CLAUSES[text])
    assert_selects(f"not {text}", ~CLAUSES[text])


def combinations(parts):
    return (
        parts.map(lambda part: (f"not ({part[0]})", ~part[1]))
        | st.builds(lambda p, q: (f"({p[0]}) and ({q[0]})", p[1] & q[1]), parts, parts)
        | st.builds(lambda p, q: (f"({p[0]}) or ({q[0]})", p[1] | q[1]), parts, parts)
    )


@given(st.recursive(st.sampled_from(list(CLAUSES)).map(lambda text: (text, CLAUSES[text])), combinations, max_leaves=6))
def test_any_combination_follows_three_valued_logic(case):
    assert_selects(*case)


def test_not_binds_before_and_and_and_before_or():
    text = "sex == 'male' or not age > 18 and pain == 1"
    assert_selects(text, (SEX == 1) | (~(AGE > 18) & (PAIN == 1)))
    assert parse_condition(text).variables == ("sex", "age", "pain")


def test_the_longest_condition_needs_no_deep_recursion():
    assert_selects(" or ".join(["age>18"] * 1000), AGE > 18)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "ends there"),
        ("age", "a comparison"),
        ("age = 18", "write =="),
        ("age > 1 & age < 5", "write 'and'"),
        ("!(age > 1)", "write 'not'"),
        ("pain %in% c(1, 2)", "write 'in'"),
        ("pain in (1, 2)", "square brackets"),
        ("pain in []", "a label in quotes"),
        ("sex in [male]", "a label in quotes"),
        ("sex == male", "goes in quotes"),
        ("sex == 'Male'", "did you mean 'male'"),
        ("sex == 1", "its labels are 'female', 'male'"),
        ("pain < 2", "no order"),
        ("age == '18'", "is a number"),
        ("'age' > 18", "needs a variable"),
        ("age > 9**9**9**9", "no arithmetic"),
        ("__import__('os') == 1", "no functions"),
        ("sex == 'male", "never closed"),
        pytest.param("not " * 2000 + "age > 1", "20 deep", id="negations"),
        pytest.param("(" * 5000, "20 deep", id="parentheses"),
    ],
)
def test_a_mistake_is_refused_before_any_data(text, words):
    with pytest.raises(InputError, match=words):
        parse_condition(text).check(LEVELS)
