"""A column of cells that have not been judged yet, and a table of such columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sdgmm.common.arrays import Array

NO_WORD = -1


@dataclass(frozen=True)
class RawColumn:
    """Each row holds either a plain number or a word, which is any other cell. NaN and the word None are empty."""

    # For each row, its number, in the type that the source stores. It means nothing where the row holds a word.
    numbers: Array
    words: Sequence[Any] = ()
    # For each row, the index of its word, or NO_WORD. It is None if there are no words.
    which: Array | None = None
    # Whether the source's type says that these are categories, even if they look like numbers.
    categorical: bool = False

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def is_single(self) -> bool:
        return self.numbers.dtype.kind == "f" and self.numbers.dtype.itemsize < 8

    @classmethod
    def of_numbers(cls, numbers: Array, gaps: Array) -> Self:
        return cls(numbers, [None], np.where(gaps, 0, NO_WORD)) if gaps.any() else cls(numbers)

    @classmethod
    def of_words(cls, words: Sequence[Any], indices: Array, *, categorical: bool = False) -> Self:
        """Return the column whose rows hold these words. A negative index is an empty cell."""
        which = np.where(indices < 0, len(words), indices.astype(np.int64))
        return cls(np.broadcast_to(np.nan, len(which)), [*words, None], which, categorical)

    @classmethod
    def of_cells(cls, cells: Iterable[Any]) -> Self:
        known: dict[Any, int] = {}
        indices = np.array([known.setdefault(cell, len(known)) for cell in cells], np.int64)
        return cls.of_words(list(known), indices)

    @classmethod
    def joined(cls, pieces: "Sequence[RawColumn]") -> "RawColumn":
        """Return the pieces' rows, one piece after another."""
        if len(pieces) <= 1:
            return pieces[0] if pieces else cls(np.empty(0))
        dtypes = {piece.numbers.dtype for piece in pieces if piece.which is None or (piece.which == NO_WORD).any()}
        if len(dtypes) > 1:  # no one type need hold them all exactly
            pieces = [cls.of_words(*piece.distinct()) for piece in pieces]
        dtype = dtypes.pop() if len(dtypes) == 1 else np.dtype(float)
        with np.errstate(invalid="ignore"):
            numbers = np.concatenate([piece.numbers.astype(dtype, copy=False) for piece in pieces])
        if all(piece.which is None for piece in pieces):
            return cls(numbers)
        known: dict[Any, int] = {}
        which = []
        for piece in pieces:
            renumbered = np.array([*(known.setdefault(word, len(known)) for word in piece.words), NO_WORD])
            which.append(np.full(len(piece), NO_WORD) if piece.which is None else renumbered[piece.which])
        return cls(numbers, list(known), np.concatenate(which))

    def distinct(self) -> tuple[list[Any], Array]:
        """Return the different cells, and for each row the index of its own. A cell may occur in no row."""
        if self.which is None:
            numbers, indices = np.unique(self.numbers, return_inverse=True)
            return list(numbers), indices
        plain = self.which == NO_WORD
        numbers, among = np.unique(self.numbers[plain], return_inverse=True)
        indices = self.which.copy()
        indices[plain] = among + len(self.words)
        return [*self.words, *numbers], indices


@dataclass(frozen=True)
class RawTable:
    columns: dict[str, RawColumn]
    # For each row, its place in the source, and what such a place is called.
    lines: Array
    unit: str = "row"
    # The decimal mark of the numbers that are written as text.
    mark: str = "."
    # Whether a value may be followed by a flag, as in "2.0 p".
    flagged: bool = False

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"


@dataclass(frozen=True)
class Wanted:
    """The columns to read."""

    # None stands for every column that has a name.
    names: Sequence[str] | None = None
    # Those whose spelling matters, so that even their numbers are kept as words.
    verbatim: frozenset[str] = frozenset()
    # More words that stand for a missing value in some column. They only help to find the header and the footer.
    gap_words: tuple[str, ...] = ()
    # Whether a row of empty fields is an observation. One that `Reading.in_order` keeps is, in any case.
    empty_rows: bool = False


def is_empty(cell: Any) -> bool:
    """Return whether a cell is None, NaN, NaT or pandas' NA."""
    try:
        return cell is None or bool(cell != cell)
    except TypeError:  # pandas' NA is neither equal nor unequal to itself
        return True
