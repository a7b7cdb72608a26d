"""Random regions, models whose computed poles mislead, and the judge of their witnesses."""

import operator
from functools import reduce

import numpy as np
import region_oracle

import control_ppdq as ppdq

KINDS = ("half_plane", "disk", "sector", "intersection")


def shapes_through_minus_one(rng, kind):
    """Return a region, and a frequency ω for which -1 ± jω is on its boundary."""
    angle, radius = rng.uniform(0.2, 1.3), rng.uniform(1, 3)
    shapes = {
        "half_plane": ("half_plane", -1.0),
        "disk": ("disk", -1 - radius * np.cos(angle), radius),
        "sector": ("sector", 1 / np.hypot(1, radius * np.sin(angle))),
    }
    chosen = list(shapes.values()) if kind == "intersection" else [shapes[kind]]
    return chosen, radius * np.sin(angle)


def scaled(shapes, speed):
    return [(k, *(x if k == "sector" else x * speed for x in rest)) for k, *rest in shapes]


def region(shapes):
    return reduce(operator.and_, (getattr(ppdq, kind)(*numbers) for kind, *numbers in shapes))


def margin(rng, smallest):
    return rng.choice([-1, 1]) * 10 ** rng.uniform(np.log10(smallest), -0.7)


def _mode(real, frequency):
    return np.array([[real, frequency], [-frequency, real]])


def similarity(rng, count, frequency):
    """One mode near the boundary, in coordinates that are far from orthogonal."""
    U, V = np.linalg.qr(rng.standard_normal((2, 3, 3)))[0]
    T = U * np.geomspace(1, 10 ** rng.uniform(0, 7), 3) @ V
    cores = np.tile(-1.5 * np.eye(3), (count, 1, 1))
    for core in cores:
        core[:2, :2] = _mode(-1 - abs(margin(rng, 1e-4)), frequency)
    cores[-1, :2, :2] = _mode(-1 + margin(rng, 1e-4), frequency)
    return T @ cores @ np.linalg.inv(T)


def jordan(rng, count, frequency):
    """An exactly defective mode, behind an integer similarity that rounds nothing."""
    T = np.tril(rng.integers(-2, 3, (4, 4)), -1) + np.eye(4)
    real = -1 + rng.choice([-1, 1]) * 2.0 ** -rng.integers(3, 24)
    frequency = np.round(frequency * 2**24) / 2**24 * rng.integers(2)
    core = np.kron(np.eye(2), _mode(real, frequency))
    chain = np.eye(4, k=2 if frequency else 1)
    gains = rng.integers(1, 2 ** rng.integers(1, 12), count)
    return np.array([T @ (core + gain * chain) @ np.linalg.inv(T).round() for gain in gains])


def units(rng, count, frequency):
    """A plain family, in states whose units lie up to 24 decades apart."""
    Q, d = np.linalg.qr(rng.standard_normal((3, 3)))[0], 10 ** rng.uniform(-12, 12, 3)
    core = -1.5 * np.eye(3)
    core[:2, :2] = _mode(-1 - (size := abs(margin(rng, 1e-3))), frequency)
    return Q @ (core + size * rng.standard_normal((count, 3, 3))) @ Q.T * (d / d[:, None])


FAMILIES = (similarity, jordan, units)


def problem(rng, family, count):
    """Return state matrices, a region for them, and the unit of frequency that both are in."""
    shapes, frequency = shapes_through_minus_one(rng, rng.choice(KINDS))
    speed = 2.0 ** rng.integers(-30, 30)
    return family(rng, count, frequency) * speed, scaled(shapes, speed), speed


def witness_holds(result, p, shapes, speed, rho=0):
    """Tell whether the pole is a root of `p`, and lies where the status says."""
    pole = result.witness.pole
    if region_oracle.distance_to_a_root(p, pole, rho) > 1e-6 * speed:
        return False
    if result.status == "marginal":
        return abs(result.region.excess(pole)) <= 1e-6 * speed
    return pole not in result.region and not region_oracle.is_inside_at(p, shapes, rho)
