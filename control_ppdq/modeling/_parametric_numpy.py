"""NumPy's functions on a `ParametricMatrix`. Those that are not listed here refuse."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ..core._validation import MAX_DEGREE
from ..formula import _graph
from ._parametric import (
    NUMPY_FUNCTIONS,
    ParametricMatrix,
    applied,
    holds_formulas,
    read_formula,
    rearranged,
    refusal,
    solve,
)

# These move the entries of their first argument, and may insert zeros.
_MOVING = (
    *(np.block, np.hstack, np.vstack, np.concatenate, np.stack, np.column_stack),
    *(np.diag, np.diagflat, np.diagonal, np.tril, np.triu),
    *(np.transpose, np.reshape, np.ravel, np.squeeze, np.atleast_1d, np.atleast_2d),
    *(np.flip, np.fliplr, np.flipud, np.split, np.hsplit, np.vsplit, np.copy),
)
# These only add and multiply entries, so NumPy itself can run them on arrays of formulas.
_ON_ENTRIES = (np.sum, np.trace, np.outer, np.polyadd, np.polysub, np.convolve)


def _read(value: Any) -> ParametricMatrix:
    return read_formula(value, "An operand")


def _moved(function: Callable[..., Any], operands: Any = None, *args: Any, **kwargs: Any) -> Any:
    if holds_formulas([*args, *kwargs.values()]) or "dtype" in kwargs:
        raise refusal(f"numpy.{function.__name__}, with these arguments,")
    if function is np.concatenate and isinstance(operands, ParametricMatrix):
        # numpy.bmat takes a formula for a row of blocks, and would flatten it this way.
        raise refusal("numpy.concatenate or numpy.bmat, without a list of blocks,")
    if args and function in (np.atleast_1d, np.atleast_2d):
        return tuple(_moved(function, operand) for operand in (operands, *args))
    return rearranged(lambda numbered: function(numbered, *args, **kwargs), operands)


def _on_entries(function: Callable[..., Any], *args: Any, **kwargs: Any) -> ParametricMatrix:
    if holds_formulas(list(kwargs.values())):
        raise refusal(f"numpy.{function.__name__}, with these arguments,")
    arrays = (np.asarray(_read(x), dtype=object) if holds_formulas(x) else x for x in args)
    return _read(function(*arrays, **kwargs))


def _dot(a: Any, b: Any) -> Any:
    a, b = _read(a), _read(b)
    return a @ b if a.shape and b.shape else a * b


def _kron(a: Any, b: Any) -> Any:
    a, b = _read(a), _read(b)
    left = rearranged(lambda places: np.kron(places, np.ones(b.shape, dtype=int)), a)
    return left * rearranged(lambda places: np.kron(np.ones(a.shape, dtype=int), places), b)


def _inverse(a: Any) -> ParametricMatrix:
    a = _read(a)
    return solve(a, _read(np.eye(a.shape[0] if a.shape else 1)))


def _matrix_power(a: Any, n: int) -> Any:
    a = _read(a)
    if not isinstance(n, numbers.Integral) or abs(int(n)) > MAX_DEGREE:
        raise TypeError(f"The exponent must be an integer of at most {MAX_DEGREE}, but is {n!r}.")
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise ValueError(f"Only a square matrix has powers, but the shape is {a.shape}.")
    factors = [a if int(n) > 0 else _inverse(a)] * abs(int(n))
    return reduce(operator.matmul, factors) if factors else _read(np.eye(a.shape[0]))


def _polyval(p: Any, x: Any) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, _read(p), 0 * _read(x))


def _measured(function: Callable[..., Any], a: ParametricMatrix, *args: Any, **kwargs: Any) -> Any:
    return function(np.broadcast_to(0, a.shape), *args, **kwargs)


def register() -> None:
    """Fill the table that `ParametricMatrix` consults."""
    NUMPY_FUNCTIONS.update(
        {
            **{function: partial(_moved, function) for function in _MOVING},
            **{function: partial(_on_entries, function) for function in _ON_ENTRIES},
            **{function: partial(_measured, function) for function in (np.shape, np.ndim, np.size)},
            **{getattr(np, name): partial(applied, name) for name in _graph.FUNCTIONS},
            np.tan: lambda a: applied("sin", a) / applied("cos", a),
            np.add: operator.add,
            np.subtract: operator.sub,
            np.multiply: operator.mul,
            np.divide: operator.truediv,
            np.matmul: operator.matmul,
            np.power: operator.pow,
            np.negative: operator.neg,
            np.positive: operator.pos,
            np.conjugate: operator.pos,
            np.square: lambda a: a**2,
            np.reciprocal: lambda a: 1 / a,
            np.deg2rad: lambda a: a * (np.pi / 180),
            np.radians: lambda a: a * (np.pi / 180),
            np.dot: _dot,
            np.kron: _kron,
            np.polyval: _polyval,
            np.linalg.solve: lambda a, b: solve(_read(a), _read(b)),
            np.linalg.inv: _inverse,
            np.linalg.matrix_power: _matrix_power,
        }
    )
