"""The number of unstable poles of a loop with true delays, by the argument principle in balls."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np
from flint import acb, acb_poly, arb, fmpq, fmpq_mat, fmpq_poly

from ...core._budget import CALL, GIGA, Budget, spend
from ...core._shapes import Moebius
from ...core._types import AnyArray
from ...core._work import ball_precision
from ..arithmetic._exact import entries, rational, substituted
from ._lft import LFT

# For each total delay, the polynomial in s that multiplies its exponential.
QuasiPolynomial = Mapping[fmpq, fmpq_poly]
# The power of each delay's exponential.
Powers = tuple[int, ...]

# z = (1 + s)/(1 - s) takes the left half-plane onto the unit disk.
_BILINEAR = Moebius(*map(Fraction, (1, 1, 1, -1)))
# Enough for any 12 distinct delays, or for those of a 4 by 4 plant. So many take seconds.
_MOST_DETERMINANTS = 4096
# Enough for a loop at the limit of states, or for some thousand turns of a delay.
_MOST_OPERATIONS = 60 * GIGA
# No operation that takes longer is begun, since FLINT cannot be interrupted.
_LONGEST_STEP = 10 * GIGA
# Far more than a float's, so that a root is told from the axis as far as its data allow.
_BITS = 192
# Shifting a polynomial may cancel this many more for each degree.
_BITS_PER_DEGREE = 2
# The terms of an exponential's series on one step. They serve up to two radians.
_TERMS = 10
# No float is larger than 2 to this power.
_MOST_DOUBLINGS = 1024
# One operation on a ball, from Python.
_BALL = 1500.0


def unstable_roots(lft: LFT, values: Sequence[float] | None = None) -> int | None:
    """Count the poles outside the stable region, with blocks at zero and variables at `values`.

    The result is ``None`` if a pole is on or too near the boundary, if the loop is ill-posed or too
    strongly neutral, or if the count would take too long.
    """
    values = lft.center if values is None else [float(x) for x in values]
    lengths = [rational(values[delay.variable]) for delay in lft.delays]
    # A phase, or a delay in discrete time, is a true loop only at zero, where it is a unit gain.
    if any(L for L, x in zip(lengths, lft.delays, strict=True) if x.is_phase or lft.claim.discrete):
        return None
    with Budget(_MOST_OPERATIONS):
        if min(lengths, default=0) < 0 or (matrix := _nominal(lft, values)) is None:
            return None
        if (chi := _characteristic(matrix, [x.copies for x in lft.delays], lengths)) is None:
            return None
        if lft.claim.discrete:
            if chi[fmpq(0)].degree() < lft.states:
                return None
            # A pole at -1 lowers the degree, which is refused below.
            chi = {fmpq(0): fmpq_poly(substituted(chi[fmpq(0)].coeffs(), _BILINEAR))}
        with ball_precision(_BITS + _BITS_PER_DEGREE * lft.states):
            return _right_half_plane_roots(chi, lft.states)
    return None


def is_neutral(lft: LFT) -> bool:
    """Tell whether a signal can pass from a delay back to it through no state, at the centre."""
    rows = [lft.states + k for delay in lft.delays for k in range(lft.size)[delay.rows]]
    links = lft.exact[np.ix_(rows, rows)].astype(bool)
    return bool(rows and np.linalg.matrix_power(links, len(rows)).any())


def _flint(matrix: AnyArray) -> fmpq_mat:
    return fmpq_mat(*matrix.shape, matrix.ravel().tolist())


def _closed(matrix: AnyArray, kept: AnyArray, gains: AnyArray) -> fmpq_mat | None:
    """Return the `kept` rows and columns, with ``w = gain z`` in all others; or ``None``."""
    loops = np.flatnonzero(gains.astype(bool))
    A = _flint(matrix[np.ix_(kept, kept)])
    if not len(loops) or not len(kept):
        return A
    spend(len(matrix) ** 2 * len(loops) * _BALL)
    B, C = matrix[np.ix_(kept, loops)] * gains[loops], matrix[np.ix_(loops, kept)]
    difference = np.eye(len(loops), dtype=object) - matrix[np.ix_(loops, loops)] * gains[loops]
    try:
        return A + _flint(B) * _flint(difference).solve(_flint(C))
    except ZeroDivisionError:
        return None


def _nominal(lft: LFT, values: Sequence[float]) -> AnyArray | None:
    """Return the matrix of the states and the delays, with the real channels closed."""
    n, places = lft.states, np.arange(len(lft.exact))
    gains = np.zeros(len(places), dtype=object)
    for channel in lft.channels:
        if channel.kind == "real":
            k = channel.variable
            gains[n:][channel.rows] = rational(values[k]) - rational(lft.center[k])
    kept = np.concatenate([places[:n], *(places[n:][delay.rows] for delay in lft.delays)])
    closed = _closed(lft.exact, kept, gains)
    return None if closed is None else entries(closed)


def _characteristic(
    matrix: AnyArray, copies: Sequence[int], lengths: Sequence[fmpq]
) -> QuasiPolynomial | None:
    """Return ``det(I - DE) det(sI - A - BE (I - DE)⁻¹ C)``, where E holds the exponentials.

    Its degree in each exponential is at most that delay's `copies`, and in all of them at most the
    rank of the delays' rows, or of their columns. So its values on part of a grid determine it.
    """
    n = len(matrix) - sum(copies)
    spend(len(matrix) ** 2 * sum(copies) * _BALL)
    degree = min(_flint(matrix[n:]).rank(), _flint(matrix[:, n:]).rank())
    grid: list[Powers] = [()]
    for count in copies:
        grid = [(*x, k) for x in grid for k in range(min(count, degree - sum(x)) + 1)]
        if len(grid) > _MOST_DETERMINANTS:
            return None
    D = matrix[n:, n:]
    # On so fine a grid, DE has a norm below 1.
    spacing = fmpq(1, 2 ** int((abs(D).sum() * sum(copies) + fmpq(0)).ceil()).bit_length())
    values = {}
    for index in grid:
        gains = np.array([0] * n + np.repeat(index, copies).tolist(), dtype=object) * spacing
        A = _closed(matrix, np.arange(n), gains)
        assert A is not None
        integers, denominator = A.numer_denom()
        bits = max(int(x.bit_length()) for x in (denominator, *integers.entries()))
        if (cost := 50 * CALL + len(matrix) ** 2 * _BALL + n**4 * bits / 20) > _LONGEST_STEP:
            return None
        spend(cost)
        factor = _flint(np.eye(len(D), dtype=object) - D * gains[n:]).det()
        values[index] = A.charpoly() * factor
    chi: dict[fmpq, fmpq_poly] = defaultdict(fmpq_poly)
    for powers, polynomial in _interpolated(values, copies, spacing).items():
        if not polynomial.is_zero():
            chi[sum((k * L for k, L in zip(powers, lengths, strict=True)), fmpq(0))] += polynomial
    return chi


def _interpolated(
    values: Mapping[Powers, fmpq_poly], degrees: Sequence[int], spacing: fmpq
) -> dict[Powers, fmpq_poly]:
    """Turn values at multiples of `spacing` into coefficients, by Newton's divided differences.

    The keys ascend. They are the powers that may occur, and with each they have all lower ones.
    """
    table = dict(values)

    def beside(index: Powers, axis: int, step: int) -> fmpq_poly:
        spend(5 * CALL)
        return table.get((*index[:axis], index[axis] + step, *index[axis + 1 :]), fmpq_poly())

    levels = [(axis, k) for axis, degree in enumerate(degrees) for k in range(1, degree + 1)]
    for axis, level in levels:
        for index in reversed(list(values)):
            if index[axis] >= level:
                table[index] = (table[index] - beside(index, axis, -1)) / (level * spacing)
    for axis, level in reversed(levels):
        for index in values:
            if index[axis] >= level:
                table[index] = table[index] - beside(index, axis, 1) * (level * spacing)
    return table


def _right_half_plane_roots(chi: QuasiPolynomial, n: int) -> int | None:
    """Follow the argument up the axis, to where the term ``s^n`` outweighs all others."""
    leading = chi.get(fmpq(0), fmpq_poly())[n]
    others = fmpq_poly([sum(abs(p[k]) for p in chi.values()) for k in range(n + 1)])
    excess = fmpq_poly([0] * n + [2 * abs(leading)]) - others
    if excess[n] <= 0 or sum(p[0] for p in chi.values()) == 0:
        return None
    top = next((x for k in range(_MOST_DOUBLINGS) if excess(x := fmpq(2) ** k) > 0), None)
    terms = [(arb(delay), acb_poly(p)) for delay, p in chi.items()]
    if top is None or (change := _change_of_argument(terms, top)) is None:
        return None
    rest = (_value(terms, top) / (acb(0, top) ** n * leading)).arg()
    count = (arb(n) / 2 + (rest - change) / arb.pi()).unique_fmpz()
    return None if count is None else int(count)


def _value(terms: Sequence[tuple[arb, acb_poly]], frequency: fmpq) -> acb:
    s = acb(0, frequency)
    return sum((p(s) * (-s * delay).exp() for delay, p in terms), acb(0))


def _change_of_argument(terms: Sequence[tuple[arb, acb_poly]], top: fmpq) -> arb | None:
    """Add up the changes over steps on which the value stays within one open half-plane."""
    start, step, change = fmpq(0), top, arb(0)
    before, failures = _value(terms, start), 0
    while start < top:
        end = min(start + step, top)
        if _stays_near_its_middle(terms, start, end):
            after = _value(terms, end)
            change += (after / before).arg()
            start, before, step, failures = end, after, step if failures else 2 * step, 0
        else:
            step, failures = step / 2, failures + 1
            if step * 2 ** (_BITS // 2) < start or failures > 2 * _MOST_DOUBLINGS:
                return None
    return change


def _stays_near_its_middle(terms: Sequence[tuple[arb, acb_poly]], start: fmpq, end: fmpq) -> bool:
    """Tell whether the value moves by less than its size, from the middle of the step."""
    middle, reach = acb(0, (start + end) / 2), acb(0, (end - start) / 2)
    total, remainder = acb_poly(), arb(0)
    for delay, p in terms:
        spend(10 * CALL + (p.length() + _TERMS) * (3 + p.length() / 20) * _BALL)
        shifted, swing = p(acb_poly([middle, reach])), -reach * delay
        if delay.is_zero():
            total += shifted
            continue
        series = [(-middle * delay).exp()]
        # A term that turns too fast for its series counts with its whole size.
        for k in range(1, _TERMS + 1) if abs(swing) < 2 else ():
            series.append(series[-1] * swing / k)
        remainder += series.pop().abs_upper() * sum(map(acb.abs_upper, shifted.coeffs()))
        total += shifted * acb_poly(series)
    return bool(total[0].abs_lower() > sum(map(acb.abs_upper, total.coeffs()[1:]), remainder))
