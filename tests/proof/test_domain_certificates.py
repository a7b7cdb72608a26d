"""A domain's `verify`: every true domain passes, and no edit passes for more than is proved."""

import pickle
import re
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.analysis.domain import _domain
from control_ppdq.core._box import Box
from control_ppdq.core._shapes import HalfPlane
from control_ppdq.proof._lyapunov import StabilityClaim
from control_ppdq.proof.domain._blocks import (
    ConstantProof,
    GuardianProof,
    InertiaProof,
    IntegratorProof,
    LyapunovRangeProof,
)
from control_ppdq.proof.domain._certificate import DomainCertificate, PieceProofs
from control_ppdq.proof.domain._guardian import Guardians, Sides
from control_ppdq.proof.domain._ranges import Parts
from control_ppdq.proof.domain._stretch import Source

rho, v, inf = ppdq.parameter(), ppdq.parameter("v"), np.inf
LINE = (-inf, inf)
ONE = np.ones((1, 1, 1))
LOOP = ppdq.pdss([[0, 1, 0], [0, 0, 1], [-rho, -2, -3]])


def certificate(pole, *proofs, within=LINE, piece=None, defined=None, tails=()):
    """Return `proofs` for a system of one state."""
    claim = StabilityClaim(ppdq.pdss([[pole]]).matrices.A, Box.of(within), ppdq.half_plane(0))
    pieces = (PieceProofs((0,), HalfPlane(0.0), piece or within, proofs, (), tails),)
    spans = defined or [within]
    return DomainCertificate(claim, (), Parts(spans, spans, []), pieces)


def inertia(interval, sign, widening=None, kind="floats"):
    return InertiaProof(interval, Source(kind), sign * ONE, widening and np.array(widening))


def lyapunov(interval):
    return LyapunovRangeProof(interval, ppdq.PolynomialMatrix([[1.0]]))


def guardian(stable, unstable):
    return GuardianProof((LINE,), 1, Sides(stable, unstable))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("pole", "proof", "holds"),
    [
        (rho, guardian(((-inf, 0),), ((0, inf),)), True),
        (rho, guardian(((-inf, 1),), ((1, inf),)), False),
        (-(rho**2), guardian(((-inf, 0), (0, inf)), ()), False),
        (rho, lyapunov((-2, -1)), True),
        (rho, lyapunov((-2, 1)), False),
        (rho, inertia((-2, -1), 1), True),
        (rho, inertia((-inf, -1), 1), True),
        (rho, inertia((-2, 1), 1), False),
        (rho, inertia((1, 2), -1), False),
        (rho, inertia((1, 2), -1, [0.0]), True),
        (rho, inertia((1, inf), -1, [0.0], "balls"), True),
        (rho, inertia((-1, 2), -1, [0.0]), False),
        (rho, inertia((-1, 2), -1, [-4.0]), False),
        (rho, inertia((-2, -1), 1, [0.0]), False),
        (np.sin(v), inertia((1, 2), -1, [0.5], "formula"), True),
        (np.sin(v), inertia((1, 4), -1, [0.0], "formula"), False),
        (np.sin(v), inertia((1, inf), -1, [0.0], "formula"), False),
        (np.sin(v), inertia((1, 2), -1, [0.0]), False),
        (rho, replace(inertia((-2, -1), 1), P=np.eye(2)[None]), False),
        (rho, IntegratorProof(), True),
        (rho - 1, IntegratorProof(), False),
        (rho, IntegratorProof(-1.0), False),
        (rho, IntegratorProof(-1.0, True, np.zeros((1, 0)), ONE[0]), True),
        (rho, IntegratorProof(1.0, True, np.zeros((1, 0)), -ONE[0]), False),
        (-1, ConstantProof(LINE, 0.0, True), True),
        (1, ConstantProof(LINE, 0.0, False), True),
        (1, ConstantProof(LINE, 0.0, True), False),
        (-1, ConstantProof(LINE, 0.0, False), False),
        (rho - 1, ConstantProof(LINE, 0.0, True), False),
    ],
)
def test_each_kind_of_proof(pole, proof, holds, exact):
    assert certificate(pole, proof).verify(exact) is holds


def test_a_proof_counts_on_its_own_piece_of_a_table_only():
    pole, whole = ppdq.table({"v": [0, 1, 2, 3]}, [1, 1, -1, -1]), (0, 3)
    flat = ConstantProof((2, 3), 2.5, True)
    assert certificate(pole, flat, within=whole, piece=(2, 3)).verify()
    assert not certificate(pole, flat, within=whole).verify()
    assert not certificate(pole, replace(flat, interval=whole), within=whole, piece=(2, 3)).verify()
    assert not certificate(
        pole, replace(flat, interval=(0, 1)), within=whole, piece=(0, 1)
    ).verify()
    assert not certificate(pole, flat, within=(0, 4), piece=(2, 3)).verify()


def test_a_denominator_keeps_its_sign_on_a_piece():
    # On the whole line the numerator would be taken with the sign that suits zero.
    pole, spans = 1 / (v - 1), [(-inf, 1), (1, inf)]
    assert certificate(pole, inertia((-3, -2), 1), piece=spans[0], defined=spans).verify()
    assert not certificate(pole, inertia((2, 3), 1), defined=spans).verify()


