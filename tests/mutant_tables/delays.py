"""Mutants of the stability domain of a system with delays."""

from . import assumed, removed, replaced_by

MUTANTS = {
    "test_delay_certificates.py": {
        "_Variables.apply": assumed("self.known.keys().isdisjoint(node.ancestors)"),
        "Characteristic.has_real_root": assumed(
            "values.of(self.at_origin) * values.of(leading) < 0"
        ),
        "Characteristic.never_crosses": [
            *removed("rho or ", " or sum(others) != 1"),
            *assumed("all(x < 0 for x in real_roots(gap, [(0.0, math.inf)]))"),
        ],
        "_Values.__init__": [("rho - arb(self.center)", "arb(0)"), ("arb(0).union(1 /", "(1 /")],
        "_Values.parts": removed(" * math.copysign(1, self.far) ** degree"),
        "_Values.length": [
            ("arb.nan() if excess else top / bottom", "top / bottom"),
            ("top.abs_lower() / bottom.abs_upper()", "2 * top.abs_upper() / bottom.abs_lower()"),
            *removed(" * _power(self.variable, -excess)"),
        ],
        "QuasiPolynomial._delays": [("(-s.real * least).exp().upper()", "0")],
        "QuasiPolynomial.on_axis": [
            ("offset if band[0] < band[1] else None", "None"),
            ("self._delays(acb(0, frequencies))", "self._delays(center)"),
        ],
        "QuasiPolynomial.radius": removed(" - neutral"),
        "QuasiPolynomial.unstable_roots": [("(rest - phase)", "(rest + phase)")],
        "QuasiPolynomial.is_below_mirror_image": [
            *replaced_by("False", "not s.real > 0"),
            ("[m - k for", "[0 for"),
            ("self.at(s).abs_upper()", "self.at(s).abs_lower()"),
        ],
        "_dominates": [("first.abs_lower()", "first.abs_upper()")],
        "RootCount.holds": [
            *assumed("count_on(chi, self.interval) == self.unstable"),
            ("[(self.interval, None)]", "[]"),
        ],
        "DelayClaim.nodes": removed(", *roots"),
        "DelayCertificate.is_about": [
            *assumed(
                "question == (claim.box, claim.delays, claim.others)", "is_same(own.A, claim.A)"
            )
        ],
        "DelayCertificate._is_well_formed": [
            *assumed("all(is_enclosable(proof.interval) for proof in self.proofs)"),
            *removed(" and x.fixed >= 0"),
        ],
        "DelayCertificate._find_doubt": [
            ("if not is_defined_as_stated(", "if False and is_defined_as_stated("),
            *assumed("lie_in([proof.interval], [x])"),
        ],
        "DomainCertificate.is_about": replaced_by("False", "not isinstance(claim, StabilityClaim)"),
        "_with_slivers_closed": [("gap[1] <= NEAR_ZERO", "gap[1] <= 1")],
    }
}
