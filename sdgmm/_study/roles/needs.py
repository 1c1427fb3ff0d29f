"""How much memory a party will need, so that a study that cannot fit is refused before it starts."""

from sdgmm._study.rounds.matching import MOST_KEYS
from sdgmm._study.terms import Party, Terms
from sdgmm.common.errors import InputError
from sdgmm.common.memory import format_bytes, memory_limit

_BASE_BYTES = 150_000_000
# For each entry of the widest Gram matrix. Owners split by observations, and the analyst, hold it in Python integers.
_ANALYST_BYTES = 420
_SITE_BYTES = 300
_OWNER_BYTES = 60
_WORKER_BYTES = 80
# For each key: an owner holds two lists of points, and the analyst every owner's list and its order.
_OWNER_KEY_BYTES = 130
_ANALYST_KEY_BYTES = 50


def memory_needed(terms: Terms, party: Party, keys: int = 0) -> int:
    """Return an estimate of the party's peak beyond its own table, if every table has so many keys."""
    entries = max((len(each.columns) + 1 for each in terms.analyses if each.kind != "table"), default=0) ** 2
    needed = _BASE_BYTES
    if party.name == terms.rules.analyst:
        needed += _ANALYST_BYTES * entries + _ANALYST_KEY_BYTES * min(keys, MOST_KEYS) * len(terms.owners)
    if party.variables:
        needed += (_OWNER_BYTES if terms.rules.by_variables else _SITE_BYTES) * entries + _OWNER_KEY_BYTES * keys
    if party.worker:
        needed += _WORKER_BYTES * entries
    return needed


def check_memory(terms: Terms, party: Party, keys: int = 0) -> None:
    if (needed := memory_needed(terms, party, keys)) > memory_limit():
        raise InputError(
            f"this study needs about {format_bytes(needed)} of memory at {party.name}, which has "
            f"{format_bytes(memory_limit())}; use fewer variables, or a larger machine"
        )
