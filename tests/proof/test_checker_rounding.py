"""Every rounding term of the floating-point checker, against rational arithmetic.

Each operation meets inputs whose rounding or radius would escape without one of its terms. The
constant factors are worst cases that no input reaches, so the radii are also held to the bounds
in ``docs/proofs.rst``.
"""

import math
import operator
from fractions import Fraction

import numpy as np
import pytest
import sympy
from checking import UNIT, formulas, fractions, random_pair, rational_value, value_and_slope

import control_ppdq as ppdq
from control_ppdq.errors import ProblemTooLargeError
from control_ppdq.numerics import _tensor
from control_ppdq.proof.arithmetic import _enclosure
from control_ppdq.proof.arithmetic._enclosure import Enclosure

EPS = Fraction(1, 2**52)
POINTS = [Fraction(-1), Fraction(0), Fraction(3, 7), Fraction(1)]
rho = ppdq.parameter()


def center(enclosure, t):
    return rational_value(enclosure.series, "chebyshev", t)[0]


def encloses(enclosure, truth, t):
    return (abs(center(enclosure, t) - truth) <= fractions(enclosure.radius)).all()


def size(enclosure):
    return abs(fractions(enclosure.series)).sum(axis=0)


def radius(enclosure):
    return fractions(enclosure.radius)


def noise(seed, shape, spread=0.0):
    """Return an enclosure with coefficients of both signs, and a radius of about `spread`."""
    rng = np.random.default_rng(seed)
    return Enclosure(rng.standard_normal(shape), spread * rng.uniform(0.1, 1, shape[1:]))


def constant(value, spread=0.0):
    return Enclosure(np.array([[[value]]]), np.array([[spread]]))


def is_bound(found, bound):
    """Tell whether `found` is `bound`, raised by no more than the inflation of a few steps."""
    ratio = fractions(found) / bound
    return ((ratio >= 1) & (ratio < 1 + 10 * 2.0**-24)).all()


# What an operation must enclose


@pytest.mark.parametrize("seed", range(30))
def test_an_enclosure_holds_the_exact_value_of_a_formula(seed):
    A, P, interval = random_pair(seed)
    t = POINTS[seed % len(POINTS)]
    results = formulas(Enclosure, A, P, interval, t)
    for enclosure, truth in results:
        assert encloses(enclosure, truth, t)
    a, p, result = Enclosure.of(A, interval), Enclosure.of(P, interval), results[0][0]
    assert (result.radius < 1e-9 * (a.size.T @ p.size @ a.size + p.size + result.size)).all()


OPERATIONS = {
    "sum": operator.add,
    "difference": operator.sub,
    "product": operator.matmul,
    "transpose": lambda a, b: a.T,
    "multiple": lambda a, b: Fraction(-1, 3) * a,
    "trace": lambda a, b: a.trace(),
}


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
@pytest.mark.parametrize("spreads", [(0, 0), (1, 0), (0, 1), (100, 100)])
def test_an_operation_encloses_its_result_at_the_edge_of_its_operands(operation, spreads):
    a, b = (noise(seed, (3, 2, 2), spread) for seed, spread in enumerate(spreads))
    for t in POINTS:
        truth = operation(center(a, t) + radius(a), center(b, t) + radius(b))
        assert encloses(operation(a, b), truth, t)


def test_blocks_halves_and_midpoints_keep_the_radius():
    a = noise(0, (6, 2, 2), spread=1)
    for t in POINTS:
        edge = center(a, t) + radius(a)
        assert encloses(Enclosure.block([[a, a]]), np.hstack([edge, edge]), t)
        assert encloses(a.at_center(), center(a, 0) + radius(a), t)
        for side in (-1, 1):
            assert encloses(a._half(side), center(a, (t + side) / 2) + radius(a), t)


def test_shapes_are_never_broadcast():
    with pytest.raises(ValueError, match="Cannot add shapes"):
        noise(0, (1, 2, 2)) + noise(0, (1, 1, 1))


def test_the_rounding_of_a_radius_is_covered():
    a, b = constant(0.0, 1.0), constant(0.0, 2.0**-60)
    assert encloses(a + b, radius(a) + radius(b), 0)


def test_a_product_that_underflows():
    assert encloses(constant(1e-200) @ constant(1e-200), Fraction(1e-200) ** 2, 0)


