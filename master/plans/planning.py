"""Choose the scheme, the number of partitions and the workers that move the fewest bytes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count
from typing import cast

from sdgmm.common.algebra.fields import Field, FiniteField
from sdgmm.common.algebra.prime_field import PrimeField
from sdgmm.common.arrays import ceil_div
from sdgmm.common.errors import PlanError, count_of
from sdgmm.common.layout import Layout
from sdgmm.master import schemes
from sdgmm.master.codes.code import Code, UnsuitableField
from sdgmm.master.options import Options
from sdgmm.master.plans.moduli import choose_fields, fewest_bytes
from sdgmm.master.report import Plan
from sdgmm.master.schemes.analog import FloatingScheme
from sdgmm.master.schemes.base import ExactScheme, Scheme, Size, code_for

# No other scheme ever moves fewer bytes than one of these. Ties go to the earlier. sdgmm1 serves fields too small for
# lagrange, and gasp a result that is far larger than the input.
_AUTO_GRAM = ("orthogonal", "lagrange", "sdgmm1", "gasp")
_AUTO_PRODUCT = ("dft", "matdot", "gasp")

_SLAB_BYTES = 2 << 20
_ENCODER_BYTES = 256 << 20
# A larger degree table is not built only to say exactly how many workers are lacking.
_LARGEST_TABLE = 200


@dataclass(frozen=True)
class Demand:
    """All that planning knows of the data."""

    rows: int
    # Of the second factor, transposed; None for a Gram matrix.
    right_rows: int | None
    columns: int
    # The product of the primes must exceed this, unless the field is given.
    capacity: int = 0
    field: FiniteField | None = None

    @property
    def is_product(self) -> bool:
        return self.right_rows is not None

    @property
    def shape(self) -> tuple[int, int]:
        """Of the result."""
        return self.rows, self.rows if self.right_rows is None else self.right_rows


@dataclass(frozen=True)
class Blueprint:
    scheme: Scheme
    size: Size
    stragglers: int
    layout: Layout

    @cached_property
    def codes(self) -> tuple[Code, ...]:
        return tuple(code_for(self.scheme, field, self.size) for field in self.layout.fields)

    @cached_property
    def summary(self) -> Plan:
        p, x, layout = self.size.partitions, self.size.collusion, self.layout
        threshold = self.scheme.workers_needed(p, x, self.stragglers) - self.stragglers
        return Plan(
            scheme=self.scheme.name,
            partitions=p,
            collusion=x,
            stragglers=self.stragglers,
            workers=self.size.workers,
            threshold=threshold,
            moduli=tuple(field.order for field in layout.fields[::-1] if isinstance(field, FiniteField)),
            upload_bytes=self.size.workers * layout.share_bytes(layout.columns),
            download_bytes=threshold * layout.answer_bytes,
            worker_memory=layout.worker_memory(),
        )

    @property
    def answer_bytes(self) -> int:
        """If every worker answers."""
        return self.size.workers * self.layout.answer_bytes

    @property
    def cost(self) -> float:
        """Bytes. A prime beyond the fast kernel has to save more than 1% of them to be worth its time."""
        slow = any(modulus > 256 for modulus in self.summary.moduli)
        return (self.summary.upload_bytes + self.summary.download_bytes) * (1.01 if slow else 1)


def candidate_schemes(options: Options, product: bool) -> list[Scheme]:
    """The schemes that the options allow. Privacy is never given up unless they say so twice."""
    names = (options.scheme,) if options.scheme != "auto" else _AUTO_PRODUCT if product else _AUTO_GRAM
    if options.scheme == "adgmm" and options.collusion:
        raise PlanError("adgmm has no privacy: its workers see the data. To accept that, set collusion to 0")
    if options.scheme != "adgmm" and not options.collusion:
        raise PlanError(
            "collusion=0 means no privacy, which only scheme 'adgmm' offers; name it, or leave collusion at 1"
        )
    chosen = [schemes.named(name) for name in names]
    if product and chosen[0].shares == 1:
        raise PlanError(f"{options.scheme} computes only Gram matrices; matmul takes {', '.join(_AUTO_PRODUCT)}")
    if (options.scheme == "analog") != (options.leakage is not None):
        raise PlanError("scheme 'analog' and leakage go together: give both, for example with leakage 1e-3, or neither")
    return chosen


def fewest_workers(options: Options, product: bool) -> int:
    """No plan for these options has fewer. The first candidate is the one that needs least."""
    partitions = options.partitions or 1
    if (floor := partitions + 2 * options.collusion) > _LARGEST_TABLE:
        return floor
    for scheme in candidate_schemes(options, product):
        with suppress(PlanError):
            return scheme.workers_needed(partitions, options.collusion, options.stragglers)
    return floor


def choose(demand: Demand, workers: int, options: Options) -> Blueprint:
    workers = min(workers, options.max_workers or workers)
    candidates = tuple(candidate_schemes(options, product=demand.is_product))
    return _cheapest(demand, workers, candidates, options.partitions, options.collusion, options.stragglers)


@lru_cache(maxsize=64)
def _cheapest(
    demand: Demand,
    workers: int,
    candidates: tuple[Scheme, ...],
    partitions: int | None,
    collusion: int,
    stragglers: int,
) -> Blueprint:
    fewest = (partitions or 1) + 2 * collusion  # no scheme needs less
    if fewest > max(workers, _LARGEST_TABLE):
        raise PlanError(
            f"this job needs {fewest} workers or more, but there are {workers}; lower partitions or collusion"
        )
    fitting: list[tuple[Scheme, Size]] = []
    needs: list[tuple[int, Scheme]] = []
    refusals: list[str] = []
    for scheme in candidates:
        if needs and fewest > workers:
            break  # no scheme fits, and the earlier ones need the fewest
        try:
            needs.append((needed := scheme.workers_needed(partitions or 1, collusion, stragglers), scheme))
        except PlanError as error:
            refusals.append(str(error))
            continue
        if not partitions:
            fitting += [(scheme, size) for size in sizes(scheme, collusion, stragglers, workers)]
        elif needed <= workers:
            fitting.append((scheme, Size(partitions, collusion, scheme.workers_used(partitions, collusion, workers))))
    if not fitting:
        raise PlanError(_too_few(needs, workers, partitions, collusion, stragglers) if needs else refusals[0])

    # Finding a scheme's primes can be slow, so it is done only while a lower bound says that the scheme might win.
    best, unsuitable = None, []
    floors = sorted((_cost_floor(demand, scheme, size, stragglers), at) for at, (scheme, size) in enumerate(fitting))
    for floor, at in floors:
        if best and floor >= best.cost:
            break
        scheme, size = fitting[at]
        try:
            blueprint = Blueprint(
                scheme, size, stragglers, _layout(demand, scheme, size, _fields(demand, scheme, size))
            )
        except PlanError as error:
            unsuitable.append((size.workers, size.partitions, str(error)))
            continue
        if not best or blueprint.cost < best.cost:
            best = blueprint
    if not best:
        raise PlanError(min(unsuitable, key=lambda refusal: refusal[:2])[-1])
    return best


def sizes(scheme: Scheme, collusion: int, stragglers: int, workers: int) -> Iterator[Size]:
    """Every number of partitions that the workers allow, each on as few as it needs."""
    for partitions in count(1):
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


def _fields(demand: Demand, scheme: Scheme, size: Size) -> tuple[Field, ...]:
    if not isinstance(scheme, ExactScheme):
        return (cast(FloatingScheme, scheme).field,)
    if demand.field is None:
        return choose_fields(scheme, size, demand.capacity)
    try:
        scheme.check_field(demand.field, size)
    except UnsuitableField as reason:
        raise PlanError(
            f"this field has {demand.field.order} elements, but {scheme.name} with p = {size.partitions} on "
            f"{size.workers} workers {reason}"
        ) from None
    return (demand.field,)


def _layout(demand: Demand, scheme: Scheme, size: Size, fields: tuple[Field, ...]) -> Layout:
    p = size.partitions
    sides, columns = demand.shape[: scheme.shares], demand.columns
    if scheme.outer:
        sides = tuple(ceil_div(rows, p) for rows in sides)
    else:
        columns = ceil_div(columns, p)
    # A slab fills a message or two for each worker, unless that would take too much memory to encode.
    by_message = 8 * _SLAB_BYTES // (sum(sides) * sum(field.bits for field in fields))
    blocks = p + size.collusion + size.workers
    by_memory = _ENCODER_BYTES // (max(sum(sides), 8) * blocks * max(field.working_bytes for field in fields))
    rows, right_rows = sides[0], sides[1] if scheme.shares == 2 else None
    return Layout(fields, rows, right_rows, columns, min(columns, max(128, min(by_message, by_memory) // 64 * 64)))


def _cost_floor(demand: Demand, scheme: Scheme, size: Size, stragglers: int) -> float:
    """The cost with the best fields that any scheme could have."""
    fields = (demand.field,) if demand.field else (PrimeField(251),) * fewest_bytes(demand.capacity)
    return Blueprint(scheme, size, stragglers, _layout(demand, scheme, size, fields)).cost
