"""The plant ``[A, B]`` without rounding, and loss of control at an exact parameter value."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import islice, zip_longest

import numpy as np
from flint import arb, arb_poly, fmpq, fmpq_mat, fmpq_mpoly, fmpq_poly, fmpz_mat, nmod_mat

from ...core._box import Box
from ...core._shapes import QuadraticForm
from ...core._types import AnyArray, Interval
from ...core._work import ball_precision, check_time, in_time
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node
from ...formula._matrix import ModelMatrix, exact_series, node_of
from ...formula._polynomial import Polynomial
from ...numerics import _series
from ..algebra._exact_formula import BallRange, RationalForm, exact_ball
from ..algebra._polynomials import reduced_row
from ..arithmetic._enclosure import EPS
from ..arithmetic._exact import entries, hurwitz_form, powers_of, rational

# Bits kept in a number's value: twice a float's, so that a double pole is still located well.
_ACCURACY = 128

# A rank is guessed modulo this prime, 2⁶¹ - 1, before any long integer is formed.
_PRIME = 2305843009213693951
# Limits that keep each step to about a second. An elimination on a Krylov matrix of side n forms
# numbers of about n² times the bits of an entry, and a minor has that many in all per degree.
_MAX_SIDE = 100
_MAX_ELIMINATION_BITS = 250_000
_MAX_MINOR_BITS = 400_000
# Writing a number as a rational matrix costs about the fourth power of its algebraic degree.
_MAX_FIELD_DEGREE = 12
# An entry below this share of its largest value on the interval may be next to one of its roots.
_NEARLY_ZERO = 1e-4
# How many such entries, and how many roots of each polynomial, are tried for one proposal.
_NEAREST = 4
# Fractions as plain as 1/3 or 0.25 are tried, where no small polynomial names the value.
_PLAIN_DENOMINATOR = 1024
# A product of a few floats stays exact at this precision.
_BITS = 256
# Of the terms that change sign in one bracket this many are tried, the innermost first.
_MOST_ZEROS = 8


# Exact arithmetic at an irrational parameter value: the root of an integer polynomial.
#
# A number there is a polynomial in ρ, reduced by the root's minimal polynomial. A matrix is an
# array of rationals with the powers of ρ along its first axis.


@dataclass(frozen=True)
class RealRoot:
    """The real root of an irreducible polynomial that has `index` real roots below it."""

    minimal: fmpq_poly
    index: int = 0

    @classmethod
    def at(cls, value: float | Fraction) -> RealRoot:
        return cls(fmpq_poly([-rational(value), 1]))

    @classmethod
    def all_of(
        cls, polynomial: fmpq_poly, interval: Interval, max_degree: int
    ) -> Iterator[RealRoot]:
        """Yield the roots of `polynomial` in the closed `interval`, up to an algebraic degree."""
        for factor, _ in polynomial.factor()[1]:
            if factor.degree() > max_degree:
                continue
            monic = factor / factor.leading_coefficient()
            for index in range(len(_real_roots(tuple(monic.coeffs()), 2 * _ACCURACY))):
                if (root := cls(monic, index)).lies_in(interval):
                    yield root

    @property
    def degree(self) -> int:
        return int(self.minimal.degree())

    def __float__(self) -> float:
        return float(self.value(fmpq_poly([0, 1])))

    def lies_in(self, interval: Interval) -> bool:
        low, high = (self.value(fmpq_poly([-rational(end), 1])) for end in interval)
        return bool(low >= 0 >= high)

    def value(self, number: fmpq_poly) -> arb:
        """Return a narrow ball around `number`, whose sign is the true one even if that is 0."""
        number, bits = number % self.minimal, _ACCURACY
        while not number.is_zero():
            bits *= 2
            minimal = tuple(self.minimal.coeffs())
            root = _real_roots(minimal, bits)[self.index] if number.degree() else arb(0)
            with ball_precision(bits):
                ball = arb_poly(number.coeffs())(root)
            if ball.rel_accuracy_bits() >= _ACCURACY:
                return ball
        return arb(0)

    def values(self, matrix: AnyArray) -> AnyArray:
        """Return the `value` of each entry."""
        balls = [self.value(fmpq_poly(c)) for c in matrix.reshape(len(matrix), -1).T.tolist()]
        return np.array(balls, dtype=object).reshape(matrix.shape[1:])

    def _powers(self, count: int) -> AnyArray:
        """Return as columns the first `count` powers of ρ, reduced."""
        powers = [fmpq_poly([0, 1]) ** k % self.minimal for k in range(count)]
        return np.array([[p[j] for p in powers] for j in range(self.degree)], dtype=object)

    def reduced(self, matrix: AnyArray) -> AnyArray:
        """Return a polynomial matrix at this root. A zero entry has all coefficients zero."""
        return np.tensordot(self._powers(len(matrix)), matrix, 1)

    def divided(self, matrix: AnyArray, number: fmpq_poly) -> AnyArray:
        """Divide a `reduced` matrix by a `number` that is not zero."""
        inverse = (number % self.minimal).xgcd(self.minimal)[1]
        columns = [inverse.left_shift(k) % self.minimal for k in range(self.degree)]
        weights = np.array([[p[j] for p in columns] for j in range(self.degree)], dtype=object)
        return np.tensordot(weights, matrix, 1)

    def expanded(self, matrix: AnyArray) -> AnyArray:
        """Return the rational matrix that acts on coefficients as `matrix` acts on numbers."""
        powers = self._powers(2 * self.degree)
        terms = [np.kron(term, powers[:, k : k + self.degree]) for k, term in enumerate(matrix)]
        return np.asarray(np.sum(terms, axis=0))

    def contracted(self, matrix: AnyArray) -> AnyArray:
        """Undo `expanded`."""
        return np.array([matrix[k :: self.degree, :: self.degree] for k in range(self.degree)])

    def characteristic(self, matrix: AnyArray) -> list[fmpq_poly]:
        """Return ``det(sI - matrix)``, lowest power first, by Newton's identities."""
        expanded = fmpq_mat(self.expanded(matrix).tolist())
        if self.degree == 1:
            return [fmpq_poly([c]) for c in expanded.charpoly().coeffs()]
        power, traces, coefficients = expanded, [], [fmpq_poly([1])]
        for k in range(1, matrix.shape[1] + 1):
            diagonal = self.contracted(entries(power)).diagonal(axis1=1, axis2=2)
            traces.append(fmpq_poly(diagonal.sum(axis=1).tolist()))
            total = sum(t * c for t, c in zip(traces, coefficients[::-1], strict=True))
            coefficients.append(-total % self.minimal / k)
            power = power * expanded
        return coefficients[::-1]

    def is_hurwitz(self, coefficients: Sequence[fmpq_poly]) -> bool:
        """Apply Routh's test (Gantmacher, The Theory of Matrices, vol. 2, chapter XV)."""
        mapped = [fmpq_poly(c) % self.minimal for c in reversed(coefficients)]
        upper, lower = mapped[::2], mapped[1::2]
        while lower:
            check_time()
            if not self.value(upper[0]) * self.value(lower[0]) > 0:
                return False
            ratio = upper[0] * lower[0].xgcd(self.minimal)[1] % self.minimal
            pairs = zip_longest(upper[1:], lower[1:], fillvalue=0)
            upper, lower = lower, [(a - ratio * b) % self.minimal for a, b in pairs]
        return True

    def roots(self, coefficients: Sequence[fmpq_poly]) -> AnyArray:
        """Return the roots of a polynomial in s, rounded, to name them in a message."""
        middles = [self.value(c).mid().man_exp() for c in coefficients]
        nearby = fmpq_poly([mantissa * fmpq(2) ** exponent for mantissa, exponent in middles])
        return np.array([complex(root) for root, _ in nearby.complex_roots()])


