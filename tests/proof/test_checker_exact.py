"""The exact checker, against Python's fractions and Sylvester's criterion."""

import math
from fractions import Fraction

import numpy as np
import pytest
from checking import formulas, random_pair
from flint import fmpz_mat

from control_ppdq.proof.arithmetic import _exact
from control_ppdq.proof.arithmetic._exact import ExactMatrix


def integers(matrix):
    return np.array([[int(entry) for entry in row] for row in matrix.tolist()], dtype=object)


@pytest.mark.parametrize("seed", range(12))
def test_a_formula_has_its_exact_value(seed):
    t = Fraction(3, 7)
    for matrix, truth in formulas(ExactMatrix, *random_pair(seed), t):
        value = sum(integers(term) * ((t + 1) / 2) ** k for k, term in enumerate(matrix.terms))
        assert matrix.denominator > 0
        assert (value / int(matrix.denominator) == truth).all()


def test_bernstein_coefficients_and_their_halves_are_positive_multiples_of_the_polynomial():
    powers = [7, -3, 11, 5, -2]
    whole = _exact.bernstein([fmpz_mat([[c]]) for c in powers])
    left, right = _exact.bernstein_halves(whole)
    half = Fraction(1, 2)
    for coefficients, start, width in [(whole, 0, 1), (left, 0, half), (right, half, half)]:
        ratios = {
            sum(
                int(c[0, 0]) * math.comb(4, j) * u**j * (1 - u) ** (4 - j)
                for j, c in enumerate(coefficients)
            )
            / sum(c * (start + width * u) ** k for k, c in enumerate(powers))
            for u in (Fraction(i, 5) for i in range(6))
        }
        assert len(ratios) == 1
        assert ratios.pop() > 0


def has_positive_minors(M):
    return all(fmpz_mat(M[:k, :k].tolist()).det() > 0 for k in range(1, len(M) + 1))


def borderline_matrices(n):
    """Yield integer matrices that are singular, just definite, or indefinite in several ways."""
    rng, eye = np.random.default_rng(n), np.eye(n, dtype=int).astype(object)
    factor = rng.integers(-9, 10, (n, n - 1)).astype(object)
    for scale in (1, 2**200):
        for shift in (-1, 0, 1):
            yield factor @ factor.T * scale + shift * eye
    for diagonal in (-1, 0, 1, 2, n - 1, n, 2 * n):
        yield (diagonal + 1) * eye - 1
        yield (diagonal - 2) * eye + 2
    for coupling in (-3, 2, 3, 2**2000):
        M = 2 * eye
        M[0, -1] = M[-1, 0] = coupling
        yield M


@pytest.mark.parametrize("n", [2, 3, 4, 5, 6, 9])
def test_definiteness_is_decided_exactly(n):
    verdicts = set()
    for M in borderline_matrices(n):
        verdicts.add(truth := has_positive_minors(M))
        assert _exact._is_definite(fmpz_mat(M.tolist())) == truth
    assert verdicts == {True, False}


GUESSES = {
    "zero": np.zeros((5, 5), dtype=int),
    "identity": np.eye(5, dtype=int),
    "singular": np.diag([0, 1, 1, 1, 1]),
    "permutation": np.roll(np.eye(5, dtype=int), 1, axis=0),
    "random": np.random.default_rng(0).integers(-9, 10, (5, 5)),
}


@pytest.mark.parametrize("guess", GUESSES.values(), ids=GUESSES)
def test_a_bad_guess_changes_no_verdict(monkeypatch, guess):
    monkeypatch.setattr(_exact, "_near_diagonalizer", lambda M: fmpz_mat(guess.tolist()))
    for M in borderline_matrices(5):
        assert _exact._is_definite(fmpz_mat(M.tolist())) == has_positive_minors(M)
