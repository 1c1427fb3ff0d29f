"""Conditions such as `age >= 40 and sex == 'male'`, with R's three-valued logic.

A truth value is 0, 1, or ½ where a missing value leaves it unknown. So `and` is the minimum, `or` is the maximum, and
`not` is the distance from 1.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sdgmm._formulas.factors import Columns, Floats, Levels, column_of
from sdgmm._formulas.tokens import TokenKind, Tokens, likely_spelling, quoted
from sdgmm.common.errors import InputError

_UNKNOWN = 0.5
_LISTED_LEVELS = 10
_KEYWORDS = ("and", "or", "not", "in")
_COMPARISONS: dict[str, np.ufunc] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
# The comparison that says the same once its sides are swapped.
_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_DECIMAL = re.compile(r"([+-]?)([0-9]+)(?:\.([0-9]*))?")
_HINTS = {
    "=": "write == to compare",
    **dict.fromkeys(("&", "&&", "AND"), "write 'and'"),
    **dict.fromkeys(("|", "||", "OR"), "write 'or'"),
    **dict.fromkeys(("!", "~", "NOT"), "write 'not'"),
    **dict.fromkeys(("%in%", "IN"), "write 'in', as in x in [1, 2]"),
    **dict.fromkeys(("+", "-", "*", "/", "**", "^", "%"), "a condition has no arithmetic"),
    "is": "a row is left out anyway if a missing value leaves the condition unknown",
}


class _Value(NamedTuple):
    text: str
    # None if it was written in quotes.
    number: float | None


@dataclass(frozen=True)
class _Comparison:
    variable: str
    symbol: str
    # A value, or the name of another variable.
    other: _Value | str

    def truth(self, columns: Columns, levels: Levels) -> Floats:
        left = column_of(columns, self.variable)
        if self.variable in levels and self.symbol not in ("==", "!="):
            raise InputError(
                f"the category {quoted(self.variable)} has no order, so {self.symbol} does not apply to it; "
                "list the levels with in [...]"
            )
        if isinstance(self.other, _Value):
            right = np.array(_encoded(self.other, self.variable, levels))
        else:
            self._check_pair(self.other, levels)
            right = column_of(columns, self.other)
        return np.where(np.isnan(left) | np.isnan(right), _UNKNOWN, _COMPARISONS[self.symbol](left, right))

    def _check_pair(self, other: str, levels: Levels) -> None:
        if tuple(levels.get(self.variable, ())) != tuple(levels.get(other, ())):
            raise InputError(
                f"{quoted(self.variable)} and {quoted(other)} can be compared only if both are numbers, or both have "
                "the same levels; a level's label goes in quotes, as in sex == 'male'"
            )


@dataclass(frozen=True)
class _Membership:
    variable: str
    values: tuple[_Value, ...]

    def truth(self, columns: Columns, levels: Levels) -> Floats:
        column = column_of(columns, self.variable)
        wanted = [_encoded(value, self.variable, levels) for value in self.values]
        return np.where(np.isnan(column), _UNKNOWN, np.isin(column, wanted))


@dataclass(frozen=True)
class _Negation:
    clause: "_Clause"

    def truth(self, columns: Columns, levels: Levels) -> Floats:
        return 1 - self.clause.truth(columns, levels)


@dataclass(frozen=True)
class _Junction:
    # "and" or "or".
    word: str
    clauses: tuple["_Clause", ...]

    def truth(self, columns: Columns, levels: Levels) -> Floats:
        join = np.minimum if self.word == "and" else np.maximum
        return reduce(join, (clause.truth(columns, levels) for clause in self.clauses))


_Clause: TypeAlias = _Comparison | _Membership | _Negation | _Junction


@dataclass(frozen=True)
class Condition:
    text: str
    variables: tuple[str, ...]
    _clause: _Clause = field(repr=False)

    def check(self, levels: Levels) -> None:
        """Refuse a label that is no level, an ordering of a category, and a comparison of a number with text."""
        self.evaluate(dict.fromkeys(self.variables, np.empty(0)), levels, 0)

    def conjuncts(self) -> "tuple[Condition, ...]":
        """Return conditions that all hold exactly when this one does. Each keeps the whole text, for messages."""
        return tuple(
            Condition(self.text, tuple(dict.fromkeys(_named(part))), part) for part in _conjuncts(self._clause)
        )

    def evaluate(self, columns: Columns, levels: Levels, rows: int) -> NDArray[np.bool_]:
        """Return for each row whether the condition is known to hold."""
        try:
            truth = self._clause.truth(columns, levels)
        except InputError as error:
            raise InputError(f"in the condition {quoted(self.text)}: {error}") from None
        return np.equal(truth, 1, out=np.empty(rows, np.bool_))


def parse_condition(text: str) -> Condition:
    tokens = Tokens(text, "condition", _HINTS)
    parser = _ConditionParser(tokens)
    clause = parser.disjunction()
    tokens.expect_end("'and' or 'or'")
    return Condition(text, tuple(dict.fromkeys(parser.variables)), clause)


def _conjuncts(clause: _Clause) -> list[_Clause]:
    if isinstance(clause, _Junction) and (clause.word == "and" or len(clause.clauses) == 1):
        return [part for each in clause.clauses for part in _conjuncts(each)]
    return [clause]


def _named(clause: _Clause) -> list[str]:
    """Return the variables that a clause names."""
    if isinstance(clause, _Junction):
        return [name for each in clause.clauses for name in _named(each)]
    if isinstance(clause, _Negation):
        return _named(clause.clause)
    if isinstance(clause, _Comparison) and isinstance(clause.other, str):
        return [clause.variable, clause.other]
    return [clause.variable]


def _encoded(value: _Value, variable: str, levels: Levels) -> float:
    """Return the value as the variable's column holds it: a number, or the index of a level."""
    if variable in levels:
        return float(_level_index(value.text, variable, levels[variable]))
    if value.number is None:
        raise InputError(
            f"{quoted(variable)} is a number, so it cannot be compared with the text {quoted(value.text)}; "
            "write a number without quotes, or list the variable's levels"
        )
    return value.number


