"""The whole stability domain, by exact guardians and by the sweep."""

import pickle
from dataclasses import replace
from pathlib import Path

import cases
import control as ct
import numpy as np
import oracle
import pytest
from stress import domains

import control_ppdq as ppdq
from control_ppdq.analysis.domain import _domain, _inertia
from control_ppdq.proof.domain._ranges import KnownRanges, Parts

rho, inf = ppdq.parameter(), np.inf
DATA = Path(__file__).parents[1] / "data" / "domains"
CHAIN, I13 = np.eye(13, k=1) + np.eye(13, k=-1), np.eye(13)


@pytest.fixture(params=["exact", "sweep"])
def path(request, monkeypatch):
    """Run small systems through the method for large ones too."""
    if request.param == "sweep":
        monkeypatch.setattr(_domain, "_AFFORDABLE_STATES", 0)


@pytest.fixture
def no_exact_route(monkeypatch):
    """Treat a system as one that is too large for guardians."""
    monkeypatch.setattr(_domain, "_settle_exactly", lambda *_, **__: None)


def assert_domain(domain, expected, rtol=1e-9):
    assert len(domain) == len(expected)
    assert domain.verify()
    np.testing.assert_allclose(list(domain), expected, rtol=rtol, atol=1e-13)


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize(
    ("A", "options", "expected"),
    [
        (cases.BICYCLE, {}, cases.BICYCLE_STABLE),
        (cases.BICYCLE, {"region": ppdq.half_plane(-0.1)}, [(4.3684498748, 5.5599597098)]),
        (cases.BICYCLE, {"within": (5, inf)}, [(5, cases.BICYCLE_STABLE[0][1])]),
        (cases.ZTI_2_3, {}, cases.ZTI_2_3_STABLE),
        (cases.ZTI_2_3, {"within": (-2, 3)}, [(-2, -1.2728967422), (2.1537295495, 3)]),
        (cases.ZTI_3_6, {}, cases.ZTI_3_6_STABLE),
        (cases.ZTI_6_2_A, {}, [(-inf, -2)]),
        (cases.SPRING, {}, [(-2, inf)]),
        (cases.SPRING, {"region": ppdq.sector(0.25)}, [(-2, 2)]),
        (cases.SPRING, {"region": ppdq.disk(0, 2) & ppdq.half_plane(-0.25)}, [(-1.8125, 2)]),
        (cases.FLUTTER, {}, []),
        ([[0, 1], [-rho, -1]], {}, [(0, inf)]),
        (rho - 3, {}, [(-inf, 3)]),
        (-np.eye(2), {}, [(-inf, inf)]),
        (np.eye(2), {}, []),
    ],
)
def test_known_domains(A, options, expected):
    domain = ppdq.pdss(A).stability_domain(**options)
    assert_domain(domain, expected)
    assert not domain.undecided


@pytest.mark.usefixtures("path")
def test_discrete_time():
    assert_domain(ppdq.pdss(cases.SEGMENT, dt=True).stability_domain(), cases.SEGMENT_STABLE)


def test_multiple_roots_make_no_false_intervals():
    assert ppdq.pdss(cases.QUARTIC).stability_domain() == [(-1, 1)]
    domain = ppdq.pdss(-((rho - 0.25) ** 2)).stability_domain()
    assert pickle.loads(pickle.dumps(domain)) == [(-inf, 0.25), (0.25, inf)]
    assert 0.25 not in domain
    assert 0.2500001 in domain


def test_the_loop_of_the_papers_printed_gain():
    A, B, K = map(ppdq.PolynomialMatrix, (cases.ZTI_6_2_A, cases.ZTI_6_2_B, cases.ZTI_6_2_GAIN))
    assert_domain(ppdq.pdss(A + B @ K).stability_domain(), cases.ZTI_6_2_LOOP_STABLE, 1e-7)


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_the_oracle_and_with_robust_stability(seed):
    rng = np.random.default_rng(seed)
    n, discrete = int(rng.integers(2, 5)), seed % 3 == 0
    A = cases.near_boundary(rng, n, -0.2, 1 + seed % 2, discrete)
    A = cases.rescaled(A, 10 ** rng.uniform(-4, 4, n))
    system, p = ppdq.pdss(A, dt=discrete), oracle.characteristic(A, discrete)
    domain = system.stability_domain()
    ends = [end for pair in domain for end in pair if np.isfinite(end)]
    points = [end * (1 + step) for end in ends for step in (-1e-9, 1e-9)]
    for point in [*points, *np.tan(np.linspace(-1.57, 1.57, 101))]:
        assert (point in domain) == oracle.is_hurwitz_at(p, point)
    for low, high in np.clip(list(domain), -1e3, 1e3):
        inner = (low + 1e-6 * (high - low), high - 1e-6 * (high - low))
        assert oracle.is_stable_on(A, inner, discrete=discrete)
        assert system.robust_stability(inner)


