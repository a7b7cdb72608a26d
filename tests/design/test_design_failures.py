"""What a design does with odd units, and what it says when it gives no gain."""

import cases
import control
import cvxpy
import numpy as np
import pytest
from clocks import each_limit
from stress import stabilizability

import control_ppdq as ppdq
from control_ppdq import PolynomialMatrix
from control_ppdq.design.state_feedback import _adjugate, _convex, _design
from control_ppdq.lmi._problem import Problem
from control_ppdq.lmi._solver import Outcome

k = stabilizability.RHO
EXAMPLE = ppdq.pdss(cases.ZTI_6_2_A, cases.ZTI_6_2_B)
SPRING = PolynomialMatrix([[0, 1], [1 + k / 2, 0]])
ODD_UNITS = {
    "an input of twelve decades": ppdq.pdss(1.0, k**4, interval=(1, 1000)),
    "a weak input": ppdq.pdss([[-3, 0], [0, 1 + k / 2]], [1, 1e-13]),
    "a weak input to one of two": ppdq.pdss([[3, 0], [0, 1 + k / 2]], [1, 1e-13]),
    "a weak coupling": ppdq.pdss([[1 + k / 2, 1e-14], [0, -1]], [0, 1]),
    "a tiny unit": ppdq.pdss(SPRING, [0, 1e-20]),
    "unlike inputs": ppdq.pdss([[1, 0], [0, 2 + k]], [[1e-14, 0], [0, 1e6]]),
    "discrete": ppdq.pdss([[0.3, 0], [0, 2 + k / 2]], [1, 1e-13], dt=1),
}


@pytest.mark.filterwarnings("ignore:An entry spans so many decades")
@pytest.mark.parametrize("plant", ODD_UNITS.values(), ids=ODD_UNITS)
def test_units_do_not_cost_the_gain_or_its_quality(plant):
    design = plant.state_feedback_polynomial()
    assert design.stability.verify()
    assert stabilizability.stabilizes(plant, design.K)
    assert design.cost_ratio <= 1.05


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (ppdq.pdss(1.0, k**4, interval=(1e-3, 1)), {"method": "lqr"}),
        (ppdq.pdss(1.0, k**2 + 1e-12), {"method": "lqr", "region": ppdq.half_plane(-1)}),
        (ppdq.pdss(SPRING, [0, 1e20]), {"method": "lqr"}),
        (ppdq.pdss([[3, 0], [0, 1 + k / 2]], [1e15, 1e-15]), {}),
        (ODD_UNITS["a weak input"], {"method": "adjugate", "degree": 0}),
        (ODD_UNITS["a weak input"], {"region": ppdq.sector(0.5)}),
    ],
)
def test_a_gain_is_found_where_the_optimal_one_is_out_of_reach(plant, options):
    design = plant.state_feedback_polynomial(**options)
    assert design.stability.verify()
    assert stabilizability.stabilizes(plant, design.K)


@pytest.mark.filterwarnings("ignore:An entry spans so many decades")
@pytest.mark.parametrize(("A", "B"), [(1.0, k**5), (1.0, k**6), (2 - k**6, k)])
def test_the_gain_serves_the_plant_and_not_only_the_rounded_loop(A, B):
    plant = ppdq.pdss(A, B, interval=(1, 1000))
    design = plant.state_feedback_polynomial()
    grid = np.geomspace(1, 1000, 400)
    assert (plant.matrices.A(grid) - plant.matrices.B(grid) @ design.K(grid)).max() < 0
    assert not np.isinf(design.cost_ratio)


@pytest.mark.parametrize("seed", range(4))
def test_a_loss_of_control_is_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B = stabilizability.mixed(
        rng, *stabilizability.triangular(rng, [[1, 2], [-2, 1]], 3 * k**2 - 1)
    )
    plant, unit, speed = stabilizability.in_odd_units(rng, A, B, dt=0)
    with pytest.raises(ppdq.NotStabilizableError) as caught:
        plant.state_feedback_polynomial()
    assert abs(caught.value.witness.rho) / unit == pytest.approx(3**-0.5)
    assert caught.value.witness.pole / speed == pytest.approx(1 + 2j)
    assert "last bit" not in str(caught.value)


