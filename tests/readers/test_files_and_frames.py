"""Every key of a file, label of a frame, axis and time base is used, or refused by name."""

import io
import warnings
from itertools import product

import control as ct
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import control_ppdq as ppdq

pytestmark = pytest.mark.filterwarnings("error")
System = ppdq.ParameterDependentStateSpace
V, H = np.array([20.0, 5, 10]), np.array([2.0, 0, 1])


def stacks(*lengths, n=2, m=1, p=1, seed=0):
    rng = np.random.default_rng(seed)
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}
    return {letter: rng.normal(size=lengths + shape) for letter, shape in shapes.items()}


def grid_last(matrices):
    return {letter: np.moveaxis(M, (-2, -1), (0, 1)) for letter, M in matrices.items()}


def assert_holds(system, matrices, **grid):
    """Compare the system at each point of `grid` with the matrices that were given for it."""
    for index in np.ndindex(*map(len, grid.values())):
        frozen = system.at({name: x[k] for (name, x), k in zip(grid.items(), index, strict=True)})
        for letter, M in matrices.items():
            expected = M[index] if M.ndim > 2 else M
            np.testing.assert_allclose(getattr(frozen, letter), expected, atol=1e-13, strict=True)


def through_mat(variables, **options):
    file = io.BytesIO()
    scipy.io.savemat(file, variables)
    return scipy.io.loadmat(file, **options)


def cells(items, shape=None):
    return np.fromiter(items, dtype=object).reshape(shape or (1, -1))


def struct_array(records):
    array = np.zeros((1, len(records)), dtype=[(key, object) for key in records[0]])
    for k, record in enumerate(records):
        array[0, k] = tuple(record.values())
    return array


def write_v73(group, key, value):
    """Write a variable as MATLAB's ``save -v7.3`` does."""

    def references(items):
        store = group.file.require_group("#refs#")
        found = [write_v73(store, f"r{len(store)}", item).ref for item in items.flat]
        return np.array(found, dtype=h5py.ref_dtype).reshape(items.shape).T

    kind = "double"
    if isinstance(value, dict):
        node, kind = group.create_group(key), "struct"
        for field, item in value.items():
            write_v73(node, field, item)
    elif scipy.sparse.issparse(value):
        node = group.create_group(key)
        node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif isinstance(value, str):
        codes = np.array([[ord(x)] for x in value], dtype=np.uint16)
        node, kind = group.create_dataset(key, data=codes), "char"
    elif (value := np.atleast_2d(value)).dtype.names:
        node, kind = group.create_group(key), "struct"
        for field in value.dtype.names:
            node[field] = references(value[field])
    elif value.dtype == object:
        node, kind = group.create_dataset(key, data=references(value)), "cell"
    elif value.size:
        node = group.create_dataset(key, data=value.T.astype(float))
    else:
        node = group.create_dataset(key, data=np.array(value.shape, dtype=np.uint64))
        node.attrs["MATLAB_empty"] = np.uint8(1)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def through_v73(variables):
    file = h5py.File(io.BytesIO(), "w")
    for key, value in variables.items():
        write_v73(file, key, value)
    return file


LOADERS = {
    "plain": through_mat,
    "squeeze_me": lambda x: through_mat(x, squeeze_me=True),
    "simplify_cells": lambda x: through_mat(x, simplify_cells=True),
    "objects": lambda x: through_mat(x, struct_as_record=False),
    "squeezed objects": lambda x: through_mat(x, struct_as_record=False, squeeze_me=True),
    "h5py": through_v73,
}
loaders = pytest.mark.parametrize("load", LOADERS.values(), ids=LOADERS)


def per_point(matrices):
    return [dict(zip(matrices, row, strict=True)) for row in zip(*matrices.values(), strict=True)]


FORMS = {
    "stacks": lambda M: {"v": V, **grid_last(M)},
    "lower case": lambda M: {"v": V, **{k.lower(): x for k, x in grid_last(M).items()}},
    "1 by N array": lambda M: {"v": V, **{k: x[:, :, None] for k, x in grid_last(M).items()}},
    "cells": lambda M: {"v": V[:, None], **{k: cells(x) for k, x in M.items()}},
    "struct": lambda M: {"plant": {"v": V, **grid_last(M)}},
    "struct beside its grid": lambda M: {"v": V, "plant": grid_last(M)},
    "SamplingGrid": lambda M: {"SamplingGrid": {"v": V}, **grid_last(M)},
    "struct array": lambda M: {"models": struct_array(per_point(M | {"v": V}))},
    "struct array beside its grid": lambda M: {"v": V, "models": struct_array(per_point(M))},
    "cells of structs": lambda M: {"v": V, "models": cells(per_point(M))},
}


