"""Formulas: design matrices against formulaic's own, refusals, and text that is made to hurt."""

import builtins
import subprocess
import sys
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sdgmm import InputError
from sdgmm._formulas import design, parse_condition, parse_formula

ROWS = 40
LEVELS = {"a": ["x", "y", "z"], "b": ["no", "yes"], "c": ["4", "1", "3", "2"]}
_random = np.random.default_rng(0)
COLUMNS = {name: _random.integers(len(labels), size=ROWS).astype(float) for name, labels in LEVELS.items()}
COLUMNS |= {name: _random.random(ROWS) + 1 for name in ("u", "v", "y", "t", "my var")}
FRAME = pd.DataFrame(COLUMNS).assign(
    **{name: pd.Categorical.from_codes(COLUMNS[name].astype(int), labels) for name, labels in LEVELS.items()}
)


def names(text, levels=LEVELS):
    return [column.name for column in design(parse_formula(text), levels)]


def assert_formulaics(text):
    columns = design(parse_formula(text), LEVELS)
    with np.errstate(all="ignore"):
        expected = formulaic.model_matrix(text, FRAME, context={"sqrt": np.sqrt}, na_action="ignore").rhs
    assert [column.name for column in columns] == list(expected.columns)
    found = np.column_stack([column.evaluate(COLUMNS, ROWS) for column in columns])
    np.testing.assert_allclose(found, expected.to_numpy(float), rtol=1e-12)


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "u * a + log(v)",
        "a:b",
        "0 + a + b",
        "a + b - 1",
        "-1 + u + 1",
        "u + 0 - 0",
        "-u + v",
        "0 + a:b:c + u:a",
        "a * b * c - a:b",
        "(u + a):(b + c)",
        "c:a + b:u:a",
        "u:u + u",
        "I(u**2/(v+1.50)) + log(`my var`) + `my var`:b",
        "I(-u**2) + I((-u)**2) + I(1e3*u) + I(2**-u) + I(u-(v-t)) + sqrt(exp(u)+1)",
    ],
)
def test_a_design_is_formulaics(right):
    assert_formulaics(f"y ~ {right}")


def joined(parts, symbols):
    return st.tuples(parts, st.sampled_from(symbols), parts).map(" ".join)


TERMS = st.recursive(
    st.sampled_from(["a", "b", "c", "u", "v", "log(u)"]),
    lambda parts: joined(parts, "+-*:") | joined(parts, "+-*").map("({})".format),
    max_leaves=6,
)
ARITHMETIC = st.recursive(
    st.sampled_from(["u", "v", "2.0", "0.50"]),
    lambda parts: joined(parts, ["+", "-", "*", "/", "**"]) | parts.map("({})".format) | parts.map("-{}".format),
    max_leaves=5,
)


@given(st.sampled_from(["t + ", "0 + t + "]), TERMS)
def test_any_terms_give_formulaics_design(start, terms):
    assert_formulaics(f"y ~ {start}{terms}")


@given(ARITHMETIC)
def test_any_arithmetic_is_named_and_computed_as_formulaic_does(arithmetic):
    text = f"y ~ I(u + {arithmetic})"
    try:
        parse_formula(text)
    except InputError as error:
        assume("is not a finite number" not in str(error))
    assert_formulaics(text)


def test_a_formula_tells_its_parts():
    formula = parse_formula("log(y) ~ u * b + offset(log(t)) + offset(log( t ))\n - 1")
    assert [(each.name, each.plain, each.variables) for each in formula.outcome] == [("log(y)", False, ("y",))]
    assert (formula.intercept, formula.survival, formula.variables) == (False, False, ("y", "u", "b", "t"))
    (offset,) = formula.offsets
    np.testing.assert_array_equal(offset.evaluate(COLUMNS), np.log(COLUMNS["t"]))
    last = design(formula, LEVELS)[-1]
    assert (last.name, last.term, last.variables) == ("u:b[T.yes]", "u:b", ("u", "b"))
    assert [(factor.name, level) for factor, level in last.parts] == [("u", None), ("b", 1)]
    assert hash(formula) == hash(parse_formula(formula.text))


