"""Time limits, on a clock that advances by one second for each pointwise solve."""

import cases
import numpy as np
import pytest
from clocks import each_limit

import control_ppdq as ppdq
from control_ppdq.analysis.norms import _frozen_bound as _norms
from control_ppdq.core import _work
from control_ppdq.numerics import _lyapunov
from control_ppdq.numerics import _lyapunov as _pointwise
from control_ppdq.proof.algebra import _characteristic
from control_ppdq.proof.arithmetic._enclosure import Enclosure
from control_ppdq.regions import shapes_of

STACK = -np.eye(2) * np.arange(1, 21)[:, None, None] / 25
SOLVERS = {
    "lyapunov": lambda: _pointwise.solve_lyapunov(STACK, np.eye(2)),
    "stein": lambda: _pointwise.solve_stein(STACK, np.eye(2)),
    "sector": lambda: _pointwise.lyapunov_matrices(STACK, shapes_of(ppdq.sector(0.5))),
    "riccati": lambda: _lyapunov.solve_riccati(STACK, np.eye(2), np.eye(2)),
    "poles": lambda: _pointwise.poles_of(STACK),
}


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_a_solver_stops_with_an_error_and_only_inside_work(clock, solve):
    with _work.Work("test", 5), pytest.raises(_work.OutOfTime, match="time limit of 5 s"):
        solve()
    assert clock.now == 5
    assert np.isfinite(solve()).all()


BIKE = ppdq.pdss(cases.BICYCLE, cases.BICYCLE_B, [1, 0, 0, 0], interval=(4.3, 6))


@pytest.mark.parametrize("region", [None, ppdq.half_plane(0) & ppdq.disk(0, 50)])
def test_a_verdict_is_undecided(clock, region):
    for result in each_limit(clock, lambda t: BIKE.robust_stability(region=region, time_limit=t)):
        assert result.status == "undecided"
        assert "raise time_limit" in result.reason


@pytest.mark.parametrize("method", ["auto", "adjugate"])
def test_a_search_for_a_certificate_names_the_limit(clock, method):
    system = ppdq.pdss(cases.ZTI_3_6_HALVED)
    for error in each_limit(
        clock, lambda t: system.lyapunov_certificate(method=method, time_limit=t)
    ):
        assert "raise time_limit" in str(error)


@pytest.mark.parametrize("p", ["inf", 2])
def test_a_norm_keeps_the_bounds_reached(clock, p):
    best = BIKE.worst_case_norm(p=p, time_limit=np.inf)
    clock.now = 0
    results = list(each_limit(clock, lambda t: BIKE.worst_case_norm(p=p, time_limit=t), 20))
    for bounds in results:
        assert bounds.lower <= best.upper
        assert bounds.upper == np.inf or (bounds.verify() and bounds.upper >= best.lower)
        assert bounds.converged or "raise time_limit" in bounds.reason
    assert results[0].upper == np.inf
    assert results[-1].lower == best.lower


def test_a_norm_falls_back_on_a_looser_bound_within_the_limit(clock, monkeypatch):
    monkeypatch.setattr(_norms, "_LONG_SEARCH", 0)
    monkeypatch.setattr(_characteristic, "MOST_STATES", 0)
    # Near cancellation, a tight bound takes many attempts and a loose one few.
    spring = ppdq.pdss([[0, 1], [-2 - ppdq.parameter(), -0.3]], [0, 1], [1, 0.7])
    error = spring - 1.000001 * spring
    results = each_limit(clock, lambda t: error.worst_case_norm(p=2, time_limit=t), 6)
    assert any("time limit" in bounds.reason and bounds.verify() for bounds in results)


def test_a_scan_that_is_cut_short_keeps_its_highest_value(clock):
    lag = ppdq.pdss(-2 - ppdq.parameter(), 1, 1)
    lag.robust_stability()
    limit, clock.now = clock.now + 2, 0
    assert lag.worst_case_norm(p=2, time_limit=limit).lower > 0.4


def test_the_checker_gives_up_inside_work_only(clock):
    dip = ppdq.PolynomialMatrix([[(ppdq.parameter() - 0.3) ** 2 + 1e-6]])
    certificate = BIKE.robust_stability(time_limit=np.inf).certificates[0]
    with _work.Work("test", 1):
        clock.now += 1
        assert not certificate.verify()
        with pytest.raises(_work.OutOfTime):
            Enclosure.of(dip, (-1.0, 1.0)).find_doubt()
    assert certificate.verify()
    assert Enclosure.of(dip, (-1.0, 1.0)).find_doubt() is None
