"""Verdicts on formulas that defeat floating point: filters, mass matrices and hidden islands.

A family returns its system, the exact state matrix at a point, and the point that decides.
"""

from fractions import Fraction
from functools import partial

import numpy as np
import oracle
import scipy.signal
import sympy

import control_ppdq as ppdq

fractions = np.frompyfunc(Fraction, 1, 1)


def companion(den):
    rows = np.eye(len(den) - 1, k=-1).astype(int).tolist()
    return [[-c / den[0] for c in den[1:]], *rows[1:]]


def solved(M, B):
    M, B = (sympy.Matrix(x).to_DM().to_field() for x in (M, B))
    return [[Fraction(x.p, x.q) for x in row] for row in (M.inv() * B).to_Matrix().tolist()]


def filter_loop(rng):
    """An analog or digital filter that is not monic, with a varying gain around it."""
    order, discrete = int(rng.integers(3, 11)), bool(rng.integers(2))
    cutoff = 10 ** (rng.uniform(-2, -0.3) if discrete else rng.uniform(-3, 4))
    kind = rng.choice(["butter", "cheby1", "ellip", "bessel"])
    b, a = scipy.signal.iirfilter(order, cutoff, 1, 60, "low", not discrete, kind)
    scale, most = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-2, 0.3)
    b, a = scale * np.pad(b, (len(a) - len(b), 0)), scale * a
    k = ppdq.parameter("k", (0, most))
    system = ppdq.pdtf([1], [x + k * y for x, y in zip(a, b, strict=True)], dt=int(discrete))
    return system, lambda k: companion(fractions(a) + k * fractions(b)), {"k": most}


def mass_matrix(rng):
    """Up to five masses whose inertia spans up to twelve decades, with a circulatory force."""
    n = int(rng.integers(2, 6))
    Q, R = np.linalg.qr(rng.standard_normal((2, n, n)))[0]
    M0, M1 = (
        Q * np.geomspace(1, 10 ** -rng.uniform(4, 12), n) * rng.uniform(0.5, 1, (2, 1, n))
    ) @ Q.T
    K = R * 10 ** rng.uniform(0, 3, n) @ R.T
    D = 10 ** rng.uniform(-5, -1) * K
    skew = 10 ** rng.uniform(-5, 0) * (R - R.T)
    v, top = ppdq.parameter("v", (0, 1)), np.eye(n, 2 * n, n)
    lower = -np.linalg.solve(M0 + v * M1, np.hstack([K + v * skew, D]))

    def exact(v):
        forces = np.hstack([fractions(K) + v * fractions(skew), fractions(D)])
        return [*top, *solved(fractions(M0) + v * fractions(M1), -forces)]

    return ppdq.pdss(np.vstack([top, lower])), exact, {"v": 1.0}


def descriptor(rng):
    """Up to ten states behind a dense E that spans up to twelve decades, in up to 3 parameters."""
    n = int(rng.integers(3, 11))
    names = [f"q{k}" for k in range(rng.integers(1, 4 if n < 6 else 2))]
    Q, R = np.linalg.qr(rng.standard_normal((2, n, n)))[0]
    spread = np.geomspace(1, 10 ** -rng.uniform(4, 12), n)
    masses = (Q * spread * rng.uniform(0.5, 1, (1 + len(names), 1, n))) @ Q.T
    # A large enough push along one direction outweighs the losses.
    F, push = R - R.T - np.eye(n), 10 ** rng.uniform(-1, 0.5) * np.outer(R[0], R[0] + R[1])

    def matrices(number, q):
        E = number(masses[0]) + sum(x * number(M) for x, M in zip(q, masses[1:], strict=True))
        return E, number(F) + q[0] * number(push)

    E, A = matrices(np.asarray, [ppdq.parameter(name, (0, 1)) for name in names])
    return (
        ppdq.pdss(A, E=E),
        lambda **q: solved(*matrices(fractions, [q[name] for name in names])),
        dict.fromkeys(names, 1.0),
    )


def island(rng, shallowest):
    """A cubic, dense among other states, that is unstable at most on one tiny tilted ellipsoid.

    Return it as a function of a kind of number and of 2 to 4 parameters, and the island's centre.
    """
    count, n = int(rng.integers(2, 5)), int(rng.integers(3, 7))
    names, place = [f"q{k}" for k in range(count)], rng.uniform(-0.9, 0.9, count)
    depth = rng.choice([-1, 1]) * 10 ** rng.uniform(shallowest, -2)
    tilt = (np.eye(count) + np.tril(rng.uniform(-1, 1, (count, count)), -1)) / count
    weights = rng.uniform(-0.2, 0.2, (2 + n, count))
    T = np.tril(rng.integers(-1, 2, (n, n)), -1) + np.eye(n)
    T = T @ T.T

    def model(number, q):
        q, unit = np.array(q, dtype=object), number(np.eye(n))
        a1, a2, *others = 3 + number(weights) @ q
        bowl = sum(x * x for x in number(tilt) @ (q - number(place)))
        A = np.array(-unit, dtype=object)
        A[:3, :3] = np.array(companion([1, a2, a1, a1 * a2 - bowl + number(depth)]), dtype=object)
        for k in range(3, n):
            A[k, k], A[k, k - 1] = -others[k], others[k - 1]
        return number(T) @ A @ number(np.linalg.inv(T).round())

    return model, dict(zip(names, place, strict=True))


def hidden_island(rng):
    """It is rational, so the exact route may decide it."""
    model, center = island(rng, -10)
    A = model(np.asarray, [ppdq.parameter(name, (-1, 1)) for name in center])
    return ppdq.pdss(A), lambda **q: model(fractions, [q[name] for name in center]), center


def curved_island(rng):
    """One parameter enters by its sine, which leaves interpolation alone with the island."""
    model, center = island(rng, -6)
    first, *others = (ppdq.parameter(name, (-1.2, 1.2)) for name in center)

    def exact(q0, **others):
        sine = sympy.Rational(sympy.sin(sympy.Rational(q0)).evalf(60))
        return model(fractions, [Fraction(sine.p, sine.q), *(others[x] for x in sorted(others))])

    A = model(np.asarray, [np.sin(first), *others])
    return ppdq.pdss(A), exact, {**center, "q0": np.arcsin(center["q0"])}


FAMILIES = {
    filter_loop: 150,
    mass_matrix: 60,
    hidden_island: 300,
    descriptor: 60,
    curved_island: 60,
}


def judge(family, seed):
    """Return the status of one system, or "wrong" if exact arithmetic contradicts it."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    system, exact, decisive = family(rng)

    def is_stable_at(point):
        A = exact(**{name: Fraction(x) for name, x in point.items()})
        return oracle.is_stable_at([A], 0, discrete=bool(system.dt))

    result = system.robust_stability()
    if result.status == "stable":
        inner = [{name: x * rng.uniform() for name, x in decisive.items()} for _ in range(3)]
        holds = all(map(is_stable_at, [decisive, *inner])) and result.verify()
    elif result.status == "unstable":
        rho = result.witness.rho
        holds = not is_stable_at(rho if len(decisive) > 1 else dict.fromkeys(decisive, rho))
    elif result.status == "marginal":
        holds = abs(result.region.excess(result.witness.pole)) <= 1e-7 * abs(result.witness.pole)
    else:
        holds = bool(result.reason)
    return result.status if holds else "wrong"


JUDGES = {family.__name__: (partial(judge, family), count) for family, count in FAMILIES.items()}
