"""Mutants of the domain."""

from . import assumed, removed, replaced_by

RANGES = {
    "stays_unstable": [
        *assumed("has_negative_direction(X)", "residual.find_doubt() is None"),
        *replaced_by("False", "exactly(w).find_doubt() is not None", "widening.any()"),
        ("stretch.outer(shape)", "shape"),
        ("stretch.A,", "exactly(stretch.A.series),"),
        ("residual + exactly", "residual - exactly"),
    ],
    "has_negative_direction": assumed("(-(x.T @ center @ x)).find_doubt() is None"),
    "QuadraticForm.rounded_outward": [("< 1:", "< 0:")],
    "stays_stable": [
        *removed("X.at_center(),"),
        ("inner.upright.residual(A, X)", ""),
        ("stretch.inner(shape)", "shape"),
        ("stretch.A,", "Enclosure(stretch.A.series, 0 * stretch.A.radius),"),
    ],
    "_up": [("math.nextafter(value, math.inf)", "value")],
    "symmetric": [("P + P.swapaxes(1, 2)", "P")],
    "turned": [("-damping * A", "damping * A"), ("if damping", "if False")],
    "Stretch.outer": [
        ("map(abs, shape.real_span)", "shape.real_span"),
        ("max(map", "min(map"),
        ("real_span))) * self.shrink", "real_span)))"),
        ("edge * self.shrink", "edge"),
        ("if edge > 0 else 0.0", ""),
    ],
    "Stretch.inner": [("-edge * self.shrink", "-edge"), ("if edge < 0 else 0.0", "")],
    "_half_line": [("(-1, -high)", "(1, -high)"), ("1 / start", "0.5 / start")],
    "GivenCoordinates.reversed": [
        ("signs *", ""),
        ('(self.A.basis, self.A.domain) != ("power", _UNIT)', "False"),
    ],
    "ChangedCoordinates.changed_by": [("forward.inv()", "forward.transpose()")],
    "ChangedCoordinates.between": [("math.ldexp(1, -bits)", "0.0")],
    "ChangedCoordinates.reversed": [("(-float(sign), float(sign))", "_UNIT")],
    "_combined": removed("radii +", "+ EPS * np.abs(centers)"),
    "RationalFormula.__init__": [("common = -common", "pass"), ("> _RANGE_BITS", "> 9999")],
    "_rounded_series": [("is_accurate and ", "")],
    "Quotient.over": [("q.size + q.radius", "q.radius"), ("N.times(reciprocal)", "N")],
    "Integrators.__init__": [
        ("moebius.p / moebius.u", "-shape.form.b_real"),
        ("shape.unit", "1.0"),
    ],
    "Integrators.divided": removed("* int(math.copysign(1, end))"),
    "Integrators.residual": [
        ("self._is_curved", "False"),
        ("abs(end) *", "0 *"),
        ("1.0 - is_slow", "0.0 * is_slow"),
    ],
    "Integrators.side": [
        *replaced_by("False", "X.series[0, fast:, :fast].any()"),
        *replaced_by("False", "self.residual(N, X, end).find_doubt() is not None"),
        *assumed("X.find_doubt() is None"),
    ],
}

GUARDIANS = {
    "Guardians.sides": [
        ("len(factors) == len(self.factors)", "True"),
        ("a < b or low < a < high", "a < b"),
        ("unstable.append((end, end))", "pass"),
        ("for factor in factors:", "for factor in factors[:1]:"),
    ],
    "Guardians.factors": [("degree *= 2 * self.A.order", "degree = 0")],
    "guardian_weight": [("(2 if shape.is_bounded else 1)", "1"), ("len(shape.rotations)", "1")],
    "_characteristic_factors": [
        ("n * matrix.rounded.degree + 1", "n * matrix.rounded.degree"),
        ("matrix.denominator * A.denominator", "matrix.denominator"),
        ("matrix.denominator * A.denominator", "matrix.denominator**0 * A.denominator"),
    ],
    "_hurwitz_ranges": assumed("_is_stable_at([factor], rational(inner_point(*gap)))"),
    "guardian_roots": [
        ("guardians(p, most_degree)]", f"guardians(p, most_degree)[{part}]]")
        for part in ("1:", "::2", ":2")
    ],
    "_interpolated_determinant": [("at[1::2]", "at[1::2][::-1]")],
    "_determinant_size": [("len(q) - 2", "len(q) // 4")],
    "real_roots": [
        ("yield 0.0", "pass"),
        ("for sign in (1, -1)", "for sign in (1,)"),
        ("yield sign * _nearest(middle)", "pass"),
        ("count == 1 and", "count % 2 and"),
    ],
    "_root_bound": [("return 2 +", "return -2 +")],
}

