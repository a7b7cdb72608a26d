"""The exact checker: polynomial matrices over the rationals, on python-flint.

It shares no arithmetic with the floating-point checker. Floats enter once, as a hint that is
then confirmed in integers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import pairwise, product, zip_longest
from typing import TypeAlias

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly, fmpq_poly, fmpz, fmpz_mat

from ...core._budget import CALL, spend
from ...core._shapes import Moebius, QuadraticForm
from ...core._types import AnyArray, Array, Interval, Point
from ...core._work import in_time
from ...formula._polynomial import Polynomial

# After this many halvings a piece is shorter than the spacing of floats.
_MAX_DEPTH = 64
# The pieces that any matrix may take.
_PIECES = 1024
# So many more are enough to close in on a near-zero for each of its terms.
_PIECES_PER_TERM = 64
# Up to this size, the characteristic polynomial is quicker than a hint from floats.
_LARGEST_WITHOUT_HINT = 4
# The hint keeps more bits than a float has.
_HINT_BITS = 64
# The hint treats a smaller eigenvalue as this, so that it stays finite.
_EIGENVALUE_FLOOR = 1e-30
# One operation on an entry of a few words, inside FLINT.
_ENTRY = 40.0
# Moving an entry between FLINT and Python.
_READING = 500.0
# An entry costs as much again for each of this many bits.
_DOUBLING_BITS = 1000

# A rational, or a matrix or a polynomial of rationals. An object array of one kind does as well.
Coefficient: TypeAlias = fmpq | fmpz | fmpz_mat | fmpq_poly | fmpq_mpoly


def rational(value: float | Fraction) -> fmpq:
    return fmpq(*value.as_integer_ratio())


def nearest_float(value: fmpq | fmpz) -> float:
    """Round correctly, or raise `OverflowError`, as Python divides integers."""
    return int(value.numerator) / int(value.denominator)


def nearest_floats(matrix: AnyArray) -> Array:
    """Round an object array of rationals likewise, passing over its zeros."""
    floats, places = np.zeros(matrix.shape), matrix.astype(bool)
    floats[places] = list(map(nearest_float, matrix[places]))
    return floats


def rationals(floats: Array) -> AnyArray:
    """Return each float as the rational that it is, in an object array."""
    return np.asarray(np.frompyfunc(rational, 1, 1)(floats))


def entries(matrix: fmpq_mat) -> AnyArray:
    """Return a FLINT matrix as an object array."""
    return np.array(matrix.entries(), dtype=object).reshape(matrix.nrows(), matrix.ncols())


def powers_of(matrix: Polynomial) -> list[fmpq_mat]:
    """Return the exact coefficients of the powers of ρ, whatever the basis of `matrix`."""
    exact = ExactMatrix.of(matrix, (0.0, 1.0))
    return [fmpq_mat(term) / exact.denominator for term in in_time(exact.terms)]


def interpolate_at_integers(values: list[fmpq], start: int) -> fmpq_poly:
    """Return the polynomial with `values` at consecutive integers, by Newton's formula."""
    common = math.lcm(*(int(value.q) for value in values))
    row, newton = [(value * common).p for value in values], []
    for k in in_time(range(len(values))):
        newton.append(fmpq(row[0], fmpz.fac_ui(k)))
        row = [b - a for a, b in pairwise(row)]
    result = fmpq_poly()
    for k in in_time(reversed(range(len(values)))):
        result = result.left_shift(1) - result * (start + k) + newton[k]
    return result / common


def substituted(coefficients: Iterable[Coefficient], moebius: Moebius) -> list[Coefficient]:
    """Return the coefficients of a polynomial after a Möbius map, denominators cleared.

    They run from the lowest power up, and may be rationals, or arrays or polynomials of them.
    """
    p, q, u, v = map(rational, moebius)
    terms = list(coefficients)
    degree = len(terms) - 1
    images = [fmpq_poly([p, q]) ** k * fmpq_poly([u, v]) ** (degree - k) for k in range(degree + 1)]
    return [sum(c * w[j] for c, w in zip(terms, images, strict=True)) for j in range(degree + 1)]


def hurwitz_form(coefficients: Sequence[Coefficient], form: QuadraticForm) -> list[Coefficient]:
    """Return a real polynomial that is Hurwitz exactly when this one has its roots in the shape.

    Its leading coefficient is zero if a root lies on the left end of a disk.
    """
    if not form.b_imag:
        return substituted(coefficients, form.from_left_half_plane)
    # For a sector it is p(bs) p(b̄s), and cosines[k] is the real part of b^k.
    b, square = rational(form.b_real), rational(form.b_real**2 + form.b_imag**2)
    cosines, result = [fmpq(1), b], [0] * (2 * len(coefficients) - 1)
    for _ in coefficients:
        cosines.append(2 * b * cosines[-1] - square * cosines[-2])
    for (j, p), (k, q) in product(enumerate(coefficients), repeat=2):
        result[j + k] += p * q * (cosines[abs(j - k)] * square ** min(j, k))
    return result


