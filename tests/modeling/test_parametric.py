"""`ParametricMatrix` against NumPy on the evaluated operands."""

import copy
import inspect
import math
import operator
import pickle

import numpy as np
import published
import pytest
from numpy_walk import as_formulas, outcome, patterns_for, public_functions

import control_ppdq as ppdq
from control_ppdq import ParametricMatrix, parameter

v, m = parameter("v", (1, 3)), parameter("m")
I = np.eye(2)
BINARY = [
    *(operator.add, operator.sub, operator.mul, operator.matmul, np.dot, np.kron),
    lambda a, b: a / (2 + b**2),
    lambda a, b: (1 + a**2) ** np.sin(b),
    lambda a, b: np.hstack([a, b]),
    lambda a, b: np.vstack([a, b]),
    lambda a, b: np.block([[a, b], [b, a]]),
    lambda a, b: np.linalg.solve(9 * I + np.sin(a), b),
]
UNARY = [
    *(operator.neg, np.sin, np.cos, np.arctan, np.tanh, np.transpose, np.diag, np.trace, np.sum),
    *(lambda a, p=p: (1 + a * a) ** p for p in (-2, -0.5, 0, 1, 0.75, 1 / 3, 3)),
    *(lambda a, f=f: f(1.1 + np.cos(a) / 3) for f in (np.tan, np.exp, np.log, np.sqrt)),
    *(operator.itemgetter(k) for k in (0, -1, np.s_[::-1], np.s_[:, 0], (1, 0), [1, 1, 0])),
    lambda a: np.linalg.inv(9 * I + np.cos(a)),
    lambda a: 2 ** np.sin(a),
    lambda a: 1 - a.T,
]


def leaves(v, m):
    return [v, m, v * I - 1, m * np.array([1.0, 0]), np.array([[0, v], [m, 2]])]


@pytest.mark.parametrize("seed", range(6))
def test_random_expressions_mean_what_they_mean_to_numpy(seed):
    rng, point = np.random.default_rng(seed), {"v": np.float64(1.3), "m": np.float64(-0.4)}
    pool = list(zip(map(ParametricMatrix, leaves(v, m)), leaves(**point), strict=True))
    pool += [(ParametricMatrix(x), x) for x in (I, np.array([[0.5, -3]]), np.float64(0))]
    for _ in range(250):
        count = rng.integers(1, 3)
        function = rng.choice([UNARY, BINARY][count - 1])
        formulas, numbers = zip(
            *(pool[k] for k in rng.integers(len(pool), size=count)), strict=True
        )
        try:
            expected = function(*numbers)
        except (ValueError, IndexError, TypeError):
            with pytest.raises((ValueError, IndexError, TypeError)):
                function(*formulas)
            continue
        found = function(*formulas)
        assert found.shape == np.shape(expected)
        np.testing.assert_allclose(found(**point), expected, rtol=1e-9, atol=1e-9)
        if np.size(expected) <= 6 and np.abs(expected).max() < 50:
            pool.append((found, expected))
        if not found.shape and not {"[", "<"} & set(text := str(found)) and "solve" not in text:
            printed = eval(text.replace("^", "**"), vars(np) | point)
            assert printed == pytest.approx(expected, rel=1e-3, abs=1e-3), text
    assert len(pool) > 80
    assert all(pickle.loads(pickle.dumps(M))(**point) == pytest.approx(x) for M, x in pool[-5:])


def is_known_departure(name, pattern):
    name = name.rpartition(".")[2] if "polynomial" not in name else name
    return (
        # Documented: an x that is no array counts as a scalar, even beside arrays of coefficients.
        (name.endswith("polynomial.polyval") and pattern[:2] in ("k,", "M,"))
        # The same, in the releases of NumPy that do not yet hand this function over.
        or (name.endswith("polygrid2d") and np.lib.NumpyVersion(np.__version__) < "2.2.0")
        # It returns None for whatever is no string, list or array.
        or (name == "bmat" and pattern.startswith(("M", "wide")))
    )


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_every_public_function_is_right_or_refuses():
    outcomes, made = {}, {}
    for name, function in public_functions():
        for pattern, make in patterns_for(name, function).items():
            if pattern not in made:
                made[pattern] = as_formulas(make())
            try:
                outcomes[name, pattern] = outcome(function, lambda given=made[pattern]: given)
            except ppdq.PPDQError:
                # The result has no value at a test point, as for the root of a negative number.
                continue
    wrong = [call for call, result in outcomes.items() if result == "wrong"]
    assert [call for call in wrong if not is_known_departure(*call)] == []
    assert list(outcomes.values()).count("right") > 800


