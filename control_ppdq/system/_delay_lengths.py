"""The length of a delay: in samples, at fixed values, and its sign."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from ..core._validation import check_size
from ..formula import _graph
from ..formula._channels import Channel, Delay
from ..formula._formula_text import UndefinedError, entry_text
from ..formula._graph import Node
from ..formula._matrix import Ranges
from ..formula._values import values_at


def in_samples(delay: Delay, dt: float, tolerance: float = 1e-9) -> tuple[int, float]:
    """Round a fixed delay up to whole periods, and return these and the time that this adds.

    The `tolerance` lets 0.3 be three periods of 0.1, which in floats it is not.
    """
    length = delay.length.fixed.item()
    count = math.ceil(min(length / dt * (1 - tolerance), 2.0**62))
    check_size("The delay in samples", 0, (count,))
    return count, 0.0 if math.isclose(
        count * dt, length, rel_tol=tolerance
    ) else count * dt - length


def whole_samples(delay: Delay, dt: float | bool) -> int:
    if delay.length.names:
        raise ValueError(
            f"In discrete time a delay is a fixed number of samples, but this is "
            f"{delay.describe()}. Fix it with .at({min(delay.length.names)}=...) before it meets a "
            "discrete system."
        )
    count, added = in_samples(delay, float(dt))
    if added:
        raise ValueError(
            f"In discrete time a delay is a whole number of periods, but {delay.describe()} is not "
            f"at dt={dt}. Give it in the unit of dt, as in delay({count * float(dt):.12g}), or "
            "sample() the continuous plant with its delay."
        )
    return count


def with_values(channels: Iterable[Channel], values: Mapping[str, Node]) -> tuple[Channel, ...]:
    return tuple(
        Delay.of(_graph.substituted(x.length, values)) if isinstance(x, Delay) else x
        for x in channels
    )


def require_not_negative(length: Node, ranges: Ranges, samples: int = 256) -> None:
    """Look at random corners and inner points. That the rest is not negative is for the checker."""
    sides = {name: side for name in sorted(length.names) if (side := ranges.get(name))}
    if len(sides) < len(length.names):
        return
    shares = np.random.default_rng(0).uniform(size=(samples, len(sides)))
    pairs = zip(sides.items(), np.vstack([shares.round(), shares]).T, strict=True)
    points = {name: (1 - t) * low + t * high for (name, (low, high)), t in pairs}
    try:
        values = values_at(length, points).ravel()
    except UndefinedError:
        # A value at which there is no model is reported by the call that meets it.
        return
    if values[k := int(values.argmin())] >= 0:
        return
    if not points:
        raise ValueError(f"The delay is {values[k]:g}, which is negative. Give one of 0 or more.")
    place = ", ".join(f"{name} = {x[k]:g}" for name, x in points.items())
    raise ValueError(
        f"The delay {entry_text(length)} is negative at {place}. Narrow the range, so that it is 0 "
        "or more."
    )
