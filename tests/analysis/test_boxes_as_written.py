"""Boxes and polytopes that are proved as formulas."""

import math
from dataclasses import replace
from fractions import Fraction

import control as ct
import numpy as np
import published
import pytest

import control_ppdq as ppdq
from control_ppdq.analysis.polytopes import _stability, _witness
from control_ppdq.proof._polytope import stick_weights
from control_ppdq.results._verdict import verdict_on

s = ppdq.parameter()
I2 = np.eye(2)
# Each has the poles of m s² + c s + 1, or those and stable ones.
FORMS = {
    "list": lambda m, c: [[0, 1], [-1 / m, -c / m]],
    "array": lambda m, c: np.array([[0, 1], [-1, -c]]) / np.array([[1], [m]]),
    "four": lambda m, c: ([[0, 1], [-1 / m, -c / m]], [[0], [1]], [[1, 0]], 0),
    "system": lambda m, c: ppdq.pdss([[0, 1], [-1 / m, -c / m]], [0, 1], [1, 0]),
    "polynomial": lambda m, c: m * s**2 + s * c + 1,
    "matrix in s": lambda m, c: [[(m * s + c) * s + 1, s / m], [0, (s + 1) ** 2]],
    "arrays times s": lambda m, c: m * s**2 * I2 + np.diag([c, 1]) @ (s * I2) + I2,
    "s less a list": lambda m, c: s * I2 - [[0, 1], [-1 / m, -c / m]],
    "array less s": lambda m, c: np.array([[0, 1], [-1, -c]]) - s * np.diag([1, m]),
    "coefficients": lambda m, c: [I2, np.diag([c, 1]), m * I2],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("gap", [0.49, 0.5001])
def test_any_form_is_decided_though_it_is_not_multilinear(form, gap):
    def damping(a, b):
        return (a - 1.3) ** 2 - gap + 1 / b

    bounds = {"a": (1, 2), "unused": (3, 4), "b": (1, 2), "held": (5, 5)}
    result = ppdq.box_stability(lambda a, unused, b, held: form(b**2, damping(a, b)), bounds)
    assert result.interval is None
    assert "constant a in [1, 2], unused in [3, 4], b in [1, 2], held in [5, 5]" in repr(result)
    if gap < 0.5:
        assert result.verify(exact=True)
        return
    a, unused, b, held = result.witness.rho.values()
    assert (result.status, unused, held) == ("unstable", 3, 5)
    assert result.witness.pole.real == pytest.approx(-damping(a, b) / (2 * b**2))


def test_two_carts():
    bounds = dict.fromkeys(("m1", "m2", "k"), (0.8, 1.2))
    result = ppdq.box_stability(published.two_carts, bounds)
    assert result.verify(exact=True)
    assert repr(result).endswith("proved; read as 7 by 7 state matrices")
    wide = ppdq.box_stability(published.two_carts, dict.fromkeys(bounds, (0.4, 1.6)))
    assert np.linalg.eigvals(published.two_carts(**wide.witness.rho)[0]).real.max() > 0
    assert not replace(wide, status="stable", certificates=result.certificates).verify()


def test_a_bump_between_the_samples_is_found():
    result = ppdq.box_stability(lambda a: [[2 / (1 + (1e9 * (a - 0.3)) ** 2) - 1]], {"a": (0, 1)})
    assert result.witness.rho["a"] == pytest.approx(0.3, abs=1e-9)


def test_a_witness_that_the_function_rounds_away_says_so():
    T, inverse = np.tri(8), np.eye(8) - np.eye(8, k=-1)
    stable, shift = T @ (np.eye(8, k=1) - 2.0**-30 * np.eye(8)) @ inverse, np.eye(8)
    result = ppdq.box_stability(
        lambda a: stable + ((2.0**26 + a) - 2.0**26) * shift, {"a": (0, 4e-9)}
    )
    assert result.witness.pole == pytest.approx(result.witness.rho["a"] - 2.0**-30)
    assert "own rounding hides it" in repr(result)


def test_a_system_brings_its_time_base():
    def model(a):
        return ppdq.pdss([[-1 / a]], dt=0.1)

    assert ppdq.box_stability(model, {"a": (1.1, 2)})
    assert ppdq.box_stability(model, {"a": (0.9, 2)}).status == "unstable"


@pytest.mark.parametrize(
    "model",
    [
        lambda a: [[math.fsum([a, -1.5])]],
        lambda a: ct.ss(a - 1.5, 1, 1, 0),
        lambda a: [[a - 1.5 if a > 0 else 0]],
        lambda a: ([[float(a) - 1.5]], [[1, 1]], [[1]], [[0, 0]]),
        # As a formula it would be stable.
        lambda a: [[a - 1.5 if isinstance(a, float) else -a]],
    ],
)
def test_a_model_that_takes_numbers_only_is_judged_at_its_corners(model):
    assert ppdq.box_stability(model, {"a": (1, 2)}).witness == ppdq.Witness({"a": 2}, 0.5)
    (certificate,) = ppdq.box_stability(model, {"a": (1, 1.4)}).certificates
    assert certificate.A([0, 1]).ravel() == pytest.approx([-0.5, -0.1])


def test_stiff_corners_of_a_model_that_takes_numbers_only():
    def model(a, held, b, k):
        return ct.ss(*published.two_carts(1 / a, 1 / b, k))

    bounds = {"a": (0.8, 1.25), "held": (1, 1), "b": (0.7, 1.2), "k": (0.9, 1.1)}
    result = ppdq.box_stability(model, bounds)
    assert result.verify()
    A = result.certificates[0].A(t1=0.2, t2=0.5, t3=1)
    assert A == pytest.approx(model(0.89, 1, 0.95, 1.1).A)


def test_an_island_between_the_corners_has_the_parameters_of_the_box(monkeypatch):
    monkeypatch.setattr(_witness.WitnessSearch, "verdict", lambda *_, **__: None)

    def model(q1, q2):
        return published.unstable_island(float(q1), q2, 1e-3)[0]

    rho = ppdq.box_stability(model, {"q1": (0.3, 2.5), "q2": (0, 1.7)}).witness.rho
    assert math.hypot(rho["q1"] - 1, rho["q2"] - 1) <= 1e-3


def test_a_matrix_power_is_not_read_entry_by_entry():
    with pytest.raises(ValueError, match="not multi-linear"):
        ppdq.box_stability(lambda a: ((s + 1) * I2 + a * (1 - I2)) ** 2, {"a": (0, 2)})


def test_a_pole_of_the_model_is_named():
    with pytest.raises(ValueError, match="zero at a = 0"):
        ppdq.box_stability(lambda a: [[-1 / a]], {"a": (-1, 1)})


def test_four_matrices_of_one_shape_draw_a_warning():
    with pytest.warns(UserWarning, match="coefficients of a cubic"):
        result = ppdq.box_stability(lambda a: (I2, 3 * I2, a * I2, I2), {"a": (2, 3)})
    assert "degree 3 in s" in repr(result)


def test_an_undecided_formula_goes_to_the_lmi_if_it_is_multilinear(monkeypatch):
    monkeypatch.setattr(
        _stability, "frozen_verdict", lambda claim, _: verdict_on(claim, "undecided")
    )
    assert ppdq.box_stability(lambda a: [[-a]], {"a": (1, 2)}).verify()
    assert ppdq.box_stability(lambda a: [[-1 / a]], {"a": (1, 2)}).status == "undecided"


def test_nine_parameters_go_to_the_lmi():
    bounds = dict.fromkeys("abcdefghi", (1, 2))
    result = ppdq.box_stability(lambda **p: [[-sum(p.values())]], bounds)
    assert result.certificates[0].corners.shape == (512, 512)


def test_a_polytope_whose_every_mix_is_one_jordan_block():
    T, inverse = np.tri(8), np.eye(8) - np.eye(8, k=-1)
    vertices = [T @ (g * np.eye(8, k=1) - np.eye(8) / 128) @ inverse for g in (1, 3)]
    result = ppdq.polytope_stability(vertices)
    assert result.verify(exact=True)
    assert "every constant mix of 2 vertices" in repr(result)
    other = ppdq.polytope_stability([vertices[0], -np.eye(8)], time_limit=1e-9)
    assert not replace(other, status="stable", certificates=result.certificates).verify()


def test_the_cube_holds_the_mixes_of_the_vertices():
    random = np.random.default_rng(0)
    stacks = random.normal(size=(4, 3, 2, 2)) + np.array([0, 0, 5])[:, None, None] * I2
    claim = ppdq.polytope_stability(list(stacks), time_limit=1e-9)._claim
    for shares in [*random.uniform(size=(3, 3)), *np.eye(4, 3)]:
        weights = stick_weights(shares)
        assert (weights.min() >= 0, weights.sum()) == (True, pytest.approx(1))
        K, C, M = np.tensordot(weights, stacks, 1)
        A = claim.on_cube.A(**dict(zip(("t1", "t2", "t3"), shares, strict=True)))
        assert np.block([[0 * I2, I2], [-np.linalg.solve(M, np.hstack([K, C]))]]) == pytest.approx(
            A
        )


def test_an_island_inside_a_polytope_has_convex_weights(monkeypatch):
    monkeypatch.setattr(_witness.WitnessSearch, "verdict", lambda *_, **__: None)
    # This cubic is affine in q, and is stable except where |q - 2| <= 1e-3.
    vertices = [s**3 + (q + 1) * s**2 + (q + 3) * s + 8 * q - 1 + 1e-6 for q in (1, 3.1, 2.7)]
    result = ppdq.polytope_stability(vertices)
    weights = result.witness.rho
    assert (result.status, weights.min() >= 0) == ("unstable", True)
    assert sum(map(Fraction, weights)) == 1
    assert weights @ [1, 3.1, 2.7] == pytest.approx(2, abs=1e-3)


def dip(a):
    """Is -1 at one place, and 1 to all digits at any sample."""
    return 1 - 2 * np.exp(-1e8 * (a - 0.3712) ** 2)


@pytest.mark.parametrize(
    ("model", "others", "words"),
    [
        (lambda a, b: [[[1]], [[b]], [[dip(a)]]], "b", "leading coefficient is singular"),
        (lambda a, b: [[[1]], [[b]], [[1 - 2e-18 / ((a - 1.5) ** 2 + 1e-18)]]], "b", "singular"),
        (lambda a, b: (dip(a) - 1) * s**2 + b * s + 1, "b", "singular"),
        (lambda a, **q: [[-9 * dip(a) - 0.1 * sum(q.values())]], "bcdefghi", "all but 8"),
    ],
)
def test_corners_never_stand_in_for_a_formula_that_bends_between_samples(model, others, words):
    with pytest.raises(ValueError, match=f"not multi-linear.*{words}"):
        ppdq.box_stability(model, {"a": (0, 2.1), **dict.fromkeys(others, (1, 2))})


@pytest.mark.parametrize(
    ("entry", "status"),
    [
        (lambda a, b: -b * dip(a), "undecided"),
        (lambda a, b: -b - 1e-15 * a**2, "undecided"),
        (lambda a, b: -2 - 1e-15 / (a + 1), "undecided"),
        (lambda a, b: (a - b) ** 2 - (a + b) ** 2 - 1, "stable"),
    ],
)
def test_corners_settle_only_a_multilinear_formula(entry, status, monkeypatch):
    monkeypatch.setattr(
        "control_ppdq.analysis.polytopes._stability.frozen_verdict",
        lambda c, _: verdict_on(c, "undecided"),
    )
    result = ppdq.box_stability(lambda a, b: [[entry(a, b)]], {"a": (0, 1), "b": (1, 2)})
    assert result.status == status


@pytest.mark.parametrize("method", ["slack", "quadratic"])
def test_a_named_method_does_not_take_a_narrow_dip_for_a_line(method):
    def model(k):
        return [[-1 + 2 * np.exp(-1e8 * (k - 0.3217) ** 2)]]

    with pytest.raises(ValueError, match=r'not multi-linear.*method="auto"'):
        ppdq.box_stability(model, {"k": (0, 1)}, method=method)


def test_a_verdict_says_when_it_rests_on_samples():
    assert "on samples" in repr(ppdq.box_stability(lambda k: [[-float(k)]], {"k": (1, 2)}))
    assert "on samples" not in repr(ppdq.box_stability(lambda k: [[-k]], {"k": (1, 2)}))


def test_a_formula_given_as_the_model_is_not_judged_by_samples():
    k, c = ppdq.parameter("k", (1, 2)), ppdq.parameter("c")
    spike = -1 + c * np.exp(-(((k - 1.234) * 1e4) ** 2))
    result = ppdq.box_stability(spike, {"k": (1, 2), "c": (2, 2)})
    assert result.status == "unstable"
    assert spike(result.witness.rho) > 0
    result = ppdq.box_stability(spike / k * np.eye(2), {"k": (1, 3), "c": (0.5, 0.5)})
    assert result.status == "stable"
    assert "assumed" not in str(result)


def test_a_system_or_its_bare_matrix_does_not_lose_its_time_base_in_silence():
    k = ppdq.parameter("k", (1, 2))
    digital = ppdq.pdss([[-k, 0], [0, -0.5]], dt=0.1)
    with pytest.raises(TypeError, match="robust_stability"):
        ppdq.box_stability(digital, {"k": (1, 2)})
    with pytest.warns(UserWarning, match="dt=0.1"):
        ppdq.box_stability(digital.matrices.A, {"k": (1, 2)})
    assert ppdq.box_stability(digital.matrices.A, {"k": (1, 2)}, dt=0.1).status == "unstable"