def test_where_the_model_is_defined_is_worked_out_again():
    pole = -(v - 2) / (v - 2)
    assert certificate(pole, defined=[(-inf, 2), (2, inf)]).verify()
    assert not certificate(pole).verify()
    assert not certificate(pole, defined=[(-inf, 2)]).verify()


def test_integrators_leave_zero_out():
    sides = [IntegratorProof(end, True, np.zeros((1, 0)), ONE[0]) for end in (-1.0, 1.0)]
    assert certificate(rho, *sides, within=(-1, 1)).parts().stable == [(-1, 0), (0, 1)]


def test_a_tail_is_a_half_line_beside_a_proof_with_no_witness_far_out():
    def tail(pole, *tails):
        return certificate(pole, lyapunov((0, 1)), within=(0, inf), tails=tails)

    assert tail(-1 - rho, (1, inf)).verify()
    assert tail(-1 - rho, (1, inf)).parts() == ([(0, inf)], [(0, 1)], [])
    assert not tail(rho - 1e9, (1, inf)).verify()
    assert not tail(-1 - rho, (1, 2)).verify()
    assert certificate(-1 - rho, within=(1, inf), tails=((1, inf),)).parts().stable == []


def test_a_tail_of_a_small_system_holds_no_window_between_its_samples():
    pole = -(rho - 2.1) * (rho - 2.8)
    assert not certificate(pole, lyapunov((0, 1)), within=(0, inf), tails=((1, inf),)).verify()


@pytest.mark.parametrize("edge", [1.0, 1e-305])
def test_a_tail_of_a_large_system_is_sampled_far_out_from_any_edge(edge, monkeypatch):
    monkeypatch.setattr(Guardians, "operations", inf)
    options = {"within": (0, inf), "tails": ((edge, inf),)}
    assert certificate(-1 - rho, lyapunov((0, edge)), **options).verify()
    assert not certificate(rho - 2, lyapunov((0, edge)), **options).verify()


@pytest.mark.parametrize(
    "change",
    [
        {"intervals": ((0, 7),), "proved": ((0, 7),)},
        {"intervals": ((0, 7),)},
        {"intervals": ((0, 6), (8, 9))},
        {"intervals": ((0, 5),), "proved": ((0, 5),)},
        {"intervals": ((0, 3), (3, 6)), "proved": ((0, 3), (3, 6))},
        {"intervals": (), "proved": ()},
        {"intervals": ((0, np.nan),)},
        {"within": (-9, 20)},
        {"within": (3, 3), "intervals": (), "proved": ()},
        {"within": (5, 1), "intervals": (), "proved": ()},
        {"region": ppdq.half_plane(-1)},
        {"parameter": "k"},
        {"_discrete": True},
        {"certificates": ()},
        {"certificates": ppdq.pdss((rho - 6) * rho).stability_domain((-9, 9)).certificates},
    ],
)
def test_an_edited_domain_fails(change):
    domain = LOOP.stability_domain((-9, 9))
    assert domain.verify()
    assert not replace(domain, **change).verify()


def test_a_weaker_domain_passes():
    domain = LOOP.stability_domain((-9, 9))
    less = {"intervals": ((0, 5),), "proved": ((0, 5),)}
    assert replace(domain, **less, undecided=((5, 7),)).verify()
    assert replace(domain, **less, within=(-1, 5)).verify()


def test_every_block_and_every_shape_counts():
    system = ppdq.pdss([[rho - 1, 1], [0, -rho - 3]])
    domain = system.stability_domain(region=ppdq.half_plane(0) & ppdq.disk(0, 3.5))
    assert (domain, domain.verify()) == ([(-2.5, 0.5)], True)
    (whole,) = domain.certificates
    for k, piece in enumerate(whole.pieces):
        fewer = replace(whole, pieces=whole.pieces[:k] + whole.pieces[k + 1 :])
        assert fewer.verify()
        assert not replace(domain, certificates=(fewer,)).verify(), piece


@pytest.fixture
def swept(monkeypatch):
    """Return the domain (0, 6) as a large system has it: a sliver at its upper end."""
    monkeypatch.setattr(_domain, "_settle_exactly", lambda *_, **__: None)
    return LOOP.stability_domain((1, 9))


def test_what_is_undecided_or_a_sliver_cannot_be_passed_off(swept):
    assert pickle.loads(pickle.dumps(swept)).verify(exact=True)
    assert not replace(swept, proved=swept.intervals).verify()
    (whole,) = swept.certificates
    (piece,) = whole.pieces
    stable_only = tuple(proof for proof in piece.proofs if proof.sides.stable)
    half = replace(whole, pieces=(replace(piece, proofs=stable_only),))
    honest = replace(swept, intervals=swept.proved, certificates=(half,))
    assert not honest.verify()
    assert replace(honest, undecided=((swept.proved[0][1], 9),)).verify()


def test_printed_ends_lie_in_what_is_proved(swept, monkeypatch):
    monkeypatch.undo()
    exact = ppdq.pdss(3 * rho**2 - 2).stability_domain()
    for domain in (swept, exact):
        low, high = map(Decimal, re.search(r"in \((\S+), (\S+)\)", str(domain)).groups())
        assert domain.proved[0][0] <= low < high <= domain.proved[0][1]
    assert "(1, 5.999999)" in str(swept)
    assert "(-0.816496580927, 0.816496580927)" in str(exact)


def test_a_domain_with_no_proof_is_not_verified():
    with pytest.warns(UserWarning, match="time_limit"):
        assert not LOOP.stability_domain(time_limit=1e-9).verify()
