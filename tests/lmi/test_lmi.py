"""The LMI layer, and the methods and rates built on it."""

import tracemalloc

import cases
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import control_ppdq as ppdq
from control_ppdq import lmi

rho = ppdq.parameter()
forms = pytest.mark.parametrize("form", ["dg", "sampled"])


def test_expressions_evaluate_like_their_formulas():
    rng = np.random.default_rng(0)
    A = ppdq.PolynomialMatrix(rng.standard_normal((3, 3, 2)))
    X0, X1 = cp.Variable((2, 3)), cp.Variable((2, 3))
    X = lmi.PolynomialExpression([X0, X1], basis="chebyshev", domain=(2, 5))

    def formula(X):
        top = [A @ X + rho * np.eye(3), 2 * X.T - A]
        return type(X).block([top, [X.derivative() * rho, X @ A]])

    expression = formula(X)
    assert expression.value is None
    X0.value, X1.value = rng.standard_normal((2, 2, 3))
    np.testing.assert_allclose(expression(2.7).value, formula(X.value)(2.7), atol=1e-12)


def test_the_exact_form_finds_a_polynomials_minimum():
    p, level = rho**4 - 3 * rho**2 + rho, cp.Variable()
    constraints = lmi.positive_definite(p, (-2, 1), margin=level)
    cp.Problem(cp.Maximize(level), constraints).solve(solver="CLARABEL")
    assert level.value == pytest.approx(p(np.roots([4, 0, -6, 1])).min(), abs=1e-6)


@forms
def test_the_users_variables_and_constraints(form):
    c = cp.Variable()
    M = lmi.PolynomialExpression([c]) - (1 - (rho - 0.3137) ** 2)
    assert lmi.solve([M], form=form, constraints=[c <= 1.0001]).status == "feasible"
    assert 1 < c.value < 1.00011
    assert lmi.solve([M], form=form, constraints=[c <= 0.9999]).status == "infeasible"
    assert lmi.solve([M], form=form, constraints=[c <= 0, c >= 1]).status == "infeasible"


def test_a_product_of_unknowns_is_refused():
    X = lmi.variable((2, 2))
    with pytest.raises(ValueError, match="not an LMI"):
        X @ X


@pytest.mark.parametrize("solver", ["CLARABEL", "CVXOPT"])
def test_a_constant_expression_gives_cvxpy_constraints(solver):
    Y, top = lmi.variable((2, 2), symmetric=True), np.array([[2.0, 1], [1, 3]])

    def largest(objective, *constraints):
        return cp.Problem(cp.Maximize(objective(0)), constraints).solve(solver=solver)

    assert largest(Y.trace(), Y << top) == pytest.approx(5, abs=1e-5)
    assert largest(Y.trace() / 2, top >> Y, Y[0, 1] == 0) == pytest.approx(1.5, abs=1e-5)
    assert largest(Y[0, 1], Y >> 0, Y.trace() <= 1) == pytest.approx(0.5, abs=1e-5)
    assert largest(-Y[1, 0], 0 << Y, 1 >= Y.trace(), Y >= -0.2) == pytest.approx(0.2, abs=1e-5)


def test_an_equality_holds_for_every_parameter_value():
    Y = lmi.variable((1, 1), degree=2, interval=(1, 3))
    assert lmi.solve([Y], (1, 3), constraints=Y - rho**2 == 1)
    np.testing.assert_allclose(Y.value([0, 2, 5]).ravel(), [1, 5, 26], atol=1e-6)
    assert Y not in (None, "text")
    assert Y in {Y}


def test_zero_blocks_sums_and_indices():
    X = cp.Variable((2, 3), value=np.arange(6.0).reshape(2, 3))
    Y = rho * lmi.PolynomialExpression([X])
    block = Y.block([[+Y, 0], [0.0, sum([Y.T, Y.T])], [0 - Y[1], Y[:, 2].T - 0]]).value(2)
    M = 2 * X.value
    expected = [[M, np.zeros((2, 2))], [np.zeros((3, 3)), 2 * M.T], [-M[1], M[:, 2]]]
    np.testing.assert_allclose(block, np.block(expected))
    np.testing.assert_allclose((scipy.sparse.eye_array(2).tocsr() @ Y).value(2), M)
    assert np.shape(Y) == (2, 3)


