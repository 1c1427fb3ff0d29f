"""Formulas and conditions, as docs/formulas.md describes them.

Their text may come from another party. It is read by the bounded parsers of this package and computed in float64, and
none of it is ever run as Python.
"""

from sdgmm._formulas.conditions import Condition, parse_condition
from sdgmm._formulas.contrasts import DesignColumn, design
from sdgmm._formulas.factors import Columns, Factor, Levels
from sdgmm._formulas.formula import Formula, parse_formula

__all__ = [
    "Columns",
    "Condition",
    "DesignColumn",
    "Factor",
    "Formula",
    "Levels",
    "design",
    "parse_condition",
    "parse_formula",
]
