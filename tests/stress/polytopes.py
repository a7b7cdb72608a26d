"""Verdicts on polytopes, boxes and single polynomials whose computed poles mislead."""

from fractions import Fraction
from functools import partial
from itertools import combinations

import numpy as np
import region_oracle
import scipy.signal
from region_oracle import RHO, determinant

import control_ppdq as ppdq

from . import _sensitive

# More cells would mostly be spent on the problems that end undecided.
MAX_CELLS = 8


def checked(result, stacks, shapes, speed):
    """Return the status, or "wrong". A proof is held against every edge, and the center."""
    if result.status == "stable":
        edges = (determinant(pair, [1 - RHO, RHO]) for pair in combinations(stacks, 2))
        center = determinant(stacks, [Fraction(1, len(stacks))] * len(stacks))
        holds = result.verify() and region_oracle.is_inside_at(center, shapes)
        holds = holds and all(region_oracle.is_inside_on(p, shapes, (0, 1)) for p in edges)
    elif result.witness is not None:
        weights = list(map(Fraction, result.witness.rho))
        holds = sum(weights) == 1 and min(weights) >= 0
        p = determinant(stacks, weights)
        holds = holds and _sensitive.witness_holds(result, p, shapes, speed)
    else:
        holds = bool(result.reason)
    return result.status if holds else "wrong"


def polytope(family, seed):
    rng = np.random.default_rng([seed, _sensitive.FAMILIES.index(family)])
    vertices, shapes, speed = _sensitive.problem(rng, family, rng.integers(1, 4))
    region = _sensitive.region(shapes)
    result = ppdq.polytope_stability(vertices, region=region, max_cells=MAX_CELLS)
    return checked(result, list(map(region_oracle.pencil, vertices)), shapes, speed)


def written_box(seed):
    """The verdict is about the formula, with no rounding."""
    rng = np.random.default_rng(seed)
    (first, last), shapes, speed = _sensitive.problem(rng, _sensitive.FAMILIES[seed % 3], 2)
    span, region = tuple(np.sort(rng.uniform(0, 1, 2))), _sensitive.region(shapes)
    result = ppdq.box_stability(
        lambda a: (1 - a) * first + a * last, {"a": span}, region=region, max_cells=MAX_CELLS
    )
    p = determinant(list(map(region_oracle.pencil, (first, last))), [1 - RHO, RHO])
    if result.status == "stable":
        holds = result.verify() and region_oracle.is_inside_on(p, shapes, span)
    elif result.witness is not None:
        holds = _sensitive.witness_holds(result, p, shapes, speed, result.witness.rho["a"])
    else:
        holds = bool(result.reason)
    return result.status if holds else "wrong"


def box(seed):
    """A witness must hold for the function itself too, whose rounding is another."""
    rng = np.random.default_rng(seed)
    (first, last), shapes, speed = _sensitive.problem(rng, _sensitive.FAMILIES[seed % 3], 2)
    low, high = np.sort(rng.uniform(0, 1, 2))

    def model(a):
        return (1 - float(a)) * first + a * last

    bounds, region = {"a": (low, high)}, _sensitive.region(shapes)
    result = ppdq.box_stability(model, bounds, region=region, max_cells=MAX_CELLS)
    stacks = [region_oracle.pencil(model(end)) for end in (low, high)]
    if result.witness is None:
        return checked(result, stacks, shapes, speed)
    mix = determinant(stacks, region_oracle.box_weights(bounds, result.witness.rho))
    own = determinant([region_oracle.pencil(model(**result.witness.rho))], [1])
    holds = result.status == "marginal" or not region_oracle.is_inside_at(mix, shapes)
    holds = holds and _sensitive.witness_holds(result, own, shapes, speed)
    return result.status if holds else "wrong"


def filters(seed):
    """Narrow low-pass filters, not monic, which the rounding of coefficients may destabilize."""
    rng = np.random.default_rng(seed)
    order, cutoff = rng.integers(4, 11), 10 ** rng.uniform(-3, -1)
    denominator = scipy.signal.butter(order, cutoff)[1][::-1]
    stacks = [gain * denominator[:, None, None] for gain in rng.uniform(1, 9, rng.integers(1, 3))]
    vertices = list(map(ppdq.PolynomialMatrix, stacks))
    result = ppdq.polytope_stability(vertices, dt=True, max_cells=MAX_CELLS)
    return checked(result, stacks, [("disk", 0, 1)], 1)


JUDGES = {family.__name__: (partial(polytope, family), 60) for family in _sensitive.FAMILIES}
JUDGES |= {"box": (box, 60), "written_box": (written_box, 60), "filters": (filters, 60)}
