"""Blocks and delays: fixing, replacing and sampling them, and what is refused."""

import inspect
import math

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_ppdq as ppdq

System = ppdq.ParameterDependentStateSpace
LAG, HELD = ct.ss(-1, 1, 2, 0), ct.ss(0.5, 1, 2, 0, 0.1)
L, k = ppdq.parameter("L", (0, 2)), ppdq.parameter("k", (1, 3))
d, wide = ppdq.dynamic_uncertainty("d"), ppdq.dynamic_uncertainty("wide", (1, 2), bound=0.5)
S = 0.3 + 0.9j


def test_a_system_names_what_it_holds_and_counts_true_states():
    system = wide * ct.append(d * LAG, ppdq.delay(L / k) * d)
    assert (system.nstates, system.parameters) == (1, {"L": (0, 2), "k": (1, 3)})
    for text in (repr(system), str(system), system._repr_html_()):
        assert "the 1x2 block wide of norm up to 0.5" in text
        assert "a delay of L/k" in text
    assert repr(system).count("block d ") == 1
    assert d.parameters == ppdq.delay(1).parameters == {}


@pytest.mark.parametrize(
    ("shape", "value", "expected"),
    [
        ((1, 1), -0.5, [[-0.5]]),
        ((2, 2), 0.5, np.eye(2) / 2),
        ((2, 1), 0, [[0], [0]]),
        ((2, 1), [1, 2], [[1], [2]]),
        ((1, 2), [[1, 2]], [[1, 2]]),
        ((1, 1), ct.tf(1, [1, 1]), [[1 / (S + 1)]]),
    ],
)
def test_at_puts_a_value_in_the_place_of_a_block(shape, value, expected):
    block = ppdq.dynamic_uncertainty("x", shape, inputs=["a", "b"][: shape[1]])
    for fixed in (block.at(x=value), block.at({"x": value}), block.at(value)):
        assert type(fixed) is ct.StateSpace
        assert fixed.input_labels == block.input_labels
        assert fixed(S, squeeze=False) == pytest.approx(np.array(expected))


def test_a_block_may_be_given_a_system_with_parameters_and_delays():
    assert (d * LAG).at(d=k).at(k=2)(S) == pytest.approx(2 * LAG(S))
    loop = ct.feedback(d * LAG).at(d=k * ppdq.delay(L))
    assert loop.parameters == {"k": (1, 3), "L": (0, 2)}
    gain = 2 * np.exp(-0.5 * S) * LAG(S)
    assert loop.at(k=2, L=0.5)(S) == pytest.approx(gain / (1 + gain))


def test_a_delay_of_zero_is_gone():
    assert ct.feedback(ppdq.delay(L) * LAG).at(L=0).poles() == pytest.approx([-3])
    assert (ppdq.delay(0) * LAG).poles() == pytest.approx([-1])


def test_renaming_the_parameter_reaches_the_delay():
    system = ppdq.pdss(
        ppdq.delay(ppdq.parameter() + 1), parameter="tau", interval=(0, 1), nominal=1
    )
    assert system(S) == system.at(tau=1)(S) == pytest.approx(np.exp(-2 * S))


def test_a_fixed_delay_has_a_frequency_response_on_its_own_scale():
    response = ct.frequency_response(ppdq.delay(300) * ct.tf(1, [1000, 1]))
    s = 1j * response.omega
    assert response.omega[0] < 1e-3
    assert response.omega[-1] < 1
    assert response.frdata.ravel() == pytest.approx(np.exp(-300 * s) / (1000 * s + 1))
    at_once = ct.frequency_response(ppdq.pdss(ppdq.delay(L) * LAG, nominal=0))
    assert at_once.frdata.ravel() == pytest.approx(LAG(1j * at_once.omega))
    with pytest.warns(UserWarning, match="pole at 0"):
        assert np.isinf((ppdq.delay(1) * ct.tf(1, [1, 0]))(0))


@pytest.mark.parametrize("order", [0, 1, 4])
def test_pade_is_python_controls_and_is_named(order):
    system = ct.feedback((1 + 0.1 * d) * ppdq.delay(0.1 + L / 10) * LAG).pade(order)
    approximant = ct.tf(*ct.pade(0.2, order))
    assert system.at(L=1, d=0)(S) == pytest.approx(ct.feedback(approximant * LAG)(S))
    assert f"a Padé approximant of order {order}" in str(system.at(d=0).robust_stability())


