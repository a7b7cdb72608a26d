"""What ``make mutants`` breaks: ``{test file: {qualified name: [(old, new), ...]}}``.

The name is that of a function, method, class or constant anywhere in the package, and `old` must
occur once in it. Each change must fail the test file, which should run in a second or two;
``file::test`` names one test of a slower file.
"""


def removed(*fragments):
    return [(fragment, "") for fragment in fragments]


def replaced_by(new, *fragments):
    return [(fragment, new) for fragment in fragments]


def assumed(*clauses):
    return replaced_by("True", *clauses)


def skipped(*statements):
    return replaced_by("pass", *statements)


ROUNDING = {
    "EPS": [("2.0**-52", "2.0**-53")],
    "Enclosure.__init__": removed("* _INFLATION", "+ _TINY"),
    "Enclosure.size": [("np.abs(self.series)", "self.series"), (".sum(", ".max(")],
    "Enclosure.of": [
        ('(matrix.basis, matrix.domain) == ("chebyshev", interval)', 'matrix.basis == "chebyshev"'),
        ('(matrix.basis, matrix.domain) == ("chebyshev", interval)', "matrix.domain == interval"),
        ("if lost.any() and", "if False and"),
        ("radius[lost] = EPS *", "radius[lost] = 0 *"),
        ("np.abs(series[:, lost])", "series[:, lost]"),
        ("radius[lost] =", "radius[:] = 0; radius[lost] ="),
        *skipped("series[:, lost] = sums / (common * denominators[-1])"),
    ],
    "Enclosure.of_series": removed("(2 / (high - low)) *"),
    "slope_conversion": [*removed("+ slopes[:, k - 2]"), ("2 * values", "values")],
    "Enclosure.converted": [
        *removed("radius +", "+ roundings * EPS * error", "matrix.shape[1] +"),
        ("sum(axis=0) + _TINY", "sum(axis=0)"),
        ("matrix.shape[1] + 1", "matrix.shape[1]"),
        ("np.abs(matrix)", "matrix"),
        ("np.abs(stack)", "stack"),
    ],
    "conversion": [("(numerators / denominators)", "(numerators.astype(float) / denominators)")],
    "Enclosure.block": [("[item.radius for", "[0 * item.radius for")],
    "Enclosure.T": [("self.radius.T", "self.radius"), ("self.radius.T", "0 * self.radius.T")],
    "Enclosure.__neg__": [("self.radius", "0 * self.radius")],
    "Enclosure.__add__": [
        *removed("self.radius +", "other.radius +", "+ EPS * np.abs(series).sum(axis=0)"),
        ("np.abs(series)", "series"),
        ("self.radius.shape != other.radius.shape", "False"),
    ],
    "Enclosure.__sub__": [("+ -other", "+ other")],
    "Enclosure.__rmul__": [
        *removed("+ _TINY", "self.radius +", "+ 2 * EPS * self.size"),
        ("2 * EPS", "EPS"),
        ("abs(rounded)", "rounded"),
    ],
    "Enclosure.__matmul__": replaced_by("len(self.radius)", "len(other.radius)"),
    "Enclosure._product": [
        *removed("inner +", "+ additions", "(inner + additions) * EPS * other.size +"),
        ("EPS * other.size + other.radius", "EPS * other.size"),
        ("self.radius, other.size + other.radius", "self.radius, other.size"),
        ("self.radius, other.size + other.radius", "self.radius, other.radius"),
    ],
    "multiply": [("3 * min", "2 * min")],
    "Enclosure.trace": removed(
        "self.radius +", "+ len(self.radius) * EPS * self.size", "len(self.radius) *"
    ),
    "Enclosure.at_center": removed(
        "self.radius +", "+ sum(self.counts) * EPS * self.size", "sum(self.counts) *"
    ),
    "_at_zero": [("-1.0", "0.0")],
    "Enclosure._half": [("self.series, self.radius", "self.series, 0 * self.radius")],
    "Enclosure._bernstein_coefficients_are_definite": [
        *removed("head.radius +", "+ error", "sum(head.counts) +", "+ len(head.counts)"),
        ("head.radius", "self.radius"),
        ("np.abs(head.series)", "head.series"),
    ],
    "bernstein_weights": [("np.abs(weights).max", "weights.max"), (".max(", ".min(")],
    "_all_definite": [
        *removed("+ _TINY", "* _INFLATION", "uncertainty +", "n * (n + 2) +"),
        ("(n * (n + 2) + 1)", "0"),
        ("(n + 2) + 1", "(n + 2)"),
        ("n * (n + 2) +", "(n + 2) +"),
        ("n * (n + 2) +", "n * n +"),
        ("np.maximum(radius, radius.T)", "radius"),
        ("np.maximum(radius, radius.T)", "radius.T"),
        ("w * ((1 / w) @", "((1 / w) @"),
        ("stack.copy()", "stack"),
        *assumed("(diagonal > 0).all()"),
        ("np.isfinite(np.linalg.cholesky(shifted)).all()", "np.linalg.cholesky(shifted).size"),
        ("LinAlgError: return False", "LinAlgError: return True"),
    ],
}

