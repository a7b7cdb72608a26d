"""The driver for sampled LMIs and its back ends, against answers that are known otherwise."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.core._budget import Budget
from control_ppdq.core._work import OutOfTime, Work
from control_ppdq.lmi._back_ends import BACK_ENDS, Iterate, Options
from control_ppdq.lmi._sampled import SampledLMI
from control_ppdq.lmi._solver import SolverSettings
from control_ppdq.numerics._centering import centering_step
from control_ppdq.numerics._conditions import Condition, Term
from control_ppdq.search._basis import ChebyshevBasis, dense_points, first_points
from control_ppdq.search._grid import values_on

BOX = Box(((0.0, 3.0), (1.0, 2.0)), ("a", "b"))
a, b = ppdq.parameter("a", (0, 3)), ppdq.parameter("b", (1, 2))
ONE = np.ones((1, 1))
# Each in-house method, and CVXPY with each solver.
WAYS = [(method, None) for method in BACK_ENDS] + [("centering", "SCS"), ("centering", "CVXOPT")]


def posed(conditions, model, degrees, method, solver=None, **settings):
    """Return the LMI, and its first points."""
    probes = dense_points(BOX, degrees, [model], 400)
    lmi = SampledLMI(conditions, BOX, degrees, probes, SolverSettings(solver, **settings), method)
    return lmi, first_points(BOX, degrees, [model])


def between(function, method, solver=None, **settings):
    """Pose ``function < x < level`` for a constant x."""
    f = ppdq.ParametricMatrix([[function]])

    def conditions(points):
        ones = np.ones((len(points), 1, 1))
        x = Term(ones[:, 0], ones, ones / 2)
        return [
            Condition([x], -values_on(f, BOX, points)),
            Condition([x._replace(weights=-x.weights)], slope=ONE),
        ]

    lmi, points = posed(conditions, f, (0, 0), method, solver, **settings)
    return lmi, Iterate(points, ONE[None], level=1.0)


@pytest.mark.parametrize(("method", "solver"), WAYS)
def test_points_are_added_where_the_first_ones_miss_the_peak(method, solver):
    lmi, start = between(b * np.sin(2 * a), method, solver)
    optimum = lmi.minimize(start)
    assert optimum.level < 1.9
    found = optimum.backed_off(1.01)
    assert found.is_feasible
    assert optimum.level == pytest.approx(2, rel=0.01)
    assert 1.99 < found.unknowns.item() < found.level < 2.03


@pytest.mark.parametrize(("method", "solver"), WAYS)
def test_a_level_is_feasible_just_above_the_peak_at_the_knot_of_a_table(method, solver):
    spike = ppdq.table({"a": [0, 0.7, 0.7001, 0.7002, 3]}, [0, 0, 5, 0, 0])
    lmi, start = between(spike * b, method, solver)
    found = lmi.solve(replace(start, level=11.0))
    assert found.is_feasible
    assert 10 < found.unknowns.item() < 11
    assert not lmi.solve(replace(start, level=9.0)).is_feasible


@pytest.mark.parametrize(("method", "solver"), WAYS)
@pytest.mark.parametrize("rotation", [1.0, np.exp(0.05j)])
@pytest.mark.parametrize("degree", [0, 2])
def test_a_lyapunov_matrix_needs_degree_two(method, solver, rotation, degree):
    A = ppdq.ParametricMatrix([[0, 1], [-b * np.exp(a / 1.5), -1]])
    basis = ChebyshevBasis(BOX, (degree, degree))

    def conditions(points):
        N = rotation * values_on(A, BOX, points)
        return [Condition([Term(-basis.at(points), np.broadcast_to(np.eye(2), N.shape), N)])]

    lmi, points = posed(conditions, A, basis.degrees, method, solver)
    found = lmi.solve(Iterate(points, np.eye(2) * np.eye(len(basis), 1)[:, None]))
    assert found.is_feasible == (degree == 2)
    if found.is_feasible:
        half = values_on(basis.series(found.unknowns), BOX, lmi.probes) @ values_on(
            A, BOX, lmi.probes
        )
        np.linalg.cholesky(-(rotation * half + (rotation * half).mT.conj()))


@pytest.mark.parametrize("method", ["interior point", "cvxpy"])
def test_the_least_level_is_the_norm_of_a_system(method):
    system = ct.ss([[-0.1, 30], [-0.2, -4]], [[1], [2]], [[1, -3]], 0)
    x, w, z = np.split(np.eye(4), [2, 3])
    half, flow = z.T @ system.C @ x, Term(ONE, x, -(system.A @ x + system.B @ w))
    condition = Condition([flow], half + half.T, w.T @ w + z.T @ z)
    point = np.array([BOX.center])
    options = Options(tolerance=1e-6)
    lmi = SampledLMI(lambda _: [condition], BOX, (0, 0), point, SolverSettings(), method, options)
    optimum = lmi.minimize(Iterate(point, np.eye(2)[None], level=1.0))
    assert optimum.level == pytest.approx(ct.linfnorm(system)[0], 1e-5)
    found = optimum.backed_off(2)
    volumes = [np.linalg.det(condition.at(t * found.unknowns, found.level)) for t in (0.7, 1, 1.3)]
    assert volumes[1] == max(volumes) if method == "interior point" else volumes[1] > 0


@pytest.mark.parametrize("method", BACK_ENDS)
def test_the_limits_hold(method):
    lmi, start = between(a * b, method)
    with pytest.raises(OutOfTime), Work("test", 1e-9):
        lmi.solve(start)
    with Budget(1e3):
        lmi.solve_at_points(start)
        pytest.fail("The solve was not paid for.")
    with pytest.raises(ppdq.ProblemTooLargeError):
        between(a * b, method, memory_limit=100)[0].solve(start)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("factoring_limit", [0, 1e9])
def test_a_step_of_centering_solves_the_least_squares_problem(is_complex, factoring_limit):
    rng = np.random.default_rng(1)
    (M, N), (values, slopes) = rng.normal(size=(2, 7, 3, 3)), rng.normal(size=(2, 7, 2))
    N = N + 1j * rng.normal(size=N.shape) if is_complex else N
    units, columns = np.eye(18).reshape(18, 2, 3, 3), []
    for unit in units + units.mT:
        half = M.mT @ (np.tensordot(values, unit, 1) @ N + np.tensordot(slopes, unit, 1) @ M)
        columns.append(np.asarray(half + half.mT.conj(), complex).view(float).ravel())
    identities = np.tile(np.eye(3, dtype=complex), (7, 1, 1))
    best = np.linalg.lstsq(np.transpose(columns), identities.view(float).ravel())[0]
    condition = Condition([Term(values, M, N), Term(slopes, M, M)])
    step = centering_step(
        [condition], [identities.real], np.zeros((2, 3, 3)), factoring_limit, 1e-20
    )
    np.testing.assert_allclose(step.unknowns, np.tensordot(best, units + units.mT, 1), atol=1e-8)


def test_a_basis_agrees_with_its_series_and_with_differences():
    basis = ChebyshevBasis(BOX, (3, 2), total=3, speeds=(30.0, 0.0))
    random = np.random.default_rng(0)
    terms, points = random.standard_normal((9, 1, 1)), random.uniform(1.1, 1.9, (5, 2))
    series = basis.series(terms)
    assert basis.at(points) @ terms.ravel() == pytest.approx(values_on(series, BOX, points).ravel())
    for axis, step in enumerate(1e-6 * np.eye(2)):
        change = values_on(series, BOX, points + step) - values_on(series, BOX, points - step)
        assert basis.at(points, axis) @ terms.ravel() == pytest.approx(change.ravel() / 2e-6)
