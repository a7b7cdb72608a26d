"""One polynomial matrix: its roots, its stability, and strict positive realness."""

import pickle

import numpy as np
import pytest
from numpy.polynomial import polynomial

import control_ppdq as ppdq
from control_ppdq import PolynomialMatrix, disk, half_plane, sector

s = ppdq.parameter()


def with_roots(*diagonal, seed=0):
    """Return a dense matrix that is equivalent to a diagonal one with these roots."""
    rng, n = np.random.default_rng(seed), len(diagonal)
    entries = np.array([polynomial.polyfromroots(roots).real for roots in diagonal])
    left, right = rng.standard_normal((2, n, n))
    return PolynomialMatrix(left @ (entries.T[:, :, None] * np.eye(n)) @ right)


ROOTS = [-1 + 2j, -1 - 2j], [-0.5, -3]
N = with_roots(*ROOTS)


def test_roots_of_a_dense_matrix():
    found = ppdq.polynomial_roots(N)
    np.testing.assert_allclose(np.poly(found), np.poly(np.concatenate(ROOTS)), atol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "roots"),
    [
        ([[s + 1, s**2], [0, s + 2]], [-2, -1]),
        ([[1, s], [s, s**2 + 1]], []),
        ([[(s + 1) ** 3, 0], [s, 2]], [-1, -1, -1]),
        ([[2, 0], [0, 1 + 0 * s]], []),
    ],
)
def test_roots_at_infinity_are_left_out(matrix, roots):
    np.testing.assert_allclose(ppdq.polynomial_roots(matrix), roots, atol=1e-12)


def test_roots_need_a_determinant_that_is_not_zero():
    with pytest.raises(ValueError, match="singular for every s"):
        ppdq.polynomial_roots([[s, s**2], [1, s]])
    with pytest.raises(ValueError, match="square"):
        ppdq.polynomial_roots([[s, 1]])


def test_stability_refuses_a_singular_leading_coefficient():
    with pytest.raises(ValueError, match=r"leading coefficient.*singular"):
        ppdq.polynomial_stability([[s + 1, s**2], [0, s + 2]])


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        (half_plane(-0.49), half_plane(-0.51)),
        (disk(-2, 2.24), disk(-2, 2.23)),
        (sector(0.44), sector(0.45)),
        (half_plane(-0.4) & sector(0.4) & disk(0, 3.1), sector(0.4) & disk(0, 2.9)),
    ],
    ids=repr,
)
@pytest.mark.parametrize("central", [None, N], ids=["lemma 5", "lemma 6"])
def test_the_verdict_turns_where_a_root_leaves_the_region(inside, outside, central):
    proof = ppdq.polynomial_stability(N, region=inside, central=central)
    assert proof.verify()
    assert proof.verify(exact=True)
    refuted = ppdq.polynomial_stability(N, region=outside)
    assert refuted.status == "unstable"
    assert refuted.witness.pole not in outside
    assert np.abs(np.concatenate(ROOTS) - refuted.witness.pole).min() < 1e-9


def test_discrete_time_means_the_unit_disk():
    assert ppdq.polynomial_stability(with_roots([0.9, -0.5], [0.3j, -0.3j]), dt=True)
    assert ppdq.polynomial_stability(N, dt=0.1).status == "unstable"


def test_a_root_on_the_boundary_is_marginal():
    assert ppdq.polynomial_stability(s**2 + 1).status == "marginal"
    assert ppdq.polynomial_stability(s**2 + s).status == "marginal"


@pytest.mark.parametrize("speed", [1e-4, 1e5])
def test_the_unit_of_time_does_not_matter(speed):
    roots = speed * np.array([-1, -2, -0.1 + 1j, -0.1 - 1j, -5])
    assert ppdq.polynomial_stability(polynomial.polyfromroots(roots).real).verify(exact=True)


def test_a_given_central_polynomial_is_only_sufficient():
    assert ppdq.polynomial_stability((s + 1) ** 3, central=(s + 2) ** 3)
    far = ppdq.polynomial_stability((s + 1) ** 3, central=(s + 100) ** 3)
    assert far.status == "undecided"
    assert ppdq.polynomial_stability((s - 1) ** 3, central=(s + 1) ** 3).status == "unstable"


def test_a_central_polynomial_must_fit_and_be_stable():
    with pytest.raises(ValueError, match="outside the region"):
        ppdq.polynomial_stability(s + 1, central=s - 1)
    with pytest.raises(ValueError, match="degree 1"):
        ppdq.polynomial_stability(s + 1, central=(s + 1) ** 2)


@pytest.mark.parametrize("discrete", [False, True])
def test_positive_realness_agrees_with_a_frequency_sweep(discrete):
    rng, angles = np.random.default_rng(1), np.linspace(0, np.pi - 1e-6, 2001)
    boundary = np.exp(1j * angles) if discrete else 1j * np.tan(angles / 2)
    D = with_roots([0.5, -0.2], [0.4j, -0.4j]) if discrete else N
    seen = set()
    for size in np.geomspace(0.003, 1, 10):
        top = D + PolynomialMatrix(size * rng.standard_normal((3, 2, 2)))
        G = top(boundary) @ np.linalg.inv(D(boundary))
        is_positive = np.linalg.eigvalsh(G + G.conj().mT).min() > 0
        result = ppdq.strictly_positive_real(top, D, dt=discrete)
        assert result.status == ("positive" if is_positive else "not positive")
        assert result.verify(exact=True) == is_positive
        seen.add(result.status)
    assert len(seen) == 2


def test_positive_realness_names_the_failing_frequency():
    result = ppdq.strictly_positive_real((s + 1) ** 3, (s + 100) ** 3)
    assert result.point.real == 0
    assert (((result.point + 1) / (result.point + 100)) ** 3).real < 0
    assert ppdq.strictly_positive_real(-(s + 1), s + 1).status == "not positive"


def test_positive_realness_is_for_one_half_plane_or_disk():
    proof = ppdq.strictly_positive_real(s + 3, s + 2, region=half_plane(-1))
    assert pickle.loads(pickle.dumps(proof)).verify()
    refuted = ppdq.strictly_positive_real(s + 0.5, s + 2, region=half_plane(-1))
    assert refuted.status == "not positive"
    with pytest.raises(ValueError, match="one half_plane or one disk"):
        ppdq.strictly_positive_real(s + 3, s + 2, region=sector(0.5))
