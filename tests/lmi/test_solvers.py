"""Every call that solves an LMI is right with each solver, or names the solver that failed."""

import os
import signal
import subprocess
import sys

import cases
import control as ct
import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import control_ppdq as ppdq
from control_ppdq import lmi

rho = ppdq.parameter()
SPRING = ppdq.pdss(cases.SPRING, [0, 1], [1, 0], interval=(0, 10))
LAGS = [ct.tf([gain], [1, -pole]) for gain in (1, 2) for pole in (0.5, 1)]
# Its symmetric part has the least eigenvalue 0.5; its triangles, mirrored, have 0 and 1.
SHEAR = np.array([[1.0, 1], [0, 1]])
solvers = pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "CVXOPT"])
forms = pytest.mark.parametrize("form", ["dg", "sampled"])


@solvers
@pytest.mark.parametrize("method", ["lmi", "dg", "bliman", "bliman-structured"])
def test_the_lowest_degree(solver, method):
    certificate = SPRING.lyapunov_certificate(method=method, solver=solver)
    assert certificate.degree == 1
    assert certificate.verify(exact=True)


@solvers
def test_a_rate(solver):
    assert SPRING.robust_stability(rate=10, method="lmi", solver=solver).verify(exact=True)


@solvers
def test_infeasibility_is_the_solvers_finding(solver):
    finding = f"{solver} found the LMI infeasible at degree 0"
    with pytest.raises(ppdq.NoCertificateError, match=finding) as error:
        SPRING.lyapunov_certificate(method="lmi", degree=0, solver=solver)
    assert error.value.infeasible
    assert "exists" not in str(error.value)
    assert finding in SPRING.robust_stability((0, 5), rate=np.inf, solver=solver).reason


@solvers
def test_an_l2_gain(solver):
    # The gain of x' = -a x + u is 1/min(a), however a varies.
    bounds = ppdq.pdss(-rho, 1, 1, interval=(2, 5)).worst_case_norm(rate=1, solver=solver)
    assert 0.5 <= bounds.upper < 0.505


@solvers
@pytest.mark.parametrize("region", [ppdq.disk(-12, 12), ppdq.sector(0.02)], ids=repr)
def test_a_box(solver, region):
    def two_masses(m, c):
        return ppdq.PolynomialMatrix([[[c + 1, -1], [-1, 4]], np.eye(2), np.diag([m, 3])])

    result = ppdq.box_stability(
        two_masses, {"m": (1, 3), "c": (1, 2)}, region=region, solver=solver
    )
    assert result.verify(exact=True)


@solvers
def test_a_polytope_and_positive_realness(solver):
    vertices = [SPRING.at(k).A for k in (0, 10)]
    assert ppdq.polytope_stability(vertices, solver=solver).verify(exact=True)
    assert ppdq.strictly_positive_real([2, 3, 1], [1, 2, 1], solver=solver).verify(exact=True)


@solvers
def test_a_robust_controller(solver):
    design = ppdq.robust_controller(
        LAGS, "pi", central=(rho + 1) ** 2, constraints=lambda X, Y: [Y[1] <= 3], solver=solver
    )
    kI, kP = design.Y.coefficients.ravel()
    # The loop is s² + (gain kP - pole) s + gain kI.
    assert kI > 0
    assert 1 < kP < 3.01


@solvers
@pytest.mark.parametrize("method", ["lmi", "adjugate"])
def test_a_state_feedback(solver, method):
    plant = ppdq.pdss([[0, 1], [1 + rho, 0]], [0, 1], interval=(0, 1))
    design = plant.state_feedback_polynomial(method=method, solver=solver)
    assert design.method == method
    assert design.stability.verify(exact=True)


def test_scs_does_not_spend_the_time_on_an_infimum(monkeypatch):
    honest, steps = cp.Problem.solve, []

    def counting(problem, **options):
        honest(problem, **options)
        steps.append(problem.solver_stats.num_iters)

    monkeypatch.setattr(cp.Problem, "solve", counting)
    plant = ppdq.pdss(cases.ZTI_6_2_A, cases.ZTI_6_2_B)
    assert plant.state_feedback_polynomial(method="adjugate", solver="SCS").stability.verify()
    assert max(steps) <= 10_000


