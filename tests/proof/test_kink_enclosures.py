"""Every arithmetic holds the values of kinks, tables on formulas and their kin, by mpmath."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from checking import balls_at, series_at
from flint import arb, fmpq, fmpq_mpoly_ctx

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.core._work import ball_precision
from control_ppdq.formula._formula_text import UndefinedError
from control_ppdq.formula._matrix import node_of
from control_ppdq.proof.algebra import _signs
from control_ppdq.proof.algebra._exact_formula import (
    BallRange,
    NotRational,
    RationalForm,
    exact_value,
    unrounded_value,
)
from control_ppdq.proof.algebra._knots import inner_knots, smooth_pieces
from control_ppdq.proof.algebra._real_roots import sign_on
from control_ppdq.proof.arithmetic._ball_formula import BITS, TAYLOR_TERMS, BallFormula
from control_ppdq.proof.arithmetic._enclosed_formula import EnclosedFormula
from control_ppdq.proof.arithmetic._enclosure import Enclosure
from control_ppdq.proof.domain import _defined

x, y = ppdq.parameter("x"), ppdq.parameter("y")
POINTS, VALUES = [-0.5, 0, 0.25, 0.75], [1, -2, 0.5, 3]
FINE = np.linspace(-1, 1, 81)
ROWS, COLUMNS, PLANE = [-3, 0, 3], [-3, 0.125, 3], [[1, 5, 2], [0, -1, 4], [7, 3, -2]]
both_checkers = pytest.mark.parametrize("kind", [EnclosedFormula, BallFormula])


@pytest.fixture(autouse=True)
def precise():
    with mpmath.workprec(700), ball_precision(BITS, TAYLOR_TERMS), np.errstate(all="ignore"):
        yield


class Precise:
    """NumPy's names, on mpmath's numbers."""

    maximum, minimum, arcsin, arccos = map(staticmethod, (max, min, mpmath.asin, mpmath.acos))
    arctan2, hypot, sinh, cosh = map(
        staticmethod, (mpmath.atan2, mpmath.hypot, mpmath.sinh, mpmath.cosh)
    )

    @staticmethod
    def interp(u, points, values):
        points = list(map(mpmath.mpf, points))
        u = min(max(u, points[0]), points[-1])
        k = max(sum(point < u for point in points), 1)
        share = (u - points[k - 1]) / (points[k] - points[k - 1])
        return (1 - share) * values[k - 1] + share * values[k]


def plane(f, u, w):
    if f is np:
        return ppdq.table({"u": ROWS, "w": COLUMNS}, PLANE)(u=u, w=w)
    return f.interp(u, ROWS, [f.interp(w, COLUMNS, row) for row in PLANE])


FORMULAS = {
    "abs": lambda f, x, y: abs(x - y / 2),
    "maximum": lambda f, x, y: f.maximum(x * x - 0.1, y),
    "minimum": lambda f, x, y: f.minimum(1 / (x + 2), x + y),
    "interp": lambda f, x, y: f.interp(x + y / 2, POINTS, VALUES),
    "fine table": lambda f, x, y: f.interp(x, FINE, (FINE**3).tolist()),
    "plane": lambda f, x, y: plane(f, x + y, x * y),
    "nested": lambda f, x, y: plane(f, f.interp(x, POINTS, VALUES), y),
    "arcsin": lambda f, x, y: f.arcsin(x) - f.arccos(y),
    "arctan2": lambda f, x, y: f.arctan2(y, x),
    "arctan2, turned": lambda f, x, y: f.arctan2(-x, -y),
    "power": lambda f, x, y: (x + 1) ** 1.4 + (1 - x) ** (y + 1.25),
    "hyperbolic": lambda f, x, y: f.sinh(x) * f.cosh(2 * x),
}
CELLS = [
    ((-1.0, 1.0), (0.0, 0.0)),
    ((-1.0, -0.875), (-0.125, 0.125)),
    ((-1.0, -0.875), (0.0, 0.125)),
    ((0.0, 0.125), (-0.125, 0.0)),
    ((-0.125, 0.25), (0.25, 0.25)),
    ((0.5, 1.0), (-1.0, -1.0)),
    ((0.3, 0.3), (-0.7, -0.7)),
]


def points(cell, steps=(-1, -0.5, 0, 0.25, 1)):
    """Yield t in the unit square, and the parameters' exact values there."""
    for t in itertools.product(*([0] if low == high else steps for low, high in cell)):
        ends = [list(map(mpmath.mpf, side)) for side in cell]
        yield t, [(a + b) / 2 + (b - a) / 2 * s for (a, b), s in zip(ends, t, strict=True)]


