"""The checks behind a domain: each accepts a true proof, and refuses every false one."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from flint import arb, arb_mat, fmpq

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.core._shapes import Disk, HalfPlane, Sector
from control_ppdq.formula._matrix import node_of
from control_ppdq.proof.algebra._exact_formula import NotRational, RationalForm
from control_ppdq.proof.arithmetic._enclosure import Enclosure
from control_ppdq.proof.domain._rational_matrix import Integrators, RationalFormula, RationalMatrix
from control_ppdq.proof.domain._stretch import (
    ChangedCoordinates,
    GivenCoordinates,
    Stretch,
    rounded_series,
    stays_stable,
    stays_unstable,
)

rho, inf = ppdq.parameter(), np.inf
LEFT, NO_WIDENING = HalfPlane(0.0), np.zeros(1)


def stretch(rows, interval=(-1.0, 1.0)):
    return GivenCoordinates(ppdq.PolynomialMatrix(rows)).over(interval)


def signs(*diagonal):
    return np.diag(np.array(diagonal, dtype=float))[None]


def test_instability_needs_a_definite_residual_and_a_negative_direction():
    assert stays_unstable(stretch([[2 + rho, 0], [0, -1]]), LEFT, NO_WIDENING, signs(-1, 1))
    assert not stays_unstable(stretch([[0.5 + rho, 0], [0, -1]]), LEFT, NO_WIDENING, signs(-1, 1))
    assert not stays_unstable(stretch([[rho - 2, 0], [0, -1]]), LEFT, NO_WIDENING, signs(1, 1))
    assert not stays_unstable(stretch([[2 + rho]]), LEFT, NO_WIDENING, signs(np.nan))


def test_stability_needs_a_definite_residual_and_a_positive_matrix():
    assert stays_stable(stretch([[rho - 2]]), LEFT, signs(1))
    assert not stays_stable(stretch([[rho - 0.5]]), LEFT, signs(1))
    assert not stays_stable(stretch([[rho + 2]]), LEFT, signs(-1))


def test_a_lopsided_matrix_counts_by_its_symmetric_part():
    # With this P as it stands, the residual is definite although both poles are +1.
    A, P = stretch(np.array([[1.0, 9], [-9, 1]])), np.array([[[1.0, 1], [-1, 1]]])
    assert not stays_stable(A, LEFT, P)
    assert not stays_stable(A, LEFT, P.swapaxes(1, 2))


def test_a_contour_may_lie_outside_the_region_only():
    crossing = stretch([[rho, 0], [0, 4]])
    assert stays_unstable(crossing, LEFT, np.array([4.0]), signs(1, -1))
    assert not stays_unstable(crossing, LEFT, NO_WIDENING, signs(1, -1))
    assert not stays_unstable(stretch([[rho]]), LEFT, np.array([-4.0]), signs(-1))
    assert not stays_unstable(stretch([[rho]]), LEFT, np.array([-0.1, 2]), signs(-1))


@pytest.mark.parametrize(("check", "sign"), [(stays_stable, -1), (stays_unstable, 1)])
def test_the_radius_counts(check, sign):
    arguments = (LEFT, signs(1)) if sign < 0 else (LEFT, NO_WIDENING, signs(-1))
    for radius, holds in [(0.5, True), (1.5, False)]:
        assert check(Stretch(Enclosure(signs(sign), np.array([[radius]]))), *arguments) == holds


@pytest.mark.parametrize(("imaginary", "is_inside"), [(1.0, True), (2.0, False)])
def test_a_sector(imaginary, is_inside):
    A, sector = stretch(np.array([[-1, imaginary], [-imaginary, -1]])), Sector(0.6)
    assert stays_stable(A, sector, signs(1, 1, 1, 1)) == is_inside
    # The turned matrix is normal, so minus its symmetric part has a definite residual.
    turned = np.kron([[0.8, -0.6], [0.6, 0.8]], A.A.series[0])
    assert stays_unstable(A, sector, NO_WIDENING, -(turned + turned.T)[None]) != is_inside


def test_an_unstable_pole_is_outside_the_true_cone():
    for damping in np.linspace(0.05, 0.95, 19):
        assert (
            0
            <= Sector(damping).form.rounded_outward().b_real ** 2 + Fraction(damping) ** 2 - 1
            < 1e-15
        )


@pytest.mark.parametrize("form", [{}, {"basis": "chebyshev", "domain": (0, 8)}])
def test_a_half_line(form):
    def side(pole, interval, shape=LEFT):
        far = GivenCoordinates(ppdq.PolynomialMatrix([[pole]]).convert(**form)).over(interval)
        return stays_stable(far, shape, signs(1)), stays_unstable(
            far, shape, NO_WIDENING, signs(-1)
        )

    stable, unstable, neither = (True, False), (False, True), (False, False)
    assert side(rho - 3, (4.0, inf)) == unstable
    assert side(rho - 3, (2.0, inf)) == neither
    assert side(rho - 3, (-inf, -0.5)) == stable
    assert side(rho + 3, (-inf, -2.0)) == neither
    # The pole is ±2 at the start, so a boundary beyond that is crossed.
    for shape, pole, expected in [
        (HalfPlane(1.0), 4 * rho, unstable),
        (HalfPlane(3.0), 4 * rho, neither),
        (HalfPlane(-1.0), -4 * rho, stable),
        (HalfPlane(-3.0), -4 * rho, neither),
        (Disk(0.5, 1.0), 4 * rho, unstable),
        (Disk(1.5, 1.0), 4 * rho, neither),
        (Disk(-1.5, 1.0), -4 * rho, neither),
        (Disk(0.0, 9.0), 4 * rho, neither),
    ]:
        assert side(pole, (0.5, inf), shape) == expected
    # Far out, a boundary shrinks toward zero, and leaves behind a pole that does not grow.
    assert side(4 - rho / 1024, (0.5, inf), HalfPlane(9.0))[0] is False
    assert side(rho / 1024 - 4, (0.5, inf), HalfPlane(-9.0))[1] is False
    assert side(rho - 8, (4.0, inf), HalfPlane(-5.0))[0] is False
    with pytest.raises(ValueError, match="zero"):
        side(rho, (-1.0, inf))


@pytest.mark.parametrize("start", [3.0, 7.0, 11.0])
def test_a_half_line_is_rounded_outward(start):
    far, factor = stretch([[rho]], (start, inf)), 1 / Fraction(start)
    assert far.shrink >= factor
    assert far.outer(HalfPlane(0.1)).abscissa >= Fraction(0.1) * factor
    assert far.inner(HalfPlane(-0.1)).abscissa <= -Fraction(0.1) * factor


def test_huge_entries_are_scaled_with_the_region():
    huge = stretch([[rho**4]], (2.0**300, 1.1 * 2.0**300))
    assert stays_unstable(huge, HalfPlane(1e300), NO_WIDENING, signs(-1))
    large = stretch([[rho]], (1e200, 2e200))
    assert not stays_unstable(large, HalfPlane(1.5e200), NO_WIDENING, signs(-1))


def test_changed_coordinates_enclose_the_exact_similarity():
    A = ppdq.PolynomialMatrix([[1e16 + 2, 1e16], [1e16, 1e16 + rho]])
    changed = ChangedCoordinates(A).changed_by(np.array([[1.0, 1], [2, -1]])).over((3.0, 3.0)).A
    M = np.array([[Fraction(10**16 + 2), 10**16], [10**16, 10**16 + 3]])
    expected = np.array([[1, 1], [2, -1]]) @ M @ np.array([[1, 1], [2, -1]]) / Fraction(3)
    error = np.abs(np.frompyfunc(Fraction, 1, 1)(changed.series[0]) - expected)
    assert (error <= changed.radius).all()
    assert (changed.radius <= 1e-15 * np.abs(expected)).all()
    assert rounded_series([arb_mat([[arb(1, 0.25)]])], (0.0, 1.0)).radius[0, 0] >= 0.25


def side_of_zero(rows, P, end, shape=LEFT):
    integrators = Integrators(RationalMatrix(ppdq.PolynomialMatrix(rows)), shape)
    N = integrators.divided(np.eye(len(P))[:, : len(P) - integrators.count], end)
    return integrators.side(N, np.array(P, dtype=float), end)


def test_integrators_are_proved_up_to_zero():
    # The determinant is ρ - 4ρ².
    A, stable, unstable = [[-1, 0], [rho, 4 * rho**2 - rho]], np.eye(2), np.diag([1, -1])
    assert side_of_zero(A, stable, 0.1) is True
    assert side_of_zero(A, stable, 0.3) is None
    assert side_of_zero(A, stable, -0.1) is None
    assert side_of_zero(A, unstable, -0.1) is False
    shifted = ppdq.PolynomialMatrix(A) - 2 * np.eye(2)
    assert Integrators(RationalMatrix(shifted), LEFT).count == 0
    assert side_of_zero(shifted, stable, 0.1, HalfPlane(-2.0)) is True


def test_integrators_need_a_block_diagonal_matrix():
    # N is stable, with this P, and yet the slow pole of A makes it unstable for a small ρ.
    A = [[1, 4 * rho], [-1 + 0 * rho, -2 * rho]]
    P = ct.lyap(np.array([[1, -1], [4, -2]]), np.eye(2))
    # The null vector may have either sign.
    assert side_of_zero(A, P, 0.01) is side_of_zero(A, P * [[1, -1], [-1, 1]], 0.01) is None


def test_integrators_in_a_disk():
    # The pole 1 - 2ρ leaves the disk at ρ = 1/2, through its left edge.
    disk = Disk(0.5, 0.5)
    assert side_of_zero([[1 - 2 * rho]], [[1]], 0.4, disk) is True
    assert side_of_zero([[1 - 2 * rho]], [[1]], 0.6, disk) is None
    assert side_of_zero([[-0.5, 0], [0, 1 - 2 * rho]], np.eye(2), 0.01, disk) is None


def rational_form(formula, inside, divides=False):
    entries = RationalForm(Box(((-np.inf, np.inf),), ("v",))).evaluate(
        node_of(ppdq.ParametricMatrix([[formula]]))
    )
    return RationalFormula(entries, fmpq(inside), divides)


@pytest.mark.parametrize("coordinates", ["in_floats", "in_balls"])
def test_a_numerator_is_the_matrix_times_a_positive_factor_of_known_size(coordinates):
    pole = 3 / (ppdq.parameter("v") - 8)
    cleared = getattr(rational_form(pole, 0), coordinates)().over((2.0, 6.0))
    assert cleared.A.series[0].item() == -3
    assert 6 <= cleared.shrink < 6.001
    divided = getattr(rational_form(pole, 0, True), coordinates)().over((2.0, 2.0))
    assert divided.shrink is None
    assert abs(divided.A.series[0].item() + 0.5) <= divided.A.radius.item() < 1e-14


def test_coefficients_that_round_away_are_not_taken_for_exact():
    v = ppdq.parameter("v")
    A = rational_form(v / 3 - 1 / 3, 0).in_floats().over((1.0, 1.0)).A
    assert A.series[0].item() == pytest.approx(2.0**-54 / 3, rel=1e-12, abs=0)
    with pytest.raises(NotRational):
        rational_form(v * 1e-200 * 1e-200 - 1, 0)