SUBDIVISION = {
    "Enclosure.find_doubt": [
        ("self + self.T", "self"),
        ("in (1, -1)", "in (1,)"),
        ("in (1, -1)", "in (-1,)"),
        *replaced_by(
            "return None", "return tuple(center if doubt is None else center + half_widths * doubt)"
        ),
        *replaced_by("return None", "return tuple(pending[-1][1])"),
        *assumed("not pending"),
    ],
    "ExactMatrix.find_doubt": [
        ("(self + self.T)", "self"),
        ("all(map", "any(map"),
        *removed("or depth == _MAX_DEPTH"),
        ("if not all(map", "if depth < _MAX_DEPTH and not all(map"),
        ("_is_definite, coefficients)", "_is_definite, coefficients[1:])"),
        ("_is_definite, coefficients)", "_is_definite, coefficients[:-1])"),
        *removed("(right, middle, high, depth + 1),", "(left, low, middle, depth + 1)"),
        *replaced_by("return None", "return (low,)", "return (high,)", "return (pending[-1][1],)"),
        *assumed("not pending"),
    ],
}

EXACT_ARITHMETIC = {
    "rational": [("value.as_integer_ratio()", "float(value).as_integer_ratio()")],
    "_integer_matrices": [
        ("np.ldexp(fractions, 53)", "np.ldexp(fractions.astype(np.float32), 53)"),
        ("exponents.min(initial=0)", "exponents.max(initial=0)"),
    ],
    "ExactMatrix.of": [
        *removed("* 2 / (b - a)", "- basis[-2]"),
        ("common * scale", "scale"),
        ("(p * common).numer()", "p.numer()"),
        ("2 * (high - low)", "high - low"),
    ],
    "ExactMatrix._over": assumed("factor == 1"),
    "ExactMatrix.block": [("item._over(common)", "item.terms")],
    "ExactMatrix.T": [("term.transpose()", "term")],
    "ExactMatrix.__add__": [("self.terms[0] * 0", "self.terms[0]")],
    "ExactMatrix.__rmul__": removed("* ratio.p", "* ratio.q"),
    "ExactMatrix.__matmul__": removed("* other.denominator", "terms[i + j] +"),
    "ExactMatrix.trace": [("range(term.nrows())", "range(1)")],
    "ExactMatrix.at_center": [*removed("* 2 ** (len(self.terms) - 1)"), ("value * 2", "value")],
    "bernstein": removed("// math.comb(degree, k)"),
    "bernstein_halves": [
        ("row[0] * scale", "row[0]"),
        ("row[-1] * scale", "row[-1]"),
        ("[::-1]", ""),
    ],
    "_is_definite": [
        ("range(n)): return False if n >", "range(n)):\n        return True\n    if n >"),
        ("W.transpose() * M * W", "W.transpose() * W"),
        ("W.transpose() * M * W", "W * M * W"),
        ("2 * row[i] >", "2 * row[i] >="),
        ("2 * row[i] >", "3 * row[i] >"),
        ("2 * row[i] >", "2 * abs(row[i]) >"),
        ("all(2 * row[i]", "any(2 * row[i]"),
        ("sum(map(abs, row))", "sum(row)"),
        *removed("and any(W[j, i] for j in range(n))", "row[i] <= 0 and"),
        ("* c > 0", "* c >= 0"),
        ("M.charpoly().coeffs()", "M.charpoly().coeffs()[:1]"),
    ],
    "_near_diagonalizer": [*removed("OverflowError,"), ("_EIGENVALUE_FLOOR", "0")],
}

FORMS_AGREE = "(self._basis, self._domain) == (other._basis, other._domain)"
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
    "StabilityResult.verify": [
        *assumed(
            'self.status == "stable"',
            "self._claim.is_settled_by(self.certificates)",
            "certificate.verify(exact)",
        ),
        ("verify(exact)", "verify()"),
        ("all(", "any("),
    ],
    "StabilityResult.__bool__": [('== "stable"', '!= "unstable"')],
    "PolynomialMatrix.__eq__": [
        (FORMS_AGREE, "self._basis == other._basis"),
        (FORMS_AGREE, "self._domain == other._domain"),
        *assumed("np.array_equal(self._coefficients, other._coefficients)"),
    ],
    "load_certificate": [("doubt is not None", "False"), ("certificate, exact)", "certificate)")],
    "all_definite": [(".verify()", " is not None")],
    "_Definiteness._conditions": [
        ("in self.matrices", "in self.matrices[1:]"),
        ("in self.matrices", "in self.matrices[:-1]"),
        ("of(matrix, self.interval)", "of(matrix, (-1.0, 1.0))"),
    ],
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
    "StabilityClaim.shapes": assumed("self.rate == 0", "shape.implies_decay(self.discrete)"),
    "_Defaults.implies_decay": [("return False", "return True")],
    "Disk.implies_decay": [
        *removed("discrete and"),
        *assumed("self.center == 0", "self.radius <= 1"),
    ],
    "HalfPlane.implies_decay": assumed("not discrete", "self.abscissa <= 0"),
    "StabilityClaim.drifting": [("0 < rate < math.inf", "False")],
    "StabilityClaim.varying": [("rate > 0", "False")],
    "StabilityClaim.admits": [("rate == math.inf", "False")],
    "StabilityClaim.allows_rates_of": assumed("self.rates[0] >= other.rates[0]"),
    "_corners": skipped(
        "yield from _corners(center - offsets[0], offsets[1:])",
        "yield from _corners(center + offsets[0], offsets[1:])",
    ),
    "StabilityClaim.residuals": [
        *removed("self.rates[axis] *"),
        ("drifts if decays else []", "[]"),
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
    "LyapunovCertificate._is_well_formed": assumed(
        "self.A.shape == (n, n)", "is_symmetric(self.P, n)", "self._claim.admits(self.P)"
    ),
    "LyapunovCertificate._conditions": [
        *skipped("yield residual, interval", "yield P.at_center(), interval"),
        ("residuals(A, P, slopes)", "residuals(A, P)"),
    ],
}

