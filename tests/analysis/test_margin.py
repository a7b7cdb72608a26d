"""Stability margins, against published values and closed forms."""

import math
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import published
import pytest

import control_ppdq as ppdq
from control_ppdq.analysis.stability._margin import _MarginSearch
from control_ppdq.core._box import Box
from control_ppdq.core._budget import GIGA, spend
from control_ppdq.proof._margins import factor_to, scaled_box
from control_ppdq.proof.arithmetic._on_cell import OnCell
from control_ppdq.results._verdict import verdict_on
from control_ppdq.system import _analysis


def assert_brackets(sys, margin, value, region=None, rtol=1e-3):
    assert margin.lower <= value * (1 + 2e-6)
    assert value * (1 - 2e-6) <= margin.upper
    assert margin.upper <= margin.lower * (1 + rtol)
    assert margin.reason == ""
    assert margin.verify()
    rho = margin.witness.rho
    poles = np.linalg.eigvals((sys.at(**rho) if isinstance(rho, dict) else sys.at(rho)).A)
    assert (region or margin.region).excess(poles).max() > -1e-9


def test_one_parameter_about_its_centre_and_about_another_point():
    sys = ppdq.pdss([[0, 1], [-3 - ppdq.parameter(), -1]], interval=(-1, 1))
    assert_brackets(sys, margin := sys.stability_margin(), 3)
    assert margin.nominal == 0
    assert margin.verify(exact=True)
    assert margin.interval == (-margin.lower, margin.lower)
    assert_brackets(sys, sys.stability_margin(-0.5, rtol=1e-6), 5, rtol=1e-6)
    assert pickle.loads(pickle.dumps(margin)).verify()


def published_system(model, ranges, **options):
    return ppdq.pdss(*model(*(ppdq.parameter(*item) for item in ranges.items()), **options))


ISLAND = {"q1": (0.3, 2.5), "q2": (0, 1.7)}


@pytest.mark.parametrize(
    ("model", "ranges", "options", "value"),
    [
        (published.two_carts, dict.fromkeys(["m1", "m2", "k"], (0.8, 1.2)), {}, 2.88636),
        (
            published.de_gaston_safonov,
            {"q1": (720, 880), "q2": (3.8, 4.2), "q3": (5.7, 6.3)},
            {},
            3.4173955,
        ),
        # The box about (1.4, 0.85) meets the island with its left side, and at no corner.
        *(
            (published.unstable_island, ISLAND, {"radius": r}, (0.4 - r) / 1.1)
            for r in (0.2, 1e-4, 0)
        ),
    ],
)
def test_published_margins(model, ranges, options, value):
    sys = published_system(model, ranges, **options)
    assert_brackets(sys, margin := sys.stability_margin(), value)
    assert margin.verify(exact=True)
    assert margin.nominal.keys() == margin.interval.keys() == ranges.keys()


def test_a_nominal_point_off_the_centre_and_a_mass_of_zero():
    m, k = ppdq.parameter("m", (1, 3)), ppdq.parameter("k", (1.5, 2.5))
    sys = ppdq.pdss([[0, 1], [-k / m, -1 / m]])
    margin = sys.stability_margin()
    assert 2 / 1.001 <= margin.lower < 2
    assert (margin.upper, margin.verify()) == (math.inf, True)
    assert "denominator m" in margin.reason
    assert_brackets(sys, sys.stability_margin({"m": 1}), 4)


def test_regions_and_discrete_time():
    a = ppdq.parameter("a", (0.1, 0.3))
    sys = ppdq.pdss([[a]], dt=0.1)
    assert_brackets(sys, sys.stability_margin(), 8)
    assert_brackets(sys, sys.stability_margin(region=ppdq.disk(0, 0.25)), 0.5)


def test_a_window_that_no_sample_meets_ends_the_margin():
    p = ppdq.parameter("p", (-1, 1))
    sys = ppdq.pdss([[1e-10 - (p - 2.3) ** 2]])
    assert_brackets(sys, sys.stability_margin(), 2.3 - 1e-5)


