"""Random programs that build a model as users do, and the two worlds in which they run.

A program is plain source text, so that a failure can be read and pasted. It ends by setting ``G``.
In the world of numbers its names are python-control's; in that of parameters, this library's.
"""

import io
import pickle
from functools import partial

import control as ct
import h5py
import numpy as np
import pandas as pd
import scipy.io
import sympy
from scipy.interpolate import RegularGridInterpolator

import control_ppdq as ppdq

System = ppdq.ParameterDependentStateSpace
# Only the range of `a` lies within the default one, so a default that wins shows elsewhere.
RANGES = {"a": (0.25, 1.0), "b": (2.0, 5.0), "p": (1.0, 3.0), "q": (0.5, 4.0)}
GRIDS = {"v": [20.0, 5.0, 10.0], "h": [1.0, 3.0, 2.0]}
RANGES |= {name: (min(points), max(points)) for name, points in GRIDS.items()}
PERIOD = 0.1

# Each rule is a template. A capital word in braces is filled by a rule of that kind.
RULES = {
    "NUMBER": [
        "a",
        "b",
        "{CONSTANT}",
        "polynomial('p')",
        "polynomial('q')",
        "lookup('v', {SEED}, {VECTOR_FORM})",
        "lookup2({SEED}, {PLANE_FORM})",
        "({NUMBER} + {NUMBER})",
        "({NUMBER} - {CONSTANT})",
        "({NUMBER} * {NUMBER})",
        "({NUMBER} / b)",
        "(({NUMBER}) ** 2)",
        "np.sin(a * {NUMBER})",
        "np.sqrt(b + a)",
        "np.polyval([{CONSTANT}, 1, {CONSTANT}], a)",
        "abs({NUMBER} - a)",
        "(np.maximum({NUMBER}, a) - np.minimum(b, {NUMBER}))",
        "np.clip(a * {NUMBER}, -0.5, b)",
        "np.interp(a * {NUMBER}, [-1, 0, 0.5, 2], [1, {CONSTANT}, 0, 2])",
        "np.hypot({NUMBER}, b)",
        "np.arctan2(a - 0.6, {NUMBER})",
        "np.arcsin(a) * np.arccos(np.sin(b * {NUMBER}) / 2)",
        "np.sinh(a) / np.cosh(np.sin(b * {NUMBER}))",
        "abs(a * {NUMBER}) ** 0.7 / b ** a",
        "called({SEED}, 12 + 7 * np.sin(a * {NUMBER}), np.clip(b - a, 1, 3))",
        "np.trace({MATRIX})",
        "{MATRIX}[0, 1]",
    ],
    "MATRIX": [
        "array({SEED})",
        "(array({SEED}) * {NUMBER})",
        "({NUMBER} * np.eye(2))",
        "np.array([[{NUMBER}, 1], [0, {NUMBER}]])",
        "np.diag([a, b])",
        "np.clip(abs(b * array({SEED})), a, 2)",
        "np.block([[a * np.ones((1, 1)), np.ones((1, 1))], [b * np.ones((1, 2))]])",
        "np.outer([a, 1], [1, b])",
        "np.kron(a * np.eye(2), [[{CONSTANT}]])",
        "np.vstack([{MATRIX}[1], {MATRIX}[0]])",
        "({MATRIX} + {MATRIX})",
        "({MATRIX} - {MATRIX}.T)",
        "({MATRIX} @ {MATRIX})",
        "({MATRIX} * {MATRIX})",
        "((a * array({SEED})) ** 2)",
        "((np.matrix(array({SEED})) * a) ** 2)",
        "((np.matrix(array({SEED})) * b) * np.matrix(array({SEED})))",
        "np.linalg.solve(b * np.eye(2) + np.tri(2), {MATRIX})",
        "np.linalg.matrix_power(b * array({SEED}), 2)",
        "shifted_in_place(a * array({SEED}), {CONSTANT})",
        "scaled_through_an_alias(b * array({SEED}), {CONSTANT})",
        "filled({NUMBER}, {NUMBER})",
        "state_matrix(ss([[{NUMBER}, 1], [0, -1]], B, C, 0))",
    ],
    "SYSTEM": [
        "ss({MATRIX}, B, C, 0, dt=dt)",
        "ss({MATRIX}, {MATRIX}[:, :1], C, {NUMBER} / 64, dt=dt)",
        "ss(frame({SEED}) * a, B, C, 0, dt=dt)",
        "ss(b * frame({SEED}), B, C, 0, dt=dt)",
        "built_then_changed(a * array({SEED}), dt)",
        "symbolic({SEED}, dt)",
        "tf([{NUMBER}], [1, {NUMBER}, 2], dt)",
        "tf([1, {NUMBER}], [b, 1, {NUMBER}], dt)",
        "tabulated('v', {SEED}, dt, {FILE_FORM})",
        "tabulated('vh', {SEED}, dt, {FILE_FORM})",
        "(a * {LTI})",
        "({LTI} + b)",
        "({SYSTEM} * {SYSTEM})",
        "({SYSTEM} + {SYSTEM})",
        "({SYSTEM} - {LTI})",
        "(ct.ss({LTI}) * {SYSTEM})",
        "({SYSTEM} * gain({NUMBER}))",
        "(gain({NUMBER}) + {SYSTEM})",
        "(-{SYSTEM} / b)",
        "ct.series({SYSTEM}, {SYSTEM})",
        "ct.parallel({SYSTEM}, {LTI})",
        "ct.feedback({SYSTEM}, {LTI})",
        "ct.feedback({SYSTEM} * {LTI}, sign=1)",
        "ct.append({SYSTEM}, {SYSTEM})[1, 1]",
        "in_a_diagram({SYSTEM}, {LTI})",
        "copied({SYSTEM})",
    ],
    "LTI": ["ct.tf([{CONSTANT}], [1, 0.5], dt)", "ct.ss(-0.25, 1, {CONSTANT}, 0, dt)"],
    "CONSTANT": ["0.5", "2", "-1.5", "np.float64(0.3)"],
    "VECTOR_FORM": ["'list'", "'column'", "'grouped'", "'nullable'"],
    "PLANE_FORM": ["'array'", "'pivot'", "'stacked'"],
    "FILE_FORM": ["'systems'", "'npz'", "'mat'", "'squeezed'", "'simplified'", "'hdf5'"],
}
ENDINGS = [
    "dt = 0\nG = {SYSTEM}",
    f"dt = {PERIOD}\nG = {{SYSTEM}}",
    f"dt = 0\nG = ct.c2d({{SYSTEM}}, {PERIOD}, 'tustin')",
    f"dt = 0\nG = ct.c2d({{SYSTEM}}, {PERIOD})",
    f"dt = {PERIOD}\nG = {{SYSTEM}} * gain(a)\nG += {{LTI}}",
]


