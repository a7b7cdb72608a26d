"""A finite rate in discrete time, and angles that wrap, against products of matrices."""

import json
import pickle

import control as ct
import numpy as np
import pytest
import varying

import control_ppdq as ppdq

k = ppdq.parameter("k", (0, 10))
HELD = ppdq.pdss([[0, 1], [-2 - k, -1]], [0, 1], [1, 0]).sample(0.02)
TURN = (0, 2 * np.pi)


def rotor(span=TURN, periodic=True):
    a = ppdq.parameter("a", span, periodic=periodic)
    c, n = np.cos(a), np.sin(a)
    A = [[-1 + 1.5 * c * c, 1 - 1.5 * n * c], [-1 - 1.5 * n * c, -1 + 1.5 * n * n]]
    return ppdq.pdss(A, [0, 1], [1, 0])


def assert_falls_at_every_step(verdict, step, wraps=False):
    (certificate,) = verdict.certificates
    x = np.linspace(*certificate.interval, 201)
    after = x + step * np.linspace(-1, 1, 9)[:, None]
    after = after % x[-1] if wraps else after.clip(x[0], x[-1])
    A, P = certificate.A(x), certificate.P
    assert np.linalg.eigvalsh(P(x)).min() > 0
    assert np.linalg.eigvalsh(P(x) - A.mT @ P(after) @ A).min() > 0


def reloaded(result, path):
    result.save(path)
    loaded = ppdq.load_result(path)
    assert repr(loaded) == repr(result) == repr(pickle.loads(pickle.dumps(result)))
    return loaded


def edited(path, **fields):
    document = json.loads(path.read_text())
    claim = document["claim"] | fields
    document["claim"] = {key: value for key, value in claim.items() if value is not None}
    (other := path.with_name("edited.json")).write_text(json.dumps(document))
    return other


def test_the_held_spring_is_proved_at_17_a_second(tmp_path):
    verdict, path = HELD.robust_stability(rate=17), tmp_path / "result.json"
    assert "|dk/dt| <= 17 (0.34 a step)" in repr(verdict)
    assert_falls_at_every_step(verdict, 17 * 0.02)
    assert reloaded(verdict, path).verify(exact=True)
    for period in (0.025, None, 0):
        with pytest.raises(ppdq.CertificateFileError):
            ppdq.load_result(edited(path, period=period))
    verdict.certificates[0].save(path)
    assert repr(ppdq.load_certificate(path)) == repr(verdict.certificates[0])
    assert verdict.certificates[0].plot() is not None


def test_the_held_spring_is_destabilized_at_20_and_a_half(tmp_path):
    verdict, path = HELD.robust_stability(rate=20.5), tmp_path / "result.json"
    trajectory = reloaded(verdict, path).witness.trajectory
    assert np.diff(trajectory.timepts) == pytest.approx(0.02)
    assert abs(np.diff(trajectory.values)).max() <= 20.5 * 0.02
    assert varying.growth(HELD.matrices.A, trajectory, discrete=True) > 1
    with pytest.raises(ppdq.CertificateFileError, match="faster"):
        ppdq.load_result(edited(path, period=0.018))


def test_the_margin_of_a_table_per_step(tmp_path):
    # Two nilpotent matrices, whose product grows, and a knot between them.
    ends = [[[0, 1.5], [0, 0]], [[0, 0.5], [0.5, 0]], [[0, 0], [1.5, 0]]]
    system = ppdq.pdss(ppdq.table({"v": [0, 0.4, 1]}, ends), dt=True)
    margin = reloaded(system.rate_margin(), tmp_path / "result.json")
    assert "v moving at most 1 a step" in repr(margin)
    assert margin.upper / 1.3 < margin.lower < margin.upper < 1
    assert_falls_at_every_step(margin, margin.lower)
    assert varying.growth(system.matrices.A, margin.witness.trajectory, discrete=True) > 1


def test_a_P_that_follows_the_parameter_may_prove_jumps():
    A = np.array([[0.8, -0.25, 0, 1], [1, 0, 0, 0], [0, 0, 0.2, 0.03], [0, 0, 1, 0]])
    system = ppdq.pdss([A, np.outer([0, 0, 1, 0], [0.8, -0.5, 0, 1])], dt=True)
    assert not system.robust_stability((-0.44, 0.44), rate=np.inf, degree=0)
    assert_falls_at_every_step(system.robust_stability((-0.44, 0.44), rate=np.inf), 0.88)


