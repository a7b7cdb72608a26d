"""Proofs on boxes of several parameters, against eigenvalues at 1000 points of the box."""

from functools import partial

import control as ct
import numpy as np

import control_ppdq as ppdq
from tests.published import two_carts

from .common import on_box, peak_memory, plants, report, timed


def channel_loop(A, B):
    """Return the LQR loop with a gain in [0.6, 2] on each input."""
    K = ct.lqr(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0]
    gains = ppdq.ParametricMatrix([ppdq.parameter(f"g{k}", (0.6, 2)) for k in range(len(K))])
    return ppdq.pdss(A - B @ np.diag(gains) @ K)


def dense_family(n, count, margin=0.1):
    """Return a dense affine A in `count` parameters, whose worst corner is `margin` inside."""
    A0, *terms = np.random.default_rng(0).normal(size=(count + 1, n, n)) / n**0.5
    terms = np.array(terms) / (2 * count**0.5)
    corners = 2 * np.indices((2,) * count).reshape(count, -1).T - 1
    A0 -= (np.linalg.eigvals(A0 + np.tensordot(corners, terms, 1)).real.max() + margin) * np.eye(n)
    return ppdq.pdss(A0 + sum(ppdq.parameter(f"p{k}", (-1, 1)) * M for k, M in enumerate(terms)))


def quotient_family(n, count):
    """Return a dense A that is affine in the reciprocals of `count` parameters, each 1 ± 0.2."""
    A0, *terms = np.random.default_rng(0).normal(size=(count + 1, n, n)) / n**0.5
    A0 -= (np.linalg.eigvals(A0).real.max() + 0.5) * np.eye(n)
    changes = (1 / ppdq.parameter(f"p{k}", (0.8, 1.2)) - 1 for k in range(count))
    return ppdq.pdss(A0 + sum(x * M / count**0.5 for x, M in zip(changes, terms, strict=True)))


def scheduled_loops(folder):
    """Yield each table in `u` and `w` that has a controller, with each matrix interpolated."""
    for path in sorted(folder.glob("*.npz")) if folder else ():
        with np.load(path) as data:
            if "Ac" in data:
                grid, names = {"u": data["u"], "w": data["w"]}, ("A", "B", "Ac", "Bc", "Cc", "Dc")
                A, B, Ac, Bc, Cc, Dc = (ppdq.table(grid, data[name]) for name in names)
                yield path.stem, ppdq.pdss(np.block([[A + B @ Dc, B @ Cc], [Bc, Ac]]))


def box_grid_time(system):
    random = np.random.default_rng(0)
    points = {name: random.uniform(*side, 1000) for name, side in system.parameters.items()}
    stack = system.matrices.A(**points)
    return timed(lambda: np.linalg.eigvals(stack), 0.5)[0]


def _proof(label, system, note="", prove=None):
    seconds, result = timed(prove or system.robust_stability)
    note = f"{result.status}, {len(result.certificates)} cells{note}"
    report(label, seconds, box_grid_time(system), note)


def run(plant_folder, table_folder):
    for name, A, B in plants(plant_folder, ["b767", "jet_engine", "helicopter"]):
        _proof(f"{name}, {len(A)} states, {B.shape[1]} gains", channel_loop(A, B))
    bounds = dict.fromkeys(("m1", "m2", "k"), (0.8, 1.2))
    carts = on_box(two_carts, **bounds)
    _proof("two carts", carts)
    _proof(
        "two carts, by box_stability", carts, prove=partial(ppdq.box_stability, two_carts, bounds)
    )
    for name, loop in scheduled_loops(table_folder):
        _proof(f"table, {name}", loop)
    for kind, family, n in (("affine", dense_family, 20), ("quotients", quotient_family, 10)):
        for count in range(1, 9):
            system = family(n, count)
            memory = f", {peak_memory(system.robust_stability):.1f} MiB"
            _proof(f"{kind}, {n} states, {count} parameters", system, memory)
