"""The verdict on a small rational model, from its exact characteristic polynomial."""

import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise

import numpy as np
from flint import fmpq_mpoly, fmpq_mpoly_ctx

from ...core._budget import Budget
from ...core._shapes import Moebius
from ...core._types import Interval, Point
from ...core._work import Work, in_time
from ...formula._matrix import formulas_behind, values_on
from ...proof._hermite import CellForms, exact_certificate, formula_to_factor, hurwitz_forms
from ...proof._lyapunov import StabilityClaim
from ...proof.algebra._exact_formula import NotRational
from ...proof.algebra._guardians import guardian_roots
from ...proof.algebra._positivity import EXACT_CHECK
from ...proof.arithmetic._exact import nearest_float, rational, substituted
from ...proof.arithmetic._model_enclosure import require_defined
from ...results._verdict import StabilityResult, verdict_on
from ...search._witness import find_marginal, refute

# Once a pole is on the boundary, the region is widened by these shares to look for one beyond it.
_WIDENINGS = [Fraction(1, 2**bits) for bits in (10, 20, 30, 40)]
# A marginal curve makes that slow, so each look gets this share of the budget.
_WIDENED_SHARE = 0.02
# "Marginal" ends the search, so it waits for this share, which leaves room for all those looks.
_MARGINAL_SHARE = 0.15
# A pole that is exactly inside is still marginal if the rounding of the entries explains its
# distance to the boundary, and that is below this share of its own size or the median pole's.
_NEGLIGIBLE = 1e-10
# Computed poles further inside than this share of the fastest are not worth that test.
_CLEARLY_INSIDE = 1e-7


def is_rational(claim: StabilityClaim) -> bool:
    """Tell whether no function of a parameter, such as a sine, rules the exact route out."""
    nodes = formula_to_factor(claim).walk() if formulas_behind(claim.A) else ()
    return not any(node.names and node.exact_cost == math.inf for node in nodes)


def exact_verdict(
    claim: StabilityClaim,
    work: Work,
    share: float = 1.0,
    near: Point | None = None,
    as_given: bool = False,
) -> StabilityResult | None:
    """Prove or refute a claim for constant parameters, with a `share` of some seconds' work.

    Return ``None`` if the model is too large or not rational, or if no witness can be confirmed.
    Another proof may have stopped `near` a point. A pole that is inside by no more than the
    rounding of the entries is marginal, unless those are taken `as_given`.
    """
    work.report("forming the characteristic polynomial exactly")
    marginal, is_proved = None, True
    with Budget(share * EXACT_CHECK) as budget, suppress(NotRational):
        for forms in hurwitz_forms(claim):
            if (point := forms.find_doubt()) is None:
                continue
            if is_proved:
                # A proof also stops where there is no model, which is an error and no verdict.
                require_defined(formulas_behind(claim.A), claim.box)
            is_proved = False
            for suspect in _suspects(forms, point):
                refuted = refute(claim, [suspect])
                if refuted is not None and refuted.status == "unstable":
                    return refuted
                marginal = refuted if marginal is None else marginal
        if is_proved and (as_given or (marginal := _marginal_by_rounding(claim, near)) is None):
            # The loop above was this certificate's whole check.
            return verdict_on(claim, "stable", certificates=(exact_certificate(claim),))
    if marginal is not None and budget.is_used_up and share < _MARGINAL_SHARE:
        return exact_verdict(claim, work, _MARGINAL_SHARE, near, as_given)
    return marginal


def _marginal_by_rounding(claim: StabilityClaim, near: Point | None) -> StabilityResult | None:
    """Look for a pole, such as that of a rigid mode, which only rounding has moved inside."""
    box = claim.box
    points = [box.center, *np.transpose(box.sides), *([] if near is None else [near])]
    with np.errstate(all="ignore"):
        matrices = values_on(claim.A, box, np.array(points))
    for point, A in zip(points, matrices, strict=True):
        poles = np.linalg.eigvals(np.nan_to_num(A))
        if claim.region.excess(poles).max() < -_CLEARLY_INSIDE * np.abs(poles).max():
            continue
        if (witness := find_marginal(claim, tuple(point))) is not None:
            scale = max(abs(witness.pole), np.median(np.abs(poles)))
            if abs(claim.region.excess(witness.pole)) <= _NEGLIGIBLE * scale:
                return verdict_on(claim, "marginal", witness)
    return None


def _suspects(forms: CellForms, point: Point) -> Iterator[Point]:
    """Yield places that may not be stable, the cheapest to find first, once `point` has failed."""
    yield point
    if len(point) == 1:
        yield from ((x,) for x in _at_and_between_roots(forms.forms, forms.cell.interval))
        return
    for widening in _WIDENINGS:
        beyond = None
        with Budget(_WIDENED_SHARE * EXACT_CHECK), suppress(NotRational):
            wider = [_widened(p, widening, forms.cell.center) for p in forms.forms]
            beyond = CellForms(forms.cell, wider, []).find_doubt()
        if beyond is not None:
            yield beyond
    # The sign of a guardian may change at a boundary that has stable points on both its sides.
    (t,) = fmpq_mpoly_ctx.get(("x", 1), "lex").gens()
    ends = [(rational(a), rational(b)) for a, b in zip(forms.cell.center, point, strict=True)]
    line = [a + (b - a) * t for a, b in ends]
    on_line = [[c.compose(*line, ctx=t.context()) for c in in_time(p)] for p in forms.forms]
    for share in map(rational, _at_and_between_roots(on_line, (0.0, 1.0))):
        yield tuple(nearest_float(coordinate(share)) for coordinate in line)


def _at_and_between_roots(forms: list[list[fmpq_mpoly]], interval: Interval) -> list[float]:
    """Return every place where stability may change, the ends, and a point in each gap."""
    low, high = interval
    roots = {x for p in forms for x in guardian_roots(p, [interval]) or () if low < x < high}
    places = [low, *sorted(roots), high]
    return [*places, *(a / 2 + b / 2 for a, b in pairwise(places))]


def _widened(p: list[fmpq_mpoly], share: Fraction, center: Point) -> list[fmpq_mpoly]:
    """Return a polynomial that is also Hurwitz if `p` has roots on the axis or at infinity."""
    values = [c(*map(rational, center)) for c in p]
    sizes = [(k, x.p.bit_length() - x.q.bit_length()) for k, x in enumerate(values) if x]
    (first, low), (last, high) = (sizes[0], sizes[-1]) if sizes else ((0, 0), (0, 0))
    # About the geometric mean of the roots, as the unit of frequency.
    unit = Fraction(2) ** int((low - high) // max(last - first, 1))
    return substituted(p, Moebius(share * unit, Fraction(1), Fraction(1), share / unit))
