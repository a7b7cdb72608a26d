"""The systems of ``sympy.physics.control``, as four matrices."""

import sys
from functools import reduce
from typing import Any

from ..modeling._parametric import ParametricMatrix
from ._canonical_forms import Ratio, transfer_matrix
from ._sympy_formulas import translated


def is_sympy_system(value: Any) -> bool:
    lti = sys.modules.get("sympy.physics.control.lti")
    return lti is not None and isinstance(value, lti.LinearTimeInvariant)


def system_matrices(system: Any) -> list[Any]:
    """Return A, B, C and D, as SymPy's matrices or as formulas."""
    from sympy.physics import control

    if getattr(system, "sampling_time", 0):
        raise TypeError("Pass a discrete SymPy system's matrices to pdss, with dt=.")
    if getattr(system, "is_StateSpace_object", False):
        system = system.doit()
    if isinstance(system, control.StateSpace):
        return [
            *(system.state_matrix, system.input_matrix),
            *(system.output_matrix, system.feedforward_matrix),
        ]
    rows = system.args[0] if isinstance(system, control.TransferFunctionMatrix) else [[system]]
    return transfer_matrix([[_coefficients(entry) for entry in row] for row in rows])


def _coefficients(system: Any) -> Ratio:
    top, bottom = (translated(part.all_coeffs(), "The system") for part in _polynomials(system))
    return ParametricMatrix(top), ParametricMatrix(bottom)


def _polynomials(system: Any) -> tuple[Any, Any]:
    """Return the numerator and denominator, with exactly the poles of the connection.

    SymPy's own ``doit`` leaves the open loop's poles in a closed loop, as common factors.
    """
    import sympy
    from sympy.physics import control

    if isinstance(system, control.Feedback):
        (a, b), (c, d) = _polynomials(system.sys1), _polynomials(system.sys2)
        return a * d, b * d - system.sign * a * c
    if isinstance(system, control.Series):
        return reduce(lambda x, y: (x[0] * y[0], x[1] * y[1]), map(_polynomials, system.args))
    if isinstance(system, control.Parallel):
        parts = map(_polynomials, system.args)
        return reduce(lambda x, y: (x[0] * y[1] + y[0] * x[1], x[1] * y[1]), parts)
    if not isinstance(system, control.TransferFunction):
        raise TypeError(
            f"SymPy's {type(system).__name__} is not read. Pass each of its parts to pdss, and "
            "connect those with *, + and ct.feedback."
        )
    polynomials = []
    for part in (system.num, system.den):
        exact = part.xreplace({x: sympy.Rational(x) for x in part.atoms(sympy.Float)})
        if (polynomial := exact.as_poly(system.var)) is None:
            raise ValueError(
                f"{part} is not a polynomial in {system.var}. Clear its fractions; a delay "
                "cannot be read, and pade(delay, order) only approximates one."
            )
        polynomials.append(polynomial)
    return polynomials[0], polynomials[1]