CERTIFICATES = {
    "GuardianProof.holds": assumed("guardians.sides(list(self.ranges), self.count) == self.found"),
    "LyapunovRangeProof.holds": assumed(
        'find_doubt(paired(LyapunovProof, claim, self.P, "user"), exact) is None'
    ),
    "InertiaProof.holds": [
        *assumed("stays_stable(stretch, shape, self.P)"),
        *assumed("stays_unstable(stretch, shape, self.widening, self.P)"),
        *assumed("find_doubt(_InertiaInGivenStates(block.claim, self), exact) is None"),
    ],
    "_InertiaInGivenStates._is_well_formed": assumed(
        "center.find_doubt() is None",
        "w.find_doubt() is None",
        "(-(x.T @ center @ x)).find_doubt() is None",
    ),
    "IntegratorProof.holds": [
        *assumed("self.end == 0 and not self.is_stable"),
        *assumed("integrators.side(N, self.P, self.end) == self.is_stable"),
        ("piece.integrators).count", "piece.integrators)"),
    ],
    "IntegratorProof.sides": [("(*unstable, (0.0, 0.0))", "unstable")],
    "ConstantProof.holds": [
        ("not piece.is_constant", "False"),
        *assumed("_poles_at(claim, self.rho).unstable(thorough=True) is not None"),
        *assumed("find_doubt(certificate, exact) is None"),
        ("not self.interval[0] <= self.rho <= self.interval[1]", "False"),
    ],
    "Block.exact_form": replaced_by("False", "any(piece[0] < zero < piece[1] for zero in zeros)"),
    "blocks_of": [("in claim.shapes", "in claim.shapes[:1]"), ("states))\n", "states))[:1]\n")],
    "PieceProofs.failing_range": [
        *assumed("all(start <= low <= high <= end for low, high in ranges)"),
        *replaced_by("False", "has_far_witness(piece, edge)", "not is_tail"),
    ],
    "Guardians.quickly_refute": replaced_by("False", "self.sides([interval], count).unstable"),
    "_far_points": replaced_by("False", "abs(edge) < 1"),
    "_DomainRules.is_proved": removed("low < high and"),
    "is_defined_as_stated": assumed("defined_parts(nodes, interval) == stated"),
    "Parts.implies": [
        *assumed("lie_in(other.proved, self.proved)", "lie_in(other.stable, self.stable)"),
        ("self.stable + self.undecided,", "self.stable,"),
        ("self.stable + self.undecided,", "self.undecided,"),
        ("other.undecided, cuts", "other.undecided"),
    ],
    "KnownRanges.parts": [(" and (gap.below or gap.above)", "")],
    "_DomainRules.contradiction": replaced_by(
        "False", "question != (claim.region, claim.parameter, claim.discrete)"
    ),
    "_DomainRules.objection": assumed("proof.is_about(claim)"),
    "DomainCertificate.is_about": assumed("is_same(own.A, claim.A)"),
    "DomainCertificate.parts_within": removed("+ difference([interval], self.claim.box.sides)"),
}

MUTANTS = {
    "test_domain_guardians.py": GUARDIANS,
    "test_domain_certificates.py": CERTIFICATES,
    "test_range_proofs.py": RANGES,
}