@pytest.mark.parametrize("label", stabilizability.JUDGES)
def test_a_few_seeds_of_the_stress_run(label):
    answers = set(map(stabilizability.JUDGES[label][0], range(3)))
    assert "wrong" not in answers
    assert answers - {"undecided"} or "blurred" in label


def test_a_valley_narrower_than_the_grid_is_found():
    # Away from k = 0.3, the distance to a loss of control is that of the weakly driven twin.
    plant = ppdq.pdss(np.diag([1, 1.0001, 2]), [1, 1, k - 0.3])
    with pytest.raises(ppdq.NotStabilizableError, match=r"0\.300000: .* pole 2 "):
        plant.state_feedback_polynomial(method="lmi", time_limit=20)


def test_a_loss_within_rounding_says_so():
    expanded = ppdq.PolynomialMatrix([[[0.3137**2]], [[-2 * 0.3137]], [[1]]])
    with pytest.raises(ppdq.NotStabilizableError, match="last bit of its coefficients"):
        ppdq.pdss(1.0, expanded).state_feedback_polynomial()


def test_a_loss_that_rounding_undid_is_named_but_not_claimed():
    T = np.random.default_rng(0).standard_normal((3, 3))
    A = T @ [[0.5, 0, 0], [1, -1, 2], [0, 1, 0]] @ np.linalg.inv(T)
    with pytest.raises(
        ppdq.NoCertificateError, match=r"pole 0\.5 is nearly uncontrollable at rho = "
    ):
        ppdq.pdss(A, T[:, 2]).state_feedback_polynomial(method="lqr")


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "CVXOPT"])
def test_adjugate_reports_infeasibility_as_the_solvers_finding(solver):
    # The paper notes that no constant P serves its example.
    text = rf"P of degree 0, {solver} found the LMI infeasible.*would pass degree 1.*may exist"
    with pytest.raises(ppdq.NoCertificateError, match=text) as caught:
        EXAMPLE.state_feedback_polynomial(method="adjugate", degree=1, solver=solver)
    assert caught.value.infeasible


def test_adjugate_claims_no_infeasibility_below_the_solvers_accuracy():
    # With one state, a small enough constant P solves the LMI.
    with pytest.raises(ppdq.NoCertificateError, match="needs no higher degree") as caught:
        ppdq.pdss(1.0, k**2 + 1e-12).state_feedback_polynomial(method="adjugate")
    assert not caught.value.infeasible


def test_adjugate_announces_its_last_degree(monkeypatch):
    with pytest.raises(ppdq.NoCertificateError, match=r"degree 0, .*since degree 1 is too large"):
        EXAMPLE.state_feedback_polynomial(method="adjugate", memory_limit=20000)
    monkeypatch.setattr(_adjugate, "_DEGREES", (0,))
    with pytest.raises(ppdq.NoCertificateError, match=r"degree 0, .*the highest degree"):
        EXAMPLE.state_feedback_polynomial(method="adjugate")


def test_adjugate_goes_past_its_last_retry_only_while_infeasible(monkeypatch):
    monkeypatch.setattr(_adjugate, "_LAST_RETRY", 0)
    assert EXAMPLE.state_feedback_polynomial(method="adjugate").degree == 2
    monkeypatch.setattr(_design, "_judge", lambda *arguments: None)
    with pytest.raises(ppdq.NoCertificateError, match=r"degree 1, the LMI is feasible.*not mend"):
        EXAMPLE.state_feedback_polynomial(method="adjugate")


