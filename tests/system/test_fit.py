"""Models from functions, tables, SymPy and discretization."""

import control as ct
import numpy as np
import pytest
import sympy
from cases import BICYCLE, BICYCLE_B, SPRING
from scipy.integrate import solve_ivp

import control_ppdq as ppdq

fit = ppdq.ParameterDependentStateSpace.fit
v, w = sympy.symbols("v w")


def vehicle(speed, m=1500, J=2500, a=1.2, b=1.5, front=8e4, rear=9e4):
    """Return the single-track model, in the errors of lane offset and heading."""
    total, moment, inertia = front + rear, b * rear - a * front, a**2 * front + b**2 * rear
    A = [
        [0, 1, 0, 0],
        [0, -total / (m * speed), total / m, moment / (m * speed)],
        [0, 0, 0, 1],
        [0, moment / (J * speed), -moment / J, -inertia / (J * speed)],
    ]
    return ct.ss(A, [[0], [front / m], [0], [a * front / J]], np.eye(4), 0, inputs="steer")


def test_a_vehicle_through_fit_design_and_simulation():
    car = fit(vehicle, (10, 40), parameter="v")
    assert (car.fit_error <= 1e-8, car.input_labels) == (True, ["steer"])
    for speed in np.linspace(10, 40, 23):
        np.testing.assert_allclose(car.at(speed).A, vehicle(speed).A, rtol=1e-7)
    design = car.state_feedback_polynomial()
    assert design.stability.verify()
    assert design.closed_loop.fit_error == ppdq.pdss(car).fit_error == car.fit_error > 0

    def true_loop(t, x):
        plant = vehicle(10 + 6 * t)
        return (plant.A - plant.B @ design.K(10 + 6 * t)) @ x

    t, x0 = np.linspace(0, 5, 501), [1, 0, 0, 0]
    found = ct.forced_response(design.closed_loop.scheduled(([0, 5], [10, 40]), dt=0.01), t, 0, x0)
    expected = solve_ivp(true_loop, (0, 5), x0, "LSODA", t, rtol=1e-7, atol=1e-9).y
    np.testing.assert_allclose(found.states, expected, atol=1e-3)
    assert abs(found.states[0, -1]) < 0.05


def test_a_polynomial_model_is_recovered_at_its_degree():
    bike = ppdq.pdss(BICYCLE, BICYCLE_B)
    for found in (fit(bike.at, (2, 10)), fit({s: bike.at(s) for s in (10, 2, 3, 7)})):
        assert ([M.degree for M in found.matrices], found.interval) == ([2, 0, 0, 0], (2, 10))
        np.testing.assert_allclose(found.matrices.A.power_coefficients(), BICYCLE, atol=1e-10)


def test_the_error_of_a_low_degree_is_reported():
    lag = fit(lambda s: ct.ss(-1 / s, 1, 1, 0), (1, 5), degree=3)
    grid = np.linspace(1, 5, 1001)
    worst = abs(lag.matrices.A(grid).ravel() * grid + 1).max()
    assert lag.fit_error == pytest.approx(worst, rel=0.02)


@pytest.mark.parametrize("other", [(1, 400), (35, 400), (39, 45)])
@pytest.mark.filterwarnings("ignore:rho has the two ranges")
def test_fits_on_different_intervals_connect_accurately(other):
    G = fit(vehicle, (10, 40), degree=30)
    H = fit(lambda s: ct.ss(-1 / s, 1 / s, 1, 0), other, degree=40)
    np.testing.assert_allclose((G * H).at(39.5)(1j), (G.at(39.5) * H.at(39.5))(1j), rtol=1e-9)


def test_one_point():
    for found in (fit(vehicle, (20, 20)), fit({20: vehicle(20)})):
        np.testing.assert_array_equal(found.A, vehicle(20).A)


def test_doubtful_fits_warn_at_the_caller():
    with pytest.warns(UserWarning, match="smooth") as rough:
        fit(lambda s: ct.ss(-abs(s), 1, 1, 0), (-1, 1))
    with pytest.warns(UserWarning, match="extrapolated") as beyond:
        fit({10: vehicle(10), 20: vehicle(20)}, (10, 30))
    assert rough[0].filename == beyond[0].filename == __file__


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda: fit(vehicle), TypeError, "interval"),
        (lambda: fit({}), ValueError, "empty"),
        (lambda: fit(vehicle(10), (1, 2)), TypeError, "function"),
        (lambda: fit({1: vehicle(1), 2: ct.ss(1, 1, 1, 0)}), ct.ControlDimension, "size"),
        (lambda: fit({1: vehicle(1), 2: vehicle(2)}, degree=2), ValueError, "3 systems"),
        (lambda: fit(lambda s: ct.ss(np.nan, 1, 1, 0), (1, 2)), ValueError, "NaN"),
        (lambda: ppdq.pdss(SPRING, dt=1).sample(1), ValueError, "already discrete"),
        (lambda: ppdq.pdss([[v, 1], [1]]), ValueError, "different shapes"),
        (lambda: ppdq.pdss([[v, "1"], [1, 1]]), TypeError, "A must hold"),
        (lambda: ppdq.pdss(sympy.I * v), ValueError, "complex"),
        (lambda: ppdq.pdss((1 + v) ** 10**6), ppdq.ProblemTooLargeError, "limit"),
    ],
)
def test_errors(use, error, message):
    with pytest.raises(error, match=message):
        use()


@pytest.mark.parametrize("method", ["euler", "zoh", "tustin", "backward_diff"])
def test_discretization(method):
    spring = ppdq.pdss(SPRING, [0, 1], [1, 0], interval=(0, 10), inputs="force")
    sampled = ct.c2d(spring, 0.1, method)
    assert (sampled.dt, sampled.interval, sampled.input_labels) == (0.1, (0, 10), ["force"])
    assert sampled.fit_error == 0
    for k in (0, 3.3, 10):
        expected = ct.ssdata(ct.c2d(spring.at(k), 0.1, method))
        for found, matrix in zip(ct.ssdata(sampled.at(k)), expected, strict=True):
            np.testing.assert_allclose(found, matrix, atol=1e-9)


@pytest.mark.parametrize("form", [sympy.Matrix, sympy.ImmutableMatrix, list, np.array])
def test_sympy(form):
    A = form([[0, 1.5], [-((1 + v) ** 2), (v**2 - 1) / (v - 1)]])
    system = ppdq.pdss(A, form([0, v / 3]), [sympy.sqrt(2), 0])
    assert (system.parameter, ppdq.pdss(A, parameter="rho").parameter) == ("v", "rho")
    np.testing.assert_allclose(system.at(2).A, [[0, 1.5], [-9, 3]])
    assert system.sample(0.1, "tustin").at(1).isdtime()
    np.testing.assert_allclose(system.at(2).B, [[0], [2 / 3]])
    np.testing.assert_allclose(system.C, [[2**0.5, 0]])


def test_sympy_coefficients():
    system = ppdq.pdss([sympy.Matrix(M) for M in SPRING])
    np.testing.assert_array_equal(system.matrices.A.coefficients, SPRING)


@pytest.mark.filterwarnings("ignore:rho has the two ranges")
def test_the_coefficients_of_connected_fits_hold_on_their_common_range():
    def lag(v):
        return ct.ss(-1 / v, 1 / v, np.sin(v / 9), 0)

    G, H = (fit(lag, span, degree=40) for span in [(10, 40), (39, 70)])
    np.testing.assert_allclose((G * H).matrices.A(39.5), (lag(39.5) * lag(39.5)).A, rtol=1e-9)