def ball(value):
    return arb(mpmath.nstr(mpmath.mpf(value), 200), 1e-190)


def holds(M, t, value):
    if isinstance(M, Enclosure):
        return abs(series_at(M, t).item() - value) <= M.radius.item()
    return (found := balls_at(M, t).item()).is_finite() and found.overlaps(ball(value))


def enclosed(kind, formula, cell, most_terms=8):
    algebra = kind(Box(cell, ("x", "y")))
    algebra.most_terms = most_terms
    return algebra.evaluate(node_of(formula))


@both_checkers
@pytest.mark.parametrize("name", FORMULAS)
def test_an_enclosure_holds_the_values(kind, name):
    formula, refused = FORMULAS[name](np, x, y), 0
    for cell in CELLS:
        try:
            M = enclosed(kind, formula, cell)
        except UndefinedError:
            refused += 1
            continue
        for t, values in points(cell):
            assert holds(M, t, FORMULAS[name](Precise, *values)), (cell, t)
    assert refused <= 2


@both_checkers
@pytest.mark.parametrize("formula", [np.clip(5 / x, 0.5, 2), np.interp(1 / x, [0.1, 0.4], [0, 1])])
def test_a_cell_that_ends_at_kinks_has_no_remainder_of_theirs(kind, formula):
    M = enclosed(kind, formula, ((2.5, 3.0), (0.0, 0.0)), 49)
    assert float(M.radius.item() if kind is EnclosedFormula else M.first.item().rad()) < 1e-12


@both_checkers
def test_each_entry_of_a_matrix_has_its_own_branch(kind):
    row = ppdq.ParametricMatrix([x, x + 2, -x - 2])
    cell = ((0.0, 1.0), (0.0, 0.0))
    for k, t in itertools.product(range(3), (-1, 0, 1)):
        u = [mpmath.mpf(t + 1) / 2 * sign + shift for sign, shift in ((1, 0), (1, 2), (-1, -2))][k]
        assert holds(enclosed(kind, np.maximum(row, 0.5)[k], cell), (t, 0), max(u, 0.5))
        assert holds(enclosed(kind, (abs(row) ** 0.3)[k], cell), (t, 0), abs(u) ** 0.3)


@both_checkers
def test_the_bounds_on_an_entry_hold_its_remainder(kind):
    algebra = kind(Box(((-1.0, 1.0),), ("x",)))
    M = algebra.evaluate(node_of(x / 2)) + algebra.between(np.array([[-1.0]]), np.array([[0.1]]))
    low, high = algebra.bounds(M)
    assert -1.6 < low.item() <= -1.5
    assert 0.5 + mpmath.mpf(0.1) <= high.item() < 0.7


@both_checkers
@pytest.mark.parametrize(
    ("formula", "side"),
    [
        (np.arcsin(x), (0, math.nextafter(1, 2))),
        (np.arccos(x), (math.nextafter(-1, -2), 0)),
        (x**1.4, (-1e-300, 1)),
        (x ** (x - 0.5), (0, 1)),
        (plane(np, 2 * x, x), (1, 1.5 + 1e-9)),
        (plane(np, 2 * x, x), (-1.5 - 1e-9, 1)),
    ],
)
def test_a_cell_with_a_place_that_has_no_value_is_refused(kind, formula, side):
    with pytest.raises(UndefinedError):
        enclosed(kind, formula, (side, (0.0, 0.0)))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("sign", [-1, 1])
def test_both_sides_of_a_jump_are_checked(exact, sign):
    def is_proved(A):
        A = ppdq.ParametricMatrix([[A]])
        return ppdq.LyapunovCertificate(A, [[1.0]], (-0.01, 0.02), None).verify(exact)

    angle = np.arctan2(x, -1)
    assert is_proved(0.9 + np.cos(angle))
    assert not is_proved(sign * angle - 3)


