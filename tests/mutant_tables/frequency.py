"""Mutants of the proof at every frequency."""

from . import assumed, removed, replaced_by, skipped

CLAIM = {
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
}

CERTIFICATE = {
    "FrequencyCertificate._is_well_formed": assumed("self._claim.is_well_formed"),
    "FrequencyCertificate._find_doubt": [
        *replaced_by("None", "doubt_in_cover(lft, self.cells, exact)"),
        *replaced_by("False", "objection_to_start(lft, exact)"),
        ("in_time(self.cells)", "self.cells[:1]"),
        ("doubt_in_cell(lft, cell, exact)", "doubt_in_cell(lft, cell)"),
        ("return Doubt()", "return None"),
    ],
    "objection_to_start": [
        *assumed(
            "is_defined(claim.formulas, sides, exact)", "is_nonnegative(length, sides, exact)"
        ),
        ("count != 0", "False"),
        ("count != 0", "count"),
    ],
    "doubt_in_cover": [
        *assumed("fits(lft, cell)"),
        ("(0.0, math.inf)", "(1.0, math.inf)"),
        ("(0.0, math.inf)", "(0.0, 1e9)"),
        ("*c.patch.ranges[: len(box.sides)]", "*box.sides"),
        ("not all(holds)", "False"),
        ("in lft.part_rows", "in lft.part_rows[:1]"),
        ("question not in proved", "not proved"),
    ],
    "doubt_in_ranges": [
        ("[above, below]", "[above]"),
        ("[above, below]", "[below]"),
        *removed("(low <= row.fixed) &", "& (row.fixed <= high)"),
    ],
    "_has_finite_range": [*assumed("x.is_finite()"), (".union(sides[name][1])", "")],
    "_Defined._conditions": skipped("arithmetic.of(from_node(self.formula))"),
}

CELLS = {
    "fits": assumed(
        "(0 <= low <= high < math.inf or 0 < low < high)",
        "-math.inf < start <= end < math.inf",
        "lft.allows_arc(x, patch)",
        "X.shape == (2, channel.copies, channel.copies)",
        "np.isfinite(X).all()",
        "(X == _adjoint(X)).all()",
    ),
    "_assembled": [("not groups and any(error.rows.values())", "False")],
    "LFT.allows_arc": assumed("max(self.arc(channel, patch).reach) <= _WIDEST_ARC"),
    "LFT.is_real": [("self.is_arc(channel, patch)", 'channel.kind == "delay"')],
    "LFT.arc": [
        *replaced_by("0", "error * (abs(length) + radius)"),
        ("(radius, radius)", "(0, 0)"),
    ],
    "_doubt_on_band": [
        ("in 0, 1", "in (0,)"),
        ("in 0, 1", "in (1,)"),
        ("[(middle, end), (start, middle)]", "[(start, middle)]"),
        ("[(middle, end), (start, middle)]", "[(middle, end)]"),
        ("is_proved = False", "is_proved = True"),
        ("- D @ MW", ""),
        ("kind.line(start, end, last)", "kind.line(start, end, first)"),
    ],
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
    "_characteristic": [("c * factor", "c")],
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
    "test_checker_frequency.py": CLAIM | CERTIFICATE | CELLS,
    "test_frequency_lft.py": LFT | ARITHMETIC | COUNT,
}
