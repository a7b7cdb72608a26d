"""Both bounds on the worst norm of small, hard systems."""

import math
from functools import partial

import norm_oracle
import numpy as np
import scipy.linalg

import control_ppdq as ppdq


def mixed(rng, A, outputs=None):
    """Complete an affine A, in rotated coordinates, with one input and one or two outputs."""
    n = A.shape[-1]
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    C = rng.standard_normal((2, outputs or rng.integers(1, 3), n))
    return [Q @ A @ Q.T, rng.standard_normal((2, n, 1)), C, np.zeros((1, C.shape[1], 1))]


def plain(rng, most=5):
    n = rng.integers(1, most + 1)
    A = rng.standard_normal((2, n, n))
    # This makes the symmetric part negative at both ends, and so between them.
    A[0] -= (
        max(np.linalg.eigvalsh(M + M.T)[-1] for M in (A[0] + A[1], A[0] - A[1])) / 2 + 0.1
    ) * np.eye(n)
    return mixed(rng, A)


def near_cancellation(rng):
    A, B, C, D = plain(rng, 3)
    gap = 10 ** rng.uniform(-17, -2)
    twin = np.array([scipy.linalg.block_diag(M, M * (1 + gap * rng.integers(2))) for M in A])
    return [twin, np.concatenate([B, B], 1), np.concatenate([C, -(1 + gap) * C], 2), D]


def bad_units(rng):
    A, B, C, D = plain(rng)
    d = 10 ** rng.uniform(-12, 12, A.shape[-1])
    time, u, y = 10 ** rng.uniform(-12, 12, 3)
    return [time * A * d / d[:, None], time * u * B / d[:, None], y * C * d, D]


def stiff(rng):
    speeds = 10 ** rng.uniform(0, rng.uniform(3, 11), rng.integers(2, 6))
    return mixed(rng, np.array([np.diag(-speeds), np.diag(speeds * rng.uniform(-0.5, 0.5))]))


def lightly_damped(rng):
    turn, modes = np.array([[0, 1], [-1, 0]]), []
    for speed in 10 ** rng.uniform(-1, 1, rng.integers(1, 4)):
        damping = 10 ** rng.uniform(-10, -2) * np.eye(2)
        modes.append([speed * (turn - damping), speed * (turn * rng.uniform(0, 0.1) + damping / 2)])
    return mixed(
        rng, np.array([scipy.linalg.block_diag(*part) for part in zip(*modes, strict=True)])
    )


def non_normal(rng):
    n = rng.integers(2, 6)
    chain = 10 ** rng.uniform(0, 8 / n) * np.eye(n, k=1) - np.eye(n)
    return mixed(rng, np.array([chain, rng.uniform(0, 0.5) * np.eye(n)]))


def discrete(rng):
    """Euler's method, with steps from coarse to so fine that A is nearly the identity."""
    A, B, C, D = (plain if rng.integers(2) else near_cancellation)(rng)
    step = 10 ** rng.uniform(-7, 0) * 0.1 / np.linalg.norm(A, 2, axis=(1, 2)).sum() ** 2
    A = step * A
    A[0] += np.eye(A.shape[-1])
    return [A, step * B, C, D + rng.integers(2) * rng.standard_normal(D.shape)]


FAMILIES = [near_cancellation, bad_units, stiff, lightly_damped, non_normal, discrete]


def judge(family, p, seed):
    """Test `lower` at its own place, and `upper` there and at five more."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    model, is_discrete = family(rng), family is discrete
    try:
        bounds = ppdq.pdss(*model, dt=int(is_discrete)).worst_case_norm(p=p)
    except ppdq.UnstableError:
        # Rounding may have made it so. The judges of verdicts look after witnesses.
        return "undecided"
    shortfall = partial(norm_oracle.shortfall, model=model, p=p, discrete=is_discrete)
    gap = shortfall(bounds.lower, rho=bounds.rho)
    if gap < 0:
        return "wrong"
    if bounds.upper < math.inf:
        places = [bounds.rho, -1, 1, *rng.uniform(-1, 1, 3)]
        if not bounds.verify() or any(shortfall(bounds.upper, rho=rho) > 0 for rho in places):
            return "wrong"
    if not bounds.converged:
        return "undecided"
    if bounds.upper <= 1.001 * bounds.lower:
        return "converged"
    # Otherwise the claim is that the norm is lost in the rounding of its terms.
    is_zero = all(shortfall(1e-8 * bounds.upper, rho=rho) < 0 for rho in places)
    return "zero" if is_zero else "wrong"


JUDGES = {
    f"{family.__name__}, {name}": (partial(judge, family, p), count)
    for family in FAMILIES
    for name, p, count in (("Hinf", "inf", 10), ("H2", 2, 20))
}
