"""Moved."""

from ._polynomial import polynomial_latex as polynomial_latex
