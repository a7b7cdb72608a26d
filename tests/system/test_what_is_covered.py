"""A result is about the user's model: its ranges, its time base, its gaps and its stand-ins."""

import pickle

import control as ct
import numpy as np
import pytest
import sympy

import control_ppdq as ppdq
from control_ppdq import parameter as p
from control_ppdq import pdss

System = ppdq.ParameterDependentStateSpace
s = ct.tf("s")
LAG = ct.ss(-1, 1, 1, 0)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def reloaded(value):
    return pickle.loads(pickle.dumps(value))


@pytest.fixture
def defaults():
    yield ct.set_defaults
    ct.reset_defaults()


# Names and ranges

k_symbol = sympy.Symbol("k")
IN_DEFAULT_RANGE = {
    "sympy": lambda: pdss(sympy.Matrix([[-2 - k_symbol / 10]]), 1, 1),
    "coefficients": lambda: pdss([-2, -0.1], 1, 1, parameter="k"),
    "pickled": lambda: reloaded(pdss([-2, -0.1], 1, 1, parameter="k")),
    "copied": lambda: pdss(-pdss([-2, -0.1], 1, 1, parameter="k"), name="copy"),
    "transfer function": lambda: ppdq.pdtf([1], [1, 2 + p() / 10], parameter="k"),
}


@pytest.mark.parametrize("build", IN_DEFAULT_RANGE.values(), ids=IN_DEFAULT_RANGE)
def test_a_default_range_is_named_and_yields_to_a_stated_one(build):
    stated = pdss(p("k", (0, 10)) - 2, 1, 1)
    assert "k has the default range" in str(build().robust_stability())
    assert "default" not in str(build().robust_stability((-1, 1)))
    for both in (stated * build(), build() + stated, ct.append(build(), stated)):
        result = both.robust_stability()
        assert (both.interval, result.status) == ((0, 10), "unstable")
        assert "default" not in str(result)


def test_a_design_for_the_default_range_says_so():
    design = pdss([1, 1], 1).state_feedback_polynomial()
    for result in (design, design.closed_loop.robust_stability()):
        assert "rho has the default range" in str(result)


def test_a_stated_range_shrinks_only_with_a_warning_that_names_both():
    wide, narrow = pdss([-2, 1], 1, 1, interval=(0, 10)), pdss([-2, 1], 1, 1, interval=(-1, 1))
    with pytest.warns(UserWarning, match=r"0, 10.*-1, 1") as seen:
        assert (wide * narrow).interval == (0, 1)
    assert len(seen) == 1


def test_a_gain_keeps_its_own_parameter():
    gain = pdss([1, 1], interval=(0, 3), parameter="b").matrices.A
    loop = ct.feedback(pdss([0, 1], 1, 1, interval=(0, 3), parameter="a"), gain)
    assert loop.parameters == {"a": (0, 3), "b": (0, 3)}
    assert loop.at(a=3, b=0.5).A.item() == 1.5


def test_a_name_for_coefficients_renames_a_matrix_beside_them_only_with_a_warning():
    B = pdss([0, 1], interval=(0, 3), parameter="v").matrices.A
    with pytest.warns(UserWarning, match="in v, which is now renamed w"):
        pdss([-2, 1], B, parameter="w")
    assert pdss(B, 1, parameter="w").parameters == {"w": (0, 3)}


# Time bases


@pytest.mark.parametrize(
    "relabel",
    [
        lambda dt: System.from_second_order(1, -0.1, 0.1 * p("k", (1, 2)), dt=dt),
        lambda dt: ppdq.pade(p("t", (3, 5)), 1, dt=dt),
        lambda dt: System.fit(lambda v: ct.ss(v / 4, 1, 1, 0), (1, 2), dt=dt),
        lambda dt: pdss(pdss([-2, 1]), dt=dt),
        lambda dt: pdss(1 / (s + 1), dt=dt),
        lambda dt: pdss([1, 1], 1).state_feedback_polynomial().controller(dt=dt),
    ],
)
@pytest.mark.parametrize("dt", [0.1, True])
def test_dt_does_not_discretize(relabel, dt):
    with pytest.raises(ValueError, match=r"sample\("):
        relabel(dt)


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_a_discrete_system_keeps_its_period(method):
    plant = pdss([-2, 1], 1)
    for dt in (0, 0.2):
        with pytest.raises(ValueError, match=r"has dt=0\.1"):
            plant.sample(0.1, method, dt=dt)
        with pytest.raises(ValueError, match=r"has dt=0\.1"):
            pdss(plant.sample(0.1, method), dt=dt)


def test_a_static_gain_joins_either_time_base():
    k, plant = p("k", (1, 2)), ct.ss(0.5, 1, 1, 0, 0.1)
    for gain in (pdss([], D=k), ppdq.pdtf([k], [1]), pdss(ct.tf(2, 1))):
        assert gain.dt is ct.tf(2, 1).dt is None
        assert ((gain * plant).dt, (gain * LAG).dt) == (0.1, 0)
    assert (pdss([], D=k, dt=0).dt, ppdq.pdtf([k], [1], 0.1).dt) == (0, 0.1)


