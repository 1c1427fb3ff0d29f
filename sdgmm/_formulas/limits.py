"""The limits that keep a hostile formula or condition from costing its reader much time or memory."""

MOST_CHARACTERS = 10_000
# Parentheses, functions, signs, powers and `not`, one inside another.
MOST_DEPTH = 20
# Variables and numbers inside one function, such as I().
MOST_OPERANDS = 50
# Counted before expansion, so repeated and subtracted terms count too.
MOST_TERMS = 500
MOST_FACTORS_IN_A_TERM = 6
MOST_COLUMNS = 1_000
