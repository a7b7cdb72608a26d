"""State feedback on plants that lose control, nearly do, or only seem to in odd units.

The oracle is SymPy's. A plant is built in a triangular form whose verdict is known, and then
disguised by operations that round nothing; a dense one is judged by Krylov's determinant.
"""

from functools import partial

import numpy as np
import oracle
import sympy
from sympy.polys.matrices import DomainMatrix

import control_ppdq as ppdq

RHO = ppdq.parameter()
# Polynomials with exact coefficients, and their roots in [-1, 1].
VANISHING = [
    (RHO - 0.375, [0.375]),
    (3 * RHO + 1, [-1 / 3]),
    (2 * RHO**2 - 1, [-(0.5**0.5), 0.5**0.5]),
    ((3 * RHO**2 - 1) ** 2, [-(3**-0.5), 3**-0.5]),
    (RHO**3 + RHO - 1, [0.6823278038280193]),
    (RHO - 1, [1.0]),
]
NOT_VANISHING = [
    RHO**2 + 2.0**-20,
    (RHO - 0.5) ** 2 + 2.0**-30,
    RHO - 1 - 2.0**-25,
    (RHO + 1.125) ** 6,
]
# Blocks with a pole that is not inside the left half-plane, or the unit disk; and ones without.
BAD = {
    0: [[[1]], [[0]], [[0, 1], [-2, 0]], [[1, 2], [-2, 1]], [[0, 1], [0, 0]], [[1, 1], [0, 1]]],
    1: [[[2]], [[1]], [[-1]], [[0, 1], [-1, 0]], [[1, 1], [-1, 1]], [[1, 1], [0, 1]]],
}
HARMLESS = {
    0: [[[-1]], [[-(2.0**-12)]], [[0, 1], [-2, -(2.0**-8)]]],
    1: [[[0.5]], [[1 - 2.0**-12]], [[0, 1], [-0.75, 0]]],
}


def triangular(rng, block, link):
    """Return A and B: a chain from the input, and after it `block`, driven through `link`."""
    chain, size = int(rng.integers(1, 4)), len(block)
    n = chain + size
    A = np.eye(n, k=1)
    A[:size, :size] = block
    A[size - 1, size] = 0
    A[-1] = rng.integers(-2, 3, n)
    slope, place = np.zeros((2, n, n))
    slope[-1], place[size - 1, size] = rng.integers(-1, 2, n) / 2, 1
    return A + RHO * slope + link * place, ppdq.PolynomialMatrix(np.eye(n)[:, -1:])


def mixed(rng, A, B):
    """Change the states by integer shears, which leave no zero to read the answer from."""
    n = A.shape[0]
    for _ in range(n):
        i, j = rng.choice(n, 2, replace=False)
        step = np.zeros((n, n))
        step[i, j] = rng.choice([-1, 1])
        A, B = (np.eye(n) + step) @ A @ (np.eye(n) - step), (np.eye(n) + step) @ B
    return A, B


def in_odd_units(rng, A, B, dt):
    """Return the system in units that are powers of two, and the units of ρ and of the poles."""
    d, inputs = (2.0 ** rng.integers(-40, 41, size) for size in B.shape)
    unit, speed = 2.0 ** rng.integers(-20, 21, 2)
    speed = 1.0 if dt else speed
    A, B = (
        [M * scales * speed / unit**k for k, M in enumerate(matrix.coefficients)]
        for matrix, scales in ((A, d / d[:, None]), (B, inputs / d[:, None]))
    )
    return ppdq.pdss(A, B, dt=dt, interval=(-unit, unit)), unit, speed


def exact_matrix(matrix):
    """Return a PolynomialMatrix as rows of SymPy's polynomials."""
    low, high = map(oracle.exact, matrix.domain)
    x = (2 * oracle.RHO - low - high) / (high - low)
    basis = [oracle.RING(1), x]
    while len(basis) <= matrix.degree:
        basis.append(x * basis[-1] if matrix.basis == "power" else 2 * x * basis[-1] - basis[-2])
    rows = [
        [sum(oracle.exact(c) * p for c, p in zip(entry, basis, strict=False)) for entry in row]
        for row in matrix.coefficients.transpose(1, 2, 0)
    ]
    return DomainMatrix(rows, matrix.shape, oracle.RING.to_domain())


