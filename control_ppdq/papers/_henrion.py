"""The LMIs of Henrion, Arzelier and Peaucelle, Automatica 39 (2003), 1479–1485.

All have the form ``DᵀN_i + N_iᵀD - H(P_i) ≻ 0``, for polynomial matrices N_i in s.

===========================  ============================================================
Lemmas 4 and 5, Corollary 7  `SlackLMI`, with D unknown: stability of a polytope of N_i
Lemmas 2 and 6, Theorem 3    `SlackLMI`, with D given: positive realness of ``N D⁻¹``
Corollary 8                  `controller_conditions`: D is given, and N_i is affine in the
                             coefficients of a controller
===========================  ============================================================
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from ..core._shapes import QuadraticForm, Shape
from ..core._types import Array
from ..core._work import Work
from ..lmi._affine import AffineStack
from ..lmi._problem import Problem, Solution
from ..lmi._solver import SolverSettings
from ..numerics import _series
from ..numerics._lyapunov import reweighted
from ..numerics._scaling import Scaling, balancing, is_singular, power_of_two
from ..numerics._stack import companion, stacked
from ..proof import _polytope
from ..proof._polytope import Cell, PolytopeCertificate, PolytopeClaim, doubled, shifts
from ..regions import Region, shapes_of

# A root this small beside the largest is a zero, double ones included, and sets no time scale.
_ZERO_ROOT = 1e-8
# Beyond this many corners, a P for each takes far longer than a try at one P for all.
_MANY_CORNERS = 128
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
        # Scaling the shape divides its form by the speed, squared for a disk.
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


class SlackLMI:
    """The LMI at some `corners`, in the P_i or one `common` P, and in D unless that is given.

    D is in the scaled units of `monic`, here and in `slack`.
    """

    def __init__(
        self,
        corners: Array,
        shape: Shape,
        monic: MonicForm,
        *,
        common: bool = False,
        D: Array | None = None,
    ) -> None:
        self.corners, self.shape, self.monic = corners, shape, monic
        self.side = monic.n * monic.degree
        self.P = AffineStack.symmetric(1 if common else len(corners), self.side)
        if D is None:
            self.slack = AffineStack.variable(1, *doubled(corners[0], shape.form).shape)
        else:
            # A given D keeps a free factor, so that the LMI stays homogeneous.
            self.slack = AffineStack.variable(1, 1, 1) * D

    def residual(self, corners: Array) -> AffineStack:
        N = doubled(self.monic.forward(corners), self.shape.form)
        return self.monic.residual(self.slack.T @ N, self.P, self.shape)

    def solve(
        self, settings: SolverSettings, work: Work, is_accepted: Callable[[], bool] = lambda: True
    ) -> Solution:
        """Maximize the margin. The unknowns then have values, unless that margin is NaN."""
        shared = math.prod(self.slack.shape) + self.side * (self.side + 1) // 2
        conditions = [self.residual(self.corners), self.P]
        problem = Problem(conditions, settings, size_advice=SIZE_ADVICE, shared=shared)
        return problem.maximize_margin(is_accepted, work)

    def certificate(self, claim: PolytopeClaim, cell: Cell) -> PolytopeCertificate:
        """Return the solution in the user's units. It has yet to be checked."""
        spread = np.broadcast_to(self.P.value, (len(claim.vertices), self.side, self.side))
        D, P = self.monic.original(self.slack.value[0], spread, self.shape)
        return PolytopeCertificate(_series.frozen(D), _series.frozen(P), claim, self.shape, cell)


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
    D = None
    if central is not None:
        monic.balance_product(central, corners.mean(axis=0))
        D = doubled(monic.dual(central), shape.form)
    if len(corners) > _MANY_CORNERS and D is None:
        few = _solved_on_few_corners(corners, shape, monic, settings, work)
        if few is not None and (certificate := few.certificate(claim, cell)).verify():
            return certificate
    lmi = SlackLMI(corners, shape, monic, common=common, D=D)
    solution = lmi.solve(settings, work, lambda: lmi.certificate(claim, cell).verify())
    return lmi.certificate(claim, cell) if solution else solution


def _solved_on_few_corners(
    corners: Array,
    shape: Shape,
    monic: MonicForm,
    settings: SolverSettings,
    work: Work,
    batch: int = 16,
    rounds: int = 6,
) -> SlackLMI | None:
    """Look for one P for all corners, by adding in each round a `batch` of those that it fails."""
    chosen = np.random.default_rng(0).choice(len(corners), batch, replace=False)
    for _ in range(rounds):
        lmi = SlackLMI(corners[chosen], shape, monic, common=True)
        if not lmi.solve(settings, work):
            return None
        least = np.linalg.eigvalsh(lmi.residual(corners).value)[:, 0]
        if least.min() > 0:
            return lmi
        chosen = np.union1d(chosen, np.argsort(least)[:batch])
    return None


def controller_conditions(
    base: Array, directions: Array, slacks: Sequence[Array], region: Region, monic: MonicForm
) -> tuple[AffineStack, list[AffineStack]]:
    """Return the unknown θ and LMI (9), for the loops ``N_i = base_i + Σ θ_k directions_ki``.

    `slacks` holds a D in scaled units for each shape of the `region`.
    """
    base, directions = monic.forward(base), monic.forward(directions)
    sizes = np.abs(directions).max(axis=(1, 2, 3))
    free = AffineStack.variable(1, 1, len(sizes)) * (1 / np.where(sizes > 0, sizes, 1))
    conditions = []
    for shape, D in zip(shapes_of(region), slacks, strict=True):
        constant, slopes = (D.T @ doubled(N, shape.form) for N in (base, directions))
        DtN = (free @ slopes.reshape(len(slopes), -1)).reshaped(constant.shape) + constant
        P = AffineStack.symmetric(len(base), monic.n * monic.degree)
        conditions += [monic.residual(DtN, P, shape), P]
    return free, conditions
