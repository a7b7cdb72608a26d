"""A design as a look-up table, with a proof for the table itself."""

import pickle
from dataclasses import replace

import cases
import control as ct
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import control_ppdq as ppdq


def spring(k, **options):
    return ppdq.pdss([[0, 1], [k, 0]], [0, 1], **options)


def car():
    v, m = ppdq.parameter("v", (5, 40)), ppdq.parameter("m", (1200, 1800))
    A = [[-1.1e5 / (m * v), -v - 2e4 / (m * v)], [-8 / v, -90 / v]]
    return ppdq.pdss(A, [[6e4 / m], [29]])


@pytest.mark.parametrize("rate", [0, 1, np.inf])
@pytest.mark.parametrize("name", [None, "k"])
def test_the_proof_is_about_the_table(name, rate):
    k = ppdq.parameter() if name is None else ppdq.parameter(name)
    plant = spring(k**2, states=["x", "speed"], inputs="force")
    design = plant.state_feedback_polynomial((0, 2), rate=rate).tabulate(9)
    assert design.stability.verify()
    assert design.stability.rate == rate
    assert design.stability.interval == design.interval == (0, 2)
    gain = RegularGridInterpolator(tuple(design.grid.values()), design.values["K"])([0.3])[0]
    frozen = plant.at(0.3)
    for A in (design.closed_loop.at(0.3).A, design.stability.certificates[0].A(0.3)):
        assert np.allclose(A, frozen.A - frozen.B @ gain, rtol=1e-13)
    block = design.controller()
    assert np.allclose(block.at(0.3).D, -gain)
    assert block.input_labels == ["x", "speed"]
    assert "table of 9 points" in repr(design)
    assert pickle.loads(pickle.dumps(design)).tabulate([2, 0, 1, 0.5, 1.5]).stability.verify()


def test_the_cost_ratio_is_that_of_the_table():
    plant = spring(ppdq.parameter("k", (0, 3)) ** 2)
    design = plant.state_feedback_polynomial().tabulate(2)
    ratios = []
    for k in np.linspace(0, 3, 61):
        K, loop = design.K(k), design.closed_loop.at(k)
        optimum = ct.lqr(plant.at(k), np.eye(2), 1)[1]
        ratios.append(np.trace(ct.lyap(loop.A.T, np.eye(2) + K.T @ K)) / np.trace(optimum))
    assert design.cost_ratio == pytest.approx(max(ratios), rel=1e-2)
    assert max(ratios) > 1.1


def test_a_table_that_fails_between_its_points_is_refused():
    k = ppdq.parameter("k", (-1, 1))
    design = ppdq.pdss(10 * (1 - k**2), 1).state_feedback_polynomial()
    with pytest.raises(ppdq.UnstableError, match=r"2 points.*unstable at k.*more points") as error:
        design.tabulate(2)
    witness, gain = error.value.witness, design.K(np.array([-1, 1])).ravel()
    pole = 10 * (1 - witness.rho**2) - np.interp(witness.rho, [-1, 1], gain)
    assert witness.pole == pytest.approx(pole)
    assert pole > 0
    assert design.tabulate(21).stability.verify(exact=True)


def test_a_table_keeps_the_region():
    region = ppdq.half_plane(-2)
    design = spring(ppdq.parameter("k", (0, 5))).state_feedback_polynomial(region=region)
    assert design.tabulate(11).stability.region == region


def test_a_table_on_a_box_has_the_scheduled_axes_only():
    design = car().state_feedback_polynomial(schedule_on=["v"]).tabulate(8)
    assert list(design.grid) == ["v"]
    assert design.values["K"].shape == (8, 1, 2)
    assert design.stability.verify()
    assert design.interval["m"] == (1200, 1800)
    assert list(design.controller().parameters) == ["v"]
    both = car().state_feedback_polynomial().tabulate({"m": [1200, 1800], "v": 5})
    assert both.values["K"].shape[:2] == tuple(map(len, both.grid.values()))
    assert both.stability.verify()


def test_editing_the_arrays_leaves_the_proved_table_alone():
    design = spring(ppdq.parameter("k", (0, 5))).state_feedback_polynomial().tabulate(3)
    before = design.K(1.0)
    design.values["K"][:], design.grid["k"][:] = 0, 0
    assert (design.K(1.0) == before).all()


def test_a_table_for_a_fit_says_so():
    A = ppdq.PolynomialMatrix(cases.BICYCLE)
    model = ppdq.ParameterDependentStateSpace.fit(
        lambda v: ct.ss(A(v), np.eye(4)[:, 2:], np.eye(4), 0), (2, 6)
    )
    design = model.state_feedback_polynomial().tabulate(11)
    assert design.stability.verify()
    assert "fit" in repr(design.stability)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (1, "count of points"),
        (2.5, "count of points"),
        ([0, 4], "never extrapolates"),
        ([0, 1, 1, 5], "repeated"),
        ({"v": 5}, "scheduled on"),
        (10**9, "too large"),
    ],
)
def test_bad_points(points, message):
    design = spring(ppdq.parameter("k", (0, 5))).state_feedback_polynomial()
    with pytest.raises((ValueError, TypeError), match=message):
        design.tabulate(points)


KINKS = [0, 0.13, 0.37, 0.41, 0.8, 1]


def kinked():
    return spring(ppdq.table({"k": KINKS}, [1, 1.3, 2, 30, 31, 32]), C=[1, 0])


@pytest.mark.parametrize(
    ("call", "count"), [("state_feedback", 6), ("observer", 7), ("output_feedback", 15)]
)
def test_a_count_takes_the_points_of_the_plant(call, count):
    grid = getattr(kinked(), f"{call}_polynomial")(degree=3).tabulate(count).grid["k"]
    assert len(grid) == count
    assert set(KINKS) <= set(grid)
    assert np.diff(grid).max() <= 1 / (count - len(KINKS) + 1)