def test_python_controls_default_time_base_changes_nothing(defaults):
    defaults("control", default_dt=0.1)
    v = p("v", (1, 2))
    built = [pdss(v / 4), System.fit(lambda v: [[v / 4]], (1, 2)), ppdq.pdtf([1], [1, -v / 4])]
    for system in built:
        assert (system.dt, system.at(1).dt, system.robust_stability().status) == (0, 0, "unstable")
    held = pdss(-v, 1).sample(0.5).at(2)
    assert (held.dt, held.A.item()) == (0.5, pytest.approx(np.exp(-1)))


@pytest.mark.parametrize("variable", [p(), p("s"), sympy.Symbol("s"), p("z")])
def test_a_parameter_is_not_the_laplace_variable(variable):
    for den in (variable**2 - 3 * variable + 5, [variable + 5]):
        with pytest.warns(UserWarning, match="list the coefficients"):
            ppdq.pdtf(1, den)


def test_coefficients_that_vary_draw_no_warning():
    assert ppdq.pdtf(p(), [1, 1]).nstates == ppdq.pdtf([1], [1, p("s")]).nstates == 1
    assert ppdq.pdtf(1, p("m", (1, 2))).at(2).D.item() == 0.5


def test_interconnect_keeps_states_that_python_control_would_remove(defaults):
    defaults("statesp", remove_useless_states=True)
    plant = pdss(-1, 1, p("k", (0, 5)), inputs="e", outputs="y")
    error = ct.summing_junction(["r", "-y"], "e")
    assert ppdq.interconnect([plant, error], inputs="r", outputs="y").at(2).A.item() == -3


# Gaps: each of these has no model at k = -1, and only there.


def ill_posed(k):
    return ct.feedback(pdss([], D=k))


def unreached_loop(k):
    loop = pdss([], D=-k, inputs="w", outputs="w")
    return ppdq.interconnect([loop, pdss(LAG, inputs="u", outputs="y")], inputs="u", outputs="y")


WITH_A_GAP = {
    "B": lambda k: pdss(-1, 1 / (k + 1), 1),
    "C": lambda k: pdss(-1, 1, 1 / (k + 1)),
    "D": lambda k: pdss(-1, 1, 1, 1 / (k + 1) ** 2),
    "after": lambda k: ill_posed(k) * LAG,
    "times zero": lambda k: (0 * ill_posed(k) + 1) * LAG * LAG,
    "selected away": lambda k: ct.append(pdss(LAG), ill_posed(k))[0, 0],
    "power zero": lambda k: ill_posed(k) ** 0 * LAG,
    "diagram": unreached_loop,
    "pickled": lambda k: reloaded(0 * ill_posed(k) + LAG),
    "renamed": lambda k: pdss(pdss(0 * ill_posed(k) + LAG, parameter="j"), parameter="k"),
    "partly fixed": lambda k: (0 * ill_posed(k * p("j", (1, 2))) + LAG).at(j=1),
    "sampled": lambda k: (0 * ill_posed(k) + LAG).sample(0.1, "tustin"),
}
each_gap = pytest.mark.parametrize("build", WITH_A_GAP.values(), ids=WITH_A_GAP)


@each_gap
def test_a_gap_anywhere_in_the_model_is_an_error_that_names_the_value(build):
    system = build(p("k", (-2, 0)))
    calls = ["robust_stability", "lyapunov_certificate", "worst_case_norm", "lift_to_affine"]
    calls += ["worst_case_disk_margin", "stability_margin"]
    calls += ["state_feedback_polynomial", "observer_polynomial"]
    for call in calls:
        with pytest.raises(ValueError, match=r"k = -1\b"):
            getattr(system, call)()
    for call in (lambda: system.at(-1), lambda: system.rate_margin(rate=np.inf)):
        with pytest.raises(ValueError, match=r"k = -1\b"):
            call()
    assert system.robust_stability((0, 1)).verify()


@each_gap
def test_margins_and_domains_stop_at_a_gap(build):
    system = build(p("k", (0, 2)))
    margin = system.stability_margin()
    assert 1.99 < margin.lower < 2
    assert "k = -1" in margin.reason
    assert list(system.stability_domain()) == [(-np.inf, -1), (-1, np.inf)]


def test_margins_and_domains_stop_at_the_end_of_a_table_in_b():
    system = pdss(-1, ppdq.table({"v": [0, 4]}, [1, 2]), interval=(1, 3))
    assert system.stability_margin().lower == 2
    assert list(system.stability_domain()) == [(0, 4)]


def test_the_margin_of_a_constant_fit_stops_at_its_end():
    fit = System.fit(lambda v: [[-1 + np.exp(10 * (v - 5))]], (0, 1))
    assert fit.stability_margin().lower == 1


# Stand-ins


def delayed():
    return ppdq.pade(p("d", (1, 1.9)), 1) * (1 / (s + 0.1))


