"""Fixed-order robust controllers, judged by python-control's own closed loops."""

import copy
import itertools
import pickle

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq import ControllerTemplate, PolynomialMatrix, disk, half_plane, sector

s = ppdq.parameter()
BOX = {"z": (0.9, 1.1), "T": (-1.1, -0.9), "K": (0.9, 1.1)}
LAG_BOX = {"gain": (1, 2), "pole": (0.5, 1)}


def process(z, T, K):
    """Section 5 of Henrion et al."""
    return ct.tf([K], np.polymul([T, 1], [1, 2 * z, 1]))


def lag(gain, pole):
    return ct.tf([gain], [1, -pole])


LAGS = ppdq.box_vertices(lag, LAG_BOX)


def grid_poles(model, box, controller, count=3):
    points = itertools.product(*(np.linspace(*span, count) for span in box.values()))
    return np.concatenate([ct.feedback(model(*p) * controller).poles() for p in points])


@pytest.mark.parametrize("initial", [[8, 4, 1], [8.75, 3.75, 0.625], None])
def test_the_papers_pid(initial):
    design = ppdq.robust_controller(
        ppdq.box_vertices(process, BOX),
        "pid",
        region=half_plane(-0.1),
        initial=initial and -ct.tf(initial, [1, 0]),
    )
    assert grid_poles(process, BOX, design.controller, 5).real.max() < -0.1
    np.testing.assert_array_equal(design.controller.den_array[0, 0], [1, 0])
    assert design.stability.verify(exact=True)
    assert initial is None or design.iterations == 1


def test_a_poor_central_polynomial_is_improved():
    plants = ppdq.box_vertices(process, BOX)
    design = ppdq.robust_controller(plants, "pid", central=(s + 0.2) ** 4)
    assert design.iterations > 1
    assert design.abandoned is None
    assert "search" not in repr(design)
    assert grid_poles(process, BOX, design.controller).real.max() < 0


@pytest.mark.parametrize(
    "start", [{"central": (s + 1.2) ** 2}, {"initial": ct.tf([2.1, 0.96], [1, 0])}]
)
def test_a_start_that_leads_nowhere_is_disclosed(start):
    design = ppdq.robust_controller(LAGS, "pi", region=disk(-4, 3), **start)
    assert [design.abandoned] == list(start)
    assert f"search since {design.abandoned}= led to none" in repr(design)
    assert np.abs(grid_poles(lag, LAG_BOX, design.controller) + 4).max() < 3
    assert ppdq.robust_controller(LAGS, "pi").abandoned is None


def test_an_initial_controller_of_lower_order():
    design = ppdq.robust_controller(LAGS, 1, initial=ct.tf(2, 1))
    assert (design.iterations, design.abandoned, design.X.degree) == (1, None, 1)
    assert grid_poles(lag, LAG_BOX, design.controller).real.max() < 0


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_of_the_central_polynomial_does_not_matter(sign):
    # The free derivative gain reaches the leading coefficient, and the bound keeps that positive.
    template = ControllerTemplate(X=[0, 1], Y=[None, None, (0, 1)])
    design = ppdq.robust_controller(LAGS, template, central=sign * (s + 1) ** 2)
    assert design.abandoned is None
    assert grid_poles(lag, LAG_BOX, design.controller).real.max() < 0


def test_a_controller_that_python_control_cannot_hold_is_a_fraction():
    plants = [(np.eye(2), (s - k) * np.eye(2)) for k in (1, 2)]
    X = [[[1, 1], [0, 1]]]
    design = ppdq.robust_controller(plants, ControllerTemplate(X, [None, np.zeros((2, 2))]))
    gain = np.linalg.solve(X[0], design.Y(0))
    np.testing.assert_array_equal(design.controller[1](0), X[0])
    assert np.linalg.eigvals(gain).real.min() > 2
    static = ppdq.robust_controller(plants, ControllerTemplate(X, [None])).controller
    assert np.linalg.eigvals(static.D).real.min() > 2


@pytest.mark.parametrize("region", [disk(-4, 3), half_plane(-1) & sector(0.8)], ids=repr)
def test_regions(region):
    design = ppdq.robust_controller(LAGS, "pi", region=region)
    assert region.excess(grid_poles(lag, LAG_BOX, design.controller)).max() < 0
    assert pickle.loads(pickle.dumps(design)).stability.verify()


