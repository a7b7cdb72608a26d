"""A model at one point: the pencil ``sE - A``, known as an enclosure and, on demand, exactly."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from ...core._types import AnyArray, Array, Point
from ...formula._matrix import ModelMatrix, exact_series, is_constant, parameter_of
from ...formula._node import MOST_GROWTH, Node, Sized
from ...formula._polynomial import Polynomial
from ...numerics import _series
from ...numerics._scaling import coupled_groups
from ..algebra._exact_formula import unrounded_value
from ..arithmetic._enclosure import EPS, Enclosure, exactly
from ..arithmetic._exact import ExactMatrix, rational, rationals
from ..arithmetic._model_enclosure import enclosure_at, named_point
from ._roots import BALL_BITS

SMALLEST_NORMAL = float(np.finfo(float).tiny)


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
        Those of a formula that is not rational there are narrow balls.
    """

    center: Array
    radius: Array
    terms: Array
    exact: Callable[[], AnyArray]

    @property
    def order(self) -> int:
        return len(self.center[0])

    @classmethod
    def of_state_matrix(cls, A: ModelMatrix, point: Point, names: Sequence[str] = ()) -> Pencil:
        """Return ``sI - A`` at `point`. An only parameter needs no `names`."""
        if (polynomial := exact_series(A)) is not None:
            x = _value_for(A, point, names)
            value = Enclosure.of(polynomial, (x, x)).at_center()
            terms = polynomial_terms(polynomial, x)
        else:
            formula, values = A.node, named_point(A, point, names)
            value, terms = enclosure_at(formula, values), formula_terms(formula, values)
        n = len(terms)
        return cls(
            np.stack([value.series[0], np.eye(n)]),
            np.stack([value.radius, np.zeros((n, n))]),
            np.stack([terms, np.eye(n)]),
            cache(lambda: np.stack([unrounded_entries(A, point, names), np.eye(n, dtype=object)])),
        )

    @classmethod
    def of_mix(cls, vertices: Array, weights: Sequence[Fraction]) -> Pencil:
        """Return the companion pencil of ``Σ weights[i] vertices[i]``, each ``[N0 N1 ... Nd]``."""
        used = [k for k, weight in enumerate(weights) if weight]
        shape, flat = vertices.shape[1:], vertices[used].reshape(len(used), -1)
        row = np.array([[float(weights[k]) for k in used]])
        mix = Enclosure(row[None], EPS * np.abs(row)) @ exactly(flat)
        terms = np.where(
            flat.any(axis=0), np.maximum(np.abs(row) @ np.abs(flat), SMALLEST_NORMAL), 0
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


def unrounded_entries(
    matrix: ModelMatrix, point: Point, names: Sequence[str] = (), bits: int = BALL_BITS
) -> AnyArray:
    """Return the entries at a point as rationals, or if they are none, as balls of `bits`."""
    if (polynomial := exact_series(matrix)) is not None:
        x = _value_for(matrix, point, names)
        return ExactMatrix.of(polynomial, (x, x)).rationals()
    return unrounded_value(matrix.node, named_point(matrix, point, names), bits)


def _value_for(polynomial: ModelMatrix, point: Point, names: Sequence[str]) -> float:
    """Return the value of the one parameter of a matrix that is a polynomial."""
    if len(point) == 1:
        return point[0]
    return 0.0 if is_constant(polynomial) else point[names.index(parameter_of(polynomial) or "")]


# The size of the terms that add up to each entry, by which a model's own rounding is judged


def polynomial_terms(A: Polynomial, rho: float) -> Array:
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
    # Far out, the rounding of the highest power swamps the lowest one. That is no reason to call a
    # pole marginal, so rounding counts up to half the digits of a typical entry's lowest term only.
    if (has_grown := (total > lowest) & (lowest > 0)).any():
        total /= max(np.median(total[has_grown] / lowest[has_grown]) / MOST_GROWTH, 1.0)
    is_origin = (A.basis, rho) == ("power", 0) and A.domain[0] == -A.domain[1]
    is_present = sizes[0] > 0 if is_origin else sizes.any(axis=0)
    return np.where(is_present, np.maximum(total, SMALLEST_NORMAL), 0.0)


def formula_terms(formula: Node, point: Mapping[str, float]) -> Array:
    """Return `Pencil.terms` for a formula at `point`."""
    points = {name: np.array([x]) for name, x in point.items()}

    def step(node: Node, operands: list[Sized]) -> Sized:
        value = node.floats(points, *(x.value[None] for x in operands))[0]
        return Sized(value, node.term_sizes(value, *operands))

    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(formula.evaluate(step).size, posinf=0.0)
    return np.where(formula.equals(0), 0.0, np.maximum(sizes, SMALLEST_NORMAL))
