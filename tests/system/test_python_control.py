"""No function of python-control answers for one parameter value unless `nominal` is set."""

import inspect
import warnings

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_ppdq as ppdq

NOMINAL, T, OMEGA = 0.5, np.linspace(0, 1, 5), np.array([0.5, 1, 2])
LAG = ct.ss(-3, 1, 2, 0)
COEFFICIENTS = {
    "A": [[[0, 1], [-2, -1]], [[0, 0], [-1, -0.5]]],
    "B": [[[0.2], [1]], [[0.1], [0.3]]],
    "C": [[[1, 0.1]], [[0.5, 0]]],
    "D": [[[0]], [[0]]],
}


def model(varying="ABC", **options):
    return ppdq.pdss(*(c if k in varying else c[0] for k, c in COEFFICIENTS.items()), **options)


def weighted(G):
    """Return a plant with a disturbance, a control, two errors and a measurement."""
    route = np.array([[1.0], [0], [1]]) * G * np.array([[1.0, 1]])
    return route + ct.ss([], [], [], [[0, 0], [0, 1], [1, 0]])


def call(name, *args, **options):
    return lambda G: getattr(ct, name)(G, *args, **options)


def method(name, *args, **options):
    return lambda G: getattr(G, name)(*args, **options)


def words(text):
    return set(text.split())


ANSWERS = {
    name: call(name)
    for name in words(
        "bandwidth canonical_form damp dcgain hankel_singular_values linfnorm margin "
        "minimal_realization modal_form observable_form phase_crossover_frequencies pole_zero_map "
        "poles reachable_form root_locus_map ss ss2io ss2tf ssdata stability_margins step_info "
        "system_norm tf tf2io tf2ss tfdata zeros nyquist_response"
    )
} | {
    "augw": call("augw", LAG),
    "balanced_reduction": call("balanced_reduction", 1),
    "create_estimator_iosystem": lambda G: ct.create_estimator_iosystem(G, 1, 1).dynamics(
        0, np.ones(6), [1, 1]
    ),
    "create_statefbk_iosystem": lambda G: ct.create_statefbk_iosystem(
        np.array([[1], [2]]) * G, np.ones((1, 2))
    )[1],
    "combine_tf": lambda G: ct.combine_tf([[ct.tf(G)]]),
    "describing_function_response": lambda G: (
        ct.describing_function_response(G, ct.saturation_nonlinearity(1), [1, 2], OMEGA).response
    ),
    "disk_margins": call("disk_margins", OMEGA),
    "dlqe": lambda G: ct.dlqe(G.sample(0.1, "euler"), 1, 1),
    "dlqr": lambda G: ct.dlqr(G.sample(0.1, "euler"), np.eye(2), 1),
    "evalfr": call("evalfr", 1j),
    "find_operating_point": lambda G: ct.find_operating_point(G, [0, 0], [1]).states,
    "forced_response": call("forced_response", T, np.ones(5)),
    "frd": call("frd", OMEGA),
    "freqresp": call("freqresp", OMEGA),
    "frequency_response": call("frequency_response", OMEGA),
    "gangof4_response": call("gangof4_response", LAG, OMEGA),
    "gram": call("gram", "c"),
    "h2syn": lambda G: ct.h2syn(weighted(G), 1, 1),
    "hinfsyn": lambda G: ct.hinfsyn(weighted(G), 1, 1)[2],
    "impulse_response": call("impulse_response", T),
    "initial_response": call("initial_response", T, [1, 0]),
    "input_output_response": call("input_output_response", T, 1),
    "interconnect": lambda G: ct.interconnect([G], inplist=[(0, 0)], outlist=[(0, 0)]),
    "linearize": call("linearize", [0, 0], [0]),
    "lqe": call("lqe", 1, 1),
    "lqr": call("lqr", np.eye(2), 1),
    "mixsyn": lambda G: ct.mixsyn(G, LAG, ct.ss([], [], [], 1))[2][0],
    "model_reduction": call("model_reduction", [1], "truncate"),
    "nlsys": lambda G: ct.nlsys(G).dynamics(0, [1, 1], [1]),
    "similarity_transform": call("similarity_transform", np.diag([1, 2])),
    "singular_values_response": call("singular_values_response", OMEGA),
    "step_response": call("step_response", T),
}
KEEP_THE_PARAMETER = {
    "append": call("append", LAG),
    "connect": lambda G: ct.connect(ct.append(G, LAG), [[2, 1]], [1], [2]),
    "feedback": call("feedback", LAG),
    "negate": call("negate"),
    "parallel": call("parallel", LAG),
    "sample_system": call("sample_system", 0.1),
    "series": call("series", LAG),
}
# These draw; they compute through the functions above.
ONLY_REFUSALS = {
    name: call(name)
    for name in words(
        "bode_plot nichols_plot nyquist_plot pole_zero_plot root_locus_plot singular_values_plot "
        "sisotool rootlocus_pid_designer phase_plane_plot"
    )
} | {
    "gangof4_plot": call("gangof4_plot", LAG),
    "describing_function_plot": call(
        "describing_function_plot", ct.saturation_nonlinearity(1), [1, 2]
    ),
}
NEED_CVXOPT = {
    name: call(name) for name in words("ispassive get_input_ff_index get_output_fb_index")
} | {"solve_passivity_LMI": call("solve_passivity_LMI", rho=0)}
READ_NO_MATRICES = words("common_timebase iosys_repr isctime isdtime issiso issys timebase")
TAKE_NO_STATE_SPACE = words(
    "bdschur box_grid care combine_time_responses connection_table correlation ctrb cvxopt_check "
    "dare db2mag describing_function dlyap drss eigensys_realization get_plot_axes lyap mag2db "
    "markov nichols_grid obsv pade pandas_check phase_plot place place_acker place_varga "
    "pole_zero_subplots reset_defaults reset_rcParams rss set_defaults slycot_check split_tf "
    "summing_junction suptitle time_response_plot unwrap use_fbs_defaults use_legacy_defaults "
    "use_matlab_defaults white_noise zpk"
)

