"""NumPy's functions on polynomials: each gives what it gives on their values, or refuses."""

import io
import math
import operator

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing.overrides import get_overridable_numpy_array_functions
from numpy_walk import (
    MASK,
    ROWS,
    WIDE,
    A,
    M,
    N,
    agree,
    attempt,
    evaluated,
    k,
    outcome,
    patterns_for,
    public_functions,
    v,
)

from control_ppdq import PolynomialMatrix, ProblemTooLargeError, pdss

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def is_known_departure(name, pattern):
    name = name.rpartition(".")[2] if "polynomial" not in name else name
    return (
        # NumPy cannot tell these from `v + k` and `v @ M`, which give a row and not a vector.
        (name in ("add", "subtract", "multiply") and pattern == "v, k")
        or (name == "matmul" and pattern == "v, M")
        or (name == "polyval" and pattern == "A, k")
        # Documented: an x that is no array counts as a scalar, even beside arrays of coefficients.
        or (name.endswith("polynomial.polyval") and pattern[:2] in ("k,", "M,"))
        # Inside lists no hook is called, and on any objects these are Python's `and` and `or`.
        or (name in ("logical_and", "logical_or") and pattern.startswith(("rows", "[")))
        # The same, in the releases of NumPy that do not yet hand this function over.
        or (name.endswith("polygrid2d") and np.lib.NumpyVersion(np.__version__) < "2.2.0")
        # It returns None for whatever is no string, list or array.
        or (name == "bmat" and pattern.startswith(("M", "wide")))
    )


def test_every_public_function_is_right_or_refuses():
    outcomes = {
        (name, pattern): outcome(function, arguments)
        for name, function in public_functions()
        for pattern, arguments in patterns_for(name, function).items()
    }
    wrong = [call for call, result in outcomes.items() if result == "wrong"]
    assert [call for call in wrong if not is_known_departure(*call)] == []
    assert list(outcomes.values()).count("right") > 1500


def test_every_function_that_numpy_hands_over_names_the_mend():
    # np.tri is handed over only through like=.
    handed_over = get_overridable_numpy_array_functions() - {np.tri}
    refused = 0
    for name, function in public_functions():
        if function in handed_over or isinstance(function, np.ufunc):
            for operand in (k, M):
                result = outcome(function, lambda operand=operand: (operand,))
                on_numbers = attempt(function, lambda operand=operand: (operand(0.7),))
                is_refused = isinstance(result, Exception) and not isinstance(on_numbers, Exception)
                # A function of a sequence fails to iterate before it asks.
                if is_refused and "iterable" not in str(result):
                    assert isinstance(result, TypeError), name
                    assert "fit" in str(result), name
                    refused += 1
    assert refused > 200


BIG = PolynomialMatrix(np.random.default_rng(0).standard_normal((2, 101, 101)))
GIVES_A_POLYNOMIAL = [
    lambda X: np.dot(X, X.T),
    lambda X: np.dot(2, X),
    lambda X: np.dot(np.ones((3, X.shape[0])), b=X),
    lambda X: np.matmul(X.T, X),
    lambda X: np.kron(X, A[:, :1]),
    lambda X: np.kron(v, X),
    lambda X: np.linalg.multi_dot([X, X.T, np.tri(X.shape[0]), X]),
    lambda X: np.linalg.matrix_power(X @ X.T, 3),
    lambda X: np.transpose(X),
    lambda X: np.trace(X),
    lambda X: np.trace(X, offset=-1),
    lambda X: np.block([[X, 2 * X], [np.ones(X.shape), X]]),
    lambda X: np.block([X, X]),
    lambda X: np.hstack([X, np.ones((X.shape[0], 1))]),
    lambda X: np.vstack((X, -X)),
    lambda X: np.concatenate([X, 1 + X], axis=-1),
    lambda X: np.add(1, X),
    lambda X: np.subtract(np.ones(X.shape), X),
    lambda X: np.multiply(X, X),
    lambda X: np.divide(X, 4),
    lambda X: np.negative(X),
    lambda X: np.square(X),
    lambda X: np.polyval([1, 2, 3], X),
]