@pytest.mark.parametrize(
    ("misuse", "mend"),
    [
        (lambda Y, x: cp.Maximize(Y.trace()), r"Y.trace\(\)\(0\)"),
        (lambda Y, x: cp.bmat([[Y, Y]]), "call it at a parameter value"),
        (lambda Y, x: x - Y, "put x on the right"),
        (lambda Y, x: x @ Y, "put x on the right"),
        (lambda Y, x: x >> Y, "put x on the right"),
        (lambda Y, x: float(Y[0, 0]), r"\.value"),
        (lambda Y, x: Y >> 0, "positive_definite"),
        (lambda Y, x: Y.trace() <= 1, "positive_definite"),
        (lambda Y, x: Y > 0, "lmi.solve"),
        (lambda Y, x: Y / rho, "Multiply"),
        (lambda Y, x: Y * np.eye(3), "use @"),
        (lambda Y, x: Y * np.nan, "factor"),
        (lambda Y, x: Y + 1, "np.eye"),
        (lambda Y, x: Y[0].trace(), "square"),
        (lambda Y, x: Y[0, 0, 0], "a row and a column"),
        (lambda Y, x: np.dot(np.eye(2), Y), "Use @"),
        (lambda Y, x: np.transpose(Y), r"\.T"),
        (lambda Y, x: Y.block([[Y, 0], [0, 0]]), "np.zeros"),
        (lambda Y, x: Y.block([[Y, 1], [1, Y]]), "do not form a matrix"),
        (lambda Y, x: Y.block([Y, Y]), "lists of blocks"),
        (lambda Y, x: lmi.solve([x >> 0]), "pass M itself"),
        (lambda Y, x: lmi.solve([Y], constraints=[False]), "CVXPY constraints"),
        (lambda Y, x: lmi.positive_definite(Y, margin=x), "scalar"),
    ],
)
def test_misuse_names_the_mend(misuse, mend):
    with pytest.raises((TypeError, ValueError, IndexError), match=mend):
        misuse(lmi.variable((2, 2), degree=1), cp.Variable((2, 2)))


@pytest.fixture
def lying_solver(monkeypatch):
    """Report "optimal" and a good margin, with every other number replaced."""
    honest, rng = cp.Problem.solve, np.random.default_rng(0)

    def solve(problem, **options):
        honest(problem, **options)
        for variable in problem.variables():
            variable.value = rng.uniform(0.5, 1, variable.shape)

    monkeypatch.setattr(cp.Problem, "solve", solve)


@pytest.mark.usefixtures("lying_solver")
@pytest.mark.parametrize("method", ["lmi", "dg", "bliman", "bliman-structured"])
def test_a_wrong_solution_called_optimal_is_not_accepted(method):
    result = ppdq.pdss(cases.ZTI_3_6_HALVED).robust_stability(method=method, degree=2)
    assert result.status == "undecided"
    assert "checker rejects" in result.reason


def test_inaccurate_and_failed_stay_distinct(monkeypatch):
    P = lmi.variable((2, 2), symmetric=True)
    assert lmi.solve([P, ppdq.PolynomialMatrix([[rho**2]])]).status == "inaccurate"

    def crash(problem, **options):
        raise cp.SolverError("numerical trouble")

    monkeypatch.setattr(cp.Problem, "solve", crash)
    solution = lmi.solve([P])
    assert solution.status == "failed"
    assert "numerical trouble" in solution.message


def test_a_second_solver():
    bike = ppdq.pdss(cases.BICYCLE)
    options = {"solver": "SCS", "solver_options": {"eps": 1e-7}}
    assert bike.lyapunov_certificate((4.5, 5.8), method="lmi", **options).verify(exact=True)
    with pytest.raises(ValueError, match="not installed"):
        bike.lyapunov_certificate((4.5, 5.8), method="lmi", solver="nothing")


def test_a_degree_limit_falls_back_on_the_lmi():
    system = ppdq.pdss(cases.ZTI_3_6_HALVED)
    certificate = system.lyapunov_certificate(degree=2)
    assert (certificate.degree, certificate.method) == (2, "lmi")
    with pytest.raises(
        ppdq.NoCertificateError, match="CLARABEL found the LMI infeasible at degree 1"
    ) as error:
        system.lyapunov_certificate(degree=1)
    assert error.value.infeasible
    assert system.lyapunov_certificate(method="dg", degree=5, min_degree=5).degree == 5


def test_the_lmi_serves_discrete_time_regions_and_bad_units():
    segment = ppdq.pdss(cases.SEGMENT, dt=1, interval=(0, 1))
    assert segment.lyapunov_certificate(method="lmi").degree == 1
    bike = ppdq.pdss(1e6 * cases.rescaled(cases.BICYCLE, [1e4, 1, 1e-4, 1]), interval=(4.9, 5.5))
    region = ppdq.half_plane(-1e5) & ppdq.sector(0.1) & ppdq.disk(0, 2e7)
    assert bike.lyapunov_certificate(method="lmi", region=region).verify(exact=True)
    assert bike.lyapunov_certificate((5, 5), method="lmi").degree == 0
    for method in ["dg", "bliman", "bliman-structured", "adjugate"]:
        with pytest.raises(ValueError, match="applies to continuous time"):
            segment.robust_stability(method=method)


