"""The whole set of parameter values at which a system is stable."""
