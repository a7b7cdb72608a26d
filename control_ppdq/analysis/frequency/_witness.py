"""From a perturbation to a witness, in which each complex block has become a real, stable system.

A block of rank one is realized by an all-pass section for each entry of its two vectors, as in the
proof of the small-gain theorem. The realization is a contraction, which is what the gate checks.
"""

import cmath
import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

import control
import numpy as np

from ...core._box import rounded_toward
from ...core._types import Array, ComplexArray, Point
from ...formula._formula_text import UndefinedError
from ...proof._refutation import NotProved, confirmed_witness
from ...proof._results import Witness, with_status
from ...proof.frequency._claim import FrequencyClaim
from ...proof.witness._perturbation import objection_to_values, refutation_near, rho_of
from ._worst import Perturbation

# Each factor of a block is shrunk by this much, so that rounding leaves it a contraction.
_SHRINK = 1 - 1e-9
# A block whose imaginary part is below this share is first tried as a constant.
_NEARLY_REAL = 1e-2
# A lag within this angle of 0 or 180 degrees would take an extreme pole, and is left out.
_LEAST_LAG = 1e-6
# Far past its crossing a pole may have come back, so blocks are also tried at these loop gains.
_LOOP_GAINS = (1.05, 1.0001)


class BlockValue(control.StateSpace):  # type: ignore[misc]
    """A `control.StateSpace` that can be compared and pickled, as the results that hold it can."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BlockValue):
            return NotImplemented
        pairs = ((getattr(self, letter), getattr(other, letter)) for letter in "ABCD")
        return self.dt == other.dt and all(np.array_equal(*pair) for pair in pairs)

    def __hash__(self) -> int:
        return hash((self.A.shape, self.D.shape))

    def __reduce__(self) -> tuple[Any, ...]:
        labels = self.input_labels, self.output_labels, self.state_labels
        names = dict(zip(("inputs", "outputs", "states"), labels, strict=True))
        return partial(BlockValue, name=self.name, **names), (
            self.A,
            self.B,
            self.C,
            self.D,
            self.dt,
        )


def block_value(claim: FrequencyClaim, *matrices: Array) -> BlockValue:
    """Return a system in the claim's time base. A period of 1 may have been ``True``."""
    dt = claim.discrete and (claim.period == 1 or claim.period)
    return BlockValue(*matrices, dt or 0, remove_useless_states=False)


def witness_from(claim: FrequencyClaim, found: Perturbation) -> Witness | None:
    """Return a confirmed witness against `claim` at `found`, if there is one."""
    for rho, frequency in realizations(claim, found):
        # A block's value may make a loop ill-posed.
        with suppress(NotProved, UndefinedError, ZeroDivisionError):
            if claim.has_gain and found.peak:
                place = cmath.exp(1j * frequency) if claim.discrete else 1j * frequency
                with suppress(NotProved):
                    return confirmed_witness(Witness(rho, place), claim)
            guess = found.pole.value if found.pole and _is_unperturbed(found) else 1j * frequency
            guess = cmath.exp(guess) if claim.discrete else guess
            if not objection_to_values(claim, rho) and (pole := refutation_near(claim, rho, guess)):
                return with_status(Witness(rho, pole.pole), pole.status)
    return None


def _is_unperturbed(found: Perturbation) -> bool:
    """Tell whether the failure is that of a pole with the blocks at zero."""
    return found.peak is None or found.excess > 1


