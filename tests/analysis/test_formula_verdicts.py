"""Verdicts, certificates and norms for models that are formulas or tables in one parameter."""

import math

import control as ct
import numpy as np
import published
import pytest
from stress import formulas

import control_ppdq as ppdq
from control_ppdq.formula._formula_text import UndefinedError

v = ppdq.parameter("v")


def car(a=1.1, b=1.37, m=1450, J=2420, Cf=25000, Cr=21000):
    d = a * Cf - b * Cr
    yaw = [-d / (J * v), -(a**2 * Cf + b**2 * Cr) / (J * v)]
    return ppdq.pdss([[-(Cf + Cr) / (m * v), -d / (m * v) - v], yaw])


def test_a_range_over_decades_takes_few_pieces():
    assert car().robust_stability((0.028, 83)).verify(exact=True)
    wide = car().robust_stability((1e-9, 83))
    assert wide.status == "stable"
    assert len(wide.certificates) < 16


def test_the_oversteering_car_is_refuted_beyond_its_critical_speed():
    assert car(1.2, 1.27).robust_stability((0.028, 25.755529))
    assert car(1.2, 1.27).robust_stability((0.028, 25.75553)).witness.rho > 25.7555297


@pytest.mark.parametrize(("offset", "status"), [(1e-9, "unstable"), (-1e-9, "stable")])
def test_a_narrow_window_of_a_transcendental_pole(offset, status):
    result = ppdq.pdss([[v * np.exp(-v) - 1 / math.e + offset]]).robust_stability((0.05, 30))
    assert result.status == status
    assert result.verify(exact=True) if result else abs(result.witness.rho - 1) < 1e-4


def test_a_table_is_refuted_between_its_stable_points():
    A = ppdq.table({"v": [0, 1, 3]}, [-np.eye(2), [[-1, 3], [0, -1]], [[-1, 0], [3, -1]]])
    result = ppdq.pdss(A).robust_stability()
    assert result.status == "unstable"
    assert abs(result.witness.rho - 2) < 5**0.5 / 3
    assert ppdq.pdss(A).robust_stability((0, 1.2)).certificates[0].interval == (0, 1)


@pytest.mark.parametrize("method", ["interpolation", "lmi", "dg", "bliman", "bliman-structured"])
def test_each_method_proves_the_formula_itself(method):
    certificate = car().lyapunov_certificate((5, 40), method=method)
    assert certificate.A == car().matrices.A
    assert certificate.verify()


def test_the_closed_form_needs_a_polynomial():
    with pytest.raises(ValueError, match=r"adjugate.* needs a model that is a polynomial"):
        car().robust_stability((5, 40), method="adjugate")
    spring = ppdq.pdss([[0, 1], [-1 - v**2 / 3, -1]])
    assert spring.lyapunov_certificate((0, 2), method="adjugate").verify(exact=True)


def test_an_infeasible_stand_in_is_no_infeasibility():
    with pytest.raises(ppdq.NoCertificateError, match="stand in") as caught:
        ppdq.pdss([[0, 1], [-np.exp(v), -1]]).lyapunov_certificate((0.7, 2), rate=math.inf)
    assert not caught.value.infeasible


def test_a_rate_is_proved_across_the_kinks_of_a_table():
    k = ppdq.table({"v": [0, 1, 2, 4]}, [1.0, 6.0, 2.0, 9.0])
    system = ppdq.pdss([[0, 1], [-k, -1]])
    assert system.robust_stability(rate=0.1, method="lmi").verify(exact=True)
    assert system.robust_stability(rate=math.inf).status == "unstable"


def test_regions_and_discrete_time():
    system = ppdq.pdss([[-2 + np.cos(v), 1 / v], [0, -3]])
    assert system.robust_stability((1, 9), region=ppdq.half_plane(-0.999))
    refuted = system.robust_stability((1, 9), region=ppdq.half_plane(-1.001))
    assert refuted.witness.rho == pytest.approx(2 * math.pi, abs=0.05)
    for gain, status in [(0.999, "stable"), (1.001, "unstable")]:
        A = [[gain * np.sin(v), 1 / v], [0, 0.5]]
        assert ppdq.pdss(A, dt=1).robust_stability((1, 9)).status == status


@pytest.mark.parametrize("call", ["robust_stability", "lyapunov_certificate", "worst_case_norm"])
def test_a_zero_denominator_is_an_error(call):
    system = ppdq.pdss([[-1 - 1 / (v - 0.3) ** 2]], [[1]], [[1]], [[0]])
    with pytest.raises(UndefinedError, match="denominator"):
        getattr(system, call)((0, 1))


def test_the_published_gains_of_a_scheduled_loop():
    system = ppdq.pdss(*published.tan_pi_loop(v))
    frozen = system.worst_case_norm((2, 7))
    assert frozen.converged
    assert frozen.lower == pytest.approx(1.2252, abs=5e-5)
    assert system.worst_case_norm((2, 7), rate=math.inf).upper == pytest.approx(20.14, abs=0.02)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("p", [2, "inf"])
def test_a_norm_meets_python_control_at_its_peak(p, dt):
    def matrices(x):
        return (
            [[0.3 * np.sin(x) - 0.5, 1 / (1 + x)], [0, -0.4]],
            [[0], [1]],
            [[np.exp(-x / 9), 0]],
            [[0]],
        )

    bounds = ppdq.pdss(*matrices(v), dt=dt).worst_case_norm((0, 6), p=p)
    norms = [ct.norm(ct.ss(*matrices(x), dt), p) for x in (bounds.rho, *np.linspace(0, 6, 25))]
    assert bounds.converged
    assert bounds.lower == pytest.approx(norms[0], rel=1e-5)
    assert max(norms) <= bounds.upper


def test_the_peak_of_a_table_is_found_at_its_corner():
    pole = ppdq.table({"v": [0, 0.37, 0.38, 0.39, 1]}, [-1.0, -1.0, -0.25, -1.0, -1.0])
    bounds = ppdq.pdss([[pole]], [[1]], [[1]], [[0]]).worst_case_norm()
    assert (bounds.rho, bounds.lower) == (0.38, pytest.approx(4))
    assert bounds.verify(exact=True)


def test_a_feedthrough_makes_the_h2_norm_infinite():
    assert (
        ppdq.pdss([[-1]], [[1]], [[1]], [[np.sin(v)]]).worst_case_norm((0, 1), p=2).lower
        == math.inf
    )


@pytest.mark.parametrize("family", formulas.JUDGES)
def test_exact_arithmetic_confirms_verdicts_near_the_boundary(family):
    assert {formulas.JUDGES[family][0](seed) for seed in range(4)} <= {"stable", "unstable"}


def test_a_window_beyond_where_every_proof_stops_is_found_by_sampling():
    # No Lyapunov matrix of this Jordan block survives rounding, even for a wider region.
    x, n = ppdq.parameter("x", (-1, 1)), 8
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    A = np.zeros((n + 1, n + 1))
    A[1:, 1:] = Q @ (30 * np.eye(n, k=1) - np.eye(n)) @ Q.T
    bump = 2 * np.exp(-(((x - 0.55) / 0.04) ** 2)) - 1
    result = ppdq.pdss(A + bump * np.diag(np.eye(n + 1)[0])).robust_stability()
    assert result.status == "unstable"
    assert abs(result.witness.rho - 0.55) < 0.04