def test_an_approximant_of_no_delay_points_to_the_true_one():
    for system in (ppdq.pade(L, 4) * LAG, (ppdq.delay(L) * LAG).pade(4)):
        for call in (system.robust_stability, lambda system=system: system.at(0)):
            with pytest.raises(ValueError, match=r"L is zero.*delay\(L\) takes it"):
                call()


def test_a_fit_beside_a_delay_stays_named():
    fitted = System.fit(lambda v: ct.ss(-1 / v, 1, 1, 0), (2, 3), parameter="v")
    loop = ct.feedback(fitted * ppdq.delay(0.1))
    for system in (loop.pade(2), loop.at(v=2.5).pade(2)):
        assert "polynomial fit" in str(system.robust_stability())


# Discrete time


def test_a_delay_in_discrete_time_is_whole_periods():
    systems = [
        ppdq.delay(0.3) * HELD,
        ppdq.pdss(ppdq.delay(0.3), dt=0.1) * HELD,
        ppdq.delay(3, dt=True) * HELD,
        ppdq.interconnect([HELD, ppdq.delay(0.3)], [[(1, 0), (0, 0)]], [(0, 0)], [(1, 0)]),
    ]
    for system in systems:
        assert (system.nstates, system.dt) == (4, 0.1)
        assert system(S) == pytest.approx(HELD(S) / S**3)


def held_response(system, Ts, count=12, finer=20):
    """Simulate a held input on a finer grid, on which every delay is a whole number of steps."""
    u = np.random.default_rng(0).normal(size=count)
    response = np.zeros(count * finer)
    for G, length in system:
        fine = ct.c2d(G, Ts / finer)
        y = scipy.signal.dlsim((*ct.ssdata(fine), 1), np.repeat(u, finer))[1].ravel()
        response += np.append(np.zeros(round(length / fine.dt)), y)[: len(y)]
    return u, response[::finer]


@pytest.mark.parametrize("length", [0.03, 0.2, 0.3, 0.27])
@pytest.mark.parametrize("is_at_input", [False, True])
def test_the_hold_keeps_delays_at_inputs_and_outputs(length, is_at_input):
    G = ct.ss([[-1, 4], [-4, -2]], [[0.5], [1]], [[1, 2]], 0.7)
    plant = ppdq.pdss(G) * ppdq.delay(length) if is_at_input else ppdq.delay(length) * G
    held = (k * plant + ppdq.delay(0.1) * LAG).sample(0.1).at(k=2)
    u, expected = held_response([(2 * G, length), (LAG, 0.1)], 0.1)
    assert ct.forced_response(held, inputs=u).outputs == pytest.approx(expected, abs=1e-12)
    assert held.nstates == 4 + math.ceil(length / 0.1 - 1e-9)


def test_tustins_rule_keeps_a_block():
    G, system = ct.ss(-2, 1, 1, 0.3), ct.feedback((1 + d) * LAG)
    sampled = system.sample(0.1, "tustin").at(d=G.sample(0.1, "tustin"))
    assert sampled(S) == pytest.approx(system.at(d=G).sample(0.1, "tustin")(S))


# Refusals


def relabelled(system):
    system.dt = 0.1
    return system.robust_stability()


