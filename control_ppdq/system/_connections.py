"""Block-diagram algebra without rounding, with python-control's order of states."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from control import ControlDimension

from ..core._types import Array, Interval
from ..formula._matrix import (
    Matrices,
    MatrixFunction,
    as_written,
    from_series,
    is_constant,
    names_in,
    node_of,
    nonzero_entries,
    parameter_of,
    rounded_series,
)
from ..formula._matrix_algebra import (
    block,
    negated,
    on_domain,
    product,
    scaled,
    solved,
    submatrix,
    total,
    under_feedback,
)
from ..formula._node import Shape
from ..formula._polynomial import Polynomial
from ..numerics._scaling import is_singular
from ..readers._reading import static_gain


def _diagonal(a: MatrixFunction, b: MatrixFunction) -> MatrixFunction:
    return block([[a, np.zeros((a.shape[0], b.shape[1]))], [np.zeros((b.shape[0], a.shape[1])), b]])


def _is_siso(G: Matrices) -> bool:
    return G.D.shape == (1, 1)


def require_series(last: Shape, first: Shape) -> None:
    if last[1] != first[0]:
        raise ControlDimension(
            f"Cannot connect in series: {first[0]} outputs feed {last[1]} inputs."
        )


def require_parallel(first: Shape, second: Shape) -> None:
    if first != second:
        raise ControlDimension(
            f"Cannot connect in parallel: the shapes (outputs, inputs) are {first} and {second}."
        )


def require_loop(forward: Shape, back: Shape) -> None:
    p, m = forward
    if back != (m, p):
        raise ControlDimension(
            f"The feedback path has shape {back}, but needs {m} outputs and {p} inputs."
        )


def copies(G: Matrices, count: int) -> Matrices:
    return reduce(append, [G] * count)


def append(G: Matrices, H: Matrices) -> Matrices:
    return Matrices.of(*map(_diagonal, G, H))


def negate(G: Matrices) -> Matrices:
    return Matrices(G.A, G.B, negated(G.C), negated(G.D))


def multiply(G: Matrices, H: Matrices) -> Matrices:
    """Return H followed by G. A SISO factor acts on every channel."""
    if _is_siso(G):
        G = copies(G, H.D.shape[0])
    elif _is_siso(H):
        H = copies(H, G.D.shape[1])
    require_series(G.D.shape, H.D.shape)
    A = block([[H.A, np.zeros((H.A.shape[0], G.A.shape[0]))], [product(G.B, H.C), G.A]])
    B, C = block([[H.B], [product(G.B, H.D)]]), block([[product(G.D, H.C), G.C]])
    return Matrices(A, B, C, product(G.D, H.D))


def add(G: Matrices, H: Matrices) -> Matrices:
    """Return the parallel connection. A SISO term is added to every entry."""
    if _is_siso(G) != _is_siso(H):
        ones = static_gain(Polynomial.constant(np.ones(max(G.D.shape, H.D.shape))))
        G, H = (multiply(ones, term) if _is_siso(term) else term for term in (G, H))
    require_parallel(G.D.shape, H.D.shape)
    B, C = block([[G.B], [H.B]]), block([[G.C, H.C]])
    return Matrices.of(_diagonal(G.A, H.A), B, C, total(G.D, H.D))


def subtract(G: Matrices, H: Matrices) -> Matrices:
    return add(G, negate(H))


def feedback(G: Matrices, H: Matrices, sign: float) -> Matrices:
    """Close the loop ``u = r + sign H y`` around G."""
    p, m = G.D.shape
    if _is_siso(H) and H.A.shape == (0, 0) and p == m:
        H = copies(H, p)
    require_loop(G.D.shape, H.D.shape)
    E = _loop_inverse(scaled(sign, product(H.D, G.D)))
    # In terms of both states and r: u = U x + E r, and y = Y x + D r.
    U = scaled(sign, product(E, block([[product(H.D, G.C), H.C]])))
    Y = total(block([[G.C, np.zeros((p, H.A.shape[0]))]]), product(G.D, U))
    A = total(_diagonal(G.A, H.A), block([[product(G.B, U)], [product(H.B, Y)]]))
    D = product(G.D, E)
    return Matrices(A, block([[product(G.B, E)], [product(H.B, D)]]), Y, D)


def linked(*parts: Matrices, links: Array) -> Matrices:
    """Close ``u = links y + r`` around `parts`, with inputs u and outputs y, from r to [y; u]."""
    G = reduce(append, parts)
    m = G.D.shape[1]
    C, D = block([[G.C], [np.zeros((m, G.A.shape[0]))]]), block([[G.D], [np.eye(m)]])
    path = static_gain(Polynomial.constant(np.hstack([links, np.zeros((m, m))])))
    return feedback(Matrices(G.A, G.B, C, D), path, 1)


def between(G: Matrices, inputs: Array, outputs: Array) -> Matrices:
    """Return G with the gain `inputs` before it and `outputs` after it."""
    D = product(outputs, product(G.D, inputs))
    return Matrices(G.A, product(G.B, inputs), product(outputs, G.C), D)


def wired(*parts: Matrices, links: Array, inputs: Array, outputs: Array) -> Matrices:
    """Apply `linked` and `between` in one step, as fits that release 0.2 pickled do."""
    return between(linked(*parts, links=links), inputs, outputs)


def identity(G: Matrices) -> Matrices:
    """Return the unit gain on the inputs of G."""
    return static_gain(Polynomial.constant(np.eye(G.D.shape[1])))


def sensitivity(L: Matrices) -> Matrices:
    """Return ``(I + L)⁻¹``."""
    return feedback(identity(L), L, -1)


def invert(G: Matrices) -> Matrices:
    """Return the system that undoes G, with G's zeros as its poles."""
    if G.D.shape[0] != G.D.shape[1]:
        raise ControlDimension(
            f"Only a square system has an inverse, but the shape is {G.D.shape}."
        )
    W = inverse_gain(
        G.D,
        "D of the inverted system",
        "The system has no proper inverse, since its direct feedthrough D is singular. For a loop "
        "with several channels, write (np.eye(n) + L) ** -1 or feedback(L).",
    )
    C = negated(product(W, G.C))
    return Matrices.of(total(G.A, product(G.B, C)), product(G.B, W), C, W)