def test_the_gain_bounds_what_a_signal_attains():
    gain = HELD.worst_case_norm(rate=5, degree=2, rtol=0.05)
    assert gain.verify()
    values = 3 + 2.5 * (1 - abs(np.arange(800) % 50 - 25) / 25)
    A, B, C = (M(values) for M in HELD.matrices[:3])
    states, rows = np.zeros((2, len(values))), []
    for j in range(len(values)):
        rows.append(C[j, 0] @ states)
        states = A[j] @ states
        states[:, j] = B[j, :, 0]
    assert max(gain.lower, np.linalg.norm(rows, 2)) < gain.upper < 1.4


def test_designs_are_proved_for_their_steps():
    plant = ppdq.pdss([[0, 1], [k, 0]], [0, 1], [1, 0]).sample(0.05)
    for design in (
        plant.state_feedback_polynomial(rate=10).tabulate(4),
        plant.observer_polynomial(rate=10),
        plant.output_feedback_polynomial(rate=10),
    ):
        assert "(0.5 a step)" in repr(design)
        assert_falls_at_every_step(design.stability, 0.5)


def test_a_rotor_is_stable_while_it_swings_but_not_while_it_turns(tmp_path):
    assert rotor(periodic=False).robust_stability(rate=0.3)
    system, path = rotor(), tmp_path / "result.json"
    verdict = reloaded(system.robust_stability(rate=0.3), path)
    assert "(wrapping around)" in repr(verdict)
    timepts, values = trajectory = verdict.witness.trajectory
    assert abs(values[-1] - values[0]) == pytest.approx(2 * np.pi)
    assert varying.growth(system.matrices.A, trajectory) == pytest.approx(1.497, abs=0.01)
    with pytest.raises(ppdq.CertificateFileError):
        ppdq.load_result(edited(path, periodic=None))
    simulated = system.scheduled(trajectory, dt=timepts[-1] / 50)
    states = ct.forced_response(simulated, np.arange(101) * simulated.dt, X0=[1, 0]).states
    assert np.linalg.norm(states[:, 100]) > 1.2 * np.linalg.norm(states[:, 50])


@pytest.mark.parametrize("method", ["auto", "lmi"])
def test_a_slow_rotor_is_proved_around_its_ends(method, tmp_path):
    verdict, path = rotor().robust_stability(rate=0.1, method=method), tmp_path / "result.json"
    assert reloaded(verdict, path).verify(exact=True)
    P = verdict.certificates[0].P
    assert P(0) == pytest.approx(P(2 * np.pi), rel=1e-12)
    rotor(periodic=False).robust_stability(rate=0.3).save(path)
    for names in (["a"], ["b"], []):
        with pytest.raises(ppdq.CertificateFileError):
            ppdq.load_result(edited(path, periodic=names))


def test_a_sampled_rotor_wraps_too():
    system = rotor().sample(0.5)
    assert_falls_at_every_step(system.robust_stability(rate=0.1), 0.05, wraps=True)
    trajectory = system.robust_stability(rate=0.4).witness.trajectory
    assert abs(np.diff(np.unwrap(trajectory.values))).max() <= 0.2
    assert varying.growth(system.matrices.A, trajectory, discrete=True) > 1


def test_gains_and_designs_cover_the_turn():
    design = rotor().state_feedback_polynomial(rate=0.1, degree=0)
    gain = design.closed_loop.worst_case_norm(rate=0.1, degree=8, rtol=0.1)
    for result in (design.stability, gain):
        assert "(wrapping around)" in repr(result)
        assert result.verify()


def test_a_range_that_is_not_a_turn_is_not_passed_over():
    with pytest.raises(ValueError, match="not one turn"):
        rotor().robust_stability((0, 1), rate=0.1)
    assert rotor().robust_stability((0, 1))
    assert "wrapping" in repr(rotor().robust_stability((-np.pi, np.pi), rate=0.1))
    with pytest.warns(UserWarning, match="A differs at the two ends"):
        rotor((0, 6.28)).robust_stability(rate=0.1)