@pytest.mark.parametrize("speed", [1e-3, 1, 1e4])
def test_a_given_order_in_any_unit_of_time(speed):
    def pendulum(gain, pole):
        return ct.tf([gain * 1e-3 * speed**2], [1, 0, -pole * speed**2])

    design = ppdq.robust_controller(ppdq.box_vertices(pendulum, LAG_BOX), 1)
    assert design.X.degree == 1
    assert grid_poles(pendulum, LAG_BOX, design.controller).real.max() < 0


@pytest.mark.parametrize("structure", ["pi", "pid", 0, 1])
def test_discrete_time(structure):
    def sampled(gain, pole):
        return ct.tf([gain], [1, -pole - 0.2], 0.1)

    design = ppdq.robust_controller(ppdq.box_vertices(sampled, LAG_BOX), structure)
    assert design.controller.dt == 0.1
    assert np.abs(grid_poles(sampled, LAG_BOX, design.controller)).max() < 1
    assert isinstance(structure, int) or design.X(1.0).item() == 0


@pytest.mark.parametrize("structure", [0, 1, "pi"])
def test_a_mimo_plant_whose_matrices_do_not_commute(structure):
    def matrices(a, b):
        return np.array([[a, 4], [0, 0.5]]), np.array([[0.2, b], [-1, 3]])

    def plant(a, b):
        F, H = matrices(a, b)
        return PolynomialMatrix(H), PolynomialMatrix([-F, np.eye(2)])

    box = {"a": (0.5, 1.5), "b": (1, 1.5)}
    design = ppdq.robust_controller(ppdq.box_vertices(plant, box), structure, region=half_plane(-1))
    if structure == "pi":
        kI, kP = design.Y.coefficients
        controller = ct.ss(np.zeros((2, 2)), np.eye(2), kI, kP)
    else:
        controller = ct.ss(design.controller)
    np.testing.assert_allclose(design.controller(2j), controller(2j))
    np.testing.assert_allclose(design.X(2j) @ controller(2j), design.Y(2j), atol=1e-8)
    for twin in (pickle.loads(pickle.dumps(design)), copy.copy(design), copy.deepcopy(design)):
        assert vars(twin).keys() == vars(design).keys()
        assert type(twin.controller) is type(design.controller)
        np.testing.assert_array_equal(twin.controller(2j), design.controller(2j))
        assert twin.stability.verify()
    for a, b in itertools.product(*(np.linspace(*span, 4) for span in box.values())):
        F, H = matrices(a, b)
        assert np.abs(F @ H - H @ F).max() > 1
        assert ct.feedback(ct.ss(F, np.eye(2), H, 0), controller).poles().real.max() < -1


def test_a_plant_with_more_outputs_than_inputs():
    plants = [(PolynomialMatrix([[1], [s]]), s**2 - k) for k in (1, 3)]
    gain = ppdq.robust_controller(plants, 0).controller(0).real
    # s² + gain[1] s + gain[0] - k
    assert (gain.ravel() > [3, 0]).all()


def test_a_template_keeps_its_fixed_and_bounded_coefficients():
    template = ControllerTemplate(X=[0, 1], Y=[0.25, (1.2, 1.5)])
    design = ppdq.robust_controller(LAGS, template)
    kI, kP = design.Y.coefficients.ravel()
    assert kI == 0.25
    assert 1.2 <= kP <= 1.5
    assert grid_poles(lag, LAG_BOX, design.controller).real.max() < 0


def test_the_users_constraints_hold():
    design = ppdq.robust_controller(
        LAGS, "pi", constraints=lambda X, Y: [Y[0] == 3 * Y[1], Y[1] <= 1.3 * X[1]]
    )
    kI, kP = design.Y.coefficients.ravel()
    assert kI == pytest.approx(3 * kP, abs=1e-6)
    assert 1 < kP <= 1.3 + 1e-6


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"structure": ControllerTemplate(X=[1], Y=[(0, 0.99)])}, "higher order"),
        ({"structure": 0, "constraints": lambda X, Y: [Y[0] <= 0.99]}, "higher order"),
        ({"structure": 0, "constraints": lambda X, Y: [Y[0] <= 2, Y[0] >= 3]}, "can be met"),
        ({"structure": "pi", "time_limit": 1e-9}, "raise time_limit"),
    ],
)
def test_limits_that_no_controller_meets_give_not_found(options, advice):
    with pytest.raises(ppdq.NoCertificateError, match=f"not found.*{advice}"):
        ppdq.robust_controller(LAGS, **options)


