"""Numbers, names and tables of estimates, as they are printed."""

import math
from collections.abc import Iterable, Sequence

from sdgmm._statistics.fitting.significance import f_test

# Below this, R too prints a bound instead of a p-value.
_SMALLEST_P_VALUE = 2e-16
# A longer cell is printed whole, but the rest of its column is not padded to match it.
_WIDEST_COLUMN = 120


def printable(text: str) -> str:
    """Return the text with escapes in place of the characters that could steer a terminal or start a new line."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def number(value: float, digits: int) -> str:
    return "NA" if math.isnan(value) else f"{value:.{digits}g}"


def rounded(value: float, digits: int = 3) -> str:
    """Return the value as a paper gives it: with its whole part, and with at least so many significant digits."""
    if not 1e-4 <= abs(value) < 1e9:
        return number(value, digits)
    magnitude = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return f"{value:.{max(0, digits - 1 - magnitude)}f}"


def p_value(value: float) -> str:
    return f"<{_SMALLEST_P_VALUE}" if value < _SMALLEST_P_VALUE else number(value, 3)


def aligned(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> str:
    """Return a table whose first `left` columns are flush left, and whose others are flush right."""
    lines = [[printable(str(cell)) for cell in line] for line in (header, *rows)]
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*lines, strict=True)]
    shapes = [f"{'<' if at < left else '>'}{width}" for at, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, line, shapes)).rstrip() for line in lines)


def estimate_header(statistic: str) -> list[str]:
    """Return the header above `estimate_cells`. The statistic is "t" or "z"."""
    return ["", "Estimate", "Std. Error", f"{statistic} value", f"Pr(>|{statistic}|)"]


def estimate_cells(name: str, estimate: float, error: float, p: float) -> list[str]:
    statistic = float(estimate) / float(error) if error else float(estimate) * math.inf
    return [name, number(estimate, 8), number(error, 6), number(statistic, 4), p_value(p)]


def goodness_of_fit(residual_sd: float, r_squared: float, freedom: int, observations: int, centred: bool) -> str:
    """Return the lines that stand below the coefficients of a least-squares fit."""
    total = observations - 1 if centred else observations
    explaining = total - freedom
    unexplained = (1 - r_squared) / (freedom or math.nan)
    explained = r_squared / (explaining or math.nan)
    statistic = explained / unexplained if unexplained else explained * math.inf
    return (
        f"Residual standard error: {number(residual_sd, 6)} on {freedom} degrees of freedom\n"
        f"R-squared{'' if centred else ' (uncentred)'}: {number(r_squared, 6)}, "
        f"adjusted: {number(1 - unexplained * total, 6)}\n"
        f"F-statistic: {number(statistic, 5)} on {explaining} and {freedom} degrees of freedom, "
        f"p-value: {p_value(f_test(statistic, explaining, freedom))}\n"
        f"Observations: {observations}"
    )
