"""Models that are typed with s and z: their values, their states, and what they refuse."""

import pickle

import control as ct
import loops
import numpy as np
import pytest
from loops import COLUMN_GAIN

import control_ppdq as ppdq

s, z = ppdq.pdtf("s"), ppdq.pdtf("z", dt=0.1)
k, T = ppdq.parameter("k", (1, 2)), ppdq.parameter("T", (0.5, 3))
block = ppdq.dynamic_uncertainty("block")
POINT, S0 = {"k": 1.3, "T": 0.7}, 0.3 + 1.1j
MASS = ct.ss([[0, 1], [-2, -3]], [[0], [1]], [[1, 0]], 0)
NAMED = "takes the parameters for constant"


def frozen(system):
    return system.at({name: POINT[name] for name in system.parameters})


def assert_as_on_numbers(write, states, variable=s, finish=lambda system: system):
    system = finish(write(variable, k, T))
    assert isinstance(system, ppdq.ParameterDependentStateSpace)
    assert system.nstates == states
    np.testing.assert_allclose(frozen(system)(S0), write(S0, **POINT), rtol=1e-10)
    return system


@pytest.mark.parametrize("variable", [s, ct.tf("s")], ids=["pdtf", "ct.tf"])
@pytest.mark.parametrize(
    ("write", "states"),
    [
        (lambda s, k, T: k / (T * s + 1), 1),
        (lambda s, k, T: (s + 1) / (T * s**2 + 2 * s + k), 2),
        (lambda s, k, T: (k + 1 / s + T * s) / (s + 2), 2),
        (lambda s, k, T: 1 / (s + k + 1 / (s + 1)), 2),
        (lambda s, k, T: (1 - T * s / (T * s + 1)) * s, 1),
        (lambda s, k, T: 1 / (k / (s + 1) + 1 / (s + T)) / s, 2),
        (lambda s, k, T: COLUMN_GAIN / (T * s + 1), 2),
        (lambda s, k, T: COLUMN_GAIN[:1] / (s - k), 1),
        (lambda s, k, T: np.linalg.inv(np.eye(2) * (s + T) - COLUMN_GAIN * k), 2),
    ],
)
def test_a_term_has_the_states_that_it_was_written_with(write, states, variable):
    assert_as_on_numbers(write, states, variable)


def test_numpy_evaluates_a_polynomial_at_s():
    assert_as_on_numbers(lambda s, k, T: T / np.polyval([1, 2, 3], s), 2)


def test_an_ideal_pid_meets_a_state_space_plant_on_either_side():
    for C in (ppdq.pid(2, 1, 3), ct.tf([3, 2, 1], [1, 0])):
        for L in (MASS * k * C, C * k * MASS, MASS * (k * C)):
            assert L.nstates == 3
            assert frozen(L)(S0) == pytest.approx(1.3 * MASS(S0) * (2 + 1 / S0 + 3 * S0))
        loop = ppdq.feedback(k * MASS, C)
        poles = np.roots([1, 3 + 3 * 1.3, 2 + 2 * 1.3, 1.3])
        np.testing.assert_allclose(np.sort(frozen(loop).poles()), np.sort(poles))


@pytest.mark.parametrize(
    "write",
    [
        lambda P, C, L: L / (1 + L),
        lambda P, C, L: 1 / (L + 1),
        lambda P, C, L: P * C / (1 + P * C),
        lambda P, C, L: C * P / (1 + P * C),
        lambda P, C, L: P / (1 + L),
        lambda P, C, L: (1 + L) ** -1 * P * C,
        lambda P, C, L: -L / (2 * (1 - -L)),
    ],
)
def test_a_quotient_by_one_plus_the_loop_is_the_feedback_loop(write):
    def loop(s, k, T):
        P, C = k / ((s - 1) * (0.01 * s + 1)), 4 + T / s + 0.1 * s
        return write(P, C, P * C)

    assert assert_as_on_numbers(loop, 3).robust_stability()