@loaders
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sizes", [(2, 1, 1), (1, 1, 1), (4, 2, 1), (2, 1, 4)])
def test_the_forms_of_a_matlab_table(load, form, sizes):
    matrices = stacks(3, **dict(zip("nmp", sizes, strict=True)))
    system = System.from_table("v", load(FORMS[form](matrices) | {"Ts": 0.5}))
    assert_holds(system, matrices, v=V)
    assert system.dt == 0.5


@loaders
@pytest.mark.parametrize("D", [0, np.zeros((0, 0))])
def test_constants_beside_a_stack(load, D):
    A, B, C = stacks(3)["A"], np.array([[0.0], [1]]), np.array([[1.0, 2]])
    file = load({"v": V, **grid_last({"A": A}), "B": B, "C": C, "D": D})
    assert_holds(System.from_table("v", file), {"A": A, "B": B, "C": C, "D": np.zeros((1, 1))}, v=V)


@loaders
@pytest.mark.parametrize("mesh", [None, "ij", "xy"])
def test_a_square_grid(load, mesh):
    matrices = stacks(3, 3)
    v, h = np.meshgrid(V, H, indexing=mesh) if mesh else (V, H)
    stored = {k: M.swapaxes(0, 1) if mesh == "xy" else M for k, M in matrices.items()}
    file = load({"v": v, "h": h, **grid_last(stored)})
    assert_holds(System.from_table(["v", "h"], file), matrices, v=V, h=H)


def test_the_parts_of_a_v73_file():
    matrices = stacks(3, 3)
    file = through_v73({"v": V, "h": H, "c": matrices["D"][..., 0, 0], **grid_last(matrices)})
    grid = {"v": file["v"], "h": file["h"]}
    assert_holds(System.from_table(grid, [file[x] for x in "ABCD"]), matrices, v=V, h=H)
    np.testing.assert_array_equal(ppdq.table(grid, file["A"])(v=20, h=0), matrices["A"][0, 1])
    assert ppdq.table(grid, file["c"])(v=20, h=0) == matrices["D"][0, 1].item()
    taken_out = {key: file[key][()] for key in "vhABCD"}
    with pytest.warns(UserWarning, match="every axis reversed"):
        System.from_table(["v", "h"], {key: taken_out[key] for key in "vhA"})
    assert_holds(System.from_table(["v", "h"], taken_out), matrices, v=V, h=H)


def test_hdf5_without_matlab_marks():
    matrices = {"A": stacks(3, 3)["A"]}
    with h5py.File(io.BytesIO(), "w") as file:
        file["v"], file["h"], file["A"] = V, H, matrices["A"]
        assert_holds(System.from_table(["v", "h"], file), matrices, v=V, h=H)
        del file["v"], file["h"]
        file["v"], file["h"] = V[:, None], H[:, None]
        with pytest.raises(ValueError, match="as it is or with every axis reversed"):
            System.from_table(["v", "h"], file)


@loaders
def test_one_system_in_a_file(load):
    M = stacks(n=3, m=2)
    names = {"InputName": cells(["fuel", "air"]), "OutputName": "speed"}
    E = np.diag([1.0, 2, 4])
    variables = M | names | {"E": scipy.sparse.csc_array(E), "Ts": -1, "InputDelay": [0, 0]}
    for file in (load(variables), load({"sys": variables}), load({"sys": variables})["sys"]):
        system = ppdq.pdss(file)
        np.testing.assert_allclose(
            np.c_[system.A, system.B], np.linalg.solve(E, np.c_[M["A"], M["B"]])
        )
        assert (system.input_labels, system.output_labels) == (["fuel", "air"], ["speed"])
        assert system.dt is True


def test_v73_matrices_as_operands():
    A = stacks()["A"]
    file = through_v73({"A": A, "D": np.zeros((0, 0))})
    np.testing.assert_array_equal(ppdq.pdss(file["A"], D=file["D"]).A, A)
    np.testing.assert_array_equal(ppdq.ParametricMatrix(file["A"])(), A)