def test_a_scalar_that_underflows():
    assert encloses(Fraction(1, 2**1100) * constant(2.0**1000), Fraction(1, 2**100), 0)


def test_weights_that_underflow():
    interval, low, high = (0.0, 2.0**-600), 2.0**-200, 2.0**1000
    M = ppdq.PolynomialMatrix([[low + high * rho**2]])
    assert encloses(Enclosure.of(M, interval), value_and_slope(M, interval, 1)[0], 1)
    M = ppdq.PolynomialMatrix([[high * rho**3]])
    assert encloses(Enclosure.derivative_of(M, interval), value_and_slope(M, interval, 1)[1], 1)


def test_entries_that_cancel_are_redone_exactly():
    M, interval = ppdq.PolynomialMatrix([[-((rho - 1000) ** 5), rho / 3]]), (1000.1, 1001.3)
    enclosure = Enclosure.of(M, interval)
    for t in POINTS:
        assert encloses(enclosure, value_and_slope(M, interval, t)[0], t)
    assert is_bound(enclosure.radius[:, :1], EPS * size(enclosure)[:, :1])


def test_the_weights_of_a_change_of_basis_are_rounded_once():
    # With ρ = c + r t, its square has these Chebyshev coefficients.
    for low in np.linspace(0.1, 0.9, 20).tolist():
        c, r = (Fraction(1.7) + Fraction(low)) / 2, (Fraction(1.7) - Fraction(low)) / 2
        series = Enclosure.of(ppdq.PolynomialMatrix([[rho**2]]), (low, 1.7)).series.ravel()
        assert series.tolist() == [float(w) for w in (c**2 + r**2 / 2, 2 * c * r, r**2 / 2)]


# The documented radii


@pytest.mark.parametrize("spread", [0, 1])
def test_the_radii_of_arithmetic(spread):
    a, b, c = noise(0, (4, 2, 2), spread), noise(1, (3, 2, 2), spread), noise(2, (3, 5, 2), spread)
    (Sa, Sc), (Ea, Eb, Ec) = map(size, (a, c)), map(radius, (a, b, c))
    assert is_bound((a + b).radius, Ea + Eb + EPS * size(a + b))
    assert is_bound((-3 * a).radius, 3 * (Ea + 2 * EPS * Sa))
    assert is_bound((c @ a).radius, Sc @ Ea + Ec @ Sa + Ec @ Ea + (2 + 3 * 3) * EPS * Sc @ Sa)
    assert is_bound(a.trace().radius, np.trace(Ea + 2 * EPS * Sa))
    assert is_bound(a.at_center().radius, Ea + 4 * EPS * Sa)


def weighted(weights, stack):
    return np.tensordot(weights, abs(fractions(stack)), 1)


def test_the_radii_of_a_change_of_basis_and_of_a_derivative():
    # On (-3/4, 1/4), ρ = t/2 - 1/4, and NumPy's expansions of its powers are exact.
    stack, interval = noise(0, (4, 2, 2)).series, (-0.75, 0.25)
    line = np.polynomial.Chebyshev([-0.25, 0.5])
    reach = fractions([np.abs((line**k).coef).sum() for k in range(4)])
    M = ppdq.PolynomialMatrix(stack)
    assert is_bound(Enclosure.of(M, interval).radius, (4 + 1) * EPS * weighted(reach, stack))
    slope = Enclosure.derivative_of(M, interval)
    error = (4 + 1) * EPS * weighted(reach[:-1] * [1, 2, 3], stack[1:])
    assert is_bound(slope.radius, error + 2 * EPS * size(slope))


# The reduction to constant matrices


def bernstein_matrix(degree):
    """Expand each T_k(2u - 1) in powers of u, and each power in the Bernstein basis."""
    u, ks = sympy.Symbol("u"), range(degree + 1)
    line = sympy.Poly(2 * u - 1)
    powers = [sympy.chebyshevt_poly(k, u, polys=True).compose(line).all_coeffs()[::-1] for k in ks]
    padded = np.array([[*map(int, p), *[0] * (degree + 1 - len(p))] for p in powers], dtype=object)
    return [[Fraction(math.comb(j, i), math.comb(degree, i)) for i in ks] for j in ks] @ padded.T


