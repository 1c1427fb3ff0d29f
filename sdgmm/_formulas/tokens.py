"""Split a formula or a condition into tokens, and hand them to a parser one at a time."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from enum import Enum
from typing import NamedTuple

from sdgmm._formulas.limits import MOST_CHARACTERS, MOST_DEPTH
from sdgmm.common.errors import InputError

# A name that needs no backticks. R's names may have dots, which mean nothing here.
BARE_NAME = re.compile(r"[^\W\d][\w.]*")

_QUOTED_CHARACTERS = 60
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<word>{BARE_NAME.pattern})"
    r"|`(?P<backticked>[^`]*)`"
    r"""|(?P<string>'[^']*'|"[^"]*")"""
    r"|(?P<symbol>\*\*|[=!<>]=|&&|\|\||%in%|[^ \t\r\n])"
)


class TokenKind(Enum):
    NUMBER = "number"
    WORD = "word"
    BACKTICKED = "backticked"
    STRING = "string"
    SYMBOL = "symbol"
    END = "end"


class Token(NamedTuple):
    kind: TokenKind
    # Without its quotes or backticks.
    text: str
    # The position of its first character, counted from 1.
    position: int


def quoted(text: str) -> str:
    """Return the text for a message: in quotes, shortened, and with control characters escaped."""
    return repr(text if len(text) <= _QUOTED_CHARACTERS else f"{text[:_QUOTED_CHARACTERS]}...")


def likely_spelling(word: str, known: Iterable[str]) -> str | None:
    folded = {each.casefold(): each for each in known}
    close = get_close_matches(word.casefold()[:_QUOTED_CHARACTERS], folded, n=1)
    return folded[close[0]] if close else None


class Tokens:
    """A parser's place in a text. `hints` says what to write instead of a symbol that the language does not have."""

    def __init__(self, text: str, noun: str, hints: Mapping[str, str]) -> None:
        if not isinstance(text, str):
            raise InputError(f"a {noun} must be text, not {type(text).__name__}")
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"the {noun} has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}")
        self._subject = f"the {noun} {quoted(text)}"
        self._hints = hints
        self._tokens = [*map(self._token, _TOKEN.finditer(text)), Token(TokenKind.END, "", len(text) + 1)]
        self._at = 0
        self._depth = 0

    def _token(self, match: re.Match[str]) -> Token:
        kind = TokenKind(match.lastgroup)
        text = match[0][1:-1] if kind in (TokenKind.STRING, TokenKind.BACKTICKED) else match[0]
        token = Token(kind, text, match.start() + 1)
        if not text.isprintable():
            raise self.error(f"{quoted(text)} has a character that cannot be printed; remove it", token)
        if kind is TokenKind.SYMBOL and text in "`'\"":
            raise self.error(f"this {text} is never closed", token)
        if kind is TokenKind.BACKTICKED and not text.strip():
            raise self.error("there is no name between the backticks", token)
        if kind is TokenKind.NUMBER and math.isinf(float(text)):
            raise self.error(f"the number {quoted(text)} is too large for a float", token)
        return token

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self._at += 1
        return token

    def sees(self, *texts: str, ahead: int = 0) -> bool:
        """Return whether the next token is one of these symbols or unquoted words."""
        token = self.peek(ahead)
        return token.kind in (TokenKind.SYMBOL, TokenKind.WORD) and token.text in texts

    def sees_call(self) -> bool:
        return self.peek().kind is TokenKind.WORD and self.sees("(", ahead=1)

    def accept(self, *texts: str) -> str | None:
        """Take and return the next token's text if it is one of these."""
        return self.take().text if self.sees(*texts) else None

    def expect(self, text: str, wanted: str | None = None) -> None:
        if not self.accept(text):
            raise self.unexpected(wanted or repr(text))

    def expect_end(self, wanted: str) -> None:
        if self.peek().kind is not TokenKind.END:
            raise self.unexpected(wanted)

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise self.error(f"it is nested more than {MOST_DEPTH} deep, which is the limit", self.peek())
        yield
        self._depth -= 1

    def error(self, problem: str, token: Token | None = None) -> InputError:
        place = f", at character {token.position:,}" if token else ""
        return InputError(f"in {self._subject}{place}: {problem}")

    def unexpected(self, wanted: str) -> InputError:
        token = self.peek()
        if token.kind is TokenKind.END:
            return self.error(f"expected {wanted}, but it ends there")
        problem = f"expected {wanted}, not {quoted(token.text)}"
        if self.sees(*self._hints):
            problem += f"; {self._hints[token.text]}"
        elif token.kind is TokenKind.WORD and self._at and self.peek(-1).kind in (TokenKind.WORD, TokenKind.NUMBER):
            problem += "; a name that has a space or starts with a digit goes between backticks, as in `blood pressure`"
        return self.error(problem, token)
