"""An iterative model split by observations. A round is the sum of the sites' deviances, scores and information.

Each site computes in coordinates whitened for its own rows, and moves the sums to the model's columns exactly. So no
digit is lost to collinear columns, and no site learns anything of the others but the coefficients.
"""

import asyncio
from itertools import count

import numpy as np

from sdgmm._study.analyses import grid, newton, whitening
from sdgmm._study.analyses.exact import BINARY_OUTCOME, IMPOSSIBLE
from sdgmm._study.analyses.exchange import Follower, Leader, NoResult
from sdgmm._study.analyses.families import FAMILIES
from sdgmm._study.analyses.likelihoods import GeneralisedLinear, Likelihood, PartialLikelihood
from sdgmm._study.analyses.newton import Accuracy, Action, Point, Start
from sdgmm._study.holdings.samples import Sample
from sdgmm._study.results import Model
from sdgmm._study.terms import Analysis
from sdgmm.common.algebra import triangle
from sdgmm.common.arrays import Array
from sdgmm.common.errors import Error, ProtocolError

# A smaller site does not judge whether a round's weights rest on few rows, since that happens there by chance.
LEAST_ROWS_TO_JUDGE = 30

# A sum of derivatives starts with a zero, which a refusal blots out, and with these many other single numbers.
_HEAD = 7


def _entries(action: Action, columns: int) -> int:
    return (_HEAD + columns if action == Action.DERIVATIVES else 1) + triangle.size(columns)


class _Site:
    def __init__(self, sample: Sample) -> None:
        model = sample.analysis
        self._sample = sample
        rows = sample.stacked(list(model.columns))
        cox = model.kind == "cox"
        if cox:  # the constant has no effect within a site, so it is taken out
            rows = np.vstack([np.ones(sample.count), rows])
        factor = whitening.orthonormalise(rows, cox or not model.columns[0].parts, 1e-15)
        self._design = rows[cox:]
        self._factor = factor[cox:, cox:]
        self._offset = sample.offset()
        outcome = sample.values(model.outcome[-1])
        weights = sample.values(sample.weight_factor) if sample.weight_factor else np.ones(sample.count)
        self._likelihood: Likelihood
        if cox:
            self._likelihood = PartialLikelihood(sample.values(model.outcome[0]), outcome, weights)
        else:
            self._likelihood = GeneralisedLinear(FAMILIES[model.kind], outcome, weights)
        # A site without events adds nothing to a Cox model, whatever the coefficients.
        self._informs = not cox or outcome.any()
        other_values = not ((outcome == 0) | (outcome == 1)).all()
        self._counts = [sample.count, sample.dropped, outcome.sum(), other_values]

    def _rests_on_few(self, influence: Array) -> bool:
        if self._sample.count < LEAST_ROWS_TO_JUDGE or not self._informs:
            return False
        shares = influence / influence.max()
        return not shares.sum() ** 2 >= self._sample.terms.rules.min_count * (shares @ shares)

    def vector(self, action: Action, coefficients: Array) -> Array | None:
        """Return this site's part of a round, or None if it refuses these coefficients, which are on the grid."""
        with np.errstate(all="ignore"):
            eta = grid.off_grid(grid.transformed(self._factor, coefficients)) @ self._design + self._offset
            found = self._likelihood.derivatives(self._design, eta)
            matrix = found.information if action == Action.DERIVATIVES else self._likelihood.meat(self._design, eta)
            head = [0, *self._counts, found.mass, found.deviance]
            peak = np.abs([*head, *found.score, *matrix.flat]).max()
            if self._rests_on_few(found.influence) or not peak < grid.LARGEST:
                return None
        packed = triangle.pack_band(grid.congruent(self._factor.T, grid.on_grid(matrix)))
        if action == Action.DERIVATIVES:
            vector = np.concatenate(
                [grid.on_grid(head), grid.transformed(self._factor.T, grid.on_grid(found.score)), packed]
            )
        else:
            vector = np.concatenate([grid.on_grid([0]), packed])
        return vector if np.abs(vector).max() < grid.on_grid([grid.LARGEST])[0] else None


async def follow(follower: Follower, sample: Sample) -> None:
    model = sample.analysis
    names = [column.name for column in model.columns]
    site = await asyncio.to_thread(_Site, sample)
    action = Action.DERIVATIVES
    for rounds in count():
        announced = await follower.announcement(1 + 2 * len(names))
        if (action := newton.action_of(announced[0], action, rounds, model)) == Action.STOP:
            return
        if np.abs(announced).max() > grid.LARGEST:
            raise ProtocolError("its coefficients are out of range")
        exact = grid.on_grid(announced[1:]).reshape(2, -1).sum(axis=0)
        vector = await asyncio.to_thread(site.vector, action, exact)
        what = "the deviance, score and information" if action == Action.DERIVATIVES else "the squared scores"
        coefficients = dict(zip(names, grid.off_grid(exact).tolist(), strict=True))
        await follower.sum(vector, _entries(action, len(names)), of=what, coefficients=coefficients)


