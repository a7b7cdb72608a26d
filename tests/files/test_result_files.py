"""Whole results as files: nothing is lost on the way, and nothing false loads."""

import copy
import json
import math
import pickle
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.files import _proofs
from control_ppdq.files._command import main
from control_ppdq.files._formula_codec import encode_formula

SAMPLES = Path(__file__).parents[1] / "data" / "results"
s = rho = ppdq.parameter()
m, c = ppdq.parameter("m", (1, 2)), ppdq.parameter("c", (0.5, 1))
SPRING = ppdq.pdss([[0, 1], [-2 - rho, -rho]], [0, 1], [1, 0], interval=(1, 2), parameter="k")
MASS = ppdq.pdss([[0, 1], [-2 / m, -c / m]], [0, 1], [1, 0])
SAMPLED = ppdq.pdss([[0, 1], [-0.3 - 0.2 * rho, 0.5]], [0, 1], [1, 0], dt=0.01, interval=(0, 1))
# Nilpotent, so that only its characteristic polynomial shows the poles.
SKEWED = np.tri(8) @ np.eye(8, k=1) @ (np.eye(8) - np.eye(8, k=-1))
COUPLED = ppdq.pdss([[-1, 100 * c], [-0.01, 0.5]], m * np.eye(2), np.eye(2))
SHAKEN = ppdq.pdss([[0, 1], [-2 - rho, -1]], interval=(0, 10), parameter="k")
SWITCHED = ppdq.pdss([[0.2, 1.2 * (m - 1)], [1.2 * (2 - m), 0.2 * c]], dt=0.1)
SHEARS = [[[-1, 4], [0, -1]], [[-1, 0], [4, -1]]]


def fitted(offset):
    return ppdq.ParameterDependentStateSpace.fit(
        lambda v: ct.ss(offset - np.exp(v), 1, 1, 0), interval=(0, 1), degree=6
    )


MAKERS = {
    "stable": SPRING.robust_stability,
    "unstable": lambda: SPRING.robust_stability((-1, 1)),
    "marginal": lambda: SPRING.robust_stability((0, 1)),
    "undecided": lambda: SPRING.robust_stability(time_limit=1e-9),
    "rate": lambda: SPRING.robust_stability(rate=0.1),
    "region": lambda: SPRING.robust_stability(region=ppdq.half_plane(-0.1) & ppdq.sector(0.1)),
    "formula": lambda: MASS.at(c=1).robust_stability(),
    "loop": lambda: ct.feedback(SPRING, ct.tf(0.1, [0.3, 1])).robust_stability(),
    "fit": lambda: fitted(0).robust_stability(),
    "unstable_fit": lambda: fitted(1.5).robust_stability(),
    "slack": lambda: ppdq.polytope_stability([s**2 + s + 1, s**2 + 2 * s + 3], method="slack"),
    "unstable_polytope": lambda: ppdq.polytope_stability(SHEARS),
    "polytope": lambda: ppdq.polytope_stability([s**2 + s + 1, 2 * s**2 + s + 3, (s + 1) ** 2]),
    "written": lambda: ppdq.box_stability(
        lambda a, b: s**2 + s / a + 1, {"a": (1, 2), "b": (0, 1)}
    ),
    "unstable_written": lambda: ppdq.box_stability(lambda a: [[np.sin(a) - 0.9]], {"a": (0, 3)}),
    "corners": lambda: ppdq.box_stability(lambda a: [[-float(a)]], {"a": (1, 2)}),
    "unstable_corners": lambda: ppdq.box_stability(lambda a: [[float(a)]], {"a": (-1, 2)}),
    "vertex": lambda: ppdq.polynomial_stability((s + 1e-3) ** 6 * (s + 1e3) ** 6),
    "box": MASS.robust_stability,
    "unstable_box": lambda: MASS.robust_stability({"c": (-1, 1)}),
    "exact": lambda: ppdq.pdss(SKEWED * c * m - np.eye(8) / 128).robust_stability(),
    "margin": lambda: ppdq.pdss([[0.4 * m - c - 0.35]]).stability_margin(),
    "margin_in_one": SPRING.stability_margin,
    "signal": lambda: SHAKEN.robust_stability(rate=30),
    "switching": lambda: SWITCHED.robust_stability(rate=np.inf),
    "rate_margin": lambda: SHAKEN.rate_margin(rate=2),
    "destabilized_norm": lambda: ppdq.pdss(
        SHAKEN.matrices.A, [0, 1], [1, 0], interval=(0, 10)
    ).worst_case_norm(rate=30),
    "norm": SPRING.worst_case_norm,
    "h2_norm": lambda: SPRING.worst_case_norm(p=2),
    "infinite_norm": lambda: (SPRING + 1).worst_case_norm(p=2),
    "sampled_norm": SAMPLED.worst_case_norm,
    "box_norm": MASS.worst_case_norm,
    "disk_margin": (0.25 * SAMPLED).worst_case_disk_margin,
    "scaled_disk_margin": lambda: COUPLED.worst_case_disk_margin(skew=0.3),
    "no_disk_margin": lambda: (-3 * MASS).worst_case_disk_margin(),
    "zero_norm": lambda: ppdq.pdss(-2 + rho, 1, 0).worst_case_norm(),
}


