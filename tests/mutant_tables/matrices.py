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
    "test_model_kept.py::test_powers_that_cancel_are_proved_as_written": {
        "value_at": [("if is_lost", "if False")],
    },
    "test_model_kept.py::test_cancelling_powers_are_found_on_any_range": {
        "without_cancellation": [("_cancels_in_part(series, interval)", "False")],
    },
    "test_as_written.py::test_a_rounded_sympy_quotient_stays_cancelled": {
        "_with_formula": [("x.exp.is_negative and x.free_symbols", "False")],
    },
}
