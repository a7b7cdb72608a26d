"""Mutants of kinks, tables on formulas, angles and real powers."""

from . import assumed, removed

ON_CELLS = {
    "Enclosure.bounds": removed("- M.radius", "+ M.radius"),
    "EnclosedFormula.between": [("np.maximum(high - center, center - low)", "0 * center")],
    "EnclosedFormula.larger": [
        *removed("+ self.between(0 * gap, gap)"),
        ("a.times(exactly(share))", "a.times(exactly(rest))"),
    ],
    "BallMatrix.bounds": [("(arb.lower, arb.upper)", "(arb.mid, arb.mid)")],
    "BallFormula.larger": [
        ("slope) + lift", "slope)"),
        ("-slope * start", "slope * start"),
        ("low >= 0, ~", "high >= 0, ~"),
    ],
    "OnCell.within": assumed("node.limits[0] <= low", "high <= node.limits[1]"),
    "_segments": [
        ('side="left")) - 1', 'side="left")) - 2'),
        ('side="right")) - 1', 'side="right"))'),
    ],
    "_broken_line": [("offset if k > widest else negative(offset)", "offset")],
    "Lookup.extremes": [("last + 2", "last + 1")],
    "OnCell.real_power": [
        *removed("& is_rising"),
        ("self.may_touch_zero(node, touches)", "touches"),
        ("np.where(touches, high, 0.0)", "np.where(touches, high / 2, 0.0)"),
    ],
    "OnCell.arctan2": [
        ("2 if is_above else self", "2 if True else self"),
        ("0 if is_above else -1", "0 if True else -1"),
        ("-1 if is_right else -2", "-1"),
        ("0 if is_below else 1", "0"),
    ],
    "OnCell.beside_jumps": [("(2, -2)", "(2,)"), ("(2, -2)", "(-2,)")],
    "_doubt_in_cells": [("all(doubt_on(case)", "any(doubt_on(case)")],
}

EXACT = {
    "sign_on": [
        ("if others:", "if False:"),
        ("if any(low <= x <= high for", "if any(low < x < high for"),
        ("sides[axis]", "sides[0]"),
    ],
    "RationalForm.is_at_least": removed("* sign_on(difference.denominator, sides)"),
    "OnEntries.within": [("not self.is_within(node, a)", "False")],
    "_Balls.within": assumed("self.is_within(node, a)"),
    "_Balls.arctan2": assumed("is_continuous and is_finite"),
    "_changes_sign": [("if isinstance(x, Arctan2)", "if False")],
    "_Ranges.either": [("max(x.high, y.high)", "min(x.high, y.high)")],
    "_Ranges.kink": assumed("len(operands) == 1"),
    "_Ranges.arctan2": assumed("y[0, 0].low >= 0"),
    "_Ranges.real_power": [("[] if x.low > 0 else", "[] if True else")],
    "_Series.is_at_least": [("x[0] > y[0]", "x[0].mid() > y[0].mid()")],
}

MUTANTS = {
    "test_kink_enclosures.py": ON_CELLS | EXACT,
    "test_kinks.py::test_a_domain_leaves_out_zero_to_a_negative_power": {
        "RealPower.side_conditions": [("[] if is_positive", "[] if True")],
    },
}
