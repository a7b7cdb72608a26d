"""The gate's rigorous parts against exact arithmetic. ``make mutants`` breaks each term."""

from fractions import Fraction

import numpy as np
import pytest
import region_oracle
import sympy
from flint import fmpq_poly

import control_ppdq as ppdq
from control_ppdq import PolynomialMatrix, disk, half_plane, sector
from control_ppdq.formula._matrix import model_matrix
from control_ppdq.proof._hermite import HermiteCertificate
from control_ppdq.proof._polytope import PolytopeClaim
from control_ppdq.proof.arithmetic._enclosure import Enclosure, exactly
from control_ppdq.proof.witness import _poles
from control_ppdq.proof.witness._pencil import Pencil
from control_ppdq.proof.witness._poles import Poles
from control_ppdq.proof.witness._positive_real import BoundaryResponse
from control_ppdq.proof.witness._roots import (
    Root,
    certified_roots,
    constant_solution,
    distance_to_a_pole,
)
from control_ppdq.regions import shapes_of

fractions = np.vectorize(lambda x: Fraction(int(x.numerator), int(x.denominator)), otypes=[object])
of_floats = np.vectorize(Fraction, otypes=[object])


def within(center, radius):
    center = np.atleast_2d(np.asarray(center, dtype=float))
    return Enclosure(center[None], np.broadcast_to(radius, center.shape))


def assert_encloses(center, radius, truth):
    assert (abs(of_floats(center) - truth) <= of_floats(radius)).all()


def pencil(A, rho=0.0):
    return Pencil.of_state_matrix(model_matrix(PolynomialMatrix(A)), (rho,))


def test_a_state_matrix_is_enclosed_and_known_exactly():
    A, rho = np.random.default_rng(0).standard_normal((4, 3, 3)), 0.3
    truth = sum(of_floats(M) * Fraction(rho) ** k for k, M in enumerate(A))
    found = pencil(A, rho)
    assert_encloses(found.center[0], found.radius[0], truth)
    assert (fractions(found.exact()[0]) == truth).all()


def test_a_mix_is_enclosed_and_known_exactly():
    vertices = np.random.default_rng(0).standard_normal((3, 2, 4))
    weights = [Fraction(1, 3), Fraction(0), Fraction(2, 3)]
    mix = sum(w * of_floats(N) for w, N in zip(weights, vertices, strict=True))
    truth, found = np.array([-mix[:, :2], mix[:, 2:]]), Pencil.of_mix(vertices, weights)
    assert_encloses(found.center, found.radius, truth)
    assert (fractions(found.exact()) == truth).all()


def test_a_coupling_that_underflows_still_couples():
    A = [[[0, 1], [0, 0]], np.zeros((2, 2)), [[0, 0], [1, 0]]]
    assert len(list(pencil(A, 1e-200).blocks())) == 1
    assert len(list(pencil(A, 0.0).blocks())) == 2
    vertices = np.array([[[0, 1, 1, 0], [0, 0, 0, 1]], [[0, 0, 1, 0], [1e-300, 0, 0, 1]]])
    tiny = Fraction(1e-300)
    assert len(list(Pencil.of_mix(vertices, [1 - tiny, tiny]).blocks())) == 1


def test_scaling_carries_the_radius():
    blurred = Pencil(np.ones((2, 1, 1)), np.ones((2, 1, 1)), np.ones((2, 1, 1)), None)
    A, E = blurred.scaled(np.array([[3]])).enclosures()
    assert min(A.radius, E.radius) >= A.series == 8


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("of_M", "of_B"), [(0.2, 0), (0, 0.3), (0.2, 0.3)])
def test_a_solution_is_enclosed_at_the_ends_of_its_data(sign, of_M, of_B):
    d = np.array([1, 2.0**30])
    units = d / d[:, None]
    found = constant_solution(within(np.eye(2), of_M * units), within(np.eye(2), of_B * np.eye(2)))
    M = sympy.Matrix(of_floats(np.eye(2)) - sign * of_floats(of_M * units))
    B = sympy.Matrix(of_floats(np.eye(2)) + sign * of_floats(of_B * np.eye(2)))
    assert_encloses(found.series[0], found.radius, fractions(np.array(M.inv() * B)))


def test_the_bound_on_a_scalar_solution_is_attained():
    found = constant_solution(within(1, 0.25), within(1, 0.5))
    assert 1.5 / 0.75 <= (found.series + found.radius).item() < 2.001


def test_a_solution_is_enclosed_when_the_inverse_is_poor(monkeypatch):
    monkeypatch.setattr(np.linalg, "inv", lambda M: np.array([[0.7]]))
    found = constant_solution(within(1, 0), within(1, 0))
    assert_encloses(found.series[0], found.radius, 1)


def test_a_matrix_that_may_be_singular_has_no_solution():
    assert constant_solution(within(1, 1.5), within(1, 0)) is None
    assert constant_solution(within(0, 0), within(1, 0)) is None


@pytest.mark.parametrize("squarings", range(4))
@pytest.mark.parametrize("z", [0.25, 0.25 + 0.5j, 4.0, 3j])
def test_the_distance_to_a_pole_is_bounded_and_sharp(z, squarings):
    # With all poles at one place, the bound is attained.
    E = exactly(2 * np.eye(3))
    bound = distance_to_a_pole(exactly(2 * np.eye(3, k=1)), E, complex(z), squarings)
    assert abs(z) <= bound <= abs(z) * (1 + 1e-9)
    blurred = distance_to_a_pole(
        within(np.zeros((3, 3)), 2e-3 * np.eye(3)), E, complex(z), squarings
    )
    assert abs(z + 1e-3) <= blurred < 1.2 * abs(z)