LAGS = {"v": V, "A": np.full((3, 1, 1), -2.0), "B": np.ones((3, 1, 1)), "C": np.ones((3, 1, 1))}
PAIR = {"v": V, **stacks(3)}


@pytest.mark.parametrize(
    ("keys", "options", "dt"),
    [
        ({"Ts": 0.1}, {}, 0.1),
        ({"dt": np.full((3, 1, 1), 0.1)}, {"dt": 0.1}, 0.1),
        ({"sample_time": np.float32(0.1)}, {}, 0.1),
        ({"Ts": -1}, {"dt": 0.2}, 0.2),
        ({"dt": np.array(True)}, {}, True),
        ({"Ts": 0}, {}, 0),
        ({"Ts": []}, {"dt": 3}, 3),
    ],
)
def test_the_time_base_of_a_file(keys, options, dt):
    system = System.from_table("v", LAGS | keys, **options)
    assert (system.dt, system.dt is True) == (dt, dt is True)
    assert bool(system.robust_stability()) == (dt == 0)


def test_a_mass_matrix_and_mixed_case():
    file = {"v": V, "A": LAGS["A"], "b": LAGS["B"], "c": LAGS["C"], "E": -V.reshape(3, 1, 1)}
    system = System.from_table("v", file)
    assert system.robust_stability().status == "unstable"
    assert (system.at(8).A.item(), system.at(8).B.item()) == (2 / 8, -1 / 8)


