"""A factor is a variable, or a function of variables such as log(x + 1). This file parses and computes one."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sdgmm._formulas.limits import MOST_OPERANDS
from sdgmm._formulas.tokens import BARE_NAME, TokenKind, Tokens, likely_spelling, quoted
from sdgmm.common.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
# Each category's labels, of which the first is the reference. A variable that is not listed is a number.
Levels: TypeAlias = Mapping[str, Sequence[str]]
# A number's values, or the indices of a category's levels. NaN is a missing value.
Columns: TypeAlias = Mapping[str, Floats]

_FUNCTIONS: dict[str, np.ufunc] = {"log": np.log, "sqrt": np.sqrt, "exp": np.exp, "I": np.positive}
_OPERATORS: dict[str, tuple[np.ufunc, ast.operator]] = {
    "+": (np.add, ast.Add()),
    "-": (np.subtract, ast.Sub()),
    "*": (np.multiply, ast.Mult()),
    "/": (np.divide, ast.Div()),
    "**": (np.power, ast.Pow()),
}
_SIGNS: dict[str, tuple[np.ufunc, ast.unaryop]] = {"+": (np.positive, ast.UAdd()), "-": (np.negative, ast.USub())}

_RESCALE = "write fixed numbers instead, as in I((age - 50) / 10)"
_POWERS = "write the powers instead, as in age + I(age ** 2)"
# The transformations that learn from the data, and what to write instead.
_LEARNERS = {
    **dict.fromkeys(("scale", "center", "standardize", "mean", "median", "sd", "std", "min", "max"), _RESCALE),
    **dict.fromkeys(("poly", "bs", "ns", "cr", "cs", "cc", "te", "rcs", "pspline"), _POWERS),
    **dict.fromkeys(("cut", "qcut", "rank", "quantile"), "add a column with fixed groups to the data instead"),
}
_MISPLACED = {
    **dict.fromkeys(
        ("C", "factor", "as.factor", "relevel"),
        "write the variable alone: it is a category if it holds text, or if the study file lists its levels",
    ),
    "Q": "put the name between backticks instead",
    "offset": "an offset is added on its own to the right side, as in y ~ x + offset(log(t))",
    "Surv": "Surv(time, event) is the whole left side of a Cox model",
    "strata": "a Cox model is stratified by site, and by nothing else",
}


@dataclass(frozen=True)
class Operation:
    """A function, a sign or an operator, with what it is applied to."""

    symbol: str
    operands: tuple["Expression", ...]
    # Its value, if it holds no variable.
    constant: float | None = None


# Text is a variable's name. A number stays an int if it was written as one, but only so that it is named as written.
Expression: TypeAlias = Operation | str | int | float


@dataclass(frozen=True)
class Factor:
    name: str
    variables: tuple[str, ...]
    # Whether it is a bare variable.
    plain: bool
    expression: Expression = field(repr=False)

    def evaluate(self, columns: Columns) -> Floats:
        """Return a new array of the factor's values: NaN where a variable is missing, and not finite for log(0)."""
        values = np.array(_computed(self.expression, columns), np.float64)
        if not self.plain:
            for name in self.variables:
                values[np.isnan(columns[name])] = np.nan  # NaN ** 0 would be 1
        return values


def column_of(columns: Columns, name: str) -> Floats:
    if name not in columns:
        close = likely_spelling(name, columns)
        raise InputError(f"there is no variable {quoted(name)}" + (f"; did you mean {quoted(close)}?" if close else ""))
    return np.asarray(columns[name], np.float64)


def parse_factor(tokens: Tokens) -> Factor:
    """Read a variable, or a call of one of the functions."""
    if tokens.sees_call():
        first = tokens.peek()
        expression = _Arithmetic(tokens).call()
        if not _variables(expression):
            raise tokens.error(f"{first.text}() holds no variable", first)
        return Factor(_spelled(expression), _variables(expression), False, expression)
    if tokens.peek().kind not in (TokenKind.WORD, TokenKind.BACKTICKED):
        raise tokens.unexpected("a variable")
    name = tokens.take().text
    return Factor(name, (name,), True, name)


def parse_offset(tokens: Tokens) -> Factor:
    """Read offset(...), and return a factor whose values are those of its argument."""
    first = tokens.take()
    expression = _Arithmetic(tokens).parenthesised()
    if not _variables(expression):
        raise tokens.error("offset() holds no variable", first)
    return Factor(f"offset({_spelled(expression)})", _variables(expression), False, expression)


