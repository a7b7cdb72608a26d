"""The LFT, its response and the count of unstable poles, against direct computation."""

from fractions import Fraction
from itertools import product

import loops
import mpmath
import numpy as np
import pytest
from flint import acb, arb, fmpq, fmpq_mat
from frequency_claims import cell, claim_on, delay, loop
from numpy.polynomial.chebyshev import chebval

import control_ppdq as ppdq
from control_ppdq.core._work import ball_precision
from control_ppdq.formula import _graph
from control_ppdq.formula._channels import Block
from control_ppdq.formula._matrix import from_node, published
from control_ppdq.proof.algebra._exact_formula import exact_value
from control_ppdq.proof.arithmetic._complex_balls import BITS, ComplexBalls
from control_ppdq.proof.arithmetic._complex_enclosure import ComplexEnclosure, _line
from control_ppdq.proof.arithmetic._exact import entries, rational, rationals
from control_ppdq.proof.frequency._cells import _centered, _Loop
from control_ppdq.proof.frequency._count import _characteristic, unstable_roots
from control_ppdq.proof.frequency._lft import center_and_radius, lft_of

a, b, c = map(ppdq.parameter, "abc")
OVER = {"a": (1, 2), "b": (2.5, 3), "c": (-0.3, 0.3)}
MASS = ppdq.ParametricMatrix([[a + b, c], [c, b]])
TABLE = _graph.table(
    np.arange(12.0).reshape(3, 2, 2) ** 2, np.array([0, 2, 4.0]), arguments=[_graph.parameter("a")]
)
FORMULAS = {
    "products": [[a * b, b * a * a], [c**3 - 0.1 * a, (a - c) * (b + 0.3)]],
    "quotients": [[a / b, 1 / (a + c / b)], [(a * c + 1) / (a * a + b), a * (1 / b)]],
    "matrix product": MASS @ MASS.T @ [[a, 1], [0.1, 1 / b]],
    "mass matrix": np.linalg.solve(MASS, [[a * c, 0], [0.3, -b]]),
    "constant solve": np.linalg.solve([[3, 0.1], [1, 7]], MASS),
    "broadcast": MASS / ppdq.ParametricMatrix([[a, b]]) * c,
    "series": ppdq.parameter("a") ** 3 * np.eye(2) - [[0.1, 1], [2, 3]],
    "table": published(from_node(TABLE)),
}


# The LFT


@pytest.mark.parametrize("name", FORMULAS)
def test_the_lft_is_the_formula_without_rounding(name):
    lft = lft_of(loop(FORMULAS[name], over=OVER))
    assert not lft.parts
    point = {"a": 1.9, "b": 2.6, "c": 0.123}
    offsets = np.zeros(lft.size, dtype=object)
    for x in lft.channels:
        offsets[x.rows] = rational(point[x.name]) - rational(lft.center[x.variable])
    N, unit = lft.exact, np.eye(lft.size, dtype=object)
    z = fmpq_mat((unit - N[2:, 2:] * offsets).tolist()).solve(fmpq_mat(N[2:, :2].tolist()))
    value = N[:2, :2] + (N[:2, 2:] * offsets) @ entries(z)
    assert (value == exact_value(lft.claim.matrices.A.node, point)).all()


def test_what_is_not_rational_becomes_a_variable():
    A = published(from_node(TABLE)) * np.sin(b) + [[np.exp(np.sin(b) / a), 0], [c, np.cos(c)]]
    lft = lft_of(loop(A, over=OVER | {"a": (1, 3), "c": (0.2, 0.2)}))
    assert len(lft.parts) == 6
    values, ranges = lft.values([2.7, 2.9, 0.2]), np.array(lft.ranges(lft.claim.box))
    np.testing.assert_allclose(lft.closed(values)[:2, :2], A(a=2.7, b=2.9, c=0.2), rtol=1e-12)
    assert ((ranges[:, 0] <= values) & (values <= ranges[:, 1])).all()