def _level_index(text: str, variable: str, labels: Sequence[str]) -> int:
    if text in labels:
        return labels.index(text)
    canonical = _canonical(text)
    matches = [at for at, label in enumerate(labels) if _canonical(label) == canonical]
    if len(matches) == 1:
        return matches[0]
    if close := likely_spelling(text, labels):
        advice = f"did you mean {quoted(close)}?"
    else:
        listed = ", ".join(map(quoted, labels[:_LISTED_LEVELS]))
        advice = f"its labels are {listed}{' and more' if len(labels) > _LISTED_LEVELS else ''}"
    raise InputError(f"{quoted(variable)} has no level {quoted(text)}; {advice}")


def _canonical(label: str) -> str:
    """Return one spelling for 1, 01 and 1.00, and any other label as it is."""
    if not (decimal := _DECIMAL.fullmatch(label)):
        return label
    sign, whole, fraction = decimal.groups("")
    return f"{sign.strip('+')}{whole.lstrip('0') or '0'}.{fraction.rstrip('0')}"


class _ConditionParser:
    """The parser of a condition. A comparison binds most tightly, then `not`, then `and`, then `or`, as in R."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self.variables: list[str] = []

    def disjunction(self) -> _Clause:
        return self._junction("or", self._conjunction)

    def _conjunction(self) -> _Clause:
        return self._junction("and", self._clause)

    def _junction(self, word: str, read: Callable[[], _Clause]) -> _Clause:
        clauses = [read()]
        while self._tokens.accept(word):
            clauses.append(read())
        return _Junction(word, tuple(clauses))

    def _clause(self) -> _Clause:
        tokens = self._tokens
        if tokens.accept("not"):
            with tokens.nested():
                return _Negation(self._clause())
        if tokens.accept("("):
            with tokens.nested():
                inner = self.disjunction()
            tokens.expect(")", "'and', 'or' or ')'")
            return inner
        left = self._operand()
        if isinstance(left, str) and tokens.accept("in"):
            return _Membership(left, self._list())
        if isinstance(left, str) and tokens.accept("not"):
            tokens.expect("in")
            return _Negation(_Membership(left, self._list()))
        return self._comparisons(left)

    def _comparisons(self, left: _Value | str) -> _Clause:
        """Read the rest of a comparison, or of a chain of them such as 18 <= age < 65."""
        chain: list[_Clause] = []
        while self._tokens.sees(*_COMPARISONS):
            symbol = self._tokens.take()
            right = self._operand()
            if isinstance(left, str):
                chain.append(_Comparison(left, symbol.text, right))
            elif isinstance(right, str):
                chain.append(_Comparison(right, _MIRRORED[symbol.text], left))
            else:
                raise self._tokens.error("a comparison needs a variable; a name goes in backticks, not quotes", symbol)
            left = right
        if not chain:
            raise self._tokens.unexpected("a comparison, such as == 1, >= 18 or in [1, 2]")
        return _Junction("and", tuple(chain))

    def _operand(self) -> _Value | str:
        tokens = self._tokens
        if tokens.sees(*_KEYWORDS):
            raise tokens.unexpected("a variable or a value")
        if tokens.sees_call():
            raise tokens.error(f"a condition has no functions, such as {quoted(tokens.peek().text)}", tokens.peek())
        if tokens.peek().kind in (TokenKind.WORD, TokenKind.BACKTICKED):
            self.variables.append(tokens.take().text)
            return self.variables[-1]
        return self._value("a variable or a value")

    def _value(self, wanted: str) -> _Value:
        tokens = self._tokens
        if tokens.peek().kind is TokenKind.STRING:
            return _Value(tokens.take().text, None)
        sign = tokens.accept("+", "-") or ""
        if tokens.peek().kind is not TokenKind.NUMBER:
            raise tokens.unexpected("a number" if sign else wanted)
        text = sign + tokens.take().text
        return _Value(text, float(text))

    def _list(self) -> tuple[_Value, ...]:
        wanted = "a number, or a label in quotes"
        self._tokens.expect("[", "a list in square brackets, such as [1, 2]")
        values = [self._value(wanted)]
        while self._tokens.accept(",") and not self._tokens.sees("]"):
            values.append(self._value(wanted))
        self._tokens.expect("]", "',' or ']'")
        return tuple(dict.fromkeys(values))
