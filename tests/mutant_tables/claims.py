"""Mutants of the claims."""

from . import assumed, removed, replaced_by, skipped

FORMS_AGREE = "(self.basis, self.domain) == (other.basis, other.domain)"

GATE = {
    "Certificate.verify": [("find_doubt(self, exact)", "find_doubt(self)")],
    "find_doubt": assumed("certificate._is_well_formed()"),
    "_doubt_in_conditions": [
        ("ExactMatrix if exact", "ExactMatrix if False"),
        ("OverflowError: return Doubt()", "OverflowError: return None"),
    ],
    "_doubt_in": [
        ("certificate._conditions(arithmetic)", "list(certificate._conditions(arithmetic))[:1]"),
        ("(t := matrix.find_doubt()) is not None", "any(t := matrix.find_doubt() or ())"),
    ],
    "is_symmetric": [
        ("matrix.shape != (size, size)", "False"),
        *assumed("(stack == stack.swapaxes(-1, -2)).all()"),
    ],
    "covers": [
        ("in uncut", "in ()"),
        *removed("(ends[..., 0] <= low) &", "& (high <= ends[..., 1])"),
        ("return False", "return True"),
    ],
    "_VerdictRules.is_proved": assumed('result.status == "stable"'),
    "_VerdictRules.objection": assumed("result._claim.is_settled_by(result.certificates)"),
    "checked": [("certificate, exact)", "certificate)"), ("is not None", "is False")],
    "holds": [("checked(result, exact,", "checked(result, False,")],
    "StabilityResult.__bool__": [('== "stable"', '!= "unstable"')],
    "Polynomial.__eq__": [
        (FORMS_AGREE, "self.basis == other.basis"),
        (FORMS_AGREE, "self.domain == other.domain"),
        *assumed("np.array_equal(self.coefficients, other.coefficients)"),
    ],
    "checked_certificate": [
        ("find_doubt(certificate, exact)", "None"),
        ("find_doubt(certificate, exact)", "find_doubt(certificate)"),
    ],
    "all_definite": [(".verify()", " is not None")],
    "_Definiteness._conditions": [
        ("in self.matrices", "in self.matrices[1:]"),
        ("in self.matrices", "in self.matrices[:-1]"),
    ],
    "_Definiteness._box": [("self.interval", "(-1.0, 1.0)")],
}

REGIONS = {
    "HalfPlane.residual": [*removed("- self.abscissa * P"), ("-(PA.T + PA)", "PA.T + PA")],
    "Disk.residual": [
        *removed("- A.T @ (P @ A)", "- self.center * PM", "A.T @ PM"),
        ("P @ A - self.center * P", "P @ A"),
        ("self.radius * (self.radius * P) - A.T", "self.radius * P - A.T"),
        ("self.radius * (self.radius * P) - (", "self.radius * P - ("),
        ("self.radius * (self.radius * P) - A.T", "self.radius**2 * P - A.T"),
        ("self.radius * (self.radius * P) - (", "self.radius**2 * P - ("),
    ],
    "Sector.sine": [("Fraction(sine) ** 2 + Fraction(self.damping) ** 2 > 1", "False")],
    "Sector.design_residual": [
        ("-self.sine *", "-1 *"),
        ("self.damping *", "0 *"),
        ("[-imaginary, real]", "[imaginary, real]"),
    ],
}

