"""Moved."""

from ..formula._matrix import MatrixFunction as MatrixFunction
from ..formula._matrix import coefficients_of as coefficients_of
from ..formula._matrix import degree_of as degree_of
from ..formula._matrix import formula_behind as formula_behind
from ..formula._matrix import formulas_behind as formulas_behind
from ..formula._matrix import is_constant as is_constant
from ..formula._matrix import is_same as is_same
from ..formula._matrix import names_in as names_in
from ..formula._matrix import nonzero_entries as nonzero_entries
from ..formula._matrix import series_degree as series_degree
from ..formula._matrix import symmetric_part as symmetric_part
from ..formula._matrix import varies_with as varies_with
