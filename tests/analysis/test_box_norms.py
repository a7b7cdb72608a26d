"""Worst-case norms on a box, by storage functions and from the exact frequency response."""

import math
from dataclasses import replace
from functools import cache
from itertools import count, product

import control as ct
import numpy as np
import published
import pytest
from matplotlib.figure import Figure

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.proof._norms import GainCertificate, NormCertificate

a, b = ppdq.parameter("a", (0, 1)), ppdq.parameter("b", (1, 2))


def on_box(model, **ranges):
    return ppdq.pdss(*model(*(ppdq.parameter(name, side) for name, side in ranges.items())))


def assert_brackets(bounds, value, digits=1e-6):
    assert bounds.converged
    assert bounds.lower == pytest.approx(value, rel=digits)
    assert value <= bounds.upper <= 1.001 * bounds.lower
    assert bounds.verify()


CARTS = on_box(published.two_carts, m1=(0.8, 1.2), m2=(0.8, 1.2), k=(0.8, 1.2))
MASSES = on_box(published.rolmip_mass_spring, m1=(0.5, 1.5), m2=(0.75, 1.25), c=(1, 3))


@pytest.mark.parametrize(
    ("system", "value"),
    [
        (on_box(published.polcz_rational, p1=(-1, 2), p2=(-1, 2), p3=(0, 2)), 2.035240),
        (MASSES, 1.010786),
        (CARTS, 1.047504),
        (CARTS.at(m1=1.2, m2=1.2), 1.047504),
    ],
    ids=["polcz", "masses", "carts", "carts_in_one"],
)
def test_published_norms(system, value):
    assert_brackets(system.worst_case_norm(), value)


def test_the_h2_norm_of_a_stiff_loop():
    bounds = CARTS.worst_case_norm(p=2)
    s, (k, m1, m2) = ct.tf("s"), (bounds.rho[name] for name in ("k", "m1", "m2"))
    L = 100 * ((s + 1) / (0.001 * s + 1)) ** 3 * k / (m1 * m2 * s**4 + k * (m1 + m2) * s**2)
    omega = np.geomspace(1e-5, 1e5, 20_001)
    energy = np.trapezoid(abs(ct.feedback(L)(1j * omega)) ** 2, omega) / np.pi
    assert_brackets(bounds, energy**0.5, digits=1e-5)


def test_a_box_gives_dicts_and_plots_along_one_parameter():
    bounds = MASSES.worst_case_norm({"c": (2, 3)})
    assert bounds.rho.keys() == {"m1", "m2", "c"}
    assert bounds.interval["c"] == (2, 3)
    assert bounds.lower == pytest.approx(ct.linfnorm(MASSES.at(**bounds.rho))[0])
    ax = bounds.plot(Figure().subplots(), along="m2")
    assert ax.get_xlim() == (0.75, 1.25)
    assert ax.lines[0].get_ydata().max() == pytest.approx(bounds.lower)
    with pytest.raises(ValueError, match="along"):
        bounds.plot(ax, along="k")


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("p", ["inf", 2])
def test_storage_functions_bound_a_model_that_is_not_rational(p, dt):
    A = [[0.3 * np.cos(3 * a - b), 0.4], [-0.3 * b, 0.1]] - np.eye(2) * (not dt)
    system = ppdq.pdss(A, [[1, 0], [a, 1]], [[1, b]], dt=dt)
    bounds = system.worst_case_norm(p=p)
    assert_brackets(bounds, ct.norm(system.at(**bounds.rho), p, tol=1e-9))
    assert all(isinstance(c, NormCertificate) for c in bounds.certificates)
    grid = product(np.linspace(0, 1, 5), np.linspace(1, 2, 5))
    assert max(ct.norm(system.at(a=x, b=y), p) for x, y in grid) <= bounds.lower * (1 + 1e-5)
    assert not replace(bounds, certificates=bounds.certificates[1:]).verify()


@pytest.mark.parametrize(("p", "value"), [("inf", 2), (2, 2**0.5)])
def test_the_proof_leads_to_a_peak_that_the_scan_misses(p, value):
    distance = (a - 0.37) ** 2 + (b - 1.61) ** 2
    system = ppdq.pdss(-1, 1, (1 + 0.001 / (0.001 + distance)) + 0.5 * distance)
    bounds = system.worst_case_norm(p=p)
    assert_brackets(bounds, value)
    assert bounds.rho == pytest.approx({"a": 0.37, "b": 1.61}, abs=1e-3)


@pytest.mark.parametrize(("p", "value"), [("inf", 4), (2, 2**0.5)])
def test_the_peak_of_a_table_is_at_a_knot(p, value):
    decay = ppdq.table({"a": [0, 0.3, 1], "b": [1, 1.1, 2]}, [[1, 1, 2], [1, 0.25, 1], [3, 1, 1]])
    assert_brackets(ppdq.pdss(-decay, 1, 1).worst_case_norm(p=p), value)


def test_a_feedthrough_that_cancels_is_named_as_the_obstacle():
    a, b = ppdq.parameter("a", (1, 2)), ppdq.parameter("b", (1, 2))
    bounds = ppdq.pdss(-a, 1, b, (a + b) - a - b).worst_case_norm(p=2)
    assert bounds.lower == pytest.approx(2**0.5)
    assert "pass D=0" in bounds.reason


