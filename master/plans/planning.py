"""Choose the scheme, the number of partitions and the workers that move the fewest bytes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count
from math import inf
from typing import cast

from sdgmm.common.algebra.fields import Field
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.errors import InputError, PlanError, count_of
from sdgmm.master import schemes
from sdgmm.master.codes.code import UnsuitableField
from sdgmm.master.options import Options
from sdgmm.master.plans.blueprint import Blueprint, Demand, moduli_of
from sdgmm.master.plans.moduli import choose_fields, fewest_bytes
from sdgmm.master.schemes.analog import FloatingScheme
from sdgmm.master.schemes.base import ExactScheme, Scheme, Size
from sdgmm.master.schemes.given import scheme_of

# No other scheme ever moves fewer bytes than one of these. Ties go to the earlier. sdgmm1 serves fields too small for
# lagrange, and gasp a result that is far larger than the input.
_AUTO_GRAM = ("orthogonal", "lagrange", "sdgmm1", "gasp")
_AUTO_PRODUCT = ("dft", "matdot", "gasp")

# The rate that is assumed where no uplink is given, in bytes a second.
USUAL_RATE = 125e6
# A job that moves its bytes in less than this is quickest on the fewest workers, as each costs a connection.
_TINY_SECONDS = 0.0032
# A worker's time up to this much does not count.
_BRIEF_SECONDS = 0.25
# Fewer connections than this make no difference.
_WORTH_SAVING = 3
# A larger degree table is not built only to say exactly how many workers are lacking.
LARGEST_TABLE = 200


@dataclass(frozen=True)
class _Request:
    """The options that a plan depends on."""

    candidates: tuple[Scheme, ...]
    partitions: int | None
    collusion: int
    stragglers: int
    seeded: bool
    upload_weight: float


def cost(blueprint: Blueprint, weight: float = 1) -> float:
    """Return what a plan costs, in bytes, with each uploaded byte counted `weight` times.

    A long job also pays the bytes that the link could carry while each worker multiplies.

    A prime beyond the fast kernel has to save more than 1% to be worth its time.
    """
    slow = any(modulus > 256 for modulus in moduli_of(blueprint.fields))
    waiting = max(0, blueprint.worker_seconds - _BRIEF_SECONDS) * USUAL_RATE
    return (weight * blueprint.upload_bytes + blueprint.download_bytes + waiting) * (1.01 if slow else 1)


def check_combination(options: Options) -> None:
    """Refuse `seeded` and `resume` where the scheme or the source of noise rules them out."""
    exact = schemes.is_exact(options.scheme)
    if options.seeded and (options.random_bytes or not exact):
        raise InputError("seeded shares are expanded from AES keys, so they need an exact scheme and no random_bytes")
    if options.resume and not exact:
        raise InputError(f"{options.scheme} runs in one pass, so there is nothing to resume; use an exact scheme")


def candidate_schemes(options: Options, product: bool) -> list[Scheme]:
    """Return the schemes that the options allow.

    Privacy is given up only if they say so twice: by naming a scheme without noise, and with collusion=0.
    """
    names = (options.scheme,) if options.scheme != "auto" else _AUTO_PRODUCT if product else _AUTO_GRAM
    check_combination(options)
    has_noise = schemes.has_noise(options.scheme)
    if not has_noise and options.collusion:
        raise PlanError(
            f"{options.scheme} has no privacy: its workers see the data. To accept that, set collusion to 0"
        )
    if has_noise and not options.collusion:
        raise PlanError(
            "collusion=0 means no privacy, which only scheme 'adgmm' offers; name it, or leave collusion at 1"
        )
    chosen: list[Scheme] = [scheme_of(options.generator)] if options.generator else list(map(schemes.named, names))
    if product and chosen[0].shares == 1:
        raise PlanError(f"{options.scheme} computes only Gram matrices; matmul takes {', '.join(_AUTO_PRODUCT)}")
    if schemes.takes_leakage(options.scheme) != (options.leakage is not None):
        raise PlanError("scheme 'analog' and leakage go together: give both, for example with leakage 1e-3, or neither")
    return chosen


def fewest_workers(options: Options, product: bool) -> int:
    """Return a lower bound on the workers of any plan for these options. The first candidate scheme needs least."""
    if (floor := (options.partitions or 1) + 2 * options.collusion) > LARGEST_TABLE:
        return floor
    for scheme in candidate_schemes(options, product):
        partitions = options.partitions or scheme.least_partitions(options.collusion)
        with suppress(PlanError):
            return scheme.workers_needed(partitions, options.collusion, options.stragglers)
    return floor


def choose(demand: Demand, workers: int, options: Options) -> Blueprint:
    """Return the best plan for so many workers, or raise PlanError with the number that it would take."""
    blueprint = _quickest(demand, workers, options)
    return replace(blueprint, resumable=True) if options.resume else blueprint


def _quickest(demand: Demand, workers: int, options: Options) -> Blueprint:
    workers = min(workers, options.max_workers or workers)
    request = _request(demand, options)
    fewest = fewest_workers(options, demand.is_product)
    if options.scheme == "auto" and not options.partitions and workers >= fewest + _WORTH_SAVING:
        with suppress(PlanError):
            smallest = _cheapest(demand, fewest, request)
            if cost(smallest, request.upload_weight) < _TINY_SECONDS * USUAL_RATE:
                return smallest
    return _cheapest(demand, workers, request)


def upload_weight(options: Options) -> float:
    """Return how many times as long a byte takes to send as to receive."""
    return max(1, USUAL_RATE / (options.uplink or USUAL_RATE))


def _request(demand: Demand, options: Options) -> _Request:
    candidates = tuple(candidate_schemes(options, demand.is_product))
    weight = upload_weight(options)
    return _Request(candidates, options.partitions, options.collusion, options.stragglers, options.wants_seeds, weight)


@lru_cache(maxsize=128)
def _cheapest(demand: Demand, workers: int, request: _Request) -> Blueprint:
    partitions = request.partitions
    collusion = request.collusion
    stragglers = request.stragglers
    fewest = (partitions or 1) + 2 * collusion  # no scheme needs less
    if fewest > max(workers, LARGEST_TABLE):
        raise PlanError(
            f"this job needs {fewest} workers or more, but there are {workers}; lower partitions or collusion"
        )
    fitting: list[tuple[Scheme, Size]] = []
    needs: list[tuple[int, Scheme]] = []
    refusals: list[str] = []
    for scheme in request.candidates:
        if needs and fewest > workers:
            break  # no scheme fits, and the earlier ones need the fewest
        try:
            needed = scheme.workers_needed(partitions or scheme.least_partitions(collusion), collusion, stragglers)
        except PlanError as error:
            refusals.append(str(error))
            continue
        needs.append((needed, scheme))
        if not partitions:
            fitting += [(scheme, size) for size in sizes(scheme, collusion, stragglers, workers)]
        elif needed <= workers:
            fitting.append((scheme, Size(partitions, collusion, scheme.workers_used(partitions, collusion, workers))))
    if not fitting:
        raise PlanError(_too_few(needs, workers, partitions, collusion, stragglers) if needs else refusals[0])

    # Finding a scheme's primes can be slow, so it is done only while a lower bound says that the scheme might win.
    best = None
    least = inf
    unsuitable = []
    floors = sorted((_cost_floor(demand, scheme, size, request), at) for at, (scheme, size) in enumerate(fitting))
    for floor, at in floors:
        if floor >= least:
            break
        scheme, size = fitting[at]
        try:
            blueprint = Blueprint(demand, scheme, size, stragglers, fields_for(demand, scheme, size), request.seeded)
        except PlanError as error:
            unsuitable.append((size.workers, size.partitions, str(error)))
            continue
        if cost(blueprint, request.upload_weight) < least:
            best = blueprint
            least = cost(blueprint, request.upload_weight)
    if not best:
        _, _, reason = min(unsuitable, key=lambda refusal: refusal[:2])  # the smallest plan's is the most useful
        raise PlanError(reason)
    return best


def sizes(scheme: Scheme, collusion: int, stragglers: int, workers: int) -> Iterator[Size]:
    """Yield every number of partitions that the workers allow, each on as few workers as it needs."""
    for partitions in count(scheme.least_partitions(collusion)):
        try:
            needed = scheme.workers_needed(partitions, collusion, stragglers)
        except PlanError:  # past the scheme's own limit
            return
        if needed > workers:
            return
        yield Size(partitions, collusion, needed)


def _too_few(
    needs: list[tuple[int, Scheme]], workers: int, partitions: int | None, collusion: int, stragglers: int
) -> str:
    needed, scheme = min(needs, key=lambda need: need[0])
    terms = [f"collusion {collusion}"]
    if partitions:
        terms.insert(0, count_of(partitions, "partition"))
    if stragglers:
        terms.append(count_of(stragglers, "straggler"))
    fitting = [size.partitions for size in sizes(scheme, collusion, stragglers, workers)]
    advice = f"use at most {count_of(fitting[-1], 'partition')}, or add" if fitting else "add"
    return (
        f"{scheme.name} with {' and '.join(terms)} needs {needed} workers, but there {'is' if workers == 1 else 'are'} "
        f"{workers}; {advice} workers (on this machine: --local {needed}, or LocalCluster({needed}))"
    )


def fields_for(demand: Demand, scheme: Scheme, size: Size) -> tuple[Field, ...]:
    if not isinstance(scheme, ExactScheme):
        return (cast(FloatingScheme, scheme).field,)
    if not demand.fields:
        return choose_fields(scheme, size, demand.capacity)
    for field in demand.fields:
        try:
            scheme.check_field(field, size)
        except UnsuitableField as reason:
            raise PlanError(
                f"this field has {field.order} elements, but {scheme.name} with p = {size.partitions} on "
                f"{size.workers} workers {reason}"
            ) from None
    return demand.fields


def _cost_floor(demand: Demand, scheme: Scheme, size: Size, request: _Request) -> float:
    """Return what the scheme would cost with the best fields that any scheme could have."""
    fields = demand.fields or (PrimeField(251),) * fewest_bytes(demand.capacity)
    return cost(Blueprint(demand, scheme, size, request.stragglers, fields, request.seeded), request.upload_weight)