def test_a_loop_may_be_spelled_out_twice_be_nested_and_have_several_channels():
    def nested(s, k, T):
        inner = (k / s) / (1 + k / s)
        outer = inner * T / s
        return outer / (1 + outer)

    assert assert_as_on_numbers(nested, 2).robust_stability()
    P, C = k * np.array([[2, 1], [0, 3]]) / (s - 1), np.eye(2) * ppdq.pid(2, 1)
    S, expected = (np.eye(2) + P * C) ** -1, frozen(ppdq.feedback(P * C))(S0)
    for loop in (P * C * S, S * P * C):
        assert loop.nstates == 4
        np.testing.assert_allclose(frozen(loop)(S0), expected)
    assert (C * S * P).robust_stability()
    with pytest.warns(UserWarning, match=r"np.eye\(2\) \+ L"):
        1 / (1 + C)


@pytest.mark.parametrize(
    "write",
    [
        lambda P, C: P * C / (1 + P * C),
        lambda P, C: 1 / (1 + C * P),
        lambda P, C: ppdq.feedback(P, C),
        lambda P, C: P * (s - 1) / (s + 1),
        lambda P, C: P / P,
        lambda P, C: 1 / (s - 1) / (1 + 3 * P),
    ],
)
def test_a_pole_behind_the_zero_of_another_block_is_found(write):
    result = write(k / (s - 1), (s - 1) / (s + 2)).robust_stability()
    assert (result.status, result.witness.pole) == ("unstable", pytest.approx(1))


def test_an_array_of_terms_is_a_transfer_matrix():
    def column(s, k, T):
        return np.array([[1 / (s - 1)], [k / ((s - 1) * (s + 2))]]) * T

    plant = assert_as_on_numbers(column, 2, finish=ppdq.pdss)
    assert ppdq.feedback(plant, [[5, 0]]).robust_stability()
    assert (1 / (s + 1) * ppdq.pdtf([[ppdq.pid(1, k, 1), ppdq.pid(2, 1, T)]])).nstates == 2
    # Two things with states of their own stay two, and one input cannot steady both.
    pendulums = ppdq.pdtf([[ppdq.pdss(1, 1, k)], [ct.ss(1, 1, 1, 0)]])
    assert ppdq.feedback(pendulums, [[5, 0]]).robust_stability().status == "unstable"


@pytest.mark.parametrize("variable", [s, ct.tf("s")], ids=["pdtf", "ct.tf"])
def test_loops_with_blocks_and_delays(variable):
    tank = loops.flow_process(variable, k)
    assert frozen(tank)(0.01j) == pytest.approx(loops.flow_process(0.01j, 1.3))
    sensitivity = loops.pid_resonance(variable, k, block).at(k=1.3, block=0.4)
    assert sensitivity(S0) == pytest.approx(loops.pid_resonance(S0, 1.3, 0.4))


@pytest.mark.parametrize(
    ("write", "states"),
    [
        (lambda s, k, T: (k + T * s) * (np.exp(-T * s) / (s + 1) * np.exp(-s)), 1),
        (lambda s, k, T: 1 / (s**2 + k * s * np.exp(-T * s) + 1), 2),
        (lambda s, k, T: np.exp(-T * (s + k)) * np.exp(-0 * s) / s, 1),
    ],
)
def test_s_finds_its_way_around_a_delay(write, states):
    assert_as_on_numbers(write, states)


def test_connections_take_any_order():
    lag, gains = ct.tf(1, [1, 1]), np.diag([k, T])
    for name in ("feedback", "series", "parallel", "append"):
        for parts in ((2, k / s), (lag, k), (k, MASS), (lag, k / s), (gains, ct.append(MASS, lag))):
            numeric = [ct.ss(frozen(ppdq.pdss(ppdq.series(part) * k / k))) for part in parts]
            found = getattr(ppdq, name)(*parts, name="whole")
            np.testing.assert_allclose(
                frozen(found)(S0), getattr(ct, name)(*numeric)(S0), atol=1e-9
            )
            assert found.name == "whole"