NORMS = {
    "NormBounds.verify": [
        *assumed(
            "self.lower == math.inf",
            "self._claim.is_settled_by(self.certificates, self.upper)",
            "certificate.verify(exact)",
        ),
        ("verify(exact)", "verify()"),
        ("all(", "any("),
    ],
    "NormClaim.has_no_path": [*assumed("not D", "not (B and C)"), ("B and C", "B or C")],
    "NormClaim.may_be_finite": removed("self.p != 2 or", "self.discrete or"),
    "NormClaim.stability": [("self.rate", "0.0"), ("None, self.discrete", "None, False")],
    "NormClaim.bounded_real": [
        *removed("- D.T @ D", "- B.T @ cross", "+ C.T @ D", "- C.T @ C", "A.T @"),
        ("P @ B", "0 * B"),
        ("if self.discrete", "if False"),
        ("residuals(A, P, slopes)", "residuals(A, P)"),
    ],
    "NormClaim.is_settled_by": [
        *assumed("upper >= 0"),
        ("upper >= 0 and self.stability.is_settled_by(certificates)", "upper >= 0"),
        *assumed("isinstance(c, NormCertificate)", "c.bound <= upper"),
        *assumed("replace(c._claim, interval=self.interval) == self"),
        *removed(", uncut=self.stability.varying"),
    ],
    "NormCertificate._is_well_formed": [
        *assumed("claim.may_be_finite", "claim.stability.admits(self.P)"),
        *assumed("claim.p == math.inf"),
        *assumed("is_symmetric(self.P, claim.matrices.A.shape[0])"),
        *removed("0 <"),
        ("self.bound < math.inf", "self.bound"),
    ],
    "NormCertificate._conditions": [
        *skipped("yield residual - C.T @ C, interval", "yield matrix, interval"),
        *skipped("yield level - (B.T @ (P @ B) + D.T @ D).trace(), interval"),
        *skipped("yield P.at_center(), interval"),
        *removed("- C.T @ C", "B.T @ (P @ B) +", "+ D.T @ D"),
        ("self.bound * (self.bound *", "(self.bound *"),
        ("self.bound * (self.bound *", "(self.bound * self.bound *"),
        ("for axis in axes", "for axis in ()"),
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
        *skipped("yield slack_residual(Dt @ N, P, head, tail, form), _POINT", "yield P, _POINT"),
        ("enumerate(self.P)", "enumerate(self.P[:-1])"),
        ("vertices[k]", "vertices[0]"),
        *assumed("corners is None"),
        ("exactly(mix) @ exactly(np.vstack", "exactly(mix @ np.vstack"),
    ],
}

STABILIZABILITY = {
    "RealRoot.all_of": [(".lies_in(interval)", "")],
    "RealRoot.lies_in": [("low >= 0 >= high", "low >= 0"), ("low >= 0 >= high", "0 >= high")],
    "RealRoot.value": [
        *assumed("ball.rel_accuracy_bits() >= _ACCURACY"),
        ("[self.index]", "[0]"),
    ],
    "RealRoot.characteristic": removed("/ k"),
    "RealRoot.is_hurwitz": [("> 0", ">= 0"), ("a - ratio * b", "a + ratio * b")],
    "QuadraticForm.from_left_half_plane": [
        ("-a / 2", "0 * a"),
        ("radius - b, radius + b", "radius, radius"),
        ("radius - b, radius + b", "1 - b, 1 + b"),
    ],
    "hurwitz_form": removed("cosines[abs(j - k)] *"),
    "EnclosedPole._contracts": [("h.contains_interior(k)", "True")],
    "EnclosedPole._image": [
        ("spread - self._inverse * residual", "-(self._inverse * residual)"),
        ("spread - self._inverse * residual", "spread"),
        ("self._solution(box)", "self._solution(0 * box)"),
    ],
    "EnclosedPole.is_outside": [
        ("not self.is_enclosed", "False"),
        ("self.pole.real,", "self.pole.real.mid(),"),
        *removed("+ turn * y", "+ c * (x * x + y * y)"),
    ],
    "pole_lost_between": [
        *assumed("enclosed.is_real", "enclosed.is_outside(forms)", "first * last < 0"),
        ("first * last < 0", "not first * last > 0"),
        ("EnclosedPole(between,", "EnclosedPole(ends[0][0],"),
    ],
    "ExactPlant.suspects": [(".lies_in(self.interval)", "")],
    "ExactPlant.rounded_to_zero": [
        ("EPS * np.hstack(terms)", "8 * EPS * np.hstack(terms)"),
        ("math.sqrt(EPS) * self.peaks", "np.inf"),
    ],
    "balls_at": [("arb(0, 1) * reach**k", "arb(0)"), ("if reach else 1", "if False else 1")],
    "immovable_dynamics": assumed("W * A == fmpq_mat(M.tolist()) * W"),
    "exact_poles_outside": [("all(root.is", "any(root.is"), ("in forms)", "in forms) and False")],
    "QuadraticForm.rounded_outward": [("self.b_imag and", "False and")],
    "StabilizabilityGate._subsystems": [("_reached(drives, seed)", "_reached(drives.T, seed)")],
    "_driven": [("pattern[:, :n].T", "pattern[:, :n]")],
    "StabilizabilityGate._within_rounding": [("is_exact=False", "is_exact=True")],
    "StabilizabilityGate._by_change_of_sign": [("len(inputs) != 1", "False")],
    "_brackets": [
        ("max(rho - reach, low)", "rho - reach"),
        ("min(rho + reach, high)", "rho + reach"),
    ],
}

