"""Margins of random structures of blocks and parameters, and verdicts on random delays.

A structure is judged by sampled perturbations, by python-control on its witness, and by
``slycot.ab13md``. A delay is judged by the argument principle on a dense grid.
"""

from functools import partial

import control as ct
import numpy as np
import scipy.linalg
import slycot

import control_ppdq as ppdq

RTOL = 1e-2
# The size of each block; 0 stands for a real parameter.
STRUCTURES = {
    "complex": lambda rng: rng.integers(1, 3, rng.integers(1, 4)),
    "real": lambda rng: np.zeros(rng.integers(2, 7), int),
    "mixed": lambda rng: np.append([0, 1], rng.integers(0, 3, rng.integers(0, 4))),
}


def nominal_loop(rng, channels, discrete):
    """Return a stable system in rotated coordinates, whose modes have damping down to 1e-4."""
    speeds = 10 ** rng.uniform(-1, 1, rng.integers(1, 4))
    modes = [w * np.array([[0, 1], [-1, -2 * 10 ** rng.uniform(-4, 0.3)]]) for w in speeds]
    A = scipy.linalg.block_diag(*modes, -(10 ** rng.uniform(-1, 1)))
    Q = np.linalg.qr(rng.standard_normal(A.shape))[0]
    B, C = rng.standard_normal((len(A), channels)), rng.standard_normal((channels, len(A)))
    M = ct.ss(Q @ A @ Q.T, B, C, 0)
    return M.sample(0.1) if discrete else M


def growth(M, delta):
    """Return how far the worst pole of the loop is beyond the boundary."""
    poles = ct.feedback(M, delta, 1).poles()
    return np.abs(poles).max() - 1 if M.dt else poles.real.max()


def sampled_block(rng, size, dt):
    """Return a real number, or an all-pass system, with a norm of at most 1."""
    if not size:
        return ct.ss([], [], [], rng.choice([-1, 1, rng.uniform(-1, 1)]), dt)
    speed, turn = 10 ** rng.uniform(-2, 2), np.linalg.qr(rng.standard_normal((size, size)))[0]
    section = ct.ss(ct.tf([-1, speed], [1, speed]))
    section = section.sample(dt, "tustin") if dt else section
    return rng.choice([-1, 1]) * ct.append(*[section] * size) * turn


def upper_mu(M, sizes, frequency):
    response = np.atleast_2d(M(np.exp(1j * frequency * M.dt) if M.dt else 1j * frequency))
    return slycot.ab13md(response, np.maximum(sizes, 1), np.where(sizes, 2, 1))[0]


def judge_structure(kind, discrete, seed):
    rng = np.random.default_rng([seed, list(STRUCTURES).index(kind), discrete])
    sizes = STRUCTURES[kind](rng)
    M = nominal_loop(rng, np.maximum(sizes, 1).sum(), discrete)
    parts = [
        ppdq.dynamic_uncertainty(f"d{i}", (n, n)) if n else ppdq.parameter(f"d{i}", (-1, 1))
        for i, n in enumerate(sizes.tolist())
    ]
    margin = ppdq.feedback(M, ppdq.append(*parts), 1).stability_margin(rtol=RTOL, time_limit=30)
    if margin.lower:
        samples = (ct.append(*(sampled_block(rng, n, M.dt) for n in sizes)) for _ in range(30))
        if not margin.verify() or any(growth(M, margin.lower * x) > 1e-12 for x in samples):
            return "wrong"
    if kind == "complex":
        # With up to three complex blocks, the upper bound is the structured singular value.
        poles = np.log(M.poles() + 0j) / M.dt if discrete else M.poles()
        grid = np.append(np.geomspace(0.01, 30, 20), np.abs(poles.imag))
        if margin.lower * max(upper_mu(M, sizes, w) for w in grid) > 1 + 1e-4:
            return "wrong"
    if margin.witness is not None:
        values = [margin.witness.rho[f"d{i}"] for i in range(len(sizes))]
        values = [
            x if n else ct.ss([], [], [], x, M.dt) for x, n in zip(values, sizes, strict=True)
        ]
        largest = max(ct.linfnorm(x)[0] if x.nstates else np.linalg.norm(x.D, 2) for x in values)
        if largest > margin.upper * (1 + 1e-6) or growth(M, ct.append(*values)) < -1e-12:
            return "wrong"
    return "converged" if margin.upper <= (1 + RTOL) * margin.lower else "undecided"


def unstable_roots(denominator, numerator, delay):
    """Count the roots of ``d(s) + n(s) exp(-s delay)`` on the right, by its phase on the axis."""
    s = 1j * np.append(np.linspace(0, 60, 200_001), np.geomspace(60, 1e7, 2000))
    phase = np.unwrap(
        np.angle(np.polyval(denominator, s) + np.polyval(numerator, s) * np.exp(-s * delay))
    )
    return round((len(denominator) - 1) / 2 - (phase[-1] - phase[0]) / np.pi)


def judge_delay(seed):
    rng = np.random.default_rng([seed, len(STRUCTURES)])
    speed, damping = 10 ** rng.uniform(-0.5, 0.5), 10 ** rng.uniform(-2, 0)
    denominator = np.polymul([1, 2 * damping * speed, speed**2], [1, rng.uniform(-0.1, 2)])
    numerator = rng.standard_normal(2) * 10 ** rng.uniform(-1.5, 0.3)
    shortest = rng.choice([0, rng.uniform(0, 10)])
    delays, gains = (shortest, shortest + 10 ** rng.uniform(-2, 0.5)), (0.9, 1.1)
    k, L = ppdq.parameter("k", gains), ppdq.parameter("L", delays)
    result = ppdq.feedback(k * ppdq.delay(L) * ct.tf(numerator, denominator)).robust_stability()
    if result.witness is not None:
        (gain, delay), pole = (result.witness.rho[name] for name in "kL"), result.witness.pole
        terms = (
            np.polyval(denominator, pole),
            gain * np.polyval(numerator, pole) * np.exp(-pole * delay),
        )
        return (
            result.status if pole.real >= 0 and abs(sum(terms)) <= 1e-6 * abs(terms[0]) else "wrong"
        )
    if result:
        places = [(g, d) for g in gains for d in (*delays, rng.uniform(*delays))]
        if not result.verify() or any(
            unstable_roots(denominator, g * numerator, d) for g, d in places
        ):
            return "wrong"
    return result.status


JUDGES = {
    f"{kind}{', discrete' * discrete}": (partial(judge_structure, kind, discrete), 20)
    for kind in STRUCTURES
    for discrete in (False, True)
} | {"delays": (judge_delay, 60)}