LYAPUNOV = {
    "StabilityClaim.shapes": assumed("not self.varies", "shape.implies_decay(self.discrete)"),
    "_Defaults.implies_decay": [("return False", "return True")],
    "Disk.implies_decay": [
        *removed("discrete and"),
        *assumed("self.center == 0", "self.radius <= 1"),
    ],
    "HalfPlane.implies_decay": assumed("not discrete", "self.abscissa <= 0"),
    "BoxClaim.drifting": [("0 < rate < math.inf", "False")],
    "BoxClaim.varying": [("rate > 0", "False")],
    "StabilityClaim.admits": [("rate == math.inf", "False")],
    "StabilityClaim.allows_rates_of": assumed("self.rates[0] >= other.rates[0]"),
    "_corners": skipped(
        "yield from _corners(center - offsets[0], offsets[1:])",
        "yield from _corners(center + offsets[0], offsets[1:])",
    ),
    "StabilityClaim.residuals": [
        *removed("self.rates[axis] *"),
        ("not (changes and shape.implies_decay(self.discrete))", "True"),
        ("in self.shapes", "in self.shapes[:1]"),
        ("in self.shapes", "in self.shapes[-1:]"),
    ],
    "StabilityClaim.is_settled_by": [
        *assumed("isinstance(c, StabilityCertificate)", "c.allows_rates_of(self)"),
        *assumed("shape in c.shapes"),
        *assumed("is_same(c.A, self.A)", "c.discrete == self.discrete"),
        *removed(", uncut=self.varying"),
        ("all(map", "any(map"),
        ("spans, self.shapes", "spans, shapes_of(self.region)"),
    ],
    "LyapunovProof._is_well_formed": assumed(
        "claim.A.shape == (n, n)", "is_symmetric(P, n)", "claim.admits(P)"
    ),
    "LyapunovProof._box": [("Box.spanning(self.interval)", "Box.of((0.0, 0.0))")],
    "LyapunovProof._conditions": [
        ("claim.residuals(A, P, claim.changes(arithmetic, series, following))", "()"),
        *skipped("yield P.at_center()"),
        *removed(", claim.changes(arithmetic, series, following)"),
    ],
}

NORMS = {
    "_NormRules.objection": assumed(
        "_is_bounded(result._claim, result.certificates, result.upper)"
    ),
    "NormClaim.has_no_path": [*assumed("not D", "not (B and C)"), ("B and C", "B or C")],
    "NormClaim.may_be_finite": removed("self.p != 2 or", "self.discrete or"),
    "NormClaim.stability": [("self.rates", "()"), ("None, self.discrete", "None, False")],
    "NormClaim.bounded_real": [
        *removed("- D.T @ D", "- B.T @ cross", "+ C.T @ D", "- C.T @ C", "A.T @"),
        ("following @ B", "0 * B"),
        ("if self.discrete:", "if False:"),
        ("residuals(A, P, own)", "residuals(A, P)"),
    ],
    "NormClaim.is_settled_by": [
        *assumed("upper >= 0"),
        ("upper >= 0 and self.stability.is_settled_by(certificates)", "upper >= 0"),
        *assumed("isinstance(c, NormCertificate)", "c.bound <= upper"),
        *removed(", uncut=self.stability.varying"),
    ],
    "NormClaim._is_asked_by": [
        *assumed("other.p == self.p", "other.discrete == self.discrete"),
        *assumed("other.on(self.box).rates == self.rates"),
        *assumed("all(map(is_same, other.matrices, self.matrices))"),
        ("is_same,", "lambda M, N: (M(0.5) == N(0.5)).all(),"),
    ],
    "NormCertificate._is_well_formed": [
        *assumed("claim.may_be_finite", "claim.stability.admits(P)"),
        *assumed("claim.p == math.inf"),
        *assumed("is_symmetric(P, claim.matrices.A.shape[0])"),
        *removed("0 <"),
        ("self.bound < math.inf", "self.bound"),
    ],
    "NormCertificate._box": [("self._claim.box", "Box.of((0.0, 0.0))")],
    "NormCertificate._conditions": [
        *skipped(
            "yield residual - C.T @ C",
            "yield from claim.bounded_real((A, B, C, D), P, changes, level)",
        ),
        *skipped("yield level - (B.T @ (P @ B) + D.T @ D).trace()"),
        *skipped("yield P.at_center()"),
        *removed("- C.T @ C", "B.T @ (P @ B) +", "+ D.T @ D"),
        ("self.bound * (self.bound *", "(self.bound *"),
        ("self.bound * (self.bound *", "(self.bound * self.bound *"),
        ("P, changes, level", "P, [], level"),
    ],
}

