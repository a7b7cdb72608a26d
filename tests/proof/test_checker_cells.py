"""False certificates about formulas, the marks of exact entries, and where a model is defined."""

import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.core._work import ball_precision
from control_ppdq.errors import ProblemTooLargeError
from control_ppdq.formula import _graph
from control_ppdq.formula._formula_text import UndefinedError
from control_ppdq.formula._matrix import from_node, node_of
from control_ppdq.modeling._polynomial import named
from control_ppdq.proof import _checker
from control_ppdq.proof.arithmetic import _model_enclosure
from control_ppdq.proof.arithmetic._ball_formula import BITS, BallFormula
from control_ppdq.proof.arithmetic._enclosed_formula import EnclosedFormula
from control_ppdq.proof.arithmetic._model_enclosure import require_defined

v, w = ppdq.parameter("v"), ppdq.parameter("w")
x, number = _graph.parameter("v"), _graph.constant
both_checkers = pytest.mark.parametrize("exact", [False, True])


def is_proved(pole, interval, exact, P=1.0, rate=0.0):
    A = ppdq.ParametricMatrix([[pole]])
    return ppdq.LyapunovCertificate(A, [[P]], interval, None, rate=rate).verify(exact)


@both_checkers
@pytest.mark.parametrize("peak", [0.7, 3.3])
@pytest.mark.parametrize("margin", [-1e-9, 1e-9])
def test_a_peak_in_any_cell_is_seen(peak, margin, exact):
    assert is_proved(2 - peak / v - v / peak - margin, (0.1, 4), exact) == (margin > 0)


@both_checkers
def test_a_pole_that_changes_sign_through_infinity(exact):
    rho = ppdq.parameter()
    assert not is_proved(-1 / (v - 0.3), (0, 1), exact, P=rho - 0.3)


@both_checkers
def test_the_rate_counts_on_a_cell(exact):
    rho = ppdq.parameter()
    assert is_proved(-1 / v, (1, 2), exact, P=rho, rate=1.99)
    assert not is_proved(-1 / v, (1, 2), exact, P=rho, rate=2.01)


@both_checkers
def test_a_root_may_touch_zero_but_not_cross_it(exact):
    assert is_proved(-1 - np.sqrt(v**2), (0, 1), exact)
    assert not is_proved(-1 - np.sqrt(v**2 - 1e-30), (0, 1), exact)
    assert not is_proved(-1 - np.sqrt((v - 0.3) ** 2 - 1e-6), (0.29, 0.32), exact)


@pytest.mark.parametrize("kind", [EnclosedFormula, BallFormula])
def test_a_series_in_the_second_parameter_only_is_differentiated_along_it(kind):
    P = from_node(_graph.polynomial(np.array([[[5.0]], [[-1.0]]]), "power", (-1, 1), arguments=[x]))
    algebra = kind(Box(((0.0, 1.0), (0.0, 1.0)), ("w", "v")))
    with ball_precision(BITS):
        slope, level = algebra.derivative_of(P, 1), algebra.derivative_of(P, 0)
        assert (-slope).find_doubt() is None
        assert (-level).find_doubt() is not None


def test_a_spent_budget_proves_nothing(monkeypatch):
    monkeypatch.setattr(_checker, "_MOST_CELLS", 1)
    assert not is_proved(-1 / v, (-1, 2), False)


def test_each_checker_uses_its_own_arithmetic(monkeypatch):
    monkeypatch.setattr(_checker.BallFormula, "of", lambda *_: pytest.fail("balls"))
    assert is_proved(-1 / v, (1, 2), False)
    with pytest.raises(pytest.fail.Exception, match="balls"):
        is_proved(-1 / v, (1, 2), True)


def test_a_lyapunov_matrix_is_its_coefficients():
    P = named(ppdq.PolynomialMatrix([[-1.0]]), "v", x)
    assert not _checker.is_symmetric(P, 1)


def tabulated(*values):
    grid = np.arange(len(values), dtype=float)
    return _graph.table(np.reshape(values, (-1, 1, 1)).astype(float), grid, arguments=[x])


@both_checkers
def test_every_piece_of_a_table_is_checked(exact):
    def holds(values, interval):
        A = named(ppdq.PolynomialMatrix([[-1.0]]), "v", tabulated(*values))
        return ppdq.LyapunovCertificate(A, [[1.0]], interval, None).verify(exact)

    assert holds([-1, -2, -1e-9, -3], (0, 3))
    assert not holds([-1, -2, 1e-9, -3], (0, 3))
    assert holds([-1, -1, 1], (0.5, 1.49))
    assert not holds([-1, -1, 1], (0.5, 1.51))
    assert not holds([-1, -2], (0, 1.01))
    assert not holds([-1, -2], (-0.01, 1))


def test_a_piece_of_a_table_never_crosses_a_point():
    with pytest.raises(ValueError, match="crosses"):
        tabulated(0, 1, 0).piece([(0.5, 1.5)])


