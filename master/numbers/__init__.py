"""Choose how a job's numbers are represented: in a named field, as integers, in fixed point or in floating point."""

from sdgmm.common.errors import InputError
from sdgmm.master.matrix import Matrix
from sdgmm.master.numbers.base import Numbers
from sdgmm.master.numbers.elements import Elements
from sdgmm.master.numbers.fixed_point import FixedPoint
from sdgmm.master.numbers.floating import Floating
from sdgmm.master.numbers.integers import ExactIntegers
from sdgmm.master.options import Options
from sdgmm.master.plans.planning import candidate_schemes
from sdgmm.master.schemes.analog import FloatingScheme


def represent(sides: tuple[Matrix, ...], options: Options) -> Numbers:
    """Return the representation that suits the dtype and the options. This reads no data yet."""
    dtype = sides[0].dtype
    field = options.field()
    floating = isinstance(candidate_schemes(options, product=len(sides) == 2)[0], FloatingScheme)
    if options.generator and field != (own := options.generator.field):
        raise InputError(
            f"a LinearScheme multiplies over its generator's field, of {own.order} elements: pass gram an array of "
            "that field, or for a prime field integers with modulus="
        )
    for name in ("modulus", "bound"):
        if getattr(options, name) is not None and dtype.kind in "fc":
            raise InputError(f"{name} applies to integers, but the matrix is {dtype}; convert it, or leave {name} out")
    if floating and (field or options.bound is not None or dtype == object):
        raise InputError(
            f"{options.scheme} computes in floating point: it takes no field, bound or very large integers"
        )
    if floating:
        return Floating(sides[0], options.leakage, options.rtol)
    if field:
        return Elements(sides, field)
    return FixedPoint(sides, options.rtol) if dtype.kind in "fc" else ExactIntegers(sides, options.bound)
