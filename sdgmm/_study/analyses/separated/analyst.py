"""The analyst's part of an iterative model split by variables."""

from math import ceil, log2

import numpy as np

from sdgmm._study.analyses import blocks, newton, whitening
from sdgmm._study.analyses.exact import BINARY_OUTCOME
from sdgmm._study.analyses.exchange import Leader, NoResult
from sdgmm._study.analyses.newton import Accuracy, Action, Point, Start
from sdgmm._study.analyses.separated.expansion import LARGEST_BOUND
from sdgmm._study.analyses.separated.recipes import (
    LARGEST_INTERCEPT,
    LEAST_BITS,
    MOST_BITS,
    Multiplier,
    Recipe,
    Sides,
)
from sdgmm._study.results import Model
from sdgmm._study.terms import Analysis
from sdgmm.common.algebra import triangle
from sdgmm.common.arrays import Array
from sdgmm.common.errors import ProtocolError

# The first round must tell columns of the two owners that are dependent from those that are nearly so.
_FIRST_BITS = 42
_DEPENDENT = 1e-10


def _check_bound(bound: Array) -> None:
    if bound[0] < 0:
        raise ProtocolError("its bound is negative")


def _check_sizes(numbers: Array) -> None:
    if np.abs(numbers).max() > 1e50:
        raise ProtocolError("its means and covariances are out of range")


