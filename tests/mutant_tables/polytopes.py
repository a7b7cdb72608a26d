"""Mutants of the polytopes."""

from . import assumed, skipped

MUTANTS = {
    "test_boxes_as_written.py::test_corners_settle_only_a_multilinear_formula": {
        "Written.require_multilinear": [*assumed("x.denominator.is_constant()"), ("< 2", "< 3")],
        "box_stability": skipped("written.require_multilinear()"),
    },
    "test_boxes_as_written.py::test_stiff_corners_of_a_model_that_takes_numbers_only": {
        "_multilinear_mix": [("t, a, b)", "t, a, a)"), ("in shares[::-1]", "in shares")],
    },
    "test_robust_controller.py::test_a_poor_central_polynomial_is_improved": {
        "Alternation._iterate": [("range(_ITERATIONS)", "range(1)")]
    },
}
