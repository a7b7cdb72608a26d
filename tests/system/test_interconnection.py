"""Connecting and then freezing equals freezing and then connecting in python-control."""

import operator

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq

rho = ppdq.parameter()
S = np.array([0.3 + 0.5j, 2j, 3 + 1j])
LAG = ct.tf(1, [1, 1])


def random(seed, p=2, m=2, n=3, direct=0, **options):
    rng = np.random.default_rng(seed)
    A, B, C, D = map(rng.standard_normal, [(3, n, n), (2, n, m), (2, p, n), (direct + 1, p, m)])
    return ppdq.pdss(A, B, C, D, **options)


def freeze(operand, value):
    if isinstance(operand, ppdq.ParameterDependentStateSpace):
        return operand.at(value)
    if isinstance(operand, ppdq.PolynomialMatrix):
        return operand(value)
    if isinstance(operand, ct.TransferFunction):
        return ct.ss(operand)
    return np.array(operand) if isinstance(operand, list) else operand


def assert_commutes(connect, *operands):
    result = connect(*operands)
    assert isinstance(result, ppdq.ParameterDependentStateSpace)
    for value in (-0.8, 0.6):
        expected = connect(*(freeze(operand, value) for operand in operands))
        np.testing.assert_allclose(result.at(value)(S), expected(S), rtol=1e-8, atol=1e-10)
        assert result.dt == expected.dt


OPERANDS = {
    "int": 2,
    "float": -0.5,
    "numpy scalar": np.float32(1.5),
    "array": np.array([[1.0, 2], [3, 5]]),
    "list": [[1, 2], [3, 5]],
    "scalar polynomial": 1 + rho,
    "polynomial matrix": ppdq.PolynomialMatrix([[1, rho], [rho**2, 2]]),
    "ss": random(1).at(0),
    "siso ss": ct.ss(LAG),
    "tf": LAG,
    "pdss": random(2, direct=1),
    "siso pdss": random(3, 1, 1),
}


@pytest.mark.parametrize("kind", OPERANDS)
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul])
def test_operand_types(kind, operation):
    assert_commutes(operation, random(0), OPERANDS[kind])
    if kind != "tf":
        assert_commutes(operation, OPERANDS[kind], random(0))


@pytest.mark.parametrize("kind", [k for k in OPERANDS if not k.startswith("siso")])
@pytest.mark.parametrize("connect", [ct.feedback, ct.append])
def test_operand_types_in_loops_and_side_by_side(kind, connect):
    other = OPERANDS[kind]
    size = max(np.shape(other) if isinstance(other, list) else getattr(other, "shape", ()) or (1,))
    assert_commutes(connect, ppdq.pdss(*random(0, size, size).matrices[:3]), other)


@pytest.mark.parametrize("seed", range(8))
def test_random_diagrams(seed):
    p, m, n = np.random.default_rng(seed).integers(1, 4, 3)
    dt = 0.1 * (seed % 2)
    G, F, H = (random(3 * seed + k, *io, n, dt=dt) for k, io in enumerate([(p, m), (p, m), (m, p)]))
    assert_commutes(lambda G, F, H: ct.series(ct.parallel(G, -F), H, G / 2), G, F, H)
    assert_commutes(lambda G, H: ct.feedback(G, H, sign=1) * ct.feedback(H, G), G, H)
    assert_commutes(lambda G, H: ct.append(G, (G * H) ** 2)[::-1, [0, 1]], G, H)
    np.testing.assert_allclose(ct.feedback(G, H).at(1).A, ct.feedback(G.at(1), H.at(1)).A, 1e-8)


def test_indexing():
    G = random(0, direct=1, inputs=["a", "b"], outputs=["y", "z"], nominal=0)
    assert (G["z", ["b", "a"]].input_labels, G[-1, :].output_labels) == (["b", "a"], ["z"])
    np.testing.assert_allclose(G["z", "a"].at(1)(S), G.at(1)(S)[1, 0])
    np.testing.assert_allclose(G[[1, 1], :].at(1)(S), G.at(1)(S)[[1, 1]])
    assert (G ** np.int64(2)).matrices.A.degree > 0


@pytest.mark.filterwarnings("ignore:v has the two ranges")
def test_settings_of_a_connection():
    G = random(0, interval=(0, 5), parameter="v", nominal=3)
    H = random(1, interval=(2, 9), parameter="v")
    assert ((G * H).interval, (G * H).nominal) == ((2, 5), None)
    for other in (2, rho, LAG, ppdq.pdss(LAG)):
        assert ((G * other).interval, (G * other).parameter, (G * other).nominal) == (
            (0, 5),
            "v",
            3,
        )
    loop = ct.feedback(G, H, name="loop", inputs=["r", "s"])
    assert (loop.name, loop.input_labels) == ("loop", ["r", "s"])


def test_a_varying_feedthrough_is_allowed_where_the_loop_stays_polynomial():
    assert_commutes(
        ct.feedback, ppdq.pdss(-np.eye(2), np.eye(2), None, [[0, rho], [0, 0]]), np.eye(2)
    )


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda G: G + random(1, dt=0.1), ValueError, "time bases"),
        (
            lambda G: ppdq.pdss(G, interval=(0, 1)) + random(1, interval=(2, 3)),
            ValueError,
            "do not overlap",
        ),
        (lambda G: G * random(1, 3, 3), ct.ControlDimension, "series"),
        (lambda G: G + random(1, 3, 3), ct.ControlDimension, "parallel"),
        (lambda G: ct.feedback(G, np.ones((3, 2))), ct.ControlDimension, "feedback"),
        (lambda G: ct.feedback(ppdq.pdss(-rho, 1, 1, -1)), ValueError, "ill-posed"),
        (lambda G: G / rho, TypeError, "not a polynomial"),
        (lambda G: G * 1j, ValueError, "complex"),
        (lambda G: G[0], TypeError, "two indices"),
        (lambda G: G[2, 0], IndexError, "no output 2"),
        (lambda G: G[0, "w"], ValueError, "no input 'w'"),
        (lambda G: G[[True, False], 0], TypeError, "number or name"),
        (lambda G: G[0:0, 0], IndexError, "no signal"),
        (lambda G: G**10**6, ppdq.ProblemTooLargeError, "limit"),
    ],
)
def test_errors(use, error, message):
    with pytest.raises(error, match=message):
        use(random(0))


@pytest.mark.parametrize("lti", [LAG, ct.ss(LAG)], ids=["tf", "ss"])
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul])
def test_a_polynomial_and_a_plain_system_name_the_mend(lti, operation):
    for pair in ((rho, lti), (lti, rho)):
        with pytest.raises(TypeError, match=r"pdss\(lti"):
            operation(*pair)


def test_the_parameter_commutes_with_a_lag_only_when_frozen():
    G = ppdq.pdss(LAG)
    difference = rho * G - G * rho
    for frozen in difference.samples():
        np.testing.assert_allclose(frozen(S), 0, atol=1e-14)
    t = np.linspace(0, 1, 101)
    response = ct.forced_response(difference.scheduled(lambda t: t, dt=0.01), t, np.ones(101))
    np.testing.assert_allclose(response.outputs, 1 - (1 + t) * np.exp(-t), atol=1e-4)


def test_an_algebraic_loop_with_a_polynomial_inverse_stays_a_polynomial():
    G = ppdq.pdss(-np.eye(2), np.eye(2), np.eye(2), [[1, ppdq.parameter()], [0, 1]])
    A = ct.feedback(G, np.eye(2)).matrices.A
    assert A.degree == 1
    np.testing.assert_allclose(A(0.5), ct.feedback(G.at(0.5), np.eye(2)).A)
