"""Exact algebra on rational models: determinants, guardians and positivity."""
