"""Formulas as graphs of matrix operations."""