def test_an_axis_may_have_the_name_of_a_matrix():
    matrices = stacks(3)
    assert_holds(System.from_table("a", {"a": V, **matrices}), matrices, a=V)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        (LAGS | {"Ts": 0}, {"dt": 0.1}, "sample"),
        (LAGS | {"Ts": 0.1}, {"dt": 0}, "dt=0.1"),
        (LAGS | {"Ts": 0.1, "dt": 0.2}, {}, "Ts = 0.1 and dt = 0.2"),
        (LAGS | {"Ts": [0.1, 0.1, 0.2]}, {}, "periods 0.1 and 0.2"),
        (LAGS | {"Ts": -2}, {}, "Ts is -2"),
        (LAGS | {"Ts": 0.1, "Ad": LAGS["A"]}, {}, "of 'A' or of 'Ad'"),
        (LAGS | {"fs": 100}, {}, "'fs'"),
        (LAGS | {"InputDelay": 0.3}, {}, "'InputDelay'.*pade"),
        (LAGS | {"E": 1}, {"E": 2}, "E is given twice"),
        (PAIR | {"M": np.eye(2)}, {}, "'M', which may be a mass"),
        ({"v": V, "A": LAGS["A"], "Bu": LAGS["B"]}, {}, "'Bu', but no 'B'"),
        (LAGS | {"D_yu": LAGS["B"]}, {}, "'D_yu', but no 'D'"),
        ({"v": V, "Alon": LAGS["A"]}, {}, "no state matrix.*'Alon'"),
        ({"lon": LAGS, "lat": LAGS}, {}, "each of 'lon', 'lat'"),
        ({"Ts": 1, "sys": LAGS | {"Ts": 2}}, {}, "'Ts', and another value"),
        ({"A": LAGS["A"]}, {}, "no 'v'"),
    ],
)
def test_a_key_that_would_change_the_model_is_refused(file, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        System.from_table("v", file, **options)


def test_other_keys_are_named_in_one_warning(tmp_path):
    extras = {"x0": np.ones((3, 2)), "d": 0.3, "Ac": np.ones((3, 3, 3)), "notes": {"by": "me"}}
    np.savez(tmp_path / "t.npz", **PAIR, **extras, UserData=[], TimeUnit="seconds")
    with np.load(tmp_path / "t.npz") as file, pytest.warns(UserWarning, match="x0") as caught:
        assert_holds(System.from_table("v", file), stacks(3), v=V)
    (warning,) = caught
    assert "holds 'x0', 'd', 'Ac', 'notes', which" in str(warning.message)
    assert warning.filename == __file__
    with pytest.warns(UserWarning, match=r"names.*not used"):
        assert System.from_table("v", PAIR | {"states": ["a.x", "b"]}).state_labels[0] == "x[0]"


def test_the_file_says_where_its_data_belongs():
    assert_holds(System.from_table({"v": sorted(V)}, PAIR), stacks(3), v=V)
    assert_holds(System.from_table({"speed": V}, PAIR), stacks(3), speed=V)
    with pytest.raises(ValueError, match="file has the point v = 20, which the grid lacks"):
        System.from_table({"v": [5, 10, 30]}, PAIR)
    assert ppdq.table("v", {"v": V, "c": H})(20) == 2
    with pytest.raises(ValueError, match="'c', 'd'"):
        ppdq.table("v", {"v": V, "c": H, "d": H})


def test_squeezed_shapes_that_fit_two_ways():
    file = through_mat({"v": V, "A": grid_last(stacks(3))["A"], "B": np.eye(2, 3)}, squeeze_me=True)
    with pytest.raises(ValueError, match=r"B as 2 by 1 with the grid last.*B as a constant 2 by 3"):
        System.from_table("v", file)
    with pytest.raises(ValueError, match=r"A\[i, :, :\] or A\[:, :, i\]"):
        System.from_table("v", through_mat({"v": V, "A": stacks(3, n=3)["A"]}))
    with pytest.raises(ValueError, match="table or coefficients"):
        ppdq.pdss(through_mat({"A": np.ones((2, 2, 2))}))


def test_a_tuple_for_each_point():
    points, one = [1, 2, 3, 4], np.ones((1, 1))
    rows = [(a * one, -one, -one, -one) for a in (-1, 1, -1, -1)]
    for systems in (
        rows,
        dict(zip(points, rows, strict=True)),
        [(r[0].item(), 1, 1, 0) for r in rows],
    ):
        assert System.from_table({"v": points}, systems).at(2).A == 1
    by_matrix = list(zip(*rows, strict=True))
    assert System.from_table({"v": points}, tuple(map(list, by_matrix))).at(2).A == 1
    for systems in (tuple(rows), list(map(list, rows))):
        with pytest.raises(ValueError, match=r"each point.*each matrix|each matrix.*each point"):
            System.from_table({"v": points}, systems)
    smooth = [(-(5 + v / 9) * one, one, 3 * one, 0 * one) for v in points]
    with pytest.warns(UserWarning, match="more smoothly as a stack for each matrix"):
        System.from_table({"v": points}, list(zip(*smooth, strict=True)))


def test_four_state_matrices_are_no_stacks_of_one_state():
    with pytest.raises(TypeError, match=r"pdss\(table"):
        System.from_table({"v": [1, 2], "h": [1, 2]}, [-np.eye(2)] * 4)


def test_systems_without_a_time_base_get_none():
    assert System.from_table({"v": V}, [ct.ss(-1, 1, 1, 0, None)] * 3).dt is None


def test_a_flat_list_has_the_last_axis_fastest():
    def lag(v, h):
        return ct.ss(-v - 10 * h, 1, 1, 0)

    grid = {"v": V, "h": H[:2]}
    flat = [lag(v, h) for v, h in product(*grid.values())]
    assert System.from_table(grid, flat).at(v=5, h=2).A == -25
    v, h = np.transpose(list(product(*grid.values())))
    assert System.from_table({"v": v, "h": h}, flat).at(v=5, h=2).A == -25
    with pytest.warns(UserWarning, match="more smoothly if v does"):
        System.from_table(
            {"v": range(4), "h": range(3)}, [lag(v, h) for h in range(3) for v in range(4)]
        )
    with pytest.raises(ValueError, match=r"v changes fastest.*or h"):
        System.from_table(grid, cells(flat))


# pandas

LINE = pd.DataFrame({"v": [20, 10, 5], "c": [-1.0, 2, 3]})
LONG = pd.DataFrame([(v, h, v + h / 10) for v in V for h in H], columns=["v", "h", "c"]).sample(
    frac=1, random_state=0
)
PIVOT = LONG.pivot(index="v", columns="h", values="c")


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv()), **options)


@pytest.mark.parametrize(
    ("grid", "values"),
    [
        ({"v": LINE.v.unique()}, LINE.groupby("v").c.mean()),
        ({"v": LINE.v}, LINE.groupby("v").c.mean().rename_axis(None)),
        ({"v": LINE.v}, LINE.groupby("v").c.mean().rename_axis("speed")),
        ({"v": LINE.v}, LINE.groupby("v").mean()),
        ({"v": LINE.v}, LINE.groupby("v").mean().T),
        ({"v": LINE.v}, LINE.sort_values("v").c),
        ({"v": LINE.v}, LINE[["c"]]),
        ({"v": LINE.v.to_numpy()[::-1]}, LINE.c[::-1]),
        ({"v": LINE[["v"]].to_numpy()}, LINE[["c"]].to_numpy()),
        ({"v": LINE.convert_dtypes().v}, LINE.convert_dtypes().c),
        ({"v": LINE.convert_dtypes()[["v"]]}, LINE.convert_dtypes()[["c"]]),
        ({"v": LINE.v}, LINE.convert_dtypes().c.array),
        ("v", LINE),
        ("v", LINE.convert_dtypes().set_index("v").c),
        ("v", dict(LINE)),
    ],
)
def test_a_column_is_read_by_its_labels(grid, values):
    np.testing.assert_array_equal(ppdq.table(grid, values)([20, 10, 5]), [-1.0, 2, 3], strict=True)


