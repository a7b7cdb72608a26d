"""Independent judges of a periodic parameter signal, and models that such signals destabilize."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import control_ppdq as ppdq


def monodromy(A, trajectory, discrete=False, method="DOP853"):
    """Return the transition over one period. `A` takes a value, or a dict of values."""
    timepts, values = trajectory

    def at(t):
        if isinstance(values, dict):
            return A({name: np.interp(t, timepts, x) for name, x in values.items()})
        return A(np.interp(t, timepts, values))

    n = len(at(0))
    M = np.eye(n)
    for start, end in pairwise(timepts):
        if discrete:
            M = at(start) @ M
            continue
        step = solve_ivp(
            lambda t, x: (at(t) @ x.reshape(n, n)).ravel(),
            (start, end),
            M.ravel(),
            method,
            rtol=1e-10,
            atol=1e-12,
        )
        M = step.y[:, -1].reshape(n, n)
    return M


def growth(*arguments, **options):
    """Return the factor by which the state grows in one period."""
    return np.abs(np.linalg.eigvals(monodromy(*arguments, **options))).max()


def steepest(timepts, values):
    return np.abs(np.diff(values) / np.diff(timepts)).max()


def oscillators(rng):
    """Return the coefficients of one or two coupled modes, stable for constant ρ in [-1, 1]."""
    modes = rng.integers(1, 3)
    frequencies = 10 ** rng.uniform(-0.3, 0.3, modes)
    swing = rng.normal(size=(modes, modes))
    swing = (swing + swing.T) * rng.uniform(0.3, 0.9) / np.linalg.norm(swing + swing.T, 2)
    damping = np.diag(2 * 10 ** rng.uniform(-2.5, -0.7) * frequencies)
    zero, W = np.zeros((modes, modes)), np.diag(frequencies)
    return np.array(
        [np.block([[zero, W], [-W, -damping]]), np.block([[zero, zero], [W @ swing, zero]])]
    )


def rescaled(coefficients, rng):
    """Return the same model with its states in units up to 1e8 apart."""
    units = 10 ** rng.uniform(-4, 4, coefficients.shape[1])
    return ppdq.pdss(coefficients * units / units[:, None], interval=(-1, 1))