@cache
def made(name):
    return MAKERS[name]()


def sample(name):
    return json.loads((SAMPLES / f"{name}.json").read_text())


def load(document, tmp_path, **options):
    (tmp_path / "edited.json").write_text(json.dumps(document))
    return ppdq.load_result(tmp_path / "edited.json", **options)


def edited(name, place, value):
    document = parent = sample(name)
    *path, last = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in path:
        parent = parent[key]
    parent[last] = value(parent[last]) if callable(value) else value
    return document


@pytest.mark.parametrize("name", MAKERS)
def test_a_result_comes_back_whole(tmp_path, name):
    result = made(name)
    result.save(tmp_path / "result.json")
    loaded = ppdq.load_result(tmp_path / "result.json", exact=True)
    assert type(loaded) is type(result)
    assert (loaded.interval, loaded.verify()) == (result.interval, result.verify())
    assert len(loaded.certificates) == len(result.certificates)
    if name not in ("loop", "unstable_fit"):
        assert repr(loaded) == repr(result)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "result.json").read_text()


MIXES = "every constant multi-linear mix of the file's 2 vertices"
# What release 0.2 left unsaid about the samples, and what it rounded the wrong way.
ADDED = {
    "corners": "; their labels, a in [1, 2], are not checked",
    "unstable_corners": "; their labels, a in [-1, 2], are not checked",
    "scaled_disk_margin": "; the disk has skew 0.3",
}
ADDED |= dict.fromkeys(["switching", "sampled_norm", "disk_margin"], "; in discrete time")
CORRECTED = {
    "at most inf": "no upper bound proved",
    "0.6030227": "0.6030226",
    "0.4082483": "0.4082482",
    "2.13809": "2.138089",
    "5.885 dB, phase margin 36.15": "5.884 dB, phase margin 36.14",
    "8.039 dB, phase margin 53.35": "8.038 dB, phase margin 53.34",
}


@pytest.mark.parametrize("name", MAKERS)
def test_the_samples_of_version_1_load_for_good(name):
    sentence = json.loads((SAMPLES / "sentences.json").read_text(encoding="utf-8"))[name]
    for old, new in CORRECTED.items():
        sentence = sentence.replace(old, new)
    if name in ("corners", "unstable_corners"):
        # These files do not tie their vertices to their ranges.
        sentence = re.sub(r"constant a in \[.*?\]", MIXES, sentence)
        sentence = sentence.replace("a = 2", "weights [0., 1.]")
    assert repr(ppdq.load_result(SAMPLES / f"{name}.json")) == sentence + ADDED.get(name, "")


def test_the_samples_hold_every_kind_of_proof():
    names = [*MAKERS, "blocks"]
    assert {p["type"] for name in names for p in sample(name)["proofs"]} == set(_proofs._KINDS)


def test_a_witness_of_a_fit_is_the_fits_own_and_says_so():
    loaded = ppdq.load_result(SAMPLES / "unstable_fit.json")
    assert loaded.witness.pole == pytest.approx(1.5 - math.exp(loaded.witness.rho), abs=1e-5)
    assert "original model is not at hand" in repr(loaded)
    assert "polynomial fit of degree 6" in repr(loaded)