WITNESSES = {
    "Pencil.of_state_matrix": [("value.radius", "0 * value.radius")],
    "Pencil.of_mix": [
        ("mix.radius.reshape", "0 * mix.radius.reshape"),
        ("SMALLEST_NORMAL", "0"),
    ],
    "Pencil.enclosures": [("self.radius", "0 * self.radius")],
    "Pencil.scaled": [("Pencil(center, radius,", "Pencil(center, self.radius,")],
    "polynomial_terms": [
        ("SMALLEST_NORMAL", "0"),
        ("sizes[0] > 0 if is_origin else", "sizes[0] > 0 if True else"),
    ],
    "enclosed_solution": [
        ("R.size + R.radius", "R.size + 2.0**-500"),
        ("R.size + R.radius", "R.radius"),
        ("misfit.size + misfit.radius", "misfit.size"),
        ("step + np.outer", "np.outer"),
        *removed("/ (1 - contraction)", "/ w[:, None]"),
        ("not contraction < 0.5", "False"),
    ],
    "distance_to_a_pole": [
        *removed("- t.radius.item()", "** 0.5**squarings"),
        ("n / least", "1 / least"),
        ("if z.imag:", "if False:"),
        ("G = G @ G", "pass"),
    ],
    "certified_roots": removed("+ EPS * abs(value)"),
    "_Block.unstable_pole": [
        ("if is_clear and self._is_proved_outside(worst)", "if is_clear"),
        ("not is_clear and self._is_proved_outside(worst)", "not is_clear"),
    ],
    "is_proved_outside": [("> distance_to_a_pole(A, E, z, squarings)", "> 0")],
    "_least_excess": [("abs(z) + extent", "abs(z)"), ("abs(z) + extent", "extent")],
    "_Block._side": [("> root.radius", "> 0")],
    "HermiteCertificate._is_well_formed": assumed("count == 1"),
    "hermite_matrix": removed("- H[i - 1, j + 1]"),
    "HermiteCertificate._conditions": [("self._shape.form", "self._shape.upright.form")],
    "BoundaryResponse.failure_at": [("None if is_definite else", "None if False else")],
    "BoundaryResponse.any_failure": removed("if root.value.imag == 0"),
}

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
    "_combined": removed("radii +", "+ EPS * np.abs(series)"),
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

NORM_GATE = {
    "has_feedthrough": [
        ("unrounded_entries(D, rho).flat", "D(rho).flat"),
        *assumed("any(x != 0 for x in unrounded_entries(D, rho).flat)"),
    ],
    "_sharpened": [("found.is_tight or", "True or"), ("_PRECISIONS", "_PRECISIONS[:1]")],
    "_enclosures": [
        ("enclosure_of(matrix, (rho, rho)).at_center()", "exactly(matrix(rho))"),
        ("(rho, rho)", "(0.0, 0.0)"),
    ],
    "_enclosed_response": [
        *removed(
            "+ Z @ R",
            "+ (C - Z @ M) @ (inverse @ R)",
        ),
        ("D + C @ X", "C @ X"),
        ("(inverse @ R)", "(exactly(inverse.series[0]) @ R)"),
        ("real - A, -imag", "real - A, imag"),
        ("(B, units.B)", "(B, Scaling(1 / units.states).B)"),
        ("D.series[0], D.radius", "D.series[0], 0 * D.radius"),
        ("G.radius[k", "0 * G.radius[k"),
    ],
    "_h2_from_residual": [
        *replaced_by(
            "False", "(decay - B @ B.T).find_doubt() is not None", "V.find_doubt() is not None"
        ),
        *removed("- B @ B.T", "+ spread.T @ ((C.T @ C - loss) @ spread)", "+ (D.T @ D).trace()"),
        ("residuals(A.T, V)", "residuals(A, V)"),
        ("np.sqrt(V.series[0].diagonal())", "V.series[0].diagonal() ** 0"),
        ("square.radius", "0 * square.radius"),
        *assumed("claim.discrete"),
    ],
    "_boundary_point": removed(".exp()"),
    "_response_in_balls": [("G +=", "G =")],
    "_confirm_response": assumed("bits >= _BITS_FOR_ZERO"),
    "_largest_gain": [
        *removed("/ _energy(v)", ".conj()"),
        *assumed("bool(doubt <= _TOLERANCE * unit)", "all(entry.is_finite() for entry in entries)"),
    ],
    "_energy": removed("+ z.imag * z.imag"),
    "_h2_in_balls": [
        *removed("direct +", "2**step >= n and", "(2 * shift).sqrt() *"),
        *assumed("bits >= _BITS_FOR_ZERO", "all(abs(entry) < spent for entry in entries)"),
        ("trace() if claim.discrete", "trace() if True"),
        ("Confirmed(lower, False)", "Confirmed(lower, True)"),
    ],
    "_root": [
        ("square.lower()", "square.mid()"),
        *skipped("lower = math.nextafter(lower, 0)"),
        *assumed("may_be_zero and square.is_finite()", "bool(square.rad() <= _TOLERANCE * square)"),
    ],
}

