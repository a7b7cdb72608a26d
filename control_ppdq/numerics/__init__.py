"""Chebyshev series, units, and matrix equations on stacks of plain arrays."""
