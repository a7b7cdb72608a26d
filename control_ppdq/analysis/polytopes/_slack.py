"""Henrion's LMI ``DᵀN_i + N_iᵀD - H(P_i) ≻ 0``, in well-scaled units.

See Henrion, Arzelier and Peaucelle, Automatica 39 (2003), 1479–1485.
"""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ...core._shapes import QuadraticForm, Shape
from ...core._types import Array
from ...core._work import Work
from ...lmi._affine import AffineStack
from ...lmi._problem import Problem, Solution
from ...lmi._solver import SolverSettings
from ...numerics import _series
from ...numerics._lyapunov import reweighted
from ...numerics._rank import is_singular
from ...numerics._scaling import Scaling, balancing, power_of_two
from ...proof import _polytope
from ...proof._polytope import Cell, PolytopeCertificate, PolytopeClaim, doubled, shifts
from ...regions import Region, shapes_of
from ._search import companion
from ._vertices import stacked

# A root this small beside the largest is a zero, double ones included, and sets no time scale.
_ZERO_ROOT = 1e-8
SIZE_ADVICE = "Use fewer parameters or states; with one parameter, robust_stability needs no LMI."


class MonicForm:
    """``Ñ = left N columns``: N in the units of `scaling`, over a typical leading coefficient.

    The `typical` N is then monic and balanced, with roots near one.
    """

    def __init__(self, typical: Array, region: Region) -> None:
        self.n, self.degree = len(typical), typical.shape[1] // len(typical) - 1
        self._leading, A = typical[:, -self.n :], companion(typical)
        moduli = np.abs(np.linalg.eigvals(A))
        moduli = moduli[moduli > _ZERO_ROOT * moduli.max()]
        speed = float(power_of_two(np.exp(np.log(moduli).mean()))) if moduli.size else 1.0
        # The last block row of the companion matrix holds the monic coefficients.
        sizes = np.abs(stacked(A[-self.n :]))
        d = balancing(np.tensordot(speed ** np.arange(self.degree), sizes, 1))
        self._use(Scaling(reweighted(A, d, shapes_of(region)) if self.degree == 1 else d, speed))

    def _use(self, scaling: Scaling) -> None:
        powers = scaling.frequency ** np.arange(self.degree + 1.0)
        self.scaling, self.columns = scaling, np.kron(powers, scaling.states)
        self.left = np.linalg.inv(self._leading) / self.columns[-self.n :, None]

    def balance_product(self, D: Array, N: Array) -> None:
        """Rescale the channels so that ``DᵀN`` weighs them alike, for a D that is given."""
        sizes = stacked(np.abs(D * self.columns) * np.abs(N * self.columns)).sum(axis=(0, 1))
        factors = power_of_two(np.sqrt(sizes / (sizes.max() or 1.0)))
        self._use(self.scaling._replace(states=self.scaling.states / factors))

    def form(self, shape: Shape) -> tuple[QuadraticForm, float]:
        """Return the shape's form in the scaled frequency, and what it was divided by."""
        form = shape.scaled(1 / self.scaling.frequency).form
        size = float(power_of_two(max(abs(float(x)) for x in form)))
        # MonicForm the shape divides its form by the speed, squared for a disk.
        divisor = size * self.scaling.frequency ** (2 if form.c else 1)
        return QuadraticForm(*(x / Fraction(size) for x in form)), divisor

    def forward(self, N: Array) -> Array:
        return np.asarray(self.left @ N * self.columns)

    def dual(self, D: Array) -> Array:
        """Return the scaled slack matrix, of size one, for which ``D̃ᵀÑ`` stands for ``DᵀN``."""
        scaled = np.linalg.solve(self.left.T, D) * self.columns
        return np.asarray(scaled / np.abs(scaled).max())

    def original(self, D: Array, P: Array, shape: Shape) -> tuple[Array, Array]:
        """Carry a slack matrix and Lyapunov matrices back to the user's units."""
        form, divisor = self.form(shape)
        columns, inner = np.tile(self.columns, 2 if form.b_imag else 1), self.columns[: -self.n]
        return doubled(self.left, form).T @ D / columns, P / (np.outer(inner, inner) * divisor)

    def residual(self, DtN: AffineStack, P: AffineStack, shape: Shape) -> AffineStack:
        return _polytope.slack_residual(DtN, P, *shifts(self.n, self.degree), self.form(shape)[0])


def solve_slack(
    corners: Array,
    shape: Shape,
    monic: MonicForm,
    settings: SolverSettings,
    work: Work,
    is_accepted: Callable[[Array, Array], bool] = lambda D, P: True,
    common: bool = False,
    D: Array | None = None,
) -> tuple[Solution, Array | None]:
    """Solve for the P_i, or one `common` P, and for D unless it is given (in scaled units).

    `is_accepted` is shown D and the P_i in the user's units. The D that is returned is in
    scaled units, and exists unless the solve failed.
    """
    N = doubled(monic.forward(corners), shape.form)
    side = monic.n * monic.degree
    P = AffineStack.symmetric(1 if common else len(N), side)
    # A given D keeps a free factor, so that the LMI stays homogeneous.
    unknown = AffineStack.variable(1, *(N.shape[1:] if D is None else (1, 1)))
    slack = unknown if D is None else unknown * D
    conditions = [monic.residual(slack.T @ N, P, shape), P]
    shared = N[0].size + side * (side + 1) // 2
    problem = Problem(conditions, settings, size_advice=SIZE_ADVICE, shared=shared)

    def accepts() -> bool:
        spread = np.broadcast_to(P.value, (len(N), side, side))
        return is_accepted(*monic.original(slack.value[0], spread, shape))

    solution = problem.maximize_margin(accepts, work)
    return solution, None if np.isnan(solution.margin) else slack.value[0]


def cell_matrices(claim: PolytopeClaim, cell: Cell) -> tuple[Array, MonicForm]:
    """Return the polynomial matrices at the corners of `cell`, and units that suit them."""
    corners = _series.combine(claim.corners(cell), claim.vertices) if cell else claim.vertices
    choices, n = (corners.mean(axis=0), corners[0]), corners.shape[1]
    typical = next((N for N in choices if not is_singular(N[:, -n:])), claim.vertices[0])
    return corners, MonicForm(typical, claim.region)


def prove_cell(
    claim: PolytopeClaim,
    cell: Cell,
    shape: Shape,
    settings: SolverSettings,
    work: Work,
    *,
    common: bool = False,
    central: Array | None = None,
) -> PolytopeCertificate | Solution:
    """Return a checked certificate, or else how the LMI ended. `central` fixes the slack matrix."""
    corners, monic = cell_matrices(claim, cell)
    candidates = []

    def is_accepted(D: Array, P: Array) -> bool:
        D, P = _series.frozen(D), _series.frozen(P)
        candidates.append(PolytopeCertificate(D, P, claim, shape, cell))
        return candidates[-1].verify()

    D = None
    if central is not None:
        monic.balance_product(central, corners.mean(axis=0))
        D = doubled(monic.dual(central), shape.form)
    solution, _ = solve_slack(corners, shape, monic, settings, work, is_accepted, common, D)
    return candidates[-1] if solution else solution