@pytest.mark.parametrize("grid", [{"v": V, "h": H}, {"h": H, "v": V}, ["h", "v"]])
@pytest.mark.parametrize(
    "values",
    [
        LONG,
        LONG.convert_dtypes(),
        LONG.set_index(["h", "v"]).c,
        LONG.set_index("v"),
        PIVOT,
        PIVOT.T,
        LONG.pivot(index="v", columns="h"),
        through_csv(PIVOT, index_col=0),
    ],
)
def test_two_axes_are_read_by_their_labels(grid, values):
    found = ppdq.table(grid, values)(v=V[:, None], h=H)
    np.testing.assert_allclose(found, V[:, None] + H / 10, strict=True)


def test_frames_without_names_or_labels():
    grid, expected = {"v": V, "h": H + 1}, V[:, None] + H / 10
    bare = pd.DataFrame(expected)
    by_values = pd.DataFrame(expected, V, H + 1).sort_index().T
    for values in (bare, by_values, pd.DataFrame(expected, V).sort_index()):
        np.testing.assert_array_equal(ppdq.table(grid, values)(v=V[:, None], h=H + 1), expected)
    assert ppdq.table({"v": LONG.v, "h": LONG.h}, LONG.c)(v=20, h=1) == 20.1
    vectors = LINE.assign(d=7).set_index("v")
    assert ppdq.table({"v": [5, 10, 20]}, vectors)(20).tolist() == [-1, 7]


@pytest.mark.parametrize(
    ("grid", "values", "message"),
    [
        ({"v": [5, 10, 30]}, LINE.set_index("v").c, "v = 20, which the grid lacks"),
        ({"v": [5, 10, 30]}, LINE.set_index("v").c.rename_axis(None), "index.*points of v"),
        ({"v": [1, 2, 3]}, LINE.set_index("v").c.rename_axis("w"), "index 'w'.*points of v"),
        ({"v": [0, 1, 2]}, LINE.c[::-1], "by label.*by position"),
        ("v", LINE.c, "no index or column named 'v'"),
        ("v", through_csv(LINE), "Unnamed: 0"),
        ("v", LONG.set_index("v").c, "repeats the point v"),
        (["v", "h"], LONG[1:], "nothing at v"),
        (["x", "y"], PIVOT, "no index or column named 'x'"),
        ("v", pd.Series([1, None], [1, 2], dtype="Float64"), "no value at 2"),
    ],
)
def test_labels_that_disagree(grid, values, message):
    with pytest.raises(ValueError, match=message):
        ppdq.table(grid, values)


def test_a_spoilt_header_is_not_read_by_position():
    with pytest.raises(ValueError, match="no numbers"):
        ppdq.table({"v": V, "h": H}, PIVOT.set_axis(["0", "1", "n/a"], axis=1))


def test_labels_that_say_nothing_of_the_points():
    with pytest.warns(UserWarning, match=r"index.*by position"):
        assert ppdq.table({"v": V}, pd.Series(H, ["fast", "slow", "mid"]))(20) == 2


def test_systems_in_frames():
    matrices = stacks(3)
    frame = pd.DataFrame(per_point(matrices | {"v": V, "Ts": [1, 1, 1]}))
    systems = pd.Series([ct.ss(*row.values(), 1) for row in per_point(matrices)], V).sort_index()
    indexed = frame.set_index("v").sort_index()
    columns = tuple(indexed[letter] for letter in "ABCD")
    for grid, data in product([{"v": V}, "v"], [frame, indexed, systems, dict(frame)]):
        assert_holds(system := System.from_table(grid, data), matrices, v=V)
        assert system.dt == 1
    assert_holds(System.from_table({"v": V}, columns), matrices, v=V)
    for data in (frame, systems, {"v": V, "Ts": 1, **matrices}):
        assert_holds(fitted := System.fit(data, parameter="v"), matrices, v=V)
        assert fitted.dt == 1


