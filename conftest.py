"""Settings shared by the tests and the doctests."""

import os

# The suite runs one worker per core, so BLAS threads would only fight each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

pytest_plugins = ["clocks"]
