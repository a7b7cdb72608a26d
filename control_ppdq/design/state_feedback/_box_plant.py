"""The plant at sample points of a box, for gains of a total degree in some of its parameters."""

import math
from functools import cache
from itertools import product

import numpy as np

from ...core._types import AnyArray, Array, Rho
from ...formula import _graph
from ...formula._table_pieces import inner_knots
from ...modeling._matrix_functions import MatrixFunction, formulas_behind, names_in
from ...modeling._parametric import formula_of
from ...modeling._polynomial import named, polynomial_of
from ...numerics import _series
from ...search._grid import values_on
from ._plant import Request, SampledPlant, as_formula, cube_samples, from_cube

# A fit has at least this many samples for each of its terms.
_SAMPLES_PER_TERM = 4
# Each term adds a row of unknowns for every state to a dense system of equations.
_MOST_TERMS = 100
# The gain is stored, and enclosed in its proof, with every product of powers up to its degree.
_MOST_STORED_TERMS = 7000
# A table with more points than this is sampled like any other formula.
_MOST_KNOTS = 256


class SampledBox(SampledPlant):
    """The plant at the rows x of [-1, 1]ᵈ, which stands for the box.

    A gain is a stack of coefficients of the products of Chebyshev polynomials in the scheduled
    parameters, by rising total degree.
    """

    def _take_first_samples(self) -> None:
        request, box = self.request, self.request.claim.box
        used = names_in(request.claim.A, request.B)
        sides = zip(box.names, box.sides, strict=True)
        self._varies = np.array([low < high and name in used for name, (low, high) in sides])
        scheduled = np.isin(box.names, request.scheduled)
        self._axes = np.flatnonzero(self._varies & scheduled).tolist()
        self.has_unscheduled = bool((self._varies & ~scheduled).any())
        self.x = np.zeros((0, len(box.sides)))
        self.add(np.vstack([cube_samples(len(box.sides)), self._table_points()]))

    def _table_points(self) -> Array:
        """Return the grid of a small table, where the cost tends to peak."""
        box, roots = self.request.claim.box, formulas_behind(self.request.claim.A, self.request.B)
        axes = [
            {-1.0, 1.0} | {float(_series.to_unit(x, side)) for x in inner}
            for side, inner in zip(box.sides, inner_knots(roots, box), strict=True)
        ]
        is_small = math.prod(map(len, axes)) <= _MOST_KNOTS
        return np.array(list(product(*axes)) if is_small else []).reshape(-1, len(axes))

    @property
    def highest_degree(self) -> int:
        count, degree = len(self._axes), 0
        while (
            count
            and math.comb(degree + 1 + count, count) <= _MOST_TERMS
            and (degree + 2) ** count <= _MOST_STORED_TERMS
        ):
            degree += 1
        return degree

    def value_at(self, x: Array) -> Rho:
        box = self.request.claim.box
        return box.rho(from_cube(x[None], box)[0])

    def add(self, x: Array) -> None:
        self.x = np.unique(np.vstack([self.x, x.clip(-1, 1) * self._varies + 0.0]), axis=0)
        self.A, self.B = self.matrices_at(self.points)
        self.forget_optimum()

    def refine_for(self, degree: int) -> None:
        needed = _SAMPLES_PER_TERM * len(_exponents(len(self._axes), degree))
        if self._axes and len(np.unique(self.x[:, self._axes], axis=0)) < needed:
            self.add(cube_samples(self.x.shape[1], needed))

    def fine_inputs(self) -> Array:
        return np.asarray(self.B)

    def basis(self, degree: int) -> Array:
        exponents = _exponents(len(self._axes), degree)
        values = np.ones((len(self.x), len(exponents)))
        for axis, powers in zip(self._axes, exponents.T, strict=True):
            values *= _series.basis_values(self.x[:, axis], degree, "chebyshev")[:, powers]
        return values

    def degree_of(self, coefficients: Array) -> int:
        count, terms = len(self._axes), len(coefficients)
        return next(d for d in range(terms) if math.comb(d + count, count) == terms)

    def polynomial(self, coefficients: Array) -> MatrixFunction:
        box, scheduled = self.request.claim.box, self.request.scheduled
        terms, degree = self.scaling.original_gain(coefficients), self.degree_of(coefficients)
        K: MatrixFunction
        if len(scheduled) < 2:
            side = box.sides[self._axes[0]] if degree else (-1.0, 1.0)
            K = polynomial_of(terms, "chebyshev" if degree else "power", side)
            K = named(K, scheduled[0] if scheduled else None)
        elif degree == 0:
            K = formula_of(_graph.constant(terms[0]), {})
        else:
            series = np.zeros((degree + 1,) * len(self._axes) + terms.shape[1:])
            series[tuple(_exponents(len(self._axes), degree).T)] = terms
            ranges = {box.names[axis]: box.sides[axis] for axis in self._axes}
            arguments = [_graph.parameter(name) for name in ranges]
            node = _graph.polynomial(series, "chebyshev", *ranges.values(), arguments=arguments)
            K = formula_of(node, ranges)
        return K

    def gains_of(self, K: MatrixFunction) -> Array:
        box = self.request.claim.box
        values = values_on(as_formula(K), box, from_cube(self.x, box))
        return self.scaling.gain(values)


def sampled_plant(request: Request) -> SampledPlant:
    return SampledBox(request) if request.is_on_box else SampledPlant(request)


@cache
def _exponents(count: int, degree: int) -> AnyArray:
    """Return as rows the powers of `count` variables up to a total `degree`, the lowest first."""
    rows: list[tuple[int, ...]] = [()]
    for _ in range(count):
        rows = [(*row, power) for row in rows for power in range(degree + 1 - sum(row))]
    return np.array(sorted(rows, key=sum), dtype=int).reshape(len(rows), count)
