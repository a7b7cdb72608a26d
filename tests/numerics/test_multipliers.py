"""The LMI for D and G scalings, against slycot's bound on mu and against its definition."""

import numpy as np
import pytest
import slycot

from control_ppdq.lmi._multipliers import solve_scalings
from control_ppdq.lmi._solver import SolverSettings
from control_ppdq.numerics._multipliers import MultiplierLMI, Repeated, graphs_of, structure_of

REAL, COMPLEX, FULL = Repeated(1, 1, True), Repeated(1, 1, False), Repeated(1, 2, False)


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def solved(blocks, M, solver=None):
    """Return the margin and the least eigenvalue of the condition as it is defined."""
    structure = structure_of(blocks)
    s = structure.balancing(M[None])
    M = s[:, None] * M / s
    lmi = MultiplierLMI(structure, graphs_of(M[None]), np.ones((1, 1))).with_positive_d()
    solution = solve_scalings(lmi, SolverSettings(solver))
    (X,), I = structure.scalings(solution.x[None]), np.eye(len(M))
    F = (I + M).conj().T @ X @ (I - M)
    return solution, min(np.linalg.eigvalsh(H + H.conj().T)[0] for H in (F, X))


@pytest.mark.parametrize(
    ("blocks", "solver"),
    [
        ((REAL, REAL, FULL), None),
        ((REAL, REAL, FULL), "CLARABEL"),
        ((COMPLEX,) * 5, None),
        ((REAL,) * 12 + (FULL, COMPLEX), None),
    ],
)
def test_the_lmi_is_feasible_just_above_slycots_bound_and_not_below(blocks, solver):
    rng = np.random.default_rng(len(blocks))
    sizes, kinds = zip(*((block.size, 2 - block.is_real) for block in blocks), strict=True)
    M = gaussian(rng, sum(sizes), sum(sizes))
    mu = slycot.ab13md(M, np.array(sizes), np.array(kinds))[0]
    units = np.repeat(10.0 ** rng.uniform(-6, 6, len(sizes)), sizes)
    M = units[:, None] * M / units
    solution, least = solved(blocks, M / (1.001 * mu), solver)
    assert solution.margin > 0
    assert least > 0
    solution, least = solved(blocks, M / (0.98 * mu), solver)
    assert solution.margin < 0
    assert least < 0


def test_full_scalings_of_a_repeated_scalar_reach_the_spectral_radius():
    M = gaussian(np.random.default_rng(0), 4, 4)
    M /= np.abs(np.linalg.eigvals(M)).max()
    assert solved((Repeated(4, 1, False),), M / 1.001)[1] > 0
    assert solved((Repeated(4, 1, False),), M * 1.001)[1] < 0
    assert solved((COMPLEX,) * 4, M / 1.001)[1] < 0


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_the_dual_points_along_the_direction_of_too_much_gain(solver):
    M = gaussian(np.random.default_rng(1), 2, 2)
    _, values, right = np.linalg.svd(M)
    M *= 1.05 / values[0]
    dual = solved((FULL,), M, solver)[0].dual[0]
    w = graphs_of(M[None])[0, :2] @ np.linalg.eigh(dual)[1][:, -1]
    assert abs(right[0] @ w) == pytest.approx(np.linalg.norm(w), rel=1e-3)


def test_hadamard_products_give_the_hessian_of_the_definition():
    rng = np.random.default_rng(2)
    structure = structure_of((Repeated(2, 1, True), Repeated(2, 2, False), REAL))
    lmi = MultiplierLMI(structure, gaussian(rng, 3, 14, 7), rng.uniform(size=(3, 2)))
    Z, W = (R @ R.conj().mT for R in gaussian(rng, 2, 3, 7, 7))
    A = np.array([lmi.at(x) for x in np.eye(lmi.unknowns)])
    expected = np.einsum("akij,bkji->ab", A @ Z, A @ W).real
    np.testing.assert_allclose(lmi.hessian(Z, W), expected, atol=1e-12 * expected.max())
    np.testing.assert_allclose(lmi.pulled_back(Z), np.einsum("akij,kji->a", A, Z).real, atol=1e-9)
