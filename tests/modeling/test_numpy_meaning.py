"""Changes in place, numpy.matrix and pandas, against the same code on numbers."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import control_ppdq as ppdq
from control_ppdq import ParametricMatrix, parameter, pdss

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
VALUE = 1.5
X, Y = np.array([[1.0, 2], [3, -1]]), np.array([[0.5, -1], [2, 4]])
k = parameter("k", (1, 2))
KINDS = pytest.mark.parametrize("x", [k, parameter()], ids=["formula", "polynomial"])


def run(program, x):
    names = {"np": np, "pd": pd, "scipy": scipy, "copy": copy, "X": X, "Y": Y, "x": x}
    exec("M = x * X + Y\n" + program, names)
    return names["M"]


def assert_as_on_numbers(program, x):
    expected = run(program, VALUE)
    expected = expected.toarray() if scipy.sparse.issparse(expected) else np.asarray(expected)
    found = run(program, x)(VALUE)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected)


@KINDS
@pytest.mark.parametrize(
    "program",
    [
        *(f"N = M; N {operator}= Y" for operator in "+-*/@"),
        "N = M; N *= x",
        "M[0, 1] = x; M[1, 1] -= 2",
        "M[0] += 1",
        "M[:, 1] *= x",
        "M[...] = x",
        "M[np.diag_indices(2)] = [x, 7]",
        "M[X > 1] = 0",
        "row = M[0]; row += 1",
        "N = M.T; N += X",
        "N = M.T[:1]; N *= 3",
        "N = np.transpose(M); N += X",
        "N = np.reshape(M, (1, 4)); N *= [[1, 2, 3, 4]]",
        "N = M.T; M += X; M = N",
        "M += M.T",
        "np.add(M, Y, out=M)",
        "N = np.zeros((2, 2), dtype=type(x)); alias = N; N += M; M = M + alias",
        # None of these shares its entries with M.
        "N = M[[0, 1]]; N += 1",
        "N = M[0, 0]; N += 1",
        "N = np.reshape(M.T, (1, 4)); N += 1",
        "N = +M; N += 1",
        "N = M**1; N += 1",
        "N = M.copy(); N += 1",
        "N = np.copy(M); N += 1",
        "N = copy.copy(M); N += 1",
        "N = np.linalg.matrix_power(M, 2); N += 1",
        "N = M + 0; M += 1; M = N",
        "y = x; y += 1; M = M * x",
    ],
)
def test_changes_in_place(program, x):
    assert_as_on_numbers(program, x)


@pytest.mark.parametrize(
    "program",
    [
        "N = M; N **= 2",
        "for row in M: row *= 2",
        "M[np.diag_indices(2)] += 3",
        "v = np.ravel(M); v[1] = 0",
    ],
)
def test_changes_in_place_of_formulas(program):
    assert_as_on_numbers(program, k)


def test_a_polynomial_that_meets_a_formula_in_place_becomes_one():
    M = alias = pdss([X, Y], interval=(0, 1), parameter="v").matrices.A
    transpose = M.T
    M += k * np.eye(2)
    expected = X + 0.5 * Y + 2 * np.eye(2)
    np.testing.assert_allclose([alias(v=0.5, k=2), transpose(v=0.5, k=2).T], [expected] * 2)


@KINDS
def test_what_was_built_before_does_not_change(x):
    M = x * np.tri(2) - 4 * np.eye(2)
    system, held = pdss(M, np.eye(2)), type(M)(M)
    certificate = system.lyapunov_certificate()
    own = ppdq.LyapunovCertificate(M, certificate.P, certificate.interval, certificate.region)
    design = system.state_feedback_polynomial()

    def matrices():
        return [system.matrices.A, certificate.A, certificate.P, own.A, design.K]

    before = [matrix(VALUE) for matrix in (*matrices(), held)]
    for matrix in (M, *matrices()):
        matrix += 10 * np.eye(2)
    np.testing.assert_array_equal([matrix(VALUE) for matrix in (*matrices(), held)], before)
    assert certificate.verify()
    assert not pdss(M).robust_stability()


@KINDS
@pytest.mark.parametrize(
    "program",
    [
        "M = N ** 2",
        "M = N * N.T",
        "M = N * np.matrix(Y)",
        "M = np.matrix(Y) * N",
        "M = N * Y",
        "M = N * M",
        "M = M * N",
        "M = (M + np.matrix(Y)) * M",
        "M = (np.matrix(Y) @ M) * M",
        "M = (2 * N - Y) / 4 * -N",
        "M = N[0] * N[:, 1]",
        "M = np.multiply(N, N) * N",
        "M = np.kron(N, Y)[:2, :2] * Y",
        "M = np.hstack([N, Y]).T * Y",
        "M = np.sum(N, axis=0) * Y",
        "M = np.dot(N, Y) * Y",
        "M = copy.deepcopy(N) * Y",
        "M = np.matrix([[x, 1], [0, 2]]) * N",
        "N *= Y; M = N",
        "M = (scipy.sparse.csr_matrix(X) * x) ** 2",
        "S = x * scipy.sparse.csr_matrix(X); M = S * S",
        "S = x * scipy.sparse.csr_array(X); M = S * S",
    ],
)
def test_numpy_matrix_keeps_its_product_and_power(program, x):
    assert_as_on_numbers("N = np.matrix(X) * x\n" + program, x)


@pytest.mark.parametrize(
    "program",
    ["M = N ** -1", "M = np.linalg.inv(N) * Y", "M = np.sin(N) * Y", "M = np.power(N, 2)"],
)
def test_numpy_matrix_in_formulas(program):
    assert_as_on_numbers("N = np.matrix(X) * x\n" + program, k)


@KINDS
def test_a_product_that_numpy_does_not_tell_apart_is_refused(x):
    with pytest.raises(TypeError, match="A @ M"):
        Y * (np.matrix(X) * x)


FRAMES = "F = pd.DataFrame(X, ['a', 'b'], ['a', 'b']); S = pd.Series([2.0, 3], ['a', 'b'])\n"


@KINDS
@pytest.mark.parametrize(
    "program",
    [
        "M = x * F",
        "M = F * x",
        "M = F - x * F.T + S",
        "M = (x * F) @ F",
        "M = np.multiply(F, x)",
        "M = F.astype('Float64') * x",
    ],
)
def test_frames_are_operands(program, x):
    expected = np.asarray(run(FRAMES + program, VALUE), dtype=float)
    np.testing.assert_allclose(run(FRAMES + program, x)(VALUE), expected)


def test_a_series_gives_a_vector():
    assert (pd.Series([2.0, 3]) * k)[1](2) == 6
    assert pdss(k * pd.DataFrame(-np.eye(2)), k * pd.Series([2.0, 3])).at(2).B.tolist() == [
        [4],
        [6],
    ]


@pytest.mark.parametrize(
    "program",
    [
        "x * F + F.iloc[::-1, ::-1]",
        "x * F * S[::-1]",
        "(x * F) @ S[::-1]",
        "x * F[['b', 'a']]",
        "(x * pd.DataFrame(X))[0]",
    ],
)
def test_what_pandas_does_by_label_is_not_done_by_position(program):
    with pytest.raises((ValueError, TypeError), match="label"):
        run(FRAMES + program, k)


@KINDS
@pytest.mark.parametrize(
    "program",
    [
        "np.kron(np.eye(300) * x, np.eye(300))",
        "np.kron(np.eye(300), np.eye(300) * x)",
        "np.block([[x * X] + [zeros(1000, 1000)] * 20] * 20)",
        "type(M).block([[x * X] + [zeros(1000, 1000)] * 20] * 20)",
        "np.vstack([M] + [zeros(1000, 2)] * 50_000)",
        "x * np.ones((2000, 1)) + np.ones((1, 20_000))",
        "x * zeros(10_000, 10_000)",
        "x * scipy.sparse.eye_array(20_000)",
        "np.outer(x * np.ones((1, 2000)), np.ones(100_000))",
        "np.multiply.outer(x * np.ones((90, 90)), np.ones((300, 300)))",
        "np.tensordot(x * np.ones((90, 90)), np.ones((300, 300)), axes=0)",
        "np.einsum('ij,kl', x * np.ones((90, 90)), np.ones((300, 300)))",
        "(x * np.ones((2000, 1))) @ np.ones((1, 100_000))",
        "np.tile(M, (10_000, 10_000))",
        "np.repeat(M, 10**8, axis=0)",
        "np.pad(M, 10_000)",
        "np.resize(M, (10_000, 10_000))",
        "np.broadcast_to(x, (10_000, 10_000))",
        "np.diagflat(M, 20_000)",
        "np.zeros_like(M, shape=(10_000, 10_000))",
        "M[np.ix_([0] * 10_000, [0] * 10_000)]",
    ],
)
def test_oversized_results_are_refused_before_they_are_allocated(program, x):
    program = "zeros = lambda *shape: np.broadcast_to(0.0, shape)\n" + program
    tracemalloc.start()
    try:
        with pytest.raises(ppdq.ProblemTooLargeError):
            run(program, x)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_the_constructor_drops_the_meaning_of_numpy_matrix():
    np.testing.assert_allclose((ParametricMatrix(np.matrix(X) * k) ** 2)(2), (2 * X) ** 2)
