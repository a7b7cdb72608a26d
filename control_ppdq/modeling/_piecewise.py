"""NumPy's functions with kinks and jumps, and a formula that is called on formulas."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from ..core._validation import real_array
from ..formula import _graph
from ..formula._composites import Arctan2
from ..formula._kinks import Kink, Lookup, composed
from ..formula._matrix import common_ranges, from_node, model_matrix, notes_of
from ._operators import (
    PLAIN,
    Formula,
    combined,
    entry_by_entry,
    entrywise,
    holding,
    matrices_in,
    read,
    recast,
    style_of,
)


def kink(name: str, *operands: Any) -> Formula:
    return entrywise(partial(Kink.of, name=name), *(read(x, "An operand", True) for x in operands))


def extreme(name: str, a: Any, axis: int | None = None) -> Formula:
    """Return the largest or the smallest entry, or those along an `axis`."""
    parts = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0)
    if not len(parts):
        raise ValueError(f"An empty array has no {name}. Give it at least one entry.")
    result: Formula = reduce(partial(kink, name), parts)
    return result


def clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    if (a_min is not None or a_max is not None) and (min is not None or max is not None):
        raise ValueError("numpy.clip has its limits twice. Give a_min and a_max, or min and max.")
    result = read(a, "An operand", True).copy()
    limits = (min, max) if a_min is None and a_max is None else (a_min, a_max)
    for name, limit, far in zip(("maximum", "minimum"), limits, (-np.inf, np.inf), strict=True):
        result = result if limit is None else _limited(name, result, limit, far)
    return result


def _limited(name: str, a: Formula, limit: Any, far: float) -> Formula:
    """Apply a limit, of which some entries may be `far`, so that they are none."""
    if any(matrices_in(limit)) or not (is_far := np.asarray(limit) == far).any():
        return kink(name, a, limit)
    if is_far.all() and not is_far.ndim:
        return a
    limited: Formula = kink(name, a, np.where(is_far, 0.0, limit)) * ~is_far + a * is_far
    return limited


def extremum(name: str, a: Any, b: Any) -> Formula:
    """Serve ``maximum`` and ``minimum``, either of whose operands may be an infinite limit."""
    if not any(matrices_in(a)) and np.isinf(np.asarray(a, dtype=float)).any():
        a, b = b, a
    return _limited(name, read(a, "An operand", True), b, -np.inf if name == "maximum" else np.inf)


def arctan2(y: Formula, x: Formula) -> Formula:
    return entry_by_entry(partial(entrywise, Arctan2.of), y, x)


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Interpolate as NumPy does, with the first and the last value held beyond the points."""
    if any(matrices_in(xp)):
        raise TypeError(
            "The points xp of numpy.interp must be numbers. To shift or stretch them by a formula, "
            "undo that on x, as in np.interp((x - shift) / scale, xp, fp)."
        )
    points, values = real_array(xp, "xp") + 0.0, read(fp, "fp", True)
    if points.ndim != 1 or points.shape != values.shape or not len(points):
        raise ValueError(
            f"xp has shape {points.shape} and fp {values.shape}. Give numpy.interp two flat lists "
            "of one length; for vectors or matrices, call a table on x."
        )
    if not (np.diff(points) > 0).all():
        raise ValueError(
            "The points xp of numpy.interp do not rise strictly. Sort them together with fp, and "
            "move apart any that are equal."
        )
    node = model_matrix(values).node
    ends = ((left, node.fixed[0, 0]), (right, node.fixed[0, -1]))
    jumps = (given is not None and (any(matrices_in(given)) or given != own) for given, own in ends)
    if period is not None or any(jumps):
        raise TypeError(
            "left, right and period of numpy.interp cannot be used in a formula. Leave them out, "
            "and add points that cover the whole range."
        )
    lookup: Callable[[Formula], Formula] = partial(_through_formulas, points, values)
    if node.is_exact.all():
        data = node.fixed.reshape(-1, 1, 1), points
        lookup = partial(entrywise, lambda argument: Lookup.rebuilt([argument], data))
    return entry_by_entry(lookup, read(x, "x", True))


def _through_formulas(points: Any, values: Any, x: Formula) -> Formula:
    """Weigh `values` that are formulas by a table of unit vectors."""
    data = np.eye(len(points))[:, None], points
    weights: Any = combined(lambda argument: Lookup.rebuilt([argument], data), [x], points.shape)
    total: Formula = weights @ recast(values, values.shape, PLAIN)
    return total


def called_on(formula: Formula, value: Any, values: Mapping[str, Any]) -> Formula:
    """Put formulas and numbers in the place of parameters. The others stay as they are."""
    model, names = model_matrix(formula), list(formula.parameters)
    if isinstance(value, Mapping):
        values = {**value, **values}
    elif value is not None:
        if len(names) != 1 or values:
            example = ", ".join(f"{name}=..." for name in names)
            raise TypeError(f"This formula takes its arguments by name. Call it as M({example}).")
        values = {names[0]: value}
    unknown = [name for name in values if name not in model.ranges]
    if unknown and not values.keys() >= set(names):
        raise TypeError(
            f"This formula has no parameter {unknown[0]}. Name one of {', '.join(names)}."
        )
    values = {name: x for name, x in values.items() if name not in unknown}
    arguments = [read(x, name, True) for name, x in values.items()]

    def at(*scalars: Formula) -> Formula:
        given = dict(zip(values, map(model_matrix, scalars), strict=True))
        node = composed(model.node, {name: M.node for name, M in given.items()})
        left = {name: span for name, span in model.ranges.items() if name not in given}
        ranges = common_ranges(left, *(M.ranges for M in given.values()))
        for name, M in given.items():
            # A parameter with no range takes that of the one which it replaces.
            if isinstance(M.node, _graph.Parameter) and not ranges[M.node.name]:
                ranges[M.node.name] = model.ranges[name]
        result = holding(from_node(node, ranges, notes_of(model, *scalars)), formula.shape)
        return recast(result, formula.shape, style_of(formula))  # type: ignore[no-any-return]

    if formula.shape and any(x.shape for x in arguments):
        raise ValueError(
            f"A formula of shape {formula.shape} takes one scalar for each parameter, not an "
            "array of formulas. Call it on each entry."
        )
    return entry_by_entry(at, *arguments)
