"""Mutants of the gate of blocks and delays, and of the rules of results that hold them."""

from . import assumed, removed, replaced_by, skipped

MUTANTS = {
    "test_perturbation_gate.py": {
        "_is_within": [
            *assumed("_is_positive(lost, strictly=False)", "not n and not system.D.any()"),
            *assumed("_is_positive(-stored[:n, :n], strictly=True)"),
            ("if discrete", "if False"),
        ],
        "objection_to_values": [
            *assumed("low <= x <= high", "length >= 0"),
            *removed("* Fraction(claim.scale_of(each))"),
        ],
        "_Characteristic.refutation_near": [
            ("if self.has_zero(root, radius)", "if True"),
            *removed("and self.has_zero(root, radius)", "pole.real >= -radius and"),
        ],
        "_Characteristic.has_zero": [("(R - r) > most_nearby * (R + r)", "R > 0")],
        "_reaches_gain": removed(".lower >= claim.gain"),
        "_confirmed_with_delays": [
            *removed("or status not in (None, found.status)"),
            *assumed("abs(found.pole - witness.pole) <= _POLE_TOLERANCE * abs(found.pole)"),
        ],
        "confirmed_witness": skipped('require_admissible(claim, witness.rho, "its witness")'),
        "_misplaced": skipped('require_admissible(claim, result.rho, "its worst case")'),
        "_is_plain": removed("or claim.scales"),
        "_is_bounded": removed(".below(upper)"),
        "is_unaffected": removed("not has_block and"),
        "_StabilityMarginRules.contradiction": assumed("set(vary) <= names"),
        "_ClassicalRules.confirmed": [
            *skipped("confirmed_witness(*change.refuted(attained))"),
            *replaced_by(
                "True", "np.allclose(own[:3:2], attained[:3:2], rtol=_GAIN_TOLERANCE, atol=0)"
            ),
        ],
        "_ClassicalRules.objection": assumed("claim.is_settled_by(result.certificates)"),
    },
}