METHOD_ANSWERS = {
    name: method(name) for name in words("bandwidth damp dcgain poles to_ss to_tf zeros")
} | {
    "__call__": method("__call__", 1j),
    "dynamics": method("dynamics", 0, [1, 2], [3]),
    "forced_response": method("forced_response", T, np.ones(5)),
    "freqresp": method("freqresp", OMEGA),
    "frequency_response": method("frequency_response", OMEGA),
    "horner": method("horner", 1j),
    "impulse_response": method("impulse_response", T),
    "initial_response": method("initial_response", T, [1, 0]),
    "minreal with a tolerance": method("minreal", 1e-9),
    "linearize": method("linearize", [0, 0], [0]),
    "output": method("output", 0, [1, 2], [3]),
    "returnScipySignalLTI": lambda G: G.returnScipySignalLTI()[0][0].A,
    "slycot_laub": method("slycot_laub", [1j]),
    "step_response": method("step_response", T),
    "A": lambda G: G.A,
    "B": lambda G: G.B,
    "C": lambda G: G.C,
}
METHODS_THAT_KEEP = {
    "__truediv__": lambda G: G / (G + 1),
    "__rtruediv__": lambda G: LAG / (2 / (G + 1)),
    "__pow__": lambda G: (G + 1) ** -2 * G**0,
    "append": method("append", LAG),
    "copy": method("copy"),
    "feedback": method("feedback", LAG),
    "lft": lambda G: ct.append(G, LAG).lft(LAG, 1, 1),
    "minreal": method("minreal"),
    "sample": method("sample", 0.1, "tustin"),
}
METHODS_THAT_DRAW = {name: method(name) for name in words("bode_plot nichols_plot nyquist_plot")}
OTHER_MEMBERS = words(
    "D dt find_input find_inputs find_output find_outputs find_state find_states input_labels "
    "isctime isdtime ispassive issiso ninputs noutputs nstates output_labels repr_format "
    "set_inputs set_outputs set_states shape state_labels states update_names"
)
ON_THE_RIGHT = {
    "tf * G": lambda G: ct.tf(LAG) * G,
    "tf + G": lambda G: ct.tf(LAG) + G,
    "tf / G": lambda G: ct.tf(LAG) / G,
    "interconnect * G": lambda G: ct.interconnect([LAG], inplist=[(0, 0)], outlist=[(0, 0)]) * G,
    "frd * G": lambda G: ct.frd(LAG, OMEGA) * G,
    "G * frd": lambda G: G * ct.frd(LAG, OMEGA),
    "feedback(ss, G)": lambda G: ct.feedback(LAG, G),
    "feedback(tf, G)": lambda G: ct.feedback(ct.tf(LAG), G),
    "feedback(1, G)": lambda G: ct.feedback(1, G),
    "append(ss, G)": lambda G: ct.append(LAG, G),
}


