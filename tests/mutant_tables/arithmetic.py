"""Mutants of the arithmetic."""

from . import assumed, removed, replaced_by, skipped

ROUNDING = {
    "EPS": [("2.0**-52", "2.0**-53")],
    "_INFLATION": [("8 * _MOST_TERMS", "_MOST_TERMS")],
    "Enclosure.__init__": [*removed("* _INFLATION", "+ _TINY"), ("> _MOST_TERMS", "> math.inf")],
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
        ("node.domains[k]", "node.domains[0]"),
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
        ("self.may_touch_zero(node, ~(center > reach))", "~(center > reach)"),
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
        *assumed("is_analytic or touches_zero", "math.isfinite(option.remainder)"),
        ("low.union(high)", "low"),
        (".union(function.ball(high))", ""),
        ("balls[:count]", "balls[: count - 1]"),
        ("math.frexp(reach)[1]", "math.frexp(reach)[1] - 1"),
    ],
    "Tanh.float_checker_series": [("return sign *", "return")],
    "_least_size": [*removed(".max(arb(0))"), ("low.max(-high)", "low.max(high)")],
    "Wave.coefficient_bound": [("return 1 /", "return 0.9 /")],
    "_Hyperbolic.coefficient_bound": [("high.max(-low)", "high"), ("high.max(-low)", "low")],
    "Exp.coefficient_bound": [("high.exp()", "low.exp()")],
    "Log.coefficient_bound": [("low**order", "high**order")],
    "Sqrt.chord": removed(".union(1 / (4 * slope))", "first.union(last).union"),
    "Sqrt.coefficient_bound": [("low.sqrt() /", "1 /"), ("2 * order", "3 * order")],
    "Arctan.coefficient_bound": removed(".sqrt()"),
    "Tanh.coefficient_bound": [("return 2 /", "return 1 /"), *removed("- 1"), ("arb(1)", "arb(2)")],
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
        *removed("+ arb(0, 1) * reach", ".union(function.ball(high))"),
        *assumed("is_analytic or touches_zero"),
    ],
    "is_inside": assumed("low > 0", "high < 0"),
    "Reciprocal.modulus_bound": [("1 / least", "1 / (least + 2 * radius)")],
    "Log.modulus_bound": removed("+ arb.pi()"),
    "Sqrt.modulus_bound": [("center + radius", "center - radius")],
    "Arctan.modulus_bound": removed("abs(center.atan()) +", "+ radius / clearance**2"),
    "Tanh.modulus_bound": [
        *assumed("abs(center) - radius > 1", "radius < 1"),
        ("arb(2)", "arb(1)"),
    ],
    "_Hyperbolic.modulus_bound": removed("+ radius"),
    "Exp.modulus_bound": [("(center + radius).exp()", "center.exp()")],
    "Wave.modulus_bound": [("radius.cosh()", "arb(1)")],
}

CELLS = {
    "_doubt_in_conditions": [
        ("BallFormula if exact", "BallFormula if False"),
        ("next(filter(None, doubts), None)", "next(doubts)"),
    ],
    "_doubt_in_cells": [
        ("return Doubt(algebra.cell.center)", "return None"),
        ("return Doubt(pending[-1].cell.center)", "return None"),
        ("place] = halves", "place] = halves[:1]"),
        ("place] = halves", "place] = halves[1:]"),
    ],
    "coefficients_of": assumed("model.formula is None"),
    "OnCell.may_touch_zero": [
        ("self._nonnegative_entries(node.restricted, reaches_zero)", "reaches_zero"),
        ("self._nonnegative_entries(node.restricted, reaches_zero)", "reaches_zero & False"),
    ],
    "BallFormula._series": [("axes[k] ==", "k ==")],
    "Table.starts": [
        *skipped("require_within(argument, grid, low, high)"),
        ("if high >", "if False and high >"),
    ],
    "require_defined": [
        ("side if not", "(side[0], side[0]) if not"),
        ("if isinstance(node, Table)]", "if False]"),
    ],
    "Node.is_partial": [("self.domain is not None", "self.domain is Domain.NONZERO")],
    "Function.is_partial": [("self.domain is not None or", "self.domain is None and")],
    "_require_defined_on_cells": [("+= halves", "+= halves[:1]"), ("+= halves", "+= halves[1:]")],
    "Node.__init__": [
        ("is_finite & is_exact", "np.ones_like(is_finite) & is_exact"),
        ("{self.operation}{self.shape}", "{self.shape}"),
        ("item.tobytes()", 'b""'),
        ("operand.digest for", 'b"" for'),
    ],
    "Node.equals": removed("self.is_exact &"),
    "Add.of": [
        *removed("& (total - a.fixed == b.fixed)", "a.is_exact & b.is_exact &"),
        *skipped("is_exact &= total - b.fixed == a.fixed"),
    ],
    "Multiply.of": removed(
        "a.is_exact & b.is_exact &", "& ((abs(a.fixed) == 1) | (abs(b.fixed) == 1))"
    ),
    "Divide.of": [*removed("& (b.fixed != 0)"), ("a.is_exact & b.equals(1)", "a.is_exact")],
    "Power.of": [("a.equals(0) | a.equals(1)", "a.is_exact"), ("exponent < 2", "False")],
    "Function.of": [("a.equals(0)", "a.is_exact")],
    "Matmul.of": removed("(terms == 1) &", "& (copies > 0)", "& b.is_exact", "& a.is_exact"),
    "Solve.of": removed("a.is_exact.all() and"),
    "reachable": [("len(links).bit_length()", "1")],
    "Tabulated.of": [*assumed("(np.diff(grid) > 0).all()"), (".all(axis=0)", ".any(axis=0)")],
}