def test_a_larger_factor_than_was_proved_does_not_verify():
    margin = ppdq.pdss([[-3 - ppdq.parameter("p", (-1, 1))]]).stability_margin()
    for lower in (math.nextafter(margin.lower, 9), math.inf):
        assert not replace(margin, lower=lower, upper=math.inf).verify()
    assert not replace(margin, nominal=0.5).verify()
    assert not replace(margin, upper=1.0).verify()
    p, q = ppdq.parameter("p", (-1, 1)), ppdq.parameter("q", (1, 1))
    margin = ppdq.pdss([[-3 * q - p]]).stability_margin()
    assert not replace(margin, lower=math.inf, upper=math.inf).verify()


def test_margins_of_zero_and_infinity():
    p = ppdq.parameter("p", (-1, 1))
    for A in (p + 0.5, p):
        margin = ppdq.pdss([[A]]).stability_margin()
        assert (margin.lower, margin.upper, margin.witness.rho) == (0, 0, 0)
        assert "nominal" in margin.reason
        assert not margin.verify()
    margin = ppdq.pdss([[-1]], [[p]]).stability_margin()
    assert margin.lower == margin.upper == math.inf
    assert margin.verify(exact=True)
    margin = ppdq.pdss([[-1 - p**2]]).stability_margin()
    assert (margin.lower, margin.upper) == (1e6, math.inf)
    assert "1e+06" in repr(margin)


@pytest.mark.parametrize(
    ("entry", "limit", "words"),
    [
        (lambda m: -1 / m, 4, "denominator m is zero"),
        (lambda m: -1 / (m - 1.9) ** 2, 0.2, "denominator"),
        (lambda m: -1 - np.sqrt(m - 0.7), 2.6, "sqrt"),
        (lambda m: 0 * m + ppdq.table({"m": [1.25, 2, 4]}, [-1, -2, -1]), 1.5, "table"),
    ],
)
def test_the_margin_stops_where_the_model_does(entry, limit, words):
    margin = ppdq.pdss([[entry(ppdq.parameter("m", (1.5, 2.5)))]]).stability_margin()
    assert limit / 1.001 <= margin.lower <= limit
    assert margin.verify()
    assert margin.upper == math.inf
    assert margin.witness is None
    assert words in margin.reason


@pytest.mark.parametrize(
    ("entry", "limit"),
    [
        (lambda a, b: -1 / (a + b), 3 / 0.7),
        (lambda a, b: -1 / (a + b) ** 2, 3 / 0.7),
        (lambda a, b: -1 / (np.exp(a) - np.exp(-b)), 3 / 0.7),
        (
            lambda a, b: -np.linalg.inv(ppdq.ParametricMatrix([[a, 0.5], [1, b]]))[0, 0],
            (0.9 - 0.21**0.5) / 0.2,
        ),
    ],
)
def test_a_curve_on_which_the_model_ends_is_found_in_few_cells(entry, limit, monkeypatch):
    cells, halves = [], OnCell.halves
    monkeypatch.setattr(OnCell, "halves", lambda *args: cells.append(1) or halves(*args))
    a, b = ppdq.parameter("a", (0.8, 1.2)), ppdq.parameter("b", (1.5, 2.5))
    with pytest.raises(ValueError, match="too nearly so"):
        ppdq.pdss([[entry(a, b)]], interval={"a": (-0.31, 1.2), "b": (-0.2, 3)}).robust_stability()
    assert len(cells) < 10
    margin = ppdq.pdss([[entry(a, b)]]).stability_margin()
    assert limit / 1.001 <= margin.lower <= limit
    assert "where the model does" in margin.reason


def test_a_scan_that_outlasts_its_budget_leaves_the_proofs(monkeypatch):
    monkeypatch.setattr(_MarginSearch, "_scan", lambda search: spend(1000 * GIGA))
    sys = ppdq.pdss([[ppdq.parameter("p", (-1, 1)) - 3]])
    assert_brackets(sys, sys.stability_margin(), 3)


def test_a_fit_is_not_extrapolated():
    fit = ppdq.ParameterDependentStateSpace.fit
    sys = fit(lambda v: ppdq.pdss([[v - 3]]).at(0), (0, 2))
    margin = sys.stability_margin()
    assert (margin.lower, margin.upper) == (1, math.inf)
    assert "the fit" in margin.reason
    sys = fit(lambda v: ppdq.pdss([[np.exp(v) - 6]]).at(0), (0, 2))
    margin = sys.stability_margin()
    assert margin.lower < math.log(6) - 1 < margin.upper < 1.01 * margin.lower