@pytest.mark.parametrize(("degree", "spread"), [(3, 0), (3, 1), (24, 0), (28, 0)])
def test_the_bernstein_coefficients_are_enclosed(monkeypatch, degree, spread):
    asked = []
    monkeypatch.setattr(_enclosure, "_all_definite", lambda *pair: asked.append(pair) or True)
    a = noise(0, (degree + 1, 2, 2), spread)
    a._bernstein_coefficients_are_definite()
    [(coefficients, error)] = asked
    head, tail = a.series[:25], a.series[25:]
    W = bernstein_matrix(len(head) - 1)
    rest = radius(a) + abs(fractions(tail)).sum(axis=0)
    rounding = abs(fractions(coefficients) - np.tensordot(W, fractions(head), 1))
    assert (rounding + rest <= fractions(error)).all()
    # A truncation makes a new enclosure, whose radius is inflated.
    rest *= 1 + Fraction(len(tail) > 0, 2**24)
    bound = rest + (len(head) + 1) * EPS * weighted(abs(W).max(axis=0), head)
    np.testing.assert_allclose(error, bound.astype(float), rtol=1e-12)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_term_past_the_bernstein_degree_counts(sign):
    M = ppdq.PolynomialMatrix(np.r_[1, np.zeros(24), sign * 1.5][:, None, None], basis="chebyshev")
    assert Enclosure.of(M, UNIT).find_doubt() is not None


# The shifted Cholesky factorization


def is_proved(matrix, error=0.0):
    stack = np.array([matrix], dtype=float)
    verdict = _enclosure._all_definite(stack, np.zeros(stack.shape[1:]) + error)
    np.testing.assert_array_equal(stack[0], matrix)
    return verdict


@pytest.mark.parametrize("scale", [1, 2.0**-1074], ids=["normal", "subnormal"])
def test_singular_matrices_that_cholesky_factors_are_refused(scale):
    rng, fooled = np.random.default_rng(0), 0
    for factor in rng.integers(-30, 30, (60, 4, 3)):
        singular = factor @ factor.T * scale
        assert not is_proved(singular)
        try:
            fooled += np.isfinite(np.linalg.cholesky(singular)).all()
        except np.linalg.LinAlgError:
            continue
    assert fooled


@pytest.mark.parametrize("corner", [(0, 1), (1, 0)])
@pytest.mark.parametrize("units", [(1, 1), (1e6, 1e-6), (1e4, 1e4)])
@pytest.mark.parametrize("reach", [0.49, 0.51])
def test_a_radius_that_reaches_a_singular_matrix_is_refused(corner, units, reach):
    error, scale = np.zeros((2, 2)), np.outer(units, units)
    error[corner] = reach
    assert is_proved(scale * [[1, 0.5], [0.5, 1]], scale * error) == (reach < 0.5)


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("spread", [0, 1 / 16])
def test_the_shift_is_the_documented_one(monkeypatch, n, spread):
    factored = []
    monkeypatch.setattr(np.linalg, "cholesky", lambda stack: factored.append(stack) or stack)
    w, error = 2.0 ** np.arange(n), np.full((n, n), spread)
    is_proved(np.diag(w**2), error)
    w, error = fractions(w), fractions(error)
    shift = (w * (error @ (1 / w)) + (n * (n + 2) + 1) * EPS * w**2) * (1 + Fraction(1, 2**24))
    lowered = fractions(factored[0][0].diagonal())
    assert (abs(lowered - (w**2 - shift)) <= EPS / 2 * w**2).all()


@pytest.mark.parametrize("entry", [0.0, -1.0, np.nan])
def test_a_diagonal_that_is_not_positive_is_refused(entry):
    assert not is_proved([[1, 0], [0, entry]])


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_what_has_overflowed_is_refused(bad):
    with np.errstate(all="ignore"):
        assert not is_proved([[1, bad], [bad, 1]])
        assert not is_proved([[bad, 0], [0, 1]])
        assert not is_proved(np.eye(2), bad)


def test_the_inflation_covers_the_longest_series_that_is_allowed():
    most = _tensor._MOST_PRODUCT_ENTRIES
    # In each of four sums in a row, every term but the first may be lost to rounding.
    loss = (1 + (most - 1) * EPS / 2) ** 4
    assert fractions(Enclosure(np.zeros((1, 1, 1)), np.ones((1, 1))).radius) > loss
    with pytest.raises(ProblemTooLargeError, match="too long"):
        Enclosure(np.broadcast_to(0.0, (most + 1, 1, 1)), np.ones((1, 1)))
