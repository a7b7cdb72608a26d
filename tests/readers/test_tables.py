"""Tables, in the forms in which people have them."""

import control as ct
import numpy as np
import pytest
import scipy.io
from scipy.interpolate import RegularGridInterpolator

import control_ppdq as ppdq

rng = np.random.default_rng(0)
V, H = np.array([9.0, 1, 4, 2.5, 7]), np.array([3.0, 2, 0])
STACKS = [rng.normal(size=(5, 3, *shape)) for shape in ((2, 2), (2, 1), (1, 2), (1, 1))]
LINE = [stack[:, 0].copy() for stack in STACKS]
SYSTEMS = [[ct.ss(*(M[i, j] for M in STACKS)) for j in range(3)] for i in range(5)]
ROW = [row[0] for row in SYSTEMS]


def from_table(*arguments, **keywords):
    return ppdq.ParameterDependentStateSpace.from_table(*arguments, **keywords)


def interpolated(stack, *point):
    axes = [V, H][: len(point)]
    ascending = stack[np.ix_(*map(np.argsort, axes))]
    values = RegularGridInterpolator([np.sort(x) for x in axes], ascending)(np.stack(point, -1))
    return values if np.ndim(point[0]) else values[0]


def cells(items, shape):
    array = np.empty(len(items), dtype=object)
    for k, item in enumerate(items):
        array[k] = item
    return array.reshape(shape)


@pytest.mark.parametrize("entry", [np.s_[...], np.s_[..., 0], np.s_[..., 0, 1]])
def test_values_agree_with_scipy(entry):
    stack, v, h = STACKS[0][entry], np.append(rng.uniform(1, 9, 30), V), rng.uniform(0, 3, 35)
    M = ppdq.table({"v": V, "h": H}, stack)
    np.testing.assert_allclose(M(v=v, h=h), interpolated(stack, v, h), atol=1e-14)
    assert M == ppdq.table({"v": V, "h": H}, stack.tolist())
    assert M.parameters == {"v": (1, 9), "h": (0, 3)}
    with pytest.raises(ValueError, match=r"never extrapolates.*h = 3.5"):
        M(v=2, h=3.5)


def assert_interpolates(system, stacks, **point):
    for found, stack in zip(ct.ssdata(system.at(**point)), stacks, strict=True):
        np.testing.assert_allclose(found, interpolated(stack, *point.values()), atol=1e-14)


KEYED = {(v, h): SYSTEMS[i][j] for i, v in enumerate(V) for j, h in enumerate(H)}
TWO_AXES = {
    "nested": SYSTEMS,
    "objects": cells(list(KEYED.values()), (5, 3)),
    "dict": dict(reversed(KEYED.items())),
    "stacks": STACKS,
    "grid last": [np.moveaxis(M, (0, 1), (2, 3)) for M in STACKS],
}


@pytest.mark.parametrize("form", TWO_AXES)
def test_systems_on_two_axes(form):
    assert_interpolates(from_table({"v": V, "h": H}, TWO_AXES[form]), STACKS, v=3.1, h=0.7)


def test_a_dict_needs_names_only():
    assert_interpolates(from_table(("v", "h"), KEYED), STACKS, v=8, h=2.5)
    assert_interpolates(from_table("v", dict(zip(V, ROW, strict=True))), LINE, v=8)


@pytest.mark.parametrize("store", [lambda M: np.moveaxis(M, 0, -1), lambda M: cells(M, (1, 5))])
def test_matlab_files(tmp_path, store):
    scipy.io.savemat(
        tmp_path / "t.mat", {"v": V, **dict(zip("ABCD", map(store, LINE), strict=True))}
    )
    file = scipy.io.loadmat(tmp_path / "t.mat")
    assert_interpolates(from_table("v", file), LINE, v=3)
    assert_interpolates(from_table({"v": file["v"]}, [file[x] for x in "ABCD"]), LINE, v=3)
    assert ppdq.table({"v": file["v"]}, file["A"]) == ppdq.table({"v": V}, LINE[0])


