"""The confirmation that the input cannot move a pole that must move.

A search proposes a value of ρ and a pole. Control is mostly lost at an irrational value, which no
float hits, so each argument here is about an exact value next to the proposal. None compares
entries of different units, or trusts a rounded number.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg
from flint import acb, acb_mat, arb, arb_mat, fmpq
from scipy.sparse.csgraph import dijkstra

from ...core._box import Box
from ...core._shapes import QuadraticForm
from ...core._types import AnyArray, Interval
from ...core._work import check_time, in_time
from ...formula._matrix import MatrixFunction, formulas_behind, model_matrix, nonzero_entries
from ...numerics._scaling import coupled_groups
from ...regions import Region
from .._lyapunov import StabilityClaim
from .._results import Witness
from ..algebra._exact_formula import NotRational
from ..arithmetic._exact import rational
from ..arithmetic._on_cell import between_knots
from ._exact_loss import (
    ExactPlant,
    PlantInBalls,
    RealRoot,
    balls_at,
    exact_entries,
    exact_poles_outside,
    immovable_dynamics,
    krylov_minor,
    plain_values,
)
from ._poles import upper_pole

# Half-widths of the brackets tried, as shares of the interval. The first suits a well-conditioned
# pole; a wider one lets the change of sign outgrow the rounding of the eigenvector.
_BRACKETS = (1e-11, 1e-9, 1e-7, 1e-5)
# Poles this close, relative to their size, may be one multiple pole that rounding has split.
_SAME_POLE = 1e-4
# Of the subsystems that share the pole, this many are tried alone before all are tried together.
_SINGLE_PARTS = 3

# Each try widens the box by this factor; one that contracts at all does so within a few tries.
_INFLATION = 4
_TRIES = 5


class LostControl(NamedTuple):
    """A `witness`, which is about the plant as it was written if `is_exact`.

    If not, it is about the plant in which entries that are rounding noise at that value are zero.
    """

    witness: Witness
    is_exact: bool = True


class StabilizabilityGate:
    """Confirms proposals for the plant ``claim.A, B`` and the region of `claim`."""

    def __init__(self, claim: StabilityClaim, B: MatrixFunction) -> None:
        self.claim, self.B = claim, model_matrix(B)
        self.forms = [shape.form.rounded_outward() for shape in claim.shapes]
        self.formulas = formulas_behind(claim.A, B)
        self._exact_plants: dict[Interval, ExactPlant | None] = {}

    def confirm(self, rho: float, pole: complex) -> LostControl | None:
        """Return a loss of control near `rho`, or ``None`` if none can be shown."""
        parts = self._subsystems(rho, pole)
        start, end = self.claim.box.interval
        reach = _BRACKETS[-1] * (end - start)
        for cell in between_knots(self.formulas, Box.of((start, end))):
            low, high = cell.interval
            if not self.formulas or low - reach <= rho <= high + reach:
                for losses in self._attempts(cell.interval, min(max(rho, low), high), pole, parts):
                    if loss := next(filter(None, losses), None):
                        return loss
        return None

    def _attempts(
        self, piece: Interval, rho: float, pole: complex, parts: list[AnyArray]
    ) -> Iterator[Iterable[LostControl | None]]:
        """Yield the arguments that suit the plant on a `piece` free of knots, quickest first."""
        exact, brackets = self._exact_plant(piece), _brackets(rho, piece)
        if exact is not None:
            suspects = _distinct(exact.suspects(rho))
            yield self._at_roots(exact, suspects, parts)
        if self.formulas:
            in_balls = PlantInBalls(self.claim.A, self.B, piece)
            yield self._by_change_of_sign(in_balls.on, brackets, parts, rho, pole)
        elif exact is not None:
            yield self._by_change_of_sign(
                partial(balls_at, exact.terms), brackets, parts, rho, pole
            )
        if exact is not None:
            yield self._at_roots(exact, _rank_drops(exact, parts, rho), parts)
        if self.formulas:
            near = [*map(float, plain_values(rho)), min(piece, key=lambda end: abs(end - rho))]
            values = [x for x in dict.fromkeys(near) if piece[0] <= x <= piece[1]]
            yield (self._in_balls(in_balls.on(x, x), x, parts) for x in values)
            for bracket in brackets:
                yield (self._in_balls(M, rho, parts) for M in in_balls.at_zeros(*bracket))
        elif exact is not None:
            yield self._within_rounding(exact, suspects, parts)

    def _exact_plant(self, piece: Interval) -> ExactPlant | None:
        if piece not in self._exact_plants:
            try:
                self._exact_plants[piece] = ExactPlant(self.claim.A, self.B, piece)
            except NotRational:
                self._exact_plants[piece] = None
        return self._exact_plants[piece]

    def _subsystems(self, rho: float, pole: complex) -> list[AnyArray]:
        """Return sets of states that have `pole` and that no other state drives, the least first.

        What the input cannot move in one of them, it cannot move in the whole plant.
        """
        A, drives = self.claim.A(rho), nonzero_entries(self.claim.A)
        groups = coupled_groups(drives)
        gaps = [np.abs(np.linalg.eigvals(A[np.ix_(g, g)]) - pole).min() for g in in_time(groups)]
        limit = min(gaps) + _SAME_POLE * abs(pole)
        owners = [groups[k] for k in np.argsort(gaps) if gaps[k] <= limit]
        seeds = [*owners[:_SINGLE_PARTS], np.concatenate(owners), np.arange(len(A))]
        parts = {tuple(np.flatnonzero(_reached(drives, seed))) for seed in seeds}
        return [np.array(part) for part in sorted(parts, key=lambda part: (len(part), part))]

    def _at_roots(
        self, exact: ExactPlant, roots: Iterable[RealRoot], parts: list[AnyArray]
    ) -> Iterator[LostControl | None]:
        for root in in_time(roots):
            if (plant := exact.at(root)) is not None and (witness := self._at(root, plant, parts)):
                yield LostControl(witness)

    def _within_rounding(
        self, exact: ExactPlant, roots: Iterable[RealRoot], parts: list[AnyArray]
    ) -> Iterator[LostControl | None]:
        """Take as zero the entries that cancel to the last bit, as ``(ρ - 0.3137)²`` does.

        Stored coefficients were rounded by as much, so whatever a gain seemed to do through such
        an entry would be rounding too. A formula was never rounded, and does not come here.
        """
        for root in in_time(roots):
            plant = root.reduced(exact.terms)
            if (noise := exact.rounded_to_zero(root, plant)).any():
                plant[:, noise] = fmpq(0)
                witness = self._at(root, plant, parts)
                yield LostControl(witness, is_exact=False) if witness else None

    def _at(self, root: RealRoot, plant: AnyArray, parts: list[AnyArray]) -> Witness | None:
        """Test ``plant = [A, B]`` at `root`: by its zeros, and then by Kalman's rank."""
        n, driven = plant.shape[1], _driven(_pattern(plant))
        if witness := self._pole_outside(root, plant[:, ~driven][:, :, :n][:, :, ~driven]):
            return witness
        for part in in_time(parts):
            columns = np.concatenate([part, np.arange(n, plant.shape[2])])
            M = immovable_dynamics(root, plant[:, part][:, :, columns])
            if M is not None and (witness := self._pole_outside(root, M)):
                return witness
        return None

    def _pole_outside(self, root: RealRoot, M: AnyArray) -> Witness | None:
        """Return a witness if M has an eigenvalue that is not inside the region."""
        excess = Region(self.claim.shapes).excess
        for group in in_time(coupled_groups(_pattern(M))):
            block = M[:, group][:, :, group]
            balls = root.values(block)
            # Balls are quick at any size, but cannot settle a multiple pole or one on the boundary.
            if (pole := self._enclosed_pole_outside(balls)) is not None:
                return Witness(float(root), pole)
            if (poles := exact_poles_outside(root, block, self.forms)) is not None:
                return Witness(float(root), upper_pole(poles[np.argmax(excess(poles))]))
        return None

    def _enclosed_pole_outside(self, balls: AnyArray) -> complex | None:
        poles = np.linalg.eigvals(balls.astype(float))
        worst = poles[np.argmax(Region(self.claim.shapes).excess(poles))]
        return upper_pole(worst) if EnclosedPole(balls, worst).is_outside(self.forms) else None

    def _in_balls(
        self, plant: AnyArray | None, rho: float, parts: list[AnyArray]
    ) -> LostControl | None:
        """Test every ``[A, B]`` in the balls: by its zeros, and exactly where they are exact."""
        if plant is None:
            return None
        n, root, pattern = len(plant), RealRoot.at(rho), ~np.vectorize(arb.is_zero)(plant)
        undriven = np.flatnonzero(~_driven(pattern))
        for group in in_time(coupled_groups(pattern[np.ix_(undriven, undriven)])):
            block = plant[np.ix_(undriven[group], undriven[group])]
            if (exact := exact_entries(block)) is not None:
                if witness := self._pole_outside(root, exact[None]):
                    return LostControl(witness)
            elif (pole := self._enclosed_pole_outside(block)) is not None:
                return LostControl(Witness(rho, pole))
        for part in parts:
            exact = exact_entries(plant[np.ix_(part, [*part, *range(n, plant.shape[1])])])
            if exact is not None and (
                witness := self._at(root, exact[None], [np.arange(len(part))])
            ):
                return LostControl(witness)
        return None

    def _by_change_of_sign(
        self,
        enclose: Callable[[float, float], AnyArray | None],
        brackets: list[Interval],
        parts: list[AnyArray],
        rho: float,
        pole: complex,
    ) -> Iterator[LostControl]:
        """Bracket the value at which a single input loses a real pole, as is typical of one."""
        enclose, n = cache(enclose), self.B.shape[0]
        for part, (low, high) in in_time(product(parts, brackets)):
            inputs = n + np.flatnonzero(nonzero_entries(self.B)[part].any(axis=0))
            if len(inputs) != 1 or (between := enclose(low, high)) is None:
                continue
            first, last, block = enclose(low, low), enclose(high, high), np.ix_(part, part)
            if first is not None and last is not None:
                ends = [(M[block], M[part, inputs[0]]) for M in (first, last)]
                if (lost := pole_lost_between(ends, between[block], pole, self.forms)) is not None:
                    yield LostControl(Witness(rho, upper_pole(lost)))


