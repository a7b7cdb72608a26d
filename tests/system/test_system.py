"""The system as a value: freezing, display, copies and settings."""

import copy
import inspect
import pickle

import control as ct
import numpy as np
import pytest
from cases import SPRING

import control_ppdq as ppdq

NAMES = {"inputs": ["force"], "outputs": ["y"], "states": ["q", "dq"], "name": "spring"}


def spring(**options):
    return ppdq.pdss(SPRING, [0, 1], [1, 0], interval=(0, 10), parameter="k", **NAMES, **options)


@pytest.mark.parametrize("dt", [0, 0.1, True, None])
def test_at_gives_a_plain_system_with_the_names(dt):
    frozen = spring(dt=dt).at(2.5)
    assert type(frozen) is ct.StateSpace
    np.testing.assert_array_equal(frozen.A, [[0, 1], [-4.5, -1]])
    assert frozen.input_labels + frozen.state_labels == ["force", "q", "dq"]
    assert (frozen.dt, frozen.name) == (dt, "spring(k=2·5)")
    with pytest.raises(TypeError, match="samples"):
        spring().at([1, 2])


def test_samples_span_the_interval():
    gains = [system.dcgain() for system in spring().samples(3)]
    np.testing.assert_allclose(gains, [1 / 2, 1 / 7, 1 / 12])
    assert spring().samples(1)[0].dcgain() == pytest.approx(1 / 7)
    assert len(ct.step_response(spring().samples(2), [0, 1])) == 2
    with pytest.raises(ValueError, match="count"):
        spring().samples(0)


def test_display():
    system = spring(nominal=2)
    assert repr(system) == (
        "<ParameterDependentStateSpace spring: ['force'] -> ['y'], 2 states, "
        "k in [0, 10], degree 1, nominal 2>"
    )
    assert "[-2 - k   -1]" in str(spring())
    page = spring()._repr_html_()
    assert r"\begin{bmatrix} 0 & 1 \\ -2 - k & -1 \end{bmatrix}" in page
    assert page.startswith("&lt;")
    assert spring()._repr_markdown_() == page


@pytest.mark.parametrize("shape", [(0, 0), (2, 100, 100)])
def test_static_and_large_systems_display_briefly(shape):
    system = ppdq.pdss(np.ones(shape), D=0)
    assert max(len(str(system)), len(system._repr_html_())) < 5000


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda G: G.copy(), lambda G: pickle.loads(pickle.dumps(G))],
)
def test_copies(duplicate):
    original = spring(nominal=1)
    twin = duplicate(original)
    assert (twin.matrices, twin.interval, twin.nominal) == (original.matrices, (0, 10), 1)
    assert (twin.parameter, twin.state_labels) == ("k", ["q", "dq"])
    np.testing.assert_allclose(twin.updfcn(0, [1, 0], [1], {"k": 3}), [0, -4])


def test_rewrapping_changes_only_what_is_given():
    original = spring(dt=0.1, nominal=1)
    same = ppdq.pdss(original)
    assert (same.interval, same.parameter, same.nominal, same.dt) == ((0, 10), "k", 1, 0.1)
    assert same.input_labels == ["force"]
    # Values that equal the defaults are obeyed too.
    changed = ppdq.pdss(original, interval=(-1.0, 1.0), parameter="rho", nominal=0)
    assert (changed.interval, changed.parameter, changed.nominal) == ((-1, 1), "rho", 0)
    assert ppdq.pdss(original, interval=np.array([1, 2])).interval == (1, 2)
    assert type(ppdq.pdss(-1).parameter) is str


def test_matrices_need_a_value_only_if_they_vary():
    with pytest.raises(ppdq.ParameterNotFixedError, match=r"A depends on k.*at\(k\).*scheduled"):
        _ = spring().A
    np.testing.assert_array_equal(spring().B, [[0], [1]])
    np.testing.assert_array_equal(spring(nominal=0).A, SPRING[0])
    with pytest.raises(AttributeError, match="pdss"):
        spring().B = 0


def test_params_outrank_nominal():
    system = spring(nominal=1)
    np.testing.assert_allclose(system.dynamics(0, [1, 0]), [0, -3])
    np.testing.assert_allclose(system.dynamics(0, [1, 0], [2], {"k": 5}), [0, -5])
    with pytest.raises(TypeError, match="params"):
        system.dynamics(0, [1, 0], params={"k": [1, 2]})


def test_without_C_the_outputs_are_named_as_the_states():
    assert ppdq.pdss(SPRING, states=["q", "dq"]).output_labels == ["q", "dq"]


def test_the_default_range_and_name_of_one_system_can_be_given_to_another():
    plain, other = ppdq.pdss([-2, 1]), ppdq.pdss([-2, 1], interval=(0, 5), parameter="v")
    copy = ppdq.pdss(other, interval=plain.interval, parameter=plain.parameter)
    assert (copy.interval, copy.parameter) == ((-1, 1), "rho")


def test_the_solver_options_are_spelled_out_and_a_misspelt_one_is_refused():
    system = ppdq.pdss([-2, 1])
    keywords = list(inspect.signature(system.robust_stability).parameters)
    assert keywords[-4:] == ["solver", "solver_options", "time_limit", "memory_limit"]
    with pytest.raises(TypeError, match=r"robust_stability.*unexpected keyword.*'timelimit'"):
        system.robust_stability(timelimit=1)