def test_numpy_files(tmp_path):
    np.savez(tmp_path / "t.npz", v=V, h=H, **dict(zip("ABCD", STACKS, strict=True)))
    with np.load(tmp_path / "t.npz") as file:
        assert_interpolates(from_table(["v", "h"], file), STACKS, v=3, h=1)


def test_linearizations_keep_their_names_and_time_base():
    plant = ct.nlsys(lambda t, x, u, _: x**2 / 4 + u, states=["x"], inputs=["f"], dt=0.1)
    systems = [ct.linearize(plant, x, 0, copy_names=True) for x in (0, 1)]
    system = from_table({"x": [0, 1]}, systems, name="plant")
    assert (system.dt, system.input_labels, system.name) == (0.1, ["f"], "plant")
    assert system.robust_stability().verify()
    with pytest.raises(ValueError, match="use sample"):
        from_table({"v": V}, ROW, dt=0.1)


def test_stable_points_do_not_make_a_stable_table():
    A = np.array([[[-1, 9], [0, -1]], [[-1, 0], [9, -1]]])
    witness = from_table({"p": [0, 1]}, [A]).robust_stability().witness
    assert np.linalg.eigvals(A[0] + witness.rho * (A[1] - A[0])).real.max() > 0


SQUARE = np.asfortranarray(rng.normal(size=(3, 3, 3)))


@pytest.mark.parametrize(
    ("points", "systems", "message"),
    [
        ([1, 2, 1], ROW[:3], "repeats the point v = 1"),
        ([1, np.nan], ROW[:2], "grid of v holds NaN"),
        (np.ones((2, 2)), ROW[:4], "meshgrid"),
        ([1, 2], ROW, "2 points of v, but systems has 5"),
        ([1, 2], {1: ROW[0]}, "nothing at v = 2"),
        ([1], {1: ROW[0], 2: ROW[1]}, "which the grid lacks"),
        ([1, 2], [ROW[0], ct.ss(-1, 1, 1, 0)], "differ in size.*at v = 2"),
        ([1, 2], [ROW[0], ct.ss(*ct.ssdata(ROW[1]), 0.1)], "time base"),
        ([1, 2], [ROW[0], ct.ss(ROW[1], states=["b", "a"])], "states are named"),
        ([1, 2], [ROW[0], ct.tf(1, [1, 1])], "TransferFunction at v = 2"),
        ([1, 2], [ct.ss(-1, 1, 1, 0), ct.ss(np.nan, 1, 1, 0)], "A at v = 2.0 holds NaN"),
        (V, [LINE[0] * 1j], "complex"),
        ([1, 2, 3], LINE, r"has shape \(3,\), but A has shape \(5, 2, 2\)"),
        ([1, 2], [[np.eye(2), np.eye(3)]], "one size"),
        ([1, 2, 3], [SQUARE], "first or last"),
        (V, LINE[0], r"pdss\(table"),
    ],
)
def test_a_faulty_table_names_the_cause(points, systems, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_table({"v": points}, systems)


def test_another_stack_settles_a_shape_that_fits_both_ways():
    system = from_table({"v": [1, 2, 3]}, (SQUARE, np.ones((3, 1, 3)), np.ones((2, 3, 3))))
    assert np.array_equal(system.at(2).A, SQUARE[:, :, 1])


def test_a_square_stack_that_is_smooth_along_its_last_axis_warns(recwarn):
    points = [3, 1, 4, 2]
    models = [np.eye(4, k=1) - (5 + v / 4) * np.eye(4) for v in points]
    for stack in (np.stack(models), list(np.dstack(models))):
        ppdq.table({"v": points}, stack)
    assert not recwarn
    with pytest.warns(UserWarning, match="If the grid is last"):
        ppdq.table({"v": points}, np.dstack(models))