@pytest.mark.parametrize("X", [N, WIDE, BIG], ids=["chebyshev", "wide", "too large for entries"])
@pytest.mark.parametrize("function", GIVES_A_POLYNOMIAL)
def test_the_common_functions_give_a_polynomial(function, X):
    assert agree(function(X)(0.7), function(X(0.7)))


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (np.power, (M, 2)),
        (np.power, (k, 2.0)),
        (np.diag, (BIG, 1)),
        (np.dot, (BIG, np.ones(101))),
        (np.matmul, (WIDE, [1, k, 2])),
        (np.dot, (ROWS, M)),
        (np.dot, (k, A)),
        (np.kron, (ROWS, N)),
        (np.linalg.multi_dot, ([v, M, N, v],)),
        (np.diag, ([k, 1],)),
        (np.array, ([[0, 1], [-k, -1]],)),
        (np.array, ([M, N],)),
        (np.asarray, (WIDE,)),
        (np.block, ([[k, 1], [0, k]],)),
        (np.sum, ([M, N], 0)),
        (np.sum, (np.array(ROWS),)),
        (np.trace, (np.array(ROWS),)),
        (np.polyval, ([1, 2, 3], k)),
        (np.polyval, ([M, A, N], k)),
        (np.polynomial.polynomial.polyval, (M, [1, 2, 3])),
        (np.polynomial.Chebyshev([1, 2, 3]), (k,)),
        (np.poly, ([-k, -1],)),
        (np.shape, (BIG,)),
        (np.where, (MASK, M, k)),
        (np.add.reduce, (WIDE,)),
        (np.multiply.outer, (v, M)),
        (A.dot, (M,)),
        (np.matrix(A).dot, (M,)),
        (operator.matmul, (np.matrix(A), M)),
        (operator.matmul, (np.array(ROWS), M)),
        (operator.mul, (np.array(ROWS), M)),
        (operator.matmul, (scipy.sparse.csr_matrix(A), M)),
        (scipy.linalg.block_diag, (M, k, A, WIDE)),
        (scipy.linalg.khatri_rao, (M, N)),
    ],
)
def test_lists_vectors_and_routes_around_the_hooks(function, arguments):
    assert outcome(function, lambda: arguments) == "right"


def test_an_array_of_entries_is_a_model():
    entries = np.zeros((3, 3), dtype=object)
    entries[:2, :2], entries[2, 2] = N, k
    expected = scipy.linalg.block_diag(N(2), 2)
    assert agree(pdss(entries).at(2).A, expected)
    assert agree(pdss(scipy.linalg.block_diag(N, k)).at(2).A, expected)


def test_a_vector_on_the_left_of_an_operator_is_a_row():
    assert agree(evaluated([v @ M, v * k], 2), [[v] @ M(2), 2 * v[None]])


def test_comparing_and_saving_treat_a_polynomial_as_one_value():
    assert (np.float64(0) == k, np.float64(0) != k, M == A, M != A) == (False, True, False, True)
    file = io.BytesIO()
    np.savez(file, M=M)
    file.seek(0)
    assert np.load(file, allow_pickle=True)["M"].item() == M


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda: np.sin(k), TypeError, "numpy.sin.*fit"),
        (lambda: math.sin(k), TypeError, "fit"),
        (lambda: np.power(k, 0.5), TypeError, "fit"),
        (lambda: np.float64(2) ** k, TypeError, "fit"),
        (lambda: np.linalg.matrix_power(M, -1), TypeError, "fit"),
        (lambda: np.linalg.eigvals(M), TypeError, r"M\(value\)"),
        (lambda: np.asarray(M, dtype=float), TypeError, r"M\(value\)"),
        (lambda: np.full_like(A, k), TypeError, r"M\(value\)"),
        (lambda: np.where(M, 1, 0), TypeError, r"M\(value\)"),
        (lambda: np.copyto(M, A), TypeError, r"M\(value\)"),
        (lambda: np.sum(A, axis=0, out=M), TypeError, r"M\(value\)"),
        (lambda: operator.iadd(A.copy(), M), TypeError, r"A = A \+ M"),
        (lambda: np.diag(k * v), TypeError, "diagflat"),
        (lambda: np.asarray(BIG), TypeError, "too large.*block"),
        (lambda: np.kron(BIG, BIG), ProblemTooLargeError, "Kronecker"),
        (lambda: np.hstack([BIG] * 20), ProblemTooLargeError, "limit"),
    ],
)
def test_refusals(use, error, message):
    with pytest.raises(error, match=message):
        use()