@pytest.mark.parametrize("ending", ["", " - 1"])
def test_a_survival_model_has_contrasts_but_no_intercept(ending):
    text = f"Surv(t, b) ~ a + u{ending}"
    assert names(text) == ["a[T.y]", "a[T.z]", "u"]
    formula = parse_formula(text)
    assert ([each.name for each in formula.outcome], formula.survival, formula.intercept) == (["t", "b"], True, False)


def test_rs_spellings_are_understood():
    assert names("y ~ I(Sepal.Length^2) + größe + log") == ["Intercept", "I(Sepal.Length ** 2)", "größe", "log"]


def test_a_missing_value_stays_missing_and_nothing_warns():
    columns = {"u": np.array([np.nan, 0, -1]), "b": np.array([0, 1, np.nan])}
    with warnings.catch_warnings(action="error"):
        found = [each.evaluate(columns, 3) for each in design(parse_formula("y ~ I(u**0) + log(u) + b"), LEVELS)]
    np.testing.assert_array_equal(found, [[1, 1, 1], [np.nan, 1, 1], [np.nan, -np.inf, np.nan], [0, 1, np.nan]])


def test_a_factors_values_are_a_copy():
    assert not np.shares_memory(parse_formula("y ~ u").outcome[0].evaluate(COLUMNS), COLUMNS["y"])


def sum_of(prefix, count):
    return "+".join(f"{prefix}{at}" for at in range(count))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no outcome"),
        ("~ u", "no outcome"),
        ("y", "'~'"),
        ("y + t ~ u", "'~'"),
        ("y ~", "ends there"),
        ("y ~ u ~ v", "character 7"),
        ("y ~ y + u", "both sides"),
        ("y ~ .", "list the variables"),
        ("y ~ u ** 2", "inside I"),
        ("y ~ u / v", "inside I"),
        ("y ~ (u | a)", "random effects"),
        ("y ~ 2 * u", "a number is no term"),
        ("y ~ (u - 1)", "stands alone"),
        ("y ~ blood pressure", "backticks"),
        ("y ~ `u", "never closed"),
        ("y ~ `\x1b[2J`", "cannot be printed"),
        ("y ~ scale(u)", "learns from the data"),
        ("y ~ I(u - mean(u))", "learns from the data"),
        ("y ~ poly(u, 2)", "learns from the data"),
        ("y ~ C(a)", "write the variable alone"),
        ("y ~ Log(u)", r"did you mean log\(\)"),
        ("surv(t, b) ~ u", r"did you mean Surv\(\)"),
        ("y ~ log(u, 2)", "one argument"),
        ("y ~ I(u > 1)", "no comparisons"),
        ("y ~ I(3)", "holds no variable"),
        ("y ~ u:offset(t)", "on its own"),
        ("y ~ offset(t):u", "interaction"),
        ("y ~ u - offset(t)", "on its own"),
        ("Surv(t) ~ u", "time, event"),
        ("Surv(t, v, b) ~ u", "nothing more"),
        ("Surv(t, b) ~ 1", "nothing to estimate"),
        ("y ~ u - u - 1", "nothing to estimate"),
        ("y ~ log(a)", "'a' is a category"),
        ("I(b + 1) ~ u", "'b' is a category"),
        ("y ~ u + offset(c)", "'c' is a category"),
        ("y ~ b + `b[T.yes]`", "two columns"),
        ("y ~ Intercept", "two columns"),
        ("y ~ __import__('os').getpid()", "no function '__import__'"),
        ("y ~ {u + 1}", "inside I"),
        ("y ~ I(u[0])", "not '\\['"),
        ("y ~ 9**9**9**9", "a number is no term"),
        ("y ~ I(u * 9**9**9**9)", "not a finite number"),
        pytest.param("y ~ I(u * " + "9" * 5000 + ")", "too large", id="digits"),
        pytest.param("y ~ u" + " " * 10_000, "limit is 10,000", id="length"),
        pytest.param("y ~ " + "(" * 4000 + "u" + ")" * 4000, "20 deep", id="parentheses"),
        pytest.param("y ~ I(" + "-" * 4000 + "u)", "20 deep", id="signs"),
        pytest.param("y ~ I(u" + "**u" * 3000 + ")", "20 deep", id="powers"),
        pytest.param("y ~ I(u" + "+u" * 4000 + ")", "more than 50", id="operands"),
        pytest.param("y ~ " + "*".join(f"({sum_of(x, 30)})" for x in "defghijk"), "500 terms", id="crossing"),
        pytest.param("y ~ " + sum_of("x", 501), "500 terms", id="terms"),
        ("y ~ d:e:f:g:h:i:j", "6 factors"),
    ],
)
def test_a_formula_outside_the_grammar_is_refused(text, words):
    with pytest.raises(InputError, match=words) as refusal:
        names(text)
    assert str(refusal.value).isprintable()
    assert len(str(refusal.value)) < 400


