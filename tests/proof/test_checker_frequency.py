"""Each condition of a frequency certificate stops a false claim that the others let through."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from frequency_claims import cell, certificate, delay, loop

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.formula import _graph
from control_ppdq.formula._channels import Block
from control_ppdq.proof.frequency import _cells
from control_ppdq.proof.frequency._cells import doubt_in_cell
from control_ppdq.proof.frequency._certificate import (
    FrequencyCertificate,
    doubt_in_cover,
    objection_to_start,
)
from control_ppdq.proof.frequency._claim import Phase
from control_ppdq.proof.frequency._lft import lft_of

p, q = ppdq.parameter("p"), ppdq.parameter("q")
BLOCK = Block("d")
PHASE = Phase(_graph.parameter("a"))


@pytest.fixture(params=[False, True], ids=["float", "exact"])
def exact(request):
    return request.param


def lag(k, channel=BLOCK, pole=-1, **fields):
    """Return ``k / (s - pole)`` in a loop with `channel`."""
    return loop([[pole, k], [1, 0]], channel, **fields)


def cells_hold(proof, exact):
    lft = lft_of(proof._claim)
    return all(doubt_in_cell(lft, x, exact) is None for x in proof.cells)


def resonance(gain, damping, channel=BLOCK, **fields):
    return loop([[0, 1, 0], [-1, -2 * damping, gain], [1, 0, 0]], channel, **fields)


# Each of these claims is true just below 1, and false just above.
LIMITS = {
    "gain of the loop": lambda x: lag(x),
    "bound": lambda x: lag(0.5, Block("d", bound=2 * x)),
    "scale": lambda x: lag(0.25, Block("d", bound=2)).scaled({"d": 2 * x}),
    "upper end": lambda x: loop([[p - 3]], over={"p": (1, 3 * x)}),
    "lower end": lambda x: loop([[-p - 3]], over={"p": (-3 * x, 1)}),
    "quotient": lambda x: loop([[1 / p - 1]], over={"p": (1 / x, 1.5)}),
    "norm": lambda x: loop([[-1]], B=[[3, 4]], C=[[1]], D=[[0, 0]], gain=5 / x),
    "feedthrough": lambda x: loop([[-1]], B=[[1]], C=[[-1]], D=[[2]], gain=2 / x),
    "ill-posed at infinity": lambda x: loop([[-1, 1], [-x, x]], BLOCK),
    "at z = 1": lambda x: lag(0.5 * x, pole=0.5, discrete=True),
    "at z = -1": lambda x: lag(0.5 * x, pole=-0.5, discrete=True),
    "full block": lambda x: loop([[-1, 0.6, 0.8], [x, 0, 0], [0, 0, 0]], Block("d", shape=(2, 1))),
    "neutral": lambda x: loop([[-1, 0], [0, x**200]], delay(1.0)),
    "part": lambda x: loop([[np.exp(p) - 2]], over={"p": (0.6, x * math.log(2))}),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_claim_is_proved_up_to_its_limit(name, exact):
    assert certificate(LIMITS[name](0.999)).verify(exact)
    assert not certificate(LIMITS[name](1.001)).verify(exact)


def test_the_exact_check_does_not_use_the_other_arithmetic(monkeypatch):
    monkeypatch.setattr(_cells, "ComplexEnclosure", None)
    assert certificate(lag(0.5)).verify(exact=True)


@pytest.mark.parametrize("peak", [0.9, 1.1])
def test_a_sharp_resonance_inside_a_band_is_not_missed(peak, exact):
    proof = certificate(resonance(2e-6 * peak, 1e-6), cuts=[2.3])
    assert proof.verify(exact) == (peak < 1)


def test_a_pole_on_the_axis_is_not_missed_though_no_channel_sees_it(exact):
    lft = lft_of(resonance(0, 0))
    assert doubt_in_cell(lft, cell(lft, (0.3, 2.0)), exact) == pytest.approx(1)


def test_scalings_are_affine_along_a_band(exact):
    # Only a ratio between 9 and 1/0.09 serves, so it must be right at both ends.
    lft = lft_of(loop([[-1, 0, 0], [0, 0, 0.3], [0, 3, 0]], BLOCK, Block("e")))
    good = cell(lft, (1.0, 2.0), 10, 1)
    assert doubt_in_cell(lft, good, exact) is None
    for ends, place in ([10, 8.9], 2), ([8.9, 10], 1):
        bad = good._replace(scalings=(np.reshape(ends, (2, 1, 1)) + 0j, good.scalings[1]))
        assert doubt_in_cell(lft, bad, exact) == pytest.approx(place, abs=0.1)


def test_a_repeated_block_has_one_scaling_for_each_copy_and_none_inside(exact):
    A = np.zeros((5, 5))
    A[0, 0], A[1, 2] = -1, 2
    within = loop(A, *[Block("d", (2, 2))] * 2)
    assert not certificate(within, np.diag([1, 100])).verify(exact)
    across = loop(A[np.ix_(*[[0, 1, 3, 2, 4]] * 2)], *[Block("d", (2, 2))] * 2)
    assert certificate(across, np.diag([1, 100])).verify(exact)


def test_scalar_blocks_are_told_from_a_full_one(exact):
    full = loop([[-1]], B=[[0, 0]], C=[[0], [0]], D=[[0, 5], [0, 0]], gain=1.0)
    assert not certificate(full).verify(exact)
    assert certificate(replace(full, is_diagonal=True), 1, 100).verify(exact)


# The start


@pytest.mark.parametrize(
    "claim",
    [
        lag(0.1, pole=1),
        lag(0.1, pole=1.5, discrete=True),
        loop([[-1, 0, 0.1], [0, 1, 0], [1, 0, 0]], BLOCK),
        loop([[-3 + p, 0], [0, 1e-3]], over={"p": (0, 1)}),
        loop([[1]]),
        resonance(-0.5, 0.05, delay(11.0)),
    ],
    ids=["pole", "discrete", "hidden from a block", "hidden", "no channel", "delay"],
)
def test_no_crossing_is_not_yet_stability(claim, exact):
    proof = certificate(claim, cuts=[1.5] if claim.delays else [1.0])
    assert not lft_of(claim).channels or cells_hold(proof, exact)
    assert not proof.verify(exact)


def test_the_rounding_of_a_constant_does_not_make_the_start_stable(exact):
    # The float is 9.7e-17 above the root.
    hair, over = np.sqrt(2) - np.sqrt(p), {"p": (2, 2)}
    assert not FrequencyCertificate((), loop([[hair - 1e-17]], over=over)).verify(exact)
    assert certificate(loop([[hair - 1]], over=over)).verify(exact)


def test_a_loop_without_channels_needs_no_cells(exact):
    assert not FrequencyCertificate((), loop([[0]])).verify(exact)
    assert FrequencyCertificate((), loop([[-1]])).verify(exact)


@pytest.mark.parametrize(("pole", "gain", "lengths"), [(0, -0.2, (7.8, 7.9)), (1, -2, (0.6, 0.61))])
def test_a_delay_may_close_an_integrator_or_an_unstable_plant(pole, gain, lengths, exact):
    proofs = [certificate(lag(gain, delay(L), pole), cuts=[-1.5 * gain]) for L in lengths]
    assert [proof.verify(exact) for proof in proofs] == [True, False]


def test_a_range_of_delays_is_its_exact_arc(exact):
    # 0.2 exp(-Ls) / s has a pole at 0.2j for L = 2.5π, which is 7.854.
    for longest in 7.8, 7.9:
        lft = lft_of(lag(-0.2, delay("L"), 0, over={"L": (7, longest)}))
        doubt = doubt_in_cell(lft, cell(lft, (0.199, 0.201)), exact)
        assert (doubt is None) == (longest < 2.5 * math.pi)


def test_an_arc_may_not_wrap_around(exact):
    lft = lft_of(lag(-2, delay("L"), over={"L": (0, 4 * math.pi)}))
    assert math.isnan(doubt_in_cell(lft, cell(lft, (1.0, 1.0)), exact))
    lft = lft_of(lag(-0.1, delay(1.0)))
    assert math.isnan(doubt_in_cell(lft, cell(lft, (1.0, math.inf), discs=(False,)), exact))


@pytest.mark.parametrize("length", ["p", 2 * p, p * np.exp(p), np.exp(p) - 0.999])
def test_a_delay_may_reach_zero_but_not_pass_it(length, exact):
    for shortest in 0, -0.01:
        proof = certificate(lag(0.5, delay(length), over={"p": (shortest, 1)}), discs=(True,))
        assert cells_hold(proof, exact)
        assert proof.verify(exact) == (shortest == 0)


@pytest.mark.parametrize(
    "A",
    [
        [[-p / p]],
        [[-1, 1 / (p * p - 1e-4)], [0, -1]],
        -np.linalg.solve(ppdq.ParametricMatrix([[p, 0], [0, 1]]), np.diag([p, 1])),
    ],
    ids=["cancelled", "unseen", "matrix"],
)
def test_the_reduction_hides_no_place_without_a_value(A):
    assert not objection_to_start(lft_of(loop(A, over={"p": (0.1, 3)})))
    assert "have a value" in objection_to_start(lft_of(loop(A, over={"p": (-1, 3)})))


def test_a_divisor_that_one_ball_cannot_settle_is_enclosed(exact):
    assert not objection_to_start(lft_of(loop([[-1 / (p * p + 1)]], over={"p": (-5, 5)})), exact)


def test_a_loop_that_is_too_strongly_neutral_is_named():
    assert "neutral" in objection_to_start(lft_of(loop([[-1, 0], [0, 1.1]], delay(1.0))))
    assert "neutral" not in objection_to_start(lft_of(lag(-2, delay(1.0), 0)))


def test_no_value_at_the_centre_or_beyond_a_table(exact):
    assert not FrequencyCertificate((), loop([[-p / p]], over={"p": (-1, 1)})).verify(exact)
    table = _graph.table(-np.ones((2, 1, 1)), np.arange(2.0), arguments=[_graph.parameter("p")])
    claim = loop([[-1]], over={"p": (0, 1.5)})
    A = replace(claim.matrices.A, written=table)
    claim = replace(claim, matrices=claim.matrices._replace(A=A))
    assert not FrequencyCertificate((), claim).verify(exact)


# The cover


def test_the_cells_cover_every_frequency():
    proof = certificate(lag(0.5), cuts=[1.0, 2.0])
    for k in range(3):
        assert not replace(proof, cells=proof.cells[:k] + proof.cells[k + 1 :]).verify()
    finite = cell(lft_of(proof._claim), (2.0, 1e9))
    assert not replace(proof, cells=(*proof.cells[:2], finite)).verify()


def test_the_cells_cover_the_box():
    claim = loop([[p - 3]], over={"q": (0, 1), "p": (0, 3.1)})
    proof = certificate(claim, ranges=((0.0, 1.0), (0.0, 2.9)))
    assert cells_hold(proof, False)
    assert not proof.verify()


@pytest.mark.parametrize("side", [(-1.1, 0.4), (-0.4, 1.1)])
def test_the_range_of_a_part_is_proved(side, exact):
    claim = loop([[np.sin(p) - 2]], over={"p": (-3, 3)})
    assert certificate(claim, ranges=((-3.0, 3.0), (-1.1, 1.1))).verify(exact)
    assert not certificate(claim, ranges=((-3.0, 3.0), side)).verify(exact)


def test_each_part_is_proved_on_each_piece():
    lft = lft_of(loop([[np.sin(p) + np.sin(q) - 3]], over={"p": (0, 1), "q": (0, 1)}))
    whole = certificate(lft.claim).cells
    ranges = lft.ranges(Box.of((0.0, 0.2), (0.0, 0.2)))
    assert doubt_in_cover(lft, [*whole, cell(lft, (0.0, 1.0), ranges=ranges)]) is None
    for wider in ((0.0, 0.3), (0.0, 0.2)), ((0.0, 0.2), (0.0, 0.3)):
        both = [cell(lft, (0.0, 1.0), ranges=x) for x in (ranges, wider + ranges[2:])]
        assert doubt_in_cover(lft, [*whole, *both]) is not None


@pytest.mark.parametrize("length", [0.5, 2.0])
def test_a_cell_has_the_length_of_a_fixed_delay(length):
    lft = lft_of(lag(0.5, delay(1.0), over={"p": (0, 1)}))
    other = cell(lft, (0.0, 1.0), ranges=((0.0, 0.1), (length, length)))
    assert doubt_in_cover(lft, [*certificate(lft.claim).cells, other]) is not None


def test_the_cells_at_the_centre_hold_the_start():
    proof = certificate(loop([[np.sin(p) - 2]], over={"p": (0, 1)}))
    assert doubt_in_cover(replace(lft_of(proof._claim), center=(0.5, 5.0)), proof.cells)


# The scalings


def test_d_is_positive(exact):
    assert not certificate(loop([[-1, 0], [0, 2]], BLOCK), -1).verify(exact)
    lft = lft_of(loop([[0, 1], [-1 + p, -1]], over={"p": (-0.5, 0.5)}))
    good = cell(lft, (0.99, 1.01), 1 - 1j)
    assert doubt_in_cell(lft, good, exact) is None
    for ends in [1 - 1j, -0.01 - 1j], [-0.01 - 1j, 1 - 1j]:
        bad = good._replace(scalings=(np.reshape(ends, (2, 1, 1)),))
        assert doubt_in_cell(lft, bad, exact) is not None


def test_a_large_g_does_not_swamp_d(exact):
    lft = lft_of(loop([[p - 1]], over={"p": (-1e-20, 1e-20)}))
    assert doubt_in_cell(lft, cell(lft, (0.0, 1.0), 1 + 1e18j), exact) is None


def test_only_a_real_channel_has_a_g(exact):
    real = lft_of(loop([[0, 1], [-1 + p, -0.1]], over={"p": (-1, 1)}))
    assert doubt_in_cell(real, cell(real, (0.99, 1.01), 1 - 10j), exact) is None
    for channel, discs in (BLOCK, ()), (delay(1.0), (True,)):
        lft = lft_of(resonance(1, 0.05, channel))
        assert math.isnan(doubt_in_cell(lft, cell(lft, (0.99, 1.01), 1 - 10j, discs=discs), exact))


@pytest.mark.parametrize(
    "change",
    [
        {"band": (2.0, 1.0)},
        {"band": (0.0, math.inf)},
        {"band": (-1.0, 1.0)},
        {"band": (math.inf, math.inf)},
        {"ranges": ()},
        {"ranges": ((1.0, 0.0),)},
        {"ranges": ((0.0, math.inf),)},
        {"discs": (True,)},
        {"scalings": ()},
        {"scalings": (np.ones((2, 2, 2)),)},
        {"scalings": (np.full((2, 1, 1), np.inf),)},
    ],
    ids=str,
)
def test_a_malformed_cell_is_refused(change):
    proof = certificate(lag(0.5))
    first, lft = proof.cells[0], lft_of(proof._claim)
    patch = first.patch if "scalings" in change else first.patch._replace(**change)
    bad = first._replace(patch=patch, scalings=change.get("scalings", first.scalings))
    assert math.isnan(doubt_in_cell(lft, bad))
    assert math.isnan(doubt_in_cover(lft, [*proof.cells, bad]).rho)


# Phases, and delays in samples


def test_a_phase_margin_is_proved_up_to_its_limit(exact):
    # The margin of 1/s is a quarter turn, at the frequency 1.
    for angle in 1.55, 1.59:
        claim = lag(-1, PHASE, 0, over={"a": (-angle, angle)})
        lft = lft_of(claim)
        assert claim.is_well_formed
        assert not objection_to_start(lft, exact)
        doubt = doubt_in_cell(lft, cell(lft, (0.999, 1.001)), exact)
        assert (doubt is None) == (angle < math.pi / 2)


def test_a_delay_in_samples_starts_at_zero(exact):
    lft = lft_of(lag(-0.5, delay("n"), 1, over={"n": (0, 9)}, discrete=True))
    assert lft.center == (0,)
    assert not objection_to_start(lft, exact)
    assert objection_to_start(lft_of(lag(-3, delay("n"), 1, over={"n": (0, 9)}, discrete=True)))


@pytest.mark.parametrize("band", [(0.0, 0.3), (0.3, 0.9), (2.0, 5.0), (0.7, 0.7)])
def test_an_arc_holds_every_angle_of_a_delay_in_samples(band):
    lft = lft_of(lag(-0.5, delay("n"), 1, over={"n": (0, 9)}, discrete=True))
    patch, t = cell(lft, band, ranges=((2.0, 2.1),)).patch, np.linspace(0, 1, 101)
    middle, reach = (np.interp(t, [0, 1], np.array(x, float)) for x in lft.arc(*lft.delays, patch))
    for length in 2.0, 2.1:
        assert (abs(2 * np.arctan(patch.frequencies(t)) * length - middle) <= reach).all()


# Claims


@pytest.mark.parametrize(
    "claim",
    [
        lag(0.5, rates=(1.0,)),
        lag(0.5, gain=-1.0),
        lag(0.5, Block("d", bound=-3)),
        lag(0.5).scaled({"d": math.inf}),
        lag(0.5, Block("d", (3, 3))),
        lag(0.5, B=[[1]], gain=1.0),
        lag(0.5, B=np.ones((2, 2)), D=[[0, 0]], gain=9.0, is_diagonal=True),
        lag(0.5, over={"p": (1, 0)}),
        lag(0.5 * p, delay("q")),
        lag(0.5, PHASE, over={"a": (0, 1)}),
        lag(0.5 * ppdq.parameter("a"), PHASE, over={"a": (-1, 1)}),
        lag(0.5, delay("n"), over={"n": (1, 2)}, discrete=True),
        lag(0.5, delay(2 * p), over={"p": (0, 2)}, discrete=True),
    ],
)
def test_a_claim_that_the_theorem_is_not_about_is_refused(claim):
    assert not claim.is_well_formed
    assert not FrequencyCertificate((), claim).verify()


def test_a_certificate_settles_only_what_follows_from_its_claim():
    fields = {"B": [[1], [0]], "C": [[1, 0]], "over": {"p": (0, 1)}, "gain": 5.0}
    claim = lag(0.5 * p, **fields)
    proofs, diagonal = [FrequencyCertificate((), claim)], replace(claim, is_diagonal=True)
    for weaker in claim.below(6), claim.stability, claim.scaled({"d": 0.5}), diagonal:
        assert weaker.is_settled_by(proofs)
    for other in (
        claim.below(4),
        claim.scaled({"d": 2}),
        claim.on(Box.of((0, 2))),
        claim.with_rates([1]),
        replace(claim, discrete=True),
        replace(claim, channels=(delay(1.0),)),
        lag(0.6 * p, **fields),
        lag(0.5 * p, **fields | {"C": [[2, 0]]}),
    ):
        assert not other.is_settled_by(proofs)
    assert not claim.is_settled_by([FrequencyCertificate((), diagonal)])
    assert claim.stability.is_settled_by([FrequencyCertificate((), diagonal)])


def test_a_certificate_prints_and_pickles():
    proof = pickle.loads(pickle.dumps(certificate(lag(0.5 * p, over={"p": (0, 1)}), 1, 1)))
    assert repr(proof) == (
        "Certificate at every frequency, in 2 cells: stable for constant p in [0, 1] and every "
        "stable d of norm up to 1"
    )
    assert pickle.loads(pickle.dumps(certificate(lag(0.5, delay(1.0))))).verify()