def stabilizes(plant, K):
    """Test the unrounded ``A - BK`` by Routh's array, at a few points."""
    A, B, K = map(exact_matrix, (*plant.matrices[:2], K))
    rows = (A - B * K).to_list()
    for rho in np.linspace(*plant.interval, 9):
        values = [[str(entry(oracle.exact(rho))) for entry in row] for row in rows]
        if not oracle.is_stable_at([values], 0, discrete=bool(plant.dt)):
            return False
    return True


def answer(rng, A, B, dt, losses):
    """Judge a design, given every value of ρ at which a pole is lost, with that pole."""
    plant, unit, speed = in_odd_units(rng, A, B, dt) if rng.integers(3) else (None, 1, 1)
    plant = plant or ppdq.pdss(A, B, dt=dt)
    try:
        design = plant.state_feedback_polynomial(method="lqr", time_limit=20)
    except ppdq.NoCertificateError:
        return "undecided"
    except ppdq.NotStabilizableError as error:
        named = (error.witness.rho / unit, error.witness.pole / speed)
        is_right = any(np.allclose(named, loss, rtol=1e-4, atol=1e-4) for loss in losses)
        return "not stabilizable" if is_right else "wrong"
    return "gain" if not losses and stabilizes(plant, design.K) else "wrong"


def built(blocks, links, seed):
    rng = np.random.default_rng(seed)
    dt = int(rng.integers(2))
    block, link = (items[rng.integers(len(items))] for items in (blocks[dt], links))
    link, roots = link if isinstance(link, tuple) else (link, [])
    A, B = triangular(rng, block, link)
    if rng.integers(2):
        A, B = mixed(rng, A, B)
    poles = np.linalg.eigvals(block) if blocks == BAD else []
    return answer(rng, A, B, dt, [(rho, pole) for rho in roots for pole in poles])


def krylov_determinant(A, B):
    columns = [exact_matrix(B)]
    for _ in range(A.shape[0] - 1):
        columns.append(exact_matrix(A) * columns[-1])
    return columns[0].hstack(*columns[1:]).charpoly()[-1]


def dense(seed):
    """A plant of one input loses control at the real roots of Krylov's determinant."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 8))
    A, B = (ppdq.PolynomialMatrix(rng.standard_normal((2, n, m))) for m in (n, 1))
    determinant, losses = krylov_determinant(A, B), []
    for (low, high), _ in sympy.Poly(determinant.as_expr()).intervals(inf=-1, sup=1, eps=1e-14):
        rho = float(low + high) / 2
        poles, left = np.linalg.eig(A(rho).T)
        pole = poles[np.argmin(np.abs(left.T @ B(rho)))]
        losses += [(rho, pole)] if pole.real >= 0 else []
    return answer(rng, A, B, 0, losses)


def blurred(seed):
    """A rounded change of states leaves a lost pole within reach, but only of an absurd gain."""
    rng = np.random.default_rng(seed)
    A, B = triangular(rng, BAD[0][rng.integers(len(BAD[0]))], 0)
    T = rng.standard_normal(A.shape)
    A, B = (ppdq.PolynomialMatrix(M) for M in (T @ A(0.3) @ np.linalg.inv(T), T @ B(0.3)))
    assert krylov_determinant(A, B) != 0
    return answer(rng, A, B, 0, [])


JUDGES = {
    "a loss blurred by rounding": (blurred, 40),
    "a pole is lost": (partial(built, BAD, VANISHING), 200),
    "a harmless pole is lost": (partial(built, HARMLESS, VANISHING), 80),
    "a pole is nearly lost": (partial(built, BAD, NOT_VANISHING), 60),
    "dense, one input": (dense, 60),
}
