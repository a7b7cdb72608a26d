"""Verdicts from the exact characteristic polynomial."""

import pickle
from dataclasses import replace

import numpy as np
import oracle
import published
import pytest
import sympy
from flint import fmpq
from stress import small_models

import control_ppdq as ppdq
from control_ppdq.analysis.stability import _frozen
from control_ppdq.analysis.stability._exact_route import exact_verdict
from control_ppdq.core._box import Box
from control_ppdq.core._budget import GIGA, Budget, spend
from control_ppdq.core._work import OutOfTime, Work
from control_ppdq.formula._matrix import node_of
from control_ppdq.modeling._parametric import read_formula
from control_ppdq.proof._hermite import exact_certificate
from control_ppdq.proof._lyapunov import StabilityClaim
from control_ppdq.proof.algebra import _guardians
from control_ppdq.proof.algebra._characteristic import characteristic

a, b = ppdq.parameter("a"), ppdq.parameter("b")
BOX = {"a": (-1.0, 1.0), "b": (-1.0, 1.0)}
LEFT, CIRCLE = ppdq.half_plane(0), ppdq.disk(0, 1)
FIAT = [(2.1608, 3.4329), (0.1027, 0.1627), (0.0357, 0.1139), (0.2539, 0.5607), (0.01, 0.0208)]
FIAT += [(2.0247, 4.4962), (1, 10)]


def claim(A, region=LEFT, span=BOX):
    return StabilityClaim(read_formula(A, "A"), Box.spanning(span, "a"), region)


def decide(*arguments, **options):
    with Work("test") as work:
        return exact_verdict(claim(*arguments, **options), work)


def verdict(model, sides, *constants):
    parameters = [ppdq.parameter(f"q{k}", side) for k, side in enumerate(sides)]
    return ppdq.pdss(*model(*parameters, *constants)).robust_stability()


def companion(*den):
    return small_models.companion([1, *den])


@pytest.mark.parametrize(
    ("model", "nominal", "spread", "below", "above"),
    [
        (published.two_carts, (1, 1, 1), (0.2, 0.2, 0.2), 2.8863, 2.8864),
        (published.de_gaston_safonov, (800, 4, 6), (80, 0.2, 0.3), 3.417395, 3.417396),
    ],
)
def test_published_margins(model, nominal, spread, below, above):
    inside, outside = (
        verdict(model, [(x - m * w, x + m * w) for x, w in zip(nominal, spread, strict=True)])
        for m in (below, above)
    )
    assert inside.verify()
    assert outside.status == "unstable"


def test_an_engine_in_seven_parameters():
    assert verdict(published.fiat_dedra, FIAT).verify(exact=True)


def test_an_island_is_found_however_small():
    island, point = (
        verdict(published.unstable_island, [(0.3, 2.5), (0, 1.7)], r) for r in (1e-4, 0)
    )
    assert island.status == "unstable"
    assert np.hypot(*(x - 1 for x in island.witness.rho.values())) < 1e-4
    assert (point.status, point.witness.rho) == ("marginal", {"q0": 1, "q1": 1})


# Each gives A and a region. The claim holds for a positive margin, and fails off the centre at 0.
EDGES = [
    lambda d: (companion(2, 2, d + (a - 0.5) ** 2 + (b - 0.25) ** 2), LEFT),
    lambda d: (companion(3, 3, 9 - d - (a - 0.5) ** 2 - (b - 0.25) ** 2), LEFT),
    lambda d: (companion(1, 3 + d + (a - 0.5) ** 2 + (b - 0.25) ** 2, 1, 2), LEFT),
    lambda d: (
        [[0, 1], [-(1 - d) * (3 + a * b) / 4 / 2, -(1 - d) * (3 + a * b) / 4 * 1.5]],
        CIRCLE,
    ),
    lambda d: (companion(1, 0, 0, (d + (a - 0.5) ** 2 + (b - 0.25) ** 2) / 128), CIRCLE),
    lambda d: (companion(-1, 0, 0, (d + (a - 0.5) ** 2 + (b - 0.25) ** 2) / 128), CIRCLE),
    lambda d: ([[-1, 0], [1, a * b - 1 - d]], LEFT),
    lambda d: ([[a * b - 1 - d, 0], [1, -1]], LEFT),
    lambda d: ([[-1, 0, 0], [0, 0, 1], [0, -1, a * b - 1 - d]], LEFT),
    lambda d: ([[-2 - d + a * b]], ppdq.disk(-2, 2) & ppdq.half_plane(-1)),
    lambda d: ([[-2 + d + a * b]], ppdq.half_plane(0) & ppdq.disk(-1, 2)),
    lambda d: (companion(2.2 + 2 * d + a * b - 1e-9, 1), ppdq.sector(0.6)),
    lambda d: ([[-(1 + d + a * b) / (1 + d + a * b)]], LEFT),
    lambda d: ([[-(2 + a) / (2 + a) - (1 + d + a * b) / (1 + d + a * b)]], LEFT),
    lambda d: ([[-(1 + d + a * b) / (1 + d + a * b) - (2 + a) / (2 + a)]], LEFT),
]


