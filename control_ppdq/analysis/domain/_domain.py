"""The search for the whole set of parameter values at which a system is stable.

It only collects proofs. The domain is what follows from them, by `DomainCertificate.parts`.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...core._box import Box, intersection
from ...core._budget import GIGA, Budget
from ...core._types import Array, Interval
from ...core._validation import warn
from ...core._work import OutOfTime, Work, check_time, in_time, one_blas_thread
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node
from ...formula._matrix import rounded_series
from ...formula._matrix_algebra import expanded_series, total
from ...numerics._series import from_unit
from ...proof._lyapunov import StabilityClaim
from ...proof.algebra._real_roots import inner_point
from ...proof.domain._blocks import Block, ConstantProof, ExactForm, GuardianProof, Piece
from ...proof.domain._certificate import DomainCertificate, PieceProofs, combined, nodes_of
from ...proof.domain._defined import defined_parts, within_tables
from ...proof.domain._guardian import (
    MOST_BITS,
    MOST_OPERATIONS,
    QUICK_SHARE,
    Guardians,
    guardian_weight,
)
from ...proof.domain._ranges import KnownRanges, Parts
from ...proof.domain._stretch import powers_of
from ...regions import Region
from ...results._certificate import LyapunovCertificate
from ...search._witness import find_marginal
from ..stability._attempts import PIECE_DEGREE
from ..stability._frozen import frozen_verdict
from ._inertia import proofs_beside_zero
from ._result import StabilityDomain, domain_on, is_cut_short, outer_text
from ._sweep import Findings, Sweep, keep_stable_tails, sweep_formula, sweep_to_infinity

# The exact route comes first up to this many bits of the guardian, and takes well under a second.
_AFFORDABLE_BITS = 1_500_000
# That measure misses the cost of factoring, which this many states bound,
_AFFORDABLE_STATES = 12
# and that of isolating roots, which this degree of the guardian bounds.
_AFFORDABLE_DEGREE = 200
# The cost of isolating roots is hard to foresee, so the last resort has a budget too.
_LAST_RESORT = 15 * GIGA
# Several times the cells that hard models take in their given states.
_MOST_STEPS = 2000
# The same in modal states.
_MOST_MODAL_STEPS = 600
# A larger block gets the modal steps that cost as much,
_STATES_WITH_ALL_STEPS = 45
# but enough to refine one crossing.
_LEAST_MODAL_STEPS = 8
# Beyond this size, one change of state in ball arithmetic takes many seconds.
_MOST_STATES_IN_BALLS = 300
# Points of [-1, 1] at which a model is unlikely to have a crossing.
_UNRELATED = np.array([-0.83, -0.29, 0.13, 0.71])
# Arithmetic on ends up to this size does not overflow.
_HUGE = 1e300
# The printed hint widens the region by this much.
_HINTED_MARGIN = 1e-6
# Rounding splits the double pole of a rigid mode by up to this share of the fastest pole.
_SPLIT_BY_ROUNDING = 1e-7
# The peak number of state-sized matrices that one cell of the sweep holds.
_MATRICES_HELD = 80
# It holds this many more for each power of ρ.
_MATRICES_PER_POWER = 12


def stability_domain(
    claim: StabilityClaim, memory_limit: float, work: Work, conditions: Sequence[Node] = ()
) -> StabilityDomain:
    """Return the stable part of the claim's interval, whose ends may be infinite here.

    It leaves out the values at which one of the formulas in `conditions` has no value.
    """
    _check_memory(claim, memory_limit)
    nodes = nodes_of(claim, tuple(conditions))
    interval = within_tables(nodes, claim.box.interval)
    claim, defined = claim.on(Box.of(interval)), Parts([], [], [interval])
    with suppress(OutOfTime):
        defined = defined_parts(nodes, interval)
    pieces: list[PieceProofs] = []
    with one_blas_thread:
        combined(claim, defined, partial(_search_block, pieces=pieces, work=work))
    certificate = DomainCertificate(claim, tuple(conditions), defined, tuple(pieces))
    domain = domain_on(claim, certificate.parts(), (certificate,))
    if domain.undecided:
        cause = "double precision does not settle it"
        if is_cut_short(domain):
            cause = "no proof reaches infinity for this formula, so pass a finite within="
        warn(
            f"Stability is undecided for {claim.parameter} in {outer_text(domain.undecided)}, "
            f"which is left out of the domain: {work.timeout_reason if work.expired else cause}."
        )
    return with_hint(domain, claim)


def with_hint(domain: StabilityDomain, claim: StabilityClaim) -> StabilityDomain:
    """Let `domain` advise a wider region, if poles on the boundary may be what it lacks."""
    with suppress(OutOfTime):
        check_time()
        if (domain.undecided or not domain) and _rests_on_boundary(claim):
            return replace(domain, _rests_on_boundary=True)
    return domain


def _check_memory(claim: StabilityClaim, limit: float) -> None:
    side = claim.A.shape[0] * max(len(shape.rotations) for shape in claim.shapes)
    degree = PIECE_DEGREE if (A := rounded_series(claim.A)) is None else A.degree
    needed = 8 * side**2 * (_MATRICES_HELD + _MATRICES_PER_POWER * degree)
    if needed > limit:
        raise ProblemTooLargeError(
            f"The stability domain would take about {needed / 2**30:.3g} GiB; the limit is "
            f"{limit / 2**30:.3g} GiB. Ask robust_stability() about one "
            "interval, or pass a larger memory_limit= in bytes."
        )


def _search_block(
    block: Block, span: Interval, known: KnownRanges, pieces: list[PieceProofs], work: Work
) -> None:
    """Add to `pieces`, and enter in `known`, what can be proved of `block` on `span` in time."""
    claim = block.claim.on(Box.of(span))
    with suppress(OutOfTime):
        for interval in in_time(block.pieces(span)):
            ranges = intersection(known.ranges, [interval])
            found = Findings(Piece(block, interval), KnownRanges(ranges))
            try:
                _search_piece(claim, found, work)
            finally:
                pieces.append(found.proofs_of_piece())
                pieces[-1].enter_in(known)


def _search_piece(claim: StabilityClaim, found: Findings, work: Work) -> None:
    block = found.piece.block
    # The exact form of a large table costs more than the few cells that most pieces need.
    is_swept = block.is_piecewise and block.whole.A.shape[0] > _AFFORDABLE_STATES
    if is_swept:
        sweep_formula(Sweep(claim, found, work), _MOST_STEPS)
    if not found.known.unsettled():
        return
    if (form := found.piece.form) is not None:
        _search_rational(_shifted(claim, form), form, found, work)
    elif not is_swept:
        _search_formula(claim, found, work)


def _search_formula(claim: StabilityClaim, found: Findings, work: Work) -> None:
    """Sweep a block that has no exact form. If it is a polynomial, proofs reach infinity."""
    if found.piece.is_constant:
        _settle_constant(claim, found, work)
    elif powers_of(claim.A) and (A := expanded_series(claim.A)) is not None and A.degree:
        sweep_to_infinity(Sweep(claim, found, work), A, _MOST_STEPS)
        _settle_beside_zero(found)
    else:
        sweep_formula(Sweep(claim, found, work), _MOST_STEPS)


def _shifted(claim: StabilityClaim, form: ExactForm) -> StabilityClaim:
    """Return the claim whose poles are those of `form`."""
    if not form.shift:
        return claim
    A = total(claim.A, -form.shift * np.eye(claim.A.shape[0]))
    return replace(claim, A=A, region=Region((form.shape,)))


def _search_rational(claim: StabilityClaim, form: ExactForm, found: Findings, work: Work) -> None:
    """Apply the methods by rising cost, each to the gaps that the last one left."""
    A, known, guardians = form.matrix, found.known, Guardians(form.matrix, form.shape)
    if _is_affordable(guardians):
        _settle_exactly(guardians, found)
        if not known.unsettled():
            return
    if A.rounded.degree:
        sweep_to_infinity(Sweep(claim, found, work, A), A.rounded, _MOST_STEPS)
    else:
        _settle_constant(claim, found, work)
    if not known.unsettled():
        return
    if not known.stable and _is_marginal_throughout(claim, known):
        # If such a pole is not on the boundary exactly, rounding in the model has chosen its side.
        _settle_exactly(guardians, found, most_bits=0)
        return
    _settle_exactly(guardians, found, QUICK_SHARE * MOST_OPERATIONS, QUICK_SHARE * MOST_BITS)
    if A.rounded.degree and A.order <= _MOST_STATES_IN_BALLS:
        _settle_beside_zero(found)
        share = min(_STATES_WITH_ALL_STEPS / A.order, 1) ** 3
        steps = max(round(share * _MOST_MODAL_STEPS), _LEAST_MODAL_STEPS)
        sweep_to_infinity(Sweep(claim, found, work, A, is_modal=True), A.rounded, steps)
        _settle_beside_zero(found)
    with Budget(_LAST_RESORT):
        _settle_exactly(guardians, found)
    with suppress(UndefinedError):
        keep_stable_tails(claim, A.rounded, found, work)


def _is_affordable(guardians: Guardians) -> bool:
    """Tell whether the exact route is quick enough to be the first choice."""
    A = guardians.A
    weight = guardian_weight(guardians.shape, A.order)
    degree = A.rounded.degree * weight
    is_small = A.order <= _AFFORDABLE_STATES and degree <= _AFFORDABLE_DEGREE
    return is_small and (degree + 1) * weight * A.bits() <= _AFFORDABLE_BITS


def _settle_exactly(
    guardians: Guardians,
    found: Findings,
    most_operations: float = MOST_OPERATIONS,
    most_bits: float = MOST_BITS,
) -> None:
    """Settle the gaps by those factors whose guardians have up to `most_bits`."""
    ranges = found.known.unsettled()
    if not ranges or guardians.operations > most_operations:
        return
    if count := sum(factor.bits <= most_bits for factor in guardians.factors):
        sides = guardians.sides(ranges, count)
        if any(sides):
            found.add(GuardianProof(tuple(ranges), count, sides))


def _settle_beside_zero(found: Findings) -> None:
    for proof in proofs_beside_zero(found.piece, found.known.unsettled()):
        found.add(proof)


def _settle_constant(claim: StabilityClaim, found: Findings, work: Work) -> None:
    interval = found.piece.interval
    rho = float(inner_point(*interval))
    result = frozen_verdict(claim.at([rho]), work)
    if result.status == "unstable":
        found.add(ConstantProof(interval, rho, False))
    for certificate in result.certificates[:1]:
        P = certificate.P if isinstance(certificate, LyapunovCertificate) else None
        found.add(ConstantProof(interval, rho, True, P))


def _is_marginal_throughout(claim: StabilityClaim, known: KnownRanges) -> bool:
    """Tell whether a pole is marginal at unrelated points of the gap that is nearest to zero."""
    gap = min(known.unsettled(), key=lambda gap: max(gap[0], -gap[1]))
    points = _unrelated_points(gap)
    is_finite = len(_finite_values(claim, points)) == len(points)
    return is_finite and all(find_marginal(claim, (rho,)) for rho in in_time(points))


def _finite_values(claim: StabilityClaim, points: Array) -> Array:
    """Return the matrix at those of `points` where it has a value."""
    values = []
    for rho in points:
        with np.errstate(all="ignore"), suppress(UndefinedError):
            values.append(claim.A(rho))
    return np.reshape([M for M in values if np.isfinite(M).all()], (-1, *claim.A.shape))


def _unrelated_points(interval: Interval) -> Array:
    low, high = (end if math.isinf(end) else min(max(end, -_HUGE), _HUGE) for end in interval)
    start = low if math.isfinite(low) else min(2 * high, -1)
    return np.asarray(from_unit(_UNRELATED, (start, high if high < math.inf else max(2 * low, 1))))


def _rests_on_boundary(claim: StabilityClaim) -> bool:
    """Tell whether a computed pole is on the boundary at unrelated points. It is only a hint."""
    poles = np.linalg.eigvals(_finite_values(claim, _unrelated_points(claim.box.interval)))
    noise = np.minimum(np.abs(poles).max(axis=1) * _SPLIT_BY_ROUNDING, _HINTED_MARGIN)
    return bool(np.sum(np.abs(claim.region.excess(poles)).min(axis=1) <= noise) > 1)