def _integer_matrices(stack: Array) -> tuple[list[fmpz_mat], fmpz]:
    """Return integer matrices and the power of two that they are to be divided by."""
    fractions, exponents = np.frexp(stack)
    lowest = min(int(exponents.min(initial=0)) - 53, 0)
    mantissas = np.ldexp(fractions, 53).astype(np.int64).astype(object)
    integers = mantissas << (exponents - 53 - lowest).astype(object)
    rows, columns = stack.shape[1:]
    return [fmpz_mat(rows, columns, m.ravel().tolist()) for m in integers], fmpz(2) ** -lowest


class ExactMatrix:
    """``Σ terms[k] u^k / denominator``, as u runs over [0, 1] and ρ over the interval."""

    def __init__(self, terms: list[fmpz_mat], denominator: fmpz) -> None:
        self.terms = terms
        self.denominator = denominator
        spend(self._pass_cost)

    @property
    def _pass_cost(self) -> float:
        """The cost of one operation on every entry. They are about as long as the denominator."""
        entries = self.terms[0].nrows() * self.terms[0].ncols()
        length = 1 + int(self.denominator.bit_length()) / _DOUBLING_BITS
        return float(len(self.terms) * (CALL + entries * length * _ENTRY))

    @classmethod
    def derivative_of(cls, matrix: Polynomial, interval: Interval, _: int = 0) -> ExactMatrix:
        """Convert the derivative of `matrix` with respect to the parameter."""
        return cls.of(matrix, interval, slope=True)

    @classmethod
    def of(cls, matrix: Polynomial, interval: Interval, slope: bool = False) -> ExactMatrix:
        """Convert `matrix`, or its `slope`, taking each stored float as the rational that it is."""
        count = matrix.degree + 1
        spend(count**2 * CALL + matrix.coefficients.size * (_READING + count * _ENTRY))
        a, b, low, high = map(rational, (*matrix.domain, *interval))
        x = fmpq_poly([2 * low - a - b, 2 * (high - low)]) / (b - a)
        basis, identity = [fmpq_poly([1]), fmpq_poly([0, 1])], fmpq_poly([0, 1])
        for _ in range(matrix.degree - 1):
            raised = identity * basis[-1]
            basis.append(raised if matrix.basis == "power" else 2 * raised - basis[-2])
        if slope:
            basis = [p.derivative() * 2 / (b - a) for p in basis]
        basis = [p(x) for p in basis[: matrix.degree + 1]]
        common = fmpz(math.lcm(*(int(p.denom()) for p in basis)))
        coefficients, scale = _integer_matrices(matrix.coefficients)
        terms = [fmpz_mat(*matrix.shape)] * max(1, *(p.length() for p in basis))
        for coefficient, p in zip(coefficients, basis, strict=True):
            for k, weight in enumerate((p * common).numer().coeffs()):
                terms[k] = terms[k] + coefficient * weight
        return cls(terms, common * scale)

    @classmethod
    def of_rationals(cls, matrix: fmpq_mat) -> ExactMatrix:
        """Convert a constant matrix."""
        integers, denominator = matrix.numer_denom()
        return cls([integers], denominator)

    def rationals(self) -> AnyArray:
        """Return the value at the start of the interval, as an object array."""
        return entries(fmpq_mat(self.terms[0]) / self.denominator)

    def _over(self, denominator: fmpz) -> list[fmpz_mat]:
        factor = denominator // self.denominator
        return self.terms if factor == 1 else [term * factor for term in self.terms]

    @classmethod
    def block(cls, rows: Sequence[Sequence[ExactMatrix]]) -> ExactMatrix:
        common = fmpz(math.lcm(*(int(item.denominator) for row in rows for item in row)))
        count = max(len(item.terms) for row in rows for item in row)

        def padded(item: ExactMatrix) -> np.ndarray:
            stack = np.zeros((count, item.terms[0].nrows(), item.terms[0].ncols()), dtype=object)
            for k, term in enumerate(item._over(common)):
                stack[k].flat = term.entries()
            return stack

        joined = np.block([[padded(item) for item in row] for row in rows])
        return cls([fmpz_mat(term.tolist()) for term in joined], common)

    @property
    def T(self) -> ExactMatrix:
        return ExactMatrix([term.transpose() for term in self.terms], self.denominator)

    def __neg__(self) -> ExactMatrix:
        return ExactMatrix([-term for term in self.terms], self.denominator)

    def __add__(self, other: ExactMatrix) -> ExactMatrix:
        common = self.denominator.lcm(other.denominator)
        pairs = zip_longest(self._over(common), other._over(common), fillvalue=self.terms[0] * 0)
        return ExactMatrix([a + b for a, b in pairs], common)

    def __sub__(self, other: ExactMatrix) -> ExactMatrix:
        return self + -other

    def __rmul__(self, scalar: float | Fraction) -> ExactMatrix:
        ratio = rational(scalar)
        return ExactMatrix([term * ratio.p for term in self.terms], self.denominator * ratio.q)

    def __matmul__(self, other: ExactMatrix) -> ExactMatrix:
        spend(self._pass_cost * len(other.terms) * (1 + other.terms[0].ncols() / 4))
        zero = fmpz_mat(self.terms[0].nrows(), other.terms[0].ncols())
        terms = [zero] * (len(self.terms) + len(other.terms) - 1)
        for i, a in enumerate(self.terms):
            for j, b in enumerate(other.terms):
                terms[i + j] = terms[i + j] + a * b
        return ExactMatrix(terms, self.denominator * other.denominator)

    def trace(self) -> ExactMatrix:
        sums = (sum(term[i, i] for i in range(term.nrows())) for term in self.terms)
        return ExactMatrix([fmpz_mat([[total]]) for total in sums], self.denominator)

    def at_center(self) -> ExactMatrix:
        """Return the constant value at the middle of the interval."""
        value = self.terms[0]
        for term in self.terms[1:]:
            value = value * 2 + term
        return ExactMatrix([value], self.denominator * 2 ** (len(self.terms) - 1))

    def find_doubt(self) -> Point | None:
        """Return ``None`` if ``xᵀMx > 0`` is proved throughout, else a point in [-1, 1].

        The method is Bernstein subdivision (Garloff, Interval Mathematics 1985).
        """
        pending = [(bernstein((self + self.T).terms), -1.0, 1.0, 0)]
        for _ in range(_PIECES + _PIECES_PER_TERM * len(self.terms)):
            coefficients, low, high, depth = pending.pop()
            spend(self._pass_cost * len(self.terms) / 2)
            if not all(map(_is_definite, coefficients)):
                # The first and last Bernstein coefficients are the values at the ends.
                if not _is_definite(coefficients[0]) or depth == _MAX_DEPTH:
                    return (low,)
                if not _is_definite(coefficients[-1]):
                    return (high,)
                left, right = bernstein_halves(coefficients)
                middle = (low + high) / 2
                pending += [(right, middle, high, depth + 1), (left, low, middle, depth + 1)]
            if not pending:
                return None
        return (pending[-1][1],)