def realizations(claim: FrequencyClaim, found: Perturbation) -> Iterator[tuple[Any, float]]:
    """Yield values of the parameters and blocks, each with a frequency; the simplest first."""
    frequency = math.remainder(found.frequency, 2 * math.pi) if claim.discrete else found.frequency
    if found.peak is None or _is_unperturbed(found):
        yield unperturbed(claim, found.point), abs(frequency)
        return
    values = [x if frequency >= 0 else x.conj() for x in found.peak.blocks[: len(claim.blocks)]]
    frequency, gains = abs(frequency), [found.peak.gain, *_LOOP_GAINS]
    for share in dict.fromkeys(min(gain / found.peak.gain, 1.0) for gain in gains):
        bounds = (Fraction(x.bound) * Fraction(claim.scale_of(x)) for x in claim.blocks)
        radii = [share * rounded_toward(bound, 0) for bound in bounds]
        triples = list(zip((x.name for x in claim.blocks), values, radii, strict=True))
        if all(np.abs(value.imag).max() < _NEARLY_REAL for value in values):
            systems = {
                name: _constant(claim, r * _nearest_real(value)) for name, value, r in triples
            }
            yield rho_of(claim, found.point, systems), frequency
        if not triples or frequency in (0, claim.discrete * math.pi):
            return
        systems = {name: _all_pass(claim, value, r, frequency) for name, value, r in triples}
        yield rho_of(claim, found.point, systems), frequency


def unperturbed(claim: FrequencyClaim, point: Point) -> Any:
    """Return `point` with every block at zero."""
    return rho_of(claim, point, {x.name: _constant(claim, np.zeros(x.shape)) for x in claim.blocks})


def _constant(claim: FrequencyClaim, D: Array) -> BlockValue:
    return block_value(claim, np.eye(0), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)


def _nearest_real(value: ComplexArray) -> Array:
    if value.shape == (1, 1):
        return np.asarray(np.sign(value.real))
    return np.asarray(_SHRINK * value.real / np.linalg.norm(value.real, 2))


def _all_pass(
    claim: FrequencyClaim, value: ComplexArray, radius: float, frequency: float
) -> BlockValue:
    """Return a system of the norm `radius` that is ``radius * value`` at `frequency`."""
    if not radius:
        return _constant(claim, np.zeros(value.shape))
    u, _, v = np.linalg.svd(value)
    turn = np.exp(1j * np.angle(v[0, np.abs(v[0]).argmax()]))
    (a1, b1, c1, d1), before = _sections(v[0] / turn, frequency, claim.discrete, False)
    (a2, b2, c2, d2), after = _sections(u[:, 0] * turn, frequency, claim.discrete, True)
    core = _SHRINK * np.outer(after, before)
    A = np.block([[a1, np.zeros((len(a1), len(a2)))], [b2 @ core @ c1, a2]])
    B, C = np.vstack([b1, b2 @ core @ d1]), np.hstack([d2 @ core @ c1, c2])
    return block_value(claim, A, B, radius * C, radius * d2 @ core @ d1)


def _sections(
    vector: ComplexArray, frequency: float, discrete: bool, needs_state: bool
) -> tuple[list[Array], Array]:
    """Return a diagonal all-pass system, and weights that make it `vector` at `frequency`."""
    lags = -np.angle(vector) % math.pi
    is_dynamic = (np.minimum(lags, math.pi - lags) > _LEAST_LAG) & (np.abs(vector) > _LEAST_LAG)
    # A loop that fails at an infinite frequency shows no pole under a constant.
    is_dynamic[np.abs(vector).argmax()] |= needs_state
    weights = (vector * np.exp(1j * lags * is_dynamic)).real
    lags = np.clip(lags[is_dynamic], _LEAST_LAG, math.pi - _LEAST_LAG)
    speeds = (math.tan(frequency / 2) if discrete else frequency) / np.tan(lags / 2)
    if discrete:
        poles = np.clip((1 - speeds) / (1 + speeds), -_SHRINK, _SHRINK)
        gains, direct = np.sqrt((1 - poles) * (1 + poles)), -poles
    else:
        poles, gains, direct = -speeds, np.sqrt(2 * speeds), -np.ones(len(speeds))
    B, D = _SHRINK * gains[:, None] * np.eye(len(vector))[is_dynamic], np.ones(len(vector))
    D[is_dynamic] = _SHRINK * direct
    return [np.diag(poles), B, B.T, np.diag(D)], weights