FORMULA_STABILIZABILITY = {
    "ExactPlant.at": [
        ("(self.denominator, *self.divisors)", "()"),
        ("), self.denominator)", "), fmpq_poly([1]))"),
    ],
    "PlantInBalls.at_zeros": [("first[node] * last[node] < 0", "first[node] * last[node] > 0")],
}

REMAINDERS = {
    "Enclosure.converted": [("-1) + _TINY", "-1)"), ("sum(matrix", "max(matrix")],
    "Enclosure.truncated": [
        *removed("self.radius +", "+ lost.sum(axis=0)"),
        ("np.abs(self.series)", "self.series.copy()"),
        ("_tensor.common(counts, (1,) * len(self.counts))", "counts"),
    ],
    "Enclosure.at_center": [("sum(self.counts)", "max(self.counts)")],
    "Enclosure._half": [("weights[axis] =", "weights[0] =")],
    "Enclosure._bernstein_coefficients_are_definite": [("len(head.counts)", "1")],
    "multiply": removed("3 * len(counts) +", "+ len(in_a if is_first else in_b)"),
    "_times_basis": [("j), j] += 0.5", "j), j] = 0.5")],
    "enclosed_solution": removed("+ inverse.radius", "misfit.size +"),
    "OnCell.arranged": [
        ("coefficients.transpose(*order, -2, -1)", "coefficients"),
        ("domains[k]", "domains[0]"),
    ],
    "EnclosedFormula.parameter": [("EPS *", "0 *"), ("np.abs(series)", "series")],
    "EnclosedFormula.gather": [("s.radius for", "0 * s.radius for")],
    "EnclosedFormula.add": [("to(M.radius,", "to(0.0,")],
    "EnclosedFormula.divide": [
        *removed("r.size +", "+ r.radius", "/ (1 - defect)", "y.size *"),
        *assumed("(defect < 0.5).all()"),
        ("(b.size > _LARGE_DENOMINATOR).any()", "False"),
        ("M.radius * scale", "0 * scale"),
    ],
    "EnclosedFormula.solve": [("0, solution.radius", "0, 0.0")],
    "EnclosedFormula.function": [
        *removed("+ offset.radius", "offset.size +", "+ remainder", "total.radius +"),
        ("a.radius, a.counts", "0 * a.radius, a.counts"),
        ("self.may_touch_zero(node)", "True"),
    ],
    "EnclosedFormula._power_series": [
        *removed("+ x.radius", "+ _UNDERFLOW", "+ EPS * np.abs(scaled)", "orders * "),
        ("x.radius * reaches", "0"),
        ("np.abs(terms)", "terms"),
    ],
    "EnclosedFormula._wave": [
        *removed("a.radius +"),
        ("4 * bound", "2 * bound"),
        ("(2 * count)", "(3 * count)"),
    ],
    "_wave_terms": [("min(k + 1, 2)", "2"), ("-sine, -cosine", "-sine, cosine")],
    "_bessel": [("2 * k", "k"), ("- values[-2]", "+ values[-2]")],
    "_taylor": [
        *removed("+ arb(reach)", "- arb(reach)", "* arb(reach) ** count"),
        *assumed("low >= -slack", "math.isfinite(best.remainder)"),
        ("arb(0, 1)", "arb(0, 0.5)"),
        ("balls[:count]", "balls[: count - 1]"),
        ("math.frexp(reach)[1]", "math.frexp(reach)[1] - 1"),
    ],
    "_apply": [("return sign *", "return")],
    "_coefficient_bound": [
        *removed(".max(arb(0))"),
        ("low.sqrt() /", "1 /"),
        ("low.max(-high)", "low.max(high)"),
        ("return 1 / arb.fac_ui", "return 0.9 / arb.fac_ui"),
        ("high.exp()", "low.exp()"),
        ("(order * low**order)", "(order * high**order)"),
        ("(2 * order * low**order)", "(3 * order * low**order)"),
        ("(1 + least**2).sqrt()", "(1 + least**2)"),
        ("return 2 /", "return 1 /"),
        ("(least - 1)", "least"),
        (".max(arb(1))", ".max(arb(2))"),
    ],
    "_rounded": [("abs(ball - term)", "0"), (", remainder)", ", arb(0))")],
}

