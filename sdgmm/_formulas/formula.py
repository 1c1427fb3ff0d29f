"""Parse a formula such as `y ~ age * sex + log(x)`, and bound the number of its terms without expanding them."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sdgmm._formulas.factors import Factor, parse_factor, parse_offset
from sdgmm._formulas.limits import MOST_FACTORS_IN_A_TERM, MOST_TERMS
from sdgmm._formulas.tokens import TokenKind, Tokens, quoted

_POWER = "a power goes inside I(), as in I(age ** 2), and an interaction is written a * b"
_HINTS = {
    "**": _POWER,
    "^": _POWER,
    "/": "a ratio goes inside I(), as in I(a / b), and nesting is written a + a:b",
    "%in%": "nesting is written a + a:b",
    ".": "list the variables, since a dot does not stand for all of them",
    "|": "there are no random effects, and no formulas of several parts",
    "=": "the outcome and the predictors are separated by ~, and functions take no options",
    ",": "terms are separated by +, and a function takes one argument",
    "{": "arithmetic goes inside I()",
    **dict.fromkeys(
        ("==", "!=", "<", "<=", ">", ">="), "a formula has no comparisons, so make the variable a category"
    ),
}


@dataclass(frozen=True)
class Formula:
    text: str
    # One factor, or the time and the event of Surv().
    outcome: tuple[Factor, ...]
    survival: bool
    offsets: tuple[Factor, ...]
    # Whether the design has an intercept, which that of a survival model never has.
    intercept: bool
    # Every variable that is named, on either side. As in R, that includes one whose terms are all subtracted.
    variables: tuple[str, ...]
    # The right side's distinct factors, without the offsets.
    factors: tuple[Factor, ...] = field(repr=False)
    # The right side as formulaic gets it, with nothing of the text in it: "1 + f0 * f1", where f0 is factors[0].
    skeleton: str = field(repr=False)


def placeholder(index: int) -> str:
    return f"f{index}"


def parse_formula(text: str) -> Formula:
    tokens = Tokens(text, "formula", _HINTS)
    survival = tokens.sees("Surv") and tokens.sees_call()
    outcome = _time_and_event(tokens) if survival else (_outcome(tokens),)
    tokens.expect("~", "'~' after the outcome, as in y ~ a + b")
    right = _RightSide(tokens)
    terms = right.read()
    tokens.expect_end("+, -, * or :")
    if repeated := [factor for factor in outcome if factor in right.factors]:
        raise tokens.error(f"{quoted(repeated[0].name)} is on both sides; take it out of the right side")
    every_factor = [*outcome, *right.factors, *right.offsets]
    return Formula(
        text=text,
        outcome=outcome,
        survival=survival,
        offsets=tuple(right.offsets),
        intercept=right.intercept and not survival,
        variables=tuple(dict.fromkeys(name for factor in every_factor for name in factor.variables)),
        factors=tuple(right.factors),
        skeleton=f"{int(right.intercept or survival)}{terms}",
    )


def _outcome(tokens: Tokens) -> Factor:
    if tokens.sees("~") or tokens.peek().kind is TokenKind.END:
        raise tokens.error("there is no outcome; write one before the ~, as in y ~ a + b")
    return parse_factor(tokens)


def _time_and_event(tokens: Tokens) -> tuple[Factor, Factor]:
    tokens.expect("Surv")
    tokens.expect("(")
    time = parse_factor(tokens)
    tokens.expect(",", "',' as in Surv(time, event)")
    event = parse_factor(tokens)
    if tokens.sees(","):
        raise tokens.error("Surv() takes a time and an event, and nothing more", tokens.peek())
    tokens.expect(")")
    if time == event:
        raise tokens.error("the time and the event of Surv() must be different variables")
    return time, event


class _Unexpanded(NamedTuple):
    """A part of the right side, with upper bounds on its number of terms and on the factors in one of them."""

    skeleton: str
    terms: int
    degree: int


class _RightSide:
    """The parser of the right side. As in R, `:` binds more tightly than `*`, and `*` than `+` and `-`."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self.intercept = True
        # Each factor with its index.
        self.factors: dict[Factor, int] = {}
        self.offsets: list[Factor] = []

    def read(self) -> str:
        """Read the outermost sum, the only place for 0, 1 and offsets. Return its other terms, each after its sign."""
        tokens = self._tokens
        total = _Unexpanded("", 0, 0)
        sign: str | None = tokens.accept("+", "-") or "+"
        while sign:
            if self._sees_lone_zero_or_one():
                self.intercept = (tokens.take().text == "1") == (sign == "+")
            elif sign == "+" and tokens.sees("offset") and tokens.sees_call():
                self._offset()
            else:
                total = self._combined(total, sign, self._crossing())
            sign = tokens.accept("+", "-")
        return total.skeleton

    def _sees_lone_zero_or_one(self) -> bool:
        token = self._tokens.peek()
        return token.kind is TokenKind.NUMBER and token.text in ("0", "1") and not self._tokens.sees("*", ":", ahead=1)

    def _offset(self) -> None:
        offset = parse_offset(self._tokens)
        if self._tokens.sees("*", ":"):
            raise self._tokens.error("an offset cannot be part of an interaction", self._tokens.peek())
        if offset not in self.offsets:
            self.offsets.append(offset)

    def _sum(self) -> _Unexpanded:
        total = self._crossing()
        while sign := self._tokens.accept("+", "-"):
            total = self._combined(total, sign, self._crossing())
        return total

    def _crossing(self) -> _Unexpanded:
        crossing = self._interaction()
        while self._tokens.accept("*"):
            crossing = self._combined(crossing, "*", self._interaction())
        return crossing

    def _interaction(self) -> _Unexpanded:
        interaction = self._operand()
        while self._tokens.accept(":"):
            interaction = self._combined(interaction, ":", self._operand())
        return interaction

    def _operand(self) -> _Unexpanded:
        tokens = self._tokens
        if tokens.accept("("):
            with tokens.nested():
                inner = self._sum()
            tokens.expect(")", "+, -, *, : or ')'")
            return inner._replace(skeleton=f"({inner.skeleton})")
        if tokens.peek().kind is TokenKind.NUMBER:
            problem = (
                "a number is no term; arithmetic goes inside I(), a name that starts with a digit between backticks, "
                "and 0 or 1 stands alone outside any parentheses"
            )
            raise tokens.error(problem, tokens.peek())
        index = self.factors.setdefault(parse_factor(tokens), len(self.factors))
        return _Unexpanded(placeholder(index), 1, 1)

    def _combined(self, left: _Unexpanded, symbol: str, right: _Unexpanded) -> _Unexpanded:
        kept = 0 if symbol == ":" else left.terms + right.terms
        products = left.terms * right.terms if symbol in "*:" else 0
        degree = left.degree + right.degree if products else max(left.degree, right.degree)
        if kept + products > MOST_TERMS:
            raise self._tokens.error(f"it expands to more than {MOST_TERMS:,} terms, which is the limit")
        if degree > MOST_FACTORS_IN_A_TERM:
            raise self._tokens.error(f"an interaction has more than {MOST_FACTORS_IN_A_TERM} factors, the limit")
        return _Unexpanded(f"{left.skeleton} {symbol} {right.skeleton}", kept + products, degree)