class _Arithmetic:
    """The parser of what stands inside a function. Operators bind as they do in Python and in R."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._operands = 0

    def call(self) -> Expression:
        function = self._tokens.take()
        if function.text not in _FUNCTIONS:
            raise self._tokens.error(_why_not(function.text), function)
        return self._applied(function.text, self.parenthesised())

    def parenthesised(self) -> Expression:
        self._tokens.expect("(")
        with self._tokens.nested():
            inner = self._sum()
        self._tokens.expect(")", "+, -, *, /, ** or ')'")
        return inner

    def _sum(self) -> Expression:
        total = self._product()
        while symbol := self._tokens.accept("+", "-"):
            total = self._applied(symbol, total, self._product())
        return total

    def _product(self) -> Expression:
        product = self._signed()
        while symbol := self._tokens.accept("*", "/"):
            product = self._applied(symbol, product, self._signed())
        return product

    def _signed(self) -> Expression:
        if sign := self._tokens.accept("+", "-"):
            with self._tokens.nested():
                return self._applied(sign, self._signed())
        base = self._operand()
        if self._tokens.accept("**", "^"):
            with self._tokens.nested():
                return self._applied("**", base, self._signed())
        return base

    def _operand(self) -> Expression:
        tokens = self._tokens
        if tokens.sees("("):
            return self.parenthesised()
        if tokens.sees_call():
            return self.call()
        if tokens.peek().kind not in (TokenKind.NUMBER, TokenKind.WORD, TokenKind.BACKTICKED):
            raise tokens.unexpected("a variable or a number")
        token = tokens.take()
        self._operands += 1
        if self._operands > MOST_OPERANDS:
            raise tokens.error(f"one function holds more than {MOST_OPERANDS} variables and numbers, the limit", token)
        if token.kind is not TokenKind.NUMBER:
            return token.text
        return int(token.text.lstrip("0") or "0") if token.text.isdigit() else float(token.text)

    def _applied(self, symbol: str, *operands: Expression) -> Expression:
        operation = Operation(symbol, operands)
        if not all(map(_is_constant, operands)):
            return operation
        value = float(_computed(operation, {}))
        if not np.isfinite(value):
            raise self._tokens.error(f"{quoted(_spelled(operation))} is not a finite number")
        return Operation(symbol, operands, value)


def _is_constant(expression: Expression) -> bool:
    return expression.constant is not None if isinstance(expression, Operation) else not isinstance(expression, str)


def _why_not(function: str) -> str:
    if function in _LEARNERS:
        return f"{function}() learns from the data, so it would differ from site to site; {_LEARNERS[function]}"
    if function in _MISPLACED:
        return f"{function}() cannot stand here; {_MISPLACED[function]}"
    if function in ("log2", "log10"):
        return f"there is no function {function}(); write I(log(x) / log({function.removeprefix('log')})) instead"
    close = likely_spelling("log" if function == "ln" else function, [*_FUNCTIONS, "offset", "Surv"])
    advice = f"did you mean {close}()?" if close else "a formula has only log(), sqrt(), exp(), I() and offset()"
    return f"there is no function {quoted(function)}; {advice}"


def _variables(expression: Expression) -> tuple[str, ...]:
    if isinstance(expression, Operation):
        return tuple(dict.fromkeys(name for operand in expression.operands for name in _variables(operand)))
    return (expression,) if isinstance(expression, str) else ()


def _computed(expression: Expression, columns: Columns) -> Floats:
    if isinstance(expression, str):
        return column_of(columns, expression)
    if not isinstance(expression, Operation):
        return np.array(float(expression))
    if expression.constant is not None:
        return np.array(expression.constant)
    operands = [_computed(operand, columns) for operand in expression.operands]
    function = _FUNCTIONS.get(expression.symbol) or (_SIGNS if len(operands) == 1 else _OPERATORS)[expression.symbol][0]
    with np.errstate(all="ignore"):
        return np.asarray(function(*operands))


def _spelled(expression: Expression) -> str:
    """Return the expression with Python's spacing and parentheses, which is how formulaic names a factor."""
    return ast.unparse(_syntax(expression))


def _syntax(expression: Expression) -> ast.expr:
    """Return the expression as a Python syntax tree. That tree is only ever printed."""
    if isinstance(expression, str):
        return ast.Name(expression if BARE_NAME.fullmatch(expression) else f"`{expression}`")
    if not isinstance(expression, Operation):
        return ast.Constant(expression)
    operands = [_syntax(operand) for operand in expression.operands]
    if expression.symbol in _FUNCTIONS:
        return ast.Call(ast.Name(expression.symbol), operands, [])
    if len(operands) == 1:
        return ast.UnaryOp(_SIGNS[expression.symbol][1], operands[0])
    return ast.BinOp(operands[0], _OPERATORS[expression.symbol][1], operands[1])