def test_a_central_polynomial_outside_the_region_is_refused():
    with pytest.raises(ValueError, match=r"central has the root -0\.5"):
        ppdq.robust_controller(LAGS, "pi", region=half_plane(-1), central=(s + 0.5) * (s + 2))
    with pytest.raises(ValueError, match=r"initial.*outside the region"):
        ppdq.robust_controller(LAGS, "pi", initial=ct.tf([-1, 1], [1, 0]))


def test_state_space_plants_are_refused_since_their_polynomials_do_not_mix_alike():
    plants = ppdq.box_vertices(lambda a: ct.ss([[0, a], [a, 0]], [0, 1], [1, 0], 0), {"a": (1, 2)})
    with pytest.raises(TypeError, match="transfer functions"):
        ppdq.robust_controller(plants, 1)


def test_a_box_of_plain_pairs():
    plants = ppdq.box_vertices(lambda gain, pole: ([gain], [-pole, 1]), LAG_BOX)
    assert ppdq.robust_controller(plants, 0).Y(0).item() > 1


@pytest.mark.parametrize(
    ("plants", "options", "error", "text"),
    [
        (LAGS, {"structure": "lead"}, ValueError, "structure"),
        (LAGS, {"structure": -1}, ValueError, "order"),
        (LAGS, {"structure": ControllerTemplate([1], [2])}, ValueError, "no coefficient free"),
        (LAGS, {"structure": ControllerTemplate([1], [[0, 2]])}, ct.ControlDimension, "tuple"),
        (LAGS, {"initial": LAGS[0], "central": s + 1}, ValueError, "only one"),
        (LAGS, {"central": s + 1}, ValueError, "degree 2"),
        (LAGS, {"constraints": []}, TypeError, "function"),
        (LAGS, {"constraints": lambda X, Y: None}, TypeError, "CVXPY constraints"),
        ([LAGS[0], LAGS[0] ** 2], {}, ValueError, "same degree"),
        ([(np.ones((1, 1, 2)), s)], {}, ct.ControlDimension, "as wide as B"),
        ([3], {}, TypeError, "pair"),
    ],
)
def test_bad_input(plants, options, error, text):
    with pytest.raises(error, match=text):
        ppdq.robust_controller(plants, **{"structure": "pi", **options})


def test_a_fast_pole_of_the_plant_does_not_call_for_a_huge_gain():
    def motor(J, R):
        return ct.tf([0.027], [*np.polyadd(np.polymul([J, 3.5e-6], [2.75e-6, R]), 0.027**2), 0])

    box = {"J": (3e-6, 6e-6), "R": (3, 5)}
    design = ppdq.robust_controller(ppdq.box_vertices(motor, box), "pid", region=half_plane(-50))
    assert grid_poles(motor, box, design.controller).real.max() < -50
    assert np.abs(design.Y.coefficients).max() < 1e5


def test_a_denominator_with_columns_of_unequal_degree():
    plants = [(np.eye(2), PolynomialMatrix([[s**2 - k, 1], [s, s - 1]])) for k in (1, 2)]
    controller = ct.ss(ppdq.robust_controller(plants, 1, region=half_plane(-0.5)).controller)
    for k in (1, 1.5, 2):
        # The states are y1, its derivative, and y2.
        A, B = [[0, 1, 0], [k, 0, -1], [0, -1, 1]], np.eye(3)[:, 1:]
        loop = ct.feedback(ct.ss(A, B, np.eye(3)[::2], 0), controller)
        assert loop.poles().real.max() < -0.5


def test_a_plant_that_the_first_descent_does_not_stabilize():
    num, den = [-124, 7.3, -57.8, 78, -200], [1, 4.71, -91, 11.9, -32.3, 79, -139]
    plants = [gain * ct.tf(num, den) for gain in (1, 1.001)]
    controller = ppdq.robust_controller(plants, 1).controller
    assert max(ct.feedback(plant * controller).poles().real.max() for plant in plants) < 0


def test_random_starts_lead_to_a_pid_of_lower_gain():
    """From pole placements alone, the derivative gain is 7.8."""
    plants = ppdq.box_vertices(process, BOX)
    controller = ppdq.robust_controller(plants, "pid", region=half_plane(-0.1)).controller
    assert np.abs(controller.num[0][0]).max() < 5
    assert grid_poles(process, BOX, controller).real.max() < -0.1
