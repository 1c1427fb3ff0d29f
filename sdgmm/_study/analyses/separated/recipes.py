"""The products of each round, which every party works out alike from the study file and the announcements."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

import numpy as np

from sdgmm._formulas import DesignColumn
from sdgmm._study.analyses.blocks import RealProduct
from sdgmm._study.analyses.families import FAMILIES, Curve
from sdgmm._study.analyses.separated.expansion import SeparatedCurve
from sdgmm._study.terms import Analysis, Terms
from sdgmm._study.terms.analyses import sides_of
from sdgmm.common.algebra import triangle

LEAST_BITS = 8
MOST_BITS = 48
# The rows get this many bits more than the expansion, since their norms are bounded only by powers of two.
_SPARE_BITS = 2
# So large an intercept is never right, and its square must stay within the range of floats.
LARGEST_INTERCEPT = 100.0


class Multiplier(Enum):
    """What an owner multiplies each person's terms by, row by row. z are its whitened columns."""

    ONE = auto()
    # z_j. The first side's begin with the intercept, if there is one.
    COLUMNS = auto()
    # z_j·z_k, for j ≤ k.
    PAIRS = auto()
    OFFSET = auto()
    # The part of a Poisson deviance that depends on the outcome alone.
    SATURATED = auto()


@dataclass(frozen=True)
class Summand:
    """factor · y^power · curve(η), for the outcome y."""

    expansion: SeparatedCurve
    power: int = 0
    factor: float = 1.0


@dataclass(frozen=True)
class Recipe:
    """The sums over people of w^weight_power · left multiplier · right multiplier · Σ summands."""

    left_owner: str
    # Each panel's multiplier and summands. The panels' expansions differ only in their curves.
    left: tuple[tuple[Multiplier, tuple[Summand, ...]], ...]
    right_owner: str
    right: Multiplier
    weight_power: int
    bits: int


@dataclass(frozen=True)
class Sides:
    """Who holds what of a model."""

    terms: Terms
    model: Analysis
    # The two owners of the linear predictor. If one holds all of it, the second is another owner, whose part is 0.
    owners: tuple[str, str]
    outcome_owner: str

    @classmethod
    def of(cls, terms: Terms, model: Analysis) -> Self:
        outcome_owner = terms.holders(model.outcome[0].variables)[0]
        first, second, *_ = dict.fromkeys([*sides_of(model, terms), outcome_owner, *terms.owners])
        return cls(terms, model, (first, second), outcome_owner)

    @property
    def intercept(self) -> bool:
        return not self.model.columns[0].parts

    def other(self, owner: str) -> str:
        return self.owners[1] if owner == self.owners[0] else self.owners[0]

    def columns(self, owner: str) -> list[DesignColumn]:
        """Return the owner's columns of the design, without the intercept."""
        return [each for each in self.model.columns if each.parts and self.terms.holds(owner, each.variables)]

    def width(self, owner: str) -> int:
        """Return the number of the owner's coordinates."""
        return len(self.columns(owner)) + (self.intercept and owner == self.owners[0])

    def rows(self, owner: str, multiplier: Multiplier) -> int:
        width = self.width(owner)
        return {Multiplier.COLUMNS: width, Multiplier.PAIRS: triangle.size(width)}.get(multiplier, 1)

    def block(self, recipe: Recipe) -> RealProduct:
        left = tuple((recipe.left_owner, self.rows(recipe.left_owner, each)) for each, _ in recipe.left)
        right = ((recipe.right_owner, self.rows(recipe.right_owner, recipe.right)),)
        terms = sum(summand.expansion.terms for summand in recipe.left[0][1])
        return RealProduct(left, right, terms, recipe.bits + _SPARE_BITS)

    def outcome_recipes(self) -> list[Recipe]:
        """Return each side's Σ w·y·offset and Σ w·y·z, and for a Poisson model then its saturated part.

        A linear model has none, since its outcome is taken from the offset.
        """
        if self.model.kind == "linear":
            return []
        one = SeparatedCurve(self.model.kind, np.ones_like, 0, MOST_BITS, flat=True)
        recipes = []
        for owner in self.owners:
            partner = self.other(owner) if self.outcome_owner in self.owners else self.outcome_owner
            panels = [Multiplier.OFFSET, *([Multiplier.COLUMNS] if self.width(owner) else [])]
            left = tuple((each, (Summand(one, 1),)) for each in panels)
            recipes.append(Recipe(owner, left, partner, Multiplier.ONE, 1, MOST_BITS))
        if self.model.kind == "poisson":
            left = ((Multiplier.SATURATED, (Summand(one),)),)
            recipes.append(
                Recipe(self.outcome_owner, left, self.other(self.outcome_owner), Multiplier.ONE, 1, MOST_BITS)
            )
        return recipes

    def _expansion(
        self, owner: str, curve: Curve, bounds: dict[str, float], bits: int, flat: bool = False
    ) -> SeparatedCurve:
        return SeparatedCurve(self.model.kind, curve, bounds[self.other(owner)], bits, flat)

    def score_recipes(self, bounds: dict[str, float], bits: int) -> list[Recipe]:
        """Return Σ w·cumulant(η), and then each side's Σ w·mean(η)·z."""
        family = FAMILIES[self.model.kind]
        recipes = []
        for owner in self.owners:
            curves = [(Multiplier.ONE, family.cumulant)] if owner == self.owners[0] else []
            curves += [(Multiplier.COLUMNS, family.mean)] if self.width(owner) else []
            left = tuple((each, (Summand(self._expansion(owner, curve, bounds, bits)),)) for each, curve in curves)
            if left:
                recipes.append(Recipe(owner, left, self.other(owner), Multiplier.ONE, 1, bits))
        return recipes

    def matrix_recipes(self, bounds: dict[str, float], bits: int, *, meat: bool) -> list[Recipe]:
        """Return the information, or the meat: the block of each side with columns, and the one between them."""
        family = FAMILIES[self.model.kind]
        linear = self.model.kind == "linear"

        def summands(owner: str) -> tuple[Summand, ...]:
            if not meat:
                return (Summand(self._expansion(owner, family.variance, bounds, bits, linear)),)
            square = Summand(self._expansion(owner, lambda eta: family.mean(eta) ** 2, bounds, bits))
            if linear:
                return (square,)
            one = self._expansion(owner, np.ones_like, bounds, bits, flat=True)
            return Summand(one, 2), Summand(self._expansion(owner, family.mean, bounds, bits), 1, -2.0), square

        holders = [owner for owner in self.owners if self.width(owner)]
        pairs = [(owner, Multiplier.PAIRS, Multiplier.ONE) for owner in holders]
        if len(holders) == 2:
            # The other side's bound sets the number of terms.
            pairs.append((max(holders, key=bounds.__getitem__), Multiplier.COLUMNS, Multiplier.COLUMNS))
        return [
            Recipe(owner, ((left, summands(owner)),), self.other(owner), right, 2 if meat else 1, bits)
            for owner, left, right in pairs
        ]
