"""Rate margins of badly scaled systems, against SciPy's integrator and products of matrices."""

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


def held(rng):
    return varying.rescaled(varying.oscillators(rng), rng).sample(10 ** rng.uniform(-1.5, 0))


def stepping(rng):
    """Move between two matrices that are far from normal, with every pole inside the circle."""
    n = rng.integers(2, 5)
    first, last = np.triu(rng.normal(size=(2, n, n)), 1)
    turned = np.linalg.qr(rng.normal(size=(n, n)))[0]
    last = turned @ last @ turned.T
    terms = np.array([first + last, 2 * (last - first), first + last])
    poles = np.linalg.eigvals(ppdq.PolynomialMatrix(terms)(np.linspace(-1, 1, 401)))
    return ppdq.pdss(terms * rng.uniform(0.8, 0.98) / abs(poles).max(), dt=True, interval=(-1, 1))


def rotor(rng):
    """Return a stable matrix, far from normal, in a frame that turns with the parameter."""
    angle = np.pi * ppdq.parameter("a", (-1, 1), periodic=True)
    R = ppdq.ParametricMatrix([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    A = np.array([[-rng.uniform(0.1, 1), rng.uniform(1, 5)], [-rng.uniform(0, 0.5), -0.5]])
    return ppdq.pdss(R.T @ A @ R)


def held_rotor(rng):
    return rotor(rng).sample(10 ** rng.uniform(-1, 0))


def judge_motion(family, seed):
    """Test P against motions on a grid, and the witness against its own transition."""
    system = family(np.random.default_rng(seed))
    margin, A, wraps = system.rate_margin(), system.matrices.A, "rotor" in family.__name__
    if not margin.verify():
        return "wrong" if margin.lower else "undecided"
    x, rate, (certificate,) = np.linspace(-1, 1, 301), min(margin.lower, 1e3), margin.certificates
    P = certificate.P
    if system.dt:
        after = x + min(rate * system.dt, 2) * np.linspace(-1, 1, 41)[:, None]
        after = (after + 1) % 2 - 1 if wraps else after.clip(-1, 1)
        falls = P(x) - A(x).mT @ P(after) @ A(x)
    else:
        drift = np.multiply.outer([-rate, rate], P.derivative()(x))
        falls = drift - A(x).mT @ P(x) - P(x) @ A(x)
    units = np.sqrt(np.abs(P(0).diagonal()))
    is_joined = system.dt or np.allclose(P(-1), P(1), rtol=0, atol=1e-9 * units.max() ** 2)
    if np.linalg.eigvalsh(falls / units / units[:, None]).min() <= 0 or not is_joined:
        return "wrong"
    if margin.witness is None:
        return "any rate" if margin.lower == np.inf else "no signal"
    timepts, values = trajectory = margin.witness.trajectory
    counted = np.unwrap(values, period=2) if wraps and system.dt else values
    is_allowed = varying.steepest(timepts, counted) <= margin.upper * (1 + 1e-9)
    if varying.growth(A, trajectory, bool(system.dt)) <= 1 or not is_allowed:
        return "wrong"
    return "within 2" if margin.upper <= 2 * margin.lower else "wider"


JUDGES = {
    **{family.__name__: (partial(judge, family), 40) for family in (varying.oscillators, turning)},
    **{f.__name__: (partial(judge_motion, f), 20) for f in (held, stepping, rotor, held_rotor)},
}
