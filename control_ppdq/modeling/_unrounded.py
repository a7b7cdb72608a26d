"""Moved."""

from ..formula._matrix_algebra import block as block
from ..formula._matrix_algebra import negated as negated
from ..formula._matrix_algebra import on_domain as on_domain
from ..formula._matrix_algebra import product as product
from ..formula._matrix_algebra import scaled as scaled
from ..formula._matrix_algebra import solved as solved
from ..formula._matrix_algebra import submatrix as submatrix
from ..formula._matrix_algebra import total as total
from ..formula._matrix_algebra import under_feedback as under_feedback