@pytest.mark.parametrize(
    ("name", "place", "value", "cause"),
    [
        ("stable", "claim.ranges.k.0", 0.5, "do not cover"),
        ("stable", "claim.A.coefficients.0.1.1", 5.0, "proof 0 fails"),
        ("stable", "claim.rate", 1, "do not cover"),
        ("stable", "claim.region.0.abscissa", -0.1, "do not cover"),
        ("stable", "proofs", [], "do not cover"),
        ("stable", "proofs.0.P.coefficients.0.0.1", lambda x: x + 1e-9, "malformed"),
        ("stable", "proofs.0.type", "slack", "does not suit"),
        ("stable", "result.status", "unstable", "no witness"),
        ("box_norm", "proofs.0.bound", lambda x: 0.99 * x, "proof 0 fails"),
        ("box_norm", "proofs", lambda proofs: proofs[:1], "do not bound"),
        ("disk_margin", "result.lower", lambda x: 1.0001 * x, "do not show"),
        ("disk_margin", "result.upper", lambda x: 0.9999 * x, "not confirmed to fall"),
        ("scaled_disk_margin", "result.scaling", [], "fails"),
        ("scaled_disk_margin", "result.scaling.1", 0.0, "positive weight"),
        ("no_disk_margin", "result.witness", None, "not confirmed to fall"),
        ("no_disk_margin", "result.witness.pole.0", 9.0, "not a pole"),
        ("stable", "version", 2, "newer format"),
        ("rate", "claim.rate", 0.2, "do not cover"),
        ("stable", "proofs.0.rate", 1e6, "fails"),
        ("fit", "claim.fit.interval.1", 0.5, "fitted on"),
        ("unstable", "result.status", "stable", "a witness"),
        ("unstable", "result.status", "marginal", "not confirmed to be marginal"),
        ("unstable", "result.witness.at.k", 0.5, "not confirmed to be unstable"),
        ("unstable", "result.witness.at.k", -1.5, "outside the claim's range"),
        ("unstable", "result.witness.pole.0", lambda x: 1.0001 * x, "not a pole"),
        ("marginal", "result.status", "unstable", "not confirmed to be unstable"),
        ("marginal", "result.witness.pole.1", 1.4142, "not a pole"),
        ("undecided", "result.status", "stable", "do not cover"),
        ("undecided", "result.reason", "\nstable, proved", "one line"),
        ("slack", "claim.vertices.0.0.1", -1.0, "fails"),
        ("slack", "proofs.0.cuts", [[0, 1, 0]], "do not cover"),
        ("slack", "claim.reading", "; read as 2 by 2 state matrices", "does not describe"),
        ("polytope", "claim.vertices.2.0.1", -0.1, "fails"),
        ("polytope", "proofs.0.ranges.t2.1", 0.9, "do not cover"),
        ("written", "claim.ranges.a.1", 3, "do not cover"),
        ("unstable_written", "result.witness.at.a", 0.5, "not confirmed"),
        ("vertex", "claim.vertices.0.0.0", -1.0, "fails"),
        ("corners", "claim.vertices", lambda x: x[:1], "does not describe|each corner"),
        ("unstable_polytope", "result.witness.weights", [1, 0], "not confirmed"),
        ("unstable_polytope", "result.witness.weights", [2, -1], "add up to exactly one"),
        ("unstable_polytope", "result.witness.weights", [0.5, 0.6], "add up to exactly one"),
        ("unstable_corners", "result.witness.at.a", -0.5, "not confirmed"),
        ("box", "claim.ranges.m.1", 2.5, "do not cover"),
        ("box", "claim.ranges", {"m": [1, 2]}, "each parameter"),
        ("unstable_box", "result.witness.at.c", 0.5, "not confirmed"),
        ("exact", "claim.ranges.m.1", 2.5, "do not cover"),
        ("exact", "proofs.0.region.0.abscissa", -0.01, "do not cover"),
        ("margin", "result.lower", lambda x: x * (1 + 1e-12), "do not cover"),
        ("margin", "result.nominal.at.c", 0.99, "do not cover"),
        ("margin", "claim.parameters", ["m", "m"], "each parameter once"),
        ("margin", "result.upper", 0.001, "above its upper"),
        ("no_disk_margin", "result.upper", 1.0, "does not suit its bounds"),
        ("disk_margin", "result.lower", 0.0, "converged with no lower"),
        ("disk_margin", "claim.p", 2, "square loop"),
        ("margin_in_one", "result.upper", lambda x: x * (1 - 1e-12), "outside the box"),
        ("margin_in_one", "result.witness", None, "no witness"),
        ("margin_in_one", "result.witness.at.k", 0.001, "not confirmed"),
        ("norm", "result.upper", lambda x: x * 0.9999, "do not bound"),
        ("norm", "result.upper", "inf", "no upper bound"),
        ("norm", "result.lower", lambda x: x * (1 + 1e-7), "not confirmed to reach"),
        ("norm", "result.frequency", lambda x: x * 1.01, "not confirmed to reach"),
        ("norm", "result.frequency", None, "not confirmed to reach"),
        ("norm", "result.at.k", 1.01, "not confirmed to reach"),
        ("norm", "proofs.0.bound", lambda x: x / 2, "fails"),
        ("norm", "claim.p", 3, '"p" must'),
        ("h2_norm", "result.lower", lambda x: x * (1 + 1e-7), "not confirmed to reach"),
        ("sampled_norm", "claim.period", 0.02, "not confirmed to reach"),
        ("infinite_norm", "claim.D.coefficients", [[[0]]], "not confirmed to reach"),
        ("zero_norm", "claim.C.coefficients", [[[1]]], "do not bound"),
    ],
)
def test_an_edited_file_is_refused(tmp_path, name, place, value, cause):
    with pytest.raises(ppdq.CertificateFileError, match=cause):
        load(edited(name, place, value), tmp_path)