@pytest.mark.parametrize("kind", [ComplexEnclosure, ComplexBalls])
@pytest.mark.parametrize("shift", [0, 2**-50])
def test_an_irrational_constant_takes_no_channel_but_leaves_its_error(kind, shift):
    # The second entry is all rounding, and the third passes two constants in a row.
    root, near = np.sqrt(c), np.sqrt(2) + shift
    A = [[root - near, 1 / (root - near - 2**-49)], [(root - near) * (root - near), a]]
    lft = lft_of(loop(A, over={"a": (1, 2), "c": (2, 2)}))
    assert lft.size == 1
    with mpmath.workdps(60), ball_precision(BITS):
        x = mpmath.sqrt(2) - near
        true = np.array([[x, 1 / (x - 2**-49)], [x * x, 1.5]], dtype=float)
        patch = cell(lft, (0.0, 1.0)).patch
        center, radius = (M[:2, :2].real for M in value_at(_centered(kind, lft, patch), 0.0))
    assert (abs(true - center) <= radius).all()


def test_a_constant_that_is_nearly_a_pole_keeps_its_channel():
    lft = lft_of(loop([[1 / (np.sqrt(c) - np.sqrt(2) + 2**-53)]], over={"c": (2, 2)}))
    assert lft.size == 1


def test_each_parameter_of_a_physical_model_takes_one_channel():
    assert lft_of(claim_on(loops.chain_loop(has_block=False))).size == 20
    assert lft_of(claim_on(loops.aircraft_loop())).size == 14
    for A in [[a * (1 / b), c * (1 / b)], [0, 0]], [[a / b, 0], [c / b, 0]]:
        assert lft_of(loop(A, over=OVER)).size == 3


def test_too_many_channels_or_digits_are_refused():
    with pytest.raises(ppdq.ProblemTooLargeError, match="101 channels"):
        lft_of(loop(a * np.eye(101), over=OVER))
    huge = _graph.power(_graph.power(_graph.power(_graph.constant(1.1), 999), 999), 999)
    with pytest.raises(ppdq.ProblemTooLargeError):
        lft_of(loop(published(from_node(huge))))


def test_radii_are_rounded_up():
    for low, high in np.sort(np.random.default_rng(0).normal(size=(50, 2)) * [1e-3, 1]).tolist():
        center, radius = map(Fraction, center_and_radius((low, high)))
        assert center - radius <= low <= high <= center + radius
    claim = loop([[-1, 0], [0, 0]], Block("d", bound=0.1), gain=3.0).scaled({"d": 1.7})
    block, performance = lft_of(claim).channels
    assert block.bound >= Fraction(0.1) * Fraction(1.7)
    assert performance.bound >= Fraction(1, 3)


# The response, in floats and in both checkers


@pytest.mark.parametrize(
    ("band", "is_disc", "discrete"),
    [
        ((0.8, 0.9), False, False),
        ((0.8, 0.9), True, False),
        ((30.0, np.inf), True, False),
        ((0.2, 0.25), False, True),
        ((30.0, np.inf), True, True),
    ],
)
def test_the_response_vanishes_where_the_loop_has_a_pole(band, is_disc, discrete):
    """``det(I - Mδ)`` is the ratio of the characteristic functions, but for an arc's own factor."""
    rng = np.random.default_rng(1)
    A0, A1 = 0.4 * rng.normal(size=(2, 6, 6))
    uses, over = [delay("L"), Block("d", bound=0.7), delay("L")], {"a": (1, 2), "L": (0, 3)}
    lft = lft_of(loop(A0 + A1 * np.eye(6)[0] / a, *uses, over=over, discrete=discrete))
    patch = cell(lft, band, ranges=((1.1, 1.4), (1.0, 1.5)), discs=(is_disc,)).patch
    (w,) = patch.frequencies(np.array([0.5]))
    (M,) = lft.response(patch, np.array([w]))

    def characteristic(value, turn, block):
        s = np.exp(2j * np.arctan(w)) if discrete else 1j * w
        A = (A0 + A1 * np.eye(6)[0] / value) * [1, 1, 1, turn, block, turn]
        return np.linalg.det(np.diag([s, s, s, 1, 1, 1]) - A)

    if is_disc:
        middle, turn, delta, factor = 0, 0.6j, 0.6j, 1
    else:
        angle, reach = np.array(lft.arc(*lft.delays, patch), float).mean(axis=1)
        assert discrete or (angle, reach) == pytest.approx((1.25 * w, 0.25 * w))
        middle, turn = np.exp(-1j * angle), np.exp(-1j * (angle + 0.8 * reach))
        delta = np.tan(0.4 * reach) / np.tan(reach / 2)
        factor = 1 + 1j * np.tan(0.4 * reach)
    ratio = characteristic(1.37, turn, 0.7 * (0.3 + 0.4j)) / characteristic(1.25, middle, 0)
    value = np.linalg.det(np.eye(4) - M * [0.8, delta, delta, 0.3 + 0.4j])
    assert value == pytest.approx(ratio * factor**2 * 1.37 / 1.25)
    for kind in ComplexEnclosure, ComplexBalls:
        with ball_precision(BITS):
            checked = _Loop(lft, patch, _centered(kind, lft, patch))
            enclosed = checked.response((Fraction(1, 4), Fraction(1, 2)))
            for t in -1.0, 0.5:
                expected = lft.response(patch, patch.frequencies(np.array([3 / 8 + t / 8])))[0]
                center, radius = value_at(enclosed, t)
                assert abs(center - expected).max() + radius.max() < 1e-8


