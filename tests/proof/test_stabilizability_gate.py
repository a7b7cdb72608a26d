"""The gate for NotStabilizableError, given right and wrong proposals about known plants."""

import math
from fractions import Fraction

import cases
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from flint import acb, arb, fmpq, fmpq_poly

import control_ppdq as ppdq
from control_ppdq import PolynomialMatrix, disk, half_plane, sector
from control_ppdq.core._box import Box
from control_ppdq.proof._lyapunov import StabilityClaim
from control_ppdq.proof.witness import _exact_loss
from control_ppdq.proof.witness._exact_loss import RealRoot
from control_ppdq.proof.witness._stabilizability import (
    EnclosedPole,
    StabilizabilityGate,
    pole_lost_between,
)
from control_ppdq.regions import shapes_of

rho = ppdq.parameter()
ROOT_2 = math.sqrt(2)
LEFT = [shape.form for shape in shapes_of(half_plane(0))]


def confirm(A, B, near, pole, interval=(-2, 2), region=None):
    claim = StabilityClaim(PolynomialMatrix(A), Box.of(interval), region or half_plane(0))
    return StabilizabilityGate(claim, PolynomialMatrix(B)).confirm(near, pole)


def sheared(A, B):
    """Hide the zeros by a change of states that rounds nothing."""
    A, B = PolynomialMatrix(A), PolynomialMatrix(B)
    n = A.shape[0]
    for T in (np.tril(np.ones((n, n))), np.triu(np.ones((n, n)))):
        A, B = T @ A @ np.linalg.inv(T), T @ B
    return A, B


def driven_through(link, block):
    """Return a dense plant in which the input reaches `block` through the factor `link` alone."""
    block = PolynomialMatrix(block)
    n = block.shape[0]
    A = PolynomialMatrix.block([[block, link * np.eye(n)[:, -1:]], [np.ones((1, n)), 1]])
    return sheared(A, np.eye(n + 1)[:, -1:])


# Each pole is lost at ρ = √2. Those on the boundary are so exactly, at that irrational value.
@pytest.mark.parametrize(
    ("block", "region", "pole"),
    [
        ([[rho - 1]], half_plane(0), ROOT_2 - 1),
        ([[1 - rho]], half_plane(0), None),
        ([[rho**2 - 2]], half_plane(0), 0),
        ([[-(2.0**-40)]], half_plane(0), None),
        ([[0, 1], [-rho, 0]], half_plane(0), 1j * 2**0.25),
        ([[0, 1], [-rho, -(2.0**-40)]], half_plane(0), None),
        ([[rho, 1], [0, rho]], half_plane(0), ROOT_2),
        ([[-rho, 1], [0, -rho]], half_plane(0), None),
        ([[0, 1, 0], [0, 0, 1], [-2, -rho, -rho]], half_plane(0), 1j * 2**0.25),
        ([[0, 1, 0], [0, 0, 1], [2.0**-40 - 2, -rho, -rho]], half_plane(0), None),
        ([[-(rho**2)]], half_plane(-2), -2),
        ([[-(rho**2)]], half_plane(-1.99), None),
        ([[rho / 2, 1], [-0.5, rho / 2]], disk(0, 1), (1 + 1j) / ROOT_2),
        ([[rho / 2, 1], [-0.499, rho / 2]], disk(0, 1), None),
        ([[-(rho**2)]], disk(1, 3), -2),
        ([[2 * rho**2]], disk(1, 3), 4),
        ([[2 * rho]], disk(1, 3), None),
        ([[0, 1], [-2, -rho]], sector(0.501), complex(-ROOT_2, 6**0.5) / 2),
        ([[0, 1], [-2, -rho]], sector(0.499), None),
        ([[rho**2 - 2]], sector(0.5), 0),
        ([[-rho]], half_plane(-1) & disk(0, 1.25), -ROOT_2),
        ([[-rho, 1], [0, -rho]], half_plane(-1) & disk(0, 1.25), -ROOT_2),
        ([[-rho]], half_plane(-1) & disk(0, 1.5), None),
    ],
)
def test_a_pole_lost_at_an_irrational_value(block, region, pole):
    guess = np.linalg.eigvals(PolynomialMatrix(block)(ROOT_2))[0]
    loss = confirm(*driven_through(rho**2 - 2, block), ROOT_2, guess, (1, 2), region)
    if pole is None:
        assert loss is None
    else:
        assert loss.is_exact
        assert loss.witness.rho == pytest.approx(ROOT_2, abs=1e-10)
        assert loss.witness.pole == pytest.approx(pole, abs=1e-9)


def test_a_pole_just_inside_the_true_sector_is_not_confirmed():
    # The sector that proofs use is narrower by a rounding, and leaves this pole out.
    region = sector(0.5)
    sine = shapes_of(region)[0].sine
    assert Fraction(sine) ** 2 < Fraction(3, 4)
    for height, is_lost in ((sine, False), (sine + 1e-15, True)):
        A = [[-0.5, height], [-height, -0.5]]
        assert bool(confirm(A, [[0], [0]], 0, complex(-0.5, height), region=region)) == is_lost


