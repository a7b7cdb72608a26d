"""A model at one point: the pencil ``sE - A``, known as an enclosure and, on demand, exactly."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from ..._types import AnyArray, Array
from ...expressions._polynomial import PolynomialMatrix
from ...numerics import _series
from ...numerics._coupling import coupled_groups
from .._enclosure import EPS, Enclosure, exactly
from .._exact import ExactMatrix, rational, rationals

# Far out, the rounding of the highest power swamps the lowest one. That is no reason to call a
# pole marginal, so rounding counts up to half the digits of a typical entry's lowest term only.
_MOST_GROWTH = EPS**-0.5
_SMALLEST_NORMAL = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Pencil:
    """The poles are the roots of ``det(sE - A)``. Each array is the pair ``[A, E]``.

    Attributes
    ----------
    center, radius : array
        The true entries are within `radius` of `center`.
    terms : array
        The size of the terms that add up to each entry, by which the model's own rounding is
        judged. It is zero only where the entry is exactly zero.
    exact : callable
        Returns the entries as python-flint's rationals or as integers, in an object array.
    """

    center: Array
    radius: Array
    terms: Array
    exact: Callable[[], AnyArray]

    @property
    def order(self) -> int:
        return len(self.center[0])

    @classmethod
    def of_state_matrix(cls, A: PolynomialMatrix, rho: float) -> Pencil:
        """Return ``sI - A(rho)``."""
        n, point = A.shape[0], (rho, rho)
        value = Enclosure.of(A, point).at_center()

        @cache
        def exact() -> AnyArray:
            return np.stack([ExactMatrix.of(A, point).rationals(), np.eye(n, dtype=object)])

        return cls(
            np.stack([value.series[0], np.eye(n)]),
            np.stack([value.radius, np.zeros((n, n))]),
            np.stack([_term_sizes(A, rho), np.eye(n)]),
            exact,
        )

    @classmethod
    def of_mix(cls, vertices: Array, weights: Sequence[Fraction]) -> Pencil:
        """Return the companion pencil of ``Σ weights[i] vertices[i]``, each ``[N0 N1 ... Nd]``."""
        used = [k for k, weight in enumerate(weights) if weight]
        shape, flat = vertices.shape[1:], vertices[used].reshape(len(used), -1)
        row = np.array([[float(weights[k]) for k in used]])
        mix = Enclosure(row[None], EPS * np.abs(row)) @ exactly(flat)
        terms = np.where(
            flat.any(axis=0), np.maximum(np.abs(row) @ np.abs(flat), _SMALLEST_NORMAL), 0
        )

        @cache
        def exact() -> AnyArray:
            mixed = np.array([rational(weights[k]) for k in used]) @ rationals(flat)
            return companion_pencil(mixed.reshape(shape))

        return cls(
            companion_pencil(mix.series.reshape(shape)),
            np.abs(companion_pencil(mix.radius.reshape(shape), one=0)),
            np.abs(companion_pencil(terms.reshape(shape))),
            exact,
        )

    def enclosures(self) -> tuple[Enclosure, Enclosure]:
        """Return A and E for the floating-point checker's arithmetic."""
        A, E = map(Enclosure, self.center[:, None], self.radius)
        return A, E

    def blocks(self) -> Iterator[Pencil]:
        """Return the irreducible diagonal blocks; in them a cascade's repeated poles are simple."""
        return map(self._restricted, coupled_groups(np.asarray(self.terms.any(axis=0))))

    def _restricted(self, states: AnyArray) -> Pencil:
        part = np.ix_(np.arange(2), states, states)
        return Pencil(
            self.center[part], self.radius[part], self.terms[part], lambda: self.exact()[part]
        )

    def scaled(self, exponents: AnyArray) -> Pencil:
        """Multiply entry (i, j) by ``2 ** exponents[i, j]``, a row's power times a column's."""
        center, radius, terms = np.ldexp([self.center, self.radius, self.terms], exponents)
        return Pencil(center, radius, terms, self.exact)


def companion_pencil(N: AnyArray, one: int = 1) -> AnyArray:
    """Return ``[A, E]`` with the roots of ``[N0 N1 ... Nd]``. It inverts and rounds nothing."""
    n, order = len(N), N.shape[1] - len(N)
    pair: AnyArray = one * np.stack(
        [np.eye(order, k=n, dtype=N.dtype), np.eye(order, dtype=N.dtype)]
    )
    pair[0, -n:], pair[1, -n:, -n:] = -N[:, :-n], N[:, -n:]
    return pair


def _term_sizes(A: PolynomialMatrix, rho: float) -> Array:
    """Return `Pencil.terms` for ``A(rho)``."""
    sizes = np.abs(A.coefficients)
    weights = np.abs(
        _series.basis_values(_series.to_unit(np.array([rho]), A.domain), A.degree, A.basis)
    )
    if A.basis == "chebyshev":
        weights, lowest = np.maximum(weights, 1), sizes.sum(axis=0)
    else:
        first = np.argmax(sizes > 0, axis=0)
        lowest = np.take_along_axis(sizes, first[None], axis=0)[0] * weights[0, first]
    total = _series.combine(weights, sizes)[0]
    if (has_grown := (total > lowest) & (lowest > 0)).any():
        total /= max(np.median(total[has_grown] / lowest[has_grown]) / _MOST_GROWTH, 1.0)
    is_origin = (A.basis, rho) == ("power", 0) and A.domain[0] == -A.domain[1]
    is_present = sizes[0] > 0 if is_origin else sizes.any(axis=0)
    return np.where(is_present, np.maximum(total, _SMALLEST_NORMAL), 0.0)
