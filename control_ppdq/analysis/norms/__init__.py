"""Worst-case norms: a peak that is attained, and a bound that is proved."""
