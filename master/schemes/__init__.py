"""The table of schemes."""

from difflib import get_close_matches

from sdgmm.common.errors import PlanError
from sdgmm.master.schemes import table
from sdgmm.master.schemes.adgmm import Adgmm
from sdgmm.master.schemes.analog import Analog, FloatingScheme
from sdgmm.master.schemes.base import Scheme
from sdgmm.master.schemes.dft import Dft
from sdgmm.master.schemes.gasp import Gasp
from sdgmm.master.schemes.lagrange import Lagrange
from sdgmm.master.schemes.matdot import MatDot
from sdgmm.master.schemes.orthogonal import Orthogonal
from sdgmm.master.schemes.sdgmm1 import Sdgmm1
from sdgmm.master.schemes.sdgmm2 import Sdgmm2
from sdgmm.master.schemes.trivial import Trivial

SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme
    for scheme in (Orthogonal(), Lagrange(), Sdgmm1(), Sdgmm2(), Trivial(), Dft(), MatDot(), Gasp(), Adgmm(), Analog())
}
_OTHER_BASES = {f"sdgmm1:{size}": Sdgmm1(size) for size in range(2, 18)}


def is_exact(name: str) -> bool:
    """Return whether this value of `scheme=` computes in finite fields, as "auto" and a user's own schemes do."""
    return not isinstance(SCHEMES.get(name), FloatingScheme)


def has_noise(name: str) -> bool:
    """Return whether this value of `scheme=` adds noise to its shares, as "auto" and a user's own schemes do."""
    return name not in SCHEMES or SCHEMES[name].has_noise


def takes_leakage(name: str) -> bool:
    """Return whether this value of `scheme=` goes with the keyword `leakage`."""
    return name in SCHEMES and SCHEMES[name].takes_leakage


def named(name: str) -> Scheme:
    if scheme := SCHEMES.get(name) or _OTHER_BASES.get(name):
        return scheme
    if name.startswith(table.PREFIX):
        return table.table_named(name)
    close = get_close_matches(name.lower(), SCHEMES, n=1)
    hint = f"did you mean {close[0]!r}? The" if close else "the"
    raise PlanError(
        f"there is no scheme {name!r}; {hint} schemes are auto, {', '.join(SCHEMES)}, sdgmm1:2 … sdgmm1:17, "
        "and a table of your own, such as table:0,1,3"
    )
