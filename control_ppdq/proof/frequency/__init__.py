"""Proofs at every frequency, for loops with blocks, delays or many parameters."""
