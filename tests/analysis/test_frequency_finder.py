"""The finder of frequency certificates, on both sides of boundaries that are known."""

import math
from dataclasses import replace

import control as ct
import cvxpy as cp
import loops
import numpy as np
import pytest
from frequency_claims import claim_on, delay, loop

import control_ppdq as ppdq
from control_ppdq.analysis.frequency import _finder
from control_ppdq.analysis.frequency._finder import Failure, prove
from control_ppdq.core._box import Box
from control_ppdq.core._budget import Budget
from control_ppdq.formula._channels import Block
from control_ppdq.lmi._solver import SolverSettings
from control_ppdq.numerics import _multipliers

s, parameter, block = ppdq.pdtf("s"), ppdq.parameter, ppdq.dynamic_uncertainty


def scaled(system, factor):
    claim = claim_on(system)
    pairs = zip(claim.box.center, claim.box.sides, strict=True)
    sides = tuple((c + factor * (low - c), c + factor * (high - c)) for c, (low, high) in pairs)
    return claim.on(Box(sides)).scaled({x.name: factor for x in claim.blocks})


def resonance(factor):
    system = loops.pid_resonance(s, parameter("k", (6, 14)), block("delta"))
    return scaled(system, factor * loops.PID_RESONANCE_MARGIN)


def column(factor):
    return claim_on(loops.column(block("delta", (2, 2))), gain=loops.COLUMN_WORST_GAIN / factor)


def isolated_crossing(factor):
    """Real mu is 1/8 at the frequency √3, and zero at those around it."""
    return claim_on(ct.feedback(parameter("k", (0, 8 * factor)) / (s + 1) ** 3))


def delay_between_instabilities(factor):
    low, high = loops.DELAYED_RESONANCE_STABLE[1]
    return claim_on(loops.delayed_resonance(parameter("L", (low, high * factor))))


def delayed_integrator(factor):
    return claim_on(loops.delayed_integrator(parameter("L", (0, 2.5 * np.pi * factor))))


def hidden_mode(factor):
    return claim_on(ct.feedback(block("delta") * ct.tf(2e-6 * factor, [1, 2e-6, 1])))


def moving_mode(factor):
    system = ppdq.pdtf([1], [1, 2e-6, parameter("k", (0.5, 1.5))])
    return claim_on(system, gain=1 / (2e-6 * math.sqrt(0.5) * factor))


def sampled_integrator(factor):
    system = ppdq.pdtf([parameter("k", (0.1, factor))], [1, -1, 0], dt=0.1)
    return claim_on(ct.feedback(system), discrete=True)


def repeated_block(factor):
    """The loop gain is ``(δ / (s + 1))²``, though each path has a gain of its own."""
    delta = block("delta")
    return claim_on(ct.feedback(delta * (50 / (s + 1)) * delta * (factor / 50 / (s + 1))))


def table_with_a_peak(factor):
    gain = ppdq.table({"x": [0, 1, 2, 3]}, [0.2, 0.5, factor, 0.3])
    return claim_on(ct.feedback(block("delta") * gain / (s + 1)))


def sine(factor):
    return claim_on(ct.feedback(block("delta") * factor * np.sin(parameter("x", (0, 3))) / (s + 1)))


def tank_behind_a_pipe(factor):
    def sensitivity(s, flow):
        return 1 / (1 + loops.flow_process(s, flow) * (6 + 0.006 / s))

    peak = abs(sensitivity(1j * np.geomspace(1e-4, 1, 4000), np.linspace(0.1, 1, 19)[:, None]))
    return claim_on(sensitivity(s, parameter("flow", (0.1, 1))), gain=peak.max() / factor)


# Each gives a claim that is true for a factor below one, and false above.
FAMILIES = [
    resonance,
    column,
    isolated_crossing,
    delay_between_instabilities,
    delayed_integrator,
    hidden_mode,
    moving_mode,
    sampled_integrator,
    repeated_block,
    table_with_a_peak,
    sine,
    tank_behind_a_pipe,
]


def proved(claim, **options):
    certificates = prove(claim, **options)
    assert not isinstance(certificates, Failure), certificates
    assert claim.is_settled_by(certificates)
    return certificates


@pytest.mark.parametrize("family", FAMILIES)
def test_a_claim_is_proved_up_to_its_boundary_and_fails_for_good_beyond(family):
    assert all(certificate.verify() for certificate in proved(family(0.999)))
    failure = prove(family(1.001))
    assert isinstance(failure, Failure)
    assert failure.is_final


def test_the_dual_of_a_failure_is_near_a_perturbation_that_closes_the_loop():
    scale = 1.001 * loops.PID_RESONANCE_MARGIN
    failure = prove(resonance(1.001))
    delta = scale * failure.blocks["delta"].item()
    assert abs(loops.pid_resonance(1j * failure.frequency, *failure.point, delta)) > 30


def test_the_dual_leads_to_the_sides_that_matter():
    claim = scaled(loops.aircraft_loop(), loops.AIRCRAFT_MARGIN / 1.01)
    (certificate,) = proved(claim)
    assert len({cell.patch.ranges for cell in certificate.cells}) > 1
    assert len(certificate.cells) < 50