@pytest.mark.parametrize("method", ["lmi", "adjugate"])
def test_an_lmi_that_does_not_fit_at_its_first_degree_is_refused(method):
    with pytest.raises(ppdq.ProblemTooLargeError, match="memory_limit"):
        EXAMPLE.state_feedback_polynomial(method=method, memory_limit=8000)


def test_adjugate_keeps_its_first_gain_if_a_smaller_one_does_not_fit():
    plant = ppdq.pdss([[0, 1], [1, 0]], [0, 1])
    assert plant.state_feedback_polynomial(method="adjugate", memory_limit=7000).stability.verify()


def test_a_solver_that_fails_only_to_minimize(monkeypatch):
    def fail(problem, *arguments):
        problem.outcome = Outcome("failed", "CLARABEL failed")

    monkeypatch.setattr(Problem, "minimize", fail)
    assert EXAMPLE.state_feedback_polynomial(method="adjugate").stability.verify()
    monkeypatch.setattr(_convex, "_fits", lambda *arguments: [])
    with pytest.raises(ppdq.NoCertificateError, match="CLARABEL failed"):
        EXAMPLE.state_feedback_polynomial(method="lmi", degree=0)


def test_a_constant_plant_gets_a_constant_gain_by_lmi():
    design = ppdq.pdss([[0, 1], [1, 0]], [0, 1]).state_feedback_polynomial(method="lmi")
    assert (design.degree, design.stability.verify()) == (0, True)


def test_a_direct_search_without_an_optimum_to_aim_at():
    plant = ppdq.pdss([[0, 1], [0, k]], [0, 1])
    design = plant.state_feedback_polynomial(Q=[0, 1], degree=1)
    assert (design.method, design.stability.verify()) == ("direct", True)


@pytest.mark.parametrize("solver", ["SCS", "CVXOPT"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "adjugate"},
        {"method": "lmi", "region": ppdq.sector(0.5)},
        {"method": "lmi", "rate": 1},
    ],
    ids=["adjugate", "sector", "rate"],
)
def test_other_solvers_design_too(solver, options):
    plant = ppdq.pdss(SPRING, [0, 1])
    design = plant.state_feedback_polynomial(solver=solver, degree=1, **options)
    assert design.stability.verify()
    assert stabilizability.stabilizes(plant, design.K)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lmi"},
        {"method": "adjugate"},
        {"rate": 60, "method": "lmi"},
        {"rate": 60, "method": "lqr"},
    ],
    ids=str,
)
def test_a_solver_that_fails_is_named(monkeypatch, options):
    def fail(*arguments, **keywords):
        raise cvxpy.SolverError("broke")

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    plant = ppdq.pdss([[0, 1], [-10 - 6 * k, -0.1]], [0, 1])
    with pytest.raises(ppdq.NoCertificateError, match="SCS failed") as caught:
        plant.state_feedback_polynomial(degree=4, R=100, solver="SCS", **options)
    assert "higher degree" not in str(caught.value)
    assert not caught.value.infeasible


@pytest.mark.parametrize(
    ("interval", "options"),
    [((2, 10), {}), ((0, 10), {}), ((5, 5.5), {"region": ppdq.sector(0.6), "memory_limit": 1})],
    ids=["lqr", "hautus", "direct"],
)
def test_a_design_stops_within_a_few_solves(clock, interval, options):
    clock.charge(control, "care")
    clock.charge(np.linalg, "svd")
    plant = ppdq.pdss(cases.BICYCLE, cases.BICYCLE_B, interval=interval)

    def design(limit):
        try:
            return plant.state_feedback_polynomial(time_limit=limit, **options)
        except ppdq.NotStabilizableError as error:
            return error

    outcomes = list(each_limit(clock, design, count=8))
    assert "time limit of 1 s" in str(outcomes[0])
    for outcome in outcomes:
        assert "time limit" in str(outcome) or outcome.stability.verify()


def test_a_second_riccati_solver_serves_a_pole_that_is_nearly_lost():
    assert stabilizability.JUDGES["a pole is nearly lost"][0](0) == "gain"
