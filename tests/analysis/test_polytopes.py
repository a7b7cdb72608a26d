"""Robust stability of polytopes and boxes, and the checker's view of their certificates."""

import pickle
from dataclasses import replace

import cases
import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq import PolynomialMatrix, disk, half_plane, sector
from control_ppdq.proof._polytope import Cut
from control_ppdq.regions import shapes_of
from control_ppdq.results._verdict import verdict_on

s = ppdq.parameter()
both_arithmetics = pytest.mark.parametrize("exact", [False, True])
MASSES = {"m1": (1, 3), "d1": (0.5, 2), "c1": (1, 2), "m2": (2, 5), "d2": (0.5, 2), "c2": (2, 4)}


def two_masses(m1, d1, c1, m2, d2, c2):
    """Section 4 of Henrion et al."""
    return PolynomialMatrix([[[c1 + 1, -1], [-1, c2 + 1]], np.diag([d1, d2]), np.diag([m1, m2])])


def two_masses_poles(**parameters):
    K, C, M = two_masses(**parameters).coefficients
    return np.linalg.eigvals(cases.second_order(M, [C], [K])[0])


def ends(A, low, high):
    return [A[0] + low * A[1], A[0] + high * A[1]]


def assert_refuted(result, vertices):
    weights, pole = result.witness.rho, result.witness.pole
    assert result.status == "unstable"
    assert not result.verify()
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert np.abs(np.linalg.eigvals(np.tensordot(weights, vertices, 1)) - pole).min() < 1e-8
    assert pole not in result.region


@pytest.mark.parametrize("radius", [12, 10.85])
def test_two_masses_are_proved_by_the_papers_lmi(radius):
    result = ppdq.box_stability(two_masses, MASSES, region=disk(-radius, radius), method="slack")
    assert result.verify()
    assert result.verify(exact=True)
    assert result.certificates[0].P.shape == (64, 4, 4)


def test_two_masses_are_refuted_inside_the_box_where_every_vertex_passes():
    region = disk(-10.8, 10.8)
    for corner in np.ndindex((2,) * 6):
        values = {name: span[k] for (name, span), k in zip(MASSES.items(), corner, strict=True)}
        assert region.excess(two_masses_poles(**values)).max() < 0
    result = ppdq.box_stability(two_masses, MASSES, region=region)
    assert result.status == "unstable"
    assert all(low <= result.witness.rho[name] <= high for name, (low, high) in MASSES.items())
    assert region.excess(two_masses_poles(**result.witness.rho)).max() > 0
    slack = ppdq.box_stability(two_masses, MASSES, region=region, method="slack")
    assert slack.status == "undecided"


def test_slack_proves_what_one_lyapunov_matrix_cannot():
    # A common P exists only up to 1 + 2√2.
    assert ppdq.polytope_stability(ends(cases.SPRING, 0, 3.82), method="quadratic").verify()
    wider = ends(cases.SPRING, 0, 3.84)
    assert ppdq.polytope_stability(wider, method="quadratic").status == "undecided"
    assert ppdq.polytope_stability(wider, method="slack").verify()


def test_a_segment_with_stable_ends_is_refuted():
    vertices = ends(cases.ZTI_2_3, -2, 3)
    assert np.linalg.eigvals(vertices).real.max() < 0
    assert_refuted(ppdq.polytope_stability(vertices), vertices)


def test_a_triangle_with_stable_edges_is_refuted():
    # The real part of a pole is the geometric mean of the weights, less 0.3.
    vertices = [np.roll(np.diag(row), 1, axis=1) - 0.3 * np.eye(3) for row in np.eye(3)]
    assert ppdq.polytope_stability(vertices[:2])
    assert_refuted(ppdq.polytope_stability(vertices), vertices)


