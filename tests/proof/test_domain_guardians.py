"""The exact route of a domain, against closed forms and against computed poles."""

import numpy as np
import pytest
from flint import fmpq, fmpz_poly

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.core._shapes import Disk, HalfPlane, Sector
from control_ppdq.proof._lyapunov import StabilityClaim
from control_ppdq.proof.algebra._real_roots import real_roots
from control_ppdq.proof.domain._blocks import blocks_of
from control_ppdq.proof.domain._guardian import Guardians
from control_ppdq.regions import Region

rho, v, inf = ppdq.parameter(), ppdq.parameter("v"), np.inf
LEFT = HalfPlane(0.0)


def sides(A, shape=LEFT, interval=(-inf, inf), count=99):
    claim = StabilityClaim(ppdq.pdss(A).matrices.A, Box.of(interval), Region((shape,)))
    (block,) = blocks_of(claim)
    matrix, shape, _ = block.exact_form(interval)
    return Guardians(matrix, shape).sides([interval], count)


@pytest.mark.parametrize(
    ("A", "shape", "interval", "stable"),
    [
        ([[0, 1, 0], [0, 0, 1], [-rho, -2, -3]], LEFT, (-inf, inf), [(0, 6)]),
        ([[rho / 4]], Disk(0.0, 1.0), (-inf, inf), [(-4, 4)]),
        ([[0, 1], [-rho, -1]], Sector(0.6), (-inf, inf), [(0, 1 / 1.44)]),
        ([[-3 / v]], Disk(-1.0, 2.0), (0, inf), [(1, inf)]),
        ([[rho - 0.375]], HalfPlane(-1.0), (-inf, inf), [(-inf, -0.625)]),
    ],
)
def test_known_domains(A, shape, interval, stable):
    np.testing.assert_allclose(sides(A, shape, interval).stable, stable, rtol=1e-14)


def test_a_pole_that_touches_the_boundary_leaves_an_unstable_point():
    touching = [[-((rho - 0.25) ** 2)]]
    assert sides(touching) == (((-inf, 0.25), (0.25, inf)), ((0.25, 0.25),))
    assert sides(touching, interval=(0.25, 1)) == (((0.25, 1),), ((0.25, 0.25),))
    assert sides(touching, interval=(0.5, 1)) == (((0.5, 1),), ())


def test_only_all_factors_show_stability():
    # The poles are ρ - 1 and -ρ - 3.
    A = [[-2, rho + 1], [rho + 1, -2]]
    assert sides(A).stable == ((-3, 1),)
    some = sides(A, count=1)
    assert some.stable == ()
    assert some.unstable in [((1, inf),), ((-inf, -3),)]


@pytest.mark.parametrize(
    ("n", "shape", "is_quotient"),
    [(13, LEFT, False), (13, Disk(-3.0, 3.0), False), (7, Sector(0.6), False), (13, LEFT, True)],
)
def test_interpolated_guardians_agree_with_computed_poles(n, shape, is_quotient):
    random = np.random.default_rng(0)
    A0, A1 = np.round(random.uniform(-1, 1, (2, n, n)) * [[[1]], [[2]]]) / 4
    # A complex pair crosses first, which only Hurwitz's determinant shows.
    A0, A1[:2, :2] = A0 - 3 * np.eye(n), [[4, 3], [-3, 4]]
    A = A0 + A1 / v if is_quotient else [A0, A1]
    ((low, high),) = sides(A, shape, (0, inf)).stable
    end = low if is_quotient else high
    poles = np.linalg.eigvals(A0 + A1 * (1 / end if is_quotient else end))
    assert abs(shape.excess(poles).max()) < 1e-12
    assert poles[np.argmax(shape.excess(poles))].imag


@pytest.mark.parametrize(
    "roots",
    [[0, -3, 5], [1, 2, 3, 4, 8], [fmpq(9, 8), fmpq(10, 8), fmpq(11, 8)], [1, 1, 2**80], [7]],
)
def test_every_real_root_is_found(roots):
    p = fmpz_poly([1, 0, 1])
    for root in map(fmpq, roots):
        p *= fmpz_poly([-root.p, root.q])
    assert set(real_roots(p, [(-inf, inf)])) == {int(x.p) / int(x.q) for x in map(fmpq, roots)}
