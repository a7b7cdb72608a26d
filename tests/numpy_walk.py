"""Call a function on polynomials and on their values, and compare."""

import contextlib
import inspect
import io
import numbers
import warnings

import numpy as np
import scipy.linalg

from control_ppdq import ParametricMatrix, PolynomialMatrix, parameter

VALUES = (0.7, -1.3)
k = parameter()
A, v = np.array([[2.0, -1], [0.5, 3]]), np.array([3.0, -2])
M = PolynomialMatrix([[[1, 2], [3, 5]], [[0.5, 0], [-1, 2]], [[0, 0], [1, 0.25]]])
N = PolynomialMatrix([[[2, 1], [0, 4]], [[1, -3], [2, 1]]], basis="chebyshev", domain=(-2, 3))
WIDE = PolynomialMatrix.block([[M, N[:, 0]]])
ROWS, MASK = [[k, 1], [2, 3 - k]], np.array([[True, False], [True, True]])

# Each is built anew for every call, as a function may write to its arguments.
PATTERNS = {
    "k": lambda: (k,),
    "M": lambda: (M,),
    "wide": lambda: (WIDE,),
    "k, k": lambda: (k, 1 + k**2),
    "k, 2": lambda: (k, 2),
    "2, k": lambda: (2, k),
    "k, A": lambda: (k, A.copy()),
    "A, k": lambda: (A.copy(), k),
    "k, v": lambda: (k, v.copy()),
    "v, k": lambda: (v.copy(), k),
    "k, M": lambda: (k, M),
    "M, 0": lambda: (M, 0),
    "M, 1": lambda: (M, 1),
    "M, 3": lambda: (M, 3),
    "wide, -1": lambda: (WIDE, -1),
    "2, M": lambda: (2, M),
    "M, N": lambda: (M, N),
    "M, M": lambda: (M, M),
    "M, wide": lambda: (M, WIDE),
    "M, A": lambda: (M, A.copy()),
    "A, M": lambda: (A.copy(), M),
    "M, v": lambda: (M, v.copy()),
    "v, M": lambda: (v.copy(), M),
    "M, axes": lambda: (M, (1, 0)),
    "M, stack": lambda: (M, np.array([A, A.T])),
    "matrix, M": lambda: (np.matrix(A), M),
    "rows": lambda: (ROWS,),
    "rows, A": lambda: (ROWS, A.copy()),
    "rows, M": lambda: (ROWS, M),
    "M, objects": lambda: (M, np.array(ROWS)),
    "objects, M": lambda: (np.array(ROWS), M),
    "[k, 1]": lambda: ([k, 1],),
    "[M]": lambda: ([M],),
    "[M, N]": lambda: ([M, N],),
    "[M, N], 0": lambda: ([M, N], 0),
    "[A, M], 1": lambda: ([A.copy(), M], 1),
    "[M, N], k": lambda: ([M, N], k),
    "[v, M, N]": lambda: ([v.copy(), M, N],),
    "[A, M, wide]": lambda: ([A.copy(), M, WIDE],),
    "blocks": lambda: ([[M, A.copy()], [A.T.copy(), N]],),
    "mask, M, N": lambda: (MASK.copy(), M, N),
    "mask, k, 0": lambda: (MASK.copy(), k, 0),
    "0, k, 3": lambda: (0, k, 3),
    "M, 0, 1": lambda: (M, 0, 1),
    "M, N, A": lambda: (M, N, A.copy()),
    "subscripts": lambda: ("ij,kj", M, N),
}
# These use files, set options, make text, leave memory unset, or ask about types and memory.
NOT_OF_VALUES = """
    save load fromfile fromregex genfromtxt frombuffer from_dlpack seterr setbufsize set_ show info
    test get_include printoptions empty array2string array_repr array_str may_share_memory
    shares_memory isscalar iterable min_scalar_type promote_types
"""

SCIPY = """
    block_diag cholesky circulant companion convolution_matrix cosm det eig eigh eigvals expm
    hankel hessenberg inv khatri_rao leslie logm lstsq lu matrix_balance norm null_space orth
    pinv qr schur solve solve_continuous_lyapunov solve_discrete_lyapunov solve_sylvester
    solve_triangular sqrtm svd svdvals toeplitz
"""


def public_functions():
    for module in (np, np.linalg, np.fft, np.emath, np.polynomial.polynomial):
        for name in sorted(module.__all__):
            function = getattr(module, name)
            is_skipped = name.startswith(tuple(NOT_OF_VALUES.split()))
            if callable(function) and not isinstance(function, type) and not is_skipped:
                yield f"{module.__name__}.{name}", function
    for name in SCIPY.split():
        yield f"scipy.linalg.{name}", getattr(scipy.linalg, name)


def patterns_for(name, function):
    """Keep polynomials out of SciPy's optional flags, which go to Fortran unchecked."""
    if not name.startswith("scipy"):
        return PATTERNS
    parameters = inspect.signature(function).parameters.values()
    required = sum(p.default is p.empty for p in parameters)
    return {label: make for label, make in PATTERNS.items() if len(make()) == required}


def as_formulas(item):
    """Return the arguments with a formula in a named parameter for each polynomial."""
    if isinstance(item, PolynomialMatrix):
        named = parameter("k")
        return sum(c * named**power for power, c in enumerate(item.power_coefficients()))
    if isinstance(item, list | tuple):
        return type(item)(map(as_formulas, item))
    if isinstance(item, np.ndarray) and item.dtype == object:
        return np.array(as_formulas(item.tolist()))
    return item


def evaluated(item, value):
    if isinstance(item, PolynomialMatrix | ParametricMatrix):
        return item(value)
    if isinstance(item, list | tuple):
        parts = [evaluated(part, value) for part in item]
        return parts if isinstance(item, list) else tuple(parts)
    if isinstance(item, np.poly1d):
        return evaluated(item.coeffs, value)
    if isinstance(item, np.ndarray) and item.dtype == object:
        return np.array(evaluated(item.tolist(), value)) if item.size else np.zeros(item.shape)
    return item


def agree(found, expected):
    if isinstance(expected, list | tuple):
        is_alike = isinstance(found, list | tuple) and len(found) == len(expected)
        return is_alike and all(map(agree, found, expected))
    if not isinstance(expected, np.ndarray | np.generic | numbers.Number):
        return found == expected
    if np.asarray(expected).dtype.kind in "US":
        return np.array_equal(found, expected)
    return np.shape(found) == np.shape(expected) and np.allclose(found, expected, equal_nan=True)


def fresh(item):
    """Copy what a function may write to."""
    return (
        item.copy() if isinstance(item, PolynomialMatrix | ParametricMatrix | np.ndarray) else item
    )


def attempt(function, arguments):
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            return function(*map(fresh, arguments()))
        except Exception as error:
            return error


def outcome(function, arguments):
    """Return "right", "wrong", the error raised, or None if numbers give no result to compare."""
    found = attempt(function, arguments)
    if isinstance(found, Exception):
        return found
    for x in VALUES:
        expected = attempt(function, lambda x=x: evaluated(arguments(), x))
        if isinstance(expected, Exception):
            return None
        if not agree(evaluated(found, x), evaluated(expected, x)):
            return "wrong"
    return "right"
