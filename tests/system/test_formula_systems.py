"""Systems of formulas: building, fixing, connecting and sampling, against python-control."""

import copy
import pickle
from fractions import Fraction

import control as ct
import numpy as np
import published
import pytest

import control_ppdq as ppdq
from control_ppdq.formula._matrix import formula_behind

v, m, rho = ppdq.parameter("v", (1, 4)), ppdq.parameter("m", (2, 3)), ppdq.parameter()
s, POINT = ct.tf("s"), {"v": 1.7, "m": 2.4}


def assert_same(found, expected):
    for letter in "ABCD":
        np.testing.assert_allclose(getattr(found, letter), getattr(expected, letter), atol=1e-11)


def random(seed, weight, p=2, q=2, **names):
    """Return a system that varies by `weight` in every matrix."""
    normal = np.random.default_rng(seed).normal
    parts = [normal(size=x) + weight * normal(size=x) for x in ((2, 2), (2, q), (p, 2), (p, q))]
    return ct.ss(*parts, **names) if np.isscalar(weight) else ppdq.pdss(*parts, **names)


def test_fixing_parameters_one_by_one():
    system = ppdq.pdss([[-1 / v, m], [0, -np.cos(v / 4)]], [0, 1], [v, 0], inputs="f")
    expected = ct.ss([[-1 / 1.7, 2.4], [0, -np.cos(1.7 / 4)]], [0, 1], [1.7, 0], 0)
    assert system.parameters == system.interval == {"v": (1, 4), "m": (2, 3)}
    assert "v in [1, 4], m in [2, 3]" in repr(system)
    assert "-1/v" in str(system)
    assert "cos" in system._repr_html_()
    for kept in (system, copy.deepcopy(system), pickle.loads(pickle.dumps(system))):
        assert_same(kept.at(POINT), expected)
    left = system.at(m=2.4)
    assert (left.parameter, left.interval, left.input_labels) == ("v", (1, 4), ["f"])
    for frozen in (
        left.at(1.7),
        left.at(v=1.7),
        left.at(rho=1.7),
        ppdq.pdss(system, nominal=POINT),
    ):
        assert_same(frozen, expected)
    assert left.robust_stability({"v": (1, 2)}).verify(exact=True)
    assert_same(ppdq.pdss(left, parameter="speed").at(speed=1.7), expected)
    assert system.B.tolist() == [[0], [1]]
    np.testing.assert_allclose(system.dynamics(0, [1, 2], 0, POINT), expected.A @ [1, 2])
    assert [G.C[0, 0] for G in system.samples(2)] == [1, 1, 4, 4]


def test_a_published_function_runs_on_a_parameter():
    for system in (ppdq.pdss(*published.wu1996(v)), ppdq.pdss(published.wu1996(v))):
        assert_same(system.at(2), ct.ss(*published.wu1996(2.0)))


@pytest.mark.parametrize("E", [lambda x: [[2, 1], [0, 3]], lambda x: [[x, 1], [0, 3]]])
@pytest.mark.parametrize("x", [v, rho])
def test_a_mass_matrix(E, x):
    system = ppdq.pdss([[-x, 1], [0, -1]], [1, 2], E=E(x), interval=(1, 4))
    np.testing.assert_allclose(E(2) @ system.at(2).A, [[-2, 1], [0, -1]], atol=1e-15)
    np.testing.assert_allclose(E(2) @ system.at(2).B, [[1], [2]])
    assert system.robust_stability().verify(exact=True)


