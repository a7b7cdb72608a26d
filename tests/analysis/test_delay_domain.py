"""The stability domain of loops with true delays."""

import json
import math
import pickle
from dataclasses import replace

import control as ct
import loops
import numpy as np
import pytest
from scipy.optimize import brentq

import control_ppdq as ppdq
from control_ppdq.analysis.domain._delays import _without_islands
from control_ppdq.proof.domain._delays import RootCount

s = ct.tf("s")
L, k = ppdq.parameter("L"), ppdq.parameter("k")
# The inverse of the gain of exp(-s) / (s + 1), where it has half a turn of lag.
ULTIMATE_GAIN = math.hypot(1, brentq(lambda w: w + math.atan(w) - math.pi, 1, 3, xtol=1e-14))


def loop(length, G):
    return ct.feedback(ppdq.delay(length) * G)


def resonance_ends():
    """Return the delays that turn the loop to -1, at the two frequencies where its gain is 1."""
    slow, fast = np.sqrt(np.sort(np.roots([1, 0.01 - 2, 0.75])))
    first, second = ((np.pi - np.angle(1 - w**2 + 0.1j * w)) / w for w in (fast, slow))
    return [(0, first), (second, first + 2 * np.pi / fast)]


CASES = {
    "integrator": (lambda: loops.delayed_integrator(L), None, loops.DELAYED_INTEGRATOR_STABLE),
    "gain": (lambda: loop(1, k * (1 / (s + 1))), None, [(-1, ULTIMATE_GAIN)]),
    "gain from zero": (lambda: loop(2, k * (1 / s)), None, [(0, np.pi / 4)]),
    "unstable plant": (lambda: loop(L, 2 / (s - 1)), None, [(0, np.pi / 3 / np.sqrt(3))]),
    "any delay": (lambda: loop(L, 0.9 / (s + 1)), None, [(0, np.inf)]),
    "any delay, at a gain of 1": (lambda: loop(L, 1 / (s + 1)), None, [(0, np.inf)]),
    "no delay helps": (lambda: loop(L, -2 / (s + 1)), None, []),
    "hidden integrator": (lambda: loop(L, ct.ss(1 / s) * ct.ss(s / (s + 2))), None, []),
    "a pipe": (lambda: loop(3 / k, 1 / s), None, [(6 / np.pi, np.inf)]),
    "an offset": (lambda: loop(L - 1, 1 / s), None, [(1, 1 + np.pi / 2)]),
    "two in a row": (lambda: loop(L, ppdq.delay(0.5) * (1 / s)), None, [(0, np.pi / 2 - 0.5)]),
    "two alike": (lambda: loop(L, ct.append(*[ct.ss(1 / s)] * 2)), (0, 2), [(0, np.pi / 2)]),
    "a function": (lambda: loop(np.exp(k), 1 / s), (-1, 1), [(-1, np.log(np.pi / 2))]),
    "a table": (
        lambda: loop(ppdq.table({"k": [0, 1, 2]}, [1, 2, 1]), 1 / s),
        None,
        [(0, np.pi / 2 - 1), (3 - np.pi / 2, 2)],
    ),
    "outside the loop": (lambda: ppdq.delay(L) * ppdq.pdss(L - 2, 1, 1), None, [(0, 2)]),
}


@pytest.mark.parametrize("name", CASES)
def test_known_domains(name):
    build, within, expected = CASES[name]
    domain = build().stability_domain(within)
    assert np.ravel(domain.intervals) == pytest.approx(np.ravel(expected), rel=1e-9, abs=0)
    assert np.ravel(domain.proved) == pytest.approx(np.ravel(expected), rel=1e-6, abs=1e-20)
    assert not domain.undecided
    assert domain.verify()


@pytest.fixture(scope="module")
def resonance():
    return loops.delayed_resonance(L).stability_domain()