@pytest.mark.parametrize("name", FORMULAS)
def test_the_value_at_a_point_and_the_ranges_of_the_tests_of_sign(name):
    node = node_of(FORMULAS[name](np, x, y))
    for cell in CELLS:
        sides = dict(zip("xy", cell, strict=True))
        ranges = {k: _signs._Range(*map(arb, side)) for k, side in sides.items()}
        found = _signs._Ranges(ranges, sides).evaluate(node).item()
        for _, values in points(cell, (-1, 0, 1)):
            value = ball(FORMULAS[name](Precise, *values))
            assert not value < found.low
            assert not value > found.high
            at = unrounded_value(node, dict(zip("xy", map(float, values), strict=True)), 256)
            assert abs(arb(at.item()) - value) < 1e-60


@pytest.mark.parametrize(
    "formula",
    [
        np.arctan2(x, -1),
        np.arctan2(0, x),
        np.maximum(np.log(x), 9),
        plane(np, x + 3, 0),
        np.interp(np.log(x), [0, 1], [1, 2]),
        x**1.4,
    ],
)
def test_balls_are_finite_only_where_a_formula_is_continuous(formula):
    algebra = BallRange({"x": arb(0, 0.5)}, {"x": (-0.5, 0.5)})
    assert not algebra.evaluate(node_of(formula)).item().is_finite()


def test_a_jump_in_a_denominator_is_not_taken_for_a_zero():
    def has_zero(denominator):
        node = node_of(1 / denominator)
        return _defined._changes_sign(node, node.restricted, (-1e-9, 1e-9))

    assert has_zero(np.arctan2(x, 1))
    assert not has_zero(np.arctan2(x, -1))


def test_a_rational_value_beyond_a_table_is_refused():
    with pytest.raises(NotRational):
        exact_value(node_of(plane(np, 2 * x, x)), {"x": -2.0})


@pytest.mark.parametrize(
    ("formula", "side", "slope"),
    [
        (abs(x), (0, math.inf), 1),
        (abs(x), (-math.inf, 0), -1),
        (abs(x), (-1e-300, 1), None),
        (abs(1 / x) * x * x, (-1, 0), -1),
        (abs(1 / x) * x * x, (-1, 1), None),
        (np.maximum(x, x - (x - 1) ** 2), (0, 2), 1),
        (abs(3 * x - 1), (1 / 3, 1), None),
        (abs(x * (x - 1e-300)), (0, 1), None),
        (np.interp(x, [0, 1, 2], [0, 2, 0]), (0, 1), 2),
        (np.interp(x, [0, 1, 2], [0, 2, 0]), (0, 1.5), None),
        (plane(np, 2 * x, 0), (0, 2), None),
    ],
)
def test_the_exact_form_takes_a_branch_only_if_it_holds_on_the_whole_cell(formula, side, slope):
    form = RationalForm(Box((side,), ("x",)))
    if slope is None:
        with pytest.raises(NotRational):
            form.evaluate(node_of(formula))
    else:
        assert form.evaluate(node_of(formula - slope * x)).item() == 0


def test_the_sign_of_a_polynomial_in_two_variables_is_not_guessed():
    a, b = fmpq_mpoly_ctx.get(("x", 2), "lex").gens()
    assert sign_on(a - b, [(1, 2), (0, 3)]) == 0
    assert sign_on(fmpq(1, 3) - b, [(-1, 0), (1, 3)]) == -1


def test_a_series_is_not_taken_across_a_kink():
    def is_shown(formula, side):
        return _signs.nonnegative_entries(node_of(formula), {"x": side}, np.ones((1, 1), bool))

    assert is_shown(np.minimum(x - np.sin(x), 1), (0, 0.5))
    assert is_shown(abs(np.sin(x) - 0.3), (0, 0.5))
    assert not is_shown(np.minimum(x - np.sin(x), 0.4 - x), (0, 0.5))
    assert not is_shown(np.maximum(np.sin(x), -1), (-0.5, 0.5))


def test_the_knots_of_nested_kinks_are_located():
    formula = node_of(abs(np.clip(5 / x, 0.5, 2) - 1) + abs(x * x - 2) + abs(np.sin(x)))
    assert inner_knots([formula], Box.of((1.0, 20.0))) == [[2**0.5, 2.5, 5, 10]]
    (_, below), (_, above), _ = smooth_pieces(formula, (1, 2))
    assert mpmath.mpf(below) < mpmath.sqrt(2) < above < below + 1e-15
    assert inner_knots([node_of(abs(3 * x - 1))], Box.of((0.0, 1 / 3 + 1e-15))) == [[]]
