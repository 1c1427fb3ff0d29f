"""Headers that are more than one row of words: several rows, or numbers such as wavelengths."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from sdgmm._tables.cells import clean, parse
from sdgmm._tables.grid.head import Head, TextLine

# So many numbers are not in order by chance.
_LONG_RUN = 12
# How far a row must lie from all others, in their spreads, to be of another kind.
_FAR = 10


def stacked_header(head: Head, at: int) -> tuple[int, int, list[str]]:
    """Return the lines that belong to the header at `at`, from first to past the last, and the names they give."""
    lines = head.lines
    numeric = sorted(head.numeric)

    def follows(row: int) -> bool:
        return 0 < row < len(lines) and lines[row].number == lines[row - 1].number + 1

    def is_words(row: int) -> bool:
        return row < head.solid and not lines[row].numbers and len(lines[row].texts & head.numeric) == len(numeric)

    def names(row: int) -> list[str]:
        return [clean(cell) for cell in lines[row].cells]

    def distinct(cells: list[str]) -> bool:
        return len({cells[column] for column in numeric if column < len(cells)}) == len(numeric)

    def length(row: int) -> float:
        return sum(len(names(row)[column]) for column in numeric) / len(numeric)

    first, stop = at, at + 1
    if numeric and is_words(at):
        while follows(first) and is_words(first - 1):
            first -= 1
        while follows(stop) and is_words(stop):
            stop += 1
        # Below several rows of names, pandas gives the name of the index a row of its own.
        if stop - first > 1 and follows(stop) and lines[stop].used == 1 and 0 in lines[stop].texts - head.numeric:
            words = range(first, stop)
            stop = stop + 1
        elif len(numeric) > 1:
            words = range(first, stop)
        else:  # one word may as well be a mistyped number
            return at, at + 1, names(at)
        # A row of far longer words describes the names above it.
        usable = [row for row in words if distinct(names(row))]
        if plain := [row for row in usable if all(length(row) <= max(12, 2 * length(r)) for r in usable if r < row)]:
            chosen = at if at in plain else plain[-1]
            return chosen, stop, names(chosen)
        first, last = words[0], words[-1]
    else:
        last = at
    if first == last and follows(first) and numeric and not distinct(names(at)):
        first -= 1  # groups of columns, perhaps in merged cells
    joined = _joined([names(row) for row in range(first, last + 1)], len(lines[last].cells))
    if first < last and distinct(joined):
        return first, stop, joined
    return at, stop, names(at)


def _spread(left: str, cell: str) -> str:
    """Return a header cell's text, or else that on its left, where a merged cell keeps it."""
    return cell or left


def _joined(rows: list[list[str]], width: int) -> list[str]:
    padded = [[*row, *[""] * width][:width] for row in rows]
    spread = [[row[0], *accumulate(row[1:], _spread)] for row in padded[:-1]]
    return [" ".join(filter(None, cells)) if cells[-1] else "" for cells in zip(*spread, padded[-1], strict=True)]


def values_of(line: TextLine, columns: Sequence[int]) -> list[float]:
    cells = (line.cells[column] for column in columns if column in line.numbers)
    return [float(number.value) for cell in cells if (number := parse(cell, ".") or parse(cell, ","))]


def _in_order(values: list[float]) -> bool:
    return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))


def evenly_spaced(values: list[float]) -> bool:
    steps = [abs(b - a) for a, b in pairwise(values)]
    return len(steps) > 1 and all(abs(b - a) <= 0.05 * a for a, b in pairwise(steps))


def looks_like_axis(head: Head, at: int) -> bool:
    """Return whether a row's numbers are in order, and of another kind than those below it."""
    columns = sorted(head.numeric)
    values = values_of(head.lines[at], columns)
    if len(values) < max(2, len(columns) - 1) or not _in_order(values):
        return False
    below = [row for line in head.lines[at + 1 :] if (row := values_of(line, columns))]
    if len(below) < 2:
        return False
    if len(values) >= _LONG_RUN and not any(map(_in_order, below)):
        return True
    low, high = min(map(min, below)), max(map(max, below))
    distance = max(min(values) - high, low - max(values))
    return distance > (high - low) * (_FAR if len(values) > 2 else _FAR**2) > 0