BALLS = {
    "BallMatrix.bound": [("upper_bounds(self.terms)", "self.terms")],
    "BallMatrix.widened": [("arb(0, 1)", "arb(1)")],
    "BallMatrix.truncated": removed(".widened(BallMatrix(lost).bound())"),
    "BallMatrix.find_doubt": [
        ("(self + self.T)", "self"),
        ("not all(", "not any("),
        *removed("(1, lower[::-1, ::-1]),"),
        ("(-1, lower))", ")"),
        *replaced_by("return None", "return tuple(pending[-1][1])"),
        ("return tuple(center + half_widths * (2 * np.array(corner) - 1))", "return None"),
    ],
    "_is_definite": assumed("entry > total"),
    "BallFormula._composed": [
        ("midpoints(a.first)", "midpoints(a.first); a = BallMatrix(midpoints(a.terms))")
    ],
    "BallFormula.solve": [
        *removed("/ (1 - contraction)"),
        *assumed("ratio < 1"),
        ("w * reach", "reach"),
        ("upper_bounds(term.bound() / w)", "upper_bounds(term.bound())"),
        ("max(ratios)", "max(ratios) / 2"),
    ],
    "_expansion": [
        *removed("/ (1 - 1 / arb(factor))", "+ arb(0, 1) * error"),
        ("terms[1:count]", "terms[1 : count - 1]"),
        ("factor * reach", "reach"),
    ],
    "_range": [
        *removed("+ arb(0, 1) * reach", ".union(1 / high)", ".union(getattr(high, method)())"),
        *assumed("low > 0 or high < 0", "-_ROUNDED_ZERO * high <= low"),
    ],
    "_modulus_bound": [
        *removed("+ arb.pi()", "abs(center.atan()) +", "+ radius / clearance**2"),
        *assumed("least > 1", "radius < 1"),
        ("1 / least", "1 / most"),
        ("most.sqrt()", "least.sqrt()"),
        ("arb(2)", "arb(1)"),
        ("(center + radius).exp()", "center.exp()"),
        ("radius.cosh()", "arb(1)"),
    ],
}

CELLS = {
    "_doubt_in_conditions": [
        ("BallFormula if exact", "BallFormula if False"),
        ("next(filter(None, doubts), None)", "next(doubts)"),
    ],
    "_doubt_in_cells": [
        ("return Doubt(algebra.cell.center)", "return None"),
        ("return Doubt(pending[-1].cell.center)", "return None"),
        ("+= halves", "+= halves[:1]"),
        ("+= halves", "+= halves[1:]"),
    ],
    "coefficients_of": assumed("formula_behind(matrix) is None"),
    "OnCell.may_touch_zero": [
        *skipped("evaluate_on_diagonal([node], self.cell)"),
        ("return True", "return False"),
    ],
    "_SPLITS_TO_A_TOUCH": [("24", "0")],
    "starts_of": [
        *skipped("require_within(argument, grid, low, high)"),
        ("if high >", "if False and high >"),
    ],
    "require_defined": [("side if not", "(side[0], side[0]) if not"), ('== "table"', '== ""')],
    "_is_partial": removed('"log",', ', "sqrt"', ', "solve"'),
    "_require_defined_on_cells": [("+= halves", "+= halves[:1]"), ("+= halves", "+= halves[1:]")],
    "Node.__init__": [
        ("is_finite & is_exact", "np.ones_like(is_finite) & is_exact"),
        ("{operation}{self.shape}", "{self.shape}"),
        ("item.tobytes()", 'b""'),
        ("operand.digest for", 'b"" for'),
    ],
    "Node.equals": removed("self.is_exact &"),
    "add": [
        *removed("& (total - a.fixed == b.fixed)", "a.is_exact & b.is_exact &"),
        *skipped("is_exact &= total - b.fixed == a.fixed"),
    ],
    "multiply": removed(
        "a.is_exact & b.is_exact &", "& ((abs(a.fixed) == 1) | (abs(b.fixed) == 1))"
    ),
    "divide": [*removed("& (b.fixed != 0)"), ("a.is_exact & b.equals(1)", "a.is_exact")],
    "power": [("a.equals(0) | a.equals(1)", "a.is_exact"), ("exponent < 2", "False")],
    "function": [("a.equals(0)", "a.is_exact")],
    "matmul": removed("(terms == 1) &", "& (copies > 0)", "& b.is_exact", "& a.is_exact"),
    "solve": [*removed("a.is_exact.all() and"), ("a.shape[0].bit_length()", "1")],
    "table": [*assumed("(np.diff(grid) > 0).all()"), (".all(axis=0)", ".any(axis=0)")],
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
    "is_function_on": assumed("node_of(matrix).names <= span.keys()", "len(names_in(*model)) < 2"),
    "formulas_on": [("Box.spanning(span)", "Box.of(*list(span.values())[:1])")],
    "StabilityClaim.allows_rates_of": assumed("allowed.get(name, 0) >= rate"),
    "StabilityClaim.residuals": [("self.rates[axis]", "self.rates[0]")],
    "varies_with": [("name in argument.names and count > 1", "False")],
    "Enclosure.of_series": [
        ("axis == differentiated", "axis == 0"),
        ("sides[differentiated]", "sides[0]"),
    ],
    "EnclosedFormula._of_series": [("axes.index(differentiated)", "0")],
}

