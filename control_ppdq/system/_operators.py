"""The operators on systems: how operands are read, and the class of improper results."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NoReturn

import control
import numpy as np

from ..core._budget import GIGA, Budget
from ..core._types import AnyArray
from ..core._validation import check_size, real_array, real_number, warn
from ..errors import ParameterNotFixedError, PPDQError, UnstableError
from ..formula import _graph
from ..formula._formula_text import matrix_text
from ..formula._matrix import Matrices, MatrixFunction, node_of, nonzero_entries, parameter_of
from ..formula._matrix_algebra import submatrix
from ..modeling._operators import (
    holds_formulas,
    holds_systems,
    is_array_of_systems,
    is_operand,
    unpacked,
)
from ..modeling._parametric import ParametricMatrix, formula_of, read_formula
from ..modeling._polynomial import read_operand
from ..readers._reading import static_gain
from . import _connections, _expressions, _terms
from ._adapter import (
    StateSpaceAdapter,
    System,
    mend_of_operand_order,
    model_of,
    model_of_linear,
    model_of_matrices,
    nominal_system,
    system_of,
)
from ._expressions import Expression, Factor, as_block
from ._model import Model, names_text
from ._terms import Term
from ._uncertainty import delay_model

Kind = type[StateSpaceAdapter]


def _matrix_product(a: Expression, b: Expression) -> Expression:
    _connections.require_series(a.term.shape, b.term.shape)
    return _expressions.multiply(a, b)


_OPERATIONS: dict[str, Callable[[Expression, Expression], Expression]] = {
    "add": _expressions.add,
    "sub": _expressions.subtract,
    "mul": _expressions.multiply,
    "matmul": _matrix_product,
    "truediv": _expressions.divide,
}
# To these a system is one object, which they would hand back unchanged.
_ON_ENTRIES = (np.transpose, np.swapaxes, np.sum, np.prod, np.mean, np.flip, np.roll)


def _binary(name: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """Make the method of the operator `name`."""

    def method(self: Operators, other: Any) -> Any:
        pair = (other, self) if reflected else (self, other)
        result = operated(_kind_of(self), name, *pair)
        if result is not NotImplemented or name == "matmul":
            return result
        if isinstance(other, control.LTI):
            frozen = (
                nominal_system(self) if isinstance(self, StateSpaceAdapter) else control.tf(self)
            )
            return getattr(operator, name)(*((other, frozen) if reflected else (frozen, other)))
        if isinstance(other, control.NonlinearIOSystem) and name != "truediv":
            # The result is an interconnected system, which takes the parameter from params.
            return getattr(control.NonlinearIOSystem, f"__{name}__")(*pair)
        return NotImplemented

    return method


class Operators:
    """What proper and improper systems share. A result remembers how it was typed."""

    _expression: Expression | None = None
    # Above a DataFrame's, so that pandas leaves the operation to the system.
    __pandas_priority__ = 5000

    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", reflected=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", reflected=True)
    __matmul__, __rmatmul__ = _binary("matmul"), _binary("matmul", reflected=True)
    __truediv__, __rtruediv__ = _binary("truediv"), _binary("truediv", reflected=True)

    def __pos__(self) -> Any:
        return result_of(_kind_of(self), _expression_of(self))

    def __neg__(self) -> Any:
        return result_of(_kind_of(self), _expressions.negate(_expression_of(self)))

    def __pow__(self, exponent: Any) -> Any:
        is_real = isinstance(exponent, numbers.Real) and not isinstance(exponent, bool)
        if not is_real or exponent % 1 != 0:
            raise ValueError(f"The exponent must be an integer, but is {exponent!r}.")
        base, count = _expression_of(self), abs(int(exponent))
        check_size("The power", 0, (base.term.order * count, count))
        return result_of(_kind_of(self), _expressions.power(base, int(exponent)))

    def __rpow__(self, base: Any) -> Any:
        if isinstance(self, ImproperSystem) and isinstance(base, float) and base == np.e:
            return _exponential(self)
        raise TypeError("A system cannot be an exponent. For a delay, write np.exp(-L * s).")

    def __getitem__(self, key: Any) -> Any:
        return _select(self, key)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Serve ``np.linalg.inv`` and ``solve``. NumPy's other functions see an object."""
        if function is np.linalg.inv and len(args) == 1:
            return args[0] ** -1
        if function is np.linalg.solve and len(args) == 2 and args[0] is self:
            return args[0] ** -1 @ args[1]
        is_on_entries = function in _ON_ENTRIES and not _expression_of(self).term.is_scalar
        if is_on_entries or function.__module__ == "numpy.linalg":
            raise TypeError(
                f"NumPy's {function.__name__} does not see the entries of a system. Take them as "
                "sys[i, j], and join the results with pdtf([[...], [...]])."
            )
        if any(not issubclass(kind, Operators | np.ndarray) for kind in types):
            return NotImplemented
        return np.empty(0).__array_function__(function, (np.ndarray,), args, kwargs)

    def __getstate__(self) -> dict[str, Any]:
        """A copy is a block of its own, and needs no history."""
        state = dict(vars(self))
        if (expression := state.pop("_expression", None)) and isinstance(self, ImproperSystem):
            state["_expression"] = as_block(expression.term, expression)
        return state

    def feedback(self, other: Any = 1, sign: float = -1, **names: Any) -> Any:
        """Close a loop through `other`, as `control.feedback`; `sign` -1 is negative feedback."""
        is_linear = isinstance(other, control.StateSpace | control.TransferFunction)
        if is_linear or not isinstance(other, control.InputOutputSystem):
            return feedback(_kind_of(self), self, other, sign, names)
        if isinstance(other, control.LTI):
            loop = nominal_system(_kind_of(self)(self)).feedback(other, sign)
        else:
            loop = control.NonlinearIOSystem.feedback(self, other, sign, names.pop("params", None))
        loop.update_names(**names)
        return loop

    def append(self, other: Any) -> Any:
        """Return this system and `other` side by side, as `control.append`."""
        return append(_kind_of(self), [self, other], {})

    def minreal(self, tol: float | None = None) -> Any:
        """Remove the factors that cancel exactly, for all values of the parameters.

        An unstable pole that cancels is removed too, so ask for the stability of a loop first.

        Parameters
        ----------
        tol : float, optional
            With a tolerance this is python-control's method, which needs one LTI system.

        Examples
        --------
        >>> from control_ppdq import parameter, pdtf
        >>> s, k = pdtf("s"), parameter("k", (1, 2))
        >>> S = 1 / (1 + k / s)
        >>> (S * (1 / s)).nstates, (S * (1 / s)).minreal().nstates
        (2, 1)
        """
        if tol:
            try:
                return nominal_system(_kind_of(self)(self)).minreal(tol)
            except ParameterNotFixedError:
                raise ParameterNotFixedError(
                    "With a tolerance, minreal needs one LTI system. Leave tol out to remove what "
                    "cancels for all parameter values, or fix them first with sys.at(...)."
                ) from None
        reduced = result_of(_kind_of(self), _expressions.minreal(_expression_of(self)))
        reduced.update_names(**_signals(self))
        return reduced