EXACT_GAIN = {
    "find_violation": [
        ("find_zero(divisors,", "find_zero([],"),
        ("if discrete:", "if False:"),
        ("(0.0, 1.0)", "(0.0, 0.5)"),
        ("in between_knots(system, box)", "in list(between_knots(system, box))[:1]"),
    ],
    "peak_below": [("-middle * t", "middle * t")],
    "_mean_square": [("2 * (-1) ** j", "2"), ("product(determinant, a[n])", "determinant")],
    "_leading_minors": [
        ("_mirrored(x)", "x"),
        ("_mirrored(d)", "d"),
        ("bound * bound", "bound"),
        ("for order in range(len(rows))", "for order in range(1)"),
    ],
    "transfer_matrix": [("denominator / row[-1]", "denominator**0")],
    "GainCertificate._is_well_formed": [
        *assumed("claim.may_be_finite", "not claim.varies", "0 < self.bound < math.inf"),
        *assumed("0 < self.frequency / 2 < math.inf"),
    ],
    "NormClaim.is_settled_by": removed("is_stable and"),
}

POSITIVITY = {
    "find_zero": [
        ("in_time(polynomials)", "polynomials[:1]"),
        ("squarefree()[1]", "squarefree()[1][:1]"),
    ],
    "find_nonpositive": [
        ("polynomial + polynomial.T", "polynomial + polynomial"),
        ("halves if 2", "halves[1:] if 2"),
        ("else halves[::-1]", "else halves[:1]"),
    ],
    "bernstein_coefficients": [("low + width * x", "width * x"), ("low + width * x", "low + x")],
    "_are_definite": [("&= pivot > 0", "&= pivot >= 0"), ("is_definite &=", "is_definite =")],
}

SIGNS = {
    "nonnegative_entries": removed("& (formula.fixed >= 0)"),
    "_by_ranges": [("x.low >= 0", "x.high >= 0")],
    "_Range.__mul__": assumed("other is self"),
    "_Range.__truediv__": assumed("other.low > 0 or other.high < 0"),
    "_Ranges.function": [*assumed("node.is_monotone"), ("node.ball(whole)", "node.ball(x.low)")],
    "_nonnegative_ratios": removed("* x.denominator"),
    "_by_roots": [("_roots(x) if k in names else x", "x")],
    "_InRoots.__init__": [("(x * x)", "x")],
    "_InRoots.function": assumed("_is_root_of_parameter(node)"),
    "_InRoots.is_at_least": [("return False", "return super().is_at_least(x, y)")],
    "_roots": assumed("Fraction(low) ** 2 <= side[0]", "Fraction(high) ** 2 >= side[1]"),
    "_is_nonnegative": [
        ("constant(constant)", "constant(1)"),
        ("if power % 2", "if power == 1"),
        ("== 2 and _is_sum_of_squares(odd)", "== 2"),
        (".all()", ".any()"),
    ],
    "_is_sum_of_squares": skipped("G[j, i] += c"),
    "_by_series": [
        ("on_cell[entry][k]", "at_c[entry][k]"),
        *removed("(-1) ** k *", "low < high and", "and above", "and below"),
    ],
}

UNROUNDED = {
    "_is_exact_sum": [
        *assumed("(x + y) - x == y", "(x + y) - y == x"),
        ("b.degree) + 1", "b.degree)"),
        (".all()", ".any()"),
    ],
    "_is_exact_product": [
        ("unit < np.finfo(float).tiny", "False"),
        ("2.0**_WHOLE_BITS", "2.0**64"),
        ("is_short.all()", "is_short.any()"),
        *assumed("sums(x != 0, y != 0) <= 1", "sums(*has_mantissa) == 0"),
    ],
}

MUTANTS = {
    "test_roots_at_zero.py": SIGNS,
    "test_exact_arithmetic.py": UNROUNDED,
    "test_formula_speedups.py::test_a_cell_of_a_table_in_several_arguments_is_enclosed": {
        "EnclosedFormula.table": [
            ("np.argsort(axes).tolist()", "list(range(len(axes)))"),
            ("sorted(axes)", "list(range(len(axes)))"),
            ("len(set(axes))", "len(axes)"),
        ],
    },
    "test_box_norms.py": EXACT_GAIN,
    "test_box_norms.py::test_the_exact_gain_is_sharp": {
        "h2_norm_below": [("2 * spectrum", "spectrum"), ("** 2 * bottom", "* bottom")],
    },
    "test_positivity.py": POSITIVITY,
    "test_boxes.py::test_five_quotients_take_more_terms_and_no_cells": {
        "_doubt_in_cells": removed("and doubt_on(longer) is None"),
    },
    "test_exact_route.py::test_the_characteristic_polynomial_behind_a_mass_matrix": {
        "RationalForm._eliminated": [
            ("insert(k,", "insert(0,"),
            *skipped("self._note(Ratio(previous, reduce(short_product, scales)))"),
        ],
        "RationalForm.solve": [("directed=False", 'connection="strong"')],
        "RationalForm.cleared": [("common / x.denominator", "common")],
    },
    "test_checker_rounding.py": ROUNDING,
    "test_checker_subdivision.py": SUBDIVISION,
    "test_checker_remainders.py": REMAINDERS,
    "test_checker_balls.py": BALLS,
    "test_checker_cells.py": CELLS,
    "test_checker_exact.py": EXACT_ARITHMETIC,
}
