"""The controllers that are worth proving, the most promising first, and their schedules."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...core._box import Box
from ...core._types import Array
from ...core._work import check_time, current_work
from ...formula._matrix import Matrices, MatrixFunction, coefficients_of
from ...formula._matrix_algebra import submatrix
from ...lmi._solver import SolverSettings
from ...numerics._series import combine
from ...numerics._stack import as_stack
from ...readers._tables import lookup_table
from ...search._basis import ChebyshevBasis
from ...search._grid import (
    Degrees,
    counts_of,
    grid_rows,
    nodes_of,
    series_on,
    terms_of,
    terms_through,
)
from ..state_feedback._request import Request as GainRequest
from ..state_feedback._stabilizability import StabilizabilityTest
from ._central import central_controller, controller_speed, least_level, needs_feedthrough
from ._hedging import DesignPlant, hedged
from ._plant import Blocks, Request, worst_gain
from ._regularization import Regularization, natural_speed, singularities
from ._varying import LMISearch, SynthesisLMI

# The default factor on the least level. The central controller has a pole that runs off as the
# factor nears one.
_BACKOFF = 1.04
# The default factor under variation, where the LMIs bound the poles.
_VARYING_BACKOFF = 1.012
# A controller that no schedule follows is designed again with these further factors.
_MORE_ROOM = (1.04, 1.2, 2.0)
# The shares of the level that are spent in turn on faster poles for a flexible body's rigid modes.
_RIGID_SHARES = (0.05, 0.2)
# The share of the level that each channel may cost, where it is added to smooth the controller.
_SMOOTHING = 0.01
# A schedule may raise the gain by this factor.
_FIT_LOSS = 1.01
# The schedules of a controller and of its storage function may raise the level by this factor.
_STORAGE_LOSS = 1.004
# A proof may raise the gain by this factor.
_PROOF_LOSS = 1.05
# Under variation, a design for frozen parameters is good enough within this factor of its level.
_SLOW_LOSS = 1.2
# It is tried last as well, if the LMIs have left this many times the frozen level.
_POOR = 2.0
# Where a hedge for frozen parameters does that poorly under variation, these raise its weights.
_COVERS = (1.0, 2.0, 4.0)
Pointwise = Callable[[Array], Sequence[Array]]
# The degrees of a schedule along a side, in turn.
_DEGREES = (2, 3, 4, 6, 8, 12, 16, 24, 32)
# A proof on a box costs with the number of terms, which is that of the nodes.
_MOST_NODES = 700
# A side is refined if its last terms are at least this share of the largest.
_LIKE_TAIL = 0.3
# A cell is halved if its error is this share of the largest.
_LIKE_MISFIT = 0.1
# A proof visits every cell of a table.
_MOST_TABLE_POINTS = 450


class Candidate(NamedTuple):
    """A controller, a gain that is good `enough` to end the search, and a guess of its proof."""

    matrices: Matrices
    enough: float
    regularization: str
    storage: MatrixFunction | None = None


class Synthesis:
    """Proposes controllers of at most the degree `limit`. `remark` tells what went wrong."""

    def __init__(
        self, request: Request, limit: int | None, backoff: float | None, settings: SolverSettings
    ) -> None:
        self.request, self.limit, self.settings = request, limit, settings
        self.backoff, self.varying_backoff = backoff or _BACKOFF, backoff or _VARYING_BACKOFF
        self.true = request.plant(request.probes)
        self.remark = ""
        # The least gain that has been proved so far, which the caller keeps up to date.
        self.proved = math.inf
        self._causes: list[str] = []

    def candidates(self) -> Iterator[Candidate]:
        """Yield them in turn, or raise `NotStabilizableError` at a confirmed loss."""
        request, rates = self.request, self.request.claim.stability.rates
        plant, level = self._regular_plant()
        if level == math.inf:
            self.remark = "the Riccati equations have no solution at some value"
            return
        if not request.follows_all:
            current_work().report("hedging against the parameters that are not measured")
            plant = hedged(plant, self.backoff, level)
        if any(rate and moves for rate, moves in zip(rates, request.moving, strict=True)):
            yield from self._varying(plant)
        else:
            yield from self._frozen(plant)

    def check_plant(self) -> str:
        """Raise at a pole that is uncontrollable or unobservable, or tell where one nearly is."""
        for test in self._tests:
            test.check()
        return "".join(test.remark for test in self._tests)

    @cached_property
    def _tests(self) -> list[StabilizabilityTest]:
        request, (A, B, C, D) = self.request, self.request.claim.matrices
        states, (p, m), tests = list(range(A.shape[0])), D.shape, []
        B = submatrix(B, states, list(range(m - request.ncon, m)))
        C = submatrix(C, list(range(p - request.nmeas, p)), states)
        for is_dual, a, b in ((False, A, B), (True, A.T, C.T)):
            claim = replace(request.claim.stability.frozen, A=a)
            weights = np.eye(len(states)), np.eye(b.shape[1])
            tests.append(StabilizabilityTest(GainRequest(claim, b, *weights, is_dual=is_dual)))
        return tests

    def _regular_plant(self) -> tuple[DesignPlant, float]:
        """Return the plant to design for, and the least level if all parameters were measured."""
        current_work().report("finding the least level for frozen parameters")
        few = _few(self.true)
        channels, self._causes = singularities(self.true, self.request.given)
        if self._causes:
            self.check_plant()
        regularization = Regularization.for_plant(few).lightest(few, channels)
        level = _level(regularization(self.true), regularization)
        if level == math.inf:
            self.check_plant()
            self._causes = self._causes or ["a Riccati equation has no solution"]
            regularization = regularization.lightest(few, [True] * 4)
            level = _level(regularization(self.true), regularization)
        nominal = np.array(self.request.claim.box.center)
        return DesignPlant(self.request, regularization, nominal), level

    def _sampled(self, plant: DesignPlant) -> Blocks:
        return plant(np.unique(plant.held(self.request.probes), axis=0))

    def _note(self, plant: DesignPlant) -> str:
        if not (added := str(plant.regularization)):
            return ""
        if not self._causes:
            return f"the design adds {added}, for a controller that is easier to schedule and prove"
        return f"it is singular, as {' and '.join(self._causes)}, so the design adds {added}"

    def _frozen(self, first: DesignPlant) -> Iterator[Candidate]:
        """Interpolate central controllers; failing that smoother ones, or else take the best."""
        fallbacks: list[Candidate] = []
        if (least := _level(self._sampled(first), first.regularization)) == math.inf:
            return
        for plant, room in self._eased(first, least):
            blocks = self._sampled(plant)
            least = least if plant is first else _level(blocks, plant.regularization, least)
            level = self.backoff * room * least
            if level > min([self.proved, *(fallback.enough for fallback in fallbacks)]):
                break
            current_work().report(f"central controllers at the level {level:.4g}")
            central = partial(_central, plant, level, needs_feedthrough(blocks, level))
            with suppress(np.linalg.LinAlgError):
                goal = self._goal(central, level)
                for matrices, gain in self._fits(central, goal):
                    candidate = Candidate(matrices, _PROOF_LOSS * goal, self._note(plant))
                    if gain <= goal:
                        yield candidate
                        break
                    fallbacks.append(candidate._replace(enough=_PROOF_LOSS * gain))
        if fallbacks and (best := min(fallbacks, key=lambda x: x.enough)).enough < self.proved:
            yield best
        self.remark = self.remark or "no schedule of the pointwise controllers is stabilizing"

    def _eased(self, plant: DesignPlant, least: float) -> Iterator[tuple[DesignPlant, float]]:
        """Yield `plant`, then ever more regular ones, each with a further factor on its level."""
        yield plant, 1.0
        self.check_plant()
        own = plant.regularization
        few = _few(self._sampled(replace(plant, regularization=own.scaled(0))))
        if own.corner < math.inf and any(own.weights):
            for share in _RIGID_SHARES:
                yield replace(plant, regularization=own.raised(few, least, share)), 1.0
        for room in _MORE_ROOM:
            full = own.complete(few, least, _SMOOTHING + (room - 1) / 4)
            yield replace(plant, regularization=full), room

    def _goal(self, pointwise: Pointwise, level: float) -> float:
        """Return the gain that a schedule should reach. Unmeasured parameters have their own."""
        if self.request.follows_all:
            return _FIT_LOSS * level
        if (gain := worst_gain(self.true.closed_by(pointwise(self.request.probes)))) == math.inf:
            self.remark = "none is stabilizing for all values of the parameters that it lacks"
            raise np.linalg.LinAlgError
        return _FIT_LOSS * gain

    def _fits(
        self, pointwise: Pointwise, goal: float, kept: int = 3
    ) -> Iterator[tuple[Matrices, float]]:
        """Yield schedules that reach the frozen gain `goal`; if none does, the best stable one.

        Only the last `kept` are compared for that.
        """
        request, has_reached = self.request, False
        stable: list[tuple[Matrices, list[Array]]] = []
        is_table = any(
            k and len(x) > 2 for k, x in zip(request.measured, request.knots, strict=True)
        )

        def running(points: Array) -> Sequence[Array]:
            return request.as_run(pointwise(points))

        schedules = chain(
            []
            if is_table and self.limit is None
            else polynomials(request, running, request.measured, self.limit),
            tables(request, running) if self.limit is None else [],
        )
        for matrices in schedules:
            # Where polynomials have reached the goal, a table is no closer.
            if has_reached and not is_table and coefficients_of(matrices[0]) is None:
                return
            if (gain := worst_gain(loop := self._loop(matrices), goal)) <= goal:
                has_reached = True
                yield Matrices.of(*matrices), gain
            elif gain < math.inf:
                stable = [*stable[1 - kept :], (Matrices.of(*matrices), loop)]
        if stable and not has_reached:
            gains = [(matrices, worst_gain(loop)) for matrices, loop in stable]
            yield min(gains, key=lambda pair: pair[1])

    def _loop(self, controller: Matrices | list[MatrixFunction]) -> list[Array]:
        """Return the true loop at the probes."""
        return self.true.closed_by(self.request.as_designed(controller, self.request.probes))

    def _varying(self, plant: DesignPlant) -> Iterator[Candidate]:
        self.check_plant()
        blocks = self._sampled(plant)
        if (least := _level(blocks, plant.regularization)) == math.inf:
            return
        few = _few(blocks)
        speed = max(natural_speed(few, least), controller_speed(few, _SLOW_LOSS * least))
        bare = _few(self._sampled(replace(plant, regularization=plant.regularization.scaled(0))))
        search = LMISearch(plant, bare, least, speed, self.limit, self.settings)
        frozen = (x._replace(enough=_SLOW_LOSS * x.enough) for x in self._frozen(plant))
        if is_large := search.is_large:
            yield from islice(frozen, 1)
        for cover in _COVERS if plant.left is not None else _COVERS[:1]:
            promised = math.inf
            for lmi in search.solved(cover, lambda: self.proved):
                promised = min(promised, lmi.least)
                yield from islice(self._from_lmi(lmi), 1)
            if self.proved < _POOR * promised:
                break
        # Where every parameter may jump, no controller has a better proof than the LMI's.
        may_gain = self.request.claim.stability.drifting or self.proved == math.inf
        if may_gain and not is_large and self.proved > _POOR * least:
            yield from islice(frozen, 1)
        self.remark = search.remark or "none was proved at this rate"

    def _from_lmi(self, lmi: SynthesisLMI, most_fits: int = 6) -> Iterator[Candidate]:
        """Yield schedules that their storage function serves, if the LMI gives one."""
        note, sides = self._note(lmi.design_plant), tuple(np.sign(lmi.degrees).tolist())
        for solution in lmi.solutions(self.varying_backoff):
            current_work().report(f"scheduling the controller for the level {solution.level:.4g}")
            with suppress(np.linalg.LinAlgError):
                if solution.is_delicate:
                    continue
                goal = self._goal(solution.controller, solution.level)
                for matrices, _ in islice(self._fits(solution.controller, goal), most_fits):
                    storage = None
                    if solution.is_proof:
                        loop, level = self._loop(matrices), _STORAGE_LOSS * solution.level
                        storage = fitted_storage(self.request, solution.storage, sides, loop, level)
                    if storage is not None or not solution.is_proof:
                        yield Candidate(matrices, 0.0, note, storage)


def _central(plant: DesignPlant, level: float, has_feedthrough: bool, points: Array) -> list[Array]:
    return central_controller(plant(points), level, has_feedthrough)


def _few(plant: Blocks, count: int = 5) -> Blocks:
    """Return the plant at the few points on which a regularization is tuned."""
    return plant.take(np.unique(np.linspace(0, len(plant.A) - 1, count).astype(int)))


def _level(plant: Blocks, regularization: Regularization, start: float | None = None) -> float:
    try:
        return least_level(plant, regularization.gain, start)
    except np.linalg.LinAlgError:
        return math.inf


def polynomials(
    request: Request, pointwise: Pointwise, sides: Degrees, limit: int | None = None
) -> Iterator[list[MatrixFunction]]:
    """Yield Chebyshev interpolants along the marked `sides`, of degrees up to `limit`."""
    box, limit = request.claim.box, _DEGREES[-1] if limit is None else limit
    first = _DEGREES[0] if (_DEGREES[0] + 1) ** sum(sides) <= _MOST_NODES else 1
    degrees = tuple(k * min(first, limit) for k in sides)
    while True:
        check_time()
        terms = [terms_through(M, degrees) for M in pointwise(nodes_of(box, degrees))]
        yield [series_on(*_trimmed(M, degrees, box)) for M in terms]
        tails = np.max([_tails(M, degrees) for M in terms], axis=0) * np.less(degrees, limit)
        degrees = tuple(
            min(next((x for x in _DEGREES if x > d), limit), limit) if is_coarse else d
            for d, is_coarse in zip(degrees, tails > _LIKE_TAIL * tails.max(), strict=True)
        )
        if not tails.any() or math.prod(counts_of(degrees)) > _MOST_NODES:
            return


def _trimmed(terms: Array, degrees: Degrees, box: Box) -> tuple[Array, Box, Degrees]:
    return (terms, box, degrees) if terms[1:].any() else (terms[:1], box, (0,) * len(degrees))


def _tails(terms: Array, degrees: Degrees) -> Array:
    """Return for each side the size of its last two terms, relative to that of their rows."""
    rows = np.abs(terms).max(axis=(0, 2))[:, None]
    sizes = (np.abs(terms) / np.where(rows > 0, rows, 1)).max(axis=(1, 2))
    sizes = sizes.reshape(counts_of(degrees))
    last = (range(max(d - 1, 1 + (d > 1)), d + 1) for d in degrees)
    return np.array([sizes.take(list(orders), k).sum() for k, orders in enumerate(last)])


def tables(request: Request, pointwise: Pointwise) -> Iterator[list[MatrixFunction]]:
    """Yield look-up tables on the plant's own points, with the worst cells halved each time.

    They follow what no polynomial does: a kink, or a gain like 1/v over decades.
    """
    names, measured = request.claim.box.names, np.flatnonzero(request.measured).tolist()
    axes = [x if k in measured else x[:1] for k, x in enumerate(request.knots)]

    def on(grid: list[Array]) -> list[Array]:
        stacks = pointwise(grid_rows(grid))
        return [M.reshape(*map(len, grid), *M.shape[1:]) for M in stacks]

    while measured:
        stacks, grid = on(axes), {names[k]: axes[k] for k in measured}
        shape = tuple(map(len, grid.values()))
        yield [lookup_table(grid, M.reshape(*shape, *M.shape[-2:])) for M in stacks]
        middles = {k: axes[k][:-1] / 2 + axes[k][1:] / 2 for k in measured}
        errors = {}
        for k in measured:
            pairs = zip(stacks, on([*axes[:k], middles[k], *axes[k + 1 :]]), strict=True)
            errors[k] = np.max(
                [_misfits(np.moveaxis(M, k, 0), np.moveaxis(N, k, 0)) for M, N in pairs], 0
            )
        worst = max(error.max() for error in errors.values())
        for k in measured:
            axes[k] = np.union1d(axes[k], middles[k][errors[k] > _LIKE_MISFIT * worst])
        if not math.prod(shape) < math.prod(map(len, axes)) <= _MOST_TABLE_POINTS:
            return


def _misfits(ends: Array, middles: Array) -> Array:
    """Return for each cell along the first axis the error at its middle, relative to the row."""
    errors = np.abs(ends[:-1] / 2 + ends[1:] / 2 - middles).max(axis=-1)
    sizes = np.maximum(np.abs(middles), np.abs(ends[1:])).max(axis=-1)
    return np.asarray((errors / np.where(sizes > 0, sizes, 1)).reshape(len(errors), -1).max(axis=1))


def fitted_storage(
    request: Request,
    storage: Callable[[Array], Array],
    sides: Degrees,
    loop: list[Array],
    level: float,
) -> MatrixFunction | None:
    """Return the first interpolant of `storage` that shows `level` of `loop` at the probes.

    It varies along the marked `sides`, and is in the user's states.
    """
    claim, box, probes = request.design_claim, request.claim.box, request.probes
    d = np.append(request.scaling.states, np.ones(len(request.scaling.states)))
    square = as_stack(level**2 * np.eye(loop[1].shape[2])[None])
    for (P,) in polynomials(request, lambda x: [storage(x) / d / d[:, None]], sides):
        terms, degrees = terms_of(P, box)
        basis, terms = ChebyshevBasis(box, degrees), terms * d * d[:, None]
        values, *slopes = (as_stack(combine(x, terms)) for x in basis.with_changes(claim, probes))
        try:
            for F in claim.bounded_real(list(map(as_stack, loop)), values, slopes, square):
                np.linalg.cholesky(np.asarray(F))
        except np.linalg.LinAlgError:
            continue
        return P
    return None
