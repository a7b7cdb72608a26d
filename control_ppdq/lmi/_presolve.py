"""CVXOPT and SDPA, with the presolve that they lack. Importing this imports CVXPY.

Both need independent unknowns, which slack matrices and Gram matrices do not give. SDPA also
turns an equality into two inequalities, which leaves an interior-point method no interior.
"""

import copy
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from cvxpy import settings
from cvxpy.reductions.solvers.conic_solvers.cvxopt_conif import CVXOPT, dims_to_solver_dict
from cvxpy.reductions.solvers.conic_solvers.sdpa_conif import SDPA

from ..core._types import AnyArray, Array
from ..core._work import Work

# A column this small beside the largest is what rounding left of terms that cancel.
_NEGLIGIBLE_COLUMN = 1e-14
# A unit column this near the span of the others adds nothing that the solver could resolve.
_DEPENDENT_COLUMN = 1e-11
# The tolerance of both solvers on their residuals.
_EQUALITY_TOLERANCE = 1e-7
# A stalled run with residuals and gap below this is roughly solved; Clarabel's rule is alike.
_ROUGH_TOLERANCE = 1e-4


class _Presolved:
    """Solves ``min cᵀx`` with ``Ax + b = 0`` and ``Gx + h`` in the cones, over ``x = x₀ + Nz``.

    The equalities are eliminated, and redundant unknowns are fixed at zero, which loses no value
    of any constraint.
    """

    def __init__(self, work: Work) -> None:
        super().__init__()
        self.work = work

    def name(self) -> str:
        return type(self).__name__

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        c, _, rows, offsets = data[settings.PARAM_PROB].apply_parameters()
        cones = copy.copy(data[settings.DIMS])
        equalities, cones.zero = cones.zero, 0
        A, G = rows[:equalities].toarray(), rows[equalities:]
        solutions = _solution_set(A, -offsets[:equalities])
        if solutions is None:
            return {settings.STATUS: settings.INFEASIBLE}
        start, N = solutions
        N = N[:, _independent_columns(np.vstack([c @ N, (G @ N).toarray()]))]
        h = offsets[equalities:] + G @ start
        result = self._solve(c @ N, G @ N, h, cones, verbose, dict(solver_opts))
        if result[settings.STATUS] not in settings.SOLUTION_PRESENT:
            return {settings.STATUS: result[settings.STATUS]}
        x, dual = (
            start + N @ np.ravel(result[settings.PRIMAL]),
            np.ravel(result[settings.INEQ_DUAL]),
        )
        return {
            settings.STATUS: result[settings.STATUS],
            settings.VALUE: c @ x,
            settings.PRIMAL: x,
            settings.EQ_DUAL: np.linalg.lstsq(A.T, c - G.T @ dual)[0],
            settings.INEQ_DUAL: dual,
        }

    def _solve(self, c: Array, G: Any, h: Array, cones: Any, verbose: bool, options: Any) -> Any:
        """Solve ``min cᵀz`` with ``Gz + h`` in the cones, and answer as a CVXPY interface does."""
        raise NotImplementedError


class PresolvedSDPA(_Presolved, SDPA):  # type: ignore[misc]
    def _solve(self, c: Array, G: Any, h: Array, cones: Any, verbose: bool, options: Any) -> Any:
        data = {settings.A: G, settings.B: h, settings.C: c, settings.DIMS: cones}
        return SDPA.solve_via_data(self, data, False, verbose, options)


class PresolvedCVXOPT(_Presolved, CVXOPT):  # type: ignore[misc]
    """``cvxopt.solvers.conelp``, which here keeps the deadline and a stalled run's last iterate.

    Its steps are found by QR, as Cholesky (CVXPY's choice) breaks down near a thin optimum.
    """

    def _solve(self, c: Array, G: Any, h: Array, cones: Any, verbose: bool, options: Any) -> Any:
        from cvxopt import matrix, misc, solvers

        if "max_iters" in options:
            options["maxiters"] = options.pop("max_iters")
        dims, G = dims_to_solver_dict(cones), matrix(-G.toarray())
        factor = misc.kkt_qr(G, dims, matrix(0.0, (0, len(c))))

        def factor_in_time(scaling: Any) -> Any:
            if self.work.expired:
                # conelp takes this for a singular step, and returns its last iterate.
                raise ArithmeticError
            return factor(scaling)

        options.setdefault("show_progress", verbose)
        result = solvers.conelp(
            matrix(c), G, matrix(h), dims, kktsolver=factor_in_time, options=options
        )
        status = self.STATUS_MAP[result["status"]]
        if result["status"] == "unknown":
            error = max(result["primal infeasibility"], result["dual infeasibility"], result["gap"])
            is_rough = error < _ROUGH_TOLERANCE
            status = settings.OPTIMAL_INACCURATE if is_rough else settings.USER_LIMIT
        return {
            settings.STATUS: status,
            settings.PRIMAL: result["x"],
            settings.INEQ_DUAL: result["z"],
        }


def _solution_set(A: Array, b: Array) -> tuple[Array, Any] | None:
    """Return x₀ and a sparse N for which ``x₀ + Nz`` are all solutions of ``Ax = b``, if any."""
    sizes = np.abs(A).max(axis=1)
    sizes[sizes == 0] = 1
    A, b = A / sizes[:, None], b / sizes
    # Pivoting on the largest coefficients keeps the entries of N modest.
    pivots = _pivots(A)
    others = np.setdiff1d(np.arange(A.shape[1]), pivots)
    solved = np.linalg.lstsq(A[:, pivots], np.column_stack([b, A[:, others]]))[0]
    unit = sparse.eye_array(A.shape[1], format="csc")
    start = unit[:, pivots] @ solved[:, 0]
    if (np.abs(A @ start - b) > _EQUALITY_TOLERANCE * np.maximum(np.abs(b), 1)).any():
        return None
    return start, unit[:, others] - unit[:, pivots] @ sparse.csc_array(solved[:, 1:])


def _independent_columns(matrix: Array) -> AnyArray:
    """Return the indices of columns that span all the others, whatever their units."""
    sizes = np.linalg.norm(matrix, axis=0)
    present = np.flatnonzero(sizes > _NEGLIGIBLE_COLUMN * sizes.max())
    return present[_pivots(matrix[:, present] / sizes[present])]


def _pivots(matrix: Array) -> AnyArray:
    """Return a basis among columns of size one at most, by QR with column pivoting.

    See Golub and Van Loan, *Matrix Computations*, 4th edition, section 5.4.2.
    """
    R, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(np.diag(R)) > _DEPENDENT_COLUMN)])