def table(functions, methods):
    rows = functions | {f"sys.{name}": use for name, use in methods.items()}
    return pytest.mark.parametrize("use", [pytest.param(rows[k], id=k) for k in sorted(rows)])


def numbers(result):
    """Flatten any result of python-control."""
    if isinstance(result, ct.TimeResponseData):
        result = result.outputs
    elif isinstance(result, ct.FrequencyResponseData):
        result = result.frdata
    elif isinstance(result, ct.LTI):
        result = result(1j * OMEGA)
    elif isinstance(result, ct.PoleZeroData):
        result = [result.poles, result.zeros]
    elif isinstance(result, ct.NyquistResponseData):
        result = result.response
    elif isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple):
        return np.concatenate([numbers(item) for item in result])
    return np.ravel(np.asarray(result, dtype=complex))


def is_refusal(error):
    """Look at the context too: ct.margin replaces any error with its own ValueError."""
    return any(isinstance(e, ppdq.ParameterNotFixedError) for e in (error, error.__context__))


@pytest.fixture(autouse=True)
def _quiet():
    plt.switch_backend("agg")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
    plt.close("all")


def test_every_public_function_is_classified():
    public = {f.__name__ for k, f in vars(ct).items() if inspect.isfunction(f) and k[0] != "_"}
    tables = ANSWERS, KEEP_THE_PARAMETER, ONLY_REFUSALS, NEED_CVXOPT
    assert not public - set().union(*tables, READ_NO_MATRICES, TAKE_NO_STATE_SPACE)


def test_every_public_method_is_classified():
    public = {name for name in dir(ct.StateSpace) if name[0] != "_"}
    assert not public - set().union(
        METHOD_ANSWERS, METHODS_THAT_KEEP, METHODS_THAT_DRAW, OTHER_MEMBERS
    )


@table(ANSWERS | ONLY_REFUSALS | ON_THE_RIGHT, METHOD_ANSWERS | METHODS_THAT_DRAW)
def test_without_nominal_the_call_is_refused(use):
    with pytest.raises((ppdq.ParameterNotFixedError, ValueError)) as caught:
        use(model())
    assert is_refusal(caught.value)


@table(NEED_CVXOPT, {"ispassive": method("ispassive")})
def test_passivity_needs_a_value(use):
    with pytest.raises(ppdq.ParameterNotFixedError):
        use(model())
    # The lag 1/(s + ρ) + 1 is passive at the nominal value, and not in the middle of its interval.
    lag = ppdq.pdss([0, -1], 1, 1, 1, interval=(-2, 1), nominal=NOMINAL)
    np.testing.assert_allclose(numbers(use(lag)), numbers(use(ct.ss(-NOMINAL, 1, 1, 1))))


