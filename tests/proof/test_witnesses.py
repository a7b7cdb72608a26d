"""Negative answers on models whose computed poles mislead, through the public calls."""

import pickle
from fractions import Fraction
from pathlib import Path

import control as ct
import numpy as np
import oracle
import pytest
import region_oracle
import scipy.signal
from stress import polytopes, regions

import control_ppdq as ppdq
from control_ppdq import PolynomialMatrix
from control_ppdq.analysis.polytopes._vertices import fraction

s = ppdq.parameter()
FILTER = 3 * scipy.signal.butter(8, 0.005)[1][::-1]
FAR_TAIL = np.load(Path(__file__).parents[1] / "data" / "far_tail.npy")


def rotated(A, seed=0):
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal(np.shape(A)))[0]
    return Q @ A @ Q.T


def chain(gain, pole):
    """All eight poles are exactly at `pole`."""
    core = gain * np.eye(8, k=1) + pole * np.eye(8)
    return np.tril(np.ones((8, 8))) @ core @ (np.eye(8) - np.eye(8, k=-1))


@pytest.mark.parametrize("topic", [polytopes, regions], ids=lambda topic: topic.__name__)
def test_answers_agree_with_the_exact_oracle(topic):
    answers = {judge(seed) for judge, _ in topic.JUDGES.values() for seed in range(3)}
    assert "wrong" not in answers
    assert {"stable", "unstable"} <= answers


def test_a_narrow_filter_is_proved_stable():
    assert abs(np.roots(FILTER[::-1])).max() > 1
    assert region_oracle.is_inside_at(
        [oracle.RING(oracle.exact(c)) for c in FILTER[::-1]], [("disk", 0, 1)]
    )
    result = ppdq.polynomial_stability(FILTER, dt=True)
    assert pickle.loads(pickle.dumps(result)).verify(exact=True)
    radius = abs(ppdq.polynomial_roots(FILTER)).max()
    assert 0.99 < radius < 1
    tighter = ppdq.polynomial_stability(FILTER, region=ppdq.disk(0, radius - 1e-6))
    assert (tighter.status, abs(tighter.witness.pole)) == ("unstable", pytest.approx(radius))


def test_the_filter_is_a_stable_partner_and_an_undamped_mode_is_not():
    assert ppdq.strictly_positive_real(-FILTER, FILTER, dt=True).status == "not positive"
    with pytest.raises(ValueError, match="outside the region"):
        ppdq.strictly_positive_real((s + 1) ** 3, (s**2 + 1) * (s + 2))


def test_a_defective_polytope_is_judged_by_its_exact_poles(monkeypatch):
    result = ppdq.polytope_stability([chain(g, -1 / 128) for g in (1, 3)])
    assert result.verify(exact=True)
    # With too many vertices for a box, the LMI cannot tell.
    monkeypatch.setattr("control_ppdq.proof._polytope.MAX_PARAMETERS", 0)
    result = ppdq.polytope_stability([chain(g, -1 / 128) for g in (1, 3)])
    assert "too sensitive" in result.reason
    witness = ppdq.polytope_stability([chain(g, 1 / 128) for g in (1, 3e6)]).witness
    assert witness.pole == 1 / 128
    assert sum(map(Fraction, witness.rho)) == 1


def test_an_unstable_vertex_is_found_behind_one_that_only_looks_so():
    result = ppdq.polytope_stability([chain(3, -1 / 128), 1e-3 * np.eye(8)], method="slack")
    assert (result.status, result.witness.pole) == ("unstable", 1e-3)


def test_a_pole_far_out_is_not_marginal():
    result = ppdq.pdss(FAR_TAIL).robust_stability((9e4, 1e5))
    assert result.status == "unstable"
    assert not oracle.is_stable_at(FAR_TAIL, result.witness.rho)
    assert ppdq.pdss(FAR_TAIL).robust_stability((1e4, 1e4)).witness is None
    frozen = PolynomialMatrix(FAR_TAIL)(1e5)
    assert ppdq.pdss(frozen).robust_stability().status != "marginal"
    # Two states: the slow pole is +0.5, whatever the size of the fast one.
    pair = ppdq.pdss(0.5 * np.eye(2) - s**4 * np.ones((2, 2))).robust_stability((1e5, 1e5))
    assert (pair.status, pair.witness.pole) == ("unstable", 0.5)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_slow_pole_beside_a_fast_one_is_not_marginal(unit):
    A = unit * np.array([[1e-7, 1], [1e-3, -1e10]])
    for result in (ppdq.pdss(A).robust_stability(), ppdq.polytope_stability([A])):
        assert result.status == "unstable"
        assert result.witness.pole / unit == pytest.approx(1e-7 + 1e-13, rel=1e-7, abs=0)
    A[0, 0] *= -1
    assert ppdq.polytope_stability([A]).verify()


@pytest.mark.parametrize("n", [4, 66])
@pytest.mark.parametrize("seed", range(2))
def test_rounded_integrators_and_rigid_bodies_are_marginal(n, seed):
    integrator = np.diag(-np.arange(n, dtype=float))
    rigid = np.diag([0, 0, *-np.linspace(1, 2, n - 2)]) + np.eye(n, k=1) * (np.arange(n) == 1)
    for A in (integrator, rigid):
        result = ppdq.pdss(rotated(A, seed)).robust_stability((0, 0))
        assert result.status == "marginal"
        assert abs(result.witness.pole) < 1e-7


