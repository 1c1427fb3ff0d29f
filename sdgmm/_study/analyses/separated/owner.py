"""An owner's part of an iterative model split by variables."""

import asyncio
from itertools import count
from typing import Any

import numpy as np

from sdgmm._study.analyses import blocks, newton, whitening
from sdgmm._study.analyses.blocks import Panel
from sdgmm._study.analyses.exchange import Follower
from sdgmm._study.analyses.families import poisson_saturated
from sdgmm._study.analyses.newton import Action
from sdgmm._study.analyses.separated.expansion import LARGEST_BOUND, bound_of
from sdgmm._study.analyses.separated.recipes import (
    LARGEST_INTERCEPT,
    LEAST_BITS,
    MOST_BITS,
    Multiplier,
    Recipe,
    Sides,
    Summand,
)
from sdgmm._study.holdings.samples import Sample
from sdgmm.common.arrays import Array
from sdgmm.common.errors import ProtocolError

# A column that adds less than this share of its size to the owner's earlier ones depends on them.
_DEPENDENT = 1e-10
_LARGEST_COEFFICIENT = 1e50


class _OwnSide:
    """One owner's whitened columns, offset, outcome and weights, as far as it holds them."""

    def __init__(self, sample: Sample, sides: Sides) -> None:
        model = sample.analysis
        self._sides = sides
        self._owner = sample.owner
        ones = np.ones(sample.count)
        rows = sample.stacked([*model.columns[: sides.intercept], *sides.columns(sample.owner)])
        self.factor = whitening.orthonormalise(rows, sides.intercept, _DEPENDENT)
        self._own = rows[sides.intercept :]
        self._coordinates = rows if sample.owner == sides.owners[0] else self._own
        holds_outcome = sample.owner == sides.outcome_owner
        self.outcome = sample.values(model.outcome[0]) if holds_outcome else ones
        self._weights = sample.values(sample.weight_factor) if sample.weight_factor else ones
        offset = sample.offset() - (self.outcome if holds_outcome and model.kind == "linear" else 0)
        self.offset_mean = float(offset.mean()) if sides.intercept else 0.0
        self._offset = offset - self.offset_mean
        self._eta = self._offset
        self._intercept = 0.0

    def move_to(self, intercept: float, gamma: Array) -> float:
        """Work out this owner's part of the linear predictor, and return its bound."""
        self._intercept = intercept
        self._eta = gamma @ self._own + self._offset
        return bound_of(self._eta)

    def _multipliers(self, kind: Multiplier, some: slice) -> Array:
        own = self._coordinates[:, some]
        if kind == Multiplier.COLUMNS:
            return own
        if kind == Multiplier.PAIRS:
            return np.concatenate([own[at:] * own[at] for at in range(len(own))])
        if kind == Multiplier.SATURATED:
            return poisson_saturated(self.outcome[None, some])
        return self._offset[None, some] if kind == Multiplier.OFFSET else np.ones((1, some.stop - some.start))

    def _carries_intercept(self, left: bool) -> bool:
        """The left side adds the intercept. In a Poisson model the outcome's does, to keep y and eᶯ of one size."""
        sides = self._sides
        if sides.model.kind != "poisson":
            return left
        return self._owner == (sides.outcome_owner if sides.outcome_owner in sides.owners else sides.owners[0])

    def _panel(self, recipe: Recipe, kind: Multiplier, summands: tuple[Summand, ...], left: bool) -> Panel:
        def terms(some: slice) -> Array:
            eta = self._eta[some] + self._intercept * self._carries_intercept(left)
            weights = self._weights[some] ** recipe.weight_power
            return np.hstack(
                [
                    (each.factor * each.expansion.left(eta) if left else each.expansion.right(eta))
                    * (weights * self.outcome[some] ** each.power)[:, None]
                    for each in summands
                ]
            )

        return Panel(self._sides.rows(self._owner, kind), lambda some: self._multipliers(kind, some), terms)

    def panels(self, recipe: Recipe) -> list[list[Panel]]:
        left = [self._panel(recipe, *each, left=True) for each in recipe.left if recipe.left_owner == self._owner]
        right = [self._panel(recipe, recipe.right, recipe.left[0][1], left=False)]
        return [left, right if recipe.right_owner == self._owner else []]


async def follow(follower: Follower, sample: Sample) -> None:
    model = sample.analysis
    sides = Sides.of(sample.terms, model)
    part = await asyncio.to_thread(_OwnSide, sample, sides)

    async def contribute(recipes: list[Recipe], **about: Any) -> None:
        for recipe in recipes:
            block = sides.block(recipe)
            await blocks.follow(follower, block, block.shape(sample.terms, sample.count), part.panels(recipe), **about)

    if sample.owner in sides.owners:
        await follower.tell([part.offset_mean, *part.factor.flat], "the means and covariances of its own columns")
    if sample.owner == sides.outcome_owner:
        binary = ((part.outcome == 0) | (part.outcome == 1)).all()
        await follower.tell([part.outcome.sum(), binary], "the total of the outcome, and whether it is 0 or 1")
    await contribute(sides.outcome_recipes(), of="the products of the columns with the outcome")

    action = Action.DERIVATIVES
    for rounds in count():
        asked, intercept, *bits = (await follower.announcement(4)).tolist()
        if (action := newton.action_of(asked, action, rounds, model)) == Action.STOP:
            return
        largest = _LARGEST_COEFFICIENT if model.kind == "linear" else LARGEST_INTERCEPT
        if abs(intercept) > largest or not all(each in range(LEAST_BITS, MOST_BITS + 1) for each in bits):
            raise ProtocolError("its intercept or its precision is out of range")
        bounds, coefficients = await _agree_on_bounds(follower, sample, sides, part, intercept)
        if model.kind != "linear" and max(bounds.values()) > LARGEST_BOUND:
            continue
        if action == Action.DERIVATIVES:
            await contribute(
                sides.score_recipes(bounds, int(bits[0])), of="the deviance and score", coefficients=coefficients
            )
        matrix = sides.matrix_recipes(bounds, int(bits[1]), meat=action == Action.MEAT)
        what = "the information" if action == Action.DERIVATIVES else "the squared scores"
        await contribute(matrix, of=what, coefficients=coefficients)


async def _agree_on_bounds(
    follower: Follower, sample: Sample, sides: Sides, part: _OwnSide, intercept: float
) -> tuple[dict[str, float], dict[str, float]]:
    """Return each side's bound at this round's coefficients, and this owner's own coefficients for its record."""
    own_bound = None
    coefficients = {}
    if sample.owner in sides.owners:
        names = [column.name for column in sides.columns(sample.owner)]
        gamma = await follower.receive(len(names))
        if np.abs(gamma).max(initial=0) > _LARGEST_COEFFICIENT:
            raise ProtocolError("its coefficients are out of range")
        own_bound = await asyncio.to_thread(part.move_to, intercept, gamma)
        if sample.analysis.kind != "linear":
            own_bound = min(own_bound, 2 * LARGEST_BOUND)
        factor = part.factor[sides.intercept :, sides.intercept :]
        plain = np.linalg.solve(factor + np.diag(factor.diagonal() == 0), gamma)
        coefficients = {"intercept, at the means": intercept} | dict(zip(names, plain.tolist(), strict=True))
        await follower.tell([own_bound], "a bound on its part of the linear predictor")
    bounds = dict(zip(sides.owners, (await follower.announcement(2)).tolist(), strict=True))
    if min(bounds.values()) < 0 or bounds.get(sample.owner) != own_bound:
        raise ProtocolError("it announced another bound than this owner gave")
    return bounds, coefficients
