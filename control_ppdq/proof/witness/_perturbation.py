"""Values of a loop's parameters and blocks, and what is confirmed of the loop that they close.

A block's value is a real system, which is connected to the user's own matrices without rounding.
With no delay, the gates of poles and norms then apply as they are. The arguments are set out in
``docs/witnesses.rst``.
"""

import cmath
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from flint import acb, acb_mat, arb, fmpq_mat

from ...core._budget import spend_products
from ...core._types import AnyArray, Array, Point
from ...core._work import ball_precision
from ...formula import _graph
from ...formula._channels import Block, Delay, positions
from ...formula._matrix import Matrices, ModelMatrix, from_node
from ...formula._matrix_algebra import Operand, block, negated, product, solved, submatrix, total
from .._norms import NormClaim
from ..algebra._exact_formula import unrounded_value
from ..arithmetic._enclosure import EPS
from ..arithmetic._exact import rational, rationals
from ..frequency._claim import FrequencyClaim, Phase
from ._pencil import Pencil, unrounded_entries
from ._poles import Poles, Refutation, upper_pole

# Enough to tell a double root's determinant from zero at the distances below.
_BITS = 384
# A product of complex balls of that precision costs as much as this many of floats.
_BALL_WORK = 2000
# The secant rule takes a few steps to a simple root, and nearly this many to a double one.
_MOST_SECANT_STEPS = 80
# It stops at a step of this relative size, which is below a float's last bit.
_LAST_STEP = 1e-18
# A pole that is named is within this share of its size of a true one.
_POLE_ACCURACY = 1e-8
# A pole within this share of its size of the boundary is on it, to working precision.
_MARGINAL = 8 * EPS
# A pole at the origin has no size, and must be this near.
_AT_ORIGIN = 1e-30


Values = Mapping[Block | Delay | Phase, Sequence[Operand]]


class System(Protocol):
    """The value of a block, as python-control holds it."""

    A: Array
    B: Array
    C: Array
    D: Array


def point_in(claim: FrequencyClaim, rho: Any) -> Point:
    """Return the parameters in `rho`. Beside blocks, a system with no parameter names none."""
    if isinstance(rho, Mapping) and not claim.scope.has_parameter:
        return claim.box.center
    return claim.box.point(rho)


def rho_of(claim: FrequencyClaim, point: Point, systems: Mapping[str, System]) -> Any:
    """Return a point and the values of the blocks as results show them."""
    if not claim.blocks:
        return claim.box.rho(point)
    values = zip(claim.box.names, point, strict=True) if claim.scope.has_parameter else ()
    return {name: float(x) + 0.0 for name, x in values} | dict(systems)


def objection_to_values(claim: FrequencyClaim, rho: Any) -> str:
    """Say why `rho` is none of the perturbations that `claim` is about."""
    point = point_in(claim, rho)
    for name, (low, high), x in zip(claim.box.names, claim.box.sides, point, strict=True):
        if not low <= x <= high:
            return f"has {name} outside its range"
    for each in claim.blocks:
        bound = Fraction(each.bound) * Fraction(claim.scale_of(each))
        if not _is_within(rho[each.name], each.shape, bound, claim.discrete):
            return f"has a {each.name} that is not shown to be stable and within its bound"
    if not all(isinstance(x, Phase) or length >= 0 for x, length in _lengths(claim, point).items()):
        return "has a negative delay"
    return ""


def _is_within(system: System, shape: tuple[int, int], bound: Fraction, discrete: bool) -> bool:
    """Prove stability and a norm of at most `bound`, by the bounded real lemma with ``P = I``."""
    n, (outputs, inputs) = len(system.A), shape
    matrices = system.A, system.B, system.C, system.D
    if [M.shape for M in matrices] != [(n, n), (n, inputs), (outputs, n), shape]:
        return False
    if not all(np.isfinite(M).all() and np.isrealobj(M) for M in matrices):
        return False
    if not bound:
        return not n and not system.D.any()
    step, output = (
        rationals(np.hstack(pair).astype(float)) for pair in (matrices[:2], matrices[2:])
    )
    state, signal = np.split(rationals(np.eye(n + inputs)), [n])
    stored = step.T @ step - state.T @ state if discrete else step.T @ state + state.T @ step
    lost = signal.T @ signal - stored - output.T @ output / rational(bound) ** 2
    return _is_positive(lost, strictly=False) and _is_positive(-stored[:n, :n], strictly=True)