def select(G: Matrices, rows: list[int], columns: list[int]) -> Matrices:
    states = list(range(G.A.shape[0]))
    B, C = submatrix(G.B, states, columns), submatrix(G.C, rows, states)
    return Matrices(G.A, B, C, submatrix(G.D, rows, columns))


def state_feedback(G: Matrices, K: MatrixFunction) -> Matrices:
    """Close the loop ``u = r - Kx``."""
    K = _in_parameter_of(G, K)
    return Matrices(under_feedback(G.A, G.B, K), G.B, under_feedback(G.C, G.D, K), G.D)


def with_control_output(loop: Matrices, K: MatrixFunction) -> Matrices:
    """Add ``u = r - Kx`` to the outputs of a loop that `state_feedback` closed."""
    C = block([[loop.C], [negated(_in_parameter_of(loop, K))]])
    return Matrices(loop.A, loop.B, C, block([[loop.D], [np.eye(K.shape[0])]]))


def dual(G: Matrices) -> Matrices:
    return Matrices(G.A.T, G.C.T, G.B.T, G.D.T)


def output_injection(G: Matrices, L: MatrixFunction) -> Matrices:
    """Subtract ``L y`` from the derivative of the state."""
    L = _in_parameter_of(G, L)
    return Matrices(under_feedback(G.A, L, G.C), under_feedback(G.B, L, G.D), G.C, G.D)


def estimator(G: Matrices, L: MatrixFunction) -> Matrices:
    """Return the observer with the gain L, from y and u to the estimate."""
    A, B, *_ = output_injection(G, L)
    B, n = block([[_in_parameter_of(G, L), B]]), A.shape[0]
    return Matrices.of(A, B, Polynomial.constant(np.eye(n)), Polynomial.constant(np.zeros(B.shape)))


