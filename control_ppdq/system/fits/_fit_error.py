"""How far a fit is from its samples, and what is likely to keep it there."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...core._types import AnyArray, Array
from ...numerics._scaling import balancing
from ...readers._realization import OFF_AXES

# A value this far below its neighbours is a zero, but for rounding.
_ROUNDED_ZERO = 1e-12
# Near its zeros an entry is measured by its size over this share of the samples on each side.
_REACH_OF_A_ZERO = 1 / 8
# A dip this far below a neighbouring sample may be a double zero, which midway gives 1/9.
_STEEP_DIP = 1 / 8
# Near such a dip an entry is measured against at least this share of its size within that reach.
_DEPTH_OF_A_DIP = 1e-2
# An entry that keeps changing sign, this far below the largest of its matrix, is rounding noise.
_NOISE = 1e-8
# Noise, and an entry that is zero over a stretch, are measured against this share of the largest.
_NEGLIGIBLE = 1e-4
# In discrete time the response of a fast mode dies away to nothing. It is measured against this
# share of the unit circle, or of its input's or output's largest entry, in balanced units.
_DIED_AWAY = 1e-2
# A step this many times the share by which the response moves is a change of state basis.
_BASIS_JUMP = 1e3
# Below this share of its entry's size, a step that stays is taken for noise in the function.
_LEAST_JUMP = 1e-3
# These place a jump to about nine digits.
_BISECTIONS = 30
# A step that bisection shrinks by this factor belongs to a continuous function.
_SHRINKAGE = 8
# Two responses are compared at this many frequencies, from the slowest pole to the fastest.
_RESPONSE_POINTS = 5
# An entry that spans this many decades is the first suspect for a poor fit.
_MANY_DECADES = 3
# Noise is measured at this many places, from this many values each.
_NOISE_PLACES = 9
_NOISE_VALUES = 8
# Those values are this share of the range apart: enough to change every rounding, and so little
# that the third differences of a smooth function vanish.
_NOISE_SPACING = 1e-7
# No fit is expected to come closer to its samples than this many times their measured noise.
_NOISE_BAND = 4
# Scatter above this share of the largest entry of its matrix is not that of finite differences.
_MOST_NOISE = 1e-5
_MEND_BASIS = (
    "ct.ss(tf), minreal, balred and modal forms choose their states anew at each value; write A, "
    "B, C and D out, so that each state keeps its meaning, or return the transfer function itself"
)


def local_sizes(values: Array, states: int, discrete: bool) -> Array:
    """Return the size against which each entry of each ``[A B; C D]`` in `values` is measured.

    It is the entry's own size at that sample, so that its large values cannot hide an error in
    its small ones. The samples must be in the order of the parameter.
    """
    sizes = np.abs(values)
    reach = max(round(_REACH_OF_A_ZERO * len(values)), 1)

    def largest_within(array: AnyArray, count: int) -> AnyArray:
        return np.asarray(maximum_filter1d(array, 2 * count + 1, axis=0, mode="nearest"))

    vanishes = sizes <= _ROUNDED_ZERO * largest_within(sizes, 1)
    vanishes[1:] |= np.sign(values[1:]) != np.sign(values[:-1])
    peaks = sizes.max(axis=0)
    nearby = largest_within(sizes, reach)
    dips = np.zeros_like(vanishes)
    dips[1:-1] = sizes[1:-1] <= np.minimum(sizes[:-2], sizes[2:])
    dips &= sizes <= _STEEP_DIP * largest_within(sizes, 1)
    sizes = np.maximum(sizes, _DEPTH_OF_A_DIP * nearby * largest_within(dips, reach))
    sizes = np.where(largest_within(vanishes, reach), nearby, sizes)
    sizes = np.where(sizes > 0, sizes, _NEGLIGIBLE * peaks)
    is_erratic = vanishes.sum(axis=0) >= max(reach, 2)
    for part in quarters(states):
        largest = peaks[part].max(initial=0)
        is_noise = is_erratic[part] & (peaks[part] <= _NOISE * largest)
        sizes[:, part[0], part[1]][:, is_noise] = _NEGLIGIBLE * largest
    if discrete and states:
        sizes = np.maximum(sizes, np.minimum(peaks, _DIED_AWAY * _sampled_units(values, states)))
    return np.where(sizes > 0, sizes, 1.0)


def _sampled_units(values: Array, n: int) -> Array:
    """Return the natural size of each entry of a discrete-time system."""
    sizes, units = np.abs(values), np.zeros(values.shape)
    d = balancing(sizes[:, :n, :n].max(axis=0) + np.eye(n))[:, None]
    units[:, :n, :n] = d / d.T
    units[:, :n, n:] = d * (sizes[:, :n, n:] / d).max(axis=1, keepdims=True)
    units[:, n:, :n] = (sizes[:, n:, :n] * d.T).max(axis=2, keepdims=True) / d.T
    return units


def noise_band(block_at: Callable[[float], Array], points: Array, values: Array, n: int) -> Array:
    """Return how far each entry of a function scatters, as one from finite differences does.

    After Moré and Wild, Estimating computational noise, SIAM J. Sci. Comput. 33 (2011).
    """
    steps = _NOISE_SPACING * (points[-1] - points[0]) * np.arange(_NOISE_VALUES)
    scatter = []
    for start in np.quantile(points[1:-1], np.linspace(0, 1, _NOISE_PLACES)):
        blocks = np.array([block_at(float(rho)) for rho in np.minimum(start + steps, points[-1])])
        # A third difference has 20 times the variance of the noise in it.
        scatter.append(np.abs(np.diff(blocks, 3, axis=0)).max(axis=0) / np.sqrt(20))
    # The second largest, since one place may lie on a kink or a jump.
    band = _NOISE_BAND * np.sort(scatter, axis=0)[-2]
    for part in quarters(n):
        is_rounding = band[part] <= _MOST_NOISE * np.abs(values).max(axis=0)[part].max(initial=0)
        band[part] *= is_rounding
    return np.asarray(band)


def quarters(states: int) -> list[tuple[slice, slice]]:
    """Return the places of A, B, C and D in ``[A B; C D]``."""
    halves = (slice(None, states), slice(states, None))
    return [(rows, columns) for rows in halves for columns in halves]


def _step(first: Array, second: Array, peaks: Array) -> float:
    return float((np.abs(first - second) / peaks).max())


def _response_step(first: Array, second: Array, n: int) -> float:
    """Return the share by which the frequency response moves, which no state basis affects."""
    moduli = np.abs(np.linalg.eigvals(first[:n, :n]))
    low, high = (moduli[moduli > 0].min(), moduli.max()) if moduli.any() else (1.0, 1.0)
    points = OFF_AXES * np.geomspace(low, high, _RESPONSE_POINTS)[:, None, None] * np.eye(n)
    G, H = (M[n:, :n] @ np.linalg.solve(points - M[:n, :n], M[:n, n:]) for M in (first, second))
    steps = np.abs(G - H + first[n:, n:] - second[n:, n:]).max(axis=(1, 2))
    return float((steps / np.maximum(np.abs(G).max(axis=(1, 2)), np.finfo(float).tiny)).max())


def find_jump(
    block_at: Callable[[float], Array], points: Array, values: Array, sizes: Array, states: int
) -> float | None:
    """Return where a function is discontinuous; raise if only its state basis is.

    Bisection halves the step of a continuous function, and leaves that of a jump as it is.
    """
    peaks = sizes.max(axis=0)
    steps = (np.abs(np.diff(values, axis=0)) / peaks).max(axis=(1, 2))
    k = int(np.argmax(steps))
    low, high, left, right = float(points[k]), float(points[k + 1]), values[k], values[k + 1]
    for _ in range(_BISECTIONS):
        if _step(left, right, peaks) < max(steps[k] / _SHRINKAGE, _LEAST_JUMP):
            return None
        middle = block_at(rho := low / 2 + high / 2)
        if _step(left, middle, peaks) > _step(middle, right, peaks):
            high, right = rho, middle
        else:
            low, left = rho, middle
    # No change of basis moves D.
    right = right.copy()
    right[states:, states:] = left[states:, states:]
    step = _step(left, right, peaks)
    if step >= _LEAST_JUMP and _BASIS_JUMP * _response_step(left, right, states) < step:
        raise ValueError(
            f"The state basis of model jumps at {low:.6g}: its matrices change there, but its "
            f"transfer function does not. {_MEND_BASIS}."
        )
    return low


def likely_cause(values: Array, sizes: Array, jump: float | None, is_table: bool) -> str:
    """Say why no polynomial of moderate degree follows these samples."""
    if jump is not None:
        return f"the model is not smooth, but jumps at {jump:.6g}; fit each side apart"
    causes = [
        "a kink or noise, where the model is not smooth",
        "a singularity just outside the range, as of 1/v near 0 (fit shorter ranges)",
    ]
    decades = np.log10(sizes.max(axis=0)) - np.log10(sizes.min(axis=0))
    if decades.max() >= _MANY_DECADES:
        causes.insert(0, f"an entry that spans {decades.max():.0f} decades (fit shorter ranges)")
    if is_table:
        causes.append("too few points near the ends for a higher degree")
    flips = (values[1:] * values[:-1] < 0) & (np.abs(values[1:]) > sizes.max(axis=0) / 2)
    causes.insert(0 if flips.any() else len(causes), "a state basis that jumps between values")
    return f"the likely cause is {causes[0]}, or else {', or '.join(causes[1:])}"