class ImproperError(PPDQError, ValueError, AttributeError):
    """An improper system was asked for what only a proper one has."""


class ImproperSystem(Operators, control.TransferFunction, control.StateSpace):  # type: ignore[misc]
    """A term such as ``tau * s + 1``, on its way to a proper system of the class `kind`.

    Python asks the right operand first if its class derives from the left one's. So with both of
    python-control's classes for bases, ``tf / term`` and ``ss * term`` come here. With no parameter
    it also serves as the transfer function that it is.
    """

    def __init__(self, kind: Kind, expression: Expression) -> None:
        (p, m), dt = expression.term.shape, expression.term.model.dt
        control.InputOutputSystem.__init__(self, inputs=m, outputs=p, dt=dt)
        self._kind, self._expression = kind, expression
        self._static, self.display_format = False, None

    def __getattr__(self, name: str) -> Any:
        # NumPy applies a function to an object by calling its method of that name.
        if name == "exp":
            return partial(_exponential, self)
        if name in ("num_array", "den_array", "num", "den", "num_list", "den_list", "params") or (
            not name.startswith("_") and hasattr(vars(self).get("_kind"), name)
        ):
            self._refuse()
        raise AttributeError(f"An improper system has no attribute {name!r}.")

    def _refuse(self) -> NoReturn:
        term = _expression_of(self).term
        s = "z" if term.model.dt else "s"
        cause = (
            f"grows with {s}" if not term.model.channels else f"has {s} left on a delay or a block"
        )
        example = "z / (z - 0.5)" if term.model.dt else "s / (0.01 * s + 1)"
        mend = mend_of_operand_order() or (
            f"Multiply it by the rest of the loop first, or give it a filter, as in {example}"
        )
        raise ImproperError(
            f"The system is improper: it {cause}, so it has no state-space form. {mend}."
        )

    def _for_powers_of_s(self) -> Any:
        """Return the proper system whose inputs are u, s u, s^2 u and so on."""
        return system_of(self._kind, _expression_of(self).term.model)

    @property
    def parameters(self) -> Any:
        """The range of each parameter by its name."""
        return self._for_powers_of_s().parameters

    def at(self, rho: Any = None, **values: Any) -> Any:
        """Fix parameters, as for a proper system."""
        model = model_of_linear(self._for_powers_of_s().at(rho, **values))
        own = _expression_of(self)
        return result_of(self._kind, as_block(_terms.lowered(Term(model, own.term.degree)), own))

    @cached_property
    def _transfer_function(self) -> control.TransferFunction:
        term = _expression_of(self).term
        if not term.model.is_constant or term.model.channels:
            self._refuse()
        A, B, C, D = term.model.at({})
        (p, m), den = term.shape, np.atleast_1d(np.poly(A) if len(A) else 1.0)

        def numerator(i: int, j: int) -> AnyArray:
            of_states = np.poly(A - np.outer(B[:, j], C[i])) - den if len(A) else 0.0
            return np.polyadd(np.polymul(D[i, j::m][::-1], den), np.atleast_1d(of_states))

        num = [[numerator(i, j) for j in range(m)] for i in range(p)]
        return control.tf(num, [[den] * m] * p, self.dt)

    A = B = C = D = property(_refuse)
    num_array = property(lambda self: self._transfer_function.num_array)
    den_array = property(lambda self: self._transfer_function.den_array)

    def horner(self, x: Any, warn_infinite: bool = True) -> AnyArray:
        """Return the transfer matrix at the complex points `x`, along the last axis."""
        blocks = self._for_powers_of_s().horner(x, warn_infinite)
        parts = np.split(blocks, _expression_of(self).term.degree + 1, axis=1)
        return np.asarray(reduce(lambda total, part: total * np.ravel(x) + part, parts[::-1]))

    def __repr__(self) -> str:
        term = _expression_of(self).term
        model, (p, m) = term.model, term.shape
        s, total = _graph.parameter("z" if model.dt else "s"), _graph.constant(0.0)
        for k in range(term.degree, -1, -1):
            D = node_of(submatrix(model.matrices.D, range(p), range(k * m, (k + 1) * m)))
            power = _graph.power(s, k) if k > 1 else s if k else _graph.constant(1.0)
            total = _graph.add(total, _graph.multiply(D, power))
        text = " ".join(matrix_text(total, 0 if term.is_scalar else 2).split())
        rest = f", and a part with {model.nstates} states" if term.order else ""
        time = "" if self.dt == 0 else f", dt={self.dt}"
        return f"<{type(self).__name__}: {text}{rest}{time}>"

    __str__ = _repr_eval_ = __repr__

    def _repr_html_(self) -> None:
        """Let a notebook show the text."""


