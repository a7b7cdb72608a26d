"""Each condition of a polytope's certificate, by a false proof that only that condition stops."""

from dataclasses import replace

import numpy as np
import pytest
from checking import BOUNDARIES, UNIT, fractions, holds, with_pole

import control_ppdq as ppdq
from control_ppdq.analysis.polytopes._single import PositiveRealResult
from control_ppdq.proof._polytope import MAX_CUTS, Cut, PolytopeCertificate, PolytopeClaim
from control_ppdq.regions import shapes_of

LEFT = ppdq.half_plane(0)
BOX = {"a": (0.0, 1.0), "fixed": (2.0, 2.0), "b": (0.0, 1.0)}


def first_order(constants, region=LEFT, bounds=None):
    """Return the claim about the polynomials ``s + constant``."""
    return PolytopeClaim(np.array([[[c, 1.0]] for c in constants]), region, bounds=bounds)


def certificate(claim, *cuts):
    """Return a certificate for the left half-plane that holds if the corners' constants exceed 0.

    With D = s + 1 and P = constant + 1, the residual is ``diag(2 constant, 2)``.
    """
    cell = tuple(Cut(*cut) for cut in cuts)
    P = np.tensordot(claim.corners(cell), claim.vertices[:, :, :1], 1) + 1
    return PolytopeCertificate(np.ones((1, 2)), P, claim, shapes_of(LEFT)[0], cell)


def verdict(claim, *certificates):
    return ppdq.StabilityResult("stable", certificates=certificates, _claim=claim)


def pencil(A, P, region, weight=1e7):
    """Return the verdict on ``sI - A``. By Finsler's lemma, a large multiple of it serves as D."""
    N = np.hstack([-A, np.eye(len(A))])
    claim = PolytopeClaim(N[None], region)
    copies = 2 if region == ppdq.sector(0.6) else 1
    D = weight * np.kron(np.eye(copies), N)
    return verdict(claim, *(PolytopeCertificate(D, P[None], claim, s) for s in shapes_of(region)))


@pytest.mark.parametrize(("region", "point", "outward"), BOUNDARIES, ids=str)
@pytest.mark.parametrize("step", [-1e-2, 1e-2])
def test_a_region_is_proved_up_to_its_boundary(region, point, outward, step):
    assert holds(pencil(*with_pole(point + step * outward), region)) == (step < 0)


def test_the_square_of_a_radius_is_not_rounded():
    assert not holds(pencil(np.array([[0.1]]), np.eye(1), ppdq.disk(0, 0.1), weight=2.0**80))


@pytest.mark.parametrize(("abscissa", "is_inside"), [(-0.99, True), (-1.01, False)])
def test_a_second_degree_polynomial(abscissa, is_inside):
    # The roots of s² + 2s + 2 are -1 ± j, and this P makes its companion matrix normal.
    claim = PolytopeClaim(np.array([[[2.0, 2, 1]]]), ppdq.half_plane(abscissa))
    D, P = 1e6 * claim.vertices[0], np.array([[[2.0, 1], [1, 1]]])
    assert holds(PolytopeCertificate(D, P, claim, *shapes_of(claim.region))) == is_inside


def test_P_must_be_positive():
    A, P = with_pole(1 + 1j)
    assert not holds(pencil(A, -P, LEFT))


def test_P_must_be_symmetric():
    assert not holds(pencil(np.array([[0.1, 1], [-1, 0.1]]), np.array([[1, 1], [-1, 1]]), LEFT))


@pytest.mark.parametrize("constants", [(1, 2, 3), (-0.5, 2, 3), (1, -0.5, 3), (1, 2, -0.5)])
def test_every_vertex_counts(constants):
    assert holds(certificate(first_order(constants))) == (min(constants) > 0)


def test_the_slack_enters_twice():
    # The residual is [[2, 2 - P], [2 - P, 2]].
    proof = certificate(first_order([1]))
    assert holds(replace(proof, P=np.full((1, 1, 1), 3.9)))
    assert not holds(replace(proof, P=np.full((1, 1, 1), 4.1)))


def test_malformed_certificates_are_refused():
    true, false = certificate(first_order([1, 2])), certificate(first_order([1, -0.5]))
    assert not holds(replace(false, P=false.P[:1]))
    assert not holds(replace(true, D=np.ones((1, 3))))
    assert not holds(replace(true, D=true.D * np.inf))
    assert not holds(replace(true, P=true.P * np.inf))


def test_a_cell_is_checked_at_its_own_corners():
    claim = first_order([3, -0.5])
    assert holds(certificate(claim, (0, 1, 0)))
    assert not holds(certificate(claim, (0, 1, 1)))


