"""Finders of Lyapunov matrices, and the verdict on a range."""