def _exponential(exponent: ImproperSystem) -> Any:
    """Return ``exp(c - L s)``, a gain and a delay."""
    term = _expression_of(exponent).term
    if term.model.dt or term.order or term.degree > 1 or not term.is_scalar:
        raise ValueError(
            "np.exp takes a scalar -L * s, which is a delay, and no other term in s or z. In "
            "discrete time write z ** -n, or delay(L)."
        )
    ranges = {name: span for name, span, _ in term.model.parameters}
    D = formula_of(node_of(term.model.matrices.D), ranges)
    length = -D[0, 1] if term.degree else read_formula(0, "The delay")
    lag = replace(delay_model(length), dt=0).standing_in_as(*term.model.every_stand_in)
    system = system_of(exponent._kind, lag)
    return system if node_of(D).equals(0)[0, 0] else np.exp(D[0, 0]) * system


# Operands and results


def _kind_of(system: Any) -> Kind:
    kind: Kind = system._kind if isinstance(system, ImproperSystem) else type(system)
    return kind


def result_of(kind: Kind, expression: Expression) -> Any:
    """Return a system of the class `kind`, or an improper one."""
    term = expression.term
    # 0 * s stays a term in s, so that np.exp takes a delay of 0.
    is_in_s = not term.order and any(x.term.degree for x in expression.factors)
    if term.degree or is_in_s:
        return ImproperSystem(kind, expression)
    system: Any = system_of(kind, term.model)
    system._expression = replace(expression, term=Term(model_of(system)))
    return system