def _is_positive(M: AnyArray, strictly: bool) -> bool:
    """The eigenvalues of M are real, so the signs of ``det(sI + M)``'s coefficients tell."""
    coefficients = fmpq_mat(*M.shape, (-M).ravel().tolist()).charpoly().coeffs()
    return all(c > 0 if strictly else c >= 0 for c in coefficients)


def _lengths(claim: FrequencyClaim, point: Point) -> dict[Delay | Phase, Any]:
    values = dict(zip(claim.names, point, strict=True))
    return {x: unrounded_value(x.length, values, _BITS).item() for x in claim.delays}


# Closing the loop


def closed(claim: FrequencyClaim, values: Values) -> Matrices:
    """Connect the channels in `values`, whose states come first. The others stay the last."""
    A, B, C, D = (from_node(M.node, M.parameters) for M in claim.matrices)
    order = A.shape[0]
    uses = positions(claim.channels, order)
    if not (closing := [use for use in uses if use.channel in values]):
        return claim.matrices
    others = [x for x in uses if x.channel not in values]
    kept = [*range(claim.nstates), *(x.rows[0] + k for x in others for k in range(x.channel.size))]
    outputs, inputs = (kept + list(range(order, order + count)) for count in D.shape)
    z, w = [k for x in closing for k in x.rows], [k for x in closing for k in x.columns]
    # The gates of poles and norms need a state, so a static loop gets an idle one.
    idle = np.full((1, 1), claim.discrete - 1.0), np.zeros((1, 0)), np.zeros((0, 1)), np.eye(0)
    parts = [values[use.channel] for use in closing] + [idle] * (not claim.nstates)
    a, b, c, d = map(_diagonal, zip(*parts, strict=True))
    whole, n = block([[A, B], [C, D]]), a.shape[0]
    # These act on the channels' states, and on the states and inputs that are kept.
    direct, loop = (
        block([[np.zeros((len(z), n)), submatrix(whole, z, inputs)]]),
        submatrix(whole, z, w),
    )
    drive = total(block([[c, np.zeros((len(w), len(inputs)))]]), product(d, direct))
    W = solved(total(np.eye(len(w)), negated(product(d, loop))), drive, "the loop of the blocks")
    Z = total(direct, product(loop, W))
    fed = block([[product(b, Z)], [product(submatrix(whole, outputs, w), W)]])
    closed = total(_diagonal([a, submatrix(whole, outputs, inputs)]), fed)
    rows, columns = (np.split(np.arange(count), [n + len(kept)]) for count in closed.shape)
    return Matrices(*(submatrix(closed, i.tolist(), j.tolist()) for i in rows for j in columns))


def _diagonal(parts: Sequence[Any]) -> ModelMatrix:
    def entry(i: int, j: int) -> Any:
        return parts[i] if i == j else np.zeros((parts[i].shape[0], parts[j].shape[1]))

    return block([[entry(i, j) for j in range(len(parts))] for i in range(len(parts))])


def _block_values(claim: FrequencyClaim, rho: Any) -> Values:
    systems: dict[Block, System] = {each: rho[each.name] for each in claim.blocks}
    return {each: (G.A, G.B, G.C, G.D) for each, G in systems.items()}


def frozen_at(
    claim: FrequencyClaim | NormClaim, rho: Any, frequency: float
) -> tuple[NormClaim, Point]:
    """Return a claim with no channel, and a point, with the response of `rho` at `frequency`.

    There a delay equals the real system ``cos(ωL) + ω sin(ωL) / s``.
    """
    if isinstance(claim, NormClaim):
        return claim, claim.box.point(rho)
    values = dict(_block_values(claim, rho))
    for delay in claim.delays:
        angle = _graph.multiply(_graph.constant(frequency), delay.length)
        cosine, sine = (from_node(_graph.function(angle, name)) for name in ("cos", "sin"))
        pole = np.full((1, 1), 0.0 if frequency else -1.0)
        values[delay] = pole, np.full((1, 1), frequency), sine, cosine
    question = claim.box, math.inf, claim.discrete
    return NormClaim(closed(claim, values), *question, period=claim.period), point_in(claim, rho)


def pencil_at(claim: FrequencyClaim, rho: Any) -> Pencil:
    """Return the pencil of a loop that has no delay."""
    A = closed(claim, _block_values(claim, rho)).A
    with np.errstate(all="ignore"):
        return Pencil.of_state_matrix(A, point_in(claim, rho), claim.box.names)


