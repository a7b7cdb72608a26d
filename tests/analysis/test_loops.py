"""The short cuts of interpolation: a stiff loop's right-hand side, and a table's low degree."""

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.analysis.stability import _interpolation

GAINS = (0.6, 20)


def regulator(weight, dt=0):
    """Return A and BK for six lightly damped modes over three decades, and two inputs."""
    rng = np.random.default_rng(0)
    w = np.geomspace(1, 1e3, 6)
    A = np.block([[np.zeros((6, 6)), np.eye(6)], [-np.diag(w**2), -np.diag(0.02 * w)]])
    B = np.vstack([np.zeros((6, 2)), rng.normal(size=(6, 2))])
    plant = ct.ss(A, B, np.eye(12), 0)
    K = ct.lqr(plant, np.eye(12), weight * np.eye(2))[0]
    plant = ct.c2d(plant, dt) if dt else plant
    return plant.A, plant.B @ K


@pytest.fixture
def by_identity(monkeypatch):
    """Return a function that gives the verdict with the identity as the right-hand side."""

    def verdict(system, interval):
        with monkeypatch.context() as patch:
            patch.setattr(_interpolation, "loop_of", lambda claim: None)
            return system.robust_stability(interval)

    return verdict


@pytest.mark.parametrize("weight", [1e-4, 1e-3])
@pytest.mark.parametrize("name", [None, "g"])
@pytest.mark.parametrize(
    ("offset", "slope", "interval"),
    [(0, 1, GAINS), (0, -1, (-20, -0.6)), (10.3, 9.7, (-1, 1)), (10.3, -9.7, (-1, 1))],
)
def test_one_piece_proves_a_regulator_however_its_gain_is_written(
    by_identity, weight, name, offset, slope, interval
):
    A, BK = regulator(weight)
    rho = ppdq.parameter(name) if name else ppdq.parameter()
    system = ppdq.pdss(A - offset * BK - rho * (slope * BK))
    (certificate,) = system.robust_stability(interval).certificates
    assert certificate.verify()
    assert len(by_identity(system, interval).certificates) > 1


def test_a_sampled_loop_takes_fewer_pieces(by_identity):
    A, BK = regulator(1e-4, dt=1e-5)
    system = ppdq.pdss([A, -BK], dt=1e-5)
    result = system.robust_stability(GAINS)
    assert result.verify()
    assert len(result.certificates) < len(by_identity(system, GAINS).certificates)


@pytest.mark.parametrize(
    ("low", "status"), [(0.2, "unstable"), (0.5 - 1e-6, "unstable"), (0.5 + 1e-6, "stable")]
)
def test_the_gain_margin_is_met_from_both_sides(low, status):
    """As Q tends to 0, the regulator mirrors an unstable pole, and has a margin of one half."""
    A = np.diag([1.0, *-np.geomspace(0.1, 1e3, 9)])
    BK = np.outer(np.ones(10), 2 * np.eye(10)[0])
    result = ppdq.pdss([A, -BK]).robust_stability((low, 20))
    assert result.status == status
    assert result.witness.rho < 0.5 if result.witness else result.verify()


def test_a_loop_that_is_unstable_at_high_gain_only():
    """Ten equal lags lose stability at the gain sec(π/10)^10."""
    A, BK = np.eye(10, k=-1) - np.eye(10), np.eye(10, k=9)
    limit = np.cos(np.pi / 10) ** -10
    system = ppdq.pdss([A, -BK])
    assert system.robust_stability((0, 0.999 * limit)).status == "stable"
    assert system.robust_stability((0, 1.001 * limit)).witness.rho >= limit


def test_the_cells_of_a_table_take_a_low_degree_where_that_serves():
    stiffness = [1, 1.1, 1.2, 3, 3.1]
    A = [[[0, 1], [-k, -0.5]] for k in stiffness]
    result = ppdq.pdss(ppdq.table({"v": np.arange(5.0)}, np.array(A))).robust_stability()
    assert result.verify()
    assert result.certificates[0].degree == result.certificates[-1].degree == 2
