"""A file prints only the claim that its proofs imply, and `save` harms nothing at its path."""

import json
import math
import os
import stat
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq

DATA = Path(__file__).parents[1] / "data"
k = ppdq.parameter("k", (1, 2))
needs_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")


def sample(name):
    return json.loads((DATA / "results" / f"{name}.json").read_text())


@pytest.fixture
def saved(tmp_path):
    def document_of(item):
        item.save(tmp_path / "saved.json")
        return json.loads((tmp_path / "saved.json").read_text())

    return document_of


@pytest.fixture
def load(tmp_path):
    def loaded(document):
        (path := tmp_path / "edited.json").write_text(json.dumps(document))
        return (ppdq.load_result if "kind" in document else ppdq.load_certificate)(path)

    return loaded


def refused(cause):
    return pytest.raises(ppdq.CertificateFileError, match=cause)


@pytest.mark.parametrize(
    "edit",
    [
        {"ranges": {"a": [-1, 2], "b": [3, 5]}},
        {"ranges": {"a": [3, 5], "b": [1, 2]}},
        {"parameters": ["b", "a"]},
        {"parameters": ["a", "b", "c"], "ranges": {"a": [1, 2], "b": [3, 5], "c": [0, 0]}},
    ],
)
def test_vertices_are_tied_to_their_corners(saved, load, edit):
    result = ppdq.box_stability(lambda a, b: [[-float(a) * float(b)]], {"a": (1, 2), "b": (3, 5)})
    document = saved(result)
    assert repr(load(document)) == repr(result)
    document["claim"] |= edit
    with refused("corners"):
        load(document)


def test_the_ranges_of_older_corners_are_called_labels_for_good(saved, load):
    document = sample("corners")
    document["claim"]["ranges"]["a"] = [-5, 2]
    claim, *_, labels = repr(loaded := load(document)).split("; ")
    assert claim == "stable for every constant multi-linear mix of the file's 2 vertices, proved"
    assert labels == "their labels, a in [-5, 2], are not checked"
    assert repr(load(saved(loaded))) == repr(loaded)


def test_a_claim_has_the_names_of_its_formula(saved, load):
    document = sample("formula")
    for record in (document["claim"], *document["proofs"]):
        record["ranges"] = {"c": record["ranges"]["m"]}
    document["claim"]["parameters"] = ["c"]
    with refused("each parameter of its model: 'm'"):
        load(document)
    document = saved(ppdq.pdss(-1 / k).lyapunov_certificate())
    document["claim"]["parameter"] = "c"
    with refused("each parameter of its model: 'k'"):
        load(document)
    # Release 0.2 wrote the default name beside any formula.
    document["claim"]["parameter"] = "rho"
    assert load(document).parameter == "k"


def test_a_certificate_under_another_name_is_saved_in_that_name(saved, load):
    certificate = ppdq.LyapunovCertificate([[-1 / k]], [[1]], (1, 2), None, parameter="c")
    assert load(saved(certificate)).A(c=2) == -0.5


def test_a_name_cannot_pass_for_a_part_of_the_sentence(load):
    text = json.dumps(sample("stable")).replace('"k"', '"k in [0, 9], j"')
    assert "for constant 'k in [0, 9], j' in [1, 2]" in repr(load(json.loads(text)))


@pytest.mark.parametrize("exact", [False, True])
def test_a_root_is_not_proved_below_zero(saved, tmp_path, exact):
    document = saved(ppdq.pdss(-1 - ppdq.parameter("v", (0, 1)) ** 0.5).robust_stability())
    for record in (document["claim"], *document["proofs"]):
        record["ranges"]["v"][0] = record["ranges"]["v"][0] or -1e-8
    (path := tmp_path / "widened.json").write_text(json.dumps(document))
    with refused("fails"):
        ppdq.load_result(path, exact)


def test_a_rate_that_underflows_still_needs_a_proof(load):
    document = sample("stable") | {"kind": "rate_margin"}
    document["claim"]["rate"] = 1e-200
    document["result"] = {"lower": 1e-200, "upper": "inf", "reason": "", "witness": None}
    with refused("do not cover 1e-200 times"):
        load(document)


@pytest.mark.parametrize("name", ["sampled_norm", "disk_margin"])
@pytest.mark.parametrize(("period", "turns"), [(0.01, 1), (10, 1e307)])
def test_a_frequency_is_at_most_that_of_nyquist(load, name, period, turns):
    document = sample(name)
    document["claim"]["period"] = period
    document["result"]["frequency"] += turns * (2 * math.pi / period)
    with refused("frequency does not suit"):
        load(document)


@pytest.mark.parametrize("place", [0, 1, 2])
def test_every_proof_is_checked(load, place):
    document = sample("stable")
    document["proofs"] = [sample("stable")["proofs"][0] for _ in range(3)]
    assert load(document).verify()
    document["proofs"][place]["ranges"]["k"] = [-1, 2]
    with refused(f"proof {place} fails"):
        load(document)