POLYTOPES = {
    "Sector.form": [("Fraction(self.sine)", "1"), ("Fraction(self.damping)", "0")],
    "Disk.form": [
        *removed("center**2", "- radius**2"),
        ("-center,", "0,"),
        ("Fraction(1)", "Fraction(0)"),
        ("Fraction(self.center), Fraction(self.radius)", "self.center, self.radius"),
    ],
    "HalfPlane.form": [("-2 * Fraction", "-1 * Fraction")],
    "MAX_CUTS": [("50", "60")],
    "PolytopeClaim.axes": assumed("low < high"),
    "PolytopeClaim.has": [
        *assumed("len(cell) <= MAX_CUTS", "first in range(count)", "second in range(count)"),
        *assumed("side in (0, 1)", "self.bounds is None"),
        ("all(", "any("),
    ],
    "PolytopeClaim.corners": [
        ("second if side == 0 else first", "second"),
        ("1 - side", "1"),
        ("2**first", "1"),
    ],
    "PolytopeClaim.is_settled_by": [
        ("if isinstance(c, CellCertificate) and", "if"),
        *assumed("c._claim.bounds == self.bounds"),
        *assumed("np.array_equal(c._claim.vertices, self.vertices)", "c._shape == shape"),
        ("all(", "any("),
    ],
    "_tile": [
        ("() in cells", "cells"),
        ("return any(", "return all("),
        ("all(_tile", "any(_tile"),
        ("c[0] == (*edge, side)", "c[0][2] == side"),
        ("c[0] == (*edge, side)", "c[0][:2] == edge"),
    ],
    "shifts": [("(degree + 1) * n, n)", "(degree + 1) * n, degree * n)")],
    "PositiveRealResult.verify": [
        *assumed("bool(self)", "self.certificate is not None", "self.certificate.verify(exact)"),
        ("certificate.verify(exact)", "certificate.verify()"),
    ],
    "slack_residual": [
        *removed("+ a * (head.T @ P @ head)", "+ c * (tail.T @ P @ tail)", "+ DtN.T"),
        ("b_real * (cross", "0 * (cross"),
        ("b_imag * (cross", "0 * (cross"),
        ("[-skew, H]", "[skew, H]"),
        ("DtN.T - H", "DtN.T"),
    ],
    "PolytopeCertificate._is_well_formed": assumed(
        "self._claim.has(self._cell)",
        "self.D.shape == doubled(self._claim.vertices[0], self._shape.form).shape",
        "self.P.shape == (count, width - n, width - n)",
        "(self.P == self.P.mT).all()",
        "np.isfinite(self.P).all()",
        "np.isfinite(self.D).all()",
    ),
    "PolytopeCertificate._conditions": [
        *skipped("yield slack_residual(Dt @ N, P, head, tail, form)", "yield P"),
        ("enumerate(self.P)", "enumerate(self.P[:-1])"),
        ("vertices[k]", "vertices[0]"),
        *assumed("corners is None"),
        ("exactly(mix) @ exactly(np.vstack", "exactly(mix @ np.vstack"),
    ],
}