def test_a_low_count_keeps_the_jump_of_the_plant():
    design = kinked().output_feedback_polynomial()
    assert design.tabulate(4).grid["k"].tolist() == [0, 0.37, 0.41, 1]
    with pytest.raises(ppdq.UnstableError):
        design.tabulate(np.linspace(0, 1, 4))


def test_a_count_stays_within_the_range_of_the_design():
    plant = kinked() * ppdq.parameter("gain", (1, 1.2))
    grid = plant.output_feedback_polynomial({"k": (0.2, 0.9)}).tabulate({"k": 4, "gain": 3}).grid
    assert grid["k"].tolist() == [0.2, 0.37, 0.41, 0.9]
    assert np.allclose(grid["gain"], [1, 1.1, 1.2])


def test_the_points_of_the_plant_outrank_those_of_an_earlier_table():
    fine = kinked().state_feedback_polynomial().tabulate(30)
    assert fine.tabulate(6).grid["k"].tolist() == KINKS


def test_an_estimator_that_fails_between_its_points_is_refused():
    """The gain is next to nothing, so only the interpolated model is at fault."""
    k = ppdq.parameter("k", (0, 1))
    plant = ppdq.pdss([[-1, 4 * k**4], [4 * (1 - k) ** 4, -1]], [0, 1], [1, 0])
    with pytest.raises(ppdq.UnstableError):
        plant.observer_polynomial(RN=1e4).tabulate(2)


def test_gain_table_is_the_table_that_is_proved():
    strength = ppdq.table({"M": [0, 0.9, 1.03, 1.1, 3]}, [1, 1, 0.1, 1, 1])
    design = ppdq.pdss(1, strength, 1).state_feedback_polynomial()
    (gains, points), table = design.gain_table(21), design.tabulate(21)
    assert points == table.grid["M"].tolist()
    np.testing.assert_array_equal(gains, table.values["K"])
    M = np.linspace(0, 3, 3001)
    assert (1 - strength(M) * np.interp(M, points, np.ravel(gains))).max() < 0
    np.testing.assert_array_equal(table.gain_table(21)[0], gains)


def test_gain_table_refuses_a_table_whose_loop_is_unstable():
    design = ppdq.pdss(10 * (1 - ppdq.parameter("k", (-1, 1)) ** 2), 1).state_feedback_polynomial()
    with pytest.raises(ppdq.UnstableError, match="more points"):
        design.gain_table(2)
    # So does a design of release 0.1, which holds no plant.
    with pytest.raises(ppdq.UnstableError):
        replace(design, plant=None, weights=None, schedule_on=()).gain_table(2)


@pytest.mark.parametrize(("dt", "name"), [(0.1, "k"), (True, "k"), (0.1, "dt"), (0, "k")])
@pytest.mark.parametrize("call", ["output_feedback", "observer"])
@pytest.mark.filterwarnings("ignore:The file holds 'L'")
def test_a_saved_table_keeps_its_time_base(tmp_path, call, dt, name):
    plant = ppdq.pdss(ppdq.parameter(name, (1.1, 1.5)), 1, 1, dt=dt)
    table = getattr(plant, f"{call}_polynomial")().tabulate(4)
    assert {M.shape[:-2] for M in table.values.values()} == {(4,)}
    np.savez(tmp_path / "table.npz", **table.grid, **table.values)
    with np.load(tmp_path / "table.npz") as file:
        loaded = ppdq.ParameterDependentStateSpace.from_table([name], file)
    assert (loaded.dt, loaded.dt is True) == (dt, dt is True)
    system = table.estimator if call == "observer" else table.controller
    np.testing.assert_allclose(loaded.at(1.2).A, system.at(1.2).A)


def test_a_parameter_that_is_named_like_an_array_is_pointed_out():
    design = spring(ppdq.parameter("K", (0, 5))).state_feedback_polynomial()
    with pytest.warns(UserWarning, match="'K' names both"):
        design.tabulate(3)


@pytest.mark.parametrize("call", ["state_feedback", "observer", "output_feedback"])
def test_a_design_and_its_table_say_what_they_cover(call):
    plant = ppdq.pdss([[[1.5]], [[0.5]]], 1, 1).sample(0.1, "tustin")
    design = getattr(plant, f"{call}_polynomial")()
    for text in map(repr, (design, design.tabulate(5))):
        assert all(words in text for words in ("discrete time", "default range", "Tustin"))


@pytest.mark.parametrize("points", [None, [-5, 0, 3, 6, 10, 20]])
def test_gains_carry_their_parameter_and_its_range(points):
    plant = ppdq.pdss([0, 1], 1, 1, interval=(0, 10), parameter="v")
    design = plant.output_feedback_polynomial()
    design = design.tabulate(points) if points else design
    for gain in (design.K, design.L):
        weak = ppdq.pdss(-1 + 0.1 * gain).robust_stability()
        assert (weak.status, weak.interval) == ("unstable", (0, 10))
        assert "v = " in repr(weak)
    assert design.controller.parameters == {"v": (0, 10)}


@pytest.mark.parametrize("kind", ["state_feedback", "observer", "output_feedback"])
def test_a_table_for_a_plant_with_no_parameter_claims_no_range(kind, tmp_path):
    plant = ppdq.pdss([[0, 1], [2, 0]], [0, 1], [1, 0])
    design = getattr(plant, f"{kind}_polynomial")()
    proof = design.tabulate(3).stability
    proof.save(path := tmp_path / "proof.json")
    for result in (proof, ppdq.load_result(path)):
        assert "the system has no parameter" in str(result)
        assert "default range" not in str(result)
