"""Rate margins of badly scaled systems, against SciPy's integrator."""

from functools import partial

import cases
import numpy as np
import varying

import control_ppdq as ppdq


def turning(rng):
    return cases.turning_modes(int(rng.integers(3, 9)), int(rng.integers(2**31)))


def judge(family, seed):
    """Return how wide the bracket is, or "wrong" if an integration contradicts either end."""
    rng = np.random.default_rng(seed)
    coefficients = family(rng)
    A, margin = (
        ppdq.PolynomialMatrix(coefficients),
        varying.rescaled(coefficients, rng).rate_margin(),
    )
    if not margin.verify():
        return "wrong" if margin.lower else "undecided"
    for _ in range(5):
        levels = rng.choice([-1, 1, rng.uniform(-1, 1)], 3)
        values = np.append(np.repeat(levels, 2), levels[0])
        durations = np.maximum(np.abs(np.diff(values)) / margin.lower, rng.uniform(0.01, 3, 6) ** 2)
        if (
            durations.sum() < 300
            and varying.growth(A, (np.append(0, durations.cumsum()), values)) >= 1
        ):
            return "wrong"
    if margin.witness is None:
        return "any rate" if margin.lower == np.inf else "no signal"
    trajectory = margin.witness.trajectory
    if varying.growth(A, trajectory) <= 1 or varying.steepest(*trajectory) > margin.upper * (
        1 + 1e-9
    ):
        return "wrong"
    return "within 2" if margin.upper <= 2 * margin.lower else "wider"


JUDGES = {
    family.__name__: (partial(judge, family), 40) for family in (varying.oscillators, turning)
}
