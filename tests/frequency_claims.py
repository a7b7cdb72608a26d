"""Claims about loops that are given by their matrices, and cells that need no search."""

import math
from itertools import pairwise

import numpy as np

from control_ppdq.core._box import Box
from control_ppdq.formula import _graph
from control_ppdq.formula._channels import Delay
from control_ppdq.formula._matrix import Matrices, read_matrix
from control_ppdq.proof.frequency._certificate import FrequencyCertificate
from control_ppdq.proof.frequency._claim import FrequencyClaim
from control_ppdq.proof.frequency._lft import Cell, Patch, lft_of
from control_ppdq.system._adapter import model_of


def matrix(value):
    return read_matrix(value, "M", as_formula=True)


def delay(length):
    return Delay(_graph.parameter(length) if isinstance(length, str) else matrix([[length]]).node)


def loop(A, *channels, B=None, C=None, D=((0.0,),), over=None, **fields):
    """Return the claim about an `A` that has `channels` after its states, `over` named ranges."""
    n = matrix(A).shape[0]
    B, C = np.zeros((n, 1)) if B is None else B, np.zeros((1, n)) if C is None else C
    over = over or {"rho": (0.0, 0.0)}
    box = Box(tuple(tuple(map(float, side)) for side in over.values()), tuple(over))
    return FrequencyClaim(Matrices(*map(matrix, (A, B, C, D))), box, channels, **fields)


def claim_on(system, **fields):
    model = model_of(system)
    return FrequencyClaim(model.matrices, model.box, model.channels, scope=model.scope, **fields)


def cell(lft, band, *scalings, ranges=None, discs=None):
    """Return a cell with constant `scalings`, by default I. Delays are discs on the tail only."""
    discs = (band[1] == math.inf,) * len(lft.delays) if discs is None else discs
    scalings = scalings or [np.eye(channel.copies) for channel in lft.channels]
    patch = Patch(band, ranges or lft.ranges(lft.claim.box), discs)
    return Cell(patch, tuple(np.array([np.atleast_2d(X)] * 2, complex) for X in scalings))


def certificate(claim, *scalings, cuts=(1.0,), **options):
    """Return cells with the same scalings, which meet at the frequencies `cuts`."""
    lft, bands = lft_of(claim), pairwise([0.0, *cuts, math.inf])
    return FrequencyCertificate(tuple(cell(lft, x, *scalings, **options) for x in bands), claim)
