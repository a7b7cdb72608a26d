"""LMIs sampled at points of a box, against answers known in closed form."""

import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.core._work import Work
from control_ppdq.lmi._sampled import BoxProblem, SeriesUnknown
from control_ppdq.lmi._solver import SolverSettings
from control_ppdq.search._basis import ChebyshevBasis
from control_ppdq.search._grid import values_on

BOX = Box(((0.0, 3.0), (1.0, 2.0)), ("a", "b"))
a, b = ppdq.parameter("a", (0, 3)), ppdq.parameter("b", (1, 2))


def least_above(function, settings, time_limit=60):
    f, level = ppdq.ParametricMatrix([[function]]), SeriesUnknown.constant(BOX)
    problem = BoxProblem(lambda at: [at.of(level) - at.of(f)], BOX, (0, 0), [f], settings)
    return problem.minimize(level.terms, Work("test", time_limit))


@pytest.mark.parametrize("solver", [None, "SCS", "CVXOPT"])
def test_points_are_added_where_the_first_ones_miss_the_peak(solver):
    assert least_above(b * np.sin(2 * a), SolverSettings(solver)) == pytest.approx(2, rel=2e-3)


def test_the_knots_of_a_table_are_sampled():
    spike = ppdq.table({"a": [0, 0.7, 0.7001, 0.7002, 3]}, [0, 0, 5, 0, 0])
    assert least_above(spike * b, SolverSettings()) == pytest.approx(10)


def test_the_limits_hold():
    assert least_above(a * b, SolverSettings(), time_limit=1e-9) is None
    with pytest.raises(ppdq.ProblemTooLargeError):
        least_above(a * b, SolverSettings(memory_limit=100))


def test_a_basis_agrees_with_its_series_and_with_differences():
    basis = ChebyshevBasis(BOX, (3, 2), total=3, speeds=(30.0, 0.0))
    random = np.random.default_rng(0)
    terms, points = random.standard_normal((9, 1, 1)), random.uniform(1.1, 1.9, (5, 2))
    series = basis.series(terms)
    assert basis.at(points) @ terms.ravel() == pytest.approx(values_on(series, BOX, points).ravel())
    for axis, step in enumerate(1e-6 * np.eye(2)):
        change = values_on(series, BOX, points + step) - values_on(series, BOX, points - step)
        assert basis.at(points, axis) @ terms.ravel() == pytest.approx(change.ravel() / 2e-6)


@pytest.mark.parametrize(("degree", "status"), [(0, "infeasible"), (2, "feasible")])
def test_the_checker_accepts_the_series_as_a_lyapunov_matrix(degree, status):
    A = ppdq.ParametricMatrix([[0, 1], [-b * np.exp(a), -1]])
    P = SeriesUnknown(ChebyshevBasis(BOX, (degree, degree)), 2)

    def conditions(at):
        return [at.of(P), -(at.of(P) @ at.of(A))]

    problem = BoxProblem(conditions, BOX, P.basis.degrees, [A], SolverSettings())
    solution = problem.prove(
        lambda: ppdq.LyapunovCertificate(A, P.solved(), BOX.span, None), Work("test")
    )
    assert solution.status == status
