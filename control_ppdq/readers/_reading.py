"""Models, from the forms in which people have them: a system's matrices, or one vertex."""

from typing import Any

import numpy as np
from control import ControlDimension, StateSpace, TransferFunction

from ..core._box import DEFAULT_RANGE
from ..core._types import Array
from ..core._validation import MAX_SYSTEM_DEGREE, check_size, real_array, warn
from ..errors import ParameterNotFixedError, ProblemTooLargeError
from ..formula._matrix import (
    UNNAMED,
    Matrices,
    MatrixFunction,
    ModelMatrix,
    in_parameters,
    is_constant,
    model_matrix,
    node_of,
    nonzero_entries,
    notes_of,
    published,
    ranges_of,
)
from ..formula._matrix_algebra import expansion, solved
from ..modeling._operators import (
    common_origin,
    holds_formulas,
    holds_polynomials,
    matrices_in,
    unpacked,
)
from ..modeling._parametric import ParametricMatrix, read_formula
from ..modeling._polynomial import (
    PolynomialMatrix,
    polynomial_of,
    read_polynomial,
    unnamed_parameter,
)
from ._symbolic import from_sympy, is_symbolic, sympy_formulas

Wanted = tuple[int | None, int | None]


def read_matrices(A: Any, B: Any, C: Any, D: Any, E: Any = None) -> tuple[Matrices, str | None]:
    """Return the matrices of ``E x' = Ax + Bu``, solved for x', and the name of their symbol.

    That name is ``None`` if the matrices name their parameters, and ``"rho"`` if nothing does.
    """
    if B is C is D is None and _is_four_matrices(A):
        A, B, C, D = A
    given = {"A": A, "B": B, "C": C, "D": D, "E": E}
    if A is None:
        raise TypeError("A is None. Pass its coefficients [A0, A1, ...], or [] for a static gain.")
    numeric, symbol = from_sympy(given) if any(map(is_symbolic, given.values())) else (given, None)
    raw = {name: _raw(value, name) for name, value in numeric.items() if value is not None}
    polynomials = [M for M in raw.values() if isinstance(M, PolynomialMatrix)]
    # A SymPy symbol is separate from every parameter(), as a new call of it is.
    common_origin([*polynomials, unnamed_parameter()] if symbol else polynomials)
    shaped = dict(zip("ABCD", _shaped(raw, given), strict=True))
    if E is not None:
        shaped["E"] = _mass_matrix(raw["E"], shaped["A"].shape[0])
    ranges = ranges_of(shaped.values())
    varying = [M for M in shaped.values() if model_matrix(M).parameters]
    is_polynomial = not holds_formulas(varying)
    if is_polynomial:
        ranges = {name: span or DEFAULT_RANGE for name, span in ranges.items()}
    else:
        shaped = {name: read_formula(matrix, name) for name, matrix in shaped.items()}
    symbol = None if ranges else symbol or "rho"
    ranges = ranges or {symbol or "rho": DEFAULT_RANGE}
    matrices = in_parameters(Matrices.of(*(shaped[name] for name in "ABCD")), ranges)
    if E is not None:
        matrices = in_parameters(_explicit(matrices, shaped["E"], is_polynomial), ranges)
    return matrices, symbol


def _is_four_matrices(value: Any) -> bool:
    """Tell ``(A, B, C, D)`` from four coefficients, which hold no formula, and from four rows."""
    is_four = isinstance(value, tuple) and len(value) == len(Matrices._fields)
    return is_four and bool(_matrix_shape(value[0])) and any(map(holds_formulas, value))


def _mass_matrix(value: Array | MatrixFunction, states: int) -> MatrixFunction:
    if isinstance(value, np.ndarray):
        is_series = value.ndim == 1 and states == 1
        value = _from_array(value[:, None, None] if is_series else value, "E", (states, states))
    return _fitted(value, "E", (states, states))


def _explicit(matrices: Matrices, E: MatrixFunction, is_polynomial: bool) -> Matrices:
    """Solve for the derivative. Polynomials stay polynomials if E is constant."""
    is_fixed = not node_of(E).names
    if is_fixed:
        solved(E, np.eye(E.shape[0]), "E")()
    A, B = (solved(E, M, "E") for M in matrices[:2])
    if is_polynomial and is_fixed:
        return Matrices(expansion(A) or A, expansion(B) or B, *matrices[2:])
    return Matrices(A, B, *matrices[2:])