def test_the_witness_moves_outward_to_where_the_original_of_a_rough_fit_fails():
    fit = ppdq.ParameterDependentStateSpace.fit
    margin = fit(lambda v: ppdq.pdss([[np.exp(v) - 2]]).at(0), (0, 1), degree=2).stability_margin()
    assert margin.lower < 2 * math.log(2) - 1 < margin.upper < 0.39


def test_scaled_boxes_are_rounded_outward():
    random = np.random.default_rng(0)
    for low, nominal, high in np.sort(random.normal(size=(100, 3))).tolist():
        factor, box = random.uniform(0, 9), Box.of((low, high))
        a, b = scaled_box(box, [nominal], factor).interval
        n, k = Fraction(nominal), Fraction(factor)
        assert a <= n + k * (Fraction(low) - n) < math.nextafter(a, math.inf)
        assert b >= n + k * (Fraction(high) - n) > math.nextafter(b, -math.inf)
        assert Fraction(factor_to(box, [nominal], [b])) * (Fraction(high) - n) >= Fraction(b) - n


def test_bad_arguments_and_a_lack_of_time():
    sys = ppdq.pdss([[-3 - ppdq.parameter("p", (-1, 1))]])
    with pytest.raises(ValueError, match="p = 2 is outside"):
        sys.stability_margin(2)
    with pytest.raises(ValueError, match="names 'q'"):
        sys.stability_margin({"q": 0})
    with pytest.raises(ValueError, match="rtol"):
        sys.stability_margin(rtol=0)
    margin = sys.stability_margin(time_limit=1e-9)
    assert (margin.lower, margin.upper) == (0, math.inf)
    assert "time_limit" in margin.reason


def test_an_undecided_proof_moves_no_bound(monkeypatch):
    verdict = _analysis.verdict

    def only_small_boxes(model, claim, search, work):
        if claim.interval[1] > 2:
            return verdict_on(claim, "undecided", reason="too hard")
        return verdict(model, claim, search, work)

    monkeypatch.setattr(_analysis, "verdict", only_small_boxes)
    margin = ppdq.pdss([[ppdq.parameter("p", (-1, 1)) - 3]]).stability_margin()
    assert 1.5 < margin.lower <= 2
    assert margin.upper == pytest.approx(3, rel=1e-3)
    assert "too hard" in margin.reason
    assert margin.verify()


def test_a_printed_margin_names_the_box_that_it_scales():
    k, c = ppdq.parameter("k", (1, 3)), ppdq.parameter("c", (1, 2))
    margin = ppdq.pdss([[0, 1], [-k, -c]]).stability_margin({"k": 1.5})
    assert "for constant k in [1, 3], c in [1, 2], scaled about k = 1.5, c = 1.5;" in repr(margin)


def test_costly_proofs_leave_a_bound_in_hand_and_then_get_more_budget(monkeypatch):
    verdict, proved = _analysis.verdict, []

    def costly(model, claim, search, work):
        spend((150 if claim.interval[1] > 2 else 3) * GIGA)
        proved.append(claim.interval[1])
        return verdict(model, claim, search, work)

    monkeypatch.setattr(_analysis, "verdict", costly)
    sys = ppdq.pdss([[ppdq.parameter("p", (-1, 1)) - 3]])
    assert_brackets(sys, sys.stability_margin(), 3)
    assert proved[0] == pytest.approx(1.5, rel=1e-2)


@pytest.mark.parametrize("others", [0, 1])
def test_poles_inside_by_less_than_rounding_are_decided_exactly(others):
    # The determinant is 2⁻⁵⁰ k², and the trace has the sign of -k.
    k = ppdq.parameter("k", (1, 2))
    scale = 1 + ppdq.parameter("c", (-0.1, 0.1)) ** 2 if others else 1
    margin = ppdq.pdss(np.array([[-1, 1], [1, -1 - 2.0**-50]]) * k * scale).stability_margin()
    assert 3 / 1.001 <= margin.lower < 3 <= margin.upper <= 3 * 1.001
    assert margin.verify()
    assert "exactly as given" in repr(margin)
    rigid = ppdq.pdss(np.array([[-1, 1], [1, -1]]) * k * scale).stability_margin()
    assert (rigid.lower, rigid.upper) == (0, 0)