@lru_cache(maxsize=32)
def _real_roots(coefficients: tuple[fmpq, ...], bits: int) -> list[arb]:
    """Return certified, disjoint balls in ascending order."""
    check_time()
    with ball_precision(bits):
        roots = fmpq_poly(list(coefficients)).complex_roots()
    return [root.real for root, _ in roots if root.imag.is_zero()]


# The plant at such a value


class ExactPlant:
    """``[A, B]`` as `terms` over one `denominator`, with the powers of ρ along the first axis.

    For formulas, `interval` has no knot of a table inside, and `NotRational` may be raised.
    """

    def __init__(self, A: ModelMatrix, B: ModelMatrix, interval: Interval) -> None:
        self.matrices, self.interval = (A, B), interval
        self.stored = [M for M in map(exact_series, (A, B)) if M is not None]
        self.denominator = fmpq_poly([1])
        self.divisors: list[fmpq_poly] = []
        if len(self.stored) == len(self.matrices):
            self.terms = _stored_terms(*self.stored)
        else:
            self.terms, self.denominator, self.divisors = _rational_terms(A, B, interval)
        nodes = _series.chebyshev_nodes(2 * len(self.terms), interval)
        self.peaks = np.abs(self.floats(np.clip(nodes, *interval))).max(axis=0)

    def at(self, root: RealRoot) -> AnyArray | None:
        """Return ``[A, B]`` at `root`, or ``None`` if the model divides by zero there."""
        if any((p % root.minimal).is_zero() for p in (self.denominator, *self.divisors)):
            return None
        return root.divided(root.reduced(self.terms), self.denominator)

    def floats(self, rho: float | AnyArray) -> AnyArray:
        return np.concatenate([matrix(rho) for matrix in self.matrices], axis=-1)

    def part(self, states: AnyArray) -> AnyArray:
        """Return the terms of the subsystem of `states`, without the inputs that miss it."""
        n = self.terms.shape[1]
        inputs = n + np.flatnonzero(self.terms[:, states, n:].astype(bool).any(axis=(0, 1)))
        return self.terms[:, states][:, :, np.concatenate([states, inputs])]

    def suspects(self, rho: float) -> Iterator[RealRoot]:
        """Yield exact values near `rho` that the entries suggest.

        They are the roots of the entries that nearly vanish and of their derivatives, a plain
        fraction, and `rho` itself.
        """
        shares = np.abs(self.floats(rho)) / np.where(self.peaks > 0, self.peaks, np.nan)
        smallest = np.argsort(shares, axis=None)[:_NEAREST]
        for row, column in zip(*np.unravel_index(smallest, shares.shape), strict=True):
            if shares[row, column] < _NEARLY_ZERO:
                entry = fmpq_poly(self.terms[:, row, column].tolist())
                for polynomial in (entry, entry.derivative()):
                    yield from self.roots_near(polynomial, rho)
        for value in plain_values(rho):
            if (root := RealRoot.at(value)).lies_in(self.interval):
                yield root

    def roots_near(self, polynomial: fmpq_poly, rho: float, states: int = 1) -> list[RealRoot]:
        """Return the nearest roots at which a plant of this many `states` can be tested."""
        roots = RealRoot.all_of(polynomial, self.interval, _MAX_SIDE // states)
        return sorted(roots, key=lambda root: abs(float(root) - rho))[:_NEAREST]

    def rounded_to_zero(self, root: RealRoot, plant: AnyArray) -> AnyArray:
        """Mark the entries of `plant`, this one at `root`, that are nothing but rounding there.

        A change of one unit in the last place of such an entry's coefficients makes it zero. It
        must also be tiny beside its other values, or it is only written in an ill-suited basis.
        """
        rho, terms = float(root), []
        for matrix in self.stored:
            x = np.array([_series.to_unit(rho, matrix.domain)])
            basis = _series.basis_values(x, matrix.degree, matrix.basis)
            terms.append(_series.combine(np.abs(basis), np.abs(matrix.coefficients))[0])
        noise = np.minimum(EPS * np.hstack(terms), math.sqrt(EPS) * self.peaks)
        marks = plant.astype(bool).any(axis=0) & (np.abs(self.floats(rho)) < self.peaks / 2)
        marks[marks] = np.abs(root.values(plant[:, marks]).astype(float)) <= noise[marks]
        return np.asarray(marks)


def plain_values(rho: float) -> list[Fraction | float]:
    return [Fraction(rho).limit_denominator(_PLAIN_DENOMINATOR), rho]


def _stored_terms(A: Polynomial, B: Polynomial) -> AnyArray:
    n, m = B.shape
    terms = np.full((max(A.degree, B.degree) + 1, n, n + m), fmpq(0))
    for matrix, columns in ((A, slice(n)), (B, slice(n, None))):
        for k, term in enumerate(powers_of(matrix)):
            terms[k, :, columns] = entries(term)
    return terms


def _rational_terms(
    A: ModelMatrix, B: ModelMatrix, piece: Interval
) -> tuple[AnyArray, fmpq_poly, list[fmpq_poly]]:
    """Return the powers of ρ in ``d [A, B]``, the common denominator d, and all that divides."""
    ratios = []
    divisors: list[fmpq_poly] = []
    for node in map(node_of, (A, B)):
        form = RationalForm(Box((piece,), (min(node.names, default=""),)))
        ratios.append(form.evaluate(node))
        divisors += map(_univariate, form.divisors)
    plant, common = np.hstack(ratios), fmpq_poly([1])
    pairs = [(_univariate(x.numerator), _univariate(x.denominator)) for x in in_time(plant.flat)]
    for _, denominator in in_time(pairs):
        common *= denominator // common.gcd(denominator)
    entries = [numerator * (common // denominator) for numerator, denominator in in_time(pairs)]
    count = max(1, *(entry.length() for entry in entries))
    terms = np.array([[entry[k] for entry in entries] for k in range(count)], dtype=object)
    return terms.reshape(count, *plant.shape), common, divisors


def _univariate(polynomial: fmpq_mpoly) -> fmpq_poly:
    terms = polynomial.to_dict()
    return fmpq_poly([terms.get((k,), fmpq(0)) for k in range(polynomial.total_degree() + 1)])


class PlantInBalls:
    """Encloses the plant on parts of a `piece` that has no knot of a table inside."""

    def __init__(self, A: ModelMatrix, B: ModelMatrix, piece: Interval) -> None:
        self.nodes = node_of(A), node_of(B)
        self.sides = dict.fromkeys(self.nodes[0].names | self.nodes[1].names, piece)

    def _steps(
        self, low: float, high: float, zero: tuple[Node, int, int] | None = None
    ) -> dict[Node, AnyArray]:
        """Enclose every operation, or none unless each is defined, and so continuous."""
        with ball_precision(_BITS):
            rho = arb(low) if low == high else arb(low).union(arb(high))
            algebra = BallRange(dict.fromkeys(self.sides, rho), self.sides, zero)
            try:
                for node in self.nodes:
                    algebra.evaluate(node)
            except UndefinedError:
                return {}
        is_finite = all(x.is_finite() for M in algebra.steps.values() for x in M.flat)
        return algebra.steps if is_finite else {}

    def on(
        self, low: float, high: float, zero: tuple[Node, int, int] | None = None
    ) -> AnyArray | None:
        """Enclose ``[A, B]`` on ``[low, high]``, if it is certain to be defined there."""
        steps = self._steps(low, high, zero)
        return np.hstack([steps[node] for node in self.nodes]) if steps else None

    def at_zeros(self, low: float, high: float) -> Iterator[AnyArray | None]:
        """Enclose the plant at a zero of each term that changes sign, as cos θ does at π/2.

        By the intermediate value theorem there is such a zero, and with it all multiples vanish.
        """
        first, last = self._steps(low, low), self._steps(high, high)
        if first and last and self._steps(low, high):
            zeros = (
                (node, i, j)
                for node in first
                if node.names and node in last
                for i, j in np.argwhere(first[node] * last[node] < 0).tolist()
            )
            for zero in islice(zeros, _MOST_ZEROS):
                yield self.on(low, high, zero)


def exact_entries(balls: AnyArray) -> AnyArray | None:
    """Return the rationals that `balls` are, if none has any width."""
    if not all(ball.is_exact() for ball in balls.flat):
        return None
    return np.asarray(np.frompyfunc(exact_ball, 1, 1)(balls))


def balls_at(terms: AnyArray, low: float, high: float) -> AnyArray:
    """Enclose a polynomial matrix on ``[low, high]``, by its exact Taylor series at the centre."""
    center, reach = (rational(low) + rational(high)) / 2, (rational(high) - rational(low)) / 2
    shifted, total = terms.copy(), np.full(terms.shape[1:], arb(0))
    for k in range(len(terms) if reach else 1):
        for j in range(len(terms) - 2, k - 1, -1):
            shifted[j] += shifted[j + 1] * center
        total = total + shifted[k] * (arb(0, 1) * reach**k if k else arb(1))
    return total


def immovable_dynamics(root: RealRoot, plant: AnyArray) -> AnyArray | None:
    """Return a matrix M with ``WA = MW`` and ``WB = 0`` for some W of full row rank.

    Then no gain moves an eigenvalue of M. W annihilates Kalman's controllability matrix. There is
    no M if the plant is controllable at `root`, or too large to tell.
    """
    n = plant.shape[1] * root.degree
    if n > _MAX_SIDE or root.degree > _MAX_FIELD_DEGREE:
        return None
    expanded = root.expanded(plant)
    A, B = fmpq_mat(expanded[:, :n].tolist()), fmpq_mat(expanded[:, n:].tolist())
    whole_A, whole_B = A.numer_denom()[0], B.numer_denom()[0]
    steps, rank = _krylov_steps(nmod_mat(whole_A, _PRIME), nmod_mat(whole_B, _PRIME))
    if rank == n or steps * rank * _bits(whole_A) > _MAX_ELIMINATION_BITS:
        return None
    rows, block = [], whole_B
    for _ in in_time(range(max(steps, 1))):
        rows += block.transpose().tolist()
        block = whole_A * block
    echelon, rank = fmpq_mat(fmpz_mat(rows)).rref()
    reached = entries(echelon)[:rank]
    pivots = reached.astype(bool).argmax(axis=1)
    free = np.setdiff1d(np.arange(n), pivots)
    annihilator = np.full((len(free), n), fmpq(0))
    annihilator[np.arange(len(free)), free] = fmpq(1)
    annihilator[:, pivots] = -reached[:, free].T
    W = fmpq_mat(len(free), n, annihilator.ravel().tolist())
    M = entries(W * A)[:, free]
    # WB = 0 by construction. The rest fails only if the prime hid a step of the Krylov sequence.
    if len(free) and W * A == fmpq_mat(M.tolist()) * W:
        return root.contracted(M)
    return None


def _krylov_steps(A: nmod_mat, B: nmod_mat) -> tuple[int, int]:
    """Return how many of the blocks B, AB, ... raise the rank, and the rank that they reach."""
    rows, rank, steps = [], 0, 0
    while rank < A.nrows():
        check_time()
        rows += B.transpose().tolist()
        if (reached := nmod_mat(rows, _PRIME).rank()) == rank:
            break
        rank, steps, B = reached, steps + 1, A * B
    return steps, rank


def _bits(matrix: fmpz_mat) -> int:
    return max(int(entry.bit_length()) for entry in matrix.entries())


def krylov_minor(terms: AnyArray) -> fmpq_poly:
    """Return a polynomial that vanishes wherever ``[B, AB, ...]`` falls below its usual rank.

    It is the last pivot of an elimination without fractions, or 1 if that would take too long.
    """
    n = terms.shape[1]
    longest = max(int(entry.height_bits()) for entry in terms.flat)
    if (n * (n + 1) // 2) ** 2 * len(terms) * longest > _MAX_MINOR_BITS:
        return fmpq_poly([1])
    plant = [[fmpq_poly(entry) for entry in row] for row in terms.transpose(1, 2, 0).tolist()]
    columns = [[row[j] for row in plant] for j in range(n, terms.shape[2])]
    pivots: list[tuple[int, list[fmpq_poly]]] = []
    minor = fmpq_poly([1])
    while columns and len(pivots) < n:
        check_time()
        column = reduced = columns.pop(0)
        divisor = fmpq_poly([1])
        for k, pivot in pivots:
            reduced = reduced_row(reduced, pivot, k, divisor, operator.mul)
            divisor = pivot[k]
        if nonzero := [k for k, entry in enumerate(reduced) if not entry.is_zero()]:
            pivots.append((nonzero[0], reduced))
            minor = reduced[nonzero[0]]
            columns.append([sum(a * x for a, x in zip(row, column, strict=False)) for row in plant])
    return minor


def exact_poles_outside(
    root: RealRoot, M: AnyArray, forms: Sequence[QuadraticForm]
) -> AnyArray | None:
    """Return the eigenvalues of M, rounded, if one is on or beyond the boundary of a shape."""
    longest = max(int(entry.height_bits()) for entry in M.flat) + root.minimal.numer().height_bits()
    if (M.shape[1] * root.degree) ** 2 * longest > _MAX_ELIMINATION_BITS:
        return None
    coefficients = root.characteristic(M)
    if all(root.is_hurwitz(hurwitz_form(coefficients, form)) for form in forms):
        return None
    return root.roots(coefficients)
