"""Stability domains of 13 to 40 states, judged by exact Routh tests at probe points.

Each model is dense and rounded, so it has no structure left to find. The probes go beside every
end of the answer, to the features that the model was built with, and far out.
"""

import math
import warnings
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
from cases import near_boundary
from flint import fmpq, fmpq_mat, fmpq_poly

import control_ppdq as ppdq

# What a domain promises about its ends.
END = 1e-6
SIZES = [13, 14, 16, 18, 20, 24, 30, 40]


class Problem(NamedTuple):
    """Coefficients of A, points worth a probe, the range, and the region as plain numbers.

    A formula is that polynomial in ``argument(ρ)``, which takes a parameter or a rational.
    """

    A: np.ndarray
    marks: tuple = ()
    within: tuple = (-math.inf, math.inf)
    discrete: bool = False
    shapes: tuple = ()
    argument: object = None


def exact(value):
    return fmpq(*Fraction(value).as_integer_ratio())


def is_hurwitz(p, degree):
    """Routh's array in integers. Its first column holds the Hurwitz minors."""
    values = [p.numer()[k] * (1 if p[degree] > 0 else -1) for k in range(degree, -1, -1)]
    upper, lower, divisors = values[::2], values[1::2], [1, 1]
    while lower:
        if upper[0] <= 0 or lower[0] <= 0:
            return False
        pairs = zip(upper[1:], [*lower[1:], 0], strict=False)
        row = [(lower[0] * a - upper[0] * b) / divisors[-2] for a, b in pairs]
        divisors.append(lower[0])
        upper, lower = lower, row
    return True


def is_inside(p, kind, *numbers):
    """Tell whether all roots of `p` are in ``half_plane(a)``, ``disk(c, r)`` or ``sector(ζ)``."""
    s, n = fmpq_poly([0, 1]), p.degree()
    if kind == "half_plane":
        return is_hurwitz(p(s + exact(numbers[0])), n)
    if kind == "disk":
        z = exact(numbers[0]) * (s - 1) + exact(numbers[1]) * (s + 1)
        return is_hurwitz(sum((p[k] * z**k * (s - 1) ** (n - k) for k in range(n + 1)), 0 * s), n)
    # The damping is 3/5 or 4/5, whose cone has an edge with rational coordinates.
    real, imaginary, y = 0 * s, 0 * s, round(5 * numbers[0]) * s
    x = 7 * s - y
    for c in reversed(p.coeffs()):
        real, imaginary = real * x - imaginary * y + c, real * y + imaginary * x
    return is_hurwitz(real**2 + imaginary**2, 2 * n)


def oracle(problem):
    """Return the exact test of stability at a point."""
    terms = [fmpq_mat([[exact(x) for x in row] for row in M.tolist()]) for M in problem.A]
    shapes = problem.shapes or [("disk", 0, 1) if problem.discrete else ("half_plane", 0)]

    def is_stable(rho):
        try:
            x = problem.argument(exact(rho)) if problem.argument else exact(rho)
        except ZeroDivisionError:
            return False
        value = terms[-1]
        for term in terms[-2::-1]:
            value = value * x + term
        p = value.charpoly()
        return all(is_inside(p, *shape) for shape in shapes)

    return is_stable


def domain_of(problem, **options):
    region = None
    for kind, *numbers in problem.shapes:
        shape = getattr(ppdq, kind)(*numbers)
        region = shape if region is None else region & shape
    A = problem.A
    if problem.argument:
        x = problem.argument(ppdq.parameter("rho"))
        A = sum((term * x**k for k, term in enumerate(A[1:], 1)), A[0])
    system = ppdq.pdss(A, dt=int(problem.discrete))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return system.stability_domain(problem.within, region=region, **options)


