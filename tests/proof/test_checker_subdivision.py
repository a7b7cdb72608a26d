"""Both checkers look at every point of the interval, and giving up is no proof."""

import numpy as np
import pytest
from checking import UNIT

import control_ppdq as ppdq
from control_ppdq.proof.arithmetic._enclosure import Enclosure
from control_ppdq.proof.arithmetic._exact import ExactMatrix

rho = ppdq.parameter()
both_arithmetics = pytest.mark.parametrize("arithmetic", [Enclosure, ExactMatrix])


def doubt_of(arithmetic, entries):
    doubt = arithmetic.of(ppdq.PolynomialMatrix(entries), UNIT).find_doubt()
    return None if doubt is None else doubt[0]


@both_arithmetics
@pytest.mark.parametrize("corner", [(0, 1), (1, 0)])
@pytest.mark.parametrize("entry", [1.9, 2.1])
def test_it_is_the_symmetric_part_that_counts(arithmetic, corner, entry):
    M = np.eye(2)
    M[corner] = entry
    assert (doubt_of(arithmetic, M) is None) == (entry < 2)


@both_arithmetics
@pytest.mark.parametrize("end", UNIT)
def test_the_ends_belong_to_the_interval(arithmetic, end):
    assert doubt_of(arithmetic, [[1 - end * rho]]) == end


@both_arithmetics
@pytest.mark.parametrize("place", [-0.9, -0.3, 0.3, 0.9])
def test_a_narrow_dip_is_found_where_it_is(arithmetic, place):
    doubt = doubt_of(arithmetic, [[(rho - place) ** 2 - 1e-8]])
    assert doubt == pytest.approx(place, abs=1.1e-4)


@both_arithmetics
def test_a_zero_that_no_halving_reaches(arithmetic):
    assert doubt_of(arithmetic, [[(3 * rho - 1) ** 2]]) == pytest.approx(1 / 3, abs=1e-6)


@pytest.mark.parametrize(("power", "is_proved"), [(100, True), (200, False)])
def test_the_exact_checker_gives_up_after_64_halvings(power, is_proved):
    # The dip is about 2^(-power / 2) wide.
    square, floor = (
        ExactMatrix.of(ppdq.PolynomialMatrix([[entry]]), UNIT)
        for entry in ((3 * rho - 1) ** 2, 2.0**-power)
    )
    assert ((square + floor).find_doubt() is None) == is_proved


@both_arithmetics
def test_running_out_of_pieces_is_no_proof(arithmetic):
    # The leading block is nearly singular everywhere, and uses up the pieces before the dip.
    floor = 2.0**-30
    dip = (rho - 0.7) ** 2 - floor
    M = [[1, rho, 0], [rho, rho**2 + floor, 0], [0, 0, dip]]
    assert doubt_of(arithmetic, M) is not None


@both_arithmetics
@pytest.mark.parametrize("floor", [2.0**-40, 0.0, -(2.0**-40)])
def test_a_dip_between_all_nodes_decides(arithmetic, floor):
    turn = np.array([[1.0, 1], [-1, 1]])
    M = turn.T @ ppdq.PolynomialMatrix([[(rho - 11 / 32) ** 2 + floor, 0], [0, 1]]) @ turn
    doubt = arithmetic.of(M, (-1.0, 0.9)).find_doubt()
    assert (doubt is None) == (floor > 0)


@both_arithmetics
@pytest.mark.parametrize("degree", [25, 90])
def test_a_high_chebyshev_degree(arithmetic, degree):
    def doubt(mean):
        series = np.r_[mean, np.zeros(degree - 1), 1.0][:, None, None]
        return arithmetic.of(
            ppdq.PolynomialMatrix(series, basis="chebyshev"), (-1.0, 1.0)
        ).find_doubt()

    assert doubt(1.001) is None
    assert doubt(0.999) is not None


@pytest.mark.parametrize("center", [-0.9, -0.3, 0.1, 0.77])
@pytest.mark.parametrize("floor", [1e-6, -1e-6])
def test_a_long_series_is_searched_in_every_part(center, floor):
    """A square, plus a high term that is too small to matter."""
    series = np.zeros((60, 1, 1))
    series[:3, 0, 0] = center**2 + 0.5 + floor, -2 * center, 0.5
    series[-1] = 1e-9
    assert (Enclosure(series, np.zeros((1, 1))).find_doubt() is None) == (floor > 0)
