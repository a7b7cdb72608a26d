"""Each condition of a Lyapunov certificate, by a false proof that only that condition stops."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from checking import BOUNDARIES, UNIT, covered, holds, with_pole

import control_ppdq as ppdq
from control_ppdq import lmi
from control_ppdq.lmi._problem import _Definiteness, all_definite
from control_ppdq.regions import shapes_of

rho = ppdq.parameter()


def scalar(a, p=1, interval=UNIT, region=None, **options):
    return ppdq.LyapunovCertificate([[a]], [[p]], interval, region, **options)


def verdict(question, *certificates, status="stable"):
    """Offer `certificates` as the proof of what the certificate `question` claims."""
    return ppdq.StabilityResult(status, certificates=certificates, _claim=question._claim)


@pytest.mark.parametrize(("region", "point", "outward"), BOUNDARIES, ids=str)
@pytest.mark.parametrize("step", [-1e-9, 1e-9])
def test_a_region_is_proved_up_to_its_boundary(region, point, outward, step):
    A, P = with_pole(point + step * outward)
    assert holds(ppdq.LyapunovCertificate(A, P, UNIT, region)) == (step < 0)


@pytest.mark.parametrize(
    ("region", "pole"), [(None, 2j), (ppdq.half_plane(-3), -3 + 1j), (ppdq.disk(-7, 5), -4 + 4j)]
)
def test_the_boundary_itself_is_outside(region, pole):
    assert not holds(ppdq.LyapunovCertificate(*with_pole(pole), UNIT, region))


@pytest.mark.parametrize("center", [0, 0.125])
def test_the_square_of_a_radius_is_not_rounded(center):
    radius = 0.1
    assert Fraction(radius**2) > Fraction(radius) ** 2
    assert Fraction(center - radius) == Fraction(center) - Fraction(radius)
    assert not holds(scalar(center - radius, region=ppdq.disk(center, radius)))


def test_the_cone_that_is_proved_lies_inside_the_sector():
    for damping in np.linspace(0.01, 0.99, 99).tolist():
        [shape] = shapes_of(ppdq.sector(damping))
        assert Fraction(shape.sine) ** 2 + Fraction(damping) ** 2 <= 1
        assert shape.sine == pytest.approx(math.sqrt(1 - damping**2), rel=1e-14)


def test_P_must_be_positive():
    assert holds(scalar(-1, 1))
    assert not holds(scalar(1, -1))


def test_P_must_be_symmetric():
    # The poles are 0.1 ± j, and yet P and -PA have definite symmetric parts.
    assert not holds(ppdq.LyapunovCertificate([[0.1, 1], [-1, 0.1]], [[1, 1], [-1, 1]], UNIT, None))


@pytest.mark.parametrize(("A", "P"), [(-np.eye(2, 3), np.eye(2)), (-np.eye(2), np.eye(3))])
def test_sizes_must_agree(A, P):
    assert not holds(ppdq.LyapunovCertificate(A, P, UNIT, None))


def test_a_failure_at_the_very_middle_counts():
    assert not holds(scalar(-(rho**2)))


def test_a_change_of_basis_that_overflows_is_no_proof():
    assert not holds(scalar(rho**2 - 1, interval=(0, 1e200)))


@pytest.mark.parametrize("slope", [-1, 1])
@pytest.mark.parametrize("rate", [1.99, 2.01, math.inf])
def test_the_parameter_may_move_either_way(slope, rate):
    # dV/dt = (-2P + slope dρ/dt) x², and the least P is 1.
    assert holds(scalar(-1, 2 + slope * rho, rate=rate)) == (rate < 2)


@pytest.mark.parametrize(
    ("region", "discrete", "stable", "unstable"),
    [
        (ppdq.half_plane(1), False, -0.5, 0.5),
        (ppdq.disk(0, 1), False, -0.5, 0.5),
        (ppdq.half_plane(0), True, -0.5, -2),
        (ppdq.disk(0.5, 1), True, 0.8, 1.2),
        (ppdq.disk(0, 2), True, 0.5, 1.5),
    ],
    ids=str,
)
def test_with_a_rate_the_system_must_decay_whatever_the_region(region, discrete, stable, unstable):
    options = {"region": region, "discrete": discrete}
    assert holds(scalar(unstable, **options))
    assert holds(scalar(stable, rate=math.inf, **options))
    assert not holds(scalar(unstable, rate=math.inf, **options))


@pytest.mark.parametrize(
    ("pieces", "is_covered"),
    [
        ([(0, 1)], True),
        ([(0.5, 1), (0, 0.5)], True),
        ([(0, 0.6), (0.1, 0.2), (0.5, 2)], True),
        ([(0, 0.5), (np.nextafter(0.5, 1), 1)], False),
        ([(5e-324, 1)], False),
        ([(0, np.nextafter(1, 0))], False),
        ([], False),
    ],
)
def test_a_cover_has_no_gaps(pieces, is_covered):
    assert covered(pieces, (0, 1)) == is_covered
    assert covered(pieces, (0, 1), uncut=[0]) == (is_covered and len(pieces) == 1)


@pytest.mark.parametrize("rate", [0, 1])
def test_pieces_prove_the_whole_for_a_constant_parameter_only(rate):
    whole = scalar(-1, rate=rate)
    left, right = replace(whole, interval=(-1, 0)), replace(whole, interval=(0, 1))
    assert holds(verdict(whole, whole))
    assert holds(verdict(whole, left, right)) == (rate == 0)
    assert not holds(verdict(whole, left))


def test_a_true_certificate_of_another_claim_proves_nothing():
    # The same coefficients are another polynomial on another domain, or in another basis.
    line, square = (partial(ppdq.PolynomialMatrix, c) for c in ([-2, 1], [-1, 0, -2]))
    left, disk, wide = ppdq.half_plane(0), ppdq.disk(0, 1), ppdq.half_plane(1)
    for question, other in [
        (scalar(1), scalar(-1)),
        (scalar(line(domain=(-4, -2))), scalar(line())),
        (scalar(square(basis="chebyshev")), scalar(square())),
        (scalar(-2, region=left & disk), scalar(-2)),
        (scalar(-1, rate=2), scalar(-1, rate=1)),
        (scalar(-0.5, region=disk, discrete=True), scalar(-0.5, region=disk)),
    ]:
        assert holds(other)
        assert not holds(verdict(question, other))
    assert not holds(verdict(scalar(-1), _Definiteness([], UNIT)))
    # Under variation, one P must serve the region and the decay together.
    question = scalar(-1, region=wide, rate=1)
    assert not holds(verdict(question, replace(question, region=wide & ppdq.half_plane(-0.5))))


def test_a_result_holds_only_if_it_is_stable_and_each_certificate_holds():
    true = scalar(-1)
    assert not holds(verdict(true, true, status="undecided"))
    assert not holds(verdict(true, true, scalar(-1, -1)))


@pytest.mark.parametrize("status", ["stable", "unstable", "marginal", "undecided"])
def test_only_a_stable_result_is_true(status):
    assert bool(verdict(scalar(-1), status=status)) == (status == "stable")


def test_exact_reaches_the_exact_checker(tmp_path):
    barely = scalar(-1, region=ppdq.half_plane(np.nextafter(-1, 0)), p=1.5 + rho / 3)
    for proof in (barely, verdict(barely, barely)):
        assert (proof.verify(), proof.verify(exact=True)) == (False, True)
    barely.save(tmp_path / "proof.json")
    assert ppdq.load_certificate(tmp_path / "proof.json", exact=True) == barely
    with pytest.raises(ppdq.CertificateFileError, match="does not prove"):
        ppdq.load_certificate(tmp_path / "proof.json")


def test_every_matrix_of_an_lmi_is_checked_on_its_interval():
    good, bad = ppdq.PolynomialMatrix([[4 - rho]]), ppdq.PolynomialMatrix([[2 - rho]])
    assert holds(_Definiteness([good, good], (0.0, 3.0)))
    assert not holds(_Definiteness([good, bad], (0.0, 3.0)))
    assert not holds(_Definiteness([bad, good], (0.0, 3.0)))
    for matrix in (good, bad):
        solved = lmi.PolynomialExpression(list(matrix.coefficients))
        assert all_definite([solved], (0.0, 3.0)) == (matrix is good)


@pytest.mark.parametrize("exact", [False, True])
def test_a_sector_does_not_stand_in_for_decay_under_variation(exact):
    # With A = -1 and P = 2 + ρ, decay needs 2P > rate, which is tightest at ρ = -1.
    P = ppdq.PolynomialMatrix([[[2.0]], [[1.0]]])
    slow, fast = (
        ppdq.LyapunovCertificate([[-1.0]], P, (-1, 1), ppdq.sector(0.5), rate=rate)
        for rate in (1.9, 2.1)
    )
    assert slow.verify(exact)
    assert not fast.verify(exact)