@pytest.mark.parametrize("sign", [1, -1])
def test_narrow_windows_in_a_dense_model(sign):
    A = cases.hidden_window(1e-8)
    if sign < 0:
        # Mirror the one pole, so that it is inside on the window alone.
        direction = np.linalg.eigh(A[2])[1][:, :1]
        projector = direction @ direction.T
        A = A - 2 * projector @ A @ projector
    window = (0.3137 - 1e-4, 0.3137 + 1e-4)
    expected = [(-1, window[0]), (window[1], 1)] if sign > 0 else [window]
    assert_domain(ppdq.pdss(A).stability_domain((-1, 1)), expected)
    assert not ppdq.pdss(A).stability_domain((0.3135, 0.3139)).undecided


def test_the_lower_gain_margin_of_a_large_loop():
    rng = np.random.default_rng(3)
    A, B = rng.standard_normal((24, 24)) / 5 - 0.6 * np.eye(24), rng.standard_normal((24, 1))
    K = ct.lqr(A, B, np.eye(24), 1)[0]
    margins = ct.stability_margins(ct.ss(A, B, K, 0), returnall=True)[0]
    system = ppdq.pdss([A, -B @ K])
    assert_domain(system.stability_domain((0, 20)), [(margins[margins < 1].max(), 20)], 1e-6)
    # BK has rank one only until it is rounded, and at a huge gain the rest takes over.
    whole = system.stability_domain()
    assert (len(whole), whole.undecided, 1e13 < whole[0][1] < 1e18) == (1, (), True)
    assert not list(domains.faults(domains.Problem(np.array([A, -B @ K])), whole))


def test_a_large_system_with_a_rounded_integrator_is_proved_stable_nowhere():
    A = cases.hidden_window(0.0)
    direction = np.linalg.eigh(A[2])[1][:, :1]
    A = (A - direction @ direction.T @ A)[:2]
    with pytest.warns(UserWarning, match="undecided"):
        domain = ppdq.pdss(A).stability_domain((-1, 1))
    assert (domain, domain.undecided) == ([], ((-1, 1),))
    assert "half_plane(1e-6)" in str(domain)


@pytest.mark.parametrize("masses", [2, 8])
@pytest.mark.parametrize("is_rigid", [True, False])
def test_poles_fixed_on_the_boundary_get_a_hint_that_works(masses, is_rigid):
    springs = 2 * np.eye(masses) - CHAIN[:masses, :masses]
    springs[0, 0] = springs[-1, -1] = 1 if is_rigid else 2
    A = cases.second_order(np.eye(masses), [is_rigid * springs], [0 * springs, springs])
    domain = ppdq.pdss(A).stability_domain((1, 2))
    assert (domain, domain.undecided) == ([], ())
    assert "pass region=half_plane(1e-6)" in str(domain)
    if not is_rigid or masses == 2:
        assert ppdq.pdss(A).stability_domain((1, 2), region=ppdq.half_plane(1e-6)) == [(1, 2)]


def test_the_hint_fits_the_time_base_and_the_cause():
    assert "disk(0, 1 + 1e-6)" in str(ppdq.pdss([[1, 1], [0, rho]], dt=1).stability_domain())
    assert "boundary" not in str(ppdq.pdss([[1, 1], [0, rho]]).stability_domain())


STIFF = CHAIN - 3 * I13
STIFF[0, 0] = -1e10
HARD = {
    "tiny top": ([CHAIN - 3 * I13, CHAIN, 1e-16 * I13], [(-2.53857529, 0.53857529)]),
    "stiff": ([STIFF, np.diag(np.cos(range(13)))], [(-1.84216292, 1.84376634)]),
    "high_degree": (None, [(-1.06634923, 1.06277660)]),
    "stiff_gap": (None, [(-1536976.2, -0.96985979), (-0.89433516, -0.72515691)]),
    "narrow_window": (None, [(6.09569093, 6.09569606)]),
    "far_tail": (
        None,
        [(-21870.503, -1.58126828), (-1.57700564, 1.80762299), (1.80767059, 21870.451)],
    ),
}


@pytest.mark.usefixtures("no_exact_route")
@pytest.mark.parametrize("name", HARD)
def test_models_whose_scales_mislead(name):
    A, expected = HARD[name]
    A = np.load(DATA / f"{name}.npy") if A is None else np.array(A)
    problem = domains.Problem(A, within=(0, 10) if name == "narrow_window" else (-inf, inf))
    domain = domains.domain_of(problem)
    assert_domain(domain, expected, 1e-7)
    np.testing.assert_allclose(domain.proved, expected, rtol=1e-6)
    assert not domain.undecided
    assert not list(domains.faults(problem, domain))


