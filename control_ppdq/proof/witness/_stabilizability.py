"""The confirmation that the input cannot move a pole that must move.

A search proposes a value of ρ and a pole. Control is mostly lost at an irrational value, which no
float hits, so each argument here is about an exact value next to the proposal. None compares
entries of different units, or trusts a rounded number.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import fmpq
from scipy.sparse.csgraph import dijkstra

from ..._types import AnyArray
from ..._work import in_time
from ...expressions._polynomial import PolynomialMatrix
from ...numerics._coupling import coupled_groups
from ...regions import Region
from .._lyapunov import StabilityClaim
from .._results import Witness
from ._algebraic import RealRoot
from ._exact_loss import ExactPlant, balls_at, exact_poles_outside, immovable_dynamics, krylov_minor
from ._left_eigenvector import EnclosedPole, pole_lost_between
from ._poles import upper_pole

# Half-widths of the brackets tried, as shares of the interval. The first suits a well-conditioned
# pole; a wider one lets the change of sign outgrow the rounding of the eigenvector.
_BRACKETS = (1e-11, 1e-9, 1e-7, 1e-5)
# Poles this close, relative to their size, may be one multiple pole that rounding has split.
_SAME_POLE = 1e-4
# Of the subsystems that share the pole, this many are tried alone before all are tried together.
_SINGLE_PARTS = 3


class LostControl(NamedTuple):
    """A `witness`, which is about the stored coefficients if `is_exact`.

    If not, it is about the plant in which entries that are rounding noise at that value are zero.
    """

    witness: Witness
    is_exact: bool = True


class StabilizabilityGate:
    """Confirms proposals for the plant ``claim.A, B`` and the region of `claim`."""

    def __init__(self, claim: StabilityClaim, B: PolynomialMatrix) -> None:
        self.claim, self.B = claim, B
        self.forms = [shape.form.rounded_outward() for shape in claim.shapes]

    @cached_property
    def plant(self) -> ExactPlant:
        return ExactPlant(self.claim.A, self.B, self.claim.interval)

    def confirm(self, rho: float, pole: complex) -> LostControl | None:
        """Return a loss of control near `rho`, or ``None`` if none can be shown."""
        parts = self._subsystems(rho, pole)
        suspects = _distinct(self.plant.suspects(rho))
        attempts = (
            self._at_roots(suspects, parts),
            (self._by_change_of_sign(part, rho, pole) for part in parts),
            self._at_roots(self._rank_drops(parts, rho), parts),
            self._within_rounding(suspects, parts),
        )
        return next((loss for losses in attempts for loss in losses if loss), None)

    def _subsystems(self, rho: float, pole: complex) -> list[AnyArray]:
        """Return sets of states that have `pole` and that no other state drives, the least first.

        What the input cannot move in one of them, it cannot move in the whole plant.
        """
        A, drives = self.claim.A(rho), _pattern(self.claim.A.coefficients)
        groups = coupled_groups(drives)
        gaps = [np.abs(np.linalg.eigvals(A[np.ix_(g, g)]) - pole).min() for g in in_time(groups)]
        limit = min(gaps) + _SAME_POLE * abs(pole)
        owners = [groups[k] for k in np.argsort(gaps) if gaps[k] <= limit]
        seeds = [*owners[:_SINGLE_PARTS], np.concatenate(owners), np.arange(len(A))]
        parts = {tuple(np.flatnonzero(_reached(drives, seed))) for seed in seeds}
        return [np.array(part) for part in sorted(parts, key=lambda part: (len(part), part))]

    def _rank_drops(self, parts: list[AnyArray], rho: float) -> Iterator[RealRoot]:
        for part in parts:
            yield from self.plant.roots_near(krylov_minor(self.plant.part(part)), rho, len(part))

    def _at_roots(
        self, roots: Iterable[RealRoot], parts: list[AnyArray]
    ) -> Iterator[LostControl | None]:
        for root in in_time(roots):
            witness = self._at(root, root.reduced(self.plant.terms), parts)
            yield LostControl(witness) if witness else None

    def _within_rounding(
        self, roots: Iterable[RealRoot], parts: list[AnyArray]
    ) -> Iterator[LostControl | None]:
        """Take as zero the entries that cancel to the last bit, as ``(ρ - 0.3137)²`` does.

        Forming ``A - BK`` rounds those coefficients by as much, so whatever a gain seemed to do
        through such an entry would be rounding too.
        """
        for root in in_time(roots):
            plant = root.reduced(self.plant.terms)
            if (noise := self.plant.rounded_to_zero(root, plant)).any():
                plant[:, noise] = fmpq(0)
                witness = self._at(root, plant, parts)
                yield LostControl(witness, is_exact=False) if witness else None

    def _at(self, root: RealRoot, plant: AnyArray, parts: list[AnyArray]) -> Witness | None:
        """Test ``plant = [A, B]`` at `root`: by its zeros, and then by Kalman's rank."""
        n, pattern = plant.shape[1], _pattern(plant)
        driven = _reached(pattern[:, :n].T, np.flatnonzero(pattern[:, n:].any(axis=1)))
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
            poles = np.linalg.eigvals(balls.astype(float))
            # Balls are quick at any size, but cannot settle a multiple pole or one on the boundary.
            if not EnclosedPole(balls, poles[np.argmax(excess(poles))]).is_outside(self.forms):
                exact = exact_poles_outside(root, block, self.forms)
                if exact is None:
                    continue
                poles = exact
            return Witness(float(root), upper_pole(poles[np.argmax(excess(poles))]))
        return None

    def _by_change_of_sign(self, part: AnyArray, rho: float, pole: complex) -> LostControl | None:
        """Bracket the value at which a single input loses a real pole, as is typical of one."""
        terms, n = self.plant.part(part), len(part)
        if terms.shape[2] != n + 1:
            return None
        low, high = self.claim.interval
        for share in in_time(_BRACKETS):
            reach = max(share * (high - low), 4 * math.ulp(rho))
            bracket = max(rho - reach, low), min(rho + reach, high)
            ends = [(M[:, :n], M[:, n]) for M in (balls_at(terms, end, end) for end in bracket)]
            lost = pole_lost_between(ends, balls_at(terms[:, :, :n], *bracket), pole, self.forms)
            if lost is not None:
                return LostControl(Witness(rho, upper_pole(lost)))
        return None


def _distinct(roots: Iterable[RealRoot]) -> list[RealRoot]:
    found = list(roots)
    return [root for k, root in enumerate(found) if root not in found[:k]]


def _pattern(terms: AnyArray) -> AnyArray:
    """Mark the entries that are not exactly zero."""
    return np.asarray(terms.astype(bool).any(axis=0))


def _reached(edges: AnyArray, sources: AnyArray) -> AnyArray:
    """Mark the nodes to which a path leads from `sources`, along ``edges[from, to]``."""
    return np.asarray(np.isfinite(dijkstra(edges, indices=sources, min_only=True)))