EXACT_GAIN = {
    "find_violation": [
        ("find_zero(divisors,", "find_zero([],"),
        ("if discrete:", "if False:"),
        ("(0.0, 1.0)", "(0.0, 0.5)"),
        ("in between_knots(system, box)", "in list(between_knots(system, box))[:1]"),
    ],
    "peak_below": [("-middle * t", "middle * t")],
    "h2_norm_below": [("2 * spectrum", "spectrum"), ("** 2 * bottom", "* bottom")],
    "_mean_square": [("2 * (-1) ** j", "2"), ("product(determinant, a[n], budget)", "determinant")],
    "_leading_minors": [
        ("_mirrored(x)", "x"),
        ("_mirrored(d)", "d"),
        ("bound * bound", "bound"),
        ("for order in range(len(rows))", "for order in range(1)"),
    ],
    "transfer_matrix": [("denominator / row[-1]", "denominator**0")],
    "GainCertificate._is_well_formed": [
        *assumed("claim.may_be_finite", "claim.rate == 0", "0 < self.bound < math.inf"),
        *assumed("0 < self.frequency / 2 < math.inf"),
    ],
    "NormClaim.is_settled_by": removed("is_stable and"),
}

DISK_MARGIN = {
    "DiskMargin.verify": assumed(
        "self.witness is not None", "is_covered(self)", "proof.verify(exact)"
    ),
    "reciprocal": [("if toward else", "if not toward else")],
    "disk_system": [("scaled(skew, half)", "0 * half"), ("product(B, W)", "B")],
    "confirm_structured_gain": [("min(ratios", "max(ratios")],
}

POSITIVITY = {
    "find_nonpositive": [
        ("polynomial + polynomial.T", "polynomial + polynomial"),
        ("halves if 2", "halves[1:] if 2"),
        ("else halves[::-1]", "else halves[:1]"),
    ],
    "_coefficients": [("low + width * x", "width * x"), ("low + width * x", "low + x")],
    "_are_definite": [
        ("np.asarray(stack[..., 0, 0] > 0)", "np.asarray(stack[..., 0, 0] >= 0)"),
        ("is_definite &= stack[..., 0, 0] > 0", "is_definite &= stack[..., 0, 0] >= 0"),
        ("is_definite &=", "is_definite ="),
    ],
}

EXACT_ROUTE = {
    "_pencil": [("-top.compose", "top.compose")],
    "eliminate": [("- product(left", "+ product(left")],
    "characteristic": [("range(count)", "range(1)"), ("form.divisors", "[]")],
    "hurwitz_minors": [("- times(upper", "+ times(upper")],
    "find_not_hurwitz": [
        *assumed(
            "all(minor > 0 for minor in hurwitz_minors(values))", "all(c > 0 for c in values)"
        ),
        ("[p[0], p[-1]]", "[p[0]]"),
        ("[p[0], p[-1]]", "[p[-1]]"),
        ("[2:]", "[3:]"),
        ("in (1, 0)", "in (1,)"),
        ("in (1, 0)", "in (0,)"),
    ],
    "hurwitz_forms": [("in claim.shapes", "in claim.shapes[:1]"), ("in factors", "in factors[:1]")],
}

RESULT_FILES = {
    "_checked": replaced_by(
        '""', "kind.objection(result)", "failure_of(result.certificates, exact)"
    ),
    "_Verdict.objection": [
        *assumed("claim.is_settled_by(result.certificates)"),
        *removed("or objection_to(witness, claim, status)"),
        ('(witness is not None) != (status in ("unstable", "marginal"))', "False"),
        ("return _fit_objection(claim) if", 'return "" if'),
    ],
    "_Norm.read": [("lower > attained *", "False and lower > attained *")],
    "_Norm.objection": assumed("claim.is_settled_by(result.certificates, result.upper)"),
    "_StabilityMargin.objection": [
        *assumed("proved.is_settled_by(result.certificates)"),
        *removed("or objection_to(witness, claim)"),
        ("> result.upper", "> math.inf"),
        ("if result.upper < math.inf", "if False"),
    ],
    "_DiskMargin.read": [("if upper * (1 + _GAIN_TOLERANCE)", "if math.inf")],
    "_DiskMargin.objection": [
        *assumed("is_covered(result)"),
        *removed("or objection_to(result.witness, claim.stability)", "result.upper or"),
    ],
    "read_point": assumed("low <= point[name] <= high"),
    "read_witness": removed("or weights.min() < 0", "or sum(map(Fraction, weights)) != 1"),
    "_read_lyapunov": removed(", P=P"),
}
SIGNALS = {
    "inadmissibility": [
        ("len(times) > 1", "len(times)"),
        *assumed("times[0] == 0", "(times[:-1] < times[1:]).all()", "times[-1] < math.inf"),
        *replaced_by("False", "claim.discrete", "(rows[0] != rows[-1]).any()", "slope > rate"),
        *assumed("(low <= rows)", "(rows <= high)"),
    ],
    "steepest_slopes": [("abs(b - a)", "(b - a)"), ("max(", "min(")],
    "confirmed_growth": [
        *replaced_by("False", "inadmissibility(claim, trajectory)"),
        *assumed("is_proved_outside(M, identity, multiplier, disk)"),
    ],
    "monodromy": [("len(list(run))", "1")],
    "Transitions.along": [("_line_in(side, *pair)", "(0, 1, 1)")],
    "Transitions._between_knots": [("sorted(shares)", "[]")],
    "first_step": [*removed("+ 2 * step * slope", "+ reach**2 / step"), (", B.radius +", ", 0 +")],
    "doubled": [
        *removed("second @ earlier.radius +", "+ later.radius @ (first + earlier.radius)"),
        ("(first + earlier.radius)", "first"),
        ("b @ a", "a @ b"),
        ("total.radius + passed", "passed"),
    ],
}

