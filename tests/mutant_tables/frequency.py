"""Mutants of the proof at every frequency."""

from . import assumed, removed, replaced_by, skipped

# By the test of test_checker_frequency.py that notices.
CHECKER = {
    "a_claim_that_the_theorem_is_not_about_is_refused": {
        "FrequencyClaim.is_well_formed": assumed(
            "(A, B, C) == ((A[0], A[0]), (A[0], D[1]), (D[0], A[0]))",
            "self.nstates >= 0",
            "not self.varies",
            "-math.inf < low <= high < math.inf",
            "formula.names <= set(self.names)",
            "0 <= x < math.inf",
            "self.gain > 0",
            "not (self.is_diagonal and D[0] != D[1])",
            "all(map(self._has_own_range, self.lags))",
        ),
        "FrequencyClaim._has_own_range": [
            *removed("or len(users) > 1"),
            ("-high if", "low if"),
            ("else 0", "else low"),
        ],
        "FrequencyCertificate._is_well_formed": assumed("self._claim.is_well_formed"),
    },
    "a_certificate_settles_only_what_follows_from_its_claim": {
        "FrequencyClaim.is_settled_by": assumed("not self.varies", "covers(pieces, self.box)"),
        "FrequencyClaim._follows_from": assumed(
            "other.has_loop_of(self)",
            "other.gain <= self.gain",
            "not other.is_diagonal",
            "other.scale_of(block) >= self.scale_of(block)",
        ),
        "FrequencyClaim.has_loop_of": [
            *assumed("self.channels == other.channels", "self.discrete == other.discrete"),
            ("other.subject", "other.subject[:1]"),
        ],
    },
    "a_claim_is_proved_up_to_its_limit": {
        "FrequencyCertificate._find_doubt": [("in_time(self.cells)", "self.cells[:1]")],
        "_doubt_on_band": removed("- D @ MW"),
    },
    "the_exact_check_does_not_use_the_other_arithmetic": {
        "FrequencyCertificate._find_doubt": [("(lft, cell, exact)", "(lft, cell)")],
    },
    "no_crossing_is_not_yet_stability": {
        "FrequencyCertificate._find_doubt": replaced_by("False", "objection_to_start(lft, exact)"),
        "objection_to_start": [("count != 0", "False")],
    },
    "a_loop_without_channels_needs_no_cells": {"objection_to_start": [("count != 0", "count")]},
    "the_rounding_of_a_constant_does_not_make_the_start_stable": {
        "_assembled": [("not groups and any(error.rows.values())", "False")],
    },
    "a_delay_may_reach_zero_but_not_pass_it": {
        "objection_to_start": assumed("is_nonnegative(length, sides, exact)"),
    },
    "the_reduction_hides_no_place_without_a_value": {
        "objection_to_start": assumed("is_defined(claim.formulas, sides, exact)"),
        "_has_finite_range": [*assumed("x.is_finite()"), *removed(".union(sides[name][1])")],
        "_Defined._conditions": skipped("arithmetic.of(from_node(self.formula))"),
    },
    "no_value_at_the_centre_or_beyond_a_table": {
        "FrequencyCertificate._find_doubt": [("return Doubt()", "return None")],
    },
    "the_cells_cover_every_frequency": {
        "FrequencyCertificate._find_doubt": [("doubt_in_cover(lft, self.cells, exact)", "None")],
        "doubt_in_cover": [("0.0, math.inf", "1.0, math.inf"), ("0.0, math.inf", "0.0, 1e9")],
    },
    "the_cells_cover_the_box": {
        "doubt_in_cover": [("*c.patch.ranges[: len(box.sides)]", "*box.sides")],
    },
    "the_cells_at_the_centre_hold_the_start": {"doubt_in_cover": [("not all(holds)", "False")]},
    "each_part_is_proved_on_each_piece": {
        "doubt_in_cover": [
            ("in lft.part_rows", "in lft.part_rows[:1]"),
            ("question not in proved", "not proved"),
        ],
    },
    "the_range_of_a_part_is_proved": {
        "doubt_in_ranges": [("[above, below]", "[above]"), ("[above, below]", "[below]")],
    },
    "a_cell_has_the_length_of_a_fixed_delay": {
        "doubt_in_ranges": removed("(low <= row.fixed) &", "& (row.fixed <= high)"),
    },
    "a_malformed_cell_is_refused": {
        "doubt_in_cover": assumed("fits(lft, cell)"),
        "fits": assumed(
            "(0 <= low <= high < math.inf or 0 < low < high)",
            "-math.inf < start <= end < math.inf",
            "X.shape == (2, channel.copies, channel.copies)",
            "np.isfinite(X).all()",
        ),
    },
    "an_arc_may_not_wrap_around": {
        "fits": assumed("lft.allows_arc(x, patch)"),
        "LFT.allows_arc": assumed("max(self.arc(channel, patch).reach) <= _WIDEST_ARC"),
    },
    "only_a_real_channel_has_a_g": {
        "fits": assumed("(X == _adjoint(X)).all()"),
        "LFT.is_real": [("self.is_arc(channel, patch)", 'channel.kind == "delay"')],
    },
    "an_arc_holds_every_angle_of_a_delay_in_samples": {
        "LFT.arc": replaced_by("0", "error * (abs(length) + radius)"),
    },
    "a_phase_margin_is_proved_up_to_its_limit": {"LFT.arc": [("(radius, radius)", "(0, 0)")]},
    "d_is_positive": {"_doubt_on_band": [("in 0, 1", "in (0,)"), ("in 0, 1", "in (1,)")]},
    "scalings_are_affine_along_a_band": {
        "_doubt_on_band": [
            ("[(middle, end), (start, middle)]", "[(start, middle)]"),
            ("[(middle, end), (start, middle)]", "[(middle, end)]"),
            ("kind.line(start, end, last)", "kind.line(start, end, first)"),
        ],
    },
    "a_pole_on_the_axis_is_not_missed_though_no_channel_sees_it": {
        "_doubt_on_band": [("is_proved = False", "is_proved = True"), ("break", "return None")],
    },
}