def test_a_domain_needs_no_range_and_keeps_within_a_table():
    assert list(ppdq.pdss(ppdq.parameter("k") - 2).stability_domain()) == [(-np.inf, 2)]
    domain = ppdq.pdss(ppdq.table({"h": [0, 1, 3]}, [-1, -1, 1])).stability_domain()
    assert list(domain) == [pytest.approx((0, 2))]


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: ppdq.pdss(-ppdq.parameter("k")).robust_stability(), "k has no range"),
        (lambda: ppdq.pdss(-v * m).at(2), "which is meant"),
        (lambda: ppdq.pdss(-v, interval={"w": (0, 1)}), "names 'w'"),
        (lambda: ppdq.pdss(-1, E=v - 2).robust_stability(), "E is singular.*v = 2"),
        (lambda: ppdq.pdss(-v, E=0), "E is singular"),
        (lambda: ppdq.pdss(-v, E=m - 2).at(m=2), "m = 2.*E is singular"),
        (lambda: ppdq.pdss(-v, E=np.eye(2)), "E has shape"),
        (lambda: ppdq.pdss(-1, 1, 1 / (v - 2)).worst_case_norm(), "v - 2 is zero"),
        (lambda: ppdq.pdss(-1, 1, 1, 1 - v).feedback().robust_stability(), "ill-posed.*v = 2"),
        (lambda: (v * s).robust_stability(), "improper"),
        (lambda: ppdq.pdss(-1 / v).lift_to_affine(), "needs a model that is a polynomial"),
        (lambda: ppdq.pdss(-1 / v).lyapunov_degree_bound(), "needs a model that is a polynomial"),
        (lambda: ppdq.ParameterDependentStateSpace.fit(np.exp, (1, 2)) * m, "a fit is in one"),
    ],
)
def test_faults_are_named(use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use()


@pytest.mark.parametrize(
    "connect",
    [
        lambda G, H: G * H - H,
        lambda G, H: ct.feedback(G, H, 0.3),
        lambda G, H: ct.append(G, H)[1:3, 2:],
        lambda G, H: G.lft(H, 1, 1),
        lambda G, H: G.lft(H[0, 0]),
        lambda G, H: G**-1 * H,
    ],
)
def test_connections_agree_with_python_control(connect):
    expected = connect(random(0, 1 / 1.7), random(1, 2.4))
    for H in (random(1, m), random(1, rho, parameter="m", interval=(2, 3))):
        assert_same(connect(random(0, 1 / v), H).at(POINT), expected)
    G = random(0, rho, parameter="v")
    assert_same(connect(G, H).at(v=1 / 1.7, m=2.4), expected)


@pytest.mark.parametrize("G", [(s + 2) / (3 * s + 1), ct.ss(-1, 1, 2, 3)])
def test_a_formula_meets_a_plain_system(G):
    uses = [
        lambda k: k * G,
        lambda k: G * k,
        lambda k: ct.ss(G) / k,
        lambda k: k / G,
        lambda k: G + k,
    ]
    uses += [lambda k: k - G, lambda k: ct.feedback(k * G), lambda k: k / (s + 1)]
    for use in uses:
        assert use(v).at(1.7)(2j) == pytest.approx(use(1.7)(2j))


@pytest.mark.parametrize(
    "wiring",
    [
        {"inputs": "r", "outputs": ["y", "u"]},
        {
            "connections": [["P.u", "C.u"], ["C.e", "S.e"], [(2, 1), (0, 0, 2.5)]],
            "inplist": ["S.r"],
            "outlist": ["-P.y", "C.e"],
        },
    ],
)
def test_interconnect_agrees_with_python_control(wiring):
    def blocks(weight):
        P = random(0, weight, 1, 1, inputs="u", outputs="y", name="P")
        C = ct.ss(-2, 1, 3, 0, inputs="e", outputs="u", name="C")
        return [P, C, ct.summing_junction(["r", "-y"], "e", name="S")]

    found, expected = ppdq.interconnect(blocks(v), **wiring), ct.interconnect(blocks(1.7), **wiring)
    np.testing.assert_allclose(found.at(1.7)(2j), expected(2j), rtol=1e-7)
    assert (found.output_labels, found.state_labels) == (
        expected.output_labels,
        expected.state_labels,
    )


def test_interconnect_solves_an_algebraic_loop():
    P, C = (
        random(0, v, 1, 1, inputs="u", outputs="y"),
        ct.tf([1, 2], [3, 1], inputs="e", outputs="u"),
    )
    loop = ppdq.interconnect([P, C, ct.summing_junction(["r", "-y"], "e")], inputs="r", outputs="y")
    assert loop.at(2)(2j) == pytest.approx(ct.feedback(P.at(2) * C)(2j))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("used", [(0, 1, 2), (0,), (1, 2)])
def test_augw_agrees_with_python_control(used):
    def parts(v, m):
        weights = [random(1, m, 1, 1), random(2, 0.5, 3, 3), random(3, m)]
        return random(0, v, 2, 3), *(w if k in used else None for k, w in enumerate(weights))

    assert_same(ppdq.augw(*parts(v, m)).at(POINT), ct.augw(*parts(**POINT)))


def test_augw_takes_a_weight_that_is_not_square():
    g, w2 = random(0, v), random(1, 0.5, 1, 2)
    expected = np.block([[np.zeros((1, 2)), w2(2j)], [np.eye(2), -g.at(2)(2j)]])
    np.testing.assert_allclose(ppdq.augw(g, w2=w2).at(2)(2j), expected, atol=1e-12)


@pytest.mark.parametrize(
    "rule", [("tustin",), ("bilinear", None, 3), ("backward_diff",), ("gbt", 0.3), ("euler",)]
)
def test_bilinear_rules_are_exact(rule):
    expected = random(0, 2.4 / 1.7).sample(0.1, *rule)
    for system, point in ((random(0, m / v), POINT), (random(0, rho), 2.4 / 1.7)):
        sampled = system.sample(0.1, *rule)
        assert (sampled.fit_error, sampled.dt) == (0, 0.1)
        assert_same(sampled.at(point), expected)


def test_a_proof_is_about_the_unrounded_loop():
    # The pole is the rounding error of 0.1 * 3, which the coefficients have lost.
    loop = ct.feedback(ppdq.pdss(0.1 * 3, 0.1, 1), 3)
    assert loop.matrices.A.coefficients.item() == 0
    pole = float(Fraction(0.1 * 3) - Fraction(0.1) * 3)
    assert loop.robust_stability().witness.pole == pytest.approx(pole, rel=1e-6, abs=0)


def test_a_transfer_function_is_not_rounded_when_made_monic():
    # The poles are exactly -1/3 and ±j, but rounded thirds and sevenths would move them.
    for den in ([3, 1, 3, 1], [3, 1, 21, 7], [7, 5, 21, 15], [49, 3, 147, 9], [10, 1, 30, 3]):
        assert ppdq.pdss(ct.tf(1, den)).robust_stability().status in ("marginal", "undecided")


def test_exact_connections_stay_plain_polynomials():
    loop = ct.feedback(ppdq.pdss([[0, 1], [-2 - rho, -0.3]], [0, 1], [1, 0]) * ct.tf(0.7, [1, 2]))
    assert not any(map(formula_behind, loop.matrices))


def test_several_parameters_are_scheduled():
    system, timepts = ppdq.pdss(-m / v, 1, 1 / v), np.linspace(0, 1, 11)
    expected = ct.forced_response(system.at(POINT), timepts, 1).outputs
    for given, inputs in ((POINT, [1]), ({"m": lambda t: 2.4}, [1, 1.7]), (None, [1, 2.4, 1.7])):
        signals = np.outer(inputs, np.ones(11))
        found = ct.input_output_response(system.scheduled(given, dt=0.1), timepts, signals)
        np.testing.assert_allclose(np.ravel(found.outputs), expected)
    with pytest.warns(UserWarning, match=r"m = 5 .* outside the interval \[2, 3\]"):
        system.scheduled({"v": 2, "m": 5}).dynamics(0, [1], [0])


def test_a_named_polynomial_is_lifted_and_bounded():
    named, plain = (ppdq.pdss([[-1, x**3], [x, -2]], interval=(1, 4)) for x in (v, rho))
    assert_same(named.lift_to_affine().system.at(0.3), plain.lift_to_affine().system.at(0.3))
    assert named.lyapunov_degree_bound() == plain.lyapunov_degree_bound()


def test_plots_take_a_formula():
    from matplotlib.figure import Figure

    system = ppdq.pdss(1 - 2 / v)
    x, y = ppdq.stability_plot(system, ax=Figure().subplots()).lines[0].get_data()
    np.testing.assert_allclose(y, 1 - 2 / x, atol=1e-12)
    assert ppdq.pole_locus_plot(system, ax=Figure().subplots()).collections


def test_an_affine_mix_of_coefficients_and_formulas_keeps_its_inputs_in_a_lift():
    k = ppdq.parameter("k", (2, 5))
    G = ppdq.pdss([-2, -1], [1, 1], 1, parameter="k") + ppdq.pdss(-k, k, 1)
    assert G.lift_to_affine().system.at(1).B.ravel() == pytest.approx([6, 5])
