"""Both checkers' enclosures of a formula hold its values, as mpmath computes them."""

import itertools

import mpmath
import numpy as np
import pytest
from checking import balls_at, series_at
from flint import arb

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.core._work import ball_precision
from control_ppdq.formula._formula_text import UndefinedError
from control_ppdq.formula._matrix import node_of
from control_ppdq.proof.arithmetic._ball_formula import BITS, TAYLOR_TERMS, BallFormula
from control_ppdq.proof.arithmetic._enclosed_formula import EnclosedFormula

x, y = ppdq.parameter("x"), ppdq.parameter("y")


class Precise:
    """NumPy's names, on mpmath's numbers."""

    sin, cos, tan, exp, log = map(
        staticmethod, (mpmath.sin, mpmath.cos, mpmath.tan, mpmath.exp, mpmath.log)
    )
    sqrt, tanh, arctan = map(staticmethod, (mpmath.sqrt, mpmath.tanh, mpmath.atan))

    @staticmethod
    def solve(a, b):
        return np.array((mpmath.matrix(a) ** -1 * mpmath.matrix(b)).tolist())


class Formulas:
    def __getattr__(self, name):
        return getattr(np, name)

    @staticmethod
    def solve(a, b):
        return np.linalg.solve(ppdq.ParametricMatrix(a), b)


FORMULAS = {
    "reciprocal": lambda f, x, y: 3 / x - y / (1 + x**2),
    "powers": lambda f, x, y: (x - 0.1) ** 7 * y + x**-3 + x**1.5 + y**0.3,
    "sin": lambda f, x, y: f.sin(2 * x + y),
    "cos": lambda f, x, y: f.cos(x * y),
    "tan": lambda f, x, y: f.tan(x / 4),
    "arctan": lambda f, x, y: f.arctan(x - 2 * y),
    "exp": lambda f, x, y: x * f.exp(-x) - 2**y,
    "log": lambda f, x, y: f.log(x + y),
    "sqrt": lambda f, x, y: f.sqrt(x + 1 / y),
    "tanh": lambda f, x, y: f.tanh(x - y) + f.tanh(-9 * x),
    "nested": lambda f, x, y: f.exp(f.sin(f.sqrt(x))) / (2 + f.cos(y)),
    "solve": lambda f, x, y: f.solve([[3 + f.cos(x), 1e6 * y / 4], [1e-6, 2]], [[x, 0], [1, y]]),
}
CELLS = [
    ((1.3, 1.3), (0.7, 0.7)),
    ((1.0, 1.25), (0.7, 0.7)),
    ((1.0, 2.5), (2.0, 2.0)),
    ((1.0, 1.2), (0.9, 1.0)),
    ((1.5, 3.0), (1.0, 1.6)),
]


def points(cell):
    """Yield t in the unit square, and the parameters' exact values there."""
    for t in itertools.product(*([0] if low == high else [-1, 0.41, 1] for low, high in cell)):
        ends = [list(map(mpmath.mpf, side)) for side in cell]
        yield t, [(a + b) / 2 + (b - a) / 2 * s for (a, b), s in zip(ends, t, strict=True)]


def formula(name):
    return ppdq.ParametricMatrix(FORMULAS[name](Formulas(), x, y))


@pytest.mark.parametrize("cell", CELLS, ids=str)
@pytest.mark.parametrize("name", FORMULAS)
@mpmath.workprec(300)
def test_the_floating_point_enclosure_holds_the_value(name, cell):
    with np.errstate(all="ignore"):
        M = EnclosedFormula(Box(cell, ("x", "y"))).evaluate(node_of(formula(name)))
    for t, values in points(cell):
        assert (abs(series_at(M, t) - FORMULAS[name](Precise, *values)) <= M.radius).all()
    if cell in CELLS[:2]:
        assert (M.radius <= 1e-12 * M.size).all()


@pytest.mark.parametrize(
    ("name", "cell"),
    [*itertools.product(FORMULAS, CELLS[:3]), ("reciprocal", CELLS[3]), ("cos", CELLS[3])],
    ids=str,
)
@mpmath.workprec(700)
def test_the_balls_hold_the_value(name, cell):
    with ball_precision(BITS, TAYLOR_TERMS), np.errstate(all="ignore"):
        try:
            M = BallFormula(Box(cell, ("x", "y"))).evaluate(node_of(formula(name)))
        except UndefinedError:
            assert cell == CELLS[2]
            return
        for t, values in points(cell):
            found = balls_at(M, t)
            expected = np.ravel(FORMULAS[name](Precise, *values))
            for ball, value in zip(found.flat, expected, strict=True):
                assert ball.overlaps(arb(mpmath.nstr(value, 200), 1e-190))
                assert cell not in CELLS[:2] or ball.rad() <= 1e-10 * (1 + abs(ball))