def _expression_of(system: Any) -> Expression:
    """Read one of this package's systems, or a linear one of python-control's."""
    if isinstance(system, ImproperSystem):
        assert system._expression is not None
        if system.dt == (term := system._expression.term).model.dt:
            return system._expression
        return as_block(replace(term, model=replace(term.model, dt=system.dt)), system._expression)
    if isinstance(system, control.TransferFunction) and _is_improper(system):
        return Expression.of(Factor(_improper_term(system), system))
    term = Term(model_of_linear(system))
    # A system may have been changed since it was typed, as by setting its dt.
    if (
        isinstance(system, Operators)
        and system._expression
        and system._expression.term.equals(term)
    ):
        return system._expression
    warn_of_misread_gains([term.model])
    has_given_states = bool(system.nstates)
    return Expression.of(Factor(term, system, has_given_states=has_given_states))


def _is_improper(G: control.TransferFunction) -> bool:
    pairs = zip(G.num_array.flat, G.den_array.flat, strict=True)
    return any(len(top) > len(bottom) for top, bottom in pairs)


def _improper_term(G: control.TransferFunction) -> Term:
    if not G.issiso():
        rows = [[G[i, j] for j in range(G.ninputs)] for i in range(G.noutputs)]
        return _expressions.matrix([list(map(_expression_of, row)) for row in rows])
    top, bottom = (real_array(x[0, 0], "The transfer function") for x in (G.num_array, G.den_array))
    lag = Term(model_of_linear(control.tf(1, bottom, G.dt)))
    return _terms.multiply(_terms.polynomial(top[::-1], G.dt), lag)


def read_operands(values: Sequence[Any]) -> list[Expression] | None:
    """Read linear systems, gains and arrays of either, or return ``None`` for anything else."""
    # NumPy's functions wrap a scalar in an array with no axis.
    values = [x[()] if isinstance(x, np.ndarray) and not x.ndim else x for x in values]
    is_linear = [isinstance(x, control.StateSpace | control.TransferFunction) for x in values]
    systems = {k: _expression_of(x) for k, x in enumerate(values) if is_linear[k]}
    own = next((x.term.model for k, x in systems.items() if isinstance(values[k], Operators)), None)
    _require_one_variable([x.term for x in systems.values()])
    read = [systems.get(k) or _read_gain_or_array(own, x) for k, x in enumerate(values)]
    return None if None in read else list(filter(None, read))


