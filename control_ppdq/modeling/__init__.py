"""The public matrices, and NumPy's functions on them."""