@solvers
@forms
@pytest.mark.parametrize("matrix", [SHEAR, SHEAR.T], ids=["upper", "lower"])
def test_constraints_for_a_users_problem_are_on_the_symmetric_part(solver, form, matrix):
    floor = cp.Variable()
    constraints = lmi.positive_definite((2 - rho**3) * matrix, margin=floor, form=form)
    cp.Problem(cp.Maximize(floor), constraints).solve(solver=solver)
    assert floor.value == pytest.approx(0.5, abs=1e-3)


@solvers
@pytest.mark.parametrize("is_batched", [False, True])
def test_a_users_own_semidefinite_constraint_keeps_its_meaning(solver, is_batched):
    c = cp.Variable()
    matrix = SHEAR - c * np.eye(2)
    own = [(cp.stack([2 * matrix, matrix + np.eye(2)]) if is_batched else matrix) >> 0]
    for least, status in [(0.49, "feasible"), (0.51, "infeasible")]:
        M = lmi.PolynomialExpression([c - least])
        assert lmi.solve([M], constraints=own, solver=solver).status == status


@solvers
@forms
def test_redundant_unknowns_and_equalities(solver, form):
    X, c = lmi.variable((2, 2), degree=2), cp.Variable(3)
    # The skew part of X is idle, and so is all of c but one sum.
    M = X - lmi.PolynomialExpression([c[0] + c[1]]) * np.eye(2)

    def status(*totals):
        equalities = [c[0] + c[1] == total for total in totals]
        return lmi.solve(
            [M, np.eye(2) - X], form=form, constraints=equalities, solver=solver
        ).status

    assert status(0.5, 0.5) == "feasible"
    assert c.value[:2].sum() == pytest.approx(0.5, abs=1e-3)
    assert status(1.5, 1.5) == status(0.5, 0.6) == "infeasible"
    assert lmi.solve([X, -X], form=form, solver=solver).status == "infeasible"


@solvers
def test_the_dual_of_a_users_equality(solver):
    # The margin is c, and the solver minimizes its negative.
    c = cp.Variable()
    equality = c == 0.25
    lmi.solve([lmi.PolynomialExpression([c])], constraints=equality, solver=solver)
    assert equality.dual_value == pytest.approx(1, abs=1e-3)


def test_an_untested_solver_gets_single_symmetric_cones_and_mosek_the_time(monkeypatch):
    honest, limits = cp.Problem.solve, []

    def mosek(problem, solver, mosek_params, **options):
        honest(problem, solver="CLARABEL", **options)
        limits.append(mosek_params["MSK_DPAR_OPTIMIZER_MAX_TIME"])
        for cone in (c.expr.value for c in problem.constraints if isinstance(c, cp.PSD)):
            assert cone.ndim == 2
            np.testing.assert_allclose(cone, cone.T, atol=1e-12)

    monkeypatch.setattr(cp, "installed_solvers", lambda: ["MOSEK"])
    monkeypatch.setattr(cp.Problem, "solve", mosek)
    for method in ("lmi", "dg"):
        assert SPRING.robust_stability(method=method, solver="mosek", time_limit=99)
    assert 0 < min(limits) <= max(limits) <= 99


def test_cvxopt_stops_between_steps_when_the_time_is_up(monkeypatch):
    from cvxopt import misc

    from control_ppdq.core._work import Work

    honest, steps = misc.kkt_qr, []

    def counting(*data):
        factor = honest(*data)
        return lambda scaling: steps.append(scaling) or factor(scaling)

    monkeypatch.setattr(misc, "kkt_qr", counting)
    monkeypatch.setattr(Work, "expired", property(lambda work: len(steps) >= 2))
    solution = lmi.solve([lmi.variable((2, 2)) @ -SHEAR, rho**2], solver="CVXOPT")
    assert (solution.status, len(steps)) == ("failed", 2)
    assert "time_limit" in solution.message