def _shaped(raw: dict[str, Array | MatrixFunction], given: dict[str, Any]) -> list[MatrixFunction]:
    """Give each matrix the shape of its place, and fill in those that were left out."""
    if 0 in raw["A"].shape:
        return _static(raw)
    # With one state, a flat list for A is its coefficients, and those for B and C follow suit.
    flat_is_series = len(raw["A"].shape) == 1 and raw["A"].shape[0] > 1

    def read(name: str, wanted: Wanted, default: Array, is_series: bool) -> MatrixFunction:
        value = raw.get(name, default)
        if isinstance(value, np.ndarray):
            value = value[:, None, None] if is_series and value.ndim == 1 else value
            value = _from_array(value, name, wanted)
        elif value.shape == (wanted[0],):
            value = _as_matrix(value).T
        elif value.shape == (1, wanted[0]) and _is_flat(given[name]):
            value = value.T
        return _fitted(value, name, wanted)

    state = _state_matrix(raw["A"])
    n = state.shape[0]
    inputs = read("B", (n, None), np.zeros((n, 1)), flat_is_series)
    outputs = read("C", (None, n), np.eye(n), flat_is_series)
    shape = (outputs.shape[0], inputs.shape[1])
    if "D" in raw and raw["D"].shape in ((), (1,), (1, 1)) and _is_zero(raw["D"]):
        del raw["D"]
    feedthrough = read("D", shape, np.zeros(shape), is_series=shape == (1, 1))
    return [state, inputs, outputs, feedthrough]


def read_coefficients(value: Any, name: str) -> Array:
    """Return the matrix coefficients of a polynomial in s; a scalar one is 1 by 1."""
    stack = read_polynomial(value, name).power_coefficients()
    return stack[:, None, None] if stack.ndim == 1 else stack


def is_state_matrix(vertex: Any, name: str = "vertices") -> bool:
    """Tell a system or a plain matrix from a polynomial matrix or a stack of its coefficients."""
    if isinstance(vertex, StateSpace):
        return True
    return not holds_polynomials(vertex) and real_array(vertex, name).ndim != 3


def read_constant_matrices(system: Any, letters: str, name: str) -> list[Array]:
    """Return some of a system's matrices. None may vary, whatever `nominal` says, or be a fit."""
    if not hasattr(system, "matrices"):
        return [getattr(system, letter) for letter in letters]
    matrices = [getattr(system.matrices, letter) for letter in letters]
    if not all(map(is_constant, matrices)):
        names = ", ".join(system.parameters)
        raise ParameterNotFixedError(
            f"{name} holds a system that depends on {names}, but must be constant; "
            f"nominal does not apply here. Use sys.at({names}) for one value, or "
            "sys.robust_stability() for its whole interval."
        )
    if system.fit_error > 0:
        raise ValueError(
            f"{name} holds a fitted system, with fit_error {system.fit_error:.2g}, so the answer "
            "would not be about your model. Pass the systems that it was fitted to."
        )
    return [getattr(system, letter) for letter in letters]


def read_characteristic(vertex: Any, name: str) -> Array:
    """Return the coefficients of a polynomial matrix, or of ``sI - A`` for a state matrix."""
    if isinstance(vertex, TransferFunction):
        raise TypeError(
            f"{name} holds a transfer function. Pass its denominator as a PolynomialMatrix, "
            "lowest power first."
        )
    if isinstance(vertex, StateSpace):
        (vertex,) = read_constant_matrices(vertex, "A", name)
    if is_state_matrix(vertex, name):
        A = real_array(vertex, name)
        if A.ndim == 1 and A.size > 1:
            raise ValueError(
                f"{name} holds a flat list. Pass a list of square matrices, or wrap a "
                "polynomial's coefficients, lowest power first, in PolynomialMatrix(...)."
            )
        A = np.atleast_2d(A)
        stack = np.array([-A, np.eye(*A.shape)])
    else:
        stack = read_coefficients(vertex, name)
    if stack.shape[1] != stack.shape[2] or stack.size == 0:
        raise ControlDimension(f"{name} must be square, but one has shape {stack.shape[1:]}.")
    return stack


