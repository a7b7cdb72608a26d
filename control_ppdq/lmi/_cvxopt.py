"""CVXOPT, with the presolve and the deadline that it lacks. Importing this imports CVXPY."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from cvxpy import settings
from cvxpy.reductions.solvers.conic_solvers.cvxopt_conif import CVXOPT

from .._types import AnyArray, Array
from .._work import Work

# A column this small beside the largest is what rounding left of terms that cancel.
_NEGLIGIBLE_COLUMN = 1e-14
# A unit column this near the span of the others adds nothing that the solver could resolve.
_DEPENDENT_COLUMN = 1e-11
# CVXOPT's own tolerance on the equalities.
_EQUALITY_TOLERANCE = 1e-7
# A stalled run with residuals and gap below this is roughly solved; Clarabel's rule is alike.
_ROUGH_TOLERANCE = 1e-4


class PresolvedCVXOPT(CVXOPT):  # type: ignore[misc]
    """CVXPY's interface to ``cvxopt.solvers.conelp``, for LMIs with redundant unknowns.

    conelp needs independent equalities and ``[G; A]`` of full column rank, which slack matrices
    and Gram matrices do not give. So the redundant unknowns are fixed at zero, which loses no
    value of any constraint. The steps are found by QR, as Cholesky (CVXPY's choice) breaks down
    near a thin optimum, and the last iterate of a stalled run is kept for the checker to judge.

    References
    ----------
    L. Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010.
    """

    def __init__(self, work: Work) -> None:
        super().__init__()
        self.work = work

    def name(self) -> str:
        return "PRESOLVED_CVXOPT"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        c, G, h = data[settings.C], data[settings.G].toarray(), data[settings.H]
        A, b = np.zeros((0, len(c))), np.zeros(0)
        if data[settings.A] is not None:
            A, b = data[settings.A].toarray(), data[settings.B]
        if not _is_solvable(A, b):
            return {settings.STATUS: settings.INFEASIBLE}
        rows, columns = _independent_columns(A.T), _independent_columns(np.vstack([c, G, A]))
        options = {"show_progress": verbose, **solver_opts}
        if "max_iters" in options:
            options["maxiters"] = options.pop("max_iters")
        result = self._conelp(
            (c[columns], G[:, columns], h, A[np.ix_(rows, columns)], b[rows]),
            data[settings.DIMS],
            options,
        )
        status = self._status(result)
        if status not in settings.SOLUTION_PRESENT:
            return {settings.STATUS: status}
        x, y = np.zeros(len(c)), np.zeros(len(b))
        x[columns], y[rows] = list(result["x"]), list(result["y"])
        return {
            settings.STATUS: status,
            settings.VALUE: result["primal objective"],
            settings.PRIMAL: x,
            settings.EQ_DUAL: y,
            settings.INEQ_DUAL: np.ravel(result["z"]),
        }

    def _conelp(self, arrays: tuple[Array, ...], cones: Any, options: Any) -> Any:
        from cvxopt import matrix, misc, solvers

        c, G, h, A, b = (
            matrix(array) if array.size else matrix(0.0, (*array.shape, 1)[:2]) for array in arrays
        )
        dims = {"l": int(cones.nonneg), "q": [*map(int, cones.soc)], "s": [*map(int, cones.psd)]}
        factor = misc.kkt_qr(G, dims, A)

        def factor_in_time(scaling: Any) -> Any:
            if self.work.expired:
                # conelp takes this for a singular step, and returns its last iterate.
                raise ArithmeticError
            return factor(scaling)

        return solvers.conelp(c, G, h, dims, A, b, kktsolver=factor_in_time, options=options)

    def _status(self, result: Any) -> Any:
        if result["status"] != "unknown":
            return self.STATUS_MAP[result["status"]]
        errors = [result[key] for key in ("primal infeasibility", "dual infeasibility", "gap")]
        is_rough = max(errors) < _ROUGH_TOLERANCE
        return settings.OPTIMAL_INACCURATE if is_rough else settings.USER_LIMIT


def _is_solvable(A: Array, b: Array) -> bool:
    """Return whether ``A x = b`` has a solution."""
    sizes = np.maximum(np.abs(A).max(axis=1), np.abs(b))
    A, b = A[sizes > 0] / sizes[sizes > 0, None], b[sizes > 0] / sizes[sizes > 0]
    misfit = A @ np.linalg.lstsq(A, b)[0] - b
    return bool((np.abs(misfit) <= _EQUALITY_TOLERANCE).all())


def _independent_columns(matrix: Array) -> AnyArray:
    """Return the indices of columns that span all the others, by QR with column pivoting."""
    sizes = np.linalg.norm(matrix, axis=0)
    present = np.flatnonzero(sizes > _NEGLIGIBLE_COLUMN * sizes.max(initial=0))
    if not present.size:
        return present
    R, order = scipy.linalg.qr(matrix[:, present] / sizes[present], mode="r", pivoting=True)
    return np.sort(present[order[: np.count_nonzero(np.abs(np.diag(R)) > _DEPENDENT_COLUMN)]])