def test_the_mends_for_arrays_of_formulas():
    M, plant = np.diag([k, T]), ct.append(MASS, MASS)
    np.testing.assert_allclose(
        np.linalg.inv(ppdq.ParametricMatrix(M))(POINT).diagonal(), [1 / 1.3, 1 / 0.7]
    )
    for system in (plant * ppdq.ParametricMatrix(M), ppdq.series(M, plant)):
        np.testing.assert_allclose(frozen(system)(S0), MASS(S0) * np.diag([1.3, 0.7]), atol=1e-14)


# Under a rate


def response(system, gain, u):
    t = np.linspace(0, 2, 201)
    return ct.forced_response(system.scheduled(gain, dt=0.01), t, u(t)).outputs[-1]


@pytest.mark.parametrize(
    ("system", "last"), [(k * (1 / s), 2), (k / s, 2), ((1 / s) * k, 1), (ppdq.pid(0, k), 1)]
)
def test_a_gain_stays_on_its_side_of_an_integrator(system, last):
    """The gain doubles after the input has ended, which only a gain on the output shows."""
    found = response(system, lambda t: 1 + (t > 1.5), lambda t: 1.0 * (t < 0.995))
    assert found == pytest.approx(last)


def test_a_rate_names_a_realization_that_leaves_out_a_derivative():
    plant = ppdq.pdss(-1, 1, k)
    assert NAMED in str((s * plant).robust_stability(rate=1))
    assert NAMED not in str((s * plant).robust_stability())
    for exact in (plant * s, (s + 1) / (T * s + 1), k / (T * s**2 + 5 * s + 1)):
        assert NAMED not in str(exact.robust_stability(rate=0.01))


def test_a_leading_coefficient_that_vanishes_is_a_gap():
    lag = 1 / (ppdq.parameter("tau", (0, 1)) * s + 1)
    with pytest.raises(ValueError, match="tau is zero at tau = 0"):
        lag.robust_stability()
    assert list(lag.stability_domain()) == [(0, np.inf)]


@pytest.mark.parametrize("speed", [1e-5, 1e6])
def test_a_high_order_proves_at_any_time_scale(speed):
    coefficients = np.poly(-np.arange(1, 9))
    expanded = sum(c * speed**i * s ** (8 - i) for i, c in enumerate(coefficients))
    G = 1000 * k * speed**8 / expanded
    assert np.linalg.cond(frozen(G).A) < 1e4
    assert ppdq.feedback(G).worst_case_norm().upper == pytest.approx(2000 / 42320, rel=2e-3)
    sections = frozen((s + k * speed) ** 6 / (s + 1e3 * speed) ** 6)
    assert sections(1e3j * speed) == pytest.approx(((1e3j + 1.3) / (1e3j + 1e3)) ** 6)


# minreal


@pytest.mark.parametrize(
    ("write", "states"),
    [
        (lambda s, k, T: 1 / (1 + k / s) * (1 / s), 1),
        (lambda s, k, T: (1 / s) * (1 / (1 + (k + 1 / s) / (T * s + 1))), 2),
        (lambda s, k, T: 1 / (1 + np.exp(-s) / (T * s + 1) * (k + 1 / s)) * (1 / s), 2),
        (lambda s, k, T: (s - np.sqrt(k)) / (s**2 + T) / (s - np.sqrt(k)), 2),
        (lambda s, k, T: (T * s + 1) / (T * s + 1) * k, 0),
        (lambda s, k, T: np.ones((2, 2)) * k / (s + T), 1),
        (lambda s, k, T: (s + k) / (s + 1.3), 1),
        (lambda s, k, T: (s + abs(k - 1.5)) / (s + k - 1.5), 1),
        (lambda s, k, T: k * (s + 1) / (s + 1 + 1e-15), 1),
    ],
)
def test_minreal_removes_what_cancels_for_all_values(write, states):
    assert_as_on_numbers(write, states, finish=lambda system: system.minreal())


def test_minreal_divides_by_nothing_that_vanishes():
    gain = ppdq.parameter("g", (-1, 1))
    for total in (gain / (s + 1) + k / (s + 1), k / (s + 1) + gain / (s + 1)):
        assert total.minreal().nstates == 1
        assert total.minreal().worst_case_norm().upper == pytest.approx(3, rel=2e-3)


