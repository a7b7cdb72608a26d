"""Operators that keep the dependence on the parameter."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import control
import numpy as np

from .._text import interval_text
from .._validation import check_size, real_number
from .._warnings import warn
from ..expressions._matrices import Matrices
from ..expressions._polynomial import is_operand, read_operand
from ..expressions._reading import static_gain
from . import _connections
from ._model import DEFAULT_INTERVAL, DEFAULT_PARAMETER, Model

Connection = Callable[[Matrices, Matrices], Matrices]
_CONNECTIONS = {"add": _connections.add, "sub": _connections.subtract, "mul": _connections.multiply}


def _binary(name: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Connectable, other: Any) -> Any:
        if (operand := self._as_system(other)) is not None:
            return self._connect(operand, _CONNECTIONS[name], reflected)
        if isinstance(other, control.LTI):
            pair = (self._as_nominal(), other)
            return getattr(operator, name)(*(pair[::-1] if reflected else pair))
        if isinstance(other, control.NonlinearIOSystem):
            # The result is an interconnected system, which takes the parameter from params.
            pair = (other, self) if reflected else (self, other)
            return getattr(control.NonlinearIOSystem, f"__{name}__")(*pair)
        return NotImplemented

    return method


class Connectable(Model):
    """Adds ``+ - * /``, indexing, `feedback` and `append`."""

    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", reflected=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", reflected=True)

    def _as_system(self, other: Any) -> Model | None:
        if isinstance(other, Model):
            return other
        if isinstance(other, control.StateSpace | control.TransferFunction):
            return Model(other, dt=other.dt)
        if is_operand(other):
            gain = static_gain(read_operand(other, "The gain"))
            if gain.D.degree == 0:
                return Model(*gain, dt=None)
            return self._derived(lambda: gain, parts=[])
        return None

    def _connect(self, other: Model, connection: Connection, reflected: bool = False) -> Self:
        try:
            dt = control.common_timebase(self.dt, other.dt)
        except ValueError:
            raise ValueError(
                f"The time bases differ: dt={self.dt} and dt={other.dt}. Bring both systems to "
                "one, with sample()."
            ) from None
        # A constant system with default settings says nothing about the parameter.
        opinions = [
            system
            for system in (self, other)
            if not system._is_constant
            or system._fit
            or (system.interval, system.parameter) != (DEFAULT_INTERVAL, DEFAULT_PARAMETER)
        ] or [self]
        first, last = opinions[0], opinions[-1]
        if first.parameter != last.parameter:
            raise ValueError(
                f"The systems depend on different parameters, {first.parameter!r} and "
                f"{last.parameter!r}. If they are one quantity, rename one with "
                "pdss(sys, parameter=...); if not, fix one with .at(...), or see box_stability."
            )
        interval = (
            max(first.interval[0], last.interval[0]),
            min(first.interval[1], last.interval[1]),
        )
        if interval[0] > interval[1]:
            raise ValueError(
                f"The intervals {interval_text(first.interval)} and {interval_text(last.interval)} "
                "do not overlap. Give one system another, with pdss(sys, interval=...)."
            )
        nominals = {system.nominal for system in opinions if not system._is_constant}
        _warn_of_misread_gains(self, other)
        return self._derived(
            partial(_connections.on_common_interval, connection, interval),
            (other, self) if reflected else (self, other),
            dt=dt,
            interval=interval,
            parameter=first.parameter,
            nominal=nominals.pop() if len(nominals) == 1 else None,
        )

    def __neg__(self) -> Self:
        return self._derived(_connections.negate)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, control.StateSpace):
            return self * type(self)(other, dt=other.dt) ** -1
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return (self**-1).__rmul__(other)

    def __pow__(self, exponent: Any) -> Self:
        if isinstance(exponent, bool) or not isinstance(exponent, numbers.Integral):
            raise ValueError(f"The exponent must be an integer, but is {exponent!r}.")
        count = abs(int(exponent))
        check_size("The power", 0, (self.nstates * count, count))
        if count == 0:
            return self._derived(
                lambda: static_gain(read_operand(np.eye(self.ninputs), "I")), parts=[]
            )
        factor = result = self if int(exponent) > 0 else self._derived(_connections.invert)
        for _ in range(count - 1):
            result = factor * result
        return result

    def feedback(self, other: Any = 1, sign: float = -1, **names: Any) -> Any:
        """Close a loop through `other`, as `control.feedback`; `sign` -1 is negative feedback."""
        if (operand := self._as_system(other)) is not None:
            loop = self._connect(
                operand, partial(_connections.feedback, sign=real_number(sign, "sign"))
            )
        elif isinstance(other, control.LTI):
            loop = self._as_nominal().feedback(other, sign)
        else:
            loop = control.NonlinearIOSystem.feedback(self, other, sign, names.pop("params", None))
        loop.update_names(**names)
        return loop

    def append(self, other: Any) -> Self:
        """Return this system and `other` side by side, as `control.append`."""
        if (operand := self._as_system(other)) is None:
            raise TypeError(f"Only a linear system or a gain can be appended, not {other!r}.")
        return self._connect(operand, _connections.append)

    def __getitem__(self, key: Any) -> Self:
        if not isinstance(key, tuple) or len(key) != 2:
            raise TypeError("A system takes two indices, sys[outputs, inputs]; use : for all.")
        rows = _positions(key[0], self.output_labels, "output")
        columns = _positions(key[1], self.input_labels, "input")
        if not rows or not columns:
            raise IndexError("The indices select no signal. Keep at least one input and output.")
        names = {
            "outputs": [self.output_labels[i] for i in rows],
            "inputs": [self.input_labels[j] for j in columns],
        }
        # Repeated names would merge into one signal.
        names = {kind: labels for kind, labels in names.items() if len(set(labels)) == len(labels)}
        if self.nstates:
            names["states"] = self.state_labels
        return self._derived(partial(_connections.select, rows=rows, columns=columns), **names)


def _warn_of_misread_gains(*systems: Model) -> None:
    """``pdss(1)`` looks like a unit gain, but is an unstable state that no input reaches."""
    for system in systems:
        _, B, _, D = system.matrices
        if system.nstates and system._is_constant and not (B(0).any() or D(0).any()):
            warn(
                "A system with states but no input is being connected: pdss(M) reads M as the "
                "state matrix A. For a static gain, write pdss([], D=M)."
            )


def _positions(index: Any, labels: list[str], kind: str) -> list[int]:
    if isinstance(index, slice):
        return list(range(len(labels))[index])
    if isinstance(index, list | tuple | np.ndarray):
        return [position for item in index for position in _positions(item, labels, kind)]
    if isinstance(index, str):
        found = [k for k, label in enumerate(labels) if index in (label, label.split("[")[0])]
        if not found:
            raise ValueError(f"There is no {kind} {index!r}. The {kind}s are {labels}.")
        return found
    if isinstance(index, bool) or not isinstance(index, numbers.Integral):
        raise TypeError(f"An {kind} is chosen by its number or name, not by {index!r}.")
    if not -len(labels) <= int(index) < len(labels):
        raise IndexError(f"There is no {kind} {index}: the system has {len(labels)}.")
    return [int(index) % len(labels)]