def warn_of_lost_time_base(*given: Any) -> None:
    """Bare matrices are in continuous time, also those that a discrete system handed out."""
    notes = notes_of(*(matrix for value in given for matrix in matrices_in(value)))
    if periods := [note for note in notes if not isinstance(note, str)]:
        warn(
            f"These matrices come from a system with dt={periods[0]}, but without dt they are in "
            f"continuous time. Pass dt={periods[0]} to keep that time base, or dt=0."
        )


def stand_ins_of(*values: Any) -> tuple[str, ...]:
    """Return what the systems among `values` have in place of the user's model, such as a Padé."""
    found: list[str] = []
    for value in values:
        if isinstance(value, dict | list | tuple):
            found += stand_ins_of(*(value.values() if isinstance(value, dict) else value))
        # A system that `at` made is python-control's own, and carries them as an attribute.
        found += getattr(value, "_stand_ins", ())
        if isinstance(value, StateSpace) and hasattr(value, "matrices"):
            found += [note for note in notes_of(*value.matrices) if isinstance(note, str)]
    return tuple(dict.fromkeys(found))


def signal_names(system: StateSpace) -> dict[str, Any]:
    """Return the keywords that give another system these signal names."""
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    return names | ({"states": system.state_labels} if system.nstates else {})


def _is_flat(value: Any) -> bool:
    """Tell whether entries came as a vector, which may be a row or a column."""
    if isinstance(value, list | tuple):
        return not any(isinstance(item, list | tuple | np.ndarray) for item in value)
    return isinstance(value, np.ndarray) and value.ndim == 1


def _is_zero(value: Array | MatrixFunction) -> bool:
    return not (value if isinstance(value, np.ndarray) else nonzero_entries(value)).any()


def _raw(value: Any, name: str) -> Array | MatrixFunction:
    if isinstance(value, ModelMatrix):
        matrix: MatrixFunction = published(value)
        return matrix
    if holds_formulas(value):
        return read_formula(value, name)
    if holds_polynomials(value):
        return read_polynomial(value, name)
    if callable(value):
        raise TypeError(
            f"{name} is a function or a system, not a matrix. Call a function of the parameter "
            'with parameter("v"); for a black box, use ParameterDependentStateSpace.fit.'
        )
    if isinstance(value, list | tuple):
        shapes = set(map(_matrix_shape, value)) - {()}
        if len(shapes) == 1:
            # Among whole matrices, a bare 0 stands for a missing power.
            zero = np.broadcast_to(0.0, shapes.pop())
            value = [zero if np.isscalar(item) and item == 0 else item for item in value]
    return real_array(value, name)


def _matrix_shape(item: Any) -> tuple[int, ...]:
    """Return the shape of a 2-D array or nested list, and ``()`` for anything else."""
    if isinstance(item, list | tuple) and item and isinstance(item[0], list | tuple):
        return len(item), len(item[0])
    shape: tuple[int, ...] = getattr(item, "shape", ())
    return shape if len(shape) == 2 else ()


def _static(raw: dict[str, Array | MatrixFunction]) -> list[MatrixFunction]:
    if "D" not in raw:
        raise ValueError("A is empty. Pass its coefficients, or pass D for a static gain.")
    for name in "BC":
        if name in raw and not _is_zero(raw[name]):
            raise ControlDimension(
                f"A is empty, so {name} has no states to act on. Pass A, or leave {name} out "
                "for a static gain."
            )
    D = raw["D"]
    D = _from_array(D, "D", (None, None)) if isinstance(D, np.ndarray) else D
    return _without_states(_fitted(D, "D", (None, None)))


def static_gain(D: MatrixFunction) -> Matrices:
    """Return the matrices of ``y = D u``."""
    return Matrices.of(*_without_states(D))


def _without_states(D: MatrixFunction) -> list[MatrixFunction]:
    D = _as_matrix(D)
    p, m = D.shape
    A, B, C = (PolynomialMatrix(np.zeros(shape)) for shape in ((0, 0), (0, m), (p, 0)))
    return [A, B, C, D]


def _as_matrix(value: MatrixFunction) -> MatrixFunction:
    """Make a scalar or a vector into one row."""
    if len(value.shape) == 2:
        return value
    if isinstance(value, PolynomialMatrix):
        return PolynomialMatrix.block([[value]])
    return ParametricMatrix.block([[value]])


