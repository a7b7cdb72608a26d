"""The real roots of an integer polynomial, correctly rounded."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpq_poly, fmpz, fmpz_poly
from scipy.optimize import brentq

from ...core._budget import CALL, spend
from ...core._types import Interval
from ..arithmetic._exact import nearest_float, rational

# A root is bracketed to this many bits, which settles its nearest float.
_ROOT_BITS = 70
_LARGEST = rational(np.finfo(float).max.item())
# Brent's method ends within this share of a root, which leaves a few bisections.
_BRENT_ERROR = fmpq(1, 2**50)
# It is given numbers up to this size, so that its products do not overflow.
_BRENT_RANGE = 1e100
# A Taylor shift takes about this many operations for each bit of its result.
_SHIFT_PER_BIT = 6.0
# An evaluation takes about this many.
_VALUE_PER_BIT = 0.05


def univariate(p: fmpq_mpoly) -> fmpq_poly:
    coefficients = [fmpq()] * (p.total_degree() + 1)
    for (power,), c in zip(p.monoms(), p.coeffs(), strict=True):
        coefficients[power] = c
    return fmpq_poly(coefficients)


def odd_part(p: fmpq_poly) -> fmpq_poly:
    """Return `p` without its square factors, which have no part in its sign."""
    constant, factors = p.factor_squarefree()
    return math.prod((f for f, power in factors if power % 2), start=fmpq_poly([constant]))


def sign_on(p: fmpq_mpoly, sides: Sequence[Interval]) -> int:
    """Return 1 if `p` is shown nowhere negative on `sides`, -1 if nowhere positive, and else 0.

    It is shown only for a polynomial in one of the variables. A side may be unbounded.
    """
    if p.is_constant():
        return 1 if p.is_zero() or p.leading_coefficient() > 0 else -1
    axis, *others = np.flatnonzero(p.degrees()).tolist()
    if others:
        return 0
    terms = {powers[axis]: c for powers, c in p.terms()}
    odd = inner = odd_part(fmpq_poly([terms.get(k, 0) for k in range(max(terms) + 1)]))
    low, high = sides[axis]
    for end in map(rational, filter(math.isfinite, (low, high))):
        inner = inner // fmpq_poly([-end, 1]) if inner(end) == 0 else inner
    if any(low <= x <= high for x in real_roots(inner.numer(), [(low, high)])):
        return 0
    value = odd(rational(inner_point(low, high)))
    return int(value > 0) - int(value < 0)


def real_roots(p: fmpz_poly, ranges: list[Interval]) -> Iterator[float]:
    """Yield the nearest float to each real root in `ranges`, and perhaps to some others.

    The roots are isolated by Descartes' rule of signs and bisection (Collins and Akritas, 1976).
    """
    p = p / p.gcd(p.derivative())
    if p[0] == 0:
        yield 0.0
        p = p.right_shift(1)
    if p.degree() < 1:
        return
    top, bottom = _root_bound(p.coeffs()), -_root_bound(p.coeffs()[::-1])
    for sign in (1, -1):
        mirrored = p(fmpz_poly([0, sign]))
        wanted = [sorted((sign * low, sign * high)) for low, high in ranges]
        pending = [(fmpq(2) ** bottom, fmpq(2) ** top)]
        while pending:
            low, high = pending.pop()
            if not any(_nearest(low) <= b and a <= _nearest(high) for a, b in wanted):
                continue
            count = _sign_changes(mirrored, low, high)
            if count == 1 and (at_low := mirrored(low)) != 0:
                yield sign * _refined(mirrored, low, high, at_low > 0)
            elif count:
                middle = _split_point(low, high)
                if mirrored(middle) == 0:
                    yield sign * _nearest(middle)
                pending += [(low, middle), (middle, high)]


def _root_bound(coefficients: list[fmpz]) -> int:
    """Return an exponent of two above the moduli of all roots, by Fujiwara's bound."""
    *lower, top = (int(c.bit_length()) for c in coefficients)
    return 2 + max(-((top - 1 - bits) // k) for k, bits in enumerate(lower[::-1], 1) if bits)


def _sign_changes(p: fmpz_poly, low: fmpq, high: fmpq) -> int:
    """Return a bound on the number of roots in the open interval, exact if it is 0 or 1."""
    spend(4 * CALL + _SHIFT_PER_BIT * _bits_at(p, low, high))
    local = fmpq_poly(p)(fmpq_poly([low, high - low])).numer()
    signs = [c > 0 for c in fmpz_poly(local.coeffs()[::-1])(fmpz_poly([1, 1])).coeffs() if c]
    return sum(a != b for a, b in pairwise(signs))


def _bits_at(p: fmpz_poly, low: fmpq, high: fmpq) -> int:
    """Return about the length of all coefficients of `p`, once it is mapped to the interval."""
    ends = max(low.height_bits(), high.height_bits())
    return int(p.length() * (p.height_bits() + p.degree() * (ends + 1)))


def _split_point(low: fmpq, high: fmpq) -> fmpq:
    """Halve the exponents between two powers of two, and then the interval."""
    octaves = (high / low).floor().bit_length() - 1
    return low * 2 ** (octaves // 2) if octaves > 1 else (low + high) / 2


def _refined(p: fmpz_poly, low: fmpq, high: fmpq, starts_positive: bool) -> float:
    """Return the nearest float to the one root of `p` between `low` and `high`."""
    is_guessed = False
    while _nearest(low) != _nearest(high) and (high - low) * 2**_ROOT_BITS > low:
        spend(4 * CALL + _VALUE_PER_BIT * _bits_at(p, low, high))
        if not is_guessed and high <= 2 * low:
            low, high = _narrowed(p, low, high, starts_positive)
            is_guessed = True
        middle = _split_point(low, high)
        if (value := p(middle)) == 0:
            return _nearest(middle)
        low, high = (middle, high) if (value > 0) == starts_positive else (low, middle)
    return _nearest(low)


def _narrowed(p: fmpz_poly, low: fmpq, high: fmpq, starts_positive: bool) -> tuple[fmpq, fmpq]:
    """Return a bracket about the guess of Brent's method, if exact signs confirm it."""
    scale = abs(p(low))

    def scaled(x: float) -> float:
        value = p(low * rational(x)) / scale
        return min(_nearest(abs(value)), _BRENT_RANGE) * (1 if value > 0 else -1)

    try:
        guess = low * rational(brentq(scaled, 1.0, _nearest(high / low), xtol=1e-300, disp=False))
    except ValueError:
        return low, high
    a, b = max(low, guess * (1 - _BRENT_ERROR)), min(high, guess * (1 + _BRENT_ERROR))
    sign = 1 if starts_positive else -1
    return (a, b) if a < b and sign * p(a) > 0 > sign * p(b) else (low, high)


def _nearest(value: fmpq) -> float:
    """Round a positive rational, to infinity if it is beyond all floats."""
    return math.inf if value > _LARGEST else nearest_float(value)


def inner_point(low: float, high: float) -> Fraction:
    """Return a rational between the true roots that round to `low` and `high`."""
    if low < 0 < high:
        return Fraction(0)
    near, far = sorted((low, high), key=abs)
    # Near the smaller end the numbers are short, and no root beyond the floats interferes.
    step = min(abs(far - near) / 2, max(abs(near), 1.0))
    return Fraction(near) + Fraction(math.copysign(step, far))
