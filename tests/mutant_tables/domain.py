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
    "PolynomialCoordinates.over": [("(-1, -high)", "(1, -high)"), ("1 / start", "0.5 / start")],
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

MUTANTS = {
    "test_range_proofs.py": RANGES,
}