def compensator(G: Matrices, K: MatrixFunction, L: MatrixFunction) -> Matrices:
    """Return the observer under ``u = -K x̂``, from y to ``K x̂``."""
    K, L = _in_parameter_of(G, K), _in_parameter_of(G, L)
    A, B, *_ = output_injection(G, L)
    return Matrices.of(
        under_feedback(A, B, K), L, K, Polynomial.constant(np.zeros(G.D.shape[::-1]))
    )


def _in_parameter_of(G: Matrices, K: MatrixFunction) -> MatrixFunction:
    if rounded_series(K) is None:
        return K
    return from_series(K, parameter_of(G.A) or min(names_in(*G), default=None))


def bilinear(G: Matrices, step: float, alpha: float) -> Matrices:
    """Discretize by the generalized bilinear transform, with `scipy.signal.cont2discrete`'s states.

    An `alpha` of 0 is Euler's rule, 1/2 is Tustin's, and 1 the backward difference.
    """
    unit, hA, hB = np.eye(G.A.shape[0]), scaled(step, G.A), scaled(step, G.B)
    if alpha == 0 or not len(unit):
        return Matrices(total(unit, hA), hB, G.C, G.D)
    hA = scaled(step, as_written(G.A))
    M, label = total(unit, negated(scaled(alpha, hA))), f"I - {alpha:g} Ts A"
    B, C = solved(M, hB, label), solved(M.T, as_written(G.C).T, label).T
    A = total(unit, solved(M, hA, label))
    return Matrices(A, B, C, total(G.D, scaled(alpha, product(G.C, B))))


def on_common_interval(
    connection: Callable[..., Matrices], interval: Interval | None, *parts: Matrices
) -> Matrices:
    """Move Chebyshev series to `interval` first, so that none is extended to meet another."""

    def restricted(M: MatrixFunction) -> MatrixFunction:
        series = rounded_series(M)
        if interval is None or series is None or series.basis != "chebyshev":
            return M
        is_wider = series.domain[0] <= interval[0] < interval[1] <= series.domain[1]
        return on_domain(M, interval) if is_wider else M

    return connection(*(Matrices.of(*map(restricted, part)) for part in parts))


def _loop_inverse(gain: MatrixFunction) -> MatrixFunction:
    """Return ``(I - gain)⁻¹``. Without an algebraic loop that is a finite sum of powers."""
    unit, links = Polynomial.constant(np.eye(gain.shape[0])), nonzero_entries(gain)
    is_reached = np.ones(len(links), dtype=bool)
    for length in range(len(links) + 1):
        if not (is_reached := links @ is_reached).any():
            inverse: MatrixFunction = unit
            for _ in range(length):
                inverse = total(unit, product(gain, inverse))
            return inverse
    return inverse_gain(
        total(unit, negated(gain)),
        "I - sign * D2 * D1 of an ill-posed loop",
        "The loop is ill-posed: I - sign * D2 * D1 is singular. Check the sign and the two direct "
        "feedthroughs.",
    )


def inverse_gain(M: MatrixFunction, label: str, if_singular: str) -> MatrixFunction:
    """Return the inverse of a direct feedthrough, as a polynomial if it is one."""
    m = M.shape[0]
    if is_constant(M) and is_singular(node_of(M).fixed):
        raise ValueError(if_singular)
    formula = solved(M, np.eye(m), label)
    polynomial = rounded_series(M)
    if polynomial is None or is_singular(constant := polynomial.coefficients[0]):
        return formula
    inverse = Polynomial.constant(np.linalg.inv(constant))
    varying = inverse @ (-polynomial + constant)
    # The Neumann series ends if the varying part is nilpotent.
    series = term = inverse
    for _ in range(m):
        term = varying @ term
        if not term.coefficients.any():
            node = node_of(formula)
            return from_series(series, parameter_of(M), None if node.is_exact.all() else node)
        series = series + term
    return formula
