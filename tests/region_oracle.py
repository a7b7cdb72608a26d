"""The exact oracle for pole regions and polynomial matrices in s. It shares no package code.

A region is a list of shapes such as ``("disk", center, radius)``. A polynomial in s is a list of
its coefficients, highest first, each a polynomial in ρ.
"""

import math
from fractions import Fraction

import numpy as np
import oracle
from sympy import QQ, QQ_I
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import ring

PLANE, S, RHO = ring("s, rho", QQ)


def determinant(stacks, weights):
    """Return ``det Σ weights[i] N_i(s)``; ``stacks[i]`` lists N_i from the lowest power up."""
    terms, n, _ = np.shape(stacks[0])
    weights = [w if isinstance(w, type(RHO)) else oracle.exact(w) for w in weights]

    def entry(i, j):
        pairs = zip(weights, stacks, strict=True)
        return sum(w * oracle.exact(N[k][i][j]) * S**k for w, N in pairs for k in range(terms))

    rows = [[entry(i, j) for j in range(n)] for i in range(n)]
    p = [oracle.RING(0)] * ((terms - 1) * n + 1)
    for (k, j), c in DomainMatrix(rows, (n, n), PLANE.to_domain()).charpoly()[-1].items():
        p[-1 - k] += c * oracle.RHO**j
    return p


def pencil(A):
    """Return ``sI - A`` as a stack."""
    return np.array([-np.asarray(A), np.eye(len(A))])


def _hurwitz_form(p, kind, *numbers):
    """Return what is Hurwitz exactly when the roots of `p` are in the shape."""
    n, numbers = len(p) - 1, [oracle.exact(x) for x in numbers]
    p = [PLANE.from_dict({(0, j): c for (j,), c in term.items()}) for term in p]
    if kind == "half_plane":
        q = sum(c * (S + numbers[0]) ** (n - k) for k, c in enumerate(p))
    elif kind == "disk":
        center, radius = numbers
        top = center * (S - 1) + radius * (S + 1)
        q = sum(c * top ** (n - k) * (S - 1) ** k for k, c in enumerate(p))
    else:
        # The cone is the intersection of two turned half-planes. Its sine is good to 2^-64.
        (damping,) = numbers
        turn = QQ_I(QQ(math.isqrt(int((1 - damping**2) * 4**64)), 2**64), damping)
        real = sum(c * (turn**k).x * S ** (n - k) for k, c in enumerate(p))
        imaginary = sum(c * (turn**k).y * S ** (n - k) for k, c in enumerate(p))
        q, n = real**2 + imaginary**2, 2 * n
    result = [oracle.RING(0)] * (n + 1)
    for (k, j), c in PLANE(q).items():
        result[n - k] += c * oracle.RHO**j
    return result


def is_inside_at(p, shapes, rho=0):
    return all(oracle.is_hurwitz_at(_hurwitz_form(p, *shape), rho) for shape in shapes)


def is_inside_on(p, shapes, interval):
    return all(oracle.is_hurwitz_on(_hurwitz_form(p, *shape), interval) for shape in shapes)


def distance_to_a_root(p, z, rho=0):
    """Bound the distance from `z` to the nearest root, by a Newton step on the distinct roots."""
    distinct = oracle.RING.from_list([c(oracle.exact(rho)) for c in p]).sqf_part().to_dense()
    point, value, slope = QQ_I(oracle.exact(z.real), oracle.exact(z.imag)), QQ_I(0), QQ_I(0)
    for c in distinct:
        value, slope = value * point + QQ_I(c), slope * point + value
    step = value / slope
    return (len(distinct) - 1) * math.hypot(step.x, step.y)


def box_weights(bounds, values):
    """Return the exact multi-linear weights of the corners, the last parameter changing fastest."""
    weights = np.ones(1, dtype=object)
    for name, (low, high) in bounds.items():
        u = (Fraction(values[name]) - Fraction(low)) / (Fraction(high) - Fraction(low))
        weights = np.kron(weights, np.array([1 - u, u]))
    return list(weights)