@pytest.mark.parametrize("call", ["worst_case_norm", "worst_case_disk_margin"])
def test_the_time_limit_covers_showing_that_the_model_is_defined(call):
    a, b = ppdq.parameter("a", (1, 2)), ppdq.parameter("b", (0.5, 1))
    steep = ppdq.pdss(-1 - 1 / (1e-12 + np.sin(a - 1.7 * b) ** 2), 1, 1)
    assert "time limit" in getattr(steep, call)(time_limit=0.1).reason


def test_eight_parameters():
    rates = [ppdq.parameter(f"q{k}", (1, 2)) for k in range(8)]
    assert_brackets(ppdq.pdss(-sum(rates), 1, 1).worst_case_norm(), 1 / 8)


def test_a_box_with_no_finite_norm():
    assert ppdq.pdss(-b, 1, 1, a * (b - 1)).worst_case_norm(p=2).lower == math.inf
    with pytest.raises(ppdq.UnstableError) as caught:
        ppdq.pdss(1.5 * a - b, 1, 1).worst_case_norm()
    assert 1.5 * caught.value.witness.rho["a"] >= caught.value.witness.rho["b"]


@cache
def lag():
    """Its norm is 2, at a = 1 and b = 1."""
    return ppdq.pdss(-b, 1, 1 + a).worst_case_norm()


def gain_certificate(system, bound, **changes):
    claim = lag().certificates[0]._claim
    matrices = type(claim.matrices)(*system.matrices)
    return GainCertificate(bound, 1.0, replace(claim, matrices=matrices, **changes))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("p", [math.inf, 2])
def test_the_exact_gain_is_sharp(seed, p):
    random, dt = np.random.default_rng(seed), seed % 2
    outputs, inputs = [(1, 2), (2, 1), (2, 2), (3, 3)][seed // 2]
    A, B, C, D = (random.integers(-4, 5, size) / 16 for size in product((3, outputs), (3, inputs)))
    system = ppdq.pdss(
        (A - np.eye(3) * (not dt)) / b, B, C / (1 + a), D * (p != 2 or dt) / b, dt=dt
    )
    point = Box.spanning({"a": (0.5, 0.5), "b": (1.25, 1.25)})
    frozen = system.at(a=0.5, b=1.25)
    norm = ct.norm(frozen, 2) if p == 2 else ct.linfnorm(frozen)[0]
    for factor in (1 + 1e-6, 1 - 1e-6, 0.01):
        proof = gain_certificate(system, factor * norm, box=point, discrete=bool(dt), p=p)
        assert proof.verify() == (factor > 1)


def test_the_exact_gain_looks_at_every_channel_and_every_piece():
    for gains in ([1, 1 + a], [1 + a, 1], [2, 2]):
        system = ppdq.pdss(-b * np.eye(2), np.eye(2), np.diag(gains))
        assert gain_certificate(system, 2.001).verify()
        assert not gain_certificate(system, 1.999).verify()
    system = ppdq.pdss(-b, 1, ppdq.table({"a": [0, 0.5, 1]}, [1, 1, 2]))
    assert not gain_certificate(system, 1.999).verify()


def test_the_exact_gain_needs_a_model_everywhere():
    assert not gain_certificate(ppdq.pdss(-b, 1, (a - 0.3) / (a - 0.3)), 9.0).verify()
    assert not gain_certificate(ppdq.pdss(-b, 1, np.cos(a)), 9.0).verify()


def test_the_exact_gain_bounds_a_norm_only_with_stability():
    bounds = lag()
    gain, *stability = bounds.certificates
    assert bounds.verify(exact=True)
    assert not replace(bounds, certificates=(gain,)).verify()
    assert not replace(bounds, certificates=tuple(stability)).verify()
    for change in ({"rates": (1.0, 1.0)}, {"box": Box.spanning({"a": (1, 0), "b": (1, 2)})}):
        assert not replace(gain, _claim=replace(gain._claim, **change)).verify()
    assert not replace(gain, bound=-gain.bound).verify()
    # With no frequency to split at, only s = 0 would be looked at.
    notch = gain_certificate(ppdq.pdss(-b, 1, -b, 1 + 0 * a), 0.5)
    for frequency in (0.0, math.inf):
        assert not replace(notch, frequency=frequency).verify()
    assert not gain_certificate(ppdq.pdss(-b, 1, a, 1), 9.0, p=2).verify()


@pytest.mark.parametrize("question", ["inf", 2, "disk"])
def test_a_bound_is_returned_wherever_time_runs_out(question, monkeypatch):
    a, b = ppdq.parameter("a", (1, 2)), ppdq.parameter("b", (0.5, 1))
    sys = ppdq.pdss([[-2 - np.sin(a), b], [-1, -1 / a]], np.eye(2), np.eye(2))
    for looks in np.geomspace(1, 1000, 10):
        clock = count()
        expired = property(lambda _, clock=clock, looks=looks: next(clock) >= looks)
        monkeypatch.setattr("control_ppdq.core._work.Work.expired", expired)
        is_disk = question == "disk"
        bounds = sys.worst_case_disk_margin() if is_disk else sys.worst_case_norm(p=question)
        assert bounds.lower <= bounds.upper
        assert bounds.converged or "time limit" in bounds.reason