# What is marked exact

third = _graph.divide(number(1), number(3))
ROUNDED = [
    _graph.add(number(1), number(1e-20)),
    _graph.add(number(1e-20), number(1)),
    _graph.add(third, third),
    _graph.multiply(number(0.1), number(3)),
    _graph.multiply(third, number(-1)),
    _graph.multiply(number(1e-200), number(1e-200)),
    _graph.negative(third),
    third,
    _graph.divide(number(0), number(0)),
    _graph.power(number(0.1), 2),
    _graph.function(number(1), "sin"),
    _graph.function(number(0), "log"),
    _graph.matmul(number([[1, 1]]), number([[1], [1e-20]])),
    _graph.matmul(number(0.1), number(3)),
    _graph.matmul(number(1), third),
    _graph.matmul(third, number(1)),
    _graph.function(number(1e-30), "cos"),
    _graph.solve(number(3), number(1)),
    _graph.solve(number(np.eye(4) + np.eye(4, k=1)), number(np.eye(4)[:, 3:])),
    _graph.gather(np.array([[0, 1]]), sources=[third, x]),
    tabulated(1, 1, 2),
    _graph.polynomial(np.ones((2, 1, 1)), "power", (-1, 1), arguments=[x]),
]


@pytest.mark.parametrize("node", ROUNDED)
def test_what_may_be_rounded_is_not_marked_exact(node):
    assert not node.is_exact.any()


def test_what_only_rounds_to_zero_or_one_is_kept():
    one = ROUNDED[0]
    zero = _graph.subtract(one, number(1))
    assert _graph.add(x, zero) != x
    assert x not in (_graph.multiply(x, one), _graph.divide(x, one), _graph.solve(one, x))
    assert not _graph.multiply(x, zero).is_exact.any()


def test_different_formulas_differ():
    y = _graph.parameter("w")
    nodes = [x, y, number(1), number(2), _graph.add(x, y), _graph.multiply(x, y), _graph.add(x, x)]
    assert len(set(nodes)) == len(nodes)


@pytest.mark.parametrize("exponent", [-3, 0, 2.5])
def test_a_power_that_the_checkers_would_misread_is_refused(exponent):
    with pytest.raises(ValueError, match="whole exponent"):
        _graph.Power.rebuilt([x], [exponent])


@pytest.mark.parametrize("grid", [[0, 2, 1], [0, 1, 1], [0, 1]])
def test_a_table_that_the_checkers_would_misread_is_refused(grid):
    with pytest.raises(ValueError, match="ascending"):
        _graph.Table.rebuilt([x], [np.ones((3, 1, 1)), np.array(grid, dtype=float)])


# Where a model is defined


def require(formula, *sides):
    node = formula if isinstance(formula, _graph.Node) else node_of(formula)
    box = Box(tuple((float(low), float(high)) for low, high in sides), ("v", "w")[: len(sides)])
    require_defined([node], box)


def inverse(rows):
    return np.linalg.solve(ppdq.ParametricMatrix(rows), np.eye(2))


@pytest.mark.parametrize(
    ("formula", "side"),
    [
        (np.sqrt(v), (0, 1)),
        (np.sqrt(1 - v**2), (-1, 1)),
        (np.sqrt((v - 0.3) ** 2), (-1, 2)),
        (np.sqrt(1 - np.cos(v)), (0, 1)),
        (1 / (1e-12 + v**2), (-1, 2)),
        (np.exp(-1 / v), (1e-3, 5)),
        (1 / (1 + np.exp(50 * v)), (9.9, 10)),
        (np.sin(1000 * v), (0, 1)),
        (inverse([[1, v], [v, v * v + 1e-9]]), (0, 1)),
    ],
)
def test_a_defined_model_is_not_refused(formula, side):
    assert require(formula, side, (0, 1)) is None


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (np.cos(1 / (v * v - 2)), r"denominator v\*v - 2 is zero.* v = 1\.414214"),
        (np.sqrt((v - 0.3) ** 2 - 1e-10), r"negative at v = 0\.(29999|30000)"),
        (np.log((v - 0.3) ** 2), r"not positive.* v = 0\.3"),
        (inverse([[1, v], [v, 2]]), r"singular.* v = 1\.414214"),
        (1 / (w - 0.7) + 1 / (v + 1), r"w - 0\.7 is zero.* w = 0\.7"),
        (tabulated(1, 2, 3), "never extrapolates.* v = 3"),
    ],
)
def test_a_fault_is_named_with_its_value(formula, message):
    with pytest.raises(UndefinedError, match=message):
        require(formula, (0, 3), (0, 1))


def test_the_search_for_a_fault_ends(monkeypatch):
    monkeypatch.setattr(_model_enclosure, "_MOST_OPERATIONS", 1e6)
    with pytest.raises(ProblemTooLargeError, match="Shorten"):
        require(1 / (1e-12 + (v - w) ** 2), (0, 1), (0, 2))
