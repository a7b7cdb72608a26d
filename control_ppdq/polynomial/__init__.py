"""Real matrices whose entries are polynomials in one parameter."""

from ._matrix import PolynomialMatrix, parameter
from ._matrix import _checked_form as _checked_form
from ._matrix import _common_form as _common_form
from ._matrix import _holds_polynomials as _holds_polynomials
from ._matrix import _is_operand as _is_operand
from ._matrix import _operand as _operand
from ._matrix import named as named
from ._matrix import warn_of_separate_symbols as warn_of_separate_symbols

__all__ = ["PolynomialMatrix", "parameter"]