class _SummedRounds:
    tolerance = 2e-6
    exact = True
    refusal = "at one site the weights rested on fewer rows than min_count, or the sums were out of range"

    def __init__(self, leader: Leader, model: Analysis) -> None:
        self._leader = leader
        self._model = model
        self._width = len(model.columns)
        self._basis = np.eye(self._width)

    async def _sum(self, action: Action, gamma: Array) -> Array | None:
        """Each coefficient is announced as the sum of two floats, since those of collinear columns nearly cancel."""
        if not np.abs(self._basis.T @ gamma).max() < grid.LARGEST / 2 or not np.abs(gamma).max() < grid.LARGEST:
            return None
        exact = grid.transformed(self._basis.T, grid.on_grid(gamma))
        leading = grid.off_grid(exact)
        await self._leader.announce([action, *leading, *grid.off_grid(exact - grid.on_grid(leading))])
        vector = await self._leader.sum(_entries(action, self._width))
        return None if vector[0] else vector

    def _matrix(self, vector: Array) -> Array:
        return triangle.unpack(vector[-triangle.size(self._width) :], self._width)

    def _point(self, vector: Array) -> Point:
        deviance = float(grid.off_grid(vector[:_HEAD])[-1])
        score = grid.off_grid(grid.transformed(self._basis, vector[_HEAD : _HEAD + self._width]))
        information = grid.off_grid(grid.congruent(self._basis, self._matrix(vector)))
        return Point(deviance, score, information, 1e-9 * (1 + abs(deviance)))

    async def start(self) -> Start:
        if (vector := await self._sum(Action.DERIVATIVES, np.zeros(self._width))) is None:
            raise NoResult(f"an owner refused the first round: {self.refusal}; look at the weights and the offsets")
        return await asyncio.to_thread(self._start, vector)

    def _start(self, vector: Array) -> Start:
        model = self._model
        _, rows, dropped, events, other_values, mass, _ = grid.off_grid(vector[:_HEAD]).tolist()
        if not (0 < rows < 2**53 and 0 <= dropped < 2**53 and mass >= 0):
            raise Error(IMPOSSIBLE)
        if model.kind != "linear" and (events <= 0 or (model.kind == "logistic" and events >= rows)):
            raise NoResult("its outcome is the same in every row that takes part, so there is nothing to fit")
        if mass == 0:
            raise NoResult("its rows carry no information at the start; look at the weights and the offsets")
        names = [column.name for column in model.columns]
        information = self._matrix(vector)
        diagonal = grid.off_grid(information.diagonal())
        unit = whitening.whitener(names, diagonal, lambda basis: grid.off_grid(grid.congruent(basis, information)))
        self._basis = unit * np.sqrt(mass)
        intercept = not model.columns[0].parts
        constant = grid.off_grid(grid.transformed(self._basis, information[0])) / mass if intercept else None
        sizes = np.sqrt(np.maximum(diagonal, 0))
        why = "constant within every site" if model.kind == "cox" else "0 in every row"
        notes = whitening.note_of_empty(names, diagonal > 0, why)
        if model.kind == "linear" and not other_values:
            notes += (BINARY_OUTCOME,)
        counted = round(events) if model.kind != "linear" and events < 2**53 else None
        origin = np.zeros(self._width)
        return Start(
            self._point(vector), self._basis, origin, sizes, constant, round(rows), round(dropped), counted, notes
        )

    async def derivatives(self, gamma: Array, accuracy: Accuracy) -> Point | None:
        vector = await self._sum(Action.DERIVATIVES, gamma)
        return None if vector is None else await asyncio.to_thread(self._point, vector)

    async def meat(self, gamma: Array, accuracy: float) -> tuple[Array, float] | None:
        vector = await self._sum(Action.MEAT, gamma)
        return None if vector is None else (grid.off_grid(grid.congruent(self._basis, self._matrix(vector))), 0.0)

    async def stop(self) -> None:
        await self._leader.announce([Action.STOP, *np.zeros(2 * self._width)])


async def lead(leader: Leader, model: Analysis) -> Model:
    return await newton.fit(_SummedRounds(leader, model), model)