def test_discrete_time_comes_from_dt_or_from_the_systems():
    stable, unstable = ends(cases.SEGMENT, -0.42, 1.65), ends(cases.SEGMENT, 0, 1.66)
    assert ppdq.polytope_stability(stable, dt=True).verify(exact=True)
    assert ppdq.polytope_stability([ct.ss(A, [0, 1], [1, 0], 0, 0.1) for A in stable])
    assert_refuted(ppdq.polytope_stability(unstable, dt=True), unstable)
    assert_refuted(ppdq.polytope_stability(stable), stable)


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        (sector(0.249), sector(0.251)),
        (half_plane(-0.49) & sector(0.24), half_plane(-0.51) & sector(0.24)),
        (sector(0.2) & disk(0, 2.01), sector(0.2) & disk(0, 1.99)),
    ],
    ids=repr,
)
def test_sectors_and_intersections(inside, outside):
    # The poles have real part -1/2 and modulus up to 2.
    vertices = ends(cases.SPRING, 0, 2)
    assert ppdq.polytope_stability(vertices, region=inside).verify(exact=True)
    assert ppdq.box_stability(lambda k: s**2 + s + k, {"k": (2, 4)}, region=inside).verify()
    assert_refuted(ppdq.polytope_stability(vertices, region=outside), vertices)


def test_a_pole_on_the_boundary_is_marginal():
    result = ppdq.box_stability(lambda c: s**2 + c * s + 1, {"c": (0, 1)})
    assert (result.status, result.witness.rho) == ("marginal", {"c": 0})


def test_a_leading_coefficient_that_passes_through_zero_is_not_stable():
    assert not ppdq.polytope_stability([s + 1, -s - 1], max_cells=8)
    assert ppdq.box_stability(lambda m: m * s + 1, {"m": (-1, 1)}).status == "unstable"


def test_badly_scaled_states():
    vertices = cases.rescaled(ends(cases.ZTI_2_3, 2.2, 3.7), [1e-6, 1, 1e6])
    assert ppdq.polytope_stability(vertices * 1e4).verify(exact=True)


def test_a_fixed_parameter_adds_no_vertices():
    result = ppdq.box_stability(lambda m, c: s**2 / m + c * s + 1, {"m": (2, 2), "c": (-1, 1)})
    assert result.witness.rho == {"m": 2, "c": -1}
    assert ppdq.box_stability(lambda a: [[-a]], {"a": (1, 1)}).verify()


@pytest.mark.parametrize("discrete", [False, True])
def test_random_segments_agree_with_the_single_parameter_verdict(discrete):
    rng = np.random.default_rng(discrete)
    for _ in range(50):
        margin = rng.choice([-1, 1]) * 10 ** rng.uniform(-2.9, -1)
        A = cases.near_boundary(rng, rng.integers(2, 5), margin, discrete=discrete, points=401)
        expected = ppdq.pdss(A, dt=discrete).robust_stability().status
        assert ppdq.polytope_stability(ends(A, -1, 1), dt=discrete).status == expected


# One LMI does not prove this segment.
HARD = ends(cases.ZTI_3_6, -0.968, 0.502)


