"""Certificates and signals under steps of limited length, and around the ends of a range."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial

import mpmath
import numpy as np
import pytest
from checking import holds
from numpy.polynomial import Polynomial

import control_ppdq as ppdq
from control_ppdq.formula._matrix import values_on
from control_ppdq.proof._lyapunov import paired
from control_ppdq.proof._norms import NormCertificate, NormClaim
from control_ppdq.proof._results import Trajectory
from control_ppdq.proof.witness import _growth
from control_ppdq.search._grid import series_on
from control_ppdq.system._adapter import model_of

pytestmark = pytest.mark.filterwarnings("ignore:. differs at the two ends")


def claim_of(A, rate, dt=True, span=(0, 1), periodic=False):
    """Return the claim about ``A(v)``, or a number that is written as a formula in v."""
    v = ppdq.parameter("v", span, periodic=periodic)
    system = ppdq.pdss(A(v) if callable(A) else A + 0 * v, dt=dt, interval=span, parameter="v")
    claim = model_of(system).claim(rate=rate)
    return replace(claim, periodic=("v",) * periodic)


def series(terms, basis="chebyshev", domain=(0, 1)):
    return ppdq.PolynomialMatrix(np.reshape(terms, (-1, 1, 1)), basis=basis, domain=domain)


def proof(claim, P):
    return paired(ppdq.LyapunovCertificate, claim, P, "user")


def bump(center):
    """Return a P that is 1 at `center`, and far larger a step away."""
    return series([1 + 40 * center**2, -80 * center, 40], "power", (-1, 1))


def cliff(x):
    """Return a P whose worst step is from x = 1/8 to the end at x = 0."""
    return series((1 + 20 * (8 * x - 1) ** 2 * (1 - x) ** 6).coef, "power", (-1, 1))


SHAPES = {
    "steep at the start": cliff(Polynomial([0, 1])),
    "steep at the end": cliff(Polynomial([1, -1])),
    "rising": series([7, 6]),
    "falling": series([7, -6]),
    "least near the start": bump(0.125),
    "least near the end": bump(0.875),
    "wavy": series([3, 0.2, -0.3, 0.1, 0.4, -0.2, 0.1, 1.5]),
    "dome": series([7, 0, -6]),
}


@pytest.mark.parametrize(
    ("shape", "step", "periodic"),
    [(shape, 0.25, False) for shape in SHAPES if "least" not in shape]
    + [("dome", 0.75, False), ("rising", 0.75, False), ("dome", math.inf, False)]
    + [("least near the start", 0.25, True), ("least near the end", 0.25, True)]
    + [("rising", 0.125, True), ("falling", 0.125, True), ("dome", 0.5, True)],
)
def test_a_certificate_holds_just_up_to_the_worst_step(shape, step, periodic):
    P, x = SHAPES[shape], np.linspace(0, 1, 513)
    distances, values = abs(x[:, None] - x), P(x).ravel()
    distances = np.minimum(distances, 1 - distances) if periodic else distances
    limit = (values / values[:, None])[distances <= step].max() ** -0.5
    for share in (0.995, 1.005):
        claim = claim_of(share * limit, 4 * step, dt=0.25, periodic=periodic)
        assert holds(proof(claim, P)) == (share < 1)


@pytest.mark.parametrize("end", [0, 1])
def test_a_step_around_the_ends_goes_its_whole_length(end):
    # A is large at one end alone, and P is largest a full step around that end.
    P = series([7, 1 - 2 * end, -4])
    limit = math.sqrt(P(end).item() / P(0.75 - end / 2).item())
    for share in (0.99, 1.01):
        peaked = partial(lambda v, top: top * (1 - end + (2 * end - 1) * v) ** 4, top=share * limit)
        assert holds(proof(claim_of(peaked, 0.25, periodic=True), P)) == (share < 1)
        assert holds(proof(claim_of(peaked, 0.25), P))


def test_the_step_is_the_exact_product_rounded_up():
    (step,) = claim_of(0.5, 0.7, dt=0.1).steps
    assert 0.7 * 0.1 < Fraction(0.7) * Fraction(0.1) <= step == math.nextafter(0.7 * 0.1, 1)
    assert claim_of(0.5, 1e-200, dt=1e-200).steps > (0,)
    assert claim_of(0.5, 1e200, dt=1e200).steps == (math.inf,)


def test_the_next_value_of_a_long_series_is_enclosed():
    terms = np.append(40, np.random.default_rng(0).normal(size=16))
    P, step = series(terms), 2.0**-6

    def value(v):
        return sum(c * mpmath.chebyt(k, 2 * mpmath.mpf(v) - 1) for k, c in enumerate(terms))

    x = np.linspace(0, 1, 2049)
    ratios = np.where(abs(x[:, None] - x) <= step, P(x).ravel() / P(x).ravel()[:, None], 0)
    i, j = np.unravel_index(ratios.argmax(), ratios.shape)
    with mpmath.workdps(40):
        limit = float(mpmath.sqrt(value(x[i]) / value(x[j])))
    assert not holds(proof(claim_of(limit * (1 + 1e-12), step), P))
    assert holds(proof(claim_of(limit * (1 - 1e-3), step), P))


@pytest.mark.parametrize(("rates", "worst"), [((0.25, 0.125), 5.25), ((0, 0.125), 1.25)])
@pytest.mark.parametrize("sign", [1, -1])
def test_parameters_step_together(rates, worst, sign):
    v, w = (ppdq.parameter(name, (0, 1)) for name in "vw")
    for share in (0.99, 1.01):
        system = ppdq.pdss(np.diag([share / math.sqrt(worst), v * w / 100]), dt=True)
        claim = model_of(system).claim(rate=dict(zip("vw", rates, strict=True)))
        # P is 1 + 16 v + 2 w, or the same from the opposite corner.
        terms = np.reshape([10, sign, 8 * sign, 0], (4, 1, 1)) * np.eye(2)
        P = series_on(terms, claim.box, (1, 1))
        assert values_on(P, claim.box, np.full((1, 2), (1 - sign) / 2))[0, 0, 0] == 1
        assert holds(proof(claim, P)) == (share < 1)


def test_the_input_meets_the_next_storage():
    # With A = 0 and B = 1 - v, P = 2 + 12 v proves the root of its value one step from v = 0.
    system = ppdq.pdss([0, 0], [1, -1], 1, dt=True, interval=(0, 1))
    claim = NormClaim.of(system.matrices, model_of(system).claim(rate=0.5), math.inf)
    P = series([8, 6])
    assert holds(NormCertificate(P, math.sqrt(8.1), claim))
    assert not holds(NormCertificate(P, math.sqrt(7.9), claim))


def test_in_continuous_time_P_is_the_same_at_both_ends():
    claim = claim_of(-1.0, 0.01, dt=0, periodic=True)
    assert holds(proof(claim, series([3, 0.5, 1, -0.5])))
    for P in (
        series([3, math.nextafter(0.5, 1), 1, -0.5]),
        series([3, 0.5, 1, -0.5], domain=(0, 2)),
    ):
        assert holds(proof(claim_of(-1.0, 0.01, dt=0), P))
        assert not holds(proof(claim, P))
    # A matrix in a periodic parameter says so by itself.
    A = ppdq.ParametricMatrix([[-2 + np.sin(ppdq.parameter("v", (0, 1), periodic=True))]])
    assert not ppdq.LyapunovCertificate(A, series([3, 1]), (0, 1), None, rate=0.01).verify()


def test_a_proof_settles_only_its_own_period_and_turn():
    P = series([3])
    swing, turn = (claim_of(0.5, 1, dt=0.1, periodic=x) for x in (False, True))
    longer, wider = replace(swing, period=0.2), claim_of(0.5, 1, 0.1, (0, 2), periodic=True)
    jumps = swing.with_rates([math.inf])
    cases = [(turn, swing, True), (jumps, turn, True), (turn, turn, True), (jumps, longer, True)]
    cases += [(swing, turn, False), (swing, longer, False), (wider, turn, False)]
    matrices = ppdq.pdss(0.5, 1, 1, dt=0.1).matrices
    for proved, asked, settles in cases:
        assert asked.is_settled_by([proof(proved, P)]) == settles
        if proved.rates == asked.rates:
            given, wanted = (NormClaim.of(matrices, x, math.inf) for x in (proved, asked))
            assert wanted.is_settled_by([NormCertificate(P, 9, given)], 9) == settles


def signal(times, values):
    return Trajectory(np.array(times, dtype=float), np.array(values, dtype=float))


def test_a_sampled_signal_keeps_to_the_exact_step():
    def fault(claim, *values):
        return _growth.inadmissibility(claim, signal(range(len(values)), values))

    swing, turn = (claim_of(0.5, 0.1, dt=3, periodic=x) for x in (False, True))
    assert not fault(swing, 0, 0.3, 0)
    assert "faster" in fault(swing, 0, 0.1 * 3, 0)
    assert not fault(turn, 0.875, 0.125, 0.875)
    assert "faster" in fault(swing, 0.875, 0.125, 0.875)
    assert "faster" in fault(turn, 0.75, 0.125, 0.75)
    assert "range" in fault(turn, 0.875, 1.125, 0.875)


def test_only_a_periodic_signal_passes_the_ends():
    swing, turn = (claim_of(-1.0, 1, dt=0, periodic=x) for x in (False, True))
    for values, fault in (
        ([0.5, 1.5], ""),
        ([0.5, 1.25], "end where"),
        ([1.5, 2.5], "range"),
        ([0.5, 3.5], "faster"),
        ([0.5, 1e9 + 0.5], "range"),
    ):
        found = _growth.inadmissibility(turn, signal([0, 2], values))
        assert fault in found
        assert bool(found) == bool(fault)
    assert "end where" in _growth.inadmissibility(swing, signal([0, 2], [0, 1]))
    assert "range" in _growth.inadmissibility(swing, signal([0, 2, 4], [0.5, 1.5, 0.5]))


@pytest.mark.parametrize("values", [[0.25, 2.25], [0.25, -1.75]])
def test_the_model_starts_again_at_each_turn(values):
    # Over whole turns the mean of v² - 0.3 is 1/30. Past the end of the range it would be far more.
    claim = claim_of(lambda v: v * v - 0.3, 1, dt=0, periodic=True)
    witness = _growth.confirmed_growth(claim, signal([0, 3], values))
    assert witness.pole == pytest.approx(1 / 30)