@table(ANSWERS | ON_THE_RIGHT, METHOD_ANSWERS)
def test_with_nominal_the_answer_is_the_frozen_one(use):
    frozen = ct.ss(*(np.add(c[0], NOMINAL * np.array(c[1])) for c in COEFFICIENTS.values()))
    found = numbers(use(model(nominal=NOMINAL)))
    np.testing.assert_allclose(found, numbers(use(frozen)), rtol=1e-6, atol=1e-9)


@table(ANSWERS | ON_THE_RIGHT, METHOD_ANSWERS)
def test_an_answer_with_only_C_varying_holds_for_every_value(use):
    system = model("C")
    try:
        found = numbers(use(system))
    except (ppdq.ParameterNotFixedError, ValueError) as error:
        if is_refusal(error):
            return
        raise
    for rho in (-1, 1):
        np.testing.assert_allclose(found, numbers(use(system.at(rho))), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["poles", "damp", "gram", "lqr", "dlqr"])
def test_what_does_not_read_C_is_not_refused_when_it_varies(name):
    use, system = ANSWERS[name], model("C")
    np.testing.assert_allclose(numbers(use(system)), numbers(use(system.at(0))))


@table(KEEP_THE_PARAMETER, METHODS_THAT_KEEP)
@pytest.mark.parametrize("nominal", [None, NOMINAL])
def test_connections_keep_the_parameter(use, nominal):
    system = model(nominal=nominal)
    result = use(system)
    assert result.nominal == nominal
    for rho in (-1, 0.3):
        np.testing.assert_allclose(numbers(result.at(rho)), numbers(use(system.at(rho))), 1e-7)


def test_queries_need_no_value():
    G = model()
    assert (ct.isctime(G), ct.isdtime(G), ct.issiso(G), ct.timebase(G)) == (True, False, True, 0)
    assert ct.iosys_repr(G, "info") == f"<{type(G).__name__} {G.name}: ['u[0]'] -> ['y[0]']>"
    assert "rho in [-1, 1]" in ct.iosys_repr(G, "eval")
    assert r"-2 - \rho" in ct.iosys_repr(G, "latex")


def test_params_choose_the_value_where_python_control_passes_them():
    G, params = model(parameter="v"), {"v": 0.7}
    np.testing.assert_allclose(ct.linearize(G, [0, 0], [0], params=params).A, G.at(0.7).A, 1e-6)
    found = ct.input_output_response(G, T, 1, params=params, solve_ivp_kwargs={"rtol": 1e-9})
    np.testing.assert_allclose(found.outputs, ct.step_response(G.at(0.7), T).outputs, atol=1e-5)
    with pytest.raises(ppdq.ParameterNotFixedError):
        ct.input_output_response(G, T, 1)
    with pytest.raises(ppdq.ParameterNotFixedError):
        ct.forced_response(G, T, np.ones(5), params=params)


DELAY = 0.4
# The last of each kind has no states, so that python-control may see no need to read a matrix.
WITH_CHANNELS = [
    (ppdq.delay(DELAY) * model(""), True),
    (ppdq.delay(DELAY), True),
    ((1 + ppdq.dynamic_uncertainty("d")) * model(""), False),
    (1 + ppdq.dynamic_uncertainty("d"), False),
]


@table(ANSWERS | ON_THE_RIGHT, METHOD_ANSWERS | {"D": lambda G: G.D})
def test_no_function_drops_a_block_or_a_delay(use):
    for system, has_response in WITH_CHANNELS:
        try:
            result = use(system)
        except Exception as error:
            # What fails for a static gain anyway may do so before it reads a matrix.
            if system.nstates and not (is_refusal(error) or "sys." in str(error)):
                raise
            continue
        if isinstance(result, ct.InterconnectedSystem):
            with pytest.raises(ppdq.ParameterNotFixedError):
                ct.input_output_response(result, T, 1)
        else:
            assert has_response
            assert numbers(result) == pytest.approx(numbers(use(system.pade(8).at())), rel=1e-4)