@pytest.mark.parametrize("largest", [0, 5000])
def test_false_claims_are_refused(monkeypatch, largest):
    monkeypatch.setattr(_guardians, "_LARGEST_DETERMINANT", largest)
    for edge in EDGES:
        assert [exact_certificate(claim(*edge(d))).verify() for d in (2**-12, 0)] == [True, False]
    for A in (companion(1, 1, 5 + a * b), companion(1, -3 + a * b), [[2 + a * b]]):
        assert not exact_certificate(claim(A)).verify()


# Coupled with zeros on the diagonal, triangular with fractions, and in two groups.
MASSES = [
    lambda a, b: [[0, 2 + a, 0], [0, 1, 3 + b], [4 + a * b, a, 0]],
    lambda a, b: [[1 / (2 + a), 0, 0], [b, 1, 0], [1, a / (3 + b), 2 + b]],
    lambda a, b: [[3 + a, 0, b], [0, 2 + b, 0], [1, 0, 2]],
]


@pytest.mark.parametrize("E", MASSES)
def test_the_characteristic_polynomial_behind_a_mass_matrix(E):
    def F(a, b):
        return [[0, 1, a], [2, 0, 3], [b, 5, 0]]

    A = np.linalg.solve(ppdq.ParametricMatrix(E(a, b)), ppdq.ParametricMatrix(F(a, b)))
    (p,), divisors = characteristic(node_of(A), Box.spanning(BOX))
    s, x, y = sympy.symbols("s x0 x1")
    mass, forces = sympy.Matrix(E(x, y)), sympy.Matrix(F(x, y))
    found = sum(sympy.sympify(str(c)) * s**k for k, c in enumerate(p))
    assert not sympy.cancel(found / (s * mass - forces).det()).has(s)
    zeros = sympy.prod(sympy.sympify(str(d)) for d in divisors)
    assert sympy.denom(sympy.cancel(zeros / sympy.numer(sympy.cancel(mass.det())))).is_number


def test_a_dense_mass_matrix_is_not_left_inverted():
    random = np.random.default_rng(0)
    E0, E1, E2, F = random.normal(size=(4, 5, 5))
    A = np.linalg.solve(E0 + a * E1 + b * E2, F)
    with Budget(5e7) as budget:
        (p,), _ = characteristic(node_of(A), Box.spanning(BOX))
    assert not budget.is_used_up
    values = [float(c(fmpq(1, 2), fmpq(1, 4)) / p[-1](fmpq(1, 2), fmpq(1, 4))) for c in p]
    assert values[::-1] == pytest.approx(np.poly(A(a=0.5, b=0.25)))


@pytest.mark.parametrize("order", range(2, 9))
def test_rouths_table_gives_hurwitzs_minors(order):
    p = np.random.default_rng(order).integers(1, 99, order + 1).tolist()
    H = sympy.Matrix(order, order, lambda i, j: dict(enumerate(p[::-1])).get(2 * j - i + 1, 0))
    minors = [int(H[:k, :k].det()) for k in range(1, order)]
    assert list(_guardians.hurwitz_minors(list(map(fmpq, p)))) == minors


