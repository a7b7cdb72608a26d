"""Mutants of the witnesses."""

from . import assumed, removed, replaced_by, skipped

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
    "HermiteCertificate._find_doubt": [("self._shape.form", "self._shape.upright.form")],
    "BoundaryResponse.failure_at": [("None if is_definite else", "None if False else")],
    "BoundaryResponse.any_failure": removed("if root.value.imag == 0"),
}

NORM_GATE = {
    "has_feedthrough": [
        ("unrounded_entries(D, point, claim.box.names).flat", "D(*point).flat"),
        *assumed("any(x != 0 for x in unrounded_entries(D, point, claim.box.names).flat)"),
    ],
    "_sharpened": [("found.is_tight or", "True or"), ("_PRECISIONS", "_PRECISIONS[:1]")],
    "_enclosures": [
        ("enclosure_of(matrix, box).at_center()", "exactly(matrix(*point))"),
        ("(x, x)", "(0.0, 0.0)"),
    ],
    "_enclosed_response": [
        *assumed("s.rad() < EPS / 2"),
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

SIGNALS = {
    "inadmissibility": [
        ("len(times) > 1", "len(times)"),
        *assumed("times[0] == 0", "(times[:-1] < times[1:]).all()", "times[-1] < math.inf"),
        *replaced_by("False", "np.ptp(np.diff(times)) > _EVEN * times[1]", "slope > rate"),
        ("rows[-1].tolist() != list(", "False and list("),
        *assumed("(low - beyond <= rows)", "(rows <= high + beyond)"),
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
    "test_formula_stabilizability.py": FORMULA_STABILIZABILITY,
    "test_witness_bounds.py": WITNESSES,
    "test_stabilizability_gate.py": STABILIZABILITY,
    "test_norm_gate.py": NORM_GATE,
}