REFUSALS = {
    "is negative": [
        lambda: ppdq.delay(-1e-9),
        lambda: ppdq.delay(L - 0.1),
        lambda: ct.feedback(ppdq.delay(ppdq.parameter()) * LAG).robust_stability(),
        lambda: ppdq.delay((L - 1) ** 2 - 0.01),
        lambda: ppdq.delay(L).at(L=-1),
        lambda: ppdq.pdss(ppdq.delay(L), nominal=-1)(1j),
        lambda: ct.feedback(ppdq.delay(L) * LAG).robust_stability((-1, 1)),
        lambda: ppdq.pdss(ppdq.delay(L), interval=(-1, 1)).pade(2),
    ],
    "One name is one block": [
        lambda: d * ppdq.dynamic_uncertainty("d", (1, 2)),
        lambda: d + ppdq.dynamic_uncertainty("d", bound=2),
    ],
    "both a block and a parameter": [
        lambda: d * ppdq.parameter("d", (0, 1)),
        lambda: d * ppdq.delay(ppdq.parameter("d", (0, 1))),
        lambda: ppdq.pdss(d * k, parameter="d"),
    ],
    "a rate cannot be used": [
        lambda: (k * d * LAG).robust_stability(rate=1),
        lambda: (ppdq.delay(L) * LAG).worst_case_norm(rate=np.inf),
        lambda: (k * d * LAG).rate_margin(),
    ],
    "a region cannot be used": [
        lambda: (d * LAG).robust_stability(region=ppdq.half_plane(-0.1)),
        lambda: (k * d * LAG).stability_margin(region=ppdq.disk(0, 5)),
        lambda: (ppdq.delay(L) * LAG).stability_domain(region=ppdq.half_plane(-0.1)),
    ],
    "In discrete time a delay is": [lambda: ppdq.delay(0.25) * HELD, lambda: ppdq.delay(L) * HELD],
    "relabelled": [lambda: relabelled(ppdq.delay(1) * LAG)],
    "time bases differ": [lambda: (d * LAG).at(d=HELD)],
    "has shape": [
        lambda: wide.at(wide=1),
        lambda: wide.at(wide=LAG),
        lambda: d.at(d=np.eye(2)),
        lambda: ppdq.delay([1, 2]),
    ],
    "real": [lambda: d.at(d=1j), lambda: ppdq.delay(1j)],
    "needs a value": [d.at],
    "names 'e'": [lambda: d.at(e=1)],
    "depends on L": [lambda: ppdq.delay(L)(1j)],
    "shape|bound|named first|unnamed": [
        lambda: ppdq.dynamic_uncertainty("d", 0.2),
        lambda: ppdq.dynamic_uncertainty("d", (0, 1)),
        lambda: ppdq.dynamic_uncertainty("d", bound=0),
        lambda: ppdq.dynamic_uncertainty((2, 2)),
        lambda: ppdq.dynamic_uncertainty("rho"),
    ],
    "limit": [lambda: ppdq.delay(1e9) * HELD, lambda: ppdq.dynamic_uncertainty("d", (10**6, 1))],
    "Tustin's rule only": [lambda: (d * LAG).sample(0.1), lambda: (d * LAG).sample(0.1, "euler")],
    "sys.pade": [
        lambda: (ppdq.delay(1) * LAG).sample(0.1, "tustin"),
        lambda: (ppdq.delay(L) * LAG).sample(0.1),
        lambda: ct.feedback(ppdq.delay(1) * LAG).sample(0.1),
        lambda: (LAG * ppdq.delay(0.1) * ppdq.delay(0.1) * LAG).sample(0.1),
        lambda: (ppdq.delay(0.15) * ppdq.delay(0.15) * LAG).sample(0.1),
        lambda: (ppdq.delay(0.15) * LAG * ppdq.delay(0.15)).sample(0.1),
    ],
    "no state-space form": [lambda: 1 / ppdq.delay(1), lambda: ppdq.delay(1) ** -1, lambda: 1 / d],
}


@pytest.mark.parametrize(
    ("words", "call"), [(words, call) for words, calls in REFUSALS.items() for call in calls]
)
def test_refusals(words, call):
    with pytest.raises((ValueError, TypeError, ppdq.PPDQError), match=words):
        call()


# The methods that keep a block or a delay, or answer for it.
TAKE_CHANNELS = {
    *("at", "pade", "samples", "robust_stability", "stability_domain", "stability_margin"),
    *("performance_margin", "worst_case_norm", "worst_case_disk_margin", "worst_case_margins"),
}
ARGUMENTS = {"nmeas": 1, "ncon": 1, "Q": 1, "R": 1, "QN": 1, "RN": 1}
NEED_MATRICES = [
    name
    for name, member in inspect.getmembers(System, inspect.isfunction)
    if name[0] != "_" and not hasattr(ct.StateSpace, name) and name not in TAKE_CHANNELS
]


@pytest.mark.parametrize("part", [1 + d, ppdq.delay(1)], ids=["block", "delay"])
def test_every_other_call_names_at_or_pade(part):
    system = ct.feedback(k * part * LAG)
    calls = [
        lambda: system.matrices,
        lambda: ppdq.pole_locus_plot(system),
        lambda: ppdq.polytope_stability([system.at(k=1), system.at(k=2)]),
        lambda: ppdq.box_stability(lambda k: system.at(k=k), {"k": (1, 2)}),
        lambda: System.from_table({"v": [1, 2]}, system.samples(2)),
        lambda: System.fit(system.at, (1, 2)),
    ]
    for name in NEED_MATRICES:
        method = getattr(ppdq.augw(system, 1, 1) if name == "hinfsyn" else system, name)
        needed = [x for x in inspect.signature(method).parameters.values() if x.default is x.empty]
        given = [ARGUMENTS[x.name] for x in needed if x.kind is x.POSITIONAL_OR_KEYWORD]
        calls.append(lambda method=method, given=given: method(*given))
    for call in calls:
        with pytest.raises((ValueError, ppdq.PPDQError), match=r"sys\.(at|pade)\("):
            call()