def test_the_error_on_a_norm_names_minreal_only_where_poles_cancel():
    weighted = 1 / (1 + k / s) * (1 / s)
    with pytest.raises(ppdq.UnstableError, match=r"no finite norm.*\.minreal\(\)"):
        weighted.worst_case_norm()
    assert weighted.minreal().worst_case_norm().upper == pytest.approx(1, rel=2e-3)
    with pytest.raises(ppdq.UnstableError) as caught:
        (k / s).worst_case_norm()
    assert "minreal" not in str(caught.value)


# Errors


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: (T * s + 1).robust_stability(), "improper"),
        (lambda: ppdq.pid(1, 1, 1).A, "improper"),
        (lambda: ppdq.pdss(z), "improper.*z"),
        (lambda: ppdq.interconnect([k * s], inplist=[(0, 0)], outlist=[(0, 0)]), "improper"),
        (lambda: (s * block).worst_case_norm(), "improper.*block"),
        (lambda: 1 / (s + 1) / z, "in s.*in z"),
        (lambda: z + ppdq.pdtf("z", dt=0.2), "time bases"),
        (lambda: ppdq.pdtf("s", dt=0.1), "continuous time"),
        (lambda: ppdq.pdtf("z", dt=0), "discrete time"),
        (lambda: ppdq.pdtf("x"), '"s" or "z"'),
        (lambda: 1 / (k * s - s * k), "no inverse"),
        (lambda: 1 / np.exp(-s), "holds a delay"),
        (lambda: np.exp(-(s**2)), "-L \\* s"),
        (lambda: np.exp(k * s), "negative"),
        (lambda: ppdq.pid(np.eye(2), np.eye(3)), "one shape"),
        (lambda: (s * np.eye(2)) @ (s * np.eye(3)), "series"),
        (lambda: ppdq.pdtf([[s, 1], [s]]), "rows of one length"),
    ],
)
def test_errors_name_the_cause(use, message):
    with pytest.raises(ValueError, match=message):
        use()


def test_a_flat_list_of_systems_is_not_guessed_to_be_a_row():
    with pytest.raises(TypeError, match="separate arguments"):
        ppdq.series([k / s, 1 / s])
    with pytest.raises(TypeError, match="mix lists"):
        ppdq.pdtf([1, 2], s + 1)


def test_where_python_control_runs_first_the_error_gives_the_mend():
    G = ct.tf(1, [1, 1])
    for use, mend in [
        (lambda: G * (k / s), r"pdtf\(G\) \* sys"),
        (lambda: G + block, r"pdtf\(G\) \+ sys"),
        (lambda: ct.series(k / s, G), "ppdq.series"),
        (lambda: ct.feedback(MASS, k / s), "ppdq.feedback"),
    ]:
        with pytest.raises(ppdq.ParameterNotFixedError, match=mend):
            use()
    with pytest.raises(TypeError) as caught:
        G / k
    assert "G * (1 / k)" in str(caught.value.__context__)
    with pytest.warns(UserWarning, match="drops the poles that cancel"):
        G * ((s - 1) / (s + 1) / (s - 1))


def test_an_improper_term_prints_pickles_and_serves_as_a_transfer_function():
    term = pickle.loads(pickle.dumps(T * s + k))
    assert "T*s + k" in repr(term)
    assert term.at(POINT)(S0) == pytest.approx(0.7 * S0 + 1.3)
    ideal = ct.tf(ppdq.pid(1, 2, 3, inputs="e"))
    assert (ideal.num[0][0].tolist(), ideal.input_labels) == ([3, 1, 2], ["e"])


def test_a_system_that_was_changed_is_read_as_it_is_now():
    P = 1 / (ppdq.pdtf("z") - 0.5)
    P.dt = 0.5
    assert (P * (k / (ppdq.pdtf("z") + 1)) * ppdq.pdtf("z")).dt == 0.5


LAGS = np.array([[16.7, 21.0], [10.9, 14.4]])


