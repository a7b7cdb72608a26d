"""Certificates on a box: what they must cover, and what makes one well formed."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from checking import covered

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.proof._claim import rates_along
from control_ppdq.search._grid import interpolant_on

a, b, c = (ppdq.parameter(name) for name in "abc")
SQUARE = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
ABOVE_HALF = np.nextafter(0.5, 1)


def cells(*rows):
    return [{"a": row[:2], "b": row[2:]} for row in rows]


@pytest.mark.parametrize(
    ("pieces", "is_covered"),
    [
        (cells((0, 1, 0, 0.5), (0, 0.5, 0.5, 1), (0.5, 2, 0.5, 1)), True),
        (cells((0, 1, 0, 0.5), (0, 0.5, 0.5, 1), (ABOVE_HALF, 1, 0.5, 1)), False),
        # Each side is covered, and the square is not.
        (cells((0, 0.5, 0, 0.5), (0.5, 1, 0.5, 1)), False),
        # A pinwheel, which no straight cut parts, with and without its hub.
        (cells((0, 0.6, 0, 0.4), (0.6, 1, 0, 0.6), (0.4, 1, 0.6, 1), (0, 0.4, 0.4, 1)), False),
        (
            cells((0, 0.6, 0, 0.4), (0.6, 1, 0, 0.6), (0.4, 1, 0.6, 1), (0, 0.4, 0.4, 1))
            + cells((0.4, 0.6, 0.4, 0.6)),
            True,
        ),
        (cells((0, 1, 0, 0), (0, 1, 1, 1), (0, 1, 0.5, 0.5)), False),
        ([{"a": (0, 1), "c": (0, 1)}], False),
        ([{"a": (0, 1), "b": (0, 1), "c": (0, 0)}], False),
        ([(0, 1)], False),
    ],
)
def test_a_cover_of_a_square(pieces, is_covered):
    assert covered(pieces, SQUARE) == is_covered


def test_sides_are_matched_by_name_and_a_fixed_one_must_be_held():
    assert covered([{"b": (2, 3), "a": (0, 1)}], {"a": (0, 1), "b": (2, 3)})
    assert not covered([{"b": (0, 1), "a": (2, 3)}], {"a": (0, 1), "b": (2, 3)})
    line = {"a": (0, 1), "b": (2, 2)}
    assert covered(cells((0, 0.5, 2, 2), (0.5, 1, 1, 2)), line)
    assert not covered(cells((0, 0.5, 2, 2), (0.5, 1, 1, 1.9)), line)


def test_covers_agrees_with_counting_unit_cubes():
    random, answers = np.random.default_rng(0), []
    for _ in range(60):
        ends = np.sort(random.choice([0, 0, 1, 2, 3, 3], (30, 3, 2)), axis=2)
        counted = all(
            ((ends[..., 0] <= corner) & (corner < ends[..., 1])).all(axis=1).any()
            for corner in map(np.array, product(range(3), repeat=3))
        )
        pieces = [dict(zip("abc", map(tuple, piece), strict=True)) for piece in ends]
        assert covered(pieces, dict.fromkeys("abc", (0, 3))) == counted
        answers.append(counted)
    assert 10 < sum(answers) < 50


def certificate(A, P, interval=SQUARE, **options):
    return ppdq.LyapunovCertificate(ppdq.ParametricMatrix(A), P, interval, None, **options)


def bilinear(*corners):
    values = np.reshape(corners, (4, *np.atleast_2d(corners[0]).shape)).astype(float)
    return interpolant_on(values, Box.spanning(SQUARE), (1, 1))


@pytest.mark.parametrize("exact", [False, True])
def test_a_certificate_holds_on_its_box_only(exact):
    proof = certificate([[a * b - 1.1]], bilinear(1, 2, 3, 4))
    assert proof.verify(exact)
    assert not replace(proof, interval={"a": (0, 1), "b": (0, 1.2)}).verify(exact)
    assert not replace(proof, P=bilinear(1, 2, -0.01, 4)).verify(exact)
    # Along the diagonal, which is all that one variable would see, this one is stable.
    assert not certificate([[2 * (a - b) - 1]], [[1]]).verify(exact)


def test_a_malformed_certificate_proves_nothing():
    identity, skewed = np.eye(2), np.array([[1, 1e-9], [0, 1]])
    stable = (a * b - 2) * identity
    assert certificate(stable, identity).verify()
    assert not certificate(stable, bilinear(identity, identity, identity, skewed)).verify()
    assert not certificate(stable, (1 + a) * identity).verify()
    assert not certificate(stable + 0.1 * c * identity, identity).verify()
    assert not certificate(stable, identity, (0, 1)).verify()


def test_a_verdict_needs_every_cell():
    values = -np.arange(1.0, 10).reshape(3, 3, 1, 1) * np.eye(9)
    result = ppdq.pdss(ppdq.table({"a": [0, 1, 2], "b": [0, 1, 3]}, values)).robust_stability()
    proofs = result.certificates
    assert len(proofs) == 4
    assert result.verify()
    for k in range(4):
        assert not replace(result, certificates=proofs[:k] + proofs[k + 1 :]).verify()


def series(values, names, box=SQUARE):
    """Return the multi-linear P with these `values` at the corners, in the order of `names`."""
    sides = {name: box[name] for name in names}
    return interpolant_on(np.reshape(values, (4, 1, 1)).astype(float), Box.spanning(sides), (1, 1))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("names", ["ab", "ba"])
@pytest.mark.parametrize("signs", list(product([1, -1], repeat=2)))
def test_every_corner_of_the_rates_counts(signs, names, exact):
    # P rises from 1 with slopes of 1/2 in a and 4 in b, so 2P > |dP/dt| needs ra / 2 + 4 rb < 2.
    box = {"a": (1.0, 5.0), "b": (0.0, 0.25)}
    values = np.add.outer([1, 3][:: signs[0]], [0, 1][:: signs[1]])
    P = series(values if names == "ab" else values.T, names, box)
    for rate, is_proof in [
        ({"a": 3.99}, True),
        ({"a": 4.01}, False),
        ({"b": 0.499}, True),
        ({"b": 0.501}, False),
        ({"a": 2, "b": 0.249}, True),
        ({"a": 2, "b": 0.251}, False),
        (0.44, True),
        (0.45, False),
    ]:
        assert certificate([[-1]], P, box, rate=rate).verify(exact) == is_proof


def test_p_is_free_of_a_parameter_that_jumps():
    in_b = interpolant_on(np.array([1.0, 2]).reshape(2, 1, 1), Box.spanning(SQUARE), (0, 1))
    assert certificate([[a - 2]], in_b, rate={"a": np.inf, "b": 1}).verify()
    assert not certificate([[a - 2]], in_b, rate={"b": np.inf}).verify()
    assert certificate([[a - 2]], [[1]], rate=np.inf).verify()


def test_pieces_are_cut_along_constant_parameters_only():
    def settles(rate, rows, allowed):
        claim = ppdq.pdss([[a * b - 2]]).robust_stability(SQUARE)._claim
        claim = claim.with_rates(rates_along(claim.box, rate))
        proofs = [
            ppdq.LyapunovCertificate(claim.A, [[1]], cell, None, rate=allowed)
            for cell in cells(*rows)
        ]
        return claim.is_settled_by(proofs)

    halves_of_b = [(0, 1, 0, 0.5), (0, 1, 0.5, 1)]
    assert settles({"a": 1, "b": 0}, halves_of_b, {"a": 1})
    assert not settles({"a": 1, "b": 0}, halves_of_b[:1], {"a": 1})
    assert not settles({"a": 1, "b": 0}, halves_of_b, {"a": 0.9, "b": 5})
    assert not settles({"a": 1, "b": 1}, halves_of_b, 1)
    assert not settles({"a": 0, "b": 1}, [(0, 1, 0, 1), *halves_of_b[:1]], {"a": 1})
    assert not settles({"a": 0, "b": 1}, [(0, 0.5, 0, 1), (0.5, 1, 0, 0.5), (0, 1, 0.5, 1)], 1)
    assert not covered(cells((0, 0.5, 0, 1), (0.5, 1, 0, 1), (0.5, 2, 0, 1)), SQUARE, uncut=[0])
    assert not covered(cells((0, 0.5, 0, 1), (0, 1, 0, 0.5), (0.5, 1, 0.5, 1)), SQUARE, uncut=[0])
    assert not covered(cells((0, 0.5, 0.5, 1), (0, 1, 0, 0.5), (0, 1, 0.6, 1)), SQUARE, uncut=[0])


def test_rates_are_printed_and_saved(tmp_path):
    proof = certificate([[a * b - 2]], [[1]], rate={"b": np.inf, "a": 2})
    assert repr(proof).endswith("b in [0, 1] with |da/dt| <= 2, b varying arbitrarily")
    proof.save(tmp_path / "proof.json")
    assert ppdq.load_certificate(tmp_path / "proof.json").rate == {"a": 2, "b": np.inf}
    with pytest.raises(ValueError, match="rate names 'c'"):
        replace(proof, rate={"c": 1})
