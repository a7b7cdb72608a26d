"""Matrices that depend on parameters, and the reading of models."""
