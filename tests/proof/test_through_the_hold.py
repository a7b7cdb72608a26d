"""Exact proofs for held plants: a domain whose coefficients are exponentials, and the open loop."""

import mpmath
import numpy as np
import pytest
from checking import series_at

import control_ppdq as ppdq
from control_ppdq.core._shapes import Disk
from control_ppdq.formula._matrix import model_matrix
from control_ppdq.proof._hermite import ExactCertificate
from control_ppdq.proof.domain._blocks import ConstantProof, Piece, blocks_of
from control_ppdq.proof.domain._rational_matrix import Integrators
from control_ppdq.proof.domain._stretch import FormulaCoordinates, powers_of

g = ppdq.parameter("g")
DECAY = ppdq.expm(ppdq.ParametricMatrix(-1.0))


@pytest.mark.parametrize(("half_line", "end"), [((2, np.inf), 2), ((-np.inf, -2), -2)])
def test_a_half_line_is_enclosed_up_to_its_end(half_line, end):
    A = model_matrix(ppdq.ParametricMatrix([[DECAY + 3 * g + g**2]]))
    stretch = FormulaCoordinates(A).over(half_line)
    expected = (mpmath.exp(-1) + 3 * end + end**2) / end**2
    assert float(series_at(stretch.A, (1,)).item()) == pytest.approx(float(expected))
    assert float(series_at(stretch.A, (-1,)).item()) == pytest.approx(1)
    assert stretch.shrink >= 1 / end**2


def integrators(rows):
    return Integrators(powers_of(model_matrix(ppdq.ParametricMatrix(rows))), Disk(0.0, 1.0))


def test_only_an_exact_one_is_an_integrator():
    nearly_one = ppdq.expm(ppdq.ParametricMatrix(-1e-30))
    assert integrators([[DECAY, g], [1, 1 - g]]).count == 1
    assert integrators([[DECAY, g], [1, nearly_one - g]]).count == 0
    assert integrators([[DECAY, np.sin(g)], [1, 1]]).count == 0


def test_a_row_of_zeros_serves_as_a_column_does():
    by_column, by_row = (integrators([[DECAY, a], [b, 1 - g]]) for a, b in ((g, 1), (1, g)))
    np.testing.assert_array_equal(by_row.at_zero, by_column.at_zero)


def test_one_point_settles_a_constant_block_only():
    for A, holds in ((1 / DECAY, True), (g / DECAY, False)):
        (block,) = blocks_of(ppdq.pdss(A, dt=True, interval=(0, 1)).robust_stability()._claim)
        proof = ConstantProof((0.0, 1.0), 1.0, False)
        assert proof.holds(Piece(block, (0.0, 1.0)), False) == holds


def test_a_held_plant_with_sensitive_poles_is_proved_by_its_exponent():
    plant = ppdq.pdtf([1], [ppdq.parameter("m", (1, 3)), 1e-9, ppdq.parameter("k", (1, 2))])
    result = plant.sample(0.1).robust_stability()
    assert (result.status, result.certificates[0].method) == ("stable", "exact")


@pytest.mark.parametrize(
    ("A", "radius", "holds"),
    [
        (ppdq.expm([[-g, 1], [0, 0]])[:1, :1], 1, True),
        (ppdq.expm([[-g, 1], [0, 0]])[:1, :1], 0.1, False),
        (ppdq.expm([[-g, 1], [0, 1]])[1:, 1:], 1, False),
        (ppdq.expm([[-g, 9], [9, 0]])[:1, :1], 1, False),
        (ppdq.expm([[-g, 1 / (g - 1.25)], [0, 0]])[:1, :1], 1, False),
        (ppdq.expm([[g - 1.5]]), 1, False),
    ],
)
def test_the_exponent_stands_for_the_poles_only_where_it_has_them(A, radius, holds):
    assert ExactCertificate(A, (1.0, 2.0), ppdq.disk(0, radius), True, "g").verify() == holds
