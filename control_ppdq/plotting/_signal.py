"""A periodic parameter signal, and the state that grows under it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core._types import Array
from ._axes import parameter_label

Curve = tuple[Array, Array]


def draw_signal(
    ax: Any,
    timepts: Array,
    signals: Mapping[str, Array],
    near: Curve,
    far: Curve,
    title: str,
    is_sampled: bool,
) -> Any:
    """Draw the signals, the size of the state `near` the start, and period by period `far` on."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(3, layout="constrained", figsize=(6.4, 6.4))
    if np.shape(ax) != (3,):
        raise ValueError("ax must be three axes, as from plt.subplots(3). Or leave it out.")
    top, middle, bottom = ax
    style = "steps-post" if is_sampled else "default"
    for name, values in signals.items():
        if len(signals) == 1:
            top.plot(timepts, values, drawstyle=style)
            top.set_ylabel(parameter_label(name))
            continue
        # Parameters have unlike units, so each is drawn between its own extremes.
        low, high = values.min(), values.max()
        extent = f"{low:.4g} to {high:.4g}" if low < high else f"{low:.4g}"
        shares = (values - low) / (high - low) if low < high else np.full(len(values), 0.5)
        top.plot(timepts, shares, drawstyle=style, label=f"{parameter_label(name)}: {extent}")
        top.set_yticks([0, 1], ["least", "most"])
        top.legend(loc="upper left", bbox_to_anchor=(1, 1))
    top.set(title=title, xlim=timepts[[0, -1]])
    middle.plot(*near)
    middle.set(xlabel="Time", ylabel="Norm of the state", xlim=timepts[[0, -1]], ylim=(0, None))
    bottom.plot(*far)
    bottom.set(xlabel="Periods", ylabel="Norm after each period", xlim=far[0][[0, -1]])
    bottom.set_ylim(0, None)
    return np.asarray(ax)