@pytest.mark.parametrize(
    ("B", "near", "interval"),
    [
        ([[rho**2 + 1e-300]], 0, (-1, 1)),
        ([[(rho - 0.5) ** 2 + 1e-15]], 0.5, (-1, 1)),
        ([[rho**4]], 1, (1, 1000)),
        ([[1e-200 + 0 * rho]], 0, (-1, 1)),
        ([[rho**2 - 2]], ROOT_2, (0, ROOT_2 - 1e-13)),
        ([[rho**2 - 2]], ROOT_2, (ROOT_2 + 1e-13, 2)),
        ([[3 * rho - 1]], 0.3334, (0.3334, 1)),
        ([[rho - 0.5, rho - 0.5 - 1e-14]], 0.5, (-1, 1)),
        # Its coefficients cancel to the last bit all over this interval, but it is not small.
        ([[(rho - 2.0**26) ** 2]], 2.0**26 + 1, (2.0**26 + 1, 2.0**26 + 9)),
    ],
)
def test_a_weak_input_is_not_a_lost_one(B, near, interval):
    near = float(np.clip(near, *interval))
    assert confirm([[1.0]], B, near, 1, interval) is None


@pytest.mark.parametrize(
    "B", [[[(rho - 0.3137) ** 2]], [[0.7 * (rho - 0.3137), 1.3 * (rho - 0.3137)]]]
)
def test_entries_that_cancel_to_the_last_bit_count_as_zero_and_say_so(B):
    loss = confirm([[1.0]], B, 0.3137, 1)
    assert not loss.is_exact
    assert loss.witness.rho == pytest.approx(0.3137, abs=1e-15)
    assert confirm([[-1.0]], B, 0.3137, -1) is None


def test_the_bicycle():
    loss = confirm(cases.BICYCLE, cases.BICYCLE_B, 0.0250778535, 3.1, (0, 10))
    assert loss.witness.pole == pytest.approx(3.13466, abs=1e-5)
    assert confirm(cases.BICYCLE, cases.BICYCLE_B, 1.4110243568, -3.13466, (1, 10)) is None


def crowd(seed=0, n=14):
    """Return a plant too large for Krylov's minor, and where its input loses the pole near 1."""
    rng = np.random.default_rng(seed)
    A = np.diag([1, *-np.arange(1.0, n)]) + 0.1 * rng.standard_normal((2, n, n)) * [[[1]], [[0.1]]]
    A[1] -= np.diag([1, *-np.arange(1.0, n)])
    A, B = PolynomialMatrix(A), rng.standard_normal((n, 1)) / 4 + 2 * rho * np.eye(n)[:, :1]

    def drive(value):
        poles, left = np.linalg.eig(A(value).T)
        w = left[:, np.argmax(poles.real)].real
        return (w @ B(value)).item() / w[0]

    return A, B, scipy.optimize.brentq(drive, -1, 1, xtol=1e-15)


def test_a_change_of_sign_settles_a_dense_plant():
    A, B, lost = crowd()
    loss = confirm(A, B, lost, 1)
    assert loss.witness.pole == pytest.approx(np.linalg.eigvals(A(lost)).real.max(), abs=1e-9)
    assert confirm(A, B, lost + 1e-3, 1) is None
    assert confirm(A, B, lost, 1, region=half_plane(2)) is None
    assert confirm(A, B, lost + 1e-12, 1, (lost + 1e-12, 1)) is None
    assert confirm(A, B, lost - 1e-12, 1, (-1, lost - 1e-12)) is None
    assert confirm(A, PolynomialMatrix.block([[B, np.ones((14, 1))]]), lost, 1) is None


def balls(matrix, radius=0.0):
    return np.array([[arb(float(x), radius) for x in row] for row in matrix], dtype=object)


def test_a_change_of_sign_needs_a_real_pole_that_stays_simple():
    def lost(A, radius):
        ends = [(balls(A), balls([[sign, 0]])[0]) for sign in (-1, 1)]
        return pole_lost_between(ends, balls(A, radius), 1, LEFT)

    assert lost([[1, 0], [0, 2]], 1e-3) == pytest.approx(1)
    assert lost([[1, 0], [0, 1.001]], 1e-3) is None
    assert lost([[1, 0], [0, 1]], 0) is None
    assert lost([[1, -1], [1, 1]], 0) is None
    assert lost([[1e-3, 0], [0, -2]], 2e-3) is None


def test_a_sign_in_doubt_is_no_change_of_sign():
    A = balls([[1]])
    ends = [(A, balls([[1]])[0]), (A, balls([[-1]], radius=2)[0])]
    assert pole_lost_between(ends, A, 1, LEFT) is None


@pytest.mark.parametrize(
    ("region", "is_outside"),
    [(sector(0.61), True), (sector(0.59), False), (disk(0, 4.9), True), (disk(0, 5.1), False)],
)
def test_an_enclosed_pole_against_each_shape(region, is_outside):
    enclosed = EnclosedPole(balls([[-3, 4], [-4, -3]]), -3 - 4j)
    assert enclosed.is_outside([shape.form for shape in shapes_of(region)]) == is_outside


