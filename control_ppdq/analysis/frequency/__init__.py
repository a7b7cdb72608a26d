"""Loops with blocks, delays or many parameters: proofs at every frequency, and worst cases."""