def test_a_lower_bound_keeps_no_more_than_is_confirmed(tmp_path):
    honest = ppdq.load_result(SAMPLES / "norm.json").lower
    raised = load(edited("norm", "result.lower", honest * (1 + 8e-10)), tmp_path)
    assert raised.lower < honest * (1 + 4e-10)


def places(item, path=()):
    keys = item if isinstance(item, dict) else range(len(item))[:1] if type(item) is list else ()
    for key in keys:
        yield item, key
        yield from places(item[key])


def test_any_wrong_value_gives_the_error_for_files(tmp_path):
    random = np.random.default_rng(0)
    values = [None, True, "inf", "x", -1, 0, 1e308, 10**400, math.nan, [], {}, [[]], [1, 2]]
    refused = 0
    for name in random.choice(list(MAKERS), 300):
        document = sample(name)
        spots = list(places(document))
        parent, key = spots[random.integers(len(spots))]
        parent[key] = copy.deepcopy(values[random.integers(len(values))])
        try:
            repr(load(document, tmp_path))
        except ppdq.CertificateFileError:
            refused += 1
    assert refused > 240


def test_loading_has_limits(tmp_path, monkeypatch):
    with pytest.raises(ppdq.CertificateFileError, match="time limit"):
        ppdq.load_result(SAMPLES / "stable.json", time_limit=1e-9)
    (tmp_path / "deep.json").write_text("[" * 10**6)
    with pytest.raises(ppdq.CertificateFileError, match="nested"):
        ppdq.load_result(tmp_path / "deep.json")
    (tmp_path / "long.json").write_text("9" * 10**5)
    with pytest.raises(ppdq.CertificateFileError, match="number that is too large"):
        ppdq.load_result(tmp_path / "long.json")
    monkeypatch.setattr("control_ppdq.files._proofs.MAX_CHECK_WORK", 1)
    for name in ("stable", "norm", "slack"):
        with pytest.raises(ppdq.CertificateFileError, match="past the limit"):
            ppdq.load_result(SAMPLES / f"{name}.json")
    with pytest.raises(ppdq.CertificateFileError, match=r"Cannot save .* past the limit"):
        made("stable").save(tmp_path / "large.json")
    assert not (tmp_path / "large.json").exists()


def test_the_pickled_results_of_release_0_1_can_be_saved(tmp_path):
    old = pickle.loads((SAMPLES.parent / "release_0_1" / "results.pickle").read_bytes())
    for name in ("stable", "discrete_hinf", "box_unstable", "polytope_unstable", "polytope_cells"):
        old[name].save(tmp_path / "old.json")
        assert repr(ppdq.load_result(tmp_path / "old.json")) == repr(old[name])


def test_the_order_of_keys_does_not_matter(tmp_path):
    result = ppdq.box_stability(lambda b, a: [[float(b) - 2 * a]], {"b": (0, 3), "a": (1, 2)})
    result.save(path := tmp_path / "box.json")
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    assert repr(ppdq.load_result(path)) == repr(result)