@pytest.mark.parametrize("seed", range(6))
def test_the_enclosure_holds_for_every_matrix_in_the_balls(seed):
    rng = np.random.default_rng(seed)
    A, radius = rng.standard_normal((4, 4)), 2e-4
    guess = np.linalg.eigvals(A)[0]
    enclosed = EnclosedPole(balls(A, radius), guess)
    assert enclosed.is_enclosed
    for _ in range(10):
        member = A + radius * rng.choice([-1, 1], A.shape)
        poles, left = np.linalg.eig(member.T)
        k = np.argmin(np.abs(poles - guess))
        assert enclosed.pole.contains(complex(poles[k]))
        w = enclosed.eigenvector(balls(member))
        true = left[:, k] * complex(w[enclosed._fixed]) / left[enclosed._fixed, k]
        for index in set(range(4)) - {enclosed._fixed}:
            assert acb(w[index]).contains(complex(true[index]))


def test_balls_hold_a_polynomial_on_the_whole_bracket():
    terms = np.array([[[fmpq(c)]] for c in (1, -2, 3, 5)], dtype=object)
    ball = _exact_loss.balls_at(terms, 0.5, 1.0)[0, 0]
    assert all(ball.contains(1 - 2 * x + 3 * x**2 + 5 * x**3) for x in (0.5, 0.7, 1.0))
    assert _exact_loss.balls_at(terms, 0.5, 0.5)[0, 0] == 1.375


def test_a_sign_is_true_however_small_the_number():
    root = RealRoot(fmpq_poly([-2, 0, 1]), 1)
    below = fmpq(math.isqrt(2 * 4**400), 2**400)
    assert (
        root.value(fmpq_poly([-below, 1]))
        > 0
        > root.value(fmpq_poly([-below - fmpq(1, 2**400), 1]))
    )
    assert root.value(fmpq_poly([-4, 0, 0, 0, 1])) == 0


def test_an_unlucky_prime_cannot_make_a_plant_uncontrollable(monkeypatch):
    monkeypatch.setattr(_exact_loss, "_PRIME", 3)
    assert confirm([[1, 3], [0, 1]], [[0], [1]], 0, 1) is None


def test_zeros_settle_a_large_plant():
    n = 110
    A = np.random.default_rng(0).standard_normal((n, n)) / n**0.5
    pole = max(np.linalg.eigvals(A), key=lambda s: (s.real, s.imag))
    loss = confirm(A, (rho**2 - 2) * np.ones((n, 2)), ROOT_2, pole, (1, 2))
    assert loss.witness.pole == pytest.approx(pole)
    # Twins on one input, which drive the rest.
    twins = scipy.linalg.block_diag(5, 5, A)
    twins[2:, 0] = 1
    assert confirm(twins, np.ones((n + 2, 1)), 0, 5).witness.pole == 5


def test_a_state_that_another_drives_is_not_taken_alone():
    assert confirm([[1, 1e-30], [0, -1]], [[0], [1]], 0, 1) is None
    assert confirm([[1, 1], [0, -1]], [[rho], [1]], 0, 1, (-0.25, 0.25)) is None
    assert confirm([[1, 0], [1, -1]], [[0], [1]], 0, 1).witness.pole == 1


def test_past_the_bounded_cost_nothing_is_confirmed(monkeypatch):
    # The pole 0 is on the boundary, which only exact arithmetic settles.
    A, B = driven_through(rho - 1, [[0]])
    assert confirm(A, B, 1, 0)
    for limit in ("_MAX_SIDE", "_MAX_FIELD_DEGREE", "_MAX_ELIMINATION_BITS"):
        with monkeypatch.context() as patch:
            patch.setattr(_exact_loss, limit, 0)
            assert confirm(A, B, 1, 0) is None
    monkeypatch.setattr(_exact_loss, "_MAX_ELIMINATION_BITS", 0)
    assert confirm([[0.0]], [[0.0]], 1, 0) is None


@pytest.mark.parametrize("miss", [1e-9, 1e-7, 1e-5])
def test_a_rough_proposal_gets_a_wider_bracket(miss):
    A, B, lost = crowd()
    assert confirm(A, B, lost + miss, 1).witness.rho == pytest.approx(lost, abs=2 * miss)


def test_a_rounded_double_zero_is_found_by_its_slope():
    loss = confirm([[1.0]], [[(rho - 0.3137) ** 2]], 0.3137 + 1e-7, 1)
    assert loss.witness.rho == pytest.approx(0.3137, abs=1e-15)


def test_twins_with_an_input_each_are_tried_alone():
    A, B, lost = crowd()
    A, B = (PolynomialMatrix.block([[M, 0 * M], [0 * M, M]]) for M in (A, B))
    assert confirm(A, B, lost, 1).witness.rho == pytest.approx(lost)


def test_a_box_is_widened_where_a_part_of_the_guess_is_exact():
    enclosed = EnclosedPole(balls([[0, 0.1, 0.2], [0, 0, -0.1], [0, -0.3, 0]]), 1)
    assert enclosed.is_enclosed
    assert complex(enclosed.pole) == pytest.approx(math.sqrt(0.03))