LFT = {
    "center_and_radius": [("rounded_toward(reach, math.inf)", "high / 2 - low / 2")],
    "_upward": [("math.inf", "-math.inf")],
    "_assembled": [("* Fraction(claim.scale_of(channel))", "")],
    "absorbed": [
        ("2 * gain > 1", "False"),
        ("2 * gains[k]", "0 * gains[k]"),
        *skipped("_add_to(bounds[i], abs(x), signals[j])"),
    ],
    "_centered": [("lft.exact, lft.error", "lft.exact"), ("if not len(loops)", "if True")],
    "_Loop.response": [("z + z - self.arc_inputs", "z + z")],
    "_Loop._outputs": [("if self.discrete", "if False"), ("0 if high == math.inf else 1", "1")],
    "Realizer._is_one_piece": [("((low < grid) & (grid < high)).any()", "False")],
    "_observed": skipped("pending.append(combined(new))"),
}

ARITHMETIC = {
    "_line": [("EPS *", "0 *")],
    "ComplexEnclosure.of_rationals": [("EPS *", "0 *"), ("+ error", "")],
    "ComplexBalls.of_rationals": [("arb(0, 1)", "0")],
    "ComplexBalls.turn": [("acb(arb(0, 1), arb(0, 1))", "0")],
    "ComplexBalls.__matmul__": skipped("terms[0] += _sum_of_products(lost)"),
    "ComplexBalls._tails": [("* arb(0, 1)", "")],
    "ComplexBalls.solve": [
        *assumed("ratio < 1"),
        ("error = step + image", "error = step + 0 * image"),
        ("error = step +", "error ="),
        ("/ (1 - max(ratios))", ""),
    ],
}

COUNT = {
    "unstable_roots": [
        ("min(lengths, default=0) < 0", "False"),
        ("x.is_phase or lft.claim.discrete", "False"),
        ("if lft.claim.discrete:", "if False:"),
    ],
    "_characteristic": [("* factor", ""), ("degree - sum(x)", "degree - 1 - sum(x)")],
    "_right_half_plane_roots": [("excess(x := fmpq(2) ** k) > 0", "(x := fmpq(2) ** k)")],
    "_stays_near_its_middle": [
        ("total.coeffs()[1:]", "total.coeffs()[2:]"),
        ("remainder += series", "remainder += 0 * series"),
    ],
}

FILES = {
    "read_frequency": [
        ("len(set(names)) < len(names)", "False"),
        ("len(items) > MAX_CHANNELS", "False"),
        *assumed("claim.is_well_formed"),
        *skipped("require_parameters(box, model)"),
    ],
    "_read_question": [("set(box.names) != set(claim.box.names)", "False")],
    "cells_record": [
        ("not claim.has_loop_of(own := claim_behind(certificate))", "not (own := claim)")
    ],
    "read_cells": [("len(items) > MAX_CELLS", "False")],
}

MUTANTS = {
    "test_frequency_files.py": FILES,
    **{f"test_checker_frequency.py::test_{name}": table for name, table in CHECKER.items()},
    "test_frequency_lft.py": LFT | ARITHMETIC | COUNT,
}
