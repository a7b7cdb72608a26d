"""Verdicts on a matrix polynomial in y, where y has kinks and a range that is known by hand.

So the model is stable exactly if the polynomial is so on that range, which the exact oracle tells.
"""

from fractions import Fraction
from functools import partial

import mpmath
import numpy as np
import oracle

import control_ppdq as ppdq

from .formulas import _gap, _status, _worst

POINTS, VALUES = [0, 0.5, 0.625, 2], [1, -1, 1.5, 0]
a, b = ppdq.parameter("a", (-1, 2)), ppdq.parameter("b", (0.5, 3))


class Precise:
    """NumPy's names, on mpmath's numbers."""

    maximum, minimum, sin = map(staticmethod, (max, min, mpmath.sin))
    arcsin, arctan2, hypot = map(staticmethod, (mpmath.asin, mpmath.atan2, mpmath.hypot))

    @staticmethod
    def clip(x, low, high):
        return min(max(x, low), high)

    @classmethod
    def interp(cls, x, points, values):
        ramps = (
            (values[k + 1] - values[k]) * cls.clip((x - points[k]) / (end - points[k]), 0, 1)
            for k, end in enumerate(points[1:])
        )
        return values[0] + sum(ramps)


# Each y, with its least and its greatest value.
IN_ONE = [
    (lambda f, a, b: abs(3 * a - 1) / 4, lambda: (0, 1.25)),
    (lambda f, a, b: f.clip(2 / b, 0.75, 3) - b / 4, lambda: (0, 2.875)),
    (lambda f, a, b: f.minimum(a * a, 2 - a), lambda: (0, 1)),
    (lambda f, a, b: abs(f.sin(2 * b)), lambda: (0, 1)),
    (lambda f, a, b: f.interp(f.interp(a * a, POINTS, VALUES), POINTS, VALUES), lambda: (-1, 1.5)),
    (lambda f, a, b: f.arcsin(f.clip(a, -1, 1)), lambda: (-mpmath.pi / 2, mpmath.pi / 2)),
    (lambda f, a, b: abs(a / 2) ** 1.4, lambda: (0, 1)),
    (lambda f, a, b: abs(f.arctan2(a, -1)), lambda: (mpmath.atan2(2, -1), mpmath.pi)),
]
IN_TWO = [
    (lambda f, a, b: abs(a - b) / 2, lambda: (0, 2)),
    (lambda f, a, b: f.clip(a * b, -1, 1), lambda: (-1, 1)),
    (lambda f, a, b: f.maximum(a, 1 / b), lambda: (mpmath.mpf(1) / 3, 2)),
    (lambda f, a, b: f.hypot(a, b - 1), lambda: (0, mpmath.sqrt(8))),
    (lambda f, a, b: f.arctan2(b, a), lambda: (mpmath.atan2(0.5, 2), mpmath.atan2(0.5, -1))),
]


def verdict(parameters, seed):
    kinds = IN_ONE if parameters == 1 else IN_TWO
    """In two parameters the worst pole may lie all along a kink, so it is placed less near."""
    random = np.random.default_rng([seed, len(kinds)])
    function, extremes = kinds[seed % len(kinds)]
    with mpmath.workdps(50):
        span = tuple(Fraction(str(mpmath.mpf(x))) for x in extremes())
    N = random.normal(size=(3, 2, 2))
    N[2] = 0.3 * N[2] - np.eye(2)
    worst = _worst(lambda y: N[0] + N[1] * y + N[2] * y * y, np.linspace(*map(float, span), 60))
    gap = _gap(random)
    gap = gap if kinds is IN_ONE or gap < 0 else gap**0.1 / 4
    N[0] -= (worst + gap) * np.eye(2)
    y = function(np, a, b)

    def is_stable_at(rho):
        point = rho if isinstance(rho, dict) else {"a": rho, "b": rho}
        with mpmath.workdps(50):
            value = mpmath.mpf(function(Precise, *(mpmath.mpf(point[name]) for name in "ab")))
            return oracle.is_stable_at(N, Fraction(str(value)))

    result = ppdq.pdss(N[0] + N[1] * y + N[2] * y**2).robust_stability(time_limit=20)
    return _status(result, partial(oracle.is_stable_on, N, span), is_stable_at)


JUDGES = {
    "one parameter": (partial(verdict, 1), 240),
    "two parameters": (partial(verdict, 2), 100),
}