# Expressions in the variable s, which may be z. P and C are blocks that may occur several times.
TERM_RULES = {
    "TERM": [
        "s",
        "{GAIN}",
        "({GAIN} * s + {GAIN})",
        "(s**2 + s * {GAIN} + {GAIN})",
        "({GAIN} / (s + {GAIN}))",
        "lti",
        "pid({GAIN}, {GAIN}, {GAIN})",
        "pid({GAIN}, 0, {GAIN}, {GAIN})",
        "({TERM} + {TERM})",
        "({TERM} - 3 * {TERM})",
        "({TERM} * {TERM})",
        "({TERM} / {TERM})",
        "(-{TERM})",
        "({TERM} ** 2)",
        "({TERM} ** -1)",
        "feedback({TERM} * s**0, {TERM})",
    ],
    "LOOP": [
        "{TERM}",
        "{TERM} * {TERM}",
        "{TERM} * delayed / (s + {GAIN}) * {TERM}",
        "P * C / (1 + P * C)",
        "P / (1 + {GAIN} * P * C) * {TERM}",
        "C / (C * {TERM} * P + {GAIN})",
        "(1 - 3 * P * C) ** -1 * P * C",
        "np.linalg.inv(np.eye(2) + M * C) @ (M * C)",
        "np.array([[P, {TERM}], [2 * P, {GAIN}]]) / (s + {GAIN})",
    ],
    "GAIN": ["a", "b", "(a / b)", "np.sqrt(b)", "0.7", "2", "np.float64(1.3)"],
}
TERM_ENDINGS = ["P = {TERM} / (s + 0.4)\nC = {TERM} * s**0\nG = ({LOOP}) * s**0"]