def _brackets(rho: float, interval: Interval) -> list[Interval]:
    low, high = interval
    reaches = (max(share * (high - low), 4 * math.ulp(rho)) for share in _BRACKETS)
    return [(max(rho - reach, low), min(rho + reach, high)) for reach in reaches]


def _rank_drops(exact: ExactPlant, parts: list[AnyArray], rho: float) -> Iterator[RealRoot]:
    for part in parts:
        yield from exact.roots_near(krylov_minor(exact.part(part)), rho, len(part))


def _driven(pattern: AnyArray) -> AnyArray:
    """Mark the states that an input reaches, along the `pattern` of ``[A, B]``."""
    n = len(pattern)
    return _reached(pattern[:, :n].T, np.flatnonzero(pattern[:, n:].any(axis=1)))


def _distinct(roots: Iterable[RealRoot]) -> list[RealRoot]:
    found = list(roots)
    return [root for k, root in enumerate(found) if root not in found[:k]]


def _pattern(terms: AnyArray) -> AnyArray:
    """Mark the entries that are not exactly zero."""
    return np.asarray(terms.astype(bool).any(axis=0))


def _reached(edges: AnyArray, sources: AnyArray) -> AnyArray:
    """Mark the nodes to which a path leads from `sources`, along ``edges[from, to]``."""
    return np.asarray(np.isfinite(dijkstra(edges, indices=sources, min_only=True)))