def value_at(enclosed, t):
    """Return the centre and the radius of either checker's matrix at `t`."""
    if isinstance(enclosed, ComplexEnclosure):
        (rows, columns), form = enclosed.shape, enclosed.form
        center, radius = chebval(t, form.series)[:, :columns], form.radius[:, :columns]
        return center[:rows] + 1j * center[rows:], radius[:rows] + 1j * radius[rows:]
    value = sum((x * arb(t) ** k for k, x in enumerate(enclosed.terms[1:], 1)), enclosed.terms[0])
    balls = np.array(value.tolist(), dtype=object)
    radius = np.vectorize(lambda x: acb(x.real.rad(), x.imag.rad()), [object])(balls)
    return balls.astype(complex), radius.astype(complex)


def assert_holds(enclosed, function):
    for t in -1.0, -0.6, 0.0, 0.3, 1.0:
        center, radius = value_at(enclosed, t)
        error = np.array(function(mpmath.mpf(t)).tolist(), dtype=complex) - center
        assert (abs(error.real) <= radius.real * 1.001 + 1e-15).all()
        assert (abs(error.imag) <= radius.imag * 1.001 + 1e-15).all()


@pytest.mark.parametrize("kind", [ComplexEnclosure, ComplexBalls])
def test_the_remainders_on_a_band_hold_the_true_values(kind):
    Z, half = np.array([[1, 2j], [0.5 - 1j, -1]]), Fraction(1, 2)
    with ball_precision(BITS), mpmath.workdps(40):
        z = mpmath.matrix(Z.tolist())
        assert_holds(kind.turn(-7 * half, 11 * half, Z), lambda t: z * mpmath.expj(-1 - 4.5 * t))
        turn = kind.turn(-3 * half, 3 * half, Z)
        assert_holds(turn @ turn @ turn.H, lambda t: z * z * z.H * mpmath.expj(-1.5 * t))
        assert_holds(turn @ turn @ turn, lambda t: z**3 * mpmath.expj(-4.5 * t))
        for swing, W in product((2, 12, 17, 19), (Z, np.eye(2))):
            # One pole is at t = 20 / swing.
            S = kind.constant(W) - kind.line(Fraction(-swing, 20), Fraction(swing, 20), W * [1, 0])
            if (X := S.solve(kind.constant(W))) is not None or swing < 19:
                assert_holds(X, lambda t, k=swing: mpmath.diag([1 / (1 - k * t / 20), 1]))
        assert kind.line(-half, 3 * half, Z).solve(kind.constant(Z)) is None
        assert kind.constant(np.ones((2, 2))).solve(kind.constant(Z)) is None


def test_floats_allow_for_the_rounding_of_rationals():
    third = Fraction(1, 3)
    rounded = ComplexEnclosure.of_rationals(np.array([[rational(third)]]))
    for enclosure in rounded.form, _line(third, third):
        assert abs(Fraction(enclosure.series[0, 0, 0]) - third) <= enclosure.radius[0, 0]