def test_columns_are_counted_before_they_are_made():
    labels = [str(at) for at in range(1000)]
    assert len(names("y ~ a", {"a": labels})) == len(names("Surv(t, e) ~ a + u", {"a": labels})) == 1000
    with pytest.raises(InputError, match="gives 1,001 columns"):
        names("y ~ a + u", {"a": labels})
    with pytest.raises(InputError, match="gives 1,000,000,000,000 columns"):
        names("y ~ a:b:c:d", dict.fromkeys("abcd", labels))


def test_a_category_of_one_level_is_refused():
    with pytest.raises(InputError, match="at least 2 levels"):
        names("y ~ a", {"a": ["x"]})


def test_formulaic_is_given_no_text_of_the_formula_and_evaluates_nothing(monkeypatch):
    names("y ~ a")  # imports may use eval
    formula = parse_formula("y ~ `exit()` * a + log(`1 / 0`)")
    assert formula.skeleton == "1 + f0 * f1 + f2"
    with monkeypatch.context() as patch:
        patch.setattr(builtins, "eval", None)
        columns = design(formula, LEVELS)
    assert columns[-1].name == "exit():a[T.z]"


PIECES = [*"yuab~+-*:/^()`'\"[],.01 <=!\n\\", "**", "9e99", "log(", "I(", "offset(", "Surv(", " and ", "not ", " in "]
NOISE = st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=8)


@st.composite
def damaged(draw, texts):
    text = draw(texts)
    start = draw(st.integers(0, len(text)))
    return text[:start] + draw(st.sampled_from(["", *PIECES]) | NOISE) + text[start + draw(st.integers(0, 3)) :]


def outcome_of(run):
    """Return what `run` gives or, if it refuses, None. Any other error or warning fails the test."""
    try:
        with warnings.catch_warnings(action="error"):
            return run()
    except InputError as error:
        message = str(error)
    assert message.isprintable()
    return None


@pytest.mark.slow
@settings(max_examples=1000)
@given(NOISE | damaged(TERMS.map("y ~ {}".format) | ARITHMETIC.map("Surv(t, b) ~ I({}) + offset(u)".format)))
def test_any_text_is_a_formula_or_is_refused(text):
    found = outcome_of(lambda: [each.evaluate(COLUMNS, ROWS) for each in design(parse_formula(text), LEVELS)])
    assert found is None or {(each.shape, each.dtype.name) for each in found} == {((ROWS,), "float64")}


@settings(max_examples=300)
@given(NOISE | damaged(st.just("not (1 < u <= 1.5 or a in ['x', \"y\"]) and c != 1")))
def test_any_text_is_a_condition_or_is_refused(text):
    found = outcome_of(lambda: parse_condition(text).evaluate(COLUMNS, LEVELS, ROWS))
    assert found is None or (found.shape, found.dtype) == ((ROWS,), bool)


def test_parsing_and_results_load_no_heavy_library():
    code = (
        "import sys, sdgmm._formulas as f, sdgmm._study.results; f.parse_formula('y ~ a * b');"
        "print({'formulaic', 'pandas', 'scipy', 'grpc', 'flint'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