# A simple pole and its left eigenvector, enclosed for every matrix in an array of balls


class EnclosedPole:
    """Krawczyk's test on ``wᵀA = λwᵀ``, with one entry of w fixed (Rump, Acta Numerica 2010, 13).

    If `is_enclosed`, each matrix in `A` has exactly one solution in the box, which therefore
    moves continuously with the matrix. The box is real if `guess` is nearest to a real pole.
    """

    def __init__(self, A: AnyArray, guess: complex) -> None:
        middle = A.astype(float)
        balanced, (scales, _) = scipy.linalg.matrix_balance(middle.T, permute=False, separate=True)
        poles, vectors = np.linalg.eig(balanced)
        nearest = np.argmin(np.abs(poles - guess))
        pole, w = poles[nearest], vectors[:, nearest]
        self.is_real = bool(pole.imag == 0)
        pole, w = (pole.real, w.real) if self.is_real else (pole, w)
        self._matrix = arb_mat if self.is_real else acb_mat
        # The unknowns are w, with λ in the place of its largest entry.
        self._fixed, self._w, self._pole = int(np.argmax(np.abs(w))), w * scales, pole.item()
        jacobian = balanced - pole * np.eye(len(w))
        jacobian[:, self._fixed] = -w
        units = np.where(np.arange(len(w)) == self._fixed, 1, scales)
        try:
            inverse = units[:, None] * np.linalg.inv(jacobian) / scales
        except np.linalg.LinAlgError:
            self.is_enclosed = False
            return
        self._inverse = self._matrix(inverse.tolist())
        self.is_enclosed = self._contracts(A)

    def _contracts(self, A: AnyArray) -> bool:
        image = self._image(A, np.zeros(len(A)))
        for _ in range(_TRIES):
            ball = arb(0, 1) if self.is_real else acb(arb(0, 1), arb(0, 1))
            radii = [_INFLATION * h.abs_upper() + np.finfo(float).tiny for h in image]
            self._box = np.array([ball * radius for radius in radii], dtype=object)
            image = self._image(A, self._box)
            if all(h.contains_interior(k) for h, k in zip(self._box, image, strict=True)):
                return True
        return False

    def _solution(self, step: AnyArray) -> tuple[arb | acb, AnyArray]:
        """Return λ and w, this `step` away from the guess."""
        w = self._w.astype(object) + step
        w[self._fixed] = self._w[self._fixed].item()
        return self._pole + step[self._fixed], w

    def _image(self, A: AnyArray, box: AnyArray) -> AnyArray:
        """Return the Krawczyk operator of `box`, which holds every solution that `box` does."""
        check_time()
        n, matrix = len(A), self._matrix
        identity = matrix(n, n, 1)
        transposed, guess = matrix(A.T.tolist()), matrix(n, 1, self._w.tolist())
        residual = transposed * guess - guess * self._pole
        pole, w = self._solution(box)
        jacobian = transposed - identity * matrix([[pole]])[0, 0]
        for row in range(n):
            jacobian[row, self._fixed] = -w[row]
        spread = (identity - self._inverse * jacobian) * matrix(n, 1, box.tolist())
        return np.array((spread - self._inverse * residual).entries(), dtype=object)

    @property
    def pole(self) -> acb:
        return acb(self._solution(self._box)[0])

    def eigenvector(self, A: AnyArray) -> AnyArray:
        """Enclose w more tightly, for a matrix among those that the test was made for."""
        return self._solution(self._image(A, self._box))[1]

    def is_outside(self, forms: Sequence[QuadraticForm]) -> bool:
        """Tell whether the pole is enclosed, and certain to be outside one of the shapes."""
        if not self.is_enclosed:
            return False
        x, y = self.pole.real, abs(self.pole.imag)
        return any(
            a + 2 * (b * x + turn * y) + c * (x * x + y * y) >= 0
            for a, b, turn, c in (map(rational, form) for form in forms)
        )


def pole_lost_between(
    ends: Sequence[tuple[AnyArray, AnyArray]],
    between: AnyArray,
    guess: complex,
    forms: Sequence[QuadraticForm],
) -> complex | None:
    """Return a real pole outside the region that the one input fails to move somewhere.

    `ends` encloses A and b at both ends of a range of ρ, and `between` encloses A on all of it.
    Where ``wᵀb`` changes sign it has a zero, at which Hautus's test fails.
    """
    enclosed = EnclosedPole(between, guess)
    if not (enclosed.is_real and enclosed.is_outside(forms)):
        return None
    first, last = (enclosed.eigenvector(A) @ b for A, b in ends)
    return complex(enclosed.pole) if first * last < 0 else None