def faults(problem, domain):
    """Yield the points at which `domain` breaks its promise."""
    is_stable, (low, high) = oracle(problem), problem.within
    ends = sorted({end for pair in domain for end in pair if math.isfinite(end)})
    points = [end * (1 + step) for end in ends for step in (-1.5 * END, 1.5 * END)]
    points += [(a + b) / 2 for a, b in pairwise(ends)]
    points += [sign * 2.0**-70 for sign in (1, -1) if 0 in ends]
    points += [
        sign * 2.0**k for sign in (1, -1) for k in (-2, 1, 12, 40, 64)[: 7 - len(problem.A) // 5]
    ]
    for rho in [*points, *problem.marks]:
        is_excused = any(abs(rho - end) <= END * abs(end) for end in ends)
        is_excused |= any(a <= rho <= b for a, b in domain.undecided)
        if low < rho < high and not is_excused and (rho in domain) != is_stable(rho):
            yield rho


def _size(rng):
    return int(rng.choice(SIZES))


def _dense(rng, block, n):
    """Add stable states up to `n`, and mix them all by a rotation."""
    k = block.shape[1]
    rest = np.zeros((len(block), n - k, n - k))
    rest[0] = rng.standard_normal((n - k, n - k)) / np.sqrt(n) - 2.5 * np.eye(n - k)
    A = np.array([scipy.linalg.block_diag(*pair) for pair in zip(block, rest, strict=True)])
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return Q @ A @ Q.T


def _window(rng, sign, width):
    """Return 2 states that are stable on a window alone (1) or unstable there (-1), and marks."""
    center = rng.uniform(0.2, 3) * rng.choice([-1, 1])
    block = np.zeros((3, 2, 2))
    block[:, 0, 0] = block[:, 1, 1] = sign * np.array([center**2 - width**2, -2 * center, 1])
    block[0] += rng.choice([0, 1]) * np.array([[0, 1], [-1, 0]])
    return block, tuple(center + width * np.array([-2, -0.5, 0, 0.5, 2]))


def stiff(rng):
    n = _size(rng)
    A = near_boundary(rng, n, 0.2, points=11)
    fast = np.arange(rng.integers(1, 4))
    A[0, fast, fast] = -(10 ** rng.uniform(5, 13, len(fast)))
    return Problem(_dense(rng, A, n) if rng.uniform() < 0.7 else A)


def stiff_with_a_gap(rng):
    block, marks = _window(rng, -1, 10 ** rng.uniform(-3, -1))
    block = np.pad(block, ((0, 0), (0, 1), (0, 1)))
    block[0, 2, 2] = -(10 ** rng.uniform(6, 11))
    return Problem(_dense(rng, block, _size(rng)), marks, (-10, 10))


def high_degree(rng):
    n, degree = _size(rng), int(rng.integers(6, 21))
    A = rng.standard_normal((degree + 1, n, n)) / np.sqrt(n)
    A *= 10 ** -(rng.uniform(0, 10, (degree + 1, 1, 1)) * rng.integers(0, 2, (degree + 1, 1, 1)))
    A[0] -= 6 * np.eye(n)
    return Problem(A, (0, 1, -1))


def tiny_top_coefficient(rng):
    n = _size(rng)
    top = rng.choice([1, -1]) * np.eye(n) + rng.integers(2) * rng.standard_normal((n, n))
    A = [*near_boundary(rng, n, 0.1, points=11), 10 ** rng.uniform(-30, -8) * top]
    return Problem(np.array(A), (0, 2.0**90, -(2.0**90), 2.0**110))


def narrow_window(rng):
    block, marks = _window(rng, 1, 10 ** rng.uniform(-7, -3))
    return Problem(_dense(rng, block, _size(rng)), marks, (-10, 10))


def narrow_gap(rng):
    block, marks = _window(rng, -1, 10 ** rng.uniform(-7, -3))
    return Problem(_dense(rng, block, _size(rng)), marks, (-10, 10))


def passing_resonance(rng):
    """An unstable mode that is damped only while another one passes its frequency."""
    frequency, growth = rng.uniform(1, 9), 10 ** rng.uniform(-9, -5)
    turn, block = np.array([[0, 1], [-1, 0]]), np.zeros((2, 4, 4))
    block[0] = np.kron(growth * np.array([[1, 3], [-3, -4]]), np.eye(2))
    block[0, :2, :2] += frequency * turn
    block[1, 2:, 2:] = turn
    return Problem(_dense(rng, block, _size(rng)), (frequency,), (0, 10))


def far_tail(rng):
    """The highest coefficient has rank one, until it is rounded."""
    block = -np.polynomial.polynomial.polyfromroots(rng.uniform(-2, 2, rng.integers(1, 5)))
    return Problem(_dense(rng, block[:, None, None], _size(rng)))


def integrator(rng):
    """A gain closes the loop round an exact integrator, so that an end is exactly zero."""
    n, discrete = _size(rng), bool(rng.integers(2))
    A = near_boundary(rng, n, 0.3, discrete=discrete, points=11)
    A[0, 0] = np.eye(n)[0] * discrete
    return Problem(A, (), (-5, 5), discrete)


def discrete_time(rng):
    n = _size(rng)
    if rng.uniform() < 0.5:
        A = near_boundary(rng, n, 0.05, int(rng.integers(1, 4)), discrete=True, points=11)
    else:
        A = near_boundary(rng, n, 0.05, points=11) * 10 ** rng.uniform(-9, -2)
        A[0] += np.eye(n)
    return Problem(A, (0,), discrete=True)


def regions(rng):
    A = near_boundary(rng, _size(rng), 1.5, int(rng.integers(1, 3)), points=11)
    shapes = [("half_plane", -1.0), ("disk", -3.0, 3.5), ("sector", rng.choice([0.6, 0.8]))]
    return Problem(
        A, (0,), shapes=tuple(shapes[k] for k in rng.permutation(3)[: rng.integers(1, 4)])
    )


def unrounded(rng):
    """A polynomial whose coefficients are no floats, with a tail or an integrator."""
    problem = (far_tail, integrator, stiff)[rng.integers(3)](rng)
    return problem._replace(argument=lambda rho: rho / 3)


def with_a_pole(rng):
    """A model in ``(ρ + 1)/(ρ - pole)``, in either time base or in a region."""
    pole, problem = int(rng.integers(3)), (discrete_time, regions)[rng.integers(2)](rng)
    marks = (pole, pole - 1e-3, pole + 1e-3, -1)
    return problem._replace(marks=marks, argument=lambda rho: (rho + 1) / (rho - pole))


def window_in_a_cosine(rng):
    """The oracle takes the cosine as a float, which moves no end by as much as a sliver."""
    block, marks = _window(rng, rng.choice([-1, 1]), 10 ** rng.uniform(-4, -1))

    def argument(rho):
        return 4 * (exact(math.cos(rho)) if isinstance(rho, fmpq) else np.cos(rho))

    marks = tuple(np.arccos(np.array(marks) / 4))
    return Problem(_dense(rng, block, _size(rng)), marks, (0, 4), argument=argument)


FORMULAS = [unrounded, with_a_pole, window_in_a_cosine]
FAMILIES = [
    stiff,
    stiff_with_a_gap,
    high_degree,
    tiny_top_coefficient,
    narrow_window,
    narrow_gap,
    passing_resonance,
    far_tail,
    integrator,
    discrete_time,
    regions,
    *FORMULAS,
]


def draw(family, seed):
    return family(np.random.default_rng([seed, FAMILIES.index(family)]))


def judge(family, seed):
    """Return whether the domain is whole or has an undecided part, or else "wrong"."""
    problem = draw(family, seed)
    domain = domain_of(problem)
    is_open = domain.undecided == (domain.within,)
    if list(faults(problem, domain)) or not (is_open or domain.verify()):
        return "wrong"
    return "undecided" if domain.undecided else "decided"


JUDGES = {family.__name__: (partial(judge, family), 8) for family in FAMILIES}