def test_labelled_matrices():
    M, x, u = stacks(m=2), ["q", "w"], ["f", "g"]
    A, B = pd.DataFrame(M["A"], x, x), pd.DataFrame(M["B"], x, u)
    C, D = pd.DataFrame(M["C"], ["y"], x), pd.DataFrame(M["D"], ["y"], u)
    shuffled = A[x[::-1]], B[::-1], C[x[::-1]], D[u[::-1]]
    rows = {1: (A, B, C, D), 2: (A.loc[x[::-1], x[::-1]], B[u[::-1]], C, D)}
    for system in (
        ppdq.pdss(*shuffled),
        System.from_table("v", rows),
        System.fit(lambda v: shuffled, (1, 2)),
    ):
        for letter, expected in M.items():
            np.testing.assert_allclose(getattr(system.at(2), letter), expected)
        assert (system.state_labels, system.input_labels, system.output_labels) == (x, u, ["y"])
    np.testing.assert_array_equal(ppdq.pdss([A, A[::-1]]).at(1).A, 2 * M["A"])
    np.testing.assert_array_equal(ppdq.table({"v": [1, 2]}, [A, A[::-1]])(2), M["A"])
    with pytest.raises(ValueError, match=r"\[w, z\] where \[q, w\]"):
        ppdq.pdss(A, pd.DataFrame(M["B"], ["w", "z"]))


def test_labelled_matrices_of_second_order():
    q = ["lean", "steer"]
    M, K = pd.DataFrame(np.diag([1.0, 2]), q, q), pd.DataFrame([[3.0, 1], [0, 8]], q, q)
    system = System.from_second_order(M, 1, K.loc[q[::-1], q[::-1]], pd.Series([2.0, 0], q[::-1]))
    np.testing.assert_array_equal(system.A[2:, :2], [[-3, -1], [0, -4]])
    np.testing.assert_array_equal(system.B[2:], [[0], [1]])


def test_labelled_vertices():
    A = pd.DataFrame([[-1, 9], [0, -1]], ["q", "w"], ["q", "w"])
    assert ppdq.polytope_stability([A, A.iloc[::-1, ::-1]])


def test_tables_and_fits_name_what_stands_in_for_their_systems():
    loop = ct.feedback(ppdq.pade(ppdq.parameter("d", (0.5, 1)), 1) * ct.tf(1, [1, 0]))
    for system in (
        System.from_table("d", {d: loop.at(d) for d in (0.5, 1)}),
        System.fit(loop.at, (0.5, 1)),
    ):
        assert "Padé" in repr(system.robust_stability())


def test_a_saved_digital_design_keeps_its_time_base(tmp_path):
    plant = ppdq.pdss([[ppdq.parameter("a", (1, 1.5))]], 1, 1, dt=0.1)
    for design in (plant.output_feedback_polynomial(), plant.observer_polynomial()):
        table = design.tabulate(5)
        np.savez(tmp_path / "t.npz", **table.grid, **table.values)
        with np.load(tmp_path / "t.npz") as file:
            assert System.from_table("a", file).dt == 0.1


# Black boxes


def test_the_time_base_of_a_fit(monkeypatch):
    for model in (lambda v: ct.ss(v / 4, 1, 1, 0), lambda v: ct.tf(1, [1, -v / 4])):
        with pytest.raises(ValueError, match="sample"):
            System.fit(model, (1, 2), dt=0.1)
    assert System.fit(lambda v: {"A": v / 4, "Ts": 0.1}, (1, 2)).robust_stability()
    assert System.fit(lambda v: (np.eye(1) / 4, 1, 1, 0, 0.1), (1, 2)).dt == 0.1
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", 0.1)
    for model in (lambda v: [[v / 4]], lambda v: ([[v / 4]], 1, 1, 0), {1: 0.25, 2: 0.5}):
        assert System.fit(model, (1, 2)).robust_stability().status == "unstable"


def test_a_fit_keeps_its_signals():
    with pytest.raises(ValueError, match="states are named"):
        System.fit(
            {
                v: ct.ss(-np.eye(2), [1, 2], [1, 1], 0, states=x)
                for v, x in [(1, ["a", "b"]), (2, ["b", "a"])]
            }
        )


