"""The matrix exponential as an operation of formulas, and the states in which it is best formed."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core._budget import EIGENVALUES, spend_products
from ..core._types import AnyArray, Array
from ..numerics._scaling import balancing, power_of_two
from ._formula_text import Text, UndefinedError, Writer
from ._node import Node, Points, Shape, Sized, inherited_size
from ._operations import Add, Constant, Divide, Gather, Matmul, reachable

# A series that ends within this many powers is written out, and so is rational.
_MOST_WRITTEN_POWERS = 8
# Balancing brings a one-way coupling, such as an input's, down to about this size.
_BALANCED_COUPLING = 1 / 16
# One exponential takes about this many matrix products.
_PRODUCTS = 12
# SciPy's loop over a stack takes as long for each matrix as this many multiplications.
_OVERHEAD = 100_000


class Expm(Node):
    operation = "expm"
    arity = (1, 1)
    is_costly = True

    @classmethod
    def of(cls, a: Node) -> Node:
        n, links = a.shape[0], ~a.equals(0)
        if not links.any():
            return Constant.of(np.eye(n))
        # Entry (i, j) is a sum over the chains of nonzero entries that lead from i to j.
        reach = reachable(links)
        is_on_cycle = (reach * links.T).any(axis=1)
        if not is_on_cycle.any() and (powers := _longest_chain(links)) <= _MOST_WRITTEN_POWERS:
            return _written_out(a, powers)
        is_exact = (reach == 0) | np.diag(~is_on_cycle)
        value = np.where(reach @ np.isnan(a.fixed) @ reach > 0, np.nan, 0.0)
        if not (np.isnan(value) | is_exact).all():
            value += _exponentials(np.nan_to_num(a.fixed)[None])[0]
        return cls((a,), (), np.where(is_exact, np.eye(n), value), is_exact)

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape | None:
        ((rows, columns),) = shapes
        return (rows, rows) if rows == columns else None

    def floats(self, points: Points, a: Array) -> Array:
        return np.where(self.is_exact, self.fixed, _exponentials(a))

    def term_sizes(self, value: Array, a: Sized) -> Array:
        size = np.abs(value)
        return inherited_size(size, (size @ a.size + a.size @ size) / 2)

    def text(self, writer: Writer, i: int, j: int) -> Text:
        if self.shape == (1, 1):
            return writer.call("exp", r"\exp(%s)", (self.operands[0], 0, 0))
        return super().text(writer, i, j)

    def undefined(
        self, entry: Sequence[int], place: Mapping[str, float], nearly: bool = False
    ) -> UndefinedError:
        values = ", ".join(f"{k} = {v + 0.0:.7g}" for k, v in place.items() if k in self.names)
        fault = "overflows" + ", or is too sensitive to be enclosed," * nearly
        where, mend = (f" at {values}", ", or leave that value out") if values else ("", "")
        return UndefinedError(
            f"The matrix exponential {fault}{where}: its argument, which for a hold is Ts times "
            f"A, is too large. Shorten Ts, check the units{mend}.",
            place,
        )

    @property
    def multiplications(self) -> int:
        return _PRODUCTS * self.shape[0] ** 3 + _OVERHEAD

    @property
    def exact_cost(self) -> float:
        return math.inf

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return most if lengths[0] > 1 else 1

    def series_work(self, lengths: Sequence[int], length: int) -> int:
        return _PRODUCTS * length**2 * self.shape[0] ** 3


def exponent_of(A: Node) -> Node | None:
    """Return M if `A` is the leading block of ``expm(M)``, and M has only zeros below that block.

    The eigenvalues of `A` are then the exponentials of those of the `leading_block` of M.
    """
    n = A.shape[0]
    for node in (A, *A.operands):
        if isinstance(node, Expm) and node.shape[0] >= n and leading_block(node, n) == A:
            (M,) = node.operands
            return M if M.equals(0)[n:, :n].all() else None
    return None


def leading_block(M: Node, n: int) -> Node:
    return Gather.of(np.arange(M.fixed.size).reshape(M.shape)[:n, :n], sources=[M])


def _longest_chain(links: AnyArray) -> int:
    """Return the highest power that is not zero, of a matrix with no cycle."""
    is_reached, length = links.any(axis=1), 0
    while is_reached.any():
        is_reached, length = links @ is_reached, length + 1
    return length


def _written_out(a: Node, powers: int) -> Node:
    unit = total = Constant.of(np.eye(a.shape[0]))
    for k in range(powers, 0, -1):
        total = Add.of(unit, Divide.of(Matmul.of(a, total), Constant.of(k)))
    return total


def _exponentials(stack: Array) -> Array:
    """Return SciPy's exponentials, formed in balanced states. An overflow is not finite."""
    if not np.isfinite(stack).all():
        return stack * np.nan
    with np.errstate(all="ignore"):
        d = _units(np.abs(stack).max(axis=0))
        return np.asarray(scipy.linalg.expm(stack * (d / d[:, None])) * (d[:, None] / d))


def _units(magnitude: Array) -> Array:
    return power_of_two(balancing(magnitude + _BALANCED_COUPLING * np.eye(len(magnitude))))


# Hints for the checkers. Any powers of two and any invertible basis would give a valid enclosure.


class States(NamedTuple):
    """Entry (i, j) is multiplied by ``d[j] / d[i]``, and then a `basis`, if any, is taken."""

    d: Array
    basis: Array | None


def states_for_squaring(center: Array, magnitude: Array, tolerated: float = 2.0**12) -> States:
    """Return balanced states, or Schur's if squaring magnifies a radius far less in those.

    A radius passes through the absolute values of the powers. Where those are full, it can outgrow
    the true error by a factor at each squaring; where they are triangular, it does not.
    """
    d = _units(magnitude)
    center = center * (d / d[:, None])
    blur = np.abs(center)
    if not (growth := _magnified(center, blur).max()) > tolerated * min(blur.max(), 1):
        return States(d, None)
    spend_products(center.shape, EIGENVALUES)
    T, Q = scipy.linalg.schur(center)
    spread = np.abs(Q)
    in_schur_form = spread @ _magnified(T, spread.T @ blur @ spread) @ spread.T
    return States(d, Q if len(Q) * in_schur_form.max() < growth else None)


def _magnified(M: Array, radius: Array) -> Array:
    """Return about what the squarings make of a `radius` of `M`, relative to its exponential."""
    squarings = max(math.frexp(np.abs(M).sum(axis=1).max())[1], 0)
    spend_products(M.shape, _PRODUCTS + 3 * squarings)
    if not squarings:
        return radius
    power, radius = scipy.linalg.expm(np.ldexp(M, -squarings)), np.ldexp(radius, -squarings)
    for _ in range(squarings):
        size = np.abs(power)
        power, radius = power @ power, size @ radius + radius @ size
    return np.asarray(radius / max(np.abs(power).max(), 1))


def yardstick(change: Array) -> Array:
    """Return what an error in each entry is measured by, given the sizes of ``exp(M) - I``.

    It is the largest of its row or of its column. Far from the diagonal of a chain an entry is
    tiny and a high power of the parameters, and its own digits matter to no proof.
    """
    return np.asarray(np.minimum(change.max(axis=0), change.max(axis=1)[:, None]))
