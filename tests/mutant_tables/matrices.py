"""Mutants of a model's matrix."""

from . import assumed

MUTANTS = {
    "test_model_matrix.py": {
        "exact_series": assumed("model.formula is None"),
        "is_same": assumed("a.series == b.series", "a.formula == b.formula"),
        "ModelMatrix.T": [("written = _transposed(written)", "written = None")],
        "ModelMatrix.__reduce__": assumed("self.formula is None"),
        "result_of": [("len(ranges) > 1", "False")],
        "_unrounded": assumed("len(forms) < 2", "all(M.formula is None for M in matrices)"),
    },
}