@pytest.fixture(
    params=["no SDP", "exception", "unbounded", "bad option", "1 step", "2 steps", "3 steps"]
)
def failing(request, monkeypatch):
    """The options of a solver that fails in one of the ways that solvers do."""

    def crash(problem, **options):
        raise ZeroDivisionError("no licence")

    def unbounded(problem, **options):
        problem._status = cp.UNBOUNDED

    if patch := {"exception": crash, "unbounded": unbounded}.get(request.param):
        monkeypatch.setattr(cp.Problem, "solve", patch)
    return {
        "no SDP": {"solver": "OSQP"},
        "bad option": {"solver": "SCS", "solver_options": {"no_such_option": 1}},
        "1 step": {"solver": "CLARABEL", "solver_options": {"max_iter": 1}},
        "2 steps": {"solver": "CVXOPT", "solver_options": {"max_iters": 2}},
        "3 steps": {"solver": "SCS", "solver_options": {"max_iters": 3}},
    }.get(request.param, {"solver": "CVXOPT"})


def test_a_failure_is_named_and_says_nothing_of_the_model(failing):
    # Each LMI is infeasible, so that no iterate can pass by luck.
    with pytest.raises(ppdq.NoCertificateError) as error:
        SPRING.lyapunov_certificate(rate=19.5, **failing)
    assert not error.value.infeasible
    solution = lmi.solve([rho * lmi.variable((2, 2)) + SHEAR * (rho**2 - 0.1)], **failing)
    assert solution.status == "failed"
    with pytest.raises(ppdq.NoCertificateError) as design_error:
        ppdq.robust_controller(LAGS, 0, constraints=lambda X, Y: [Y[0] <= 0.99], **failing)
    assert "higher order" not in str(design_error.value)
    for text in (
        str(design_error.value),
        str(error.value),
        solution.message,
        SPRING.robust_stability((0, 5), rate=np.inf, **failing).reason,
        repr(SPRING.worst_case_norm((0, 5), rate=np.inf, **failing)),
    ):
        assert f"{failing['solver']} failed" in text
        assert not any(word in text for word in ("infeasible", "may be unstable", "exists"))


def test_numbers_that_are_not_finite_are_a_failure(monkeypatch):
    honest = cp.Problem.solve

    def overflow(problem, **options):
        honest(problem, **options)
        for variable in problem.variables():
            variable.save_value(np.full(variable.shape, np.nan))

    monkeypatch.setattr(cp.Problem, "solve", overflow)
    solution = lmi.solve([lmi.variable((2, 2))])
    assert solution.status == "failed"
    assert "CLARABEL failed" in solution.message


def test_a_gain_is_bounded_even_if_the_solver_fails(monkeypatch):
    def fail(problem, **options):
        raise cp.SolverError("too large")

    by_lmi = SPRING.worst_case_norm((0, 2), rate=np.inf).upper
    monkeypatch.setattr(cp.Problem, "solve", fail)
    assert SPRING.worst_case_norm((0, 2), rate=np.inf).upper == pytest.approx(by_lmi, rel=0.01)


def test_a_nonconvex_constraint_is_the_users_error_and_not_the_solvers():
    c = cp.Variable()
    with pytest.raises(cp.DCPError):
        lmi.solve([lmi.PolynomialExpression([c])], constraints=[c**2 >= 1])


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("SCS", {"eps_abs": 0, "eps_rel": 0, "eps_infeas": 0, "max_iters": 10**9}),
        ("CLARABEL", {}),
        ("CVXOPT", {}),
    ],
)
def test_ctrl_c_ends_a_solve(monkeypatch, solver, options):
    solve, timers = SolvingChain.solve_via_data, []

    def interrupted(*arguments):
        # The signal comes from another process, since a solver may hold the interpreter's lock.
        command = f"sleep 0.3; kill -INT {os.getpid()}"
        timers.append(subprocess.Popen(["sh", "-c", command]))
        solution = solve(*arguments)
        timers[-1].wait()
        return solution

    monkeypatch.setattr(SolvingChain, "solve_via_data", interrupted)
    A = np.random.default_rng(0).standard_normal((6, 6)) - 3 * np.eye(6)
    P = lmi.variable((6, 6), symmetric=True)
    # A process that runs in the background may have inherited an order to ignore the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            lmi.solve([P, -(P @ A)], solver=solver, solver_options=options, time_limit=30)
    finally:
        signal.signal(signal.SIGINT, before)
        timers[-1].wait()