PADE = "this is about a Padé approximant of order 1"
RESULTS = {
    "verdict": lambda G: ct.feedback(G).robust_stability(),
    "certificate": lambda G: G.lyapunov_certificate(),
    "domain": lambda G: G.stability_domain((1, 2)),
    "margin": lambda G: ct.feedback(G).stability_margin(),
    "norm": lambda G: G.worst_case_norm(),
    "disk margin": lambda G: G.worst_case_disk_margin(),
    "pickled": lambda G: reloaded(G).robust_stability(),
    "diagram": lambda G: ppdq.augw(G, 1).robust_stability(),
    "fixed": lambda G: (pdss([-2, 1], 1, 1) * G.at(1.5)).robust_stability(),
    "partly fixed": lambda G: (G * p("k", (1, 2))).at(d=1).robust_stability(),
    "lifted": lambda G: (
        (G.at(1) * pdss([-2, 0, 1], 1, 1)).lift_to_affine().system.stability_domain()
    ),
    "from a table": lambda G: System.from_table({"d": [1, 2]}, G.samples(2)).robust_stability(),
    "fitted": lambda G: System.fit(G.at, (1, 1.1)).robust_stability(),
    "held": lambda G: G.sample(0.1).robust_stability(),
    "matrices": lambda G: pdss(2 * G.matrices.A).robust_stability(),
    "gain": lambda G: G.state_feedback_polynomial(),
    "closed loop": lambda G: G.state_feedback_polynomial().closed_loop.robust_stability(),
    "table": lambda G: G.output_feedback_polynomial().tabulate(5).stability,
}


@pytest.mark.parametrize("result", RESULTS.values(), ids=RESULTS)
def test_every_result_names_the_pade_approximant(result):
    assert PADE in str(result(delayed()))


def test_a_controller_is_no_stand_in_and_nor_is_no_delay():
    controller = delayed().output_feedback_polynomial().controller
    for system in (controller, ppdq.pade(0, 3)):
        assert "Padé" not in str((system * LAG).robust_stability())
    assert "order 0" in str((ppdq.pade(1, 0) * LAG).robust_stability())


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (("tustin",), "Tustin's rule"),
        (("gbt", 0.5), "Tustin's rule"),
        (("euler",), "Euler's rule"),
        (("backward_diff",), "the backward difference"),
        (("gbt", 0.3), "alpha = 0.3"),
        (("foh",), "the first-order hold"),
        (("impulse",), "impulse invariance"),
    ],
)
def test_a_sampled_system_says_how(rule, words):
    sampled = pdss(-p("k", (1, 2)), 1, 1).sample(0.1, *rule)
    assert words in str(ct.feedback(sampled).robust_stability())
    assert words in str(pdss(sampled.at(1)).robust_stability())


def test_a_system_that_python_control_froze_says_that_it_has_no_parameter():
    G = pdss(ppdq.pdtf([p("k", (1, 10))], [1, 3, 2, 0]), nominal=2)
    frozen = ct.feedback(pdss(ct.tf(1, [0.01, 1]) * G))
    assert "the system has no parameter" in str(frozen.robust_stability())


@pytest.mark.parametrize(
    ("damping", "unstable_at"),
    [
        (-0.1 + 0.2 * np.exp(-(((p("w", (0, 3000)) - 1234) / 3) ** 2)), 1234),
        (-0.1 + 0.2 / (1 + (1e4 * (p("w", (0, 1)) - 0.7)) ** 8), 0.7),
        (ppdq.table({"w": [0, 4, 4.01, 4.02, 20]}, [-1, -1, 1, -1, -1]), 4.01),
    ],
)
def test_a_hold_does_not_miss_a_narrow_feature(damping, unstable_at):
    plant = pdss([[0, 1], [-1, damping]])
    assert abs(plant.at(unstable_at).sample(0.01).poles()).max() > 1
    result = plant.sample(0.01).robust_stability()
    assert result.status == "unstable"
    assert result.witness.rho == pytest.approx(unstable_at, rel=3e-3)


# Matrices that left their system


@pytest.mark.parametrize("rho", [p("k", (1, 2)), 1.5 + p() / 2], ids=["formula", "polynomial"])
def test_the_matrices_of_a_discrete_system_do_not_turn_continuous_silently(rho):
    A, B, C, D = matrices = reloaded(pdss(-rho, 1, 1, dt=0.1).matrices)
    for given in [(A, B, C, D), (matrices,), (A - 3 * B,), ([[A[0, 0], 0], [0, -1]],)]:
        with pytest.warns(UserWarning, match="Pass dt=0.1"):
            pdss(*given)
        assert pdss(*given, dt=0.1).robust_stability().status == "unstable"
        assert "this is about" not in str(pdss(*given, dt=0).robust_stability())
    assert pdss([], D=A).dt is None


def test_the_matrices_of_a_fit_name_where_it_was_fitted():
    fit = System.fit(lambda v: [[np.exp(10 * (v - 5)) - 1 - v]], (0, 1), degree=1)
    assert "on [0, 1] only" in str(pdss(fit.matrices.A, interval=(0, 10)).robust_stability())
