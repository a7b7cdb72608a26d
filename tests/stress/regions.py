"""Verdicts on half-planes, disks, sectors and their intersections, with one parameter."""

from functools import partial

import numpy as np
import oracle
import region_oracle

import control_ppdq as ppdq

from . import _sensitive


def judge(family, seed):
    """Return the status of one system, or "wrong" if exact arithmetic contradicts it."""
    rng = np.random.default_rng([seed, _sensitive.FAMILIES.index(family)])
    (first, last), shapes, speed = _sensitive.problem(rng, family, 2)
    A = np.array([first, last - first])
    result = ppdq.pdss(A).robust_stability((0, 1), region=_sensitive.region(shapes))
    p = oracle.characteristic(A)
    if result.status == "stable":
        holds = region_oracle.is_inside_on(p, shapes, (0, 1)) and result.verify()
    elif result.witness is not None:
        holds = _sensitive.witness_holds(result, p, shapes, speed, result.witness.rho)
    else:
        holds = bool(result.reason)
    return result.status if holds else "wrong"


JUDGES = {family.__name__: (partial(judge, family), 200) for family in _sensitive.FAMILIES}
