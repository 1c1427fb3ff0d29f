"""The [variables] of a study file: levels and their codes, missing codes, and ranges."""

import math
from typing import Any

from sdgmm._study.terms.checks import check_keys, check_known, is_text, repeated
from sdgmm._study.terms.codes import canonical_code
from sdgmm._study.terms.model import Variable
from sdgmm._tables.wording import quote
from sdgmm.common.errors import InputError

MOST_LEVELS = 1000


def read_variables(tables: dict[str, Any], listed: tuple[str, ...]) -> dict[str, Variable]:
    check_known(tables, listed, "[variables]")
    return {name: _variable(table, f"the variable {quote(name)}") for name, table in tables.items()}


def _variable(table: Any, where: str) -> Variable:
    check_keys(table, {}, {"levels": (list, dict), "missing": list, "range": list}, where)
    missing = _codes(table.get("missing", []), f"missing of {where}")
    if "levels" not in table:
        return Variable(missing=missing, range=_range(table["range"], where) if "range" in table else None)
    if "range" in table:
        raise InputError(f"{where} has levels, so it is no number and has no range")
    levels = _levels(table["levels"], f"levels of {where}")
    codes = [code for own in levels.values() for code in own]
    if (twice := repeated([*codes, *missing])) is not None:
        raise InputError(f"the code {quote(twice)} of {where} has two meanings; list it once")
    return Variable(tuple(levels), {code: at for at, own in enumerate(levels.values()) for code in own}, missing)


def _levels(levels: list[Any] | dict[str, Any], where: str) -> dict[str, tuple[str, ...]]:
    """Return each label with the codes that mean it."""
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise InputError(f"{where} must list from 2 to {MOST_LEVELS:,} levels, not {len(levels):,}")
    if isinstance(levels, list):
        if len(codes := _codes(levels, where)) < len(levels):
            raise InputError(f"{where} lists a level twice; 1, 1.0 and '01' are the same code")
        labels = [level.strip() if isinstance(level, str) else code for level, code in zip(levels, codes, strict=True)]
        return {label: (code,) for label, code in zip(labels, codes, strict=True)}
    if not all(map(is_text, levels)):
        raise InputError(f"a label among {where} is empty, or holds a control character")
    found = {label: _codes(own if isinstance(own, list) else [own], where) for label, own in levels.items()}
    if empty := [label for label, codes in found.items() if not codes]:
        raise InputError(f"{where} gives {quote(empty[0])} no code")
    return found


def _codes(values: list[Any], where: str) -> tuple[str, ...]:
    for value in values:
        if not (is_text(value) or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))):
            raise InputError(f"{where} must hold numbers, or text in quotes that is not empty")
    return tuple(dict.fromkeys(map(canonical_code, values)))


def _range(ends: list[Any], where: str) -> tuple[float, float]:
    numbers = [end for end in ends if type(end) is float or (type(end) is int and abs(end) < 10**300)]
    if len(ends) != 2 or len(numbers) != 2 or not numbers[0] <= numbers[1]:
        raise InputError(f"range of {where} must be two numbers, the least first, such as [18, 110]")
    return float(ends[0]), float(ends[1])
