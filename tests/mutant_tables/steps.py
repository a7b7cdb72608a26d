"""Steps of limited length in discrete time, and ranges that wrap."""

from . import assumed, removed, replaced_by, skipped

STEPS = {
    "BoxClaim.steps": [("Fraction(self.period), math.inf", "Fraction(self.period), 0")],
    "BoxClaim.wrapping": replaced_by("False", "names[k] in self.periodic"),
    "moves_on": [
        ("(1, -step)", "(1, -0.9 * step)"),
        ("(1, step)", "(1, 0.9 * step)"),
        ("(0, low) if part[1] <= first", "(1, 0.0) if part[1] <= first"),
        ("(0, high) if part[0] >= last", "(1, 0.0) if part[0] >= last"),
        ("Move(side, (0, low), (0, high))", "Move(side, (0, low), (0, low))"),
        ("(1, -back)", "(0, low)"),
        ("(1, back)", "(0, high)"),
    ],
    "doubt_over_steps": [("(1, -steps[k])", "(1, 0.0)"), ("(1, steps[k])", "(1, 0.0)")],
    "_basis_at": [("_picked(m - k, row)", "_picked(k, row)")],
    "has_equal_ends": replaced_by("False", "node.domains[k] != box.sides[axis]"),
    "StabilityClaim.admits": assumed("has_equal_ends(P, self.box, axis)"),
    "StabilityClaim.allows_rates_of": replaced_by("False", "self.period != other.period"),
    "StabilityClaim.allows_wraps_of": assumed(
        "own in self.wrapping", "self.box.sides[own] == other.box.sides[k]"
    ),
    "StabilityCertificate._claim": removed(" or own"),
    "LyapunovProof._find_doubt": replaced_by("False", "stepping_axes(claim, P)"),
    "NormCertificate._find_doubt": replaced_by("False", "stepping_axes(claim, P)"),
    "NormClaim.bounded_real": [("following @ B", "P @ B")],
    "NormClaim._is_asked_by": assumed(
        "other.period == self.period", "other.stability.allows_wraps_of(self)"
    ),
    "steepest_slopes": [("Fraction(claim.period)", "Fraction(4)")],
    "inadmissibility": [
        ("() if claim.discrete else ", ""),
        ("beyond[1:, axis]", "beyond[:, axis]"),
    ],
    "Ramp.wrapped": skipped("shares |= {(k - a) / (b - a) for k in passed}"),
}

MUTANTS = {"test_steps.py": STEPS}