def test_a_trace_that_may_vanish_bounds_nothing():
    A = within(np.diag([-1, 1]), 0.1 * np.eye(2))
    assert distance_to_a_pole(A, exactly(np.eye(2)), 0j) == np.inf


def test_a_computed_pole_that_is_wrong_is_not_confirmed():
    block = _poles._Block(pencil([[-1e-3, 1], [-1, -1e-3]]), half_plane(0))
    block.poles, block.excess = block.poles + 2e-3, block.excess + 2e-3
    assert block.unstable_pole(thorough=True) is None


def test_a_certified_root_is_within_its_radius():
    for root in certified_roots(fmpq_poly([-2, 0, 1]) ** 3):
        size, radius = Fraction(abs(root.value)), Fraction(root.radius)
        assert (size - radius) ** 2 < 2 < (size + radius) ** 2
        assert root.multiplicity == 3


def test_an_exact_root_counts_only_if_its_ball_is_outside():
    block = _poles._Block(pencil([[1.0]]), half_plane(0))
    assert block._side(Root(1 + 0j, 0.5, 1)) == 1
    assert block._side(Root(1 + 0j, 1.5, 1)) == 0


@pytest.mark.parametrize(
    ("region", "z"), [(disk(-1, 1 + 2**-52), 0.9 * 2**-52 + 0j), (disk(-1, 1), 2**-53 * 1.5 + 0j)]
)
def test_the_rounding_of_the_excess_is_allowed_for(region, z):
    (shape,) = shapes_of(region)
    truth = Fraction(z.real) - Fraction(shape.center) - Fraction(shape.radius)
    assert _poles._least_excess(region, z) <= truth


def test_a_pole_just_inside_the_true_sector_is_not_outside():
    rng = np.random.default_rng(0)
    for size in rng.uniform(1, 2, 50):
        z = size * complex(-0.6, 0.8)
        x, y = Fraction(z.real), Fraction(z.imag)
        if x**2 > Fraction(0.6) ** 2 * (x**2 + y**2):
            assert _poles._least_excess(sector(0.6), z) < 0


def test_floating_point_confirms_without_exact_roots(monkeypatch):
    monkeypatch.setattr(_poles, "characteristic_polynomial", lambda pair: None)
    rng, n = np.random.default_rng(0), 70
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    chain = np.diag(np.arange(n - 1) < 4, 1)
    for pole in (0.1, 0.02, 0.01, -0.1, -1e-4):
        A = Q @ (np.diag([pole] * 5 + [-2] * (n - 5)) + chain) @ Q.T
        found = Poles(pencil(A), half_plane(0)).refutation()
        assert found == (("unstable", pytest.approx(pole)) if pole > 0 else None)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [("half_plane", -0.5), ("disk", -1, 1.5), ("sector", 0.6)])
def test_hermites_matrix_agrees_with_the_oracle(shape, seed):
    rng, region = np.random.default_rng(seed), getattr(ppdq, shape[0])(*shape[1:])
    for _ in range(6):
        pair = complex(rng.uniform(-2, 0), rng.uniform(0, 2))
        N = 3 * np.poly([pair, pair.conjugate(), rng.uniform(-2.6, 0.1)])[::-1]
        certificate = HermiteCertificate(PolytopeClaim(N[None, None], region), *shapes_of(region))
        truth = region_oracle.is_inside_at(
            region_oracle.determinant([N[:, None, None]], [1]), [shape]
        )
        assert certificate.verify() == certificate.verify(exact=True) == truth


@pytest.mark.parametrize(
    ("vertices", "region"),
    [
        ([[[1, 1]], [[-1, 1]]], half_plane(0)),
        ([[[1, 0]]], half_plane(0)),
        ([[[1, 0, 1]]], half_plane(0)),
        ([[[0, -1, 1]]], disk(0, 1)),
    ],
)
def test_hermites_matrix_proves_one_matrix_strictly(vertices, region):
    claim = PolytopeClaim(np.array(vertices, dtype=float), region)
    assert not HermiteCertificate(claim, *shapes_of(region)).verify()


def test_a_boundary_point_fails_only_where_it_does_exactly():
    def response(N, D, region):
        return BoundaryResponse(
            *(np.reshape(p, (-1, 1, 1)) * 1.0 for p in (N, D)), *shapes_of(region)
        )

    # The real part has the sign of (4 - ω²)².
    notch = response([4, 0, 1], [4, 1, 1], half_plane(0))
    assert notch.failure_at(2) == notch.any_failure() == 2j
    assert notch.failure_at(np.nextafter(2, 3)) is notch.failure_at(np.inf) is None
    assert response([4, 1e-300, 1], [4, 1, 1], half_plane(0)).any_failure() is None
    # 1 + 1/z² vanishes at z = j.
    assert response([1, 0, 1], [0, 0, 1], disk(0, 1)).any_failure() == 1j


def test_a_large_marginal_model_needs_no_exact_roots(monkeypatch):
    monkeypatch.delattr(_poles, "characteristic_polynomial")
    links = np.triu(np.random.default_rng(0).uniform(0, 1, (150, 150)), 1)
    consensus = links + links.T - np.diag((links + links.T).sum(axis=1))
    assert Poles(pencil(consensus), half_plane(0)).marginal() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "singular", [[[3, 3, -3], [2, 1, -2], [8, 7, -8]], [[1, 1, -2], [2, 2, -4], [2, 5, -7]]]
)
def test_a_pole_one_rounding_inside_is_marginal(singular):
    A = np.array(singular, dtype=float)
    A[0, 0] = np.nextafter(A[0, 0], 0)
    assert Poles(pencil(A), half_plane(0)).refutation() == ("marginal", pytest.approx(0, abs=1e-14))
