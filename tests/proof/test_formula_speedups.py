"""The short cuts in enclosing a formula hold its values, as mpmath and fractions give them."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.formula import _graph
from control_ppdq.formula._formula_text import UndefinedError
from control_ppdq.formula._matrix import from_node, model_matrix, node_of
from control_ppdq.formula._values import batched
from control_ppdq.proof.algebra._exact_formula import exact_value
from control_ppdq.proof.arithmetic._enclosed_formula import EnclosedFormula
from control_ppdq.proof.arithmetic._enclosure import Enclosure
from control_ppdq.proof.arithmetic._model_enclosure import enclosure_of, require_defined

v = ppdq.parameter("v")


def holds(M, truth):
    """Tell whether the first entry of `M` is within its radius of ``truth(t)``."""
    with mpmath.workdps(50):
        for t in map(mpmath.mpf, (-1, -0.83, -0.2, 0, 0.51, 1)):
            terms = enumerate(M.series[:, 0, 0].tolist())
            value = sum(c * mpmath.cos(k * mpmath.acos(t)) for k, c in terms)
            if abs(value - truth(t)) > M.radius[0, 0]:
                return False
    return True


@pytest.mark.parametrize("name", ["sin", "cos"])
@pytest.mark.parametrize("swing", [1e-9, 0.3, -4, 17.5, 26, 33, 60])
def test_a_wave_is_enclosed(name, swing):
    M = enclosure_of(model_matrix(getattr(np, name)(22.5 + swing * v)), Box.of((-1.0, 1.0)))
    assert holds(M, lambda t: getattr(mpmath, name)(22.5 + swing * t))
    assert abs(swing) > 20 or M.radius.item() < 1e-12


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log", "sqrt", "tanh"])
@pytest.mark.parametrize("offset", [-1e-4, 1e-4])
def test_the_radius_of_an_affine_argument_is_passed_on(name, offset):
    argument = Enclosure(np.array([[[1.0]], [[0.25]]]), np.array([[1e-4]]))
    M = EnclosedFormula(Box.of((0.0, 1.0))).function(node_of(getattr(np, name)(v)), argument)
    assert holds(M, lambda t: getattr(mpmath, name)(1 + t / 4 + offset))
    assert M.radius.item() < 1e-3


@pytest.mark.parametrize("cell", [(0.1, 0.7), (0.2, 0.3), (0.3, 0.3), (0.7, 0.7)])
def test_a_cell_of_a_table_is_enclosed(cell):
    values = np.reshape([5.0, 1e9 / 3, -0.1, 7], (4, 1, 1))
    node = _graph.table(values, np.array([0, 0.1, 0.7, 1]), arguments=[node_of(v)])
    first, last, start, end, low, high = map(mpmath.mpf, (1e9 / 3, -0.1, 0.1, 0.7, *cell))

    def truth(t):
        return first + (last - first) * (low + (high - low) * (t + 1) / 2 - start) / (end - start)

    assert holds(enclosure_of(from_node(node), Box.of(cell)), truth)


@pytest.mark.parametrize("names", ["ab", "ca", "bca", "aa"])
@pytest.mark.parametrize("first", [(0.2, 0.6), (0.3, 0.3)])
def test_a_cell_of_a_table_in_several_arguments_is_enclosed(names, first):
    random = np.random.default_rng(0)
    grids = [np.array([-1, 0.1 / (k + 1), 0.7 + k, 4]) for k in range(len(names))]
    values = random.normal(size=(*[4] * len(names), 2, 3))
    node = _graph.table(values, *grids, arguments=[_graph.parameter(name) for name in names])
    cell = Box((first, (0.25, 0.5), (0.125, 0.625)), ("a", "b", "c"))
    M = EnclosedFormula(cell).evaluate(node)
    assert M.radius.max() < 1e-12
    series = M.series.reshape(*M.counts, *[1] * (3 - len(M.counts)), 2, 3)
    for corner in np.ndindex(2, 2, 2):
        point = {n: side[end] for n, side, end in zip("abc", cell.sides, corner, strict=True)}
        found = sum(
            np.vectorize(Fraction)(series[k]) * (-1) ** int(np.dot(k, np.subtract(1, corner)))
            for k in np.ndindex(series.shape[:3])
        )
        truth = np.vectorize(lambda x: Fraction(str(x)))(exact_value(node, point))
        assert (abs(found - truth) <= M.radius).all()


@pytest.mark.parametrize("seed", range(12))
def test_regrouping_keeps_a_formula_exactly(seed):
    random, w = np.random.default_rng(seed), ppdq.parameter("w")
    pool = [v, w, v + 1, *(v * x for x in random.normal(size=6))]
    steps = [
        lambda a, b, c: a + c * b,
        lambda a, b, c: c - a * b,
        lambda a, b, c: a / (3 + b**2),
        lambda a, b, c: c / (1 + v**2) + a,
        lambda a, b, c: (np.array([[c, 2], [0, 1]]) @ ppdq.ParametricMatrix([a, b]))[0],
    ]
    for _ in range(3):
        pairs = random.integers(len(pool), size=(25, 2))
        pool += [steps[random.integers(5)](pool[i], pool[j], random.normal()) for i, j in pairs]
    root = node_of(ppdq.ParametricMatrix([pool[-40:-20], [*pool[-18:], 0, 2.5]]))
    point = {"v": 0.3, "w": -1.25}
    assert batched(root) != root
    assert (exact_value(batched(root), point) == exact_value(root, point)).all()


def test_a_model_written_entry_by_entry_takes_few_operations_and_names_its_fault():
    rows = [[i + (j + 2) / (v - (3 + 8 * i + j)) for j in range(8)] for i in range(8)]
    A = ppdq.ParametricMatrix(rows)
    assert len(batched(node_of(A)).ancestors) < 30
    assert A(0.5)[2, 3] == pytest.approx(float(2 + 5 / Fraction(-43, 2)))
    with pytest.raises(UndefinedError, match="denominator v - 22 is zero"):
        require_defined([node_of(A)], Box.of((21.7, 22.4)))
