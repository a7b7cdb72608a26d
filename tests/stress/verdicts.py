"""Verdicts on small systems of one parameter."""

from functools import partial

import families
import numpy as np
import oracle

import control_ppdq as ppdq


def judge(family, seed):
    """Return the status of one system, or "wrong" if exact arithmetic contradicts it."""
    A = family(np.random.default_rng([seed, families.FAMILIES.index(family)]))
    discrete = family is families.discrete
    result = ppdq.pdss(A, dt=int(discrete)).robust_stability()
    if result.status == "stable":
        holds = oracle.is_stable_on(A, (-1, 1), discrete=discrete) and result.verify()
    elif result.status == "unstable":
        holds = not oracle.is_stable_at(A, result.witness.rho, discrete=discrete)
    elif result.status == "marginal":
        holds = abs(result.region.excess(result.witness.pole)) <= 1e-7 * np.abs(A).max()
    else:
        holds = bool(result.reason)
    return result.status if holds else "wrong"


JUDGES = {family.__name__: (partial(judge, family), 1500) for family in families.FAMILIES}