@pytest.mark.parametrize("family", domains.FAMILIES)
def test_hard_families_agree_with_exact_arithmetic(family, monkeypatch):
    monkeypatch.setattr(domains, "SIZES", [13])
    assert domains.judge(family, 0) == "decided"


def test_the_judge_notices_a_false_domain():
    problem = domains.Problem(cases.SPRING, (-3.0,))
    for shift in (-1e-5, 1e-5):
        other = ppdq.pdss([[0, 1], [-2 - shift - rho, -1]]).stability_domain()
        assert list(domains.faults(problem, other))


@pytest.mark.usefixtures("no_exact_route")
@pytest.mark.parametrize("discrete", [False, True])
def test_an_end_at_zero_is_proved_to_the_end(discrete):
    # Two integrators, each in a loop of gain ρ round a stable system.
    A = cases.near_boundary(np.random.default_rng(0), 14, 0.5, discrete=discrete) / 2
    A[0, :2], A[1, :2] = discrete * np.eye(14)[:2], A[1, :2] / 10 - np.eye(14)[:2] / 2
    domain = ppdq.pdss(A, dt=discrete).stability_domain((-1, 1))
    assert (domain, domain.proved, domain.undecided) == ([(0, 1)], ((0, 1),), ())


@pytest.mark.usefixtures("no_exact_route")
def test_what_no_proof_settles_is_undecided(monkeypatch):
    monkeypatch.setattr(_inertia, "stays_unstable", lambda *arguments: False)
    monkeypatch.setattr(_domain, "_MOST_STATES_IN_BALLS", 0)
    with pytest.warns(UserWarning, match="undecided"):
        domain = ppdq.pdss([CHAIN - 3 * I13, CHAIN]).stability_domain((0, 9))
    assert domain.undecided == ((domain[0][1], 9),)
    assert domain[0][1] == pytest.approx(0.53857529, rel=1e-5)


@pytest.mark.usefixtures("no_exact_route")
def test_a_tail_without_a_proof_is_disclosed_only_if_it_has_no_witness(monkeypatch):
    monkeypatch.setattr(_domain, "_MOST_STATES_IN_BALLS", 0)
    domain = ppdq.pdss([CHAIN - 3 * I13, -np.diag(I13[0])]).stability_domain((0, inf))
    assert (domain, domain.undecided) == ([(0, inf)], ())
    assert "computed poles" in str(domain)
    with pytest.warns(UserWarning, match="undecided"):
        domain = ppdq.pdss(np.load(DATA / "far_tail.npy")).stability_domain((2, inf))
    assert 1e5 not in domain
    assert domain.undecided[0][0] < 21870 < domain.undecided[0][1]


@pytest.mark.usefixtures("no_exact_route")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_tail_does_not_hold_a_window_between_its_sampled_points(sign, monkeypatch):
    monkeypatch.setattr(_domain, "_MOST_STATES_IN_BALLS", 0)
    # An oscillation that speeds up as ρ² ends the proofs. The first state is unstable near `far`.
    far, half_width = sign * 2.5e6, 2e5
    A = np.array([CHAIN / 4 - I13, 0 * I13, 0 * I13])
    A[:, 0, 0] = np.array([half_width**2 - far**2, 2 * far, -1]) / abs(far)
    A[2, 4, 5], A[2, 5, 4] = 1, -1
    assert not oracle.is_stable_at(A, far)
    with pytest.warns(UserWarning, match="undecided"):
        domain = ppdq.pdss(A).stability_domain(sorted((0, sign * inf)))
    assert far not in domain
    assert sign * 1e5 in domain


def test_the_exact_route_takes_what_the_sweep_leaves():
    # One pole is -(ρ - 1/4)², which only touches the boundary; the similarity is exact.
    T, A = np.tril(np.ones((13, 13))), np.array([CHAIN - 3 * I13, 0 * I13, 0 * I13])
    A[:, 0] = np.outer([-1 / 16, 1 / 2, -1], I13[0])
    domain = ppdq.pdss(T.T @ T @ A @ np.linalg.inv(T.T @ T).round()).stability_domain((-1, 1))
    assert (domain, domain.undecided) == ([(-1, 0.25), (0.25, 1)], ())


