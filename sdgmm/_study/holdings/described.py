"""Read an owner's table as a format 2 study describes it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sdgmm._study.holdings.keys import canonical_keys
from sdgmm._study.holdings.table import OwnedTable
from sdgmm._study.terms import Terms
from sdgmm._study.terms.codes import canonical_code
from sdgmm._tables import Reading


def load(data: Any, terms: Terms, owner: str, reading: Reading, say: Callable[[str], None]) -> OwnedTable:
    columns = {}
    for name in terms.columns_of(owner):
        if name in terms.levels:
            codes = terms.described[name].codes
            columns[name] = np.array(
                [codes[canonical_code(cell)] if cell == cell else np.nan for cell in data[name]], float
            )
        else:
            columns[name] = np.array(data[name], float)
    keys = canonical_keys(data[terms.rules.key[0]], terms.rules.key[0], say) if terms.rules.key else None
    return OwnedTable(columns, np.arange(len(data)) + 1, keys=keys)
