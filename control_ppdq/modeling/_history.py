"""How a polynomial was made, at the cost of one small object for each operator.

The formula is built only if it is asked for, which is when the coefficients turn out to cancel.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core._types import AnyArray
from ..formula import _graph
from ..formula._graph import Node


@dataclass(eq=False, slots=True)
class Step:
    """`build` makes the formula from those of the `operands`."""

    build: Callable[..., Node]
    operands: tuple[Step, ...] = ()
    built: Node | None = None

    def formula(self) -> Node:
        pending = [self]
        formulas: dict[Step, Node] = {}
        while self.built is None:
            step = pending.pop()
            if missing := [x for x in step.operands if x not in formulas]:
                pending += [step, *missing]
            elif step not in formulas:
                formulas[step] = step.build(*(formulas[x] for x in step.operands))
                self.built = formulas.get(self)
        return self.built


def moved(move: Callable[..., AnyArray], *sources: Node) -> Node:
    """Apply a function that only moves the entries of arrays."""
    starts = np.cumsum([0, *(source.fixed.size for source in sources)])
    places = (
        start + np.arange(source.fixed.size).reshape(source.shape)
        for start, source in zip(starts[:-1], sources, strict=True)
    )
    return _graph.gather(np.atleast_2d(move(*places)), sources=sources)


def assembled(lengths: list[int], *blocks: Node) -> Node:
    """Join `blocks` in rows of these `lengths`."""

    def join(*places: AnyArray) -> AnyArray:
        rest = iter(places)
        return np.block([[next(rest) for _ in range(length)] for length in lengths])

    return moved(join, *blocks)


def selected(rows: AnyArray, columns: AnyArray, source: Node) -> Node:
    return moved(lambda places: places[np.ix_(np.ravel(rows), np.ravel(columns))], source)