@pytest.mark.parametrize(
    "use",
    [
        *(float, int, round, math.sin, np.floor, lambda x: x % 2),
        lambda x: np.float64(0) == x,
        *(lambda x: np.linalg.eigvals(x * I), lambda x: np.array([x, 1], dtype=float)),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_mend(use):
    with pytest.raises(TypeError, match="dtype=object"):
        use(v)


def test_lists_and_object_arrays_serve_as_matrices():
    rows = [[v, 1], [0, 1 / v]]
    filled = np.zeros((2, 2), dtype=object)
    filled[0], filled[1, 1] = [v, 1], 1 / v
    assert ParametricMatrix(rows) == ParametricMatrix(filled) == ParametricMatrix(np.array(rows))
    numbers = np.array([[2, 1], [0, 0.5]])
    assert np.array_equal((rows @ (v * I) - filled)(2), numbers)
    assert np.allclose(ParametricMatrix(np.sin(np.array([v, 2 * v])))(2), np.sin([2, 4]))


def test_arrays_of_values_lead_the_shape():
    M = ParametricMatrix([[v, m, v / m]])
    found = M(v=np.arange(4)[:, None], m=[1, 2])
    assert found.shape == (4, 2, 1, 3)
    assert found[3, 1].tolist() == [[3, 2, 1.5]]
    with pytest.raises(TypeError, match="m is missing"):
        M(v=1)
    with pytest.raises(ValueError, match="denominator m is zero at m = 0"):
        M(v=1, m=[1, 0])


def test_a_formula_shares_nothing_with_its_sources_and_values():
    source = np.ones((2, 2))
    M = source * v
    source[:], M(2)[:], M.parameters["v"] = 7, 7, None
    with pytest.raises(AttributeError):
        M.shape = (4,)
    assert (M(2).tolist(), M.parameters) == ([[2, 2], [2, 2]], {"v": (1, 3)})


def test_equality_copies_and_ranges():
    M = np.cos(v) * I / m
    for twin in (np.cos(v) * I / m, copy.deepcopy(M), pickle.loads(pickle.dumps(M))):
        assert (twin, hash(twin), twin.parameters) == (M, hash(M), {"v": (1, 3), "m": None})
    assert M != np.sin(v) * I / m
    with pytest.warns(UserWarning, match=r"\[1, 3\] and \[2, 9\]"):
        assert (v + parameter("v", (2, 9))).parameters == {"v": (2, 3)}
    with pytest.raises(ValueError, match="do not overlap"):
        v + parameter("v", (4, 9))


def test_printing():
    assert str(-((v + 1) ** 2) / (m * v) - (-2) * np.sqrt(v)) == "-(v + 1)^2/(m*v) + 2*sqrt(v)"
    assert ParametricMatrix([[1 / (v + 1), np.sqrt(m) ** 3]])._repr_latex_() == (
        r"$\begin{bmatrix} \frac{1}{v + 1} & {\sqrt{m}}^{3} \end{bmatrix}$"
    )


@pytest.mark.parametrize(
    "model",
    [f for name, f in vars(published).items() if inspect.isfunction(f) and name[0] != "_"],
)
def test_published_functions_run_unchanged(model):
    point = {name: 2.2 + k / 7 for k, name in enumerate(inspect.signature(model).parameters)}
    found = model(*map(parameter, point))
    for M, expected in zip(found, model(**point), strict=True):
        np.testing.assert_allclose(ParametricMatrix(M)(**point), expected, rtol=1e-9, atol=1e-11)


def deep(x, steps=5000):
    """Deep enough to overflow any recursion five times."""
    total = x
    for _ in range(steps):
        total = total + x
    return total


def doubled(x):
    for _ in range(200):
        x = (x + x) / 2
    return x


@pytest.mark.parametrize("build", [deep, doubled])
def test_depth_and_reuse_cost_no_more_than_the_operations(build):
    M = pickle.loads(pickle.dumps(-build(1 / v)))
    assert str(M) == "<long formula in v>"
    assert "long formula" in M._repr_latex_()
    assert M(2) == -build(0.5)
    assert ppdq.pdss(M).robust_stability()