# The count


def count(A, *channels, **fields):
    return unstable_roots(lft_of(loop(A, *channels, **fields)))


@pytest.mark.parametrize("seed", range(8))
def test_the_count_is_that_of_the_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 9))
    A = rng.normal(size=(n, n)) * 10.0 ** rng.integers(-3, 4, n) - np.eye(n)
    poles = np.linalg.eigvals(A)
    assert count(A) == (poles.real > 0).sum()
    assert count(A, discrete=True) == (abs(poles) > 1).sum()


def test_a_pole_on_the_boundary_gives_no_count():
    assert count([[0, 1], [-1, 0]]) is None
    assert count([[0]]) is None
    assert count([[-1]], discrete=True) is None
    assert count([[0, 1], [-1, -1e-12]]) == 0
    assert count([[0, 1], [-1, 1e-12]]) == 2


def test_the_count_follows_a_delay_through_its_windows():
    lft = lft_of(claim_on(loops.delayed_resonance(ppdq.parameter("L", (0, 13)))))
    lengths = {0: 0, 0.202: 0, 0.2021: 2, 4.2198: 2, 4.2199: 0, 5.3582: 0, 5.3583: 2, 11: 4}
    assert {L: unstable_roots(lft, [L]) for L in lengths} == lengths
    assert unstable_roots(lft, [-0.01]) is None
    # The poles of s + k exp(-s) cross at k = π/2 + 2πm.
    lft = lft_of(loop([[0, -a], [1, 0]], delay(1.0), over={"a": (1, 2)}))
    assert [unstable_roots(lft, [k, 1]) for k in (1.5, 1.6, 7.9, 100)] == [0, 2, 4, 32]


@pytest.mark.parametrize("seed", range(6))
def test_the_count_with_several_delays_is_that_of_a_long_pade_approximant(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 6)) - np.diag([1, 1, 1, 0, 0, 0])
    A[3:, 3:] *= 0.1 * (seed % 2)
    lengths = 0.7, 1.3, 0.7
    opened = ppdq.pdss(A[:3, :3], A[:3, 3:], A[3:, :3], A[3:, 3:])
    delays = ppdq.delay(0.7).append(ppdq.delay(1.3)).append(ppdq.delay(0.7))
    poles = np.linalg.eigvals(opened.feedback(delays, 1).pade(10).matrices.A(0))
    assert count(A, *map(delay, lengths)) == (poles.real > 0).sum()


@pytest.mark.parametrize("rank", [2, 3, 6])
def test_the_characteristic_function_is_exact(rank):
    rng, copies = np.random.default_rng(rank), [3, 1, 2]
    rows = rng.integers(-3, 4, (6, rank)) @ rng.integers(-3, 4, (rank, 8))
    N = rationals(np.vstack([rng.normal(size=(2, 8)), rows]))
    lengths, s, e = [fmpq(1), fmpq(4), fmpq(9)], fmpq(3, 7), fmpq(5, 3)
    gains = [1, 1, *np.repeat([e, e**4, e**9], copies)]
    pencil = np.diag([s, s, *[1] * 6]) - N * gains
    chi = _characteristic(N, copies, lengths)
    assert sum(p(s) * e ** int(L) for L, p in chi.items()) == fmpq_mat(pencil.tolist()).det()


def test_a_strongly_neutral_loop_gives_no_count():
    assert count([[-1, 0], [0, 0.9]], delay(1.0)) == 0
    assert count([[-1, 0], [0, 1.1]], delay(1.0)) is None
    assert count([[-1, 0], [0, 1]], delay(0.0)) is None
    assert count([[0.5, 0], [0, 1]], delay("n"), over={"n": (0, 1)}, discrete=True) is None


def test_a_delay_in_samples_is_counted_at_zero_only():
    lft = lft_of(loop([[0.5, -0.4], [1, 0]], delay("n"), over={"n": (0, 9)}, discrete=True))
    assert (unstable_roots(lft), unstable_roots(lft, [2])) == (0, None)