def by_lmi(*arguments, decide=ppdq.polytope_stability, **options):
    """Go on as when the mix is undecided as a formula."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "control_ppdq.analysis.polytopes._stability.frozen_verdict",
            lambda claim, work: verdict_on(claim, "undecided"),
        )
        return decide(*arguments, **options)


@pytest.fixture(scope="module", params=["polytope", "box"])
def subdivided(request):
    if request.param == "box":
        result = by_lmi(
            lambda a, b: HARD[0] + float(a) * b * (HARD[1] - HARD[0]),
            {"a": (0, 1), "b": (0.9, 1)},
            decide=ppdq.box_stability,
        )
    else:
        result = by_lmi(HARD)
    assert len(result.certificates) > 1
    return result


def test_many_vertices_share_one_lyapunov_matrix_if_they_can():
    vertices = -3 * np.eye(3) + 0.45 * np.random.default_rng(0).normal(size=(300, 3, 3))
    (certificate,) = ppdq.polytope_stability(vertices).certificates
    P = certificate.P[0]
    assert (certificate.P == P).all()
    assert np.linalg.eigvalsh(vertices.mT @ P + P @ vertices).max() < 0
    # These two have no common one.
    pair = ends(cases.ZTI_3_6, -0.6, 0.3)
    assert not ppdq.polytope_stability(pair, method="quadratic")
    assert ppdq.polytope_stability(list(pair) * 65, method="slack")


def test_a_result_names_what_stands_in_for_the_model():
    def loop(k):
        return ct.feedback(ppdq.pade(0.5, 1) * ct.tf(k, [1, 0]))

    for result in (
        ppdq.polytope_stability([loop(k).at(0) for k in (1, 2)]),
        ppdq.polytope_stability([loop(k) for k in (1, 2)]),
        ppdq.box_stability(loop, {"k": (1, 2)}),
    ):
        assert result.status == "stable"
        assert "Padé" in repr(result)


def test_subdivision_keeps_to_its_budget():
    assert ppdq.polytope_stability(HARD, method="slack").status == "undecided"
    assert "max_cells" in by_lmi(HARD, max_cells=1).reason
    assert "time limit" in ppdq.polytope_stability(HARD, time_limit=1e-9).reason


def test_each_cell_holds_a_lyapunov_matrix_for_each_corner():
    for certificate in by_lmi(HARD).certificates:
        for weights, P in zip(certificate.corners, certificate.P, strict=True):
            A = np.tensordot(weights, HARD, 1)
            assert np.linalg.eigvalsh(P).min() > 0 > np.linalg.eigvalsh(A.T @ P + P @ A).max()


@both_arithmetics
def test_a_cover_with_a_cell_missing_fails(subdivided, exact):
    cells = subdivided.certificates
    assert pickle.loads(pickle.dumps(subdivided)).verify(exact)
    for k in range(len(cells)):
        gap = (*cells[:k], cells[k - 1], *cells[k + 1 :])
        assert not replace(subdivided, certificates=gap).verify(exact)
    assert not replace(subdivided, certificates=()).verify(exact)


@both_arithmetics
@pytest.mark.parametrize(
    "tamper",
    [
        lambda c: {"D": -c.D},
        lambda c: {"D": 0 * c.D, "P": 0 * c.P},
        lambda c: {"D": c.D[:, 1:]},
        lambda c: {"D": c.D * np.nan},
        lambda c: {"P": -c.P},
        lambda c: {"P": c.P[:1]},
        lambda c: {"P": np.concatenate([c.P[:-1], 100 * c.P[-1:]])},
        lambda c: {"P": c.P + np.triu(c.P, 1) * 1e-12},
        lambda c: {"_cell": ()},
        lambda c: {"_cell": (*c._cell, Cut(2, 9, 0))},
        lambda c: {"_cell": c._cell * 60},
        lambda c: {"_shape": shapes_of(half_plane(-1))[0]},
    ],
)
def test_a_tampered_certificate_fails(subdivided, tamper, exact):
    first, *others = subdivided.certificates
    forged = replace(first, **tamper(first))
    assert not forged.verify(exact)
    assert not replace(subdivided, certificates=(forged, *others)).verify(exact)


@both_arithmetics
def test_an_indefinite_lyapunov_matrix_does_not_prove_an_unstable_pole(exact):
    (honest,) = ppdq.polytope_stability([[[-1.0]]]).certificates
    claim = replace(honest._claim, vertices=np.array([[[-1.0, 1.0]]]))
    # With N = s - 1 these make the residual 2I; only the sign of P is wrong.
    forged = replace(honest, _claim=claim, D=np.array([[-1.0, 1.0]]), P=np.array([[[-2.0]]]))
    assert not forged.verify(exact)


@both_arithmetics
def test_certificates_settle_only_their_own_question(exact):
    region = half_plane(-0.1) & sector(0.1)
    proof = by_lmi(ends(cases.SPRING, 0, 1), region=region)
    other = ppdq.polytope_stability(ends(cases.SPRING, 0, 2), region=region)
    assert proof.verify(exact)
    assert not replace(other, certificates=proof.certificates).verify(exact)
    for certificate in proof.certificates:
        assert not replace(proof, certificates=(certificate,)).verify(exact)


@pytest.mark.parametrize(
    "model",
    [
        lambda a, b: [[-1 / a - b]],
        lambda a, b: b * s + a**2,
        lambda a, b: [[-b - 1e-6 * abs(a - 1.5)]],
        # Unstable in the middle through an entry that the units make tiny.
        lambda a, b: [[-1, 1e9], [8e-9 * (a - 1) * (2 - a), -b]],
    ],
)
def test_a_model_that_is_not_multilinear_is_refused(model):
    with pytest.raises(ValueError, match="not multi-linear in 'a'"):
        ppdq.box_stability(lambda a, b: model(float(a), b), {"a": (1, 2), "b": (1, 2)})
    with pytest.raises(ValueError, match="not multi-linear in 'a'"):
        ppdq.box_stability(model, {"a": (1, 2), "b": (1, 2)}, method="slack")


@pytest.mark.parametrize("A", [[[0.0]], np.zeros((1, 1))])
def test_a_model_may_refill_one_matrix(A):
    def model(a):
        A[0][0] = a
        return A

    assert ppdq.box_stability(model, {"a": (-2, -1)})
    assert ppdq.box_stability(model, {"a": (-1, 0.01)}).witness.rho == {"a": 0.01}


def test_too_many_vertices_are_refused_before_the_model_is_called():
    with pytest.raises(ppdq.ProblemTooLargeError, match="4096"):
        ppdq.box_stability(pytest.fail, {f"p{k}": (0, 1) for k in range(13)})
    with pytest.raises(ppdq.ProblemTooLargeError, match="4096"):
        ppdq.polytope_stability([-np.eye(2)] * 4097)


@pytest.mark.parametrize(
    ("vertices", "options", "error", "text"),
    [
        ([], {}, ValueError, "empty"),
        (3, {}, TypeError, "list of vertices"),
        (-np.eye(2), {}, ValueError, "flat list"),
        ([np.ones((2, 3))], {}, ct.ControlDimension, "square"),
        ([-np.eye(2), -np.eye(3)], {}, ct.ControlDimension, "one shape"),
        ([[[np.nan]]], {}, ValueError, "vertices"),
        ([ct.tf(1, [1, 1])], {}, TypeError, "denominator"),
        ([s + 1, s**2 + s + 1], {}, ValueError, "singular at vertex 0"),
        ([ct.ss(-1, 1, 1, 0), ct.ss(0.5, 1, 1, 0, 0.1)], {}, ValueError, "time bases"),
        ([s + 1], {"dt": -1}, ValueError, "dt"),
        ([s + 1], {"method": "grid"}, ValueError, "method"),
        ([s + 1], {"max_cells": 0}, ValueError, "max_cells"),
    ],
)
def test_bad_input(vertices, options, error, text):
    with pytest.raises(error, match=text):
        ppdq.polytope_stability(vertices, **options)


def test_a_narrow_loss_on_one_edge_of_many_is_found_once_the_lmi_fails():
    """A slow pole that all vertices share hides that edge from the first samples."""
    fast = [[[-1, 2.24], [0, -1]], [[-1, 0], [0.8 * 2.24, -1]]]
    fast += [np.diag([-3 - k / 9, -3]) for k in range(2, 12)]
    vertices = np.array([np.pad(A, (0, 1)) - np.diag([0, 0, 1e-3]) for A in fast])
    result = ppdq.polytope_stability(list(vertices), max_cells=8)
    assert result.status == "unstable"
    assert np.linalg.eigvals(np.tensordot(result.witness.rho, vertices, 1)).real.max() > 0