@pytest.mark.parametrize(
    ("interval", "rate", "status"),
    [
        ((0, 3.82), np.inf, "stable"),
        ((0, 3.84), np.inf, "undecided"),
        ((0, 10), 0.01, "stable"),
        ((0, 10), 15, "stable"),
        ((0, 10), 19.5, "undecided"),
        ((0, 10), 25, "unstable"),
        ((-3, 10), 1, "unstable"),
    ],
)
def test_the_varying_spring(interval, rate, status):
    spring = ppdq.pdss(cases.SPRING)
    result = spring.robust_stability(interval, rate=rate)
    assert result.status == status
    assert result.verify(exact=True) == (status == "stable")
    for certificate in result.certificates:
        grid = np.linspace(*interval, 401)
        A, P = spring.matrices.A(grid), certificate.P
        drift = min(rate, 1e9) * (P(grid + 1e-6) - P(grid - 1e-6)) / 2e-6
        for sign in (1, -1):
            assert np.linalg.eigvalsh(A.mT @ P(grid) + P(grid) @ A + sign * drift).max() < 0


def test_variation_in_discrete_time():
    segment = ppdq.pdss(cases.SEGMENT, dt=1)
    assert np.abs(np.linalg.eigvals(segment.at(0).A @ segment.at(1.1).A)).max() > 1
    assert segment.robust_stability((0, 1.1), rate=np.inf).status == "unstable"
    assert segment.robust_stability((0.4, 0.6), rate=np.inf).verify(exact=True)
    assert segment.robust_stability((0, 1.1), rate=1.1).status == "unstable"


def test_a_region_that_allows_growth_does_not_prove_a_rate():
    result = ppdq.pdss(0.5).robust_stability(region=ppdq.half_plane(1), rate=1)
    assert result.status == "unstable"


@pytest.mark.parametrize("method", ["lmi", "dg", "bliman", "bliman-structured"])
def test_a_refusal_comes_before_anything_large_is_built(method):
    system = ppdq.pdss([-np.eye(100), 0.001 * np.ones((100, 100))])
    tracemalloc.start()
    try:
        with pytest.raises(ppdq.ProblemTooLargeError):
            system.lyapunov_certificate(method=method, degree=20, min_degree=20)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_a_search_that_meets_the_memory_limit_tells_how_far_it_came():
    spring = ppdq.pdss(cases.SPRING, [0, 1], [1, 0], interval=(0, 10))
    reason = spring.robust_stability(rate=19.5, memory_limit=3e4).reason
    assert "found the LMI infeasible at degree" in reason
    assert "is too large" in reason
    assert spring.worst_case_norm((0, 2), rate=1, memory_limit=3e5).upper < np.inf
    with pytest.raises(ppdq.ProblemTooLargeError):
        spring.worst_case_norm((0, 2), rate=1, degree=4, memory_limit=1e3)


def test_limits_of_memory_and_time():
    large = ppdq.pdss([-np.eye(300), 0.1 * np.ones((300, 300))])
    with pytest.raises(ppdq.ProblemTooLargeError, match=r'method="auto".*memory_limit'):
        large.lyapunov_certificate(method="dg")
    with pytest.raises(ppdq.ProblemTooLargeError):
        large.state_feedback_polynomial(method="lmi")
    with pytest.raises(ppdq.NoCertificateError, match="time_limit"):
        ppdq.pdss(cases.ZTI_3_6_HALVED).lyapunov_certificate(method="lmi", time_limit=1e-9)


def test_hundreds_of_constraints():
    # The sum of traces that fixes the scale has a term for each.
    vertices = -np.eye(2) + 0.1 * np.random.default_rng(0).standard_normal((400, 2, 2))
    P = lmi.variable((2, 2), symmetric=True)
    solution = lmi.solve([P, *(-(P @ A) for A in vertices)])
    assert (solution.status, len(solution.sizes)) == ("feasible", 401)
    np.linalg.cholesky(-(P.value(0) @ vertices + vertices.mT @ P.value(0)))


def test_a_sum_of_thousands_of_terms():
    x = lmi.variable((1, 1))
    assert lmi.solve([sum([x] * 2000) - 1, 1.5 - 2000 * x])
    assert 1 < 2000 * x.value(0).item() < 1.5