def test_a_chain_of_lags_does_not_draw_every_cut_to_its_parameter():
    # Scalings that vanish on all but the first lag leave the LMI a margin of exactly zero.
    def loop_and_weight(s, a, b, L):
        x = 35.6 * s
        return 1.1773 * a / (x + b) ** 3 * np.exp(-L * 35.6 * s), (0.3 * x + 0.05) / (0.2 * x + 1)

    G, W = loop_and_weight(1j * np.linspace(0.02, 0.04, 20001), 1.4, 0.8, 0.3)
    peak = 1 / (abs(1 + G) - abs(G * W)).min()
    G, W = loop_and_weight(s, *map(parameter, "abL", [(0.7, 1.4), (0.8, 1.2), (0.1, 0.3)]))
    (certificate,) = proved(claim_on(1 / (1 + G * (1 + block("delta") * W)), gain=1.0009 * peak))
    assert len(certificate.cells) < 16


def test_a_lag_in_discrete_time_is_proved_by_cutting_its_band():
    # The loop k (1 + 0.1 δ) / (z - 1) is stable with a lag of up to 4.149 samples.
    k, over = parameter("k"), {"k": (1, 3), "n": (0, 4.1453)}
    A = [[1, 0.01 * k, 0.1 * k], [0, 0, 1], [-1, 0, 0]]
    channels = Block("delta", (1, 1), 1.0), delay("n")
    (certificate,) = proved(loop(A, *channels, over=over, discrete=True))
    assert len(certificate.cells) < 10


def test_a_neutral_loop_that_discs_cannot_prove_fails_at_infinity():
    # The gain is below 2, but independent phases would take it to 2.5 and more.
    echoes = 0.3 * (ppdq.delay(1) + ppdq.delay(2)) * (s + 1.2) / (s + 1)
    failure = prove(claim_on(1 / (1 + echoes), gain=2.2))
    assert (failure.frequency, failure.is_final) == (math.inf, True)


def test_a_resonance_that_moves_takes_few_cells_however_sharp():
    w = parameter("w", (1, 3))
    (certificate,) = proved(claim_on(ppdq.pdtf([w**2], [1, 2e-6 * w, w**2])))
    assert len(certificate.cells) < 8


def test_scalings_couple_more_copies_of_a_block_when_they_must():
    # With δ on each of nine channels, only the eigenvalues of the gain count.
    rng = np.random.default_rng(0)
    T, delta = rng.normal(size=(9, 9)), block("delta")
    gain = T @ np.diag(np.linspace(-0.9, 0.9, 9)) @ np.linalg.inv(T)
    lags = ppdq.pdss(-np.eye(9), gain, np.eye(9))
    proved(claim_on((lags * ppdq.append(*[delta] * 9)).feedback(np.eye(9))))


def test_a_refutation_ends_the_search_at_the_first_cut_of_the_box():
    shown = []
    claim = scaled(loops.aircraft_loop(), loops.AIRCRAFT_MARGIN * 1.01)
    failure = prove(claim, refute=lambda place: shown.append(place) or True)
    assert shown == [failure]
    assert all(
        low <= x <= high for x, (low, high) in zip(failure.point, claim.box.sides, strict=True)
    )


def test_the_band_of_a_hint_is_tried_first():
    def cost(**hint):
        with Budget(math.inf) as budget:
            prove(hidden_mode(1.001), **hint)
        return budget.used

    assert cost(near=[1.0]) < 0.7 * cost()


def test_an_unstable_centre_is_not_proved_though_no_pole_crosses():
    failure = prove(claim_on(loops.delayed_resonance(parameter("L", (10.6, 13)))))
    assert "centre" in failure.reason


def test_a_spent_budget_is_a_failure_that_is_not_final():
    failure = prove(resonance(0.999), effort=1e-4)
    assert "budget" in failure.reason
    assert not failure.is_final


def test_no_cell_is_returned_that_the_checker_rejects(monkeypatch):
    def spoiled(*arguments, find_cell=_finder.find_cell):
        cell = find_cell(*arguments)
        return cell._replace(scalings=tuple(-X for X in cell.scalings))

    monkeypatch.setattr(_finder, "find_cell", spoiled)
    assert "checker rejects" in prove(resonance(0.5)).reason


def test_a_named_solver_gets_every_lmi(monkeypatch):
    solvers = []

    def counted(problem, solve=cp.Problem.solve, **options):
        solvers.append(options["solver"])
        return solve(problem, **options)

    monkeypatch.setattr(cp.Problem, "solve", counted)
    monkeypatch.delattr(_multipliers, "maximize_margin")
    settings = SolverSettings("CLARABEL")
    proved(resonance(0.999), settings=settings)
    assert prove(resonance(1.001), settings).is_final
    assert set(solvers) == {"CLARABEL"}


def test_a_solver_that_breaks_down_is_named():
    settings = SolverSettings("CLARABEL", {"no_such_option": 1})
    assert "CLARABEL failed" in prove(resonance(0.5), settings).reason


def test_the_memory_limit_is_kept():
    with pytest.raises(ppdq.ProblemTooLargeError, match="memory_limit"):
        prove(resonance(0.5), replace(SolverSettings(), memory_limit=1e3))