def test_one_certificate_on_a_box_is_a_file_too(tmp_path):
    (certificate := MASS.lyapunov_certificate()).save(path := tmp_path / "box.json")
    assert repr(ppdq.load_certificate(path, exact=True)) == repr(certificate)
    document = json.loads(path.read_text())
    document["claim"]["interval"]["c"][0] = -1
    path.write_text(json.dumps(document))
    with pytest.raises(ppdq.CertificateFileError, match=r"fails near m = .*, c = "):
        ppdq.load_certificate(path)


def test_each_loader_names_the_other():
    with pytest.raises(ppdq.CertificateFileError, match="Use load_certificate"):
        ppdq.load_result(SAMPLES.parent / "certificate_v1.json")
    with pytest.raises(ppdq.CertificateFileError, match="Use load_result"):
        ppdq.load_certificate(SAMPLES / "stable.json")


@pytest.mark.parametrize(
    ("file", "status", "out", "error"),
    [
        ("stable.json", 0, "stable for constant k in [1, 2], proved\nThe claim holds", ""),
        ("unstable.json", 0, "unstable at k = ", ""),
        ("../certificate_v1.json", 0, "Lyapunov certificate", ""),
        ("../certificate_v2.json", 0, "Lyapunov certificate", ""),
        ("undecided.json", 3, "undecided for", "Nothing is settled"),
        ("sentences.json", 1, "", "Cannot load"),
        ("missing.json", 1, "", "Cannot read"),
        (".", 1, "", "Cannot read"),
    ],
)
def test_the_command(capsys, file, status, out, error):
    assert main(["--exact", str(SAMPLES / file)]) == status
    printed = capsys.readouterr()
    assert printed.out.startswith(out)
    assert ("holds" in printed.out) == (status == 0)
    assert printed.err.startswith(error)
    assert printed.err.count("\n") == bool(error)


def test_the_module_runs_as_a_command(tmp_path):
    (path := tmp_path / "wide.json").write_text(json.dumps(edited("stable", "claim.rate", 1)))
    command = [sys.executable, "-m", "control_ppdq", path]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stdout) == (1, "")
    assert "do not cover" in run.stderr


@pytest.mark.parametrize(
    "entry",
    [
        lambda: -m - ((((c + 0.9) - c) ** 500) ** 500) ** 500,
        lambda: -(((0.1 * c + 0.2 * m + 0.3) ** 128) ** 8),
        lambda: -m - ((1e-300 * c + 0.3) ** 500) ** 4,
    ],
)
def test_a_short_formula_with_a_huge_exact_form_is_refused(tmp_path, entry):
    document = edited("exact", "claim.A", encode_formula(ppdq.ParametricMatrix([[entry()]])))
    with pytest.raises(ppdq.CertificateFileError, match="proof 0 fails"):
        load(document, tmp_path)


@pytest.mark.parametrize(
    ("name", "place", "value", "cause"),
    [
        ("signal", "claim.rate", 20, "faster than the rate"),
        ("signal", "claim.ranges.k.1", 9.0, "range"),
        ("signal", "claim.rate", 0, "needs a claim with a rate"),
        ("signal", "claim.A.coefficients.0.1.1", -2.0, "not confirmed to be unstable"),
        ("signal", "result.status", "marginal", "not confirmed to be marginal"),
        ("signal", "result.witness.pole.0", lambda x: 1.01 * x, "the growth of its trajectory"),
        ("signal", "result.witness.at.k", 5.0, "the start and"),
        ("signal", "result.witness.trajectory.timepts", lambda x: x[1:], "one value for each"),
        ("switching", "claim.rate.m", 0, "faster than the rate"),
        ("switching", "result.witness.trajectory.values", {"m": [1, 2, 1]}, "each parameter"),
        ("destabilized_norm", "claim.rate", 20, "faster than the rate"),
        ("rate_margin", "result.upper", 10.0, "faster than the rate"),
        ("rate_margin", "result.lower", 10.0, "do not cover 10 times"),
        ("rate_margin", "result.witness", None, "has no witness"),
    ],
)
def test_an_edited_signal_is_refused(tmp_path, name, place, value, cause):
    with pytest.raises(ppdq.CertificateFileError, match=cause):
        load(edited(name, place, value), tmp_path)
