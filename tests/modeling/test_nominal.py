"""What `parameter` says besides a range goes wherever the parameter does."""

import copy
import pickle

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq

LAG = ct.tf(1, [1, 1])
# Each has the pole -k, which is lost at k = 0, and no pole that is lost sooner.
WAYS = {
    "matrix": lambda k: ppdq.pdss([[-k, 1], [0, -1]]),
    "functions": lambda k: ppdq.pdss(-np.linalg.solve(np.diag([1, 2 + np.sin(k)]), np.eye(2) * k)),
    "transfer function": lambda k: ppdq.pdtf([1], [1, k]),
    "shared denominator": lambda k: ppdq.pdtf([[[1]], [[1]]], [[[1, k]], [[1, k + 1, k]]]),
    "feedback": lambda k: ct.feedback(k * ct.tf(1, [1, 0])) * LAG,
    "interconnect": lambda k: ppdq.interconnect(
        [ppdq.pdss(-k, 1, 1, inputs="u", outputs="y")], inputs="u", outputs="y"
    ),
    "same name": lambda k: ppdq.pdss(-1, ppdq.parameter("k"), 1) * ppdq.pdss(-k, 1, 1),
    "partly fixed": lambda k: ppdq.pdss(-k * ppdq.parameter("c", (1, 2))).at(c=1),
    "sampled": lambda k: ppdq.pdss(-k / 100, 1, 1).sample(0.1, "euler"),
    "its matrices": lambda k: ppdq.pdss(2 * ppdq.pdss(-k).matrices.A),
    "a certificate's matrix": lambda k: ppdq.pdss(ppdq.pdss(-k).lyapunov_certificate().A),
    "pickled formula": lambda k: ppdq.pdss(pickle.loads(pickle.dumps(-k))),
    "pickled system": lambda k: copy.deepcopy(pickle.loads(pickle.dumps(ppdq.pdss(-k)))),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_margin_is_about_the_nominal_value(way):
    margin = WAYS[way](ppdq.parameter("k", (1, 5), nominal=1.5)).stability_margin(rtol=0.02)
    assert margin.nominal == 1.5
    assert margin.upper == pytest.approx(3, rel=0.02)


def test_a_nominal_value_waits_for_a_range():
    k = ppdq.parameter("k", nominal=1.5)
    assert k.parameters == ppdq.pdss(-k).parameters == {"k": None}
    with pytest.raises(ValueError, match="k has no range"):
        ppdq.pdss(-k).robust_stability()
    tabled = ppdq.pdss(-k * ppdq.table({"k": [1, 5]}, [1, 2]))
    for system in (tabled, ppdq.pdss(-k, interval=(1, 5))):
        assert system.parameters == {"k": (1, 5)}
        assert system.stability_margin().nominal == 1.5
    assert tabled.stability_margin(nominal=2).nominal == 2


def test_it_fixes_nothing():
    system = ppdq.pdss(-ppdq.parameter("k", nominal=1, percent=20), 1, 1)
    assert system.nominal is None
    assert "k in [0.8, 1.2] about 1" in repr(system)
    with pytest.raises(ppdq.ParameterNotFixedError):
        ct.poles(system)


@pytest.mark.parametrize(
    ("nominal", "percent", "span"),
    [(1.1, 10, (0.99, 1.21)), (-2, 25, (-2.5, -1.5)), (10, (-10, 30), (9, 13)), (3, 0, (3, 3))],
)
def test_percent(nominal, percent, span):
    assert ppdq.parameter("k", nominal=nominal, percent=percent).parameters == {"k": span}


def test_two_nominal_values_do_not_merge():
    first, second = (ppdq.parameter("k", (1, 5), nominal=x) for x in (2, 3))
    for join in (
        lambda: first + second,
        lambda: ppdq.pdss(-first, second, 1),
        lambda: (first * LAG) * (second * LAG),
    ):
        with pytest.raises(ValueError, match="two nominal values 2 and 3"):
            join()
    with pytest.raises(ValueError, match="periodic both on"):
        np.add(*(ppdq.parameter("a", (0, end), periodic=True) for end in (1, 2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"percent": 10}, "missing or zero"),
        ({"nominal": 0, "percent": 10}, "missing or zero"),
        ({"nominal": 1, "percent": -10}, "leaves out the nominal"),
        ({"nominal": 1, "percent": (5, 10)}, "leaves out the nominal"),
        ({"nominal": 1e308, "percent": 100}, "too wide"),
        ({"interval": (0, 2), "nominal": 1, "percent": 10}, "both give the range"),
        ({"interval": (0, 2), "nominal": 3}, "outside its range"),
        ({"nominal": np.nan}, "finite"),
        ({"periodic": True}, "range of one turn"),
        ({"interval": (0, 2), "periodic": 6.28}, "True or False"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ppdq.parameter("k", **options)