@pytest.mark.parametrize("seed", range(16))
def test_one_parameter_agrees_with_the_oracle(seed):
    rng, discrete = np.random.default_rng(seed), bool(seed % 2)
    A = rng.standard_normal((3, 4, 4)) / 6
    A[0] -= 0 if discrete else 0.6 * np.eye(4)
    result = decide(A[0] + a * A[1] + a**2 * A[2], CIRCLE if discrete else LEFT, (-1.0, 1.0))
    is_stable = oracle.is_stable_on(A, (-1, 1), discrete=discrete)
    assert result.status == ("stable" if is_stable else "unstable")


def test_an_integrator_does_not_hide_an_island():
    for span, bowl in ((BOX, (a - 0.3) ** 2 + (b - 0.6) ** 2), ((-1.0, 1.0), (a - 0.3) ** 2)):
        assert decide([[0, 0], [0, 1e-8 - bowl]], span=span).status == "unstable"


def test_a_rigid_mode_that_rounding_moved_inside_is_marginal():
    assert decide([[-1 - 2**-52, 2 + a * b], [1, -2 - a * b]]).status == "marginal"


def test_a_table_is_proved_between_its_knots_and_a_side_may_be_a_point():
    def table(peak):
        return [[ppdq.table({"a": [-1, 0.3, 0.31, 0.32, 1]}, [-1, -1, peak, -1, -1]) + b * b]]

    flat = {"a": (-1.0, 1.0), "b": (0.5, 0.5)}
    assert decide(table(-0.26), span=flat).verify()
    assert decide(table(-0.24), span=flat).witness.rho == {"a": 0.31, "b": 0.5}


def test_what_is_not_rational_or_not_defined_or_out_of_time_gets_no_verdict():
    assert decide([[np.sin(a) - 2]]) is None
    assert not exact_certificate(claim([[np.sin(a) - 2]])).verify()
    with pytest.raises(ValueError, match="a = "):
        decide([[-1, 1 / (a - 0.25)], [0, -1]])
    with pytest.raises(OutOfTime), Work("test", 1e-9) as work:
        exact_verdict(claim([[a - 2]]), work)


def test_the_certificate_settles_only_its_own_question():
    result = decide([[a * b - 2]])
    (certificate,) = result.certificates
    assert pickle.loads(pickle.dumps(result)).verify()
    for change in (
        {"A": read_formula([[a * b - 3]], "A")},
        {"interval": {"a": (-1.0, 1.0), "b": (-1.0, 0.5)}},
        {"region": ppdq.half_plane(1)},
    ):
        other = replace(certificate, **change)
        assert other.verify()
        assert not replace(result, certificates=(other,)).verify()
    assert not certificate._claim.with_rates([1, 1]).is_settled_by([certificate])
    assert not replace(certificate, interval={"a": (-1.0, 1.0), "c": (0.0, 1.0)}).verify()
    for call in (certificate.plot, lambda: certificate.save("unused")):
        with pytest.raises(TypeError, match="no Lyapunov matrix"):
            call()


@pytest.mark.parametrize(("slow_turns", "method"), [(1, "interpolation"), (2, "exact")])
def test_the_routes_take_turns(monkeypatch, slow_turns, method):
    interpolate, turns = _frozen.prove_in_pieces, iter(range(9))

    def slow(*arguments):
        if next(turns) < slow_turns:
            spend(100 * GIGA)
        return interpolate(*arguments)

    def costly(claim, work, share, near):
        return exact_verdict(claim, work) if share == 1 else None

    monkeypatch.setattr(_frozen, "prove_in_pieces", slow)
    monkeypatch.setattr(_frozen, "exact_verdict", costly)
    assert ppdq.pdss([[a * b - 2]]).robust_stability(BOX).certificates[0].method == method


@pytest.mark.parametrize("family", small_models.FAMILIES)
def test_a_few_seeds_of_the_stress_run(family):
    seeds = (1, 3) if family is small_models.curved_island else (2, 3)
    assert {small_models.judge(family, seed) for seed in seeds} <= {"stable", "unstable"}


@pytest.mark.parametrize("seed", [33, 43])
def test_a_brief_exact_try_does_not_settle_for_marginal(seed):
    assert small_models.judge(small_models.hidden_island, seed) == "unstable"