@pytest.mark.parametrize(
    ("pole", "within", "expected"),
    [
        (rho**2 - 2, None, [(-np.sqrt(2), np.sqrt(2))]),
        (3 * rho - 1, (1 / 3 - 1e-16, 1), [(1 / 3 - 1e-16, 1 / 3)]),
        (rho**2 - 1, (1, 2), []),
        (1e-300 * rho - 1e300, None, [(-inf, inf)]),
        (1e150 * rho - 1e-150, None, [(-inf, 1e-150 / 1e150)]),
        (
            ppdq.PolynomialMatrix([0, 0, 1], basis="chebyshev", domain=(-2, 2)),
            None,
            [(-(2**0.5), 2**0.5)],
        ),
    ],
)
def test_exact_ends_are_the_nearest_floats(pole, within, expected):
    domain = ppdq.pdss(pole).stability_domain(within)
    assert (domain, domain.undecided) == (expected, ())


def test_crossings_closer_than_a_float_still_part_the_domain():
    # The determinant is (ρ - 1)² - 1e-60.
    A = [[-1, 1e-30], [1e-30, -((rho - 1) ** 2)]]
    assert ppdq.pdss(A).stability_domain() == [(-inf, 1), (1, inf)]


def test_every_gap_is_a_sliver_at_a_crossing_or_undecided():
    step = 1e-7
    known = KnownRanges([(0, 9)], crossings=[2 + step / 4])
    known.stable += [(1e-20, 1), (1 + step, 2), (5, 9 - step)]
    known.unstable += [(2 + step, 3), (3 + step, 5 - 100 * step)]
    stable, _, undecided = known.parts()
    assert stable == [(1e-20, 1), (1 + step, 2 + step / 4), (5, 9)]
    assert undecided == [(0, 1e-20), (1, 1 + step), (3, 3 + step), (5 - 100 * step, 5)]


def test_what_one_group_refutes_is_not_undecided():
    first, second = Parts([(0, 2)], [(0, 2)], [(2, 9)]), Parts([(1, 3)], [(1, 3)], [(0, 1), (7, 8)])
    assert first.intersection(second) == ([(1, 2)], [(1, 2)], [(0, 1), (2, 3), (7, 8)])


@pytest.mark.parametrize("seed", range(4))
def test_the_whole_line_agrees_with_a_bounded_sweep(seed):
    system = ppdq.pdss(cases.near_boundary(np.random.default_rng(seed), 14, -0.1 * seed))
    assert_domain(system.stability_domain(), list(system.stability_domain((-1e3, 1e3))))


def test_a_high_degree_does_not_overflow():
    # The trace is ρ^200/2 - 2 and the determinant 1 + ρ^200/2.
    A = [[rho**200 / 2 - 1, 1], [-(rho**200), -1]]
    assert_domain(ppdq.pdss(A).stability_domain(), [(-(4 ** (1 / 200)), 4 ** (1 / 200))])


def test_a_range_as_wide_as_the_floats(monkeypatch):
    monkeypatch.setattr(_domain, "_MOST_STEPS", 3)
    domain = ppdq.pdss([CHAIN - 3 * I13, CHAIN]).stability_domain((-1e308, 1e308))
    assert_domain(domain, [(-2.53857529, 0.53857529)], 1e-7)


@pytest.mark.usefixtures("no_exact_route")
@pytest.mark.parametrize("seed", [2, 3])
def test_an_integrator_in_a_stiff_loop_is_reached_after_the_modal_sweep(seed):
    rng, n = np.random.default_rng(seed), 14
    T = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = np.zeros((2, n + 1, n + 1))
    A[0, :n, :n] = -T @ np.diag(np.logspace(0, 10 + seed, n)) @ T.T
    A[1, :n, n], A[0, n, :n] = rng.normal(size=(2, n))
    A[1, :n, :n] = rng.normal(size=(n, n))
    domain = ppdq.pdss(A).stability_domain((-1, 1))
    assert not domain.undecided
    for x in (-0.5, -1e-30, 1e-30, 0.5):
        assert (x in domain) == oracle.is_stable_at(A, x)


def test_limits():
    system = ppdq.pdss(cases.hidden_window(-1.0))
    with pytest.raises(ppdq.ProblemTooLargeError, match="memory_limit"):
        system.stability_domain(memory_limit=1000)
    with pytest.warns(UserWarning, match="time_limit"):
        domain = system.stability_domain((-1, 1), time_limit=1e-9)
    assert (list(domain), domain.undecided) == ([], ((-1, 1),))
    assert str(domain).startswith("undecided for constant rho in (-1, 1);")
    partly = replace(domain, undecided=((0, 1),))
    assert str(partly).startswith(
        "undecided for constant rho in (0, 1), and stable for no other, within (-1, 1)"
    )
    with pytest.raises(ValueError, match="within is reversed"):
        system.stability_domain((1, 0))