MUTANTS = {
    "test_signal_gate.py": SIGNALS,
    "test_result_files.py::test_an_edited_signal_is_refused": {
        "_objection_to_signal": [
            *replaced_by("False", 'status == "marginal"', "found.rho != witness.rho"),
            *assumed("gap <= _MULTIPLIER_TOLERANCE"),
        ],
        "_Norm.objection": replaced_by("False", "result.witness is not None"),
        "_RateMargin.objection": [
            ("claim.faster(result.lower)", "claim"),
            ("refuted_claim(claim, result.upper)", "claim.faster(math.inf)"),
            *replaced_by("False", "result.upper < math.inf"),
        ],
    },
    "test_result_files.py::test_an_edited_file_is_refused": RESULT_FILES,
    "test_margin.py::test_a_larger_factor_than_was_proved_does_not_verify": {
        "proved_claim": [*assumed("is_unaffected(claim)"), *removed("<= margin.upper")],
        "is_unaffected": [("or all(", "or any("), *assumed("wide.isdisjoint(names_in(claim.A))")],
    },
    "test_margin.py::test_scaled_boxes_are_rounded_outward": {
        "rounded_toward": [("if falls_short", "if False")],
        "scaled_box": [("-math.inf", "math.inf"), ("n, math.inf", "n, -math.inf")],
        "factor_to": [("factor, math.inf", "factor, 0")],
    },
    "test_boxes_as_written.py::test_corners_settle_only_a_multilinear_formula": {
        "Written.require_multilinear": [*assumed("x.denominator.is_constant()"), ("< 2", "< 3")],
        "box_stability": skipped("written.require_multilinear()"),
    },
    "test_formula_speedups.py::test_a_cell_of_a_table_in_several_arguments_is_enclosed": {
        "EnclosedFormula.table": [
            ("np.argsort(axes).tolist()", "list(range(len(axes)))"),
            ("sorted(axes)", "list(range(len(axes)))"),
            ("len(set(axes))", "len(axes)"),
        ],
    },
    "test_box_norms.py": EXACT_GAIN,
    "test_disk_margin.py": DISK_MARGIN,
    "test_checker_boxes.py": BOXES,
    "test_positivity.py": POSITIVITY,
    "test_boxes_as_written.py::test_stiff_corners_of_a_model_that_takes_numbers_only": {
        "_multilinear_mix": [("+ t * b", "+ t * a"), ("in shares[::-1]", "in shares")],
    },
    "test_boxes.py::test_five_quotients_take_more_terms_and_no_cells": {
        "_doubt_in_cells": removed("and doubt_on(longer) is None"),
    },
    "test_exact_route.py::test_the_characteristic_polynomial_behind_a_mass_matrix": {
        "RationalForm.eliminated": [
            ("- self.times(left", "+ self.times(left"),
            *skipped("self._note(Ratio(previous, reduce(self.times, scales)))"),
        ],
        "RationalForm.solve": [("directed=False", 'connection="strong"')],
        "RationalForm.cleared": [("common / x.denominator", "common")],
    },
    "test_exact_route.py::test_false_claims_are_refused": EXACT_ROUTE,
    "test_formula_stabilizability.py": FORMULA_STABILIZABILITY,
    "test_witness_bounds.py": WITNESSES,
    "test_range_proofs.py": RANGES,
    "test_stabilizability_gate.py": STABILIZABILITY,
    "test_norm_gate.py": NORM_GATE,
    "test_checker_rounding.py": ROUNDING,
    "test_checker_subdivision.py": SUBDIVISION,
    "test_checker_remainders.py": REMAINDERS,
    "test_checker_balls.py": BALLS,
    "test_checker_cells.py": CELLS,
    "test_checker_exact.py": EXACT_ARITHMETIC,
    "test_checker_stability.py": GATE | REGIONS | LYAPUNOV,
    "test_checker_norms.py": NORMS,
    "test_checker_polytopes.py": POLYTOPES,
    "test_robust_controller.py::test_a_poor_central_polynomial_is_improved": {
        "Alternation._iterate": [("range(_ITERATIONS)", "range(1)")]
    },
}
