"""Certificates on a box: what they must cover, and what makes one well formed."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.expressions._box import Box
from control_ppdq.proof._checker import covers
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
    assert covers(pieces, SQUARE) == is_covered


def test_sides_are_matched_by_name_and_a_fixed_one_must_be_held():
    assert covers([{"b": (2, 3), "a": (0, 1)}], {"a": (0, 1), "b": (2, 3)})
    assert not covers([{"b": (0, 1), "a": (2, 3)}], {"a": (0, 1), "b": (2, 3)})
    line = {"a": (0, 1), "b": (2, 2)}
    assert covers(cells((0, 0.5, 2, 2), (0.5, 1, 1, 2)), line)
    assert not covers(cells((0, 0.5, 2, 2), (0.5, 1, 1, 1.9)), line)


def test_covers_agrees_with_counting_unit_cubes():
    random, answers = np.random.default_rng(0), []
    for _ in range(60):
        ends = np.sort(random.choice([0, 0, 1, 2, 3, 3], (30, 3, 2)), axis=2)
        counted = all(
            ((ends[..., 0] <= corner) & (corner < ends[..., 1])).all(axis=1).any()
            for corner in map(np.array, product(range(3), repeat=3))
        )
        pieces = [dict(zip("abc", map(tuple, piece), strict=True)) for piece in ends]
        assert covers(pieces, dict.fromkeys("abc", (0, 3))) == counted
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
    assert not certificate(stable, identity, rate=1).verify()


def test_a_verdict_needs_every_cell():
    values = -np.arange(1.0, 10).reshape(3, 3, 1, 1) * np.eye(9)
    result = ppdq.pdss(ppdq.table({"a": [0, 1, 2], "b": [0, 1, 3]}, values)).robust_stability()
    proofs = result.certificates
    assert len(proofs) == 4
    assert result.verify()
    for k in range(4):
        assert not replace(result, certificates=proofs[:k] + proofs[k + 1 :]).verify()