BOXES = {
    "covers": [
        ("holds.all(axis=1)", "holds.any(axis=1)"),
        ("box.sides[box.names.index(name)]", "box.sides[whole.names.index(name)]"),
        ("set(box.names) == set(whole.names)", "set(box.names) >= set(whole.names)"),
        ("part.without(cut, cut, axis)", "part.without(cut, cut, axis)[:1]"),
        ("part.without(cut, cut, axis)", "part.without(cut, cut, axis)[1:]"),
        ("holds | overlaps", "overlaps"),
        ("in uncut", "in uncut[:0]"),
    ],
    "is_function_on": assumed(
        "node_of(matrix).names <= set(box.names)", "len(names_in(*model)) < 2"
    ),
    "_doubt_in_conditions": [("len(box.sides) == 1", "True")],
    "StabilityClaim.allows_rates_of": assumed("allowed.get(name, 0) >= rate"),
    "StabilityClaim.residuals": [("self.rates[axis]", "self.rates[0]")],
    "varies_with": [("name in argument.names and count > 1", "False")],
    "Enclosure.of_series": [
        ("axis == differentiated", "axis == 0"),
        ("sides[differentiated]", "sides[0]"),
    ],
    "EnclosedFormula._of_series": [("axes.index(differentiated)", "0")],
}

DISK_MARGIN = {
    "reciprocal": [("if toward else", "if not toward else")],
    "disk_system": [("scaled(skew, half)", "0 * half"), ("product(B, W)", "B")],
    "confirm_structured_gain": [("min(ratios", "max(ratios")],
}

EXACT_ROUTE = {
    "_pencil": [("-top.compose", "top.compose")],
    "reduced_row": [("- times(row", "+ times(row")],
    "characteristic": [("range(count)", "range(1)"), ("form.divisors", "[]")],
    "hurwitz_minors": [("- times(upper", "+ times(upper")],
    "is_hurwitz_at": assumed(
        "all(minor > 0 for minor in hurwitz_minors(values))", "all(c > 0 for c in values)"
    ),
    "find_not_hurwitz": [
        ("[p[0], p[-1]]", "[p[0]]"),
        ("[p[0], p[-1]]", "[p[-1]]"),
        ("[2:]", "[3:]"),
        ("in (1, 0)", "in (1,)"),
        ("in (1, 0)", "in (0,)"),
    ],
    "CellForms.find_doubt": [
        ("self.divisors", "self.divisors[:1]"),
        ("self.divisors", "self.divisors[-1:]"),
    ],
    "hurwitz_forms": [("in shapes", "in shapes[:1]"), ("in factors", "in factors[:1]")],
}

RESULT_FILES = {
    "checked_result": [("checked(result, exact)", "implied(result)")],
    "implied": skipped("require_consistent(result)", "result = rules.confirmed(result)"),
    "_VerdictRules.contradiction": replaced_by(
        "False", '(result.witness is not None) != (result.status in ("unstable", "marginal"))'
    ),
    "_VerdictRules.confirmed": [(", result.status)", ")")],
    "_VerdictRules.objection": replaced_by('""', "fit_objection(result._claim)"),
    "_NormRules.confirmed": [("if lower > (", "if 0 > (")],
    "_StabilityMarginRules.confirmed": [
        ("> result.upper", "> math.inf"),
        ("_witnessed(result.witness, claim.at(point))", "result.witness"),
    ],
    "_StabilityMarginRules.objection": assumed("proved.is_settled_by(result.certificates)"),
    "_unattained": replaced_by("False", "result.upper < math.inf"),
    "_disorder": removed("<= result.upper"),
    "_DiskMarginRules.contradiction": removed("result.upper or", "or min(scaling) <= 0"),
    "_DiskMarginRules.confirmed": [
        ("if upper * (1 + _GAIN_TOLERANCE)", "if math.inf"),
        ("_witnessed(result.witness, claim.stability)", "result.witness"),
    ],
    "_DiskMarginRules.objection": assumed(
        "_is_bounded(claim, result.certificates, reciprocal(result.lower, 0))"
    ),
    "require_inside": assumed("low <= x <= high"),
    "confirmed_witness": assumed("min(gaps) <= tolerance < np.inf"),
    "_model_at": removed("or min(weights) < 0", "or sum(weights) != 1"),
    "_read_lyapunov": [("piece, P,", "piece, (P + P.T) / 2,")],
}

