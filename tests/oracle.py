"""An exact judge of stability that shares no code with the package.

It uses SymPy's polynomial rings and Python's fractions: the characteristic polynomial over the
rationals, Routh's array at a point, and Sturm sequences for a whole interval.
"""

from fractions import Fraction
from itertools import pairwise

import numpy as np
from sympy import QQ
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import ring

RING, RHO = ring("rho", QQ)


def exact(value):
    return QQ(*Fraction(value).as_integer_ratio())


def characteristic(A, discrete=False, abscissa=0.0):
    """Return polynomials in ρ: the coefficients, highest first, of what must be Hurwitz."""
    n = len(A[0])
    rows = [
        [sum(exact(M[i][j]) * RHO**k for k, M in enumerate(A)) for j in range(n)] for i in range(n)
    ]
    for i in range(n):
        rows[i][i] -= exact(abscissa)
    p = DomainMatrix(rows, (n, n), RING.to_domain()).charpoly()
    if not discrete:
        return p
    # z = (s + 1)/(s - 1) maps the left half-plane onto the unit disk.
    terms = [np.poly([-1] * (n - k) + [1] * k).round().astype(int) for k in range(n + 1)]
    return [sum(int(term[i]) * c for term, c in zip(terms, p, strict=True)) for i in range(n + 1)]


def is_hurwitz_at(p, rho):
    values = [c(exact(rho)) for c in p]
    upper, lower = values[::2], values[1::2]
    while lower:
        if upper[0] * lower[0] <= 0:
            return False
        padded = [*lower[1:], 0]
        ratio = upper[0] / lower[0]
        upper, lower = lower, [a - ratio * b for a, b in zip(upper[1:], padded, strict=False)]
    return True


def is_stable_at(A, rho, **options):
    return is_hurwitz_at(characteristic(A, **options), rho)


def is_stable_on(A, interval, **options):
    return is_hurwitz_on(characteristic(A, **options), interval)


def is_hurwitz_on(p, interval):
    """Stable at both ends, with no root of a guardian polynomial in between."""
    if not all(is_hurwitz_at(p, end) for end in interval):
        return False
    size = len(p) - 2
    entries = [
        [p[k] if 0 <= (k := 2 * j - i + 1) < len(p) else RING(0) for j in range(size)]
        for i in range(size)
    ]
    minor = DomainMatrix(entries, (size, size), RING.to_domain()).charpoly()[-1] if size else p[0]
    return not any(_has_root(RING(g), *map(exact, interval)) for g in (p[0], p[-1], minor))


def _has_root(g, low, high):
    """Count roots by Descartes' rule and bisection, or where that stalls, by Sturm's theorem."""
    if g.degree() <= 0:
        return False
    pending = [(low, high)]
    for _ in range(200):
        a, b = pending.pop()
        if g(a) * g(b) <= 0:
            return True
        local = g.compose(RHO, a + (b - a) * RHO).to_dense()
        signs = [c > 0 for c in RING.from_list(local[::-1]).shift(1).to_dense() if c]
        if len(set(signs)) > 1:
            pending += [(a, (a + b) / 2), ((a + b) / 2, b)]
        if not pending:
            return False
    chain = g.sturm()

    def changes(x):
        return sum(a != b for a, b in pairwise(q(x) > 0 for q in chain if q(x)))

    return changes(low) != changes(high)