def written(rng, depth=3, all_rules=RULES, endings=ENDINGS):
    """Return a random program."""

    class Filler(dict):
        def __init__(self, depth):
            self.depth = depth

        def __missing__(self, kind):
            if kind == "SEED":
                return rng.integers(100)
            rules = all_rules[kind]
            if self.depth <= 0:
                rules = [rule for rule in rules if not any(x in rule for x in (kind, "{MATRIX"))]
            return rules[rng.integers(len(rules))].format_map(Filler(self.depth - 1))

    return endings[rng.integers(len(endings))].format_map(Filler(depth - 1))


# What is the same code in both worlds


def array(seed, *grid):
    return np.random.default_rng(seed).integers(-8, 9, (*grid, 2, 2)) / 8


def shifted_in_place(M, shift):
    def shift_by(matrix):
        matrix += shift * np.eye(2)

    shift_by(M)
    return M


def scaled_through_an_alias(M, factor):
    alias = M
    alias *= factor
    return M


def filled(x, y):
    M = np.zeros((2, 2), dtype=float if isinstance(x + y, float | int) else object)
    M[0, 1], M[1, 0] = x, y
    M[1, 0] -= 1
    return M


def built_then_changed(ss, M, dt):
    system = ss(M, B, C, 0, dt=dt)
    M -= np.eye(2)
    return system


def in_a_diagram(interconnect, first, second):
    return interconnect(
        [first, ct.ss(second)], [[(1, 0), (0, 0)]], inplist=[(0, 0)], outlist=[(1, 0)]
    )


B, C = np.array([[0.5], [1.0]]), np.array([[1.0, -0.25]])
COMMON = {
    "np": np,
    "ct": ct,
    "B": B,
    "C": C,
    "array": array,
    "frame": lambda seed: pd.DataFrame(array(seed)),
    "shifted_in_place": shifted_in_place,
    "scaled_through_an_alias": scaled_through_an_alias,
    "filled": filled,
}


def stacks(names, seed):
    """Return A, B, C and D on the grid of `names`, with its axes first."""
    shape = [len(GRIDS[name]) for name in names]
    A, other = array(seed, *shape), array(seed + 1, *shape)
    return A, other[..., :1], other[..., :1, :], other[..., 1:, 1:] / 64


def vector(seed):
    return array(seed, 3)[:, 0, 0]


def plane(seed):
    return array(seed, 3, 3)[..., 0, 0]


# The world of numbers


def numbers(point):
    def interpolated(names, values, point=point):
        order = np.ix_(*(np.argsort(GRIDS[name]) for name in names))
        axes = [sorted(GRIDS[name]) for name in names]
        return RegularGridInterpolator(axes, values[order])([point[name] for name in names])[0]

    def ss(*matrices, dt=0):
        return ct.ss(*(np.array(M, dtype=float) for M in matrices), dt)

    return COMMON | {
        "a": point["a"],
        "b": point["b"],
        "polynomial": point.get,
        "lookup": lambda name, seed, form: float(interpolated(name, vector(seed))),
        "lookup2": lambda seed, form: float(interpolated("vh", plane(seed))),
        "called": lambda seed, v, h: float(interpolated("vh", plane(seed), {"v": v, "h": h})),
        "ss": ss,
        "tf": ct.tf,
        "gain": lambda value: ct.ss([], [], [], value),
        "state_matrix": lambda system: system.A,
        "symbolic": lambda seed, dt: ss(array(seed) * point["b"], B, C, 0, dt=dt) * point["b"],
        "tabulated": lambda names, seed, dt, form: ss(
            *(interpolated(names, M) for M in stacks(names, seed)), dt=dt
        ),
        "built_then_changed": partial(built_then_changed, ss),
        "in_a_diagram": lambda *parts: ct.ss(in_a_diagram(ct.interconnect, *map(ct.ss, parts))),
        "copied": lambda system: system,
    }


# The world of parameters


def polynomial(name):
    return ppdq.pdss([0, 1], interval=RANGES[name], parameter=name).matrices.A[0, 0]


def lookup(name, seed, form):
    data = pd.DataFrame({name: GRIDS[name], "y": vector(seed)})
    values = {
        "list": lambda: data.y.tolist(),
        "column": lambda: data[["y"]].to_numpy(),
        "grouped": lambda: data.groupby(name).y.mean(),
        "nullable": lambda: data.y.astype("Float64"),
    }[form]()
    return ppdq.table({name: data[name].unique()}, values)


