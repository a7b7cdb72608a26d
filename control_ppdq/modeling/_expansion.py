"""Moved."""

from ..formula._matrix_algebra import expansion as expansion
from ..formula._matrix_algebra import required_polynomial as required_polynomial
