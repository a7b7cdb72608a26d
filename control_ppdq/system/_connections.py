"""Block-diagram algebra on polynomial matrices, with python-control's order of states."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from control import ControlDimension

from .._types import Interval
from ..expressions._cancellation import keeping_small_values, under_feedback
from ..expressions._matrices import Matrices
from ..expressions._polynomial import PolynomialMatrix
from ..expressions._reading import static_gain
from ..numerics._rank import is_singular

block = PolynomialMatrix.block


def _diagonal(a: PolynomialMatrix, b: PolynomialMatrix) -> PolynomialMatrix:
    return block([[a, np.zeros((a.shape[0], b.shape[1]))], [np.zeros((b.shape[0], a.shape[1])), b]])


def _is_siso(G: Matrices) -> bool:
    return G.D.shape == (1, 1)


def _copies(G: Matrices, count: int) -> Matrices:
    return reduce(append, [G] * count)


def append(G: Matrices, H: Matrices) -> Matrices:
    return Matrices(*map(_diagonal, G, H))


def negate(G: Matrices) -> Matrices:
    return Matrices(G.A, G.B, -G.C, -G.D)


def multiply(G: Matrices, H: Matrices) -> Matrices:
    """Return H followed by G. A SISO factor acts on every channel."""
    if _is_siso(G):
        G = _copies(G, H.D.shape[0])
    elif _is_siso(H):
        H = _copies(H, G.D.shape[1])
    if G.D.shape[1] != H.D.shape[0]:
        raise ControlDimension(
            f"Cannot connect in series: {H.D.shape[0]} outputs feed {G.D.shape[1]} inputs."
        )
    A = block([[H.A, np.zeros((H.A.shape[0], G.A.shape[0]))], [G.B @ H.C, G.A]])
    return Matrices(A, block([[H.B], [G.B @ H.D]]), block([[G.D @ H.C, G.C]]), G.D @ H.D)


def add(G: Matrices, H: Matrices) -> Matrices:
    """Return the parallel connection. A SISO term is added to every entry."""
    if _is_siso(G) != _is_siso(H):
        ones = static_gain(PolynomialMatrix(np.ones(max(G.D.shape, H.D.shape))))
        G, H = (multiply(ones, term) if _is_siso(term) else term for term in (G, H))
    if G.D.shape != H.D.shape:
        raise ControlDimension(
            "Cannot connect in parallel: the shapes (outputs, inputs) are "
            f"{G.D.shape} and {H.D.shape}."
        )
    return Matrices(_diagonal(G.A, H.A), block([[G.B], [H.B]]), block([[G.C, H.C]]), G.D + H.D)


def subtract(G: Matrices, H: Matrices) -> Matrices:
    return add(G, negate(H))


def feedback(G: Matrices, H: Matrices, sign: float) -> Matrices:
    """Close the loop ``u = r + sign H y`` around G."""
    p, m = G.D.shape
    if _is_siso(H) and H.A.shape == (0, 0) and p == m:
        H = _copies(H, p)
    if H.D.shape != (m, p):
        raise ControlDimension(
            f"The feedback path has shape {H.D.shape}, but needs {m} outputs and {p} inputs."
        )
    E = _polynomial_inverse(
        np.eye(m) - sign * (H.D @ G.D),
        "The loop is ill-posed: I - sign * D2 * D1 is singular. Add a lag to one of the two "
        "direct feedthroughs.",
    )
    # In terms of both states and r: u = U x + E r, and y = Y x + G.D E r.
    U = sign * (E @ block([[H.D @ G.C, H.C]]))
    Y = block([[G.C, np.zeros((p, H.A.shape[0]))]]) + G.D @ U
    A = _diagonal(G.A, H.A) + block([[G.B @ U], [H.B @ Y]])
    return Matrices(A, block([[G.B @ E], [H.B @ (G.D @ E)]]), Y, G.D @ E)


def invert(G: Matrices) -> Matrices:
    """Return the system that undoes G, with G's zeros as its poles."""
    if G.D.shape[0] != G.D.shape[1]:
        raise ControlDimension(
            f"Only a square system has an inverse, but the shape is {G.D.shape}."
        )
    W = _polynomial_inverse(
        G.D,
        "The system has no proper inverse, since its direct feedthrough D is singular. For "
        "L / (1 + L), write ct.feedback(L).",
    )
    return Matrices(G.A - G.B @ W @ G.C, G.B @ W, -(W @ G.C), W)


def select(G: Matrices, rows: list[int], columns: list[int]) -> Matrices:
    return Matrices(G.A, G.B[:, columns], G.C[rows, :], G.D[rows, columns])


def state_feedback(G: Matrices, K: PolynomialMatrix, interval: Interval) -> Matrices:
    """Close the loop ``u = r - Kx``."""
    A, C = (under_feedback((M, N, K), interval) for M, N in ((G.A, G.B), (G.C, G.D)))
    return Matrices(A, G.B, C, G.D)


def with_control_output(loop: Matrices, K: PolynomialMatrix) -> Matrices:
    """Add ``u = r - Kx`` to the outputs of a loop that `state_feedback` closed."""
    C, D = block([[loop.C], [-K]]), block([[loop.D], [np.eye(K.shape[0])]])
    return Matrices(loop.A, loop.B, C, D)


def forward_euler(G: Matrices, step: float) -> Matrices:
    return Matrices(np.eye(G.A.shape[0]) + step * G.A, step * G.B, G.C, G.D)


def on_common_interval(
    connection: Callable[..., Matrices], interval: Interval, G: Matrices, H: Matrices
) -> Matrices:
    """Move Chebyshev series to `interval` first, so that none is extended to meet another."""

    def restricted(M: PolynomialMatrix) -> PolynomialMatrix:
        is_wider = M.domain[0] <= interval[0] < interval[1] <= M.domain[1]
        return (
            M.convert(basis=M.basis, domain=interval) if is_wider and M.basis == "chebyshev" else M
        )

    parts = keeping_small_values([restricted(M) for M in (*G, *H)], interval)
    return connection(Matrices(*parts[:4]), Matrices(*parts[4:]))


def _polynomial_inverse(M: PolynomialMatrix, if_singular: str) -> PolynomialMatrix:
    """Return the inverse of a direct feedthrough, if it is a polynomial."""
    m, constant = M.shape[0], M.coefficients[0]
    if not is_singular(constant):
        inverse = PolynomialMatrix(np.linalg.inv(constant))
        varying = inverse @ (constant - M)
        # The Neumann series ends if the varying part is nilpotent.
        total = term = inverse
        for _ in range(m):
            term = varying @ term
            if not term.coefficients.any():
                return total
            total = total + term
    elif M.degree == 0:
        raise ValueError(if_singular)
    raise ValueError(
        "The result would be rational in the parameter, not polynomial, because the direct "
        "feedthrough to be inverted depends on it. Add a lag to the loop, or close it at each "
        "value inside a function for ParameterDependentStateSpace.fit."
    )