def test_a_constant_fit_says_nothing_beyond_its_range():
    fitted = System.fit(lambda v: ct.ss(-1 + np.exp(10 * (v - 5)), 1, 1, 0), (0, 1))
    assert fitted.matrices.A.degree == 0
    for system in (
        fitted,
        ct.feedback(fitted, 0.1),
        fitted.sample(0.1),
        fitted.sample(0.1, "tustin"),
    ):
        margin = system.stability_margin()
        assert (margin.lower, margin.upper, margin.verify()) == (1, np.inf, True)
        assert system.robust_stability((0, 10)).status == "undecided"
        assert 6 not in system.stability_domain()
        assert system.worst_case_norm(interval=(0, 10)).upper == np.inf


@pytest.mark.parametrize("offset", [0, 30])
def test_a_fit_allows_for_the_noise_of_finite_differences(offset):
    def update(t, x, u, params):
        return [x[1], -9.81 * np.sin(x[0]) - 0.3 * x[1] * (1 + x[1]) + u[0] + offset * x[0]]

    plant = ct.nlsys(update, states=2, inputs=1)

    def model(angle):
        return ct.linearize(plant, [angle, 0], [9.81 * np.sin(angle) - offset * angle])

    fitted = System.fit(model, (0.1, 1.2))
    assert fitted.robust_stability().status == ("unstable" if offset else "stable")
    assert fitted.matrices.A.degree < 12
    np.testing.assert_allclose(fitted.at(0.7).A, model(0.7).A, rtol=1e-6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        System.fit(model, (0.1, 1.2), tol=1e-13)
    assert "above tol" in str(caught[0].message)


def test_a_formula_made_from_a_frame_is_aligned_by_its_labels():
    k = ppdq.parameter("k", (1, 2))
    A = pd.DataFrame([[-1, 3], [0, -2]], index=["a", "b"], columns=["a", "b"])
    B = pd.Series({"b": 1, "a": 0})
    for system in (ppdq.pdss(k * A, B), ppdq.pdss(A, k * B), ppdq.pdss(k * A, k * B)):
        assert_holds(system, {"A": A.to_numpy(float), "B": np.array([[0.0], [1]])}, k=[1])
    turned = A.loc[["b", "a"], ["b", "a"]]
    np.testing.assert_allclose(ppdq.pdss(A, E=k * turned).at(1).A, np.eye(2))


def test_arrays_taken_out_of_a_v73_file_draw_a_warning():
    c, A = stacks(3, 3)["D"][..., 0, 0], stacks(3, 3)["A"]
    variables = {"v": V, "h": H, "c": c, **grid_last({"A": A})}
    file = through_v73(variables)
    grid = {name: file[name][:] for name in "vh"}
    with pytest.warns(UserWarning, match="every axis reversed"):
        ppdq.table(grid, file["c"][:])
    with pytest.warns(UserWarning, match="every axis reversed"):
        System.from_table(grid, (file["A"][:],))
    assert ppdq.table(grid, file["c"][:].T)(v=20, h=0) == c[0, 1]
    assert ppdq.table(grid, through_mat(variables)["c"])(v=20, h=0) == c[0, 1]
    assert ppdq.table({"v": V[:, None]}, H[:, None])(20) == 2


@pytest.mark.parametrize("item", [([-1], [1, -2]), (-1, [1, -2]), ([-1], [2], 1)])
def test_a_transfer_function_as_a_tuple_is_not_taken_for_matrices(item):
    with pytest.raises(TypeError, match="may be a transfer function"):
        System.from_table("v", {1: item, 2: item})


def test_a_list_of_vectors_of_one_entry_holds_vectors():
    assert ppdq.table({"v": V}, [np.array([h]) for h in H])[0](20) == 2


def test_a_function_may_return_four_numbers():
    system = System.fit(lambda v: (-v, 2, 3, 0, 0.1), (1, 2))
    np.testing.assert_allclose([system.at(2).A.item(), system.at(2).B.item()], [-2, 2])
    assert system.dt == 0.1


def test_row_numbers_that_look_like_the_points_go_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="by label.*by position"):
        damping = ppdq.table({"v": [2, 1, 0]}, LINE.c)
    assert damping(v=2) == LINE.c[0] != damping(v=0)


def test_a_table_of_a_column_still_has_its_first_entry():
    column = ppdq.table({"v": [0, 1]}, [[1], [3]])
    assert (column(v=0.5), column[0](v=0.5)) == (2, 2)