class _SeparatedRounds:
    """The owners' coordinates are the first side's and then the second's. γ leaves out those of empty columns."""

    tolerance = 5e-5
    exact = False
    refusal = f"its part of the linear predictor was beyond ±{LARGEST_BOUND:g}"

    def __init__(self, leader: Leader, model: Analysis) -> None:
        self._leader = leader
        self._model = model
        self._sides = sides = Sides.of(leader.terms, model)
        first, second = map(sides.width, sides.owners)
        self._places = dict(zip(sides.owners, (slice(0, first), slice(first, first + second)), strict=True))
        self._kept = np.ones(first + second, bool)
        # Σ w·y·z, and the part of half the deviance that does not depend on the coefficients.
        self._outcome_products = np.zeros(first + second)
        self._fixed = 0.0
        # The sum of the weights, to which a round's errors are in proportion.
        self._mass = 1.0

    async def _products(self, recipes: list[Recipe]) -> list[tuple[Array, Array]]:
        return [await blocks.lead(self._leader, self._sides.block(recipe)) for recipe in recipes]

    async def _hear_columns(self) -> tuple[Array, float]:
        """Return the triangle M for which the columns, in the coordinates' order, are Mᵀ·z, and the mean offset."""
        sides = self._sides
        factor = np.zeros((len(self._kept), len(self._kept)))
        offset_mean = 0.0
        for owner in sides.owners:
            size = sides.intercept + len(sides.columns(owner))
            numbers = await self._leader.hear(owner, 1 + size**2, _check_sizes)
            own = range(len(factor))[self._places[owner]]
            places = [0, *own] if len(own) < size else own
            factor[np.ix_(places, places)] = np.triu(numbers[1:].reshape(size, size))
            offset_mean += numbers[0]
        return factor, offset_mean

    async def start(self) -> Start:
        sides = self._sides
        model = self._model
        count = self._leader.observations
        factor, offset_mean = await self._hear_columns()
        events, binary = (await self._leader.hear(sides.outcome_owner, 2, _check_sizes)).tolist()
        products = [each[:, 0] for each, _ in await self._products(sides.outcome_recipes())]
        if products:
            self._outcome_products = np.concatenate([products[0][1:], products[1][1:]])
            self._fixed = float(sum(each[0] for each in products[2:]) - products[0][0] - products[1][0])
        if model.kind != "linear" and (events <= 0 or (model.kind == "logistic" and events >= count)):
            raise NoResult("its outcome is the same in every row that takes part, so there is nothing to fit")

        ordered = [*model.columns[: sides.intercept], *sides.columns(sides.owners[0]), *sides.columns(sides.owners[1])]
        back = [ordered.index(column) for column in model.columns]
        names = [column.name for column in model.columns]
        sizes = np.linalg.norm(factor, axis=0)
        self._kept = sizes > 0
        if not self._kept.any():
            raise NoResult("none of its columns varies in the rows that take part")
        # With a 1 in place of a zero on the diagonal, that column of the inverse is the combination that vanishes.
        inverse = np.linalg.inv(factor + np.diag(factor.diagonal() == 0))
        if (vanishing := self._kept & (factor.diagonal() == 0)).any():
            raise whitening.dependent(names, (inverse.T[vanishing] * sizes)[:, back])
        basis = (inverse.T * self._kept)[self._kept][:, back]

        if (point := await self._derivatives(np.zeros(len(basis)), _FIRST_BITS, _FIRST_BITS)) is None:
            raise NoResult(f"an owner refused the first round: {self.refusal}; look at the offsets")
        values, vectors = np.linalg.eigh(point.information)
        if (flat := values <= _DEPENDENT * values[-1]).any():
            raise whitening.dependent(names, vectors.T[flat] @ basis * sizes[back])
        self._mass = 4 * float(values.mean())
        notes = whitening.note_of_empty(names, self._kept[back])
        if model.kind == "linear" and binary:
            notes += (BINARY_OUTCOME,)
        constant = np.eye(len(basis))[0] if sides.intercept else None
        origin = -offset_mean * np.eye(len(names))[0]
        counted = round(events) if model.kind != "linear" and events < 2**53 else None
        return Start(point, basis, origin, sizes[back], constant, count, None, counted, notes)

    def _bits(self, error: float) -> int:
        """Only a logistic model has many terms, so only there are bits worth saving."""
        if self._model.kind != "logistic":
            return MOST_BITS
        return int(np.clip(ceil(log2(self._mass / max(error, 1e-300))), LEAST_BITS, MOST_BITS))

    async def _open(self, action: Action, gamma: Array, bits: tuple[int, int]) -> dict[str, float] | None:
        """Give each side its coefficients, and return their bounds, or None if one is too large."""
        sides = self._sides
        whole = np.zeros(len(self._kept))
        whole[self._kept] = gamma
        intercept = whole[0] if sides.intercept else 0.0
        limited = self._model.kind != "linear"
        if limited and abs(intercept) > LARGEST_INTERCEPT:
            return None
        await self._leader.announce([action, intercept, *bits])
        for owner in sides.owners:
            await self._leader.send(owner, whole[self._places[owner]][sides.width(owner) - len(sides.columns(owner)) :])
        bounds = {owner: float((await self._leader.hear(owner, 1, _check_bound))[0]) for owner in sides.owners}
        await self._leader.announce(list(bounds.values()))
        return None if limited and max(bounds.values()) > LARGEST_BOUND else bounds

    async def _matrix(self, recipes: list[Recipe]) -> tuple[Array, float]:
        """Return the information or the meat, and the largest rounding error of its entries."""
        products = await self._products(recipes)
        matrix = np.zeros((len(self._kept), len(self._kept)))
        for recipe, (product, _) in zip(recipes, products, strict=True):
            left = self._places[recipe.left_owner]
            if recipe.right == Multiplier.ONE:
                matrix[left, left] = triangle.unpack(product[:, 0], left.stop - left.start)
            else:
                matrix[left, self._places[recipe.right_owner]] = product
                matrix[self._places[recipe.right_owner], left] = product.T
        return matrix[np.ix_(self._kept, self._kept)], max(float(errors.max()) for _, errors in products)

    async def _derivatives(self, gamma: Array, score_bits: int, information_bits: int) -> Point | None:
        if (bounds := await self._open(Action.DERIVATIVES, gamma, (score_bits, information_bits))) is None:
            return None
        products = await self._products(self._sides.score_recipes(bounds, score_bits))
        sums = np.concatenate([each[:, 0] for each, _ in products])
        information, _ = await self._matrix(self._sides.matrix_recipes(bounds, information_bits, meat=False))
        crossed = self._outcome_products[self._kept]
        parts = np.array([sums[0], -gamma @ crossed, self._fixed])
        noise = 2 * products[0][1][0, 0]
        if self._model.kind != "linear":  # whose expansion is exact, and whose parts do not cancel
            noise += 16 * (1 + sum(bounds.values())) * (np.abs(parts).sum() + self._mass) * 2.0**-score_bits
        return Point(2 * float(parts.sum()), crossed - sums[1:][self._kept], information, float(noise))

    async def derivatives(self, gamma: Array, accuracy: Accuracy) -> Point | None:
        return await self._derivatives(gamma, self._bits(accuracy.score), self._bits(accuracy.information))

    async def meat(self, gamma: Array, accuracy: float) -> tuple[Array, float] | None:
        bits = self._bits(accuracy)
        if (bounds := await self._open(Action.MEAT, gamma, (bits, bits))) is None:
            return None
        return await self._matrix(self._sides.matrix_recipes(bounds, bits, meat=True))

    async def stop(self) -> None:
        await self._leader.announce([Action.STOP, 0, 0, 0])


async def lead(leader: Leader, model: Analysis) -> Model:
    return await newton.fit(_SeparatedRounds(leader, model), model)
