"""Stability domains in files: each kind of proof comes back, and no edit passes."""

import json
import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.analysis.domain import _domain
from control_ppdq.files._command import main

DATA = Path(__file__).parents[1] / "data"
rho, v = ppdq.parameter(), ppdq.parameter("v")
CHAIN = np.eye(13, k=1) + np.eye(13, k=-1)
LOOP = ppdq.pdss([[0, 1, 0], [0, 0, 1], [-v, -2, -3]])


def round_integrator():
    plant = ct.ss(ct.tf(1, [1, 0]))
    for k in range(3):
        plant = plant * ct.ss(-1.1 - k, 1, 1.1 + k, 0)
    return ct.feedback(v * plant).stability_domain((-0.01, 0.01))


def fitted():
    fit = ppdq.ParameterDependentStateSpace.fit(lambda v: [[np.exp(v) - 3]], (0, 2))
    return fit.stability_domain((-1, 3))


CASES = {
    "guardian": LOOP.stability_domain,
    "inertia": ppdq.pdss([CHAIN - 3 * np.eye(13), CHAIN]).stability_domain,
    "lyapunov": lambda: ppdq.pdss([[np.cos(v) / 2 + 1]], dt=0.1).stability_domain((0, 6)),
    "constant": lambda: ppdq.pdss(CHAIN - 3 * np.eye(13)).stability_domain(region=ppdq.sector(0.5)),
    "integrators": round_integrator,
    "table": ppdq.pdss(ppdq.table({"v": [1, 2, 3]}, [-1, 1, -1])).stability_domain,
    "conditions": ppdq.pdss(v - 3, 1 / v, np.sqrt(v + 1)).stability_domain,
    "hint": ppdq.pdss([[0, 1], [-2 - v, 0]]).stability_domain,
    "fit": fitted,
}


@pytest.mark.parametrize("name", CASES)
def test_a_domain_comes_back_whole(name, tmp_path, monkeypatch):
    if name == "integrators":
        monkeypatch.setattr(_domain, "_settle_exactly", lambda *_, **__: None)
    domain, path = CASES[name](), tmp_path / "domain.json"
    domain.save(path)
    loaded = ppdq.load_result(path, exact=True)
    assert (loaded, loaded.proved, loaded.undecided) == (domain, domain.proved, domain.undecided)
    assert repr(loaded) == repr(domain)
    assert name in ("table", "hint", "fit") or f'"{name}"' in path.read_text()


def test_a_domain_ends_where_any_matrix_is_undefined():
    assert CASES["conditions"]() == [(-1, 0), (0, 3)]


def test_the_sample_file_loads(capsys):
    assert main([str(DATA / "results" / "domain.json")]) == 0
    assert "stable for constant v in (0, 6)\nThe claim holds" in capsys.readouterr().out


def piece(document):
    return document["proofs"][0]["pieces"][0]


def widened(document):
    """Move the end 6 to 7 wherever it stands."""
    document |= json.loads(json.dumps(document).replace("6.0", "7.0"))


EDITS = [
    widened,
    lambda d: d["result"].update(intervals=[[0, "inf"]]),
    lambda d: d["result"].update(intervals=[], proved=[]),
    lambda d: d["result"].update(intervals=[[0, "nan"]]),
    lambda d: d["result"].update(rate=1),
    lambda d: d["claim"].update(parameter="k"),
    lambda d: d["claim"].update(range=[1, 2]),
    lambda d: d["claim"]["region"][0].update(abscissa=-0.1),
    lambda d: d.update(proofs=[]),
    lambda d: d.update(proofs=2 * d["proofs"]),
    lambda d: piece(d).update(proofs=[]),
    lambda d: piece(d).update(states=[0, 1]),
    lambda d: piece(d).update(tails=[[6, "inf"]]),
    lambda d: piece(d)["proofs"][0].update(factors=0),
    lambda d: piece(d)["proofs"][0].update(type="trust"),
]


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_file_is_refused(edit, tmp_path):
    document = json.loads((DATA / "results" / "domain.json").read_text())
    edit(document)
    (path := tmp_path / "edited.json").write_text(json.dumps(document))
    with pytest.raises(ppdq.CertificateFileError):
        ppdq.load_result(path)


def test_the_command_does_not_vouch_for_a_tail(tmp_path, capsys):
    ppdq.pdss(-v).stability_domain((0, np.inf)).save(path := tmp_path / "tail.json")
    document = json.loads(path.read_text())
    piece(document)["proofs"][0].update(ranges=[[0, 1]], stable=[[0, 1]])
    piece(document).update(tails=[[1, "inf"]])
    document["result"].update(proved=[[0, 1]])
    path.write_text(json.dumps(document))
    assert main([str(path), "--exact"]) == 0
    assert "but only where it says proved" in capsys.readouterr().out


def test_an_undecided_domain_settles_nothing(tmp_path):
    with pytest.warns(UserWarning, match="time_limit"):
        LOOP.stability_domain(time_limit=1e-9).save(tmp_path / "open.json")
    assert main([str(tmp_path / "open.json")]) == 3


def test_a_domain_of_an_earlier_release_says_that_it_has_no_proofs(tmp_path):
    domain = pickle.loads((DATA / "release_0_1" / "results.pickle").read_bytes())["domain"]
    with pytest.warns(UserWarning, match="kept no proofs"):
        assert not domain.verify()
    with pytest.raises(ppdq.CertificateFileError, match="kept no proofs"):
        domain.save(tmp_path / "old.json")


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (ppdq.pdss(v, dt=1), {}, "in (-1, 1); in discrete time"),
        (ppdq.pdss(v), {"region": ppdq.half_plane(1)}, "in the region for constant v in (-inf, 1)"),
        (ct.feedback(ppdq.pade(v, 1) * ct.tf(1, [1, 0])), {}, "Padé approximant"),
    ],
)
def test_a_domain_prints_what_it_covers(system, options, words):
    assert words in str(system.stability_domain(**options))
