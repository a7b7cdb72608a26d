"""The LMI for the scalings of a structured uncertainty, by the library's method or by CVXPY."""

from __future__ import annotations

import numpy as np

from ..core._budget import spend
from ..core._work import check_time, current_work
from ..errors import NoCertificateError
from ..numerics._multipliers import MultiplierLMI, Solution, solve_multipliers
from ._affine import AffineStack, Unknown, semidefinite
from ._solver import SolverSettings, conic_bytes, conic_cost, require_memory, run

_SIZE_ADVICE = "Fix some parameters with sys.at, or leave out solver=."


def solve_scalings(lmi: MultiplierLMI, settings: SolverSettings) -> Solution:
    """Seek a positive margin. A conic solver that breaks down raises `NoCertificateError`."""
    count, side, _ = lmi.shape
    if settings.solver is None:
        require_memory(lmi.bytes, side, settings, "Fix some parameters with sys.at.")
        return solve_multipliers(lmi)
    cones = [(count, 2 * side)]
    # Every entry of a cone holds every unknown.
    dense = 200.0 * count * side**2 * lmi.unknowns
    needed = conic_bytes(cones, lmi.unknowns, settings) + dense
    require_memory(needed, 2 * side, settings, _SIZE_ADVICE)
    spend(conic_cost(cones, lmi.unknowns))
    return _solve_by_cvxpy(lmi, settings)


def _solve_by_cvxpy(lmi: MultiplierLMI, settings: SolverSettings) -> Solution:
    """Maximize the least eigenvalue of the real form, at a mean eigenvalue of one."""
    explicit, (count, n, _) = lmi.explicit, lmi.shape
    basis = explicit.basis
    real = np.block([[basis.real, -basis.imag], [basis.imag, basis.real]])
    x = AffineStack.of(Unknown(len(basis)), (len(basis), 1, 1))
    stack = x.mixed(real.reshape(len(basis), -1).T).reshaped((count, 2 * n, 2 * n))
    margin = AffineStack.variable(1, 1, 1)
    # The cones go in as constraints, which hold their duals afterwards.
    cones = semidefinite(stack - margin * np.eye(2 * n))
    scale = stack.mean_trace().to_cvxpy() == 2 * n
    outcome = run(-margin, [], [*cones, scale], settings, current_work(), len(basis))
    if not (outcome.has_point and x.is_solved and np.isfinite(x.value).all()):
        check_time()
        raise NoCertificateError(outcome.message)
    Z = np.array([cone.dual_value for cone in cones])
    dual = Z[:, :n, :n] + Z[:, n:, n:] + 1j * (Z[:, n:, :n] - Z[:, :n, n:])
    reached = float(np.linalg.eigvalsh(explicit.at(x.value.ravel())).min())
    return Solution(explicit.original @ x.value.ravel(), reached, dual)