@pytest.mark.parametrize(
    ("scope", "cause"),
    [
        ({"no_parameter": True}, "constant matrices"),
        ({"default_ranges": ["k"]}, "not in the default range"),
        ({"stand_ins": ["nothing; stable for every k"]}, "one clause"),
        ({"stand_ins": ["a\nb"]}, "one line"),
        ({"delay": 1}, "unknown field 'delay'"),
    ],
)
def test_a_scope_must_suit_its_claim(load, scope, cause):
    document = sample("stable")
    document["claim"]["scope"] = scope
    with refused(cause):
        load(document)


def test_a_fit_proves_nothing_beyond_its_range(saved, load):
    fit = {"error": 0.1, "interval": [1, 1.5], "objection": ""}
    for name in ("stable", "unstable", "norm", "margin_in_one", "rate_margin", "disk_margin"):
        document = sample(name)
        document["claim"]["fit"] = fit
        with refused("fitted on"):
            load(document)
    document = saved(ppdq.pdss(-k).lyapunov_certificate())
    document["claim"]["fit"] = fit
    with refused("fitted on"):
        load(document)
    document = saved(ppdq.pdss([[-1]], [[k]]).stability_margin())
    document["claim"]["fit"] = fit | {"interval": [1, 2]}
    with refused("do not cover the box scaled by inf"):
        load(document)


def test_the_file_of_a_fit_has_the_fits_own_pole(saved, load):
    def original(rho):
        return ct.ss(math.exp(rho) - 2, 1, 1, 0)

    system = ppdq.ParameterDependentStateSpace.fit(original, (0, 1), degree=2)
    result = system.robust_stability()
    witness = load(saved(result)).witness
    assert witness.pole == pytest.approx(system.matrices.A(witness.rho).item())
    assert witness.pole != pytest.approx(result.witness.pole)


def test_the_file_of_a_fit_has_the_fits_own_growth(saved, load):
    def original(rho):
        return ct.ss([[0, 1], [-2 - math.sin(rho), -0.1]], [0, 1], [1, 0], 0)

    system = ppdq.ParameterDependentStateSpace.fit(original, (-1, 1), degree=3)
    result = system.robust_stability(rate=math.inf)
    loaded = load(saved(result))
    assert loaded.status == "unstable"
    assert loaded.witness.pole != result.witness.pole
    assert loaded.witness.pole == pytest.approx(result.witness.pole, rel=0.1)


def test_weights_that_miss_one_by_rounding_are_saved(saved, load):
    result = ppdq.polytope_stability(
        [np.array([[-1.0, 4], [0, -1]]), np.array([[-1.0, 0], [4, -1]])]
    )
    old = replace(result, witness=replace(result.witness, rho=result.witness.rho * (1 + 2**-52)))
    assert math.fsum(old.witness.rho) != 1
    assert math.fsum(load(saved(old)).witness.rho) == 1


def test_verify_refuses_the_witnesses_that_a_file_would(load):
    norm, disk, margin = (load(sample(x)) for x in ("norm", "disk_margin", "margin_in_one"))
    assert all(result.verify() for result in (norm, disk, margin))
    assert not replace(norm, lower=norm.lower * 1.0001).verify()
    assert not replace(norm, rho=0.99).verify()
    assert not replace(disk, upper=disk.upper * 0.9999).verify()
    assert not replace(margin, witness=replace(margin.witness, rho=0.0001)).verify()
    unstable = load(sample("no_disk_margin"))
    assert unstable.verify()
    assert not replace(unstable, witness=replace(unstable.witness, pole=9)).verify()


@needs_pipes
def test_save_writes_into_a_named_pipe(tmp_path):
    result = ppdq.pdss(-k).robust_stability()
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(OSError, match="Nothing reads"):
        result.save(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        result.save(pipe)
        assert json.loads(reader.read())["result"]["status"] == "stable"
    assert stat.S_ISFIFO(pipe.stat().st_mode)


@needs_pipes
def test_save_keeps_a_link(tmp_path):
    result = ppdq.pdss(-k).robust_stability()
    (link := tmp_path / "link").symlink_to(tmp_path / "target.json")
    (loop := tmp_path / "loop").symlink_to(loop)
    for _ in range(2):
        result.save(link)
    with pytest.raises(OSError, match="symbolic links"):
        result.save(loop)
    assert link.is_symlink()
    assert loop.is_symlink()
    assert ppdq.load_result(tmp_path / "target.json")


def test_the_command_prints_in_a_legacy_code_page(tmp_path):
    ppdq.pdss([[0, 1], [-1, ppdq.parameter("α", (1, 1.5))]]).robust_stability().save(tmp_path / "a")
    command = [sys.executable, "-m", "control_ppdq", tmp_path / "a"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    run = subprocess.run(command, capture_output=True, check=True, env=environment)
    assert run.stdout.decode("cp1252").startswith("unstable at \\u03b1 = 1.5: pole 0.75 ± ")