def _state_matrix(value: Array | MatrixFunction) -> MatrixFunction:
    if isinstance(value, np.ndarray):
        if value.ndim == 3 and value.shape[0] == value.shape[1] != value.shape[2]:
            raise _coefficient_last("A", value)
        value = _from_array(value[:, None, None] if value.ndim == 1 else value, "A", (None, None))
    A = _fitted(value, "A", (None, None))
    if A.shape[0] != A.shape[1]:
        raise ControlDimension(
            f"A must be square, but has shape {A.shape}. Pass square coefficients as [A0, A1, ...]."
        )
    return A


def _from_array(array: Array, name: str, wanted: Wanted) -> PolynomialMatrix:
    if (
        array.ndim == 3
        and not _matches(array.shape[1:], wanted)
        and _matches(array.shape[:2], wanted)
    ):
        raise _coefficient_last(name, array)
    if array.size == 0:
        raise ControlDimension(f"{name} is empty. Leave it out to get its default.")
    if array.ndim == 1:
        array = array[:, None] if wanted[0] == len(array) else array[None, :]
    if array.ndim > 3:
        raise ControlDimension(
            f"{name} has shape {array.shape}. Pass one matrix, or its coefficients along the "
            "first axis."
        )
    stack = array.reshape((1,) * (3 - array.ndim) + array.shape).copy()
    check_size(name, len(stack) - 1, stack.shape[1:])
    return polynomial_of(stack, "power", (-1.0, 1.0))


def _coefficient_last(name: str, array: Array) -> ControlDimension:
    return ControlDimension(
        f"{name} has shape {array.shape}, but coefficients go along the first axis. "
        f"For an array from MATLAB, pass np.moveaxis({name}, -1, 0)."
    )


def _matches(shape: tuple[int, ...], wanted: Wanted) -> bool:
    return all(want in (None, have) for have, want in zip(shape, wanted, strict=True))


def _fitted(matrix: MatrixFunction, name: str, wanted: Wanted) -> MatrixFunction:
    """Return `matrix` if its shape and degree suit its place."""
    matrix = _as_matrix(matrix)
    if isinstance(matrix, PolynomialMatrix) and matrix.degree > MAX_SYSTEM_DEGREE:
        raise ProblemTooLargeError(
            f"{name} has degree {matrix.degree}; the limit for a system is {MAX_SYSTEM_DEGREE}. "
            'Write it with parameter("v"), which expands nothing.'
        )
    if _matches(matrix.shape, wanted):
        return matrix
    need = {
        "B": f"{wanted[0]} rows, one for each state",
        "C": f"{wanted[1]} columns, one for each state",
        "D": f"shape {wanted}, for the outputs of C and the inputs of B",
        "E": f"shape {wanted}, like A",
    }[name]
    mend = f"Check it against A, and give coefficients as 2-D arrays, [{name}0, {name}1, ...]."
    if name == "D" and matrix.shape == (1, 1):
        mend = f"Only 0 fills every entry; multiply by np.ones({wanted}) or np.eye."
    elif _matches(matrix.shape[::-1], wanted):
        mend = f"If it is transposed, pass {name}.T; give coefficients as 2-D arrays."
    raise ControlDimension(f"{name} has shape {matrix.shape}, but needs {need}. {mend}")


# Numbers, polynomials, formulas and SymPy's expressions, all read as formulas


def as_formulas(
    given: dict[str, Any], options: dict[str, Any]
) -> tuple[list[ParametricMatrix], dict[str, Any]]:
    """Return the values of `given`, and the `options` of `pdss` that go with them.

    The unnamed parameter takes the name in `options`, and the default range.
    """
    name = str(options.get("parameter", UNNAMED))
    unnamed: list[PolynomialMatrix] = []

    def with_name(value: Any) -> Any:
        if isinstance(items := unpacked(value), list | tuple):
            return [with_name(item) for item in items]
        if isinstance(value, PolynomialMatrix) and value.degree and not value.parameters:
            unnamed.append(value)
            return published(model_matrix(value).named(name, DEFAULT_RANGE))
        return value

    given = given | sympy_formulas({k: x for k, x in given.items() if is_symbolic(x)})
    formulas = [read_formula(with_name(value), key) for key, value in given.items()]
    if unnamed:
        common_origin(unnamed)
        if others := {x for formula in formulas for x in formula.parameters} - {name}:
            raise TypeError(
                f"The unnamed parameter() cannot meet the named {min(others)}. Give it a name, "
                'as parameter("k").'
            )
        options = {"parameter": name} | options
    return formulas, options