def test_the_point_printed_is_the_point_confirmed():
    def model(c):
        return [[-1, 4 * (c - 1000)], [4 * (1000.001 - c) * 1e6, -1]]

    result = ppdq.box_stability(model, {"c": (1000, 1000.001)})
    c = float(str(result).split("c = ")[1].split(":")[0])
    assert c == result.witness.rho["c"]
    assert np.linalg.eigvals(model(c)).max() == pytest.approx(result.witness.pole)


def test_a_witness_must_hold_for_the_users_function():
    def model(c):
        """Stable just where the corners say otherwise, between the points that are probed."""
        return -np.eye(2) if abs(c - 0.5) < 1e-3 else [[-1, 2.000001 * c], [2 * (1 - c), -1]]

    assert ppdq.box_stability(model, {"c": (0, 1)}, max_cells=2).status == "undecided"


@pytest.mark.parametrize(
    ("result", "ending"),
    [
        (
            lambda: ppdq.box_stability(lambda c: [[s + c]], {"c": (1 - 0.56, 1.56)}),
            "c in [0.44, 1.56], proved; read as 1 by 1 polynomial matrices of degree 1 in s",
        ),
        (
            lambda: ppdq.polytope_stability([np.eye(4), -np.eye(4)]),
            "; read as 4 by 4 state matrices",
        ),
        (
            lambda: ppdq.polynomial_stability([0, 0, 1], dt=True),
            "; read as one 1 by 1 polynomial matrix of degree 2 in z; in discrete time",
        ),
    ],
)
def test_a_result_says_how_the_model_was_read(result, ending):
    assert str(result()).endswith(ending)


def test_a_vertex_is_never_frozen_at_its_nominal_value():
    varying = ppdq.pdss([[s - 0.5]], interval=(0, 1), nominal=0)
    calls = [
        lambda: ppdq.polytope_stability([varying]),
        lambda: ppdq.box_stability(lambda a: varying, {"a": (0, 1)}),
        lambda: ppdq.box_vertices(lambda a: varying, {"a": (0, 1)}),
        lambda: ppdq.robust_controller(
            [ct.tf(1, [1, 1])], 1, initial=ppdq.pdss(-1.0, 1, s, nominal=1)
        ),
    ]
    for call in calls:
        with pytest.raises(ppdq.ParameterNotFixedError, match="nominal does not apply"):
            call()
    with pytest.raises(TypeError, match="state-space"):
        ppdq.robust_controller([varying], 1)
    assert ppdq.polytope_stability([ppdq.pdss([[-1.0]])]).verify()


def test_a_fitted_vertex_is_refused_even_if_constant():
    fitted = ppdq.pdss([[-1.0]]).fit(lambda v: ct.ss(-1 - 1e-9 * v, 1, 1, 0), (0, 1))
    assert fitted.matrices.A.degree == 0
    with pytest.raises(ValueError, match="fitted system"):
        ppdq.polytope_stability([fitted])


def test_a_state_space_controller_keeps_its_hidden_pole():
    top, bottom = fraction(ct.ss(np.diag([1, -2]), [0, 1], [1, 3], 0.5), "initial")
    assert bottom.ravel().tolist() == [-2, 1, 1]
    assert top.ravel().tolist() == [-4, 3.5, 0.5]


def test_a_solvers_failure_is_named():
    vertices = [[[0, 1], [-k, -1]] for k in (1, 2)]
    options = {"solver": "CLARABEL", "solver_options": {"max_iter": 1}}
    assert ppdq.polytope_stability(vertices, **options).verify()
    reason = ppdq.polytope_stability(vertices, method="slack", **options).reason
    assert "CLARABEL failed" in reason
    assert "max_cells" not in reason
    assert "sufficient" not in reason


@pytest.mark.parametrize("speed", [1e-9, 1, 1e9])
@pytest.mark.parametrize("size", [1e-15, 1e15])
def test_positive_realness_does_not_depend_on_units(size, speed):
    D, channels = [speed, 1], np.diag([1, size])
    assert ppdq.strictly_positive_real([2 * speed * channels, channels], D).verify(exact=True)
    faulty = [speed * np.diag([2, -size]), channels]
    assert ppdq.strictly_positive_real(faulty, D).point == 0


def test_positive_realness_of_unequal_degrees():
    assert str(ppdq.strictly_positive_real([1], [1, 1])).endswith("fails at infinity")
    point = ppdq.strictly_positive_real([1], [0.5, 1], dt=True).point
    assert abs(point) == pytest.approx(1)
    assert (1 / (point + 0.5)).real < 0
    with pytest.raises(ValueError, match="not proper"):
        ppdq.strictly_positive_real([1, 1], [1])
    with pytest.raises(ValueError, match="both constant"):
        ppdq.strictly_positive_real([1], [1])


@pytest.mark.parametrize("ratio", [1e20, 1e30, 1e60])
def test_a_slow_pole_beside_one_very_fast_pole_is_not_marginal(ratio):
    # A quadratic with positive coefficients is Hurwitz.
    for coefficients in ([1, 1, 1 / ratio], [1 / ratio, 1, 1]):
        assert ppdq.polynomial_stability(coefficients).status == "stable"
    assert ppdq.pdss([[0, 1], [-ratio, -ratio]]).robust_stability().witness is None
