"""Stability domains of loops with delays, against the argument principle on a dense grid."""

import warnings
from functools import partial

import control as ct
import numpy as np

import control_ppdq as ppdq

# A value this near to an end, as a share of the range, is not judged.
CLEARANCE = 1e-4


def unstable_roots(terms):
    """Count the zeros of ``sum p(s) exp(-s L)`` on the right, unless one is too near the axis.

    The first of `terms` has no delay, and outweighs the others at high frequencies.
    """
    first = terms[0][0]
    n = len(first) - 1
    sizes = sum(np.abs(np.pad(p, (n + 1 - len(p), 0))) for p, _ in terms)
    top = 2 * np.abs(np.roots(np.append(2 * abs(first[0]) - sizes[0], -sizes[1:]))).max()
    w = np.append(0, np.geomspace(1e-9 * top, top, 2000))
    w = np.union1d(w, np.linspace(0, top, 2 + int(4 * top * max(L for _, L in terms))))
    for _ in range(40):
        values = sum(np.polyval(p, 1j * w) * np.exp(-1j * w * L) for p, L in terms)
        steps = np.angle(values[1:] / values[:-1])
        if not (is_coarse := np.abs(steps) > 0.2).any():
            rest = np.angle(values[-1] / (first[0] * (1j * top) ** n))
            return round(n / 2 + (rest - steps.sum()) / np.pi)
        w = np.union1d(w, (w[1:] + w[:-1])[is_coarse] / 2)
    return None


def plant(rng, excess=1):
    """Return a numerator and a denominator: resonances, and a lag, integrator or unstable pole."""
    poles = [rng.choice([-rng.uniform(0.1, 3), 0, 0.1], p=[0.6, 0.3, 0.1])]
    for _ in range(rng.integers(3)):
        pole = rng.uniform(0.5, 4) * (1j - 10 ** rng.uniform(-2.5, -0.2))
        poles += [pole, pole.conjugate()]
    zeros = rng.normal(-1, 1, len(poles) - excess if not excess else rng.integers(len(poles)))
    num, den = np.atleast_1d(np.poly(zeros)), np.poly(poles).real
    gain = abs(np.polyval(den, 0.3j) / np.polyval(num, 0.3j)) * 10 ** rng.uniform(-1.3, 0.3)
    return num * (gain if excess else min(gain, 0.8)) * np.sign(num[-1]), den


def length(rng, x, excess=1):
    num, den = plant(rng, excess)
    loop = ct.feedback(ppdq.delay(x) * ct.tf(num, den))
    return loop, (0, 30), lambda L: [(den, 0), (num, L)]


def neutral(rng, x):
    return length(rng, x, excess=0)


def gain(rng, x):
    (num, den), L = plant(rng), 10 ** rng.uniform(-1, 0.7)
    loop = ct.feedback(x * ppdq.delay(L) * ct.tf(num, den))
    return loop, (-5, 15), lambda k: [(den, 0), (k * num, L)]


def both(rng, x):
    num, den = plant(rng)
    loop = ct.feedback(np.sqrt(x) * ppdq.delay(2 / x) * ct.tf(num, den))
    return loop, (0.1, 8), lambda v: [(den, 0), (np.sqrt(v) * num, 2 / v)]


def two_delays(rng, x):
    (num, den), share, L = plant(rng), rng.uniform(-0.9, 0.9), rng.uniform(0.1, 3)
    loop = ct.feedback((ppdq.delay(x) + share * ppdq.delay(L)) * ct.tf(num, den))
    return loop, (0, 20), lambda T: [(den, 0), (num, T), (share * num, L)]


# Each family, and whether it is asked about the whole line, tails included.
FAMILIES = {length: True, neutral: True, gain: True, both: False, two_delays: False}


def judge(family, seed):
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    loop, (low, high), terms = family(rng, ppdq.parameter("x"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        domain = loop.stability_domain(None if FAMILIES[family] else (low, high))
    ends, step = np.ravel(domain.intervals + domain.undecided), CLEARANCE * (high - low)
    ends = ends[np.isfinite(ends)]
    values = [
        *rng.uniform(low, high, 12),
        *ends - 2 * step,
        *ends + 2 * step,
        *map(np.mean, domain),
    ]
    values += [3 * high] * FAMILIES[family]
    for x in values:
        is_open = any(a <= x <= b for a, b in domain.undecided) or (abs(ends - x) < step).any()
        if not is_open and low < x < (10 * high if FAMILIES[family] else high):
            count = unstable_roots(terms(x))
            if count is not None and (count == 0) != (x in domain):
                return "wrong"
    if domain.undecided:
        return "undecided"
    return f"{min(len(domain), 2)} intervals" if domain.verify() else "wrong"


JUDGES = {family.__name__: (partial(judge, family), 20) for family in FAMILIES}