CLAIMS_IN_FILES = {
    "checked": [
        ("enumerate(result.certificates)", "enumerate(result.certificates[:1])"),
        ("enumerate(result.certificates)", "enumerate(result.certificates[:-1])"),
    ],
    "holds": [("witnesses=rules.can_confirm(result)", "witnesses=False")],
    "_require_corners": replaced_by("False", "column.tolist() != values"),
    "_read_vertices": assumed('not box.sides or "corners" in record'),
    "require_parameters": [("names_in(*model) - set(box.names)", "set()")],
    "StabilityClaim.faster": assumed("product >= float_info.min"),
    "_misplaced": [("<= highest", "<= math.inf")],
    "is_unaffected": [("if claim.fit", "if False")],
    "checked_certificate": replaced_by('""', "fit_objection(claim)"),
    "read_scope": [
        *assumed("all(map(is_constant, model))"),
        *replaced_by("False", '";" in text'),
    ],
    "name_text": removed("and not _SENTENCE_MARKS.search(name)"),
    "write_document": assumed("stat.S_ISREG(mode)"),
}

MUTANTS = {
    "test_result_files.py::test_an_edited_signal_is_refused": {
        "_require_growth": [
            *replaced_by("False", 'status == "marginal"', "found.rho != witness.rho"),
            *assumed("gap <= _MULTIPLIER_TOLERANCE"),
        ],
        "_NormRules.confirmed": removed("and _witnessed(witness, claim.stability)"),
        "_RateMarginRules.confirmed": [("_claim, result.upper)", "_claim, math.inf)")],
        "_RateMarginRules.objection": removed(".faster(result.lower)"),
    },
    "test_result_files.py::test_an_edited_file_is_refused": RESULT_FILES,
    "test_claims_in_files.py": CLAIMS_IN_FILES,
    "test_edits.py::test_an_unknown_key_is_refused_at_any_level": {
        "checked_result": skipped("require_all_read(document)"),
        "require_all_read": skipped('require_all_read(value, f"an item of {where}")'),
    },
    "test_edits.py::test_a_control_character_is_refused_in_any_text": {
        "one_line": assumed("text.isprintable()"),
    },
    "test_printing.py::test_whether_a_region_implies_stability_agrees_with_a_grid": {
        "implies_stability": [("<= 0", "<= 1"), ("a + c >= 0", "True"), ("if b > 0", "if b < 0")],
    },
    "test_printing.py::test_a_bound_that_was_not_reached_is_no_number": {
        "_NormRules.is_proved": assumed("result.lower == math.inf"),
        "_DiskMarginRules.is_proved": assumed("result.witness is not None"),
        "_StabilityMarginRules.is_proved": assumed("result.lower > 0"),
        "_RateMarginRules.is_proved": assumed("result.lower > 0"),
    },
    "test_printing.py::test_printed_bounds_round_outwards": {
        "rounded_up": assumed("nearest >= value"),
    },
    "test_margin.py::test_a_larger_factor_than_was_proved_does_not_verify": {
        "scaled_claim_of": assumed("is_unaffected(claim, vary)"),
        "is_unaffected": assumed("not wide", "wide.isdisjoint(names_in(claim.A))"),
    },
    "test_margin.py::test_scaled_boxes_are_rounded_outward": {
        "rounded_toward": [("if falls_short", "if False")],
        "scaled_box": [("-math.inf", "math.inf"), ("n, math.inf", "n, -math.inf")],
        "factor_to": [("factor, math.inf", "factor, 0")],
    },
    "test_disk_margin.py": DISK_MARGIN,
    "test_checker_boxes.py": BOXES,
    "test_exact_route.py::test_false_claims_are_refused": EXACT_ROUTE,
    "test_checker_stability.py": GATE | REGIONS | LYAPUNOV,
    "test_checker_norms.py": NORMS,
    "test_checker_polytopes.py": POLYTOPES,
}