def _require_one_variable(terms: Sequence[Term]) -> None:
    periods = [term.model.dt for term in terms if term.model.dt is not None]
    if any(periods) and not all(periods):
        raise ValueError(
            f"The time bases differ: one part is in s, with dt=0, and another in z, with "
            f"dt={max(periods)}. Write both in one variable, or sample() the continuous system."
        )


def _read_gain_or_array(own: Model | None, value: Any) -> Expression | None:
    if not holds_systems(value):
        return as_block(Term(model)) if (model := read_part(own, value)) else None
    rows = list(
        map(unpacked, unpacked(np.atleast_2d(value) if is_array_of_systems(value) else value))
    )
    if not all(isinstance(row, list | tuple) for row in rows):
        raise TypeError(
            "A flat list of systems is no operand. Pass them as separate arguments, or write a "
            "matrix by its rows, as [[G1, G2]]."
        )
    entries = read_operands([entry for row in rows for entry in row]) or []
    if len({*map(len, rows)}) > 1 or not entries or not all(x.term.is_scalar for x in entries):
        raise control.ControlDimension(
            "An array of systems needs rows of one length, with a number, a formula or a scalar "
            "system in each place. Join larger systems with append, and connect the result."
        )
    width = len(rows[0])
    joined = _expressions.matrix([entries[k : k + width] for k in range(0, len(entries), width)])
    return as_block(joined, *entries, source=value)


def read_part(own: Model | None, other: Any) -> Model | None:
    """Return the model of a linear system or a gain. An unnamed parameter is that of `own`."""
    if isinstance(other, control.StateSpace | control.TransferFunction):
        return model_of_linear(other)
    gain: MatrixFunction
    if holds_formulas(other):
        gain = read_formula(other, "The gain")
    elif is_operand(other):
        gain = read_operand(other, "The gain")
        if gain.degree and own and len(own.parameters) == 1 and parameter_of(gain) is None:
            return own.with_matrices(static_gain(gain))
        if gain.degree and own and parameter_of(gain) is None:
            raise TypeError(
                "The gain is in the unnamed parameter(), but the system depends on "
                f'{names_text(own.parameters)}. Give it a name, as parameter("k").'
            )
    else:
        return None
    model = model_of_matrices([], None, None, static_gain(gain).D)
    nominals = own.nominals if own else {}
    parameters = tuple(p._replace(nominal=nominals.get(p.name)) for p in model.parameters)
    return replace(model, parameters=parameters)


def _required(values: Sequence[Any], call: str) -> list[Expression]:
    if not values:
        raise TypeError(f"{call} needs one or more systems.")
    if (operands := read_operands(values)) is None:
        other = next(value for value in values if read_operands([value]) is None)
        raise TypeError(
            f"{call} takes only a linear system or a gain, not a {type(other).__name__}. To "
            f"simulate beside a nonlinear block, give sys.scheduled(...) to python-control."
        )
    return operands


# Connections


def operated(kind: Kind, name: str, left: Any, right: Any) -> Any:
    """Serve the operator `name`."""
    if name not in _OPERATIONS:
        return NotImplemented
    is_plain_ratio = type(right) is control.TransferFunction and right.issiso()
    if is_entrywise := name == "truediv" and (is_plain_ratio or is_operand(right)):
        name, right = "mul", _reciprocal(right)
    elif name == "matmul" and _is_vector(right):
        right = np.reshape(right, (-1, 1))
    if (operands := read_operands([left, right])) is None:
        return NotImplemented
    if is_entrywise and not any(x.term.is_scalar for x in operands):
        warn(
            "As in python-control, sys / K is the matrix product of sys with the reciprocals of "
            "the entries of K. For the inverse of K, write sys @ np.linalg.inv(K)."
        )
    return result_of(kind, _OPERATIONS[name](*operands))


