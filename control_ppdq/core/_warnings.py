"""Warnings that point at the user's line."""

import inspect
import warnings

# python-control and NumPy call back into this package, from ct.feedback or np.dot.
_LIBRARIES = ("control_ppdq", "control", "numpy", "scipy")


def warn(message: str) -> None:
    """Warn at the innermost call that is outside this package and those that it extends."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
