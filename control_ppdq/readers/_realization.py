"""State-space matrices of a transfer function, with every pole that was written.

python-control's conversion cancels what SLICOT takes for common factors. That drops hidden
unstable poles, and whole systems whose time scale is far from one.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import control
import numpy as np
import scipy.linalg
from flint import fmpq, fmpq_poly
from scipy.optimize import linear_sum_assignment

from ..core._types import AnyArray, Array
from ..core._validation import check_size, real_array, warn
from ..formula import _graph
from ..formula._graph import Node
from ..modeling._polynomial import PolynomialMatrix, named
from ..numerics._scaling import balancing

# Arrays of floats, or of objects with a `Fraction` wherever no float is exact.
Realization = tuple[AnyArray, AnyArray, AnyArray, AnyArray]
Ratio = tuple[fmpq_poly, fmpq_poly]

# Rounding moves a pole of multiplicity four by about this share of its size.
_SAME_POLE = 1e-3
# Merging copies of a pole may change an entry's response by this share, and no more.
_SAME_RESPONSE = 1e-8
# A computed pole is on the stability boundary if it is within this share of the largest pole.
_ON_BOUNDARY = 1e-14
# SLICOT's tolerance on ranks, well above rounding. What it merges is checked afterwards.
_RANK_TOLERANCE = 1e-10
# Coefficients stay this far inside the range of floats, which leaves room to balance them.
_LARGEST = 1e300
# Responses are compared along this ray, which is off both axes so that no point on it is a pole.
OFF_AXES = 0.6 + 0.8j


def realized(G: control.TransferFunction) -> list[PolynomialMatrix]:
    """Return the matrices of `G`, of which each keeps its exact value if it had to be rounded."""
    return [named(PolynomialMatrix(M.astype(float)), None, exact_quotient(M)) for M in _realize(G)]


def exact_quotient(exact: Any) -> Node | None:
    """Return a formula for an array that holds fractions: a quotient of two sums of floats."""
    places: list[Any] = [k for k, x in np.ndenumerate(exact) if isinstance(x, Fraction)]
    if not places:
        return None
    top, bottom = exact.copy(), np.ones(exact.shape, dtype=object)
    for k in places:
        bottom[k] = Fraction(exact[k].denominator, 1 << exact[k].denominator.bit_length())
        top[k] = exact[k] * bottom[k]
    sums = []
    for rest in (top, bottom):
        total = _graph.constant(np.zeros(exact.shape))
        # What remains after this is below 1e-323.
        while (term := rest.astype(float)).any():
            total, left = _graph.add(total, _graph.constant(term)), np.zeros_like(rest)
            for k in places:
                left[k] = rest[k] - Fraction(term[k])
            rest = left
        sums.append(total)
    return _graph.divide(*sums)


def _realize(G: control.TransferFunction) -> Realization:
    """Return A, B, C and D, in controllable or observable canonical form.

    Entries of one column, or of one row, share the poles that they have in common.
    """
    entries = [[_ratio(G, i, j) for j in range(G.ninputs)] for i in range(G.noutputs)]
    by_columns = _side_by_side([list(column) for column in zip(*entries, strict=True)])
    if G.issiso():
        return by_columns
    A, B, C, D = _side_by_side(entries)
    canonical = min(by_columns, (A.T, C.T, B.T, D.T), key=lambda system: len(system[0]))
    merged = _with_shared_poles_merged(canonical, G)
    if merged is None:
        return canonical
    warn(
        f"The entries of the transfer matrix share poles. Their copies were merged in floating "
        f"point, from {len(canonical[0])} states to {len(merged[0])}, and results are about that "
        "realization. Pass a state-space system to choose your own."
    )
    return merged


def _ratio(G: control.TransferFunction, row: int, column: int) -> Ratio:
    """Return the exact numerator and denominator of one entry."""
    numerator, denominator = (
        fmpq_poly(
            [fmpq(*c.as_integer_ratio()) for c in real_array(part, "The transfer function")[::-1]]
        )
        for part in (G.num_array[row, column], G.den_array[row, column])
    )
    if numerator.degree() > denominator.degree():
        raise ValueError(
            "The transfer function is improper (non-proper), so it has no state-space form. "
            "Multiply it by the rest of the loop first."
        )
    check_size("The transfer function", 0, (denominator.degree(),))
    return numerator, denominator


def _side_by_side(columns: list[list[Ratio]]) -> Realization:
    As, Bs, Cs, Ds = zip(*map(_controllable_form, columns), strict=True)
    diagonal = scipy.linalg.block_diag
    return diagonal(*As), diagonal(*Bs), np.hstack(Cs), np.hstack(Ds)


def _controllable_form(column: list[Ratio]) -> Realization:
    """Realize one input's entries over their least common denominator, without rounding."""
    common = reduce(lambda a, b: a * b // a.gcd(b), (denominator for _, denominator in column))
    n = common.degree()
    common = common / common[n]
    parts = [divmod(top * (common // bottom), common) for top, bottom in column]
    A, B, d = np.eye(n, k=1), np.eye(n, 1, k=1 - n), np.ones(n)
    if n > 1:
        # The coefficients span the n-th power of the time scale. Powers of two round nothing.
        A[-1] = _coefficients(common, d)
        d = balancing(np.abs(A))
        A, d = A * d / d[:, None], d / d[-1]
    A = A.astype(object)
    A[n - 1 :] = _coefficients(-common, d)
    C = np.array([_coefficients(remainder, d) for _, remainder in parts])
    D = np.array([_coefficients(quotient, np.ones(1)) for quotient, _ in parts])
    return A, B, C, D


def _coefficients(polynomial: fmpq_poly, scales: Array) -> AnyArray:
    """Return the lowest coefficients times `scales`, each as a float if that is exact."""
    exact = [Fraction(int(polynomial[k].p), int(polynomial[k].q)) for k in range(len(scales))]
    if any(c and not 1 / _LARGEST < abs(c) < _LARGEST for c in exact):
        raise ValueError(
            "The coefficients of the transfer function overflow or underflow when its "
            "denominator is made monic. Rescale time, or pass a state-space system."
        )
    exact = [c * Fraction(scale) for c, scale in zip(exact, scales, strict=True)]
    return np.array([float(c) if float(c) == c else c for c in exact], dtype=object)


def _with_shared_poles_merged(
    system: Realization, G: control.TransferFunction
) -> Realization | None:
    """Return a smaller realization, if one keeps the poles and the response of every entry.

    A second copy of an unstable pole is beyond the reach of any feedback.
    """
    A, B, C, D = (M.astype(float) for M in system)
    if len(A) < 2:
        return None
    moduli = np.abs(np.linalg.eigvals(A))
    # An integrator that rounding has moved off zero sets no time scale.
    moduli = moduli[moduli > _ON_BOUNDARY * moduli.max()]
    speed = math.exp(np.log(moduli).mean()) if moduli.size else 1.0
    # SLICOT's ranks are relative to the whole matrix, so it is given data of size one.
    b, c = (float(np.abs(M).max()) or 1.0 for M in (B, C))
    small = control.ss(A / speed, B / b, C / c, D, remove_useless_states=False).minreal(
        _RANK_TOLERANCE
    )
    if not 0 < small.nstates < len(A):
        return None
    A, B, C = small.A * speed, small.B * b, small.C * c
    poles = np.linalg.eigvals(A)
    roots = [np.roots(den) for den in G.den_array.flat]
    if not all(_are_among(part, poles, speed) for part in roots):
        return None
    if (_instability(poles, G) < _instability(np.concatenate(roots), G)).any():
        return None
    points = OFF_AXES * np.append(moduli, speed)
    expected = np.moveaxis(G(points, squeeze=False), -1, 0)
    found = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B) + D
    sizes = np.abs(expected).max(axis=0)
    sizes = np.where(sizes > 0, sizes, sizes.max())
    return (A, B, C, D) if (np.abs(found - expected) <= _SAME_RESPONSE * sizes).all() else None


def has_surplus_copies(matrices: Sequence[Array], G: control.TransferFunction) -> bool:
    """Tell whether a realization of `G` with fewer states than `matrices` keeps all its poles."""
    A, B, C, D = matrices
    return _with_shared_poles_merged((A, B, C, D), G) is not None


def _are_among(roots: AnyArray, poles: AnyArray, speed: float) -> bool:
    """Tell whether each of `roots` has a pole of its own."""
    if len(roots) > len(poles):
        return False
    distances = np.abs(roots[:, None] - poles)
    rows, columns = linear_sum_assignment(distances)
    is_near = distances[rows, columns] <= _SAME_POLE * (np.abs(roots[rows]) + _SAME_POLE * speed)
    return bool(is_near.all())


def _instability(poles: AnyArray, G: control.TransferFunction) -> Array:
    """Return -1 if stable, 0 if marginal and 1 if unstable, in each time base that G may have."""
    margins = np.array([poles.real.max(), np.abs(poles).max() - 1])[[G.isctime(), G.isdtime()]]
    return np.asarray(np.sign(margins) * (np.abs(margins) > _ON_BOUNDARY * np.abs(poles).max()))