def _is_vector(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(np.ndim(entry) == 0 for entry in value)
    return isinstance(value, np.ndarray | ParametricMatrix) and value.ndim == 1


def with_gain(kind: Kind, system: Any, gain: ParametricMatrix, name: str, reflected: bool) -> Any:
    """Serve the operator `name` of a formula, whose other operand is a linear system."""
    kind = _kind_of(system) if isinstance(system, Operators) else kind
    return operated(kind, name, *((system, gain) if reflected else (gain, system)))


def _reciprocal(divisor: Any) -> Any:
    """Return ``1 / divisor``, which for a number is not rounded."""
    is_number = isinstance(divisor, numbers.Real) and divisor != 0
    return 1 / (read_formula(divisor, "The divisor") if is_number else divisor)


def _named(kind: Kind, expression: Expression, names: dict[str, Any]) -> Any:
    system = result_of(kind, expression)
    system.update_names(**names)
    return system


def series(kind: Kind, systems: Sequence[Any], names: dict[str, Any]) -> Any:
    parts = _required(systems, "series")
    return _named(
        kind, reduce(lambda first, then: _expressions.multiply(then, first), parts), names
    )


def parallel(kind: Kind, systems: Sequence[Any], names: dict[str, Any]) -> Any:
    return _named(kind, reduce(_expressions.add, _required(systems, "parallel")), names)


def append(kind: Kind, systems: Sequence[Any], names: dict[str, Any]) -> Any:
    parts = _required(systems, "append")
    return _named(kind, as_block(_terms.append([part.term for part in parts]), *parts), names)


def feedback(kind: Kind, forward: Any, back: Any, sign: float, names: dict[str, Any]) -> Any:
    G, H = _required([forward, back], "feedback")
    loop = _terms.feedback(G.term, H.term, real_number(sign, "sign"))
    return _named(kind, as_block(loop, G, H), names)


@contextmanager
def naming_minreal(system: StateSpaceAdapter, operations: float = 0.5 * GIGA) -> Iterator[None]:
    """Add to an error on an unstable system that some of its poles cancel, if they soon do."""
    try:
        yield
    except UnstableError as error:
        with Budget(operations), suppress(ValueError):
            if _expressions.minreal(_expression_of(system)).term.model.nstates < system.nstates:
                fault = str(error).partition(". ")[0]
                error.args = (
                    f"{fault}. Some poles cancel for all parameter values; if that is meant, as in "
                    "S * (1 / s), remove them with .minreal().",
                )
        raise


def transformed(system: System, operation: Callable[[Matrices], Matrices], **names: Any) -> System:
    """Return the system that `operation` makes of the matrices of `system`."""
    return system_of(type(system), model_of(system).derived(operation), **names)


def _signals(system: Any) -> dict[str, list[str]]:
    return {"inputs": system.input_labels, "outputs": system.output_labels}


def _select(system: Any, key: Any) -> Any:
    if not isinstance(key, tuple) or len(key) != 2:
        raise TypeError("A system takes two indices, sys[outputs, inputs]; use : for all.")
    rows = _positions(key[0], system.output_labels, "output")
    columns = _positions(key[1], system.input_labels, "input")
    if not rows or not columns:
        raise IndexError("The indices select no signal. Keep at least one input and output.")
    names = {
        "outputs": [system.output_labels[i] for i in rows],
        "inputs": [system.input_labels[j] for j in columns],
    }
    # Repeated names would merge into one signal.
    names = {kind: labels for kind, labels in names.items() if len(set(labels)) == len(labels)}
    if isinstance(system, ImproperSystem):
        own = _expression_of(system)
        return _named(system._kind, as_block(_terms.select(own.term, rows, columns), own), names)
    if system.nstates:
        names["states"] = system.state_labels
    return transformed(system, partial(_connections.select, rows=rows, columns=columns), **names)


def warn_of_misread_gains(models: Sequence[Model]) -> None:
    """``pdss(1)`` looks like a unit gain, but is an unstable state that no input reaches."""
    for model in models:
        A, B, _, D = model.matrices
        if A.shape[0] and model.is_constant and not any(nonzero_entries(M).any() for M in (B, D)):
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