def refutation_near(claim: FrequencyClaim, rho: Any, guess: complex) -> Refutation | None:
    """Confirm a pole of the loop at `rho` that is not stable. Only a delay needs the `guess`."""
    if not claim.delays:
        return Poles(pencil_at(claim, rho), claim.region).refutation()
    with ball_precision(_BITS):
        start = acb(guess).log().mid() if claim.discrete else acb(guess)
        if (found := _Characteristic(claim, rho).refutation_near(start)) is None:
            return None
    if claim.discrete and abs(found.pole.imag) > math.pi:
        return None
    pole = cmath.exp(found.pole) if claim.discrete else found.pole
    # With a phase the loop is complex, and its poles have no conjugates.
    return found._replace(pole=pole if claim.lags else upper_pole(pole))


# True delays


class _Characteristic:
    """The entire function ``det(diag(s, ..., exp(sL), ...) - A)``, whose zeros are the poles.

    A phase has ``exp(j angle)`` on that diagonal. In discrete time the states have ``z = exp(s)``.
    """

    def __init__(self, claim: FrequencyClaim, rho: Any) -> None:
        A, point = closed(claim, _block_values(claim, rho)).A, point_in(claim, rho)
        self.A = acb_mat(unrounded_entries(A, point, claim.box.names, _BITS).tolist())
        lengths = _lengths(claim, point)
        self.lengths = [(x, arb(lengths[x])) for x in claim.channels if not isinstance(x, Block)]
        self.discrete = claim.discrete

    def matrix(self, s: acb) -> acb_mat:
        order, M = self.A.nrows(), -self.A
        spend_products((order, order), _BALL_WORK)
        delays = [(L * (acb(0, 1) if isinstance(x, Phase) else s)).exp() for x, L in self.lengths]
        for k, entry in enumerate(
            [s.exp() if self.discrete else s] * (order - len(delays)) + delays
        ):
            M[k, k] += entry
        return M

    def refutation_near(self, guess: acb) -> Refutation | None:
        root = self._polished(guess)
        pole = complex(root)
        if abs(pole.imag) < EPS * abs(pole.real):
            pole = complex(pole.real)
        if pole.real > _MARGINAL * abs(pole) + _AT_ORIGIN:
            radius = min(pole.real / 2, _POLE_ACCURACY * abs(pole))
            return Refutation("unstable", pole) if self.has_zero(root, radius) else None
        radius = _MARGINAL * abs(pole) + _AT_ORIGIN
        if pole.real >= -radius and self.has_zero(root, radius):
            return Refutation("marginal", complex(0, pole.imag))
        return None

    def _polished(self, s: acb) -> acb:
        """Run the secant rule. Nothing rests on where it ends."""
        value, before = self.matrix(s).det(), s + 1e-9 * abs(s).mid() + _AT_ORIGIN
        earlier = self.matrix(before).det()
        for _ in range(_MOST_SECANT_STEPS):
            step = value * (s - before) / (value - earlier)
            if not step.is_finite() or step.contains(0):
                break
            before, earlier, s = s, value, (s - step).mid()
            if abs(step) < _LAST_STEP * abs(s):
                break
            value = self.matrix(s).det()
        return s

    def has_zero(self, center: acb, radius: float) -> bool:
        """Prove a zero within `radius` of `center`, whatever its multiplicity.

        Without one, ``u = log(bound / |f|)`` would be positive and harmonic in that disc. Harnack's
        inequality then gives ``u(center) <= u(center + r) (radius + r) / (radius - r)``.
        """
        R = arb(radius)
        spread = arb(0, R)
        rows = self.matrix(center + acb(spread, spread)).tolist()
        # Hadamard's inequality bounds a determinant by the lengths of its rows.
        log_bound = sum(sum((x.abs_upper() ** 2 for x in row), arb(0)).log() / 2 for row in rows)
        least_at_center = log_bound - (self.matrix(center).det().abs_upper() + _tiny()).log()
        r = (R / (16 + 4 * abs(least_at_center))).mid()
        most_nearby = log_bound - self.matrix(center + r).det().abs_lower().log()
        return bool(0 < r < R and least_at_center * (R - r) > most_nearby * (R + r))


def _tiny() -> arb:
    """Added to a determinant, so that one which is exactly zero has a logarithm."""
    return arb(2) ** -(2**16)
