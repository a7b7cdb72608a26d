"""Which method gets a sampled LMI: the solver that the user names, or else the faster one."""

from collections import Counter

import cases
import control as ct
import cvxpy as cp
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.lmi import _back_ends
from control_ppdq.numerics import _interior_point

k = ppdq.parameter("k", (2, 12))
SPRING = ppdq.pdss([[0, 1], [-k, -1]], [0, 1], [1, 0])
MILD = ppdq.pdss([[0, 1], [-ppdq.parameter("k", (2, 4)), -1]], [0, 1], [1, 0])


def chain(n):
    """Return a regular plant with a disturbance, a noise and a control."""
    A = np.eye(n, k=1) - np.eye(n) + ppdq.parameter("p", (-1, 0)) * np.eye(n, k=1 - n)
    first, last = np.eye(n)[[0, -1]]
    B, C = np.column_stack([last, 0 * last, last]), np.array([first, 0 * first, first])
    return ppdq.pdss(A, B, C, [[0, 0, 0], [0, 0, 0.3], [0, 0.1, 0]])


CALLS = {
    "verdict": lambda **solver: SPRING.robust_stability(rate=10, **solver),
    "certificate": lambda **solver: SPRING.lyapunov_certificate(rate=10, **solver),
    "margin": lambda **solver: SPRING.rate_margin((2, 5), **solver),
    "gain": lambda **solver: MILD.worst_case_norm(rate=1, rtol=0.05, degree=2, **solver),
    "state feedback": lambda **solver: (
        SPRING.state_feedback_polynomial(rate=np.inf, R=1e4, **solver).stability
    ),
    "hinfsyn": lambda **solver: chain(4).hinfsyn(1, 1, rate=1, degree=2, **solver).gain,
}


@pytest.fixture
def solves(monkeypatch):
    """Count the calls of CVXPY by solver, and the steps of the library's own methods."""
    counts = Counter()

    def count(owner, name, label):
        function = getattr(owner, name)

        def counted(*arguments, **options):
            counts[label(options)] += 1
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    count(cp.Problem, "solve", lambda options: options["solver"])
    count(_back_ends, "centering_step", lambda _: "centering")
    count(_interior_point, "_step", lambda _: "interior point")
    return counts


@pytest.mark.parametrize(
    ("call", "solver"),
    [*((call, "CLARABEL") for call in CALLS), ("verdict", "SCS"), ("gain", "SCS")],
)
def test_a_named_solver_gets_every_lmi(solves, call, solver):
    assert CALLS[call](solver=solver).verify()
    assert set(solves) == {solver}


@pytest.mark.parametrize(
    ("call", "methods"),
    [
        ("verdict", {"centering"}),
        ("gain", {"centering", "interior point"}),
        ("hinfsyn", {"interior point"}),
    ],
)
def test_by_default_no_conic_solver_is_called(solves, call, methods):
    assert CALLS[call]().verify()
    assert set(solves) >= methods
    assert set(solves) <= {"centering", "interior point"}


def test_a_named_solver_reaches_the_same_bounds():
    margin = ppdq.pdss(cases.SPRING, interval=(0, 10)).rate_margin(solver="CLARABEL")
    assert 17.9 < margin.lower < margin.upper < 20.3
    own, named = (CALLS["gain"](solver=solver) for solver in (None, "CLARABEL"))
    assert named.upper == pytest.approx(own.upper, rel=0.03)
    assert named.upper > ct.linfnorm(MILD.at(2))[0]