@pytest.mark.parametrize(
    "write",
    [
        lambda: COLUMN_GAIN / (LAGS * s + 1),
        lambda: k * COLUMN_GAIN / (LAGS * ct.tf("s") + 1),
        lambda: COLUMN_GAIN[0] / (LAGS[0] * s + 1),
        lambda: 1 / (z - LAGS),
        lambda: COLUMN_GAIN / (s * (T * LAGS * s + 1)),
        lambda: COLUMN_GAIN / ((LAGS * s + 1) / (s + 1)),
        lambda: COLUMN_GAIN / (LAGS * s),
    ],
)
def test_dividing_by_a_matrix_of_polynomials_is_refused(write):
    with pytest.raises(TypeError, match="entry by entry or be a matrix inverse"):
        write()


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: (LAGS * s + 1) ** -1, "matrix inverse"),
        (lambda: (1 + LAGS * s + LAGS * s**2) ** -1, "matrix inverse"),
        (lambda: COLUMN_GAIN * (LAGS * s + 1) / (s + k), "matrix product"),
        (lambda: COLUMN_GAIN / (s + k) / LAGS, "reciprocals"),
        (lambda: COLUMN_GAIN / (s + 1) / (k * LAGS), "reciprocals"),
    ],
)
def test_what_numpy_would_do_entry_by_entry_draws_a_warning(write, message):
    with pytest.warns(UserWarning, match=message):
        write()


@pytest.mark.parametrize("function", [np.transpose, np.sum, np.linalg.det])
def test_numpy_does_not_hand_a_matrix_of_terms_back_unchanged(function):
    with pytest.raises(TypeError, match=r"sys\[i, j\]"):
        function(COLUMN_GAIN / (s + k))


@pytest.mark.parametrize(
    "flat", [lambda k: [0, k], lambda k: np.array([1, 2]) * k, lambda k: (1, 2)]
)
def test_a_flat_vector_on_the_right_is_a_column(flat):
    def resolvent(s, k, T):
        return np.array([1, 3]) @ np.linalg.inv(s * np.eye(2) - T * COLUMN_GAIN) @ flat(k)

    assert_as_on_numbers(resolvent, 2)


def test_a_power_of_e_is_a_delay():
    np.testing.assert_allclose((np.e ** (-2 * s))(S0), np.exp(-2 * S0))
    with pytest.raises(TypeError, match=r"np\.exp"):
        2**s


def test_a_loop_stands_in_the_place_of_its_blocks_when_parameters_vary():
    def response(system):
        times = np.linspace(0, 2, 41)
        varying = system.scheduled(lambda t: 1.5 + 0.5 * np.sin(3 * t), dt=0.05)
        return ct.forced_response(varying, times, np.ones(41)).outputs

    P, C, K = 1 / (s + 1), 2 / (s + 3), 2 / (s + k)
    np.testing.assert_allclose(response(P * k / (1 + P * C)), response(ppdq.feedback(P, C) * k))
    np.testing.assert_allclose(response(K * P / (1 + P * K)), response(ppdq.feedback(K * P)))
    assert NAMED in str((P * k / (1 + P * C)).robust_stability(rate=1))
    assert NAMED not in str((k * P / (1 + P * K)).robust_stability(rate=1))


def test_minreal_with_a_tolerance_says_to_leave_it_out():
    with pytest.raises(ppdq.ParameterNotFixedError, match="Leave tol out"):
        (k * s / (s * (s + 1))).minreal(1e-6)


@pytest.mark.parametrize("variable", [s, z], ids=["s", "z"])
def test_an_outer_loop_with_no_states_of_its_own_adds_none(variable):
    def cascade(s, k, T):
        loop = 1 / (s - T)
        for gain in (1, k, T):
            loop = gain * loop / (1 + gain * loop)
        return loop

    assert_as_on_numbers(cascade, 1, variable)


def test_a_data_frame_on_the_left_is_a_gain():
    frame = pytest.importorskip("pandas").DataFrame(LAGS)
    for system in (frame / (s + k), frame * (1 / (s + k))):
        np.testing.assert_allclose(frozen(system)(S0), LAGS / (S0 + POINT["k"]))