def bernstein(terms: list[Coefficient]) -> list[Coefficient]:
    """Return the Bernstein coefficients on [0, 1], all times one positive integer."""
    degree = len(terms) - 1
    common = math.lcm(*(math.comb(degree, k) for k in range(degree + 1)))
    row = [term * (common // math.comb(degree, k)) for k, term in enumerate(terms)]
    coefficients = []
    while row:
        coefficients.append(row[0])
        row = [a + b for a, b in pairwise(row)]
    return coefficients


def bernstein_halves(
    coefficients: list[Coefficient],
) -> tuple[list[Coefficient], list[Coefficient]]:
    """Split at the midpoint by de Casteljau's rule, with the divisions by 2 cleared."""
    row, left, right = coefficients, [], []
    while row:
        scale = 2 ** (len(row) - 1)
        left.append(row[0] * scale)
        right.append(row[-1] * scale)
        row = [a + b for a, b in pairwise(row)]
    return left, right[::-1]


def _is_definite(M: fmpz_mat) -> bool:
    """Decide whether a symmetric integer matrix is positive definite."""
    n = M.nrows()
    spend(5 * CALL + n**2 * (4 * _READING + n * _ENTRY))
    if any(M[i, i] <= 0 for i in range(n)):
        return False
    if n > _LARGEST_WITHOUT_HINT:
        W = _near_diagonalizer(M)
        rows = (W.transpose() * M * W).tolist()
        # WᵀMW with a positive, strictly dominant diagonal is definite, and then so is M.
        if all(2 * row[i] > sum(map(abs, row)) for i, row in enumerate(rows)):
            return True
        if any(row[i] <= 0 and any(W[j, i] for j in range(n)) for i, row in enumerate(rows)):
            return False
    # With real eigenvalues, all are positive exactly when these coefficients alternate in sign.
    return all((-1) ** (n - k) * c > 0 for k, c in enumerate(M.charpoly().coeffs()))


def _near_diagonalizer(M: fmpz_mat) -> fmpz_mat:
    """Guess an integer W for which WᵀMW is nearly a multiple of a matrix of signs."""
    rows = [[int(entry) for entry in row] for row in M.tolist()]
    halves = [row[i].bit_length() // 2 for i, row in enumerate(rows)]
    try:
        scaled = [
            [entry / (1 << (i + j)) for entry, j in zip(row, halves, strict=True)]
            for row, i in zip(rows, halves, strict=True)
        ]
        values, vectors = np.linalg.eigh(scaled)
    except (OverflowError, np.linalg.LinAlgError):
        return M * 0
    guess = np.ldexp(vectors / np.sqrt(np.maximum(np.abs(values), _EIGENVALUE_FLOOR)), _HINT_BITS)
    top = max(halves)
    return fmpz_mat(
        [[int(x) << (top - i) for x in row] for row, i in zip(guess.tolist(), halves, strict=True)]
    )
