"""Verdicts on formulas and tables near the boundary, each of which hides an exact polynomial test.

The worst pole is placed 1e-2 to 1e-10 inside or outside, mostly between the ends of the range.
"""

from fractions import Fraction
from functools import partial

import mpmath
import numpy as np
import oracle
from scipy.optimize import minimize_scalar

import control_ppdq as ppdq

v = ppdq.parameter("v")
# Each function with its range of v, and the places of its least and greatest value there.
FUNCTIONS = [
    (lambda f, x: f.cos(x), (5, 40), lambda: (3 * mpmath.pi, 2 * mpmath.pi)),
    (lambda f, x: f.sin(x * x), (0, 2), lambda: (2, mpmath.sqrt(mpmath.pi / 2))),
    (lambda f, x: x * f.exp(-x), (0.0625, 30), lambda: (30, 1)),
    (lambda f, x: f.log(x), (2**-10, 100), lambda: (2**-10, 100)),
    (lambda f, x: f.tanh(x) / 2, (-9, 4), lambda: (-9, 4)),
    (lambda f, x: f.sqrt(x) / (1 + x), (0.25, 50), lambda: (50, 1)),
]


def _gap(random):
    return random.choice([-1, 1]) * 10 ** -random.uniform(2, 10)


def _worst(A, points, measure=np.real):
    def margin(x):
        return -measure(np.linalg.eigvals(A(x))).max()

    k = np.argmin([margin(x) for x in points])
    near = points[max(k - 1, 0)], points[min(k + 1, len(points) - 1)]
    return -min(
        margin(points[k]), minimize_scalar(margin, bounds=near, options={"xatol": 1e-9}).fun
    )


def _status(result, is_stable, is_stable_at):
    if result.status == "stable":
        holds = is_stable() and result.verify()
    elif result.status == "unstable":
        holds = not is_stable_at(result.witness.rho)
    elif result.status == "marginal":
        holds = abs(result.region.excess(result.witness.pole)) <= 1e-7
    else:
        holds = bool(result.reason)
    return result.status if holds else "wrong"


def rational(seed):
    """For a positive v, ``N0 / v + N1 + N2 v`` is stable exactly where v times it is."""
    random = np.random.default_rng([seed, 0])
    n, interval = random.integers(1, 4), tuple(10 ** random.uniform([-2, 0.2], [-0.2, 2]))
    N = random.normal(size=(3, n, n))
    N[::2] = 0.3 * N[::2] - np.eye(n)
    worst = _worst(lambda x: N[0] / x + N[1] + N[2] * x, np.geomspace(*interval, 60))
    N[1] -= (worst + _gap(random)) * np.eye(n)
    A = N[0] / v + N[1] + N[2] * v
    if seed % 2:
        A = np.linalg.solve(v * np.eye(n), N[0] + N[1] * v + N[2] * v**2)
    result = ppdq.pdss(A).robust_stability(interval)
    return _status(
        result, partial(oracle.is_stable_on, N, interval), partial(oracle.is_stable_at, N)
    )


def transcendental(seed, discrete=False):
    """A polynomial in ``y = f(v)`` is stable if it is so on the range of f, which is known."""
    random = np.random.default_rng([seed, 1 + discrete])
    function, interval, extremes = FUNCTIONS[seed % len(FUNCTIONS)]

    def precise(x):
        with mpmath.workdps(50):
            return Fraction(str(function(mpmath, mpmath.mpf(x))))

    with mpmath.workdps(50):
        span = tuple(map(precise, extremes()))
    n = random.integers(2, 4)
    N = random.normal(size=(3, n, n))
    N[2] = 0.3 * N[2] - (not discrete) * np.eye(n)
    points, measure = np.linspace(*map(float, span), 60), np.abs if discrete else np.real
    worst = _worst(lambda y: N[0] + N[1] * y + N[2] * y * y, points, measure)
    if discrete:
        N /= worst * (1 + _gap(random))
    else:
        N[0] -= (worst + _gap(random)) * np.eye(n)
    y = function(np, v)
    result = ppdq.pdss(N[0] + N[1] * y + N[2] * y**2, dt=int(discrete)).robust_stability(interval)
    return _status(
        result,
        partial(oracle.is_stable_on, N, span, discrete=discrete),
        lambda rho: oracle.is_stable_at(N, precise(rho), discrete=discrete),
    )


def table(seed):
    """Between two points a table is affine. Its entries are rounded so that slopes are exact."""
    random = np.random.default_rng([seed, 3])
    n, count = random.integers(2, 4), random.integers(2, 7)
    points, A = np.cumsum(10 ** random.uniform(-2, 1, count)), random.normal(size=(count, n, n))
    A -= np.linalg.eigvals(A).real.max(axis=1)[:, None, None] * np.eye(n)
    shares = np.linspace(0, 1, 20)
    worst = max(
        _worst(lambda s, k=k: A[k] + s * (A[k + 1] - A[k]), shares) for k in range(count - 1)
    )
    A = np.round((A - (worst + _gap(random)) * np.eye(n)) * 2**45) / 2**45
    cells = np.stack([A[:-1], np.diff(A, axis=0)], axis=1)

    def is_stable_at(rho):
        k = min(np.searchsorted(points, rho, side="right"), count - 1) - 1
        low, high = map(Fraction, points[k : k + 2])
        return oracle.is_stable_at(cells[k], (Fraction(rho) - low) / (high - low))

    result = ppdq.pdss(ppdq.table({"v": points}, list(A))).robust_stability()
    return _status(result, lambda: all(oracle.is_stable_on(N, (0, 1)) for N in cells), is_stable_at)


JUDGES = {
    "rational": (rational, 240),
    "transcendental": (transcendental, 180),
    "transcendental, discrete": (partial(transcendental, discrete=True), 120),
    "table": (table, 300),
}
