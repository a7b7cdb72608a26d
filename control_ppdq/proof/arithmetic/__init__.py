"""The two checkers: floating point with bounded errors, and rationals or balls."""