def test_the_corners_of_a_cell():
    simplex, box = first_order([1, 2, 4]), first_order([0, 2, 8, 10], bounds=BOX)
    for claim, cut, constants in [
        (simplex, (0, 2, 0), [1, 2, 2.5]),
        (simplex, (0, 2, 1), [2.5, 2, 4]),
        (box, (0, 0, 0), [0, 2, 4, 6]),
        (box, (0, 0, 1), [4, 6, 8, 10]),
        (box, (1, 1, 1), [1, 2, 9, 10]),
    ]:
        assert (claim.corners((Cut(*cut),)) @ claim.vertices[:, 0, 0]).tolist() == constants


def test_a_corner_is_not_rounded_into_the_region():
    # The disk ends at -1 - 2⁻⁶⁰. The middle root is -1 - 2⁻⁵³, which rounds to -1.
    region = ppdq.disk(-(2.0**-60), 1)
    for far, is_inside in [(1, True), (1 + 2.0**-52, False)]:
        claim, D = first_order([1, far], region), np.full((1, 2), 2.0**80)
        proof = PolytopeCertificate(
            D, np.ones((2, 1, 1)), claim, *shapes_of(region), (Cut(0, 1, 0),)
        )
        assert proof.verify(exact=True) == is_inside


def test_the_deepest_cell_has_exact_corners():
    claim, cell = first_order([1, 2]), (Cut(0, 1, 0),) * MAX_CUTS
    assert claim.has(cell)
    assert (fractions(claim.corners(cell)).sum(axis=1) == 1).all()
    assert not holds(certificate(claim, *cell, (0, 1, 0)))


@pytest.mark.parametrize(
    ("bounds", "cut"),
    [(None, cut) for cut in [(-1, 0, 0), (4, 0, 0), (0, -1, 0), (0, 4, 0), (0, 1, 2)]]
    + [(BOX, (2, 2, 0))],
)
def test_a_cut_must_halve_the_set(bounds, cut):
    proof = certificate(first_order([1, 1, 1, 1], bounds=bounds), (0, 1, 0))
    assert holds(proof)
    assert not holds(replace(proof, _cell=(*proof._cell, Cut(*cut))))


@pytest.mark.parametrize(
    ("cells", "is_tiled"),
    [
        ([[]], True),
        ([[(0, 1, 0)], [(0, 1, 1)]], True),
        ([[(0, 1, 0)], [(0, 1, 1), (1, 2, 0)], [(0, 1, 1), (1, 2, 1)], [(0, 2, 0)]], True),
        ([], False),
        ([[(0, 1, 0)]], False),
        ([[(0, 1, 1)]], False),
        ([[(0, 1, 0)], [(0, 2, 1)]], False),
        ([[(0, 1, 0)], [(1, 0, 1)]], False),
        ([[(0, 1, 0)], [(0, 1, 1), (1, 2, 0)]], False),
    ],
)
def test_the_cells_must_tile_the_set(cells, is_tiled):
    claim = first_order([1, 2, 3])
    assert holds(verdict(claim, *(certificate(claim, *cell) for cell in cells))) == is_tiled


def test_a_true_certificate_of_another_claim_proves_nothing():
    constants = [1, 2, 3, 4]
    true = certificate(first_order(constants))
    assert holds(true)
    for claim in [
        first_order([1, 2, 3, -4]),
        first_order(constants, bounds=BOX),
        first_order(constants, LEFT & ppdq.disk(0, 2)),
    ]:
        assert not holds(verdict(claim, true))
    assert not holds(verdict(true._claim, ppdq.LyapunovCertificate([[-1]], [[1]], UNIT, None)))


def test_positive_realness_holds_only_with_a_certificate_that_holds():
    true, false = (certificate(first_order([c])) for c in (1, -0.5))
    assert holds(PositiveRealResult("positive", certificate=true))
    assert not holds(PositiveRealResult("positive", certificate=false))
    assert not holds(PositiveRealResult("positive"))
    assert not holds(PositiveRealResult("undecided", certificate=true))
    barely = replace(true, P=np.full((1, 1, 1), np.nextafter(4, 0)))
    result = PositiveRealResult("positive", certificate=barely)
    assert (result.verify(), result.verify(exact=True)) == (False, True)


def test_a_certificate_of_another_kind_is_passed_over():
    result = ppdq.polytope_stability([[[-1.0]], [[-2.0]]], method="slack")
    foreign = ppdq.LyapunovCertificate([[-1.0]], [[1.0]], (0, 1), None)
    assert replace(result, certificates=(foreign, *result.certificates)).verify()