def test_no_crossing_is_not_yet_stability(resonance):
    assert np.ravel(resonance.intervals) == pytest.approx(np.ravel(resonance_ends()), rel=1e-9)
    assert np.ravel(resonance) == pytest.approx(np.ravel(loops.DELAYED_RESONANCE_STABLE), abs=1e-5)
    assert str(resonance) == "stable for constant L in (0, 0.2020347) and (4.21982, 5.358211)"
    assert not resonance.undecided
    assert resonance.verify(exact=True)
    between = loops.delayed_resonance(L).stability_domain((10.6, 13))
    assert not between
    assert not between.undecided
    assert between.verify()


def test_a_speck_that_is_proved_beside_a_crossing_leaves_one_end():
    (proof,) = loops.delayed_integrator(L).stability_domain((7, 8)).certificates
    end = 2.5 * np.pi
    sides = [RootCount((7, end - 1e-7), 0), RootCount((end + 3e-7, 8), 2)]
    proofs = [*sides, RootCount((end + 1e-7, end + 2e-7), 2)]
    assert replace(proof, proofs=tuple(proofs)).parts().undecided
    assert not replace(proof, proofs=_without_islands(proofs, (7, 8))).parts().undecided


def test_a_tail_without_a_proof_is_undecided():
    with pytest.warns(UserWarning, match="pass a finite within="):
        domain = loop(1, ppdq.pdtf(1, [1, k])).stability_domain((1e9, np.inf))
    ((_, last),) = domain
    assert domain.undecided == ((last, np.inf),)
    assert "undecided on" in str(domain)


def test_a_neutral_loop_is_stable_only_where_its_difference_equation_is():
    domain = loop(L, (0.5 * s + 2) / (s + 1)).stability_domain()
    # The gain is 1 at the frequency 2.
    assert np.ravel(domain) == pytest.approx([0, (np.pi + np.angle((1j + 2) / (2j + 1))) / 2])
    assert not loop(L, (2 * s + 1) / (s + 1)).stability_domain((0.1, 1))


def test_the_time_limit_leaves_the_rest_undecided():
    with pytest.warns(UserWarning, match="time limit"):
        domain = loops.delayed_resonance(L).stability_domain(time_limit=1e-9)
    assert not domain
    assert not domain.verify()


def test_a_block_in_the_loop_is_refused():
    with pytest.raises(ValueError, match=r"sys.at\(d=...\), or use stability_margin"):
        loop(L, (1 + ppdq.dynamic_uncertainty("d")) * (1 / s)).stability_domain()


def test_it_saves_and_pickles(resonance, tmp_path):
    resonance.save(tmp_path / "domain.json")
    for copy in (ppdq.load_result(tmp_path / "domain.json"), pickle.loads(pickle.dumps(resonance))):
        assert (copy, copy.proved, str(copy)) == (resonance, resonance.proved, str(resonance))


EDITS = {
    "a longer interval": lambda file: file["result"]["intervals"][0].__setitem__(1, 8.0),
    "an interval left out": lambda file: file["result"].update(intervals=[], proved=[]),
    "another model": lambda file: file["claim"]["A"]["coefficients"][0][0].__setitem__(0, 0.1),
    "no delay": lambda file: file["claim"].pop("delays"),
    "two delays": lambda file: file["claim"]["delays"].append(file["claim"]["delays"][0]),
    "discrete time": lambda file: file["claim"].update(time="discrete"),
    "no proof": lambda file: file["proofs"].clear(),
    "an unknown proof": lambda file: file["proofs"][0]["proofs"][0].update(type="lyapunov"),
}


def test_an_edited_file_is_refused(tmp_path):
    path = tmp_path / "domain.json"
    loops.delayed_integrator(L).stability_domain().save(path)
    text = path.read_text(encoding="utf-8")
    for edit in EDITS.values():
        edit(file := json.loads(text))
        path.write_text(json.dumps(file), encoding="utf-8")
        with pytest.raises(ppdq.CertificateFileError):
            ppdq.load_result(path)