def lookup2(seed, form):
    index = pd.MultiIndex.from_product(GRIDS.values(), names=list(GRIDS))
    data = pd.Series(plane(seed).ravel(), index, name="y").reset_index()
    values = {
        "array": lambda: plane(seed),
        "pivot": lambda: data.pivot(index="h", columns="v", values="y"),
        "stacked": lambda: data.groupby(["h", "v"]).y.mean(),
    }[form]()
    return ppdq.table(GRIDS, values)


def symbolic(seed, dt):
    """A SymPy symbol has no range of its own, so it takes that of the parameter of its name."""
    A = sympy.Matrix(array(seed)) * sympy.Symbol("b")
    return ppdq.pdss(A, B, C, 0, dt=dt) * ppdq.parameter("b", RANGES["b"])


def tabulated(names, seed, dt, form):
    grid = {name: GRIDS[name] for name in names}
    matrices = dict(zip("ABCD", stacks(names, seed), strict=True))
    if form == "systems":
        systems = np.empty(matrices["A"].shape[:-2], dtype=object)
        for index in np.ndindex(systems.shape):
            systems[index] = ct.ss(*(M[index] for M in matrices.values()), dt)
        return System.from_table(grid, systems)
    file = io.BytesIO()
    if form == "npz":
        np.savez(file, **grid, **matrices, dt=dt)
        file.seek(0)
        return System.from_table(tuple(names), np.load(file))
    as_in_matlab = {key: np.moveaxis(M, (-2, -1), (0, 1)) for key, M in matrices.items()}
    as_in_matlab |= {key: np.atleast_2d(x) for key, x in (grid | {"Ts": float(dt)}).items()}
    if form == "hdf5":
        with h5py.File(file, "w") as saved:
            for key, value in as_in_matlab.items():
                saved[key] = value.T
                saved[key].attrs["MATLAB_class"] = np.bytes_("double")
        with h5py.File(file) as saved:
            return System.from_table(tuple(names), saved)
    scipy.io.savemat(file, as_in_matlab)
    options = {"squeezed": {"squeeze_me": True}, "simplified": {"simplify_cells": True}}
    return System.from_table(tuple(names), scipy.io.loadmat(file, **options.get(form, {})))


def parameters():
    return COMMON | {
        "a": ppdq.parameter("a", RANGES["a"]),
        "b": ppdq.parameter("b", RANGES["b"]),
        "polynomial": polynomial,
        "lookup": lookup,
        "lookup2": lookup2,
        "called": lambda seed, v, h: ppdq.table(GRIDS, plane(seed))(v=v, h=h),
        "ss": ppdq.pdss,
        "tf": ppdq.pdtf,
        "gain": lambda value: ppdq.pdss([], D=value),
        "state_matrix": lambda system: system.matrices.A,
        "symbolic": symbolic,
        "tabulated": tabulated,
        "built_then_changed": partial(built_then_changed, ppdq.pdss),
        "in_a_diagram": partial(in_a_diagram, ppdq.interconnect),
        "copied": lambda system: pickle.loads(pickle.dumps(system)),
    }


# The two worlds of expressions in s


def _on_both_sides(s, a, b):
    return {"np": np, "s": s, "a": a, "b": b, "M": np.array([[1, 2], [-0.5, 3]]) * a}


def complex_numbers(s, point, dt):
    return _on_both_sides(s, point["a"], point["b"]) | {
        "lti": (s + 0.5) / (s**2 + 3 * s + 2),
        "delayed": s**-2 if dt else np.exp(-point["a"] * s),
        "pid": lambda kp, ki, kd, tf=0: kp + ki / s + kd * s / (tf * s + 1),
        "feedback": lambda G, H: G / (1 + G * H),
    }


def terms(dt):
    s = ppdq.pdtf("z" if dt else "s", dt=dt)
    a, b = (ppdq.parameter(name, RANGES[name]) for name in "ab")
    return _on_both_sides(s, a, b) | {
        "lti": ct.ss([[0, 1], [-2, -3]], [[0], [1]], [[0.5, 1]], 0, dt) * s**0,
        "delayed": ppdq.delay(2 * dt) if dt else np.exp(-a * s),
        "pid": complex_numbers(s, {"a": a, "b": b}, dt)["pid"] if dt else ppdq.pid,
        "feedback": ppdq.feedback,
    }
