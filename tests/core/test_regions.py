"""Pole regions against their defining inequalities."""

import pickle

import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq import disk, half_plane, sector

POLES = np.random.default_rng(0).uniform(-5, 5, (500, 2)) @ [1, 1j]
LEFT, NEAR, DAMPED = POLES.real < -1, abs(POLES + 2) < 2.5, -POLES.real / abs(POLES) > 0.6


@pytest.mark.parametrize(
    ("region", "inside"),
    [
        (half_plane(-1), LEFT),
        (disk(-2, 2.5), NEAR),
        (sector(0.6), DAMPED),
        (sector(0), POLES.real < 0),
        (sector(0.6) & disk(-2, 2.5) & half_plane(-1), LEFT & NEAR & DAMPED),
    ],
    ids=lambda value: repr(value) if isinstance(value, ppdq.Region) else "",
)
def test_membership_and_copies(region, inside):
    assert [pole in region for pole in POLES] == inside.tolist()
    np.testing.assert_array_equal(region.excess(POLES) < 0, inside)
    assert eval(repr(region), vars(ppdq).copy()) == pickle.loads(pickle.dumps(region)) == region


def test_regions_are_open():
    assert -1 not in half_plane(-1)
    assert 1j not in disk(0, 1)
    assert 0 not in sector(0.5)


def test_intersection_ignores_order_and_repeats():
    a, b = half_plane(-1), disk(0, 3)
    assert len({a & b, b & a, a & b & a}) == 1


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: half_plane(np.nan), ValueError, "abscissa"),
        (lambda: disk(1j, 1), TypeError, "center"),
        (lambda: disk(0, 0), ValueError, "radius"),
        (lambda: sector(45), ValueError, "cos"),
        (lambda: half_plane(-1) & disk(0, 1), ValueError, "empty"),
        (lambda: ppdq.pdss(-1).robust_stability(region=-1), TypeError, "half_plane"),
        (lambda: ppdq.pdss(0.5, dt=1).robust_stability(region=sector(0.5)), ValueError, "disk"),
    ],
)
def test_errors(make, error, message):
    with pytest.raises(error, match=message):
        make()
