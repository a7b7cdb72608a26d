"""Mutants of the matrix exponential, and of the exact proofs that reach through it."""

from . import assumed, removed, replaced_by, skipped

ENCLOSURES = {
    "Expm.of": [
        ("np.diag(~is_on_cycle)", "np.eye(n, dtype=bool)"),
        ("(reach == 0)", "(~links & ~np.eye(n, dtype=bool))"),
        ("reach @ np.isnan(a.fixed) @ reach", "np.isnan(a.fixed)"),
    ],
    "_written_out": [("Constant.of(k)", "Constant.of(1)")],
    "_longest_chain": [("links.any(axis=1), 0", "links.any(axis=1), -1")],
    "EnclosedFormula.expm": [("0, E.radius)", "0, 0 * E.radius)")],
    "Exponential.of": [("exactly(d[:, None] / d)", "exactly(d / d[:, None])")],
    "Exponential._taylor": removed("+ _remainder(X.size + X.radius, order)", "+ X.radius"),
    "Exponential._shortened": removed("+ sizes[~is_kept].sum(axis=0)"),
    "_remainder": [*removed("+ rest", "+ total @ H"), ("G, G / (order + 2)", "G, G / 99")],
    "_squared": [
        *removed("size @ F.radius +", "square.radius +", "+ np.abs(F.series[1:]).sum(axis=0)"),
        ("(size + F.radius)", "size"),
    ],
    "Enclosure.through_nodes": removed("EPS * product.roundings() +"),
    "Enclosure._passed_on": [
        *removed("self.size @ other.radius +", "other.size +"),
        ("(other.size + other.radius)", "other.size"),
    ],
    "NodalProduct.roundings": [
        *removed("* gain", "+ (inner + 2) * (a.sum(axis=0) @ b.sum(axis=0))"),
        ("2 * N + 5", "N"),
    ],
    "BallExponential.of": [("T * X * inverse", "X")],
    "BallExponential._taylor": skipped(
        "E[origin] += arb_mat(n, n, [arb(0, 1) * remainder] * n**2)"
    ),
    "BallExponential._product": [
        *skipped("product[origin] += cut * arb(0, 1)"),
        ("degree + 1 - k", "degree + 2 - k"),
    ],
}

EXACT_PROOFS = {
    "FormulaCoordinates.over": [
        *replaced_by("False", "sign**k < 0"),
        ("(0.0, reach)", "(0.0, reach / 2)"),
    ],
    "_written_modes": [
        *removed("first.is_exact &"),
        ("[X.T for X in terms]", "terms"),
    ],
    "exponent_of": assumed("leading_block(node, n) == A", "M.equals(0)[n:, :n].all()"),
    "formula_to_factor": assumed("claim.shapes == (Disk(0.0, 1.0),)"),
    "hurwitz_forms": skipped("divisors = form.divisors"),
    "Piece.is_constant": assumed("is_constant(self.block.claim.A)"),
}

MUTANTS = {"test_exponential.py": ENCLOSURES, "test_through_the_hold.py": EXACT_PROOFS}
